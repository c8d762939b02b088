"""Calling a model's machine code from numba kernels. They take its address, so one cached kernel serves all models."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bluemoon.compiler.successors import NO_ROOM, SuccessorFunction
from bluemoon.errors import LimitError
from bluemoon.support.jit import callback, inlined
from bluemoon.support.resources import available_memory

FAULT = -2
_LEAST_WEIGHT = 5e-324  # scaling must not make a transition vanish
_WORD, POINTER = ir.IntType(64), types.CPointer(types.int64)


class Pointer(Protocol):
    """The address of some words. Indexing it is neither checked nor wrapped around."""

    def __getitem__(self, index: int, /) -> int: ...
    def __setitem__(self, index: int, word: int, /) -> None: ...


def routine(function: Callable[[Pointer, int, Pointer], int]) -> Callable[[], int]:
    """Compile a function that `call` can call. What remains of it in Python tells its address."""
    return callback(function, types.int64(POINTER, types.int64, POINTER))


def _address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


@intrinsic
def beyond(context: Any, words: Any, offset: Any) -> Any:
    """A pointer into an array, or past another pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(_address(context, builder, signature.args[0], arguments[0]), [arguments[1]])

    return POINTER(words, types.int64), generate


@intrinsic
def trailing_zeros(context: Any, word: Any) -> Any:
    """The number of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return word(word), generate


@intrinsic
def at_address(context: Any, address: Any) -> Any:
    """A pointer to the words at an address, which whoever passed it must keep alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _WORD.as_pointer())

    return POINTER(types.int64), generate


@intrinsic
def call(context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call a function of three 64-bit arguments that returns one. An array is passed as its address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = [
            builder.ptrtoint(_address(context, builder, kind, value), _WORD)
            if isinstance(kind, types.Array | types.CPointer)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        function = builder.inttoptr(words[0], ir.FunctionType(_WORD, [_WORD] * 3).as_pointer())
        return builder.call(function, words[1:])

    return types.int64(address, first, second, third), generate


@intrinsic
def _copy_four(context: Any, source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (builder.bitcast(side, ir.VectorType(_WORD, 4).as_pointer()) for side in arguments)
        builder.store(builder.load(source, align=8), target, align=8)

    return types.none(POINTER, POINTER), generate


@inlined
def copy_words(source: Pointer, target: Pointer, count: int) -> None:
    """Quicker than a plain loop, which LLVM would prepare for overlaps and for any length."""
    if count < 4:
        for word in range(count):
            target[word] = source[word]
        return
    word = count - 4
    while word > 0:
        _copy_four(beyond(source, word), beyond(target, word))
        word -= 4
    _copy_four(source, target)


@intrinsic
def as_double(context: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


@intrinsic
def as_word(context: Any, number: Any) -> Any:
    return types.int64(types.float64), lambda _, builder, __, values: builder.bitcast(values[0], _WORD)


@inlined
def list_flips(address: int, discrete: bool, state: np.ndarray, rows: np.ndarray) -> int:
    """Fill `rows` with the bits that each transition flips, its weight and its action.

    Returns their number, NO_ROOM or FAULT.
    """
    words = len(state)
    count = call(address, state, rows, len(rows))
    total = 0.0
    for row in range(count):
        total += as_double(rows[row, words])
    if count == NO_ROOM:
        return NO_ROOM
    if not total < np.inf or (count and total == 0):
        return FAULT
    if discrete and total > 1.5:
        choices = np.rint(total)  # each choice adds 1 to the total
        for row in range(count):
            rows[row, words] = as_word(max(as_double(rows[row, words]) / choices, _LEAST_WEIGHT))
    return count


@inlined
def expand(address: int, discrete: bool, state: np.ndarray, rows: np.ndarray) -> int:
    """Fill `rows` with the target, weight and action of each transition. Returns their number, NO_ROOM or FAULT."""
    count = list_flips(address, discrete, state, rows)
    for row in range(count):
        for word in range(len(state)):
            rows[row, word] ^= state[word]
    return count


def enlarged(rows: np.ndarray, function: SuccessorFunction, state: np.ndarray) -> np.ndarray:
    """A larger buffer, after NO_ROOM."""
    if rows.nbytes > min(available_memory() // 32, 2**29):
        raise LimitError(f"the state {function.layout.describe(state)} has more successors than fit in memory")
    return np.empty((4 * len(rows), rows.shape[1]), np.int64)
