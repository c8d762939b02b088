"""The one question that simulation answers: what a run gains, on average, between its start and its end."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import bottom_components, reachable, with_rows_scaled, with_short_indices
from bluemoon.model.quantities import Window

_NEGLIGIBLE_GAIN = 1e-4  # as a share of the greatest. If a state that gains less were a goal, goals would not be rare


@dataclass(frozen=True, eq=False)
class Timing:
    """How time passes in a first-passage problem that has a window of time. The arrays have an entry for each state.

    Only goals that are met within the window count, and they end the run.
    """

    window: Window
    exit_rate: np.ndarray  # a sojourn lasts Exponential(exit_rate), rounded up in a DTMC
    rates: np.ndarray  # gained for each unit of time within the window


@dataclass(frozen=True, eq=False)
class FirstPassage:
    """A first-passage problem on a chain: what a run from one state gains, on average, until it enters a terminal one.

    The chance of a goal before a stop, the reward until a goal and the gains of a cycle all have this form. A run moves
    by `jumps`, and collects the `gains` of each state that it enters. A *goal* is a state whose rare gain is not
    negligible.

    The states are the chain's and two more, and all arrays and matrices cover those too. The `sink` is a terminal state
    that gains nothing. The `start` is a copy of the origin that no transition leads to, so that a run can end where it
    began.
    """

    chain: ExplicitChain
    origin: int  # the state of the chain in which runs begin
    jumps: sparse.csr_array  # where each state goes once it is left. A terminal state goes nowhere
    terminal: np.ndarray  # the mask of the states in which a run ends
    gains: np.ndarray  # two columns: the rare gain, and the common one that a ratio divides it by
    timing: Timing | None = None  # None if only the order of the states matters

    @classmethod
    def of(
        cls,
        chain: ExplicitChain,
        origin: int,
        terminal: np.ndarray,
        rare: np.ndarray,
        common: np.ndarray | None = None,
        jumps: sparse.csr_array | None = None,
    ) -> FirstPassage:
        """The problem for arrays that cover just the chain's states. By default, runs move by the chain's own jumps."""
        if jumps is None:
            jumps = chain.jumps
        from_states = with_rows_scaled(jumps, ~terminal)
        from_sink = sparse.csr_array((1, chain.size))
        from_start = jumps[[origin]]
        all_jumps = sparse.vstack([from_states, from_sink, from_start], format="csr")
        size = all_jumps.shape[0]
        all_jumps.resize((size, size))
        gains = np.zeros((size, 2))
        gains[: chain.size, 0] = rare
        if common is not None:
            gains[: chain.size, 1] = common
        return cls(
            chain=chain,
            origin=origin,
            jumps=with_short_indices(all_jumps),
            terminal=np.append(terminal, [True, False]),
            gains=gains,
        )

    def gaining(self, rare: np.ndarray) -> FirstPassage:
        """The same runs, with these rare gains in the chain's states, and no common ones."""
        gains = np.zeros_like(self.gains)
        gains[: self.chain.size, 0] = rare
        return replace(self, gains=gains)

    def timed(self, window: Window, rates: np.ndarray | None = None) -> FirstPassage:
        """The same runs, counted only within a window of time. `rates` are gained per unit of time in each state."""
        if self.chain.discrete:
            # An exponential time with this rate, rounded up, is geometric with the chance of leaving.
            with np.errstate(divide="ignore"):
                exit_rate = -np.log1p(-np.minimum(self.leaving, 1.0))
        else:
            exit_rate = self.leaving
        if rates is None:
            all_rates = np.zeros_like(exit_rate)
        else:
            all_rates = self.extended(rates)
        gains = self.gains.copy()
        gains[self.start] = gains[self.origin]  # a run may still be at its start when the window opens
        return replace(self, gains=gains, timing=Timing(window=window, exit_rate=exit_rate, rates=all_rates))

    @property
    def sink(self) -> int:
        return self.chain.size

    @property
    def start(self) -> int:
        return self.chain.size + 1

    @cached_property
    def leaving(self) -> np.ndarray:
        """The exit rate of each state or, in a DTMC, the chance of leaving it in one step."""
        leaving = self.chain.leaving
        if self.chain.discrete:
            # Rounding must not give a state a self-loop that it lacks.
            is_certain = (self.chain.matrix.diagonal() == 0) & (leaving > 0)
            leaving = np.where(is_certain, 1.0, leaving)
        return self.extended(leaving)

    @cached_property
    def reached(self) -> np.ndarray:
        """The mask of the states that a run can be in."""
        is_start = np.arange(len(self.terminal)) == self.start
        return reachable(self.jumps, is_start)

    @cached_property
    def closed_classes(self) -> np.ndarray:
        """For each state, the number of the bottom component without an end that it lies in, or else -1."""
        return np.where(self.terminal, -1, bottom_components(self.jumps))

    @cached_property
    def least_goal_gain(self) -> float:
        """The rare gain that a state must exceed to be a goal."""
        rare_gains = self.gains[:, 0]
        return float(rare_gains.max()) * _NEGLIGIBLE_GAIN

    @cached_property
    def goal(self) -> np.ndarray:
        """The mask of the goals. With a timing, each state that gains at a positive rate is one too."""
        rare_gains = self.gains[:, 0]
        is_goal = rare_gains > self.least_goal_gain
        if self.timing:
            is_goal |= self.timing.rates > 0
        return is_goal

    @cached_property
    def by_column(self) -> sparse.csc_array:
        """The jumps in the form that lists each state's predecessors."""
        return self.jumps.tocsc()

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Values for the chain's states, with the origin's added for the sink and the start."""
        at_origin = values[self.origin]
        return np.append(values, [at_origin, at_origin])

    def describe(self, state: int) -> str:
        """A state in a few words. The sink and the start are described as the origin."""
        in_chain = state if state < self.chain.size else self.origin
        return self.chain.layout.describe_briefly(self.chain.packed[in_chain])

    def until_first_goal(self, decay: float = 0.0, goal: np.ndarray | None = None) -> FirstPassage:
        """An untimed problem in which a run gains 1 at its first goal, and ends there.

        The mask `goal` replaces this problem's own goals. If this problem has a timing, runs also fall into the sink at
        the rate `decay`, which stands in for the deadline.
        """
        size = len(self.terminal)
        if goal is None:
            goal = self.goal
        goal = goal & (np.arange(size) != self.start)
        terminal = self.terminal | goal
        surviving, sinking = self._chances_of_sojourns(decay)
        onwards = with_rows_scaled(self.jumps, surviving * ~terminal)
        one_entry_per_row = np.arange(size + 1)
        into_sink = sparse.csr_array(
            (sinking * ~terminal, np.full(size, self.sink), one_entry_per_row), shape=self.jumps.shape
        )
        return FirstPassage(
            chain=self.chain,
            origin=self.origin,
            jumps=with_short_indices(onwards + into_sink),
            terminal=terminal,
            gains=np.column_stack([goal, np.zeros(size)]),
        )

    def _chances_of_sojourns(self, decay: float) -> tuple[np.ndarray, np.ndarray]:
        """For each state, the chances that a run which is killed at the rate `decay` does and does not leave it."""
        if not decay or not self.timing:
            return np.ones(len(self.terminal)), np.zeros(len(self.terminal))
        if self.chain.discrete:
            leaving = -np.expm1(-self.timing.exit_rate)
            killing = math.expm1(decay)
        else:
            leaving = self.timing.exit_rate
            killing = decay
        either = leaving + killing
        return leaving / either, killing / either
