"""The chain on a given set of states, with all else merged into three absorbing ones."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.builder import BYTES_PER_TRANSITION, MOST_INDEX
from bluemoon.chains.table import EMPTY, announce, find_slot, slots_for
from bluemoon.compiler.calls import as_double, enlarged, expand
from bluemoon.compiler.successors import NO_ROOM, SuccessorFunction
from bluemoon.guided.code import BAD_FORMULA, FATES, LOST, Code, Fault, fate_of, level_of, worth_of
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor

_STATES_PER_CALL = 5_000  # a few milliseconds, so that timeouts and Ctrl-C are prompt
_TRANSITIONS_PER_CALL = 200_000  # the same, where states have many


class Truncation(NamedTuple):
    """`matrix` has a row for each state, then an empty one for each of HIT, MISS and LOST.

    `leaving` leaves out self-loops. `leaking` marks the states with a transition to LOST, and `stuck` those with none
    at all. `leak_worths` holds the rates to LOST, each times the worth of the state that it really leads to.
    """

    matrix: sparse.csr_array
    discrete: bool
    leaving: np.ndarray
    leaking: np.ndarray
    stuck: np.ndarray
    levels: np.ndarray
    leak_worths: np.ndarray


class _Arrays(NamedTuple):
    indptr: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    leaving: np.ndarray
    leaking: np.ndarray
    stuck: np.ndarray
    levels: np.ndarray
    leak_worths: np.ndarray
    exits: np.ndarray


@kernel
def _fill(
    code: Code, rows: np.ndarray, slots: np.ndarray, states: np.ndarray, out: _Arrays, source: int
) -> tuple[int, int]:
    """Write the rows from `source` on. Returns the next source, and a fault, or else 1 if the arrays are full."""
    size, words = states.shape
    last = min(source + _STATES_PER_CALL, size)
    full = out.indptr[source] + _TRANSITIONS_PER_CALL
    while source < last and out.indptr[source] < full:
        for word in range(words):
            rows[0, word] = states[source, word]
        out.levels[source] = level_of(code, rows, 0)
        count = expand(code.successors, code.discrete, states[source], rows)
        entry = np.int64(out.indptr[source])
        if count < 0 or entry + count >= len(out.targets):
            return source, count if count < 0 else 1
        announce(slots, states, rows, count)
        leaving = 0.0
        staying = 0.0 if count else 1.0
        for fate in range(FATES):
            out.exits[fate] = 0.0
        for row in range(count):
            weight = as_double(rows[row, words])
            target = slots[find_slot(slots, states, rows, row)]
            if target == source:
                staying += weight
                continue
            leaving += weight
            if target != EMPTY:
                out.targets[entry] = target
                out.weights[entry] = weight
                entry += 1
                continue
            fate = fate_of(code, rows, row)
            if fate == BAD_FORMULA:
                return source, fate
            out.exits[fate] += weight
            out.leak_worths[source] += weight * worth_of(code, rows, row) if fate == LOST else 0.0
        if code.discrete and staying:
            out.targets[entry] = source
            out.weights[entry] = staying
            entry += 1
        for fate in range(FATES):
            if out.exits[fate]:
                out.targets[entry], out.weights[entry] = size + fate, out.exits[fate]
                entry += 1
        out.leaving[source], out.leaking[source], out.stuck[source] = leaving, out.exits[LOST] > 0, count == 0
        source += 1
        out.indptr[source] = entry
    return source, 0


def truncate(
    function: SuccessorFunction, code: Code, states: np.ndarray, memory: float, monitor: Monitor
) -> Truncation:
    """Raises MemoryError if the transitions take more than `memory` bytes."""
    size = len(states)
    total = len(states) + FATES
    # Memory that is never touched costs nothing, so the transitions get all their room at once.
    room = int(min(memory / BYTES_PER_TRANSITION, MOST_INDEX, 2**20 + size * function.most_rows))
    out = _Arrays(
        indptr=np.zeros(total + 1, np.int32),
        targets=np.empty(room, np.int32),
        weights=np.empty(room),
        leaving=np.zeros(total),
        leaking=np.zeros(total, np.bool_),
        stuck=np.zeros(total, np.bool_),
        levels=np.zeros(total, np.int32),
        leak_worths=np.zeros(total),
        exits=np.zeros(FATES),
    )
    slots = slots_for(states, size)
    rows = function.buffer()
    source = 0
    while source < size:
        monitor.tick(f"{size:,} states")
        source, problem = _fill(code, rows, slots, states, out, source)
        if problem > 0:
            raise MemoryError
        rows = checked_rows(problem, rows, function, states[min(source, size - 1)])
    out.indptr[size:] = out.indptr[size]
    for array in (out.targets, out.weights):
        array.resize(int(out.indptr[size]), refcheck=False)
    matrix = sparse.csr_array((out.weights, out.targets, out.indptr), shape=(total, total))
    return Truncation(
        matrix=matrix,
        discrete=code.discrete,
        leaving=out.leaving,
        leaking=out.leaking,
        stuck=out.stuck,
        levels=out.levels,
        leak_worths=out.leak_worths,
    )


def checked_rows(problem: int, rows: np.ndarray, function: SuccessorFunction, state: np.ndarray) -> np.ndarray:
    """The buffer to go on with, after a kernel has returned `problem` while it expanded `state`."""
    if problem == NO_ROOM:
        return enlarged(rows, function, state)
    if problem < 0:
        raise Fault(rows[0, : len(state)] if problem == BAD_FORMULA else state, problem == BAD_FORMULA)
    return rows
