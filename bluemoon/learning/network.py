"""The value function: a guess at the logarithm of what a run will still gain from a state.

It is a neural network with one hidden layer. Each unit adds up the inputs with weights of its own, and bends that sum
at a smooth hinge. The first unit does not bend, so the function may also be just linear. Logarithms of rare events are
close to piecewise linear in the counts (Dupuis and Wang, 2007), which is what hinges can fit.
"""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double, as_word
from bluemoon.learning.ceiling import NO_CEILING, Ceiling, height_at
from bluemoon.learning.inputs import (
    CONSTANT,
    FIRST_HINT,
    LOG_TIME_LEFT,
    LOG_TIME_TO_OPEN,
    TIME_LEFT,
    TIME_TO_OPEN,
    Encoding,
)
from bluemoon.learning.stencils import EXPOSURE, LEAVING, NOW, UNTIL, WAITS, Horizon, Stencils, distance_along
from bluemoon.learning.vectors import WIDTH, Vector, filled, load, square_root, total
from bluemoon.support.jit import inlined

# The last rows of the parameters weigh the units. Those weights change with the first few inputs, which are the time.
OUTPUT_ROWS = LOG_TIME_LEFT + 1
LINEAR_UNIT = 0  # the one that does not bend
HINGED = (np.arange(WIDTH) != LINEAR_UNIT).astype(np.float32)
_LARGEST_EXPONENT = 700.0  # of a double
_MANTISSA_BITS = 52  # of a double
_ROUNDING_SHIFT = 1.5 * 2.0**_MANTISSA_BITS  # around which the doubles are just the whole numbers
_LOG2_E = math.log2(math.e)
_NEARLY_LEVEL = 1e-9  # an exponent below which a quotient of two differences is taken at its limit


class Network(NamedTuple):
    """`parameters` has a row for each input and then the OUTPUT_ROWS, and a column for each unit.

    Values are kept under the `ceiling`. On entering a state, a run is *marked*
    with odds of at most `mark_odds`, and less in proportion where the value is above `mark_level`. `launches.py` says
    what that is for.
    """

    parameters: np.ndarray
    ceiling: Ceiling
    mark_odds: float = 0.0
    mark_level: float = 0.0

    @property
    def is_fitted(self) -> bool:
        """Whether it is more than a straight line."""
        return bool((self.parameters * HINGED).any())

    def scaled(self, factor: float) -> "Network":
        """One whose values are these to the power of `factor`, with the same marks."""
        parameters = self.parameters.copy()
        parameters[-OUTPUT_ROWS:] *= factor
        ceiling = self.ceiling._replace(heights=self.ceiling.heights * factor)
        return Network(parameters, ceiling, self.mark_odds, self.mark_level * factor)


def straight_network(encoding: Encoding, slope: float) -> Network:
    """One whose value is this multiple of the distance from the goal."""
    parameters = np.zeros((encoding.size + OUTPUT_ROWS, WIDTH), np.float32)
    parameters[FIRST_HINT, LINEAR_UNIT] = slope
    parameters[encoding.size + CONSTANT, LINEAR_UNIT] = 1
    return Network(parameters, NO_CEILING)


class Moment(NamedTuple):
    """The inputs for one point in time."""

    left: float
    log_left: float
    to_open: float
    log_to_open: float


class Lookahead(NamedTuple):
    """What the network expects of a stencil, whose state has this `value`.

    `moving` and `waiting` are the chances of going on by a move and by outlasting the slice, each times the value that
    follows, and relative to the state's own. Tilted like that, the state lasts with the chance exp(-exposure).
    """

    value: float
    tilted_rate: float
    moving: float
    waiting: float
    exposure: float


@inlined
def moment_of(horizon: Horizon, time: float) -> Moment:
    if not horizon.scale:
        return Moment(0.0, 0.0, 0.0, 0.0)
    left = max(horizon.closes - time, 0.0)
    log_left = math.log((left + horizon.grain) / horizon.scale)
    if not 0 < horizon.opens < horizon.closes:
        return Moment(left / horizon.scale, log_left, 0.0, 0.0)
    to_open = max(horizon.opens - time, 0.0)
    return Moment(left / horizon.scale, log_left, to_open / horizon.scale, math.log1p(to_open / horizon.grain))


@inlined
def sums_at(parameters: np.ndarray, moment: Moment) -> Vector:
    """What the constant and the time add to the units' sums."""
    sums = load(parameters, CONSTANT)
    sums = sums + filled(moment.left) * load(parameters, TIME_LEFT)
    sums = sums + filled(moment.log_left) * load(parameters, LOG_TIME_LEFT)
    sums = sums + filled(moment.to_open) * load(parameters, TIME_TO_OPEN)
    return sums + filled(moment.log_to_open) * load(parameters, LOG_TIME_TO_OPEN)


@inlined
def outputs_at(parameters: np.ndarray, moment: Moment) -> Vector:
    """The weights of the units."""
    first = len(parameters) - OUTPUT_ROWS
    outputs = load(parameters, first + CONSTANT)
    outputs = outputs + filled(moment.left) * load(parameters, first + TIME_LEFT)
    return outputs + filled(moment.log_left) * load(parameters, first + LOG_TIME_LEFT)


@inlined
def with_row(sums: Vector, parameters: np.ndarray, stencils: Stencils, row: int) -> Vector:
    """The units' sums after the changes of this row."""
    changes = stencils.changes
    first = stencils.first_changes[np.uint64(row)]
    for entry in range(np.uint64(first), np.uint64(stencils.first_changes[np.uint64(row + 1)])):
        amounts = changes.amounts[entry]
        number = changes.inputs[entry]
        change = filled(amounts[0]) * load(parameters, number) + filled(amounts[1]) * load(parameters, number + 1)
        sums = sums + (change + filled(amounts[2]) * load(parameters, number + 2))
    return sums


@inlined
def bend_of(sums: Vector) -> Vector:
    """A rounded absolute value. Added to the sum, it makes a hinge."""
    return square_root(sums * sums + filled(1.0))


@inlined
def _unbounded_value(sums: Vector, outputs: Vector) -> float:
    return total((sums + load(HINGED, 0) * bend_of(sums)) * outputs)


@inlined
def value_of(network: Network, sums: Vector, outputs: Vector, distance: float) -> float:
    return min(_unbounded_value(sums, outputs), height_at(network.ceiling, distance))


@inlined
def rough_exp(exponent: float) -> float:
    """The exponential to seven digits, within a double's range. Unlike the library's, it can be vectorised."""
    # Adding this number rounds to a whole one, which then stands in the lowest bits.
    shifted = exponent * _LOG2_E + _ROUNDING_SHIFT
    rest = exponent - (shifted - _ROUNDING_SHIFT) * (1 / _LOG2_E)
    square = rest * rest
    higher_terms = 1 / 2 + rest * (1 / 6) + square * (1 / 24 + rest * (1 / 120) + square * (1 / 720))
    return float(as_double(as_word(1 + rest + square * higher_terms) + (as_word(shifted) << _MANTISSA_BITS)))


@inlined
def odds_of_mark(network: Network, value: float) -> float:
    if not network.mark_odds:
        return 0.0
    return network.mark_odds / (1 + math.exp(min(value - network.mark_level, _LARGEST_EXPONENT)))


@inlined
def _mean_stay(exposure: float, length: float, discrete: bool) -> float:
    """The time spent in a state within a slice of this length, which it outlasts with the chance exp(-exposure)."""
    if abs(exposure) < _NEARLY_LEVEL:
        return length
    if discrete:
        return math.expm1(-exposure) / math.expm1(-exposure / length)
    return -math.expm1(-exposure) / exposure * length


@inlined
def lookahead_of(
    network: Network, horizon: Horizon, discrete: bool, stencils: Stencils, number: int, tilts: np.ndarray
) -> Lookahead:
    """`tilts` gets for each move how many times the value of its target exceeds that of the state, unless marked."""
    parameters = network.parameters
    facts = stencils.facts[number]
    first = stencils.first_rows[number]
    own_sums = with_row(filled(0.0), parameters, stencils, first)
    moment = moment_of(horizon, facts[NOW])
    sums = own_sums + sums_at(parameters, moment)
    outputs = outputs_at(parameters, moment)
    distance = distance_along(stencils, first)
    value = value_of(network, sums, outputs, distance)
    if discrete and horizon.scale:
        moment = moment_of(horizon, facts[NOW] + 1)
        sums = own_sums + sums_at(parameters, moment)
        outputs = outputs_at(parameters, moment)

    # In several short loops, a processor works on more moves at once than it could in one long one.
    rows = range(np.uint64(first + 1), np.uint64(stencils.first_rows[number + 1]))
    for row in rows:
        tilts[row] = _unbounded_value(with_row(sums, parameters, stencils, row), outputs)
    for row in rows:
        tilts[row] = min(tilts[row], height_at(network.ceiling, distance + distance_along(stencils, row))) - value
    above_marks = math.exp(min(value - network.mark_level, _LARGEST_EXPONENT / 2)) if network.mark_odds else 0.0
    for row in rows:
        tilt = rough_exp(max(min(tilts[row], _LARGEST_EXPONENT / 2), -_LARGEST_EXPONENT / 2))
        unmarked = 1 + tilt * above_marks
        tilts[row] = tilt * (unmarked / (unmarked + network.mark_odds))
    tilted_rate = 0.0
    for row in rows:
        tilted_rate += stencils.rates[row] * tilts[row]

    exposure = facts[EXPOSURE]
    if exposure == np.inf or facts[UNTIL] == np.inf:
        return Lookahead(value, tilted_rate, tilted_rate / facts[LEAVING] if tilted_rate else 0.0, 0.0, np.inf)
    waiting = 0.0
    if facts[WAITS]:
        moment = moment_of(horizon, facts[UNTIL])
        later = value_of(network, own_sums + sums_at(parameters, moment), outputs_at(parameters, moment), distance)
        exposure = max(exposure - (later - value), -_LARGEST_EXPONENT)
        waiting = math.exp(-exposure)
    moving = tilted_rate * _mean_stay(exposure, facts[UNTIL] - facts[NOW], discrete)
    return Lookahead(value, tilted_rate, moving, waiting, exposure)
