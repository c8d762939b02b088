"""Probabilities and rewards on one chain, given sets of states and vectors. Results hold a value for each state."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import possible_and_certain, reachable, with_weights
from bluemoon.chains.walks import busiest_state
from bluemoon.model.quantities import Window
from bluemoon.numerical.linear import passage, relative_visits, solve
from bluemoon.numerical.solution import QUALITATIVE, SCALE, Solution, kept_positive, require_finite
from bluemoon.numerical.transient import Evolution
from bluemoon.support.monitor import Monitor

_LARGEST_WITH_ANY_REFERENCE = 200


class Solver:
    def __init__(self, chain: ExplicitChain, tolerance: float, monitor: Monitor) -> None:
        self.chain = chain
        self.tolerance = tolerance
        self.monitor = monitor

    def until(self, safe: np.ndarray, goal: np.ndarray, window: Window, negated: bool, wanted: np.ndarray) -> Solution:
        """The probability of `safe U goal` within the window or, computed as such, that of its opposite."""
        length = window.end - window.start
        if length == math.inf:
            solution = self._unbounded_until(safe, goal, negated)
        else:
            solution = self._bounded_until(safe, goal, length, negated, wanted | (window.start > 0))
        if window.start > 0:
            # A CTMC is in its state of time `start` already a moment earlier, so that state must be safe too.
            if self.chain.discrete:
                values = solution.values
            else:
                values = np.where(safe, solution.values, float(negated))
            if self.chain.discrete:
                values = np.where(safe, self.chain.matrix @ (values * SCALE) / SCALE, float(negated))
                values = kept_positive(values, safe & (self.chain.matrix @ (solution.values > 0) > 0))
            earlier = self._evolve(values, window.start - self.chain.discrete, wanted, frozen=~safe)
            solution = Solution(earlier.values, earlier.error + solution.error)
        return Solution(np.minimum(solution.values, 1.0), solution.error)

    def next(self, goal: np.ndarray) -> Solution:
        into_goal = self.chain.matrix @ goal
        elsewhere = self.chain.matrix @ ~goal
        return Solution(kept_positive(into_goal / (into_goal + elsewhere), into_goal > 0))

    def reward_until(self, rates: np.ndarray, goal: np.ndarray) -> Solution:
        _, certain = possible_and_certain(self.chain.by_column, ~goal, goal)
        return self._reward_within(rates, certain & ~goal, infinite=~certain)

    def total_reward(self, rates: np.ndarray) -> Solution:
        recurrent = self.chain.bottoms >= 0
        infinite = reachable(self.chain.by_column, recurrent & (rates > 0))
        return self._reward_within(rates, ~recurrent & ~infinite, infinite)

    def cumulative_reward(self, rates: np.ndarray, time: float, wanted: np.ndarray) -> Solution:
        if time == math.inf:
            return self.total_reward(rates)
        return self._evolve(rates, time, wanted, cumulative=True)

    def instant_reward(self, rewards: np.ndarray, time: float, wanted: np.ndarray) -> Solution:
        return self._evolve(rewards, time, wanted)

    def window_average(self, rates: np.ndarray, window: Window, wanted: np.ndarray) -> Solution:
        length = window.end - window.start
        inside = self._evolve(rates / length, length, wanted | (window.start > 0), cumulative=True)
        before = self._evolve(inside.values, window.start, wanted)
        return Solution(before.values, before.error + inside.error)

    def long_run(self, rates: np.ndarray) -> Solution:
        """The long-run average of `rates` over time."""
        bottoms = self.chain.bottoms
        recurrent = bottoms >= 0
        least, most = self.chain.extremes_by_bottom(rates)
        averages = most
        error = 0.0
        if self.tolerance != QUALITATIVE and (least < most).any():
            shares, error = self._stationary
            averages = np.bincount(bottoms[recurrent], (shares * rates)[recurrent])
            averages = kept_positive(np.clip(averages, least, most), most > 0)
        if averages.min() == averages.max():
            return Solution(np.full(self.chain.size, averages[0]), error)
        values = np.where(recurrent, averages[bottoms], 0.0)
        mixed = self._expected_on_exit(~recurrent & reachable(self.chain.by_column, values > 0), values)
        return Solution(np.minimum(mixed.values, averages.max()), mixed.error + error)

    def steady_distribution(self, start: np.ndarray | None = None) -> Solution:
        chain = self.chain
        shares, error = self._stationary
        recurrent = chain.bottoms >= 0
        start = self._or_initial(start)
        arrivals = start * recurrent
        if chain.bottoms.max() > 0 and start[~recurrent].any():
            transient = passage(chain.jumps, ~recurrent, start * SCALE, self.tolerance, self.monitor)
            arrivals = transient.arrives / SCALE
            error = error + transient.error
        if chain.bottoms.max() > 0:
            chances = np.bincount(chain.bottoms[recurrent], arrivals[recurrent])
        else:
            chances = np.ones(1)
        reached = recurrent & reachable(chain.matrix, start > 0)
        return Solution(kept_positive(shares * chances[chain.bottoms], reached), error)

    def transient_distribution(self, time: float, start: np.ndarray | None = None) -> Solution:
        chain = self.chain
        everywhere = np.ones(self.chain.size, np.bool_)
        evolution = Evolution(chain.matrix, chain.discrete, ~everywhere, forwards=True)
        return evolution.values(self._or_initial(start), time, False, everywhere, self.tolerance, self.monitor)

    def _or_initial(self, start: np.ndarray | None) -> np.ndarray:
        if start is None:
            return self.chain.mask_of(self.chain.initial) / len(self.chain.initial)
        return start

    def _unbounded_until(self, safe: np.ndarray, goal: np.ndarray, negated: bool) -> Solution:
        possible, certain = possible_and_certain(self.chain.by_column, safe, goal)
        return self._expected_on_exit(possible & ~certain, (~possible if negated else certain).astype(np.float64))

    def _bounded_until(
        self, safe: np.ndarray, goal: np.ndarray, time: float, negated: bool, wanted: np.ndarray
    ) -> Solution:
        moving = reachable(self.chain.by_column, goal, safe) & ~goal
        if negated:
            return self._evolve((~goal).astype(np.float64), time, wanted, frozen=~moving)
        # Summing the flow into the goal, which soon shrinks geometrically, lets long horizons be cut short.
        flow, error = self._evolve(self.chain.matrix @ goal * moving, time, wanted, ~moving, cumulative=True)
        return Solution(flow + goal, error)

    def _evolve(
        self,
        vector: np.ndarray,
        time: float,
        wanted: np.ndarray,
        frozen: np.ndarray | None = None,
        cumulative: bool = False,
    ) -> Solution:
        if time == 0:
            return Solution(vector * (not cumulative))
        evolution = Evolution(
            self.chain.matrix, self.chain.discrete, np.zeros_like(wanted) if frozen is None else frozen
        )
        return evolution.values(vector, time, cumulative, wanted, self.tolerance, self.monitor)

    def _expected_on_exit(self, unknown: np.ndarray, values: np.ndarray) -> Solution:
        """The mean of `values` in the first state outside `unknown`, which is positive throughout `unknown`."""
        if self.tolerance == QUALITATIVE or not unknown.any():
            return Solution(kept_positive(values, unknown))
        unit = values.max()
        scaled, error = solve(self.chain.jumps, unknown, values / unit * SCALE, self.tolerance, self.monitor)
        return Solution(np.where(unknown, kept_positive(scaled / SCALE * unit, unknown), values), error)

    def _reward_within(self, rates: np.ndarray, region: np.ndarray, infinite: np.ndarray) -> Solution:
        earning = reachable(self.chain.by_column, region & (rates > 0), region)
        values = np.zeros(self.chain.size)
        error = 0.0
        if self.tolerance != QUALITATIVE and earning.any():
            with np.errstate(over="ignore"):
                values[earning] = rates[earning] / self.chain.leaving[earning]
            values, error = solve(self.chain.jumps, earning, values, self.tolerance, self.monitor)
            require_finite(values)
        return Solution(np.where(infinite, math.inf, kept_positive(values, earning)), error)

    @cached_property
    def _stationary(self) -> Solution:
        """Each state's share of the time in its bottom component: its visits between two to a reference state."""
        chain = self.chain
        recurrent = np.flatnonzero(chain.bottoms >= 0)
        jumps: sparse.csr_array = chain.jumps if len(recurrent) == chain.size else chain.jumps[recurrent][:, recurrent]
        groups = chain.bottoms[recurrent]
        leaving = chain.leaving[recurrent]
        _, references, sizes = np.unique(groups, return_index=True, return_counts=True)
        for group in np.flatnonzero(sizes > _LARGEST_WITH_ANY_REFERENCE):
            references[group] = busiest_state(jumps, int(references[group]), self.monitor)[0]
        sources = np.zeros(len(recurrent))
        sources[references] = 1.0
        leaks = jumps @ sources + (leaving == 0)
        cut = with_weights(jumps, np.where(sources[jumps.indices] > 0, 0.0, jumps.data))
        rates = np.where(leaving > 0, leaving, 1.0)
        times, error = relative_visits(
            matrix=cut,
            leaks=leaks,
            sources=sources,
            groups=groups,
            tolerance=self.tolerance,
            monitor=self.monitor,
            leaving=rates,
        )
        shares = np.zeros(chain.size)
        shares[recurrent] = times / np.bincount(groups, times)[groups]
        return Solution(shares, 2 * error)
