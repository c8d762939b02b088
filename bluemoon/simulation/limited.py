"""Cutting runs off after a number of steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bluemoon.simulation.walker import END, Simulator, Traits, Walker, renew, step, width


class LimitedWalker(NamedTuple):
    """A walker that ends the runs of another after `limit` steps, which it counts in one more word of each trial.

    Both gains of the inner walker go to the rare one, so that the second is free to count the runs that are cut off.
    """

    inner: Walker
    limit: int

    @property
    def traits(walker) -> Traits:
        return walker.inner.traits

    def width(walker) -> int:
        return width(walker.inner) + 1

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        level, rare, second = step(walker.inner, trials, base, bits)
        gain = rare + second
        steps_word = base + np.uint64(width(walker.inner))
        trials[steps_word] += 1
        if level >= 0 and trials[steps_word] >= walker.limit:
            cut_off = 1.0
            return END, gain, cut_off
        return level, gain, 0.0

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        renew(walker.inner, trials, base, bits)


class LimitedSimulator:
    """The `Simulator` whose runs are those of another, cut off after `limit` steps."""

    roams = False

    def __init__(self, inner: Simulator, limit: int) -> None:
        self.inner = inner
        self.limit = limit
        self.start = np.append(inner.start, 0)
        self.candidates = inner.candidates
        self.start_importance = inner.start_importance
        self.least_goal_gain = inner.least_goal_gain

    @property
    def portable(self) -> LimitedSimulator:
        return self

    def importance_of(self, trials: np.ndarray) -> np.ndarray:
        return self.inner.importance_of(trials[:, :-1])

    def walker(self, thresholds: np.ndarray) -> Walker:
        return LimitedWalker(self.inner.walker(thresholds), self.limit)
