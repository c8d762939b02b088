"""Importance from the exact reaching probabilities: a yardstick, since it solves the problem first."""

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import reachable
from bluemoon.importance.sweeps import unscaled_log
from bluemoon.numerical.linear import solve
from bluemoon.numerical.solution import SCALE
from bluemoon.support.monitor import Monitor

_TOLERANCE = 1e-4  # importance is rounded to two decimals of its logarithm


def log_reaching_probability(passage: FirstPassage, monitor: Monitor) -> np.ndarray:
    """Return the logarithm of the probability of reaching a goal from each state."""
    unknown = reachable(passage.by_column, passage.goal) & ~passage.goal
    solution = solve(passage.jumps, unknown, passage.goal * SCALE, _TOLERANCE, monitor)
    return unscaled_log(solution.values, SCALE)
