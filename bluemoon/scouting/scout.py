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
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

_MOVES_PER_CALL = 2**16  # a few milliseconds, so that timeouts and Ctrl-C are prompt
_MOST_STATES = 2**20  # as many as a chain that is simulated on, so the memory is about the same
_STAY = 1 / 64  # what a step within a cell adds to its flow: enough to end any stay, too little to cut a short one off
_LEAST_FLOW = 1e-300  # a smaller one counts as this, since it may still lead into a long sojourn
# Until the goal is found. Should it be far rarer, the frontier says so, and the scout goes again.
_PRESUMED_GAIN = 1e-25
_SEEN, _AWAITED, _VISITED = range(3)
_HEAD, _TAIL, _STATES, _CELLS, _STEPS, _MOVES, _TURN, _CURSORS = range(8)


class Parameters(NamedTuple):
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
    """The states visited, the start first, and how often a run is there. `flows` goes with the generator's cells."""

    states: np.ndarray
    weights: np.ndarray
    flows: np.ndarray
    steps: int
    moves: int
    finished: bool
    unvisited: float  # the weight that was still waiting, as a share of the flow into the goal


class _Workspace(NamedTuple):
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
def _tally(generator: SuccessorGenerator, workspace: _Workspace, flow: float, stage: int) -> tuple[int, float, bool]:
    """Add to the inspected state's cells, whose slots then stand in `found`.

    Returns their number, the least of their flows, and whether any has yet to reach the `stage`.
    """
    keys = generator.cells.keys
    count = list_cells(generator)
    least = np.inf
    fresh = False
    for position in range(count):
        slot = slot_of(keys, generator.found[position])
        workspace.cursors[_CELLS] += not keys[slot]
        keys[slot] = generator.found[position]
        generator.found[position] = slot
        workspace.flows[slot] += flow * _STAY if workspace.turns[slot] == workspace.cursors[_TURN] else flow
        least = min(least, workspace.flows[slot])
        fresh = fresh or workspace.stages[slot] < stage
    return count, least, fresh


@inlined
def _roulette(weight: float, target: float, bits: np.uint64) -> float:
    return weight if weight >= target else target if uniform(bits) * target < weight else 0.0


@inlined
def _offer(
    generator: SuccessorGenerator, parameters: Parameters, workspace: _Workspace, row: int, flow: float, bits: np.uint64
) -> None:
    count, least, fresh = _tally(generator, workspace, flow, _AWAITED)
    if noted(generator, TERMINAL_REWARD) or noted(generator, RARE_RATE):
        workspace.gained[0] += flow
    weight = flow if fresh else _roulette(flow, least / parameters.visits, bits)
    negligible = least < parameters.least_share * (workspace.gained[0] or _PRESUMED_GAIN)
    if not weight or (negligible and not is_end(generator)):
        return
    for position in range(count):
        workspace.stages[generator.found[position]] = max(workspace.stages[generator.found[position]], _AWAITED)
    slot = find_slot(workspace.slots, workspace.states, generator.rows, row)
    cursors = workspace.cursors
    if workspace.slots[slot] == EMPTY:
        for word in range(generator.words):
            workspace.states[cursors[_STATES], word] = generator.rows[row, word]
        workspace.slots[slot] = cursors[_STATES]
        cursors[_STATES] = cursors[_STATES] + 1
    if not workspace.pending[workspace.slots[slot]]:
        workspace.queue[cursors[_TAIL] % len(workspace.queue)] = workspace.slots[slot]
        cursors[_TAIL] = cursors[_TAIL] + 1
    workspace.pending[workspace.slots[slot]] += weight


@kernel
def _advance(
    generator: SuccessorGenerator, parameters: Parameters, workspace: _Workspace, counter: np.uint64
) -> tuple[np.uint64, bool]:
    """Visit the states in the queue for a moment. Also returns whether there is room to go on."""
    cursors = workspace.cursors
    pause = workspace.cursors[_MOVES] + _MOVES_PER_CALL
    while cursors[_HEAD] < cursors[_TAIL] and cursors[_MOVES] < pause:
        state = workspace.queue[cursors[_HEAD] % len(workspace.queue)]
        counter = counter + STRIDE
        weight = workspace.pending[state]
        workspace.pending[state] = 0.0
        cursors[_HEAD], cursors[_TURN], cursors[_MOVES] = cursors[_HEAD] + 1, cursors[_TURN] + 1, cursors[_MOVES] + 1
        if state:  # the start lies in no cell, since a run that returns to it may end
            inspect(generator, workspace.states[state])
            # Its cells may have gained flow since it was offered.
            count, least, fresh = _tally(generator, workspace, 0.0, _VISITED)
            weight = weight if fresh else _roulette(weight, least / parameters.visits, scramble(counter))
            for position in range(count if weight else 0):
                workspace.stages[generator.found[position]] = _VISITED
                workspace.turns[generator.found[position]] = cursors[_TURN]
        workspace.weights[state] += weight
        if not weight or (state and is_end(generator)):
            continue
        count, leaving = moves(generator, workspace.states[state])
        cursors[_STEPS] += 1
        for row in range(count):
            if cursors[_CELLS] > parameters.most_cells or cursors[_STATES] == len(workspace.states):
                return counter, False
            flow = weight * (as_double(generator.rows[row, generator.words]) / (leaving + parameters.discount))
            counter = counter + STRIDE
            cursors[_MOVES] = cursors[_MOVES] + 1
            if inspect(generator, generator.rows[row]):
                _offer(generator, parameters, workspace, row, max(flow, _LEAST_FLOW), scramble(counter))
    return counter, cursors[_MOVES] < parameters.most_moves


def scout(generator: SuccessorGenerator, start: np.ndarray, parameters: Parameters, tick: Tick) -> Report:
    """It fills the generator's table of cells, and is the same every time. Faults are left for a real run to meet."""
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
        cursors=np.zeros(_CURSORS, np.int64),
        gained=np.zeros(1),
    )
    workspace.states[0] = start
    workspace.pending[0] = 1.0
    workspace.cursors[[_TAIL, _STATES]] = 1
    counter = stream("scout")
    has_room = True
    while has_room and workspace.cursors[_HEAD] < workspace.cursors[_TAIL]:
        tick()
        counter, has_room = _advance(generator, parameters, workspace, np.uint64(counter))
    visited = np.flatnonzero(workspace.weights[: workspace.cursors[_STATES]])
    unvisited = float(workspace.pending.sum()) / max(float(workspace.gained[0]), _LEAST_FLOW**0.5)
    steps, moves = workspace.cursors[[_STEPS, _MOVES]].tolist()
    return Report(
        states=workspace.states[visited],
        weights=workspace.weights[visited],
        flows=workspace.flows,
        steps=steps,
        moves=moves,
        finished=has_room,
        unvisited=unvisited,
    )
