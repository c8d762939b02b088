"""Importance from the likeliest path to the goal."""

import numpy as np
from scipy import sparse

from bluemoon.chains.excursion import Excursion

_STEP_COST = 1e-9  # keeps certain steps in the graph, and in order


def log_likeliest_path(excursion: Excursion) -> np.ndarray:
    """The logarithm of the probability of each state's likeliest path to a goal."""
    columns = excursion.by_column
    costs = _STEP_COST - np.log(np.minimum(columns.data, 1.0))
    backwards = sparse.csr_array((costs, columns.indices, columns.indptr), shape=columns.shape)
    if not excursion.goal.any():
        return np.full(columns.shape[0], -np.inf)
    return np.asarray(-sparse.csgraph.dijkstra(backwards, indices=np.flatnonzero(excursion.goal), min_only=True))
