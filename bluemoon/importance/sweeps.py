"""Importance from a few backward sweeps, which rank states well long before they near the solution."""

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.sweeps import sweep
from bluemoon.importance.likely import log_likeliest_path
from bluemoon.support.monitor import Monitor

SWEEPS = 10  # in the order of the likeliest paths, more change the thresholds little
SCALE = 2.0**800  # the iterate can be many orders smaller than a value that is itself near the least double


def backward_order(passage: FirstPassage) -> np.ndarray:
    """The states that can reach a goal, those with the likeliest paths first. One sweep then covers all such paths."""
    paths = log_likeliest_path(passage)
    return np.argsort(-paths, kind="stable")[: np.isfinite(paths).sum()].astype(np.int32)


def log_swept_gain(passage: FirstPassage, monitor: Monitor) -> np.ndarray:
    """The logarithm of a lower bound on what a run gains from entering each state on."""
    order = backward_order(passage)
    gains = passage.gains[:, 0]
    gains, values = gains / (gains.max() or 1.0) * SCALE, np.zeros(len(gains))
    for _ in range(SWEEPS):
        monitor.tick()
        sweep(passage.jumps, order, gains, values)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values) - np.log(SCALE))
