"""Sorting paths into routes, by their essential changes and by the causes that stand behind those."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.explanation.causes import Cause, Usual
from bluemoon.explanation.changes import Changes
from bluemoon.explanation.kinds import Kind
from bluemoon.explanation.paths import Paths

LEAST_SHARE = 0.01  # of a route that is named. A thousand paths say little of a smaller one
_MANY_ALIKE = 6  # routes. So many that differ only in which like parts fail would crowd out all others
_CENTRAL = 0.3  # of the value. A part that so much depends on is never merged with others


class Step(NamedTuple):
    """What one variable does on a route, with all that does not matter left out.

    Of a counter, only the first and perhaps the last of its `values` are kept, beside the `direction`. Where parts fail
    in several ways, only the first is.
    """

    kind: Kind
    values: tuple[int, ...]
    direction: int = 0
    at_once: bool = False  # whether it jumps, or others change with it
    goes_on: bool = False  # whether single steps follow that


class Group(NamedTuple):
    """The paths of one route."""

    typical: np.ndarray  # the numbers of those that take its steps in the commonest order
    share: float
    steps: Counter[Step]  # how many variables take each
    series: dict[Step, list[int]]  # for each step, the series of changes that take it
    causes: list[Cause]
    like_routes: int = 0  # that it stands for too, and whose shares it includes


_Steps = frozenset[tuple[Step, int]]  # all steps of a path, each with the number of variables that take it


class _Bundle(NamedTuple):
    """The paths with some `steps`. Their `share` includes that of so many `like_routes`."""

    steps: _Steps
    members: np.ndarray
    share: float
    like_routes: int = 0


class Listing(NamedTuple):
    """Which routes are wanted: the `most` largest that have the `least_share`, and any of a single step."""

    most: int
    least_share: float
    merges: bool  # whether many like routes become one


class _Taken(NamedTuple):
    """A `step` that one `series` of changes takes on one `path`. It is complete at that path's `last_entry`."""

    path: int
    step: Step
    series: int
    last_entry: int


def groups_of(
    paths: Paths, changes: Changes, kinds: Sequence[Kind], teams: np.ndarray, usual: Usual, listing: Listing
) -> list[Group]:
    """The routes of the paths, the largest first. Variables of different `teams` change in one step only by chance."""
    taken_on = _by_path(list(_steps_taken(changes, kinds, teams)), len(paths))
    beginnings = paths.lasts.copy()  # the entry before each path's first essential change
    np.minimum.at(beginnings, changes.paths, changes.entries - 1)
    shares = paths.weights / paths.weights.sum()
    bundles = _bundles(taken_on, shares)
    if listing.merges:
        bundles = _merged(bundles)

    groups = list[Group]()
    for rank, bundle in enumerate(bundles):
        steps = Counter(dict(bundle.steps))
        is_notable = rank < listing.most and bundle.share >= listing.least_share
        if rank and not is_notable and steps.total() != 1:
            continue
        members = bundle.members
        bystanders = [kind for kind in kinds if all(kind is not step.kind for step in steps)]
        causes = usual.causes(bystanders, paths.states[beginnings[members]], shares[members])
        # Each path gets a bit for each cause that holds on it.
        patterns = np.zeros(len(members), np.int64)
        for bit, cause in enumerate(causes):
            patterns += 2**bit * _holds(cause, paths, changes, beginnings, usual)[members]
        for pattern in np.unique(patterns).tolist():
            present = [cause for bit, cause in enumerate(causes) if pattern >> bit & 1]
            some = members[patterns == pattern]
            share = bundle.share * float(shares[some].sum() / shares[members].sum())
            groups.append(_group_of(some, taken_on, share, steps, present)._replace(like_routes=bundle.like_routes))
    return sorted(groups, key=lambda group: -group.share)


def _bundles(taken_on: Sequence[list[_Taken]], shares: np.ndarray) -> list[_Bundle]:
    """A bundle for each set of steps that some paths take, the largest first."""
    with_same_steps = defaultdict(list)
    for path, taken in enumerate(taken_on):
        steps = Counter(one.step for one in taken)
        with_same_steps[frozenset(steps.items())].append(path)
    bundles = [_Bundle(steps, np.array(paths), float(shares[paths].sum())) for steps, paths in with_same_steps.items()]
    return sorted(bundles, key=lambda bundle: -bundle.share)


def _merged(bundles: Sequence[_Bundle]) -> list[_Bundle]:
    """The bundles, with the largest standing for all where many differ only in which kinds of one family fail."""
    share_of_kind = defaultdict[Kind, float](float)
    for bundle in bundles:
        for kind in {step.kind for step, _ in bundle.steps}:
            share_of_kind[kind] += bundle.share

    def outline(step: Step, count: int) -> object:
        kind = step.kind
        if share_of_kind[kind] >= _CENTRAL:
            return step, count
        return kind.family, len(kind.members), step[1:], count

    by_outline = defaultdict(list)
    for bundle in bundles:
        outlines = Counter(outline(step, count) for step, count in bundle.steps)
        by_outline[frozenset(outlines.items())].append(bundle)
    merged = []
    for alike in by_outline.values():
        if len(alike) < _MANY_ALIKE:
            merged += alike
        else:
            merged.append(alike[0]._replace(share=sum(bundle.share for bundle in alike), like_routes=len(alike) - 1))
    return sorted(merged, key=lambda bundle: -bundle.share)


def _group_of(
    members: np.ndarray, taken_on: Sequence[list[_Taken]], share: float, steps: Counter[Step], causes: list[Cause]
) -> Group:
    """The group of some paths that have the same steps and causes."""
    series = defaultdict(list)
    orders = []
    for path in members.tolist():
        for taken in taken_on[path]:
            series[taken.step].append(taken.series)
        in_time = sorted(taken_on[path], key=lambda taken: taken.last_entry)
        orders.append(tuple(taken.step for taken in in_time))
    ((commonest, _),) = Counter(orders).most_common(1)
    is_typical = [order == commonest for order in orders]
    return Group(typical=members[is_typical], share=share, steps=steps, series=series, causes=causes)


def _steps_taken(changes: Changes, kinds: Sequence[Kind], teams: np.ndarray) -> Iterator[_Taken]:
    """The step of each series of changes."""
    starts = changes.starts
    firsts = starts[:-1]
    lasts = starts[1:] - 1
    if not len(firsts):
        return
    kind_of = {member: kind for kind in kinds for member in kind.members}
    is_small = np.isin(changes.variables, [member for member, kind in kind_of.items() if not kind.is_wide])
    _, occasions = np.unique(changes.entries * len(teams) + teams[changes.variables], return_inverse=True)
    is_shared = is_small & (np.bincount(occasions, is_small)[occasions] > 1)
    sizes = np.abs(changes.new - changes.old)
    distances = changes.new[lasts] - changes.old[firsts]
    # A queue may grow in batches all the time, so its jump counts only if it covers half the way.
    covers_half = 2 * sizes >= np.repeat(np.abs(distances), np.diff(starts))
    is_jump = is_shared | ((sizes > 1) & (is_small | covers_half))

    # Lists are far quicker to read item by item.
    bounds = starts.tolist()
    new = changes.new.tolist()
    path_of = changes.paths[firsts].tolist()
    variable_of = changes.variables[firsts].tolist()
    first_value = changes.old[firsts].tolist()
    last_entry = changes.entries[lasts].tolist()
    direction = np.sign(distances).tolist()
    has_shared = np.logical_or.reduceat(is_shared, firsts).tolist()
    has_jump = np.logical_or.reduceat(is_jump, firsts).tolist()
    ends_in_jump = is_jump[lasts].tolist()
    for series in range(len(firsts)):
        kind = kind_of[variable_of[series]]
        values = (first_value[series], *new[bounds[series] : bounds[series + 1]])
        if not kind.is_counter:
            step = Step(kind, values, at_once=has_shared[series])
        elif has_jump[series]:
            step = Step(kind, values[:1], direction[series], at_once=True, goes_on=not ends_in_jump[series])
        elif kind.is_wide:
            step = Step(kind, values[:1], direction[series])
        else:
            step = Step(kind, (values[0], values[-1]), direction[series])
        yield _Taken(path_of[series], step, series, last_entry[series])


def _by_path(all_taken: Sequence[_Taken], paths: int) -> list[list[_Taken]]:
    """The steps of each path. Where it does not matter how the parts of a kind fail, their steps do not say."""
    mixed = _kinds_that_fail_in_several_ways(all_taken)
    taken_on = [list[_Taken]() for _ in range(paths)]
    for taken in all_taken:
        if taken.step.kind in mixed:
            taken = taken._replace(step=taken.step._replace(values=taken.step.values[:1]))
        taken_on[taken.path].append(taken)
    return taken_on


def _kinds_that_fail_in_several_ways(all_taken: Sequence[_Taken]) -> set[Kind]:
    """The kinds whose parts take different values on one path, which shows that it does not matter how they fail."""
    first_values: dict[tuple[int, Kind], tuple[int, ...]] = {}
    mixed = set[Kind]()
    for path, step, *_ in all_taken:
        if not step.kind.is_counter and first_values.setdefault((path, step.kind), step.values) != step.values:
            mixed.add(step.kind)
    return mixed


def _holds(cause: Cause, paths: Paths, changes: Changes, beginnings: np.ndarray, usual: Usual) -> np.ndarray:
    """For each path, whether the cause is at work on it.

    A cause that plain runs know must hold at one of the path's essential changes, and any other at any time.
    """
    if not cause.splits:
        return np.ones(len(paths), np.bool_)
    if cause.usual:
        entries = np.append(beginnings, changes.entries - 1)
    else:
        entries = np.arange(len(paths.entries))
    meeting = entries[usual.holds(cause.condition, paths.states[entries])]
    return np.bincount(paths.owners[meeting], minlength=len(paths)) > 0
