"""Rewards on an infinite chain: a queue with a server for everyone, whose length is Poisson at all times."""

import math

import pytest

import bluemoon

CROWD = """ctmc module m n : int; [arrive] true -> 4 : (n'=n+1); [] n>0 -> 0.5*n : (n'=n-1); endmodule
    rewards "n" true : n; endrewards rewards "packed" n>=40 : 2; endrewards
    rewards "arrivals" [arrive] true : 1; endrewards"""
MEAN = 8 * -math.expm1(-1.5)


@pytest.mark.parametrize(("query", "exact"), [("R=? [ I=3 ]", MEAN), ("R=? [ C<=3 ]", 24 - 2 * MEAN)])
def test_an_unbounded_reward_has_a_settled_lower_bound(query, exact):
    result = bluemoon.loads(CROWD).solve(query)
    assert (result.status, result.interval.high) == ("lower_bound", math.inf)
    assert exact * (1 - 1e-7) < result.value <= exact


@pytest.mark.parametrize(
    ("query", "exact"),
    [
        ('R{"packed"}=? [ I=3 ]', 2 * math.exp(-MEAN) * sum(MEAN**k / math.factorial(k) for k in range(40, 120))),
        ('R{"arrivals"}=? [ C<=3 ]', 12),
    ],
)
def test_a_bounded_reward_has_bounds(query, exact):
    result = bluemoon.loads(CROWD).solve(query, engine="guided")
    assert result.converged and result.interval.holds(exact)
    assert result.interval.high < result.interval.low * (1 + 2e-7)


def test_a_requirement_is_decided_only_where_the_bounds_allow():
    model = bluemoon.loads(CROWD)
    assert model.solve("R>6 [ I=3 ]", engine="guided").value is True
    assert model.solve("R<7 [ I=3 ]", engine="guided").status == "undecided"


def test_steps_in_a_dtmc():
    model = bluemoon.loads("""dtmc module m n : int; [] true -> 0.25 : (n'=n+1) + 0.75 : true; endmodule
        rewards true : n; endrewards""")
    assert model.solve("R=? [ C<=10 ]", engine="guided").value == pytest.approx(45 / 4, rel=1e-7)
