"""Following some variables' changes on the whole model, to get a true path with as little else as possible."""

import numpy as np

from bluemoon.compiler.calls import as_double, expand
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.jit import kernel


@kernel
def _follow(address: int, rows: np.ndarray, masks: np.ndarray, wanted: np.ndarray, states: np.ndarray) -> bool:
    """Of the moves that agree with what is wanted, each step takes one that changes nothing else, or the likeliest."""
    words = len(masks)
    for step in range(1, len(wanted)):
        best, best_is_quiet, best_rate = -1, False, 0.0
        for row in range(expand(address, False, states[step - 1], rows)):
            mismatch = besides = 0
            for word in range(words):
                mismatch |= (rows[row, word] ^ wanted[step, word]) & masks[word]
                besides |= (rows[row, word] ^ states[step - 1, word]) & ~masks[word]
            is_quiet, rate = besides == 0, as_double(rows[row, words])
            if not mismatch and (is_quiet > best_is_quiet or (is_quiet == best_is_quiet and rate > best_rate)):
                best, best_is_quiet, best_rate = row, is_quiet, rate
        if best < 0:
            return False
        for word in range(words):
            states[step, word] = rows[best, word]
    return True


def replayed(function: SuccessorFunction, masks: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """None if the model does not allow these changes without others in between."""
    states, rows = wanted.copy(), np.empty((function.most_rows, len(masks) + 2), np.int64)
    return states if _follow(function.address, rows, masks, wanted, states) else None
