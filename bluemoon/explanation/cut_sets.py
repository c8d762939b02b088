"""The main *minimal cut sets* of a fault tree: sets of events whose failure is just enough to fail the top.

A set *costs* minus the logarithm of the chance that all its events have failed. The goal's decision diagram tells the
cheapest cut set, also where some events are barred and others forced. Lawler's method (1972) then lists all in order:
any other minimal set lacks an event of the one just found, and each such event makes a branch of the search.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bluemoon.explanation.cut_sequences import Cut, route_of
from bluemoon.explanation.paths import Unexplainable
from bluemoon.explanation.tree_snapshot import Snapshot, without_rounding
from bluemoon.values import Route

_SHOWN = 8  # cut sets, unless the user asks for a number. They fit on a screen beside the events
_FOUND_PER_SHOWN = 2  # since a set whose order matters has a smaller share than its cost says
_COST_OF_EVENT = 1e-7  # far above rounding. It makes a set dearer than its subsets, even where failures are certain
_MOST_WAYS = 1000  # into one class of a dynamic group. Each takes a pass over its states
_MOST_WORK = 3e8  # rows of the diagram in all searches, which take some seconds
_WORK_OF_CALL = 10_000  # rows that take as long as Python's share of one search


class _Way(NamedTuple):
    """A least set of `events` by which a `group` gets into a class. That has this `position` in a line of masses."""

    group: int
    position: int
    events: frozenset[str]
    cost: float


class _Branch(NamedTuple):
    """The cut sets that have all of the `forced` events, and none of the `barred` ones."""

    forced: frozenset[str] = frozenset()
    barred: frozenset[str] = frozenset()


class _Found(NamedTuple):
    """The cheapest `cut` of a branch, which need not be minimal if events are forced."""

    cut: Cut
    cost: float


def cut_sets(snapshot: Snapshot, wanted: int | None) -> list[Route]:
    """The cut sets as routes. Each has the share of the top's probability in which all its events have failed."""
    wanted = wanted or _SHOWN
    cheapest = itertools.islice(_minimal_cuts(snapshot), _FOUND_PER_SHOWN * wanted)
    cuts = [cut for cut in cheapest if cut.events]
    joints = snapshot.joint(snapshot.all_failed(cut.events) for cut in cuts)
    shares = [min(float(with_top) / snapshot.top, 1.0) for with_top, _ in joints]
    ranked = sorted(range(len(cuts)), key=lambda number: -without_rounding(shares[number]))[:wanted]
    return [route_of(snapshot, cuts[number], shares[number]) for number in ranked if shares[number] > 0]


def _minimal_cuts(snapshot: Snapshot) -> Iterator[Cut]:
    """Yield the minimal cut sets from the cheapest on, until there are no more or the work allowed is used up."""
    finder = _Finder(snapshot)
    minimal: list[frozenset[str]] = []
    tickets = itertools.count()
    # A branch waits under a lower bound on its cost until it is searched. Among equals, a searched one comes first.
    waiting: list[tuple[float, bool, int, _Branch, _Found | None]] = [(0.0, True, next(tickets), _Branch(), None)]
    while waiting:
        if finder.work > _MOST_WORK:
            snapshot.system.monitor.warn(
                f"the search for cut sets was too long, and ended after {len(minimal)} of them"
            )
            return
        cost, _, _, branch, found = heapq.heappop(waiting)
        if not found:
            found = finder.cheapest(branch)
            if found:
                heapq.heappush(waiting, (round(found.cost, 9), False, next(tickets), branch, found))
            continue

        # Any smaller cut set is cheaper, and so is known by now.
        events = found.cut.events
        inner = next((earlier for earlier in minimal if earlier <= events), events)
        if inner is events:
            minimal.append(events)
            yield found.cut
        for narrower in _branches_without(inner, branch):
            heapq.heappush(waiting, (cost, True, next(tickets), narrower, None))
            finder.work += len(narrower.forced)


def _branches_without(events: frozenset[str], branch: _Branch) -> Iterator[_Branch]:
    """Split the sets of a branch that lack some of these events, by the first one that they lack."""
    forced = branch.forced
    for event in sorted(events - forced):
        yield _Branch(forced=forced, barred=branch.barred | {event})
        forced |= {event}


class _Finder:
    """Finds the cheapest cut set of a branch, and counts the `work` that this takes."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.work = 0
        self._snapshot = snapshot
        self._system = snapshot.system
        self._ways_of_group = {group: list(_ways_of(snapshot, group)) for group in self._system.class_ranges}
        self._cheapest_ways = _cheapest_by_class(itertools.chain(*self._ways_of_group.values()))
        self._usual_costs = np.full(self._system.class_count, math.inf)
        self._needs_events = np.zeros(self._system.class_count, np.bool_)
        for position, way in self._cheapest_ways.items():
            self._usual_costs[position] = way.cost
            self._needs_events[position] = bool(way.events)

    def cheapest(self, branch: _Branch) -> _Found | None:
        """The cheapest cut set of a branch, if it has any."""
        self._system.monitor.tick("finding cut sets")
        self.work += self._system.diagram_size + _WORK_OF_CALL
        costs = self._usual_costs.copy()
        needs_events = self._needs_events.copy()
        for group in {self._snapshot.group_of[event] for event in branch.forced | branch.barred}:
            costs[self._system.class_ranges[group]] = math.inf
        allowed = _cheapest_by_class(self._allowed_ways(branch))
        for position, way in allowed.items():
            costs[position] = way.cost
            needs_events[position] = bool(way.events)
        self.work += len(allowed) * _WORK_OF_CALL // 10

        choice = self._system.cheapest(costs)
        if not choice:
            return None
        by_events = choice.classes[needs_events[choice.classes]].tolist()
        ways = [allowed.get(position) or self._cheapest_ways[position] for position in by_events]
        events = frozenset[str]().union(*(way.events for way in ways))
        return _Found(Cut(events, groups=[way.group for way in ways], classes=choice.classes), choice.cost)

    def _allowed_ways(self, branch: _Branch) -> Iterator[_Way]:
        """The ways that the branch allows, in the groups that it says something about."""
        group_of = self._snapshot.group_of
        forced_in = defaultdict[int, set[str]](set)
        for event in branch.forced:
            forced_in[group_of[event]].add(event)
        for group in {*forced_in, *(group_of[event] for event in branch.barred)}:
            for way in self._ways_of_group[group]:
                if forced_in[group] <= way.events and way.events.isdisjoint(branch.barred):
                    yield way


def _cheapest_by_class(ways: Iterator[_Way]) -> dict[int, _Way]:
    cheapest: dict[int, _Way] = {}
    for way in ways:
        if way.position not in cheapest or way.cost < cheapest[way.position].cost:
            cheapest[way.position] = way
    return cheapest


def _ways_of(snapshot: Snapshot, group: int) -> Iterator[_Way]:
    """The ways into each class of a group. A minimal cut set can only be made up of such."""
    system = snapshot.system
    failures = snapshot.failures_in(group)
    distribution = snapshot.distribution_of(group)
    for number, position in enumerate(system.class_ranges[group]):
        for has_failed in _least_rows(failures[system.classes_of(group) == number]):
            chance = min(distribution[failures[:, has_failed].all(axis=1)].sum(), 1.0)
            events = frozenset(itertools.compress(snapshot.events_of[group], has_failed))
            if chance > 0:
                yield _Way(group, position, events, cost=_COST_OF_EVENT * len(events) - math.log(chance))


def _least_rows(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Those of some masks that include no other."""
    rows = rows[np.argsort(rows.sum(axis=1), kind="stable")]
    for _ in range(_MOST_WAYS):
        if not len(rows):
            return
        least = rows[0]
        yield least
        rows = rows[~rows[:, least].all(axis=1)]
    raise Unexplainable(f"a part of this tree can fail in over {_MOST_WAYS:,} ways")
