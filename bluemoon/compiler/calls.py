"""Calling a model's machine code from numba kernels. They take its address, so one cached kernel serves all models."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bluemoon.compiler.successors import NO_ROOM, SuccessorFunction
from bluemoon.errors import LimitError
from bluemoon.jit import inlined
from bluemoon.resources import available_memory

FAULT = -2
_LEAST_WEIGHT = 5e-324  # scaling must not make a transition vanish
_WORD = ir.IntType(64)


@intrinsic
def call(context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call a function of three 64-bit arguments that returns one. An array is passed as its address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = [
            builder.ptrtoint(context.make_array(kind)(context, builder, value).data, _WORD)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        function = builder.inttoptr(words[0], ir.FunctionType(_WORD, [_WORD] * 3).as_pointer())
        return builder.call(function, words[1:])

    return types.int64(address, first, second, third), generate


@intrinsic
def onwards(context: Any, array: Any, offset: Any) -> Any:
    """`array[offset:]` for an offset that lies within it, without the dozen instructions that check for that."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        view.data, view.nitems = builder.gep(view.data, [arguments[1]]), builder.sub(view.nitems, arguments[1])
        view.shape = builder.insert_value(view.shape, view.nitems, 0)
        return view._getvalue()

    return array(array, types.int64), generate


@intrinsic
def as_double(context: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


@intrinsic
def as_word(context: Any, number: Any) -> Any:
    return types.int64(types.float64), lambda _, builder, __, values: builder.bitcast(values[0], _WORD)


@inlined
def expand(address: int, discrete: bool, state: np.ndarray, rows: np.ndarray) -> int:
    """Fill `rows` with the target, weight and action of each transition. Returns their number, NO_ROOM or FAULT."""
    words = len(state)
    count = call(address, state, rows, len(rows))
    total = 0.0
    for row in range(count):
        total += as_double(rows[row, words])
        for word in range(words):
            rows[row, word] ^= state[word]
    if count == NO_ROOM:
        return NO_ROOM
    if not total < np.inf or (count and total == 0):
        return FAULT
    if discrete and total > 1.5:
        choices = np.rint(total)  # each choice adds 1 to the total
        for row in range(count):
            rows[row, words] = as_word(max(as_double(rows[row, words]) / choices, _LEAST_WEIGHT))
    return count


def enlarged(rows: np.ndarray, function: SuccessorFunction, state: np.ndarray) -> np.ndarray:
    """A larger buffer, after NO_ROOM."""
    if rows.nbytes > min(available_memory() // 32, 2**29):
        raise LimitError(f"the state {function.layout.describe(state)} has more successors than fit in memory")
    return np.empty((4 * len(rows), rows.shape[1]), np.int64)
