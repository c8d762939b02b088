"""Batches on threads. They are delivered in order, so the number of threads changes no result."""

import sys
from collections.abc import Generator
from functools import partial
from typing import Protocol, TypeVar

from bluemoon.simulation.walker import Pause
from bluemoon.support.background import Tick, in_order

Batch = TypeVar("Batch", covariant=True)


class Source(Protocol[Batch]):
    """Anything that draws batches as a `Sampler` does, whatever those hold."""

    def batch(self, key: object, size: int, most_steps: float, spend: Pause) -> Batch: ...


def thread_batches(
    sampler: Source[Batch], key: object, size: int, most_steps: float, tick: Tick, jobs: int, count: int = sys.maxsize
) -> Generator[Batch, None, None]:
    """Draw a series of up to `count` batches on `jobs` threads, each with `size` samples and at most `most_steps`.

    `tick` is called while the caller waits. Closing the series abandons the batches that were begun ahead.
    """

    def draw_batch(index: int, check: Tick) -> Batch:
        return sampler.batch((key, index), size, most_steps, lambda steps: check())

    tasks = (partial(draw_batch, index) for index in range(count))
    return in_order(tasks, tick, jobs, ahead=2 * jobs)
