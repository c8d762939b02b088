"""Drawing a clock's delay, given that it is longer than the clock's age. Far tails are sampled directly."""

import math

import numpy as np

from bluemoon.model.automaton import DISTRIBUTIONS
from bluemoon.support.jit import inlined, subroutine
from bluemoon.support.randomness import STRIDE, scramble, uniform

CODES = {name: code for code, name in enumerate(DISTRIBUTIONS)}
EXPONENTIAL, UNIFORM, ERLANG, GAMMA, NORMAL, LOGNORMAL, WEIBULL, RAYLEIGH, HYPEREXPONENTIAL, DIRAC = CODES.values()
_FEW_PHASES = 8  # up to here, a product of uniform numbers is quicker than a gamma variate
NEGATIVE_DRAW = 1e-6  # what a negative normal delay becomes, as in FIG


@inlined
def _uniform(counter: np.uint64) -> tuple[float, np.uint64]:
    return uniform(scramble(counter + STRIDE)), counter + STRIDE


@inlined
def _exponential(counter: np.uint64) -> tuple[float, np.uint64]:
    chance, counter = _uniform(counter)
    return -math.log(chance), counter


@subroutine
def _normal_above(least: float, counter: np.uint64) -> tuple[float, np.uint64]:
    """Box and Muller's method or, in the tail, rejection from an exponential (Robert, 1995)."""
    while True:
        size, counter = _exponential(counter)
        chance, counter = _uniform(counter)
        if least < 0.5:
            value = math.sqrt(2 * size) * math.cos(2 * math.pi * chance)
            if value > least:
                return value, counter
        else:
            rate = (least + math.hypot(least, 2.0)) / 2
            if not -2 * math.log(chance) < (least + size / rate - rate) ** 2:
                return least + size / rate, counter


@subroutine
def _gamma_above(shape: float, least: float, counter: np.uint64) -> float:
    """Marsaglia and Tsang's method or, in the tail, rejection from an exponential."""
    in_tail = least > (shape - 1 + math.sqrt(shape) if shape >= 1 else 0.3)
    offset = shape + (shape < 1) - 1 / 3
    while True:
        size, counter = _exponential(counter)
        test, counter = _exponential(counter)
        if in_tail:
            slope = max(shape - 1, 0.0) / least
            extra = size / (1 - slope)
            if not -test > (shape - 1) * math.log1p(extra / least) - slope * extra:
                return least + extra
            continue
        normal, counter = _normal_above(-np.inf, counter)
        cube = (1 + normal / math.sqrt(9 * offset)) ** 3
        if cube > 0 and -test < normal**2 / 2 + offset * (1 - cube + math.log(cube)):
            value = offset * cube * (math.exp(-size / shape) if shape < 1 else 1.0)
            if value >= least:
                return value


@inlined
def _erlang_rest(phases: int, age: float, counter: np.uint64) -> float:
    """The time still to go, at rate 1. The phases done by now follow Poisson's law, given that not all are."""
    left = phases
    if age > 0:
        chance, counter = _uniform(counter)
        term = total = 1.0
        for done in range(1, phases):
            term *= age / done
            total += term
        term = 1.0
        rest = chance * total - 1
        while rest > 0 and left > 1:
            left -= 1
            term *= age / (phases - left)
            rest -= term
    product = 1.0
    for _ in range(left):
        chance, counter = _uniform(counter)
        product *= chance
    return -math.log(product)


@subroutine
def delay(code: int, a: float, b: float, c: float, age: float, counter: np.uint64) -> float:
    """The whole delay, from the clock's setting. `a`, `b` and `c` are the distribution's parameters."""
    if code == ERLANG and a <= _FEW_PHASES:
        return age + _erlang_rest(int(a), age * b, counter) / b
    if code == ERLANG or code == GAMMA:  # noqa: SIM109 (numba compiles this form to a plain test)
        scale = 1 / b if code == ERLANG else b
        return scale * _gamma_above(a, age / scale, counter)
    if code == NORMAL:
        value = a + b * _normal_above((age - a) / b if age >= NEGATIVE_DRAW else -np.inf, counter)[0]
        return value if value > age else max(age, NEGATIVE_DRAW)
    if code == LOGNORMAL:
        return math.exp(a + b * _normal_above((math.log(age) - a) / b if age > 0 else -np.inf, counter)[0])
    if code == DIRAC:
        return a
    chance, counter = _uniform(counter)
    if code == UNIFORM:
        return max(a, age) + chance * (b - max(a, age))
    size = -math.log(chance)
    if code == WEIBULL:
        return float(b * ((age / b) ** a + size) ** (1 / a))
    if code == RAYLEIGH:
        return math.sqrt(age**2 + 2 * a**2 * size)
    if code == HYPEREXPONENTIAL:
        odds_of_second = math.exp(np.log1p(-a) - np.log(a) + (b - c) * age)
        return age + size / (b if _uniform(counter)[0] * (1 + odds_of_second) < 1 else c)
    return age + size / a
