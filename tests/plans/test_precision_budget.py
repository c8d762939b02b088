"""The split of an answer's width among its parts, against the optimum from Lagrange's rule."""

import math
from types import SimpleNamespace

import pytest

from bluemoon.estimation.setup import Sampling
from bluemoon.plans.precision_budget import WIDEST, widths_to_ask
from bluemoon.statistics.intervals import Estimate, quantile


def estimate(width, steps):
    setup = SimpleNamespace(sampler=SimpleNamespace(step_cost=1.0))
    return Sampling(setup, None, steps=steps).as_source_of(Estimate(1.0, width / 2 / quantile(0.95)))


def asked(effects, found, reached=lambda width: width):
    widths = {}
    for number, width in widths_to_ask(effects, found, 0.1, 0.95):
        widths[number] = width
        found[number] = estimate(reached(width), 1)
    return widths


def test_parts_without_samples_share_alike():
    assert asked({0: 1.0, 1: 1.0}, {}) == pytest.approx({0: 0.1 / math.sqrt(2), 1: 0.1 / math.sqrt(2)}, rel=1e-9)


def test_a_width_grows_with_the_fourth_root_of_the_cost():
    widths = asked({0: 1.0, 1: 1.0}, {0: estimate(0.4, 81_000), 1: estimate(0.4, 1000)})
    assert widths[0] == pytest.approx(3 * widths[1], rel=1e-9)
    assert math.hypot(*widths.values()) == pytest.approx(0.1, rel=1e-9)


def test_what_a_cheap_part_leaves_over_goes_to_the_dear_one():
    found = {0: estimate(0.4, 81_000), 1: estimate(0.4, 1000)}
    assert asked({0: 1.0, 1: 1.0}, found, reached=lambda width: width / 1e6)[0] == pytest.approx(0.1, rel=1e-9)


def test_a_part_that_stays_far_too_wide_leaves_the_others_some_room():
    assert min(asked({0: 1.0, 1: 1.0}, {}, reached=lambda width: 10.0).values()) > 0.02


def test_a_part_without_effect_is_only_looked_at():
    assert asked({0: 0.0, 1: 1.0}, {}) == pytest.approx({0: WIDEST, 1: 0.1}, rel=1e-9)
