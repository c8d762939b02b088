"""Sixteen floats as one value in a kernel, which a processor adds or multiplies in an instruction or two.

numba would unroll a loop over so few numbers rather than vectorise it. The order of all operations is fixed here, so
every processor gives the same digits.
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
_LANE = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("bluemoon.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = _VectorType()


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [row])


@intrinsic
def load(context: Any, array: Any, row: Any) -> Any:
    """Row number `row` of a contiguous array of float32, taken as rows of WIDTH."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], *arguments), align=4)

    return _VECTOR(array, types.int64), generate


@intrinsic
def store(context: Any, array: Any, row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature.args[0], *arguments[:2]), align=4)

    return types.none(array, types.int64, _VECTOR), generate


@intrinsic
def filled(context: Any, number: Any) -> Any:
    """A vector with this number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        single = builder.insert_element(_FLOATS(None), arguments[0], _LANE(0))
        return builder.shuffle_vector(single, single, ir.VectorType(_LANE, WIDTH)(None))

    return _VECTOR(types.float32), generate


@intrinsic
def square_root(context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f32"), arguments)

    return _VECTOR(_VECTOR), generate


@intrinsic
def total(context: Any, vector: Any) -> Any:
    """The sum of the lanes, as a double. It adds the two halves until one lane is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        while (half := sums.type.count // 2) > 0:
            lanes = ir.VectorType(_LANE, half)
            lower = builder.shuffle_vector(sums, sums, lanes(list(range(half))))
            upper = builder.shuffle_vector(sums, sums, lanes(list(range(half, 2 * half))))
            sums = builder.fadd(lower, upper)
        return builder.fpext(builder.extract_element(sums, _LANE(0)), ir.DoubleType())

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
