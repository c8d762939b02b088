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
_MOST_GUESSED = 2  # assignments of one update whose values come from outside, since each triples its commands


def valuations(model: CheckedModel, variables: frozenset[int]) -> int:
    """Count the combinations of values that these variables have."""
    declared = [model.variables[position] for position in variables]
    return math.prod(variable.high - variable.low + 1 for variable in declared)


def looked_up(model: CheckedModel, variables: Sequence[int], table: np.ndarray, place: Place) -> Expression:
    """Return an expression that reads `table`, which has an integer for each valuation, in lexicographic order."""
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
    """A model cut down to a few of its variables. Its chain has all their valuations, and is built when first needed.

    An expression is *local* if it reads none of the other variables.
    """

    def __init__(self, model: CheckedModel, variables: frozenset[int], monitor: Monitor) -> None:
        self._model = model
        self._kept = sorted(variables)
        self._monitor = monitor
        self._box = [(variable.low, variable.high) for variable in model.variables]
        self._chain: ExplicitChain | None = None

    def distance(self, goal: Expression) -> Expression | None:
        """Return what `steps` does, as an expression. Where there is no way, it is one more than anywhere else."""
        steps = self.steps(goal)
        if steps is None:
            return None
        table = np.where(steps == UNREACHED, steps.max() + 1, steps)
        return looked_up(self._model, self._kept, table, goal.place)

    def steps(self, goal: Expression) -> np.ndarray | None:
        """Return the steps to a local goal from each valuation in lexicographic order, or UNREACHED if there is no way.

        Returns None if the cut-down model fails in some valuation, which the whole model may never reach.
        """
        try:
            if self._chain is None:
                self._chain = self._built(goal.place)
            is_goal = self._chain.values(self._renumbered(goal)) != 0
            steps = distances(self._chain.by_column, is_goal)
        except ModelError:
            return None
        in_order = np.argsort(self._chain.packed[:, 0])  # so few valuations fit in one word
        return steps[in_order]

    def _built(self, place: Place) -> ExplicitChain:
        """Build the chain in which each update of any command can happen by itself."""
        ways = self._model.synchronisations
        distinct_commands = dict.fromkeys(command for way in ways for command in way.commands)
        commands = []
        for command in distinct_commands:
            for update in command.updates:
                commands += self._cut_down(command, update)
        variables = tuple(self._model.variables[position] for position in self._kept)
        model = CheckedModel(
            kind="ctmc",
            variables=variables,
            names={},
            labels={},
            synchronisations=(Synchronisation("", (tuple(commands),)),),
            initial=literal(True, place),
        )
        return build_chain(SuccessorFunction(model, Layout(variables)), self._monitor)

    def _cut_down(self, command: Command, update: Update) -> list[Command]:
        """Return commands for what one update may do to the kept variables: one for each guess at what is not local."""
        own = [assignment for assignment in update.assignments if assignment.variable in self._kept]
        if not own:
            return []
        tests = self._local_tests(command, update)
        certain = [assignment for assignment in own if self._is_local(assignment.value)]
        uncertain = [assignment for assignment in own if not self._is_local(assignment.value)]
        guesses = [self._guesses(assignment) for assignment in uncertain[:_MOST_GUESSED]]

        commands = []
        for guessed in itertools.product(*guesses):
            assignments = [*certain, *guessed]
            guard = joined("&", [*tests, *self._range_tests(assignments)], True, command.place)
            effect = tuple(self._renumbered_assignment(assignment) for assignment in assignments)
            only_update = Update(literal(1, command.place), effect)
            commands.append(replace(command, guard=self._renumbered(guard), updates=(only_update,)))
        return commands

    def _local_tests(self, command: Command, update: Update) -> list[Expression]:
        """Return those conditions for the update to happen that are local."""
        tests = conjuncts(command.guard)
        least_weight, _ = span_over(update.weight, self._box)
        if least_weight <= 0:
            tests.append(operation(">", update.weight, 0))
        return [test for test in tests if self._is_local(test)]

    def _guesses(self, assignment: Assignment) -> list[Assignment]:
        """Guess at a value that comes from outside: it may be either bool, or within one of what it was before."""
        old = reading(self._model, assignment.variable, assignment.place)
        if old.type is Type.BOOL:
            changes = [operation("!", old)]
        else:
            changes = [operation("+", old, 1), operation("-", old, 1)]
        return [replace(assignment, value=value) for value in (old, *changes)]

    def _range_tests(self, assignments: Sequence[Assignment]) -> list[Expression]:
        """Return the conditions under which the assignments keep their variables in range."""
        tests = []
        for assignment in assignments:
            if assignment.value.type is Type.INT:
                variable = self._model.variables[assignment.variable]
                not_too_low = operation(">=", assignment.value, variable.low)
                not_too_high = operation("<=", assignment.value, variable.high)
                tests.append(operation("&", not_too_low, not_too_high))
        return tests

    def _is_local(self, expression: Expression) -> bool:
        return variables_of(expression).issubset(self._kept)

    def _renumbered(self, expression: Expression) -> Expression:
        """Return a local expression with its variables numbered as in the cut-down model."""

        def renumbered(node: Expression) -> Expression:
            if isinstance(node, Reading):
                return replace(node, variable=self._kept.index(node.variable))
            return node

        return substituted(expression, renumbered)

    def _renumbered_assignment(self, assignment: Assignment) -> Assignment:
        return Assignment(assignment.place, self._kept.index(assignment.variable), self._renumbered(assignment.value))
