"""Explanations that an engineer can act on: true shares, critical parts, and no more than fits on a screen."""

import random

import numpy as np
import pytest
from explained_models import by_nearby_values, elasticities, parts

import bluemoon

WAYS = ["solve", "explicit", "onthefly"]


def explained(model, query, way, **options):
    if way == "solve":
        return model.solve(query, explain=True, **options)
    return model.estimate(query, explain=True, seed=1, engine=way, **options)


def shares_by_end(result, key):
    shares = {}
    for route in result.routes:
        end = key(route.path[-1])
        shares[end] = shares.get(end, 0) + route.share
    return shares


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("query", ['R{"cost"}=? [ S ]', 'R{"cost"}=? [ C<=1000 ]'])
def test_a_share_is_one_of_the_value_whatever_earns_it(models, query, way):
    first = explained(bluemoon.load(models / "cost_routes.prism"), query, way).routes[0]
    assert (first.summary, first.share > 0.99) == ("down rises from 0 to 2", True)


def random_costs(seed):
    """Three parts with their own rates, and a cost for each of three sets of them that are down."""
    rng = random.Random(seed)
    failures = {name: 10 ** rng.uniform(-5, -2) for name in "abc"}
    repairs = {name: rng.uniform(0.2, 2) for name in "abc"}
    text = "ctmc " + "".join(parts(name, 1, failures[name], repairs[name]) for name in "abc")
    costs = {}
    for down in rng.sample(["a", "b", "c", "ab", "ac", "bc", "abc"], 3):
        rarity = np.prod([failures[name] / repairs[name] for name in down])
        condition = " & ".join(f"{name}1={int(name in down)}" for name in "abc")
        costs[down] = f"{condition} : {rng.uniform(0.2, 1) / rarity:.6g};"
    text += f'rewards "all" {" ".join(costs.values())} endrewards '
    text += " ".join(f'rewards "{down}" {item} endrewards' for down, item in costs.items())
    return bluemoon.loads(text), list(costs)


@pytest.mark.long
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(8))
def test_the_shares_of_random_costs_are_the_exact_ones(seed, way):
    model, earners = random_costs(seed)
    operator = ["S", "C<=20", "I=5"][seed % 3]
    query = f'R{{"all"}}=? [ {operator} ]'
    whole = model.solve(query).value
    truth = {down: model.solve(query.replace("all", down)).value / whole for down in earners}
    result = explained(model, query, way)
    found = shares_by_end(result, lambda state: "".join(name for name in "abc" if state[f"{name}1"]))
    assert found == pytest.approx(truth, abs=0.025 if way == "solve" else 0.08)


@pytest.mark.parametrize("way", WAYS)
def test_numbered_parts_are_not_alike_if_the_goal_needs_one_of_them(models, way):
    (route,) = explained(bluemoon.load(models / "shared_part.prism"), 'S=? [ "down" ]', way).routes
    clauses = "pump1 becomes true", "1 of pump2, pump3 and pump4 becomes true"
    assert route.summary in (" and ".join(clauses), " and ".join(reversed(clauses)))
    assert route.path[-1]["pump1"]


def test_parts_are_alike_whatever_their_names():
    text = "".join(parts(name, 1, 1e-4).replace(f"{name}1", name) for name in ("north", "east", "spare7"))
    (route,) = explained(bluemoon.loads(f"ctmc {text}"), "S=? [ north+east+spare7>=2 ]", "solve").routes
    assert route.summary == "2 of north, east and spare7 go from 0 to 1"


def duplex_unavailability(mttf=10000, mttr=8, miss=0.001):
    one_down = 2 * mttr / mttf
    both_down = (2 * miss + one_down) * mttr / mttf
    return both_down / (1 + one_down + both_down)


@pytest.mark.parametrize("way", WAYS)
def test_a_coverage_has_its_complement_and_ints_in_rates_count(models, way):
    truth = by_nearby_values(duplex_unavailability, {"mttf": 10000, "mttr": 8, "miss": 0.001})
    truth["1-cover"] = truth.pop("miss")
    found = elasticities(explained(bluemoon.load(models / "coverage.prism"), "S=? [ up=0 ]", way))
    assert {name: found[name] for name in truth} == pytest.approx(truth, rel=1e-4 if way == "solve" else 0.15)


def test_an_int_that_must_be_whole_has_no_elasticity():
    model = bluemoon.loads("""ctmc const int n = 3; const int mttf = 100;
        module m x : [0..n]; [] x<n -> (n-x)/mttf : (x'=x+1); [] x>0 -> (x'=x-1); endmodule""")
    assert list(elasticities(model.solve("S=? [ x=3 ]", explain=True))) == ["mttf"]


@pytest.mark.long
def test_forty_parts_are_explained_on_one_screen(cli, models):
    arguments = models / "water.prism", "-pf", 'S=? [ "down" ]', "--rarevent", "ss", "auto", "--seed", "1"
    out = cli(*arguments, "--explain").out
    explanation = out[out.index("Routes:") :]
    assert len(explanation.splitlines()) <= 32
    assert "busbar becomes true: a single point of failure" in explanation
    assert "(in m_" not in explanation
    (result,) = cli(*arguments, "--routes", "15", "--json").results
    assert len(result["routes"]) in (15, 16)
    assert len(result["sensitivity"]) == 80


@pytest.mark.parametrize("way", WAYS)
def test_a_single_point_of_failure_is_listed_however_unlikely(way):
    model = bluemoon.loads(f"ctmc {parts('pump', 2, 1e-2)} {parts('bus', 1, 1e-15)}")
    common, single = explained(model, "S=? [ pump1+pump2=2 | bus1=1 ]", way).routes
    assert (common.single_point, single.single_point) == (False, True)
    assert (single.summary, single.share < 0.01) == ("bus1 goes from 0 to 1", True)
    assert single.path[-1] == {"pump1": 0, "pump2": 0, "bus1": 1}


def test_an_effect_that_may_be_nothing_is_called_inconclusive():
    from bluemoon.report.explanation import is_inconclusive

    wide, slight, clear = (bluemoon.Interval(*ends) for ends in ((-1.9, 2.2), (-0.01, 0.02), (-0.7, -0.3)))
    assert [is_inconclusive(bluemoon.Sensitivity("k", 0.1, one)) for one in (wide, slight, clear)] == [
        True,
        False,
        False,
    ]


@pytest.mark.long
def test_the_interval_between_tests_has_a_sensitivity(models):
    result = bluemoon.load(models / "sis.sa").estimate(rarevent="ss", explain=True, seed=1)
    by_name = {entry.name: entry for entry in result.sensitivity}
    assert 1 < by_name["half"].interval.low < by_name["half"].interval.high < 2.6
    assert by_name["eta_v"].interval.holds(-0.51)
