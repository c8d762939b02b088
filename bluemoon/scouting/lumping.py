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
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.limits import MOVES_PER_CALL
from bluemoon.support.monitor import Monitor

# The nodes of a sketch: the start, all that the scout left unvisited, all states with no way out, and then the cells.
START, FRONTIER, STUCK, FIRST_CELL = range(4)


class Lumps(NamedTuple):
    """The scout's states, sorted into nodes. Each array has an entry or a row for each state."""

    nodes: np.ndarray
    notes: np.ndarray  # what the probe says of it
    ends: np.ndarray  # whether runs end there
    leaving: np.ndarray  # its exit rate, which is NaN at a fault
    rates: sparse.csr_array  # its rates into the nodes
    slowest: float  # the least rate of any move


@kernel
def _find_rarest_cells(
    generator: SuccessorGenerator, report: Report, homes: np.ndarray, notes: np.ndarray, ends: np.ndarray
) -> None:
    """Puts the slot of each state's rarest cell into `homes`, and fills `notes` and `ends` as in `Lumps`.

    Every cell is also given the number of the heaviest state in it, as its node for now. The start lies in no cell.
    """
    cells = generator.cells
    for state in range(len(homes)):
        inspect(generator, report.states[state])
        for column in range(LEVEL):
            notes[state, column] = noted(generator, column)
        if state == START:
            continue
        ends[state] = is_end(generator)
        least_flow = np.inf
        for position in range(list_cells(generator)):
            slot = slot_of(cells.keys, generator.found[position])
            heaviest = cells.nodes[slot]
            if heaviest < 0 or report.weights[state] > report.weights[heaviest]:
                cells.nodes[slot] = state
            if report.flows[slot] < least_flow:
                least_flow = report.flows[slot]
                homes[state] = slot


class _Rows(NamedTuple):
    """The matrix `Lumps.rates` while it is being written, with `leaving` and `slowest` as there."""

    indptr: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    last_entries: np.ndarray  # for each node, its last position in `targets`
    leaving: np.ndarray
    slowest: np.ndarray


@inlined
def _node_of_successor(generator: SuccessorGenerator, row: int) -> int:
    """It is the frontier for a state that has a fault, or that lies in a cell which the scout has not visited."""
    if not inspect(generator, generator.rows[row]):
        return FRONTIER
    node, are_all_visited = node_of(generator)
    return node if are_all_visited else FRONTIER


@kernel
def _connect(generator: SuccessorGenerator, states: np.ndarray, ends: np.ndarray, rows: _Rows, state: int) -> int:
    """Writes the rows from that of this `state` on, for a moment. Returns the next state."""
    work = 0
    while state < len(states) and work < MOVES_PER_CALL:
        first_entry = rows.indptr[state]
        entry = first_entry
        count, leaving = (0, 0.0) if ends[state] else moves(generator, states[state])
        for row in range(count):
            node = _node_of_successor(generator, row)
            rate = as_double(generator.rows[row, generator.words])
            if rows.last_entries[node] < first_entry:  # the first move into this node
                rows.last_entries[node] = entry
                rows.targets[entry] = node
                rows.rates[entry] = 0.0
                entry += 1
            rows.rates[rows.last_entries[node]] += rate
            rows.slowest[0] = min(rows.slowest[0], rate)
        rows.leaving[state] = leaving if count >= 0 else np.nan
        rows.indptr[state + 1] = entry
        state += 1
        work += max(count, 0) + 1
    return state


def lumped(generator: SuccessorGenerator, report: Report, monitor: Monitor) -> Lumps:
    """Sorts the scout's states into nodes. This also gives the generator's cells their nodes and ranks."""
    size = len(report.states)
    homes = np.zeros(size, np.int64)
    notes = np.empty((size, LEVEL))
    ends = np.zeros(size, np.bool_)
    _find_rarest_cells(generator, report, homes, notes, ends)
    inhabited, numbers = np.unique(homes[1:], return_inverse=True)
    nodes = np.append(START, FIRST_CELL + numbers)

    # A cell whose states all have rarer ones borrows the node of one of them, as a last resort.
    cells = generator.cells
    is_visited = cells.nodes >= 0
    cells.nodes[is_visited] = nodes[cells.nodes[is_visited]]
    cells.ranks[is_visited] = 1e300
    cells.nodes[inhabited] = FIRST_CELL + np.arange(len(inhabited))
    cells.ranks[inhabited] = report.flows[inhabited]

    node_count = FIRST_CELL + len(inhabited)
    rows = _rows_of(generator, report, ends, node_count, monitor)
    used = slice(rows.indptr[-1])
    rates = sparse.csr_array((rows.rates[used], rows.targets[used], rows.indptr), (size, node_count))
    return Lumps(
        nodes=nodes,
        notes=notes,
        ends=ends,
        leaving=rows.leaving,
        rates=with_short_indices(rates),
        slowest=float(rows.slowest[0]),
    )


def _rows_of(
    generator: SuccessorGenerator, report: Report, ends: np.ndarray, node_count: int, monitor: Monitor
) -> _Rows:
    """The rates from each state into the nodes."""
    size = len(report.states)
    room = report.moves + 2 * len(generator.rows)
    rows = _Rows(
        indptr=np.zeros(size + 1, np.int64),
        targets=np.empty(room, np.int32),
        rates=np.empty(room),
        last_entries=np.full(node_count, -1),
        leaving=np.empty(size),
        slowest=np.array([np.inf]),
    )
    done = 0
    while done < size:
        monitor.tick("sketching")
        done = _connect(generator, report.states, ends, rows, done)
    return rows
