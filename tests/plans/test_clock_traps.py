"""Automata on which a careless simulator gives a wrong number with confidence."""

import math

import pytest

import bluemoon

FLY = {"seed": 1, "engine": "onthefly"}
BOTH_METHODS = pytest.mark.parametrize("method", ["restart", "weighted"])


def unit(name, life, repair):
    return f"""module U{name} {name} : bool; l : clock; r : clock;
        [] !{name} @ l -> ({name}'=true) & (r'={repair}); [] {name} @ r -> ({name}'=false) & (l'={life}); endmodule """


def twice(template):
    return bluemoon.loads("".join(template.replace("@@", name) for name in "ab"))


def assert_right(result, exact):
    assert result.status == "ok", result.warnings
    assert result.interval_at(0.999).holds(exact)


@BOTH_METHODS
def test_an_expiry_that_changes_nothing_leaves_the_race_fair(method):
    model = bluemoon.loads("""module M x : [0..2]; a : clock; b : clock;
        [] x==0 @ a -> 0.5 : (a'=exponential(1)) + 0.5 : (x'=1);
        [] x==0 @ b -> (x'=2) & (b'=exponential(1)); endmodule""")
    assert_right(model.estimate("P( x==0 U x==2 )", method=method, precision="5%", **FLY), 2 / 3)


def test_periodic_machines_that_seldom_slip_are_not_taken_to_stay_in_step():
    model = twice("""module M@@ @@ : [0..2]; w : clock; s : clock; r : clock;
        [] @@==0 @ w -> (@@'=1) & (s'=dirac(1));
        [] @@==1 @ s -> 0.999999 : (@@'=0) & (w'=dirac(99)) + 0.000001 : (@@'=2) & (r'=exponential(0.1));
        [] @@==2 @ r -> (@@'=0) & (w'=dirac(99)); endmodule """)
    result = model.estimate("S( a==1 & b==1 )", **FLY)
    assert not result.converged
    assert "has slipped" in " ".join(result.warnings)


def test_a_mode_that_only_a_rare_race_ends():
    model = bluemoon.loads("""module M x : [0..1]; slow : bool; up : clock; rep : clock; wd : clock; sh : clock;
        [] x==0 & !slow @ up -> (x'=1) & (rep'=lognormal(0,0.2)) & (wd'=dirac(3));
        [] x==0 & !slow @ sh -> (slow'=true) & (x'=1) & (rep'=lognormal(0,0.2)) & (wd'=dirac(3));
        [] x==1 & !slow @ rep -> (x'=0) & (up'=exponential(0.01)) & (sh'=exponential(0.000000001));
        [] x==1 & slow @ rep -> (rep'=lognormal(0,0.2)) & (wd'=dirac(3));
        [] x==1 & slow @ wd -> (slow'=false); endmodule""")
    repair, overrun = math.exp(0.02), math.erfc(math.log(3) / 0.2 / math.sqrt(2)) / 2
    down = repair + 1e-7 * repair / overrun
    assert_right(model.estimate("S( x==1 )", **FLY), down / (100 + down))


@pytest.mark.long
def test_the_warm_up_outlasts_a_long_start():
    wear = "module W w : [0..20]; g : clock; [] w<20 @ g -> (w'=w+1) & (g'=dirac(2000)); endmodule "
    model = bluemoon.loads(wear + "".join(unit(name, "weibull(2,100)", "uniform(0,2)") for name in "ab"))
    down = 1 / (1 + 100 * math.gamma(1.5))
    assert_right(model.estimate("S( a | b & w==20 )", **FLY), 2 * down - down**2)


@pytest.mark.long
def test_counters_of_steady_ticks_drift_apart_before_they_are_measured():
    model = twice("module M@@ @@ : [0..11]; j : clock; [] @ j -> (@@'=(@@+1)%12) & (j'=uniform(0.9,1.1)); endmodule ")
    assert_right(model.estimate("S( a<6 & b<6 )", method="restart", ifun="0", **FLY), 0.25)


@BOTH_METHODS
@pytest.mark.parametrize(
    ("life", "repair", "exact"),
    [
        ("exponential(1e-12)", "dirac(1e-4)", 1e-16),
        ("weibull(2,1e12)", "uniform(1e-5,2e-5)", 1.5e-17 / math.gamma(1.5)),
    ],
)
def test_a_short_delay_after_a_very_long_one(life, repair, exact, method):
    assert_right(
        bluemoon.loads(unit("a", life, repair)).estimate("S( a )", method=method, precision="5%", **FLY), exact
    )


def test_two_short_delays_that_overlap_after_very_long_ones():
    model = bluemoon.loads("".join(unit(name, "exponential(1e-12)", "dirac(1e-5)") for name in "ab"))
    assert_right(model.estimate("S( a & b )", **FLY), 1e-34)


def test_a_deadline_that_would_round_delays_away_is_refused():
    with pytest.raises(bluemoon.LimitError, match="rounded away"):
        bluemoon.loads(unit("a", "exponential(1e-12)", "dirac(1e-5)")).estimate("P=? [ F[1e12,1e12] a ]", **FLY)


@BOTH_METHODS
def test_decimal_delays_that_add_up_to_the_same_moment_tie(method):
    model = bluemoon.loads("""module A n : [0..3]; t : clock; [] n<3 @ t -> (n'=n+1) & (t'=dirac(0.1)); endmodule
        module B x : [0..2]; d : clock; [] x==0 @ d -> 0.25 : (x'=1) & (d'=dirac(0.3)) + 0.75 : (x'=2); endmodule""")
    assert_right(model.estimate("P=? [ x=0 U<=0.3 n=3 ]", method=method, **FLY), 1.0)


def test_a_gamma_delay_that_is_mostly_below_the_range_of_a_double():
    model = bluemoon.loads(unit("a", "exponential(1e-9)", "gamma(0.002,500)"))
    assert_right(model.estimate("S( a )", method="weighted", **FLY), 1e-9)


def test_next_does_not_count_erlang_phases():
    model = bluemoon.loads("""module M x : [0..2]; c : clock;
        [] x==0 @ c -> 0.5 : (x'=1) & (c'=erlang(2,1)) + 0.5 : (x'=2); endmodule""")
    assert_right(model.estimate("P=? [ X x=1 ]", seed=1), 0.5)
    with pytest.raises(bluemoon.PropertyError, match="phases"):
        model.solve("P=? [ X x=1 ]")
