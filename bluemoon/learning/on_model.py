"""The dynamics of a compiled model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.probe import probe_for
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.inputs import encoding_of
from bluemoon.model.checked import CheckedModel, Command
from bluemoon.model.expressions import Expression
from bluemoon.simulation.model_walker import ModelSimulator
from bluemoon.simulation.walker import Walker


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


def dynamics_of_model(
    function: SuccessorFunction,
    plain: ModelSimulator,
    values: Sequence[Expression],
    valid: Expression,
    hints: Sequence[Expression],
) -> Dynamics:
    """`values` are the five that a walker reads in a state. The first of the `hints` is the distance from the goal."""
    layout = function.layout
    return Dynamics(
        successors=_Successors(function.code, (function.most_rows, layout.words + 2)),
        probe=probe_for(values, valid, layout, hints),
        plain=_PlainRuns(plain),
        encoding=encoding_of(layout, len(hints)),
        rules=plain.rules,
        start=plain.start[: layout.words].copy(),
        most_changed=_most_changed(function.model),
    )


def _most_changed(model: CheckedModel) -> int:
    """The most variables that one transition assigns to."""

    def assigned(commands: Sequence[Command]) -> int:
        return max((len(update.assignments) for command in commands for update in command.updates), default=0)

    return max((sum(map(assigned, way.parts)) for way in model.synchronisations), default=0)
