"""The tables of docs/architecture.md, row by row."""

import pytest
from small_chains import RUIN, repairable, walk

import bluemoon
from bluemoon.chains.size_estimate import is_surely_infinite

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
    ("command", "is_infinite"),
    [
        ("true -> 1 : (n'=n+1)", True),
        ("k=0 & n<=0 -> 2*(k+1) : (n'=n-3) & (m'=m+1)", True),
        ("n<50000 -> 1 : (n'=n+1)", False),
        ("true -> max(50000-n, 0) : (n'=n+1) + 1 : true", False),
        ("m>-50000 -> 1 : (n'=n+1) & (m'=m-1)", False),
        ("k=1 -> 1 : (n'=n+1)", False),
        ("k=0 -> 1 : (n'=n+1) & (k'=1)", False),
        ("true -> 1 : (n'=min(n+1, 50000))", False),
        ("true -> 1 : (n'=n+0)", False),
    ],
)
def test_a_chain_is_known_to_be_infinite_only_if_an_update_can_go_on_for_ever(command, is_infinite):
    model = bluemoon.loads(f"ctmc module m n : int; m : int; k : [0..1]; [] {command}; endmodule")
    assert is_surely_infinite(model._checked) == is_infinite
    assert (model.solve("P=? [ F<=1 n=2 ]").method == "guided") == is_infinite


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
