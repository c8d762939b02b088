"""Chains whose states are copies of another chain's, each with some knowledge of its past or its future."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.chains.builder import BYTES_PER_TRANSITION
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.table import EMPTY, find_slot, slot_count
from bluemoon.errors import LimitError, Place
from bluemoon.model.dfa import START, Dfa
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.monitor import Monitor
from bluemoon.support.resources import available_memory

_MOST_STATES = 10**6  # of the copies of a small chain, which are solved in seconds
_MOST_COPIES = 32  # of each state of a larger chain, on average
_SHARE_OF_MEMORY = 0.1  # for a product's transitions, since splitting and solving take several times as much
_MOST_INDEX = 2**30  # indices have 32 bits
_GROWTH = 4  # of the room, after a search has run out of it. It is generous, since the search then starts anew


class Product(NamedTuple):
    """A `chain` whose states are pairs of one of the `originals` and one of the `stages` of a DFA.

    Its initial states are those that it was built from, in their order.
    """

    chain: ExplicitChain
    originals: np.ndarray
    stages: np.ndarray


def require_room(chain: ExplicitChain, states: int, transitions: int, place: Place) -> None:
    """Refuse copies of the chain that would have so many states and transitions, for a formula at this place."""
    most_states = max(_MOST_STATES, _MOST_COPIES * chain.size)
    most_transitions = int(min(_SHARE_OF_MEMORY * available_memory() / BYTES_PER_TRANSITION, _MOST_INDEX))
    subject = "the product of the chain and this formula would have over"
    if states > most_states:
        raise LimitError(f"{subject} {most_states:,} states", place)
    if transitions > most_transitions:
        raise LimitError(f"{subject} {most_transitions:,} transitions, which is too many for the memory", place)


def copies_of(
    chain: ExplicitChain, originals: np.ndarray, matrix: sparse.csr_array, initial: np.ndarray
) -> ExplicitChain:
    """The chain with this `matrix`, whose states have the values of the `originals`. It has no labels or rewards."""
    return replace(
        chain,
        matrix=matrix,
        packed=chain.packed[originals],
        initial=initial,
        deadlocks=chain.deadlocks[originals],
        successors=None,
        masks={},
        stored_rewards={},
    )


class _Graph(NamedTuple):
    """The arrays of a sparse matrix in CSR form, which a kernel can take."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray


class _Reader(NamedTuple):
    """A DFA in arrays, and the `truths` of its atoms, with a row for each state."""

    decisions: np.ndarray
    roots: np.ndarray
    truths: np.ndarray


@inlined
def _number_of(reader: _Reader, slots: np.ndarray, pairs: np.ndarray, found: int, state: int, stage: int) -> int:
    """The number of the pair that a run is in once it has entered this state. A new pair gets the number `found`."""
    entry = reader.roots[stage]
    while entry >= 0:
        holds = reader.truths[state, reader.decisions[entry, 0]]
        entry = reader.decisions[entry, 1 if holds else 2]
    pairs[found, 0] = state
    pairs[found, 1] = ~entry
    slot = find_slot(slots, pairs, pairs, found)
    if slots[slot] == EMPTY:
        slots[slot] = found
    return int(slots[slot])


@kernel
def _explore(
    graph: _Graph, reader: _Reader, starts: np.ndarray, slots: np.ndarray, pairs: np.ndarray, product: _Graph
) -> tuple[int, int, int]:
    """Search from the `starts`, until all pairs are expanded or the room runs out.

    Returns the numbers of pairs found and expanded, and that of the transitions, with those that had no room.
    """
    found = 0
    for state in starts:
        number = _number_of(reader, slots, pairs, found, int64(state), int64(START))
        found = max(found, number + 1)
    size = 0
    for source in range(len(pairs)):
        if source == found:
            break
        state = pairs[source, 0]
        stage = pairs[source, 1]
        first = graph.indptr[state]
        is_settled = stage < START  # then the pair has only a self-loop
        count = 1 if is_settled else graph.indptr[state + 1] - first
        if found + count >= len(pairs) or size + count > len(product.indices):
            return found, source, size + count
        for entry in range(first, first + count):
            target = source
            if not is_settled:
                target = _number_of(reader, slots, pairs, found, int64(graph.indices[entry]), stage)
            found = max(found, target + 1)
            product.indices[size] = target
            product.weights[size] = 1.0 if is_settled else graph.weights[entry]
            size += 1
        product.indptr[source + 1] = size
    return found, found, size


def product_of(
    chain: ExplicitChain, dfa: Dfa, truths: list[np.ndarray], starts: np.ndarray, place: Place, monitor: Monitor
) -> Product:
    """The pairs that runs from the `starts` can reach. A pair whose stage settles the formula is absorbing.

    `truths` has the mask of each of the DFA's atoms.
    """
    graph = _Graph(chain.matrix.indptr, chain.matrix.indices, chain.matrix.data)
    reader = _Reader(
        decisions=np.array(dfa.decisions, np.int64).reshape(-1, 3),
        roots=np.array(dfa.roots, np.int64),
        truths=np.ascontiguousarray(np.array(truths, np.bool_).reshape(-1, chain.size).T),
    )
    states = 2 * chain.size + 2
    transitions = 2 * chain.matrix.nnz
    while True:
        monitor.tick("following the formula")
        pairs = np.empty((states, 2), np.int64)
        built = _Graph(
            indptr=np.zeros(states + 1, np.int32),
            indices=np.empty(transitions, np.int32),
            weights=np.empty(transitions),
        )
        slots = np.full(slot_count(states), EMPTY, np.int32)
        found, expanded, size = _explore(graph, reader, starts.astype(np.int32), slots, pairs, built)
        require_room(chain, found, size, place)
        if expanded == found:
            break
        states = max(states, _GROWTH * found + chain.size)
        transitions = max(transitions, _GROWTH * size)
    weights = built.weights[:size].copy()  # so that the spare room is freed
    indices = built.indices[:size].copy()
    indptr = built.indptr[: found + 1].copy()
    matrix = sparse.csr_array((weights, indices, indptr), shape=(found, found))
    matrix.sort_indices()
    originals, stages = pairs[:found].T
    of_pairs = copies_of(chain, originals, matrix, initial=np.arange(len(starts)))
    return Product(chain=of_pairs, originals=originals, stages=stages)
