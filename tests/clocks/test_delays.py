import math

import numba
import numpy as np
import pytest
from scipy import stats

from bluemoon.clocks.delays import CODES, NEGATIVE_DRAW, delay
from bluemoon.support.randomness import scramble

CASES = [
    ("exponential", (3,), stats.expon(scale=1 / 3)),
    ("uniform", (2, 5), stats.uniform(2, 3)),
    ("erlang", (3, 2), stats.gamma(3, scale=0.5)),
    ("erlang", (1, 2), stats.gamma(1, scale=0.5)),
    ("erlang", (12, 2), stats.gamma(12, scale=0.5)),
    ("gamma", (0.3, 2), stats.gamma(0.3, scale=2)),
    ("gamma", (40.5, 2), stats.gamma(40.5, scale=2)),
    ("normal", (20, 2), stats.norm(20, 2)),
    ("lognormal", (1.2, 0.8), stats.lognorm(0.8, scale=math.exp(1.2))),
    ("weibull", (0.7, 9), stats.weibull_min(0.7, scale=9)),
    ("rayleigh", (798,), stats.rayleigh(scale=798)),
]


@numba.njit
def _draws(code, a, b, c, age):
    return np.array([delay(code, a, b, c, age, scramble(np.uint64(n + 1))) for n in range(20_000)])


def draws(name, parameters, age):
    return _draws(CODES[name], *map(float, (*parameters, 0, 0)[:3]), float(age))


@pytest.mark.long
@pytest.mark.parametrize("survival", [1, 0.6, 0.2, 0.05, 1e-12])
@pytest.mark.parametrize(("name", "parameters", "twin"), CASES)
def test_a_delay_given_its_age_follows_scipys_distribution(name, parameters, twin, survival):
    age = max(twin.isf(max(survival, 1e-6 if name == "uniform" else 0)), 0) if survival < 1 else 0
    assert stats.kstest(twin.sf(draws(name, parameters, age)) / twin.sf(age), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("age", [0, 0.5, 50])
def test_a_hyperexponential_delay_grows_slower_with_age(age):
    def survival(time):
        return 0.9 * stats.expon.sf(4 * time) + 0.1 * stats.expon.sf(0.5 * time)

    found = draws("hyperexponential2", (0.9, 4, 0.5), age)
    assert stats.kstest(survival(found) / survival(age), "uniform").pvalue > 1e-4


def test_constant_delays_and_negative_normal_draws():
    assert set(draws("dirac", (2.5,), 1)) == {2.5}
    assert np.mean(draws("normal", (1, 2), 0) == NEGATIVE_DRAW) == pytest.approx(stats.norm.cdf(-0.5), rel=0.05)
