"""Calling a model's machine code from numba kernels. They take its address, so one cached kernel serves all models."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bluemoon.compiler.faults import LEAST_WEIGHT
from bluemoon.compiler.successors import NO_ROOM, SuccessorFunction
from bluemoon.errors import LimitError
from bluemoon.support.jit import callback, inlined
from bluemoon.support.resources import available_memory

FAULT = -2  # returned in place of a number of rows, as NO_ROOM is
POINTER = types.CPointer(types.int64)
_WORD = ir.IntType(64)


class Pointer(Protocol):
    """The address of some words. Indexing it is neither checked nor wrapped around."""

    def __getitem__(self, index: int, /) -> int: ...
    def __setitem__(self, index: int, word: int, /) -> None: ...


def routine(function: Callable[[Pointer, int, Pointer], int]) -> Callable[[], int]:
    """Compile a function that `call` can call. What remains of it in Python tells its address."""
    return callback(function, POINTER, types.int64, POINTER)


def _address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The LLVM pointer to the data of an array. A value that is a pointer already stays as it is."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


def _as_argument(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An LLVM value of the numba type `kind` as one word. An array or a pointer becomes its address."""
    if isinstance(kind, types.Array | types.CPointer):
        return builder.ptrtoint(_address(context, builder, kind, value), _WORD)
    return context.cast(builder, value, kind, types.int64)


@intrinsic
def beyond(context: Any, words: Any, offset: Any) -> Any:
    """The pointer that lies `offset` words into an array, or past another pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base, distance = arguments
        kind_of_base, _ = signature.args
        return builder.gep(_address(context, builder, kind_of_base, base), [distance])

    return POINTER(words, types.int64), generate


@intrinsic
def trailing_zeros(context: Any, word: Any) -> Any:
    """The number of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_zero_undefined = ir.IntType(1)(0)
        return builder.cttz(arguments[0], is_zero_undefined)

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
        typed_arguments = zip(signature.args, arguments, strict=True)
        callee, *words = [_as_argument(context, builder, kind, value) for kind, value in typed_arguments]
        function_type = ir.FunctionType(_WORD, [_WORD, _WORD, _WORD])
        return builder.call(builder.inttoptr(callee, function_type.as_pointer()), words)

    return types.int64(address, first, second, third), generate


@intrinsic
def _copy_four(context: Any, source: Any, target: Any) -> Any:
    """Copy four words as one vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector_pointer = ir.VectorType(_WORD, 4).as_pointer()
        source, target = [builder.bitcast(pointer, vector_pointer) for pointer in arguments]
        builder.store(builder.load(source, align=8), target, align=8)

    return types.none(POINTER, POINTER), generate


@inlined
def copy_words(source: Pointer, target: Pointer, count: int) -> None:
    """Copy `count` words to a place that does not overlap them.

    This is quicker than a plain loop, which LLVM would prepare for overlaps and for any length.
    """
    if count < 4:
        for word in range(count):
            target[word] = source[word]
        return
    # Blocks of four are copied from the end. The one at the start may then copy some words a second time.
    word = count - 4
    while word > 0:
        _copy_four(beyond(source, word), beyond(target, word))
        word -= 4
    _copy_four(source, target)


@intrinsic
def as_double(context: Any, bits: Any) -> Any:
    """The double whose bits the word holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.int64), generate


@intrinsic
def as_word(context: Any, number: Any) -> Any:
    """The word that holds the bits of a double."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], _WORD)

    return types.int64(types.float64), generate


@inlined
def list_flips(address: int, discrete: bool, state: np.ndarray, rows: np.ndarray) -> int:
    """Call the successor function at this address, and check what it lists. Returns the rows' number, NO_ROOM or FAULT.

    Each row gets the bits that a transition flips, its weight and its action. If the model is `discrete`, the weights
    are shared out among its choices, so that they sum to 1.
    """
    weight_column = len(state)
    count = call(address, state, rows, len(rows))
    total = 0.0
    for row in range(count):
        total += as_double(rows[row, weight_column])
    if count == NO_ROOM:
        return NO_ROOM
    if not total < np.inf:  # which a NaN is not either
        return FAULT
    if count > 0 and total == 0:
        return FAULT
    if discrete and total > 1.5:  # each choice adds 1 to the total, so there are several
        choices = np.rint(total)
        for row in range(count):
            share = as_double(rows[row, weight_column]) / choices
            rows[row, weight_column] = as_word(max(share, LEAST_WEIGHT))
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
    """A larger buffer to replace `rows`, which had no room for the successors of this state."""
    if rows.nbytes > min(available_memory() // 32, 2**29):
        raise LimitError(f"the state {function.layout.describe(state)} has more successors than fit in memory")
    capacity, width = rows.shape
    return np.empty((4 * capacity, width), np.int64)
