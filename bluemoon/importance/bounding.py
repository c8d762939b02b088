"""Bounds on what runs gain on a chain that is too wide to solve quickly.

Gauss-Seidel sweeps add up the gains of ever longer paths, which gives a lower bound. That it has stopped growing proves
nothing, since more may be on its way from afar. But once the additions shrink in every state, they shrink at least as
fast for ever, which gives an upper bound. Samples that are steered by an upper bound neglect no route.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import distances
from bluemoon.chains.sweeps import sweep
from bluemoon.jit import kernel
from bluemoon.monitor import Monitor
from bluemoon.numerical.solution import SMALLEST_NORMAL, growth_range

TOLERANCE = 0.01  # of a value, which is a fifth of the usual standard error
LONG_SWEEPING = 2e10  # transitions, which is about a minute. Eliminating a wide chain takes no less
WIDTH = 4  # columns of gains that are swept together, in little more time than one
_LARGEST_SOLVED = 20_000  # states; up to here, solving takes no longer than sweeps
_NARROW = 1000  # states at one distance from the start. Elimination then takes about a second for a million states
_FIRST_WINDOW, _WINDOWS_SO_FAR = 4, 16  # a window of sweeps is at least this long, and this much shorter than the past
_SETTLED = 1.15  # the fall of an upper bound in a window. It is then within about that of the value
_SEEN = 0.9  # of a lower bound, for the sweeps that count as enough


class Bounds(NamedTuple):
    """For each state and column. Most of what was found at the starts came in so many `sweeps`."""

    lower: np.ndarray
    upper: np.ndarray
    sweeps: int


class TooSlow(Exception):
    """The work that was allowed gives no upper bounds. The first start gains at `least` so much."""

    def __init__(self, least: float) -> None:
        super().__init__(least)
        self.least = least


def is_small(jumps: sparse.csr_array) -> bool:
    return bool(jumps.shape[0] <= _LARGEST_SOLVED)


def is_narrow(jumps: sparse.csr_array, starts: np.ndarray) -> bool:
    """Whether elimination is quick, which it is if few states suffice to cut the chain in two."""
    steps = distances(jumps, starts)
    return is_small(jumps) or bool(np.bincount(steps[steps >= 0]).max() <= _NARROW)


@kernel
def _sweep_twice(
    indptr: np.ndarray, indices: np.ndarray, chances: np.ndarray, added: np.ndarray, window: np.ndarray
) -> None:
    """There and back. What is then added also goes into the window."""
    size = len(added)
    for turn in range(2 * size):
        state = np.uint64(turn if turn < size else 2 * size - 1 - turn)
        first = second = third = fourth = 0.0
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + np.uint64(1)])):
            target = np.uint32(indices[entry])
            first += chances[entry] * added[target, 0]
            second += chances[entry] * added[target, 1]
            third += chances[entry] * added[target, 2]
            fourth += chances[entry] * added[target, 3]
        added[state, 0], added[state, 1], added[state, 2], added[state, 3] = first, second, third, fourth
        if turn >= size:
            for column in range(WIDTH):
                window[state, column] += added[state, column]


def swept(jumps: sparse.csr_array, gains: np.ndarray, sweeps: int, monitor: Monitor) -> np.ndarray:
    """Lower bounds for one column of gains, after so many sweeps there and back."""
    order = np.arange(len(gains), dtype=np.int32)
    order, values = np.concatenate([order, order[::-1]]), np.zeros(len(gains))
    for _ in range(sweeps):
        monitor.tick("foreseeing")
        sweep(jumps, order, gains, values)
    return values


def bounds_of(
    jumps: sparse.csr_array, gains: np.ndarray, starts: sparse.csr_array, most_work: float, monitor: Monitor
) -> Bounds:
    """`gains` has up to WIDTH columns. Each row of `starts` holds the first move of a run whose gains are wanted.

    `most_work` counts the transitions that are followed. Runs must be able to end from every state.
    """
    count = gains.shape[1]
    added = np.zeros((len(gains), WIDTH))
    for column in range(count):
        added[:, column] = swept(jumps, gains[:, column].copy(), 1, monitor)
    lower = added.copy()
    history = {1: starts @ lower}
    earlier_tops = np.full_like(history[1], np.inf)
    while 2 * max(history) * jumps.nnz <= most_work:
        length = max(max(history) // _WINDOWS_SO_FAR, _FIRST_WINDOW)
        earlier, window = added.copy(), np.zeros_like(added)
        for _ in range(length):
            monitor.tick("foreseeing")
            _sweep_twice(jumps.indptr, jumps.indices, jumps.data, added, window)
        lower += window
        history[max(history) + length] = bottoms = starts @ lower

        shrinking = np.array([growth_range(*pair, SMALLEST_NORMAL)[1] for pair in zip(earlier.T, added.T, strict=True)])
        if not (shrinking < 1).all():
            continue
        later_windows = shrinking / (1 - shrinking)
        tops = bottoms + (starts @ window) * later_windows
        if ((tops <= (1 + TOLERANCE) * bottoms) | (earlier_tops <= _SETTLED * tops)).all():
            sweeps = next(sweeps for sweeps, found in history.items() if (found >= _SEEN * bottoms).all())
            return Bounds(lower[:, :count], (lower + window * later_windows)[:, :count], sweeps)
        earlier_tops = tops
    raise TooSlow(float(history[max(history)][0, 0]))
