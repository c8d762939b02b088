"""The changes on a path that brought the goal about: those that were never undone, and that the goal needs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.explanation.paths import Paths
from bluemoon.support.jit import kernel

Test = Callable[[np.ndarray], np.ndarray]  # whether a formula holds in each of some states
_MOST_UNDONE = 10  # steps of a counter, one by one. A path ends where it enters the goal, so few are to spare


class Changes(NamedTuple):
    """Each goes into one of the paths' `entries`.

    Those of one variable on one path follow each other, as a *series*.
    """

    paths: np.ndarray
    variables: np.ndarray
    entries: np.ndarray
    old: np.ndarray
    new: np.ndarray

    def where(self, chosen: np.ndarray) -> "Changes":
        return Changes(*(column[chosen] for column in self))

    @property
    def starts(self) -> np.ndarray:
        """Of each series, and then the number of changes."""
        is_first = (np.diff(self.paths, prepend=-1) != 0) | (np.diff(self.variables, prepend=-1) != 0)
        return np.append(np.flatnonzero(is_first), len(self.paths))


@kernel
def _erase_loops(old: np.ndarray, new: np.ndarray, starts: np.ndarray, stack: np.ndarray, kept: np.ndarray) -> None:
    """In each series, a return to a value undoes all changes since it was left."""
    for series in range(len(starts) - 1):
        depth = 0
        for change in range(starts[series], starts[series + 1]):
            found = depth
            while found and old[stack[found - 1]] != new[change]:
                found -= 1
            if found:
                depth = found - 1
            elif old[change] != new[change]:
                stack[depth] = change
                depth = depth + 1
        for position in range(depth):
            kept[stack[position]] = True


def _lasting(old: np.ndarray, new: np.ndarray, starts: np.ndarray) -> np.ndarray:
    kept = np.zeros(len(old), np.bool_)
    _erase_loops(old, new, starts, np.empty(len(old), np.int64), kept)
    return kept


def without_loops(rows: np.ndarray) -> np.ndarray:
    """The positions of a path's rows that remain once no two are equal."""
    numbers = np.unique(rows, axis=0, return_inverse=True)[1].ravel().astype(np.int64)
    if len(rows) < 2:
        return np.zeros(1, np.int64)
    return np.append(0, 1 + np.flatnonzero(_lasting(numbers[:-1], numbers[1:], np.array([0, len(rows) - 1]))))


def lasting_changes(paths: Paths, layout: Layout, variables: Sequence[int]) -> Changes:
    flips = paths.states[1:] ^ paths.states[:-1]
    owners = paths.owners
    columns = []
    flips[paths.lasts[:-1]] = 0
    for variable in variables:
        word, shift, mask = layout.fields[variable]
        entries = np.flatnonzero(flips[:, word] & mask << shift) + 1
        old, new = (layout.column(paths.states[entries - back], variable) for back in (1, 0))
        columns.append((owners[entries], np.full(len(entries), variable), entries, old, new))
    changes = Changes(*map(np.concatenate, zip(*columns, strict=True)))
    return changes.where(_lasting(changes.old, changes.new, changes.starts))


def essential(changes: Changes, ends: np.ndarray, layout: Layout, goal: Test, counters: np.ndarray) -> np.ndarray:
    """Which changes the goal needs. `ends` has the state that they lead to, for each path.

    One variable after another is undone, the longest settled first, wherever the goal then still holds.
    """
    starts = changes.starts
    firsts = starts[:-1]
    counts = np.diff(starts)
    owners = changes.paths[firsts]
    variables = changes.variables[firsts]
    settled = changes.entries[starts[1:] - 1]
    ranks = np.empty(len(firsts), np.int64)
    order = np.lexsort((settled, owners))
    ranks[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    ends = ends.copy()
    words, shifts, masks = np.array(layout.fields)[variables].reshape(-1, 3).T
    lows = np.array([variable.low for variable in layout.variables])[variables]

    def undo(series: np.ndarray, remaining: np.ndarray) -> np.ndarray:
        """Leave so many changes of each series, if the goal allows. Returns where it does."""
        tried = ends[owners[series]]
        rows = np.arange(len(series))
        tried[rows, words[series]] &= ~(masks[series] << shifts[series])
        tried[rows, words[series]] |= (changes.old[firsts[series] + remaining] - lows[series]) << shifts[series]
        holds = goal(tried)
        ends[owners[series[holds]]] = tried[holds]
        counts[series[holds]] = remaining[holds]
        return holds

    for rank in range(ranks.max(initial=-1) + 1):
        series = np.flatnonzero(ranks == rank)
        series = series[~undo(series, 0 * series) & counters[variables[series]]]
        for _ in range(_MOST_UNDONE):
            series = series[counts[series] > 1]
            series = series[undo(series, counts[series] - 1)] if len(series) else series
    return np.asarray(np.arange(len(changes.paths)) < np.repeat(firsts + counts, np.diff(starts)))
