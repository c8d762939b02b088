"""The tilts of one state's moves, kept to be used again in the next few states.

Moves are of one *kind* if they add the same to each count, and take each other variable from the same value to the same
value. The kinds are the keys of a hash table, which is emptied by changing its stamp.
"""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import Pointer
from bluemoon.jit import inlined
from bluemoon.learning.inputs import Encoding
from bluemoon.randomness import STRIDE

_SLOTS_PER_MOVE = 8  # so that a search seldom takes a second look, even after a glide has added to the table
_HALF = np.uint64(32)
_STAMP, _ENTRIES = range(2)


class KnownTilts(NamedTuple):
    """A slot is in use if it has the present stamp. `status` holds that stamp, and the number of such slots."""

    kinds: np.ndarray
    stamps: np.ndarray
    tilts: np.ndarray
    status: np.ndarray

    @classmethod
    def with_room(cls, moves: int) -> "KnownTilts":
        slots = 2 ** (_SLOTS_PER_MOVE * moves).bit_length()
        return cls(np.zeros(slots, np.uint64), np.zeros(slots, np.int64), np.zeros(slots), np.array([1, 0]))


@inlined
def kind_of(encoding: Encoding, state: Pointer, flips: Pointer) -> np.uint64:
    """A hash of what the move does. Should two kinds ever share one, only their tilts would suffer."""
    kind = np.uint64(0)
    for word in range(encoding.words):
        flipped = flips[word]
        if flipped:
            old = state[word]
            named = ((flipped | flipped >> 1) & encoding.named[np.uint64(word)]) * 3
            change = np.uint64((old ^ flipped) - old) + np.uint64(old & named) * STRIDE
            kind += (change ^ change >> _HALF) * (STRIDE * np.uint64(2 * word + 1) * STRIDE)
    return kind


@inlined
def forget_all(known: KnownTilts) -> None:
    known.status[_STAMP] += 1
    known.status[_ENTRIES] = 0


@inlined
def slot_of(known: KnownTilts, kind: np.uint64) -> np.uint64:
    """The one that holds this kind, or else a free one for it."""
    last = np.uint64(len(known.kinds) - 1)
    slot = (kind * STRIDE) >> _HALF & last
    while known.stamps[slot] == known.status[_STAMP] and known.kinds[slot] != kind:
        slot = (slot + np.uint64(1)) & last
    return slot


@inlined
def is_in_use(known: KnownTilts, slot: np.uint64) -> bool:
    return bool(known.stamps[slot] == known.status[_STAMP])


@inlined
def has_room(known: KnownTilts) -> bool:
    return bool(2 * known.status[_ENTRIES] < len(known.kinds))


@inlined
def remember(known: KnownTilts, slot: np.uint64, kind: np.uint64, tilt: float) -> None:
    known.kinds[slot] = kind
    known.stamps[slot] = known.status[_STAMP]
    known.tilts[slot] = tilt
    known.status[_ENTRIES] += 1
