"""The rule for when samples under a learnt importance function are given up, to learn a better one.

Only many samples show the few heavy ones, and those have taken just the routes that the function underrates.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

_LEAST_SAMPLES = 24  # fewer say little of how many more are needed
_WORTHWHILE = 2  # times the work so far. Starting again costs about as much as that
_MOST_TIMES = 6  # each about doubles the work, and a function that is still poor by then will stay so
# Populations are made so large that a sample's relative variance should be a third. At ten times that, a few carry the
# estimate, and far heavier ones are likely to be still unseen.
_LOPSIDED = 3.3
_OUTLYING = 5  # times the mean. Under a sound function few samples are so heavy, so it shows an underrated route
_TELLING_SHARE = 1 / 20  # of the sum, which that sample must also make up, since among many some are heavy by chance


def are_lopsided(variance: float) -> bool:
    """Whether samples with this relative variance show the function to be poor."""
    return variance > _LOPSIDED


class Series(NamedTuple):
    """The samples that have been drawn under one importance function."""

    samples: int
    needed: float  # how many it will take in all
    variance: float  # of one sample, relative to the squared mean
    heaviest: float  # the largest gain of one sample, relative to the mean
    work: float  # that they took


@dataclass
class RelearningRule:
    """Decides whether to learn again, and remembers that it has done so this many `times`.

    The samples that were given up took the work `discarded`. The next series must take at least as much, so that it is
    no less likely to meet a heavy sample.
    """

    times: int = 0
    discarded: float = 0.0

    def is_due(self, series: Series, learning: float) -> bool:
        """Whether the series should be given up for a better function. The present one took the work `learning`."""
        if series.samples < _LEAST_SAMPLES or self.times == _MOST_TIMES or series.needed == math.inf:
            return False
        outlying = max(_OUTLYING, _TELLING_SHARE * series.samples)
        if series.heaviest > outlying * 2**self.times:  # the bar rises, since some tails cannot be learnt away
            return True
        if series.needed <= series.samples:
            return are_lopsided(series.variance)
        work_remaining = series.work * (series.needed / series.samples - 1)
        work_so_far = learning + self.discarded + series.work
        return work_remaining > _WORTHWHILE * work_so_far

    def begin(self, work: float, learning: float) -> float:
        """Note that samples which took this `work` are given up, and return the work that learning may add."""
        self.times += 1
        self.discarded += work
        return (learning + self.discarded) / 2
