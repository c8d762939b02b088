"""Sixteen floats as one value in a kernel, which a processor adds or multiplies in an instruction or two.

numba would unroll a loop over so few numbers rather than vectorise it. The order of all operations is fixed here, so
every processor gives the same digits.

The functions here are intrinsics of numba, which a kernel calls without their first argument. Each returns its
signature, and a function that generates its LLVM instructions.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16  # two registers of most processors. Half as many hidden units fit long lines of queues badly

Vector: TypeAlias = Any  # it exists only in compiled code
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_LANE = ir.IntType(32)  # the type of an index into a vector


class _VectorType(types.Type):
    """The type that a vector has for numba."""

    def __init__(self) -> None:
        super().__init__("bluemoon.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to keep a vector as one of LLVM's."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = _VectorType()


def _address_of_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate the address of a row, for an intrinsic whose first two arguments are an array and the row's number."""
    array, row = arguments[:2]
    array_type = signature.args[0]
    data = context.make_array(array_type)(context, builder, array).data
    first_row = builder.bitcast(data, _FLOATS.as_pointer())
    return builder.gep(first_row, [row])


@intrinsic
def load(context: Any, array: Any, row: Any) -> Any:
    """Return a row of a contiguous array of float32, which is taken as rows of WIDTH numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address_of_row(context, builder, signature, arguments)
        return builder.load(address, align=4)

    return _VECTOR(array, types.int64), generate


@intrinsic
def store(context: Any, array: Any, row: Any, vector: Any) -> Any:
    """Write a vector into the row that `load` would read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, _, floats = arguments
        address = _address_of_row(context, builder, signature, arguments)
        builder.store(floats, address, align=4)

    return types.none(array, types.int64, _VECTOR), generate


@intrinsic
def filled(context: Any, number: Any) -> Any:
    """Return a vector with this number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (scalar,) = arguments
        in_first_lane = builder.insert_element(_FLOATS(None), scalar, _LANE(0))
        all_zeros = ir.VectorType(_LANE, WIDTH)(None)
        return builder.shuffle_vector(in_first_lane, in_first_lane, all_zeros)

    return _VECTOR(types.float32), generate


@intrinsic
def square_root(context: Any, vector: Any) -> Any:
    """Return the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.sqrt.v{WIDTH}f32")
        return builder.call(function, arguments)

    return _VECTOR(_VECTOR), generate


@intrinsic
def total(context: Any, vector: Any) -> Any:
    """Return the sum of the lanes, as a double. It adds the two halves until one lane is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (sums,) = arguments
        while sums.type.count > 1:
            half = sums.type.count // 2
            lanes = ir.VectorType(_LANE, half)
            lower = builder.shuffle_vector(sums, sums, lanes(list(range(half))))
            upper = builder.shuffle_vector(sums, sums, lanes(list(range(half, 2 * half))))
            sums = builder.fadd(lower, upper)
        last_lane = builder.extract_element(sums, _LANE(0))
        return builder.fpext(last_lane, ir.DoubleType())

    return types.float64(_VECTOR), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """Let an arithmetic operator work on two vectors, lane by lane."""

    @intrinsic
    def apply(context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _VECTOR(_VECTOR, _VECTOR), generate

    @overload(symbol, inline="always", strict=False)
    def choose(left: Any, right: Any) -> Any:
        if left == right == _VECTOR:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
