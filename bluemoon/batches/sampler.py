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
    """The samples that were drawn at once, and the steps that they took."""

    tally: Tally | None  # None if the batch ran into its limit of steps
    steps: int
    heaviest: tuple[int, ...] = ()  # for each of the two gains, the row that has the most of it
    rows: np.ndarray | None = None  # the two mean gains of the samples in each, unless they were drawn on a cluster


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws RESTART trees, weighted trees, populations of particles or, given an `effort`, fixed-effort estimates."""

    simulator: Simulator | TiltedSimulator
    splitting: Splitting
    effort: int | None = None

    @cached_property
    def _shared_walker(self) -> Walker:
        assert not isinstance(self.simulator, TiltedSimulator)
        return self.simulator.walker(self.splitting.thresholds)

    @property
    def weighted(self) -> bool:
        """Whether it draws by importance sampling, with weighted trees or with particles."""
        return isinstance(self.simulator, TiltedSimulator)

    @property
    def method(self) -> str:
        """The name of its method in a result."""
        if isinstance(self.simulator, TiltedSimulator):
            return self.simulator.method
        return "effort" if self.effort else "restart"

    @property
    def step_cost(self) -> float:
        """The cost of one of its steps, in steps of RESTART on a chain."""
        if isinstance(self.simulator, TiltedSimulator):
            return self.simulator.step_cost
        return self._shared_walker.traits.cost

    def rounded(self, size: float) -> int:
        """Round the size of a batch down to one that fills all rows equally, but not to 0."""
        if size > MOST_SLOTS:
            return int(size) // MOST_SLOTS * MOST_SLOTS
        return max(int(size), 1)

    def batch(self, key: object, size: int, most_steps: float, spend: Pause) -> Batch:
        """Draw `size` samples from the random stream named `key`, unless they take more than `most_steps`.

        `spend` is told of the steps every few milliseconds.
        """
        steps = 0

        def pause(taken: int) -> None:
            nonlocal steps
            steps += taken
            spend(taken)
            if steps > most_steps:
                raise Abandoned

        try:
            gains = self._draw(key, size, pause)
        except Abandoned:
            return Batch(tally=None, steps=steps)
        least_hit = _LEAST_WEIGHTED_HIT if self.weighted else 0.0
        return Batch(
            tally=Tally.of(gains, size, least_hit),
            steps=steps,
            heaviest=tuple(gains.argmax(axis=0).tolist()),
            rows=gains if len(gains) == size else gains * (len(gains) / size),
        )

    def _draw(self, key: object, size: int, pause: Pause) -> np.ndarray:
        """Call the method's kernel, and return its rows of two gains."""
        simulator = self.simulator
        if isinstance(simulator, TiltedSimulator):
            return simulator.draw(size, key, pause)
        walker = self._shared_walker
        if walker.traits.can_fail:  # it writes, so threads cannot share it
            walker = simulator.walker(self.splitting.thresholds)
        if not self.effort:
            return grow_trees(walker, simulator.start, self.splitting, size, stream(key), pause)
        thresholds = len(self.splitting.thresholds)
        samples = []
        for number in range(size):
            samples.append(fixed_effort(walker, simulator.start, thresholds, self.effort, (key, number), pause))
        return np.array(samples)
