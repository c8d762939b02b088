"""How fast importance should fall as a deadline nears.

Let v(s) be the chance of reaching the goal in a chain that is killed at rate d. Then v(s) * exp(d * time left) bounds
the chance of reaching it in time (Chernoff). With the d that makes the bound tightest at the start, its logarithm is an
importance function that knows a hurried path from a leisurely one.
"""

import math
from typing import NamedTuple

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.importance.sweeps import log_swept_gain
from bluemoon.support.monitor import Monitor

_MOST_DOUBLINGS = 12  # of the decay; beyond, the bound is below the range of a double


class _Trial(NamedTuple):
    """The bound at the start for the decay `2**doublings / deadline`. The least trial has the tightest bound."""

    log_bound: float
    doublings: float


def best_decay(passage: FirstPassage, monitor: Monitor) -> float:
    """Search for the rate d that makes the bound tightest at the start. Without a deadline it is 0."""
    if not passage.timing or not 0 < passage.timing.window.end < math.inf:
        return 0.0
    deadline = passage.timing.window.end

    def tried(doublings: float) -> _Trial:
        decay = 2**doublings / deadline
        log_chances = log_swept_gain(passage.until_first_goal(decay), monitor)
        log_bound = float(log_chances[passage.start] + decay * deadline)
        return _Trial(log_bound if math.isfinite(log_bound) else math.inf, doublings)

    most_doublings: float = _MOST_DOUBLINGS
    if passage.chain.discrete:
        # A DTMC's step cannot be hurried, so past a few nats a step there is nothing more to gain.
        most_doublings = min(most_doublings, math.log2(8 * deadline))

    # Double the decay for as long as that helps, and then look on either side in ever shorter strides.
    best = tried(0.0)
    while best.doublings + 1 <= most_doublings:
        doubled = tried(best.doublings + 1)
        if doubled.log_bound >= best.log_bound:
            break
        best = doubled
    if best.doublings > 0:
        for stride in (0.5, 0.25, 0.125):
            best = min(best, tried(best.doublings - stride), tried(best.doublings + stride))
    return float(2**best.doublings / deadline)
