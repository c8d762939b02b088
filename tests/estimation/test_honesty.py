"""An interval covers at its nominal rate, or the result says that it may not."""

import pytest
from covering import RUNS, assert_nominal_coverage
from scipy.special import bdtr
from small_chains import RUIN, full, ruin, shortcut, tandem, time_to_fill, two_routes, two_wells, walk

import bluemoon


def assert_covers(model, query, exact, runs, **options):
    results = [model.estimate(query, seed=seed, jobs=1, **options) for seed in range(runs)]
    assert all(result.converged and not result.warnings for result in results)
    assert_nominal_coverage([result.interval for result in results], exact)


def assert_confesses(result, *phrases):
    assert not result.converged
    assert result.status != "ok"
    for phrase in phrases:
        assert phrase in " ".join(result.warnings)


@pytest.mark.long
@pytest.mark.parametrize(
    ("query", "exact"),
    [(RUIN, ruin(10, start=6)), ("R=? [ F x=n ]", time_to_fill(10, start=6)), ('R{"lost"}=? [ S ]', full(10))],
)
def test_coverage(query, exact):
    assert_covers(walk(10, start=6), query, exact, 150)


@pytest.mark.long
def test_coverage_under_heavy_tails():
    model, query = tandem(16), "S=? [ q2=c ]"
    assert_covers(model, query, model.solve(query).value, RUNS, ifun="q2")


@pytest.mark.long
def test_coverage_on_a_chain_that_seldom_changes_wells():
    model = two_wells(5)
    assert_covers(model, "S=? [ x=1 ]", model.solve("S=? [ x=1 ]").value, RUNS)


def test_a_constant_function_is_named():
    result = walk(30).estimate(RUIN, ifun="1", seed=1, jobs=1)
    assert_confesses(result, "never rises", "not seen", "try the strategy 'auto'")
    assert result.value is None
    assert result.interval.holds(ruin(30))


def test_a_constant_function_is_no_fault_for_a_common_event():
    assert walk(3).estimate(RUIN, ifun="1", seed=1, jobs=1).warnings == []


def test_too_small_a_split_is_named_with_a_better_one():
    result = walk(9, down=50).estimate(RUIN, strategy="bfs", split=2, seed=1, jobs=1)
    assert_confesses(result, "split=2 is too small")
    assert 40 < int(result.warnings[0].split("try split=")[1].split(",")[0]) < 60


def test_too_small_an_effort_is_refused():
    with pytest.raises(bluemoon.Error, match="effort=1 is too small"):
        walk(20).estimate(RUIN, method="effort", effort=1, seed=1, jobs=1)


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_a_function_that_favours_the_lesser_route(engine):
    model, query = two_routes(), 'P=? [ F "goal" ]'
    result, exact = model.estimate(query, ifun="a", engine=engine, seed=1, jobs=1), model.solve(query).value
    assert_confesses(result, "a route that matters", "try the strategy 'auto'")
    assert result.interval.high > 0.9 * exact
    assert model.estimate(query, engine=engine, seed=1, jobs=1).interval_at(0.9999).holds(exact)


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_a_single_unlikely_transition_is_named(engine):
    result = shortcut().estimate(RUIN, ifun="x", method="restart", engine=engine, seed=1, jobs=1)
    assert_confesses(result, "single unlikely transition, from (x=1) to (x=40)", "try the method 'weighted'")


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("method", ["auto", "restart"])
def test_a_well_that_no_plain_run_leaves(engine, method):
    model = two_wells(20)
    result = model.estimate("S=? [ x=3 ]", method=method, engine=engine, seed=1, jobs=1)
    assert result.converged
    assert result.interval_at(0.9999).holds(model.solve("S=? [ x=3 ]").value)


@pytest.mark.long
@pytest.mark.parametrize(
    ("query", "options"),
    [
        ('S=? [ "goal" ]', {"method": "restart"}),
        ('S<1e-13 [ "goal" ]', {"method": "restart"}),
        ('S=? [ "goal" ]', {"method": "restart", "thresholds": "es"}),
        ('R=? [ F "goal" ]', {"method": "restart", "ifun": "down"}),
        ('P=? [ F<=10 "goal" ]', {"method": "effort"}),
    ],
)
def test_a_cause_that_the_goal_does_not_name_is_named(query, options):
    model = bluemoon.load(bluemoon.examples()["server_room"])
    result = model.estimate(query, engine="onthefly", seed=1, jobs=1, **options)
    assert_confesses(result, "(broken=1, all else as initially)")
    assert not isinstance(result.value, bool)


def wearing(count):
    """Flags that come and go beside a switch that hardly ever changes, and the number that are set."""
    flags = "".join(
        f"module m{n} x{n} : bool; [] true -> (x{n} ? 1 : 0.5) : (x{n}'=!x{n}); endmodule\n" for n in range(count)
    )
    model = bluemoon.loads(
        f"ctmc {flags} module wear worn : bool; [] true -> (worn ? 1e-8 : 1e-10) : (worn'=!worn); endmodule"
    )
    return model, "+".join(f"(x{n} ? 1 : 0)" for n in range(count))


@pytest.mark.long
def test_a_mode_that_outlasts_the_warm_up_of_batch_means_is_weighed():
    model, count = wearing(30)
    result = model.estimate(f"S=? [ {count}>=20 | worn ]", engine="onthefly", seed=1)
    assert result.status == "ok"
    assert result.interval_at(0.9999).holds(1 - bdtr(19, 30, 1 / 3) * 100 / 101)


def test_such_a_mode_is_named_if_only_the_sketch_shows_it(monkeypatch):
    monkeypatch.setattr("bluemoon.plans.modes.Modes._search", lambda modes: None)
    model, count = wearing(30)
    result = model.estimate(f"S=? [ {count}>=20 | worn ]", engine="onthefly", seed=1)
    assert_confesses(result, "longer than any warm-up")


def test_fixed_effort_allows_for_the_runs_that_it_cuts_off():
    model = bluemoon.loads("""ctmc module m n : [0..12]; over : bool;
        [] n<12 -> 1 : (n'=n+1); [] n>0 -> 2 : (n'=n-1); [] !over -> 2e-3 : (over'=true); endmodule""")
    query = "P=? [ !over U n=12 ]"
    result = model.estimate(query, method="effort", engine="onthefly", steplimit=200, seed=1, jobs=1)
    assert_confesses(result, "cut off")
    assert result.value < 0.5 * model.solve(query).value < 0.5 * result.interval.high


def test_thresholds_out_of_range_are_named():
    result = walk(6).estimate(RUIN, ifun="x", thresholds="1:3:9", seed=1, jobs=1)
    assert result.warnings == ["no run can rise through the thresholds 1, 9: importance starts at 1 and ends at 5"]


@pytest.mark.long
@pytest.mark.parametrize(("path", "engine"), [("F<=100", "onthefly"), ("!over U", "explicit")])
def test_fixed_effort_cannot_copy_a_leaping_run_as_often_as_restart_does(path, engine):
    model = bluemoon.loads("""ctmc module m out : [0..9]; dead : [0..2]; over : bool;
        [] out<9 -> 0.04 : (out'=out+1); [] out>0 -> out : (out'=out-1); [] true -> 0.01 : (over'=true);
        [] dead<2 -> (dead=0 ? 1e-6 : 1e-11) : (dead'=dead+1); [] dead>0 -> 0.02 : (dead'=dead-1); endmodule""")
    options = {"method": "effort", "ifun": "max(out,8*dead)", "engine": engine, "seed": 1, "jobs": 1}
    assert_confesses(model.estimate(f"P=? [ {path} out=9|dead=2 ]", **options), "single unlikely transition")


def test_weighted_samples_that_end_early_say_that_a_few_carry_the_estimate():
    few, many = (walk(30).estimate(RUIN, method="weighted", samples=samples, seed=1) for samples in (30, 3000))
    assert_confesses(few, "a few samples carry the estimate so far")
    assert many.converged and not many.warnings
