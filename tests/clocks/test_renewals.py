"""Estimates on automata against renewal theory and integrals."""

import math

import numpy as np
import pytest
from delays import DELAYS, MEANS
from scipy import integrate, stats

import bluemoon

CLOCKS = {"engine": "onthefly", "seed": 1, "timeout": 120}
MONITOR = "module Monitor p : clock; [poll!] @ p -> (p'=dirac(0.001)); endmodule"


def unit(name, life, repair):
    return f"""module Unit_{name} {name} : bool; life : clock; repair : clock;
        [] !{name} @ life -> ({name}'=true) & (repair'={repair});
        [] {name} @ repair -> ({name}'=false) & (life'={life}); endmodule\n"""


def race(first, second):
    return bluemoon.loads(f"""module Race won : [0..2]; a : clock; b : clock;
        [] won==0 @ a -> (won'=1) & (a'={first}); [] won==0 @ b -> (won'=2) & (b'={second}); endmodule""")


def assert_covers(result, exact):
    assert result.status == "ok", result.warnings
    assert result.interval_at(0.9999).holds(exact), (result.value, exact)


@pytest.mark.long
@pytest.mark.parametrize("beside", ["", MONITOR], ids=["alone", "monitored"])
@pytest.mark.parametrize("delay", MEANS)
def test_any_repair_and_any_life_count_by_their_means(delay, beside):
    mean = MEANS[delay]
    repaired = bluemoon.loads(unit("down", "exponential(0.00000001)", delay) + beside)
    assert_covers(repaired.estimate("S( down )", **CLOCKS), mean / (mean + 1e8))
    worn = bluemoon.loads(unit("down", delay, "exponential(1000)") + beside)
    assert_covers(worn.estimate("S( down )", **CLOCKS), 1e-3 / (mean + 1e-3))


@pytest.mark.long
@pytest.mark.parametrize("delay", MEANS)
def test_two_units_that_seldom_fail_are_down_together(delay):
    model = bluemoon.loads(
        unit("a", "exponential(0.0000001)", delay) + unit("b", "exponential(0.000001)", "uniform(1,3)")
    )
    assert_covers(model.estimate("S( a & b )", **CLOCKS), MEANS[delay] / (MEANS[delay] + 1e7) * 2 / (2 + 1e6))


@pytest.mark.long
@pytest.mark.parametrize("delay", [delay for delay in DELAYS if "uniform" not in delay])
def test_an_expiry_that_is_far_too_early_or_far_too_late(delay):
    law = DELAYS[delay]
    early, late = (1e-12, 20_000) if "hyper" in delay else (law.ppf(1e-12), law.isf(1e-12))
    assert_covers(race(delay, f"dirac({early:.90f})").estimate("P( won==0 U won==1 )", **CLOCKS), law.cdf(early))
    assert_covers(race(delay, f"dirac({late:f})").estimate("P( won==0 U won==2 )", **CLOCKS), law.sf(late))


@pytest.mark.long
@pytest.mark.parametrize("rival", ["weibull(0.3,1)", "gamma(0.2,5)", "uniform(0,4)", "lognormal(1,0.5)"])
@pytest.mark.parametrize("delay", ["uniform(9.99,10.01)", "erlang(3,2)", "rayleigh(3)", "lognormal(0,3)"])
def test_weighted_races_are_unbiased(delay, rival):
    exact = integrate.quad(lambda share: DELAYS[rival].cdf(DELAYS[delay].ppf(share)), 0, 1, limit=500)[0]
    result = race(delay, rival).estimate("P( won==0 U won==2 )", method="weighted", precision="2%", **CLOCKS)
    assert_covers(result, exact)


@pytest.mark.parametrize("method", ["restart", "weighted"])
def test_negative_normal_draws_and_ties(method):
    result = race("normal(1,2)", "dirac(0.01)").estimate("P( won==0 U won==1 )", method=method, precision="2%", seed=1)
    assert_covers(result, stats.norm(1, 2).cdf(0.01))
    assert_covers(race("dirac(1)", "dirac(1)").estimate("P=? [ F<=1 won=1 ]", method=method, seed=1), 1.0)


def test_a_proof_test_of_many_channels():
    channels = "".join(
        f"module C{n} d{n} : bool; f : clock; [] !d{n} @ f -> (d{n}'=true);"
        f" [test?] d{n} -> (d{n}'=false) & (f'=exponential(0.0000001)); endmodule "
        for n in range(24)
    )
    model = bluemoon.loads("module T t : clock; [test!] @ t -> (t'=dirac(8760)); endmodule " + channels)
    failed = " + ".join(f"(d{n} ? 1 : 0)" for n in range(24))
    exact = integrate.quad(lambda t: stats.binom.sf(3, 24, -math.expm1(-1e-7 * t)), 0, 8760, epsabs=0)[0] / 8760
    assert_covers(model.estimate(f"S=? [ {failed} >= 4 ]", seed=1), exact)


@pytest.mark.long
def test_whoever_insists_on_restart_is_told_of_a_rare_expiry():
    model = bluemoon.loads("""module Q n : [0..9]; a : clock; s : clock; wear : clock;
        [] n<9 @ a -> (n'=n+1) & (a'=exponential(0.05)) & (s'=uniform(0,1));
        [] n>0 & n<9 @ s -> (n'=0);
        [] n<9 @ wear -> (n'=9) & (wear'=weibull(3,10000)); endmodule""")
    insisted = model.estimate("P=? [ F<=10 n=9 ]", method="restart", ifun="n", seed=1, timeout=2)
    assert not insisted.converged
    assert "single unlikely transition" in " ".join(insisted.warnings)
    assert_covers(model.estimate("P=? [ F<=10 n=9 ]", seed=1), 1e-9)


@pytest.mark.long
def test_machines_that_are_nearly_periodic_drift_apart_first():
    model = bluemoon.loads("".join(unit(name, "uniform(98,102)", "uniform(0.5,1.5)") for name in "ab"))
    assert_covers(model.estimate("S( a & b )", seed=1), 101.0**-2)


def test_a_warm_up_that_nobody_can_wait_for_is_owned_up_to():
    model = bluemoon.loads("".join(unit(name, "dirac(100)", "uniform(0.9999,1.0001)") for name in "ab"))
    result = model.estimate("S( a & b )", seed=1)
    assert (result.status, result.converged) == ("stopped", False)
    assert "needs a warm-up" in result.warnings[-1]


@pytest.mark.long
def test_strictly_periodic_machines_are_followed_through_their_joint_period():
    model = bluemoon.loads(unit("a", "dirac(990)", "dirac(10)") + unit("b", "dirac(991)", "dirac(10)"))
    times = np.arange(1000 * 1001)
    assert_covers(model.estimate("S( a & b )", seed=1), np.mean((times % 1000 >= 990) & (times % 1001 >= 991)))


def test_a_state_that_the_clocks_never_let_happen_gives_no_answer():
    model = bluemoon.loads("""module M x : [0..2]; quick : clock; watchdog : clock;
        [] x==0 @ quick -> (quick'=uniform(1,2)) & (watchdog'=dirac(3));
        [] x==0 @ watchdog -> (x'=2); endmodule""")
    assert model.estimate("S( x==2 )", seed=1, timeout=1).value is None


@pytest.mark.parametrize("engine", ["auto", "onthefly"])
@pytest.mark.parametrize("window", ["0:3", "20:60", "999:999999999"])
def test_a_window_of_any_length(window, engine):
    model = bluemoon.loads(
        unit("a", "exponential(0.001)", "erlang(2,1)") + unit("b", "erlang(3,0.01)", "exponential(2)")
    )
    result = model.estimate(f"S[{window}]( a & b )", engine=engine, seed=1)
    assert (result.states is not None) == (engine == "auto")
    assert result.steps < 10**8
    assert_covers(result, model.solve(f"S[{window}]( a & b )").value)


def test_threads_change_no_digit():
    model = bluemoon.loads(unit("a", "exponential(0.01)", "lognormal(0,1)") + unit("b", "weibull(2,300)", "dirac(1)"))
    for method in ("restart", "weighted"):
        one, two = (model.estimate("P=? [ F<=500 a & b ]", method=method, seed=1, jobs=jobs) for jobs in (1, 2))
        assert (one.value, one.steps) == (two.value, two.steps)
