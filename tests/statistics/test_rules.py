"""The rules for stopping and for giving up, on tallies that are made up."""

import math

import numpy as np
import pytest

from bluemoon.options import Target
from bluemoon.statistics.blind_spots import BlindSpot, BlindSpotRule
from bluemoon.statistics.giving_up import GivingUpRule, Trouble
from bluemoon.statistics.intervals import Form, estimate_of
from bluemoon.statistics.relearning import RelearningRule, Series
from bluemoon.statistics.stopping import StoppingRule, Wait
from bluemoon.statistics.tally import Tally


def samples_with(hits, count=10_000):
    gains = np.zeros((count, 2))
    gains[: len(hits), 0] = hits
    tally = Tally.of(gains, count)
    return tally, estimate_of(tally, Form.PROBABILITY, 1)


def needed(hits, planned=0, find=lambda tally, heavy: BlindSpot(), target=Target()):  # noqa: B008 (it is frozen)
    blind = BlindSpotRule(find, Form.PROBABILITY, target, 1e12)
    return StoppingRule(target, Form.PROBABILITY, planned, blind, Tally()).need(*samples_with(hits), 0).samples


def test_even_hits_are_enough_once_the_interval_is_narrow():
    assert needed([1e-9] * 400) <= 10_000
    assert needed([1e-9] * 100) == pytest.approx(39_000, rel=0.02)
    assert needed([]) == math.inf


def test_a_narrow_interval_is_not_enough_before_the_planned_samples():
    assert needed([1e-9] * 400, planned=50_000) == 50_000


def test_uneven_hits_call_for_more_than_their_variance_does():
    uneven = [1e-9] * 2000 + [1e-7] * 30
    assert samples_with(uneven)[1].width(0.95) < samples_with(uneven)[1].value
    assert needed(uneven, target=Target(0.95, 1.0)) > 100_000


def test_sampling_goes_on_until_a_blind_spot_clears():
    def find(tally, heavy):
        return BlindSpot(0.5 * (heavy < 5000))

    assert 100_000 <= needed([1e-9] * 400, find=find) <= 200_000


@pytest.mark.parametrize(
    ("hits", "work", "blind_steps", "patient", "verdict"),
    [
        (400, 1e10, 0, False, (None, False)),
        (0, 1e8, 0, False, (None, False)),
        (0, 1e9, 0, False, (Trouble.SLOW, False)),
        (0, 1e10, 0, False, (Trouble.SLOW, True)),
        (0, 1e10, 0, True, (Trouble.SLOW, False)),
        (400, 1e6, 1e12, False, (Trouble.BLIND_SPOT, True)),
        (400, 1e6, 1e12, True, (Trouble.SLOW, False)),
    ],
)
def test_when_to_give_up(hits, work, blind_steps, patient, verdict):
    assert GivingUpRule(Target(), patient, False).judge(*samples_with([1e-9] * hits), work, blind_steps) == verdict


def test_the_stopping_rule_says_what_it_waits_for():
    def wait(hits, planned=0.0):
        blind = BlindSpotRule(lambda tally, heavy: BlindSpot(), Form.PROBABILITY, Target(), 1e9)
        return StoppingRule(Target(), Form.PROBABILITY, planned, blind).need(*samples_with(hits), 0).wait

    assert wait([]) is Wait.FIRST_HIT
    assert wait([1.0] * 100) is Wait.PRECISION
    assert wait([1.0] * 1000, planned=1e9) is Wait.PLAN


def test_samples_are_given_up_only_if_starting_again_is_cheaper():
    rule = RelearningRule()
    assert not rule.is_due(Series(samples=100, needed=500, variance=0.5, heaviest=3, work=1e7), learning=1e8)
    assert not rule.is_due(Series(samples=5, needed=1e6, variance=0.5, heaviest=3, work=1e7), learning=1e8)
    assert rule.is_due(Series(samples=100, needed=5000, variance=0.5, heaviest=3, work=1e7), learning=1e8)
    assert rule.is_due(Series(samples=5000, needed=5000, variance=8.0, heaviest=30, work=1e7), learning=1e8)
    rule.begin(work=2e8, learning=1e8)
    assert not rule.is_due(Series(samples=100, needed=5000, variance=0.5, heaviest=3, work=1e7), learning=1e8)


def test_a_sample_that_stands_out_is_learnt_from_whatever_that_costs():
    series = Series(samples=100, needed=300, variance=1.0, heaviest=9, work=1e7)
    assert RelearningRule().is_due(series, learning=1e9)
    assert not RelearningRule(times=1).is_due(series, learning=1e9)
    assert not RelearningRule().is_due(series._replace(samples=1000, needed=1200), learning=1e9)


def test_the_room_for_one_more_heavy_sample_shrinks_with_their_number():
    tally, estimate = samples_with([1.0] * 10, count=10)
    rule = StoppingRule(Target(), Form.PROBABILITY, 0, None, wilson=True)
    assert rule.need(tally, estimate, 0).samples == pytest.approx(2 * math.log(40) / 0.2)


def test_both_halves_of_a_batch_count_towards_its_evenness():
    gains = np.zeros((100, 2))
    gains[:50, 0] = gains[50:, 1] = 1e-200
    tally = Tally.of(gains, 100)
    assert (tally.effective_rows(0), tally.effective_rows_of_sum) == pytest.approx((50, 100))
