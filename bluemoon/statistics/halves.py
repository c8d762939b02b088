"""Whether the two halves of some batches show that the warm-up before them was long enough."""

import math
from enum import Enum, auto

from bluemoon.statistics.intervals import SIGNIFICANT, quantile
from bluemoon.statistics.tally import Tally

_SURE = 0.9  # the confidence of a two-sided interval, which is 95% on the side that counts
_HARMLESS = 1 / 20  # of the interval's width. So small a gap does not matter, however significant it is


class Halves(Enum):
    """What the samples show about the early and the late halves."""

    AGREE = auto()
    DIFFER = auto()
    OPEN = auto()  # it takes more samples to tell


def compare_halves(tally: Tally, width: float) -> Halves:
    """Compare the two gains of a tally, as the early and the late half of each batch.

    They agree if the late half is shown to lie within this relative `width` of the whole.
    """
    early_share, late_share = tally.means / tally.means.sum()
    gap = abs(early_share - late_share)
    error = math.sqrt(tally.spread(early_share, -late_share))
    if gap > max(SIGNIFICANT * error, _HARMLESS * width):
        return Halves.DIFFER
    if gap + quantile(_SURE) * error <= width:
        return Halves.AGREE
    return Halves.OPEN
