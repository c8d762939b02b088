"""What the value function is told of a state: up to three numbers for each variable and each hint, and the time.

A *hint* is a number that the model's code works out for a state, such as its distance from the goal. A move changes
few inputs, so states are described by how their inputs differ from those of another state.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import float32, int64

from bluemoon.compiler.calls import Pointer, trailing_zeros
from bluemoon.compiler.layout import Layout
from bluemoon.model.checked import Variable
from bluemoon.model.expressions import INT_MAX, INT_MIN
from bluemoon.support.jit import inlined

# The first inputs are a constant 1, and the time left until a window closes and until it opens, with their logarithms.
CONSTANT, TIME_LEFT, LOG_TIME_LEFT, TIME_TO_OPEN, LOG_TIME_TO_OPEN, FIRST_HINT = range(6)
# A count has its value, and the logarithms of how far that is from the bottom and from the top of its range. A hint has
# its value, the logarithm of that, and whether it is above 0. A variable with so few values that they may be names
# rather than amounts has an input for each but the lowest, which is 1 while it has that value.
AMOUNT, ABOVE_BOTTOM, BELOW_TOP, GROUP = range(4)
IS_AWAY = FIRST_HINT + 2  # the input that says whether the distance from the goal is above 0
_SHIFT, _MASK, _FIRST_INPUT, _IS_COUNT, _BOTTOM, _TOP, _COLUMNS = range(7)
_LOGARITHMS = np.log1p(np.arange(1024)).astype(np.float32)  # a lookup is five times as quick
_LARGEST_HINT = 1e30  # which a float can hold


class Encoding(NamedTuple):
    """`fields` describes the variable that each bit of a packed state belongs to.

    There are `size` inputs in all. `counts` has the first input of each variable that is a count. Three masks over a
    state's words follow: all bits of the counts, the lower bit of each other variable that has two, and the bits of the
    variables that the function is `shown`. The inputs of any others stay 0.
    """

    fields: np.ndarray
    counts: np.ndarray
    bits_of_counts: np.ndarray
    low_bits_of_names: np.ndarray
    shown: np.ndarray
    words: int
    hints: int
    size: int


class Changes(NamedTuple):
    """Each entry adds three `amounts` to as many inputs in a row, of which it names the first.

    All entries have the same size, since a processor is slow to store at a place that depends on the data.
    """

    inputs: np.ndarray
    amounts: np.ndarray

    @classmethod
    def with_room(cls, entries: int) -> "Changes":
        return cls(np.empty(entries, np.int32), np.empty((entries, GROUP), np.float32))


def count_range(variable: Variable) -> tuple[int, int]:
    """Its bottom and top. An int without a range mostly counts up from 0, and its top is put out of the way."""
    bottom = 0 if variable.low == INT_MIN else variable.low
    top = variable.low - 1 if variable.high == INT_MAX else variable.high
    return bottom, top


def encoding_of(layout: Layout, hints: int, hidden: frozenset[int] = frozenset()) -> Encoding:
    fields = np.zeros((64 * layout.words, _COLUMNS), np.int64)
    counts = []
    bits_of_counts, low_bits_of_names = np.zeros((2, layout.words), np.int64)
    size = FIRST_HINT + GROUP * hints
    for variable, field in zip(layout.variables, layout.fields, strict=True):
        steps = variable.high - variable.low
        is_count = steps > GROUP
        bottom, top = (end - variable.low for end in count_range(variable))
        first_bit = 64 * field.word + field.shift
        fields[first_bit : first_bit + field.mask.bit_length()] = field.shift, field.mask, size, is_count, bottom, top
        if is_count:
            counts.append(size)
            bits_of_counts[field.word] |= field.mask << field.shift
        elif steps > 1:
            low_bits_of_names[field.word] |= 1 << field.shift
        size += min(steps, GROUP)
    return Encoding(
        fields=fields,
        counts=np.array(counts, np.int64),
        bits_of_counts=bits_of_counts,
        low_bits_of_names=low_bits_of_names,
        shown=~layout.mask_of(hidden),
        words=layout.words,
        hints=hints,
        size=size,
    )


@inlined
def _logarithm(count: int) -> float:
    """That of one more than the count, which is taken as 0 if it is less."""
    count = max(count, 0)
    return _LOGARITHMS[np.uint64(count)] if count < len(_LOGARITHMS) else float32(math.log(1.0 + count))


@inlined
def list_variables(encoding: Encoding, state: Pointer, flips: Pointer, changes: Changes, entry: int) -> int:
    """List how the inputs change if these bits of a state are flipped, from `entry` on. Returns the next entry."""
    for word in range(encoding.words):
        unlisted = flips[word] & encoding.shown[np.uint64(word)]
        while unlisted:
            field = encoding.fields[np.uint64(64 * word + trailing_zeros(unlisted))]
            shift = field[_SHIFT]
            mask = field[_MASK]
            old = state[word] >> shift & mask
            new = old ^ (unlisted >> shift & mask)
            unlisted &= ~(mask << shift)
            changes.inputs[np.uint64(entry)] = field[_FIRST_INPUT]
            amounts = changes.amounts[np.uint64(entry)]
            entry += 1
            if field[_IS_COUNT]:
                amounts[AMOUNT] = new - old
                amounts[ABOVE_BOTTOM] = _logarithm(new - field[_BOTTOM]) - _logarithm(old - field[_BOTTOM])
                amounts[BELOW_TOP] = _logarithm(field[_TOP] - new) - _logarithm(field[_TOP] - old)
            else:
                for position in range(GROUP):
                    amounts[position] = int64(new == position + 1) - int64(old == position + 1)
    return entry


@inlined
def _signed_logarithm(hint: float) -> float:
    whole = int64(hint)
    if whole == hint and whole >= 0:
        return _logarithm(whole)
    return float32(math.copysign(math.log1p(abs(hint)), hint))


@inlined
def as_hint(number: float) -> float:
    """A hint may be undefined, which is no fault."""
    return number if abs(number) < _LARGEST_HINT else 0.0


@inlined
def list_hint(number: int, old: float, new: float, changes: Changes, entry: int) -> None:
    """List how the inputs of a hint differ between two of its values."""
    changes.inputs[np.uint64(entry)] = FIRST_HINT + GROUP * number
    amounts = changes.amounts[np.uint64(entry)]
    amounts[0] = new - old
    amounts[1] = _signed_logarithm(new) - _signed_logarithm(old)
    amounts[2] = int64(new > 0) - int64(old > 0)


@inlined
def weighted_sum(weights: np.ndarray, changes: Changes, first: int, end: int) -> float:
    """By how much some entries change the sum of the inputs with these weights."""
    change = 0.0
    for entry in range(np.uint64(first), np.uint64(end)):
        amounts = changes.amounts[entry]
        own = weights[np.uint64(changes.inputs[entry]) :]
        change += amounts[0] * own[0] + amounts[1] * own[1] + amounts[2] * own[2]
    return change
