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
from bluemoon.numerical.iteration import there_and_back
from bluemoon.numerical.solution import SMALLEST_NORMAL, growth_range
from bluemoon.support.monitor import Monitor

TOLERANCE = 0.01  # of a value, which is a fifth of the usual standard error
LONG_SWEEPING = 2e10  # transitions, which is about a minute. Eliminating a wide chain takes no less
_LARGEST_SOLVED = 20_000  # states; up to here, solving takes no longer than sweeps
_NARROW = 1000  # states at one distance from the start. Elimination then takes about a second for a million states
_FIRST_WINDOW = 4  # sweeps in a window at least, since looking at the bounds costs as much as a sweep
_WINDOWS_SO_FAR = 16  # a later window is this much shorter than the past, so that few sweeps are in vain
_SETTLED = 1.15  # the fall of an upper bound in a window. It is then within about that of the value
_SEEN = 0.9  # of a lower bound, for the sweeps that count as enough


class Bounds(NamedTuple):
    """Bounds on what runs gain, with a row for each state and a column for each kind of gain.

    Most of what was found at the starts came in so many `sweeps`.
    """

    lower: np.ndarray
    upper: np.ndarray
    sweeps: int


class TooSlow(Exception):
    """The work that was allowed gives no upper bounds. The first start gains at `least` so much."""

    def __init__(self, least: float) -> None:
        super().__init__(least)
        self.least = least


def is_small(jumps: sparse.csr_array) -> bool:
    """Tell whether the chain is so small that its values are best solved for, whatever its shape."""
    return bool(jumps.shape[0] <= _LARGEST_SOLVED)


def is_narrow(jumps: sparse.csr_array, starts: np.ndarray) -> bool:
    """Tell whether elimination is quick, which it is if few states suffice to cut the chain in two."""
    if is_small(jumps):
        return True
    steps = distances(jumps, starts)
    states_by_distance = np.bincount(steps[steps >= 0])
    return bool(states_by_distance.max() <= _NARROW)


def swept(jumps: sparse.csr_array, gains: np.ndarray, sweeps: int, monitor: Monitor) -> np.ndarray:
    """Return lower bounds for one column of gains, after so many sweeps there and back."""
    order = there_and_back(len(gains))
    values = np.zeros(len(gains))
    for _ in range(sweeps):
        monitor.tick("foreseeing")
        sweep(jumps, order, gains, values)
    return values


def bounds_of(
    jumps: sparse.csr_array, gains: np.ndarray, starts: sparse.csr_array, most_work: float, monitor: Monitor
) -> Bounds:
    """Bound what runs gain from each state, for the few columns of `gains` that can be swept together.

    Each row of `starts` holds the first move of a run whose gains are wanted. `most_work` counts the transitions that
    are followed. Runs must be able to end from every state. Raises TooSlow if the work is not enough.
    """
    most_sweeps = most_work / (2 * max(jumps.nnz, 1))
    with HalfSweeps(jumps, gains, monitor.jobs) as sweeping:
        bounds = _closed_in(sweeping, starts, most_sweeps, partial(monitor.tick, "foreseeing"))
    columns = gains.shape[1]
    return Bounds(lower=bounds.lower[:, :columns], upper=bounds.upper[:, :columns], sweeps=bounds.sweeps)


def _closed_in(sweeping: HalfSweeps, starts: sparse.csr_array, most_sweeps: float, tick: Callable[[], None]) -> Bounds:
    """Sweep in windows of growing length, until the upper bounds at the starts are tight or have stopped falling."""
    lower = sweeping.added_by(1, tick)
    done = 1
    # `lows` and `highs` are the bounds at the starts, with a row for each start and a column for each kind of gain.
    lows = starts @ lower
    lows_after = {done: lows}
    earlier_highs = np.full_like(lows, np.inf)
    while done <= most_sweeps:
        length = max(done // _WINDOWS_SO_FAR, _FIRST_WINDOW)
        added_before = sweeping.last_added()
        window = sweeping.added_by(length, tick)
        lower += window
        done += length
        lows = starts @ lower
        lows_after[done] = lows

        shrinking = _slowest_shrinking(added_before, sweeping.last_added())
        if not (shrinking < 1).all():
            continue
        later_windows = shrinking / (1 - shrinking)  # all of them together, at most, as a multiple of this one
        highs = lows + (starts @ window) * later_windows
        is_tight = highs <= (1 + TOLERANCE) * lows
        is_settled = earlier_highs <= _SETTLED * highs
        if (is_tight | is_settled).all():
            enough = min(sweeps for sweeps, found in lows_after.items() if (found >= _SEEN * lows).all())
            return Bounds(lower=lower, upper=lower + window * later_windows, sweeps=enough)
        earlier_highs = highs
    raise TooSlow(float(lows[0, 0]))


def _slowest_shrinking(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return for each column the largest factor by which an addition has changed in any state."""
    factors = []
    for before, after in zip(earlier.T, later.T, strict=True):
        _, largest = growth_range(before, after, SMALLEST_NORMAL)
        factors.append(largest)
    return np.array(factors)
