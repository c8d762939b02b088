"""The one question that simulation answers: what a run gains, on average, between its start and its end."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import bottom_components, reachable, sources_of, with_short_indices, with_weights
from bluemoon.model.quantities import Window

_ADDED_STATES = 2
_NEGLIGIBLE_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class Timing:
    """Only goals met within the window count, and they end the run. `rates` are gained for each unit of its time."""

    window: Window
    exit_rate: np.ndarray  # a sojourn lasts Exponential(pace), rounded up in a DTMC
    rates: np.ndarray


@dataclass(frozen=True, eq=False)
class FirstPassage:
    """A run collects both columns of `gains` for each state that it enters, and ends in a terminal state.

    The first column is the rare one: states where it is not negligible are goals. The states are the chain's, then a
    sink, then a copy of `origin` to start from, so that a run can end where it began.
    """

    chain: ExplicitChain
    origin: int
    jumps: sparse.csr_array
    terminal: np.ndarray
    gains: np.ndarray
    timing: Timing | None = None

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
        jumps = chain.jumps if jumps is None else jumps
        size = chain.size + _ADDED_STATES
        moving = with_weights(jumps, jumps.data * ~terminal[sources_of(jumps)])
        rows = sparse.vstack([moving, sparse.csr_array((1, chain.size)), jumps[[origin]]], format="csr")
        rows.resize((size, size))
        gains = np.zeros((size, 2))
        gains[: chain.size, 0] = rare
        gains[: chain.size, 1] = 0.0 if common is None else common
        return cls(chain, origin, with_short_indices(rows), np.append(terminal, [True, False]), gains)

    def gaining(self, rare: np.ndarray) -> FirstPassage:
        """The same runs, with other gains."""
        gains = np.zeros_like(self.gains)
        gains[: self.chain.size, 0] = rare
        return replace(self, gains=gains)

    def timed(self, window: Window, rates: np.ndarray | None = None) -> FirstPassage:
        exit_rate = self.leaving
        if self.chain.discrete:
            with np.errstate(divide="ignore"):
                exit_rate = -np.log1p(-np.minimum(exit_rate, 1.0))
        gains = self.gains.copy()
        gains[self.start] = gains[self.origin]
        return replace(
            self,
            gains=gains,
            timing=Timing(window, exit_rate, exit_rate.clip(0, 0) if rates is None else self.extended(rates)),
        )

    @property
    def start(self) -> int:
        return self.chain.size + 1

    @property
    def sink(self) -> int:
        return self.chain.size

    @cached_property
    def leaving(self) -> np.ndarray:
        """The rate of leaving each state, or its chance. Rounding must not give a DTMC a self-loop that it lacks."""
        chain = self.chain
        if chain.discrete:
            is_certain = (chain.matrix.diagonal() == 0) & (chain.leaving > 0)
        else:
            is_certain = False
        return self.extended(np.where(is_certain, 1.0, chain.leaving))

    @cached_property
    def reached(self) -> np.ndarray:
        return reachable(self.jumps, np.arange(len(self.terminal)) == self.start)

    @cached_property
    def closed_classes(self) -> np.ndarray:
        """For each state, the number of the bottom component without an end that it lies in, or else -1."""
        return np.where(self.terminal, -1, bottom_components(self.jumps))

    @cached_property
    def least_goal_gain(self) -> float:
        return float(self.gains[:, 0].max()) * _NEGLIGIBLE_GAIN

    @cached_property
    def goal(self) -> np.ndarray:
        return (self.gains[:, 0] > self.least_goal_gain) | (self.timing.rates > 0 if self.timing else False)

    @cached_property
    def by_column(self) -> sparse.csc_array:
        return self.jumps.tocsc()

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Values for the chain's states, with the origin's added for the sink and the start."""
        return np.append(values, [values[self.origin]] * _ADDED_STATES)

    def describe(self, state: int) -> str:
        return self.chain.layout.describe_briefly(self.chain.packed[state if state < self.chain.size else self.origin])

    def until_first_goal(self, decay: float = 0.0, goal: np.ndarray | None = None) -> FirstPassage:
        """An untimed passage that gains 1 at its first goal. With `decay`, it also sinks at that rate in time."""
        goal = (self.goal if goal is None else goal) & (np.arange(len(self.goal)) != self.start)
        terminal = self.terminal | goal
        sources = sources_of(self.jumps)
        surviving = np.ones(len(goal))
        sinking = np.zeros(len(goal))
        if decay and self.timing:
            exit_rate = self.timing.exit_rate
            if self.chain.discrete:
                leaving, killing = (-np.expm1(-exit_rate), math.expm1(decay))
            else:
                leaving, killing = (exit_rate, decay)
            surviving = leaving / (leaving + killing)
            sinking = killing / (leaving + killing) * ~terminal
        into_sink = sparse.csr_array(
            (sinking, np.full(len(goal), self.sink), np.arange(len(goal) + 1)), self.jumps.shape
        )
        jumps = with_weights(self.jumps, self.jumps.data * (surviving * ~terminal)[sources]) + into_sink
        jumps = with_short_indices(jumps)
        return FirstPassage(self.chain, self.origin, jumps, terminal, np.column_stack([goal, np.zeros(len(goal))]))
