"""Walking on an explicit chain."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.chains.excursion import Excursion, Timing
from bluemoon.compiler.calls import as_double, as_word
from bluemoon.importance.derived import Importance
from bluemoon.simulation.alias import AliasTable, successor
from bluemoon.simulation.clock import Clock, stay
from bluemoon.simulation.levels import level_of, searchable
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
    clock: Clock
    thresholds: np.ndarray
    levels: np.ndarray
    importance: np.ndarray
    pace: np.ndarray
    worth: np.ndarray
    rates: np.ndarray

    @property
    def traits(walker) -> Traits:
        return Traits()

    def width(walker) -> int:
        return 2

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        clock, state, entered = walker.clock, np.uint64(trials[base]), as_double(trials[base + np.uint64(1)])
        time = entered + stay(clock, walker.pace[state], bits)
        rate = walker.rates[state]
        earned = rate * max(min(time, clock.closes) - max(entered, clock.opens), 0.0) if rate else 0.0
        if walker.worth[state] > 0 and time > clock.opens:
            return END, walker.worth[state] + earned, 0.0
        if time > clock.closes:
            return END, earned, 0.0
        state = successor(walker.table, state, bits)
        trials[base], trials[base + np.uint64(1)] = state, as_word(time)
        if walker.worth[state] > 0 and time >= clock.opens:
            return END, walker.worth[state] + earned, 0.0
        level = int(walker.levels[state])
        if clock.decay and level != END:
            level = level_of(walker.thresholds, walker.importance[state] - clock.decay * time)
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
        values, timing = self.importance.values, self.timing
        levels = np.where(self.terminal, END, np.searchsorted(thresholds, values, side="right")).astype(np.int32)
        if not timing:
            return ChainWalker(self.table, levels, self.gains.ravel())
        clock = Clock(float(timing.window.start), float(timing.window.end), self.discrete, self.importance.decay)
        worth = self.gains[:, 0].copy()
        return TimedChainWalker(
            self.table, clock, searchable(thresholds), levels, values, timing.pace, worth, timing.rates
        )


class ChainSimulator:
    def __init__(self, excursion: Excursion, table: AliasTable, importance: Importance) -> None:
        self.excursion, self.importance, self._table = excursion, importance, table
        self.start = np.array([excursion.start, 0][: 2 if excursion.timing else 1], np.int64)
        self.start_importance = float(importance.values[excursion.start])
        self.least_goal_gain = excursion.least_goal_gain
        self.roams = bool(excursion.timing and excursion.timing.rates.any())

    @cached_property
    def candidates(self) -> np.ndarray:
        values = np.unique(self.importance.values[~self.excursion.terminal])
        values = values[values > self.start_importance]
        if self.importance.decay and len(values):
            return np.arange(_CANDIDATE_SPACING, values[-1], _CANDIDATE_SPACING).round(2)
        return values

    def importance_of(self, trials: np.ndarray) -> np.ndarray:
        times = trials[:, 1].view(np.float64) if self.importance.decay else 0.0
        return np.asarray(self.importance.values[trials[:, 0]] - self.importance.decay * times)

    @property
    def portable(self) -> ChainArrays:
        excursion = self.excursion
        return ChainArrays(
            self.start,
            self._table,
            self.importance,
            excursion.terminal,
            excursion.gains,
            excursion.timing,
            excursion.chain.discrete,
        )

    def walker(self, thresholds: np.ndarray) -> Walker:
        return self.portable.walker(thresholds)
