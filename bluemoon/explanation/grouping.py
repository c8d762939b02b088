"""Sorting paths into routes, by their essential changes and by the causes that stand behind those."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bluemoon.explanation.causes import Cause, Usual
from bluemoon.explanation.changes import Changes
from bluemoon.explanation.likeness import Kind
from bluemoon.explanation.paths import Paths

LEAST_SHARE = 0.01  # of a route that is named. A thousand paths say little of a smaller one


class Step(NamedTuple):
    """What one variable does on a route, with all that does not matter left out.

    `values` are all that it takes. Of a counter, only the first and perhaps the last are kept, beside the `direction`.
    Where parts fail in several ways, only the first is. It changes `at_once` if it jumps or if others change with it,
    and it `goes_on` if single steps follow.
    """

    kind: Kind
    values: tuple[int, ...]
    direction: int = 0
    at_once: bool = False
    goes_on: bool = False


class Group(NamedTuple):
    """The `typical` paths take its steps in the commonest order.

    `series` has, for each of the steps, the series of changes that take it.
    """

    typical: np.ndarray
    share: float
    steps: Counter[Step]
    series: dict[Step, list[int]]
    causes: list[Cause]


def groups_of(paths: Paths, changes: Changes, kinds: Sequence[Kind], teams: np.ndarray, usual: Usual) -> list[Group]:
    """The largest first. Variables of different `teams` change in one step only by chance."""
    listed = list(_steps(changes, kinds, teams))
    taken = [list[tuple[Step, int]]() for _ in range(len(paths))]
    mixed = _with_mixed_modes(listed)
    for series, (path, step) in enumerate(listed):
        taken[path].append((step._replace(values=step.values[:1]) if step.kind in mixed else step, series))
    alike = defaultdict(list)
    for path, steps in enumerate(taken):
        alike[frozenset(Counter(step for step, _ in steps).items())].append(path)
    beginnings = paths.lasts.copy()
    np.minimum.at(beginnings, changes.paths, changes.entries - 1)
    done = changes.entries[changes.starts[1:] - 1].tolist()  # when each series ends
    shares = paths.weights / paths.weights.sum()
    groups = []
    for position, key in enumerate(sorted(alike, key=lambda key: -shares[alike[key]].sum())):
        members = np.array(alike[key])
        counts = Counter(dict(key))
        if position and shares[members].sum() < LEAST_SHARE:
            break
        others = [kind for kind in kinds if all(kind is not step.kind for step in counts)]
        causes = usual.causes(others, paths.states[beginnings[members]], shares[members])
        holds = np.array([_holds(cause, paths, changes, beginnings, usual)[members] for cause in causes], np.bool_)
        patterns = 2 ** np.arange(len(causes)) @ holds.reshape(len(causes), len(members))
        for pattern in np.unique(patterns).tolist():
            some = members[patterns == pattern]
            series_of = defaultdict(list)
            for step, series in (entry for path in some.tolist() for entry in taken[path]):
                series_of[step].append(series)
            present = [cause for bit, cause in enumerate(causes) if pattern >> bit & 1]
            orders = [
                tuple(step for step, _ in sorted(taken[path], key=lambda entry: done[entry[1]]))
                for path in some.tolist()
            ]
            commonest = Counter(orders).most_common(1)[0][0]
            typical = some[[order == commonest for order in orders]]
            groups.append(Group(typical, float(shares[some].sum()), counts, series_of, present))
    return sorted(groups, key=lambda group: -group.share)


def _steps(changes: Changes, kinds: Sequence[Kind], teams: np.ndarray) -> Iterator[tuple[int, Step]]:
    """For each series, with its path."""
    kind_of = {member: kind for kind in kinds for member in kind.members}
    is_small = np.isin(changes.variables, [member for member, kind in kind_of.items() if not kind.is_wide])
    occasions = np.unique(changes.entries * len(teams) + teams[changes.variables], return_inverse=True)[1]
    is_shared = is_small & (np.bincount(occasions, is_small)[occasions] > 1)
    starts = changes.starts
    sizes = np.abs(changes.new - changes.old)
    firsts = starts[:-1]
    lasts = starts[1:] - 1
    if not len(firsts):
        return
    distances = changes.new[lasts] - changes.old[firsts]
    # A queue may grow in batches all the time, so its jump counts only if it covers half the way.
    is_jump = is_shared | ((sizes > 1) & (is_small | (2 * sizes >= np.repeat(np.abs(distances), np.diff(starts)))))
    columns = changes.paths[firsts], changes.variables[firsts], changes.old[firsts], np.sign(distances)
    marks = (np.logical_or.reduceat(marked, firsts).tolist() for marked in (is_shared, is_jump))
    new = changes.new.tolist()
    ends_in_jump = is_jump[lasts].tolist()
    for (first, end), path, variable, old, direction, shared, jumps, is_last in zip(
        pairwise(starts.tolist()), *(column.tolist() for column in columns), *marks, ends_in_jump, strict=True
    ):
        kind = kind_of[variable]
        if not kind.is_counter:
            yield path, Step(kind, (old, *new[first:end]), at_once=shared)
        else:
            values = (old,) if jumps or kind.is_wide else (old, new[end - 1])
            yield path, Step(kind, values, direction, jumps, jumps and not is_last)


def _with_mixed_modes(steps: Sequence[tuple[int, Step]]) -> set[Kind]:
    """The kinds whose parts fail in different ways on one path, which shows that it does not matter how."""
    first: dict[tuple[int, Kind], tuple[int, ...]] = {}
    named = ((path, step) for path, step in steps if not step.kind.is_counter)
    return {step.kind for path, step in named if first.setdefault((path, step.kind), step.values) != step.values}


def _holds(cause: Cause, paths: Paths, changes: Changes, beginnings: np.ndarray, usual: Usual) -> np.ndarray:
    """For each path.

    A cause that plain runs know must hold at one of its essential changes, and any other at any time.
    """
    if not cause.splits:
        return np.ones(len(paths), np.bool_)
    if cause.usual:
        entries = np.append(beginnings, changes.entries - 1)
    else:
        entries = np.arange(len(paths.entries))
    kind, value, level = cause.condition
    meeting = entries[usual.levels(kind, value, paths.states[entries]) >= level]
    return np.bincount(paths.owners[meeting], minlength=len(paths)) > 0
