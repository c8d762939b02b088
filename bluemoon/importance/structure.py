"""A goal over many small variables as a binary decision diagram, which reliability calls its *structure function*.

A *condition* says that one variable has one of some values, which it does not have at the start.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from bluemoon.importance.formulas import Junction, Normaliser, Vote, difference, parts_of, variables_read
from bluemoon.model.checked import CheckedModel, valuation_of
from bluemoon.model.derived import operation, substituted
from bluemoon.model.expressions import Expression, Reading, Type, fold, walk
from bluemoon.model.operators import evaluate
from bluemoon.support.diagrams import decisions_of

FALSE, TRUE = range(2)  # the first two nodes
_MOST_VALUES = 4  # of a variable. One with more is a count, whose distance says more than a condition could
_LEAST_CONDITIONS = 6  # with fewer, pilots soon meet every way to the goal
_MOST_NODES = 2**14  # each step of a particle passes over them twice, which then takes 50 microseconds
_ROOM = 32 * _MOST_NODES  # for the nodes on the way to the last ones


class Condition(NamedTuple):
    """That the variable has one of these values."""

    variable: int
    values: frozenset[int]


class Structure(NamedTuple):
    """A decision diagram, whose root is its last node.

    Each row of `nodes` has the number of a condition, and the nodes to go on to if that holds and if not.
    """

    conditions: list[Condition]
    nodes: np.ndarray
    incoherent: frozenset[int]  # the numbers of the conditions that can stand in the goal's way by holding


def structure_of(goal: Expression, model: CheckedModel, start: Sequence[int]) -> Structure | None:
    """Return the goal's diagram, if the goal joins many conditions by "and", "or" and votes, and that is small."""
    variables = functools.partial(variables_read, known={})
    declared = [model.variables[position] for position in variables(goal)]
    has_count = any(variable.high - variable.low >= _MOST_VALUES for variable in declared)
    if len(declared) < _LEAST_CONDITIONS or has_count:
        return None

    normaliser = Normaliser(model, is_whole=lambda node: len(variables(node)) < 2)
    formula = normaliser.both_ways(_with_switches(goal, model)).holds
    leaves = [node for node in walk(formula, parts_of) if not parts_of(node)]
    if not isinstance(formula, Junction) or any(len(variables(leaf)) > 1 for leaf in leaves):
        return None

    variable_of_leaf = {leaf: min(variables(leaf)) for leaf in leaves if variables(leaf)}
    builder = _Builder(model, start, variable_of_leaf)
    # No one order of the conditions suits all goals.
    as_written = builder.conditions
    as_declared = sorted(as_written, key=lambda condition: condition.variable)
    attempts = [builder.structure(formula, order) for order in (as_written, as_declared)]
    found = [structure for structure in attempts if structure]
    return min(found, key=lambda structure: len(structure.nodes), default=None)


def _with_switches(goal: Expression, model: CheckedModel) -> Expression:
    """Write each int that has two values as a choice between them. A sum of such is then seen to be a vote."""

    def as_switch(node: Expression) -> Expression:
        if not isinstance(node, Reading) or node.type is Type.BOOL:
            return node
        variable = model.variables[node.variable]
        if variable.high == variable.low + 1:
            return operation("?", operation("=", node, variable.high), variable.high, variable.low)
        return node

    return substituted(goal, as_switch)


class _Builder:
    """Builds diagrams of a formula whose leaves read one variable at most. `conditions` are those of its leaves."""

    def __init__(self, model: CheckedModel, start: Sequence[int], variable_of_leaf: dict[Expression, int]) -> None:
        self._start = valuation_of(model.variables, start)
        # For each leaf that can differ from what it is at the start, the condition under which it does.
        self._condition_of_leaf: dict[Expression, Condition] = {}
        for leaf, position in variable_of_leaf.items():
            variable = model.variables[position]
            at_start = evaluate(leaf, self._start)
            differing = frozenset(
                number
                for number in range(variable.low, variable.high + 1)
                if evaluate(leaf, {position: variable.typed(number)}) != at_start
            )
            if differing:
                self._condition_of_leaf[leaf] = Condition(position, differing)
        self.conditions = list(dict.fromkeys(self._condition_of_leaf.values()))

    def structure(self, formula: Expression, order: list[Condition]) -> Structure | None:
        """Build the diagram that tests the conditions in this order. Returns None if it is constant or too large."""
        cache_size = _ROOM // 16
        threads = 1
        manager = BDDManager(_ROOM, cache_size, threads)
        numbers = dict(zip(order, manager.add_vars(len(order)), strict=True))

        def of_leaf(leaf: Expression) -> BDDFunction:
            if leaf in self._condition_of_leaf:
                differs = manager.var(numbers[self._condition_of_leaf[leaf]])
            else:
                differs = manager.false()
            holds_at_start = evaluate(leaf, self._start)
            return ~differs if holds_at_start else differs

        def combine(node: Expression, parts: list[BDDFunction]) -> BDDFunction:
            if isinstance(node, Junction):
                left, right = parts
                return left & right if node.conjunctive else left | right
            if isinstance(node, Vote):
                return self._of_vote(node, parts, manager)
            return of_leaf(node)

        try:
            diagram = fold(formula, combine, parts_of)
            if 2 < diagram.node_count() <= _MOST_NODES:
                return _listed(diagram, order, manager)
        except DDMemoryError:
            return None
        return None

    def _of_vote(self, vote: Vote, parts: list[BDDFunction], manager: BDDManager) -> BDDFunction:
        """Return when the vote is carried, given when each of its operands holds."""
        voters = list(zip(parts, vote.weights, strict=True))
        start = [(condition, False) for condition in range(manager.num_vars())]
        weight_at_start = sum(weight for holds, weight in voters if holds.eval(start))
        shortfall_at_start = float(evaluate(difference(vote.comparison), self._start))
        needed = weight_at_start + shortfall_at_start

        # When the later operands add up to each total. All totals that are enough count as `needed`.
        when_total = {0.0: manager.true()}
        for holds, weight in reversed(voters):
            cases: dict[float, list[BDDFunction]] = defaultdict(list)
            for total, when in when_total.items():
                cases[total].append(~holds & when)
                cases[min(total + weight, needed)].append(holds & when)
            when_total = {total: functools.reduce(BDDFunction.__or__, whens) for total, whens in cases.items()}
            if len(when_total) > _MOST_NODES:
                raise DDMemoryError
        return when_total.get(needed, manager.false())


def _listed(diagram: BDDFunction, conditions: list[Condition], manager: BDDManager) -> Structure:
    """List the diagram's nodes, each after those that it leads to."""
    numbers = {manager.false(): FALSE, manager.true(): TRUE}
    rows = [(0, FALSE, FALSE), (0, TRUE, TRUE)]
    incoherent = set()
    for node, condition, if_so, if_not in decisions_of(diagram, numbers):
        numbers[node] = len(rows)
        rows.append((condition, numbers[if_so], numbers[if_not]))
        if not if_not.imp(if_so).valid():
            incoherent.add(condition)
    return Structure(conditions, nodes=np.array(rows, np.int64), incoherent=frozenset(incoherent))
