"""An elasticity from the solver, by central differences of the value's logarithm."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bluemoon.errors import Error
from bluemoon.values import Interval, Sensitivity

_FOUR_DIGITS = 4e-5  # a relative error that cannot change the fourth digit by more than rounding does
_NO_EFFECT = 1e-10  # an elasticity that is known to be smaller is 0 for all that doubles can tell
# Relative steps. The first suits most constants. Larger ones lift a slight effect above the solver's error, and smaller
# ones serve where the value bends sharply, as it does with a probability near 1.
_FIRST_STEP, _LARGEST_STEP, _SMALLEST_STEP = 1e-4, 2e-2, 1e-12
_USUAL_BEND = 10  # the third derivative by the first, where the second happens to say nothing


class Solved(NamedTuple):
    """A value with its relative error."""

    value: float
    error: float


class _Difference(NamedTuple):
    slope: float
    noise: float  # from the solver's errors
    bias: float  # from the length of the step

    @property
    def error(self) -> float:
        return self.noise + self.bias


def solved_sensitivity(name: str, centre: Solved, solve: Callable[[float], Solved], scale: float = 1.0) -> Sensitivity:
    """`solve` takes a factor for the constant. If it fails however near that is to 1, its error is passed on."""
    step = _FIRST_STEP
    found = list[_Difference]()
    direction = 0.0
    while _SMALLEST_STEP <= step <= _LARGEST_STEP:
        try:
            found.append(latest := _difference(centre, solve, step))
        except Error:
            if found:
                break
            if step * 0.01 < 1e3 * _SMALLEST_STEP:  # smaller steps would pass the check on a sum of probabilities
                raise
            step = step * 0.01
            direction = 0.1
            continue
        wanted = 10.0 if latest.noise > latest.bias else 0.1
        if latest.error <= _FOUR_DIGITS * abs(latest.slope) or wanted != (direction or wanted):
            break
        step = step * wanted
        direction = wanted
    best = min(found, key=lambda difference: difference.error)
    value = scale * best.slope
    error = abs(scale) * best.error
    if abs(best.slope) <= best.error <= _NO_EFFECT:
        return Sensitivity(name, 0.0)
    is_exact = best.error <= _FOUR_DIGITS * abs(best.slope)
    return Sensitivity(name, value, None if is_exact else Interval(value - error, value + error))


def _difference(centre: Solved, solve: Callable[[float], Solved], step: float) -> _Difference:
    below = solve(math.exp(-step))
    above = solve(math.exp(step))
    down, up = (math.log(side.value / centre.value) / step for side in (below, above))
    slope = (up - down) / 2
    noise = max(below.error, centre.error, above.error) / step
    bend = max(abs(up + down) - 4 * noise, 0.0)
    # Derivatives of higher order grow by about the same factor each, and at worst the slope lies between the two
    # sides'.
    bias = min(bend**2 / abs(slope), bend) if slope else bend
    return _Difference(slope, noise, bias + _USUAL_BEND * abs(slope) * step**2)
