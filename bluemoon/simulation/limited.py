"""Cutting runs off after a number of steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bluemoon.simulation.walker import END, Simulator, Traits, Walker, renew, step, width


class LimitedWalker(NamedTuple):
    """A trial also counts its steps. All gains go to the rare column; the common one gains 1 when a run is cut off."""

    inner: Walker
    limit: int

    @property
    def traits(walker) -> Traits:
        return walker.inner.traits

    def width(walker) -> int:
        return width(walker.inner) + 1

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        level, rare, common = step(walker.inner, trials, base, bits)
        age = base + np.uint64(width(walker.inner))
        trials[age] += 1
        if level >= 0 and trials[age] >= walker.limit:
            return END, rare + common, 1.0
        return level, rare + common, 0.0

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        renew(walker.inner, trials, base, bits)


class LimitedSimulator:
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
