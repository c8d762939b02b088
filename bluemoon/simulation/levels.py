"""Finding a trial's level among the thresholds, with no branch that could be mispredicted."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bluemoon.support.jit import inlined

_WIDTH = 4  # doubles in a register. LLVM packs the flags of a wider vector by slow shuffles
_AT_ONCE = 4 * _WIDTH  # a few vector comparisons, which hold all the thresholds of most estimates


def searchable(thresholds: np.ndarray) -> np.ndarray:
    """Pad the thresholds with infinities, since `level_of` reads beyond the last."""
    return np.append(thresholds, np.full(_AT_ONCE, np.inf))


@intrinsic
def _if_true(context: Any, flag: Any, number: Any) -> Any:
    """Return `number` if the flag is set, and else 0. In a loop, LLVM makes a branch of any other way to write this."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag, number = arguments
        chosen = builder.select(flag, number, number.type(0))
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64), generate


@intrinsic
def _count_up_to(context: Any, values: Any, first: Any, limit: Any) -> Any:
    """Count how many of the _AT_ONCE values from `first` on are at most `limit`, by comparing vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, first, limit = arguments
        doubles = ir.VectorType(ir.DoubleType(), _WIDTH)
        lane = ir.IntType(32)
        word = ir.IntType(64)
        array_type = signature.args[0]
        data = context.make_array(array_type)(context, builder, values).data
        limit_in_first_lane = builder.insert_element(doubles(None), limit, lane(0))
        all_from_first_lane = ir.VectorType(lane, _WIDTH)(None)
        limits = builder.shuffle_vector(limit_in_first_lane, limit_in_first_lane, all_from_first_lane)
        count = word(0)
        for offset in range(0, _AT_ONCE, _WIDTH):
            start = builder.gep(data, [builder.add(first, word(offset))])
            block = builder.load(builder.bitcast(start, doubles.as_pointer()), align=8)
            are_passed = builder.fcmp_ordered("<=", block, limits)
            passed_bits = builder.bitcast(are_passed, ir.IntType(_WIDTH))
            count = builder.add(count, builder.ctpop(builder.zext(passed_bits, word)))
        return count

    return types.int64(values, types.int64, types.float64), generate


@inlined
def level_of(thresholds: np.ndarray, importance: float) -> int:
    """Count the `searchable` thresholds at or below the importance, which is finite.

    A binary search narrows them down to as many as can be compared at once.
    """
    low = 0
    size = len(thresholds) - _AT_ONCE
    while size > _AT_ONCE:
        half = size >> 1
        is_past_lower_half = thresholds[np.uint64(low + half - 1)] <= importance
        low += _if_true(is_past_lower_half, half)
        size -= half
    return int(low + _count_up_to(thresholds, low, importance))
