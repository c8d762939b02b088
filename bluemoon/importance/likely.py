"""Importance from the likeliest path to the goal."""

import numpy as np
from scipy import sparse

from bluemoon.chains.first_passage import FirstPassage

_STEP_COST = 1e-9  # keeps certain steps in the graph, and in order


def log_likeliest_path(passage: FirstPassage) -> np.ndarray:
    """Return the logarithm of the probability of each state's likeliest path to a goal."""
    goal = passage.goal
    # No such path leaves a goal. Where most states are goals, that leaves little to search.
    outside = np.flatnonzero(~goal)
    columns = passage.jumps[outside].tocsc()
    entered_goals = np.flatnonzero(goal & (np.diff(columns.indptr) > 0))
    if not len(entered_goals):
        return np.where(goal, 0.0, -np.inf)

    # The likeliest path is the shortest, if a transition costs minus the logarithm of its chance.
    costs = _STEP_COST - np.log(np.minimum(columns.data, 1.0))
    sources = outside.astype(np.int32)[columns.indices]
    backwards = sparse.csr_array((costs, sources, columns.indptr), passage.jumps.shape)
    least_costs = sparse.csgraph.dijkstra(backwards, indices=entered_goals, min_only=True)
    return np.where(goal, 0.0, -least_costs)
