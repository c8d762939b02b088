"""One plain run that keeps every transition, self-loops too, with its action."""

import math

import numpy as np

from bluemoon.compiler.calls import as_double, enlarged, expand
from bluemoon.compiler.faults import raise_fault
from bluemoon.compiler.successors import NO_ROOM, SuccessorFunction
from bluemoon.support.jit import kernel
from bluemoon.support.randomness import STRIDE, scramble, uniform


@kernel
def _walk(
    address: int, discrete: bool, rows: np.ndarray, steps: np.ndarray, times: np.ndarray, end: float, counter: np.uint64
) -> tuple[int, int]:
    """Fill `steps` with a state and the action that led there. Returns their number, and the last count of rows."""
    words = steps.shape[1] - 1
    size = 1
    count = 1
    while size < len(times) and times[size - 1] < end:
        count = expand(address, discrete, steps[size - 1, :words], rows)
        total = 0.0
        if count <= 0:
            break
        for row in range(count):
            total += as_double(rows[row, words])
        counter += STRIDE + STRIDE
        mark = uniform(scramble(counter)) * total
        chosen = 0
        while chosen < count - 1 and mark >= as_double(rows[chosen, words]):
            mark = mark - as_double(rows[chosen, words])
            chosen = chosen + 1
        for word in range(words):
            steps[size, word] = rows[chosen, word]
        sojourn = 1.0 if discrete else -math.log1p(-uniform(scramble(counter + STRIDE))) / total
        steps[size, words] = rows[chosen, words + 1]
        times[size] = times[size - 1] + sojourn
        size = size + 1
    return size, count


def run_stepwise(
    function: SuccessorFunction, start: np.ndarray, most_steps: int, end: float, counter: np.uint64
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The times and the steps, up to the first at or after `end`; and whether a deadlock cut the run short."""
    steps = np.zeros((most_steps + 1, len(start) + 1), np.int64)
    times = np.zeros(most_steps + 1)
    rows = function.buffer()
    steps[0, :-1] = start
    while True:
        size, count = _walk(function.address, function.model.kind == "dtmc", rows, steps, times, end, counter)
        if count >= 0:
            return times[:size], steps[:size], count == 0
        if count != NO_ROOM:
            raise_fault(function.model, function.layout, steps[size - 1, :-1])
        rows = enlarged(rows, function, steps[size - 1, :-1])
