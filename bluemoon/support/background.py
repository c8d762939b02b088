"""Work on other threads, while the caller stays alert to time limits and Ctrl-C."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")
Tick = Callable[[], None]  # is called often, and raises an exception to break the work off
_SECONDS_BETWEEN_TICKS = 0.05  # twice for each update of the progress bar


def in_background(work: Callable[[], T]) -> Future[T]:
    """Start work that cannot be broken off on a thread of its own.

    Whoever waits for it may give up, and leave the thread to finish alone.
    """
    pool = ThreadPoolExecutor(max_workers=1, thread_name_prefix="bluemoon")
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


def awaited(future: Future[T], tick: Tick) -> T:
    """Wait for the result of the `future`, and call `tick` meanwhile."""
    while not wait([future], timeout=_SECONDS_BETWEEN_TICKS).done:
        tick()
    return future.result()


def in_order(tasks: Iterable[Callable[[Tick], T]], tick: Tick, jobs: int, ahead: int) -> Generator[T, None, None]:
    """Run the tasks on `jobs` threads, and yield their results in the order of the tasks.

    Each task is given a tick to call. Up to `ahead` tasks are begun beyond the one whose result is due, and closing the
    generator abandons those.
    """
    if jobs == 1:
        for task in tasks:
            yield task(tick)
        return
    closed = threading.Event()

    def stop_if_closed() -> None:
        if closed.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(max_workers=jobs, thread_name_prefix="bluemoon")
    pending = deque[Future[T]]()
    try:
        for task in tasks:
            pending.append(pool.submit(task, stop_if_closed))
            if len(pending) > ahead:
                yield awaited(pending.popleft(), tick)
        while pending:
            yield awaited(pending.popleft(), tick)
    finally:
        closed.set()
        pool.shutdown(cancel_futures=True)
