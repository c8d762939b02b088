"""Importance estimated by simulating backwards in time (Garvels, van Ommeren and Kroese, 2002, section 4.2).

Stop and goal states return to the start, which makes the chain irreducible, with a stationary distribution pi. A path
that runs backwards from the goal then visits a state x, on average, pi(x) * P(goal from x) / pi(goal) times.
"""

import numpy as np
from scipy import sparse

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import reachable, sources_of, with_weights
from bluemoon.chains.sweeps import sweep
from bluemoon.chains.walks import Walk
from bluemoon.errors import PropertyError
from bluemoon.importance.sweeps import SCALE, SWEEPS, backward_order
from bluemoon.numerical.linear import relative_visits
from bluemoon.support.monitor import Monitor

_PATHS = 4000  # so that a state on one path in eighty still has reliable visits
_MOST_STEPS = 10**8  # about a second
_RELIABLE_VISITS = 50  # which give a value to about 15%


def log_reverse_estimate(passage: FirstPassage, key: object, monitor: Monitor) -> tuple[np.ndarray, int]:
    """The logarithm of the estimated reaching probabilities, and the steps simulated."""
    size = len(passage.goal)
    goal = passage.goal
    start = np.arange(size) == passage.start
    useful = reachable(passage.jumps, start) & reachable(passage.by_column, goal)
    states = np.flatnonzero(useful)
    if not len(states):
        return np.full(size, -np.inf), 0
    rows = passage.jumps[states]
    inner = rows[:, states]
    leaks = rows @ ~useful + goal[states]
    pi, _ = relative_visits(inner, leaks, start[states] * 1.0, np.zeros(len(states), np.int64), 1e-6, monitor)
    at_goal = pi * goal[states]
    if not at_goal.sum() > 1e-300:
        raise PropertyError("the strategy 'reverse' cannot apply: the goal's stationary probability is under 1e-300")

    # The start is the last state. Backwards from it comes a goal, so each visit to it ends one path.
    flows = with_weights(inner, inner.data * pi[sources_of(inner)]).T.tocsr()
    backwards = sparse.vstack([flows[:-1], sparse.csr_array(at_goal[None])], format="csr")
    backwards.data /= (backwards @ np.ones(len(states)))[sources_of(backwards)]
    walk = Walk(backwards, len(states) - 1, key, monitor)
    visits = np.zeros(len(states), np.int64)
    while visits[-1] < _PATHS and walk.steps < _MOST_STEPS:
        visits += walk.visits(max(walk.steps // 4, 10_000))

    seen = visits >= _RELIABLE_VISITS
    values = goal * SCALE
    values[states[seen]] = at_goal.sum() * SCALE / pi[seen] * visits[seen] / max(visits[-1], 1)
    values[goal] = SCALE
    # States that the paths seldom met take their values from their successors.
    order = backward_order(passage)
    unseen = values == 0
    for _ in range(SWEEPS):
        sweep(passage.jumps, order[unseen[order]], np.zeros(size), values)
    with np.errstate(divide="ignore"):
        return np.log(values) - np.log(SCALE), walk.steps
