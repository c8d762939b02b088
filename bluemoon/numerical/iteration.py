"""Gauss-Seidel iteration with certain bounds, for systems whose elimination would fill too much."""

import math

import numpy as np
from scipy import sparse

from bluemoon.chains.sweeps import sweep
from bluemoon.chains.walks import busiest_state
from bluemoon.numerical.solution import EPSILON, SCALE, Solution, growth_range
from bluemoon.support.monitor import Monitor

_NEGLIGIBLE = 2.0**-900
RESOLVED_BITS = -700  # the relative error does not hold for values below 2 to this power
_WINDOWS_PER_DOUBLING = 8


class Series:
    """The solution of x = Px + b as a sum of terms, each being one sweep there and back over the term before.

    Sums over windows of consecutive terms give `growth_range` its two vectors. Windows lengthen with time, which
    evens out periods and keeps a ratio near 1 apart from its rounding.
    """

    def __init__(self, matrix: sparse.csr_array, right_side: np.ndarray) -> None:
        self.sweeps = 0
        self.error = math.inf if right_side.any() else 0.0
        self._matrix = matrix
        self._tail: np.ndarray | float = 0.0
        self._unit = right_side.max() or 1.0
        self._order = np.arange(len(right_side), dtype=np.int32)
        self._order = np.concatenate([self._order, self._order[::-1]])
        self._term, self._nothing = np.zeros((2, len(right_side)))
        sweep(matrix, self._order, right_side / self._unit * SCALE, self._term)
        self._window, self._total = self._term.copy(), self._term.copy()
        self._length = 1
        self._windows = 0

    def advance(self, monitor: Monitor) -> None:
        window = np.zeros_like(self._term)
        for _ in range(self._length):
            monitor.tick(f"iterating, relative error {self.error:.0e}" if self.error < 1 else "iterating")
            sweep(self._matrix, self._order, self._nothing, self._term)
            window += self._term
        self.sweeps += 2 * self._length
        self._total += window
        low, high = growth_range(self._window, window, _NEGLIGIBLE)
        rounding = 4 * EPSILON * math.sqrt(self._length)
        low = low * (1 - rounding)
        high = high * (1 + rounding)
        self._tail = 0.0
        self.error = math.inf
        if high < 1:
            least = low / (1 - low)
            most = high / (1 - high)
            self._tail = (least + most) / 2 * window
            spread = (most - least) / 2 * window / (self._total + self._tail + 2.0**RESOLVED_BITS)
            self.error = float(spread.max()) + self.sweeps * EPSILON
        self._windows += 1
        if self._windows % _WINDOWS_PER_DOUBLING == 0:
            self._length *= 2
            window += self._window
        self._window = window

    def solution(self) -> Solution:
        with np.errstate(over="ignore"):
            return Solution((self._total + self._tail) * (self._unit / SCALE), self.error)


class Iteration:
    """Solves x = Px + b or, if `transposed`, x = xP + b up to a constant factor.

    A reliable system returns to its usual state a billion times before it leaves, and no iteration can wait for that.
    So that state is cut out: three series give the gain, the chance of leaving and the chance of coming back on the
    way to it, and its own value is a quotient of those.
    """

    def __init__(
        self, matrix: sparse.csr_array, leaks: np.ndarray, right_side: np.ndarray, transposed: bool, monitor: Monitor
    ) -> None:
        self._hub: int | None = None
        if transposed:
            self._series = [Series(matrix.T.tocsr(), right_side * SCALE)]
            return
        self._hub = busiest_state(matrix, 0, monitor)[0]
        cut = matrix.copy()
        cut.data[cut.indices == self._hub] = 0.0
        into_hub = matrix @ (np.arange(len(leaks)) == self._hub)
        self._series = [Series(cut, side) for side in (right_side, leaks * SCALE, into_hub * SCALE)]

    @property
    def has_bounds(self) -> bool:
        return self._series[0].error < math.inf

    def advance(self, tolerance: float, most_sweeps: float, monitor: Monitor) -> bool:
        """Whether the tolerance was reached before any series had used `most_sweeps`."""
        for series in self._series:
            while series.error > tolerance / len(self._series):
                if series.sweeps >= most_sweeps:
                    return False
                series.advance(monitor)
        return True

    def solution(self) -> Solution:
        if self._hub is None:
            return self._series[0].solution()
        gain, leaving, returning = (series.solution() for series in self._series)
        with np.errstate(all="ignore"):
            at_hub = gain.values[self._hub] / (leaving.values[self._hub] / SCALE)
            values = gain.values + returning.values / SCALE * at_hub
        error = gain.error + returning.error + (leaving.error / (1 - leaving.error) if leaving.error < 1 else math.inf)
        error += error**2
        return Solution(values, error if np.isfinite(values).all() else math.inf)
