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
from bluemoon.simulation.time_bounds import TimeBounds, sojourn
from bluemoon.simulation.walker import END, Traits, Walker

_CANDIDATE_SPACING = 0.05  # of a logarithm; thresholds that are 5% apart in chance are as good as any


class ChainWalker(NamedTuple):
    """A trial is the number of its state."""

    table: AliasTable
    levels: np.ndarray
    gains: np.ndarray

    @property
    def traits(walker) -> Traits:
        return Traits()

    def width(walker) -> int:
        return 1

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        state = successor(walker.table, np.uint64(trials[base]), bits)
        trials[base] = state
        return int64(walker.levels[state]), walker.gains[state + state], walker.gains[state + state + np.uint64(1)]

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        pass


class TimedChainWalker(NamedTuple):
    """A trial is the number of its state, and the time at which it entered that."""

    table: AliasTable
    bounds: TimeBounds
    thresholds: np.ndarray
    levels: np.ndarray
    importance: np.ndarray
    exit_rate: np.ndarray
    terminal_reward: np.ndarray
    rates: np.ndarray

    @property
    def traits(walker) -> Traits:
        return Traits()

    def width(walker) -> int:
        return 2

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        bounds = walker.bounds
        state = np.uint64(trials[base])
        entered = as_double(trials[base + np.uint64(1)])
        time = entered + sojourn(bounds, walker.exit_rate[state], bits)
        rate = walker.rates[state]
        if rate:
            earned = rate * max(min(time, bounds.closes) - max(entered, bounds.opens), 0.0)
        else:
            earned = 0.0
        if walker.terminal_reward[state] > 0 and time > bounds.opens:
            return END, walker.terminal_reward[state] + earned, 0.0
        if time > bounds.closes:
            return END, earned, 0.0
        state = successor(walker.table, state, bits)
        trials[base] = state
        trials[base + np.uint64(1)] = as_word(time)
        if walker.terminal_reward[state] > 0 and time >= bounds.opens:
            return END, walker.terminal_reward[state] + earned, 0.0
        level = int(walker.levels[state])
        if bounds.decay and level != END:
            level = level_of(walker.thresholds, walker.importance[state] - bounds.decay * time)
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
        values = self.importance.values
        timing = self.timing
        levels = np.where(self.terminal, END, np.searchsorted(thresholds, values, side="right")).astype(np.int32)
        if not timing:
            return ChainWalker(self.table, levels, self.gains.ravel())
        bounds = TimeBounds(float(timing.window.start), float(timing.window.end), self.discrete, self.importance.decay)
        terminal_reward = self.gains[:, 0].copy()
        return TimedChainWalker(
            table=self.table,
            bounds=bounds,
            thresholds=searchable(thresholds),
            levels=levels,
            importance=values,
            exit_rate=timing.exit_rate,
            terminal_reward=terminal_reward,
            rates=timing.rates,
        )


class ChainSimulator:
    def __init__(self, passage: FirstPassage, table: AliasTable, importance: Importance) -> None:
        self.passage = passage
        self.importance = importance
        self._table = table
        self.start = np.array([passage.start, 0][: 2 if passage.timing else 1], np.int64)
        self.start_importance = float(importance.values[passage.start])
        self.least_goal_gain = passage.least_goal_gain
        self.roams = bool(passage.timing and passage.timing.rates.any())

    @cached_property
    def candidates(self) -> np.ndarray:
        values = np.unique(self.importance.values[~self.passage.terminal])
        values = values[values > self.start_importance]
        if self.importance.decay and len(values):
            return np.arange(_CANDIDATE_SPACING, values[-1], _CANDIDATE_SPACING).round(2)
        return values

    def importance_of(self, trials: np.ndarray) -> np.ndarray:
        times = trials[:, 1].view(np.float64) if self.importance.decay else 0.0
        return np.asarray(self.importance.values[trials[:, 0]] - self.importance.decay * times)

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
