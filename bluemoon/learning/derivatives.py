"""How far a value function is from solving the Bellman equations of some stencils, and how its parameters move that.

A stencil's *residual* is the logarithm of the factor by which one step changes a particle's mass, gains included. It
is 0 for every state if the values are exact, and it needs no sample.
"""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double
from bluemoon.learning.directions import Directions, Spread
from bluemoon.learning.inputs import (
    CONSTANT,
    FIRST_HINT,
    GROUP,
    LOG_TIME_LEFT,
    LOG_TIME_TO_OPEN,
    TIME_LEFT,
    TIME_TO_OPEN,
    Encoding,
)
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
from bluemoon.learning.particle import ARRIVED
from bluemoon.learning.stencils import GAIN, NOW, UNTIL, Horizon, StencilMaker, Stencils, make_stencil
from bluemoon.learning.vectors import WIDTH, Vector, filled, load, store, total
from bluemoon.simulation.tilted import TIME
from bluemoon.support.jit import inlined, kernel

_NEARLY_EVEN = 1e-4  # an exposure below which a difference of two quotients would lose its digits
_LEAST_GROWTH = 1e-306  # so that a state with no way on has a residual too


class Equations(NamedTuple):
    """The Bellman equations of so many states. `tilts` is room for a number for each row of their stencils."""

    stencils: Stencils
    count_of_states: int
    horizon: Horizon
    discrete: bool
    tilts: np.ndarray


@kernel
def make_stencils(maker: StencilMaker, states: np.ndarray, stencils: Stencils, most_changes: int) -> int:
    """Write the stencils of as many `states` as there is room for, and return their number.

    Each row of `states` begins like a particle. One stencil has at most so many changes.
    """
    for number in range(len(states)):
        row = stencils.first_rows[number]
        has_rows = row + len(maker.rows) < len(stencils.rates)
        if not has_rows or stencils.first_changes[row] + most_changes >= len(stencils.changes.inputs):
            return number
        time = as_double(states[number, maker.words + TIME])
        if make_stencil(maker, states[number], time, states[number, maker.words + ARRIVED] != 0, stencils, number) < 0:
            return number
    return len(states)


@inlined
def _add(array: np.ndarray, row: int, vector: Vector) -> None:
    store(array, row, load(array, row) + vector)


@inlined
def _add_along(gradient: np.ndarray, stencils: Stencils, row: int, slopes: Vector) -> None:
    """Add what the changes of a row contribute, given the slopes by the units' sums."""
    changes = stencils.changes
    for entry in range(np.uint64(stencils.first_changes[row]), np.uint64(stencils.first_changes[row + 1])):
        for position in range(GROUP):
            if changes.amounts[entry, position]:
                _add(gradient, changes.inputs[entry] + position, filled(changes.amounts[entry, position]) * slopes)


@inlined
def _add_moment(gradient: np.ndarray, moment: Moment, slopes: Vector, activity: Vector) -> None:
    """Add what the time contributes, given the slopes by the units' sums and by their weights."""
    _add(gradient, CONSTANT, slopes)
    _add(gradient, TIME_LEFT, filled(moment.left) * slopes)
    _add(gradient, LOG_TIME_LEFT, filled(moment.log_left) * slopes)
    _add(gradient, TIME_TO_OPEN, filled(moment.to_open) * slopes)
    _add(gradient, LOG_TIME_TO_OPEN, filled(moment.log_to_open) * slopes)
    first = len(gradient) - OUTPUT_ROWS
    _add(gradient, first + CONSTANT, activity)
    _add(gradient, first + TIME_LEFT, filled(moment.left) * activity)
    _add(gradient, first + LOG_TIME_LEFT, filled(moment.log_left) * activity)


@inlined
def _slopes(sums: Vector, outputs: Vector, factor: float) -> tuple[Vector, Vector]:
    """Those of `factor` times the value: by the units' sums, and by their weights."""
    bend = bend_of(sums)
    hinged = load(HINGED, 0)
    return (filled(1.0) + hinged * sums / bend) * outputs * filled(factor), (sums + hinged * bend) * filled(factor)


@inlined
def _add_value(gradient: np.ndarray, parameters: np.ndarray, own_sums: Vector, moment: Moment, factor: float) -> Vector:
    """Add the gradient of `factor` times a state's value, but for its own row. Returns the slopes for that row."""
    slopes, activity = _slopes(own_sums + sums_at(parameters, moment), outputs_at(parameters, moment), factor)
    _add_moment(gradient, moment, slopes, activity)
    return slopes


@inlined
def _growth(lookahead: Lookahead, gain: float) -> float:
    gained = gain * math.exp(-lookahead.value) if gain else 0.0
    return min(max(lookahead.moving + lookahead.waiting + gained, _LEAST_GROWTH), 1 / _LEAST_GROWTH)


@inlined
def _share_of_slice(exposure: float, length: float, discrete: bool) -> float:
    """How far into its slice a move comes, on average. In a DTMC, the step that moves is not counted."""
    if abs(exposure) < _NEARLY_EVEN:
        return 0.5 - 0.5 / length if discrete else 0.5
    untruncated = 1 / math.expm1(exposure / length) / length if discrete else 1 / exposure
    return untruncated - 1 / math.expm1(exposure)


@kernel
def find_residuals(network: Network, equations: Equations, values: np.ndarray, residuals: np.ndarray) -> None:
    stencils = equations.stencils
    for number in range(len(values)):
        lookahead = lookahead_of(network, equations.horizon, equations.discrete, stencils, number, equations.tilts)
        values[number] = lookahead.value
        growth = _growth(lookahead, stencils.facts[number, GAIN])
        residuals[number] = math.log(growth)


@inlined
def _add_residual(
    gradient: np.ndarray, network: Network, equations: Equations, number: int, own_sums: Vector, lookahead: Lookahead
) -> None:
    """Add the gradient of a stencil's residual."""
    parameters = network.parameters
    stencils = equations.stencils
    horizon = equations.horizon
    facts = stencils.facts[number]
    own_row = stencils.first_rows[number]
    growth = _growth(lookahead, facts[GAIN])
    if growth == _LEAST_GROWTH:
        return
    by_own_value = -1.0
    own_slopes = filled(0.0)
    if lookahead.waiting:
        delayed = (
            lookahead.moving
            * _share_of_slice(lookahead.exposure, facts[UNTIL] - facts[NOW], equations.discrete)
            / growth
        )
        by_own_value -= delayed
        later = moment_of(horizon, facts[UNTIL])
        own_slopes = _add_value(gradient, parameters, own_sums, later, lookahead.waiting / growth + delayed)
    own_slopes = own_slopes + _add_value(gradient, parameters, own_sums, moment_of(horizon, facts[NOW]), by_own_value)

    arrival = moment_of(horizon, facts[NOW] + equations.discrete)
    sums = own_sums + sums_at(parameters, arrival)
    outputs = outputs_at(parameters, arrival)
    slopes_of_moves = filled(0.0)
    activity_of_moves = filled(0.0)
    for row in range(own_row + 1, stencils.first_rows[number + 1] if lookahead.moving else 0):
        share = stencils.rates[row] * equations.tilts[row] / lookahead.tilted_rate * lookahead.moving / growth
        sums_of_target = with_row(sums, parameters, stencils, row)
        if network.mark_odds:  # a higher value also makes a mark less likely
            odds = odds_of_mark(network, value_of(network, sums_of_target, outputs, 0.0))
            share *= 1 + odds * (1 - odds / network.mark_odds) / (1 + odds)
        slopes, activity = _slopes(sums_of_target, outputs, share)
        _add_along(gradient, stencils, row, slopes)
        slopes_of_moves = slopes_of_moves + slopes
        activity_of_moves = activity_of_moves + activity
    _add_moment(gradient, arrival, slopes_of_moves, activity_of_moves)
    _add_along(gradient, stencils, own_row, own_slopes + slopes_of_moves)


@inlined
def _project(directions: Directions, gradient: np.ndarray, slopes: np.ndarray) -> None:
    """Write the slope in each direction, given the gradient by the parameters."""
    sums = len(directions.indptr) - 1
    for number in range(sums):
        slope = filled(0.0)
        for entry in range(np.uint64(directions.indptr[number]), np.uint64(directions.indptr[number + 1])):
            slope = slope + filled(directions.factors[entry]) * load(gradient, directions.rows[entry])
        store(slopes, number, slope)
    position = np.uint64(sums * WIDTH)
    for number in range(np.uint64(len(directions.summed))):
        slope = load(gradient, directions.summed[number]) - filled(directions.means[number]) * load(gradient, CONSTANT)
        for pattern in range(len(directions.patterns)):
            slopes[position] = total(slope * load(directions.patterns, pattern)) / directions.spreads[number]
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
    """Write the slopes in all directions, in a row for each stencil from `first` on. `gradient` is room to work in.

    The values' slopes are written only as far as they have rows.
    """
    parameters = network.parameters
    stencils = equations.stencils
    for position in range(len(of_residuals)):
        number = first + position
        own_row = stencils.first_rows[number]
        own_sums = with_row(filled(0.0), parameters, stencils, own_row)
        lookahead = lookahead_of(network, equations.horizon, equations.discrete, stencils, number, equations.tilts)
        _clear(gradient)
        _add_residual(gradient, network, equations, number, own_sums, lookahead)
        _project(directions, gradient, of_residuals[position])
        if position < len(of_values):
            now = moment_of(equations.horizon, stencils.facts[number, NOW])
            _clear(gradient)
            _add_along(gradient, stencils, own_row, _add_value(gradient, parameters, own_sums, now, 1.0))
            _project(directions, gradient, of_values[position])


@kernel
def _find_inputs(
    equations: Equations, inputs: np.ndarray, rises: np.ndarray, falls: np.ndarray, drifts: np.ndarray
) -> None:
    stencils = equations.stencils
    changes = stencils.changes
    for number in range(len(inputs)):
        moment = moment_of(equations.horizon, stencils.facts[number, NOW])
        own = inputs[number]
        own[CONSTANT] = 1
        own[TIME_LEFT], own[LOG_TIME_LEFT], own[TIME_TO_OPEN], own[LOG_TIME_TO_OPEN] = moment
        own_row = stencils.first_rows[number]
        for row in range(own_row, stencils.first_rows[number + 1]):
            for entry in range(stencils.first_changes[row], stencils.first_changes[row + 1]):
                first = changes.inputs[entry]
                if row > own_row and first == FIRST_HINT:
                    drifts[number] += stencils.rates[row] * changes.amounts[entry, 0]
                for position in range(GROUP):
                    amount = changes.amounts[entry, position]
                    if amount and row == own_row:
                        own[first + position] += amount
                    elif amount > 0:
                        rises[first + position] += stencils.rates[row]
                    elif amount < 0:
                        falls[first + position] += stencils.rates[row]


def spread_of(equations: Equations, encoding: Encoding) -> Spread:
    count = equations.count_of_states
    spread = Spread(
        inputs=np.zeros((count, encoding.size), np.float32),
        rises=np.zeros(encoding.size),
        falls=np.zeros(encoding.size),
        drifts=np.zeros(count),
    )
    _find_inputs(equations, *spread)
    return spread
