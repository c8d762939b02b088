"""A value function as an expression over the model's variables, so that RESTART can split by it.

It mirrors what `inputs.py` and `network.py` work out in kernels.
"""

import math
from collections.abc import Sequence

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.inputs import CONSTANT, FIRST_HINT, count_range, is_count
from bluemoon.learning.network import HINGED, OUTPUT_ROWS, Network, moment_of
from bluemoon.model.checked import CheckedModel, Variable
from bluemoon.model.derived import joined, operation, reading
from bluemoon.model.expressions import Expression


def formula_of(network: Network, dynamics: Dynamics, model: CheckedModel, hints: Sequence[Expression]) -> Expression:
    """Return the network's value as an expression. RESTART does not look at the time, so it is for the usual time."""
    place = hints[0].place
    parameters = network.parameters.astype(np.float64)
    moment = moment_of.py_func(dynamics.horizon, dynamics.usual_time)  # type: ignore[attr-defined]
    fixed_inputs = np.array([1.0, *moment])
    biases = fixed_inputs @ parameters[CONSTANT:FIRST_HINT]
    outputs = fixed_inputs[:OUTPUT_ROWS] @ parameters[-OUTPUT_ROWS:]
    inputs = _inputs_of_state(model, dynamics.start, hints)

    contributions = []
    for unit in np.flatnonzero(outputs).tolist():
        weights = parameters[FIRST_HINT:-OUTPUT_ROWS, unit].tolist()
        terms = [operation("*", weight, term) for weight, term in zip(weights, inputs, strict=True) if weight]
        unit_sum = operation("+", joined("+", terms, 0.0, place), float(biases[unit]))
        activity = _hinge(unit_sum) if HINGED[unit] else unit_sum
        contributions.append(operation("*", float(outputs[unit]), activity))
    return operation("min", joined("+", contributions, 0.0, place), network.ceiling.top)


def _hinge(unit_sum: Expression) -> Expression:
    """Return x + sqrt(x * x + 1) for this x."""
    square = operation("*", unit_sum, unit_sum)
    bend = operation("pow", operation("+", square, 1.0), 0.5)
    return operation("+", unit_sum, bend)


def _logarithm(count: Expression) -> Expression:
    """Return log(1 + count), where a negative count is taken as 0."""
    at_least_zero = operation("max", count, 0.0)
    return operation("log", operation("+", at_least_zero, 1.0), math.e)


def _inputs_of_state(model: CheckedModel, start: np.ndarray, hints: Sequence[Expression]) -> list[Expression]:
    """Return all inputs from the first hint on. Those of the variables are 0 in the state `start`."""
    inputs = []
    for hint in hints:
        inputs += _inputs_of_hint(hint)
    start_values = Layout(model.variables).numbers(start)
    for number, (variable, at_start) in enumerate(zip(model.variables, start_values, strict=True)):
        value = reading(model, number, hints[0].place)
        if is_count(variable):
            inputs += _inputs_of_count(variable, value, at_start)
        else:
            inputs += _flags_of(variable, value, at_start)
    return inputs


def _inputs_of_hint(hint: Expression) -> list[Expression]:
    signed_logarithm = operation("-", _logarithm(hint), _logarithm(operation("neg", hint)))
    is_positive = operation("?", operation(">", hint, 0), 1.0, 0.0)
    return [hint, signed_logarithm, is_positive]


def _inputs_of_count(variable: Variable, value: Expression, at_start: int) -> list[Expression]:
    """Return the three inputs of a count with this `value`, each less what it is at the start."""
    bottom, top = count_range(variable)
    above_bottom = _logarithm(operation("-", value, float(bottom)))
    below_top = _logarithm(operation("-", float(top), value))
    return [
        operation("-", value, float(at_start)),
        operation("-", above_bottom, math.log1p(max(at_start - bottom, 0))),
        operation("-", below_top, math.log1p(max(top - at_start, 0))),
    ]


def _flags_of(variable: Variable, value: Expression, at_start: int) -> list[Expression]:
    """Return the flags of a variable with this `value`, each less what it is at the start."""
    flags = []
    for flagged in range(variable.low + 1, variable.high + 1):
        is_set = operation("=", value, variable.typed(flagged))
        if flagged == at_start:
            flags.append(operation("?", is_set, 0.0, -1.0))
        else:
            flags.append(operation("?", is_set, 1.0, 0.0))
    return flags
