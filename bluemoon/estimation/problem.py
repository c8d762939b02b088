"""A problem is the mean gain of a run, or a ratio of two such means. A plan makes an answer of one or more."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Protocol

from bluemoon.batches.sampler import Sampler
from bluemoon.estimation.approximate_values import ApproximateValues
from bluemoon.estimation.context import Context
from bluemoon.estimation.posed import Posed
from bluemoon.simulation.walker import Simulator
from bluemoon.simulation.weighted import WeightedSimulator
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.tally import Tally
from bluemoon.support.monitor import Monitor

if TYPE_CHECKING:
    from bluemoon.learning.dynamics import Dynamics
    from bluemoon.learning.simulator import ParticleSimulator


class Weighting(NamedTuple):
    """The `simulator` for importance sampling, one that is `shown` in figures, and the name of their `strategy`."""

    simulator: WeightedSimulator
    shown: Simulator
    strategy: str


class Problem(Posed, Protocol):
    """All that the estimator asks of a problem. `ChainProblem` and `ModelProblem` are the two kinds."""

    @property
    def ceiling(self) -> float:
        """The most that its value can be."""

    @property
    def even_gains(self) -> bool:
        """Whether hits differ in weight only through splitting."""

    @property
    def steps_per_run(self) -> float:
        """The length of a plain run, if runs are known to be long, and otherwise 0."""

    @property
    def automatic(self) -> tuple[str, ...]:
        """The strategies that `auto` tries, in order."""

    def simulator(self, strategy: str, context: Context) -> Simulator:
        """A simulator for splitting, whose importance function comes from this strategy."""

    def is_quick_to_approximate(self, monitor: Monitor) -> bool:
        """Whether it has approximate values that take no longer than learning a value function."""

    def least_gain(self, monitor: Monitor) -> float:
        """A lower bound on the mean rare gain of a run, as far as one is known without more work."""

    def approximation(self, context: Context) -> ApproximateValues | None:
        """Its approximate values, whose work counts towards this estimate. They need a chain or a sketch."""

    def weighted(self, context: Context) -> Weighting:
        """Sets up importance sampling with weight windows, under its approximate values."""

    def corrected(self, simulator: WeightedSimulator, rehearsal: Tally, context: Context) -> WeightedSimulator | None:
        """A better simulator, if the rehearsal shows that its importance is far too high and that can be mended."""

    @property
    def can_learn(self) -> bool:
        """Whether a value function can be learnt for it, which the clocks of an automaton rule out."""

    @property
    def is_hard_to_learn(self) -> bool:
        """Whether parts act together through a rate. A learnt function can then underrate some of many like routes."""

    @property
    def has_barriers(self) -> bool:
        """Whether several rates each jump by a rare combination of parts, which learning is apt to overlook."""

    def dynamics(self, by_branches: bool, monitor: Monitor) -> list[Dynamics]:
        """What a value function is learnt from: for the whole goal or, if that helps, for each of its branches."""

    def splitting_by(self, learnt: ParticleSimulator) -> Simulator:
        """A simulator for splitting, whose importance is the learnt value function."""

    def showing(self, learnt: ParticleSimulator) -> Simulator:
        """A simulator for figures, which has the learnt importance where they can use it."""

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, context: Context) -> BlindSpot:
        """The share of the answer that comes through moves each of which adds more than `heavy` mean runs."""
