"""Freeing the chains and tables that earlier computations have left behind.

Python frees objects that refer to each other only when its collector runs, and that goes by the number of new objects,
not by their size. An estimate leaves few objects but large arrays, so a series of them would fill the memory first.
"""

import contextlib
import gc
import time
from collections.abc import Iterator

_WORK_PER_COLLECTION = 50  # times as long as the collection takes, so that collecting costs 2% of the time
_USUAL_SECONDS = 0.04  # for a collection, with numba and SciPy loaded


class Sweeper:
    """Runs Python's garbage collector between computations, as often as that is cheap beside them."""

    def __init__(self, seconds_to_collect: float = _USUAL_SECONDS) -> None:
        self._seconds_to_collect = seconds_to_collect
        self._seconds_worked = 0.0  # since the last collection

    @contextlib.contextmanager
    def computation(self) -> Iterator[None]:
        """Time the block. Any collection comes before it, when the caller has let go of the last model."""
        if self._seconds_worked > _WORK_PER_COLLECTION * self._seconds_to_collect:
            self._collect()
        start = time.perf_counter()
        try:
            yield
        finally:
            self._seconds_worked += time.perf_counter() - start

    def _collect(self) -> None:
        start = time.perf_counter()
        gc.collect()
        self._seconds_to_collect = time.perf_counter() - start
        self._seconds_worked = 0.0


SWEEPER = Sweeper()
