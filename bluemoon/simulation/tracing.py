"""Recording every step that the RESTART kernel takes, to show a tree or a path."""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_word
from bluemoon.randomness import stream
from bluemoon.simulation.restart import Splitting, grow_trees
from bluemoon.simulation.walker import END, Simulator, Traits, Walker, renew, step, width

ROOT = -1  # the parent of a tree's first step
_PARENT, _LEVEL, _GAIN, _TRIAL = range(4)  # the columns of a record


class TracingWalker(NamedTuple):
    """A trial also holds the number of its last record. Retrials inherit that, which makes the records a forest."""

    inner: Walker
    records: np.ndarray
    used: np.ndarray

    @property
    def traits(walker) -> Traits:
        return walker.inner.traits

    def width(walker) -> int:
        return width(walker.inner) + 1

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        number, words = walker.used[0], width(walker.inner)
        if number == len(walker.records):
            return END, 0.0, 0.0
        level, rare, common = step(walker.inner, trials, base, bits)
        record, last = walker.records[number], base + np.uint64(words)
        record[_PARENT], record[_LEVEL], record[_GAIN] = trials[last], level, as_word(rare)
        for word in range(words):
            record[_TRIAL + word] = trials[base + np.uint64(word)]
        trials[last], walker.used[0] = number, number + 1
        return level, rare, common

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        renew(walker.inner, trials, base, bits)


@dataclass(frozen=True, eq=False)
class Trace:
    """An entry for each step, after its parent's. It is not `complete` if the records ran out first."""

    parents: np.ndarray
    levels: np.ndarray
    hits: np.ndarray
    trials: np.ndarray
    complete: bool

    def roots_and_depths(self) -> tuple[np.ndarray, np.ndarray]:
        """For each step, the first step of its tree, and how many lead up to and include it."""
        first = self.parents == ROOT
        above, depths = np.where(first, np.arange(len(first)), self.parents), (~first).astype(np.int64)
        while not first[above].all():
            depths, above = depths + depths[above], above[above]
        return above, depths + 1


def trace(simulator: Simulator, splitting: Splitting, trees: int, most_steps: int, key: object) -> Trace:
    records, count = np.empty((most_steps, _TRIAL + len(simulator.start)), np.int64), np.zeros(1, np.int64)
    walker = TracingWalker(simulator.walker(splitting.thresholds), records, count)

    def pause(steps: int) -> None:
        if count[0] == most_steps:
            raise _Full

    with contextlib.suppress(_Full):
        grow_trees(walker, np.append(simulator.start, ROOT), splitting, trees, stream(key), pause)
    kept = records[: count[0]]
    hits = kept[:, _GAIN].view(np.float64) > simulator.least_goal_gain
    return Trace(kept[:, _PARENT], kept[:, _LEVEL], hits, kept[:, _TRIAL:], len(kept) < most_steps)


class _Full(Exception):
    pass
