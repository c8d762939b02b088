"""An open-addressing hash table that numbers packed states.

The table is an array of `slots`, whose length is a power of 2. Each holds the number of a state, which is its row in a
separate array of `states`. A state to look up is given as the start of one of some `rows`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types
from numba.extending import intrinsic

from bluemoon.support.jit import inlined, kernel
from bluemoon.support.randomness import scramble

EMPTY = -1  # in a slot that holds no state


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask the processor to start fetching an element of the flattened array. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array_type, _ = signature.args
        array_value, offset = arguments
        data = context.make_array(array_type)(context, builder, array_value).data
        address = builder.bitcast(builder.gep(data, [offset]), ir.IntType(8).as_pointer())
        flag = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=function_type)
        for_reading = flag(0)
        into_all_caches = flag(3)
        as_data = flag(1)
        builder.call(prefetch, [address, for_reading, into_all_caches, as_data])

    return types.void(array, types.int64), generate


@inlined
def _home(slots: np.ndarray, words: int, rows: np.ndarray, row: int) -> int:
    """The slot at which the search for a state begins."""
    code = np.uint64(0)
    for word in range(words):
        code = scramble(code ^ np.uint64(rows[row, word]))
    return int64(code) & (len(slots) - 1)


@inlined
def announce(slots: np.ndarray, states: np.ndarray, rows: np.ndarray, count: int) -> None:
    """Start fetching what `find_slot` will read for the first `count` rows, so that the cache misses overlap."""
    words = states.shape[1]
    for row in range(count):
        _prefetch(slots, _home(slots, words, rows, row))
    for row in range(count):
        occupant = slots[_home(slots, words, rows, row)]
        _prefetch(states, occupant * words)


@inlined
def find_slot(slots: np.ndarray, states: np.ndarray, rows: np.ndarray, row: int) -> int:
    """The slot that holds the number of the state at the start of `rows[row]`, or the empty one where it belongs."""
    words = states.shape[1]
    slot = _home(slots, words, rows, row)
    mask = len(slots) - 1
    while slots[slot] != EMPTY:
        occupant = slots[slot]
        difference = 0
        for word in range(words):
            difference |= states[occupant, word] ^ rows[row, word]
        if not difference:
            break
        slot = (slot + 1) & mask
    return int(slot)


@kernel
def _enter(slots: np.ndarray, states: np.ndarray, count: int) -> None:
    """Enter the first `count` states, which must all differ, into an empty table."""
    for number in range(count):
        slots[find_slot(slots, states, states, number)] = number


def slots_for(states: np.ndarray, count: int) -> np.ndarray:
    """A table of the first `count` states, which is at most half full once all of `states` is in use."""
    slots = np.full(slot_count(len(states)), EMPTY, np.int32)
    _enter(slots, states, count)
    return slots


def slot_count(capacity: int) -> int:
    """The length of a table for up to so many states."""
    return 1 << (2 * capacity).bit_length()
