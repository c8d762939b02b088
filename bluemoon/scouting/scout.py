"""The scout: a weighted sample of the states that runs pass through, with about as many in a rare cell as in any other.

It follows the flow of probability from the start, looking at every successor. The *flow* of a cell is the weight that
has entered it so far. A state is kept for certain if it has a fair share of the flow of one of its cells, and otherwise
by Russian roulette. So the cost goes with the number of cells, however rare they are and however long runs stay there.
"""

from typing import NamedTuple

import numpy as np

from bluemoon.chains.table import EMPTY, find_slot, slot_count
from bluemoon.compiler.calls import as_double
from bluemoon.simulation.model_walker import RARE_RATE, TERMINAL_REWARD
from bluemoon.simulation.successor_generator import (
    SuccessorGenerator,
    inspect,
    is_end,
    list_cells,
    moves,
    noted,
    slot_of,
)
from bluemoon.support.background import Tick
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.limits import MOVES_PER_CALL, TINY
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

_MOST_STATES = 2**20  # as many as a chain that is simulated on, so the memory is about the same
# What a step within a cell adds to its flow: enough to end any sojourn, and too little to cut a short one off.
_INNER_SHARE = 1 / 64
# Until the goal is found. Should it be far rarer, the frontier says so, and the scout goes again.
_PRESUMED_GAIN = 1e-25
_SEEN, _AWAITED, _VISITED = range(3)  # the stages of a cell: a state in it has been looked at, queued, or left again
# The scout's counters: the two ends of its queue, and how many states, cells, steps, moves and turns there have been.
_HEAD, _TAIL, _STATES, _CELLS, _STEPS, _MOVES, _TURN, _COUNTERS = range(8)


class Parameters(NamedTuple):
    """How thoroughly the scout is to go, and when it gives up."""

    visits: float  # that each cell is to get, roughly. With 0, it goes to each cell once
    least_share: float  # of the flow into the goal, below which a cell is left out
    discount: float  # the rate at which flow fades, for want of time
    most_cells: int
    most_moves: int


class Report(NamedTuple):
    """What the scout has seen."""

    states: np.ndarray  # those that it visited, the start first
    weights: np.ndarray  # how often a run is in each
    flows: np.ndarray  # into each slot of the generator's cells
    steps: int
    moves: int
    finished: bool  # false if it gave up
    unvisited: float  # the weight that was still waiting, as a share of the flow into the goal


class _Workspace(NamedTuple):
    states: np.ndarray
    slots: np.ndarray  # a hash table of their numbers
    pending: np.ndarray  # for each state, the weight with which it waits in the queue
    weights: np.ndarray  # and that with which it has been visited
    queue: np.ndarray  # a ring
    flows: np.ndarray  # for each slot of the cells
    stages: np.ndarray  # the same
    turns: np.ndarray  # the same: when a state in that cell was last left
    counters: np.ndarray
    gained: np.ndarray  # the flow into the goal


@inlined
def _add_flow(generator: SuccessorGenerator, workspace: _Workspace, flow: float, stage: int) -> tuple[int, float, bool]:
    """Adds a flow to the inspected state's cells, whose slots then stand in the generator's `found`.

    Returns their number, the least of their flows, and whether any has yet to reach the `stage`.
    """
    keys = generator.cells.keys
    count = list_cells(generator)
    least_flow = np.inf
    is_fresh = False
    for position in range(count):
        slot = slot_of(keys, generator.found[position])
        is_new = not keys[slot]
        workspace.counters[_CELLS] += is_new
        keys[slot] = generator.found[position]
        generator.found[position] = slot
        is_inner_step = workspace.turns[slot] == workspace.counters[_TURN]
        workspace.flows[slot] += flow * _INNER_SHARE if is_inner_step else flow
        least_flow = min(least_flow, workspace.flows[slot])
        is_fresh = is_fresh or workspace.stages[slot] < stage
    return count, least_flow, is_fresh


@inlined
def _roulette(weight: float, fair_share: float, bits: np.uint64) -> float:
    """A weight with the same mean that is either 0 or at least the `fair_share`."""
    if weight >= fair_share:
        return weight
    if uniform(bits) * fair_share < weight:
        return fair_share
    return 0.0


@inlined
def _enqueue(generator: SuccessorGenerator, workspace: _Workspace, row: int, weight: float) -> None:
    """Lets the successor in this `row` wait for a visit with so much more weight."""
    counters = workspace.counters
    slot = find_slot(workspace.slots, workspace.states, generator.rows, row)
    if workspace.slots[slot] == EMPTY:
        for word in range(generator.words):
            workspace.states[counters[_STATES], word] = generator.rows[row, word]
        workspace.slots[slot] = counters[_STATES]
        counters[_STATES] += 1
    state = workspace.slots[slot]
    if not workspace.pending[state]:
        workspace.queue[counters[_TAIL] % len(workspace.queue)] = state
        counters[_TAIL] += 1
    workspace.pending[state] += weight


@inlined
def _offer(
    generator: SuccessorGenerator, parameters: Parameters, workspace: _Workspace, row: int, flow: float, bits: np.uint64
) -> None:
    """Passes a flow to the inspected successor in this `row`, and queues that unless it is negligible or unlucky."""
    count, least_flow, is_fresh = _add_flow(generator, workspace, flow, _AWAITED)
    if noted(generator, TERMINAL_REWARD) or noted(generator, RARE_RATE):
        workspace.gained[0] += flow
    weight = flow if is_fresh else _roulette(flow, least_flow / parameters.visits, bits)
    is_negligible = least_flow < parameters.least_share * (workspace.gained[0] or _PRESUMED_GAIN)
    if not weight or (is_negligible and not is_end(generator)):
        return
    for position in range(count):
        slot = generator.found[position]
        workspace.stages[slot] = max(workspace.stages[slot], _AWAITED)
    _enqueue(generator, workspace, row, weight)


@inlined
def _visit(
    generator: SuccessorGenerator, parameters: Parameters, workspace: _Workspace, weight: float, bits: np.uint64
) -> float:
    """Returns the weight with which the inspected state is visited, which may be 0, and marks its cells.

    They may have gained flow since it was offered, so it plays roulette once more.
    """
    count, least_flow, is_fresh = _add_flow(generator, workspace, 0.0, _VISITED)
    if not is_fresh:
        weight = _roulette(weight, least_flow / parameters.visits, bits)
    if weight:
        for position in range(count):
            workspace.stages[generator.found[position]] = _VISITED
            workspace.turns[generator.found[position]] = workspace.counters[_TURN]
    return weight


@kernel
def _advance(
    generator: SuccessorGenerator, parameters: Parameters, workspace: _Workspace, counter: np.uint64
) -> tuple[np.uint64, bool]:
    """Visits the states in the queue for a moment. Returns the random counter, and whether there is room to go on."""
    counters = workspace.counters
    pause_at = counters[_MOVES] + MOVES_PER_CALL
    while counters[_HEAD] < counters[_TAIL] and counters[_MOVES] < pause_at:
        state = workspace.queue[counters[_HEAD] % len(workspace.queue)]
        weight = workspace.pending[state]
        workspace.pending[state] = 0.0
        counter += STRIDE
        counters[_HEAD] += 1
        counters[_TURN] += 1
        counters[_MOVES] += 1
        is_start = state == 0  # which lies in no cell, since a run that returns to it may end
        if not is_start:
            inspect(generator, workspace.states[state])
            weight = _visit(generator, parameters, workspace, weight, scramble(counter))
        workspace.weights[state] += weight
        if not weight or (not is_start and is_end(generator)):
            continue

        count, leaving = moves(generator, workspace.states[state])
        counters[_STEPS] += 1
        for row in range(count):
            if counters[_CELLS] > parameters.most_cells or counters[_STATES] == len(workspace.states):
                return counter, False
            rate = as_double(generator.rows[row, generator.words])
            flow = weight * (rate / (leaving + parameters.discount))
            counter += STRIDE
            counters[_MOVES] += 1
            if inspect(generator, generator.rows[row]):
                _offer(generator, parameters, workspace, row, max(flow, TINY), scramble(counter))
    return counter, counters[_MOVES] < parameters.most_moves


def scout(generator: SuccessorGenerator, start: np.ndarray, parameters: Parameters, tick: Tick) -> Report:
    """Sends the scout out from the `start`. It fills the generator's table of cells, and is the same every time.

    Faults are left for a real run to meet.
    """
    room = int(min(parameters.most_moves, 64 * parameters.most_cells, _MOST_STATES))
    cells = len(generator.cells.keys)
    workspace = _Workspace(
        states=np.empty((room, len(start)), np.int64),
        slots=np.full(slot_count(room - 1), EMPTY, np.int32),
        pending=np.zeros(room),
        weights=np.zeros(room),
        queue=np.zeros(room, np.int32),
        flows=np.zeros(cells),
        stages=np.zeros(cells, np.int8),
        turns=np.zeros(cells, np.int32),
        counters=np.zeros(_COUNTERS, np.int64),
        gained=np.zeros(1),
    )
    workspace.states[0] = start
    workspace.pending[0] = 1.0
    workspace.counters[[_TAIL, _STATES]] = 1
    counter = stream("scout")
    has_room = True
    while has_room and workspace.counters[_HEAD] < workspace.counters[_TAIL]:
        tick()
        counter, has_room = _advance(generator, parameters, workspace, np.uint64(counter))
    visited = np.flatnonzero(workspace.weights[: workspace.counters[_STATES]])
    unvisited = float(workspace.pending.sum()) / max(float(workspace.gained[0]), TINY**0.5)
    steps, moves = workspace.counters[[_STEPS, _MOVES]].tolist()
    return Report(
        states=workspace.states[visited],
        weights=workspace.weights[visited],
        flows=workspace.flows,
        steps=steps,
        moves=moves,
        finished=has_room,
        unvisited=unvisited,
    )
