"""Steps to a goal within a few variables, by a backward search on the model cut down to those (thesis 4.2).

Whatever the other variables decide is assumed to go the helpful way, so the steps are never too many.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bluemoon.chains.builder import build_chain
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import UNREACHED, distances
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import span_over
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import ModelError, Place
from bluemoon.model.checked import Assignment, CheckedModel, Command, Synchronisation, Update
from bluemoon.model.derived import joined, operation, reading, substituted, variables_of
from bluemoon.model.expressions import Expression, Lookup, Reading, Type, conjuncts, literal
from bluemoon.support.monitor import Monitor

MOST_VALUATIONS = 50_000  # of a module; a search of so many takes a moment, and there may be hundreds of modules
_MOST_GUESSED = 2  # assignments of one update whose values come from outside


def valuations(model: CheckedModel, variables: frozenset[int]) -> int:
    return math.prod(model.variables[v].high - model.variables[v].low + 1 for v in variables)


def looked_up(model: CheckedModel, variables: Sequence[int], table: np.ndarray, place: Place) -> Expression:
    """`table` holds an integer for each valuation of the variables, in lexicographic order."""
    index: Expression = literal(0, place)
    for position in variables:
        variable = model.variables[position]
        value = reading(model, position, place)
        if variable.type is Type.BOOL:
            offset = operation("?", value, 1, 0)
        else:
            offset = operation("-", value, variable.low)
        index = operation("+", operation("*", index, variable.high - variable.low + 1), offset)
    return Lookup(place, Type.INT, (index,), tuple(table.tolist()))


class Projection:
    def __init__(self, model: CheckedModel, variables: frozenset[int], monitor: Monitor) -> None:
        self._model = model
        self._kept = sorted(variables)
        self._monitor = monitor
        self._box = [(variable.low, variable.high) for variable in model.variables]
        self._chain: ExplicitChain | None = None

    def distance(self, goal: Expression) -> Expression | None:
        """None if the cut-down model fails in some valuation, which the whole model may never reach."""
        steps = self.steps(goal)
        if steps is None:
            return None
        return looked_up(self._model, self._kept, np.where(steps == UNREACHED, steps.max() + 1, steps), goal.place)

    def steps(self, goal: Expression) -> np.ndarray | None:
        """The same as a table, with UNREACHED where there is no way."""
        try:
            chain = self._chain = self._chain or self._built(goal)
            steps = distances(chain.by_column, chain.values(self._renumbered(goal)) != 0)
        except ModelError:
            return None
        return steps[np.argsort(chain.packed[:, 0])]

    def _built(self, goal: Expression) -> ExplicitChain:
        written = {id(c): c for way in self._model.synchronisations for part in way.parts for c in part}.values()
        commands = [cut for command in written for update in command.updates for cut in self._cut(command, update)]
        variables = tuple(self._model.variables[position] for position in self._kept)
        ways = (Synchronisation("", (tuple(commands),)),)
        model = CheckedModel("ctmc", variables, {}, {}, ways, initial=literal(True, goal.place))
        return build_chain(SuccessorFunction(model, Layout(variables)), self._monitor)

    def _cut(self, command: Command, update: Update) -> list[Command]:
        own = [assignment for assignment in update.assignments if assignment.variable in self._kept]
        if not own:
            return []
        tests = conjuncts(command.guard)
        if span_over(update.weight, self._box)[0] <= 0:
            tests.append(operation(">", update.weight, 0))
        tests = [test for test in tests if self._is_local(test)]
        guessed = [assignment for assignment in own if not self._is_local(assignment.value)][:_MOST_GUESSED]
        certain = [assignment for assignment in own if self._is_local(assignment.value)]
        commands = []
        for guesses in itertools.product(*map(self._guesses, guessed)):
            assignments = [*certain, *guesses]
            guard = joined("&", [*tests, *self._in_range(assignments)], True, command.place)
            effect = [Assignment(a.place, self._kept.index(a.variable), self._renumbered(a.value)) for a in assignments]
            commands.append(
                replace(
                    command, guard=self._renumbered(guard), updates=(Update(literal(1, command.place), tuple(effect)),)
                )
            )
        return commands

    def _guesses(self, assignment: Assignment) -> list[Assignment]:
        """A value that comes from outside may be either bool, or one more or less than before."""
        old = reading(self._model, assignment.variable, assignment.place)
        if old.type is Type.BOOL:
            changes = [operation("!", old)]
        else:
            changes = [operation("+", old, 1), operation("-", old, 1)]
        return [replace(assignment, value=value) for value in (old, *changes)]

    def _in_range(self, assignments: Sequence[Assignment]) -> list[Expression]:
        ranged = [(a.value, self._model.variables[a.variable]) for a in assignments if a.value.type is Type.INT]
        return [operation("&", operation(">=", value, v.low), operation("<=", value, v.high)) for value, v in ranged]

    def _is_local(self, expression: Expression) -> bool:
        return variables_of(expression).issubset(self._kept)

    def _renumbered(self, expression: Expression) -> Expression:
        return substituted(
            expression, lambda n: replace(n, variable=self._kept.index(n.variable)) if isinstance(n, Reading) else n
        )
