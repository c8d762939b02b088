"""Time in a time-bounded run."""

from typing import NamedTuple

import numpy as np

from bluemoon.jit import inlined
from bluemoon.randomness import exponential, scramble


class Clock(NamedTuple):
    """Goals count from `opens` to `closes`. Importance falls by `decay` with each unit of time."""

    opens: float
    closes: float
    discrete: bool
    decay: float


@inlined
def stay(clock: Clock, pace: float, bits: np.uint64) -> float:
    """An exponential time, or in a DTMC a geometric one. The same bits may also choose the successor."""
    time = exponential(scramble(bits)) / pace
    return np.floor(time) + 1 if clock.discrete else time
