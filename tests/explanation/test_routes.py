import itertools
import pickle

import pytest
from explained_models import MODES, SHOCKS, parts, total

import bluemoon

POWER = """module power dead : [0..2];
    [] dead<2 -> (2-dead)*1e-6 : (dead'=dead+1); [] dead>0 -> 0.02 : (dead'=dead-1); endmodule"""


def assert_is_path(model, path, is_goal):
    chain = model.chain()
    numbers = {tuple(state): number for number, state in enumerate(chain.states.tolist())}
    visited = [numbers[tuple(int(state[name]) for name in chain.variables)] for state in path]
    assert visited[0] in chain.initial
    assert all(chain.matrix[source, target] > 0 for source, target in itertools.pairwise(visited))
    assert [is_goal(state) for state in path] == [False] * (len(path) - 1) + [True]


def explained(model, query, way):
    if way == "solve":
        return model.solve(query, explain=True)
    return model.estimate(query, explain=True, seed=1, engine=way)


WAYS = ["solve", "explicit", "onthefly"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("query", ['P=? [ F<=100 "down" ]', 'S=? [ "down" ]', 'R=? [ F "down" ]'])
def test_like_parts_are_one_route_and_others_have_their_true_shares(query, way):
    pumps, valves = f"{total('pump', 4)}>=3", f"{total('valve', 3)}>=2"
    model = bluemoon.loads(
        f'ctmc {parts("pump", 4, 1e-2)} {parts("valve", 3, 7e-4)} label "down" = {pumps} | {valves};'
        " rewards true : 1; endrewards"
    )
    by_pumps = {"P": f'P=? [ !"down" U<=100 {pumps} ]', "S": f"S=? [ {pumps} ]", "R": f'P=? [ !"down" U {pumps} ]'}[
        query[0]
    ]
    share = model.solve(by_pumps).value / (1 if query[0] == "R" else model.solve(query).value)
    first, second = explained(model, query, way).routes
    assert (first.summary, second.summary) == (
        "3 of pump1 ... pump4 go from 0 to 1",
        "2 of valve1, valve2 and valve3 go from 0 to 1",
    )
    assert (first.share, second.share) == pytest.approx((share, 1 - share), abs=0.02 if way == "solve" else 0.06)
    assert (len(first.path), len(second.path)) == (4, 3)
    assert_is_path(model, first.path, lambda state: sum(state[f"pump{n}"] for n in range(1, 5)) >= 3)


def test_parts_that_are_out_by_chance_make_no_route():
    model = bluemoon.loads(f"ctmc {POWER} {parts('unit', 20, 0.01)}")
    (route,) = explained(model, f"S=? [ {total('unit', 20)}>=9 | dead=2 ]", "auto").routes
    assert (route.summary, route.share > 0.99) == ("dead (in power) rises from 0 to 2", True)
    assert [sum(state.values()) for state in route.path] == [0, 1, 2]


@pytest.mark.parametrize("way", WAYS)
def test_a_cause_that_the_goal_does_not_mention_makes_a_route_of_its_own(way):
    model = bluemoon.loads(f"ctmc {POWER} {parts('unit', 6, '(dead=2 ? 0.2 : 1e-3)')}")
    goal = f"{total('unit', 6)}>=4"
    share = model.solve(f"S=? [ {goal} & dead>0 ] / S=? [ {goal} ]").value
    hot, cool = explained(model, f"S=? [ {goal} ]", way).routes
    assert hot.summary == "dead (in power) rises from 0 to 2, then 4 of unit1 ... unit6 go from 0 to 1"
    assert (cool.summary, hot.share) == ("4 of unit1 ... unit6 go from 0 to 1", pytest.approx(share, abs=0.06))
    assert [state["dead"] for state in hot.path] == [0, 1, 2, 2, 2, 2, 2]


def test_parts_that_fail_at_once_are_another_route():
    surge = "module mains [surge] true -> 1e-6 : true; endmodule\n"
    model = bluemoon.loads("ctmc " + surge + parts("unit", 5, 3e-3, more="[surge] true -> (#'=1);"))
    routes = explained(model, f"P=? [ F<=50 {total('unit', 5)}>=3 ]", "auto").routes
    assert [(route.summary.endswith("at once by [surge]"), len(route.path)) for route in routes] == [
        (True, 2),
        (False, 4),
    ]


def test_a_path_has_the_variables_that_were_left_out():
    result = explained(model := bluemoon.loads(SHOCKS), 'S=? [ "down" ]', "onthefly")
    assert [route.summary for route in result.routes] == [
        "x (in parts) rises from 0 to 3",
        "x (in parts) jumps from 0 to 3",
    ]
    for route in result.routes:
        assert_is_path(model, route.path, lambda state: state["x"] == 3)


@pytest.mark.parametrize("way", WAYS)
def test_a_path_leads_from_the_start_through_a_lasting_mode(way):
    (route,) = explained(model := bluemoon.loads(MODES), "S=? [ n=12 ]", way).routes
    assert route.summary == "m (in weather) becomes 1, then n (in queue) rises from 0 to 12"
    assert_is_path(model, route.path, lambda state: state["n"] == 12)


def test_the_routes_of_a_matrix_are_its_series_of_states():
    rates = [[0, 3e-4, 1e-4, 0, 0], [1, 0, 0, 1e-3, 0], [1, 0, 0, 1e-3, 0], [0, 0, 0, 0, 1], [0, 0, 0, 0, 1]]
    model = bluemoon.from_matrix(rates, kind="ctmc", labels={"down": [4]}, initial=0)
    result = model.solve('P=? [ F<=10 "down" ]', explain=True)
    assert [[state["x"] for state in route.path] for route in result.routes] == [[0, 1, 3, 4], [0, 2, 3, 4]]
    assert (result.routes[0].share, result.sensitivity) == (pytest.approx(0.75, abs=0.02), [])


def test_a_path_goes_on_from_where_the_goal_became_certain(ruin):
    text = (
        ruin.read_text()
        .replace("x=0 | x=n -> true", "x=0 | x=n -> (alarm'=x=n)")
        .replace("init 1;", "init 1; alarm : bool;")
    )
    (route,) = explained(model := bluemoon.loads(text, constants={"n": 9}), "P=? [ F alarm ]", "explicit").routes
    assert_is_path(model, route.path, lambda state: state["alarm"])


def test_an_explanation_changes_no_digit_and_depends_on_the_seed_alone():
    model, query = bluemoon.loads(SHOCKS), 'P=? [ F<=T "down" ]'
    plain, one, two = (model.estimate(query, seed=3, explain=bool(jobs), jobs=jobs or 1) for jobs in (0, 1, 2))
    assert (plain.value, plain.steps, plain.routes, plain.sensitivity) == (one.value, one.steps, None, None)
    assert one == two == pickle.loads(pickle.dumps(two))


@pytest.mark.parametrize(
    ("query", "options", "words"),
    [
        ("P=? [ F x=n ]", {"strategy": "nosplit", "samples": 100}, "has not converged"),
        ("P=? [ F x>n ]", {}, "the value is 0"),
    ],
)
def test_what_cannot_be_explained_says_so(ruin, query, options, words):
    result = bluemoon.load(ruin, constants={"n": 30}).estimate(query, explain=True, seed=1, **options)
    assert not result.routes
    assert any(words in warning for warning in result.warnings)


def test_the_json_and_the_terminal(cli, tmp_path):
    (tmp_path / "m.prism").write_text(SHOCKS)
    arguments = "m.prism", "-pf", 'S<1e-6 [ "down" ]', "--explain", "-const", "cost=4"
    (result,), outcome = cli(*arguments, "--json").results, cli(*arguments)
    assert (result["value"], result["warnings"]) == (True, [])
    assert result["routes"][1]["path"] == [{"x": 0, "y": 0, "z": 0}, {"x": 3, "y": 0, "z": 0}]
    assert result["sensitivity"][0] == {"name": "wear", "elasticity": pytest.approx(1.807, rel=1e-3), "interval": None}
    assert "for example: x=1 -> x=2 -> x=3" in outcome.out
    assert outcome.err == "Note: -const overrides the definition of cost\n"
    assert cli("m.prism", "--explain").code == 2


@pytest.mark.parametrize("way", WAYS)
def test_the_routes_to_a_flag_are_those_to_what_sets_it(way):
    model = bluemoon.loads(f"""ctmc {parts("pump", 2, 1e-3, 0.5)} {parts("valve", 1, 1e-6, 0.1)}
        module monitor dead : bool; [] !dead & (pump1+pump2=2 | valve1=1) -> 1000 : (dead'=true); endmodule""")
    assert [route.summary for route in explained(model, "P=? [ F<=100 dead ]", way).routes] == [
        "pump1 and pump2 go from 0 to 1, then dead (in monitor) becomes true",
        "valve1 goes from 0 to 1, then dead (in monitor) becomes true",
    ]


def test_parts_with_the_same_rates_are_not_alike_if_the_goal_tells_them_apart():
    text = "".join(parts(name, 1, 1e-4).replace(f"{name}1", name) for name in ("pump", "fan", "ups", "grid"))
    routes = explained(bluemoon.loads(f"ctmc {text}"), "S=? [ pump+fan=2 | ups+grid=2 ]", "solve").routes
    assert {route.summary for route in routes} == {"pump and fan go from 0 to 1", "ups and grid go from 0 to 1"}


def test_the_typical_path_has_the_usual_order():
    model = bluemoon.loads(f"ctmc {parts('grid', 1, 1e-2, 2)} {parts('switch', 1, 1e-5, 0.01)}")
    (route,) = explained(model, "P=? [ F<=100 grid1+switch1=2 ]", "solve").routes
    assert route.summary.startswith("switch1") and route.path[1] == {"grid1": 0, "switch1": 1}


@pytest.mark.parametrize("way", WAYS)
def test_each_closed_class_has_its_share(way):
    model = bluemoon.loads("""ctmc module m k : [0..2]; n : [0..6];
        [] k=0 -> 1e-3 : (k'=1) + 1 : (k'=2); [] k>0 & n<6 -> (k=1 ? 0.4 : 0.1) : (n'=n+1);
        [] n>0 -> (n'=n-1); endmodule""")
    share = model.solve("S=? [ n=6 & k=1 ] / S=? [ n=6 ]").value
    found = {route.path[-1]["k"]: route.share for route in explained(model, "S=? [ n=6 ]", way).routes}
    assert found == pytest.approx({1: share, 2: 1 - share}, abs=0.08)
