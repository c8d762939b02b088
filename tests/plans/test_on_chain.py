"""Estimates against closed forms and against the solver."""

import random

import pytest
from small_chains import RANDOM_QUERIES, RUIN, full, random_model, repairable, ruin, tandem, time_to_fill, walk

import bluemoon
from bluemoon.options import CHAIN_STRATEGIES

OPTIONS = [
    *({"strategy": strategy} for strategy in ("auto", *CHAIN_STRATEGIES)),
    {"ifun": "x"},
    {"thresholds": "smc"},
    {"thresholds": "es"},
    {"split": 5},
]


def assert_sound(result, exact):
    assert (result.status, result.converged, result.warnings) == ("ok", True, [])
    assert result.interval_at(0.9999).holds(exact)
    assert result.interval.high - result.interval.low <= 0.2001 * result.value
    assert {type(number) for number in (result.value, *result.interval)} == {float}


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("options", [*OPTIONS, {"ifun": "x", "thresholds": "3:5:7:9:11:13"}], ids=str)
def test_gamblers_ruin_and_a_full_queue(kind, options):
    model = walk(15, kind=kind)
    assert_sound(model.estimate(RUIN, seed=1, jobs=1, **options), ruin(15))
    assert_sound(model.estimate("S=? [ x=n ]", seed=2, jobs=1, **options), full(15))


@pytest.mark.parametrize(
    ("query", "exact"),
    [
        ('R{"lost"}=? [ S ]', full(20)),
        ("1 - S=? [ x<n ]", full(20)),
        ("S=? [ x=n ] / S=? [ x>0 ]", full(20) / (1 - 3**20 * full(20))),
        ("1 - P=? [ x<n U x=0 ]", ruin(20)),
        ("P=? [ x>0 U x=n ] / P=? [ x>0 U x=10 ]", ruin(20) / ruin(10)),
        ("filter(state, P=? [ x>0 U x=n ], x=7)", ruin(20, start=7)),
    ],
)
def test_other_forms_of_query(query, exact):
    assert_sound(walk(20).estimate(query, seed=1, jobs=1), exact)


@pytest.mark.parametrize("start", [0, 1, 12, 19])
def test_mean_time_to_a_rare_failure(start):
    assert_sound(walk(20, start=start).estimate("R=? [ F x=n ]", seed=1, jobs=1), time_to_fill(20, start=start))


def test_mean_time_to_a_common_event_needs_no_long_pilot():
    result = walk(3, up=3, down=1).estimate("R=? [ F x=n ]", seed=1, jobs=1)
    assert_sound(result, time_to_fill(3, up=3, down=1))
    assert result.steps < 10**6


@pytest.mark.parametrize("query", ['S=? [ "down" ]', 'R=? [ F "down" ]', 'P=? [ F<=100 "down" ]'])
def test_a_stiff_reliability_model(query):
    model = repairable(1e-3)
    assert_sound(model.estimate(query, seed=1, jobs=1), model.solve(query).value)


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("method", ["restart", "effort"])
@pytest.mark.parametrize("path", ["x>0 U x=n", "F<=15 x=n", "F[14,16] x=n", "x>0 U>=4 x=n"])
def test_time_bounds_by_both_methods(kind, method, path):
    model, query = walk(10, kind=kind), f"P=? [ {path} ]"
    assert_sound(model.estimate(query, method=method, seed=1, jobs=1), model.solve(query).value)


def test_a_value_whose_square_underflows():
    model = walk(15, up=1e-290, down=3e-290)
    assert_sound(model.estimate('R{"lost"}=? [ S ]', seed=1, jobs=1), 1e-290 * full(15))


def test_a_reward_that_is_all_earned_in_the_first_state():
    model = bluemoon.loads("ctmc module m x : [0..2]; [] x<2 -> 4 : (x'=x+1); endmodule rewards x=0 : 3; endrewards")
    assert model.estimate("R=? [ F x=2 ]", seed=1).value == 0.75


def test_a_value_below_the_doubles_is_not_zero():
    result = walk(700).estimate(RUIN, seed=1, jobs=1)
    assert (result.status, result.value) == ("underflow", None)


def test_a_rarely_reached_bottom_component_counts():
    model = bluemoon.loads("""ctmc
        module m
          x : [0..15] init 1;
          y : [0..12];
          [] x>0 & x<15 -> 1 : (x'=x+1) + 3 : (x'=x-1);
          [] x=0 -> 1 : (y'=min(y+1, 12)) + 5 : (y'=max(y-1, 0));
          [] x=15 -> 1 : (y'=min(y+1, 12)) + 1 : (y'=max(y-1, 0));
        endmodule""")
    exact = ruin(15) / 13 + (1 - ruin(15)) * full(12, down=5)
    assert_sound(model.estimate("S=? [ y=12 ]", seed=1, jobs=1), exact)


@pytest.mark.parametrize("ci", ["wilson", "student"])
def test_plain_monte_carlo_to_an_absolute_precision(ci):
    result = walk(6).estimate(RUIN, strategy="nosplit", ci=ci, precision=2e-4, seed=1, jobs=1)
    assert_sound(result, ruin(6))
    assert result.interval.high - result.interval.low <= 2e-4


@pytest.mark.parametrize(
    ("query", "verdict"),
    [
        ("P<1e-9 [ x>0 U x=n ]", True),
        ("P<1e-10 [ x>0 U x=n ]", False),
        ("S>=1e-9 [ x=n ]", False),
        ("R>1e9 [ F x=n ]", True),
        ("P>0.999999999 [ x<n U x=0 ]", True),
        ("P>0.9999999999 [ x<n U x=0 ]", False),
        ("S>0.999999999 [ x<n ]", True),
        ("P>0.999999 [ G<=20 x<n ]", True),
        ("P>0.999 [ x>0 U x=n ]", False),
        ("S>0.999 [ x=n ]", False),
        ("P>0.5 [ G<=50 x>0 ]", False),
        ("P>0 [ F x=n ]", True),
    ],
)
def test_requirements(query, verdict):
    result = walk(20).estimate(query, seed=1, jobs=1)
    assert (result.value, result.status) == (verdict, "ok")


def test_a_requirement_on_the_edge_is_undecided():
    result = walk(20).estimate(f"P<{ruin(20)} [ x>0 U x=n ]", confidence=0.999, seed=1, jobs=1)
    assert (result.value, result.status) == (None, "undecided")


def test_a_value_near_one_converges():
    assert_sound(walk(20).estimate("S=? [ x<n ]", seed=1, jobs=1), 1 - full(20))


def test_auto_keeps_bfs_where_it_is_good_and_leaves_it_where_its_tails_are_heavy():
    model = tandem(25)
    assert {model.estimate("P=? [ q2>0 U q2=8 ]", seed=seed, jobs=1).importance for seed in range(6)} == {"bfs"}
    assert "bfs" not in {model.estimate("S=? [ q2=c ]", seed=seed, jobs=1).importance for seed in range(6)}


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10, 22))
def test_random_models_agree_with_the_solver(seed):
    model, rng = random_model(seed), random.Random(seed)
    for query in RANDOM_QUERIES:
        if "/" in query and not model.solve("S=? [ x>0 ]").value:
            continue
        exact, options = model.solve(query).value, rng.choice(OPTIONS)
        result = model.estimate(query, seed=seed, jobs=1, **options)
        low, high = result.interval_at(0.99999)
        assert result.converged, (query, options)
        assert low * (1 - 1e-9) <= exact <= high * (1 + 1e-9), (query, options)
