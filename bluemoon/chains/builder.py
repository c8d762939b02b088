"""Exploring a model's reachable states, breadth first, into a CSR matrix."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.size_estimate import SizeEstimate, foreseen_states, is_surely_infinite, may_be_infinite
from bluemoon.chains.table import EMPTY, announce, find_slot, slot_count, slots_for
from bluemoon.compiler.calls import FAULT, as_double, as_word, enlarged, expand
from bluemoon.compiler.faults import raise_fault
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.successors import NO_ROOM, SuccessorFunction
from bluemoon.errors import LimitError
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor
from bluemoon.support.resources import available_memory

_STATES_PER_CALL = 5_000
_TRANSITIONS_PER_CALL = 200_000
BYTES_PER_TRANSITION, _BYTES_PER_STATE = 12, 20
_MOST_LAYERS = 2**14  # a deeper chain is a narrow one, and nothing is gained by foreseeing it
MOST_INDEX = 2**31 - 2**24
_SHARE_OF_MEMORY = 0.4  # whatever is done with the chain needs at least as much again


class ChainTooLarge(LimitError):
    """The reachable chain does not fit in memory."""


class GivenUp(Exception):
    """The caller has seen enough."""


@kernel
def _explore(
    address: int,
    discrete: bool,
    rows: np.ndarray,
    slots: np.ndarray,
    states: np.ndarray,
    deadlocks: np.ndarray,
    indptr: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    layers: np.ndarray,
    source: int,
    found: int,
) -> tuple[int, int, int]:
    """Expand states from `source` on. Returns the next source, the states found, and a fault or the room needed.

    `layers` holds the number of its entries, and then the states within no step, one step and so on.
    """
    words = states.shape[1]
    last = source + _STATES_PER_CALL
    full = indptr[source] + _TRANSITIONS_PER_CALL
    while source < min(found, last) and indptr[source] < full:
        count = expand(address, discrete, states[source], rows)
        deadlocks[source] = count == 0
        if count == 0:
            count = 1
            for word in range(words):
                rows[0, word] = states[source, word]
            rows[0, words] = as_word(1.0)
        entry = np.int64(indptr[source])
        if count < 0 or found + count > len(states) or entry + count > len(targets):
            return source, found, count
        announce(slots, states, rows, count)
        for row in range(count):
            weight = as_double(rows[row, words])
            if weight > 0:  # a product of tiny weights can vanish
                slot = find_slot(slots, states, rows, row)
                if slots[slot] == EMPTY:
                    slots[slot] = found
                    for word in range(words):
                        states[found, word] = rows[row, word]
                    found += 1
                targets[entry] = slots[slot]
                weights[entry] = weight
                entry += 1
        source += 1
        indptr[source] = entry
        if source == layers[layers[0]] < found and layers[0] + 1 < len(layers):
            layers[0] += 1
            layers[layers[0]] = found
    return source, found, 0


def build_chain(
    function: SuccessorFunction,
    monitor: Monitor,
    gives_up: Callable[[SizeEstimate], bool] = lambda size_estimate: False,
) -> ExplicitChain:
    """`gives_up` is asked from time to time, at the same counts on every machine."""
    model = function.model
    layout = function.layout
    states = initial_states(model, layout, monitor).copy()
    found = initial_count = len(states)
    deadlocks = np.zeros(found, np.bool_)
    indptr = np.zeros(found + 1, np.int32)
    slots = slots_for(states, found)
    rows = function.buffer()
    source = 0
    budget = _SHARE_OF_MEMORY * available_memory()
    # Memory that is never touched costs nothing, so the transitions get all their room at once.
    room = int(min(budget / BYTES_PER_TRANSITION, MOST_INDEX))
    targets = np.empty(room, np.int32)
    weights = np.empty(room)
    layers = np.zeros(_MOST_LAYERS, np.int64)
    layers[:2] = 1, found
    valuations = math.prod(float(v.high - v.low + 1) for v in model.variables if not v.is_frozen)
    is_infinite = is_surely_infinite(model)

    while source < found:
        arrays = rows, slots, states, deadlocks, indptr, targets, weights, layers
        source, found, needed = _explore(function.address, model.kind == "dtmc", *arrays, source, found)
        transitions = int(indptr[source])
        monitor.tick(f"{found:,} states")
        if needed == FAULT:
            raise_fault(model, layout, states[source])
        if needed == NO_ROOM:
            rows = enlarged(rows, function, states[source])
            needed = 0
        if found + needed <= len(states):
            capacity = len(states)
        else:
            capacity = (found + needed) * 5 // 4 + 2**12
        size = capacity * (8 * layout.words + 5) + 4 * slot_count(capacity) + BYTES_PER_TRANSITION * transitions
        if transitions + needed > room or size > budget:
            raise ChainTooLarge(_too_large(function, found, transitions))
        foreseen = max(min(foreseen_states(layers[1 : layers[0] + 1]), valuations), found)
        branching = transitions / max(source, 1)
        each = 8 * layout.words + _BYTES_PER_STATE + BYTES_PER_TRANSITION * branching
        if gives_up(
            SizeEstimate(
                states=found,
                transitions=transitions,
                foreseen=foreseen,
                capacity=budget / each,
                is_infinite=is_infinite,
                branching=branching,
            )
        ):
            raise GivenUp
        # Resizing in place lets the system remap pages, where a copy would double the peak.
        states.resize((capacity, layout.words), refcheck=False)
        deadlocks.resize(capacity, refcheck=False)
        indptr.resize(capacity + 1, refcheck=False)
        if len(slots) < slot_count(capacity):
            slots = slots_for(states, found)

    del slots, arrays
    states.resize((found, layout.words), refcheck=False)
    for array in (targets, weights):
        array.resize(int(indptr[found]), refcheck=False)
    matrix = sparse.csr_array((weights, targets, indptr[: found + 1]), shape=(found, found))
    matrix.sum_duplicates()
    return ExplicitChain(
        model=model,
        layout=layout,
        matrix=matrix,
        packed=states,
        initial=np.arange(initial_count),
        deadlocks=deadlocks[:found],
        successors=function,
    )


def _too_large(function: SuccessorFunction, states: int, transitions: int) -> str:
    counts = f"over {states:,} states and {transitions:,} transitions"
    return f"the chain is too large for the memory available, with {counts}{may_be_infinite(function.model)}"
