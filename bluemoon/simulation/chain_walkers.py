"""Walking on an explicit chain."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.chains.first_passage import FirstPassage, Timing
from bluemoon.compiler.calls import as_double, as_word
from bluemoon.importance.derived import Importance
from bluemoon.simulation.alias import AliasTable, successor
from bluemoon.simulation.levels import level_of, searchable
from bluemoon.simulation.time_bounds import TimeBounds, sojourn, time_within
from bluemoon.simulation.walker import END, Traits, Walker

_CANDIDATE_SPACING = 0.05  # of a logarithm; thresholds that are 5% apart in chance are as good as any


class ChainWalker(NamedTuple):
    """The walker for a problem without a time bound. A trial is the number of its state.

    `levels` has each state's level, or END. `gains` has the two gains of entering each state, one after the other.
    """

    table: AliasTable
    levels: np.ndarray
    gains: np.ndarray

    @property
    def traits(walker) -> Traits:
        return Traits()

    def width(walker) -> int:
        return 1

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        target = successor(walker.table, np.uint64(trials[base]), bits)
        trials[base] = target
        level = int64(walker.levels[target])
        rare = walker.gains[target + target]
        second = walker.gains[target + target + np.uint64(1)]
        return level, rare, second

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        pass


class TimedChainWalker(NamedTuple):
    """The walker for a time-bounded problem. A trial is the number of its state, and the time when it entered that.

    The arrays from `levels` on go by the states. `reward_rates` are gained for each unit of time within the bounds.
    There is no second gain.
    """

    table: AliasTable
    bounds: TimeBounds
    thresholds: np.ndarray
    levels: np.ndarray
    importance: np.ndarray
    exit_rates: np.ndarray
    terminal_rewards: np.ndarray
    reward_rates: np.ndarray

    @property
    def traits(walker) -> Traits:
        return Traits()

    def width(walker) -> int:
        return 2

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        bounds = walker.bounds
        time_word = base + np.uint64(1)
        state = np.uint64(trials[base])
        entered = as_double(trials[time_word])
        left = entered + sojourn(bounds, walker.exit_rates[state], bits)
        reward_rate = walker.reward_rates[state]
        earned = 0.0
        if reward_rate:
            earned = reward_rate * time_within(bounds.opens, bounds.closes, entered, left)
        if walker.terminal_rewards[state] > 0 and left > bounds.opens:  # the window opens while the run is in a goal
            return END, walker.terminal_rewards[state] + earned, 0.0
        if left > bounds.closes:
            return END, earned, 0.0

        target = successor(walker.table, state, bits)
        trials[base] = target
        trials[time_word] = as_word(left)
        if walker.terminal_rewards[target] > 0 and left >= bounds.opens:
            return END, walker.terminal_rewards[target] + earned, 0.0
        level = int(walker.levels[target])
        if bounds.decay and level != END:
            importance = walker.importance[target] - bounds.decay * left
            level = level_of(walker.thresholds, importance)
        return level, earned, 0.0

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        pass


@dataclass(frozen=True, eq=False)
class ChainArrays:
    """The arrays of a simulator, without the chain and the model behind them."""

    start: np.ndarray
    table: AliasTable
    importance: Importance
    terminal: np.ndarray
    gains: np.ndarray
    timing: Timing | None
    discrete: bool

    def walker(self, thresholds: np.ndarray) -> Walker:
        """Make a walker that tells levels by these ascending thresholds."""
        thresholds_passed = np.searchsorted(thresholds, self.importance.values, side="right")
        levels = np.where(self.terminal, END, thresholds_passed).astype(np.int32)
        if not self.timing:
            return ChainWalker(self.table, levels, self.gains.ravel())
        bounds = TimeBounds(
            opens=float(self.timing.window.start),
            closes=float(self.timing.window.end),
            discrete=self.discrete,
            decay=self.importance.decay,
        )
        return TimedChainWalker(
            table=self.table,
            bounds=bounds,
            thresholds=searchable(thresholds),
            levels=levels,
            importance=self.importance.values,
            exit_rates=self.timing.exit_rate,
            terminal_rewards=self.gains[:, 0].copy(),
            reward_rates=self.timing.rates,
        )


class ChainSimulator:
    """The `Simulator` for a first-passage problem on an explicit chain."""

    def __init__(self, passage: FirstPassage, table: AliasTable, importance: Importance) -> None:
        self.passage = passage
        self.importance = importance
        self._table = table
        if passage.timing:
            self.start = np.array([passage.start, 0], np.int64)  # the bits of the time 0 are all 0
        else:
            self.start = np.array([passage.start], np.int64)
        self.start_importance = float(importance.values[passage.start])
        self.least_goal_gain = passage.least_goal_gain
        self.roams = bool(passage.timing and passage.timing.rates.any())

    @cached_property
    def candidates(self) -> np.ndarray:
        """The importance values that can serve as thresholds, ascending."""
        values = np.unique(self.importance.values[~self.passage.terminal])
        above_start = values[values > self.start_importance]
        if self.importance.decay and len(above_start):  # with time, importance takes all values in between
            return np.arange(_CANDIDATE_SPACING, above_start[-1], _CANDIDATE_SPACING).round(2)
        return above_start

    def importance_of(self, trials: np.ndarray) -> np.ndarray:
        """The importance of each trial, given one in each row."""
        states = trials[:, 0]
        times: np.ndarray | float = 0.0
        if self.importance.decay:
            times = trials[:, 1].view(np.float64)
        return np.asarray(self.importance.values[states] - self.importance.decay * times)

    @property
    def portable(self) -> ChainArrays:
        passage = self.passage
        return ChainArrays(
            start=self.start,
            table=self._table,
            importance=self.importance,
            terminal=passage.terminal,
            gains=passage.gains,
            timing=passage.timing,
            discrete=passage.chain.discrete,
        )

    def walker(self, thresholds: np.ndarray) -> Walker:
        return self.portable.walker(thresholds)
