"""Gauss-Seidel iteration with certain bounds, for systems whose elimination would fill too much."""

import math

import numpy as np
from scipy import sparse

from bluemoon.chains.sweeps import sweep
from bluemoon.chains.walks import busiest_state
from bluemoon.numerical.solution import EPSILON, SCALE, Solution, growth_range
from bluemoon.numerical.system import System
from bluemoon.support.monitor import Monitor

RESOLVED_BITS = -700  # the relative error does not hold for scaled values below 2 to this power, which no double shows
_NEGLIGIBLE = 2.0 ** (RESOLVED_BITS - 200)  # a term so far below what is resolved has no say in the bounds
_WINDOWS_PER_DOUBLING = 8  # of their length. A window is then a small part of the past, so few sweeps are in vain


def there_and_back(size: int) -> np.ndarray:
    """Return the order of a symmetric sweep: all states upwards, and then all downwards."""
    upwards = np.arange(size, dtype=np.int32)
    return np.concatenate([upwards, upwards[::-1]])


class Series:
    """The solution of x = Px + b as a sum of terms, each being one sweep there and back over the term before.

    Sums over windows of consecutive terms give `growth_range` its two vectors. Windows lengthen with time, which
    evens out periods and keeps a ratio near 1 apart from its rounding.
    """

    def __init__(self, matrix: sparse.csr_array, right_side: np.ndarray) -> None:
        size = len(right_side)
        self.sweeps = 0
        self.error = math.inf if right_side.any() else 0.0
        self._matrix = matrix
        self._unit = right_side.max() or 1.0
        self._order = there_and_back(size)
        self._no_gains = np.zeros(size)
        self._term = np.zeros(size)
        sweep(matrix, self._order, right_side / self._unit * SCALE, self._term)
        self._total = self._term.copy()  # of the terms so far
        self._tail: np.ndarray | float = 0.0  # the estimated sum of all later ones
        self._last_window = self._term.copy()
        self._window_length = 1
        self._windows = 0

    def advance(self, monitor: Monitor) -> None:
        """Add one more window of terms, and bound the rest anew."""
        window = self._next_window(monitor)
        self._total += window
        self._estimate_tail(window)
        self._windows += 1
        if self._windows % _WINDOWS_PER_DOUBLING == 0:
            # The next window must be compared with one that is as long as itself.
            self._window_length *= 2
            window += self._last_window
        self._last_window = window

    def solution(self) -> Solution:
        with np.errstate(over="ignore"):
            return Solution((self._total + self._tail) * (self._unit / SCALE), self.error)

    def _next_window(self, monitor: Monitor) -> np.ndarray:
        """Sweep on, and return the sum of a window's terms."""
        detail = "iterating"
        if self.error < 1:
            detail += f", relative error {self.error:.0e}"
        window = np.zeros_like(self._term)
        for _ in range(self._window_length):
            monitor.tick(detail)
            sweep(self._matrix, self._order, self._no_gains, self._term)
            window += self._term
        self.sweeps += 2 * self._window_length
        return window

    def _estimate_tail(self, window: np.ndarray) -> None:
        """Enclose the sum of all later windows between two geometric series, and take their middle."""
        low, high = growth_range(self._last_window, window, _NEGLIGIBLE)
        rounding = 4 * EPSILON * math.sqrt(self._window_length)
        low *= 1 - rounding
        high *= 1 + rounding
        if high < 1:
            least = low / (1 - low)
            most = high / (1 - high)
            self._tail = (least + most) / 2 * window
            half_gaps = (most - least) / 2 * window
            errors = half_gaps / (self._total + self._tail + 2.0**RESOLVED_BITS)
            self.error = float(errors.max()) + self.sweeps * EPSILON
        else:
            self._tail = 0.0
            self.error = math.inf


class Iteration:
    """Solves a system by one or three series. The solution of a transposed one is right up to a constant factor.

    A reliable system returns to its usual state a billion times before it leaves, and no iteration can wait for that.
    So this regeneration state is cut out: three series give the gain, the chance of leaving and the chance of coming
    back on the way to it, and its own value is a quotient of those.
    """

    def __init__(self, system: System, monitor: Monitor) -> None:
        matrix = system.matrix
        self._regeneration_state: int | None = None
        if system.transposed:
            self._series = [Series(matrix.T.tocsr(), system.right_side * SCALE)]
            return
        self._regeneration_state, _ = busiest_state(matrix, 0, monitor)
        without_returns = matrix.copy()
        without_returns.data[without_returns.indices == self._regeneration_state] = 0.0
        returns = matrix @ (np.arange(system.size) == self._regeneration_state)
        self._series = [
            Series(without_returns, system.right_side),
            Series(without_returns, system.leaks * SCALE),
            Series(without_returns, returns * SCALE),
        ]

    @property
    def has_bounds(self) -> bool:
        """Whether the first series has any bounds yet, however wide."""
        return self._series[0].error < math.inf

    def advance(self, tolerance: float, most_sweeps: float, monitor: Monitor) -> bool:
        """Sweep on, and return whether the tolerance was reached before any series had used `most_sweeps`."""
        for series in self._series:
            while series.error > tolerance / len(self._series):
                if series.sweeps >= most_sweeps:
                    return False
                series.advance(monitor)
        return True

    def solution(self) -> Solution:
        """Return the solution as far as it is known. Its error is infinite while there are no bounds."""
        state = self._regeneration_state
        if state is None:
            return self._series[0].solution()
        gain, leaving, returning = (series.solution() for series in self._series)
        with np.errstate(all="ignore"):
            own_value = gain.values[state] / (leaving.values[state] / SCALE)
            values = gain.values + returning.values / SCALE * own_value
        has_bounds = leaving.error < 1 and np.isfinite(values).all()
        if not has_bounds:
            return Solution(values, math.inf)
        error_of_dividing = leaving.error / (1 - leaving.error)
        error = gain.error + returning.error + error_of_dividing
        return Solution(values, error + error**2)
