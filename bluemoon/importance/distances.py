"""How many steps a formula is from being true, roughly, as an expression over the state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.errors import PropertyError
from bluemoon.importance.formulas import BothWays, Junction, Normaliser, Vote, difference, parts_of, variables_read
from bluemoon.importance.local import MOST_VALUATIONS, Projection, valuations
from bluemoon.model.checked import CheckedModel, valuation_of
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, fold, literal
from bluemoon.model.operators import evaluate
from bluemoon.support.monitor import Monitor

_MOST_PRICES = 4  # each repeats a vote's sum in the code, and four are exact for parts that fail in up to four steps


class Gap(NamedTuple):
    """The distance from a formula's being true, and its value at the start."""

    distance: Expression
    at_start: float

    @property
    def progress(self) -> Expression:
        """How much of the distance at the start has been covered, or 0 where the formula is farther than there."""
        return operation("max", operation("-", self.at_start, self.distance), 0)

    def stretched(self, length: float) -> Expression:
        """Return the distance, scaled so that it is `length` at the start, unless it is 0 there."""
        if self.at_start in (0, length):
            return self.distance
        return operation("*", self.distance, length / self.at_start)


class _Voter(NamedTuple):
    """An operand of a vote, and by how much it helps once it is true."""

    gap: Gap
    weight: float


class Distances:
    """Measures the gaps of formulas over a model's variables.

    With `search`, a part that lies within one small module is measured by a local search, not by arithmetic. `start`
    is the valuation at the start, and `modules` has the variables of each module.
    """

    def __init__(self, model: CheckedModel, start: Sequence[int], monitor: Monitor, search: bool) -> None:
        self.start = valuation_of(model.variables, start)
        self.modules: dict[str | None, frozenset[int]] = {}
        for position, variable in enumerate(model.variables):
            self.modules[variable.module] = self.modules.get(variable.module, frozenset()) | {position}
        self._model = model
        self._monitor = monitor
        self._search = search and bool(model.synchronisations)
        self._normaliser = Normaliser(model, self._is_measured_whole)
        # All these only keep what has been worked out.
        self._projections: dict[frozenset[int], Projection] = {}
        self._read: dict[Expression, frozenset[int]] = {}
        self._shapes: dict[Expression, int] = {}
        self._shape_numbers: dict[object, int] = {}
        self._gaps_by_shape: dict[int, Gap] = {}
        self._gaps: dict[Expression, Gap | None] = {}

    def normalised(self, formula: Expression) -> BothWays:
        """Take the formula and its negation apart into junctions, votes, and leaves that can each be measured."""
        return self._normaliser.both_ways(formula)

    def gap(self, formula: Expression) -> Gap:
        """Return the gap of a normalised formula. One that is never true is always at the distance 1."""
        gap = fold(formula, self._combine, parts_of, self._gaps)
        return gap or self.measured(literal(1, formula.place))

    def variables(self, expression: Expression) -> frozenset[int]:
        """Return the variables that the expression reads."""
        return variables_read(expression, self._read)

    def shape(self, expression: Expression) -> int:
        """Return a number that is the same for expressions that are written the same."""

        def combine(node: Expression, parts: list[int]) -> int:
            own = [repr(getattr(node, field, None)) for field in ("operator", "variable", "value")]
            return self._shape_numbers.setdefault((*own, *parts), len(self._shape_numbers))

        return fold(expression, combine, done=self._shapes)

    def measured(self, distance: Expression) -> Gap:
        """Make a gap of a distance, which must be finite at the start."""
        as_double = operation("*", distance, 1.0)
        at_start = float(evaluate(as_double, self.start))
        if not at_start < math.inf:
            raise PropertyError("this is not finite at the start, so it gives no importance", as_double.place)
        return Gap(as_double, at_start)

    def _combine(self, node: Expression, parts: list[Gap | None]) -> Gap | None:
        """Return a node's gap, given those of its parts. None stands for a formula that is never true."""
        if isinstance(node, Vote):
            return self._of_vote(node, parts)
        if isinstance(node, Junction):
            left, right = parts
            if node.conjunctive:
                return _of_both(left, right)
            return _of_either(left, right)
        can_be_true = self.variables(node) or evaluate(node)
        return self._of_leaf(node) if can_be_true else None

    def _of_vote(self, vote: Vote, parts: list[Gap | None]) -> Gap:
        """Return the sum of the distances of the nearest operands that would carry the vote.

        That needs no sorting. Put a price on each unit of the shortfall, and take off what the operands that are nearer
        than the price would save. The greatest such total is the sum.
        """
        shortfall = self._of_leaf(vote.comparison)
        voters = [_Voter(gap, weight) for gap, weight in zip(parts, vote.weights, strict=True) if gap and weight]
        length = max((voter.gap.at_start for voter in voters), default=0.0)
        if length <= 1:
            return shortfall

        count = min(math.ceil(length), _MOST_PRICES)
        prices = np.linspace(0, length, count + 1)[1:].tolist()
        totals = []
        for price in prices:
            cost = operation("*", shortfall.distance, price)
            savings = [_saving(voter, price, length) for voter in voters]
            totals.append(operation("-", cost, joined("+", savings, 0.0, vote.place)))
        unit = min(voter.weight for voter in voters)
        least = operation("min", shortfall.distance, unit / 2)  # it is not 0 before the vote is carried
        return self.measured(operation("/", operation("max", least, *totals), unit))

    def _of_leaf(self, leaf: Expression) -> Gap:
        shape = self.shape(leaf)
        if shape not in self._gaps_by_shape:
            self._monitor.tick("local importance")
            self._gaps_by_shape[shape] = self.measured(self._by_search(leaf) or difference(leaf))
        return self._gaps_by_shape[shape]

    def _by_search(self, leaf: Expression) -> Expression | None:
        """Return the leaf's distance in steps, if a local search can tell it."""
        variables = self._variables_to_search(leaf)
        if not variables:
            return None
        if variables not in self._projections:
            self._projections[variables] = Projection(self._model, variables, self._monitor)
        return self._projections[variables].distance(leaf)

    def _is_measured_whole(self, formula: Expression) -> bool:
        """Tell whether a formula need not be taken apart, since it is constant or a search can measure it."""
        return not self.variables(formula) or self._variables_to_search(formula) is not None

    def _variables_to_search(self, formula: Expression) -> frozenset[int] | None:
        """Return those of the formula's one module if that is small, or else its one variable if that is."""
        read = self.variables(formula)
        if not read or not self._search:
            return None
        module = self.modules[self._model.variables[min(read)].module]
        if read <= module and valuations(self._model, module) <= MOST_VALUATIONS:
            return module
        if len(read) == 1 and valuations(self._model, read) <= MOST_VALUATIONS:
            return read
        return None


def _of_both(left: Gap | None, right: Gap | None) -> Gap | None:
    """Return the gap of an "and", which adds the distances."""
    if not left or not right:
        return None
    return Gap(operation("+", left.distance, right.distance), left.at_start + right.at_start)


def _of_either(left: Gap | None, right: Gap | None) -> Gap | None:
    """Return the gap of an "or", which takes the nearer branch."""
    if not left or not right:
        return left or right
    # Branches are stretched to one length. Otherwise a short, unlikely one would hide all progress in a long one.
    length = max(left.at_start, right.at_start)
    nearer = operation("min", left.stretched(length), right.stretched(length))
    holds_at_start = left.at_start == 0 or right.at_start == 0
    return Gap(nearer, 0.0 if holds_at_start else length)


def _saving(voter: _Voter, price: float, length: float) -> Expression:
    """Return what an operand saves by being nearer than the price. One that is true already saves nothing."""
    nearer_by = operation("max", operation("-", price, voter.gap.stretched(length)), 0.0)
    is_false = operation(">", voter.gap.distance, 0)
    return operation("?", is_false, operation("*", nearer_by, voter.weight), 0.0)
