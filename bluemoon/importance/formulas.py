"""A formula taken apart into "and", "or", votes and leaves, with its negations pushed down to the leaves.

It is walked as it stands, never expanded, so its size grows by a constant factor at most.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bluemoon.compiler.spans import Span, span_of
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, Type, fold
from bluemoon.model.operators import COMPARISONS, MIRRORED

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "=": "!=", "!=": "="}

_MOST_TERMS = 10_000  # a sum of shared formulas can be exponentially longer than its text


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Junction(Expression):
    """An "and" or an "or" of two operands."""

    conjunctive: bool


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Vote(Expression):
    """A `comparison` of sums, as in "four of six have failed". Each operand that comes true helps it by its weight."""

    comparison: Expression
    weights: tuple[float, ...]


BothWays = tuple[Expression, Expression]  # a formula and its negation


class Normaliser:
    """`is_whole` tells the parts that are to stay leaves."""

    def __init__(self, model: CheckedModel, is_whole: Callable[[Expression], object]) -> None:
        self._model = model
        self._is_whole = is_whole
        self._done: dict[Expression, BothWays] = {}
        self._spans: dict[Expression, Span] = {}
        self._comparisons: dict[tuple[str, Expression, Expression], Expression] = {}
        self._switches: dict[Expression, list[tuple[Expression, float]]] = {}

    def both_ways(self, formula: Expression) -> BothWays:
        return fold(formula, self._combine, self._below, self._done)

    def _below(self, node: Expression) -> Sequence[Expression]:
        if not isinstance(node, Operation) or self._is_whole(node):
            return ()
        if not compares_numbers(node):
            return node.operands
        unfolded = self._unfolded(node)
        if unfolded:
            return (unfolded,)
        self._switches[node] = self._switches_in(node)
        return [condition for condition, _ in self._switches[node]]

    def _combine(self, node: Expression, parts: list[BothWays]) -> BothWays:
        def junction(conjunctive: bool, *operands: Expression) -> Expression:
            return Junction(node.place, Type.BOOL, operands, conjunctive)

        if not parts or not isinstance(node, Operation):
            return node, negated(node)
        if node in self._switches:
            return self._vote(node, node, parts), self._vote(node, negated(node), parts)
        yes, no = parts[0]
        other, not_other = parts[-1]
        if len(parts) == 1:
            if node.operator == "!":
                return (no, yes)
            return (yes, no)
        if node.operator in ("&", "|", "=>"):
            yes, no = (no, yes) if node.operator == "=>" else (yes, no)
            return junction(node.operator == "&", yes, other), junction(node.operator != "&", no, not_other)
        if node.operator == "?":
            then, otherwise = (parts[1], parts[2])
        else:
            then, otherwise = (parts[1], parts[1][::-1])
        ways = [
            junction(False, junction(True, yes, then[side]), junction(True, no, otherwise[side])) for side in (0, 1)
        ]
        if node.operator == "!=":
            return (ways[1], ways[0])
        return (ways[0], ways[1])

    def _vote(self, node: Expression, comparison: Expression, parts: list[BothWays]) -> Expression:
        assert isinstance(comparison, Operation)
        if comparison.operator == "!=":
            return comparison
        rising = ">" in comparison.operator
        if comparison.operator == "=":  # "none is left" or "all are lost", whichever end of the range is nearer
            low, high = self._span(operation("-", *comparison.operands))
            rising = high <= -low
        gains = [gain for _, gain in self._switches[node]]
        helpful = tuple(ways[(gain > 0) != rising] for ways, gain in zip(parts, gains, strict=True))
        return Vote(node.place, Type.BOOL, helpful, comparison, tuple(map(abs, gains)))

    def _unfolded(self, comparison: Operation) -> Expression | None:
        """A comparison of `min`, `max` or `?:` with a number, as a formula over comparisons of their operands."""
        relation = comparison.operator
        side, limit = comparison.operands
        if isinstance(side, Literal):
            relation, side, limit = MIRRORED.get(relation, relation), limit, side
        if not isinstance(side, Operation) or not isinstance(limit, Literal):
            return None
        if side.operator == "?":
            return operation("?", side.operands[0], *(self._compared(relation, x, limit) for x in side.operands[1:]))
        if side.operator in ("min", "max") and relation in MIRRORED:
            junction = "&" if (side.operator == "min") == (">" in relation) else "|"
            return joined(junction, (self._compared(relation, x, limit) for x in side.operands), False, side.place)
        return None

    def _compared(self, relation: str, side: Expression, limit: Expression) -> Expression:
        return self._comparisons.setdefault((relation, side, limit), operation(relation, side, limit))

    def _switches_in(self, comparison: Operation) -> list[tuple[Expression, float]]:
        """The terms that take just two values: each one's condition, and what that adds to the left side's lead."""
        pending = list(zip(comparison.operands, (1.0, -1.0), strict=True))
        switches = list[tuple[Expression, float]]()
        for _ in range(_MOST_TERMS):
            if not pending:
                return switches
            term, factor = pending.pop()
            if not isinstance(term, Operation):
                continue
            first = term.operands[0]
            last = term.operands[-1]
            low, high = self._span(term)
            if term.operator in ("+", "-", "neg"):
                pending += [(first, factor)] * (term.operator != "neg")
                pending.append((last, factor if term.operator == "+" else -factor))
            elif term.operator == "*" and (scale := next((x for x in term.operands if isinstance(x, Literal)), None)):
                pending.append((last if scale is first else first, factor * scale.value))
            elif term.operator == "?" and isinstance(then := term.operands[1], Literal) and isinstance(last, Literal):
                switches.append((first, factor * (then.value - last.value)))
            elif term.operator in ("min", "max") and term.type is Type.INT and high - low == 1:
                switches.append((operation(">", term, int(low)), factor))
        return []

    def _span(self, expression: Expression) -> Span:
        def combine(node: Expression, spans: list[Span]) -> Span:
            if isinstance(node, Reading):
                variable = self._model.variables[node.variable]
            else:
                variable = None
            if variable:
                return (variable.low, variable.high)
            return span_of(node, spans)

        return fold(expression, combine, done=self._spans)


def branches(node: Expression) -> Sequence[Expression]:
    if isinstance(node, Junction):
        return node.operands
    return ()


def plain(leaf: Expression) -> Expression:
    """The leaf as an ordinary expression."""
    if isinstance(leaf, Vote):
        return leaf.comparison
    return leaf


def compares_numbers(node: Expression) -> bool:
    return isinstance(node, Operation) and node.operator in COMPARISONS and node.operands[0].type is not Type.BOOL


def difference(leaf: Expression) -> Expression:
    """How far the two sides of a comparison are from making it true; for anything else, 1 while it is false."""
    if not isinstance(leaf, Operation) or not compares_numbers(leaf) or leaf.operator == "!=":
        return operation("?", leaf, 0, 1)
    left, right = leaf.operands
    excess = operation("-", operation("*", left, 1.0), right)
    if leaf.operator == "=":
        return operation("max", excess, operation("neg", excess))
    strict = leaf.operator in ("<", ">") and left.type is right.type is Type.INT
    return operation("max", operation("+" if "<" in leaf.operator else "-", float(strict), excess), 0)


def negated(leaf: Expression) -> Expression:
    if isinstance(leaf, Operation) and compares_numbers(leaf):
        return operation(_OPPOSITE[leaf.operator], *leaf.operands)
    return operation("!", leaf)
