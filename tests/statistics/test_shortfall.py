"""When one method's estimate counts as too low beside the samples of another."""

import numpy as np
import pytest

from bluemoon.statistics.intervals import Estimate
from bluemoon.statistics.shortfall import falls_short

KINDS = {
    "even": lambda generator: generator.gamma(4, 1 / 4, 130),
    "heavy-tailed": lambda generator: generator.lognormal(-2, 2, 130),
    "mostly nothing": lambda generator: (generator.random(10_000) < 0.01) * 100.0,
}


def within_a_twentieth(value):
    return Estimate(value, error=value / 20)


@pytest.mark.parametrize("scale", [1, 1e-250])
def test_heavy_gains_do_not_hide_a_gap(scale):
    gains = KINDS["even"](np.random.default_rng(1))
    gains[:2] = 60
    assert (gains.mean() - 0.5) / (gains.std() / len(gains) ** 0.5) < 2.5
    assert falls_short(within_a_twentieth(0.5 * scale), gains * scale)


def test_a_gap_shows_among_gains_of_which_most_are_nothing():
    assert falls_short(within_a_twentieth(0.5), KINDS["mostly nothing"](np.random.default_rng(1)))


def test_one_gain_is_enough_if_it_is_huge():
    assert falls_short(within_a_twentieth(1.0), np.array([0, 0, 1e3]))
    assert not falls_short(within_a_twentieth(1.0), np.array([0, 0, 1e2]))


@pytest.mark.parametrize(("gains", "is_short"), [([], False), ([0, 0], False), ([0, 1e-9], True)])
def test_an_estimate_of_nothing(gains, is_short):
    assert falls_short(Estimate(0.0), np.array(gains)) == is_short


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_estimate_hardly_ever_falls_short(kind):
    generator = np.random.default_rng(1)
    alarms = [falls_short(within_a_twentieth(generator.normal(1, 0.05)), KINDS[kind](generator)) for _ in range(1000)]
    assert sum(alarms) <= 3
