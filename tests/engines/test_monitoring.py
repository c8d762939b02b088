"""Estimates and explorations of LTL formulas, whose monitor stays out of sight."""

import itertools
import json

import pytest
from explained_models import elasticities, parts, solved_nearby, total
from lassos import chain_with_cycles, random_formula, seeded, written
from small_chains import ruin, tandem

import bluemoon

QUEUE = """ctmc const double up = 1; const double down = 3;
    module m x : [0..12] init 1; [] x<12 -> up : (x'=x+1); [] x>0 -> down : (x'=x-1); endmodule
    rewards "time" true : 1; endrewards"""
TWICE = "x>0 U (x=12 & (x>0 U (x=3 & (x>0 U x=12))))"  # two overflows in one busy period
EXACT_TWICE = ruin(12) * ruin(12, start=3)


def assert_covers(result, exact):
    assert result.converged, result.warnings
    low, high = result.interval_at(0.99999)
    assert low * (1 - 1e-9) <= exact <= high * (1 + 1e-9), (result.value, exact)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(20))
def test_random_co_safe_formulas_and_their_negations_agree_with_the_solver(seed):
    rng = seeded("monitors", seed)
    chain = chain_with_cycles(rng)
    chain.weights[rng.randrange(3)][len(chain.weights)] = 1  # to a state with no command
    model = chain.model()
    for _ in range(40):
        query = f"P=? [ {'!' * (seed % 2)}{written(random_formula(rng, 3, '& | X F U U'))} ]"
        exact = model.solve(query).value
        if 0 < exact < 1:
            break
    assert model.solve(query, engine="guided").value == pytest.approx(exact, rel=1e-6, abs=0), query
    assert_covers(model.estimate(query, engine="explicit", seed=1), exact)
    assert_covers(model.simulate(query, simsamples=5000, seed=1), exact)
    if 0 < exact < 1:
        assert_covers(model.estimate(query, engine="onthefly", seed=1), exact)


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("options", [{}, {"strategy": "comp", "method": "restart"}, {"strategy": "learnt"}], ids=str)
def test_each_stage_counts_as_progress(engine, options):
    result = bluemoon.loads(QUEUE).estimate(f"P=? [ {TWICE} ]", engine=engine, seed=1, **options)
    assert_covers(result, EXACT_TWICE)
    assert result.steps < 3e7


def test_the_monitor_stays_out_of_sight(cli, tmp_path):
    (tmp_path / "m.prism").write_text(QUEUE)
    arguments = (
        "m.prism",
        "-pf",
        f"P=? [ {TWICE} ]",
        "--rarevent",
        "tr",
        "auto",
        "--validate",
        "--explain",
        "--seed",
        "1",
    )
    outcome = cli(*arguments, "--report", "r.html")
    (result,) = cli(*arguments, "--json").results
    assert (result["states"], result["exact"]) == (13, pytest.approx(EXACT_TWICE, rel=1e-9, abs=0))
    assert "#monitor" not in outcome.out + outcome.err + json.dumps(result) + (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("way", ["solve", "guided", "explicit", "onthefly", "matrix"])
def test_a_route_shows_the_whole_order_of_events(way, tmp_path):
    model, query = bluemoon.loads(QUEUE), f"P=? [ {TWICE} ]"
    if way == "matrix":
        model.exportmodel(tmp_path / "m.all")
        model = bluemoon.importmodel(tmp_path / "m.all")
    if way in ("solve", "guided"):
        result = model.solve(query, explain=True, engine="auto" if way == "solve" else way)
    else:
        result = model.estimate(query, explain=True, seed=1, engine="auto" if way == "matrix" else way)
    route = result.routes[0]
    values = [state["x"] for state in route.path]
    assert [x for x, _ in itertools.groupby(x for x in values if x in (0, 3, 12))] == [3, 12, 3, 12]
    assert all(abs(after - before) == 1 for before, after in itertools.pairwise(values))
    assert route.summary.endswith("by way of x=12 and then x=3")
    if way != "matrix":
        truth = solved_nearby(QUEUE, query, {"up": 1, "down": 3})
        assert elasticities(result) == pytest.approx(truth, rel=0.05)


def test_a_formula_that_is_not_co_safe_has_sensitivities_but_no_routes():
    query = "P=? [ (x>0 U x=12) & (G F x=0) ]"
    result = bluemoon.loads(QUEUE).solve(query, explain=True)
    assert elasticities(result) == pytest.approx(solved_nearby(QUEUE, query, {"up": 1, "down": 3}), rel=1e-4)
    assert any("no routes" in warning for warning in result.warnings)


@pytest.mark.parametrize("engine", ["auto", "onthefly"])
@pytest.mark.parametrize(
    "query",
    [
        'R{"time"}=? [ F (x=7 & (F x=0)) ]',
        f"P=? [ {TWICE} ] / P=? [ x>0 U (x=12 & (X x=11)) ]",
        f"filter(state, P=? [ {TWICE} ], x=6)",
        f"1 - P=? [ !({TWICE}) ]",
        "P=? [ x>0 U (x=9 & (X X X x=12)) ]",
    ],
)
def test_other_forms_of_question(query, engine):
    result = bluemoon.loads(QUEUE).estimate(query, engine=engine, validate=True, seed=1)
    assert_covers(result, result.exact)


def test_a_nested_operator_needs_the_chain():
    model, query = bluemoon.loads(QUEUE), "P=? [ x>0 U (P>0.1 [ F<=1 x=12 ] & (X X x=9)) ]"
    result = model.estimate(query, validate=True, explain=True, seed=1)
    assert_covers(result, result.exact)
    assert result.routes
    with pytest.raises(bluemoon.PropertyError, match="without a chain"):
        model.estimate(query, engine="onthefly")


def test_an_order_of_failures_among_many_parts():
    text = f"ctmc {parts('pump', 30, 1e-5)} module alarm on : bool; [] !on -> 1e-3 : (on'=true); endmodule"
    twin = """ctmc module m n : [0..30]; [] n<30 -> (30-n)*1e-5 : (n'=n+1); [] n>0 -> n : (n'=n-1); endmodule
        module alarm on : bool; [] !on -> 1e-3 : (on'=true); endmodule"""
    query = "P=? [ !on U (#=2 & (#>0 U (#=1 & (#>0 U #=4)))) ]"
    result = bluemoon.loads(text).estimate(query.replace("#", f"({total('pump', 30)})"), seed=1)
    assert_covers(result, bluemoon.loads(twin).solve(query.replace("#", "n")).value)
    assert result.states is None


def test_an_infinite_chain_gets_bounds():
    model = bluemoon.loads(QUEUE.replace("[0..12]", "int").replace("x<12 ->", "true ->"))
    result = model.solve(f"P=? [ {TWICE} ]")
    assert (result.method, result.value) == ("guided", pytest.approx(EXACT_TWICE, rel=1e-6, abs=0))


@pytest.mark.parametrize("engine", ["auto", "onthefly"])
def test_an_automaton_has_a_monitor_too(engine):
    model = bluemoon.load(bluemoon.examples()["erlang_queue"], constants={"c": 7})
    result = model.estimate("P=? [ n>0 U (n=c & (n>0 U (n=2 & (n>0 U n=c)))) ]", engine=engine, validate=True, seed=1)
    assert_covers(result, result.exact)


def test_a_formula_that_no_run_settles_is_refused_with_the_part_at_fault():
    with pytest.raises(bluemoon.PropertyError, match=r"wait for this F.* the G in column 7") as caught:
        tandem(5).estimate("P=? [ G (q1=c => (F q2=0)) ]")
    assert caught.value.column == 19
