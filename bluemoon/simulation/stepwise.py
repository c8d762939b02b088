"""One plain run that keeps every transition, self-loops too, with its action."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double, enlarged, expand
from bluemoon.compiler.faults import raise_fault
from bluemoon.compiler.successors import NO_ROOM, SuccessorFunction
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.randomness import STRIDE, scramble, uniform


class StepwiseRun(NamedTuple):
    """A run, with one row of `steps` for each of the `times`: a state's words, and the action that led there."""

    times: np.ndarray
    steps: np.ndarray
    is_deadlocked: bool


@inlined
def _row_at(rows: np.ndarray, count: int, words: int, mark: float) -> int:
    """Find the row that the mark falls in, if the weights are laid end to end. The last takes what rounding leaves."""
    row = 0
    while row < count - 1 and mark >= as_double(rows[row, words]):
        mark -= as_double(rows[row, words])
        row += 1
    return row


@kernel
def _walk(
    address: int, discrete: bool, rows: np.ndarray, steps: np.ndarray, times: np.ndarray, end: float, counter: np.uint64
) -> tuple[int, int]:
    """Fill `steps` and `times` with a run from the first of each, by the successor function at `address`.

    Returns how many are filled, and what `expand` last returned, which is 0 at a deadlock and negative at a fault.
    """
    words = steps.shape[1] - 1
    size = 1
    count = 1
    while size < len(times) and times[size - 1] < end:
        count = expand(address, discrete, steps[size - 1, :words], rows)
        if count <= 0:
            break
        total = 0.0
        for row in range(count):
            total += as_double(rows[row, words])
        counter += STRIDE + STRIDE  # one number for the transition, and one for the sojourn
        chosen = _row_at(rows, count, words, uniform(scramble(counter)) * total)
        for word in range(words):
            steps[size, word] = rows[chosen, word]
        action = rows[chosen, words + 1]
        steps[size, words] = action
        if discrete:
            sojourn = 1.0
        else:
            sojourn = -math.log1p(-uniform(scramble(counter + STRIDE))) / total
        times[size] = times[size - 1] + sojourn
        size += 1
    return size, count


def run_stepwise(
    function: SuccessorFunction, start: np.ndarray, most_steps: int, end: float, counter: np.uint64
) -> StepwiseRun:
    """Simulate from the packed state `start`, up to the first step at or after the time `end`."""
    steps = np.zeros((most_steps + 1, len(start) + 1), np.int64)
    steps[0, :-1] = start
    times = np.zeros(most_steps + 1)
    rows = function.buffer()
    discrete = function.model.kind == "dtmc"
    while True:
        size, count = _walk(function.address, discrete, rows, steps, times, end, counter)
        if count >= 0:
            return StepwiseRun(times[:size], steps[:size], is_deadlocked=count == 0)
        last_state = steps[size - 1, :-1]
        if count != NO_ROOM:
            raise_fault(function.model, function.layout, last_state)
        rows = enlarged(rows, function, last_state)  # and the same run is made again
