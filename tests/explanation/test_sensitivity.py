import functools
import math

import pytest
from covering import RUNS, assert_nominal_coverage
from explained_models import (
    MODES,
    SHOCKS,
    SHOCKS_CONSTANTS,
    SLOTS,
    by_nearby_values,
    elasticities,
    parts,
    solved_nearby,
)

import bluemoon

WAYS = [{}, {"engine": "onthefly"}]
METHODS = [
    {"method": method, "engine": engine} for method in ("restart", "weighted") for engine in ("explicit", "onthefly")
]
SHOCK_QUERIES = [
    'P=? [ F<=T "down" ]',
    'P=? [ F[T0,T] "down" ]',
    'P=? [ G<=T !"down" ]',
    'S=? [ "down" ]',
    'S=? [ "down" ] / S=? [ x=1 ]',
    'R{"time"}=? [ F "down" ]',
    'R{"cost"}=? [ S ]',
]


@functools.cache
def solved(text, query):
    return elasticities(bluemoon.loads(text).solve(query, explain=True))


def assert_estimated(result, truth, widest):
    """At this confidence, all the intervals of this file hold together nine times in ten."""
    assert [entry.name for entry in result.sensitivity] == list(truth)
    for entry in result.sensitivity:
        assert entry.interval.holds(truth[entry.name]), (entry, truth)
        assert entry.interval.high - entry.interval.low < widest * max(map(abs, truth.values()))


def estimated(text, query, **options):
    return bluemoon.loads(text).estimate(query, explain=True, confidence=0.9997, precision="30%", seed=1, **options)


@pytest.mark.long
@pytest.mark.parametrize("query", ['P=? [ F[T0,T] "down" ]', 'R{"cost"}=? [ S ]', 'R{"cost"}=? [ C<=T ]'])
def test_the_solver_has_four_digits(query):
    found, truth = dict(solved(SHOCKS, query)), solved_nearby(SHOCKS, query, SHOCKS_CONSTANTS)
    assert found.pop("idle") == 0
    for name, elasticity in found.items():
        is_unused = name.startswith(("T", "cost")) and name not in query
        assert elasticity == (0 if is_unused else pytest.approx(truth[name], rel=5e-5, abs=0)), name


def test_a_probability_near_one_keeps_its_digits():
    text = "ctmc const double lam = 1e-14; module m x : bool; [] !x -> lam : (x'=true); [] x -> true; endmodule"
    assert solved(text, "P=? [ G<=2 !x ]")["lam"] == pytest.approx(-2e-14, rel=5e-5, abs=0)


def test_a_constant_near_one_gets_a_short_step():
    text = """dtmc const double up = 0.9999999;
        module m x : [0..3]; [] x<2 -> 1-up : (x'=x+1) + up : (x'=3); [] x>1 -> true; endmodule"""
    assert solved(text, "P=? [ F x=2 ]")["up"] == pytest.approx(-2 * 0.9999999 / 1e-7, rel=1e-3, abs=0)


def test_a_slight_effect_has_its_digits_too():
    text = f"ctmc const double weak = 1e-9; {parts('a', 1, 1e-3)} {parts('b', 1, 'weak')}"
    truth = 1e-9 / (1 + 1e-9) ** 2 / (1e-3 + 1e-9 / (1 + 1e-9))
    assert solved(text, "S=? [ a1=1 | b1=1 ]")["weak"] == pytest.approx(truth, rel=5e-5, abs=0)


def test_an_exploration_has_them():
    text = (
        "ctmc const double up = 1; module m n : int init 1; [] true -> up : (n'=n+1); [] n>0 -> 3 : (n'=n-1); endmodule"
    )
    result = bluemoon.loads(text).solve("P=? [ n>0 U n=30 ]", engine="guided", explain=True)
    truth = by_nearby_values(lambda up: (3 / up - 1) / ((3 / up) ** 30 - 1), {"up": 1})
    assert elasticities(result) == pytest.approx(truth, rel=5e-5, abs=0)
    assert result.routes[0].summary == "n rises from 1 to 30"


@pytest.mark.long
@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize("query", SHOCK_QUERIES)
def test_an_estimate_agrees_with_the_solver(query, options):
    assert_estimated(estimated(SHOCKS, query, **options), solved(SHOCKS, query), 1.2)


@pytest.mark.long
@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("query", ["P=? [ F<=40 n=7 ]", "P=? [ F[20,20] n=7 ]", "S=? [ n=7 ]", "R=? [ F n=7 ]"])
def test_so_does_one_of_a_dtmc(query, options):
    assert_estimated(estimated(SLOTS, query, **options), solved(SLOTS, query), 0.4)


@pytest.mark.parametrize("options", WAYS)
def test_so_does_one_that_goes_by_hubs(options):
    assert_estimated(estimated(MODES, "S=? [ n=12 ]", **options), solved(MODES, "S=? [ n=12 ]"), 0.1)


def test_so_do_fixed_effort_and_plain_runs():
    model, query = bluemoon.loads(SLOTS), "P=? [ F<=40 n=3 ]"
    assert_estimated(estimated(SLOTS, query, method="effort"), solved(SLOTS, query), 0.5)
    plain = model.simulate(query, simsamples=200_000, simconf=3e-4, explain=True, seed=1)
    assert_estimated(plain, solved(SLOTS, query), 0.5)


@pytest.mark.long
def test_the_intervals_cover_as_often_as_they_say(tandem):
    model, query = bluemoon.load(tandem, constants={"c": 6}), "S=? [ q2=c ]"
    truth = elasticities(model.solve(query, explain=True))
    results = model.estimate(query, explain=True, confidence=0.8, repeat=40, seed=1)
    covered = [entry.interval.holds(truth[entry.name]) for result in results for entry in result.sensitivity]
    assert 0.68 < sum(covered) / len(covered) < 0.93


def test_a_route_that_no_path_took_lies_within_the_interval():
    text = f"ctmc const double rare = 1e-7; {parts('a', 2, 1e-2)} {parts('b', 1, 'rare', 10)}"
    query = "S=? [ a1+a2=2 | b1=1 ]"
    assert_estimated(estimated(text, query), solved(text, query), 1e4)


def test_forty_constants_each_get_their_own():
    rates = {f"rate{n}": 1e-4 * 1.1**n for n in range(40)}
    text = "ctmc " + "".join(
        f"const double {name} = {rate}; {parts(name + '_', 1, name)}" for name, rate in rates.items()
    )
    result = estimated(text, f"S=? [ {'+'.join(name + '_1' for name in rates)}>=2 ]")

    def unavailability(**changed):
        odds = list((rates | changed).values())
        return 1 - (1 + sum(odds)) / math.prod(1 + odd for odd in odds)

    assert_estimated(result, by_nearby_values(unavailability, rates), 1.5)


def unit(life, repair):
    return f"""const float k = 1.7; const float scale = 3000; const float mu = 0.5; const float cover = 0.9;
        module U down : bool; f : clock; r : clock;
          [] !down @ f -> cover : (f'={life}) + (1-cover) : (down'=true) & (r'={repair});
          [] down @ r -> (down'=false) & (f'={life});
        endmodule"""


@pytest.mark.parametrize("method", ["restart", "weighted"])
def test_an_automatons_clocks_and_branches(method):
    def unavailability(k=1.7, scale=3000, mu=0.5, cover=0.9):
        return 1 / (1 + scale * math.gamma(1 + 1 / k) / (1 - cover) / math.exp(mu + 0.32))

    truth = by_nearby_values(unavailability, {"k": 1.7, "scale": 3000, "mu": 0.5, "cover": 0.9})
    truth["1-cover"] = -truth["cover"] / 9
    result = estimated(unit("weibull(k,scale)", "lognormal(mu,0.8)"), "S=? [ down ]", method=method)
    assert_estimated(result, truth, 1.0)


def test_a_fixed_delay_has_one_too():
    result = estimated(unit("exponential(1/scale)", "dirac(mu)"), "S=? [ down ]")
    by_name = {entry.name: entry for entry in result.sensitivity}
    assert by_name["scale"].interval.holds(-1)
    assert by_name["mu"].interval.holds(1)
    assert not by_name["mu"].interval.holds(0)
    assert not result.warnings


@pytest.mark.parametrize("action", ["solve", "estimate"])
@pytest.mark.parametrize(
    ("text", "unknown", "cause"),
    [
        ("const double a = 0.01; const double b = 0.99; #x<3 -> a : (x'=x+1) + b : (x'=4);", {"a", "b"}, "sum to 1"),
        ("const double a = 0.01; const double b = 3; #x<b -> a : (x'=x+1) + 1-a : (x'=4);", {"b"}, "jumps"),
        ("const double a = 0.01; const double b = 2.5; #x<b -> a : (x'=x+1) + 1-a : (x'=4);", set(), None),
        (
            "const double a = 0.01; const double b = 1; #x<3 -> a*b : (x'=x+1) + 1-b : (x'=0) + b-a*b : (x'=4);",
            {"b"},
            "not known",
        ),
    ],
)
def test_what_has_no_elasticity_says_why(text, unknown, cause, action):
    model = bluemoon.loads(f"dtmc {text.replace('#', 'module m x : [0..4]; [] ')} [] x>=3 -> true; endmodule")
    result = getattr(model, action)("P=? [ F x=3 ]", explain=True, **({"seed": 1} if action == "estimate" else {}))
    assert {name for name, elasticity in elasticities(result).items() if elasticity is None} == unknown
    assert [cause in warning for warning in result.warnings if "sensitivity" in warning] == [True] * bool(cause)


def test_a_jani_file_keeps_its_constants(tmp_path):
    bluemoon.loads(SLOTS).exportmodel(tmp_path / "m.jani")
    result = bluemoon.load(tmp_path / "m.jani").estimate("S=? [ n=7 ]", explain=True, confidence=0.9997, seed=1)
    assert_estimated(result, solved(SLOTS, "S=? [ n=7 ]"), 0.4)


def test_a_property_files_constant_has_one():
    model = bluemoon.loads("ctmc module m x : bool; [] !x -> 1e-6 : (x'=true); [] x -> true; endmodule")
    (query,) = model.loads_properties("const double hours = 100; const double unused = 1; P=? [ F<=hours x ]")
    assert elasticities(model.solve(query, explain=True)) == {"hours": pytest.approx(1e-4 / math.expm1(1e-4), rel=5e-5)}


@pytest.mark.parametrize("options", METHODS)
def test_a_window_without_end(options):
    text = """ctmc const double lam = 0.02; const double mu = 1; const double T = 10;
        module m n : [0..3]; retired : bool;
          [] !retired & n<3 -> lam : (n'=n+1); [] !retired & n>0 & n<3 -> mu : (n'=n-1);
          [] !retired & n=0 -> 0.1 : (retired'=true);
        endmodule"""
    query = "P=? [ n<3 U>=T n=3 ]"
    assert_estimated(estimated(text, query, **options), solved(text, query), 1.0)


@pytest.mark.long
def test_the_error_of_a_flipped_estimate_is_passed_on():
    text = (
        "ctmc const double lam = 1e-3; module m n : [0..2]; [] n<2 -> lam : (n'=n+1); [] n=1 -> 1 : (n'=0); endmodule"
    )
    truth = solved(text, query := "P=? [ G<=30 n<2 ]")["lam"]
    results = bluemoon.loads(text).estimate(query, explain=True, repeat=RUNS, seed=1)
    assert_nominal_coverage([result.sensitivity[0].interval for result in results], truth)


@pytest.mark.parametrize("cover", [0.9999999, 1])
def test_a_constant_with_great_leverage_on_a_step_that_no_path_takes(cover):
    text = f"""ctmc const double cover = {cover};
        module m n : [0..3] init 3;
          [] n>0 -> 0.1*n*pow(cover, n) : (n'=n-1) + 0.1*n*(1-pow(cover, n)) : (n'=0); [] n=0 -> true;
        endmodule"""
    (entry,) = estimated(text, query := "P=? [ F<=2 n=0 ]").sensitivity
    assert entry.elasticity is None if cover == 1 else entry.interval.holds(solved(text, query)["cover"])


QUEUE = """ctmc const double lam = 0.3; const double cpu = 1; const double net = 1; const double risk = 0.1744;
    module m q : [0..12]; [] q<12 -> lam : (q'=q+1); [] q>0 -> min(cpu, net) : (q'=q-1); endmodule"""


def test_a_tie_in_a_min_has_no_one_slope():
    result = estimated(QUEUE, "S=? [ q=12 ]")
    assert [name for name, elasticity in elasticities(result).items() if elasticity is None] == ["cpu", "net"]
    assert bluemoon.loads(QUEUE).solve("S=? [ q=12 ]", explain=True).sensitivity[1].interval.holds(0)


def test_a_nested_threshold_that_is_about_to_turn():
    query = "S=? [ P>risk [ F<=1 q=12 ] ]"
    assert solved(QUEUE, query)["risk"] is None
    assert solved(QUEUE.replace("0.1744", "0.3"), query)["risk"] == 0
