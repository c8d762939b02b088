"""Time in a time-bounded run."""

from typing import NamedTuple

import numpy as np

from bluemoon.support.jit import inlined
from bluemoon.support.randomness import exponential, scramble


class TimeBounds(NamedTuple):
    """The window of time in which goals count, from `opens` to `closes`.

    Time is `discrete` in a DTMC. Importance falls by `decay` with each unit of time.
    """

    opens: float
    closes: float
    discrete: bool
    decay: float


@inlined
def sojourn(bounds: TimeBounds, exit_rate: float, bits: np.uint64) -> float:
    """Draw the time spent in a state: an exponential one, or in a DTMC a geometric one.

    The same bits may also choose the successor.
    """
    time = exponential(scramble(bits)) / exit_rate
    if bounds.discrete:
        return np.floor(time) + 1
    return time


@inlined
def time_within(opens: float, closes: float, entered: float, left: float) -> float:
    """How much of the sojourn from `entered` to `left` lies between `opens` and `closes`."""
    return max(min(left, closes) - max(entered, opens), 0.0)
