"""Batches on threads. They are delivered in order, so the number of threads changes no result."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Protocol, TypeVar

from bluemoon.batches.sampler import Abandoned
from bluemoon.simulation.walker import Pause

Batch = TypeVar("Batch", covariant=True)
_SECONDS_BETWEEN_TICKS = 0.05  # twice for each update of the progress bar


class Source(Protocol[Batch]):
    def batch(self, key: object, size: int, most_steps: float, spend: Pause) -> Batch: ...


def thread_batches(
    sampler: Source[Batch],
    key: object,
    size: int,
    most_steps: float,
    tick: Callable[[], None],
    jobs: int,
    count: int = sys.maxsize,
) -> Generator[Batch, None, None]:
    """Closing the series abandons the batches that were begun ahead."""
    if jobs == 1:
        yield from (sampler.batch((key, index), size, most_steps, lambda steps: tick()) for index in range(count))
        return
    closed = threading.Event()

    def stop_if_closed(steps: int) -> None:
        if closed.is_set():
            raise Abandoned

    pool, pending = ThreadPoolExecutor(jobs, "bluemoon"), deque[Future[Batch]]()
    try:
        for index in range(count):
            pending.append(pool.submit(sampler.batch, (key, index), size, most_steps, stop_if_closed))
            while len(pending) > (2 * jobs if index + 1 < count else 0):
                while not wait([pending[0]], _SECONDS_BETWEEN_TICKS).done:
                    tick()
                yield pending.popleft().result()
    finally:
        closed.set()
        pool.shutdown(cancel_futures=True)
