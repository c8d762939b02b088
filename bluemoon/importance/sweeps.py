"""Importance from a few backward sweeps, which rank states well long before they near the solution."""

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.sweeps import sweep
from bluemoon.importance.likely import log_likeliest_path
from bluemoon.support.monitor import Monitor

SWEEPS = 10  # in the order of the likeliest paths, more change the thresholds little
SWEEP_SCALE = 2.0**800  # the iterate can be many orders smaller than a value that is itself near the least double


def log_swept_gain(passage: FirstPassage, monitor: Monitor) -> np.ndarray:
    """Return the logarithm of a lower bound on what a run gains from entering each state on."""
    order = backward_order(passage)
    rare_gains = passage.gains[:, 0]
    scaled_gains = rare_gains / (rare_gains.max() or 1.0) * SWEEP_SCALE
    values = np.zeros(len(rare_gains))
    for _ in range(SWEEPS):
        monitor.tick()
        sweep(passage.jumps, order, scaled_gains, values)
    return unscaled_log(values, SWEEP_SCALE)


def backward_order(passage: FirstPassage) -> np.ndarray:
    """List the states that can reach a goal, those with the likeliest paths first. One sweep covers all such paths."""
    log_chances = log_likeliest_path(passage)
    reaching = np.isfinite(log_chances).sum()
    return np.argsort(-log_chances, kind="stable")[:reaching].astype(np.int32)


def unscaled_log(values: np.ndarray, scale: float) -> np.ndarray:
    """Return the logarithm of `values / scale`, also where that would underflow. That of 0 is minus infinity."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values) - np.log(scale))
