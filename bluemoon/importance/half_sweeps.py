"""Gauss-Seidel sweeps over the two halves of a chain, which two threads can make at the same time.

Each half sees the other as it was after the previous sweep. The result is therefore the same with one thread or two.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from bluemoon.support.jit import kernel

WIDTH = 4  # columns of gains that are swept together, in little more time than one


@kernel
def _sweep_there_and_back(
    indptr: np.ndarray,
    indices: np.ndarray,
    chances: np.ndarray,
    start: int,
    stop: int,
    gains: np.ndarray,
    added: np.ndarray,
    total: np.ndarray,
) -> None:
    """Sweep the states from `start` to `stop` and back, and put what that adds into `added` and on top of `total`.

    Only the first sweep has `gains`. The later ones pass on what the one before them added.
    """
    size = stop - start
    for turn in range(2 * size):
        is_going_back = turn >= size
        offset = 2 * size - 1 - turn if is_going_back else turn
        state = np.uint64(start + offset)
        # Each column has its own variable, so that the sums stay in registers.
        first = second = third = fourth = 0.0
        if len(gains):
            first = gains[state, 0]
            second = gains[state, 1]
            third = gains[state, 2]
            fourth = gains[state, 3]
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + np.uint64(1)])):
            target = np.uint32(indices[entry])
            first += chances[entry] * added[target, 0]
            second += chances[entry] * added[target, 1]
            third += chances[entry] * added[target, 2]
            fourth += chances[entry] * added[target, 3]
        added[state, 0] = first
        added[state, 1] = second
        added[state, 2] = third
        added[state, 3] = fourth
        if is_going_back:
            for column in range(WIDTH):
                total[state, column] += added[state, column]


class _Half(NamedTuple):
    """The states from `start` to before `stop`, and their own view of the last sweep."""

    start: int
    stop: int
    neighbours: np.ndarray  # the states of the other half to which this one has moves
    added: np.ndarray  # by the last sweep. It has a row for every state, but only these two kinds are kept up


def _half_of(jumps: sparse.csr_array, start: int, stop: int) -> _Half:
    is_neighbour = np.zeros(jumps.shape[0], bool)
    is_neighbour[jumps.indices[jumps.indptr[start] : jumps.indptr[stop]]] = True
    is_neighbour[start:stop] = False
    return _Half(
        start=start,
        stop=stop,
        neighbours=np.flatnonzero(is_neighbour),
        added=np.zeros((jumps.shape[0], WIDTH)),
    )


class HalfSweeps:
    """Adds up the gains of ever longer paths, for up to WIDTH columns of `gains`. Use it in a `with` block."""

    def __init__(self, jumps: sparse.csr_array, gains: np.ndarray, jobs: int) -> None:
        size = jumps.shape[0]
        middle = int(np.searchsorted(jumps.indptr, jumps.nnz // 2))  # by transitions, so that the work is even
        self._jumps = jumps
        self._front = _half_of(jumps, 0, middle)
        self._back = _half_of(jumps, middle, size)
        self._gains = np.zeros((size, WIDTH))
        self._gains[:, : gains.shape[1]] = gains
        self._helper = ThreadPoolExecutor(1) if jobs > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._helper:
            self._helper.shutdown()

    def last_added(self) -> np.ndarray:
        """Return what the last sweep added in each state."""
        middle = self._front.stop
        return np.concatenate([self._front.added[:middle], self._back.added[middle:]])

    def added_by(self, sweeps: int, tick: Callable[[], None]) -> np.ndarray:
        """Make so many more sweeps, and return what they add in each state."""
        total = np.zeros_like(self._front.added)
        for _ in range(sweeps):
            tick()
            self._sweep_both(total)
            self._gains = np.zeros((0, WIDTH))
            self._exchange()
        return total

    def _exchange(self) -> None:
        """Tell each half what the other has just added in its neighbours."""
        front = self._front
        back = self._back
        front.added[front.neighbours] = back.added[front.neighbours]
        back.added[back.neighbours] = front.added[back.neighbours]

    def _sweep_both(self, total: np.ndarray) -> None:
        if not self._helper:
            self._sweep(self._back, total)
            self._sweep(self._front, total)
            return
        helping = self._helper.submit(self._sweep, self._back, total)
        self._sweep(self._front, total)
        helping.result()

    def _sweep(self, half: _Half, total: np.ndarray) -> None:
        jumps = self._jumps
        _sweep_there_and_back(
            jumps.indptr, jumps.indices, jumps.data, half.start, half.stop, self._gains, half.added, total
        )
