"""How many steps a formula is from being true, roughly, as an expression over the state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.errors import PropertyError
from bluemoon.importance.formulas import BothWays, Junction, Normaliser, Vote, difference
from bluemoon.importance.local import MOST_VALUATIONS, Projection, valuations
from bluemoon.model.checked import CheckedModel, valuation_of
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Reading, fold, literal
from bluemoon.model.operators import evaluate
from bluemoon.support.monitor import Monitor

_MOST_PRICES = 4  # each repeats a vote's sum in the code, and four are exact for parts that fail in up to four steps


class Gap(NamedTuple):
    """The distance from a formula's being true, and its value at the start."""

    distance: Expression
    at_start: float

    @property
    def progress(self) -> Expression:
        return operation("max", operation("-", self.at_start, self.distance), 0)

    def stretched(self, length: float) -> Expression:
        if self.at_start in (0, length):
            return self.distance
        return operation("*", self.distance, length / self.at_start)


class Distances:
    """With `search`, a part that lies within one small module is measured by a local search, not by arithmetic."""

    def __init__(self, model: CheckedModel, start: Sequence[int], monitor: Monitor, search: bool) -> None:
        self.start = valuation_of(model.variables, start)
        self.modules: dict[str | None, frozenset[int]] = {}
        for position, variable in enumerate(model.variables):
            self.modules[variable.module] = self.modules.get(variable.module, frozenset()) | {position}
        self._model = model
        self._monitor = monitor
        self._search = search and bool(model.synchronisations)
        self._normaliser = Normaliser(model, lambda node: not self.variables(node) or self._region(node))
        self._projections: dict[frozenset[int], Projection] = {}
        self._read: dict[Expression, frozenset[int]] = {}
        self._shapes: dict[Expression, int] = {}
        self._numbering: dict[object, int] = {}
        self._leaf_gaps: dict[int, Gap] = {}
        self._gaps: dict[Expression, Gap | None] = {}

    def normalised(self, formula: Expression) -> BothWays:
        return self._normaliser.both_ways(formula)

    def gap(self, formula: Expression) -> Gap:
        """Of a normalised formula."""
        return fold(formula, self._combine, parts_of, self._gaps) or self.measured(literal(1, formula.place))

    def variables(self, expression: Expression) -> frozenset[int]:
        def combine(node: Expression, parts: list[frozenset[int]]) -> frozenset[int]:
            if isinstance(node, Reading):
                return frozenset([node.variable])
            return frozenset[int]().union(*parts)

        return fold(expression, combine, done=self._read)

    def shape(self, expression: Expression) -> int:
        """The same number for expressions that are written the same."""

        def combine(node: Expression, parts: list[int]) -> int:
            own = [repr(getattr(node, field, None)) for field in ("operator", "variable", "value")]
            return self._numbering.setdefault((*own, *parts), len(self._numbering))

        return fold(expression, combine, done=self._shapes)

    def measured(self, distance: Expression) -> Gap:
        distance = operation("*", distance, 1.0)
        at_start = float(evaluate(distance, self.start))
        if not at_start < math.inf:
            raise PropertyError("this is not finite at the start, so it gives no importance", distance.place)
        return Gap(distance, at_start)

    def _combine(self, node: Expression, found: list[Gap | None]) -> Gap | None:
        """None stands for a formula that is never true."""
        parts = [part for part in found if part]
        if isinstance(node, Vote):
            return self._of_vote(node, found)
        if not isinstance(node, Junction):
            if self.variables(node) or evaluate(node):
                return self._of_leaf(node)
            return None
        if len(parts) < len(found):
            if parts and not node.conjunctive:
                return parts[0]
            return None
        if node.conjunctive:
            return Gap(operation("+", *(part.distance for part in parts)), sum(part.at_start for part in parts))
        # Branches are stretched to one length. Otherwise a short, unlikely one would hide all progress in a long one.
        length = max(part.at_start for part in parts)
        nearest = operation("min", *(part.stretched(length) for part in parts))
        return Gap(nearest, length if all(part.at_start for part in parts) else 0.0)

    def _of_vote(self, vote: Vote, found: list[Gap | None]) -> Gap:
        """The sum of the distances of the nearest operands that would carry the vote.

        That needs no sorting. Put a price on each unit of the shortfall, and take off what the operands that are nearer
        than the price would save. The greatest such total is the sum.
        """
        shortfall = self._of_leaf(vote.comparison)
        parts = [(part, weight) for part, weight in zip(found, vote.weights, strict=True) if part and weight]
        length = max((part.at_start for part, _ in parts), default=0.0)
        if length <= 1:
            return shortfall
        unit = min(weight for _, weight in parts)
        totals = []
        for price in np.linspace(0, length, min(math.ceil(length), _MOST_PRICES) + 1)[1:].tolist():
            savings = []
            for part, weight in parts:
                saving = operation("*", operation("max", operation("-", price, part.stretched(length)), 0.0), weight)
                savings.append(operation("?", operation(">", part.distance, 0), saving, 0.0))
            cost = operation("*", shortfall.distance, price)
            totals.append(operation("-", cost, joined("+", savings, 0.0, vote.place)))
        least = operation("min", shortfall.distance, unit / 2)  # it is not 0 before the vote is carried
        return self.measured(operation("/", operation("max", least, *totals), unit))

    def _of_leaf(self, leaf: Expression) -> Gap:
        shape = self.shape(leaf)
        if shape not in self._leaf_gaps:
            self._monitor.tick("local importance")
            searched = None
            region = self._region(leaf)
            if region:
                projection = self._projections.setdefault(region, Projection(self._model, region, self._monitor))
                searched = projection.distance(leaf)
            self._leaf_gaps[shape] = self.measured(searched or difference(leaf))
        return self._leaf_gaps[shape]

    def _region(self, formula: Expression) -> frozenset[int] | None:
        """The variables to search over: the formula's one module if that is small, or else its one variable."""
        read = self.variables(formula)
        if not read or not self._search:
            return None
        module = self.modules[self._model.variables[min(read)].module]
        fitting = [module] * (read <= module) + [read] * (len(read) == 1)
        return next((region for region in fitting if valuations(self._model, region) <= MOST_VALUATIONS), None)


def parts_of(node: Expression) -> Sequence[Expression]:
    if isinstance(node, Junction | Vote):
        return node.operands
    return ()
