"""Finding the long-lived modes of a chain, and a regeneration state in each.

A *mode*, or metastable set, is a region that holds a run for very long. Its *regeneration state* is a state there that
the run keeps returning to.

The search is Wilson's algorithm for spanning trees. The ends of a run are *drained* from the start. A walk sets out
from each other state, goes on until it meets a drained one, and drains its own path, less the loops. In all, each state
is then visited as often as a run from it comes back to it before an end. So every mode shows in the counts, however
unlikely the way into it is and however long it lasts, and a chain without modes takes only a few steps for each state.
By luck, a walk may still leave a mode early. So the search is repeated where that is cheap.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import with_weights
from bluemoon.chains.walks import Walk, busiest_state
from bluemoon.support.jit import kernel
from bluemoon.support.limits import STEPS_PER_CALL
from bluemoon.support.monitor import Monitor
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

LONG_RUN = 2**14  # steps. A few hundred such runs are a second's work on the fly
MOST_REGENERATION_STATES = 32  # the legs between them grow with the square of this
_LEAST_RETURNS = 200  # to a regeneration state for each end of a run; fewer, and the run is merely drifting by
_ROUNDS = 3  # of a search. Each misses a mode that lasts n times LONG_RUN with a chance of about 1/n
_CHEAP_SEARCH = 2**20  # steps, which take 10 ms. No round begins after them
_STICKY_STEPS = 200  # runs that are longer are cheaper to estimate by cycles than whole

# The entries of a search's `cursors`.
_TURN = 0  # the position, among the starts, of the state that the present walk set out from
_STATE = 1  # where that walk is
_LENGTH = 2  # the steps of that walk
_STEPS = 3  # the steps of all walks


class RegenerationStates(NamedTuple):
    """What a search for regeneration states has found."""

    states: list[int]
    steps: int  # that the search took
    are_all: bool = True  # False if there are more modes than can be listed


class _Search(NamedTuple):
    """The workspace of Wilson's algorithm, which carries it from one call of the kernel to the next."""

    starts: np.ndarray  # the states from which walks set out, in turn
    is_drained: np.ndarray
    exits: np.ndarray  # the state by which each was last left, which gives the walk's path without its loops
    visits: np.ndarray  # to each state, since the last regeneration state was found
    cursors: np.ndarray


@kernel
def _drain(indptr: np.ndarray, indices: np.ndarray, chances: np.ndarray, search: _Search, counter: np.uint64) -> bool:
    """Go on with the search for a moment. Returns whether a walk is caught in a mode."""
    starts, is_drained, exits, visits, cursors = search
    for _ in range(STEPS_PER_CALL):
        state = cursors[_STATE]
        if is_drained[state]:
            # This walk is over. Drain its path, and begin the next.
            passed = starts[cursors[_TURN]]
            while not is_drained[passed]:
                is_drained[passed] = True
                passed = exits[passed]
            cursors[_TURN] += 1
            if cursors[_TURN] == len(starts):
                return False
            cursors[_STATE] = starts[cursors[_TURN]]
            cursors[_LENGTH] = 0
            continue

        # A mode shows in one long walk that keeps returning, or in very many visits by shorter ones.
        visits[state] += 1
        is_long_walk = cursors[_LENGTH] >= LONG_RUN
        enough_visits = _LEAST_RETURNS if is_long_walk else LONG_RUN
        if visits[state] >= enough_visits:
            return True

        counter += STRIDE
        mark = uniform(scramble(counter))
        entry = indptr[state]
        while entry + 1 < indptr[state + 1] and mark >= chances[entry]:  # the last entry takes what rounding leaves
            mark -= chances[entry]
            entry += 1
        successor = indices[entry]
        exits[state] = successor
        cursors[_STATE] = successor
        cursors[_LENGTH] += 1
        cursors[_STEPS] += 1
    return False


def regeneration_states_of(
    jumps: sparse.csr_array, ends: np.ndarray, region: np.ndarray, monitor: Monitor
) -> RegenerationStates:
    """A regeneration state for each mode that holds runs from the `region` back from the `ends`.

    Both are masks of states. The result is the same every time.
    """
    is_absorbing = np.diff(jumps.indptr) == 0
    is_end = ends | is_absorbing
    found: list[int] = []
    steps = 0
    for _ in range(_ROUNDS):
        search = _new_search(is_end, region, steps)
        found += _caught_states(jumps, search, MOST_REGENERATION_STATES + 1 - len(found), monitor)
        is_end[found] = True
        steps = int(search.cursors[_STEPS])
        if steps > _CHEAP_SEARCH:
            break
    return RegenerationStates(states=found, steps=steps, are_all=len(found) <= MOST_REGENERATION_STATES)


def _new_search(is_end: np.ndarray, region: np.ndarray, steps_so_far: int) -> _Search:
    """A search in which only the ends are drained. The count of steps names its random numbers, so it goes on."""
    starts = np.flatnonzero(region & ~is_end)
    cursors = np.zeros(_STEPS + 1, np.int64)
    cursors[_STATE] = starts[0] if len(starts) else 0
    cursors[_STEPS] = steps_so_far
    return _Search(
        starts=starts,
        is_drained=is_end.copy(),
        exits=np.zeros(len(is_end), np.int32),
        visits=np.zeros(len(is_end), np.int32),
        cursors=cursors,
    )


def _caught_states(jumps: sparse.csr_array, search: _Search, most: int, monitor: Monitor) -> list[int]:
    """Carry out the search, and return a regeneration state for each mode that catches a walk, up to the `most`."""
    found: list[int] = []
    while search.cursors[_TURN] < len(search.starts) and len(found) < most:
        monitor.tick("looking for modes")
        counter = stream("modes", int(search.cursors[_STEPS]))
        is_caught = _drain(jumps.indptr, jumps.indices, jumps.data, search, counter)
        if is_caught:
            found.append(_drain_busiest_state(search))
    return found


def _drain_busiest_state(search: _Search) -> int:
    """Take the most visited state that is not drained as a regeneration state, and let walks end there from now on."""
    state = int(np.argmax(search.visits * ~search.is_drained))
    search.is_drained[state] = True
    # The visits near it are accounted for. The walk may have passed it, so that starts again.
    search.visits[:] = 0
    search.cursors[_STATE] = search.starts[search.cursors[_TURN]]
    search.cursors[_LENGTH] = 0
    return state


def usual_regeneration_state(
    jumps: sparse.csr_array, start: int, ends: np.ndarray, monitor: Monitor
) -> RegenerationStates:
    """The state that runs from the `start` visit most; or none, if runs from there soon meet the `ends`."""
    without_ends = with_weights(jumps, jumps.data * ~ends[jumps.indices])
    state, search_steps = busiest_state(without_ends, start, monitor)
    walk = Walk(without_ends, state, "sticky", monitor)
    visits = walk.visits(20 * _STICKY_STEPS)
    chances_of_ending = jumps @ ends
    expected_endings = visits @ chances_of_ending
    is_sticky = expected_endings * _STICKY_STEPS < walk.steps
    return RegenerationStates(states=[state] if is_sticky else [], steps=search_steps + walk.steps)
