"""The scout: a weighted sample of the states that runs pass through, with about as many in a rare cell as in any other.

It follows the flow of probability from the start, looking at every successor. The *flow* of a cell is the weight that
has entered it so far. A state is kept for certain if it has a fair share of the flow of one of its cells, and otherwise
by Russian roulette. So the cost goes with the number of cells, however rare they are and however long runs stay there.
"""

from typing import NamedTuple

import numpy as np

from bluemoon.background import Tick
from bluemoon.chains.table import EMPTY, find_slot, slot_count
from bluemoon.compiler.calls import as_double
from bluemoon.jit import inlined, kernel
from bluemoon.randomness import STRIDE, scramble, stream, uniform
from bluemoon.simulation.model_walker import RARE_RATE, WORTH
from bluemoon.simulation.survey import Surveyor, inspect, is_end, list_cells, moves, noted, slot_of

_MOVES_PER_CALL = 2**16  # a few milliseconds, so that timeouts and Ctrl-C are prompt
_MOST_STATES = 2**20  # as many as a chain that is simulated on, so the memory is about the same
_STAY = 1 / 64  # what a step within a cell adds to its flow: enough to end any stay, too little to cut a short one off
_LEAST_FLOW = 1e-300  # a smaller one counts as this, since it may still lead into a long stay
# Until the goal is found. Should it be far rarer, the frontier says so, and the scout goes again.
_PRESUMED_GAIN = 1e-25
_SEEN, _AWAITED, _VISITED = range(3)
_HEAD, _TAIL, _STATES, _CELLS, _STEPS, _MOVES, _TURN, _CURSORS = range(8)


class Orders(NamedTuple):
    """Give each cell about `visits`, and leave out what has less than `least_share` of the flow into the goal.

    With no visits, it goes to each cell once. Flow fades at the rate `discount`, for want of time. The scout gives up
    at `most_cells` or `most_moves`.
    """

    visits: float
    least_share: float
    discount: float
    most_cells: int
    most_moves: int


class Report(NamedTuple):
    """The states visited, the start first, and how often a run is there. `flows` goes with the surveyor's cells."""

    states: np.ndarray
    weights: np.ndarray
    flows: np.ndarray
    steps: int
    moves: int
    finished: bool
    unvisited: float  # the weight that was still waiting, as a share of the flow into the goal


class _Books(NamedTuple):
    """`pending` is the weight of a state that waits in the ring `queue`. `turns` says when a cell was last left."""

    states: np.ndarray
    slots: np.ndarray
    pending: np.ndarray
    weights: np.ndarray
    queue: np.ndarray
    flows: np.ndarray
    stages: np.ndarray
    turns: np.ndarray
    cursors: np.ndarray
    gained: np.ndarray


@inlined
def _tally(surveyor: Surveyor, books: _Books, flow: float, stage: int) -> tuple[int, float, bool]:
    """Add to the inspected state's cells, whose slots then stand in `found`.

    Returns their number, the least of their flows, and whether any has yet to reach the `stage`.
    """
    keys, count, least, fresh = surveyor.cells.keys, list_cells(surveyor), np.inf, False
    for position in range(count):
        slot = slot_of(keys, surveyor.found[position])
        books.cursors[_CELLS] += not keys[slot]
        keys[slot], surveyor.found[position] = surveyor.found[position], slot
        books.flows[slot] += flow * _STAY if books.turns[slot] == books.cursors[_TURN] else flow
        least, fresh = min(least, books.flows[slot]), fresh or books.stages[slot] < stage
    return count, least, fresh


@inlined
def _roulette(weight: float, target: float, bits: np.uint64) -> float:
    return weight if weight >= target else target if uniform(bits) * target < weight else 0.0


@inlined
def _offer(surveyor: Surveyor, orders: Orders, books: _Books, row: int, flow: float, bits: np.uint64) -> None:
    count, least, fresh = _tally(surveyor, books, flow, _AWAITED)
    if noted(surveyor, WORTH) or noted(surveyor, RARE_RATE):
        books.gained[0] += flow
    weight = flow if fresh else _roulette(flow, least / orders.visits, bits)
    negligible = least < orders.least_share * (books.gained[0] or _PRESUMED_GAIN)
    if not weight or (negligible and not is_end(surveyor)):
        return
    for position in range(count):
        books.stages[surveyor.found[position]] = max(books.stages[surveyor.found[position]], _AWAITED)
    slot, cursors = find_slot(books.slots, books.states, surveyor.rows, row), books.cursors
    if books.slots[slot] == EMPTY:
        for word in range(surveyor.words):
            books.states[cursors[_STATES], word] = surveyor.rows[row, word]
        books.slots[slot], cursors[_STATES] = cursors[_STATES], cursors[_STATES] + 1
    if not books.pending[books.slots[slot]]:
        books.queue[cursors[_TAIL] % len(books.queue)], cursors[_TAIL] = books.slots[slot], cursors[_TAIL] + 1
    books.pending[books.slots[slot]] += weight


@kernel
def _advance(surveyor: Surveyor, orders: Orders, books: _Books, counter: np.uint64) -> tuple[np.uint64, bool]:
    """Visit the states in the queue for a moment. Also returns whether there is room to go on."""
    cursors, pause = books.cursors, books.cursors[_MOVES] + _MOVES_PER_CALL
    while cursors[_HEAD] < cursors[_TAIL] and cursors[_MOVES] < pause:
        state, counter = books.queue[cursors[_HEAD] % len(books.queue)], counter + STRIDE
        weight, books.pending[state] = books.pending[state], 0.0
        cursors[_HEAD], cursors[_TURN], cursors[_MOVES] = cursors[_HEAD] + 1, cursors[_TURN] + 1, cursors[_MOVES] + 1
        if state:  # the start lies in no cell, since a run that returns to it may end
            inspect(surveyor, books.states[state])
            # Its cells may have gained flow since it was offered.
            count, least, fresh = _tally(surveyor, books, 0.0, _VISITED)
            weight = weight if fresh else _roulette(weight, least / orders.visits, scramble(counter))
            for position in range(count if weight else 0):
                books.stages[surveyor.found[position]], books.turns[surveyor.found[position]] = _VISITED, cursors[_TURN]
        books.weights[state] += weight
        if not weight or (state and is_end(surveyor)):
            continue
        count, leaving = moves(surveyor, books.states[state])
        cursors[_STEPS] += 1
        for row in range(count):
            if cursors[_CELLS] > orders.most_cells or cursors[_STATES] == len(books.states):
                return counter, False
            flow = weight * (as_double(surveyor.rows[row, surveyor.words]) / (leaving + orders.discount))
            counter, cursors[_MOVES] = counter + STRIDE, cursors[_MOVES] + 1
            if inspect(surveyor, surveyor.rows[row]):
                _offer(surveyor, orders, books, row, max(flow, _LEAST_FLOW), scramble(counter))
    return counter, cursors[_MOVES] < orders.most_moves


def scout(surveyor: Surveyor, start: np.ndarray, orders: Orders, tick: Tick) -> Report:
    """It fills the surveyor's table of cells, and is the same every time. Faults are left for a real run to meet."""
    room, cells = int(min(orders.most_moves, 64 * orders.most_cells, _MOST_STATES)), len(surveyor.cells.keys)
    books = _Books(
        np.empty((room, len(start)), np.int64), np.full(slot_count(room - 1), EMPTY, np.int32),
        np.zeros(room), np.zeros(room), np.zeros(room, np.int32),
        np.zeros(cells), np.zeros(cells, np.int8), np.zeros(cells, np.int32),
        np.zeros(_CURSORS, np.int64), np.zeros(1),
    )  # fmt: skip
    books.states[0], books.pending[0], books.cursors[[_TAIL, _STATES]] = start, 1.0, 1
    counter, has_room = stream("scout"), True
    while has_room and books.cursors[_HEAD] < books.cursors[_TAIL]:
        tick()
        counter, has_room = _advance(surveyor, orders, books, np.uint64(counter))
    visited = np.flatnonzero(books.weights[: books.cursors[_STATES]])
    unvisited = float(books.pending.sum()) / max(float(books.gained[0]), _LEAST_FLOW**0.5)
    steps, moves = books.cursors[[_STEPS, _MOVES]].tolist()
    return Report(books.states[visited], books.weights[visited], books.flows, steps, moves, has_room, unvisited)
