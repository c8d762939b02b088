"""An elasticity from the solver, by central differences of the value's logarithm."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bluemoon.errors import Error
from bluemoon.values import Interval, Sensitivity

_FOUR_DIGITS = 4e-5  # a relative error that cannot change the fourth digit by more than rounding does
_NO_EFFECT = 1e-10  # an elasticity that is known to be smaller is 0 for all that doubles can tell
_FIRST_STEP = 1e-4  # relative to the constant, which suits most
_LARGEST_STEP = 2e-2  # larger steps lift a slight effect above the solver's error
_SMALLEST_STEP = 1e-12  # smaller ones serve where the value bends sharply, as it does with a probability near 1
_USUAL_BEND = 10  # the third derivative by the first, where the second happens to say nothing


class Solved(NamedTuple):
    """A value with its relative error."""

    value: float
    error: float


class _Difference(NamedTuple):
    """A central difference with its two errors."""

    slope: float
    noise: float  # from the solver's errors
    bias: float  # from the length of the step

    @property
    def error(self) -> float:
        return self.noise + self.bias

    @property
    def has_four_digits(self) -> bool:
        return self.error <= _FOUR_DIGITS * abs(self.slope)


def solved_sensitivity(name: str, centre: Solved, solve: Callable[[float], Solved], scale: float = 1.0) -> Sensitivity:
    """The elasticity of the value at the `centre` by one constant, times the `scale`.

    `solve` takes a factor for the constant. If it fails however near that is to 1, its error is passed on.
    """
    best = min(_differences(centre, solve), key=lambda difference: difference.error)
    if abs(best.slope) <= best.error <= _NO_EFFECT:
        return Sensitivity(name, 0.0)
    value = scale * best.slope
    if best.has_four_digits:
        return Sensitivity(name, value)
    error = abs(scale) * best.error
    return Sensitivity(name, value, Interval(value - error, value + error))


def _differences(centre: Solved, solve: Callable[[float], Solved]) -> list[_Difference]:
    """Differences with ever longer or ever shorter steps, until one is good enough or the other error takes over."""
    found = list[_Difference]()
    step = _FIRST_STEP
    last_factor = None  # by which the step was changed
    while _SMALLEST_STEP <= step <= _LARGEST_STEP:
        try:
            latest = _difference(centre, solve, step)
        except Error:
            if found:
                break
            step *= 0.01
            if step < 1e3 * _SMALLEST_STEP:  # such steps would pass the check on a sum of probabilities
                raise
            last_factor = 0.1
            continue
        found.append(latest)
        factor = 10.0 if latest.noise > latest.bias else 0.1
        would_turn_back = last_factor not in (None, factor)
        if latest.has_four_digits or would_turn_back:
            break
        step *= factor
        last_factor = factor
    return found


def _difference(centre: Solved, solve: Callable[[float], Solved], step: float) -> _Difference:
    """The slope of the value's logarithm by that of the constant, over this `step` to either side."""
    below = solve(math.exp(-step))
    above = solve(math.exp(step))
    down = math.log(below.value / centre.value) / step
    up = math.log(above.value / centre.value) / step
    slope = (up - down) / 2
    noise = max(below.error, centre.error, above.error) / step
    bend = max(abs(up + down) - 4 * noise, 0.0)
    # Derivatives of higher order grow by about the same factor each. At worst the slope lies between the two sides'.
    bias = min(bend**2 / abs(slope), bend) if slope else bend
    return _Difference(slope, noise, bias + _USUAL_BEND * abs(slope) * step**2)
