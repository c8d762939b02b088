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
from bluemoon.importance.sweeps import SWEEP_SCALE, SWEEPS, backward_order, unscaled_log
from bluemoon.numerical.linear import relative_visits
from bluemoon.support.monitor import Monitor

_RELIABLE_VISITS = 50  # which give a value to about 15%
_PATHS = 80 * _RELIABLE_VISITS  # so that a state on one path in eighty still has reliable visits
_MOST_STEPS = 10**8  # about a second


def log_reverse_estimate(passage: FirstPassage, key: object, monitor: Monitor) -> tuple[np.ndarray, int]:
    """Return the logarithm of each state's estimated chance of reaching a goal, and the steps that were simulated.

    `key` names the stream of random numbers.
    """
    goal = passage.goal
    is_start = np.arange(len(goal)) == passage.start
    is_useful = reachable(passage.jumps, is_start) & reachable(passage.by_column, goal)
    states = np.flatnonzero(is_useful)
    if not len(states):
        return np.full(len(goal), -np.inf), 0

    # From here on, arrays go by the useful states, of which the start is the last.
    rows = passage.jumps[states]
    jumps = rows[:, states]
    pi, _ = relative_visits(
        matrix=jumps,
        leaks=rows @ ~is_useful + goal[states],
        sources=is_start[states].astype(np.float64),
        groups=np.zeros(len(states), np.int64),
        tolerance=1e-6,
        monitor=monitor,
    )
    pi_of_goals = pi * goal[states]
    if not pi_of_goals.sum() > 1e-300:
        raise PropertyError("the strategy 'reverse' cannot apply: the goal's stationary probability is under 1e-300")

    start = len(states) - 1
    walk = Walk(_reversed(jumps, pi, pi_of_goals), start, key, monitor)
    visits = np.zeros(len(states), np.int64)
    while visits[start] < _PATHS and walk.steps < _MOST_STEPS:
        visits += walk.visits(max(walk.steps // 4, 10_000))
    paths = max(visits[start], 1)

    is_seen = visits >= _RELIABLE_VISITS
    values = np.zeros(len(goal))
    values[states[is_seen]] = pi_of_goals.sum() * SWEEP_SCALE / pi[is_seen] * visits[is_seen] / paths
    values[goal] = SWEEP_SCALE
    _fill_in_unseen(passage, values)
    return unscaled_log(values, SWEEP_SCALE), walk.steps


def _reversed(jumps: sparse.csr_array, pi: np.ndarray, pi_of_goals: np.ndarray) -> sparse.csr_array:
    """Return the chain in reverse time. After the start, its last state, comes a goal, so a visit there ends a path."""
    inflows = with_weights(jumps, jumps.data * pi[sources_of(jumps)]).T.tocsr()
    into_start = sparse.csr_array(pi_of_goals[None])
    backwards = sparse.vstack([inflows[:-1], into_start], format="csr")
    totals = backwards @ np.ones(len(pi))
    backwards.data /= totals[sources_of(backwards)]
    return backwards


def _fill_in_unseen(passage: FirstPassage, values: np.ndarray) -> None:
    """Let the states that the paths seldom met, and whose values are still 0, take them from their successors."""
    order = backward_order(passage)
    unseen = order[values[order] == 0]
    no_gains = np.zeros(len(values))
    for _ in range(SWEEPS):
        sweep(passage.jumps, unseen, no_gains, values)
