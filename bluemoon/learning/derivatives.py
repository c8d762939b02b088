"""How far a value function is from solving the Bellman equations of some stencils, and how its parameters move that.

A stencil's *residual* is the logarithm of the factor by which one step changes a particle's mass, gains included. It
is 0 for every state if the values are exact, and it needs no sample.

Derivatives are found by backpropagation. A `gradient` here has the shape of the network's parameters, and the functions
whose names begin with `_add` add to it.
"""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.learning.ceiling import height_at
from bluemoon.learning.directions import Directions
from bluemoon.learning.equations import Equations
from bluemoon.learning.inputs import CONSTANT, GROUP, LOG_TIME_LEFT, LOG_TIME_TO_OPEN, TIME_LEFT, TIME_TO_OPEN
from bluemoon.learning.network import (
    HINGED,
    OUTPUT_ROWS,
    Lookahead,
    Moment,
    Network,
    bend_of,
    lookahead_of,
    moment_of,
    odds_of_mark,
    outputs_at,
    sums_at,
    value_of,
    with_row,
)
from bluemoon.learning.stencils import GAIN, NOW, UNTIL, Stencils
from bluemoon.learning.vectors import WIDTH, Vector, filled, load, store, total
from bluemoon.support.jit import inlined, kernel

_SMALL_EXPOSURE = 1e-4  # below which a difference of two quotients would lose its digits
_LEAST_GROWTH = 1e-306  # so that a state with no way on has a residual too


class _UnitSlopes(NamedTuple):
    """The derivatives of some number by what each unit takes in, and by the weight of what it gives out."""

    by_sums: Vector
    by_outputs: Vector


@inlined
def _add(gradient: np.ndarray, row: int, vector: Vector) -> None:
    store(gradient, row, load(gradient, row) + vector)


@inlined
def _add_along(gradient: np.ndarray, stencils: Stencils, row: int, by_sums: Vector) -> None:
    """Add the derivatives by the weights of the inputs that a row changes, given those by the units' sums."""
    changes = stencils.changes
    for entry in range(np.uint64(stencils.first_changes[row]), np.uint64(stencils.first_changes[row + 1])):
        for position in range(GROUP):
            amount = changes.amounts[entry, position]
            if amount:
                _add(gradient, changes.inputs[entry] + position, filled(amount) * by_sums)


@inlined
def _add_moment(gradient: np.ndarray, moment: Moment, slopes: _UnitSlopes) -> None:
    """Add the derivatives by the weights of the constant and of the time, both in the sums and in the outputs."""
    _add(gradient, CONSTANT, slopes.by_sums)
    _add(gradient, TIME_LEFT, filled(moment.left) * slopes.by_sums)
    _add(gradient, LOG_TIME_LEFT, filled(moment.log_left) * slopes.by_sums)
    _add(gradient, TIME_TO_OPEN, filled(moment.to_open) * slopes.by_sums)
    _add(gradient, LOG_TIME_TO_OPEN, filled(moment.log_to_open) * slopes.by_sums)

    first_output = len(gradient) - OUTPUT_ROWS
    _add(gradient, first_output + CONSTANT, slopes.by_outputs)
    _add(gradient, first_output + TIME_LEFT, filled(moment.left) * slopes.by_outputs)
    _add(gradient, first_output + LOG_TIME_LEFT, filled(moment.log_left) * slopes.by_outputs)


@inlined
def _unit_slopes(network: Network, sums: Vector, outputs: Vector, factor: float) -> _UnitSlopes:
    """Return the derivatives of `factor` times the value that these sums and outputs give, under a flat ceiling."""
    bend = bend_of(sums)
    hinged = load(HINGED, 0)
    activities = sums + hinged * bend
    if total(activities * outputs) > height_at(network.ceiling, 0.0):  # the value is held there
        factor = 0.0
    steepness = filled(1.0) + hinged * sums / bend
    return _UnitSlopes(by_sums=steepness * outputs * filled(factor), by_outputs=activities * filled(factor))


@inlined
def _add_value(gradient: np.ndarray, network: Network, own_sums: Vector, moment: Moment, factor: float) -> Vector:
    """Add the gradient of `factor` times a state's value at a moment, except for the part of the state's own row.

    Returns the derivatives by the units' sums, from which `_add_along` adds that part.
    """
    sums = own_sums + sums_at(network.parameters, moment)
    slopes = _unit_slopes(network, sums, outputs_at(network.parameters, moment), factor)
    _add_moment(gradient, moment, slopes)
    return slopes.by_sums


@inlined
def _growth(lookahead: Lookahead, gain: float) -> float:
    """Return the factor by which a step with this `gain` changes a particle's mass, gains included."""
    gained = gain * math.exp(-lookahead.value) if gain else 0.0
    growth = lookahead.moving + lookahead.waiting + gained
    return min(max(growth, _LEAST_GROWTH), 1 / _LEAST_GROWTH)


@inlined
def _share_of_slice(exposure: float, length: float, discrete: bool) -> float:
    """Return how far into its slice a move comes on average. In a DTMC, the step that moves is not counted."""
    if abs(exposure) < _SMALL_EXPOSURE:
        if discrete:
            return 0.5 - 0.5 / length
        return 0.5
    if discrete:
        untruncated = 1 / math.expm1(exposure / length) / length
    else:
        untruncated = 1 / exposure
    return untruncated - 1 / math.expm1(exposure)


@kernel
def find_residuals(network: Network, equations: Equations, values: np.ndarray, residuals: np.ndarray) -> None:
    """Write the value and the residual of each of the equations' states."""
    stencils = equations.stencils
    for number in range(len(values)):
        lookahead = lookahead_of(network, equations.horizon, equations.discrete, stencils, number, equations.tilts)
        values[number] = lookahead.value
        residuals[number] = math.log(_growth(lookahead, stencils.facts[number, GAIN]))


@inlined
def _add_own_values(
    gradient: np.ndarray, network: Network, equations: Equations, number: int, own_sums: Vector, lookahead: Lookahead
) -> Vector:
    """Add how a stencil's residual depends on the values of its own state, now and at the end of the slice.

    Like `_add_value`, it leaves out the part of the state's own row, and returns the derivatives by the units' sums.
    """
    facts = equations.stencils.facts[number]
    by_value_now = -1.0
    by_sums = filled(0.0)
    if lookahead.waiting:
        growth = _growth(lookahead, facts[GAIN])
        # A move comes some way into the slice, so it counts partly by the later value too.
        delay = _share_of_slice(lookahead.exposure, facts[UNTIL] - facts[NOW], equations.discrete)
        delayed_share = lookahead.moving * delay / growth
        by_value_now -= delayed_share
        by_later_value = lookahead.waiting / growth + delayed_share
        later = moment_of(equations.horizon, facts[UNTIL])
        by_sums = _add_value(gradient, network, own_sums, later, by_later_value)
    now = moment_of(equations.horizon, facts[NOW])
    return by_sums + _add_value(gradient, network, own_sums, now, by_value_now)


@inlined
def _add_values_of_targets(
    gradient: np.ndarray, network: Network, equations: Equations, number: int, own_sums: Vector, lookahead: Lookahead
) -> Vector:
    """Add how a stencil's residual depends on the values of the targets of its moves.

    Like `_add_value`, it leaves out the part of the state's own row, and returns the derivatives by the units' sums.
    """
    parameters = network.parameters
    stencils = equations.stencils
    facts = stencils.facts[number]
    growth = _growth(lookahead, facts[GAIN])
    duration = 1.0 if equations.discrete else 0.0
    arrival = moment_of(equations.horizon, facts[NOW] + duration)
    sums = own_sums + sums_at(parameters, arrival)
    outputs = outputs_at(parameters, arrival)

    by_sums = filled(0.0)
    by_outputs = filled(0.0)
    if lookahead.moving:
        for row in range(stencils.first_rows[number] + 1, stencils.first_rows[number + 1]):
            share = stencils.rates[row] * equations.tilts[row] / lookahead.tilted_rate * lookahead.moving / growth
            sums_of_target = with_row(sums, parameters, stencils, row)
            if network.mark_odds:  # a higher value also makes a mark less likely
                odds = odds_of_mark(network, value_of(network, sums_of_target, outputs, 0.0))
                share *= 1 + odds * (1 - odds / network.mark_odds) / (1 + odds)
            slopes = _unit_slopes(network, sums_of_target, outputs, share)
            _add_along(gradient, stencils, row, slopes.by_sums)
            by_sums = by_sums + slopes.by_sums
            by_outputs = by_outputs + slopes.by_outputs
    _add_moment(gradient, arrival, _UnitSlopes(by_sums, by_outputs))
    return by_sums


@inlined
def _add_residual(gradient: np.ndarray, network: Network, equations: Equations, number: int, own_sums: Vector) -> None:
    """Add the gradient of a stencil's residual. `own_sums` is what its state adds to the units' sums."""
    stencils = equations.stencils
    lookahead = lookahead_of(network, equations.horizon, equations.discrete, stencils, number, equations.tilts)
    if _growth(lookahead, stencils.facts[number, GAIN]) == _LEAST_GROWTH:  # it is held there, whatever the parameters
        return
    of_own_values = _add_own_values(gradient, network, equations, number, own_sums, lookahead)
    of_targets = _add_values_of_targets(gradient, network, equations, number, own_sums, lookahead)
    _add_along(gradient, stencils, stencils.first_rows[number], of_own_values + of_targets)


@inlined
def _project(directions: Directions, gradient: np.ndarray, slopes: np.ndarray) -> None:
    """Write the derivative in each of the directions into `slopes`, given the gradient by the parameters."""
    combinations = len(directions.indptr) - 1
    for number in range(combinations):
        by_units = filled(0.0)
        for entry in range(np.uint64(directions.indptr[number]), np.uint64(directions.indptr[number + 1])):
            by_units = by_units + filled(directions.factors[entry]) * load(gradient, directions.rows[entry])
        store(slopes, number, by_units)

    position = np.uint64(combinations * WIDTH)
    for term in range(np.uint64(len(directions.summed))):
        by_input = load(gradient, directions.summed[term])
        centred = by_input - filled(directions.means[term]) * load(gradient, CONSTANT)
        for pattern in range(len(directions.patterns)):
            slopes[position] = total(centred * load(directions.patterns, pattern)) / directions.deviations[term]
            position += np.uint64(1)


@inlined
def _clear(gradient: np.ndarray) -> None:
    for row in range(len(gradient)):
        store(gradient, row, filled(0.0))


@kernel
def find_slopes(
    network: Network,
    equations: Equations,
    directions: Directions,
    first: int,
    gradient: np.ndarray,
    of_values: np.ndarray,
    of_residuals: np.ndarray,
) -> None:
    """Write the Jacobians of the values and of the residuals, for the stencils from number `first` on.

    Each has a row for a stencil and a column for each of the directions. `of_values` may have fewer rows than
    `of_residuals`. `gradient` is room to work in.
    """
    parameters = network.parameters
    stencils = equations.stencils
    for position in range(len(of_residuals)):
        number = first + position
        own_row = stencils.first_rows[number]
        own_sums = with_row(filled(0.0), parameters, stencils, own_row)
        _clear(gradient)
        _add_residual(gradient, network, equations, number, own_sums)
        _project(directions, gradient, of_residuals[position])

        if position < len(of_values):
            now = moment_of(equations.horizon, stencils.facts[number, NOW])
            _clear(gradient)
            by_sums = _add_value(gradient, network, own_sums, now, 1.0)
            _add_along(gradient, stencils, own_row, by_sums)
            _project(directions, gradient, of_values[position])
