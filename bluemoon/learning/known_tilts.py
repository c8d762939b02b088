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
_HALF_WORD = np.uint64(32)  # bits. The upper half of a product is the better mixed
_MIXER = np.int64(STRIDE.view(np.int64))

# The columns of the table. A slot is in use if it has the present stamp.
_STAMP, _KIND, _TILT, _COLUMNS = range(4)
# The words of the status: the present stamp, the number of slots in use, and the greatest length of the list.
_PRESENT_STAMP, _ENTRIES, _LISTED, _STATUS_WORDS = range(4)


class KnownTilts(NamedTuple):
    """A cache of tilts by the kind of move.

    A state mostly has the same kinds of moves in the same order as the one before. So beside the hash table there is a
    *list* with the last kind and tilt at each position, which spares looking them up.
    """

    table: np.ndarray
    status: np.ndarray
    listed_kinds: np.ndarray
    listed_tilts: np.ndarray

    @classmethod
    def with_room(cls, moves: int) -> "KnownTilts":
        """Return an empty cache for states with up to so many moves."""
        slots = 2 ** (_SLOTS_PER_MOVE * moves).bit_length()
        status = np.zeros(_STATUS_WORDS, np.int64)
        status[_PRESENT_STAMP] = 1
        return cls(
            table=np.zeros((slots, _COLUMNS), np.int64),
            status=status,
            listed_kinds=np.zeros(moves, np.int64),
            listed_tilts=np.zeros(moves),
        )


@inlined
def _mixed(number: int) -> int:
    """Return a hash of the number."""
    return int((number ^ (number >> 31)) * _MIXER)


@inlined
def kind_of(encoding: Encoding, state: Pointer, flips: Pointer) -> int:
    """Return a hash of what a move does. Should two kinds ever share one, only their tilts would suffer."""
    kind = UNCHANGED
    word = 0
    while word < encoding.words:
        flipped = flips[word]
        if flipped:
            old = state[word]
            flipped_in_counts = flipped & encoding.bits_of_counts[np.uint64(word)]
            flipped_in_names = flipped ^ flipped_in_counts
            # A variable of two bits may change in just one, but its old value needs both.
            low_bits = (flipped_in_names | (flipped_in_names >> 1)) & encoding.low_bits_of_names[np.uint64(word)]
            changed_names = flipped_in_names | (low_bits * 0b11)
            added_to_counts = (old ^ flipped_in_counts) - old

            kind = _mixed(kind + word + (old & changed_names))
            kind = _mixed(kind + flipped_in_names)
            kind = _mixed(kind + added_to_counts)
        word += 1
    return kind


@inlined
def forget_all(known: KnownTilts) -> None:
    """Empty the table and the list."""
    for position in range(np.uint64(known.status[_LISTED])):
        known.listed_kinds[position] = UNCHANGED
    known.status[_PRESENT_STAMP] += 1
    known.status[_ENTRIES] = 0
    known.status[_LISTED] = 0


@inlined
def extend_list(known: KnownTilts, length: int) -> None:
    """Note that the list is used up to this length, so that `forget_all` clears that much of it."""
    known.status[_LISTED] = max(known.status[_LISTED], length)


@inlined
def put_in_list(known: KnownTilts, position: int, kind: int, tilt: float) -> None:
    """Note the kind and the tilt of the transition that has this position among those of its state."""
    known.listed_kinds[np.uint64(position)] = kind
    known.listed_tilts[np.uint64(position)] = tilt


@inlined
def slot_of(known: KnownTilts, kind: int) -> np.uint64:
    """Return the slot of the table that holds this kind, or else a free one for it."""
    mask = np.uint64(len(known.table) - 1)
    slot = ((np.uint64(kind) * STRIDE) >> _HALF_WORD) & mask
    while is_in_use(known, slot) and known.table[slot, _KIND] != kind:
        slot = (slot + np.uint64(1)) & mask
    return slot


@inlined
def is_in_use(known: KnownTilts, slot: np.uint64) -> bool:
    return bool(known.table[slot, _STAMP] == known.status[_PRESENT_STAMP])


@inlined
def tilt_in(known: KnownTilts, slot: np.uint64) -> float:
    return float(as_double(known.table[slot, _TILT]))


@inlined
def count_of(known: KnownTilts) -> int:
    """Return how many tilts have been put into the table since it was emptied."""
    return int(known.status[_ENTRIES])


@inlined
def has_room(known: KnownTilts) -> bool:
    """Tell whether the table is less than half full."""
    return bool(2 * known.status[_ENTRIES] < len(known.table))


@inlined
def remember(known: KnownTilts, slot: np.uint64, kind: int, tilt: float) -> None:
    """Put a tilt into the slot that `slot_of` has found for its kind."""
    known.table[slot, _STAMP] = known.status[_PRESENT_STAMP]
    known.table[slot, _KIND] = kind
    known.table[slot, _TILT] = as_word(tilt)
    known.status[_ENTRIES] += 1
