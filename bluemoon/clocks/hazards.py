"""How likely a clock is to expire at each age.

The *hazard* is the rate at which it expires, given that it has not yet. The *exposure*, or cumulative hazard, is the
hazard's integral, so that the clock outlives an age with the chance exp(-exposure). Both keep their digits far into
either tail.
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
    padded,
)
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.limits import TINY

_FAR_OUT = 30  # standard deviations. Beyond, erfc is about to underflow, and its series is exact to 1e-10
_CONVERGED = 1e-15  # a term's share of a sum, at which a double no longer changes
_MOST_TERMS = 100_000  # a gamma distribution needs about nine times the root of its shape


@inlined
def _normal_tail(z: float) -> float:
    """The chance that a standard normal number is above z."""
    return math.erfc(z / math.sqrt(2)) / 2


@subroutine
def _standard_normal(z: float, spared: float) -> tuple[float, float]:
    """The exposure and the hazard of the standard normal distribution at z.

    The share `spared` of the lower tail does not expire.
    """
    log_density = -z * z / 2 - math.log(2 * math.pi) / 2
    if z < 0:
        exposure = -math.log1p(spared - _normal_tail(-z))
    elif z < _FAR_OUT or spared:
        exposure = -math.log(spared + _normal_tail(z))
    else:
        series = 1 - z**-2.0 + 3 * z**-4.0 - 15 * z**-6.0  # the tail is the density over z, times this
        exposure = math.log(z / series) - log_density
    return exposure, math.exp(log_density + exposure)


@inlined
def _lower_gamma_series(shape: float, x: float) -> float:
    """The lower tail of a gamma distribution, divided by x times the density, as the sum of its series."""
    term = 1 / shape
    total = term
    for count in range(1, _MOST_TERMS):
        term *= x / (shape + count)
        total += term
        if term < _CONVERGED * total:
            break
    return total


@inlined
def _upper_gamma_fraction(shape: float, x: float) -> float:
    """The upper tail, divided by x times the density, by Lentz's evaluation of its continued fraction."""
    denominator = x + 1 - shape
    upper_ratio = np.inf
    lower_ratio = 1 / denominator
    fraction = lower_ratio
    for count in range(1, _MOST_TERMS):
        numerator = count * (shape - count)
        denominator += 2
        upper_ratio = denominator + numerator / upper_ratio
        lower_ratio = 1 / (denominator + numerator * lower_ratio)
        change = upper_ratio * lower_ratio
        fraction *= change
        if abs(change - 1) < _CONVERGED:
            break
    return fraction


@subroutine
def _standard_gamma(shape: float, x: float) -> tuple[float, float]:
    """The exposure and the hazard of a gamma distribution of scale 1 at x."""
    log_density = (shape - 1) * math.log(x) - x - math.lgamma(shape)
    if x < shape + 1:
        lower_tail = math.exp(log_density + math.log(x * _lower_gamma_series(shape, x)))
        exposure = -math.log1p(-lower_tail)
        return exposure, math.exp(log_density + exposure)
    tail_per_density = x * _upper_gamma_fraction(shape, x)
    return -log_density - math.log(tail_per_density), 1 / tail_per_density


@subroutine
def _two_exponentials(share: float, first_rate: float, second_rate: float, age: float) -> tuple[float, float]:
    """The exposure and the hazard of a mixture of two exponential delays, in which the first has this share."""
    expired = -share * math.expm1(-first_rate * age) - (1 - share) * math.expm1(-second_rate * age)
    # The logarithms of the chances of having each rate and still running.
    log_first = np.log(share) - first_rate * age
    log_second = np.log1p(-share) - second_rate * age
    if expired < 0.5:
        exposure = -math.log1p(-expired)
    else:
        exposure = -max(log_first, log_second) - math.log1p(math.exp(-abs(log_first - log_second)))
    hazard = first_rate * math.exp(log_first + exposure) + second_rate * math.exp(log_second + exposure)
    return exposure, hazard


@inlined
def _uniform(low: float, high: float, age: float) -> tuple[float, float]:
    """The exposure and the hazard of a uniform delay."""
    if age <= low:
        return 0.0, 0.0
    time_left = max(high - age, TINY)
    if age < high:
        exposure = math.log1p((age - low) / time_left)
    else:
        exposure = -math.log(TINY)
    return exposure, 1 / time_left


@inlined
def _weibull(shape: float, scale: float, age: float) -> tuple[float, float]:
    """The exposure and the hazard of a Weibull delay."""
    exposure = (age / scale) ** shape
    return exposure, shape * exposure / age


@subroutine
def ageing(code: int, a: float, b: float, c: float, age: float, until: float) -> tuple[float, float]:
    """Work out a clock's exposure up to an age, and its hazard at that age.

    `a`, `b` and `c` are the parameters of the distribution `code`, as `model/automaton.py` lists them. A chance of
    expiring at exactly one age counts only if that lies before `until`.
    """
    age = max(age, TINY)
    if code == UNIFORM:
        return _uniform(a, b, age)
    if code == ERLANG or code == GAMMA:  # noqa: SIM109 (numba compiles this form to a plain test)
        scale = 1 / b if code == ERLANG else b
        exposure, hazard = _standard_gamma(a, max(age / scale, TINY))
        return exposure, hazard / scale
    if code == NORMAL:
        spared = 0.0
        if until <= NEGATIVE_DRAW:  # the negative draws all expire at that age
            spared = _normal_tail(a / b)
        exposure, hazard = _standard_normal((age - a) / b, spared)
        return exposure, hazard / b
    if code == LOGNORMAL:
        exposure, hazard = _standard_normal((math.log(age) - a) / b, 0.0)
        return exposure, hazard / b / age
    if code == WEIBULL or code == RAYLEIGH:  # noqa: SIM109
        shape = a if code == WEIBULL else 2.0
        scale = b if code == WEIBULL else a * math.sqrt(2)
        return _weibull(shape, scale, age)
    if code == HYPEREXPONENTIAL:
        return _two_exponentials(a, b, c, age)
    if code == DIRAC:
        exposure = -math.log(TINY) if until > a else 0.0
        return exposure, 0.0
    return a * age, a


@kernel
def _fill_exposures(
    code: int, a: float, b: float, c: float, ages: np.ndarray, untils: np.ndarray, found: np.ndarray
) -> None:
    for number in range(len(ages)):
        exposure, _ = ageing(code, a, b, c, ages[number], untils[number])
        found[number] = exposure


def exposures(code: int, parameters: tuple[float, ...], ages: np.ndarray, untils: np.ndarray) -> np.ndarray:
    """Work out a distribution's exposure up to each of the ages, as `ageing` does."""
    found = np.empty(len(ages))
    a, b, c = padded(parameters)
    _fill_exposures(code, a, b, c, ages.astype(np.float64), untils.astype(np.float64), found)
    return found
