"""Expression trees, and walks over them that use no recursion.

The parser leaves `type` as None; the checker builds a second tree with types, in which formulas are shared subtrees.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from bluemoon.errors import Place
from bluemoon.values import Scalar

T = TypeVar("T")
INT_MIN = -(2**31)  # ints have 32 bits, as in PRISM
INT_MAX = 2**31 - 1
NUMERIC_FILTERS = ("min", "max", "sum", "avg", "range", "argmin", "argmax")
BOOLEAN_FILTERS = ("count", "forall", "exists")


class Type(StrEnum):
    """The type of an expression. The values are the words that messages use."""

    BOOL = "bool"
    INT = "int"
    DOUBLE = "double"
    ARRAY = "array"
    PATH = "path formula"


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Expression:
    """A node of an expression tree. Nodes compare and hash by identity, so that they make cheap keys."""

    place: Place
    type: Type | None
    operands: tuple[Expression, ...]


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Literal(Expression):
    """A number or a truth value."""

    value: Scalar


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Tunable(Literal):
    """A value that follows from numeric constants, and remembers how, so that their effect can be found.

    It is the constant `name`, or the value of its `definition`, or both.
    """

    name: str | None = None
    definition: Expression | None = None


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Name(Expression):
    """An identifier. After checking, only constants that lack a value remain as names."""

    name: str


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Label(Expression):
    """A quoted name. After checking, only those that the chain itself supplies remain."""

    name: str


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Reading(Expression):
    """The value of the variable with this position in the model."""

    variable: int


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Operation(Expression):
    """An operator or a function. Unary minus is `neg`, and the conditional is `?`."""

    operator: str


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Lookup(Expression):
    """The entry of a table of ints at the position that the operand gives, which must lie within it."""

    table: tuple[int, ...]


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class TimeBound:
    """The `<=t`, `>t` or `[a,b]` of an operator. An open end is None, and a `strict` bound excludes its end."""

    low: Expression | None = None
    high: Expression | None = None
    strict: bool = False


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Temporal(Expression):
    """`X F G U W R` over paths, or `C I S` as the argument of a reward operator."""

    operator: str
    bound: TimeBound | None = None


class Rewards:
    """The base of a reward structure, which a property may bring along rather than name."""


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Measure(Expression):
    """`P`, `S` or `R` (or CTL's `E` and `A`) applied to its one operand. `=?` has no relation."""

    operator: str
    relation: str | None = None
    threshold: Expression | None = None
    rewards: Expression | str | Rewards | None = None
    window: TimeBound | None = None  # of an `S` that averages over a stretch of time


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Filter(Expression):
    """The operands are the property and the states. The operator `auto` is PRISM's old `{states}`."""

    operator: str


def literal(value: Scalar, place: Place) -> Literal:
    """The node for a plain value, with the type that the value has in Python."""
    if isinstance(value, bool):
        kind = Type.BOOL
    elif isinstance(value, int):
        kind = Type.INT
    else:
        kind = Type.DOUBLE
    return Literal(place, kind, (), value)


def constant_of(name: Name, value: Scalar, definition: Expression | None = None) -> Literal:
    """What the name of a constant stands for. A `definition` is the checked expression that gave the value."""
    plain = literal(value, name.place)
    is_number = plain.type is not Type.BOOL
    follows_from_numbers = isinstance(definition, Tunable)
    if not is_number and not follows_from_numbers:
        return plain
    return Tunable(
        place=name.place,
        type=plain.type,
        operands=(),
        value=value,
        name=name.name if is_number else None,
        definition=definition if follows_from_numbers else None,
    )


def negation(operand: Expression) -> Expression:
    return Operation(operand.place, Type.BOOL, (operand,), "!")


def operands_of(node: Expression) -> Sequence[Expression]:
    return node.operands


def parts_of(node: Expression) -> Sequence[Expression]:
    """The operands, followed by any bounds, thresholds and reward indices."""
    extras: tuple[object, ...] = ()
    if isinstance(node, Temporal) and node.bound:
        extras = (node.bound.low, node.bound.high)
    elif isinstance(node, Measure):
        if node.window:
            extras = (node.window.low, node.window.high)
        else:
            extras = (node.threshold, node.rewards)
    if extras:
        return (*node.operands, *(extra for extra in extras if isinstance(extra, Expression)))
    return node.operands


def fold(
    root: Expression,
    combine: Callable[[Expression, list[T]], T],
    children: Callable[[Expression], Sequence[Expression]] = operands_of,
    done: dict[Expression, T] | None = None,
) -> T:
    """Work out a result for each node from the results of its children, leaves first, and return the root's.

    A shared subtree is visited once. `done` holds results that are already known, and gains the new ones.
    """
    if done is None:
        done = {}
    # A node comes off the stack twice: first with None, to be opened, and then with its children, to be combined.
    stack: list[tuple[Expression, Sequence[Expression] | None]] = [(root, None)]
    while stack:
        node, below = stack.pop()
        if below is not None:
            done[node] = combine(node, [done[child] for child in below])
        elif node not in done:
            below = children(node)
            if below:
                stack.append((node, below))
                stack.extend([(child, None) for child in reversed(below)])
            else:
                done[node] = combine(node, [])
    return done[root]


def walk(root: Expression, children: Callable[[Expression], Sequence[Expression]] = parts_of) -> Iterator[Expression]:
    """Each node once, parents before their children, from left to right."""
    seen = set()
    stack = [root]
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            yield node
            stack.extend(reversed(children(node)))


def conjuncts(root: Expression) -> list[Expression]:
    """The tests that `&` joins at the top of a formula. Any other formula is its own single conjunct."""

    def sides(node: Expression) -> Sequence[Expression]:
        if isinstance(node, Operation) and node.operator == "&":
            return node.operands
        return ()

    return [node for node in walk(root, sides) if not sides(node)]


def show(value: Scalar) -> str:
    """A value as the language writes it."""
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value)
