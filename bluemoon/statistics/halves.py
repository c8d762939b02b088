"""Whether the two halves of some batches show that the warm-up before them was long enough."""

import math
from enum import Enum, auto

from bluemoon.statistics.intervals import quantile
from bluemoon.statistics.tally import Tally

_SIGNIFICANT = 3.3  # standard errors
_SURE = 0.9  # the confidence of a two-sided interval, which is 95% on the side that counts
_HARMLESS = 1 / 20  # of the interval's width


class Halves(Enum):
    AGREE = auto()
    DIFFER = auto()
    OPEN = auto()


def compare_halves(tally: Tally, width: float) -> Halves:
    """They agree if the later half is shown to lie within this relative `width` of the whole."""
    early, late = tally.means / tally.means.sum()
    gap = abs(early - late)
    error = math.sqrt(tally.spread(early, -late))
    if gap > max(_SIGNIFICANT * error, _HARMLESS * width):
        return Halves.DIFFER
    if gap + quantile(_SURE) * error <= width:
        return Halves.AGREE
    return Halves.OPEN
