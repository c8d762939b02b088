"""Taking a vector through time step by step, until the time is up or the rest is known well enough."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.numerical.solution import EPSILON, Solution, growth_range, kept_positive
from bluemoon.numerical.step_weights import StepWeights
from bluemoon.support.jit import kernel
from bluemoon.support.limits import OPERATIONS_PER_CALL
from bluemoon.support.monitor import Monitor

FLOOR = 2.0**-620  # the least positive entry: far below the least double once unscaled, yet not subnormal and so slow
_NEGLIGIBLE = FLOOR * 2.0**60  # an entry so near the floor may have been raised by it, so its growth means nothing
_ENTRIES_PER_THREAD = 250_000  # at least, since the threads wait for each other after every step


class Step(NamedTuple):
    """One step of a DTMC or of a uniformised CTMC, which takes a vector v to `matrix @ v + staying * v`.

    With `forwards`, vectors are distributions, and what they hold in the `ignored` states is not to be relied on.
    """

    matrix: sparse.csr_array
    staying: np.ndarray
    discrete: bool
    forwards: bool
    ignored: np.ndarray

    @property
    def work(self) -> int:
        """The multiplications that it takes."""
        return int(self.matrix.nnz) + len(self.staying)


class Stepper:
    """Adds up the vectors after each number of steps from `start`, each times its weight. `done` counts the steps."""

    def __init__(self, step: Step, start: np.ndarray, weights: StepWeights) -> None:
        self.done = 0
        self._step = step
        self._weights = weights
        self._current = start.copy()
        self._previous = np.zeros(len(start))
        self._total = np.zeros(len(start))

    def run(self, wanted: np.ndarray, tolerance: float, most_work: float, monitor: Monitor) -> Solution | None:
        """Return the sum, which is right in the `wanted` states, or None if it takes more than `most_work`."""
        work_per_step = self._step.work
        end = self._weights.end
        threads = max(min(monitor.jobs, work_per_step // _ENTRIES_PER_THREAD), 1)
        shares = _shares_of_states(self._step.matrix, threads)
        if threads > 1:
            steps_at_once = 1  # each thread needs the whole of the last vector
        else:
            steps_at_once = max(OPERATIONS_PER_CALL // work_per_step, 1)

        next_check = 16
        with ThreadPoolExecutor(threads) as pool:
            while self.done < end:
                monitor.tick(f"step {self.done:,}", self.done / end)
                if self.done * work_per_step > most_work:
                    return None
                self._advance(min(self.done + steps_at_once, next_check), shares, pool)
                if self.done == next_check and self.done < end:
                    next_check += 16 + self.done // 32
                    rest = self._rest(wanted, tolerance)
                    if rest:
                        return Solution(self._total + rest.values, rest.error + _rounding_of(self.done))
        return Solution(self._total, _rounding_of(self.done))

    def _advance(self, stop: int, shares: list[tuple[int, int]], pool: ThreadPoolExecutor) -> None:
        """Step on until `stop` steps are done, with a thread for each share of the states."""
        matrix = self._step.matrix
        weights = self._weights.between(self.done, stop)
        take_steps = partial(
            _take_steps,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            self._step.staying,
            weights,
            self._current,
            self._previous,
            self._total,
        )
        own_share, *other_shares = shares
        helpers = [pool.submit(take_steps, *share) for share in other_shares]
        take_steps(*own_share)
        for helper in helpers:
            helper.result()
        if len(weights) % 2 == 1:  # the kernel swaps the two vectors after each step
            self._current, self._previous = self._previous, self._current
        self.done += len(weights)

    def _rest(self, wanted: np.ndarray, tolerance: float) -> Solution | None:
        """Return what the remaining steps add, if that is known well enough: it is negligible, or it is geometric."""
        step = self._step
        self._previous[step.ignored] = 0.0
        self._current[step.ignored] = 0.0
        # No later entry exceeds the whole mass of a distribution, or the largest of the values.
        largest_entry = self._current.sum() if step.forwards else self._current.max()
        most_to_come = self._weights.remaining(self.done) * float(largest_entry)
        least_so_far = float(self._total[wanted].min(initial=math.inf))
        # A DTMC must go on all the same, since only its steps tell which values are positive.
        underflows = not step.discrete and most_to_come < _NEGLIGIBLE
        if most_to_come <= tolerance * least_so_far or underflows:
            error = min(most_to_come / (least_so_far or 1), tolerance)
            return Solution(np.zeros_like(self._total), error)
        return self._geometric_rest(wanted, tolerance)

    def _geometric_rest(self, wanted: np.ndarray, tolerance: float) -> Solution | None:
        """Enclose what the remaining steps add between two geometric series, and return their middle if they agree."""
        current = self._current
        weights = self._weights
        low, high = growth_range(self._previous, current, _NEGLIGIBLE)
        is_far_from_geometric = high - low > 1e-3
        if is_far_from_geometric:
            return None
        lower = weights.remaining(self.done, low)
        upper = weights.remaining(self.done, high)
        if upper == math.inf:
            return None

        rest = kept_positive(current * (lower + upper) / 2, current > 0)
        errors = current * (upper - lower) / 2 / (self._total + rest + _NEGLIGIBLE)
        error = float(errors[wanted].max(initial=0))
        can_improve = high - low > 4 * EPSILON
        if error > tolerance and can_improve:
            return None
        # The rounding of the growth counts once for each step that still adds to the sum.
        steps_that_count: float = weights.end - self.done
        if high < 1 and weights.before:
            steps_that_count = min(steps_that_count, 1 / (1 - high))
        return Solution(rest, error + _rounding_of(steps_that_count))


def _rounding_of(steps: float) -> float:
    """Return the relative error that is allowed for the rounding in so many steps."""
    return steps * EPSILON / 2


def _shares_of_states(matrix: sparse.csr_array, count: int) -> list[tuple[int, int]]:
    """Cut the states into `count` ranges with about equally many transitions."""
    cuts = np.searchsorted(matrix.indptr, np.arange(1, count) * (matrix.nnz // count))
    return list(itertools.pairwise([0, *cuts.tolist(), matrix.shape[0]]))


@kernel
def _take_steps(
    indptr: np.ndarray,
    indices: np.ndarray,
    chances: np.ndarray,
    staying: np.ndarray,
    weights: np.ndarray,
    current: np.ndarray,
    other: np.ndarray,
    total: np.ndarray,
    first: int,
    last: int,
) -> None:
    """For each weight, add the current vector to the total and take a step into the other one, in these states."""
    for weight in weights:
        entry = np.uint64(indptr[first])
        for state in range(np.uint64(first), np.uint64(last)):
            value = staying[state] * current[state]
            end = np.uint64(indptr[state + np.uint64(1)])
            while entry < end:
                value += chances[entry] * current[np.uint32(indices[entry])]
                entry += np.uint64(1)
            other[state] = max(value, FLOOR) if value > 0 else 0.0
            total[state] += weight * current[state]
        current, other = other, current
