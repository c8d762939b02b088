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

_STATES_PER_CALL = 5_000  # a few milliseconds, so that timeouts and Ctrl-C are prompt
_TRANSITIONS_PER_CALL = 200_000  # likewise, for states that have many transitions
BYTES_PER_TRANSITION = 12  # a 32-bit target and a double
_BYTES_PER_STATE = 20  # beside its words, roughly: the start of its row, its flag, and its share of the hash table
_MOST_LAYERS = 2**14  # a deeper chain is a narrow one, and nothing is gained by foreseeing it
MOST_INDEX = 2**31 - 2**24  # indices have 32 bits, of which this leaves some to spare
_SHARE_OF_MEMORY = 0.4  # whatever is done with the chain needs at least as much again


class ChainTooLarge(LimitError):
    """The reachable chain does not fit in memory."""


class GivenUp(Exception):
    """The caller has seen enough of the chain, and does not want the rest built."""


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
    """Expand the states from `source` on, for a moment. The arrays are those of a `_Search`.

    Returns the next source, the number of states found, and what kept it from expanding that source: FAULT, NO_ROOM,
    the number of transitions for which the arrays had no room, or 0 if nothing did.
    """
    words = states.shape[1]
    last_source = source + _STATES_PER_CALL
    last_entry = indptr[source] + _TRANSITIONS_PER_CALL
    while source < min(found, last_source) and indptr[source] < last_entry:
        count = expand(address, discrete, states[source], rows)
        deadlocks[source] = count == 0
        if count == 0:  # a deadlock gets a self-loop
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
        layer_count = layers[0]
        has_finished_layer = source == layers[layer_count]
        if has_finished_layer and source < found and layer_count + 1 < len(layers):
            layers[layer_count + 1] = found
            layers[0] = layer_count + 1
    return source, found, 0


class _Search:
    """A breadth-first search under way. States are numbered as they are found, and expanded in that order."""

    def __init__(self, function: SuccessorFunction, monitor: Monitor) -> None:
        self._function = function
        self._model = function.model
        self._layout = function.layout
        self._monitor = monitor
        self._states = initial_states(self._model, self._layout, monitor).copy()
        self._initial_count = len(self._states)
        self._found = len(self._states)
        self._expanded = 0
        self._capacity = len(self._states)  # the states that the arrays are to have room for
        self._deadlocks = np.zeros(self._found, np.bool_)
        self._indptr = np.zeros(self._found + 1, np.int32)
        self._slots = slots_for(self._states, self._found)
        self._rows = function.buffer()
        self._budget = _SHARE_OF_MEMORY * available_memory()
        # Memory that is never touched costs nothing, so the transitions get all their room at once.
        most_transitions = int(min(self._budget / BYTES_PER_TRANSITION, MOST_INDEX))
        self._targets = np.empty(most_transitions, np.int32)
        self._weights = np.empty(most_transitions)
        # The number of layers so far, and then the number of states within no step, within one step, and so on.
        self._layers = np.zeros(_MOST_LAYERS, np.int64)
        self._layers[:2] = [1, self._found]
        varying = [variable for variable in self._model.variables if not variable.is_frozen]
        self._valuations = math.prod(float(variable.high - variable.low + 1) for variable in varying)
        self._is_infinite = is_surely_infinite(self._model)

    @property
    def is_finished(self) -> bool:
        return self._expanded == self._found

    @property
    def _transitions(self) -> int:
        return int(self._indptr[self._expanded])

    def advance(self) -> None:
        """Expand some more states, and work out the room that the next ones need."""
        self._expanded, self._found, obstacle = _explore(
            address=self._function.address,
            discrete=self._model.kind == "dtmc",
            rows=self._rows,
            slots=self._slots,
            states=self._states,
            deadlocks=self._deadlocks,
            indptr=self._indptr,
            targets=self._targets,
            weights=self._weights,
            layers=self._layers,
            source=self._expanded,
            found=self._found,
        )
        self._monitor.tick(f"{self._found:,} states")
        if obstacle == FAULT:
            raise_fault(self._model, self._layout, self._states[self._expanded])
        if obstacle == NO_ROOM:
            self._rows = enlarged(self._rows, self._function, self._states[self._expanded])
        self._plan_room(waiting_transitions=max(obstacle, 0))

    def _plan_room(self, waiting_transitions: int) -> None:
        """Raise the capacity so that each waiting transition can lead to a new state, if the memory allows that."""
        needed = self._found + waiting_transitions
        if needed > self._capacity:
            self._capacity = needed * 5 // 4 + 2**12
        state_bytes = self._capacity * (8 * self._layout.words + self._indptr.itemsize + self._deadlocks.itemsize)
        table_bytes = self._slots.itemsize * slot_count(self._capacity)
        transition_bytes = BYTES_PER_TRANSITION * self._transitions
        exceeds_budget = state_bytes + table_bytes + transition_bytes > self._budget
        if exceeds_budget or self._transitions + waiting_transitions > len(self._targets):
            counts = f"over {self._found:,} states and {self._transitions:,} transitions"
            remark = may_be_infinite(self._model)
            raise ChainTooLarge(f"the chain is too large for the memory available, with {counts}{remark}")

    def size_estimate(self) -> SizeEstimate:
        layer_count = self._layers[0]
        extrapolated = foreseen_states(self._layers[1 : layer_count + 1])
        foreseen = max(min(extrapolated, self._valuations), self._found)
        branching = self._transitions / max(self._expanded, 1)
        bytes_per_state = 8 * self._layout.words + _BYTES_PER_STATE + BYTES_PER_TRANSITION * branching
        return SizeEstimate(
            states=self._found,
            transitions=self._transitions,
            foreseen=foreseen,
            capacity=self._budget / bytes_per_state,
            is_infinite=self._is_infinite,
            branching=branching,
        )

    def make_room(self) -> None:
        """Bring the arrays up to the planned capacity."""
        # Resizing in place lets the system remap pages, where a copy would double the peak.
        self._states.resize((self._capacity, self._layout.words), refcheck=False)
        self._deadlocks.resize(self._capacity, refcheck=False)
        self._indptr.resize(self._capacity + 1, refcheck=False)
        if len(self._slots) < slot_count(self._capacity):
            self._slots = slots_for(self._states, self._found)

    def into_chain(self) -> ExplicitChain:
        """The chain of a finished search, which takes over its arrays."""
        del self._slots  # to lower the peak of memory
        size = self._found
        self._states.resize((size, self._layout.words), refcheck=False)
        self._targets.resize(self._transitions, refcheck=False)
        self._weights.resize(self._transitions, refcheck=False)
        matrix = sparse.csr_array((self._weights, self._targets, self._indptr[: size + 1]), shape=(size, size))
        matrix.sum_duplicates()
        return ExplicitChain(
            model=self._model,
            layout=self._layout,
            matrix=matrix,
            packed=self._states,
            initial=np.arange(self._initial_count),
            deadlocks=self._deadlocks[:size],
            successors=self._function,
        )


def build_chain(
    function: SuccessorFunction,
    monitor: Monitor,
    gives_up: Callable[[SizeEstimate], bool] = lambda size_estimate: False,
) -> ExplicitChain:
    """The chain of all states that the model can reach. It raises ChainTooLarge if they do not fit in memory.

    `gives_up` is asked from time to time, at the same counts on every machine. If it says yes, GivenUp is raised.
    """
    search = _Search(function, monitor)
    while not search.is_finished:
        search.advance()
        if gives_up(search.size_estimate()):
            raise GivenUp
        search.make_room()
    return search.into_chain()
