"""An open-addressing hash table that numbers packed states."""

from __future__ import annotations

import numpy as np

from bluemoon.jit import inlined, kernel
from bluemoon.randomness import scramble

EMPTY = -1


@inlined
def find_slot(slots: np.ndarray, states: np.ndarray, rows: np.ndarray, row: int) -> int:
    """The slot that holds the number of the state at the start of `rows[row]`, or the empty one where it belongs."""
    words = states.shape[1]
    code = np.uint64(0)
    for word in range(words):
        code = scramble(code ^ np.uint64(rows[row, word]))
    mask = len(slots) - 1
    slot = np.int64(code) & mask
    while slots[slot] != EMPTY:
        difference = 0
        for word in range(words):
            difference |= states[slots[slot], word] ^ rows[row, word]
        if not difference:
            break
        slot = (slot + 1) & mask
    return int(slot)


@kernel
def _enter(slots: np.ndarray, states: np.ndarray, count: int) -> None:
    for number in range(count):
        slots[find_slot(slots, states, states, number)] = number


def slots_for(states: np.ndarray, count: int) -> np.ndarray:
    """A table of the first `count` states, which is at most half full once all of `states` is in use."""
    slots = np.full(slot_count(len(states)), EMPTY, np.int32)
    _enter(slots, states, count)
    return slots


def slot_count(capacity: int) -> int:
    return 1 << (2 * capacity).bit_length()
