"""The tilts of one state's moves, kept to be used again in the next few states.

Moves are of one *kind* if they add the same to each count, and take each other variable from the same value to the same
value. The kinds are the keys of a hash table, which is emptied by changing its stamp.
"""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import Pointer, as_double, as_word
from bluemoon.learning.inputs import Encoding
from bluemoon.support.jit import inlined
from bluemoon.support.randomness import STRIDE

UNCHANGED = 0  # the kind of a move that changes no variable
_SLOTS_PER_MOVE = 2  # at least. A table has room for all commands, of which about half are enabled
_HALF = np.uint64(32)
_MIXER = np.int64(STRIDE.view(np.int64))
_STAMP, _KIND, _TILT, _COLUMNS = range(4)  # of the table
_ENTRIES, _LISTED = 1, 2  # which follow the stamp in the status


class KnownTilts(NamedTuple):
    """A row of the `table` is in use if it has the present stamp. `status` holds that stamp, and the number of those.

    A state mostly lists the same kinds of moves in the same order as the one before. So the `kinds` and `tilts` of that
    list are kept too, which spares looking them up. `status` also has the greatest length of that list.
    """

    table: np.ndarray
    status: np.ndarray
    kinds: np.ndarray
    tilts: np.ndarray

    @classmethod
    def with_room(cls, moves: int) -> "KnownTilts":
        slots = 2 ** (_SLOTS_PER_MOVE * moves).bit_length()
        return cls(
            np.zeros((slots, _COLUMNS), np.int64), np.array([1, 0, 0]), np.zeros(moves, np.int64), np.zeros(moves)
        )


@inlined
def _mixed(number: int) -> int:
    return int((number ^ number >> 31) * _MIXER)


@inlined
def kind_of(encoding: Encoding, state: Pointer, flips: Pointer) -> int:
    """A hash of what the move does. Should two kinds ever share one, only their tilts would suffer."""
    kind = UNCHANGED
    word = 0
    while word < encoding.words:
        flipped = flips[word]
        if flipped:
            counted = flipped & encoding.bits_of_counts[np.uint64(word)]
            renamed = flipped ^ counted
            whole_names = renamed | ((renamed | renamed >> 1) & encoding.low_bits_of_names[np.uint64(word)]) * 3
            old = state[word]
            kind = _mixed(_mixed(_mixed(kind + word + (old & whole_names)) + renamed) + (old ^ counted) - old)
        word += 1
    return kind


@inlined
def forget_all(known: KnownTilts) -> None:
    for move in range(np.uint64(known.status[_LISTED])):
        known.kinds[move] = UNCHANGED
    known.status[_STAMP] += 1
    known.status[_ENTRIES] = known.status[_LISTED] = 0


@inlined
def begin_list(known: KnownTilts, moves: int) -> None:
    known.status[_LISTED] = max(known.status[_LISTED], moves)


@inlined
def slot_of(known: KnownTilts, kind: int) -> np.uint64:
    """The one that holds this kind, or else a free one for it."""
    last = np.uint64(len(known.table) - 1)
    slot = (np.uint64(kind) * STRIDE) >> _HALF & last
    while is_in_use(known, slot) and known.table[slot, _KIND] != kind:
        slot = (slot + np.uint64(1)) & last
    return slot


@inlined
def is_in_use(known: KnownTilts, slot: np.uint64) -> bool:
    return bool(known.table[slot, _STAMP] == known.status[_STAMP])


@inlined
def tilt_in(known: KnownTilts, slot: np.uint64) -> float:
    return float(as_double(known.table[slot, _TILT]))


@inlined
def count_of(known: KnownTilts) -> int:
    return int(known.status[_ENTRIES])


@inlined
def has_room(known: KnownTilts) -> bool:
    return bool(2 * known.status[_ENTRIES] < len(known.table))


@inlined
def remember(known: KnownTilts, slot: np.uint64, kind: int, tilt: float) -> None:
    known.table[slot, _STAMP] = known.status[_STAMP]
    known.table[slot, _KIND] = kind
    known.table[slot, _TILT] = as_word(tilt)
    known.status[_ENTRIES] += 1
