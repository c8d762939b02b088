"""A value function as an expression over the model's variables, so that RESTART can split by it."""

import math
from collections.abc import Sequence

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.inputs import CONSTANT, FIRST_HINT, GROUP, count_range
from bluemoon.learning.network import HINGED, OUTPUT_ROWS, Network, moment_of
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import joined, operation, reading
from bluemoon.model.expressions import Expression


def formula_of(network: Network, dynamics: Dynamics, model: CheckedModel, hints: Sequence[Expression]) -> Expression:
    """RESTART does not look at the time, so this is the function at `dynamics.usual_time`."""
    place = hints[0].place
    parameters = network.parameters.astype(np.float64)
    time = np.array([1.0, *moment_of.py_func(dynamics.horizon, dynamics.usual_time)])  # type: ignore[attr-defined]
    constants = time @ parameters[CONSTANT:FIRST_HINT]
    outputs = time[:OUTPUT_ROWS] @ parameters[-OUTPUT_ROWS:]

    inputs = [term for hint in hints for term in _inputs_of_hint(hint)]
    for variable, first in enumerate(Layout(model.variables).numbers(dynamics.start)):
        inputs += _inputs_of_variable(model, variable, first, hints[0])

    def sum_of(unit: int) -> Expression:
        weights = parameters[FIRST_HINT:-OUTPUT_ROWS, unit].tolist()
        terms = (operation("*", weight, term) for weight, term in zip(weights, inputs, strict=True) if weight)
        return operation("+", joined("+", terms, 0.0, place), float(constants[unit]))

    units = []
    for unit in np.flatnonzero(outputs).tolist():
        activity = sum_of(unit)
        if HINGED[unit]:
            bend = operation("pow", operation("+", operation("*", activity, activity), 1.0), 0.5)
            activity = operation("+", activity, bend)
        units.append(operation("*", float(outputs[unit]), activity))
    return operation("min", joined("+", units, 0.0, place), network.ceiling.top)


def _logarithm(count: Expression) -> Expression:
    return operation("log", operation("+", operation("max", count, 0.0), 1.0), math.e)


def _inputs_of_hint(hint: Expression) -> list[Expression]:
    signed = operation("-", _logarithm(hint), _logarithm(operation("neg", hint)))
    return [hint, signed, operation("?", operation(">", hint, 0), 1.0, 0.0)]


def _inputs_of_variable(model: CheckedModel, variable: int, first: int, near: Expression) -> list[Expression]:
    """They count from its `first` value, as in `inputs.py`."""
    declared = model.variables[variable]
    value = reading(model, variable, near.place)
    if declared.high - declared.low <= GROUP:
        numbers = range(declared.low + 1, declared.high + 1)
        tests = {number: operation("=", value, declared.typed(number)) for number in numbers}
        return [operation("?", test, 1.0 - (n == first), 0.0 - (n == first)) for n, test in tests.items()]
    bottom, top = count_range(declared)
    above = _logarithm(operation("-", value, float(bottom)))
    below = _logarithm(operation("-", float(top), value))
    return [
        operation("-", value, float(first)),
        operation("-", above, math.log1p(max(first - bottom, 0))),
        operation("-", below, math.log1p(max(top - first, 0))),
    ]
