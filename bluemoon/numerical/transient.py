"""Values at a given time, or accumulated up to it: stepping for DTMCs, uniformisation for CTMCs."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import distances, reachable, sources_of, with_weights
from bluemoon.errors import LimitError
from bluemoon.numerical.solution import (
    EPSILON,
    QUALITATIVE,
    SCALE,
    SMALLEST_NORMAL,
    Solution,
    growth_range,
    kept_positive,
    require_finite,
)
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor

_FLOOR = 2.0**-620  # far below the least double once unscaled, yet not subnormal, which would be slow
_NEGLIGIBLE = 2.0**-560
_ENTRIES_PER_CALL = 10_000_000
_ENTRIES_PER_THREAD = 250_000
_MOST_CHANGES_OF_SUPPORT = 64  # steps, each of which is a call from Python
_LARGEST_SQUARED = 2500
_WORK_WORTH_A_TRIAL, _MOST_STEPS_ON_TRIAL = 1e7, 1e8
_DENSE_PER_SPARSE_OPERATION = 30
_MOST_STEPS = 1e11
_MOST_SQUARED_STEPS = 1e150  # times SCALE, a double still holds this


class _Weights(NamedTuple):
    """The weight of the vector after each number of steps: `before` up to `first`, then those listed, then 0."""

    before: float
    first: int
    listed: np.ndarray

    @property
    def end(self) -> int:
        return self.first + len(self.listed)

    def between(self, start: int, stop: int) -> np.ndarray:
        flat = np.full(max(min(stop, self.first) - start, 0), self.before)
        return np.concatenate([flat, self.listed[max(start - self.first, 0) : max(stop - self.first, 0)]])

    def remaining(self, start: int, growth: float = 1.0) -> float:
        """The sum of the weights from `start` on, each times `growth` to the power of its distance from there."""
        flat = max(self.first - start, 0)
        rest = self.listed[max(start - self.first, 0) :]
        rate = math.log(max(growth, 1e-300))
        if rate * (flat + len(rest)) > 100:
            return math.inf
        if not rate:
            return self.before * flat + float(rest.sum())
        series = math.expm1(rate * flat) / math.expm1(rate)
        return self.before * series + float((rest * np.exp(rate * (flat + np.arange(len(rest))))).sum())


def _poisson(mean: float) -> tuple[int, np.ndarray]:
    """The first count worth keeping, and the probabilities from there on. Both tails go down to the least double."""
    mode = int(mean)
    reach = int(40 * math.sqrt(mean)) + 400
    first = max(mode - reach, 0)
    below = np.cumprod(np.arange(mode, first, -1) / mean)[::-1]
    chances = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, mode + reach))])
    return first, chances / chances.sum()


def _weights(steps: float, discrete: bool, cumulative: bool) -> _Weights:
    """Time is measured in mean steps, so that the unit in which a model gives its rates cannot cause an overflow."""
    if discrete:
        return _Weights(float(cumulative), int(steps), np.ones(0 if cumulative else 1))
    first, chances = _poisson(steps)
    if not cumulative:
        return _Weights(0.0, first, chances)
    return _Weights(1.0, first, np.cumsum(chances[::-1])[::-1][1:])


@kernel
def _steps(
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
            other[state] = max(value, _FLOOR) if value > 0 else 0.0
            total[state] += weight * current[state]
        current, other = other, current


class Evolution:
    """A chain whose `frozen` states stay as they are.

    With `forwards`, vectors are distributions, not values, and what they hold in frozen states is not to be relied on.
    """

    def __init__(self, matrix: sparse.csr_array, discrete: bool, frozen: np.ndarray, forwards: bool = False) -> None:
        moves = matrix
        # A large chain has room for few copies, so none is made in vain.
        if np.diff(matrix.indptr)[frozen].any() or (not discrete and matrix.diagonal().any()):
            sources = sources_of(matrix)
            if discrete:
                dropped = frozen[sources]
            else:
                dropped = frozen[sources] | (sources == matrix.indices)
            moves = with_weights(matrix, np.where(dropped, 0.0, matrix.data))
        if forwards:
            self._step = moves.T.tocsr()
        elif moves is matrix:
            self._step = moves.copy()
        else:
            self._step = moves
        self._spreading = moves if forwards else moves.tocsc()
        self._forwards = forwards
        self._ignored = np.flatnonzero(frozen & forwards)
        self._rate = None
        self._staying = frozen.astype(np.float64)
        if not discrete:
            leaving = moves @ np.ones(len(frozen))
            # The margin keeps the diagonal clear of cancellation.
            self._rate = 1.02 * float(leaving.max()) or 1.0
            self._step.data /= self._rate
            self._staying = 1 - leaving / self._rate
        self.steps_per_time = self._rate or 1.0  # steps in a unit of time
        self._entries = self._step.nnz + len(frozen)
        self.work = 0.0  # so far, counted in the multiplications of a sparse step

    def values(
        self, vector: np.ndarray, time: float, cumulative: bool, wanted: np.ndarray, tolerance: float, monitor: Monitor
    ) -> Solution:
        """The expectation of `vector` at `time` or, if `cumulative`, its integral; right in the `wanted` states."""
        return self._evolved(
            vector, time, cumulative, wanted, tolerance, monitor, self.steps_per_time if cumulative else 1.0
        )

    def inflows(
        self, mass: np.ndarray, time: float, wanted: np.ndarray, tolerance: float, monitor: Monitor
    ) -> tuple[Solution, np.ndarray]:
        """Forwards: the steps that `mass` spends in each state, and what flows into each, right from `wanted` ones.

        Counting steps rather than time keeps the unit of the rates from causing an underflow.
        """
        spent, error = self._evolved(mass, time, True, wanted, tolerance, monitor, 1.0)
        spent[self._ignored] = 0.0
        return Solution(spent, error), kept_positive(self._step @ spent, self._step @ (spent > 0) > 0)

    def _evolved(
        self,
        vector: np.ndarray,
        time: float,
        cumulative: bool,
        wanted: np.ndarray,
        tolerance: float,
        monitor: Monitor,
        divisor: float,
    ) -> Solution:
        if time == 0 or not vector.any():
            return Solution(vector * (not cumulative))
        positive = reachable(self._spreading, vector > 0)
        if self._rate and tolerance == QUALITATIVE:
            return Solution(positive.astype(np.float64))
        if tolerance == QUALITATIVE and (support := self._support(vector > 0, int(time), cumulative)) is not None:
            return Solution(support.astype(np.float64))
        steps = time * self.steps_per_time
        size = len(vector)
        unit = vector.max()
        squaring_work = size**3 * (math.log2(1 + steps) + 10) / _DENSE_PER_SPARSE_OPERATION
        squarable = size <= _LARGEST_SQUARED and 10**4 < steps < _MOST_SQUARED_STEPS
        squarable &= steps * self._entries > squaring_work
        if steps > _MOST_STEPS and not squarable:
            raise LimitError(f"this time bound takes {steps:.1e} steps, past the limit of {_MOST_STEPS:.0e}")
        if self._rate and steps > 1e10 and self._step.data.min(initial=1.0) < SMALLEST_NORMAL:
            raise LimitError("the rates differ by more than the range of a double (a factor of 1e307)")
        start = np.maximum(vector / unit * SCALE, _FLOOR * (vector > 0))
        stepped = None
        tolerance = 0.0 if tolerance == QUALITATIVE else tolerance
        # Stepping often ends long before the time does, so it gets a trial even where squaring would cost less in full.
        if not squarable or (squaring_work > _WORK_WORTH_A_TRIAL and steps <= _MOST_STEPS_ON_TRIAL):
            weights = _weights(steps, not self._rate, cumulative)
            budget = squaring_work / 4 if squarable else math.inf
            stepped = self._by_stepping(start.copy(), weights, wanted & positive, tolerance, budget, monitor)
        if stepped and (stepped.error <= tolerance or not squarable):
            values, error = stepped
            support = stepped.values > 0
        else:
            values, support = self._by_squaring(start, steps, cumulative, monitor)
            self.work = self.work + squaring_work
            error = 0.0
        fractions, exponents = np.frexp([unit, SCALE, divisor])
        with np.errstate(over="ignore"):
            values = np.ldexp(values * (fractions[0] / fractions[1:].prod()), exponents[0] - exponents[1:].sum())
        require_finite(values[wanted])
        return Solution(kept_positive(values, positive if self._rate else support), error)

    def _support(self, positive: np.ndarray, steps: int, cumulative: bool) -> np.ndarray | None:
        """Where the values of a DTMC are positive. None if that does not soon stop changing, as in a periodic chain."""
        if cumulative:
            needed = distances(self._spreading, positive)
            return np.asarray((needed >= 0) & (needed < steps))
        for _ in range(min(steps, _MOST_CHANGES_OF_SUPPORT)):
            earlier = positive
            positive = self._step @ earlier.astype(np.float64) + self._staying * earlier > 0
            if np.array_equal(positive, earlier):
                return positive
        if steps <= _MOST_CHANGES_OF_SUPPORT:
            return positive
        return None

    def _by_stepping(
        self,
        current: np.ndarray,
        weights: _Weights,
        wanted: np.ndarray,
        tolerance: float,
        budget: float,
        monitor: Monitor,
    ) -> Solution | None:
        """None if that takes more work than `budget`."""
        step = self._step
        other, total = np.zeros((2, len(current)))
        threads = max(min(monitor.jobs, self._entries // _ENTRIES_PER_THREAD), 1)
        cuts = [0, *np.searchsorted(step.indptr, np.arange(1, threads) * (step.nnz // threads)).tolist(), len(current)]
        longest = 1 if threads > 1 else max(_ENTRIES_PER_CALL // self._entries, 1)
        done = 0
        check = 16
        with ThreadPoolExecutor(threads) as pool:
            while done < weights.end:
                monitor.tick(f"step {done:,}", done / weights.end)
                if done * self._entries > budget:
                    return None
                batch = weights.between(done, min(done + longest, check))
                advance = partial(
                    _steps, step.indptr, step.indices, step.data, self._staying, batch, current, other, total
                )
                shares = [pool.submit(advance, *rows) for rows in itertools.pairwise(cuts[1:])]
                advance(0, cuts[1])
                for share in shares:
                    share.result()
                current, other = (other, current) if len(batch) % 2 else (current, other)
                done = done + len(batch)
                self.work = self.work + len(batch) * self._entries
                if done < weights.end and done == check:
                    check += 16 + done // 32
                    rest = self._rest(other, current, weights, done, wanted, total, tolerance)
                    if rest:
                        return Solution(total + rest.values, rest.error + done * EPSILON / 2)
        return Solution(total, done * EPSILON / 2)

    def _rest(
        self,
        previous: np.ndarray,
        current: np.ndarray,
        weights: _Weights,
        done: int,
        wanted: np.ndarray,
        total: np.ndarray,
        tolerance: float,
    ) -> Solution | None:
        """What the remaining steps add, if that is known well enough: it is negligible, or has become geometric."""
        previous[self._ignored] = current[self._ignored] = 0.0
        least = float(total[wanted].min(initial=math.inf))
        most = weights.remaining(done) * float(current.sum() if self._forwards else current.max())
        if most <= tolerance * least or (self._rate and most < _NEGLIGIBLE):
            return Solution(np.zeros_like(total), min(most / (least or 1), tolerance))
        low, high = growth_range(previous, current, _NEGLIGIBLE)
        if high - low > 1e-3:
            return None
        lower = weights.remaining(done, low)
        upper = weights.remaining(done, high)
        if upper == math.inf:
            return None
        rest = kept_positive(current * (lower + upper) / 2, current > 0)
        error = float((current * (upper - lower) / 2 / (total + rest + _NEGLIGIBLE))[wanted].max(initial=0))
        if error > tolerance and high - low > 4 * EPSILON:
            return None
        lifetime = min(weights.end - done, 1 / (1 - high) if high < 1 and weights.before else math.inf)
        return Solution(rest, error + lifetime * EPSILON / 2)

    def _by_squaring(
        self, vector: np.ndarray, steps: float, cumulative: bool, monitor: Monitor
    ) -> tuple[np.ndarray, np.ndarray]:
        """For small, stiff chains. Returns the values and, for a DTMC, where they are positive.

        The powers are scaled as the vector is, since a chance below 1e-308 still counts if it has 1e100 steps to
        happen in. To leave room for that, what is gained is kept as a mean over time until the end.
        """
        step = self._step + sparse.diags_array(self._staying)
        power = step.toarray() * SCALE
        gained = vector
        repeats = int(steps)
        if self._rate:
            repeats = 2 ** math.ceil(math.log2(4 * steps))
            at, until = (_weights(steps / repeats, False, summed).listed[:24] for summed in (False, True))
            term = np.eye(len(vector)) * SCALE
            power = np.zeros_like(power)
            gained = np.zeros_like(vector)
            for instant, accumulated in zip(at, until, strict=True):
                monitor.tick()
                power = power + instant * term
                gained = gained + accumulated * (term @ vector / SCALE)
                term = step @ term
        values = np.zeros_like(vector) if cumulative else vector
        links = (power > 0).astype(np.float32)
        gaining = gained > 0
        support = values > 0
        for bit in range(repeats.bit_length()):
            monitor.tick("squaring", bit / repeats.bit_length())
            if repeats >> bit & 1:
                values = power @ values / SCALE + cumulative * gained * (2**bit / repeats)
                support = (links @ support > 0) | (cumulative & gaining)
            gained = cumulative * (gained + power @ gained / SCALE) / 2
            power = power @ power
            # Left alone, the rounding error of each row's sum would double with every squaring.
            power /= power.sum(axis=0 if self._forwards else 1, keepdims=True) / SCALE
            if not self._rate:
                gaining = gaining | (links @ gaining > 0)
                links = np.sign(links @ links)
        return values * float(repeats if cumulative else 1), support
