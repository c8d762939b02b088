"""How large a chain is set to become, going by the layers of the search that builds it."""

import math
from typing import NamedTuple

import numpy as np

_LEAST_STATES = 2**15  # which take 20 ms. The first layers of any chain grow fast, and tell nothing
_WINDOWS, _WINDOWS_AHEAD = 4, 12  # it looks three times as far ahead as the search has come, since trends do not last


class Outlook(NamedTuple):
    """What has been found so far, the states that are `foreseen` in all, and about how many the memory would hold."""

    states: int
    transitions: int
    foreseen: float
    capacity: float


def foreseen_states(ends: np.ndarray) -> float:
    """`ends[d]` states lie within d steps. The growth of the layers is taken to go on slowing as it has.

    That is a bell curve, which is about right for independent parts, and within a few times for a few counters.
    """
    width = max(len(ends) // _WINDOWS, 1)
    if len(ends) < _WINDOWS or ends[-1] < _LEAST_STATES:
        return 0.0
    oldest, older, size = np.diff(ends[-1 - 3 * width :: width]).tolist()
    growth, total = math.log(size / older), float(ends[-1])
    slowing = min(growth - math.log(older / oldest), 0.0)
    for _ in range(_WINDOWS_AHEAD):
        growth += slowing
        size *= math.exp(growth)
        total += size
    return total
