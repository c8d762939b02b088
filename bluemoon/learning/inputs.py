"""What the value function is told of a state: up to three numbers for each variable and each hint, and the time.

A *hint* is a number that the model's code works out for a state, such as its distance from the goal. A *count* is a
variable with more than four values. The values of any other variable may be names rather than amounts. The inputs, or
features, stand in this order:

- A constant 1.
- The time left until the window closes, and that until it opens, each with its logarithm.
- For each hint its value, the logarithm of that, and whether it is above 0. The first hint is the distance.
- For a count its value, and the logarithms of how far that is from the bottom and from the top of its range. For any
  other variable a *flag* for each value but the lowest, which is 1 while it has that value.

A move changes few inputs, so states are described by how their inputs differ from those of another state.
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

CONSTANT, TIME_LEFT, LOG_TIME_LEFT, TIME_TO_OPEN, LOG_TIME_TO_OPEN, FIRST_HINT = range(6)  # the first inputs
AMOUNT, ABOVE_BOTTOM, BELOW_TOP, GROUP = range(4)  # the inputs of a count, and their number
_SIGNED_LOGARITHM, _IS_POSITIVE = range(AMOUNT + 1, GROUP)  # the inputs of a hint, after its AMOUNT
IS_AWAY = FIRST_HINT + _IS_POSITIVE  # the input that says whether the distance from the goal is above 0

# The columns of `Encoding.fields`: where a variable lies in its word, its first input, whether it is a count, and the
# ends of its range as they would be packed.
_SHIFT, _MASK, _FIRST_INPUT, _IS_COUNT, _BOTTOM, _TOP, _COLUMNS = range(7)

_LOGARITHMS = np.log1p(np.arange(1024)).astype(np.float32)  # a lookup is five times as quick
_LARGEST_HINT = 1e30  # which a float32 can hold


class Encoding(NamedTuple):
    """How a packed state is turned into inputs. The masks have a word for each word of a state."""

    fields: np.ndarray  # a row for each bit of a state, which describes the variable that the bit belongs to
    counts: np.ndarray  # the first input of each count
    bits_of_counts: np.ndarray  # a mask of all bits of the counts
    low_bits_of_names: np.ndarray  # a mask of the lower bit of each other variable that has two bits
    shown: np.ndarray  # a mask of the variables that the function is told of. The inputs of any others stay 0
    words: int  # of a packed state
    hints: int  # their number
    size: int  # the number of all inputs

    def plain_inputs(self, length: int) -> np.ndarray:
        """Return a mask of this length over the inputs, without the time, the distance and the logarithms of counts."""
        is_plain = np.arange(length) >= FIRST_HINT + GROUP
        is_plain[self.counts + ABOVE_BOTTOM] = False
        is_plain[self.counts + BELOW_TOP] = False
        return is_plain


class Changes(NamedTuple):
    """A list of changes to the inputs, in which each *entry* is for one variable or hint.

    All entries have the same size, since a processor is slow to store at a place that depends on the data.
    """

    inputs: np.ndarray  # the first input that each entry changes
    amounts: np.ndarray  # for each entry, what it adds to that input and to the next two

    @classmethod
    def with_room(cls, entries: int) -> "Changes":
        """Return a blank list with room for so many entries."""
        return cls(inputs=np.empty(entries, np.int32), amounts=np.empty((entries, GROUP), np.float32))


def is_count(variable: Variable) -> bool:
    """Tell whether the variable has too many values to get a flag for each."""
    return variable.high - variable.low > GROUP


def count_range(variable: Variable) -> tuple[int, int]:
    """Return the bottom and the top of a count, from which its logarithms are taken."""
    bottom = variable.low
    top = variable.high
    if variable.low == INT_MIN:  # an int without a range mostly counts up from 0
        bottom = 0
    if variable.high == INT_MAX:  # a top below all values is out of the way, since its logarithm stays 0
        top = variable.low - 1
    return bottom, top


def encoding_of(layout: Layout, hints: int, hidden: frozenset[int] = frozenset()) -> Encoding:
    """Assign inputs to so many hints and to all variables. Those with the `hidden` numbers are not shown."""
    fields = np.zeros((64 * layout.words, _COLUMNS), np.int64)
    counts = []
    bits_of_counts = np.zeros(layout.words, np.int64)
    low_bits_of_names = np.zeros(layout.words, np.int64)
    next_input = FIRST_HINT + GROUP * hints
    for variable, field in zip(layout.variables, layout.fields, strict=True):
        bottom, top = count_range(variable)
        first_bit = 64 * field.word + field.shift
        own_rows = fields[first_bit : first_bit + field.mask.bit_length()]
        own_rows[:, _SHIFT] = field.shift
        own_rows[:, _MASK] = field.mask
        own_rows[:, _FIRST_INPUT] = next_input
        own_rows[:, _IS_COUNT] = is_count(variable)
        own_rows[:, _BOTTOM] = bottom - variable.low
        own_rows[:, _TOP] = top - variable.low

        if is_count(variable):
            counts.append(next_input)
            bits_of_counts[field.word] |= field.mask << field.shift
            next_input += GROUP
        else:
            flags = variable.high - variable.low
            if flags > 1:
                low_bits_of_names[field.word] |= 1 << field.shift
            next_input += flags
    return Encoding(
        fields=fields,
        counts=np.array(counts, np.int64),
        bits_of_counts=bits_of_counts,
        low_bits_of_names=low_bits_of_names,
        shown=~layout.mask_of(hidden),
        words=layout.words,
        hints=hints,
        size=next_input,
    )


@inlined
def _logarithm(count: int) -> float:
    """Return log(1 + count) as a float32. A negative count is taken as 0."""
    count = max(count, 0)
    if count < len(_LOGARITHMS):
        return _LOGARITHMS[np.uint64(count)]
    return float32(math.log(1.0 + count))


@inlined
def list_variables(encoding: Encoding, state: Pointer, flips: Pointer, changes: Changes, entry: int) -> int:
    """List how the variables' inputs change if the bits in `flips` are flipped in a state.

    It writes one entry for each variable that changes, from `entry` on, and returns the number of the next free one.
    """
    for word in range(encoding.words):
        unlisted = flips[word] & encoding.shown[np.uint64(word)]
        while unlisted:
            lowest_bit = 64 * word + trailing_zeros(unlisted)
            field = encoding.fields[np.uint64(lowest_bit)]
            shift = field[_SHIFT]
            mask = field[_MASK]
            old = (state[word] >> shift) & mask
            new = old ^ ((unlisted >> shift) & mask)
            unlisted &= ~(mask << shift)

            changes.inputs[np.uint64(entry)] = field[_FIRST_INPUT]
            amounts = changes.amounts[np.uint64(entry)]
            entry += 1
            if field[_IS_COUNT]:
                amounts[AMOUNT] = new - old
                amounts[ABOVE_BOTTOM] = _logarithm(new - field[_BOTTOM]) - _logarithm(old - field[_BOTTOM])
                amounts[BELOW_TOP] = _logarithm(field[_TOP] - new) - _logarithm(field[_TOP] - old)
            else:
                for flag in range(GROUP):
                    amounts[flag] = int64(new == flag + 1) - int64(old == flag + 1)
    return entry


@inlined
def _signed_logarithm(hint: float) -> float:
    """Return log(1 + |hint|) as a float32, with the sign of the hint."""
    whole = int64(hint)
    if whole == hint and whole >= 0:
        return _logarithm(whole)
    return float32(math.copysign(math.log1p(abs(hint)), hint))


@inlined
def as_hint(number: float) -> float:
    """Return the number, or 0 if it is NaN or huge. A hint may be undefined, which is no fault."""
    return number if abs(number) < _LARGEST_HINT else 0.0


@inlined
def list_hint(number: int, old: float, new: float, changes: Changes, entry: int) -> None:
    """Write into an entry how the inputs of the hint with this number differ between two of its values."""
    changes.inputs[np.uint64(entry)] = FIRST_HINT + GROUP * number
    amounts = changes.amounts[np.uint64(entry)]
    amounts[AMOUNT] = new - old
    amounts[_SIGNED_LOGARITHM] = _signed_logarithm(new) - _signed_logarithm(old)
    amounts[_IS_POSITIVE] = int64(new > 0) - int64(old > 0)


@inlined
def weighted_sum(weights: np.ndarray, changes: Changes, first: int, end: int) -> float:
    """Return by how much the entries from `first` up to `end` change a sum of the inputs with these weights."""
    change = 0.0
    for entry in range(np.uint64(first), np.uint64(end)):
        amounts = changes.amounts[entry]
        own_weights = weights[np.uint64(changes.inputs[entry]) :]
        change += amounts[0] * own_weights[0] + amounts[1] * own_weights[1] + amounts[2] * own_weights[2]
    return change
