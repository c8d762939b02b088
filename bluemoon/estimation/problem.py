"""A problem is the mean gain of a run, or a ratio of two such means. A plan makes an answer of one or more."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from bluemoon.batches.sampler import Sampler
from bluemoon.compiler.layout import Layout
from bluemoon.estimation.approximate_values import ApproximateValues
from bluemoon.estimation.context import Context
from bluemoon.simulation.walker import Simulator
from bluemoon.simulation.weighted import WeightedSimulator
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.intervals import Form
from bluemoon.statistics.tally import Tally
from bluemoon.support.monitor import Monitor

if TYPE_CHECKING:
    from bluemoon.learning.dynamics import Dynamics
    from bluemoon.learning.simulator import ParticleSimulator


class Problem(Protocol):
    @property
    def form(self) -> Form: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def ceiling(self) -> float: ...

    @property
    def even_gains(self) -> bool:
        """Whether hits differ in weight only through splitting."""

    @property
    def steps_per_run(self) -> float:
        """0 unless runs are known to be long."""

    @property
    def automatic(self) -> tuple[str, ...]:
        """The strategies that `auto` tries, in order."""

    def simulator(self, strategy: str, context: Context) -> Simulator: ...

    def is_quick_to_approximate(self, monitor: Monitor) -> bool:
        """Whether it has an approximation that takes no longer than learning a value function."""

    def least_gain(self, monitor: Monitor) -> float:
        """What is known without samples, and without more work, of the mean rare gain of a run."""

    def approximation(self, context: Context) -> ApproximateValues | None:
        """None if the problem has neither a chain nor a sketch."""

    def weighted(self, context: Context) -> tuple[WeightedSimulator, Simulator, str]:
        """The simulator for weighted sampling, one that shows it in figures, and the name of its importance."""

    def corrected(self, simulator: WeightedSimulator, rehearsal: Tally, context: Context) -> WeightedSimulator | None:
        """One with better promises, if the rehearsal shows that they are far too high and that can be mended."""

    @property
    def can_learn(self) -> bool:
        """Whether a value function can be learnt for it, which the clocks of an automaton rule out."""

    @property
    def is_hard_to_learn(self) -> bool:
        """Whether parts act together through a rate. A learnt function can then underrate some of many like routes."""

    def dynamics(self, by_branches: bool, monitor: Monitor) -> list[Dynamics]:
        """What that is learnt from: for the whole goal or, if that helps, for each of its branches."""

    def splitting_by(self, learnt: ParticleSimulator) -> Simulator:
        """The simulator whose importance is that value function."""

    def showing(self, learnt: ParticleSimulator) -> Simulator:
        """One for figures, which has that importance where they can use it."""

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, context: Context) -> BlindSpot:
        """The share of the answer that comes through moves each of which adds more than `heavy` mean runs."""
