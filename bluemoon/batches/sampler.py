"""Drawing one batch of samples, which depends on its key alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bluemoon.simulation.effort import fixed_effort
from bluemoon.simulation.restart import MOST_SLOTS, Splitting, grow_trees
from bluemoon.simulation.tilted import TiltedSimulator
from bluemoon.simulation.walker import Abandoned, Pause, Simulator, Walker
from bluemoon.statistics.tally import Tally
from bluemoon.support.randomness import stream

# Of the mean. Nearly every weighted tree gains a trifle, which says nothing of their evenness.
_LEAST_WEIGHTED_HIT = 0.25


class Batch(NamedTuple):
    """`tally` is None if the batch ran into its limit of steps."""

    tally: Tally | None
    steps: int
    heaviest: tuple[int, ...] = ()  # for each column, the row that gained the most


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws RESTART trees, weighted trees, populations of particles or, given an `effort`, fixed-effort estimates."""

    simulator: Simulator | TiltedSimulator
    splitting: Splitting
    effort: int | None = None

    @cached_property
    def _walker(self) -> Walker:
        assert not isinstance(self.simulator, TiltedSimulator)
        return self.simulator.walker(self.splitting.thresholds)

    @property
    def weighted(self) -> bool:
        return isinstance(self.simulator, TiltedSimulator)

    @property
    def method(self) -> str:
        if isinstance(self.simulator, TiltedSimulator):
            return self.simulator.method
        return "effort" if self.effort else "restart"

    @property
    def step_cost(self) -> float:
        """In steps of RESTART on a chain."""
        if isinstance(self.simulator, TiltedSimulator):
            return self.simulator.step_cost
        return self._walker.traits.cost

    def rounded(self, size: float) -> int:
        """A size of batch that fills all rows equally."""
        if size > MOST_SLOTS:
            return int(size) // MOST_SLOTS * MOST_SLOTS
        return max(int(size), 1)

    def batch(self, key: object, size: int, most_steps: float, spend: Pause) -> Batch:
        steps = 0

        def pause(taken: int) -> None:
            nonlocal steps
            steps += taken
            spend(taken)
            if steps > most_steps:
                raise Abandoned

        simulator = self.simulator
        splitting = self.splitting
        effort = self.effort
        try:
            if isinstance(simulator, TiltedSimulator):
                gains = simulator.draw(size, key, pause)
            else:  # threads can share a walker unless it writes
                if len(self._walker.traits.fault):
                    walker = simulator.walker(splitting.thresholds)
                else:
                    walker = self._walker
                if effort:
                    start = simulator.start
                    levels = len(splitting.thresholds)
                    gains = np.array(
                        [fixed_effort(walker, start, levels, effort, (key, n), pause) for n in range(size)]
                    )
                else:
                    gains = grow_trees(walker, simulator.start, splitting, size, stream(key), pause)
        except Abandoned:
            return Batch(None, steps)
        return Batch(
            Tally.of(gains, size, _LEAST_WEIGHTED_HIT * self.weighted), steps, tuple(gains.argmax(axis=0).tolist())
        )
