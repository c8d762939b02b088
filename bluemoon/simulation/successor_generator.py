"""Looking at every successor of a state of the compiled model, and telling which cells each lies in.

A *layer* holds the states that have made the same progress towards the goal, and agree in the first few features. A
*cell* is a layer, or the part of it in which one further feature has one unusual value. So a state lies in a few cells,
and a model of any size has few in all.
"""

import sys
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.chains.table import slot_count
from bluemoon.clocks.clockwork import ClockCode
from bluemoon.compiler.calls import as_double, as_word, call, expand
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.successors import NO_ROOM
from bluemoon.model.faults import Fault
from bluemoon.simulation.model_walker import COMMON_RATE, STOP, TERMINAL_REWARD, Rules
from bluemoon.simulation.move_listers import UNKNOWN
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.randomness import STRIDE, scramble

LEVEL = COMMON_RATE + 1  # the note on a state's progress, which follows a walker's five. The features come next
EXACT = -1  # the resolution at which each state is a cell of its own
_MANTISSA_BITS = sys.float_info.mant_dig - 1  # those that a double stores
# Progress gets so many more binary digits than features do. A scout can die out within a wide layer, and miss the goal.
_EXTRA_DIGITS_OF_PROGRESS = 5


class Cells(NamedTuple):
    """A hash table of cells, in which the key 0 is a free slot. `ranks` and `nodes` go by the slots.

    Numbers that agree in `resolution` binary digits share a cell. `usual` holds the bits of each feature's usual value,
    and the first `joint` features make up the layers. A state belongs to the node of its cell with the least rank.
    """

    resolution: int
    joint: int
    usual: np.ndarray
    keys: np.ndarray
    ranks: np.ndarray
    nodes: np.ndarray


class SuccessorGenerator(NamedTuple):
    """The compiled code that lists and probes states, with the room that it works in."""

    successors: int  # the address of the successor function
    probe: int  # the address of the probe
    memory: np.ndarray  # the probe's
    words: int  # of a state
    discrete: bool
    counts_at_once: bool  # whether a terminal reward ends a run from the time 0 on
    one_step: bool  # whether self-loops are moves
    cells: Cells
    rows: np.ndarray  # for each move, its target's words and the bits of its rate
    probed: np.ndarray  # the state that was last inspected, and the probe's notes on it
    found: np.ndarray  # the keys of that state's cells


class GeneratorRecipe(NamedTuple):
    """All that a generator is made from. It can be pickled."""

    successors: MachineCode | ClockCode
    probe: Routine
    most_moves: int
    words: int
    rules: Rules
    cells: Cells

    def generator(self) -> SuccessorGenerator:
        """Make a generator. Each thread needs its own."""
        bounds = self.rules.bounds
        features = len(self.cells.usual)
        if isinstance(self.successors, ClockCode):
            rows = self.successors.rows(self.most_moves, self.words)
        else:
            rows = np.empty((self.most_moves, self.words + 2), np.int64)
        return SuccessorGenerator(
            successors=self.successors.address,
            probe=self.probe.address,
            memory=self.probe.memory(),
            words=self.words,
            discrete=bounds.discrete,
            counts_at_once=bounds.opens == 0,
            one_step=self.rules.one_step,
            cells=self.cells,
            rows=rows,
            probed=np.empty(self.words + LEVEL + 1 + features, np.int64),
            found=np.empty(2 + features, np.uint64),
        )


def empty_cells(resolution: int, joint: int, usual: np.ndarray, room: int) -> Cells:
    """Make a table with `room` for so many cells, and for those of one more state."""
    slots = slot_count(room + len(usual) + 1)
    return Cells(
        resolution=resolution,
        joint=joint,
        usual=usual.view(np.int64),
        keys=np.zeros(slots, np.uint64),
        ranks=np.full(slots, np.inf),
        nodes=np.full(slots, UNKNOWN),
    )


@inlined
def moves(generator: SuccessorGenerator, state: np.ndarray) -> tuple[int, float]:
    """Put each successor and its rate in a row. Returns their number, or minus a fault; and the rate of leaving."""
    rows = generator.rows
    words = generator.words
    count = expand(generator.successors, generator.discrete, state[:words], rows)
    if count == NO_ROOM:
        return -Fault.NO_ROOM.value, 0.0
    if count < 0:
        return -Fault.COMMAND.value, 0.0
    kept = 0
    leaving = 0.0
    for row in range(count):
        changed_bits = int64(generator.one_step)  # a self-loop then counts as a change
        for word in range(words):
            changed_bits |= rows[row, word] ^ state[word]
        if changed_bits:
            leaving += as_double(rows[row, words])
            for word in range(words + 1):
                rows[kept, word] = rows[row, word]
            kept += 1
    if generator.discrete and kept and kept == count:
        leaving = 1.0  # rounding must not give a DTMC a self-loop that it lacks
    return kept, leaving


@inlined
def inspect(generator: SuccessorGenerator, state: np.ndarray) -> bool:
    """Run the probe on the state. Returns whether that went well."""
    for word in range(np.uint64(generator.words)):
        generator.probed[word] = state[word]
    return not call(generator.probe, generator.probed, 0, generator.memory)


@inlined
def noted(generator: SuccessorGenerator, column: int) -> float:
    """Read one of the probe's notes on the inspected state, such as TERMINAL_REWARD."""
    return float(as_double(generator.probed[np.uint64(generator.words + column)]))


@inlined
def is_end(generator: SuccessorGenerator) -> bool:
    """Whether a run ends in the inspected state."""
    is_rewarded = generator.counts_at_once and noted(generator, TERMINAL_REWARD) > 0
    return is_rewarded or noted(generator, STOP) != 0


@inlined
def _mixed(key: np.uint64, word: int) -> np.uint64:
    """Hash one more word into a key. The result is odd, so it never looks like a free slot."""
    return scramble((key ^ np.uint64(word)) + STRIDE) | np.uint64(1)


@inlined
def _key_of_end(generator: SuccessorGenerator) -> np.uint64:
    """The key of the cell that the inspected state shares with all that end a run in the same way."""
    key = _mixed(np.uint64(1), generator.probed[generator.words + STOP])
    return _mixed(key, generator.probed[generator.words + TERMINAL_REWARD])


@inlined
def _key_of_state(generator: SuccessorGenerator) -> np.uint64:
    """The key of the cell that holds only the inspected state."""
    key = np.uint64(2)
    for word in range(generator.words):
        key = _mixed(key, generator.probed[word])
    return key


@inlined
def _part_of(layer: np.uint64, feature: int, value: int, usual: int, dropped_bits: int) -> np.uint64:
    """The key of the part of a layer in which a feature has about this value. Both values are the bits of doubles."""
    deviation = as_double(value) - as_double(usual)
    return _mixed(layer + STRIDE * feature, as_word(deviation) >> dropped_bits)


@subroutine
def list_cells(generator: SuccessorGenerator) -> int:
    """Put the keys of the inspected state's cells in `found`, with that of its layer first. Returns their number."""
    cells = generator.cells
    found = generator.found
    probed = generator.probed
    if is_end(generator):
        found[0] = _key_of_end(generator)
        return 1
    if cells.resolution == EXACT:
        found[0] = _key_of_state(generator)
        return 1

    dropped_bits = _MANTISSA_BITS - cells.resolution
    first_feature = np.uint64(generator.words + LEVEL + 1)
    rounded_progress = probed[generator.words + LEVEL] >> (dropped_bits - _EXTRA_DIGITS_OF_PROGRESS)
    layer = _mixed(np.uint64(3), rounded_progress)
    for feature in range(np.uint64(cells.joint)):
        value = probed[first_feature + feature]
        usual = cells.usual[feature]
        if value != usual:
            layer = _part_of(layer, feature, value, usual, dropped_bits)

    # These keys do not wait for each other, and no branch depends on a feature.
    count = np.uint64(1)
    for feature in range(np.uint64(cells.joint), np.uint64(len(cells.usual))):
        value = probed[first_feature + feature]
        usual = cells.usual[feature]
        found[count] = _part_of(layer, feature, value, usual, dropped_bits)
        count += np.uint64(value != usual)
    found[0] = layer
    return int64(count)


@inlined
def slot_of(keys: np.ndarray, key: np.uint64) -> np.uint64:
    """Find the slot where the key is, or the free one where it belongs, by linear probing."""
    mask = np.uint64(len(keys) - 1)
    slot = (key >> np.uint64(1)) & mask  # the lowest bit of every key is set
    while keys[slot] and keys[slot] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@inlined
def node_of(generator: SuccessorGenerator) -> tuple[int, bool]:
    """Find the inspected state's node, by those of its cells that have one.

    Returns the node or UNKNOWN, and whether all its cells have one.
    """
    cells = generator.cells
    node = UNKNOWN
    least_rank = np.inf
    are_all_known = True
    for position in range(list_cells(generator)):
        slot = slot_of(cells.keys, generator.found[position])
        are_all_known &= cells.nodes[slot] != UNKNOWN
        if cells.ranks[slot] < least_rank:
            node = int64(cells.nodes[slot])
            least_rank = cells.ranks[slot]
    return node, are_all_known


@kernel
def _inspect_and_sum_rates(generator: SuccessorGenerator, state: np.ndarray) -> float:
    """Run the probe on the state, and return its rate of leaving, or 0 at a fault."""
    if not inspect(generator, state):
        return 0.0
    _, leaving = moves(generator, state)
    return leaving


def inspected(recipe: GeneratorRecipe, state: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the probe's notes on a state, and its rate of leaving."""
    generator = recipe.generator()
    leaving = _inspect_and_sum_rates(generator, state)
    notes = generator.probed[recipe.words :].view(np.float64)
    return notes, leaving
