import math

import pytest
from small_chains import RUIN, ruin, time_to_fill, walk

import bluemoon


@pytest.mark.parametrize("method", ["ci", "aci", "apmc"])
def test_the_width_asked_for_is_reached(method):
    result = walk(3).simulate(RUIN, simmethod=method, simwidth=0.01, seed=1)
    assert result.interval.holds(ruin(3))
    assert result.confidence == 0.99
    assert result.interval.high - result.value == pytest.approx(0.01, rel=0.05, abs=0)


def test_apmc_takes_hoeffdings_number_of_samples():
    result = walk(3).simulate(RUIN, simmethod="apmc", simapprox=0.02, simconf=0.05, seed=1)
    assert result.samples == math.ceil(math.log(40) / 0.0008)


def test_the_confidence_follows_from_samples_and_width():
    result = walk(2, down=1).simulate(RUIN, simmethod="aci", simsamples=10000, simwidth=0.0098, seed=1)
    assert result.confidence == pytest.approx(0.95, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    "query", ["P>0.15 [ x>0 U x=2 ]", "P>0.35 [ x>0 U x=2 ]", "P<0.5 [ G<=1 x<3 ]", "P>=0.5 [ G<=1 x<30 ]"]
)
def test_sprt_agrees_with_the_solver(query):
    model = walk(30)
    result = model.simulate(query, seed=1)
    assert (result.value, result.status, result.warnings) == (model.solve(query).value, "ok", [])


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("query", ['R{"lost"}=? [ C<=5 ]', 'R{"lost"}=? [ I=3 ]', "R=? [ F x=n ]", "P=? [ X x=2 ]"])
def test_rewards_and_next_agree_with_the_solver(kind, query):
    model = walk(3, kind=kind)
    result = model.simulate(query, simsamples=50000, simconf=1e-4, seed=1)
    assert result.interval.holds(model.solve(query).value)
    assert result.interval.high < 1.2 * result.value


def test_a_deadlocked_ctmc_ends():
    model = bluemoon.loads("ctmc module m x : [0..2]; [] x=0 -> 1 : (x'=1) + 3 : (x'=2); endmodule")
    for path in ("F x=1", "F>=2 x=1", "F[20,30] x=1"):
        assert model.simulate(f"P=? [ {path} ]", simconf=1e-4, seed=1).interval.holds(0.25)


def test_paths_that_are_cut_off_are_an_error():
    model = walk(6)
    with pytest.raises(bluemoon.Error, match="simpathlen"):
        model.simulate("R=? [ F x=n ]", simpathlen=100, seed=1)
    assert model.simulate("R=? [ F x=n ]", simpathlen=10**6, seed=1).interval.holds(time_to_fill(6))


def test_no_hit_is_no_proof():
    result = walk(30).simulate(RUIN, seed=1)
    assert (result.value, result.status) == (0, "not_seen")
    assert result.interval.high == pytest.approx(1 - 0.005 ** (1 / 1000), rel=1e-9, abs=0)
