"""The dynamics of a compiled model: one for the whole goal, or one for each of its branches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.probe import probe_for
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.spans import span_over
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.importance.approaches import Approaches
from bluemoon.importance.distances import Gap
from bluemoon.importance.structure import Structure, structure_of
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.foresight import foresight_of
from bluemoon.learning.formula import formula_of
from bluemoon.learning.inputs import GROUP, encoding_of
from bluemoon.learning.simulator import ParticleSimulator
from bluemoon.learning.structural_hint import StructuralProbe
from bluemoon.learning.walls import wall_hints
from bluemoon.model.checked import CheckedModel, Command
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Operation, literal, walk
from bluemoon.simulation.model_walker import RARE_RATE, TERMINAL_REWARD, ModelSimulator
from bluemoon.simulation.walker import Walker
from bluemoon.support.monitor import Monitor

_MOST_BRANCHES = 12  # each takes about half a second to learn, so more are taken together in groups


@dataclass(frozen=True, eq=False)
class _Successors:
    """The `dynamics.Successors` of a compiled model, whose transitions need an array of this `shape`."""

    code: MachineCode
    shape: tuple[int, int]

    @property
    def address(self) -> int:
        return self.code.address

    def rows(self) -> np.ndarray:
        return np.empty(self.shape, np.int64)


@dataclass(frozen=True, eq=False)
class _PlainRuns:
    """The `dynamics.PlainRuns` of a compiled model."""

    simulator: ModelSimulator
    gains_on_arrival: bool = False

    @property
    def start(self) -> np.ndarray:
        return self.simulator.start

    def walker(self) -> Walker:
        no_thresholds = np.zeros(0)
        return self.simulator.walker(no_thresholds)

    def states_and_times(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states = trials[:, : self.simulator.words]
        return states, self.simulator.times_of(trials)


@dataclass(frozen=True, eq=False)
class ModelGoal:
    """A goal in a compiled model, from which the dynamics for particles are made.

    `Dynamics` explains `is_steady` and `keeps_common`.
    """

    function: SuccessorFunction
    plain: ModelSimulator  # for runs that are not tilted
    goal: Expression
    hints: Sequence[Expression]  # that the value function is told of, beside those that are found here
    values: Sequence[Expression]  # the five that a walker reads in a state
    valid: Expression  # where those are in order
    is_steady: bool
    keeps_common: bool
    monitor: Monitor

    def whole(self) -> Dynamics:
        """Return the dynamics for the whole goal, with one distance from it."""
        distance = self._approaches.gap(self.goal).distance
        return self._dynamics_by_distance(self.values, distance)

    def formula(self, learnt: ParticleSimulator) -> Expression:
        """Return as an expression the value function that was learnt for the whole goal."""
        distance = self._approaches.gap(self.goal).distance
        return formula_of(learnt.network, learnt.dynamics, self.function.model, self._all_hints(distance))

    def branches(self) -> list[Dynamics]:
        """Return dynamics for each branch of the goal, whose gains add up to those of the whole.

        A single value function can settle on one branch of an "or", and never see another. So each branch gets its own,
        unless the hint knows them all.
        """
        model = self.function.model
        structure = structure_of(self.goal, model, self._start_values)
        if structure:
            return [self._dynamics_by_structure(structure)]
        gaps = self._approaches.branches(self.goal)
        if len(gaps) == 1:
            return [self.whole()]
        count = min(len(gaps), _MOST_BRANCHES)
        groups = [_nearest(gaps[first::count]) for first in range(count)]
        if not all(_is_defined(group.distance, model) for group in groups):
            return [self.whole()]
        return [self._branch(groups, number) for number in range(count)]

    @property
    def _start(self) -> np.ndarray:
        """The packed state in which runs start."""
        return self.plain.start[: self.function.layout.words].copy()

    @property
    def _start_values(self) -> Sequence[int]:
        """The values of the variables in that state."""
        return self.function.layout.numbers(self._start)

    @cached_property
    def _approaches(self) -> Approaches:
        """The measurer of distances. It looks behind each variable that is not a count, at what changes it."""
        return Approaches(self.function.model, self._start_values, most_values=GROUP + 1, monitor=self.monitor)

    @cached_property
    def _shared_hints(self) -> list[Expression]:
        """The hints that are the same for all branches."""
        return [*self.hints, *wall_hints(self._approaches, self.function.layout, self.plain)]

    def _all_hints(self, distance: Expression) -> list[Expression]:
        foresight = foresight_of(self.function.model, distance)
        return [distance, *foresight.hints, *self._shared_hints]

    def _branch(self, gaps: list[Gap], number: int) -> Dynamics:
        """Return the dynamics for the branch with this number, among branches with these gaps.

        A state gains for the first of the branches that are nearest to being true in it. For the others its terminal
        reward is negative, which ends a run without a gain.
        """
        relative_distances = [gap.stretched(1.0) for gap in gaps]
        own = relative_distances[number]
        beats_earlier = [operation("<", own, other) for other in relative_distances[:number]]
        matches_later = [operation("<=", own, other) for other in relative_distances[number + 1 :]]
        is_own = joined("&", beats_earlier + matches_later, True, self.goal.place)

        reward = self.values[TERMINAL_REWARD]
        values = list(self.values)
        values[TERMINAL_REWARD] = operation("?", is_own, reward, operation("-", 0.0, reward))
        values[RARE_RATE] = operation("?", is_own, self.values[RARE_RATE], 0.0)
        return self._dynamics_by_distance(values, gaps[number].distance)

    def _dynamics_by_distance(self, values: Sequence[Expression], distance: Expression) -> Dynamics:
        """Return dynamics whose probe works out these values, this distance from the goal, and the further hints."""
        hints = self._all_hints(distance)
        probe = probe_for(values, self.valid, self.function.layout, hints)
        spent = foresight_of(self.function.model, distance).spent
        return self._dynamics(probe, hints=len(hints), hidden=spent)

    def _dynamics_by_structure(self, structure: Structure) -> Dynamics:
        """Return dynamics whose only hint is the distance that follows from the goal's decision diagram."""
        placeholder = literal(0.0, self.goal.place)
        inner = probe_for(self.values, self.valid, self.function.layout, [placeholder])
        time = self.plain.rules.bounds.closes or math.inf
        probe = StructuralProbe.of(inner, structure, self.function, self._start, time)
        return self._dynamics(probe, hints=1)

    def _dynamics(self, probe: Routine, hints: int, hidden: frozenset[int] = frozenset()) -> Dynamics:
        """Return dynamics with a probe that gives so many hints. The function is not told of the `hidden` variables."""
        layout = self.function.layout
        return Dynamics(
            successors=_Successors(self.function.code, shape=(self.function.most_rows, layout.words + 2)),
            probe=probe,
            plain=_PlainRuns(self.plain),
            encoding=encoding_of(layout, hints, hidden),
            rules=self.plain.rules,
            start=self._start,
            most_changed=_most_changed(self.function.model),
            is_steady=self.is_steady,
            keeps_common=self.keeps_common,
        )


def _nearest(gaps: list[Gap]) -> Gap:
    """Return the gap to the nearest of some branches, after stretching all to the same length."""
    if len(gaps) == 1:
        return gaps[0]
    length = max(gap.at_start for gap in gaps)
    distances = [gap.stretched(length) for gap in gaps]
    return Gap(distance=operation("min", *distances), at_start=length)


def _is_defined(distance: Expression, model: CheckedModel) -> bool:
    """Tell whether a distance is a number in every state. Only then can it decide which branch a gain belongs to."""
    ranges = [(variable.low, variable.high) for variable in model.variables]
    low, high = span_over(distance, ranges)
    operators = {node.operator for node in walk(distance) if isinstance(node, Operation)}
    return math.isfinite(high - low) and operators.isdisjoint(("mod", "pow", "log"))


def _most_changed(model: CheckedModel) -> int:
    """Return the most variables that one transition assigns to."""
    most = 0
    for synchronisation in model.synchronisations:
        assigned = sum(_most_assigned(part) for part in synchronisation.parts)
        most = max(most, assigned)
    return most


def _most_assigned(commands: Sequence[Command]) -> int:
    """Return the most variables that one update of these commands assigns to."""
    counts = [len(update.assignments) for command in commands for update in command.updates]
    return max(counts, default=0)
