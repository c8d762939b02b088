"""What a state already settles about the next one, where all modules step together.

In such a model, one module may draw the arrivals of a slot and another add them to a queue in the next step. A state's
value then depends on what the queue is about to hold, and it is that which a value function should be told.
"""

from typing import NamedTuple

from bluemoon.learning.inputs import GROUP
from bluemoon.model.checked import CheckedModel, Command
from bluemoon.model.derived import operation, reading, substituted, variables_of
from bluemoon.model.expressions import Expression, Reading

_MOST_FORESEEN = 12  # counts, each of which is worked out for every move that a particle looks at


class Foresight(NamedTuple):
    """The `hints` tell all that the `spent` variables still do."""

    hints: tuple[Expression, ...] = ()
    spent: frozenset[int] = frozenset()


def foresight_of(model: CheckedModel, distance: Expression) -> Foresight:
    """The next values of the counts that no chance bears on, and the `distance` from the goal with those values."""
    if model.kind != "dtmc" or len(model.synchronisations) != 1:
        return Foresight()
    following: dict[int, Expression] = {}
    still_needed = set[int]()
    for part in model.synchronisations[0].parts:
        if _only_counts(part, model):
            following |= {variable: _next_value(variable, part, model) for variable in _written_by(part)}
        else:
            still_needed |= _needed_by(part)
    if not 0 < len(following) <= _MOST_FORESEEN:
        return Foresight()

    def next_value(node: Expression) -> Expression:
        if isinstance(node, Reading):
            return following.get(node.variable, node)
        return node

    next_distance = substituted(distance, next_value)
    counts = [operation("-", value, float(max(model.variables[n].low, 0))) for n, value in following.items()]
    return Foresight((next_distance, *counts), frozenset(range(len(model.variables))) - still_needed)


def _written_by(part: tuple[Command, ...]) -> list[int]:
    updates = (update for command in part for update in command.updates)
    return sorted({change.variable for update in updates for change in update.assignments})


def _only_counts(part: tuple[Command, ...], model: CheckedModel) -> bool:
    """Whether it draws nothing, and changes only counts."""
    written = (model.variables[number] for number in _written_by(part))
    is_certain = all(len(command.updates) == 1 for command in part)
    return is_certain and all(variable.high - variable.low > GROUP for variable in written)


def _next_value(variable: int, part: tuple[Command, ...], model: CheckedModel) -> Expression:
    present = reading(model, variable, part[0].place)
    value = present
    for command in part:
        assigned = {change.variable: change.value for change in command.updates[0].assignments}
        value = operation("?", command.guard, assigned.get(variable, present), value)
    return value


def _needed_by(part: tuple[Command, ...]) -> set[int]:
    """The variables that it reads, and those that it may leave as they are."""
    written = set(_written_by(part))
    needed = set[int]()
    for command in part:
        needed |= variables_of(command.guard)
        for update in command.updates:
            needed |= variables_of(update.weight)
            needed |= written - {change.variable for change in update.assignments}
            for change in update.assignments:
                needed |= variables_of(change.value)
    return needed
