"""Rare failures, rare transitions and long-lived modes: the estimate against the solver and against closed forms."""

import itertools
import math
import re
from fractions import Fraction

import pytest
from covering import SEEDS, assert_nominal_coverage
from small_chains import RANDOM_QUERIES, RUIN, random_model, repairable, shortcut, stiff_model, tandem, walk
from systems import QUERIES, SYSTEMS, cold_spares

import bluemoon
from bluemoon.importance import bounding

ENGINES = ["explicit", "onthefly"]


def assert_holds(result, exact, context=None):
    assert result.status == "ok", (context, result.warnings)
    low, high = result.interval_at(0.99999)
    assert low * (1 - 1e-9) <= exact <= high * (1 + 1e-9), (context, result.value, exact)


def assert_all_queries_agree(model, seed, **options):
    for query in RANDOM_QUERIES:
        if "/" not in query or model.solve("S=? [ x>0 ]").value:
            assert_holds(model.estimate(query, seed=seed, jobs=1, **options), model.solve(query).value, query)


@pytest.mark.long
@pytest.mark.parametrize("seed", [*range(24), 179])  # in the last, a state's probabilities sum to 1 - 1e-16
def test_random_chains_with_rates_down_to_1e_12_agree_with_the_solver_on_the_fly(seed):
    assert_all_queries_agree(stiff_model(seed), seed, engine="onthefly")


@pytest.mark.long
@pytest.mark.parametrize("seed", range(24, 32))
@pytest.mark.parametrize("engine", ENGINES)
def test_weighted_sampling_answers_them_all_by_itself(engine, seed):
    assert_all_queries_agree(stiff_model(seed), seed, engine=engine, method="weighted")


@pytest.mark.long
@pytest.mark.parametrize("seed", [11, 14, 15, 16])
def test_random_chains_that_are_slow_under_restart_agree_on_the_fly(seed):
    assert_all_queries_agree(random_model(seed), seed, engine="onthefly")


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("system", SYSTEMS)
def test_systems_of_many_parts_agree_with_the_solver(system, seed):
    model = system(seed)
    for query in QUERIES[seed:][:2]:
        result = model.estimate(query, engine="onthefly", seed=seed, jobs=1)
        assert_holds(result, system(seed).solve(query, tolerance=1e-3).value, query)


@pytest.mark.long
def test_coverage_under_a_rough_sketch():
    model, query = cold_spares(3), QUERIES[0]
    exact = cold_spares(3).solve(query, tolerance=1e-3).value
    results = [model.estimate(query, engine="onthefly", seed=seed, jobs=1) for seed in SEEDS]
    assert_nominal_coverage([result.interval for result in results], exact)


def test_the_work_does_not_grow_as_failures_get_rarer():
    steps = []
    for failure in (1e-5, 1e-12):
        parts = "".join(f"module m{n} = m0 [x0=x{n}] endmodule\n" for n in range(1, 30))
        model = bluemoon.loads(f"""ctmc module m0 x0 : [0..1];
            [] x0=0 -> {failure} : (x0'=1); [] x0=1 -> 1 : (x0'=0); endmodule {parts}""")
        result = model.estimate(f"S=? [ {'+'.join(f'x{n}' for n in range(30))}>=5 ]", engine="onthefly", seed=1)
        down = Fraction(failure) / (1 + Fraction(failure))
        assert_holds(result, float(sum(math.comb(30, k) * down**k * (1 - down) ** (30 - k) for k in range(5, 31))))
        steps.append(result.steps)
    assert steps[1] < 1.2 * steps[0]


@pytest.mark.parametrize("engine", ENGINES)
def test_auto_changes_method_at_a_leap_and_says_so(engine):
    result = shortcut().estimate(RUIN, engine=engine, seed=1, jobs=1)
    assert_holds(result, shortcut().solve(RUIN).value)
    assert (result.method, result.thresholds) == ("weighted", [])
    assert result.warnings[-1:] == [
        "much of the answer comes from a single unlikely transition, from (x=1) to (x=40) with probability 2.5e-13,"
        " which no splitting can shorten, so importance sampling is used instead of RESTART"
    ]


@pytest.mark.parametrize("engine", ENGINES)
def test_auto_keeps_restart_on_a_queue(engine):
    result = tandem(14).estimate("P=? [ q2>0 U q2=c ]", engine=engine, seed=1, jobs=1)
    assert (result.method, result.warnings) == ("restart", [])


@pytest.mark.parametrize("engine", ENGINES)
def test_samples_that_all_agree_leave_the_interval_open(engine):
    result = repairable(1e-9).estimate("P=? [ X a=1 ]", method="weighted", engine=engine, seed=1, jobs=1)
    assert result.value == pytest.approx(1 / 3, rel=1e-12)
    assert result.interval.low < result.value * (1 - 1e-6) < result.value * (1 + 1e-6) < result.interval.high


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("query", "verdict"),
    [('P<1e-20 [ F<=100 "down" ]', True), ('S<1e-27 [ "down" ]', False), ('R>1e24 [ F "down" ]', True)],
)
def test_requirements(engine, query, verdict):
    result = repairable(1e-9).estimate(query, engine=engine, seed=1, jobs=1)
    assert (result.value, result.status, result.method) == (verdict, "ok", "weighted")


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("path", ["G<=50 x>0", "x>0 W<=40 x=n", "x>0 U>=30 x=n", "F[3,3] x=4", "F<=2 x=3"])
def test_rare_survivals_and_tight_deadlines(kind, engine, path):
    model, query = walk(30, kind=kind), f"P=? [ {path} ]"
    assert_holds(model.estimate(query, method="weighted", engine=engine, seed=1, jobs=1), model.solve(query).value)


@pytest.mark.long
def test_a_bistable_network_without_bounds():
    births, deaths = "0.03*x*(x-1)/2 + 200", "1e-4*x*(x-1)*(x-2)/6 + 3.5*x"
    text = (
        f"ctmc module m x : RANGE init 80; [] x<2000 -> {births} : (x'=x+1); [] x>0 -> {deaths} : (x'=x-1); endmodule"
    )
    exact = bluemoon.loads(text.replace("RANGE", "[0..2000]")).solve("S=? [ x<=50 ]").value
    endless = bluemoon.loads(text.replace("RANGE", "int").replace("x<2000", "true"))
    assert_holds(endless.estimate("S=? [ x<=50 ]", engine="onthefly", precision="40%", seed=1), exact)


@pytest.mark.parametrize(
    ("options", "words"), [({"split": 3}, "has no thresholds"), ({"strategy": "nosplit"}, "do not apply")]
)
def test_options_that_contradict_the_method_are_refused(options, words):
    with pytest.raises(bluemoon.Error, match=words):
        walk(5).estimate(RUIN, method="weighted", **options)


def test_clocks_are_simulated_as_the_chain_of_their_phases_is_solved():
    model = bluemoon.load(bluemoon.examples()["erlang_queue"])
    query = "S=? [ n=c ]"
    assert_holds(model.estimate(query, method="weighted", engine="onthefly", seed=1), float(model.solve(query)))


def queues_in_series(count, room, more, last="4"):
    names = [f"q{n}" for n in range(count)]
    passes = (f"[] {a}>0 & {b}<{room} -> 2 : ({a}'={a}-1) & ({b}'={b}+1);" for a, b in itertools.pairwise(names))
    return bluemoon.loads(f"""ctmc module net {" ".join(f"{name} : [0..{room}];" for name in names)}
        [] q0<{room} -> 1 : (q0'=q0+1); {" ".join(passes)} [] {names[-1]}>0 -> {last} : ({names[-1]}'={names[-1]}-1);
        endmodule {more}""")


SLOW_MODE = "module air slow : bool; [] true -> (slow ? 1e-7 : 1e-9) : (slow'=!slow); endmodule"


def test_a_long_lived_mode_of_a_chain_that_is_too_wide_to_solve(monkeypatch):
    monkeypatch.setattr(bounding, "_LARGEST_SOLVED", 100)
    monkeypatch.setattr(bounding, "_NARROW", 10)
    model, query = queues_in_series(4, 6, SLOW_MODE, "(slow ? 4 : 40)"), "S=? [ q3=6 ]"
    assert_holds(model.estimate(query, precision="50%", seed=1), model.solve(query).value)


def test_a_loose_precision_does_not_turn_a_guess_into_an_exact_value():
    model, query = queues_in_series(2, 20, SLOW_MODE, "(slow ? 2 : 4)"), "S=? [ q1=20 ]"
    result = model.estimate(query, precision=0.1, seed=1, jobs=1)
    assert result.samples and result.interval.low < result.interval.high
    assert_holds(result, model.solve(query).value)


@pytest.mark.long
@pytest.mark.parametrize("demand", ["(latent ? 1 : 1e-12) : (fail'=true)", "1 : (fail'=latent)"])
def test_a_latent_fault_that_matters_only_on_a_rare_demand(demand):
    guard = f"""module guard latent : bool; fail : bool;
        [] !latent -> 1e-7 : (latent'=true); [] !fail -> 1e-16 : (fail'=true);
        [] q3>=5 & !fail -> {demand}; endmodule"""
    model, query = queues_in_series(4, 9, guard), "P=? [ F<=20 fail ]"
    assert_holds(model.estimate(query, engine="onthefly", precision="50%", seed=1), model.solve(query).value)


def test_a_phase_late_in_a_mission():
    model = bluemoon.loads("""ctmc
        module timer t : [0..600]; [] t<600 -> 6 : (t'=t+1); endmodule
        module m f : [0..4]; [] f<4 -> (t>=570 ? 1e-3 : 1e-6) : (f'=f+1); [] f>0 & f<4 -> 0.1 : (f'=f-1); endmodule""")
    assert_holds(
        model.estimate("P=? [ F<=100 f=4 ]", method="weighted", seed=1), model.solve("P=? [ F<=100 f=4 ]").value
    )


@pytest.mark.long
@pytest.mark.parametrize("query", ["R=? [ F n=9000 ]", "P=? [ G n<9000 ]", "P=? [ F n=9000 ]"])
def test_a_goal_that_the_scout_never_met_is_not_called_unreachable(query):
    model = bluemoon.loads("""ctmc module m f : [0..3]; n : [0..9000];
        [] f<3 -> 1e-3 : (f'=f+1); [] f>0 & f<3 -> 1 : (f'=f-1); [] f=3 & n<9000 -> 1 : (f'=0) & (n'=n+1);
        endmodule rewards true : 1; endrewards""")
    result = model.estimate(query, engine="onthefly", seed=1, jobs=1)
    assert (result.value, result.converged) == (None, False)
    assert "there may be one" in result.warnings[-1]


def test_a_mean_time_above_the_doubles_is_not_infinite():
    result = walk(400, down=10).estimate("R=? [ F x=n ]", seed=1, jobs=1)
    assert (result.value, result.status) == (None, "underflow")
    assert "above the range" in result.warnings[-1]


@pytest.mark.parametrize("engine", ENGINES)
def test_an_estimate_that_needs_few_samples_can_still_be_plotted(engine):
    result = repairable(1e-9).estimate('S=? [ "down" ]', engine=engine, seed=1, jobs=1)
    assert result.method == "weighted"
    assert result.figure("convergence").axes[0].lines


def test_neither_threads_nor_an_interrupt_change_a_sketch_that_takes_several_attempts(monkeypatch):
    def interrupt(progress):
        if progress.detail == "scouting" and next(reports) == 10:  # by when the attempts have begun
            raise KeyboardInterrupt

    query, options = "P=? [ F<=5 q0=12 ]", {"engine": "onthefly", "method": "weighted", "seed": 1}
    alone, model = queues_in_series(5, 12, "").estimate(query, jobs=1, **options), queues_in_series(5, 12, "")
    joint, features = re.search(r"\((\d+) of (\d+) features joint", " ".join(alone.details.log)).groups()
    assert int(joint) < int(features) // 2
    with monkeypatch.context() as patch:
        patch.setattr("bluemoon.support.monitor.SECONDS_BETWEEN_REPORTS", -1)
        patch.setattr("bluemoon.support.background._SECONDS_BETWEEN_TICKS", 0)
        reports = itertools.count()
        stopped = model.estimate(query, jobs=2, progress=interrupt, **options)
    assert (stopped.status, stopped.value) == ("stopped", None)
    assert model.estimate(query, jobs=2, **options) == alone


@pytest.mark.parametrize("options", [{}, {"timeout": 600}, {"samples": 100_000}])
def test_it_takes_over_from_trees_that_explode_on_a_route_that_no_pilot_took(options):
    """Once y is 8, nearly every trial climbs, and yet each level splits it in three."""
    model = bluemoon.loads("""ctmc module channels x : [0..34] init 1; y : [0..8];
        [] x<34 -> (y=8 ? 0.859 : 0.349) : (x'=x+1);
        [] x>0 -> 1 : (x'=x-1);
        [] y<8 & x<3 -> 0.351 : (y'=y+1);
        [] y>0 & x<3 -> 1 : (y'=y-1);
        endmodule""")
    result = model.estimate("S=? [ x=34 ]", engine="onthefly", seed=73024, **options)
    assert any("exploded" in warning for warning in result.warnings)
    assert result.method == "weighted"
    assert_holds(result, model.solve("S=? [ x=34 ]").value)


@pytest.mark.long
def test_samples_that_have_met_no_heavy_tree_claim_no_more_precision_than_was_asked_for(models):
    """A tenth of the value comes by one tree in some hundreds, and these seeds draw few or none of those."""
    model = bluemoon.load(models / "relay_arq.prism")
    exact = 5.801963e-09  # by a recursion over hops and slots, since the channels are independent
    for seed in (23, 39, 47):
        result = model.estimate("P=? [ G<=30 hop<9 ]", seed=seed)
        assert (result.status, result.method) == ("ok", "weighted")
        assert result.value < 0.95 * exact < exact < result.interval.high
