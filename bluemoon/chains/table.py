"""An open-addressing hash table that numbers packed states."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types
from numba.extending import intrinsic

from bluemoon.support.jit import inlined, kernel
from bluemoon.support.randomness import scramble

EMPTY = -1


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), [address, flag(0), flag(3), flag(1)]
        )

    return types.void(array, types.int64), generate


@inlined
def _home(slots: np.ndarray, words: int, rows: np.ndarray, row: int) -> int:
    code = np.uint64(0)
    for word in range(words):
        code = scramble(code ^ np.uint64(rows[row, word]))
    return int64(code) & (len(slots) - 1)


@inlined
def announce(slots: np.ndarray, states: np.ndarray, rows: np.ndarray, count: int) -> None:
    """Start fetching what `find_slot` will read for these rows, so that the cache misses overlap."""
    for row in range(count):
        _prefetch(slots, _home(slots, states.shape[1], rows, row))
    for row in range(count):
        _prefetch(states, slots[_home(slots, states.shape[1], rows, row)] * states.shape[1])


@inlined
def find_slot(slots: np.ndarray, states: np.ndarray, rows: np.ndarray, row: int) -> int:
    """The slot that holds the number of the state at the start of `rows[row]`, or the empty one where it belongs."""
    words = states.shape[1]
    slot = _home(slots, words, rows, row)
    mask = len(slots) - 1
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
