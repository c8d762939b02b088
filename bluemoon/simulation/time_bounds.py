"""Time in a time-bounded run."""

from typing import NamedTuple

import numpy as np

from bluemoon.support.jit import inlined
from bluemoon.support.randomness import exponential, scramble


class TimeBounds(NamedTuple):
    """Goals count from `opens` to `closes`. Importance falls by `decay` with each unit of time."""

    opens: float
    closes: float
    discrete: bool
    decay: float


@inlined
def sojourn(bounds: TimeBounds, exit_rate: float, bits: np.uint64) -> float:
    """An exponential time, or in a DTMC a geometric one. The same bits may also choose the successor."""
    time = exponential(scramble(bits)) / exit_rate
    return np.floor(time) + 1 if bounds.discrete else time
