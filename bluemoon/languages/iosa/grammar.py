"""The grammar of IOSA, the language of stochastic automata, and of its properties."""

import functools
import re
from dataclasses import dataclass, replace
from typing import Any

import pyparsing as pp

from bluemoon.errors import Place, Source
from bluemoon.languages import syntax
from bluemoon.languages.expression_grammar import Dialect, ExpressionRule
from bluemoon.languages.prism.grammar import label_rule
from bluemoon.languages.syntax_errors import A_NAME
from bluemoon.languages.tokens import (
    ahead,
    build,
    in_pairs,
    keyword,
    make_property,
    name_rule,
    one_of,
    parse_document,
    range_rule,
    separated,
    source_of,
    symbol,
)
from bluemoon.languages.words import IDENTIFIER
from bluemoon.model.expressions import Expression, Measure, Name, Operation, Temporal, TimeBound, Type, fold, literal

WILDCARD = "_"  # the action of an input that follows any output

_RESERVED = frozenset({"const", "module", "endmodule", "properties", "endproperties", "clock", "init", "true", "false"})
# PRISM lacks these operators, or means something else by them. An @ before them tells the checks to rewrite them.
_OWN_OPERATORS = "/ % abs sgn index fsteq lsteq rndeq minfrom maxfrom sumfrom sumkmax consec fstexclude broken"
_IOSA = Dialect(
    operators=re.compile(r"\s*(<=>|=>|<=|>=|!=|==|-(?!>)|[+*/%<>=&|?:,)\]])"),
    loosest_first=("?", "=>", "<=>", "|", "&", "= == !=", "< <= > >=", "+ -", "* / %", "neg ! floor ceil abs sgn"),
    reserved=_RESERVED,
    meanings={"==": "=", **{operator: f"@{operator}" for operator in _OWN_OPERATORS.split()}},
    has_arrays=True,
    prefix_functions=frozenset({"floor", "ceil", "abs", "sgn"}),
)
_PRISM_MODEL_TYPE = re.compile(r"\b(?:dtmc|ctmc|mdp|pta|popta|pomdp|probabilistic|stochastic|nondeterministic)\b")
_CLOCK_DECLARATION = re.compile(r":\s*clock\s*(?:;|init\b)")
_PROPERTY_START = re.compile(r"\s*(?:properties\b|[PS]\s*\(|S\s*\[[^\]]*:)")

_name = name_rule(rf"(?!(?:{'|'.join(sorted(_RESERVED))})\b){IDENTIFIER}", A_NAME)


@dataclass(frozen=True)
class Declaration:
    """A variable, an array of `size` variables, or a clock.

    A clock has no type, and only an int has bounds. `initial` holds one value for all elements of an array, one for
    each, or none. That of a clock is the distribution of its first delay.
    """

    name: Name
    size: Expression | None
    type: Type | None
    bounds: tuple[Expression, ...]
    initial: tuple[Expression, ...]

    @property
    def is_clock(self) -> bool:
        return self.type is None


@dataclass(frozen=True)
class Branch:
    """One of the effects among which an edge chooses at random, with its probability as the `weight`.

    Each assignment is a target and its value. A target is a name, or an element of an array.
    """

    weight: Expression
    assignments: tuple[tuple[Expression, Expression], ...]


@dataclass(frozen=True)
class Edge:
    """`[action!] guard @ clock -> branches;`. The action is empty for `[]`, and `_` for the wildcard.

    `mode` is `!` for an output and `?` for an input. It is doubled if the edge is committed (urgent), and so fires
    before any time passes.
    """

    place: Place
    action: str
    mode: str
    guard: Expression
    clock: Name | None
    branches: tuple[Branch, ...]

    @property
    def is_output(self) -> bool:
        return self.mode in ("!", "!!")

    @property
    def is_committed(self) -> bool:
        return self.mode in ("!!", "??")


@dataclass(frozen=True)
class Component:
    """`module name ... endmodule`, one of the automata that run in parallel."""

    name: Name
    declarations: tuple[Declaration, ...]
    edges: tuple[Edge, ...]


def automaton_source(text: str, file: str) -> Source | None:
    """Return the cleaned text if it is an automaton, or None if it is a PRISM model."""
    source = source_of(text, file, block_comments=True)
    looks_like_one = file.lower().endswith((".sa", ".iosa")) or _CLOCK_DECLARATION.search(source)
    if looks_like_one and not _PRISM_MODEL_TYPE.search(source):
        return source
    return None


def property_source(text: str, file: str) -> Source | None:
    """Return the cleaned text if it holds properties in IOSA's form, or None if they are in PRISM's."""
    source = source_of(text, file, block_comments=True)
    if _PROPERTY_START.match(source):
        return source
    return None


def parse_automaton(source: Source) -> syntax.Document:
    return parse_document(_model_file(), source)


def parse_iosa_properties(source: Source) -> syntax.Document:
    return parse_document(_property_file(), source)


@functools.cache
def _model_file() -> pp.ParserElement:
    """Make the rule for a file of constants, formulas, labels, modules and blocks of properties."""
    expression = ExpressionRule(dialect=_IOSA)
    definition = _constant(expression) | _formula(expression) | label_rule(expression)
    item = definition | _component(expression) | _property_block(expression)
    return pp.ZeroOrMore(item) + pp.StringEnd().set_name("'const', 'formula', 'label', 'module' or 'properties'")


@functools.cache
def _property_file() -> pp.ParserElement:
    """Make the rule for a file of properties, which need not stand in a block."""
    expression = ExpressionRule(dialect=_IOSA)
    content = _property_block(expression) | pp.ZeroOrMore(_property(expression))
    return content + pp.StringEnd().set_name("P(...) or S(...)")


def _constant(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `const float p = 0.5;`. With PRISM's word `double`, a quotient is PRISM's too."""

    def make(_: Place, word: str, name: Name, value: Expression | None = None) -> syntax.Constant:
        if word == "double" and value:
            value = with_real_quotients(value)
        kind = Type.DOUBLE if word == "float" else Type(word)
        return syntax.Constant(name, kind, value)

    untyped = ahead(rf"{IDENTIFIER}\s*[=;]").add_parse_action(lambda: "int")
    kind = (untyped | one_of("int", "bool", "float", "double")).set_name("'int', 'bool', 'float' or 'double'")
    value = pp.Opt(symbol("=") - expression)
    return build(keyword("const") - kind - _name - value - symbol(";"), make)


def with_real_quotients(expression: Expression) -> Expression:
    """Put PRISM's division in place of IOSA's in a parsed expression, so that a rate of 1/3 is not 0."""

    def combine(node: Expression, operands: list[Expression]) -> Expression:
        if not isinstance(node, Operation):
            return node
        operator = "/" if node.operator == "@/" else node.operator
        return replace(node, operands=tuple(operands), operator=operator)

    return fold(expression, combine)


def _formula(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `formula total = x + y;`, whose quotients are PRISM's."""
    rule = keyword("formula") - _name - symbol("=") - expression - symbol(";")
    return build(rule, lambda _, name, value: syntax.Formula(name, with_real_quotients(value)))


def _component(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for a module, whose declarations and edges may come in any order, or for a copy of one."""

    def make_copy(_: Place, name: Name, base: Name, *names: Name) -> syntax.RenamedModule:
        return syntax.RenamedModule(name, base, in_pairs(names))

    def make(_: Place, name: Name, *items: Declaration | Edge) -> Component:
        return Component(
            name=name,
            declarations=tuple(item for item in items if isinstance(item, Declaration)),
            edges=tuple(item for item in items if isinstance(item, Edge)),
        )

    body = pp.ZeroOrMore(_edge(expression) | _declaration(expression))
    end = keyword("endmodule", "a variable, a clock, an edge or 'endmodule'")
    pairs = symbol("[") - separated(_name + symbol("=") - _name) - symbol("]")
    copy = build(keyword("module") + _name + symbol("=") - _name - pairs - keyword("endmodule"), make_copy)
    return copy | build(keyword("module") - _name - body - end, make)


def _declaration(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `x : [0..5] init 1;`, `a[2] : bool init {true, false};` or `c : clock;`."""

    def make(_: Place, name: Name, size: Expression | None, domain: Any, *initial: Expression) -> Declaration:
        if isinstance(domain, str):
            kind = Type.BOOL if domain == "bool" else None
            return Declaration(name=name, size=size, type=kind, bounds=(), initial=initial)
        return Declaration(name=name, size=size, type=Type.INT, bounds=tuple(domain), initial=initial)

    size = pp.Opt(symbol("[") - expression - symbol("]"), default=None)
    domain = (range_rule(expression) | one_of("bool", "clock")).set_name("a range such as [0..5], 'bool' or 'clock'")
    listed = symbol("{") - separated(expression) - symbol("}")
    initial = pp.Opt(keyword("init") - (listed | expression))
    return build(_name + size + symbol(":") - domain - initial - symbol(";"), make)


def _edge(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `[action!] guard @ clock -> branches;`. Without a mode, `[]` is an output."""

    def make(place: Place, label: str, guard: Expression | None, clock: Name | None, *branches: Branch) -> Edge:
        before_mode = label.rstrip("!?")
        return Edge(
            place=place,
            action=before_mode.rstrip(),
            mode=label.removeprefix(before_mode) or "!",
            guard=guard or literal(True, place),
            clock=clock,
            branches=branches,
        )

    label = pp.Regex(rf"{IDENTIFIER}\s*(?:!!?|\?\??)|(?=\])").set_name("an action with !, ?, !! or ?? after it")
    guard = pp.Opt(~pp.Regex("@|->") + expression, default=None)
    clock = pp.Opt(symbol("@") - _name, default=None)
    head = symbol("[") - label - symbol("]") - guard - clock
    return build(head - symbol("->") - _branches(expression) - symbol(";"), make)


def _branches(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `0.3 : (x'=1) & (a[x]'=2) + 0.7 : (x'=0)`. A single branch needs no weight, nor any effect."""

    def make_target(place: Place, name: Name, index: Expression | None = None) -> Expression:
        if index:
            return Operation(place, None, (name, index), "@index")
        return name

    def make_weighted(_: Place, weight: Expression, *sides: Expression) -> Branch:
        return Branch(weight, in_pairs(sides))

    def make_certain(place: Place, *sides: Expression) -> Branch:
        return Branch(literal(1, place), in_pairs(sides))

    target = build(_name + pp.Opt(symbol("[") - expression - symbol("]")), make_target)
    assignment = symbol("(") - target - symbol("'", "a prime, as in (x'=1)") - symbol("=") - expression - symbol(")")
    effect = pp.Opt(separated(assignment, "&"))
    # A weight can begin like an assignment, so look ahead. An assignment that lacks its prime belongs here too.
    unweighted = ahead(rf";|\(\s*{IDENTIFIER}\s*(?:\[[^;']*\]\s*)?(?:'|=(?!=)[^;:]*;)")
    certain = build(unweighted - effect, make_certain)
    weighted = build(expression - symbol(":", "':' after the probability") - effect, make_weighted)
    return certain | separated(weighted, "+")


def _property_block(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `properties ... endproperties`."""
    end = keyword("endproperties", "P(...), S(...) or 'endproperties'")
    return keyword("properties") - pp.ZeroOrMore(_property(expression)) - end


def _property(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `P(safe U goal)`, `S(condition)` or `S[start:end](condition)`."""

    def make_transient(place: Place, safe: Expression, goal: Expression) -> Expression:
        path = Temporal(place, None, (safe, goal), "U")
        return Measure(place, None, (path,), "P")

    def make_steady(place: Place, window: TimeBound | None, condition: Expression) -> Expression:
        return Measure(place, None, (condition,), "S", window=window)

    ends = symbol("[") - expression - symbol(":") - expression - symbol("]")
    window = pp.Opt(build(ends, lambda _, start, end: TimeBound(start, end)), default=None)
    transient = keyword("P") - symbol("(") - expression - keyword("U") - expression - symbol(")")
    steady = keyword("S") - window - symbol("(") - expression - symbol(")")
    located = pp.Located(build(transient, make_transient) | build(steady, make_steady))
    return build(located, lambda place, *tokens: make_property(place, None, *tokens)) + pp.Opt(symbol(";"))
