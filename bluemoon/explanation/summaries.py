"""A route in words, with the model's own names."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.explanation.actions import Actions
from bluemoon.explanation.causes import Cause
from bluemoon.explanation.changes import Changes
from bluemoon.explanation.grouping import Group, Step
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Type, show

_CLEARLY_LATER = 0.4  # of the essential changes, between two steps' mean places. Steps in strict order have 0.5 or more
_MOST_NAMED = 3  # variables, which fit on a line
_MOST_VALUES = 5  # the same
_LONGEST_ABBREVIATION = 2  # letters, as in the name of a module that is only numbered


class _Clause(NamedTuple):
    """So many variables, which the `subjects` name, make one move. Its `verb` is in the plural."""

    subjects: list[str]
    count_of_variables: int
    verb: str
    rest: str

    def __str__(self) -> str:
        *others, last = self.subjects
        subject = f"{', '.join(others)} and {last}" if others else last
        return f"{subject} {_verb(self.verb, self.count_of_variables)} {self.rest}"

    def joined(self, other: "_Clause") -> "_Clause | None":
        """One clause for both, if they make the same move and that is easy to read."""
        are_plain = all(" and " not in subject for subject in self.subjects + other.subjects)
        if not (are_plain and (self.verb, self.rest) == (other.verb, other.rest)):
            return None
        count = self.count_of_variables + other.count_of_variables
        return self._replace(subjects=self.subjects + other.subjects, count_of_variables=count)


class Summariser:
    """Puts routes into words, given the essential `changes` of all paths and each variable's value at the `start`."""

    def __init__(self, model: CheckedModel, start: Sequence[int], changes: Changes) -> None:
        variables = model.variables
        self._actions = Actions(model)
        self._variables = variables
        self._start = start
        self._monitor_lead = 0 if model.synchronisations else 1  # one in commands moves a step after its cause
        self._changes = changes
        self._starts = changes.starts
        self._has_modules = len({variable.module for variable in variables}) > 1
        self._places = _places_of_series(changes)

    def summary(self, group: Group, causes: Sequence[Cause]) -> str:
        """The `causes`, in the order in which they come about, and then the group's steps in theirs."""
        places = {step: float(self._places[series].mean()) for step, series in group.series.items()}
        stages = list[list[_Clause]]()  # each comes clearly after the last
        previous_place = -1.0
        for step in sorted(places, key=places.__getitem__):
            if places[step] - previous_place > _CLEARLY_LATER:
                stages.append([])
            _append(stages[-1], self._step(step, group.steps[step], np.array(group.series[step])))
            previous_place = places[step]
        texts = [" and ".join(map(self._cause, causes)), *(" and ".join(map(str, stage)) for stage in stages)]
        text = ", then ".join(filter(None, texts))
        are_all_at_once = len(group.steps) > 1 and all(step.at_once for step in group.steps)
        if are_all_at_once and len(set(places.values())) == 1:
            text += ", in one step"
        if group.like_routes:
            text += f", or the same in other parts ({group.like_routes + 1:,} routes seen)"
        return text or "no variable has to change"

    def milestones(self, path: np.ndarray, monitors: Sequence[int]) -> str:
        """The words for the changes on a path that took its `monitors` further, which a goal alone does not show.

        The path has a row of values for each state.
        """
        moves = np.flatnonzero((np.diff(path[:, monitors], axis=0) != 0).any(axis=1))
        texts = []
        for position in (moves + self._monitor_lead).tolist():
            if not 0 < position < len(path) - 1:
                continue
            changed = np.flatnonzero(path[position] != path[position - 1]).tolist()
            declared = [variable for variable in changed if self._variables[variable].is_declared]
            texts.append(" ".join(self._variables[one].describe(path[position, one]) for one in declared[:_MOST_NAMED]))
        shown = list(filter(None, texts))[:_MOST_VALUES]
        return f", by way of {' and then '.join(shown)}" if shown else ""

    def one_change(self, members: Sequence[int], value: int) -> str:
        """That one of these like parts goes from its start to the `value`."""
        first = members[0]
        verb, rest = self._move_of_part((self._start[first], value), first, last_values=np.array([value]))
        action = _by(self._actions.name_of(members, self._start[first], value))
        return str(_Clause([self._subject(members, 1)], 1, verb, rest + action))

    def _cause(self, cause: Cause) -> str:
        kind, value, least = cause.condition
        if value is not None:
            subject = self._subject(kind.members, least)
            return f"{subject} {_verb('become', least)} {self._shown(kind.members[0], value)}"
        count = len(kind.members)
        start = sum(self._start[member] for member in kind.members)
        verb = _verb("rise" if cause.typical > start else "fall", count)
        end = f"about {cause.typical}" if kind.is_wide else str(cause.typical)
        if count > 1:
            end += " in sum"
        return f"{self._subject(kind.members, count)} {verb} from {start} to {end}"

    def _step(self, step: Step, count: int, series: np.ndarray) -> _Clause:
        """A step that so many variables take on each path. These `series` of changes do so, on all paths together."""
        members = np.unique(self._changes.variables[self._starts[series]]).tolist()
        all_members = step.kind.members
        is_any = (step.at_once and count > 1) or 2 * len(members) > len(all_members)  # the rest is chance
        if is_any and len(all_members) > _MOST_NAMED:
            members = list(all_members)
        subject = self._subject(members, count)
        last_values = np.sort(self._changes.new[self._starts[series + 1] - 1])
        if step.kind.is_counter:
            verb, rest = self._move_of_counter(step, members[0], last_values)
        else:
            verb, rest = self._move_of_part(step.values, members[0], last_values)
            if step.at_once and count > 1:
                rest += " at once"
        is_of_one_sort = step.kind.is_counter or len(step.values) == 2
        if is_of_one_sort:
            new = int(last_values[len(last_values) // 2])
            is_jump = step.kind.is_counter and step.at_once and not step.goes_on
            together = not step.kind.is_counter and step.at_once and count > 1
            rest += _by(self._actions.name_of(members, step.values[0], new, in_one_step=is_jump, together=together))
        return _Clause([subject], count, verb, rest)

    def _move_of_part(self, numbers: Sequence[int], variable: int, last_values: np.ndarray) -> tuple[str, str]:
        """The verb and the rest for the values that a variable like this takes, as in "go from 0 through 1 to 2"."""
        values = [self._shown(variable, value) for value in numbers]
        if len(values) == 1:  # it does not matter which value follows
            values.append(" or ".join(map(str, np.unique(last_values)[:_MOST_VALUES])))
        first, *passed, last = values
        if self._variables[variable].type is Type.BOOL:
            return "become", last
        if len(values) > _MOST_VALUES:
            passed = [passed[0], "...", passed[-1]]
        through = f" through {', '.join(passed)}" if passed else ""
        return "go", f"from {first}{through} to {last}"

    def _move_of_counter(self, step: Step, variable: int, last_values: np.ndarray) -> tuple[str, str]:
        """The same for a counter, as in "rise from 0 to about 12". The `last_values` of its series are sorted."""
        median = last_values[len(last_values) // 2]
        end = str(median) if last_values[0] == last_values[-1] else f"about {median}"
        if step.at_once and not step.goes_on:
            verb = "jump"
        elif step.direction > 0:
            verb = "rise"
        else:
            verb = "fall"
        rest = f"from {self._shown(variable, step.values[0])} to {end}"
        if step.goes_on:
            rest += ", partly in a jump"
        return verb, rest

    def _subject(self, members: Sequence[int], count: int) -> str:
        """So many of these variables, as in "2 of a, b and c"."""
        names = [self._variables[member].name for member in members]
        if len(names) == 1:
            module = self._variables[members[0]].module
            if self._has_modules and module and _says_more(module, names[0]):
                return f"{names[0]} (in {module})"
            return names[0]
        if len(names) > _MOST_NAMED:
            first = names[0] if self._is_series(members) else ", ".join(names[:2])
            how_many = "all" if count == len(names) else count
            return f"{how_many} of {first} ... {names[-1]}"
        listed = f"{', '.join(names[:-1])} and {names[-1]}"
        return listed if count == len(names) else f"{count} of {listed}"

    def _is_series(self, members: Sequence[int]) -> bool:
        """Whether no variable that is declared between these has a name like theirs."""
        stems = [variable.stem for variable in self._variables[members[0] : members[-1] + 1]]
        return stems.count(stems[0]) == len(members)

    def _shown(self, variable: int, value: int) -> str:
        return show(self._variables[variable].typed(value))


def _append(clauses: list[_Clause], clause: _Clause) -> None:
    """Adds a clause to a list, or joins it with the last one."""
    joined = clauses[-1].joined(clause) if clauses else None
    if joined:
        clauses[-1] = joined
    else:
        clauses.append(clause)


def _says_more(module: str, variable: str) -> bool:
    """Whether the name of a module tells a reader anything that the name of its variable does not."""
    word = module.lower().rstrip("0123456789_")
    is_repeated = word in variable.lower() or module.lower().endswith(f"_{variable.lower()}")
    return len(word) > _LONGEST_ABBREVIATION and not is_repeated


def _places_of_series(changes: Changes) -> np.ndarray:
    """For each series, the mean place of its changes among those of its path, from 0 to 1."""
    if not len(changes.paths):
        return np.empty(0)
    order = np.lexsort((changes.entries, changes.paths))
    owners = changes.paths[order]
    entries = changes.entries[order]
    ranks = np.searchsorted(entries, entries) - np.searchsorted(owners, owners)  # changes that come together share one
    places = np.empty(len(order))
    places[order] = (ranks + 0.5) / np.bincount(owners)[owners]
    starts = changes.starts
    return np.asarray(np.add.reduceat(places, starts[:-1]) / np.diff(starts))


def _verb(verb: str, count: int) -> str:
    """The form of the verb for so many subjects."""
    if count > 1:
        return verb
    if verb == "go":
        return "goes"
    return f"{verb}s"


def _by(action: str) -> str:
    return f" by [{action}]" if action else ""
