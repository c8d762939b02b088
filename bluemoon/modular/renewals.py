"""Values for parts that are all renewed together. The time from one renewal to the next is a *cycle*.

Within a cycle the parts are independent. So each value follows from integrals over a cycle's *age* or, for a given
time, from a renewal equation.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bluemoon.errors import NotModular
from bluemoon.modular.flows import Ensemble, Flow
from bluemoon.modular.integrals import Integral, Integrand, integral
from bluemoon.modular.system import FAILS, HOLDS, System
from bluemoon.numerical.solution import SMALLEST_NORMAL, Solution, kept_positive
from bluemoon.support.jit import kernel
from bluemoon.support.limits import OPERATIONS_PER_CALL

_NEGLIGIBLE = 1e-14  # of a cycle's chance of failure, for the chance of outlasting the ages that are looked at
_FIRST_STEP = 0.5  # of the fastest time for a move. Coarser grids could agree, and all miss a brief phase of a part
_LEAST_STEPS = 8  # up to the time that is asked for, so that even a short time has a grid to extrapolate from
_MOST_WORK = 6e9  # multiplications for one grid of times, which take some seconds
_MOST_AGES = 10**5  # of one grid, each of which is a call from Python
_MOST_TIMES = 2 * 10**7  # of one grid, which take 160 MB


class Asked(Enum):
    """What is asked for at a time."""

    REACHED = auto()  # that the formula has held by then
    AVOIDED = auto()  # that it has not
    HOLDS = auto()  # the first side then: that the formula holds, or the gains
    FAILS = auto()  # the second side


class _Cycle(NamedTuple):
    """At each age on a grid: the two `sides`, the chance that the cycle lasts so long, and the density of its end."""

    sides: np.ndarray
    survival: np.ndarray
    density: np.ndarray
    error: float  # relative, of the parts' distributions


class Cycles:
    """The cycles of a `system` that has a clock. Values are worked out to a relative `tolerance`."""

    def __init__(self, system: System, tolerance: float) -> None:
        assert system.clock
        self._system = system
        self._tolerance = tolerance
        self._clock_states = system.ensemble.states_of(system.clock.part)
        self._rates = system.clock.rates
        clock_alone = Ensemble([system.clock.part], system.monitor)
        self._horizon = clock_alone.horizon
        self._clock_pace = clock_alone.pace
        self._is_possible = system.sides_under(np.ones(system.ensemble.size)) > 0

    def over_ages(self, *, keeps_times: bool = False) -> Integral:
        """For each side that is possible, the mean time in a cycle; and then a cycle's mean length."""

        def integrand(distribution: np.ndarray) -> Integrand:
            survival = self.survival(distribution)
            sides = self._system.sides_under(distribution)[self._is_possible]
            rest = survival * self._horizon * self._system.largest
            return Integrand(survival * np.append(sides, 1.0), rest)

        return integral(self._system.ensemble, integrand, self._tolerance, keeps_times=keeps_times)

    def long_run(self) -> Solution:
        """The two sides in the long run."""
        (*times, length), error = self.over_ages().solution
        sides = np.zeros(2)
        sides[self._is_possible] = np.array(times) / length
        return Solution(kept_positive(sides, self._is_possible), 2 * error)

    def ever(self) -> np.ndarray:
        """The chances that the formula ever holds, and that it never does."""
        if self._is_possible[HOLDS]:  # then some cycle gets there
            return np.array([1.0, 0.0])
        return np.array([0.0, 1.0])

    def mean_time(self) -> Solution:
        """The mean time until a formula holds that is not left within a cycle."""
        if not self._is_possible[HOLDS]:
            return Solution(np.array([math.inf]))
        if self._at_start()[HOLDS] == 1:
            return Solution(np.zeros(1))

        def integrand(distribution: np.ndarray) -> Integrand:
            holds, fails = self._system.sides_under(distribution)
            survival = self.survival(distribution)
            # The second is a chance, which the mean length of a move of the clock brings to the scale of a time.
            values = [fails * survival, holds * self._density(distribution) / self._clock_pace]
            return Integrand(np.array(values), survival * self._horizon)

        (time_up, scaled_chance), error = integral(self._system.ensemble, integrand, self._tolerance).solution
        if scaled_chance < SMALLEST_NORMAL * max(time_up / self._clock_pace, 1):
            raise NotModular("the chance of the goal in one cycle is below the range of a double")
        return Solution(np.array([time_up / (scaled_chance * self._clock_pace)]), 2 * error)

    def at(self, time: float, asked: Asked) -> Solution:
        """What is `asked` for at a time.

        It solves the renewal equation on ever finer grids, and extrapolates from those as in Romberg's method.
        """
        side = HOLDS if asked in (Asked.REACHED, Asked.HOLDS) else FAILS
        if time == 0 or not self._is_possible[side]:
            return Solution(self._at_start()[side : side + 1])
        steps, ages = self._coarsest_grid(time, asked, side)
        previous: list[float] = []
        while True:
            _require_feasible(steps, ages)
            value, error = self._on_grid(time / steps, steps, ages, asked, side)
            row = _romberg_row(value, previous)
            best = row[-1]
            change = math.inf
            if len(previous) > 1:
                change = abs(best - previous[-1]) / max(best, SMALLEST_NORMAL)
            if change <= self._tolerance:
                return Solution(kept_positive(np.array([best]), np.ones(1, np.bool_)), change + error)
            previous = row
            steps *= 2
            ages *= 2

    def _at_start(self) -> np.ndarray:
        """The two sides at the start of a cycle."""
        return self._system.sides_under(self._system.ensemble.start)

    def _coarsest_grid(self, time: float, asked: Asked, side: int) -> tuple[int, int]:
        """The number of steps up to the `time`, and how many of those a cycle can last."""
        steps = _steps_for(time, self._system.ensemble.pace)
        _require_feasible(steps, ages=1)
        ages = math.ceil(steps * self._share_within_cycles(time))
        if asked is Asked.AVOIDED and ages < steps:
            # If renewals do harm, the rare runs that avoid the goal for long are just those with long cycles.
            _require_feasible(steps, ages)
            rough_value, _ = self._on_grid(time / steps, steps, ages, asked, side)
            ages = math.ceil(steps * self._share_within_cycles(time, beside=rough_value))
        return steps, ages

    def survival(self, distribution: np.ndarray) -> float:
        """The chance that a cycle lasts until the age of this distribution."""
        return float(distribution[self._clock_states][:-1].sum())

    def _density(self, distribution: np.ndarray) -> float:
        """The probability density of a cycle's ending at the age of this distribution."""
        return float(distribution[self._clock_states] @ self._rates)

    def _share_within_cycles(self, time: float, beside: float = math.inf) -> float:
        """The share of the `time` after which a cycle has as good as surely ended.

        To last longer is then negligible beside each side's mean at the end of a cycle, and `beside` this chance.
        """
        steps = _steps_for(time, self._clock_pace)
        step = time / steps
        flow = Flow(self._system.ensemble, step)
        at_ends = np.zeros(2)
        for ages in range(1, min(steps, _MOST_AGES)):
            flow.advance()
            at_ends += step * self._density(flow.now) * self._system.sides_under(flow.now)
            least = min(at_ends[self._is_possible].min(), beside)
            if self.survival(flow.now) * self._system.largest <= _NEGLIGIBLE * least:
                return ages / steps
        return 1.0

    def _on_grid(self, step: float, steps: int, ages: int, asked: Asked, side: int) -> tuple[float, float]:
        """The value by the trapezoidal rule, and the error of the parts' distributions."""
        cycle = self._one_cycle(step, ages)
        ending = step * cycle.density
        if ages < steps:  # all cycles end, and any error in that would grow with their number
            ending /= ending.sum() - (ending[0] + ending[-1]) / 2

        in_first_cycle = cycle.sides[:, side] * cycle.survival
        after_oldest_age = 0.0
        if asked is Asked.REACHED:  # a cycle that has ended in the goal counts at all later times
            ending_in_goal = ending * cycle.sides[:, HOLDS]
            ended_in_goal = np.cumsum(ending_in_goal) - (ending_in_goal[0] + ending_in_goal) / 2
            in_first_cycle += ended_in_goal
            after_oldest_age = ended_in_goal[-1]
        if asked in (Asked.REACHED, Asked.AVOIDED):  # only a cycle that missed the goal is followed by another
            ending = ending * cycle.sides[:, FAILS]
        values = np.full(steps + 1, after_oldest_age)
        values[: ages + 1] = in_first_cycle
        per_call = max(OPERATIONS_PER_CALL // ages, 1)
        for begin in range(1, steps + 1, per_call):
            self._system.monitor.tick("solving the renewal equation")
            _add_later_cycles(ending, values, begin, min(begin + per_call, steps + 1))
        return float(values[-1]), cycle.error

    def _one_cycle(self, step: float, ages: int) -> _Cycle:
        """Follow a cycle from the age 0 for so many steps."""
        system = self._system
        flow = Flow(system.ensemble, step)
        masses = []
        survival = []
        density = []
        for age in range(ages + 1):
            if age:
                flow.advance()
            masses.append(system.masses(flow.now[None]))
            survival.append(self.survival(flow.now))
            density.append(self._density(flow.now))
        return _Cycle(
            sides=system.sides(np.concatenate(masses)),
            survival=np.array(survival),
            density=np.array(density),
            error=flow.error,
        )


def _romberg_row(value: float, previous: list[float]) -> list[float]:
    """A grid's value and its extrapolations of rising order, given the row of the grid with twice the step."""
    row = [value]
    for order, coarser in enumerate(previous, start=1):
        row.append(row[-1] + (row[-1] - coarser) / (4**order - 1))
    return row


def _steps_for(time: float, pace: float) -> int:
    """The steps of the coarsest grid up to a `time` that follows moves at this `pace`."""
    steps = min(time * pace / _FIRST_STEP, _MOST_TIMES + 1)
    return max(math.ceil(steps), _LEAST_STEPS)


def _require_feasible(steps: int, ages: int) -> None:
    """Refuse a grid of so many `steps`, of which a cycle can last for so many `ages`, if it is too large."""
    if steps * ages > _MOST_WORK or ages > _MOST_AGES or steps > _MOST_TIMES:
        raise NotModular("the time is too long beside the cycles between renewals, or beside the fastest part")


@kernel
def _add_later_cycles(ending: np.ndarray, values: np.ndarray, begin: int, end: int) -> None:
    """Add to each of these `values` its convolution with `ending`, which takes in the value itself."""
    for time in range(begin, end):
        oldest = min(time, len(ending) - 1)
        total = values[time] + ending[oldest] * values[time - oldest] / 2
        for age in range(1, oldest):
            total += ending[age] * values[time - age]
        values[time] = total / (1 - ending[0] / 2)
