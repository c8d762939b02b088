"""Integrals over all time of something that follows from the parts' distributions.

They are taken by the trapezoidal rule in the logarithm of time. For such smooth functions, each halving of its step
about doubles the number of right digits, so the last change is a generous measure of the error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bluemoon.errors import NotModular
from bluemoon.modular.flows import Ensemble, Flow
from bluemoon.numerical.solution import SMALLEST_NORMAL, Solution

_EARLIEST = 1e-7  # of the fastest part's time for a move. Until then an integrand is taken to stay as it starts
_NEGLIGIBLE = 1e-13  # of the integral, for what is left out at either end
_FIRST_OFFSETS = 2  # times in each octave, which give some five digits
_MOST_OFFSETS = 128  # which resolve the failure of half of ten thousand parts
_MOST_RETRIES = 8  # with an earlier beginning, which go back over 56 powers of ten


class Integrand(NamedTuple):
    """The `values` of an integrand at one time. `rest` bounds the integral of any of them over all later times."""

    values: np.ndarray
    rest: float


class Integral(NamedTuple):
    """The `solution`, and the weight and the distribution at each time that it was taken from."""

    solution: Solution
    weights: np.ndarray
    distributions: list[np.ndarray]


def integral(
    ensemble: Ensemble, integrand: Callable[[np.ndarray], Integrand], tolerance: float, *, keeps_times: bool = False
) -> Integral:
    """Integrate some positive functions of the ensemble's distribution, each to a relative `tolerance`."""
    earliest = _EARLIEST / ensemble.pace
    at_start = integrand(ensemble.start).values
    for _ in range(_MOST_RETRIES):
        rule = _Rule(ensemble, integrand, earliest, keeps_times=keeps_times)
        values, error = rule.refined(at_start, tolerance)
        at_earliest = integrand(ensemble.at(earliest).values).values
        neglected = earliest * abs(at_earliest - at_start)
        if (neglected <= _NEGLIGIBLE * values + SMALLEST_NORMAL).all():
            return Integral(
                solution=Solution(values, error + 2 * _NEGLIGIBLE),
                weights=np.array(rule.times) * rule.spacing,
                distributions=rule.distributions,
            )
        earliest *= _EARLIEST
    raise NotModular("the parts change on too many scales of time")


class _Rule:
    """The sum over the times from `earliest` on, which are so many `offsets` in each octave."""

    def __init__(
        self, ensemble: Ensemble, integrand: Callable[[np.ndarray], Integrand], earliest: float, *, keeps_times: bool
    ) -> None:
        self._ensemble = ensemble
        self._integrand = integrand
        self._earliest = earliest
        self._keeps_times = keeps_times
        self._offsets = 1
        self._error = 0.0
        self.times: list[float] = []
        self.distributions: list[np.ndarray] = []

    @property
    def spacing(self) -> float:
        """The distance between two times, in their logarithm."""
        return math.log(2) / self._offsets

    def refined(self, at_start: np.ndarray, tolerance: float) -> Solution:
        """Halve the spacing until the sum changes by no more than the `tolerance`. `at_start` is the integrand at 0."""
        total = self._over_octaves(0.0, at_start)
        while self._offsets < _MOST_OFFSETS:
            coarse = total * self.spacing
            for number in range(self._offsets):
                total = total + self._over_octaves((number + 0.5) / self._offsets, at_start)
            self._offsets *= 2
            fine = total * self.spacing
            change = float((abs(fine - coarse) / np.maximum(fine, SMALLEST_NORMAL)).max())
            if self._offsets > _FIRST_OFFSETS and change <= tolerance:
                return Solution(fine, change + self._error)
        raise NotModular("the integral over time does not settle")

    def _over_octaves(self, offset: float, at_start: np.ndarray) -> np.ndarray:
        """The sum of time times integrand, over a time `offset` octaves after the earliest and all its doublings."""
        first = self._earliest * 2**offset
        total = first * at_start  # for the octaves before the first, which add up to as much as that
        flow = Flow(self._ensemble, first)
        while 2 * flow.time < math.inf:
            flow.double()
            values, rest = self._integrand(flow.now)
            total = total + flow.time * values
            if self._keeps_times:
                self.times.append(flow.time)
                self.distributions.append(flow.now.copy())
            is_rest_negligible = rest <= max(_NEGLIGIBLE * total.min(), SMALLEST_NORMAL)
            if is_rest_negligible or not flow.now.any():
                self._error = max(self._error, flow.error)
                return total
        raise NotModular("the integral over time does not end within the range of a double")
