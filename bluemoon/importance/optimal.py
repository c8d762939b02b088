"""Importance from the exact reaching probabilities: a yardstick, since it solves the problem first."""

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.chains.graph import reachable
from bluemoon.monitor import Monitor
from bluemoon.numerical.linear import solve
from bluemoon.numerical.solution import SCALE

_TOLERANCE = 1e-4  # importance is rounded to two decimals of its logarithm


def log_reaching_probability(excursion: Excursion, monitor: Monitor) -> np.ndarray:
    unknown = reachable(excursion.by_column, excursion.goal) & ~excursion.goal
    values, _ = solve(excursion.jumps, unknown, excursion.goal * SCALE, _TOLERANCE, monitor)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values) - np.log(SCALE))
