"""Whether the two halves of some batches show that the warm-up before them was long enough."""

import math
from enum import Enum, auto

from bluemoon.statistics.intervals import SIGNIFICANT, quantile
from bluemoon.statistics.tally import Tally

_SURE = 0.9  # the confidence of a two-sided interval, which is 95% on the side that counts
_HARMLESS = 1 / 20  # of the interval's width. So small a gap does not matter, however significant it is
_GAP_OF_STEADY_RISE = 1 / 4  # since the halves are then as 3 to 5, after a warm-up as long as each of them


class Halves(Enum):
    """What the samples show about the early and the late halves."""

    AGREE = auto()
    DIFFER = auto()
    OPEN = auto()  # it takes more samples to tell


def compare_halves(tally: Tally, width: float) -> Halves:
    """Compare the two gains of a tally, as the early and the late half of each batch.

    They agree if their gap is shown to be too small for the long run to lie this relative `width` from the whole.
    """
    early_share, late_share = tally.means / tally.means.sum()
    gap = abs(early_share - late_share)
    error = math.sqrt(tally.spread(early_share, -late_share))
    if gap > max(SIGNIFICANT * error, _HARMLESS * width):
        return Halves.DIFFER
    if gap + quantile(_SURE) * error <= _gap_of_bias(width):
        return Halves.AGREE
    return Halves.OPEN


def _gap_of_bias(bias: float) -> float:
    """About the gap that a mean shows if it is still this share short of its limit, and nears that exponentially.

    The slower it is, the more of its way lies beyond the batch. One that would rise for ever shows just a quarter.
    """
    bias = min(bias, 1.0)
    return bias / (1 + bias / _GAP_OF_STEADY_RISE)
