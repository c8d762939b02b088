"""Lumping the scout's states into a small chain. Each goes to the node of its rarest cell."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import with_short_indices
from bluemoon.compiler.calls import as_double
from bluemoon.jit import kernel
from bluemoon.monitor import Monitor
from bluemoon.scouting.scout import Report
from bluemoon.simulation.survey import LEVEL, Surveyor, inspect, is_end, list_cells, moves, node_of, noted, slot_of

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
def _assign(surveyor: Surveyor, report: Report, homes: np.ndarray, notes: np.ndarray, ends: np.ndarray) -> None:
    """Find each state's rarest cell. Every cell is also given the number of some state in it, as its node for now."""
    for state in range(len(homes)):
        inspect(surveyor, report.states[state])
        for column in range(LEVEL):
            notes[state, column] = noted(surveyor, column)
        least, ends[state] = np.inf, state > 0 and is_end(surveyor)
        for position in range(list_cells(surveyor) if state else 0):
            slot = slot_of(surveyor.cells.keys, surveyor.found[position])
            if surveyor.cells.nodes[slot] < 0 or report.weights[state] > report.weights[surveyor.cells.nodes[slot]]:
                surveyor.cells.nodes[slot] = state
            if report.flows[slot] < least:
                least, homes[state] = report.flows[slot], slot


class _Rows(NamedTuple):
    """`places` holds each node's last position in `targets`."""

    indptr: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    places: np.ndarray
    leaving: np.ndarray
    slowest: np.ndarray


@kernel
def _connect(surveyor: Surveyor, states: np.ndarray, ends: np.ndarray, rows: _Rows, state: int) -> int:
    """Write rows from `state` on, while there is room for a moment's work. Returns the next state."""
    effort = 0
    while state < len(states) and effort < _MOVES_PER_CALL:
        entry = rows.indptr[state]
        count, leaving = (0, 0.0) if ends[state] else moves(surveyor, states[state])
        for row in range(count):
            node, complete = node_of(surveyor) if inspect(surveyor, surveyor.rows[row]) else (FRONTIER, False)
            node, rate = node if complete else FRONTIER, as_double(surveyor.rows[row, surveyor.words])
            if rows.places[node] < rows.indptr[state]:
                rows.places[node], rows.targets[entry], rows.rates[entry], entry = entry, node, 0.0, entry + 1
            rows.rates[rows.places[node]] += rate
            rows.slowest[0] = min(rows.slowest[0], rate)
        rows.leaving[state], rows.indptr[state + 1] = leaving if count >= 0 else np.nan, entry
        state, effort = state + 1, effort + max(count, 0) + 1
    return state


def lumped(surveyor: Surveyor, report: Report, monitor: Monitor) -> Lumps:
    """This also gives the surveyor's cells their nodes and ranks."""
    size, cells = len(report.states), surveyor.cells
    homes, notes, ends = np.zeros(size, np.int64), np.empty((size, LEVEL)), np.zeros(size, np.bool_)
    _assign(surveyor, report, homes, notes, ends)
    inhabited, numbers = np.unique(homes[1:], return_inverse=True)
    nodes, visited = np.append(START, FIRST_CELL + numbers), cells.nodes >= 0
    # A cell whose states all have rarer ones borrows the node of one of them, as a last resort.
    cells.nodes[visited], cells.ranks[visited] = nodes[cells.nodes[visited]], 1e300
    cells.nodes[inhabited], cells.ranks[inhabited] = FIRST_CELL + np.arange(len(inhabited)), report.flows[inhabited]

    room, count = report.moves + 2 * len(surveyor.rows), FIRST_CELL + len(inhabited)
    rows = _Rows(
        np.zeros(size + 1, np.int64), np.empty(room, np.int32), np.empty(room), np.full(count, -1), np.empty(size),
        np.array([np.inf]),
    )  # fmt: skip
    done = 0
    while done < size:
        monitor.tick("sketching")
        done = _connect(surveyor, report.states, ends, rows, done)
    used = slice(rows.indptr[-1])
    rates = sparse.csr_array((rows.rates[used], rows.targets[used], rows.indptr), (size, count))
    return Lumps(nodes, notes, ends, rows.leaving, with_short_indices(rates), float(rows.slowest[0]))
