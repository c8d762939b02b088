"""Finding the transition or the state to blame for a blind spot."""

import math

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import sources_of
from bluemoon.importance.gain_table import GainTable, Heavy
from bluemoon.statistics.blind_spots import MissedRoute, RareTransition

_UNLIKELY = 0.01  # the chance of a transition that a warning blames
_LONGEST_ROUTE = 2000  # steps; a route is followed only to name a state in a warning, so it need not be whole


def chances_of_leaving(passage: FirstPassage) -> np.ndarray:
    """For each state, the chance that a run which is there from the start leaves it before the deadline."""
    timing = passage.timing
    if timing and timing.window.end < math.inf:
        return np.asarray(-np.expm1(-timing.exit_rate * timing.window.end))
    return np.ones(len(passage.terminal))


def cause_of(table: GainTable, heavy: Heavy, carried: np.ndarray, *, is_merged: bool) -> MissedRoute | RareTransition:
    """Blames the least likely of the last three moves on the main way to a `heavy` one.

    `carried` is the part of each value that comes through heavy moves. If the table `is_merged`, each of its states
    stands for others like it.
    """
    passage = table.passage
    jumps = passage.jumps
    last_moves = _route_to_heavy_move(table, heavy, carried)[-3:]
    if not last_moves:
        return MissedRoute()
    sources = sources_of(jumps)
    chances = jumps.data[last_moves] * chances_of_leaving(passage)[sources[last_moves]]
    move = last_moves[int(np.argmin(chances))]

    def named(state: int) -> str:
        if is_merged and state != passage.start:
            return f"a state like {passage.describe(state)}"
        return passage.describe(state)

    source = named(int(sources[move]))
    if chances.min() > _UNLIKELY:
        return MissedRoute(through=source)
    return RareTransition(source=source, target=named(int(jumps.indices[move])), chance=float(chances.min()))


def _route_to_heavy_move(table: GainTable, heavy: Heavy, carried: np.ndarray) -> list[int]:
    """Follows the greatest flows from the start up to a heavy move. Returns the moves, as entries of the matrix."""
    passage = table.passage
    jumps = passage.jumps
    weights = np.array([heavy.weights(time_slice) for time_slice in range(len(carried))])
    is_passed = np.zeros(len(passage.terminal), np.bool_)
    route = list[int]()
    state = passage.start
    while len(route) < _LONGEST_ROUTE:
        is_passed[state] = True
        moves = np.arange(jumps.indptr[state], jumps.indptr[state + 1])
        targets = jumps.indices[moves]
        # These have a row for each slice of time, and a column for each move.
        values = table.entering[:, targets]
        is_heavy = weights[:, [state]] * values > heavy.limit
        flows = jumps.data[moves] * np.where(is_heavy, values, carried[:, targets] * ~is_passed[targets])
        if not flows.any():
            break
        best = int(np.argmax(flows.sum(axis=0)))
        route.append(int(moves[best]))
        is_mostly_heavy = 2 * flows[is_heavy[:, best], best].sum() >= flows[:, best].sum()
        if is_mostly_heavy:
            break
        state = targets[best]
    return route
