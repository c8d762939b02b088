"""The grammar of PRISM property files."""

import functools

import pyparsing as pp

from bluemoon.errors import ParseError, Place, Source, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.expression_grammar import ExpressionRule
from bluemoon.languages.prism.grammar import constant_rule, label_rule
from bluemoon.languages.tokens import (
    ahead,
    build,
    keyword,
    make_property,
    one_of,
    parse,
    parse_document,
    quoted_name,
    source_of,
    symbol,
)
from bluemoon.languages.words import IDENTIFIER, WORD_END
from bluemoon.model.checked import RewardItem, RewardStructure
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

_FILTERS = (*NUMERIC_FILTERS, *BOOLEAN_FILTERS, "first", "state", "print", "printall", "store")
_OPERATORS_OF_STORM = {"L": "S", "T": "R"}  # by their first letters
_FILTER_SYMBOLS = {"+": "sum", "&": "forall", "|": "exists"}


def parse_properties(text: str, file: str, *, double_equals: bool = False) -> syntax.Document:
    """Parse a file of properties, constants and labels. With `double_equals`, `==` may stand for `=`."""
    source = source_of(text, file)
    if double_equals:
        cleaned = source.replace("==", "= ")  # of the same length, so that all places stay
        source = Source.of(file, source.original, cleaned, source.cuts)
    return parse_document(_property_file(), source)


def parse_expression(text: str, file: str) -> Expression:
    """Parse a text that is one plain expression, without the operators of properties."""
    grammar = ExpressionRule() + pp.StringEnd().set_name("an operator")
    (expression,) = parse(grammar, source_of(text, file))
    return expression


@functools.cache
def _property_file() -> pp.ParserElement:
    """Make the rule for a whole file, in which a property needs no semicolon after it."""
    expression = ExpressionRule(_measure())
    title = pp.Opt(quoted_name + symbol(":"), default=None)
    query = build(title + pp.Located(expression), make_property)
    item = constant_rule(expression) | label_rule(expression) | query
    return pp.ZeroOrMore(item + pp.ZeroOrMore(symbol(";")), stop_on=pp.StringEnd()) + pp.StringEnd()


def _measure() -> pp.Forward:
    """Make the rule for the operators that only properties have: `P`, `S`, `R`, `E`, `A` and `filter`.

    Storm writes `LRA` for `S`, and has `T` for an `R` whose reward is the time.
    """
    measure = pp.Forward()
    state = ExpressionRule(measure)
    path = ExpressionRule(measure, _time_bound(measure))

    query = pp.Regex(r"(?:min|max)?\s*=\s*\?").suppress()
    comparison = pp.Group(query | (pp.Regex(r"[<>]=?") - state)).set_name("'=?' or a comparison such as '<0.01'")
    structure = pp.Opt(symbol("{") - (quoted_name | state) - symbol("}"), default=None)
    nothing = pp.Opt(pp.NoMatch(), default=None)  # yields None for a part that an operator lacks
    extreme = symbol("{") + one_of("min", "max") - symbol("}")
    old_filter = pp.Group(pp.Opt(symbol("{") - state - symbol("}") - pp.ZeroOrMore(extreme)))

    def bracketed(head: pp.ParserElement, operand: pp.ParserElement) -> pp.ParserElement:
        return build(head - symbol("[") - operand - old_filter - symbol("]"), _make_measure)

    measure <<= (
        bracketed(pp.Regex(f"P(?:min|max)?{WORD_END}") - nothing - comparison, path)
        | bracketed(pp.Regex(f"(?:S|LRA(?:min|max)?){WORD_END}") - nothing - comparison, state)
        | bracketed(pp.Regex(f"T(?:min|max)?{WORD_END}") - nothing - comparison, path)
        | bracketed(pp.Regex(f"R(?:min|max)?{WORD_END}") - structure - comparison, _reward_operand(state) | path)
        | bracketed(one_of("E", "A") - nothing - nothing, path)
        | _filter(state)
    )
    measure.streamline()  # pyparsing cannot reach it to do so, since an ExpressionRule does not show its parts
    return measure


def _make_measure(
    place: Place,
    word: str,
    structure: Expression | None,
    comparison: pp.ParseResults | None,
    operand: Expression,
    old_filter: pp.ParseResults,
) -> Expression:
    """Make the node for `word{structure} comparison [ operand old_filter ]`.

    The comparison is empty for `=?`. `Pmin` and `Pmax` are the same as `P` in a Markov chain, and likewise for `R`.
    """
    relation = None
    threshold = None
    if comparison:
        relation, threshold = comparison
    rewards: Expression | str | RewardStructure | None = structure
    if word.startswith("T"):
        rewards = RewardStructure(None, (RewardItem(place, None, literal(True, place), literal(1.0, place)),))
    if isinstance(structure, Name) and _is_quoted(structure):
        rewards = structure.name
    measure = Measure(
        place=place,
        type=None,
        operands=(operand,),
        operator=_OPERATORS_OF_STORM.get(word[0], word[0]),
        relation=relation,
        threshold=threshold,
        rewards=rewards,
    )
    if old_filter:
        return _with_old_filter(measure, *old_filter)
    return measure


def _is_quoted(name: Name) -> bool:
    return name.place.source[name.place.offset] == '"'


def _with_old_filter(measure: Measure, states: Expression, *extremes: str) -> Expression:
    """Put a measure into the filter that PRISM's old form `{states}{min}{max}` stands for."""
    if "min" in extremes and "max" in extremes:
        operator = "range"
    elif extremes:
        operator = extremes[0]
    else:
        operator = "auto"
    return Filter(measure.place, None, (measure, states), operator)


def _time_bound(measure: pp.Forward) -> pp.Opt:
    """Make the rule for what may follow a temporal operator: `<=T`, `>T`, `=T`, `[T1,T2]` or nothing."""

    def make_compared(_: Place, relation: str, time: Expression) -> TimeBound:
        return TimeBound(
            low=None if relation.startswith("<") else time,
            high=None if relation.startswith(">") else time,
            strict=relation in ("<", ">"),
        )

    time = ExpressionRule(measure, juxtaposed=True)
    compared = build(pp.Regex(r"[<>]=?|=") - time, make_compared)
    window = build(symbol("[") - time - symbol(",") - time - symbol("]"), lambda _, low, high: TimeBound(low, high))
    return pp.Opt(compared | window)


def _reward_operand(state: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for the operands that only `R` takes: `C`, `C<=T`, `I=T` and `S`."""

    def make(place: Place, operator: str, time: Expression | None = None) -> Expression:
        if not time:
            bound = None
        elif operator == "I":
            bound = TimeBound(low=time, high=time)
        else:
            bound = TimeBound(high=time)
        return Temporal(place, None, (), _OPERATORS_OF_STORM.get(operator[0], operator), bound)

    cumulative = one_of("C") - pp.Opt(symbol("<=") - state)
    instantaneous = one_of("I") - symbol("=") - state
    long_run = pp.Regex(f"(?:S|LRA){WORD_END}") + ahead(r"[\]{]")  # and not the start of an `S=? [...]`
    return build(cumulative | instantaneous | long_run, make)


def _filter(state: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `filter(max, property, states)`, which without its states takes all."""

    def make(place: Place, word: str, operand: Expression, states: Expression | None = None) -> Expression:
        operator = _FILTER_SYMBOLS.get(word, word)
        if operator not in _FILTERS:
            raise ParseError(f"unknown filter '{word}'{suggestion(word, _FILTERS)}", place)
        return Filter(place, None, (operand, states or literal(True, place)), operator)

    operator = pp.Regex(rf"{IDENTIFIER}|[+&|]").set_name("a filter such as 'max'")
    arguments = operator - symbol(",") - state - pp.Opt(symbol(",") - state)
    return build(keyword("filter") - symbol("(") - arguments - symbol(")"), make)
