"""The grammar of IOSA, the language of stochastic automata, and of its properties."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import pyparsing as pp

from bluemoon.errors import Place, Source
from bluemoon.languages import syntax
from bluemoon.languages.expression_grammar import Dialect, ExpressionRule
from bluemoon.languages.tokens import IDENTIFIER, ahead, build, keyword, named, one_of, parse, source_of, symbol
from bluemoon.model.expressions import Expression, Measure, Name, Operation, Temporal, TimeBound, Type, literal

_RESERVED = frozenset({"const", "module", "endmodule", "properties", "endproperties", "clock", "init", "true", "false"})
_OWN = "/ % abs sgn index fsteq lsteq rndeq minfrom maxfrom sumfrom sumkmax consec fstexclude broken"
_IOSA = Dialect(
    operators=re.compile(r"\s*(=>|<=|>=|!=|==|-(?!>)|[+*/%<>&|,)\]])"),
    levels=("=>", "|", "&", "== !=", "< <= > >=", "+ -", "* / %", "neg ! floor ceil abs sgn"),
    reserved=_RESERVED,
    meanings={"==": "=", **{operator: f"@{operator}" for operator in _OWN.split()}},
    indexing=True,
)
_MODEL_TYPE = re.compile(r"\b(?:dtmc|ctmc|mdp|pta|popta|pomdp|probabilistic|stochastic|nondeterministic)\b")
_PROPERTY = re.compile(r"\s*(?:properties\b|[PS]\s*\(|S\s*\[[^\]]*:)")


@dataclass(frozen=True)
class Declaration:
    """A clock has no type. `initial` holds one value for all elements of an array, or one for each."""

    name: Name
    size: Expression | None
    type: Type | None
    bounds: tuple[Expression, ...]
    initial: tuple[Expression, ...]


@dataclass(frozen=True)
class Branch:
    """The target of an assignment is a name, or an element of an array."""

    weight: Expression
    assignments: tuple[tuple[Expression, Expression], ...]


@dataclass(frozen=True)
class Edge:
    """`mode` is `!`, `?`, `!!` or `??`. The action is empty for `[]`, and `_` for the wildcard."""

    place: Place
    action: str
    mode: str
    guard: Expression
    clock: Name | None
    branches: tuple[Branch, ...]


@dataclass(frozen=True)
class Component:
    name: Name
    declarations: tuple[Declaration, ...]
    edges: tuple[Edge, ...]


def automaton_source(text: str, file: str) -> Source | None:
    """The cleaned text, if it is an automaton rather than a PRISM model."""
    source = source_of(text, file, block_comments=True)
    marked = file.lower().endswith((".sa", ".iosa")) or re.search(r":\s*clock\s*;", source)
    if marked and not _MODEL_TYPE.search(source):
        return source
    return None


def property_source(text: str, file: str) -> Source | None:
    source = source_of(text, file, block_comments=True)
    return source if _PROPERTY.match(source) else None


def parse_automaton(source: Source) -> syntax.Document:
    return syntax.Document(source, tuple(parse(_grammars()[0], source)))


def parse_iosa_properties(source: Source) -> syntax.Document:
    return syntax.Document(source, tuple(parse(_grammars()[1], source)))


_name = named(rf"(?!(?:{'|'.join(sorted(_RESERVED))})\b){IDENTIFIER}", "a name")


def _declaration(expression: pp.ParserElement) -> pp.ParserElement:
    def make(_: Place, name: Name, size: Expression | None, domain: Any, *initial: Expression) -> Declaration:
        if isinstance(domain, str):
            return Declaration(name, size, Type.BOOL if domain == "bool" else None, (), initial)
        return Declaration(name, size, Type.INT, tuple(domain), initial)

    size = pp.Opt(symbol("[") - expression - symbol("]"), default=None)
    bounds = pp.Group(symbol("[") - expression - symbol("..") - expression - symbol("]"))
    domain = (bounds | one_of("bool", "clock")).set_name("a range such as [0..5], 'bool' or 'clock'")
    listed = symbol("{") - expression - pp.ZeroOrMore(symbol(",") - expression) - symbol("}")
    return build(
        _name + size + symbol(":") - domain - pp.Opt(keyword("init") - (listed | expression)) - symbol(";"), make
    )


def _edge(expression: pp.ParserElement) -> pp.ParserElement:
    def target(place: Place, name: Name, index: Expression | None = None) -> Expression:
        if index:
            return Operation(place, None, (name, index), "@index")
        return name

    def branch(_: Place, weight: Expression, *sides: Expression) -> Branch:
        return Branch(weight, tuple(zip(sides[::2], sides[1::2], strict=True)))

    def make(place: Place, label: str, guard: Expression | None, clock: Name | None, *branches: Branch) -> Edge:
        action = label.rstrip("!? ")
        mode = label[len(label.rstrip("!?")) :]
        return Edge(
            place=place,
            action=action,
            mode=mode or "!",
            guard=guard or literal(True, place),
            clock=clock,
            branches=branches,
        )

    written = build(_name + pp.Opt(symbol("[") - expression - symbol("]")), target)
    assignment = symbol("(") - written - symbol("'", "a prime, as in (x'=1)") - symbol("=") - expression - symbol(")")
    effects = pp.Opt(assignment + pp.ZeroOrMore(symbol("&") - assignment))
    unweighted = ahead(rf";|\(\s*{IDENTIFIER}\s*(?:\[[^;']*\]\s*)?(?:'|=(?!=))")
    certain = build(unweighted - effects, lambda place, *sides: branch(place, literal(1, place), *sides))
    weighted = build(expression - symbol(":", "':' after the probability") - effects, branch)
    label = pp.Regex(rf"{IDENTIFIER}\s*(?:!!?|\?\??)|(?=\])").set_name("an action with !, ?, !! or ?? after it")
    guard = pp.Opt(~pp.Regex("@|->") + expression, default=None)
    branches = certain | (weighted + pp.ZeroOrMore(symbol("+") - weighted))
    head = symbol("[") - label - symbol("]") - guard - pp.Opt(symbol("@") - _name, default=None)
    return build(head - symbol("->") - branches - symbol(";"), make)


def _property(expression: pp.ParserElement) -> pp.ParserElement:
    def transient(place: Place, safe: Expression, goal: Expression) -> Expression:
        return Measure(place, None, (Temporal(place, None, (safe, goal), "U"),), "P")

    def steady(place: Place, *parts: Expression) -> Expression:
        return Measure(place, None, parts[-1:], "S", window=TimeBound(parts[0], parts[1]) if len(parts) > 1 else None)

    def make(place: Place, start: int, value: list[Expression], end: int) -> syntax.Property:
        return syntax.Property(None, value[0], place.offset, " ".join(place.source[start:end].split()))

    window = pp.Opt(symbol("[") - expression - symbol(":") - expression - symbol("]"))
    until = keyword("P") - symbol("(") - expression - keyword("U") - expression - symbol(")")
    share = keyword("S") - window - symbol("(") - expression - symbol(")")
    return build(pp.Located(build(until, transient) | build(share, steady)), make) + pp.Opt(symbol(";"))


@functools.cache
def _grammars() -> tuple[pp.ParserElement, pp.ParserElement]:
    def constant(_: Place, kind: str, name: Name, value: Expression | None = None) -> syntax.Constant:
        return syntax.Constant(name, Type.DOUBLE if kind == "float" else Type(kind), value)

    def component(_: Place, name: Name, *items: Declaration | Edge) -> Component:
        declarations = tuple(item for item in items if isinstance(item, Declaration))
        return Component(name, declarations, tuple(item for item in items if isinstance(item, Edge)))

    expression = ExpressionRule(dialect=_IOSA)
    definition = (
        keyword("const") - one_of("int", "bool", "float") - _name - pp.Opt(symbol("=") - expression) - symbol(";")
    )
    body = pp.ZeroOrMore(_edge(expression) | _declaration(expression))
    module = keyword("module") - _name - body - keyword("endmodule", "a variable, a clock, an edge or 'endmodule'")
    properties = pp.ZeroOrMore(_property(expression))
    block = keyword("properties") - properties - keyword("endproperties", "P(...), S(...) or 'endproperties'")
    model = pp.ZeroOrMore(build(definition, constant) | build(module, component) | block)
    end = pp.StringEnd().set_name("'const', 'module' or 'properties'")
    return model + end, (block | properties) + pp.StringEnd().set_name("P(...) or S(...)")
