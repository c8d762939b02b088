"""The chain on a given set of states, with all else merged into three absorbing ones."""

from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.chains.builder import BYTES_PER_TRANSITION, MOST_INDEX
from bluemoon.chains.table import EMPTY, announce, find_slot, slots_for
from bluemoon.compiler.calls import as_double, expand
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.guided.code import BAD_FORMULA, FATES, LOST, Code, checked_rows, fate_of, level_of, value_of
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.limits import MOVES_PER_CALL
from bluemoon.support.monitor import Monitor

_GO_ON, _FULL = range(2)  # why the kernel stops, unless for a problem: to be called again, or for want of room


class Truncation(NamedTuple):
    """The chain on a region. Its states are the region's, and then an absorbing one for each of HIT, MISS and LOST."""

    matrix: sparse.csr_array  # the rows of the absorbing states are empty
    discrete: bool
    exit_rates: np.ndarray  # without self-loops. In a DTMC they are probabilities
    leaking: np.ndarray  # whether a state has a transition to LOST
    stuck: np.ndarray  # whether the model gives it no transition at all
    levels: np.ndarray
    leaked_values: np.ndarray  # the sum of its rates to LOST, each times the value of the state that it really leads to

    def state_of(self, fate: int) -> int:
        """Return the number of the absorbing state for HIT, MISS or LOST."""
        return len(self.exit_rates) - FATES + fate

    def absorbing(self) -> np.ndarray:
        """Return a new mask of the three absorbing states."""
        mask = np.zeros(len(self.exit_rates), np.bool_)
        mask[-FATES:] = True
        return mask


class _Arrays(NamedTuple):
    """What the kernel fills: the matrix in CSR form, and the other arrays of a `Truncation`."""

    indptr: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    exit_rates: np.ndarray
    leaking: np.ndarray
    stuck: np.ndarray
    levels: np.ndarray
    leaked_values: np.ndarray
    by_fate: np.ndarray  # room for adding up the rates from one state to each absorbing one


def truncate(
    function: SuccessorFunction, code: Code, states: np.ndarray, memory: float, monitor: Monitor
) -> Truncation:
    """Build the chain on these states. Raises MemoryError if the transitions take more than `memory` bytes."""
    size = len(states)
    total = size + FATES
    # Memory that is never touched costs nothing, so the transitions get all their room at once.
    room = int(min(memory / BYTES_PER_TRANSITION, MOST_INDEX, 2**20 + size * function.most_rows))
    out = _Arrays(
        indptr=np.zeros(total + 1, np.int32),
        targets=np.empty(room, np.int32),
        weights=np.empty(room),
        exit_rates=np.zeros(total),
        leaking=np.zeros(total, np.bool_),
        stuck=np.zeros(total, np.bool_),
        levels=np.zeros(total, np.int32),
        leaked_values=np.zeros(total),
        by_fate=np.zeros(FATES),
    )
    slots = slots_for(states, size)
    rows = function.buffer()
    source = 0
    while source < size:
        monitor.tick(f"{size:,} states")
        source, outcome = _fill(code, rows, slots, states, out, source)
        if outcome == _FULL:
            raise MemoryError
        if outcome != _GO_ON:
            rows = checked_rows(outcome, rows, function, states[source])

    transitions = int(out.indptr[size])
    out.indptr[size:] = transitions
    out.targets.resize(transitions, refcheck=False)
    out.weights.resize(transitions, refcheck=False)
    return Truncation(
        matrix=sparse.csr_array((out.weights, out.targets, out.indptr), shape=(total, total)),
        discrete=code.discrete,
        exit_rates=out.exit_rates,
        leaking=out.leaking,
        stuck=out.stuck,
        levels=out.levels,
        leaked_values=out.leaked_values,
    )


@kernel
def _fill(
    code: Code, rows: np.ndarray, slots: np.ndarray, states: np.ndarray, out: _Arrays, source: int
) -> tuple[int, int]:
    """Write the transitions of the states from `source` on, for a while. Returns the next one, and why it stopped."""
    size, words = states.shape
    work = 0
    while source < size and work < MOVES_PER_CALL:
        for word in range(words):
            rows[0, word] = states[source, word]
        out.levels[source] = level_of(code, rows, 0)
        count = expand(code.successors, code.discrete, states[source], rows)
        if count < 0:
            return source, count
        if out.indptr[source] + count >= len(out.targets):
            return source, _FULL
        if _write_transitions(code, rows, slots, states, out, source, count) == BAD_FORMULA:
            return source, BAD_FORMULA
        source += 1
        work += 1 + count
    return source, _GO_ON


@inlined
def _write_transitions(
    code: Code, rows: np.ndarray, slots: np.ndarray, states: np.ndarray, out: _Arrays, source: int, count: int
) -> int:
    """Write the matrix's row for `source`, whose `count` successors are in `rows`. Returns 0 or BAD_FORMULA."""
    size, words = states.shape
    announce(slots, states, rows, count)
    entry = int64(out.indptr[source])
    exit_rate = 0.0
    staying = 0.0 if count else 1.0  # a deadlock gets a self-loop
    for fate in range(FATES):
        out.by_fate[fate] = 0.0

    for row in range(count):
        weight = as_double(rows[row, words])
        target = slots[find_slot(slots, states, rows, row)]
        if target == source:
            staying += weight
            continue
        exit_rate += weight
        if target != EMPTY:
            entry = _append(out, entry, int64(target), weight)
            continue
        fate = fate_of(code, rows, row)
        if fate == BAD_FORMULA:
            return BAD_FORMULA
        out.by_fate[fate] += weight
        if fate == LOST:
            out.leaked_values[source] += weight * value_of(code, rows, row)

    if code.discrete and staying:
        entry = _append(out, entry, source, staying)
    for fate in range(FATES):
        if out.by_fate[fate]:
            entry = _append(out, entry, size + fate, out.by_fate[fate])
    out.indptr[source + 1] = entry
    out.exit_rates[source] = exit_rate
    out.leaking[source] = out.by_fate[LOST] > 0
    out.stuck[source] = count == 0
    return 0


@inlined
def _append(out: _Arrays, entry: int, target: int, weight: float) -> int:
    """Write one transition at this entry of the matrix, and return the next entry."""
    out.targets[entry] = target
    out.weights[entry] = weight
    return entry + 1
