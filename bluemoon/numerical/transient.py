"""Values at a given time, or accumulated up to it: stepping for DTMCs, uniformisation for CTMCs."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import distances, reachable, sources_of, with_weights
from bluemoon.errors import LimitError
from bluemoon.numerical.solution import QUALITATIVE, SCALE, SMALLEST_NORMAL, Solution, kept_positive, require_finite
from bluemoon.numerical.squaring import by_squaring, support_by_squaring, work_of_squaring
from bluemoon.numerical.step_weights import step_weights
from bluemoon.numerical.stepping import FLOOR, Step, Stepper
from bluemoon.support.monitor import Monitor

_MOST_CHANGES_OF_SUPPORT = 64  # steps, each of which is a call from Python
_LARGEST_SQUARED = 2500  # states, whose dense matrix takes 50 MB
_WORK_WORTH_A_TRIAL = 1e7  # of squaring. Less is over too soon for a trial of stepping to save anything
_MOST_STEPS_ON_TRIAL = 1e8  # with more, the allowance for rounding would be above the usual tolerance
_MOST_STEPS = 1e11  # the Poisson weights of so many already take 200 MB
_MOST_SQUARED_STEPS = 1e150  # times SCALE, a double still holds this


class _Task(NamedTuple):
    """What is asked of an evolution: the expectation of `vector` at `time` or, if `cumulative`, its integral.

    It must be right to the `tolerance` in the `wanted` states.
    """

    vector: np.ndarray
    time: float
    cumulative: bool
    wanted: np.ndarray
    tolerance: float


class Evolution:
    """Takes vectors through time on a chain whose `frozen` states stay as they are.

    With `forwards`, vectors are distributions, not values, and what they hold in frozen states is not to be relied on.
    """

    def __init__(self, matrix: sparse.csr_array, frozen: np.ndarray, *, discrete: bool, forwards: bool = False) -> None:
        # A large chain has room for few copies, so none is made in vain.
        moves = _moves_of(matrix, frozen, discrete=discrete)
        if forwards:
            own_copy = moves.T.tocsr()
        elif moves is matrix:
            own_copy = moves.copy()
        else:
            own_copy = moves
        # The graph along which the positive entries of a vector spread.
        self._spreading = moves if forwards else moves.tocsc()

        if discrete:
            self.steps_per_time = 1.0
            staying = frozen.astype(np.float64)
        else:
            exit_rates = moves @ np.ones(len(frozen))
            # This is the rate of uniformisation. Its margin keeps the diagonal clear of cancellation.
            self.steps_per_time = 1.02 * float(exit_rates.max()) or 1.0
            own_copy.data /= self.steps_per_time
            staying = 1 - exit_rates / self.steps_per_time
        self._step = Step(
            matrix=own_copy,
            staying=staying,
            discrete=discrete,
            forwards=forwards,
            ignored=np.flatnonzero(frozen & forwards),
        )
        self.work = 0.0  # so far, counted in the multiplications of a sparse step

    def values(
        self,
        vector: np.ndarray,
        time: float,
        wanted: np.ndarray,
        tolerance: float,
        monitor: Monitor,
        *,
        cumulative: bool = False,
    ) -> Solution:
        """Return the expectation of `vector` at `time` or, if `cumulative`, its integral; right in `wanted` states."""
        task = _Task(vector, time, cumulative, wanted, tolerance)
        divisor = self.steps_per_time if cumulative else 1.0  # an integral is found in steps, but wanted in time
        return self._evolved(task, divisor, monitor)

    def inflows(
        self, mass: np.ndarray, time: float, wanted: np.ndarray, tolerance: float, monitor: Monitor
    ) -> tuple[Solution, np.ndarray]:
        """Return the steps that `mass` spends in each state, and what flows into each, on a `forwards` evolution.

        The steps are right in the `wanted` states, and so are the flows out of those. Counting steps rather than time
        keeps the unit of the rates from causing an underflow.
        """
        task = _Task(mass, time, cumulative=True, wanted=wanted, tolerance=tolerance)
        spent, error = self._evolved(task, 1.0, monitor)
        spent[self._step.ignored] = 0.0
        matrix = self._step.matrix
        inflows = kept_positive(matrix @ spent, matrix @ (spent > 0) > 0)
        return Solution(spent, error), inflows

    def _evolved(self, task: _Task, divisor: float, monitor: Monitor) -> Solution:
        """Do the task, with time counted in steps, and divide its values by `divisor`."""
        vector = task.vector
        if task.time == 0 or not vector.any():
            return Solution(np.zeros_like(vector) if task.cumulative else vector.copy())
        if task.tolerance == QUALITATIVE:
            known = self._support_by_graph(task)
            if known is not None:
                return Solution(known.astype(np.float64))
            task = task._replace(tolerance=0.0)

        unit = vector.max()
        start = np.maximum(vector / unit * SCALE, FLOOR * (vector > 0))
        scaled, support = self._by_cheaper_method(task._replace(vector=start), monitor)
        values = _unscaled(scaled.values, unit, divisor)
        require_finite(values[task.wanted])
        return Solution(kept_positive(values, support), scaled.error)

    def _support_by_graph(self, task: _Task) -> np.ndarray | None:
        """Return where the values are positive, or None if that does not soon stop changing, as in a periodic DTMC."""
        positive = task.vector > 0
        if not self._step.discrete:
            return reachable(self._spreading, positive)
        steps = int(task.time)
        if task.cumulative:
            needed = distances(self._spreading, positive)
            return np.asarray((needed >= 0) & (needed < steps))
        for _ in range(min(steps, _MOST_CHANGES_OF_SUPPORT)):
            earlier = positive
            stepped = self._step.matrix @ earlier.astype(np.float64) + self._step.staying * earlier
            positive = stepped > 0
            if np.array_equal(positive, earlier):
                return positive
        if steps <= _MOST_CHANGES_OF_SUPPORT:
            return positive
        return None

    def _by_cheaper_method(self, task: _Task, monitor: Monitor) -> tuple[Solution, np.ndarray]:
        """Do a scaled task by stepping or by squaring. Also returns where the true values are positive."""
        step = self._step
        steps = task.time * self.steps_per_time
        squaring_work = work_of_squaring(len(task.vector), steps)
        can_square = len(task.vector) <= _LARGEST_SQUARED and 10**4 < steps < _MOST_SQUARED_STEPS
        prefers_squaring = can_square and steps * step.work > squaring_work
        self._require_feasible(steps, is_squared=prefers_squaring)
        # In a CTMC all that is ever positive is so at once. In a DTMC that depends on the number of steps.
        ever_positive = reachable(self._spreading, task.vector > 0)

        # Stepping often ends long before the time does, so it gets a trial even where squaring would cost less in full.
        deserves_trial = squaring_work > _WORK_WORTH_A_TRIAL and steps <= _MOST_STEPS_ON_TRIAL
        if deserves_trial or not prefers_squaring:
            most_work = squaring_work / 4 if prefers_squaring else math.inf
            stepped = self._by_stepping(task._replace(wanted=task.wanted & ever_positive), steps, most_work, monitor)
            if stepped and (stepped.error <= task.tolerance or not prefers_squaring):
                support = stepped.values > 0 if step.discrete else ever_positive
                return stepped, support

        squared = Solution(by_squaring(step, task.vector, steps, monitor, cumulative=task.cumulative))
        self.work += squaring_work
        if step.discrete:
            return squared, support_by_squaring(step, task.vector > 0, int(steps), monitor, cumulative=task.cumulative)
        return squared, ever_positive

    def _require_feasible(self, steps: float, *, is_squared: bool) -> None:
        """Refuse a time that would take too long, or in which moves count whose chances a double cannot hold."""
        if steps > _MOST_STEPS and not is_squared:
            raise LimitError(f"this time bound takes {steps:.1e} steps, past the limit of {_MOST_STEPS:.0e}")
        is_long_ctmc_run = not self._step.discrete and steps > 1e10
        if is_long_ctmc_run and self._step.matrix.data.min(initial=1.0) < SMALLEST_NORMAL:
            raise LimitError("the rates differ by more than the range of a double (a factor of 1e307)")

    def _by_stepping(self, task: _Task, steps: float, most_work: float, monitor: Monitor) -> Solution | None:
        """Do a scaled task step by step, or return None if that takes more than `most_work`."""
        weights = step_weights(steps, discrete=self._step.discrete, cumulative=task.cumulative)
        stepper = Stepper(self._step, task.vector, weights)
        solution = stepper.run(task.wanted, task.tolerance, most_work, monitor)
        self.work += stepper.done * self._step.work
        return solution


def _moves_of(matrix: sparse.csr_array, frozen: np.ndarray, *, discrete: bool) -> sparse.csr_array:
    """Drop the transitions out of frozen states, and a CTMC's self-loops. With none to drop, nothing is copied."""
    has_frozen_moves = np.diff(matrix.indptr)[frozen].any()
    has_idle_loops = not discrete and matrix.diagonal().any()
    if not has_frozen_moves and not has_idle_loops:
        return matrix
    sources = sources_of(matrix)
    dropped = frozen[sources]
    if not discrete:
        dropped |= sources == matrix.indices
    return with_weights(matrix, np.where(dropped, 0.0, matrix.data))


def _unscaled(values: np.ndarray, unit: float, divisor: float) -> np.ndarray:
    """Return `values * unit / SCALE / divisor`, although that factor may itself be beyond the range of a double."""
    unit_fraction, unit_exponent = math.frexp(unit)
    scale_fraction, scale_exponent = math.frexp(SCALE)
    divisor_fraction, divisor_exponent = math.frexp(divisor)
    fraction = unit_fraction / (scale_fraction * divisor_fraction)
    with np.errstate(over="ignore"):
        return np.ldexp(values * fraction, unit_exponent - scale_exponent - divisor_exponent)
