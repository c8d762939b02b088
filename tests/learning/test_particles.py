"""Particles give the right mean under any value function."""

import numpy as np
import pytest
from networks import assert_right, small

import bluemoon
from bluemoon.learning import fitting
from bluemoon.learning.network import OUTPUT_ROWS
from bluemoon.plans import on_the_fly
from bluemoon.plans.fates import Returns

QUERIES = [
    "P=? [ a+b>0 U b=6 ]",
    "P=? [ F<=40 b=6 ]",
    "P=? [ F<=1500 a=7 & b>=5 ]",
    "P=? [ a<7 U[20,30] b>=5 ]",
    "P=? [ F[25,25] b>=4 ]",
    "P=? [ F<=60 a=7 | b=6 ]",
    "S=? [ b>=5 ]",
    'R{"backlog"}=? [ C<=30 ]',
    'R{"backlog"}=? [ I=20 ]',
    'R{"time"}=? [ F b=6 ]',
]


@pytest.fixture
def poor_fits(monkeypatch):
    """Each fit is spoilt by a random amount."""
    improved = fitting.Fit.improved
    generator = np.random.default_rng(1)

    def spoilt(self, network):
        fitted = improved(self, network)
        parameters = fitted.network.parameters.copy()
        parameters[:-OUTPUT_ROWS, 0] += generator.normal(0, 0.08, len(parameters) - OUTPUT_ROWS)
        return fitted._replace(network=fitted.network._replace(parameters=parameters))

    monkeypatch.setattr(fitting.Fit, "improved", spoilt)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("query", QUERIES)
def test_a_poor_function_leaves_the_mean_right(poor_fits, kind, engine, query):
    model = small(kind)
    result = model.estimate(query, strategy="learnt", engine=engine, precision="10%", seed=1)
    assert (result.method, result.importance) == ("particles", "learnt")
    assert_right(result, float(model.solve(query)))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("query", ["S=? [ b>=5 ]", 'R{"time"}=? [ F a=7 & b=6 ]'])
def test_the_same_without_regeneration(poor_fits, monkeypatch, kind, query):
    monkeypatch.setattr(on_the_fly, "usual_regeneration_state", lambda *arguments: Returns())
    monkeypatch.setattr("bluemoon.plans.fates._regeneration_state_of", lambda *arguments, preferred: None)
    monkeypatch.setattr(on_the_fly.ModelProblem, "is_quick_to_approximate", lambda *arguments: False)
    model = small(kind)
    result = model.estimate(query, strategy="learnt", engine="onthefly", precision="8%", seed=1)
    assert any("batch means" in line for line in result.details.log)
    assert_right(result, float(model.solve(query)))


def test_a_chain_from_a_matrix():
    size = 60
    matrix = np.diag(np.full(size, 1.0), k=1) + np.diag(np.full(size, 2.0), k=-1)
    model = bluemoon.from_matrix(matrix, kind="ctmc", labels={"top": [size], "bottom": [0]}, initial=1)
    result = model.estimate('P=? [ !"bottom" U "top" ]', strategy="learnt", seed=1)
    assert result.importance == "learnt"
    assert_right(result, 1 / (2**size - 1))


def test_a_goal_that_cannot_be_reached_is_not_seen():
    model = bluemoon.loads("""ctmc module m a : int; b : int; c : int;
        [] true -> 1 : (a'=a+2); [] a>0 -> 2 : (a'=a-2) & (b'=b+2); [] b>0 -> 2 : (b'=b-2) & (c'=c+2);
        [] c>0 -> 2 : (c'=c-2); endmodule""")
    result = model.estimate("P=? [ F<=2 c=21 ]", strategy="learnt", samples=20, seed=1)
    assert (result.status, result.value) == ("not_seen", None)


def test_a_fault_of_the_model_is_reported_with_its_place():
    model = bluemoon.loads("""ctmc module m x : [0..20] init 1; y : [0..3];
        [] x>0 -> 1 : (x'=min(x+1, 20)) + 3 : (x'=x-1);
        [] x>12 -> 1 : (y'=y+4); endmodule""")
    with pytest.raises(bluemoon.ModelError, match="y"):
        model.estimate("P=? [ x>0 U x=20 & y=0 ]", strategy="learnt", engine="onthefly", seed=1)
