"""The grammar of PRISM model files. A `-` between rules commits to the alternative, which keeps errors in place."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyparsing as pp

from bluemoon.errors import ParseError, Place
from bluemoon.languages import syntax
from bluemoon.languages.expression_grammar import ExpressionRule
from bluemoon.languages.tokens import (
    ahead,
    any_name,
    build,
    in_pairs,
    keyword,
    name,
    one_of,
    parse_document,
    primed_name,
    quoted_name,
    range_rule,
    separated,
    source_of,
    symbol,
)
from bluemoon.languages.words import IDENTIFIER, INTERVALS_REFUSED
from bluemoon.model.expressions import Expression, Label, Name, Type, literal

MODEL_KINDS = {"dtmc": "dtmc", "probabilistic": "dtmc", "ctmc": "ctmc", "stochastic": "ctmc"}
_UNSUPPORTED_KINDS = ("mdp", "nondeterministic", "pta", "pomdp", "popta", "lts", "smg", "ctmdp")


def parse_model(text: str, file: str, forced_kind: str | None = None) -> syntax.Document:
    """Parse a model in PRISM's language. `file` is what messages call it. A `forced_kind` replaces any stated type."""
    document = parse_document(_model_file(ignores_kind=bool(forced_kind)), source_of(text, file))
    if not forced_kind:
        return document
    kind = syntax.ModelKind(Place(document.source, 0), forced_kind)
    return replace(document, items=(kind, *document.items))


@functools.cache
def _model_file(*, ignores_kind: bool) -> pp.ParserElement:
    """Make the rule for a whole file, whose items may come in any order."""
    expression = ExpressionRule()
    kind = one_of(*MODEL_KINDS, *_UNSUPPORTED_KINDS).suppress() if ignores_kind else _model_kind()
    item = (
        _module(expression)
        | constant_rule(expression)
        | _formula(expression)
        | label_rule(expression)
        | (keyword("global") - _variable(expression))
        | _rewards(expression)
        | build(keyword("init") - expression - keyword("endinit"), syntax.InitialStates)
        | _system()
        | kind
    )
    end = pp.StringEnd().set_name("'dtmc', 'ctmc', 'const', 'formula', 'global', 'module', 'label' or 'rewards'")
    return pp.ZeroOrMore(item) + end


def _model_kind() -> pp.ParserElement:
    """Make the rule for the model's type. It knows PRISM's other types too, so as to refuse them by name."""

    def make(place: Place, word: str) -> syntax.ModelKind:
        if word in _UNSUPPORTED_KINDS:
            described = "an MDP" if word == "nondeterministic" else f"of type {word.upper()}"
            raise ParseError(f"this model is {described}; only Markov chains (dtmc and ctmc) are supported", place)
        return syntax.ModelKind(place, MODEL_KINDS[word])

    return build(one_of(*MODEL_KINDS, *_UNSUPPORTED_KINDS), make)


def constant_rule(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `const double p = 0.5;`. `rate` and `prob` are old spellings of `const double`."""

    def make(_: Place, word: str, constant: Name, value: Expression | None = None) -> syntax.Constant:
        kind = Type.DOUBLE if word in ("rate", "prob") else Type(word)
        return syntax.Constant(constant, kind, value)

    const = keyword("const") + pp.Opt(one_of("int", "double", "bool"), default="int")
    head = const | one_of("rate", "prob")
    return build(head - name - pp.Opt(symbol("=") - expression) - symbol(";"), make)


def _formula(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `formula total = x + y;`."""
    rule = keyword("formula") - name - symbol("=") - expression - symbol(";")
    return build(rule, lambda _, formula, value: syntax.Formula(formula, value))


def label_rule(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `label "full" = x=N;`."""
    rule = keyword("label") - quoted_name - symbol("=") - expression - symbol(";")
    return build(rule, lambda _, label, value: syntax.LabelDefinition(label, value))


def _action() -> pp.ParserElement:
    """Make the rule for `[action]` or `[]`, which yields the action as a string."""

    def make(_: Place, action: Name | None = None) -> str:
        return action.name if action else ""

    return build(symbol("[") - pp.Opt(name) - symbol("]"), make)


def _variable(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `x : [0..5] init 1;`."""

    def make(_: Place, variable: Name, domain: Any, initial: Expression | None = None) -> syntax.Variable:
        if isinstance(domain, str):
            return syntax.Variable(name=variable, type=Type(domain), bounds=None, initial=initial)
        low, high = domain
        return syntax.Variable(name=variable, type=Type.INT, bounds=(low, high), initial=initial)

    domain = (range_rule(expression) | one_of("bool", "int")).set_name("a range such as [0..5], 'bool' or 'int'")
    return build(name + symbol(":") - domain - pp.Opt(keyword("init") - expression) - symbol(";"), make)


def _command(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `[action] guard -> 0.5 : (x'=1) + 0.5 : true;`. A single update needs no weight."""

    def make_weighted(_: Place, weight: Expression, *sides: Any) -> syntax.Update:
        return syntax.Update(weight, in_pairs(sides))

    def make_certain(place: Place, *sides: Any) -> syntax.Update:
        return syntax.Update(literal(1, place), in_pairs(sides))

    def make(place: Place, action: str, guard: Expression, *updates: syntax.Update) -> syntax.Command:
        return syntax.Command(place, action, guard, updates)

    def refuse_interval(place: Place) -> None:
        raise ParseError(INTERVALS_REFUSED, place)

    assignment = symbol("(") - primed_name - symbol("=") - expression - symbol(")")
    effect = (separated(assignment, "&") | keyword("true")).set_name("an update such as (x'=1), or 'true'")
    # A weight can begin like an update, so look ahead. An update that lacks its prime belongs here too.
    unweighted = ahead(rf"\(\s*{IDENTIFIER}\s*(?:'|=[^;:]*;)|true\s*(?:;|$|\[|endmodule)")
    certain = build(unweighted - effect, make_certain)
    weighted = build(expression - symbol(":", "':' after the probability or rate") - effect, make_weighted)
    no_interval = pp.Opt(build(ahead(r"\[[^\];]*,"), refuse_interval))
    updates = certain | separated(no_interval + weighted, "+")
    return build(_action() - expression - symbol("->") - updates - symbol(";"), make)


def _module(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for a module, which has either a body or the form `= base [old=new, ...]`."""

    def make(_: Place, module: Name, *content: Any) -> syntax.Module | syntax.RenamedModule:
        if isinstance(content[0], Name):
            base, names = content
            return syntax.RenamedModule(module, base, in_pairs(names))
        variables, commands = content
        return syntax.Module(module, tuple(variables), tuple(commands))

    def refuse_late_variable(place: Place) -> None:
        raise ParseError("syntax error: a module declares all its variables before its commands", place)

    pairs = pp.Group(separated(any_name + symbol("=") - any_name))
    renamed = symbol("=") - name - symbol("[") - pairs - symbol("]") - keyword("endmodule")
    declaration_start = rf"{IDENTIFIER}\s*:"
    reserved_variable = ahead(declaration_start) - name  # always fails, and so points the reserved word out
    body = (
        pp.Group(pp.ZeroOrMore(_variable(expression) | reserved_variable))
        - pp.Group(pp.ZeroOrMore(_command(expression)))
        - pp.Opt(build(ahead(declaration_start), refuse_late_variable))
        - keyword("endmodule", "a variable, a command or 'endmodule'")
    )
    return build(keyword("module") - name - (renamed | body), make)


def _rewards(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `rewards "name" [action] guard : value; ... endrewards`."""

    def make(_: Place, title: Name | None, *items: syntax.RewardItem) -> syntax.Rewards:
        return syntax.Rewards(title, items)

    item = pp.Opt(_action(), default=None) + expression - symbol(":") - expression - symbol(";")
    items = pp.ZeroOrMore(build(item, syntax.RewardItem), stop_on=keyword("endrewards"))
    return build(keyword("rewards") - pp.Opt(quoted_name, default=None) - items - keyword("endrewards"), make)


def _system() -> pp.ParserElement:
    """Make the rule for `system ... endsystem`. Its operators are defined from the tightest to the loosest."""
    system = pp.Forward()
    other_system = build(quoted_name.copy(), lambda place, quoted: Label(place, None, (), quoted.name))
    atom = (name | other_system | (symbol("(") - system - symbol(")"))).set_name("a module's name")
    hiding = pp.Literal("/") - symbol("{") - separated(name) - symbol("}")
    renaming = pp.Literal("{") - separated(name + symbol("<-") - name) - symbol("}")
    unary = _left_to_right(atom, hiding | renaming, _make_unary)
    restricted = _left_to_right(unary, pp.Literal("|[") - separated(name) - symbol("]|") - unary, _make_parallel)
    full = _left_to_right(restricted, pp.Regex(r"\|\|(?!\|)") - restricted, _make_parallel)
    system <<= _left_to_right(full, pp.Literal("|||") - full, _make_parallel)
    # A quoted name is the system's own only if an operand follows it.
    title = pp.Opt(quoted_name + ahead(r'(?!endsystem)["(A-Za-z_]'), default=None)
    return build(keyword("system") - title - system - keyword("endsystem"), syntax.System)


def _left_to_right(
    operand: pp.ParserElement, suffix: pp.ParserElement, make_composition: Callable[..., Expression]
) -> pp.ParserElement:
    """Make the rule for an operand and any number of suffixes, each of which applies to all that is before it."""

    def make(place: Place, first: Expression, *suffixes: pp.ParseResults) -> Expression:
        result = first
        for tokens in suffixes:
            result = make_composition(place, result, *tokens)
        return result

    return build(operand + pp.ZeroOrMore(pp.Group(suffix)), make)


def _make_unary(place: Place, operand: Expression, mark: str, *actions: Name) -> Expression:
    """Make a hiding, whose `mark` is `/`, or a renaming, whose mark is `{`."""
    operator = "<-" if mark == "{" else mark
    return syntax.Composition(place, None, (operand,), operator, actions)


def _make_parallel(place: Place, left: Expression, operator: str, *rest: Any) -> Expression:
    """Make a parallel composition. The `rest` is any actions that it lists, and then its right operand."""
    *actions, right = rest
    return syntax.Composition(place, None, (left, right), operator, tuple(actions))
