"""The grammar of PRISM property files."""

import functools
from typing import Any

import pyparsing as pp

from bluemoon.errors import ParseError, Place, Source, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.expression_grammar import ExpressionRule
from bluemoon.languages.prism.grammar import constant_rule, label_rule
from bluemoon.languages.tokens import (
    IDENTIFIER,
    WORD_END,
    ahead,
    build,
    keyword,
    one_of,
    parse,
    quoted_name,
    source_of,
    symbol,
)
from bluemoon.model.expressions import (
    BOOLEAN_FILTERS,
    NUMERIC_FILTERS,
    Expression,
    Filter,
    Measure,
    Name,
    Temporal,
    TimeBound,
    literal,
)

_FILTERS = (*NUMERIC_FILTERS, *BOOLEAN_FILTERS, "first", "state", "print", "printall")
_FILTER_SYMBOLS = {"+": "sum", "&": "forall", "|": "exists"}


def parse_properties(text: str, file: str, double_equals: bool = False) -> syntax.Document:
    source = source_of(text, file)
    if double_equals:
        source = Source.of(file, source.original, source.replace("==", "= "), source.cuts)
    return syntax.Document(source, tuple(parse(_property_file(), source)))


def parse_expression(text: str, file: str) -> Expression:
    (expression,) = parse(ExpressionRule() + pp.StringEnd().set_name("an operator"), source_of(text, file))
    return expression


def _time_bound(measure: pp.ParserElement) -> pp.ParserElement:
    def one_sided(_: Place, relation: str, time: Expression) -> TimeBound:
        low = None if relation[0] == "<" else time
        high = None if relation[0] == ">" else time
        return TimeBound(low, high, strict=relation in ("<", ">"))

    time = ExpressionRule(measure, juxtaposed=True)
    window = symbol("[") - time - symbol(",") - time - symbol("]")
    return pp.Opt(
        build(pp.Regex(r"[<>]=?|=") - time, one_sided) | build(window, lambda _, low, high: TimeBound(low, high))
    )


def _make_measure(place: Place, word: str, rewards: Any, comparison: Any, operand: Expression, old: Any) -> Expression:
    relation, threshold = comparison or (None, None)
    if isinstance(rewards, Name) and rewards.place.source[rewards.place.offset] == '"':
        rewards = rewards.name
    else:
        rewards = rewards
    measure = Measure(
        place=place,
        type=None,
        operands=(operand,),
        operator=word[0],
        relation=relation,
        threshold=threshold,
        rewards=rewards,
    )
    if not old:
        return measure
    states, *extremes = old
    if len(set(extremes)) == 2:
        operator = "range"
    elif extremes:
        operator = extremes[0]
    else:
        operator = "auto"
    return Filter(place, None, (measure, states), operator)


def _make_filter(place: Place, word: str, operand: Expression, states: Expression | None = None) -> Expression:
    operator = _FILTER_SYMBOLS.get(word, word)
    if operator not in _FILTERS:
        raise ParseError(f"unknown filter '{word}'{suggestion(word, _FILTERS)}", place)
    return Filter(place, None, (operand, states or literal(True, place)), operator)


def _measure() -> pp.ParserElement:
    measure = pp.Forward()
    state = ExpressionRule(measure)
    path = ExpressionRule(measure, _time_bound(measure))

    def reward_path(place: Place, operator: str, time: Expression | None = None) -> Expression:
        bound = TimeBound(time if operator == "I" else None, time) if time else None
        return Temporal(place, None, (), operator, bound)

    cumulative = one_of("C") - pp.Opt(symbol("<=") - state)
    long_run = one_of("S") + ahead(r"[\]{]")
    reward = build(cumulative | (one_of("I") - symbol("=") - state) | long_run, reward_path) | path
    query = pp.Regex(r"(?:min|max)?\s*=\s*\?").suppress()
    comparison = pp.Group(query | (pp.Regex(r"[<>]=?") - state)).set_name("'=?' or a comparison such as '<0.01'")
    extreme = symbol("{") + one_of("min", "max") - symbol("}")
    old_filter = pp.Group(pp.Opt(symbol("{") - state - symbol("}") - pp.ZeroOrMore(extreme)))
    structure = pp.Opt(symbol("{") - (quoted_name | state) - symbol("}"), default=None)
    nothing = pp.Opt(pp.NoMatch(), default=None)

    def bracketed(head: pp.ParserElement, operand: pp.ParserElement) -> pp.ParserElement:
        return build(head - symbol("[") - operand - old_filter - symbol("]"), _make_measure)

    filter_name = pp.Regex(rf"{IDENTIFIER}|[+&|]").set_name("a filter such as 'max'")
    arguments = filter_name - symbol(",") - state - pp.Opt(symbol(",") - state)
    measure <<= (
        bracketed(pp.Regex(f"P(?:min|max)?{WORD_END}") - nothing - comparison, path)
        | bracketed(one_of("S") - nothing - comparison, state)
        | bracketed(pp.Regex(f"R(?:min|max)?{WORD_END}") - structure - comparison, reward)
        | bracketed(one_of("E", "A") - nothing - nothing, path)
        | build(keyword("filter") - symbol("(") - arguments - symbol(")"), _make_filter)
    )
    measure.streamline()
    return measure


@functools.cache
def _property_file() -> pp.ParserElement:
    def make(place: Place, title: Name | None, start: int, value: list[Expression], end: int) -> syntax.Property:
        return syntax.Property(title, value[0], place.offset, " ".join(place.source[start:end].split()))

    expression = ExpressionRule(_measure())
    title = pp.Opt(quoted_name + symbol(":"), default=None)
    item = constant_rule(expression) | label_rule(expression) | build(title + pp.Located(expression), make)
    return pp.ZeroOrMore(item + pp.ZeroOrMore(symbol(";")), stop_on=pp.StringEnd()) + pp.StringEnd()
