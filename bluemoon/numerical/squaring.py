"""Taking a vector through a long time by squaring the matrix of a step, which suits small, stiff chains.

The powers are times SCALE, as the vector is, since a chance below 1e-308 still counts if it has 1e100 steps to happen
in. To leave room for that, what is gained is kept as a mean over time until the end.
"""

import math

import numpy as np
from scipy import sparse

from bluemoon.numerical.solution import SCALE
from bluemoon.numerical.step_weights import step_weights
from bluemoon.numerical.stepping import Step
from bluemoon.support.monitor import Monitor

_DENSE_PER_SPARSE_OPERATION = 30  # multiplications in BLAS's product of matrices that take as long as one in a step


def work_of_squaring(size: int, steps: float) -> float:
    """Return about what squaring costs for so many states and steps, in the multiplications of a sparse step."""
    products = math.log2(1 + steps) + 10
    return size**3 * products / _DENSE_PER_SPARSE_OPERATION


def by_squaring(step: Step, vector: np.ndarray, steps: float, monitor: Monitor, *, cumulative: bool) -> np.ndarray:
    """Return the vector after a time of so many `steps` or, if `cumulative`, its integral over that time."""
    # The time is cut into equal periods. `power` takes a vector through one, in which `gained` is gained.
    if step.discrete:
        periods = int(steps)
        power = _matrix_of(step).toarray() * SCALE
        gained = vector
    else:
        periods = 2 ** math.ceil(math.log2(4 * steps))
        power, gained = _short_period(_matrix_of(step), vector, steps / periods, monitor)

    values = np.zeros_like(vector) if cumulative else vector
    summed_axis = 0 if step.forwards else 1
    for bit in range(periods.bit_length()):
        # By now both stand for 2**bit periods.
        monitor.tick("squaring", bit / periods.bit_length())
        if periods >> bit & 1:
            values = power @ values / SCALE
            if cumulative:
                values += gained * (2**bit / periods)
        if cumulative:
            gained = (gained + power @ gained / SCALE) / 2
        power = power @ power
        # Left alone, the rounding error of each row's sum would double with every squaring.
        power /= power.sum(axis=summed_axis, keepdims=True) / SCALE
    if cumulative:
        return values * float(periods)
    return values


def support_by_squaring(
    step: Step, positive: np.ndarray, steps: int, monitor: Monitor, *, cumulative: bool
) -> np.ndarray:
    """Return where `by_squaring` would be positive for a DTMC, if nothing underflowed, given where its vector is."""
    links = (_matrix_of(step).toarray() > 0).astype(np.float32)
    gaining = positive
    support = np.zeros_like(positive) if cumulative else positive
    for bit in range(steps.bit_length()):
        monitor.tick("squaring")
        if steps >> bit & 1:
            support = links @ support > 0
            if cumulative:
                support |= gaining
        gaining = gaining | (links @ gaining > 0)
        links = np.sign(links @ links)
    return support


def _matrix_of(step: Step) -> sparse.csr_array:
    return step.matrix + sparse.diags_array(step.staying)


def _short_period(
    matrix: sparse.csr_array, vector: np.ndarray, steps: float, monitor: Monitor
) -> tuple[np.ndarray, np.ndarray]:
    """Uniformise over a quarter of a step at most. Returns the matrix of that time, and the vector's integral."""
    terms = 24  # later ones weigh less than 1e-38
    instant_weights = step_weights(steps, discrete=False, cumulative=False).listed[:terms]
    cumulative_weights = step_weights(steps, discrete=False, cumulative=True).listed[:terms]
    term = np.eye(len(vector)) * SCALE
    power = np.zeros_like(term)
    gained = np.zeros_like(vector)
    for instant_weight, cumulative_weight in zip(instant_weights, cumulative_weights, strict=True):
        monitor.tick()
        power += instant_weight * term
        gained += cumulative_weight * (term @ vector / SCALE)
        term = matrix @ term
    return power, gained
