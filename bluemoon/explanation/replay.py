"""Asking the whole model what it allows: a true path with little else in it, or a step that sets a flag."""

import numpy as np

from bluemoon.compiler.calls import as_double, expand
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.support.jit import kernel


@kernel
def _follow(address: int, rows: np.ndarray, masks: np.ndarray, wanted: np.ndarray, states: np.ndarray) -> bool:
    """Fills `states` from the second on, so that they agree with those `wanted` in the bits of the `masks`.

    Of the moves that do, each step takes one that changes nothing else, or the likeliest. Returns whether there were
    such moves all the way.
    """
    words = len(masks)
    for step in range(1, len(wanted)):
        best = -1
        best_is_quiet = False
        best_rate = 0.0
        for row in range(expand(address, False, states[step - 1], rows)):
            mismatch = 0
            besides = 0
            for word in range(words):
                mismatch |= (rows[row, word] ^ wanted[step, word]) & masks[word]
                besides |= (rows[row, word] ^ states[step - 1, word]) & ~masks[word]
            is_quiet = besides == 0
            rate = as_double(rows[row, words])
            is_better = rate > best_rate if is_quiet == best_is_quiet else is_quiet
            if is_better and not mismatch:
                best = row
                best_is_quiet = is_quiet
                best_rate = rate
        if best < 0:
            return False
        for word in range(words):
            states[step, word] = rows[best, word]
    return True


@kernel
def _can_change(address: int, rows: np.ndarray, masks: np.ndarray, states: np.ndarray, found: np.ndarray) -> None:
    """Sets `found` for each state in which some move changes a bit of the `masks`."""
    for number in range(len(states)):
        for row in range(expand(address, False, states[number], rows)):
            for word in range(len(masks)):
                flips = rows[row, word] ^ states[number, word]
                found[number] |= flips & masks[word] != 0


def can_change(function: SuccessorFunction, masks: np.ndarray, states: np.ndarray) -> np.ndarray:
    """For each state, whether one step can change any of these bits."""
    found = np.zeros(len(states), np.bool_)
    _can_change(function.address, function.ample_buffer(), masks, np.ascontiguousarray(states), found)
    return found


def replayed(function: SuccessorFunction, masks: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """A true path that agrees with the `wanted` one in the bits of the `masks`.

    It is None if the model does not allow these changes without others in between.
    """
    states = wanted.copy()
    rows = function.ample_buffer()
    if _follow(function.address, rows, masks, wanted, states):
        return states
    return None
