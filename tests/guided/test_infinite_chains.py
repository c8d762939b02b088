"""Infinite chains with answers in closed form, and those on which the bounds cannot close."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import special
from small_chains import ruin

import bluemoon
from bluemoon.engines import choice
from bluemoon.guided import rounds
from bluemoon.guided.bounds import Round, remaining_change

QUEUE = """ctmc
    const double up = 1;
    const double down = 3;
    module queue n : int init 1; [] true -> up : (n'=n+1); [] n>0 -> down : (n'=n-1); endmodule"""
SERVERS = "ctmc module servers n : int; [] true -> 2 : (n'=n+1); [] n>0 -> n/2 : (n'=n-1); endmodule"
WALK = "dtmc const double p; module walk x : int init 20; [] true -> p : (x'=x+1) + 1-p : (x'=x-1); endmodule"
TANDEM = "P=? [ q1+q2>0 U q2>=100 ]"


@pytest.fixture(autouse=True)
def small_counts(monkeypatch):
    monkeypatch.setattr(choice, "_MOST_STATES", 1000)
    monkeypatch.setattr(rounds, "LARGE", 20_000)


def assert_exact(result, exact):
    """The references are good to about twelve digits."""
    assert (result.status, result.converged, result.method, result.states) == ("ok", True, "guided", None)
    low, high = result.interval
    assert low <= exact * (1 + 1e-12) and exact * (1 - 1e-12) <= high
    assert low <= result.value <= high <= low * (1 + 1.01e-7)


def busy_servers(time):
    """The mean of the Poisson number in SERVERS."""
    return -4 * math.expm1(-time / 2)


@pytest.mark.parametrize("level", [5, 100, 620])
def test_overflow_in_a_busy_period_of_one_server(level):
    assert_exact(bluemoon.loads(QUEUE).solve(f"P=? [ n>0 U n={level} ]"), ruin(level))


@pytest.mark.parametrize(("level", "time"), [(3, 0.5), (60, 20), (150, 400)])
def test_the_length_of_a_queue_with_one_server(level, time):
    """The transient M/M/1 queue, as a sum of Bessel functions."""
    load, scale, orders = 1 / 3, 2 * math.sqrt(3) * time, np.arange(level + 3, level + 1100)
    rest = (1 - load) * load**level * (load ** (-orders / 2) * special.ive(orders, scale)).sum()
    near = sum(load ** ((level - k) / 2) * special.ive(order, scale) for k, order in ((1, level - 1), (2, level + 2)))
    exact = math.exp(scale - 4 * time) * (near + rest)
    assert_exact(bluemoon.loads(QUEUE).solve(f"P=? [ F[{time},{time}] n={level} ]"), exact)


@pytest.mark.parametrize(("level", "time"), [(1, 0.01), (60, 3), (200, 1e4)])
def test_infinitely_many_servers_hold_a_poisson_number(level, time):
    result = bluemoon.loads(SERVERS).solve(f"P=? [ F[{time},{time}] n>={level} ]")
    assert_exact(result, special.pdtrc(level - 1, busy_servers(time)))


def test_the_distribution_of_infinitely_many_servers_is_right_far_into_its_tail():
    result, mean = bluemoon.loads(SERVERS).distribution(3), busy_servers(3)
    poisson = [math.exp(-mean) * mean**n / math.factorial(n) for n in range(len(result.distribution))]
    assert [state for state, _ in result.distribution] == [{"n": n} for n in range(len(poisson))]
    assert [value for _, value in result.distribution] == pytest.approx(poisson, rel=1e-7, abs=0)
    assert result.converged and poisson[-1] < 1e-48
    assert result.truncated == pytest.approx(special.pdtrc(len(poisson) - 1, mean), rel=1e-6, abs=0)


def test_overflow_in_a_busy_period_of_infinitely_many_servers():
    result = bluemoon.loads(SERVERS).solve("filter(state, P=? [ n>0 U n=80 ], n=1)")
    assert_exact(result, float(1 / sum(Fraction(math.factorial(k), 4**k) for k in range(80))))


def test_a_population_that_only_grows_and_the_opposite_event():
    model = bluemoon.loads("ctmc module yule n : int init 1; [] true -> n : (n'=n+1); endmodule")
    assert_exact(model.solve("P=? [ F<=1 n>300 ]"), (-math.expm1(-1)) ** 300)
    assert_exact(model.solve("P=? [ G<=200 n<=2 ]"), 2 * math.exp(-200))
    assert_exact(model.solve("1 - P=? [ F<=200 n>2 ]"), 2 * math.exp(-200))


def test_a_walk_in_discrete_time():
    model, p = bluemoon.loads(WALK, constants={"p": 0.25}), Fraction(1, 4)
    tail = sum(math.comb(300, k) * p**k * (1 - p) ** (300 - k) for k in range(200, 301))
    assert_exact(model.solve("P=? [ F[300,300] x>=120 ]"), float(tail))
    too_far = model.solve("P=? [ F<=99 x=120 ]")
    assert (too_far.value, too_far.interval, too_far.status) == (0, (0, 0), "ok")


@pytest.mark.parametrize("sign", ["+", "-"])
def test_many_variables_outgrow_their_narrow_fields(sign):
    idle = "".join(f"v{n} : int init {n};" for n in range(8))
    opposite = {"+": "-", "-": "+"}[sign]
    model = bluemoon.loads(f"""ctmc module m {idle} x : int init {sign.strip("+")}1000;
        [] true -> 1 : (x'=x{sign}1000) + 3 : (x'=x{opposite}1000); endmodule""")
    assert_exact(model.solve(f"P=? [ x!=0 U x={sign.strip('+')}90000 & v7=7 ]", engine="guided"), ruin(90))


@pytest.mark.parametrize("steering", [{}, {"ifun": "q1+q2"}, {"guide": "lambda=0.2,mu2=0.1"}, {"guide": {"mu1": 9}}])
def test_the_papers_network_under_any_guidance(steering):
    result = bluemoon.load(bluemoon.examples()["unbounded_tandem"]).solve(TANDEM, **steering)
    assert result.converged and result.value == pytest.approx(9.2034e-31, rel=1e-5, abs=0)


def test_a_good_guide_finds_what_mass_alone_does_not_at_the_same_threshold():
    model = bluemoon.load(bluemoon.examples()["unbounded_tandem"])
    guided, derived, unguided = (
        model.solve(TANDEM, delta=1e-10, **steering)
        for steering in ({"guide": "lambda=0.2,mu2=0.1"}, {}, {"ifun": "0"})
    )
    assert [guided.value, derived.value] == pytest.approx([9.2034e-31] * 2, rel=1e-4, abs=0)
    assert (guided.status, guided.value) == ("lower_bound", guided.interval.low)
    assert (unguided.status, unguided.value) == ("not_seen", None) and unguided.interval.high > guided.value


def test_a_looser_tolerance_is_met_with_wider_bounds():
    result = bluemoon.load(bluemoon.examples()["unbounded_tandem"]).solve("P=? [ q1+q2>0 U q2>=8 ]", tolerance=0.1)
    assert result.converged and 1e-7 < result.interval.high / result.interval.low - 1 <= 0.101


def test_runs_that_escape_for_good_leave_only_a_lower_bound():
    result = bluemoon.loads(WALK, constants={"p": 0.75}).solve("P=? [ F x=0 ]")
    assert (result.status, result.converged, result.value) == ("lower_bound", False, result.interval.low)
    assert result.interval == pytest.approx((3.0**-20, 1), rel=1e-9, abs=0) and result.value <= 3.0**-20


def test_a_chain_that_explodes_ends_with_a_lower_bound(monkeypatch):
    monkeypatch.setattr(rounds, "_HEAVY", 1e6)
    model = bluemoon.loads("ctmc module m n : int init 1; [] true -> 1.0*n*n : (n'=n+1); endmodule")
    result = model.solve("P=? [ F[1,1] n=1 ]")
    assert result.status == "lower_bound" and result.value == pytest.approx(math.exp(-1), rel=1e-8, abs=0)


def test_no_path_found_is_not_probability_zero_unless_that_is_certain():
    model = bluemoon.loads(QUEUE)
    unreachable, impossible = model.solve("P=? [ F n<0 ]"), model.solve("P=? [ F n>0 & false ]")
    assert (unreachable.status, unreachable.value, unreachable.interval) == ("not_seen", None, (0, 1))
    assert (impossible.status, impossible.value) == ("ok", 0)


@pytest.mark.long
def test_the_search_goes_on_while_it_nears_a_distant_goal():
    assert_exact(bluemoon.loads(WALK, constants={"p": 0.51}).solve("P=? [ x>0 U x=100000 ]"), 1 - (49 / 51) ** 20)


def test_a_value_below_the_range_of_a_double():
    model = bluemoon.loads(QUEUE)
    assert model.solve("P=? [ n>0 U n=900 ]").status == "underflow"
    assert model.solve("P>0 [ n>0 U n=900 ]").value is True
    assert_exact(model.solve("P=? [ F n=900 ]"), 1)


@pytest.mark.parametrize(
    ("level", "time", "engine"), [(108, 1e18, "guided"), (110, 1e100, "guided"), (110, 1e30, "explicit")]
)
def test_a_chance_below_the_range_of_a_double_adds_up_over_a_long_time(level, time, engine):
    model = bluemoon.loads("ctmc module m x : [0..200]; [] x<200 -> 1 : (x'=x+1); [] x>0 -> 1024 : (x'=x-1); endmodule")
    exact = float(Fraction(time) * Fraction(1023, 1024) ** 2 / 1024 ** (level - 1))
    result = model.solve(f"P=? [ F<={time} x={level} ]", engine=engine, tolerance=1e-4)
    assert result.converged and result.value == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize("time", [3000, 5000])
def test_the_bounds_allow_for_the_rounding_of_squaring(time):
    model = bluemoon.loads("ctmc module m x : int; y : bool; [] x=0 -> 0.125 : (x'=1) + 1000 : (y'=!y); endmodule")
    assert model.solve(f"P=? [ G<={time} x=0 ]", engine="guided").interval.holds(math.exp(-time / 8))


@pytest.mark.parametrize("rate", [1e-170, 1, 1e200])
def test_the_unit_of_time_does_not_matter(rate):
    model = bluemoon.loads(f"ctmc module m x : int; [] true -> {rate} : (x'=x+1); endmodule")
    assert_exact(model.solve(f"P=? [ F<={1 / rate} x=160 ]"), special.pdtrc(159, 1))


def test_mass_that_underflows_before_the_window_opens_is_still_positive():
    model = bluemoon.loads("""dtmc module m x : int; [] x=0 -> 0.4 : true + 0.1 : (x'=1) + 0.5 : (x'=3);
        [] x=1 -> (x'=2); [] x=2 -> (x'=3); [] x=3 -> true; endmodule""")
    for window in ("[3000,3000]", "[3000,3005]", ">=3000"):
        assert model.solve(f"P=? [ F{window} x=2 ]", engine="guided").status == "underflow"


def test_an_overflow_in_states_that_are_not_needed_does_no_harm():
    model = bluemoon.loads("dtmc module m x : int init 1; [] x>0 -> 0.5 : (x'=2*x) + 0.5 : (x'=0); endmodule")
    assert_exact(model.solve("P=? [ F x=0 ]", engine="guided"), 1)
    with pytest.raises(bluemoon.ModelError, match="overflow"):
        model.solve("P=? [ F x=0 ]", engine="guided", tolerance=1e-12)


def test_a_distribution_at_the_start_and_one_short_of_the_tolerance():
    model = bluemoon.loads(QUEUE)
    assert model.distribution(0, delta=1e-5).distribution == [({"n": 1}, 1)]
    short = model.distribution(1000, tolerance=1e-13)
    assert short.status == "stopped" and "solver's own error" in short.warnings[-1]
    assert short.distribution[0][1] <= 2 / 3 <= short.distribution[0][1] + short.truncated


def test_requirements_are_decided_by_the_bounds():
    model, escaping = bluemoon.loads(QUEUE), bluemoon.loads(WALK, constants={"p": 0.75})
    assert [model.solve(f"P<{limit} [ n>0 U n=30 ]").value for limit in (9e-15, 1e-14)] == [False, True]
    assert [model.solve(f"P>{1 - limit} [ n<20 W n=0 ]").value for limit in (5e-10, 6e-10)] == [False, True]
    assert escaping.solve("P>1e-10 [ F x=0 ]").value is True
    assert escaping.solve("P<1e-9 [ F x=0 ]").status == "undecided"


def test_extrapolation_finds_the_rest_of_a_power_law():
    def rising(sizes, power):
        return [Round(size, 1 - size**-power, 1) for size in sizes]

    assert remaining_change(rising([100, 200, 400], 1)) == pytest.approx(1 / 399, rel=1e-9, abs=0)
    assert remaining_change(rising([100, 200, 500, 501, 502], 0.5)) == pytest.approx(1 / 21.4, rel=0.05, abs=0)
    assert remaining_change([Round(2**n, 2**n, 1) for n in range(3)]) == math.inf
