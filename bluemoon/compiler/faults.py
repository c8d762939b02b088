"""Finding out, with the interpreter, why the compiled successor function failed in a state."""

import math
from typing import NoReturn

import numpy as np

from bluemoon.compiler.evaluator import evaluate_in_state
from bluemoon.compiler.layout import Layout
from bluemoon.errors import CommandFault, ModelError, Unbalanced
from bluemoon.model.checked import HIDDEN, CheckedModel, Command
from bluemoon.model.expressions import Expression


def sum_tolerance(command: Command) -> float:
    """How far a DTMC's probabilities may sum from 1: PRISM's tolerance, and the rounding of a long sum."""
    return 1e-12 + len(command.updates) * 2.0**-52


def raise_fault(model: CheckedModel, layout: Layout, state: np.ndarray) -> NoReturn:
    firing: list[Command] = []
    for synchronisation in model.synchronisations:
        enabled = [[c for c in part if evaluate_in_state(c.guard, layout, state)] for part in synchronisation.parts]
        if all(enabled):
            firing += [command for part in enabled for command in part]
    for command in firing:
        _check(command, model.kind, layout, state)

    def extremity(weight: Expression) -> float:
        return abs(math.log(evaluate_in_state(weight, layout, state) or 1))

    culprit = max((update.weight for command in firing for update in command.updates), key=extremity, default=None)
    message = f"a product or sum of rates is outside the range of a double, in the state {layout.describe(state)}"
    raise ModelError(message, culprit.place if culprit else None)


def _check(command: Command, kind: str, layout: Layout, state: np.ndarray) -> None:
    where = f"in the command on line {command.place.line} (module '{command.module}')"
    where = f"{where}, in the state {layout.describe(state)}"
    for objection in command.objections:
        if evaluate_in_state(objection.condition, layout, state):
            fault = Unbalanced if objection.is_unbalanced else CommandFault
            raise fault(f"{objection.reason}, {where}", command.place)
    weights = [float(evaluate_in_state(update.weight, layout, state)) for update in command.updates]
    for update, weight in zip(command.updates, weights, strict=True):
        if not 0 <= weight < math.inf:
            problem = "is negative" if weight < 0 else "is not finite"
            noun = "probability" if kind == "dtmc" else "rate"
            raise ModelError(f"the {noun} {weight:g} {problem}, {where}", update.weight.place)
    if kind == "dtmc" and not 1 - sum_tolerance(command) <= sum(weights) <= 1 + sum_tolerance(command):
        message = f"the probabilities sum to {sum(weights):.15g}, not 1, {where}"
        raise Unbalanced(message, command.place, leniency="scales them")
    if not any(weights):
        message = f"all the rates are 0, {where}; make the guard false there"
        raise CommandFault(message, command.place, leniency="does that too")
    for update, weight in zip(command.updates, weights, strict=True):
        for assignment in update.assignments if weight else ():
            variable = layout.variables[assignment.variable]
            value = evaluate_in_state(assignment.value, layout, state)
            if not variable.low <= value <= variable.high:
                is_automaton = any(other.module == HIDDEN for other in layout.variables)
                leniency = "" if is_automaton else "drops such updates"
                change = f"'{variable.name}' would become {value}, outside its range [{variable.low}..{variable.high}]"
                raise CommandFault(f"{change}, {where}", assignment.place, leniency=leniency)
