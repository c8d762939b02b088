"""PRISM's -noprobchecks: what would be a fault in a command is mended instead."""

from collections.abc import Iterator
from dataclasses import replace

from bluemoon.model.checked import CheckedModel, Command, Update
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Type


def without_checks(model: CheckedModel) -> CheckedModel:
    def in_range(update: Update) -> Iterator[Expression]:
        for assignment in update.assignments:
            variable = model.variables[assignment.variable]
            if variable.type is Type.INT:
                yield from [operation(">=", assignment.value, variable.low)] * (variable.low != INT_MIN)
                yield from [operation("<=", assignment.value, variable.high)] * (variable.high != INT_MAX)

    def mended(command: Command) -> Command:
        place = command.place
        weights = [operation("?", joined("&", in_range(u), True, place), u.weight, 0.0) for u in command.updates]
        total = joined("+", weights, 0.0, place)
        if model.kind == "dtmc":
            weights = [operation("/", weight, total) for weight in weights]
        else:
            weights = weights
        updates = tuple(replace(update, weight=w) for update, w in zip(command.updates, weights, strict=True))
        return replace(command, guard=operation("&", command.guard, operation("!=", total, 0)), updates=updates)

    ways = (way.mapped(mended) for way in model.synchronisations)
    warning = "under noprobchecks, an update that would leave a variable's range is dropped"
    warning += ", and the other probabilities of its command are scaled to sum to 1" * (model.kind == "dtmc")
    return replace(model, synchronisations=tuple(ways), warnings=(*model.warnings, warning))
