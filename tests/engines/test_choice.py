"""The tables of docs/architecture.md, row by row."""

import pytest
from small_chains import RUIN, repairable, walk

import bluemoon

ENDLESS = "ctmc module m n : int; [] true -> 1 : (n'=n+1); [] n>0 -> 3 : (n'=n-1); endmodule"


@pytest.mark.parametrize(
    ("options", "method"), [({}, "numerical"), ({"engine": "guided"}, "guided"), ({"ifun": "x"}, "guided")]
)
def test_the_engine_that_solves_a_small_chain(options, method):
    assert walk(9).solve("P=? [ F<=5 x=n ]", **options).method == method


def test_an_infinite_chain_is_explored_and_simulated_on_the_fly():
    model, query = bluemoon.loads(ENDLESS), "P=? [ F<=5 n=12 ]"
    solved, estimated = model.solve(query), model.estimate(query, seed=1)
    assert (solved.method, estimated.method, estimated.states) == ("guided", "restart", None)
    assert estimated.interval_at(0.9999).holds(solved.value)


@pytest.mark.parametrize(
    ("query", "options", "on_chain", "method"),
    [
        ("P>0 [ x>0 U x=n ]", {}, True, "numerical"),
        (RUIN, {"engine": "onthefly"}, False, "restart"),
        (RUIN, {"strategy": "bfs"}, True, "restart"),
        (RUIN, {}, True, "restart"),
        (RUIN, {"method": "effort"}, True, "effort"),
        (RUIN, {"method": "weighted"}, True, "weighted"),
        (RUIN, {"strategy": "nosplit"}, True, "montecarlo"),
    ],
)
def test_the_engine_and_method_that_estimate(query, options, on_chain, method):
    result = walk(6).estimate(query, seed=1, **options)
    assert (result.states is not None, result.method) == (on_chain, method)


@pytest.mark.parametrize("options", [{}, {"split": 4}])
def test_a_leap_changes_the_method_whoever_says_how_to_split(options):
    result = repairable(1e-9).estimate('S=? [ "down" ]', seed=1, **options)
    assert result.method == "weighted"
    assert "instead of RESTART" in result.warnings[0]
