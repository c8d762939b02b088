"""The names of the actions by which variables change, as far as the commands leave no doubt of them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from bluemoon.model.checked import Assignment, CheckedModel
from bluemoon.model.expressions import Literal, Operation, Reading


class _Writer(NamedTuple):
    """An `action` that sets a variable to a `value`, or changes it by an `amount`. Both may be unknown."""

    action: str
    value: int | None
    amount: int | None
    changes_others: bool  # whether it may change other variables at once

    def may_make(self, old: int, new: int, *, in_one_step: bool) -> bool:
        if self.value is not None:
            return self.value == new
        if self.amount is None:
            return True
        return self.amount == new - old if in_one_step else self.amount * (new - old) >= 0


class Actions:
    """Tells which action of a model makes a change."""

    def __init__(self, model: CheckedModel) -> None:
        self._writers = defaultdict[int, set[_Writer]](set)
        if model.automaton:
            names: Sequence[str] = model.automaton.actions
        else:
            names = [way.action for way in model.synchronisations]
        for action, way in zip(names, model.synchronisations, strict=False):  # an old pickle of an automaton has none
            for update in (update for command in way.commands for update in command.updates):
                changes_others = len(way.parts) > 1 or len(update.assignments) > 1
                for assignment in update.assignments:
                    self._writers[assignment.variable].add(_Writer(action, *_effect_of(assignment), changes_others))

    def name_of(
        self, variables: Sequence[int], old: int, new: int, *, in_one_step: bool = False, together: bool = False
    ) -> str:
        """The one action that can take any of these variables from `old` to `new`, or "" if there is no such name.

        It may have to do so `in_one_step`, or `together` with other variables.
        """
        writers = [writer for variable in variables for writer in self._writers[variable]]
        writers = [writer for writer in writers if writer.changes_others or not together]
        actions = {writer.action for writer in writers if writer.may_make(old, new, in_one_step=in_one_step)}
        if len(actions) != 1:
            return ""
        (action,) = actions
        return action if action.isidentifier() else ""


def _effect_of(assignment: Assignment) -> tuple[int | None, int | None]:
    """The value that it sets, and the amount that it adds, as far as either is constant."""
    match assignment.value:
        case Literal(value=value):
            return int(value), None
        case Operation(operator="+" | "-" as sign, operands=(Reading(variable=read), Literal(value=amount))):
            if read == assignment.variable and amount > 0:
                return None, int(amount if sign == "+" else -amount)
    return None, None
