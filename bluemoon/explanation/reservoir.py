"""Keeping a weighted sample of many paths, by priority sampling (Duffield, Lund and Thorup, 2007)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.explanation.paths import Paths, Unexplainable, all_of

MOST_WORDS = 2**25  # of the paths that are kept, or of the records of a batch: a quarter of a gigabyte
TOO_LONG = "the runs are too long to be kept"
_LEAST_PATHS = 200  # however long they take to score
_FEWEST_PATHS = 30  # however much memory they take, since their mean must be near normal


class Allowance(NamedTuple):
    """The most paths and entries that are wanted."""

    paths: int
    entries: float


class Reservoir:
    """Keeps as many paths as the `allowance` has room for.

    A path's priority is its weight divided by a uniform number. One that passes the `bar` weighs at least that.
    """

    def __init__(self, allowance: Allowance, bar: float = 0.0) -> None:
        self.bar = bar
        self._allowance = allowance
        self._paths = list[Paths]()
        self._priorities = list[np.ndarray]()
        self._count = 0
        self._entries = 0

    def add(self, paths: Paths, priorities: np.ndarray) -> None:
        """Takes in the paths that pass the bar. It raises that only once it holds twice what is wanted."""
        passing = np.flatnonzero(priorities > self.bar)
        if len(passing) < len(paths):
            paths = paths.select(passing)
        self._paths.append(paths)
        self._priorities.append(priorities[passing])
        self._count += len(paths)
        self._entries += len(paths.entries)

        are_long = self._entries > 2 * self._allowance.entries and self._count > 2 * _LEAST_PATHS
        are_many = self._count > 2 * self._allowance.paths
        fill_the_memory = self._entries * paths.entries.shape[1] > MOST_WORDS
        if are_long or are_many or fill_the_memory:
            self._thin()

    def paths(self) -> Paths:
        """The sample, whose weights make up for the paths that were left out."""
        self._thin()
        (kept,) = self._paths
        return replace(kept, weights=np.maximum(kept.weights, self.bar))

    def _thin(self) -> None:
        """Keeps the paths with the highest priorities, and raises the bar to that of the next."""
        paths = all_of(self._paths)
        priorities = np.concatenate(self._priorities)
        order = np.argsort(-priorities, kind="stable")
        entries_so_far = np.cumsum(paths.lengths[order])
        affordable = int(np.searchsorted(entries_so_far, self._allowance.entries))
        fitting = int(np.searchsorted(entries_so_far, MOST_WORDS / 2 / paths.entries.shape[1]))
        if fitting < min(_FEWEST_PATHS, len(order)):
            raise Unexplainable(TOO_LONG)
        count = min(max(affordable, _LEAST_PATHS), fitting, self._allowance.paths)
        if count < len(order):
            self.bar = float(priorities[order[count]])
        kept = paths.select(order[:count])
        self._paths = [kept]
        self._priorities = [priorities[order[:count]]]
        self._count = count
        self._entries = len(kept.entries)


def thinned(paths: Paths, allowance: Allowance, generator: np.random.Generator) -> Paths:
    """A sample of these paths that keeps to the `allowance`."""
    reservoir = Reservoir(allowance)
    reservoir.add(paths, paths.weights / (1 - generator.random(len(paths))))
    return reservoir.paths()
