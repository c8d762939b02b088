"""Lumping the scout's states into a small chain. Each goes to the node of its rarest cell."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import with_short_indices
from bluemoon.compiler.calls import as_double
from bluemoon.scouting.scout import Report
from bluemoon.simulation.successor_generator import (
    LEVEL,
    SuccessorGenerator,
    inspect,
    is_end,
    list_cells,
    moves,
    node_of,
    noted,
    slot_of,
)
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor

START, FRONTIER, STUCK, FIRST_CELL = range(4)  # the nodes
_MOVES_PER_CALL = 2**16  # a few milliseconds, so that timeouts and Ctrl-C are prompt


class Lumps(NamedTuple):
    """For each state: its node, what the probe says of it, and its rate of leaving, which is NaN at a fault.

    Row k of `rates` holds the rates from state k into the nodes. `slowest` is the least rate of any move.
    """

    nodes: np.ndarray
    notes: np.ndarray
    ends: np.ndarray
    leaving: np.ndarray
    rates: sparse.csr_array
    slowest: float


@kernel
def _assign(
    generator: SuccessorGenerator, report: Report, homes: np.ndarray, notes: np.ndarray, ends: np.ndarray
) -> None:
    """Find each state's rarest cell. Every cell is also given the number of some state in it, as its node for now."""
    for state in range(len(homes)):
        inspect(generator, report.states[state])
        for column in range(LEVEL):
            notes[state, column] = noted(generator, column)
        least = np.inf
        ends[state] = state > 0 and is_end(generator)
        for position in range(list_cells(generator) if state else 0):
            slot = slot_of(generator.cells.keys, generator.found[position])
            if generator.cells.nodes[slot] < 0 or report.weights[state] > report.weights[generator.cells.nodes[slot]]:
                generator.cells.nodes[slot] = state
            if report.flows[slot] < least:
                least = report.flows[slot]
                homes[state] = slot


class _Rows(NamedTuple):
    """`places` holds each node's last position in `targets`."""

    indptr: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    places: np.ndarray
    leaving: np.ndarray
    slowest: np.ndarray


@kernel
def _connect(generator: SuccessorGenerator, states: np.ndarray, ends: np.ndarray, rows: _Rows, state: int) -> int:
    """Write rows from `state` on, while there is room for a moment's work. Returns the next state."""
    effort = 0
    while state < len(states) and effort < _MOVES_PER_CALL:
        entry = rows.indptr[state]
        count, leaving = (0, 0.0) if ends[state] else moves(generator, states[state])
        for row in range(count):
            node, complete = node_of(generator) if inspect(generator, generator.rows[row]) else (FRONTIER, False)
            node = node if complete else FRONTIER
            rate = as_double(generator.rows[row, generator.words])
            if rows.places[node] < rows.indptr[state]:
                rows.places[node] = entry
                rows.targets[entry] = node
                rows.rates[entry] = 0.0
                entry = entry + 1
            rows.rates[rows.places[node]] += rate
            rows.slowest[0] = min(rows.slowest[0], rate)
        rows.leaving[state] = leaving if count >= 0 else np.nan
        rows.indptr[state + 1] = entry
        state = state + 1
        effort = effort + max(count, 0) + 1
    return state


def lumped(generator: SuccessorGenerator, report: Report, monitor: Monitor) -> Lumps:
    """This also gives the generator's cells their nodes and ranks."""
    size = len(report.states)
    cells = generator.cells
    homes = np.zeros(size, np.int64)
    notes = np.empty((size, LEVEL))
    ends = np.zeros(size, np.bool_)
    _assign(generator, report, homes, notes, ends)
    inhabited, numbers = np.unique(homes[1:], return_inverse=True)
    nodes = np.append(START, FIRST_CELL + numbers)
    visited = cells.nodes >= 0
    # A cell whose states all have rarer ones borrows the node of one of them, as a last resort.
    cells.nodes[visited] = nodes[cells.nodes[visited]]
    cells.ranks[visited] = 1e300
    cells.nodes[inhabited] = FIRST_CELL + np.arange(len(inhabited))
    cells.ranks[inhabited] = report.flows[inhabited]

    room = report.moves + 2 * len(generator.rows)
    count = FIRST_CELL + len(inhabited)
    rows = _Rows(
        indptr=np.zeros(size + 1, np.int64),
        targets=np.empty(room, np.int32),
        rates=np.empty(room),
        places=np.full(count, -1),
        leaving=np.empty(size),
        slowest=np.array([np.inf]),
    )
    done = 0
    while done < size:
        monitor.tick("sketching")
        done = _connect(generator, report.states, ends, rows, done)
    used = slice(rows.indptr[-1])
    rates = sparse.csr_array((rows.rates[used], rows.targets[used], rows.indptr), (size, count))
    return Lumps(
        nodes=nodes,
        notes=notes,
        ends=ends,
        leaving=rows.leaving,
        rates=with_short_indices(rates),
        slowest=float(rows.slowest[0]),
    )
