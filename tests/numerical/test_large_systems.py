"""Sparse elimination and iteration, each forced in turn, on independent components with a known joint answer."""

import math
from fractions import Fraction

import pytest
from exact_chains import solve_exactly

import bluemoon
from bluemoon.numerical import choice

COUNT = 9
DOWN = "+".join(f"d{n}" for n in range(COUNT))


@pytest.fixture(params=["elimination", "iteration"])
def method(request, monkeypatch):
    if request.param == "iteration":
        monkeypatch.setattr(choice.Planner, "plan", lambda *_: None)
    return request.param


def components(failure):
    first = f"module c0 d0:[0..1]; [] d0=0 -> {failure}:(d0'=1); [] d0=1 -> (d0'=0); endmodule"
    others = " ".join(f"module c{n}=c0[d0=d{n}] endmodule" for n in range(1, COUNT))
    return bluemoon.loads(f"ctmc {first} {others} formula down={DOWN}; rewards true:1; endrewards")


def answers(failure):
    """By symmetry, the number of components that are down is a birth-and-death chain."""
    failure = Fraction(failure)
    up = [(COUNT - k) * failure for k in range(COUNT)]
    rows = [
        [(up[k] + k) * (j == k) - up[k] * (j == k + 1) - k * (j == k - 1) for j in range(COUNT)] for k in range(COUNT)
    ]
    resistances = [math.prod(j / up[j] for j in range(1, k + 1)) for k in range(COUNT)]
    return {
        f"S=? [ down={COUNT} ]": (failure / (1 + failure)) ** COUNT,
        f"R=? [ F down={COUNT} ]": solve_exactly(rows, [1] * COUNT)[0],
        f"filter(max, P=? [ down>0 U down={COUNT} ], down=1)": 1 / Fraction(sum(resistances)),
    }


@pytest.mark.parametrize("failure", ["1", "1e-2", "1e-9", "1e-33"])
def test_nine_digits(method, failure):
    model = components(failure)
    for query, expected in answers(failure).items():
        result = model.solve(query)
        assert result.status == "ok", query
        assert result.value == pytest.approx(float(expected), rel=1e-9, abs=0), query
        assert (result.interval is not None) == (method == "iteration"), query


@pytest.mark.parametrize("method", ["iteration"], indirect=True)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("failure", ["3", "0.3", "1e-4"])
def test_the_bounds_of_an_iteration_hold_the_truth(method, failure, tolerance):
    model = components(failure)
    for query, expected in answers(failure).items():
        interval = model.solve(query, tolerance=tolerance).interval
        assert interval.low <= expected <= interval.high, query
        assert interval.high - interval.low <= 2 * tolerance * expected, query


@pytest.mark.parametrize("method", ["iteration"], indirect=True)
def test_an_iteration_that_runs_out_says_so(method, monkeypatch):
    monkeypatch.setattr(choice, "USUAL_PATIENCE", choice.Patience(most=64))
    model = bluemoon.loads("dtmc module m x:[0..900] init 300; [] x>0&x<900 -> .5:(x'=x+1) + .5:(x'=x-1); endmodule")
    result = model.solve("P=? [ F x=900 ]")
    assert (result.status, result.converged) == ("stopped", False)
    assert "stopped short of the tolerance" in result.warnings[-1]
    assert result.interval is None or result.interval.low <= 1 / 3 <= result.interval.high
