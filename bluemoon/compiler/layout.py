"""How the values of a state's variables are packed into 64-bit words."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.model.checked import HIDDEN, Variable, describe_state

_USABLE_BITS = 63  # leaving the sign bit clear keeps comparisons of words simple
_FEW_STATES = 4  # for each variable. So few are quicker to unpack in one go, and more would take much memory
_MOST_LISTED = 8  # variables, which fit on a line


class Field(NamedTuple):
    """Where a variable lies in a state: `(state[word] >> shift) & mask` is its value less its lower bound."""

    word: int
    shift: int
    mask: int


class Layout:
    """The field of each variable in a packed state, which is a row of so many `words`.

    Earlier variables take the more significant bits, so packed states sort in PRISM's order.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.fields: list[Field] = []
        word = 0
        free_bits = _USABLE_BITS
        for variable in variables:
            bits = (variable.high - variable.low).bit_length()
            if bits > free_bits:
                word += 1
                free_bits = _USABLE_BITS
            free_bits -= bits
            self.fields.append(Field(word=word, shift=free_bits, mask=(1 << bits) - 1))
        self.words = word + 1

    def pack(self, valuations: np.ndarray) -> np.ndarray:
        """The packed states for an array with a row for each state and a column for each variable."""
        states = np.zeros((len(valuations), self.words), np.int64)
        for column, (variable, field) in enumerate(zip(self.variables, self.fields, strict=True)):
            offsets = valuations[:, column].astype(np.int64) - variable.low
            states[:, field.word] |= offsets << field.shift
        return states

    def column(self, states: np.ndarray, position: int) -> np.ndarray:
        """The value of the variable at this position in each of the packed states."""
        field = self.fields[position]
        offsets = (states[:, field.word] >> field.shift) & field.mask
        return offsets + self.variables[position].low

    def mask_of(self, positions: Iterable[int]) -> np.ndarray:
        """A packed state in which just the bits of the variables at these positions are set."""
        masks = np.zeros(self.words, np.int64)
        for position in positions:
            field = self.fields[position]
            masks[field.word] |= field.mask << field.shift
        return masks

    def unpack(self, states: np.ndarray) -> np.ndarray:
        """The values in the packed states, with a row for each state and a column for each variable."""
        if len(states) < len(self.variables) * _FEW_STATES:
            words, shifts, masks = np.array(self.fields, np.int64).T
            lows = np.array([variable.low for variable in self.variables], np.int64)
            offsets = (states[:, words] >> shifts) & masks
            return np.asarray(offsets + lows, np.int32)
        valuations = np.empty((len(states), len(self.variables)), np.int32)
        for position in range(len(self.variables)):
            valuations[:, position] = self.column(states, position)
        return valuations

    def numbers(self, state: np.ndarray) -> list[int]:
        """The value of each variable in one packed state. A bool is 0 or 1."""
        (valuation,) = self.unpack(state[None])
        return list(valuation.tolist())

    def describe(self, state: np.ndarray) -> str:
        """A packed state as messages show it."""
        return describe_state(self.variables, self.numbers(state))

    def describe_briefly(self, state: np.ndarray) -> str:
        """A packed state in one line. Of many variables, it shows only some that have left their initial values."""
        shown = []
        changed = {}
        for variable, number in zip(self.variables, self.numbers(state), strict=True):
            is_stopped_clock = variable.module == HIDDEN and number == 0  # whose band says nothing
            if is_stopped_clock or variable.name.startswith(HIDDEN):
                continue
            text = variable.describe(number)
            shown.append(text)
            if number != variable.initial:
                changed[variable] = text
        if 0 < len(shown) <= _MOST_LISTED:
            return f"({', '.join(shown)})"
        if not changed:
            return "the initial state"
        rest = "..." if len(changed) > _MOST_LISTED else "all else as initially"
        listed = [changed[variable] for variable in _most_varied(list(changed))]
        return f"({', '.join(listed)}, {rest})"


def _most_varied(variables: list[Variable]) -> list[Variable]:
    """As many of these variables as fit on a line, in their order. Those with the same stem take turns."""
    seen = Counter[str]()
    turns = {}
    for variable in variables:
        turns[variable] = seen[variable.stem]
        seen[variable.stem] += 1
    chosen = sorted(variables, key=turns.__getitem__)[:_MOST_LISTED]
    return [variable for variable in variables if variable in chosen]


def lexicographic_order(states: np.ndarray) -> np.ndarray:
    """The indices that sort packed states in PRISM's order: by the first variable, then by the second, and so on."""
    return np.lexsort(states.T[::-1])
