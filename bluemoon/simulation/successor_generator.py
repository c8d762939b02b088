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
from bluemoon.model.faults import Fault
from bluemoon.simulation.model_walker import COMMON_RATE, STOP, TERMINAL_REWARD, Rules
from bluemoon.simulation.move_listers import UNKNOWN
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.randomness import STRIDE, scramble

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


class SuccessorGenerator(NamedTuple):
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


class GeneratorRecipe(NamedTuple):
    """All that a generator is made from. It can be pickled."""

    successors: MachineCode | ClockCode
    probe: Routine
    most_moves: int
    words: int
    rules: Rules
    cells: Cells

    def generator(self) -> SuccessorGenerator:
        """One for each thread."""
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
    slots = slot_count(room + len(usual) + 1)
    keys = np.zeros(slots, np.uint64)
    ranks = np.full(slots, np.inf)
    nodes = np.full(slots, UNKNOWN)
    return Cells(
        resolution=resolution,
        joint=joint,
        usual=usual.view(np.int64),
        keys=keys,
        ranks=ranks,
        nodes=nodes,
    )


@inlined
def moves(generator: SuccessorGenerator, state: np.ndarray) -> tuple[int, float]:
    """Put each successor and its rate in a row. Returns their number, or minus a fault; and the rate of leaving."""
    rows = generator.rows
    words = generator.words
    kept = 0
    leaving = 0.0
    count = expand(generator.successors, generator.discrete, state[:words], rows)
    if count < 0:
        return -(Fault.NO_ROOM.value if count == NO_ROOM else Fault.COMMAND.value), 0.0
    for row in range(count):
        change = int64(generator.one_step)
        for word in range(words):
            change |= rows[row, word] ^ state[word]
        if change:
            leaving += as_double(rows[row, words])
            for word in range(words + 1):
                rows[kept, word] = rows[row, word]
            kept += 1
    # Rounding must not give a DTMC a self-loop that it lacks.
    return kept, 1.0 if generator.discrete and kept and kept == count else leaving


@inlined
def inspect(generator: SuccessorGenerator, state: np.ndarray) -> bool:
    """Run the probe on the state. Returns whether that went well."""
    for word in range(np.uint64(generator.words)):
        generator.probed[word] = state[word]
    return not call(generator.probe, generator.probed, 0, generator.memory)


@inlined
def noted(generator: SuccessorGenerator, column: int) -> float:
    return float(as_double(generator.probed[np.uint64(generator.words + column)]))


@inlined
def is_end(generator: SuccessorGenerator) -> bool:
    is_rewarded = generator.counts_at_once and noted(generator, TERMINAL_REWARD) > 0
    return is_rewarded or noted(generator, STOP) != 0


@inlined
def _mixed(key: np.uint64, word: int) -> np.uint64:
    return scramble((key ^ np.uint64(word)) + STRIDE) | np.uint64(1)


@inlined
def _part_of(layer: np.uint64, feature: int, value: int, usual: int, shift: int) -> np.uint64:
    """The key of the part of a layer in which a feature has this value."""
    return _mixed(layer + STRIDE * feature, as_word(as_double(value) - as_double(usual)) >> shift)


@subroutine
def list_cells(generator: SuccessorGenerator) -> int:
    """Put the keys of the inspected state's cells in `found`, and return their number."""
    cells = generator.cells
    found = generator.found
    probed = generator.probed
    words = generator.words
    if is_end(generator):
        found[0] = _mixed(_mixed(np.uint64(1), probed[words + STOP]), probed[words + TERMINAL_REWARD])
        return 1
    if cells.resolution == EXACT:
        key = np.uint64(2)
        for word in range(words):
            key = _mixed(key, probed[word])
        found[0] = key
        return 1
    shift = _MANTISSA_BITS - cells.resolution
    first = np.uint64(words + LEVEL + 1)
    layer = _mixed(np.uint64(3), probed[words + LEVEL] >> (shift - _FINER_LEVELS))
    count = np.uint64(1)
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
def node_of(generator: SuccessorGenerator) -> tuple[int, bool]:
    """The inspected state's node, by the cells that have one, or else UNKNOWN; and whether all its cells have one."""
    cells = generator.cells
    node = UNKNOWN
    least = np.inf
    complete = True
    for position in range(list_cells(generator)):
        slot = slot_of(cells.keys, generator.found[position])
        complete &= cells.nodes[slot] != UNKNOWN
        if cells.ranks[slot] < least:
            node = int64(cells.nodes[slot])
            least = cells.ranks[slot]
    return node, complete


@kernel
def _leaving(generator: SuccessorGenerator, state: np.ndarray) -> float:
    return moves(generator, state)[1] if inspect(generator, state) else 0.0


def inspected(recipe: GeneratorRecipe, state: np.ndarray) -> tuple[np.ndarray, float]:
    """What the probe says of a state, and its rate of leaving."""
    generator = recipe.generator()
    return generator.probed[recipe.words :].view(np.float64), _leaving(generator, state)
