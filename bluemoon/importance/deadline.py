"""How fast importance should fall as a deadline nears.

Let v(s) be the chance of reaching the goal in a chain that is killed at rate d. Then v(s) * exp(d * time left) bounds
the chance of reaching it in time (Chernoff). With the d that makes the bound tightest at the start, its logarithm is an
importance function that knows a hurried path from a leisurely one.
"""

import math

from bluemoon.chains.excursion import Excursion
from bluemoon.importance.sweeps import log_swept_gain
from bluemoon.monitor import Monitor

_MOST_DOUBLINGS = 12  # of the decay; beyond, the bound is below the range of a double


def best_decay(excursion: Excursion, monitor: Monitor) -> float:
    if not excursion.timing or not 0 < excursion.timing.window.end < math.inf:
        return 0.0
    end = excursion.timing.window.end

    def log_bound(doublings: float) -> float:
        decay = 2**doublings / end
        bound = log_swept_gain(excursion.until_first_goal(decay), monitor)[excursion.start] + decay * end
        return float(bound) if math.isfinite(bound) else math.inf

    # A DTMC's step cannot be hurried, so past a few nats a step there is nothing more to gain.
    most = min(_MOST_DOUBLINGS, math.log2(8 * end)) if excursion.chain.discrete else _MOST_DOUBLINGS
    best, least = 0.0, log_bound(0.0)
    while best + 1 <= most and (bound := log_bound(best + 1)) < least:
        best, least = best + 1, bound
    for stride in (0.5, 0.25, 0.125) if best else ():
        least, best = min((least, best), *((log_bound(best + shift), best + shift) for shift in (-stride, stride)))
    return float(2**best / end)
