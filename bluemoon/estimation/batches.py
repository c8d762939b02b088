"""Batches of samples, on threads. A batch depends on its key alone, and batches are delivered in order."""

from __future__ import annotations

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bluemoon.estimation.tally import Tally
from bluemoon.randomness import stream
from bluemoon.simulation.effort import fixed_effort
from bluemoon.simulation.restart import MOST_SLOTS, Splitting, grow_trees
from bluemoon.simulation.walker import Course, Pause, Walker, step_cost
from bluemoon.simulation.weighted import WeightedCourse

_SECONDS_BETWEEN_TICKS = 0.05
_LEAST_WEIGHTED_HIT = (
    0.25  # of the mean. Nearly every weighted tree gains a trifle, which says nothing of their evenness
)


class Batch(NamedTuple):
    """`tally` is None if the batch ran into its limit of steps."""

    tally: Tally | None
    steps: int


class _Abandoned(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws RESTART trees, weighted trees or, given an `effort`, fixed-effort estimates."""

    course: Course | WeightedCourse
    splitting: Splitting
    effort: int | None = None

    @cached_property
    def walker(self) -> Walker:
        assert not isinstance(self.course, WeightedCourse)
        return self.course.walker(self.splitting.thresholds)

    @property
    def weighted(self) -> bool:
        return isinstance(self.course, WeightedCourse)

    @property
    def step_cost(self) -> int:
        """In steps of RESTART on a chain."""
        return self.course.step_cost if isinstance(self.course, WeightedCourse) else step_cost(self.walker)

    def rounded(self, size: float) -> int:
        """A size of batch that fills all rows equally."""
        return int(size) // MOST_SLOTS * MOST_SLOTS if size > MOST_SLOTS else max(int(size), 1)

    def batch(self, key: object, size: int, most_steps: float, spend: Pause) -> Batch:
        steps = 0

        def pause(taken: int) -> None:
            nonlocal steps
            steps += taken
            spend(taken)
            if steps > most_steps:
                raise _Abandoned

        start, levels = self.course.start, len(self.splitting.thresholds)
        try:
            if isinstance(self.course, WeightedCourse):
                gains = self.course.grow_trees(size, stream(key), pause)
            elif self.effort:
                gains = np.array(
                    [fixed_effort(self.walker, start, levels, self.effort, (key, n), pause) for n in range(size)]
                )
            else:
                gains = grow_trees(self.walker, start, self.splitting, size, stream(key), pause)
        except _Abandoned:
            return Batch(None, steps)
        return Batch(Tally.of(gains, size, _LEAST_WEIGHTED_HIT * self.weighted), steps)


def batches(
    sampler: Sampler, key: object, size: int, most_steps: float, jobs: int, tick: Callable[[], None]
) -> Generator[Batch, None, None]:
    """An endless series. Closing it abandons the batches that were begun ahead."""
    if jobs == 1:
        for index in itertools.count():
            yield sampler.batch((key, index), size, most_steps, lambda steps: tick())
    closed = threading.Event()

    def stop_if_closed(steps: int) -> None:
        if closed.is_set():
            raise _Abandoned

    pool, pending = ThreadPoolExecutor(jobs, "bluemoon"), deque[Future[Batch]]()
    try:
        for index in itertools.count():
            pending.append(pool.submit(sampler.batch, (key, index), size, most_steps, stop_if_closed))
            if len(pending) > 2 * jobs:
                while not wait([pending[0]], _SECONDS_BETWEEN_TICKS).done:
                    tick()
                yield pending.popleft().result()
    finally:
        closed.set()
        pool.shutdown(cancel_futures=True)
