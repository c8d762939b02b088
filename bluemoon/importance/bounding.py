"""Bounds on what runs gain on a chain that is too wide to solve quickly.

Gauss-Seidel sweeps add up the gains of ever longer paths, which gives a lower bound. That it has stopped growing proves
nothing, since more may be on its way from afar. But once the additions shrink in every state, they shrink at least as
fast for ever, which gives an upper bound. Samples that are steered by an upper bound neglect no route.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import distances
from bluemoon.chains.sweeps import sweep
from bluemoon.importance.half_sweeps import HalfSweeps
from bluemoon.numerical.solution import SMALLEST_NORMAL, growth_range
from bluemoon.support.monitor import Monitor

TOLERANCE = 0.01  # of a value, which is a fifth of the usual standard error
LONG_SWEEPING = 2e10  # transitions, which is about a minute. Eliminating a wide chain takes no less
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


def swept(jumps: sparse.csr_array, gains: np.ndarray, sweeps: int, monitor: Monitor) -> np.ndarray:
    """Lower bounds for one column of gains, after so many sweeps there and back."""
    order = np.arange(len(gains), dtype=np.int32)
    order = np.concatenate([order, order[::-1]])
    values = np.zeros(len(gains))
    for _ in range(sweeps):
        monitor.tick("foreseeing")
        sweep(jumps, order, gains, values)
    return values


def bounds_of(
    jumps: sparse.csr_array, gains: np.ndarray, starts: sparse.csr_array, most_work: float, monitor: Monitor
) -> Bounds:
    """Bounds on what runs gain from each state, for the few columns of `gains` that can be swept together.

    Each row of `starts` holds the first move of a run whose gains are wanted. `most_work` counts the transitions that
    are followed. Runs must be able to end from every state.
    """
    most_sweeps = most_work / (2 * max(jumps.nnz, 1))
    with HalfSweeps(jumps, gains, monitor.jobs) as sweeping:
        bounds = _closed_in(sweeping, starts, most_sweeps, partial(monitor.tick, "foreseeing"))
    count = gains.shape[1]
    return Bounds(bounds.lower[:, :count], bounds.upper[:, :count], bounds.sweeps)


def _closed_in(sweeping: HalfSweeps, starts: sparse.csr_array, most_sweeps: float, tick: Callable[[], None]) -> Bounds:
    """Sweeps in windows of growing length, until the upper bounds at the starts are tight or have stopped falling."""
    lower = sweeping.added_by(1, tick)
    done = 1
    bottoms_after = {done: starts @ lower}
    earlier_tops = np.full_like(bottoms_after[done], np.inf)
    while done <= most_sweeps:
        length = max(done // _WINDOWS_SO_FAR, _FIRST_WINDOW)
        earlier = sweeping.last_added()
        window = sweeping.added_by(length, tick)
        lower += window
        done += length
        bottoms = starts @ lower
        bottoms_after[done] = bottoms

        shrinking = _slowest_shrinking(earlier, sweeping.last_added())
        if not (shrinking < 1).all():
            continue
        later_windows = shrinking / (1 - shrinking)
        tops = bottoms + (starts @ window) * later_windows
        is_tight = tops <= (1 + TOLERANCE) * bottoms
        is_settled = earlier_tops <= _SETTLED * tops
        if (is_tight | is_settled).all():
            enough = next(sweeps for sweeps, found in bottoms_after.items() if (found >= _SEEN * bottoms).all())
            return Bounds(lower, lower + window * later_windows, enough)
        earlier_tops = tops
    raise TooSlow(float(bottoms_after[done][0, 0]))


def _slowest_shrinking(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """For each column, the largest factor by which an addition has changed in any state."""
    columns = zip(earlier.T, later.T, strict=True)
    return np.array([growth_range(before, after, SMALLEST_NORMAL)[1] for before, after in columns])
