"""Batches on threads. They are delivered in order, so the number of threads changes no result."""

import sys
from collections.abc import Generator
from functools import partial
from typing import Protocol, TypeVar

from bluemoon.simulation.walker import Pause
from bluemoon.support.background import Tick, in_order

Batch = TypeVar("Batch", covariant=True)


class Source(Protocol[Batch]):
    def batch(self, key: object, size: int, most_steps: float, spend: Pause) -> Batch: ...


def thread_batches(
    sampler: Source[Batch], key: object, size: int, most_steps: float, tick: Tick, jobs: int, count: int = sys.maxsize
) -> Generator[Batch, None, None]:
    """Closing the series abandons the batches that were begun ahead."""

    def batch(index: int, check: Tick) -> Batch:
        return sampler.batch((key, index), size, most_steps, lambda steps: check())

    return in_order((partial(batch, index) for index in range(count)), tick, jobs, ahead=2 * jobs)
