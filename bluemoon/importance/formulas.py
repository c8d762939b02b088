"""A formula taken apart into "and", "or", votes and leaves, with its negations pushed down to the leaves.

That is its negation normal form, which is called *normalised* here. The formula is walked as it stands, never expanded,
so its size grows by a constant factor at most.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
    """A `comparison` of sums, as in "four of six have failed", which reliability calls a k-out-of-n gate.

    Each operand that comes true helps the comparison by its weight.
    """

    comparison: Expression
    weights: tuple[float, ...]


class BothWays(NamedTuple):
    """A formula and its negation, both normalised."""

    holds: Expression
    fails: Expression

    @property
    def negation(self) -> "BothWays":
        return BothWays(holds=self.fails, fails=self.holds)


class _Switch(NamedTuple):
    """A term of a comparison that takes just two values. While `condition` holds, it adds `lead` to the left side."""

    condition: Expression
    lead: float


class _Term(NamedTuple):
    """A part of a comparison, and the factor by which it counts towards the left side."""

    expression: Expression
    factor: float


class Normaliser:
    """Normalises formulas over a model's variables. `is_whole` tells the parts that are to stay leaves."""

    def __init__(self, model: CheckedModel, is_whole: Callable[[Expression], bool]) -> None:
        self._model = model
        self._is_whole = is_whole
        self._done: dict[Expression, BothWays] = {}
        self._spans: dict[Expression, Span] = {}
        self._comparisons: dict[tuple[str, Expression, Expression], Expression] = {}
        self._switches: dict[Expression, list[_Switch]] = {}  # of each comparison that may be a vote

    def both_ways(self, formula: Expression) -> BothWays:
        """Normalise the formula and its negation."""
        return fold(formula, self._combine, self._below, self._done)

    def _below(self, node: Expression) -> Sequence[Expression]:
        """Return the formulas that a node is made of. A leaf has none."""
        if not isinstance(node, Operation) or self._is_whole(node):
            return ()
        if not compares_numbers(node):
            return node.operands
        unfolded = self._unfolded(node)
        if unfolded:
            return (unfolded,)
        self._switches[node] = self._switches_in(node)
        return [switch.condition for switch in self._switches[node]]

    def _combine(self, node: Expression, parts: list[BothWays]) -> BothWays:
        """Normalise a node, given the `parts` that `_below` has named."""
        if not parts or not isinstance(node, Operation):
            return BothWays(holds=node, fails=negated(node))
        if node in self._switches:
            return BothWays(holds=self._vote(node, node, parts), fails=self._vote(node, negated(node), parts))
        if node.operator == "!":
            return parts[0].negation
        if len(parts) == 1:  # a comparison that was unfolded
            return parts[0]
        if node.operator == "?":
            return _choice(node, *parts)
        left, right = parts
        if node.operator == "&":
            return _both(node, left, right)
        if node.operator == "|":
            return _both(node, left.negation, right.negation).negation
        if node.operator == "=>":
            return _both(node, left, right.negation).negation
        equivalence = _choice(node, left, right, right.negation)
        if node.operator == "!=":
            return equivalence.negation
        return equivalence

    def _vote(self, node: Expression, comparison: Expression, conditions: list[BothWays]) -> Expression:
        """Make a vote of `comparison`, which is the node or its negation, from the `conditions` of its switches."""
        assert isinstance(comparison, Operation)
        if comparison.operator == "!=":
            return comparison
        if comparison.operator == "=":  # "none is left" or "all are lost", whichever end of the range is nearer
            low, high = self._span(operation("-", *comparison.operands))
            left_must_rise = high <= -low
        else:
            left_must_rise = comparison.operator in (">", ">=")

        switches = self._switches[node]
        helpful = []
        for condition, switch in zip(conditions, switches, strict=True):
            helps_by_holding = (switch.lead > 0) == left_must_rise
            helpful.append(condition.holds if helps_by_holding else condition.fails)
        weights = tuple(abs(switch.lead) for switch in switches)
        return Vote(node.place, Type.BOOL, tuple(helpful), comparison, weights)

    def _unfolded(self, comparison: Operation) -> Expression | None:
        """Rewrite a comparison of `min`, `max` or `?:` with a number as a formula over those of its operands."""
        relation = comparison.operator
        side, limit = comparison.operands
        if isinstance(side, Literal):
            relation = MIRRORED.get(relation, relation)
            side, limit = limit, side
        if not isinstance(side, Operation) or not isinstance(limit, Literal):
            return None
        if side.operator == "?":
            condition, then, otherwise = side.operands
            if_so = self._compared(relation, then, limit)
            if_not = self._compared(relation, otherwise, limit)
            return operation("?", condition, if_so, if_not)
        is_inequality = relation in MIRRORED
        if side.operator in ("min", "max") and is_inequality:
            # A minimum is above the limit if all operands are, and a maximum is below it if all are.
            needs_all = (side.operator == "min") == (relation in (">", ">="))
            comparisons = [self._compared(relation, operand, limit) for operand in side.operands]
            return joined("&" if needs_all else "|", comparisons, False, side.place)
        return None

    def _compared(self, relation: str, side: Expression, limit: Expression) -> Expression:
        """Return the comparison, and always the same node for it, so that what the formula shares stays shared."""
        return self._comparisons.setdefault((relation, side, limit), operation(relation, side, limit))

    def _switches_in(self, comparison: Operation) -> list[_Switch]:
        """Find the switches among the terms that a comparison's sides add up. If those are too many, there are none."""
        left, right = comparison.operands
        pending = [_Term(left, 1.0), _Term(right, -1.0)]
        switches: list[_Switch] = []
        for _ in range(_MOST_TERMS):
            if not pending:
                return switches
            term, factor = pending.pop()
            if isinstance(term, Operation):
                pending += _summands(term, factor)
                switch = self._as_switch(term, factor)
                if switch:
                    switches.append(switch)
        return []

    def _as_switch(self, term: Operation, factor: float) -> _Switch | None:
        """Recognise a choice between two numbers, or a `min` or `max` that has only two values."""
        if term.operator == "?":
            condition, then, otherwise = term.operands
            if isinstance(then, Literal) and isinstance(otherwise, Literal):
                return _Switch(condition, factor * (then.value - otherwise.value))
        if term.operator in ("min", "max") and term.type is Type.INT:
            low, high = self._span(term)
            if high - low == 1:
                return _Switch(operation(">", term, int(low)), factor)
        return None

    def _span(self, expression: Expression) -> Span:
        """Return bounds on the expression, over the whole ranges of the variables."""

        def combine(node: Expression, spans: list[Span]) -> Span:
            if isinstance(node, Reading):
                variable = self._model.variables[node.variable]
                return variable.low, variable.high
            return span_of(node, spans)

        return fold(expression, combine, done=self._spans)


def _junction(near: Expression, first: Expression, second: Expression, *, conjunctive: bool) -> Junction:
    return Junction(near.place, Type.BOOL, (first, second), conjunctive)


def _both(near: Expression, first: BothWays, second: BothWays) -> BothWays:
    """Normalise `first & second`."""
    return BothWays(
        holds=_junction(near, first.holds, second.holds, conjunctive=True),
        fails=_junction(near, first.fails, second.fails, conjunctive=False),
    )


def _choice(near: Expression, condition: BothWays, then: BothWays, otherwise: BothWays) -> BothWays:
    """Normalise `condition ? then : otherwise`."""

    def chosen(if_so: Expression, if_not: Expression) -> Junction:
        first_case = _junction(near, condition.holds, if_so, conjunctive=True)
        second_case = _junction(near, condition.fails, if_not, conjunctive=True)
        return _junction(near, first_case, second_case, conjunctive=False)

    return BothWays(holds=chosen(then.holds, otherwise.holds), fails=chosen(then.fails, otherwise.fails))


def _summands(term: Operation, factor: float) -> list[_Term]:
    """Take apart a sum, a difference, a negative or a multiple that counts by `factor`. Anything else has no parts."""
    first = term.operands[0]
    last = term.operands[-1]
    if term.operator == "+":
        return [_Term(first, factor), _Term(last, factor)]
    if term.operator == "-":
        return [_Term(first, factor), _Term(last, -factor)]
    if term.operator == "neg":
        return [_Term(first, -factor)]
    if term.operator == "*" and isinstance(first, Literal):
        return [_Term(last, factor * first.value)]
    if term.operator == "*" and isinstance(last, Literal):
        return [_Term(first, factor * last.value)]
    return []


def branches(node: Expression) -> Sequence[Expression]:
    """Return the operands of a junction. A walk by these takes votes as leaves."""
    if isinstance(node, Junction):
        return node.operands
    return ()


def parts_of(node: Expression) -> Sequence[Expression]:
    """Return the operands of a junction or of a vote."""
    if isinstance(node, Junction | Vote):
        return node.operands
    return ()


def plain(leaf: Expression) -> Expression:
    """Return a leaf or a vote as an ordinary expression."""
    if isinstance(leaf, Vote):
        return leaf.comparison
    return leaf


def variables_read(expression: Expression, known: dict[Expression, frozenset[int]]) -> frozenset[int]:
    """Return the variables that an expression reads. `known` keeps those of all its parts for later calls."""

    def combine(node: Expression, parts: list[frozenset[int]]) -> frozenset[int]:
        if isinstance(node, Reading):
            return frozenset([node.variable])
        return frozenset[int]().union(*parts)

    return fold(expression, combine, done=known)


def compares_numbers(node: Expression) -> bool:
    return isinstance(node, Operation) and node.operator in COMPARISONS and node.operands[0].type is not Type.BOOL


def difference(leaf: Expression) -> Expression:
    """Return how far the two sides of a comparison are from making it true; for anything else, 1 while it is false."""
    if not isinstance(leaf, Operation) or not compares_numbers(leaf) or leaf.operator == "!=":
        return operation("?", leaf, 0, 1)
    left, right = leaf.operands
    excess = operation("-", operation("*", left, 1.0), right)  # as doubles, which do not overflow
    if leaf.operator == "=":
        return operation("max", excess, operation("neg", excess))
    needs_one_more = leaf.operator in ("<", ">") and left.type is right.type is Type.INT
    margin = 1.0 if needs_one_more else 0.0
    if leaf.operator in ("<", "<="):
        shortfall = operation("+", margin, excess)
    else:
        shortfall = operation("-", margin, excess)
    return operation("max", shortfall, 0)


def negated(leaf: Expression) -> Expression:
    """Return the negation of a leaf. That of a comparison of numbers is again one."""
    if isinstance(leaf, Operation) and compares_numbers(leaf):
        return operation(_OPPOSITE[leaf.operator], *leaf.operands)
    return operation("!", leaf)
