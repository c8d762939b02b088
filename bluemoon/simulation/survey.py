"""Looking at every successor of a state of the compiled model, and telling which cells each lies in.

A *layer* holds the states that have made the same progress towards the goal, and agree in the first few features. A
*cell* is a layer, or the part of it in which one further feature has one unusual value. So a state lies in a few cells,
and a model of any size has few in all.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.chains.table import slot_count
from bluemoon.clocks.clockwork import ClockCode
from bluemoon.compiler.calls import as_double, as_word, call, expand
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.successors import NO_ROOM
from bluemoon.jit import inlined, kernel, subroutine
from bluemoon.model.faults import Fault
from bluemoon.randomness import STRIDE, scramble
from bluemoon.simulation.model_walker import COMMON_RATE, STOP, WORTH, Rules
from bluemoon.simulation.move_listers import UNKNOWN

LEVEL = COMMON_RATE + 1  # what the probe writes after a walker's five values; the features follow
EXACT = -1  # the resolution at which each state is a cell of its own
_MANTISSA_BITS = 52  # of a double
_FINER_LEVELS = 5  # binary digits more than features get. A scout can die out within a wide level, and miss the goal


class Cells(NamedTuple):
    """A hash table of cells, in which 0 is a free slot. Numbers that agree in `resolution` binary digits share a cell.

    A state belongs to the node of its cell with the least `rank`. `usual` holds a value for each feature, of which
    the first `joint` ones make up the layers.
    """

    resolution: int
    joint: int
    usual: np.ndarray
    keys: np.ndarray
    ranks: np.ndarray
    nodes: np.ndarray


class Surveyor(NamedTuple):
    """`probed` holds a state and what the probe says of it, and `found` the keys of its cells.

    A state with a worth ends a run if it `counts_at_once`. With `one_step`, self-loops are moves.
    """

    successors: int
    probe: int
    memory: np.ndarray
    words: int
    discrete: bool
    counts_at_once: bool
    one_step: bool
    cells: Cells
    rows: np.ndarray
    probed: np.ndarray
    found: np.ndarray


class Survey(NamedTuple):
    """All that a surveyor is made from. It can be pickled."""

    successors: MachineCode | ClockCode
    probe: Routine
    most_moves: int
    words: int
    rules: Rules
    cells: Cells

    def surveyor(self) -> Surveyor:
        """One for each thread."""
        clock, features = self.rules.clock, len(self.cells.usual)
        if isinstance(self.successors, ClockCode):
            rows = self.successors.rows(self.most_moves, self.words)
        else:
            rows = np.empty((self.most_moves, self.words + 2), np.int64)
        return Surveyor(
            self.successors.address, self.probe.address, self.probe.memory(), self.words, clock.discrete,
            clock.opens == 0, self.rules.one_step, self.cells, rows,
            np.empty(self.words + LEVEL + 1 + features, np.int64), np.empty(2 + features, np.uint64),
        )  # fmt: skip


def empty_cells(resolution: int, joint: int, usual: np.ndarray, room: int) -> Cells:
    slots = slot_count(room + len(usual) + 1)
    keys, ranks, nodes = np.zeros(slots, np.uint64), np.full(slots, np.inf), np.full(slots, UNKNOWN)
    return Cells(resolution, joint, usual.view(np.int64), keys, ranks, nodes)


@inlined
def moves(surveyor: Surveyor, state: np.ndarray) -> tuple[int, float]:
    """Put each successor and its rate in a row. Returns their number, or minus a fault; and the rate of leaving."""
    rows, words, kept, leaving = surveyor.rows, surveyor.words, 0, 0.0
    count = expand(surveyor.successors, surveyor.discrete, state[:words], rows)
    if count < 0:
        return -(Fault.NO_ROOM.value if count == NO_ROOM else Fault.COMMAND.value), 0.0
    for row in range(count):
        change = int64(surveyor.one_step)
        for word in range(words):
            change |= rows[row, word] ^ state[word]
        if change:
            leaving += as_double(rows[row, words])
            for word in range(words + 1):
                rows[kept, word] = rows[row, word]
            kept += 1
    # Rounding must not give a DTMC a self-loop that it lacks.
    return kept, 1.0 if surveyor.discrete and kept and kept == count else leaving


@inlined
def inspect(surveyor: Surveyor, state: np.ndarray) -> bool:
    """Run the probe on the state. Returns whether that went well."""
    for word in range(np.uint64(surveyor.words)):
        surveyor.probed[word] = state[word]
    return not call(surveyor.probe, surveyor.probed, 0, surveyor.memory)


@inlined
def noted(surveyor: Surveyor, column: int) -> float:
    return float(as_double(surveyor.probed[np.uint64(surveyor.words + column)]))


@inlined
def is_end(surveyor: Surveyor) -> bool:
    worthy = surveyor.counts_at_once and noted(surveyor, WORTH) > 0
    return worthy or noted(surveyor, STOP) != 0


@inlined
def _mixed(key: np.uint64, word: int) -> np.uint64:
    return scramble((key ^ np.uint64(word)) + STRIDE) | np.uint64(1)


@inlined
def _part_of(layer: np.uint64, feature: int, value: int, usual: int, shift: int) -> np.uint64:
    """The key of the part of a layer in which a feature has this value."""
    return _mixed(layer + STRIDE * feature, as_word(as_double(value) - as_double(usual)) >> shift)


@subroutine
def list_cells(surveyor: Surveyor) -> int:
    """Put the keys of the inspected state's cells in `found`, and return their number."""
    cells, found, probed, words = surveyor.cells, surveyor.found, surveyor.probed, surveyor.words
    if is_end(surveyor):
        found[0] = _mixed(_mixed(np.uint64(1), probed[words + STOP]), probed[words + WORTH])
        return 1
    if cells.resolution == EXACT:
        key = np.uint64(2)
        for word in range(words):
            key = _mixed(key, probed[word])
        found[0] = key
        return 1
    shift, first = _MANTISSA_BITS - cells.resolution, np.uint64(words + LEVEL + 1)
    layer, count = _mixed(np.uint64(3), probed[words + LEVEL] >> (shift - _FINER_LEVELS)), np.uint64(1)
    for feature in range(np.uint64(cells.joint)):
        if probed[first + feature] != cells.usual[feature]:
            layer = _part_of(layer, feature, probed[first + feature], cells.usual[feature], shift)
    # These keys do not wait for each other, and no branch depends on a feature.
    for feature in range(np.uint64(cells.joint), np.uint64(len(cells.usual))):
        found[count] = _part_of(layer, feature, probed[first + feature], cells.usual[feature], shift)
        count += np.uint64(probed[first + feature] != cells.usual[feature])
    found[0] = layer
    return int64(count)


@inlined
def slot_of(keys: np.ndarray, key: np.uint64) -> np.uint64:
    """Where the key is, or the free slot where it belongs."""
    mask = np.uint64(len(keys) - 1)
    slot = (key >> np.uint64(1)) & mask
    while keys[slot] and keys[slot] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@inlined
def node_of(surveyor: Surveyor) -> tuple[int, bool]:
    """The inspected state's node, by the cells that have one, or else UNKNOWN; and whether all its cells have one."""
    cells, node, least, complete = surveyor.cells, UNKNOWN, np.inf, True
    for position in range(list_cells(surveyor)):
        slot = slot_of(cells.keys, surveyor.found[position])
        complete &= cells.nodes[slot] != UNKNOWN
        if cells.ranks[slot] < least:
            node, least = int64(cells.nodes[slot]), cells.ranks[slot]
    return node, complete


@kernel
def _leaving(surveyor: Surveyor, state: np.ndarray) -> float:
    return moves(surveyor, state)[1] if inspect(surveyor, state) else 0.0


def inspected(survey: Survey, state: np.ndarray) -> tuple[np.ndarray, float]:
    """What the probe says of a state, and its rate of leaving."""
    surveyor = survey.surveyor()
    return surveyor.probed[survey.words :].view(np.float64), _leaving(surveyor, state)
