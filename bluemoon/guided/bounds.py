"""What a round of exploration proves, and where a series of them is heading."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bluemoon.numerical.solution import EPSILON, SCALE, SMALLEST_NORMAL
from bluemoon.values import Interval

_UNDERFLOW = 1e-310 * SCALE  # the most that the solver loses to it
_ROUNDING = 2e-12  # after squaring it grows with the logarithm of the value, to a measured 3e-13
_SPACING = 1.5  # rounds nearer in size may differ only by states that add nothing yet


class Round(NamedTuple):
    """The mass that runs within a region put into the event, and that which leaves it, of SCALE in all.

    `error`, `doubt` and `work` are those of `Flows`. `promised` is what the lost mass is worth, going by the sketch.
    """

    size: int
    kept: float
    lost: float
    error: float = 0.0
    doubt: float = 0.0
    work: float = 0.0
    top_level: int = 0
    promised: float = 0.0

    @property
    def value(self) -> float:
        return min(self.kept / SCALE, 1.0)

    @property
    def noise(self) -> float:
        """The relative error, with an allowance for rounding."""
        return self.error + _ROUNDING + self.size * EPSILON

    @property
    def slack(self) -> float:
        """The absolute error."""
        return self.doubt + (_UNDERFLOW if self.kept + self.lost else 0.0)

    @property
    def interval(self) -> Interval:
        low = (self.kept * (1 - self.noise) - self.slack) / SCALE
        high = ((self.kept + self.lost) / (1 - self.noise) + self.slack) / SCALE
        return Interval(
            min(low, 1.0) if low >= SMALLEST_NORMAL else 0.0, min(max(high, SMALLEST_NORMAL), 1.0) if high else 0.0
        )

    def agrees(self, tolerance: float) -> bool:
        return self.lost + 2 * self.slack + 2 * self.error * self.kept <= tolerance * self.kept


def spaced(rounds: Sequence[Round]) -> list[Round]:
    """The last round and earlier ones, far enough apart in size that standing still between two means something."""
    chosen: list[Round] = []
    for earlier in reversed(rounds):
        if not chosen or earlier.size * _SPACING <= chosen[-1].size:
            chosen.append(earlier)
    return chosen[::-1]


def remaining_change(rounds: Sequence[Round]) -> float:
    """How much the lower bound has yet to rise, as a share of it, if its gains go on falling as a power of the size."""
    compared = spaced(rounds)[-3:]
    if len(compared) < 3 or not compared[0].kept:
        return math.inf
    first, second, third = compared
    noise = 2 * (second.noise + third.noise)
    earlier = (second.kept - first.kept) / third.kept
    later = (third.kept - second.kept) / third.kept
    if later <= noise:
        return max(earlier, noise)
    spans = math.log(second.size / first.size), math.log(third.size / second.size)
    fall = (earlier / spans[0]) / (later / spans[1])
    if fall > 1 + _ROUNDING:
        return later / math.expm1(math.log(fall) * 2 * spans[1] / sum(spans))
    return math.inf
