"""Asking the whole model what it allows: a true path with little else in it, or a step that sets a flag."""

import numpy as np

from bluemoon.compiler.calls import as_double, expand
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.support.jit import kernel


@kernel
def _follow(address: int, rows: np.ndarray, masks: np.ndarray, wanted: np.ndarray, states: np.ndarray) -> bool:
    """Of the moves that agree with what is wanted, each step takes one that changes nothing else, or the likeliest."""
    words = len(masks)
    for step in range(1, len(wanted)):
        best = -1
        best_is_quiet = False
        best_rate = 0.0
        for row in range(expand(address, False, states[step - 1], rows)):
            mismatch = besides = 0
            for word in range(words):
                mismatch |= (rows[row, word] ^ wanted[step, word]) & masks[word]
                besides |= (rows[row, word] ^ states[step - 1, word]) & ~masks[word]
            is_quiet = besides == 0
            rate = as_double(rows[row, words])
            if not mismatch and (is_quiet > best_is_quiet or (is_quiet == best_is_quiet and rate > best_rate)):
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
    for number in range(len(states)):
        for row in range(expand(address, False, states[number], rows)):
            for word in range(len(masks)):
                found[number] |= (rows[row, word] ^ states[number, word]) & masks[word] != 0


def can_change(function: SuccessorFunction, masks: np.ndarray, states: np.ndarray) -> np.ndarray:
    """For each state, whether one step can change any of these bits."""
    found = np.zeros(len(states), np.bool_)
    _can_change(function.address, function.ample_buffer(), masks, np.ascontiguousarray(states), found)
    return found


def replayed(function: SuccessorFunction, masks: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """None if the model does not allow these changes without others in between."""
    states = wanted.copy()
    rows = function.ample_buffer()
    if _follow(function.address, rows, masks, wanted, states):
        return states
    return None
