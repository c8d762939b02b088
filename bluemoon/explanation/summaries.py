"""A route in words, with the model's own names."""

from collections.abc import Sequence

import numpy as np

from bluemoon.explanation.causes import Cause
from bluemoon.explanation.changes import Changes
from bluemoon.explanation.grouping import Group, Step
from bluemoon.model.checked import Variable
from bluemoon.model.expressions import Type, show

_CLEARLY_LATER = 0.4  # of the essential changes, between two steps' mean places. Steps in strict order have 0.5 or more
_MOST_NAMED, _MOST_VALUES = 3, 5  # which fit on a line


class Summariser:
    def __init__(self, variables: Sequence[Variable], start: Sequence[int], changes: Changes) -> None:
        self._variables = variables
        self._start = start
        self._changes = changes
        self._starts = changes.starts
        self._has_modules = len({variable.module for variable in variables}) > 1
        order = np.lexsort((changes.entries, changes.paths))
        owners = changes.paths[order]
        places = np.empty(len(order))
        starts = self._starts
        # Changes that come together share a place.
        ranks = np.searchsorted(changes.entries[order], changes.entries[order]) - np.searchsorted(owners, owners)
        places[order] = (ranks + 0.5) / np.bincount(owners)[owners] if len(order) else 0.0
        self._places = (
            np.add.reduceat(places, starts[:-1]) / np.diff(starts) if len(order) else places
        )  # of each series

    def summary(self, group: Group, causes: Sequence[Cause]) -> str:
        """The `causes` are in the order in which they come about."""
        places = {step: float(self._places[series].mean()) for step, series in group.series.items()}
        text = " and ".join(map(self._cause, causes))
        previous = -1.0
        for step in sorted(places, key=places.__getitem__):
            if not text:
                joint = ""
            elif places[step] - previous > _CLEARLY_LATER:
                joint = ", then "
            else:
                joint = " and "
            text = text + joint + self._step(step, group.steps[step], np.array(group.series[step]))
            previous = places[step]
        is_joint = (
            len(group.steps) > 1 and all(step.at_once for step in group.steps) and np.ptp([*places.values()]) == 0
        )
        return text + ", in one step" * bool(is_joint) or "no variable has to change"

    def _cause(self, cause: Cause) -> str:
        kind, value, level = cause.condition
        if value is not None:
            return (
                f"{self._subject(kind.members, level)} {_verb('become', level)} {self._shown(kind.members[0], value)}"
            )
        count = len(kind.members)
        start = sum(self._start[member] for member in kind.members)
        verb = _verb("rise" if cause.typical > start else "fall", count)
        end = f"{'about ' * kind.is_wide}{cause.typical}{' in sum' * (count > 1)}"
        return f"{self._subject(kind.members, count)} {verb} from {start} to {end}"

    def _step(self, step: Step, count: int, series: np.ndarray) -> str:
        members = np.unique(self._changes.variables[self._starts[series]]).tolist()
        is_any = (step.at_once and count > 1) or 2 * len(members) > len(step.kind.members)  # the rest is chance
        if is_any and len(step.kind.members) > _MOST_NAMED:
            members = list(step.kind.members)
        else:
            members = members
        ends = np.sort(self._changes.new[self._starts[series + 1] - 1])
        subject = self._subject(members, count)
        values = [self._shown(members[0], value) for value in step.values]
        if not step.kind.is_counter:
            values += [" or ".join(map(str, np.unique(ends)[:_MOST_VALUES]))] * (len(values) == 1)
            if len(values) <= _MOST_VALUES:
                passed = values[1:-1]
            else:
                passed = [values[1], "...", values[-2]]
            way = (
                f"{_verb('go', count)} from {values[0]}{' through ' * bool(passed)}{', '.join(passed)} to {values[-1]}"
            )
            if self._variables[members[0]].type is Type.BOOL:
                way = f"{_verb('become', count)} {values[-1]}"
            return f"{subject} {way}{' at once' * (step.at_once and count > 1)}"
        end = f"{'about ' * bool(ends[0] != ends[-1])}{ends[len(ends) // 2]}"
        if step.at_once and not step.goes_on:
            verb = "jump"
        elif step.direction > 0:
            verb = "rise"
        else:
            verb = "fall"
        return f"{subject} {_verb(verb, count)} from {values[0]} to {end}{', partly in a jump' * step.goes_on}"

    def _subject(self, members: Sequence[int], count: int) -> str:
        names = [self._variables[member].name for member in members]
        module = self._variables[members[0]].module
        if len(names) == 1:
            if self._has_modules and module not in (None, names[0]):
                return f"{names[0]} (in {module})"
            return names[0]
        if len(names) > _MOST_NAMED:
            first = names[0] if self._is_series(members) else ", ".join(names[:2])
            return f"{'all' if count == len(names) else count} of {first} ... {names[-1]}"
        listed = f"{', '.join(names[:-1])} and {names[-1]}"
        if count == len(names):
            return listed
        return f"{count} of {listed}"

    def _is_series(self, members: Sequence[int]) -> bool:
        """Whether no variable in between has a name like theirs."""
        between = self._variables[members[0] : members[-1] + 1]
        stem = self._variables[members[0]].name.rstrip("0123456789_[]")
        return sum(variable.name.rstrip("0123456789_[]") == stem for variable in between) == len(members)

    def _shown(self, variable: int, value: int) -> str:
        return show(self._variables[variable].typed(value))


def _verb(verb: str, count: int) -> str:
    if count > 1:
        return verb
    if verb == "go":
        return "goes"
    return f"{verb}s"
