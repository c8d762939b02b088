"""PRISM's -noprobchecks: what would be a fault in a command is mended instead."""

from dataclasses import replace

from bluemoon.errors import Place
from bluemoon.model.checked import CheckedModel, Command, Update
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Type


def without_checks(model: CheckedModel) -> CheckedModel:
    """The model with each command mended, and with a warning that says how."""
    ways = [way.mapped(lambda command: _mended(command, model)) for way in model.synchronisations]
    warning = "under noprobchecks, an update that would leave a variable's range is dropped"
    if model.kind == "dtmc":
        warning += ", and the other probabilities of its command are scaled to sum to 1"
    return replace(model, synchronisations=tuple(ways), warnings=(*model.warnings, warning))


def _mended(command: Command, model: CheckedModel) -> Command:
    """The command with the weight 0 for an update that leaves a range. It is disabled where no weight is left."""
    weights = []
    for update in command.updates:
        is_in_range = _stays_in_range(update, model, command.place)
        weights.append(operation("?", is_in_range, update.weight, 0.0))
    total = joined("+", weights, 0.0, command.place)
    if model.kind == "dtmc":
        weights = [operation("/", weight, total) for weight in weights]
    updates = [replace(update, weight=weight) for update, weight in zip(command.updates, weights, strict=True)]
    guard = operation("&", command.guard, operation("!=", total, 0))
    return replace(command, guard=guard, updates=tuple(updates))


def _stays_in_range(update: Update, model: CheckedModel, place: Place) -> Expression:
    """The formula that says that the update keeps each int within its declared bounds."""
    tests = []
    for assignment in update.assignments:
        variable = model.variables[assignment.variable]
        if variable.type is not Type.INT:
            continue
        if variable.low != INT_MIN:
            tests.append(operation(">=", assignment.value, variable.low))
        if variable.high != INT_MAX:
            tests.append(operation("<=", assignment.value, variable.high))
    return joined("&", tests, True, place)
