"""Whether one method has found so much more than another that the latter must be missing a route."""

import math

import numpy as np

from bluemoon.statistics.intervals import SIGNIFICANT, Estimate

_FAR_MORE = 100  # times the truth, which an unbiased mean reaches once in as many tries at most, however heavy its tail
# Times the estimate. The lowest leaves even gains as they are, and the highest suits trees of which most gain nothing.
_CAPS = 4, 32, 256, math.inf


def falls_short(estimate: Estimate, others: np.ndarray) -> bool:
    """Whether an estimate of a mean gain is clearly too low, going by the gains of `others` that have the same mean.

    One heavy gain raises their error as much as their mean, so that even a large gap would pass for chance. They are
    therefore cut off at several heights, which can only lower their mean.
    """
    if not others.any():
        return False
    if others.mean() > _FAR_MORE * estimate.value:
        return True
    return any(_is_clearly_above_one(others / estimate.value, cap, estimate.error / estimate.value) for cap in _CAPS)


def _is_clearly_above_one(ratios: np.ndarray, cap: float, error_of_one: float) -> bool:
    if len(ratios) < 2:
        return False
    capped = np.minimum(ratios, cap)
    error = capped.std(ddof=1) / math.sqrt(len(capped))
    return bool(capped.mean() - 1 > SIGNIFICANT * math.hypot(error, error_of_one))
