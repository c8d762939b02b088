"""Which legs get samples. A guess may spare a leg its samples only if it is a bound, and none is ever dropped."""

import math
from types import SimpleNamespace

import pytest

from bluemoon.estimation.context import Context
from bluemoon.estimation.out_of_range import LegTooRare
from bluemoon.options import Target
from bluemoon.plans.precision_budget import WIDEST
from bluemoon.plans.renewal import END, PAYOFF, Mean, Renewal, Way
from bluemoon.statistics.intervals import Estimate
from bluemoon.support.monitor import Monitor


class TwoWays:
    """A run from the start hits at once, or misses, or gets to a regeneration state from which it hits for sure."""

    rows = 2

    def __init__(self, detour, are_exact=True):
        self.are_exact = are_exact
        self.sampled = []
        self.widths = []
        self._means = {
            (0, Way.HIT): [self.leg("direct", 1e-9, guess=1e-9)],
            (0, Way.MISS): [Mean(1.0)],
            (0, 1): [detour(self)],
            (1, Way.HIT): [Mean(1.0)],
        }

    def leg(self, name, value, guess, **more):
        def plan(target, context):
            self.sampled.append(name)
            self.widths.append(target.width)
            return Estimate(value, error=value * target.width / 5)

        return Mean(guess, plan, **more)

    def is_mode(self, row):
        return row == 1

    def means(self, ways):
        return (self._means.get(way, []) for way in ways)


def answered(legs):
    context = Context(SimpleNamespace(samples=None), 1, Monitor())
    columns = {Way.HIT: (END, PAYOFF), Way.MISS: (END,)}
    return Renewal(legs, columns, forever=0.0, ceiling=1.0)(Target(), context), context.monitor.warnings


@pytest.mark.parametrize("guess", [1e-55, None])
def test_a_leg_is_sampled_however_small_a_rough_guess_makes_it(guess):
    legs = TwoWays(lambda legs: legs.leg("detour", 1e-5, guess, is_solved=False))
    estimate, warnings = answered(legs)
    assert estimate.value == pytest.approx(1e-5 + 1e-9, rel=1e-4)
    assert estimate.trusted and not warnings


def test_each_leg_is_looked_at_before_any_is_asked_for_its_share_of_the_precision():
    legs = TwoWays(lambda legs: legs.leg("detour", 1e-9, guess=1e-9))
    estimate, _ = answered(legs)
    assert sorted(legs.sampled[:2]) == ["detour", "direct"]
    assert legs.widths[:2] == [WIDEST, WIDEST]
    assert estimate.width(0.95) <= 0.2 * estimate.value


def test_a_solved_leg_that_is_negligible_gets_no_samples_and_widens_the_interval():
    legs = TwoWays(lambda legs: legs.leg("detour", 1e-14, guess=1e-14))
    estimate, _ = answered(legs)
    assert set(legs.sampled) == {"direct"}
    assert estimate.missed == pytest.approx((1e-14, 1e-14), rel=0.01, abs=0)


def test_a_leg_that_has_only_a_bound_leaves_no_value_if_it_could_matter():
    estimate, warnings = answered(TwoWays(lambda legs: Mean(1e-8, unknown="runs can go on")))
    assert not (estimate.seen or estimate.trusted)
    assert warnings == ["runs can go on, and the answer depends on what they do there"]


def test_such_a_leg_is_harmless_if_its_bound_is():
    estimate, warnings = answered(TwoWays(lambda legs: Mean(1e-20, unknown="runs can go on")))
    assert estimate.value == pytest.approx(1e-9, rel=1e-6, abs=0)
    assert estimate.trusted and not warnings


def test_a_rough_guess_that_underflows_proves_nothing():
    with pytest.raises(LegTooRare):
        answered(TwoWays(lambda legs: legs.leg("detour", math.nan, guess=0.0, is_solved=False)))
