"""Finding a trial's level among the thresholds, with no branch that could be mispredicted."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bluemoon.support.jit import inlined

_AT_ONCE = 16  # a few vector comparisons, which hold all the thresholds of most estimates
_WIDTH = 4  # doubles in a register. LLVM packs the flags of a wider vector by slow shuffles


def searchable(thresholds: np.ndarray) -> np.ndarray:
    """The thresholds as `level_of` needs them."""
    return np.append(thresholds, np.full(_AT_ONCE, np.inf))


@intrinsic
def _if_true(context: Any, flag: Any, number: Any) -> Any:
    """`number` or 0. In a loop, LLVM makes a branch of any other way to write this."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(arguments[0], arguments[1], arguments[1].type(0))
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64), generate


@intrinsic
def _count_up_to(context: Any, values: Any, first: Any, limit: Any) -> Any:
    """How many of the _AT_ONCE values from `first` on are at most `limit`, by comparing vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        doubles = ir.VectorType(ir.DoubleType(), _WIDTH)
        lane = ir.IntType(32)
        count = ir.IntType(64)(0)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        single = builder.insert_element(doubles(None), arguments[2], lane(0))
        limits = builder.shuffle_vector(single, single, ir.VectorType(lane, _WIDTH)(None))
        for offset in range(0, _AT_ONCE, _WIDTH):
            start = builder.gep(data, [builder.add(arguments[1], count.type(offset))])
            block = builder.load(builder.bitcast(start, doubles.as_pointer()), align=8)
            passed = builder.bitcast(builder.fcmp_ordered("<=", block, limits), ir.IntType(_WIDTH))
            count = builder.add(count, builder.ctpop(builder.zext(passed, count.type)))
        return count

    return types.int64(values, types.int64, types.float64), generate


@inlined
def level_of(thresholds: np.ndarray, importance: float) -> int:
    """The number of `searchable` thresholds at or below the importance, which is finite."""
    low = 0
    size = len(thresholds) - _AT_ONCE
    while size > _AT_ONCE:
        half = size >> 1
        low += _if_true(thresholds[np.uint64(low + half - 1)] <= importance, half)
        size -= half
    return int(low + _count_up_to(thresholds, low, importance))
