"""How large a chain is set to become, going by the layers of the search that builds it."""

from typing import NamedTuple

import numpy as np

_LEAST_STATES = 2**15  # which take 20 ms. The first layers of any chain grow fast, and tell nothing
_STRIDE, _STRIDES = 4 / 3, 4  # it looks about three times as deep as the search has come, since trends do not last


class Outlook(NamedTuple):
    """What has been found so far, the states that are `foreseen` in all, and about how many the memory would hold."""

    states: int
    transitions: int
    foreseen: float
    capacity: float


def foreseen_states(ends: np.ndarray) -> float:
    """`ends[d]` states lie within d steps. They are taken to grow as a power of d, which falls as it has lately.

    The power is the number of counters that are still rising, or of parts that are still free to change.
    """
    depths = [len(ends) - 1]
    for _ in range(2):
        depths.insert(0, min(round(depths[0] / _STRIDE), depths[0] - 1))
    if depths[0] < 1 or ends[-1] < _LEAST_STATES:
        return 0.0
    earlier, power = np.diff(np.log(ends[depths])) / np.diff(np.log(depths))
    powers = (power + min(power - earlier, 0.0) * np.arange(1, _STRIDES + 1)).clip(0)
    return float(ends[-1] * _STRIDE ** powers.sum())
