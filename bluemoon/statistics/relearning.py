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
# Times the mean, and the share of the sum, from which one sample shows a route that the function underrates. Under a
# sound function, few are so heavy.
_OUTLYING, _TELLING_SHARE = 5, 1 / 20


def are_lopsided(variance: float) -> bool:
    """Whether samples with this relative variance show the function to be poor."""
    return variance > _LOPSIDED


class Series(NamedTuple):
    """So many `samples` of the `needed` have been drawn, with this `work`. The rest is relative to their mean."""

    samples: int
    needed: float
    variance: float
    heaviest: float
    work: float


@dataclass
class RelearningRule:
    """It has happened so many `times`, and the samples that were given up took the work `discarded`.

    The next series must take at least as much, so that it is no less likely to meet a heavy sample.
    """

    times: int = 0
    discarded: float = 0.0

    def is_due(self, series: Series, learning: float) -> bool:
        """The function took the work `learning`."""
        samples, needed, variance, heaviest, work = series
        if samples < _LEAST_SAMPLES or self.times == _MOST_TIMES or needed == math.inf:
            return False
        if heaviest > max(_OUTLYING, _TELLING_SHARE * samples) * 2**self.times:  # some tails cannot be learnt away
            return True
        if needed <= samples:
            return are_lopsided(variance)
        remaining = work * (needed / samples - 1)
        return remaining > _WORTHWHILE * (learning + self.discarded + work)

    def begin(self, work: float, learning: float) -> float:
        """Note that the samples are given up, and return the work that learning may add."""
        self.times += 1
        self.discarded += work
        return (learning + self.discarded) / 2
