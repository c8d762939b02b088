"""The main *minimal cut sets* of a fault tree: sets of events whose failure is just enough to fail the top.

Sets of the goal's atoms are collected first, from the atoms upwards, and each is then spelled out in events. Only the
likeliest are kept at each gate. That may miss one, but it only steers: the share of each is worked out exactly.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse.csgraph import dijkstra

from bluemoon.explanation.paths import Unexplainable
from bluemoon.explanation.tree_snapshot import Snapshot
from bluemoon.model.checked import valuation_of
from bluemoon.model.expressions import Expression, Operation, fold
from bluemoon.modular.goals import FIXED
from bluemoon.values import Route

_SHOWN = 8  # cut sets, unless the user asks for a number. They fit on a screen beside the events
_KEPT_PER_SHOWN = 3  # at each gate, since events that several gates share can change the ranking further up
_MOST_JOINED = 10**6  # pairs of cut sets, which take some seconds
_MOST_NAMED = 12  # events of one cut set, which fill a line

T = TypeVar("T")


class _Demand(NamedTuple):
    """That an `atom` of a `group` is true or, if it is a count, is at least at this `level`."""

    group: int
    atom: Expression
    level: int


_Cut = frozenset[str]
_Demands = frozenset[_Demand]
_Levels = list[list[_Demands]]  # of a count or a formula: what makes it at least 0, at least 1, and so on
_NOTHING = [_Demands()]


class _Sequence(NamedTuple):
    """The `states` by which a group comes to a cut set, its `events` in their order, and whether that order matters."""

    group: int
    states: list[int]
    events: list[str]
    is_ordered: bool


def cut_sets(snapshot: Snapshot, wanted: int | None) -> list[Route]:
    """The cut sets as routes. Each has the share of the top's probability in which all its events have failed."""
    wanted = wanted or _SHOWN
    causes = _Collector(snapshot, _KEPT_PER_SHOWN * wanted).of_goal()
    cuts = [cut for cut in causes if cut]
    joints = snapshot.joint(map(snapshot.all_failed, cuts))
    shares = [min(float(with_top) / snapshot.top, 1.0) for with_top, _ in joints]
    ranked = sorted(zip(shares, cuts, strict=True), key=lambda entry: -float(f"{entry[0]:.9e}"))
    return [_route(snapshot, cut, causes[cut], share) for share, cut in ranked[:wanted] if share > 0]


class _Collector:
    def __init__(self, snapshot: Snapshot, kept: int) -> None:
        self._snapshot = snapshot
        self._system = snapshot.system
        self._kept = kept
        self._joined = 0
        self._log_chance = functools.cache(self._log_chance_of)
        self._log_chance_in_group = functools.cache(self._log_chance_in_one_group)
        self._cuts_in_group = functools.cache(self._cuts_in_one_group)

    def of_goal(self) -> dict[_Cut, _Demands]:
        """The likeliest cut sets, each with the demands that it meets."""
        goal = self._system.goal
        causes: dict[_Cut, _Demands] = {}
        for demands in _at_least(fold(goal.roots[0], self._levels, goal.inputs), 1):
            cuts = [_Cut()]
            for own in _by_group(demands).values():
                cuts = self._likeliest_cuts(self._pairs(cuts, self._cuts_in_group(own)))
            causes = dict.fromkeys(cuts, demands) | causes
        return {cut: causes[cut] for cut in self._likeliest_cuts(causes)}

    def _levels(self, node: Expression, below: list[_Levels]) -> _Levels:
        self._system.monitor.tick("finding cut sets")
        if not below:
            return self._of_leaf(node)
        assert isinstance(node, Operation)
        if node.operator == "?":  # an input of a vote, as a number
            return below[0]
        if node.operator == "|":
            return [_NOTHING, self._best(demands for levels in below for demands in _at_least(levels, 1))]
        if node.operator == "&":
            return [_NOTHING, functools.reduce(self._both, (_at_least(levels, 1) for levels in below))]
        *inputs, limit = below
        needed = len(limit) - 1
        return [_NOTHING, _at_least(functools.reduce(functools.partial(self._sum, most=needed), inputs), needed)]

    def _of_leaf(self, leaf: Expression) -> _Levels:
        most = int(self._system.values_of(leaf).max())
        group = self._system.goal.owners[leaf]
        if group == FIXED:
            return [_NOTHING] * (most + 1)
        return [_NOTHING, *([_Demands([_Demand(group, leaf, level)])] for level in range(1, most + 1))]

    def _sum(self, first: _Levels, second: _Levels, most: int) -> _Levels:
        levels = []
        for total in range(min(len(first) + len(second) - 2, most) + 1):
            shares = range(max(total - len(first) + 1, 0), min(total, len(second) - 1) + 1)
            levels.append(self._best(one for some in shares for one in self._pairs(first[total - some], second[some])))
        return levels

    def _both(self, first: Sequence[_Demands], second: Sequence[_Demands]) -> list[_Demands]:
        return self._best(self._pairs(first, second))

    def _pairs(self, first: Sequence[frozenset[T]], second: Sequence[frozenset[T]]) -> list[frozenset[T]]:
        """The unions that can be among the likeliest: those of two that rank high, and those in both lists."""
        unions = [one | other for rank, one in enumerate(first, 1) for other in second[: self._kept // rank]]
        self._joined += len(unions)
        if self._joined > _MOST_JOINED:
            raise Unexplainable("the votes of this tree have too many inputs")
        return unions + [one for one in first if one in second]

    def _best(self, candidates: Iterable[_Demands]) -> list[_Demands]:
        return self._likeliest(candidates, self._log_chance)

    def _likeliest_cuts(self, cuts: Iterable[_Cut]) -> list[_Cut]:
        def log_chance(cut: _Cut) -> float:
            return math.fsum(itertools.starmap(self._log_mass, self._snapshot.all_failed(cut).items()))

        return self._likeliest(cuts, log_chance)

    def _likeliest(
        self, sets: Iterable[frozenset[T]], log_chance: Callable[[frozenset[T]], float]
    ) -> list[frozenset[T]]:
        """The likeliest that are possible and hold no other. None is likelier than its subsets, which come first."""
        best: list[frozenset[T]] = []
        for one in sorted(dict.fromkeys(sets), key=lambda one: (-log_chance(one), len(one))):
            if len(best) == self._kept or log_chance(one) == -math.inf:
                break
            if not any(earlier <= one for earlier in best):
                best.append(one)
        return best

    def _log_chance_of(self, demands: _Demands) -> float:
        return math.fsum(map(self._log_chance_in_group, _by_group(demands).values()))

    def _log_chance_in_one_group(self, demands: _Demands) -> float:
        return self._log_mass(next(iter(demands)).group, _meeting(self._snapshot, demands))

    def _log_mass(self, group: int, states: np.ndarray) -> float:
        chance = (self._snapshot.distribution_of(group) * states).sum()
        return math.log(min(chance, 1.0)) if chance > 0 else -math.inf

    def _cuts_in_one_group(self, demands: _Demands) -> list[_Cut]:
        """The least sets of events by which a group meets its demands."""
        group = next(iter(demands)).group
        rows = self._snapshot.failures_in(group)[_meeting(self._snapshot, demands)]
        rows = rows[np.argsort(rows.sum(axis=1), kind="stable")]
        minimal: list[_Cut] = []
        while len(rows) and len(minimal) < self._kept**2:
            minimal.append(_Cut(itertools.compress(self._snapshot.events_of[group], rows[0])))
            rows = rows[~rows[:, rows[0]].all(axis=1)]
        return self._likeliest_cuts(minimal)


def _at_least(levels: _Levels, level: int) -> list[_Demands]:
    return levels[level] if level < len(levels) else []


def _by_group(demands: _Demands) -> dict[int, _Demands]:
    group_of = operator.attrgetter("group")
    return {group: _Demands(own) for group, own in itertools.groupby(sorted(demands, key=group_of), key=group_of)}


def _meeting(snapshot: Snapshot, demands: _Demands) -> np.ndarray:
    """The mask of the states in which one group meets its demands."""
    return np.all([snapshot.system.values_of(atom) >= level for _, atom, level in demands], axis=0)


def _route(snapshot: Snapshot, cut: _Cut, demands: _Demands, share: float) -> Route:
    """The route of a cut set, whose path takes one group after the other to where it meets the demands."""
    system = snapshot.system
    variables = system.model.variables
    names = [variable.name for variable in variables if variable.is_declared]
    numbers = [variable.initial for variable in variables]
    for group, part in system.parts.items():  # for the events that have failed from the start
        intact = snapshot.failures_in(group).sum(axis=1).argmin() if part.start[0] < 1 else 0
        for variable, number in zip(system.split.groups[group].variables, part.numbers[intact].tolist(), strict=True):
            numbers[variable] = number
    path = [valuation_of(variables, numbers)]

    sequences = []
    for group, own in _by_group(demands).items():
        sequence = _sequence(snapshot, group, cut, own)
        sequences.append(sequence)
        for row in system.parts[group].numbers[sequence.states].tolist():
            for variable, number in zip(system.split.groups[group].variables, row, strict=True):
                numbers[variable] = number
            if valuation_of(variables, numbers) != path[-1]:
                path.append(valuation_of(variables, numbers))
    states = [dict(zip(names, values, strict=False)) for values in path]
    return Route(share, _summary(sequences), states, single_point=len(cut) == 1)


def _sequence(snapshot: Snapshot, group: int, cut: _Cut, demands: _Demands) -> _Sequence:
    system = snapshot.system
    part = system.parts[group]
    names = snapshot.events_of[group]
    failures = snapshot.failures_in(group)
    has_just_these = (failures == [name in cut for name in names]).all(axis=1)
    meets_demands = _meeting(snapshot, demands)
    starts = np.flatnonzero(part.start)
    _, previous, _ = dijkstra(part.matrix, indices=starts, unweighted=True, return_predecessors=True, min_only=True)
    states = [int(np.argmax(has_just_these & meets_demands))]
    while previous[states[-1]] >= 0:
        states.append(int(previous[states[-1]]))
    states.reverse()
    events = [name for name in names if name in cut]
    is_ordered = len(events) > 1 and not meets_demands[has_just_these].all()
    if is_ordered:
        events.sort(key=lambda name: snapshot.failed[name][states].argmax())
    return _Sequence(group, states, events, is_ordered)


def _summary(sequences: Sequence[_Sequence]) -> str:
    terms = []
    for sequence in sequences:
        if sequence.is_ordered:
            terms.append(" then ".join(sequence.events))
        else:
            terms += sequence.events
    if len(terms) > _MOST_NAMED:
        terms = [*terms[: _MOST_NAMED - 1], f"{len(terms) - _MOST_NAMED + 1} more"]
    *others, last = terms
    return f"{', '.join(others)} and {last}" if others else last
