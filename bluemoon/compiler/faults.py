"""What counts as a fault of a command, and finding out with the interpreter which one compiled code has met."""

import math
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from bluemoon.compiler.evaluator import evaluate_in_state
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import Span
from bluemoon.errors import CommandFault, ModelError, Unbalanced
from bluemoon.model.checked import HIDDEN, Assignment, CheckedModel, Command
from bluemoon.model.expressions import Expression

LEAST_WEIGHT = math.ulp(0.0)  # stands for a positive number that has underflowed, so that its transition stays


def underflow_substitute(kind: str) -> float:
    """What stands for a product of positive weights that has become 0, in a model of this kind.

    A probability stays positive, as one that is too small to tell. A rate has no scale to be small against, so there it
    is a fault.
    """
    return LEAST_WEIGHT if kind == "dtmc" else math.nan


def allowed_sums(command: Command) -> Span:
    """The least and most that a DTMC's probabilities may sum to: PRISM's tolerance, and the rounding of a long sum."""
    tolerance = 1e-12 + len(command.updates) * math.ulp(1.0)
    return 1 - tolerance, 1 + tolerance


def raise_fault(model: CheckedModel, layout: Layout, state: np.ndarray) -> NoReturn:
    """Raise the error that says why the successor function failed in this state."""
    commands = _firing_commands(model, layout, state)
    for command in commands:
        _Inspection(command, model.kind, layout, state).raise_any_fault()

    # Each command is sound by itself, so their rates must have left the range together. The most extreme is blamed.
    def distance_from_one(weight: Expression) -> float:
        value = evaluate_in_state(weight, layout, state)
        return abs(math.log(value)) if value else 0.0

    weights = [weight for command in commands for weight in command.weights]
    culprit = max(weights, key=distance_from_one, default=None)
    message = f"a product or sum of rates is outside the range of a double, in the state {layout.describe(state)}"
    raise ModelError(message, culprit.place if culprit else None)


def _firing_commands(model: CheckedModel, layout: Layout, state: np.ndarray) -> list[Command]:
    """The commands that are enabled in the state, and that no other module blocks."""
    firing = []
    for way in model.synchronisations:
        enabled_parts = []
        for part in way.parts:
            enabled_parts.append([command for command in part if evaluate_in_state(command.guard, layout, state)])
        if all(enabled_parts):
            firing += [command for part in enabled_parts for command in part]
    return firing


class _Inspection:
    """One command that can fire in one state of a model of some `kind`."""

    def __init__(self, command: Command, kind: str, layout: Layout, state: np.ndarray) -> None:
        self._command = command
        self._kind = kind
        self._layout = layout
        self._state = state
        self._where = (
            f"in the command on line {command.place.line} (module '{command.module}'),"
            f" in the state {layout.describe(state)}"
        )

    def raise_any_fault(self) -> None:
        self._check_objections()
        weights = [float(self._value(weight)) for weight in self._command.weights]
        self._check_each_weight(weights)
        self._check_total(weights)
        for update, weight in zip(self._command.updates, weights, strict=True):
            if weight > 0:
                for assignment in update.assignments:
                    self._check_range(assignment)

    def _value(self, expression: Expression) -> float:
        return evaluate_in_state(expression, self._layout, self._state)

    def _check_objections(self) -> None:
        for objection in self._command.objections:
            if self._value(objection.condition):
                error_type = Unbalanced if objection.is_unbalanced else CommandFault
                raise error_type(f"{objection.reason}, {self._where}", self._command.place)

    def _check_each_weight(self, weights: Sequence[float]) -> None:
        noun = "probability" if self._kind == "dtmc" else "rate"
        for expression, weight in zip(self._command.weights, weights, strict=True):
            if weight < 0:
                raise ModelError(f"the {noun} {weight:g} is negative, {self._where}", expression.place)
            if not math.isfinite(weight):
                raise ModelError(f"the {noun} {weight:g} is not finite, {self._where}", expression.place)

    def _check_total(self, weights: Sequence[float]) -> None:
        total = sum(weights)
        least, most = allowed_sums(self._command)
        if self._kind == "dtmc" and not least <= total <= most:
            message = f"the probabilities sum to {total:.15g}, not 1, {self._where}"
            raise Unbalanced(message, self._command.place, leniency="scales them")
        if total == 0:
            message = f"all the rates are 0, {self._where}; make the guard false there"
            raise CommandFault(message, self._command.place, leniency="does that too")

    def _check_range(self, assignment: Assignment) -> None:
        variable = self._layout.variables[assignment.variable]
        value = self._value(assignment.value)
        if variable.low <= value <= variable.high:
            return
        is_automaton = any(other.module == HIDDEN for other in self._layout.variables)
        leniency = "" if is_automaton else "drops such updates"
        change = f"'{variable.name}' would become {value}, outside its range [{variable.low}..{variable.high}]"
        raise CommandFault(f"{change}, {self._where}", assignment.place, leniency=leniency)
