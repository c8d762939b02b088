"""Chains whose answers are known in closed form: tiny, stiff, periodic and slowly mixing ones."""

import math
from decimal import Decimal
from fractions import Fraction

import pytest

import bluemoon


def assert_value(model, query, expected):
    result = model.solve(query)
    assert result.status == "ok", result.warnings
    assert result.value == pytest.approx(float(expected), rel=1e-9, abs=0)


def walk(size, start, up):
    return bluemoon.loads(f"""dtmc module walk x:[0..{size}] init {start};
        [] x>0 & x<{size} -> ({up}):(x'=x+1) + 1-({up}):(x'=x-1); endmodule rewards true:1; endrewards""")


def queue(capacity, arrivals, service):
    return bluemoon.loads(f"""ctmc module queue n:[0..{capacity}];
        [] n<{capacity} -> {arrivals}:(n'=n+1); [lose] n={capacity} -> {arrivals}:true;
        [] n>0 -> {service}:(n'=n-1); endmodule
        rewards "time" true:1; endrewards rewards "lost" [lose] true:1; endrewards""")


def counter(size):
    return bluemoon.loads(f"ctmc module counter n:[0..{size}]; [] n<{size} -> (n'=n+1); endmodule")


def poisson(mean, counts):
    return sum(Decimal(mean) ** k / math.factorial(k) for k in counts) * Decimal(-mean).exp()


@pytest.mark.parametrize("size", [5, 100, 628])
def test_gamblers_ruin_down_to_1e_minus_300(size):
    model, expected = walk(size, 1, 0.25), Fraction(2, 3**size - 1)
    assert_value(model, f"P=? [ F x={size} ]", expected)
    assert_value(model, "1 - P=? [ F x=0 ]", expected)
    assert_value(model, "P=? [ G x>0 ]", expected)
    assert_value(model, f"S=? [ x={size} ]", expected)


@pytest.mark.parametrize("query", ["P=? [ F x=900 ]", "P=? [ F<=2000 x=900 ]", "S=? [ x=900 ]", "P=? [ G x>0 ]"])
def test_underflow_is_reported_as_such(query):
    result = walk(900, 1, 0.25).solve(query)
    assert (result.status, result.value) == ("underflow", None)
    assert result.interval.low == 0 < result.interval.high < 1e-300


def test_arithmetic_on_an_underflow_gives_no_number():
    assert walk(900, 1, 0.25).solve("1e300 * P=? [ F x=900 ]").status == "underflow"


def test_zero_and_one_are_decided_on_the_graph():
    model = walk(900, 1, 0.25)
    expected = {
        "P>0 [ F x=900 ]": True,
        "P>=1 [ F x=0 ]": False,
        "P>=1 [ F x=0|x=900 ]": True,
        "S>0 [ x=900 ]": True,
        "P>0 [ F<=899 x=900 ]": True,
        "P>0 [ F<=898 x=900 ]": False,
        "P>=1 [ G<=899 x<900 ]": False,
        "P>=1 [ G<=898 x<900 ]": True,
    }
    assert {query: model.solve(query).value for query in expected} == expected


def test_fair_walk_of_50_000_states():
    model = walk(50_000, 10_000, 0.5)
    assert_value(model, "P=? [ F x=50000 ]", 0.2)
    assert_value(model, "R=? [ F x=0|x=50000 ]", 10_000 * 40_000)


def test_walk_of_50_000_states_that_drifts_to_its_centre():
    # It takes some 10^4000 steps to leave, and by symmetry leaves at either end.
    model = walk(50_000, 25_000, "x<25000 ? 0.625 : x>25000 ? 0.375 : 0.5")
    assert_value(model, "P=? [ F x=50000 ]", 0.5)
    with pytest.raises(bluemoon.LimitError, match="above the range of a double"):
        model.solve("R=? [ F x=0|x=50000 ]")


@pytest.mark.parametrize(("capacity", "arrivals", "service"), [(10, 1, 2), (990, 1, 2), (30, 1, 10**9), (5000, 3, 2)])
def test_finite_queue(capacity, arrivals, service):
    model, load = queue(capacity, arrivals, service), Fraction(arrivals, service)
    full = load**capacity * (1 - load) / (1 - load ** (capacity + 1))
    assert_value(model, f"S=? [ n={capacity} ]", full)
    assert_value(model, 'R{"lost"}=? [ S ]', arrivals * full)
    time_to_fill = (capacity - (1 - load**-capacity) / (load - 1)) / (arrivals - service)
    assert_value(model, f'R{{"time"}}=? [ F n={capacity} ]', time_to_fill)


@pytest.mark.parametrize(("size", "time"), [(3, 1e-6), (10, 2), (165, 1), (1000, 400), (5, 690)])
def test_both_tails_of_an_erlang_distribution(size, time):
    model = counter(size)
    assert_value(model, f"P=? [ F<={time} n={size} ]", poisson(time, range(size, size + 2 * int(time) + 50)))
    assert_value(model, f"P=? [ G<={time} n<{size} ]", poisson(time, range(size)))
    assert_value(model, f"P=? [ F={time} n={size - 1} ]", poisson(time, [size - 1]))


def test_stiff_repairable_pair():
    failure, repair, time = Decimal("1e-7"), Decimal(1000), Decimal(10**8)
    model = bluemoon.loads(f"""ctmc module pair down:[0..2];
        [] down<2 -> (2-down)*{failure}:(down'=down+1); [] down=1 -> {repair}:(down'=0); endmodule""")
    total, product = 3 * failure + repair, 2 * failure**2
    fast = (total + (total**2 - 4 * product).sqrt()) / 2
    slow = product / fast
    assert_value(model, f"P=? [ F<={time} down=2 ]", 1 - fast / (fast - slow) * (-slow * time).exp())


@pytest.mark.parametrize("period", [2, 7, 4000])
def test_periodic_chain(period):
    model = bluemoon.loads(f"dtmc module m x:[0..{period - 1}]; [] true -> (x'=mod(x+1,{period})); endmodule")
    assert_value(model, "S=? [ x=1 ]", 1 / period)
    assert_value(model, f"P=? [ F={5 * period + 1} x=1 ]", 1)
    assert_value(model, f"P=? [ F={5 * period} x=1 ]", 0)


def test_a_long_horizon_on_a_large_chain_is_cut_short():
    # The limit is reached long before; taking all 3e9 steps would not end.
    assert_value(queue(3000, 1, 2), "P=? [ n<4 U<=1e9 n=4 ]", 1)
    assert_value(walk(3000, 1, 0.25), "P=? [ F<=1000000000 x=100 ]", Fraction(2, 3**100 - 1))


def test_a_timeout_stops_a_long_solve():
    result = walk(50_000, 25_000, 0.5).solve("P=? [ F<=2000000000 x=0 ]", timeout=0.2)
    assert (result.status, result.converged, result.value) == ("stopped", False, None)
