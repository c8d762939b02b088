"""What every numerical method returns, and how they all keep tiny values from underflowing."""

import math
import sys
from typing import NamedTuple

import numpy as np

from bluemoon.errors import LimitError
from bluemoon.support.jit import kernel

EPSILON = sys.float_info.epsilon
SMALLEST_NORMAL = sys.float_info.min
SCALE_BITS = 500  # nearly half a double's exponent, so that the product of two scaled numbers still fits
# Probabilities are multiplied by this while they are worked on, so that products near 1e-308 keep their digits.
SCALE = 2.0**SCALE_BITS
ROUNDING = 1e-13  # what a direct method's result is taken to be off by, where that decides something
MARGIN = 20  # iterations aim this far below the tolerance, since several errors add up
# The tolerance that asks only which values are positive, which the graph can tell.
QUALITATIVE = math.inf


class Solution(NamedTuple):
    """A value for each state, and a bound on the relative error of each.

    The `error` is 0 after direct methods, which only round.
    """

    values: np.ndarray
    error: float = 0.0


def kept_positive(values: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Stop underflow from turning a positive value into 0: a subnormal number means "too small to tell"."""
    return np.where(positive, np.maximum(values, math.ulp(0.0)), values)


def require_finite(rewards: np.ndarray) -> None:
    """Stop overflow from passing for an infinite reward, which only the graph can show."""
    if not np.isfinite(rewards).all():
        raise LimitError("the expected reward is finite, but above the range of a double (1.8e308)")


@kernel
def growth_range(before: np.ndarray, after: np.ndarray, negligible: float) -> tuple[float, float]:
    """Return the least and the greatest of after / before, over the entries that are not `negligible`.

    If a non-negative matrix takes `before` to `after`, each further application multiplies every entry by a factor
    within this range (Collatz and Wielandt). That bounds all later terms of an iteration, without any subtraction.
    """
    low = np.inf
    high = 0.0
    for state in range(len(before)):
        old = before[state]
        new = after[state]
        has_appeared = old == 0 and new > 0
        if max(old, new) > negligible or has_appeared:
            low = min(low, new / old)
            high = max(high, new / old)
    return min(low, high), high
