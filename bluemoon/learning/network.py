"""The value function: a guess at the logarithm of what a run will still gain from a state.

It is a neural network with one hidden layer. Each unit adds up the inputs with weights of its own, and bends that sum
at a smooth hinge. The first unit does not bend, so the function may also be just linear. Logarithms of rare events are
close to piecewise linear in the counts (Dupuis and Wang, 2007), which is what hinges can fit.

Wherever code holds the `value` of a state, it is that logarithm.
"""

import math
import sys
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
from bluemoon.support.limits import LARGEST_EXPONENT

# The last rows of the parameters weigh the units. Those weights change with the first few inputs, which are the time.
OUTPUT_ROWS = LOG_TIME_LEFT + 1
LINEAR_UNIT = 0  # the one that does not bend
HINGED = (np.arange(WIDTH) != LINEAR_UNIT).astype(np.float32)  # 1 for each unit that bends

_LARGEST_IN_PRODUCT = LARGEST_EXPONENT / 2  # the same for two exponentials that are multiplied
_MANTISSA_BITS = sys.float_info.mant_dig - 1  # that a double stores
_ROUNDING_SHIFT = 1.5 * 2.0**_MANTISSA_BITS  # around which the doubles are just the whole numbers
_LOG2_E = math.log2(math.e)
_NEGLIGIBLE_EXPOSURE = 1e-9  # below which a quotient of two differences is taken at its limit


class Network(NamedTuple):
    """A value function, together with the odds that a run is *marked* on entering a state.

    `launches.py` says what marks are for.
    """

    parameters: np.ndarray  # a row for each input and then the OUTPUT_ROWS, and a column for each unit
    ceiling: Ceiling  # which no value exceeds
    mark_odds: float = 0.0  # the greatest odds of a mark, or 0 if there are no marks
    usual_value: float = 0.0  # that of the usual states. Above it, the odds fall in proportion as the value rises

    @property
    def is_fitted(self) -> bool:
        """Whether it is more than a straight line."""
        return bool((self.parameters * HINGED).any())

    def scaled(self, factor: float) -> "Network":
        """Return a network with the same marks, whose logarithms of values are these times `factor`."""
        parameters = self.parameters.copy()
        parameters[-OUTPUT_ROWS:] *= factor
        return Network(
            parameters=parameters,
            ceiling=self.ceiling._replace(heights=self.ceiling.heights * factor),
            mark_odds=self.mark_odds,
            usual_value=self.usual_value * factor,
        )


def straight_network(encoding: Encoding, slope: float) -> Network:
    """Return a network whose value is `slope` times the distance from the goal."""
    parameters = np.zeros((encoding.size + OUTPUT_ROWS, WIDTH), np.float32)
    parameters[FIRST_HINT, LINEAR_UNIT] = slope
    parameters[encoding.size + CONSTANT, LINEAR_UNIT] = 1
    return Network(parameters, NO_CEILING)


class Moment(NamedTuple):
    """The inputs for one point in time: the time left until the window closes, and that until it opens."""

    left: float
    log_left: float
    to_open: float
    log_to_open: float


class Lookahead(NamedTuple):
    """What the network expects of one step from the state of a stencil.

    `moving` and `waiting` are the chances of going on by a move and by outlasting the slice, each times the value that
    follows, and relative to the state's own. A step thus multiplies a particle's mass by their sum.
    """

    value: float  # that of the state itself
    tilted_rate: float  # the sum of rate times tilt over the moves
    moving: float
    waiting: float
    exposure: float  # tilted by how the value changes in time, the state outlasts the slice with exp(-exposure)


@inlined
def moment_of(horizon: Horizon, time: float) -> Moment:
    """Return the inputs for this time. Those that can make no difference are 0."""
    if not horizon.scale:
        return Moment(left=0.0, log_left=0.0, to_open=0.0, log_to_open=0.0)
    time_left = max(horizon.closes - time, 0.0)
    left = time_left / horizon.scale
    log_left = math.log((time_left + horizon.grain) / horizon.scale)
    if not 0 < horizon.opens < horizon.closes:
        return Moment(left=left, log_left=log_left, to_open=0.0, log_to_open=0.0)
    time_to_open = max(horizon.opens - time, 0.0)
    return Moment(
        left=left,
        log_left=log_left,
        to_open=time_to_open / horizon.scale,
        log_to_open=math.log1p(time_to_open / horizon.grain),
    )


@inlined
def sums_at(parameters: np.ndarray, moment: Moment) -> Vector:
    """Return what the constant and the time add to the units' sums."""
    sums = load(parameters, CONSTANT)
    sums = sums + filled(moment.left) * load(parameters, TIME_LEFT)
    sums = sums + filled(moment.log_left) * load(parameters, LOG_TIME_LEFT)
    sums = sums + filled(moment.to_open) * load(parameters, TIME_TO_OPEN)
    return sums + filled(moment.log_to_open) * load(parameters, LOG_TIME_TO_OPEN)


@inlined
def outputs_at(parameters: np.ndarray, moment: Moment) -> Vector:
    """Return the weights with which the units add to the value at this moment."""
    first = len(parameters) - OUTPUT_ROWS
    outputs = load(parameters, first + CONSTANT)
    outputs = outputs + filled(moment.left) * load(parameters, first + TIME_LEFT)
    return outputs + filled(moment.log_left) * load(parameters, first + LOG_TIME_LEFT)


@inlined
def with_row(sums: Vector, parameters: np.ndarray, stencils: Stencils, row: int) -> Vector:
    """Return the units' sums after the changes in this row of the stencils."""
    changes = stencils.changes
    first = stencils.first_changes[np.uint64(row)]
    end = stencils.first_changes[np.uint64(row + 1)]
    for entry in range(np.uint64(first), np.uint64(end)):
        amounts = changes.amounts[entry]
        first_input = changes.inputs[entry]
        change = filled(amounts[0]) * load(parameters, first_input)
        change = change + filled(amounts[1]) * load(parameters, first_input + 1)
        change = change + filled(amounts[2]) * load(parameters, first_input + 2)
        sums = sums + change
    return sums


@inlined
def bend_of(sums: Vector) -> Vector:
    """Return a smooth absolute value of each sum. Added to the sum, it makes a hinge."""
    return square_root(sums * sums + filled(1.0))


@inlined
def _unbounded_value(sums: Vector, outputs: Vector) -> float:
    """Return the network's output for these sums of its units, with no regard to the ceiling."""
    activities = sums + load(HINGED, 0) * bend_of(sums)
    return total(activities * outputs)


@inlined
def value_of(network: Network, sums: Vector, outputs: Vector, distance: float) -> float:
    """Return the value of a state, given the units' sums and weights, and its distance from the goal."""
    return min(_unbounded_value(sums, outputs), height_at(network.ceiling, distance))


@inlined
def value_at(network: Network, own_sums: Vector, moment: Moment, distance: float) -> float:
    """Return the value of a state at some moment. `own_sums` is what the state alone adds to the units' sums."""
    sums = own_sums + sums_at(network.parameters, moment)
    return value_of(network, sums, outputs_at(network.parameters, moment), distance)


@inlined
def rough_exp(exponent: float) -> float:
    """Return the exponential to seven digits, within a double's range. Unlike the library's, it can be vectorised."""
    # The exponent is split into a whole multiple of log(2) and a small rest. Adding the shift rounds to that multiple,
    # which then stands in the lowest bits.
    shifted = exponent * _LOG2_E + _ROUNDING_SHIFT
    rest = exponent - (shifted - _ROUNDING_SHIFT) * (1 / _LOG2_E)

    square = rest * rest
    higher_terms = 1 / 2 + rest * (1 / 6) + square * (1 / 24 + rest * (1 / 120) + square * (1 / 720))
    exp_of_rest = 1 + rest + square * higher_terms
    power_of_two = as_word(shifted) << _MANTISSA_BITS  # in the place of a double's exponent
    return float(as_double(as_word(exp_of_rest) + power_of_two))


@inlined
def odds_of_mark(network: Network, value: float) -> float:
    """Return the odds that a run is marked on entering a state of this value."""
    if not network.mark_odds:
        return 0.0
    times_usual = math.exp(min(value - network.usual_value, LARGEST_EXPONENT))
    return network.mark_odds / (1 + times_usual)


@inlined
def _mean_sojourn(exposure: float, length: float, discrete: bool) -> float:
    """Return the mean time in a state within a slice of this length, which it outlasts with exp(-exposure)."""
    if abs(exposure) < _NEGLIGIBLE_EXPOSURE:
        return length
    if discrete:
        return math.expm1(-exposure) / math.expm1(-exposure / length)
    return -math.expm1(-exposure) / exposure * length


@inlined
def _find_tilts(
    network: Network, stencils: Stencils, number: int, sums: Vector, outputs: Vector, value: float, tilts: np.ndarray
) -> float:
    """Write the tilt of each move of a stencil, and return the sum of rate times tilt.

    The stencil's state has this `value` now. `sums` and `outputs` are its own at the time when a move would arrive.
    """
    own_row = stencils.first_rows[number]
    distance = distance_along(stencils, own_row)
    rows = range(np.uint64(own_row + 1), np.uint64(stencils.first_rows[number + 1]))

    # In several short loops, a processor works on more moves at once than it could in one long one. So `tilts` first
    # holds the values of the targets, and then the logarithms of the tilts.
    for row in rows:
        tilts[row] = _unbounded_value(with_row(sums, network.parameters, stencils, row), outputs)
    for row in rows:
        height = height_at(network.ceiling, distance + distance_along(stencils, row))
        tilts[row] = min(tilts[row], height) - value

    times_usual = 0.0
    if network.mark_odds:
        times_usual = math.exp(min(value - network.usual_value, _LARGEST_IN_PRODUCT))
    for row in rows:
        ratio = rough_exp(max(min(tilts[row], _LARGEST_IN_PRODUCT), -_LARGEST_IN_PRODUCT))
        against_mark = 1 + ratio * times_usual
        chance_of_no_mark = against_mark / (against_mark + network.mark_odds)
        tilts[row] = ratio * chance_of_no_mark

    tilted_rate = 0.0
    for row in rows:
        tilted_rate += stencils.rates[row] * tilts[row]
    return tilted_rate


@inlined
def lookahead_of(
    network: Network, horizon: Horizon, discrete: bool, stencils: Stencils, number: int, tilts: np.ndarray
) -> Lookahead:
    """Return what the network expects of one step from the stencil with this number.

    It also writes the *tilt* of each move into that move's row of `tilts`. That is the ratio of the target's value to
    the state's, times the chance that the run is not marked there.
    """
    parameters = network.parameters
    facts = stencils.facts[number]
    own_row = stencils.first_rows[number]
    own_sums = with_row(filled(0.0), parameters, stencils, own_row)
    distance = distance_along(stencils, own_row)

    moment = moment_of(horizon, facts[NOW])
    sums = own_sums + sums_at(parameters, moment)
    outputs = outputs_at(parameters, moment)
    value = value_of(network, sums, outputs, distance)
    if discrete and horizon.scale:  # a move arrives one step later
        arrival = moment_of(horizon, facts[NOW] + 1)
        sums = own_sums + sums_at(parameters, arrival)
        outputs = outputs_at(parameters, arrival)
    tilted_rate = _find_tilts(network, stencils, number, sums, outputs, value, tilts)

    exposure = facts[EXPOSURE]
    if exposure == np.inf or facts[UNTIL] == np.inf:  # the slice cannot be outlasted
        moving = tilted_rate / facts[LEAVING] if tilted_rate else 0.0
        return Lookahead(value, tilted_rate, moving, waiting=0.0, exposure=np.inf)

    waiting = 0.0
    if facts[WAITS]:
        later_value = value_at(network, own_sums, moment_of(horizon, facts[UNTIL]), distance)
        exposure = max(exposure - (later_value - value), -LARGEST_EXPONENT)
        waiting = math.exp(-exposure)
    moving = tilted_rate * _mean_sojourn(exposure, facts[UNTIL] - facts[NOW], discrete)
    return Lookahead(value, tilted_rate, moving, waiting, exposure)
