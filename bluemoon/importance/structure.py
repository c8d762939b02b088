"""A goal over many small variables as a binary decision diagram, which reliability calls its *structure function*.

A *condition* says that one variable has one of some values, which it does not have at the start.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from bluemoon.importance.distances import parts_of
from bluemoon.importance.formulas import Junction, Normaliser, Vote, difference
from bluemoon.model.checked import CheckedModel, valuation_of
from bluemoon.model.derived import operation, substituted
from bluemoon.model.expressions import Expression, Reading, Type, fold, walk
from bluemoon.model.operators import evaluate

FALSE, TRUE = 0, 1  # the first two nodes
_MOST_VALUES = 4  # of a variable. One with more is a count, whose distance says more than a condition could
_LEAST_CONDITIONS = 6  # with fewer, pilots soon meet every way to the goal
_MOST_NODES = 2**14  # each step of a particle passes over them twice, which then takes 50 microseconds
_ROOM = 2**19  # for nodes on the way to the last ones


class Condition(NamedTuple):
    variable: int
    values: frozenset[int]


class Structure(NamedTuple):
    """Each row of `nodes` has a condition, and the nodes to go on to if that holds and if not. The root is the last."""

    conditions: list[Condition]
    nodes: np.ndarray


def structure_of(goal: Expression, model: CheckedModel, start: Sequence[int]) -> Structure | None:
    """None unless the goal joins many conditions by "and", "or" and votes, and its diagram is small."""
    read: dict[Expression, frozenset[int]] = {}

    def combine(node: Expression, parts: list[frozenset[int]]) -> frozenset[int]:
        if isinstance(node, Reading):
            return frozenset([node.variable])
        return frozenset[int]().union(*parts)

    def variables(node: Expression) -> frozenset[int]:
        return fold(node, combine, done=read)

    def as_switch(node: Expression) -> Expression:
        """A sum of variables with two values is then seen to be a vote."""
        if not isinstance(node, Reading) or node.type is Type.BOOL:
            return node
        low = model.variables[node.variable].low
        high = model.variables[node.variable].high
        if high == low + 1:
            return operation("?", operation("=", node, high), high, low)
        return node

    declared = [model.variables[variable] for variable in variables(goal)]
    if len(declared) < _LEAST_CONDITIONS or any(one.high - one.low >= _MOST_VALUES for one in declared):
        return None
    formula = Normaliser(model, lambda node: len(variables(node)) < 2).both_ways(substituted(goal, as_switch))[0]
    leaves = [node for node in walk(formula, parts_of) if not parts_of(node)]
    if not isinstance(formula, Junction) or any(len(variables(leaf)) > 1 for leaf in leaves):
        return None
    builder = _Builder(model, start, {leaf: min(variables(leaf), default=None) for leaf in leaves})
    # No one order of the conditions suits all goals.
    orders = builder.conditions, sorted(builder.conditions, key=lambda condition: condition.variable)
    found = [structure for order in orders if (structure := builder.structure(formula, order))]
    return min(found, key=lambda structure: len(structure.nodes), default=None)


class _Builder:
    def __init__(self, model: CheckedModel, start: Sequence[int], leaves: dict[Expression, int | None]) -> None:
        """`leaves` has the variable that each reads, if any."""
        self._start = valuation_of(model.variables, start)
        self._of_leaves: dict[Expression, Condition] = {}
        for leaf, variable in leaves.items():
            if variable is None:
                continue
            declared = model.variables[variable]
            usual = evaluate(leaf, self._start)
            numbers = range(declared.low, declared.high + 1)
            values = frozenset(n for n in numbers if evaluate(leaf, {variable: declared.typed(n)}) != usual)
            if values:
                self._of_leaves[leaf] = Condition(variable, values)
        self.conditions = list(dict.fromkeys(self._of_leaves.values()))

    def structure(self, formula: Expression, order: list[Condition]) -> Structure | None:
        manager = BDDManager(_ROOM, _ROOM // 16, 1)
        numbers = dict(zip(order, manager.add_vars(len(order)), strict=True))

        def combine(node: Expression, parts: list[BDDFunction]) -> BDDFunction:
            if isinstance(node, Junction):
                if node.conjunctive:
                    return parts[0] & parts[1]
                return parts[0] | parts[1]
            if isinstance(node, Vote):
                return self._carried(node, parts, manager)
            if node in self._of_leaves:
                differs = manager.var(numbers[self._of_leaves[node]])
            else:
                differs = manager.false()
            if evaluate(node, self._start):
                return ~differs
            return differs

        try:
            diagram = fold(formula, combine, parts_of)
        except DDMemoryError:
            return None
        if 2 < diagram.node_count() <= _MOST_NODES:
            return Structure(order, _listed(diagram, manager))
        return None

    def _carried(self, vote: Vote, parts: list[BDDFunction], manager: BDDManager) -> BDDFunction:
        at_start = [(condition, False) for condition in range(manager.num_vars())]
        given = sum(weight for part, weight in zip(parts, vote.weights, strict=True) if part.eval(at_start))
        needed = given + float(evaluate(difference(vote.comparison), self._start))
        totals = {0.0: manager.true()}  # when the later parts add up to each total, as far as that matters
        for part, weight in zip(parts[::-1], vote.weights[::-1], strict=True):
            ways: dict[float, list[BDDFunction]] = {}
            for total, when in totals.items():
                ways.setdefault(total, []).append(~part & when)
                ways.setdefault(min(total + weight, needed), []).append(part & when)
            totals = {total: functools.reduce(BDDFunction.__or__, whens) for total, whens in ways.items()}
            if len(totals) > _MOST_NODES:
                raise DDMemoryError
        return totals.get(needed, manager.false())


def _listed(diagram: BDDFunction, manager: BDDManager) -> np.ndarray:
    """Its nodes, each after those that it leads to."""
    numbers = {manager.false(): FALSE, manager.true(): TRUE}
    rows = [(0, FALSE, FALSE), (0, TRUE, TRUE)]
    pending = [diagram]
    while pending:
        node = pending.pop()
        if node in numbers:
            continue
        children = node.cofactors()
        condition = node.node_var()
        assert children and condition is not None
        unlisted = [child for child in children if child not in numbers]
        if unlisted:
            pending += [node, *unlisted]
        else:
            numbers[node] = len(rows)
            rows.append((condition, numbers[children[0]], numbers[children[1]]))
    return np.array(rows, np.int64)
