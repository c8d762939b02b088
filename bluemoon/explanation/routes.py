"""The main routes to the goal, each with its share, a summary and a typical path."""

from collections.abc import Callable, Sequence

import numpy as np

from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.explanation.causes import Condition, Usual
from bluemoon.explanation.changes import Changes, without_loops
from bluemoon.explanation.drawing import Effort
from bluemoon.explanation.grouping import LEAST_SHARE, Group, groups_of
from bluemoon.explanation.likeness import kinds_of
from bluemoon.explanation.needs import needs_of
from bluemoon.explanation.paths import Paths, Unexplainable
from bluemoon.explanation.replay import replayed
from bluemoon.explanation.setting import Setting
from bluemoon.explanation.summaries import Summariser
from bluemoon.explanation.terms import Term
from bluemoon.explanation.whole_paths import whole_paths
from bluemoon.model.checked import HIDDEN, CheckedModel
from bluemoon.values import Route, Scalar

_MOST_ROUTES = 6  # which a reader takes in at a glance
_USUAL_RUNS = (256, 64), (4, 4096)  # runs and steps: many to see how missions differ, and a few to see how they go on
_ENTRIES_PER_PATH, _MOST_VALUES = 100, 5e7  # of paths and of their variables, which take about a tenth of a second
_CANDIDATES = 12  # for a typical path. Among so many of the shortest, one is nearly always free of detours


class Router:
    """`model` is the whole one, and `whole` compiles it, unless it is an automaton or has no commands."""

    def __init__(self, setting: Setting, model: CheckedModel, whole: Callable[[], SuccessorFunction] | None) -> None:
        self._setting = setting
        self._model = model
        self._whole = whole
        self._shown = [number for number, variable in enumerate(model.variables) if variable.module != HIDDEN]
        self._followed = [number for number in self._shown if not setting.layout.variables[number].is_frozen]

    def routes(self, terms: Sequence[Term], sign: int, most_paths: int) -> list[Route]:
        setting = self._setting
        layout = self._setting.layout
        kinds = kinds_of(self._model)
        plain = [self._usual_times(*size) for size in _USUAL_RUNS]
        effort = Effort(most_paths, min(most_paths * _ENTRIES_PER_PATH, _MOST_VALUES / len(self._shown)))
        paths = whole_paths(setting, terms, sign, [runs for runs, _ in plain], effort)
        if not paths:
            raise Unexplainable("no sample shows the way to the goal")
        changes, kinds = needs_of(paths, setting, kinds, self._whole)
        usual = Usual(plain, layout, setting.start)
        # The modules of a DTMC often move in lockstep, whereas in continuous time no two things coincide.
        modules = [str(v.module) * (self._model.kind == "dtmc") for v in self._model.variables]
        teams = np.unique(modules, return_inverse=True)[1]
        largest, *others = groups_of(paths, changes, kinds, teams, usual)[:_MOST_ROUTES]
        summariser = Summariser(self._model.variables, usual.start, changes)
        routes = []
        for group in [largest, *(other for other in others if other.share >= LEAST_SHARE)]:
            states, variables = self._typical(group, paths, changes, usual)
            onsets = {cause: _onset(cause.condition, states, usual) for cause in group.causes}
            summary = summariser.summary(group, sorted(onsets, key=onsets.__getitem__))
            routes.append(Route(min(group.share, 1.0), summary, self._valuations(states, variables)))
        return routes

    def _usual_times(self, runs: int, steps: int) -> tuple[Paths, np.ndarray]:
        """Each run counts alike, and only until it first reaches the goal."""
        paths, sojourns = self._setting.plain_runs(runs, steps)
        arrivals = np.cumsum(self._setting.goal(paths.states))
        sojourns = sojourns * (arrivals == np.append(0, arrivals)[paths.starts[:-1]][paths.owners])
        totals = np.bincount(paths.owners, sojourns)[paths.owners]
        return paths, np.divide(sojourns, totals * runs, out=np.zeros(len(sojourns)), where=totals > 0)

    def _typical(self, group: Group, paths: Paths, changes: Changes, usual: Usual) -> tuple[np.ndarray, Sequence[int]]:
        """The shortest that a few of the shortest paths can be made, and the variables that it has values for."""
        found = []
        for number in group.typical[np.argsort(paths.lengths[group.typical], kind="stable")[:_CANDIDATES]].tolist():
            needed = changes.variables[changes.paths == number].tolist()
            needed += [member for cause in group.causes for member in cause.condition.kind.members]
            states, variables = self._cleaned(paths.path(number), needed)
            lacking = sum(_onset(cause.condition, states, usual) == len(states) for cause in group.causes)
            found.append(((lacking, len(states)), states, variables))
        return min(found, key=lambda entry: entry[0])[1:]

    def _cleaned(self, states: np.ndarray, needed: Sequence[int]) -> tuple[np.ndarray, Sequence[int]]:
        """A path without detours and, if the model allows, without any change that is not `needed`."""
        setting = self._setting
        if self._whole:
            for variables in (needed, self._followed):
                masks = setting.layout.mask_of(variables)
                path = replayed(self._whole(), masks, states[without_loops(states & masks)])
                if (
                    path is not None
                    and setting.safe(path[:-1]).all()
                    and setting.goal(path[-1:]) == setting.goal(states[-1:])
                ):
                    return path, self._shown
        return states[without_loops(setting.layout.unpack(states)[:, self._followed])], self._followed

    def _valuations(self, states: np.ndarray, variables: Sequence[int]) -> list[dict[str, Scalar]]:
        declared = [self._model.variables[variable] for variable in variables]
        rows = self._setting.layout.unpack(states)[:, variables].tolist()
        return [{v.name: v.typed(number) for v, number in zip(declared, row, strict=True)} for row in rows]


def _onset(condition: Condition, states: np.ndarray, usual: Usual) -> int:
    """The position at which it first holds, or the path's length."""
    return int(np.argmax(np.append(usual.levels(condition.kind, condition.value, states) >= condition.level, True)))
