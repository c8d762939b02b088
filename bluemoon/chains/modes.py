"""Finding the long-lived modes of a chain, and a regeneration state in each.

A *mode* is a region that holds a run for very long, and its *regeneration state* is a state there that the
run keeps returning to.

The search is Wilson's algorithm for spanning trees. The ends of a run are *drained* from the start. A walk sets out
from each other state, goes on until it meets a drained one, and drains its own path, less the loops. In all, each state
is then visited as often as a run from it comes back to it before an end. So every mode shows in the counts, however
unlikely the way into it is and however long it lasts, and a chain without modes takes only a few steps for each state.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import with_weights
from bluemoon.chains.walks import Walk, busiest_state
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

LONG_RUN = 2**14  # steps. A few hundred such runs are a second's work on the fly
MOST_REGENERATION_STATES = 32  # the legs between them grow with the square of this
_LEAST_RETURNS = 200  # to a regeneration state for each end of a run; fewer, and the run is merely drifting by
_STICKY_STEPS = 200  # runs that are longer are cheaper to estimate by cycles than whole
_STEPS_PER_CALL = 2**20  # about 10 ms, so that timeouts and Ctrl-C are prompt
# Which state the walk set out from, by its place in the list; where it is; its steps; and those of all walks.
_TURN, _STATE, _LENGTH, _STEPS = range(4)


class RegenerationStates(NamedTuple):
    """Unless they `are_all`, there are more modes than can be listed. The search took so many `steps`."""

    states: list[int]
    steps: int
    are_all: bool = True


class _Search(NamedTuple):
    """`exits` holds the state by which each was last left, which is the walk's path without its loops."""

    starts: np.ndarray
    is_drained: np.ndarray
    exits: np.ndarray
    visits: np.ndarray
    cursors: np.ndarray


@kernel
def _drain(indptr: np.ndarray, indices: np.ndarray, chances: np.ndarray, search: _Search, counter: np.uint64) -> bool:
    """Go on for a moment. Returns whether the walk is caught in a mode."""
    starts, is_drained, exits, visits, cursors = search
    for _ in range(_STEPS_PER_CALL):
        state = cursors[_STATE]
        if is_drained[state]:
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
        visits[state] += 1
        if visits[state] >= (_LEAST_RETURNS if cursors[_LENGTH] >= LONG_RUN else LONG_RUN):
            return True
        counter += STRIDE
        left = uniform(scramble(counter))
        entry = indptr[state]
        while entry + 1 < indptr[state + 1] and left >= chances[entry]:
            left -= chances[entry]
            entry += 1
        exits[state] = indices[entry]
        cursors[_STATE] = indices[entry]
        cursors[_LENGTH] += 1
        cursors[_STEPS] += 1
    return False


def regeneration_states_of(
    jumps: sparse.csr_array, ends: np.ndarray, region: np.ndarray, monitor: Monitor
) -> RegenerationStates:
    """One for each mode that holds runs from the `region` back from the `ends`. They are the same every time."""
    is_drained = ends | (np.diff(jumps.indptr) == 0)
    starts = np.flatnonzero(region & ~is_drained)
    if not len(starts):
        return RegenerationStates([], 0)
    search = _Search(
        starts=starts,
        is_drained=is_drained,
        exits=np.zeros(len(ends), np.int32),
        visits=np.zeros(len(ends), np.int32),
        cursors=np.array([0, starts[0], 0, 0]),
    )
    regeneration_states: list[int] = []
    while search.cursors[_TURN] < len(starts) and len(regeneration_states) <= MOST_REGENERATION_STATES:
        monitor.tick("looking for modes")
        counter = stream("modes", int(search.cursors[_STEPS]))
        if _drain(jumps.indptr, jumps.indices, jumps.data, search, counter):
            regeneration_states.append(int(np.argmax(search.visits * ~is_drained)))
            is_drained[regeneration_states[-1]] = True
            # The walk may have passed the regeneration state, so it starts again. The visits near it are counted.
            search.visits[:] = 0
            search.cursors[[_STATE, _LENGTH]] = starts[search.cursors[_TURN]], 0
    return RegenerationStates(
        regeneration_states, int(search.cursors[_STEPS]), are_all=len(regeneration_states) <= MOST_REGENERATION_STATES
    )


def usual_regeneration_state(
    jumps: sparse.csr_array, start: int, ends: np.ndarray, monitor: Monitor
) -> RegenerationStates:
    """The state that runs from the `start` visit most, unless they soon come to an end."""
    unended = with_weights(jumps, jumps.data * ~ends[jumps.indices])
    regeneration_state, steps = busiest_state(unended, start, monitor)
    walk = Walk(unended, regeneration_state, "sticky", monitor)
    endings = walk.visits(20 * _STICKY_STEPS) @ (jumps @ ends)
    is_sticky = endings * _STICKY_STEPS < walk.steps
    return RegenerationStates([regeneration_state] if is_sticky else [], steps + walk.steps)
