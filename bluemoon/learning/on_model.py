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
from bluemoon.importance.structure import structure_of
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
    code: MachineCode
    shape: tuple[int, int]

    @property
    def address(self) -> int:
        return self.code.address

    def rows(self) -> np.ndarray:
        return np.empty(self.shape, np.int64)


@dataclass(frozen=True, eq=False)
class _PlainRuns:
    simulator: ModelSimulator
    gains_on_arrival: bool = False

    @property
    def start(self) -> np.ndarray:
        return self.simulator.start

    def walker(self) -> Walker:
        return self.simulator.walker(np.zeros(0))

    def states_and_times(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return trials[:, : self.simulator.words], self.simulator.times_of(trials)


@dataclass(frozen=True, eq=False)
class ModelGoal:
    """`values` are the five that a walker reads in a state, and `valid` says where they are in order.

    The function is told of the `hints`, beside the distance from the goal.
    """

    function: SuccessorFunction
    plain: ModelSimulator
    goal: Expression
    hints: Sequence[Expression]
    values: Sequence[Expression]
    valid: Expression
    is_steady: bool
    keeps_common: bool
    monitor: Monitor

    def whole(self) -> Dynamics:
        distance = self._approaches.gap(self.goal).distance
        return self._with_hints(self.values, distance)

    def formula(self, learnt: ParticleSimulator) -> Expression:
        """The value function that was learnt for the whole goal."""
        distance = self._approaches.gap(self.goal).distance
        return formula_of(learnt.network, learnt.dynamics, self.function.model, self._hints(distance))

    def branches(self) -> list[Dynamics]:
        """Their gains add up to those of the whole.

        A single value function can settle on one branch of an "or", and never see another. So each branch gets its own,
        unless the hint knows them all.
        """
        layout = self.function.layout
        structure = structure_of(self.goal, self.function.model, layout.numbers(self._start))
        if structure:
            inner = probe_for(self.values, self.valid, layout, [literal(0.0, self.goal.place)])
            time = self.plain.rules.bounds.closes or math.inf
            return [self._dynamics(StructuralProbe.of(inner, structure, self.function, self._start, time), hints=1)]
        gaps = self._approaches.branches(self.goal)
        if len(gaps) == 1:
            return [self.whole()]
        groups = [_nearest(gaps[first::_MOST_BRANCHES]) for first in range(min(len(gaps), _MOST_BRANCHES))]
        if not all(_is_defined(group.distance, self.function.model) for group in groups):
            return [self.whole()]
        return [self._branch(groups, number) for number in range(len(groups))]

    @property
    def _start(self) -> np.ndarray:
        return self.plain.start[: self.function.layout.words].copy()

    @cached_property
    def _approaches(self) -> Approaches:
        start = self.function.layout.numbers(self._start)
        return Approaches(self.function.model, start, GROUP + 1, self.monitor)

    @cached_property
    def _further_hints(self) -> list[Expression]:
        return [*self.hints, *wall_hints(self._approaches, self.function.layout, self.plain)]

    def _branch(self, gaps: list[Gap], number: int) -> Dynamics:
        """A state gains for the first of the branches that are nearest to being true in it.

        For the others its worth is negative, which ends a run without a gain.
        """
        shares = [gap.stretched(1.0) for gap in gaps]
        tests = [operation("<", shares[number], other) for other in shares[:number]]
        tests += [operation("<=", shares[number], other) for other in shares[number + 1 :]]
        is_own = joined("&", tests, True, self.goal.place)
        values = list(self.values)
        values[TERMINAL_REWARD] = operation(
            "?", is_own, values[TERMINAL_REWARD], operation("-", 0.0, values[TERMINAL_REWARD])
        )
        values[RARE_RATE] = operation("?", is_own, values[RARE_RATE], 0.0)
        return self._with_hints(values, gaps[number].distance)

    def _with_hints(self, values: Sequence[Expression], distance: Expression) -> Dynamics:
        hints = self._hints(distance)
        probe = probe_for(values, self.valid, self.function.layout, hints)
        return self._dynamics(probe, len(hints), foresight_of(self.function.model, distance).spent)

    def _hints(self, distance: Expression) -> list[Expression]:
        return [distance, *foresight_of(self.function.model, distance).hints, *self._further_hints]

    def _dynamics(self, probe: Routine, hints: int, hidden: frozenset[int] = frozenset()) -> Dynamics:
        layout = self.function.layout
        return Dynamics(
            successors=_Successors(self.function.code, (self.function.most_rows, layout.words + 2)),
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
    length = max(gap.at_start for gap in gaps)
    if len(gaps) > 1:
        return Gap(operation("min", *(gap.stretched(length) for gap in gaps)), length)
    return gaps[0]


def _is_defined(distance: Expression, model: CheckedModel) -> bool:
    """Whether it is a number in every state. Only then can it decide which branch a gain belongs to."""
    low, high = span_over(distance, [(variable.low, variable.high) for variable in model.variables])
    operators = {node.operator for node in walk(distance) if isinstance(node, Operation)}
    return math.isfinite(high - low) and operators.isdisjoint(("mod", "pow", "log"))


def _most_changed(model: CheckedModel) -> int:
    """The most variables that one transition assigns to."""

    def assigned(commands: Sequence[Command]) -> int:
        return max((len(update.assignments) for command in commands for update in command.updates), default=0)

    return max((sum(map(assigned, way.parts)) for way in model.synchronisations), default=0)
