"""How the values of a state's variables are packed into 64-bit words."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.model.checked import HIDDEN, Variable, describe_state

_USABLE_BITS = 63  # leaving the sign bit clear keeps comparisons of words simple
_FEW_STATES = 4  # for each variable. So few are quicker to unpack in one go, and more would take much memory
_MOST_LISTED = 8  # variables, which fit on a line


class Field(NamedTuple):
    word: int
    shift: int
    mask: int


class Layout:
    """Earlier variables take the more significant bits, so packed states sort in PRISM's order."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.fields: list[Field] = []
        word = 0
        free = _USABLE_BITS
        for variable in variables:
            bits = (variable.high - variable.low).bit_length()
            if bits > free:
                word = word + 1
                free = _USABLE_BITS
            free -= bits
            self.fields.append(Field(word, free, (1 << bits) - 1))
        self.words = word + 1

    def pack(self, valuations: np.ndarray) -> np.ndarray:
        states = np.zeros((len(valuations), self.words), np.int64)
        for column, (variable, field) in enumerate(zip(self.variables, self.fields, strict=True)):
            states[:, field.word] |= (valuations[:, column].astype(np.int64) - variable.low) << field.shift
        return states

    def column(self, states: np.ndarray, position: int) -> np.ndarray:
        field = self.fields[position]
        return (states[:, field.word] >> field.shift & field.mask) + self.variables[position].low

    def mask_of(self, positions: Iterable[int]) -> np.ndarray:
        """The bits of these variables."""
        masks = np.zeros(self.words, np.int64)
        for word, shift, mask in (self.fields[position] for position in positions):
            masks[word] |= mask << shift
        return masks

    def unpack(self, states: np.ndarray) -> np.ndarray:
        if len(states) < len(self.variables) * _FEW_STATES:
            words, shifts, masks = np.array(self.fields, np.int64).T
            lows = np.array([variable.low for variable in self.variables], np.int64)
            return np.asarray((states[:, words] >> shifts & masks) + lows, np.int32)
        valuations = np.empty((len(states), len(self.variables)), np.int32)
        for position in range(len(self.variables)):
            valuations[:, position] = self.column(states, position)
        return valuations

    def numbers(self, state: np.ndarray) -> list[int]:
        return list(self.unpack(state[None])[0].tolist())

    def describe(self, state: np.ndarray) -> str:
        return describe_state(self.variables, self.numbers(state))

    def describe_briefly(self, state: np.ndarray) -> str:
        """Of many variables, only those that have left their initial values."""
        # The band of a clock that is stopped says nothing.
        pairs = [(v, n) for v, n in zip(self.variables, self.numbers(state), strict=True) if n or v.module != HIDDEN]
        pairs = [(variable, number) for variable, number in pairs if not variable.name.startswith(HIDDEN)]
        if 0 < len(pairs) <= _MOST_LISTED:
            return describe_state(*zip(*pairs, strict=True))
        changed = [(variable, number) for variable, number in pairs if number != variable.initial]
        if not changed:
            return "the initial state"
        listed = describe_state(*zip(*changed[:_MOST_LISTED], strict=True))
        return f"{listed[:-1]}, {'...' if len(changed) > _MOST_LISTED else 'all else as initially'})"


def lexicographic_order(states: np.ndarray) -> np.ndarray:
    return np.lexsort(states.T[::-1])
