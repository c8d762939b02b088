"""The names of the actions by which variables change, as far as the commands leave no doubt of them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from bluemoon.model.checked import Assignment, CheckedModel
from bluemoon.model.expressions import Literal, Operation, Reading


class _Writer(NamedTuple):
    """An `action` that sets a variable: to a `value`, or up or down in a `direction`. Either may be unknown."""

    action: str
    value: int | None
    direction: int

    def may_make(self, old: int, new: int) -> bool:
        if self.value is not None:
            return self.value == new
        return self.direction * (new - old) >= 0


class Actions:
    """Tells which action of a model makes a change."""

    def __init__(self, model: CheckedModel) -> None:
        self._writers = defaultdict[int, set[_Writer]](set)
        if model.automaton:
            names: Sequence[str] = model.automaton.actions
        else:
            names = [way.action for way in model.synchronisations]
        for action, way in zip(names, model.synchronisations, strict=False):  # an old pickle of an automaton has none
            for command in way.commands:
                for assignment in command.assignments:
                    self._writers[assignment.variable].add(_writer_of(action, assignment))

    def name_of(self, variables: Sequence[int], old: int, new: int) -> str:
        """The one action that can take any of these variables from `old` to `new`, or "" if there is no such name."""
        writers = [writer for variable in variables for writer in self._writers[variable]]
        actions = {writer.action for writer in writers if writer.may_make(old, new)}
        if len(actions) != 1:
            return ""
        (action,) = actions
        return action if action.isidentifier() else ""


def _writer_of(action: str, assignment: Assignment) -> _Writer:
    match assignment.value:
        case Literal(value=value):
            return _Writer(action, int(value), direction=0)
        case Operation(operator="+" | "-" as sign, operands=(Reading(variable=read), Literal(value=amount))):
            if read == assignment.variable and amount > 0:
                return _Writer(action, None, direction=1 if sign == "+" else -1)
    return _Writer(action, None, direction=0)
