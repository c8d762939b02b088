"""How fast importance should fall as a deadline nears.

Let v(s) be the chance of reaching the goal in a chain that is killed at rate d. Then v(s) * exp(d * time left) bounds
the chance of reaching it in time (Chernoff). With the d that makes the bound tightest at the start, its logarithm is an
importance function that knows a hurried path from a leisurely one.
"""

import math

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.importance.sweeps import log_swept_gain
from bluemoon.support.monitor import Monitor

_MOST_DOUBLINGS = 12  # of the decay; beyond, the bound is below the range of a double


def best_decay(passage: FirstPassage, monitor: Monitor) -> float:
    if not passage.timing or not 0 < passage.timing.window.end < math.inf:
        return 0.0
    end = passage.timing.window.end

    def log_bound(doublings: float) -> float:
        decay = 2**doublings / end
        bound = log_swept_gain(passage.until_first_goal(decay), monitor)[passage.start] + decay * end
        if math.isfinite(bound):
            return float(bound)
        return math.inf

    # A DTMC's step cannot be hurried, so past a few nats a step there is nothing more to gain.
    if passage.chain.discrete:
        most = min(_MOST_DOUBLINGS, math.log2(8 * end))
    else:
        most = _MOST_DOUBLINGS
    best = 0.0
    least = log_bound(0.0)
    while best + 1 <= most and (bound := log_bound(best + 1)) < least:
        best = best + 1
        least = bound
    for stride in (0.5, 0.25, 0.125) if best else ():
        least, best = min((least, best), *((log_bound(best + shift), best + shift) for shift in (-stride, stride)))
    return float(2**best / end)
