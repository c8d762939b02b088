"""The grammar of PRISM model files. A `-` between rules commits to the alternative, which keeps errors in place."""

import functools
from typing import Any

import pyparsing as pp

from bluemoon.errors import ParseError, Place
from bluemoon.languages import syntax
from bluemoon.languages.expression_grammar import ExpressionRule
from bluemoon.languages.tokens import (
    IDENTIFIER,
    ahead,
    any_name,
    build,
    keyword,
    name,
    one_of,
    parse,
    primed_name,
    quoted_name,
    source_of,
    symbol,
)
from bluemoon.model.expressions import Expression, Label, Name, Type, literal

MODEL_KINDS = {"dtmc": "dtmc", "probabilistic": "dtmc", "ctmc": "ctmc", "stochastic": "ctmc"}
_OTHER_KINDS = ("mdp", "nondeterministic", "pta", "pomdp", "popta", "lts", "smg", "ctmdp")


def parse_model(text: str, file: str) -> syntax.Document:
    source = source_of(text, file)
    return syntax.Document(source, tuple(parse(_model_file(), source)))


def constant_rule(expression: pp.ParserElement) -> pp.ParserElement:
    def make(_: Place, kind: str, constant: Name, value: Expression | None = None) -> syntax.Constant:
        return syntax.Constant(constant, Type.DOUBLE if kind in ("rate", "prob") else Type(kind), value)

    head = (keyword("const") + pp.Opt(one_of("int", "double", "bool"), default="int")) | one_of("rate", "prob")
    return build(head - name - pp.Opt(symbol("=") - expression) - symbol(";"), make)


def label_rule(expression: pp.ParserElement) -> pp.ParserElement:
    rule = keyword("label") - quoted_name - symbol("=") - expression - symbol(";")
    return build(rule, lambda _, label, value: syntax.LabelDefinition(label, value))


def _separated(rule: pp.ParserElement, separator: str = ",") -> pp.ParserElement:
    return rule + pp.ZeroOrMore(symbol(separator) - rule)


def _action() -> pp.ParserElement:
    return build(symbol("[") - pp.Opt(name) - symbol("]"), lambda _, action=None: action.name if action else "")


def _variable(expression: pp.ParserElement) -> pp.ParserElement:
    def make(_: Place, variable: Name, domain: Any, initial: Expression | None = None) -> syntax.Variable:
        if isinstance(domain, str):
            return syntax.Variable(variable, Type(domain), None, initial)
        return syntax.Variable(variable, Type.INT, (domain[0], domain[1]), initial)

    bounds = pp.Group(symbol("[") - expression - symbol("..") - expression - symbol("]"))
    domain = (bounds | one_of("bool", "int")).set_name("a range such as [0..5], 'bool' or 'int'")
    return build(name + symbol(":") - domain - pp.Opt(keyword("init") - expression) - symbol(";"), make)


def _command(expression: pp.ParserElement) -> pp.ParserElement:
    def make_update(_: Place, weight: Expression, *sides: Any) -> syntax.Update:
        return syntax.Update(weight, tuple(zip(sides[::2], sides[1::2], strict=True)))

    assignment = symbol("(") - primed_name - symbol("=") - expression - symbol(")")
    effect = (_separated(assignment, "&") | keyword("true")).set_name("an update such as (x'=1), or 'true'")
    # A weight can begin like an update, so look ahead. An update that lacks its prime belongs here too.
    unweighted = ahead(rf"\(\s*{IDENTIFIER}\s*(?:'|=[^;:]*;)|true\s*(?:;|$|\[|endmodule)")
    certain = build(unweighted - effect, lambda place, *sides: make_update(place, literal(1, place), *sides))
    weighted = build(expression - symbol(":", "':' after the probability or rate") - effect, make_update)
    rule = _action() - expression - symbol("->") - (certain | _separated(weighted, "+")) - symbol(";")
    return build(rule, lambda place, action, guard, *updates: syntax.Command(place, action, guard, updates))


def _module(expression: pp.ParserElement) -> pp.ParserElement:
    def make(_: Place, module: Name, first: Any, second: Any) -> syntax.Module | syntax.RenamedModule:
        if isinstance(first, Name):
            return syntax.RenamedModule(module, first, tuple(zip(second[::2], second[1::2], strict=True)))
        return syntax.Module(module, tuple(first), tuple(second))

    def misplaced(place: Place) -> None:
        raise ParseError("syntax error: a module declares all its variables before its commands", place)

    pairs = pp.Group(_separated(any_name + symbol("=") - any_name))
    renamed = symbol("=") - name - symbol("[") - pairs - symbol("]") - keyword("endmodule")
    reserved_variable = ahead(rf"{IDENTIFIER}\s*:") - name
    body = (
        pp.Group(pp.ZeroOrMore(_variable(expression) | reserved_variable))
        - pp.Group(pp.ZeroOrMore(_command(expression)))
        - pp.Opt(build(ahead(rf"{IDENTIFIER}\s*:"), misplaced))
        - keyword("endmodule", "a variable, a command or 'endmodule'")
    )
    return build(keyword("module") - name - (renamed | body), make)


def _rewards(expression: pp.ParserElement) -> pp.ParserElement:
    def make(_: Place, title: Name | None, *items: syntax.RewardItem) -> syntax.Rewards:
        return syntax.Rewards(title, items)

    item = pp.Opt(_action(), default=None) + expression - symbol(":") - expression - symbol(";")
    items = pp.ZeroOrMore(build(item, syntax.RewardItem), stop_on=keyword("endrewards"))
    return build(keyword("rewards") - pp.Opt(quoted_name, default=None) - items - keyword("endrewards"), make)


def _system() -> pp.ParserElement:
    def chain(place: Place, result: Expression, *steps: Any) -> Expression:
        for operator, *rest in steps:
            right = () if operator in ("/", "{") else (rest.pop(),)
            result = syntax.Composition(place, None, (result, *right), operator.replace("{", "<-"), tuple(rest))
        return result

    def layer(operand: pp.ParserElement, step: pp.ParserElement) -> pp.ParserElement:
        return build(operand + pp.ZeroOrMore(pp.Group(step)), chain)

    system = pp.Forward()
    part = build(quoted_name.copy(), lambda place, quoted: Label(place, None, (), quoted.name))
    atom = (name | part | (symbol("(") - system - symbol(")"))).set_name("a module's name")
    hiding = pp.Literal("/") - symbol("{") - _separated(name) - symbol("}")
    renaming = pp.Literal("{") - _separated(name + symbol("<-") - name) - symbol("}")
    unary = layer(atom, hiding | renaming)
    restricted = layer(unary, pp.Literal("|[") - _separated(name) - symbol("]|") - unary)
    full = layer(restricted, pp.Regex(r"\|\|(?!\|)") - restricted)
    system <<= layer(full, pp.Literal("|||") - full)
    title = pp.Opt(quoted_name + ahead(r'(?!endsystem)["(A-Za-z_]'), default=None)
    return build(keyword("system") - title - system - keyword("endsystem"), syntax.System)


@functools.cache
def _model_file() -> pp.ParserElement:
    def kind(place: Place, word: str) -> syntax.ModelKind:
        if word in _OTHER_KINDS:
            described = "an MDP" if word == "nondeterministic" else f"of type {word.upper()}"
            raise ParseError(f"this model is {described}; only Markov chains (dtmc and ctmc) are supported", place)
        return syntax.ModelKind(place, MODEL_KINDS[word])

    expression = ExpressionRule()
    formula = keyword("formula") - name - symbol("=") - expression - symbol(";")
    item = (
        _module(expression)
        | constant_rule(expression)
        | build(formula, lambda _, title, value: syntax.Formula(title, value))
        | label_rule(expression)
        | (keyword("global") - _variable(expression))
        | _rewards(expression)
        | build(keyword("init") - expression - keyword("endinit"), syntax.InitialStates)
        | _system()
        | build(one_of(*MODEL_KINDS, *_OTHER_KINDS), kind)
    )
    end = pp.StringEnd().set_name("'dtmc', 'ctmc', 'const', 'formula', 'global', 'module', 'label' or 'rewards'")
    return pp.ZeroOrMore(item) + end
