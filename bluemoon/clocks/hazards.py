"""How likely a clock is to expire at each age.

The *hazard* is the rate at which it expires, given that it has not yet. The *exposure* is the hazard's integral, so
that the clock outlives an age with the chance exp(-exposure). Both keep their digits far into either tail.
"""

import math

import numpy as np

from bluemoon.clocks.delays import (
    DIRAC,
    ERLANG,
    GAMMA,
    HYPEREXPONENTIAL,
    LOGNORMAL,
    NEGATIVE_DRAW,
    NORMAL,
    RAYLEIGH,
    UNIFORM,
    WEIBULL,
)
from bluemoon.support.jit import kernel, subroutine

_TINY = 1e-300  # stands for a share of 0, whose logarithm would spoil sums
_FAR_OUT = 30  # standard deviations. Beyond, erfc is about to underflow, and its series is exact to 1e-10
_CONVERGED = 1e-15  # a term's share of a sum, at which a double no longer changes
_MOST_TERMS = 100_000  # a gamma distribution needs about nine times the root of its shape


@subroutine
def _standard_normal(z: float, spared: float) -> tuple[float, float]:
    """The share `spared` of the lower tail does not expire."""
    log_density = -z * z / 2 - math.log(2 * math.pi) / 2
    if z < 0:
        exposure = -math.log1p(spared - math.erfc(-z / math.sqrt(2)) / 2)
    elif z < _FAR_OUT or spared:
        exposure = -math.log(spared + math.erfc(z / math.sqrt(2)) / 2)
    else:
        exposure = math.log(z / (1 - z**-2.0 + 3 * z**-4.0 - 15 * z**-6.0)) - log_density
    return exposure, math.exp(log_density + exposure)


@subroutine
def _standard_gamma(shape: float, x: float) -> tuple[float, float]:
    """By the series for the lower tail, or by Lentz's evaluation of the continued fraction for the upper one."""
    log_density = (shape - 1) * math.log(x) - x - math.lgamma(shape)
    if x < shape + 1:
        term = total = 1 / shape
        for count in range(1, _MOST_TERMS):
            term *= x / (shape + count)
            total += term
            if term < _CONVERGED * total:
                break
        exposure = -math.log1p(-math.exp(log_density + math.log(x * total)))
        return exposure, math.exp(log_density + exposure)
    step = x + 1 - shape
    upper = np.inf
    lower = 1 / step
    fraction = 1 / step
    for count in range(1, _MOST_TERMS):
        numerator = count * (shape - count)
        step = step + 2
        upper = step + numerator / upper
        lower = 1 / (step + numerator * lower)
        fraction *= upper * lower
        if abs(upper * lower - 1) < _CONVERGED:
            break
    return -log_density - math.log(x * fraction), 1 / (x * fraction)


@subroutine
def _two_exponentials(share: float, first: float, second: float, age: float) -> tuple[float, float]:
    ended = -share * math.expm1(-first * age) - (1 - share) * math.expm1(-second * age)
    one = np.log(share) - first * age
    other = np.log1p(-share) - second * age
    exposure = -math.log1p(-ended) if ended < 0.5 else -max(one, other) - math.log1p(math.exp(-abs(one - other)))
    return exposure, first * math.exp(one + exposure) + second * math.exp(other + exposure)


@subroutine
def ageing(code: int, a: float, b: float, c: float, age: float, until: float) -> tuple[float, float]:
    """The exposure and the hazard. A chance of expiring at exactly one age counts only if that lies before `until`."""
    age = max(age, _TINY)
    if code == UNIFORM:
        left = max(b - age, _TINY)
        return (0.0, 0.0) if age <= a else (math.log1p((age - a) / left) if age < b else -math.log(_TINY), 1 / left)
    if code == ERLANG or code == GAMMA:  # noqa: SIM109 (numba compiles this form to a plain test)
        scale = 1 / b if code == ERLANG else b
        exposure, hazard = _standard_gamma(a, max(age / scale, _TINY))
        return exposure, hazard / scale
    if code == NORMAL:
        exposure, hazard = _standard_normal((age - a) / b, negative_share(a, b) if until <= NEGATIVE_DRAW else 0.0)
        return exposure, hazard / b
    if code == LOGNORMAL:
        exposure, hazard = _standard_normal((math.log(age) - a) / b, 0.0)
        return exposure, hazard / b / age
    if code == WEIBULL or code == RAYLEIGH:  # noqa: SIM109
        shape, scale = (a, b) if code == WEIBULL else (2.0, a * math.sqrt(2))
        exposure = (age / scale) ** shape
        return exposure, shape * exposure / age
    if code == HYPEREXPONENTIAL:
        return _two_exponentials(a, b, c, age)
    if code == DIRAC:
        return -math.log(_TINY) * (until > a), 0.0
    return a * age, a


@subroutine
def negative_share(mean: float, deviation: float) -> float:
    return math.erfc(mean / deviation / math.sqrt(2)) / 2


@kernel
def _fill(code: int, a: float, b: float, c: float, ages: np.ndarray, untils: np.ndarray, found: np.ndarray) -> None:
    for number in range(len(ages)):
        found[number] = ageing(code, a, b, c, ages[number], untils[number])[0]


def exposures(code: int, parameters: tuple[float, ...], ages: np.ndarray, untils: np.ndarray) -> np.ndarray:
    found = np.empty(len(ages))
    a, b, c, *_ = *parameters, 0.0, 0.0
    _fill(code, a, b, c, ages.astype(np.float64), untils.astype(np.float64), found)
    return found
