"""Probabilities and rewards on one chain, given sets of states and vectors."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import possible_and_certain, reachable, with_weights
from bluemoon.chains.walks import busiest_state
from bluemoon.model.quantities import Window
from bluemoon.numerical.linear import absorption, relative_visits, solve
from bluemoon.numerical.solution import QUALITATIVE, SCALE, Solution, kept_positive, require_finite
from bluemoon.numerical.transient import Evolution
from bluemoon.support.monitor import Monitor

# The states of a bottom component. In a larger one, a walk looks for a regeneration state that runs soon return to.
_LARGEST_WITHOUT_WALK = 200


class Solver:
    """Computes a probability or a reward for each state of a chain, to a relative `tolerance`.

    Sets of states are masks. `rates` are what a state earns in a unit of time, or in a step of a DTMC. Where a method
    takes `wanted`, only the values of those states need be right.
    """

    def __init__(self, chain: ExplicitChain, tolerance: float, monitor: Monitor) -> None:
        self.chain = chain
        self.tolerance = tolerance
        self.monitor = monitor

    def until(self, safe: np.ndarray, goal: np.ndarray, window: Window, negated: bool, wanted: np.ndarray) -> Solution:
        """Return the probability of `safe U goal` within the window or, computed as such, that of its opposite."""
        length = window.end - window.start
        if length == math.inf:
            solution = self._unbounded_until(safe, goal, negated=negated)
        else:
            solution = self._bounded_until(safe, goal, length, _wanted_at_opening(window, wanted), negated=negated)
        if window.start > 0:
            solution = self._before_window(safe, solution, window.start, wanted, negated=negated)
        return Solution(np.minimum(solution.values, 1.0), solution.error)

    def next(self, goal: np.ndarray) -> Solution:
        """Return the probability that the next transition leads to a goal."""
        into_goal = self.chain.matrix @ goal
        elsewhere = self.chain.matrix @ ~goal
        return Solution(kept_positive(into_goal / (into_goal + elsewhere), into_goal > 0))

    def reward_until(self, rates: np.ndarray, goal: np.ndarray) -> Solution:
        """Return the expected reward before a goal is reached, which is infinite unless that is certain."""
        _, certain = possible_and_certain(self.chain.by_column, ~goal, goal)
        return self._reward_within(rates, certain & ~goal, infinite=~certain)

    def total_reward(self, rates: np.ndarray) -> Solution:
        """Return the expected reward of a whole run, which is infinite if it can reach a bottom that earns."""
        recurrent = self.chain.bottoms >= 0
        infinite = reachable(self.chain.by_column, recurrent & (rates > 0))
        return self._reward_within(rates, ~recurrent & ~infinite, infinite)

    def cumulative_reward(self, rates: np.ndarray, time: float, wanted: np.ndarray) -> Solution:
        """Return the expected reward up to `time`."""
        if time == math.inf:
            return self.total_reward(rates)
        return self._evolve(rates, time, wanted, cumulative=True)

    def instant_reward(self, rewards: np.ndarray, time: float, wanted: np.ndarray) -> Solution:
        """Return the expected reward of the state at `time`."""
        return self._evolve(rewards, time, wanted)

    def window_average(self, rates: np.ndarray, window: Window, wanted: np.ndarray) -> Solution:
        """Return the expected average of `rates` over the time of the window."""
        length = window.end - window.start
        inside = self._evolve(rates / length, length, _wanted_at_opening(window, wanted), cumulative=True)
        before = self._evolve(inside.values, window.start, wanted)
        return Solution(before.values, before.error + inside.error)

    def long_run(self, rates: np.ndarray) -> Solution:
        """Return the long-run average of `rates` over time."""
        averages, error = self._averages_by_bottom(rates)
        if averages.min() == averages.max():
            return Solution(np.full(self.chain.size, averages[0]), error)
        recurrent = self.chain.bottoms >= 0
        values = np.where(recurrent, averages[self.chain.bottoms], 0.0)
        unknown = ~recurrent & reachable(self.chain.by_column, values > 0)
        mixed = self._expected_on_exit(unknown, values)
        return Solution(np.minimum(mixed.values, averages.max()), mixed.error + error)

    def steady_distribution(self, start: np.ndarray | None = None) -> Solution:
        """Return each state's long-run share of the time, from the distribution `start` or from the initial states."""
        chain = self.chain
        shares = self._stationary
        start = self._or_initial(start)
        chances = self._chances_of_bottoms(start)
        reached = (chain.bottoms >= 0) & reachable(chain.matrix, start > 0)
        distribution = kept_positive(shares.values * chances.values[chain.bottoms], reached)
        return Solution(distribution, shares.error + chances.error)

    def transient_distribution(self, time: float, start: np.ndarray | None = None) -> Solution:
        """Return each state's probability at `time`, from the distribution `start` or from the initial states."""
        everywhere = np.ones(self.chain.size, np.bool_)
        evolution = Evolution(self.chain.matrix, frozen=~everywhere, discrete=self.chain.discrete, forwards=True)
        return evolution.values(self._or_initial(start), time, everywhere, self.tolerance, self.monitor)

    def _or_initial(self, start: np.ndarray | None) -> np.ndarray:
        return self.chain.start if start is None else start

    def _unbounded_until(self, safe: np.ndarray, goal: np.ndarray, *, negated: bool) -> Solution:
        possible, certain = possible_and_certain(self.chain.by_column, safe, goal)
        surely_holds = ~possible if negated else certain
        return self._expected_on_exit(possible & ~certain, surely_holds.astype(np.float64))

    def _bounded_until(
        self, safe: np.ndarray, goal: np.ndarray, time: float, wanted: np.ndarray, *, negated: bool
    ) -> Solution:
        undecided = reachable(self.chain.by_column, goal, safe) & ~goal
        if negated:
            return self._evolve((~goal).astype(np.float64), time, wanted, frozen=~undecided)
        # Summing the flow into the goal, which soon shrinks geometrically, lets long horizons be cut short.
        into_goal = (self.chain.matrix @ goal) * undecided
        arrived, error = self._evolve(into_goal, time, wanted, frozen=~undecided, cumulative=True)
        return Solution(arrived + goal, error)

    def _before_window(
        self, safe: np.ndarray, at_opening: Solution, opening: float, wanted: np.ndarray, *, negated: bool
    ) -> Solution:
        """Take the probabilities at the time when a window opens back to time 0, by runs that stay safe until then."""
        if_unsafe = float(negated)
        if self.chain.discrete:
            # The state in which the window opens need not be safe, so the step into it is taken apart from the others.
            matrix = self.chain.matrix
            one_step_earlier = matrix @ (at_opening.values * SCALE) / SCALE
            is_positive = safe & (matrix @ (at_opening.values > 0) > 0)
            values = kept_positive(np.where(safe, one_step_earlier, if_unsafe), is_positive)
            time = opening - 1
        else:
            # A CTMC is in that state already a moment earlier, so it must be safe too.
            values = np.where(safe, at_opening.values, if_unsafe)
            time = opening
        at_start = self._evolve(values, time, wanted, frozen=~safe)
        return Solution(at_start.values, at_start.error + at_opening.error)

    def _evolve(
        self,
        vector: np.ndarray,
        time: float,
        wanted: np.ndarray,
        *,
        frozen: np.ndarray | None = None,
        cumulative: bool = False,
    ) -> Solution:
        """Return the expectation of `vector` at `time`, or its integral, if runs never leave the `frozen` states."""
        if time == 0:
            return Solution(np.zeros_like(vector) if cumulative else vector)
        if frozen is None:
            frozen = np.zeros_like(wanted)
        evolution = Evolution(self.chain.matrix, frozen, discrete=self.chain.discrete)
        return evolution.values(vector, time, wanted, self.tolerance, self.monitor, cumulative=cumulative)

    def _expected_on_exit(self, unknown: np.ndarray, values: np.ndarray) -> Solution:
        """Return the mean of `values` in the first state outside `unknown`. It is positive throughout `unknown`."""
        if self.tolerance == QUALITATIVE or not unknown.any():
            return Solution(kept_positive(values, unknown))
        unit = values.max()
        scaled, error = solve(self.chain.jumps, unknown, values / unit * SCALE, self.tolerance, self.monitor)
        means = kept_positive(scaled / SCALE * unit, unknown)
        return Solution(np.where(unknown, means, values), error)

    def _reward_within(self, rates: np.ndarray, region: np.ndarray, infinite: np.ndarray) -> Solution:
        """Return the expected reward before a run leaves the `region`, and infinity in the `infinite` states."""
        earning = reachable(self.chain.by_column, region & (rates > 0), region)
        values = np.zeros(self.chain.size)
        error = 0.0
        if self.tolerance != QUALITATIVE and earning.any():
            per_sojourn = np.zeros(self.chain.size)
            with np.errstate(over="ignore"):
                per_sojourn[earning] = rates[earning] / self.chain.leaving[earning]
            values, error = solve(self.chain.jumps, earning, per_sojourn, self.tolerance, self.monitor)
            require_finite(values)
        return Solution(np.where(infinite, math.inf, kept_positive(values, earning)), error)

    def _averages_by_bottom(self, rates: np.ndarray) -> Solution:
        """Return the long-run average of `rates` in each bottom component."""
        least, most = self.chain.extremes_by_bottom(rates)
        varies_within_one = (least < most).any()
        if self.tolerance == QUALITATIVE or not varies_within_one:
            return Solution(most)
        bottoms = self.chain.bottoms
        recurrent = bottoms >= 0
        shares, error = self._stationary
        averages = np.bincount(bottoms[recurrent], (shares * rates)[recurrent])
        return Solution(kept_positive(np.clip(averages, least, most), most > 0), error)

    def _chances_of_bottoms(self, start: np.ndarray) -> Solution:
        """Return the probability of ending in each bottom component, from the distribution `start`."""
        bottoms = self.chain.bottoms
        if bottoms.max() == 0:
            return Solution(np.ones(1))
        recurrent = bottoms >= 0
        arrivals = start
        error = 0.0
        if start[~recurrent].any():
            absorbed = absorption(self.chain.jumps, ~recurrent, start * SCALE, self.tolerance, self.monitor)
            arrivals = absorbed.arrives / SCALE
            error = absorbed.error
        return Solution(np.bincount(bottoms[recurrent], arrivals[recurrent]), error)

    @cached_property
    def _stationary(self) -> Solution:
        """Each state's share of the time in its bottom component, going by a cycle from a regeneration state."""
        chain = self.chain
        recurrent = np.flatnonzero(chain.bottoms >= 0)
        jumps: sparse.csr_array = chain.jumps
        if len(recurrent) < chain.size:
            jumps = jumps[recurrent][:, recurrent]
        bottoms = chain.bottoms[recurrent]
        exit_rates = chain.leaving[recurrent]
        is_absorbing = exit_rates == 0

        # A cycle begins in its component's regeneration state, and ends with the next transition into it.
        sources = np.zeros(len(recurrent))
        sources[self._regeneration_states(jumps, bottoms)] = 1.0
        ends_cycle = sources[jumps.indices] > 0
        times, error = relative_visits(
            matrix=with_weights(jumps, np.where(ends_cycle, 0.0, jumps.data)),
            leaks=jumps @ sources + is_absorbing,
            sources=sources,
            groups=bottoms,
            tolerance=self.tolerance,
            monitor=self.monitor,
            exit_rates=np.where(is_absorbing, 1.0, exit_rates),
        )
        cycle_times = np.bincount(bottoms, times)
        shares = np.zeros(chain.size)
        shares[recurrent] = times / cycle_times[bottoms]
        return Solution(shares, 2 * error)

    def _regeneration_states(self, jumps: sparse.csr_array, bottoms: np.ndarray) -> np.ndarray:
        """Choose one state in each bottom component: its first or, in a large one, one that is visited often."""
        _, chosen, sizes = np.unique(bottoms, return_index=True, return_counts=True)
        for bottom in np.flatnonzero(sizes > _LARGEST_WITHOUT_WALK):
            chosen[bottom], _ = busiest_state(jumps, int(chosen[bottom]), self.monitor)
        return chosen


def _wanted_at_opening(window: Window, wanted: np.ndarray) -> np.ndarray:
    """Return the states whose values are needed when the window opens. If that is later, a run may be in any."""
    if window.start > 0:
        return np.ones_like(wanted)
    return wanted
