"""What a state already settles about the next one, where all modules step together.

In such a model, one module may draw the arrivals of a slot and another add them to a queue in the next step. A state's
value then depends on what the queue is about to hold, and it is that which a value function should be told.

A *part* here is all the commands that one module has for the common step.
"""

from typing import NamedTuple

from bluemoon.learning.inputs import is_count
from bluemoon.model.checked import CheckedModel, Command
from bluemoon.model.derived import operation, reading, substituted, variables_of
from bluemoon.model.expressions import Expression, Reading

_MOST_FORESEEN = 12  # counts, each of which is worked out for every move that a particle looks at


class Foresight(NamedTuple):
    """Hints about the next state, and the variables that they make needless. Both are empty if nothing is foreseen."""

    hints: tuple[Expression, ...] = ()
    spent: frozenset[int] = frozenset()  # the hints tell all that these variables still do


def foresight_of(model: CheckedModel, distance: Expression) -> Foresight:
    """Foresee the counts that no chance bears on. The hints are the next `distance`, and then their next values."""
    if model.kind != "dtmc" or len(model.synchronisations) != 1:
        return Foresight()
    (common_step,) = model.synchronisations
    next_values: dict[int, Expression] = {}
    still_needed: set[int] = set()
    for part in common_step.parts:
        if _only_counts(part, model):
            for variable in _written_by(part):
                next_values[variable] = _next_value(variable, part, model)
        else:
            still_needed |= _needed_by(part)
    if not 0 < len(next_values) <= _MOST_FORESEEN:
        return Foresight()

    def foreseen(node: Expression) -> Expression:
        if isinstance(node, Reading):
            return next_values.get(node.variable, node)
        return node

    hints = [substituted(distance, foreseen)]
    for variable, value in next_values.items():
        bottom = max(model.variables[variable].low, 0)
        hints.append(operation("-", value, float(bottom)))
    all_variables = frozenset(range(len(model.variables)))
    return Foresight(hints=tuple(hints), spent=all_variables - still_needed)


def _written_by(part: tuple[Command, ...]) -> list[int]:
    """Return the variables that a part assigns to, in order."""
    return sorted({variable for command in part for variable in command.written})


def _only_counts(part: tuple[Command, ...], model: CheckedModel) -> bool:
    """Tell whether a part draws nothing, and changes only counts."""
    is_certain = all(len(command.updates) == 1 for command in part)
    return is_certain and all(is_count(model.variables[variable]) for variable in _written_by(part))


def _next_value(variable: int, part: tuple[Command, ...], model: CheckedModel) -> Expression:
    """Return an expression for the value that a part which draws nothing gives to a variable."""
    present = reading(model, variable, part[0].place)
    value = present
    for command in part:
        (update,) = command.updates
        assigned = {assignment.variable: assignment.value for assignment in update.assignments}
        value = operation("?", command.guard, assigned.get(variable, present), value)
    return value


def _needed_by(part: tuple[Command, ...]) -> set[int]:
    """Return the variables that a part reads, and those of its own that it may leave as they are."""
    written = set(_written_by(part))
    needed: set[int] = set()
    for command in part:
        needed |= variables_of(command.guard)
        for update in command.updates:
            needed |= variables_of(update.weight)
            needed |= written - {assignment.variable for assignment in update.assignments}
            for assignment in update.assignments:
                needed |= variables_of(assignment.value)
    return needed
