"""Drawing a clock's delay, given that it is longer than the clock's age. Far tails are sampled directly.

Each function takes the counter of a random stream. Those that others build on also return the counter to go on from.
"""

import math

import numpy as np

from bluemoon.model.automaton import DISTRIBUTIONS
from bluemoon.support.jit import inlined, subroutine
from bluemoon.support.randomness import STRIDE, scramble, uniform

CODES = {name: code for code, name in enumerate(DISTRIBUTIONS)}
EXPONENTIAL, UNIFORM, ERLANG, GAMMA, NORMAL, LOGNORMAL, WEIBULL, RAYLEIGH, HYPEREXPONENTIAL, DIRAC = CODES.values()
MOST_PARAMETERS = max(len(family.parameters) for family in DISTRIBUTIONS.values())
_FEW_PHASES = 8  # up to here, a product of uniform numbers is quicker than a gamma variate
NEGATIVE_DRAW = 1e-6  # what a negative normal delay becomes, as in FIG


def padded(parameters: tuple[float, ...]) -> tuple[float, ...]:
    """Fill up a distribution's parameters with zeros, to the `a`, `b` and `c` that kernels take."""
    return parameters + (0.0,) * (MOST_PARAMETERS - len(parameters))


@inlined
def _uniform(counter: np.uint64) -> tuple[float, np.uint64]:
    counter += STRIDE
    return uniform(scramble(counter)), counter


@inlined
def _exponential(counter: np.uint64) -> tuple[float, np.uint64]:
    chance, counter = _uniform(counter)
    return -math.log(chance), counter


@subroutine
def _normal_above(least: float, counter: np.uint64) -> tuple[float, np.uint64]:
    """Draw a standard normal number, given that it is above `least`.

    This is Box and Muller's method or, in the tail, rejection from an exponential (Robert, 1995).
    """
    while True:
        exponential, counter = _exponential(counter)
        chance, counter = _uniform(counter)
        if least < 0.5:
            value = math.sqrt(2 * exponential) * math.cos(2 * math.pi * chance)
            if value > least:
                return value, counter
        else:
            rate = (least + math.hypot(least, 2.0)) / 2
            value = least + exponential / rate
            is_rejected = -2 * math.log(chance) < (value - rate) ** 2
            if not is_rejected:
                return value, counter


@subroutine
def _gamma_above(shape: float, least: float, counter: np.uint64) -> float:
    """Draw a gamma number of scale 1, given that it is above `least`.

    This is Marsaglia and Tsang's method or, in the tail, rejection from an exponential.
    """
    if shape >= 1:
        tail_start = shape - 1 + math.sqrt(shape)  # one standard deviation beyond the mode
        offset = shape - 1 / 3
    else:  # the method needs a shape of at least 1, so it draws for one more, and scales that down
        tail_start = 0.3
        offset = shape + 1 - 1 / 3
    while True:
        exponential, counter = _exponential(counter)
        test, counter = _exponential(counter)  # minus the logarithm of a uniform number
        if least > tail_start:
            slope = max(shape - 1, 0.0) / least
            excess = exponential / (1 - slope)
            log_acceptance = (shape - 1) * math.log1p(excess / least) - slope * excess
            if not -test > log_acceptance:
                return least + excess
            continue
        normal, counter = _normal_above(-np.inf, counter)
        cube = (1 + normal / math.sqrt(9 * offset)) ** 3
        if not cube > 0:
            continue
        log_acceptance = normal**2 / 2 + offset * (1 - cube + math.log(cube))
        if -test < log_acceptance:
            value = offset * cube
            if shape < 1:
                value *= math.exp(-exponential / shape)
            if value >= least:
                return value


@inlined
def _phases_left(phases: int, age: float, chance: float) -> int:
    """Draw, by a uniform `chance`, how many phases of rate 1 are still to come at this age.

    The phases done by now follow Poisson's law, given that not all are.
    """
    term = 1.0  # age**done / done!
    total = 1.0
    for done in range(1, phases):
        term *= age / done
        total += term
    term = 1.0
    mark = chance * total - 1
    left = phases
    while mark > 0 and left > 1:
        left -= 1
        term *= age / (phases - left)
        mark -= term
    return left


@inlined
def _erlang_rest(phases: int, age: float, counter: np.uint64) -> float:
    """Draw the time that an Erlang delay of rate 1 has still to go at this age."""
    left = phases
    if age > 0:
        chance, counter = _uniform(counter)
        left = _phases_left(phases, age, chance)
    product = 1.0
    for _ in range(left):
        chance, counter = _uniform(counter)
        product *= chance
    return -math.log(product)


@inlined
def _normal_delay(mean: float, deviation: float, age: float, counter: np.uint64) -> float:
    """Draw a normal delay that is longer than the age. A negative one counts as NEGATIVE_DRAW."""
    least = -np.inf
    if age >= NEGATIVE_DRAW:
        least = (age - mean) / deviation
    standard, _ = _normal_above(least, counter)
    value = mean + deviation * standard
    if value > age:
        return value
    return max(age, NEGATIVE_DRAW)


@inlined
def _lognormal_delay(mu: float, sigma: float, age: float, counter: np.uint64) -> float:
    """Draw a lognormal delay that is longer than the age."""
    least = -np.inf
    if age > 0:
        least = (math.log(age) - mu) / sigma
    standard, _ = _normal_above(least, counter)
    return math.exp(mu + sigma * standard)


@inlined
def _hyperexponential_rate(share: float, first_rate: float, second_rate: float, age: float, chance: float) -> float:
    """Draw, by a uniform `chance`, which rate a clock of this age has. A `share` of new ones have the first."""
    odds_of_second = math.exp(np.log1p(-share) - np.log(share) + (first_rate - second_rate) * age)
    if chance * (1 + odds_of_second) < 1:
        return first_rate
    return second_rate


@subroutine
def delay(code: int, a: float, b: float, c: float, age: float, counter: np.uint64) -> float:
    """Draw the whole delay of a clock, from its setting on, given that it has not expired by this age.

    `a`, `b` and `c` are the parameters of the distribution `code`, as `model/automaton.py` lists them.
    """
    if code == ERLANG and a <= _FEW_PHASES:
        return age + _erlang_rest(int(a), age * b, counter) / b
    if code == ERLANG or code == GAMMA:  # noqa: SIM109 (numba compiles this form to a plain test)
        scale = 1 / b if code == ERLANG else b
        return scale * _gamma_above(a, age / scale, counter)
    if code == NORMAL:
        return _normal_delay(a, b, age, counter)
    if code == LOGNORMAL:
        return _lognormal_delay(a, b, age, counter)
    if code == DIRAC:
        return a
    chance, counter = _uniform(counter)
    if code == UNIFORM:
        earliest = max(a, age)
        return earliest + chance * (b - earliest)
    # The others expire when their exposure has grown by an exponential number.
    further_exposure = -math.log(chance)
    if code == WEIBULL:
        exposure = (age / b) ** a + further_exposure
        return float(b * exposure ** (1 / a))
    if code == RAYLEIGH:
        return math.sqrt(age**2 + 2 * a**2 * further_exposure)
    if code == HYPEREXPONENTIAL:
        chance_for_rate, counter = _uniform(counter)
        return age + further_exposure / _hyperexponential_rate(a, b, c, age, chance_for_rate)
    return age + further_exposure / a
