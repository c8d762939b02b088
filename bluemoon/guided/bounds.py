"""What a round of exploration proves, and where a series of them is heading."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bluemoon.numerical.solution import EPSILON, SCALE, SMALLEST_NORMAL
from bluemoon.values import Interval

_UNDERFLOW = 1e-310 * SCALE  # the most mass that the solver loses to it
_ROUNDING = 2e-12  # relative. After squaring it grows with the logarithm of the value, to a measured 3e-13
_SPACING = 1.5  # the ratio of two rounds' sizes. Rounds that are nearer may differ only by states that add nothing yet


class Round(NamedTuple):
    """What solving the chain on one region has shown. Probabilities are given as masses, of SCALE in all."""

    size: int  # the region's states
    kept: float  # the mass of the runs that are in the event without leaving the region
    lost: float  # the mass of those that leave it while their outcome is open
    error: float = 0.0  # the solver's relative error in both
    doubt: float = 0.0  # by how much an iteration's underflow may move them
    work: float = 0.0  # the multiplications that a time bound took
    top_level: int = 0  # the highest level in the region
    promised: float = 0.0  # how much of the lost mass is in the event, going by the sketch

    @property
    def value(self) -> float:
        """The probability of the event within the region."""
        return min(self.kept / SCALE, 1.0)

    @property
    def noise(self) -> float:
        """The relative error, with an allowance for rounding."""
        return self.error + _ROUNDING + self.size * EPSILON

    @property
    def slack(self) -> float:
        """The absolute error of the masses."""
        if self.kept + self.lost == 0:
            return self.doubt
        return self.doubt + _UNDERFLOW

    @property
    def interval(self) -> Interval:
        """Certain bounds on the probability of the event. One that would be subnormal is moved outwards."""
        low = (self.kept * (1 - self.noise) - self.slack) / SCALE
        high = ((self.kept + self.lost) / (1 - self.noise) + self.slack) / SCALE
        if not low >= SMALLEST_NORMAL:
            low = 0.0
        if high != 0:
            high = max(high, SMALLEST_NORMAL)
        return Interval(min(low, 1.0), min(high, 1.0))

    def agrees(self, tolerance: float) -> bool:
        """Tell whether the two bounds agree to this relative tolerance."""
        gap = self.lost + 2 * self.slack + 2 * self.error * self.kept
        return gap <= tolerance * self.kept


def spaced(rounds: Sequence[Round]) -> list[Round]:
    """Pick the last round and earlier ones, so far apart in size that standing still between two means something."""
    chosen: list[Round] = []
    for earlier in reversed(rounds):
        if not chosen or earlier.size * _SPACING <= chosen[-1].size:
            chosen.append(earlier)
    return chosen[::-1]


def remaining_change(rounds: Sequence[Round]) -> float:
    """Extrapolate how much the lower bound has yet to rise, as a share of it. That is infinite if it cannot be told.

    The rises are taken to go on falling as a power of the region's size, as they did over the last three rounds.
    """
    compared = spaced(rounds)[-3:]
    if len(compared) < 3:
        return math.inf
    first, second, third = compared
    if not first.kept:
        return math.inf
    noise = 2 * (second.noise + third.noise)
    earlier_rise = (second.kept - first.kept) / third.kept
    later_rise = (third.kept - second.kept) / third.kept
    if later_rise <= noise:
        return max(earlier_rise, noise)

    # Sizes count by their logarithms, in which the rises fall geometrically.
    earlier_span = math.log(second.size / first.size)
    later_span = math.log(third.size / second.size)
    fall = (earlier_rise / earlier_span) / (later_rise / later_span)
    if fall > 1 + _ROUNDING:
        log_fall_per_span = math.log(fall) * 2 * later_span / (earlier_span + later_span)
        return later_rise / math.expm1(log_fall_per_span)
    return math.inf
