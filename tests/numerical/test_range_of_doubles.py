"""At the ends of a double's range, a result is right, or says that it is out of range."""

import math

import pytest

import bluemoon


def ctmc(size, commands, rewards="true:1;"):
    return bluemoon.loads(f"ctmc module m x:[0..{size}]; {commands} endmodule rewards {rewards} endrewards")


def close_to(expected):
    return pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("rate", [1e-300, 1e-160, 1e160, 1e300])
def test_the_unit_of_time_does_not_matter(rate):
    model = ctmc(1, f"[] x=0 -> {rate}:(x'=1); [] x=1 -> 3*{rate}:(x'=0);")
    assert model.solve("S=? [ x=1 ]").value == close_to(0.25)
    assert model.solve(f"P=? [ F<={1 / rate} x=1 ]").value == close_to(1 - math.exp(-1))
    assert model.solve("R=? [ F x=1 ]").value == close_to(1 / rate)
    for steps in (10, 10**7):
        assert model.solve(f"R=? [ C<={steps / rate} ]").value == close_to(steps / rate)


def test_a_state_whose_visits_underflow_but_last_long():
    model = ctmc(34, "[] x<34 -> 1e-11:(x'=x+1); [] x>0 -> (x=34 ? 1e-90 : 1):(x'=x-1);")
    assert model.solve("S=? [ x=34 ]").value == close_to(1e-284)


@pytest.mark.parametrize("query", ["{0}*{0}", "{0}^2", "{0}/1e150", "x+2*({0}*{0})"])
def test_arithmetic_that_underflows_is_not_zero(query):
    model = ctmc(2, "[] x=0 -> 1e-200:(x'=1) + 1:(x'=2);")
    assert model.solve(query.format("P=? [ F x=1 ]")).status == "underflow"
    assert model.solve(query.format("P=? [ F false ]")).value == 0


def test_a_transition_reward_that_underflows_is_not_zero():
    model = ctmc(1, "[] true -> 1e-200:(x'=1-x);", "[] true:1e-200;")
    assert model.solve("R=? [ S ]").status == "underflow"
    assert model.solve("R=? [ C ]").value == math.inf


@pytest.mark.parametrize(
    ("rewards", "query", "cause"),
    [
        ("true:1e300;", "R=? [ C<=1e10 ]", "above the range"),
        ("[] true:1e308;", "R=? [ S ]", "above the range"),
        ("true:1;", "R=? [ C<=1e200 ]", "steps"),
        ("true:1;", "P=? [ F=1e307 x=1 ]", "steps"),
    ],
)
def test_an_overflow_does_not_pass_for_infinity(rewards, query, cause):
    with pytest.raises(bluemoon.LimitError, match=cause):
        ctmc(1, "[] true -> 10:(x'=1-x);", rewards).solve(query)


def test_rates_too_far_apart_to_compare_are_refused():
    model = ctmc(3, "[] x=0 -> 1e200:(x'=1) + 1e-200:(x'=2) + 1e-200:(x'=3); [] x=1 -> (x'=0);")
    with pytest.raises(bluemoon.LimitError, match="differ by more than"):
        model.solve("S=? [ x=2 ]")
