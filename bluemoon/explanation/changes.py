"""The changes on a path that brought the goal about: those that were never undone, and that the goal needs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.explanation.paths import Paths
from bluemoon.support.jit import kernel

Test = Callable[[np.ndarray], np.ndarray]  # whether a formula holds in each of some states
Worth = Callable[[np.ndarray], np.ndarray]  # what each state earns: a reward, or 1 in the goal and 0 outside
_MOST_UNDONE = 10  # steps of a counter, one by one. A path ends where it enters the goal, so few are to spare
_LIKE_WORTH = 0.05  # relative. This tells 9 parts that are down from 10, and overlooks a bystander's small cost


def are_alike(worths: np.ndarray, wanted: np.ndarray | float) -> np.ndarray:
    """Whether each worth is about the one that is `wanted`."""
    return np.asarray(np.abs(worths - np.asarray(wanted, np.float64)) <= _LIKE_WORTH * np.abs(wanted))


class Changes(NamedTuple):
    """Changes of single variables on some paths, with an item for each in every array.

    Those of one variable on one path follow each other, as a *series*.
    """

    paths: np.ndarray
    variables: np.ndarray
    entries: np.ndarray  # of the paths, that the changes lead into
    old: np.ndarray
    new: np.ndarray

    def where(self, chosen: np.ndarray) -> "Changes":
        return Changes(*(column[chosen] for column in self))

    @property
    def starts(self) -> np.ndarray:
        """The first change of each series, and then the number of changes."""
        is_new_path = np.diff(self.paths, prepend=-1) != 0
        is_new_variable = np.diff(self.variables, prepend=-1) != 0
        return np.append(np.flatnonzero(is_new_path | is_new_variable), len(self.paths))


@kernel
def _erase_loops(old: np.ndarray, new: np.ndarray, starts: np.ndarray, stack: np.ndarray, kept: np.ndarray) -> None:
    """Marks the changes that are `kept`. In each series, a return to a value undoes all changes since it was left."""
    for series in range(len(starts) - 1):
        depth = 0
        for change in range(starts[series], starts[series + 1]):
            departure = depth - 1  # the place on the stack of the change that left the new value
            while departure >= 0 and old[stack[departure]] != new[change]:
                departure -= 1
            if departure >= 0:
                depth = departure
            elif old[change] != new[change]:
                stack[depth] = change
                depth += 1
        for position in range(depth):
            kept[stack[position]] = True


def _are_lasting(old: np.ndarray, new: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each change in some series, whether it is never undone."""
    kept = np.zeros(len(old), np.bool_)
    _erase_loops(old, new, starts, np.empty(len(old), np.int64), kept)
    return kept


def without_loops(rows: np.ndarray) -> np.ndarray:
    """The positions of a path's rows that remain once its loops are erased, so that no two are equal."""
    if len(rows) < 2:
        return np.zeros(1, np.int64)
    _, numbers = np.unique(rows, axis=0, return_inverse=True)
    numbers = numbers.ravel().astype(np.int64)
    is_kept = _are_lasting(numbers[:-1], numbers[1:], starts=np.array([0, len(rows) - 1]))
    return np.append(0, 1 + np.flatnonzero(is_kept))


def lasting_changes(paths: Paths, layout: Layout, variables: Sequence[int]) -> Changes:
    """The changes of these variables that are never undone."""
    flips = paths.states[1:] ^ paths.states[:-1]
    flips[paths.lasts[:-1]] = 0  # from one path to the next
    of_variables = []
    for variable in variables:
        word, shift, mask = layout.fields[variable]
        entries = np.flatnonzero(flips[:, word] & (mask << shift)) + 1
        of_variables.append(
            Changes(
                paths=paths.owners[entries],
                variables=np.full(len(entries), variable),
                entries=entries,
                old=layout.column(paths.states[entries - 1], variable),
                new=layout.column(paths.states[entries], variable),
            )
        )
    changes = Changes(*map(np.concatenate, zip(*of_variables, strict=True)))
    return changes.where(_are_lasting(changes.old, changes.new, changes.starts))


def essential(changes: Changes, ends: np.ndarray, layout: Layout, worth: Worth, is_counter: np.ndarray) -> np.ndarray:
    """For each change, whether it is needed for the `worth` of its path. `ends` has the last state of each path.

    One variable after another is undone, the longest settled first, wherever the worth stays the same. A variable that
    `is_counter` may also be undone in part.
    """
    undoer = _Undoer(changes, ends, layout, worth)
    ranks = _ranks_by_settling(changes)
    variables = changes.variables[changes.starts[:-1]]
    for rank in range(ranks.max(initial=-1) + 1):
        series = np.flatnonzero(ranks == rank)
        is_undone = undoer.leave(np.zeros_like(series), series)
        series = series[~is_undone & is_counter[variables[series]]]
        for _ in range(_MOST_UNDONE):
            series = series[undoer.remaining[series] > 1]
            if not len(series):
                break
            series = series[undoer.leave(undoer.remaining[series] - 1, series)]
    starts = changes.starts
    first_undone = np.repeat(starts[:-1] + undoer.remaining, np.diff(starts))
    return np.asarray(np.arange(len(changes.paths)) < first_undone)


def _ranks_by_settling(changes: Changes) -> np.ndarray:
    """For each series, how many others of its path have ended before it."""
    starts = changes.starts
    owners = changes.paths[starts[:-1]]
    last_entries = changes.entries[starts[1:] - 1]
    order = np.lexsort((last_entries, owners))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return ranks


class _Undoer:
    """Takes changes back in the `ends` of their paths. So many of each series are `remaining`."""

    def __init__(self, changes: Changes, ends: np.ndarray, layout: Layout, worth: Worth) -> None:
        starts = changes.starts
        variables = changes.variables[starts[:-1]]
        self.remaining = np.diff(starts)
        self._old = changes.old
        self._firsts = starts[:-1]
        self._owners = changes.paths[self._firsts]
        self._fields = np.array(layout.fields)[variables].reshape(-1, 3)
        self._lows = np.array([variable.low for variable in layout.variables])[variables]
        self._ends = ends.copy()
        self._worth = worth
        self._wanted = worth(ends)

    def leave(self, counts: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Leaves only the first so many changes of these series, wherever the worth allows. Returns where it does."""
        owners = self._owners[series]
        words, shifts, masks = self._fields[series].T
        values = self._old[self._firsts[series] + counts]
        tried = self._ends[owners]
        rows = np.arange(len(series))
        tried[rows, words] &= ~(masks << shifts)
        tried[rows, words] |= (values - self._lows[series]) << shifts
        holds = are_alike(self._worth(tried), self._wanted[owners])
        self._ends[owners[holds]] = tried[holds]
        self.remaining[series[holds]] = counts[holds]
        return holds
