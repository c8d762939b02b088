"""The main routes to the goal, each with its share, a summary and a typical path."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.explanation.causes import Condition, Usual
from bluemoon.explanation.changes import Changes, are_alike, without_loops
from bluemoon.explanation.grouping import LEAST_SHARE, Group, Listing, groups_of
from bluemoon.explanation.kinds import Kind, kinds_of
from bluemoon.explanation.needs import needs_of
from bluemoon.explanation.paths import Paths, Unexplainable
from bluemoon.explanation.replay import replayed
from bluemoon.explanation.reservoir import Allowance
from bluemoon.explanation.setting import PlainRuns, Setting
from bluemoon.explanation.single_points import SinglePoint, single_points
from bluemoon.explanation.summaries import Summariser
from bluemoon.explanation.terms import Term
from bluemoon.explanation.whole_paths import whole_paths
from bluemoon.model.checked import MONITOR, CheckedModel
from bluemoon.values import Route, Scalar

_USUAL_LISTING = Listing(most=6, least_share=LEAST_SHARE, merges=True)  # which a reader takes in at a glance
_USUAL_RUNS = (256, 64), (4, 4096)  # runs and steps: many to see how missions differ, and a few to see how they go on
_ENTRIES_PER_PATH = 100  # on average. Longer paths are fewer, so that sorting them takes about a tenth of a second
_MOST_VALUES = 5e7  # of all variables in all entries, which take as long
_CANDIDATES = 12  # for a typical path. Among so many of the shortest, one is nearly always free of detours


class _Shown(NamedTuple):
    """The `states` of a path to show, and the `variables` whose values in them are true."""

    states: np.ndarray
    variables: Sequence[int]


class Router:
    """Finds the routes of an event. `model` is the whole one, and `whole` compiles it, if it has commands to replay."""

    def __init__(self, setting: Setting, model: CheckedModel, whole: Callable[[], SuccessorFunction] | None) -> None:
        self._setting = setting
        self._model = model
        self._whole = whole
        self._visible = [number for number, variable in enumerate(model.variables) if variable.is_declared]
        self._followed = [number for number in self._visible if not setting.layout.variables[number].is_frozen]
        self._monitors = [number for number, variable in enumerate(model.variables) if variable.module == MONITOR]

    def routes(self, terms: Sequence[Term], sign: int, most_paths: int, wanted: int | None) -> list[Route]:
        """The largest routes, or as many as are `wanted`, and all single points of failure.

        They end with the paths of the `terms` whose elasticity has this `sign`.
        """
        setting = self._setting
        plain = [self._usual_runs(runs, steps) for runs, steps in _USUAL_RUNS]
        most_entries = min(most_paths * _ENTRIES_PER_PATH, _MOST_VALUES / len(self._visible))
        paths = whole_paths(setting, terms, sign, [runs.paths for runs in plain], Allowance(most_paths, most_entries))
        if not paths:
            raise Unexplainable("no sample shows the way to the goal")
        changes, kinds = needs_of(paths, setting, kinds_of(self._model), self._whole)
        usual = Usual(plain, setting.layout, setting.start)
        listing = Listing(wanted, least_share=0.0, merges=False) if wanted else _USUAL_LISTING
        groups = groups_of(paths, changes, kinds, self._teams(), usual, listing)

        usual_worth = float(np.median(setting.worth(paths.states[paths.lasts])))
        points = [] if self._monitors else single_points(self._model, setting, kinds, usual_worth)
        unlisted = list(points)
        summariser = Summariser(self._model, usual.start, changes)
        routes = []
        for rank, group in enumerate(groups):
            own_points = [point for point in points if _is_route_of(point, group)]
            is_notable = rank < listing.most and group.share >= listing.least_share
            if rank and not (is_notable or own_points):
                continue
            unlisted = [point for point in unlisted if not any(point is own for own in own_points)]
            typical = self._typical(group, paths, changes, usual)
            onsets = {cause: _onset(cause.condition, typical.states, usual) for cause in group.causes}
            summary = summariser.summary(group, sorted(onsets, key=onsets.__getitem__))
            route = Route(
                share=min(group.share, 1.0),
                summary=summary + summariser.milestones(setting.layout.unpack(typical.states), self._monitors),
                path=self._valuations(typical),
                single_point=bool(own_points),
            )
            routes.append(route)
        return routes + self._unsampled(unlisted, kinds, summariser)

    def _unsampled(self, points: Sequence[SinglePoint], kinds: Sequence[Kind], summariser: Summariser) -> list[Route]:
        """The routes of single points of failure that no path has taken. Like parts share one."""
        kind_of = {member: kind for kind in kinds for member in kind.members}
        alike = defaultdict(list)
        for point in points:
            alike[kind_of[point.variable].family, point.value].append(point)
        routes = []
        for some in alike.values():
            first = some[0]
            route = Route(
                share=0.0,
                summary=summariser.one_change(sorted(point.variable for point in some), first.value),
                path=self._valuations(_Shown(np.array([self._setting.start, first.state]), self._followed)),
                single_point=True,
            )
            routes.append(route)
        return routes

    def _teams(self) -> np.ndarray:
        """A number for each variable, which differs between those that change in one step only by chance.

        The modules of a DTMC often move in lockstep, whereas in continuous time no two things coincide.
        """
        if self._model.kind != "dtmc":
            return np.zeros(len(self._model.variables), np.int64)
        _, teams = np.unique([str(variable.module) for variable in self._model.variables], return_inverse=True)
        return teams

    def _usual_runs(self, runs: int, steps: int) -> PlainRuns:
        """Plain runs with each entry's share of the time. Each run counts alike, and only until it gains in worth."""
        paths, sojourns = self._setting.plain_runs(runs, steps)
        setting = self._setting
        hits_so_far = np.cumsum(setting.worth(paths.states) > setting.worth(setting.start[None]))
        hits_of_earlier_runs = np.append(0, hits_so_far)[paths.firsts]
        sojourns = sojourns * (hits_so_far == hits_of_earlier_runs[paths.owners])
        durations = np.bincount(paths.owners, sojourns)[paths.owners]
        shares = np.divide(sojourns, durations * runs, out=np.zeros(len(sojourns)), where=durations > 0)
        return PlainRuns(paths, shares)

    def _typical(self, group: Group, paths: Paths, changes: Changes, usual: Usual) -> _Shown:
        """A path to show: of a few short ones, that which keeps the causes and is shortest once cleaned."""
        by_length = group.typical[np.argsort(paths.lengths[group.typical], kind="stable")]
        of_causes = [member for cause in group.causes for member in cause.condition.kind.members]
        candidates = []
        for number in by_length[:_CANDIDATES].tolist():
            needed = changes.variables[changes.paths == number].tolist() + of_causes
            candidates.append(self._cleaned(paths.path(number), needed))

        def flaws(shown: _Shown) -> tuple[int, int]:
            lacking = sum(not usual.holds(cause.condition, shown.states).any() for cause in group.causes)
            return lacking, len(shown.states)

        return min(candidates, key=flaws)

    def _cleaned(self, states: np.ndarray, needed: Sequence[int]) -> _Shown:
        """A path without detours and, if the model allows, without a change of any variable that is not `needed`."""
        for variables in (needed, self._followed):
            true_path = self._replayed(states, [*variables, *self._monitors])
            if true_path is not None:
                return _Shown(true_path, self._visible)
        followed_values = self._setting.layout.unpack(states)[:, self._followed + self._monitors]
        return _Shown(states[without_loops(followed_values)], self._followed)

    def _replayed(self, states: np.ndarray, variables: Sequence[int]) -> np.ndarray | None:
        """A path of the whole model that makes just the lasting changes of these variables, and is in the event too."""
        if not self._whole:
            return None
        setting = self._setting
        masks = setting.layout.mask_of(variables)
        path = replayed(self._whole(), masks, states[without_loops(states & masks)])
        if path is None or not setting.safe(path[:-1]).all():
            return None
        return path if are_alike(setting.worth(path[-1:]), setting.worth(states[-1:])) else None

    def _valuations(self, shown: _Shown) -> list[dict[str, Scalar]]:
        """Each state as the user sees it."""
        declared = [self._model.variables[variable] for variable in shown.variables]
        rows = self._setting.layout.unpack(shown.states)[:, shown.variables].tolist()
        return [
            {variable.name: variable.typed(number) for variable, number in zip(declared, row, strict=True)}
            for row in rows
        ]


def _is_route_of(point: SinglePoint, group: Group) -> bool:
    """Whether the group's paths need nothing but this change, or the same one in a like part."""
    if group.steps.total() != 1 or group.causes:
        return False
    (step,) = group.steps
    return point.variable in step.kind.members and step.values[1:] == (point.value,)


def _onset(condition: Condition, states: np.ndarray, usual: Usual) -> int:
    """The position in a path at which the condition first holds, or the path's length."""
    return int(np.argmax(np.append(usual.holds(condition, states), True)))
