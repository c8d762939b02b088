"""Rewards of both signs, rates beyond 32 bits, and Storm's operators."""

import math

import pytest
from explained_models import elasticities

import bluemoon

SHOP = """ctmc const double lam = 1; const double price = 3; const double fine = 5e5;
    module m x : [0..12]; [] x<12 -> lam : (x'=x+1); [sale] x>0 -> 3 : (x'=x-1); endmodule
    rewards "net" [sale] true : price; x=12 : -fine; true : x-1; endrewards
    rewards "in" [sale] true : price; true : x; endrewards
    rewards "out" x=12 : fine; true : 1; endrewards"""
OPERATORS = ["S", "C<=30", "I=4", "F x=5", "F (x=3 & (F x=0))"]


def by_two_structures(model, operator):
    return model.solve(f'R{{"in"}}=? [ {operator} ] - R{{"out"}}=? [ {operator} ]').value


@pytest.mark.parametrize("engine", [None, "explicit", "onthefly"])
def test_a_refund(models, engine):
    model, query = bluemoon.load(models / "refund.prism"), "R=? [ F s=2 ]"
    result = model.estimate(query, engine=engine, seed=1) if engine else model.solve(query)
    assert result.converged
    assert result.interval_at(0.9999).holds(7)
    assert result.value == pytest.approx(7, rel=0.25 if engine else 1e-12)


@pytest.mark.parametrize("operator", OPERATORS)
def test_gains_less_losses(operator):
    model, query = bluemoon.loads(SHOP), f'R{{"net"}}=? [ {operator} ]'
    exact = by_two_structures(model, operator)
    assert model.solve(query).value == pytest.approx(exact, rel=1e-9)
    assert model.solve(f'R{{"net"}}>{exact - 0.01} [ {operator} ] & R{{"net"}}<{exact + 0.01} [ {operator} ]').value
    for engine in ("explicit", "onthefly"):
        result = model.estimate(query, engine=engine, seed=1)
        assert result.converged
        assert result.interval_at(0.9999).holds(exact)
        assert result.interval.high - result.interval.low <= 0.2001 * abs(result.value)


def fair_game(stake):
    return bluemoon.loads(f"""dtmc module m s : [0..3];
        [] s=0 -> 0.5 : (s'=1) + 0.5 : (s'=2); [] s>0 -> (s'=3); endmodule
        rewards s>0 & s<3 : s=1 ? {stake} : -1e12; endrewards""")


@pytest.mark.parametrize(("stake", "value"), [("1e12", 0), ("1e12+2", 1)])
def test_the_bounds_say_what_cancelling_has_cost(stake, value):
    result = fair_game(stake).solve("R=? [ F s=3 ]")
    assert (result.value, result.status) == (value, "ok")
    assert result.interval == pytest.approx((value - 0.1, value + 0.1))
    assert "cancel" in result.warnings[0]


def test_an_estimate_of_nearly_nothing_is_not_ok():
    result = fair_game("1e12").estimate("R=? [ F s=3 ]", engine="onthefly", strategy="nosplit", seed=1)
    assert not result.converged
    assert any("cancel" in warning for warning in result.warnings)


def test_infinite_sides():
    model = bluemoon.loads(SHOP)
    assert model.solve('R{"net"}=? [ F x>12 ]').value == math.inf
    with pytest.raises(bluemoon.PropertyError, match="no value"):
        model.solve('R{"net"}=? [ C ]')


def test_a_difference_has_sensitivities_but_no_shares():
    model = bluemoon.loads(SHOP)
    exact = model.solve('R{"net"}=? [ S ]', explain=True)
    fines = model.solve("fine * S=? [ x=12 ]").value
    assert (exact.routes, elasticities(exact)["fine"]) == (None, pytest.approx(-fines / exact.value, rel=1e-4))
    estimate = model.estimate('R{"net"}=? [ S ]', explain=True, confidence=0.999, seed=1)
    assert all(entry.interval.holds(elasticities(exact)[entry.name]) for entry in estimate.sensitivity)


def test_what_cannot_take_losses_says_so():
    with pytest.raises(bluemoon.PropertyError, match="negative"):
        bluemoon.loads(SHOP).solve('R{"net"}=? [ C<=1 ]', engine="guided")
    with pytest.raises(bluemoon.ModelError, match="every reward"):
        bluemoon.loads("dtmc module m x : bool; [] true -> true; endmodule rewards true : -1; endrewards").solve(
            "R=? [ S ]"
        )


def test_a_rate_of_mass_action_may_pass_32_bits(models):
    result = bluemoon.load(models / "cubic_decay.prism").solve("P=? [ F<=3 n>=1300 ]")
    assert result.value == pytest.approx(0.0600518, rel=1e-6)


@pytest.mark.parametrize("rate", ["n*n*n", "pow(n,3)", "cube", "K*K*n/1", "max(n*n*n, 1)", "2*(n*n*n-n)/2+n", "big"])
def test_so_may_any_whole_number_that_serves_as_a_real_one(rate):
    model = bluemoon.loads(f"""ctmc const K = 100000; const double big = K*K*K; formula cube = n*n*n;
        module m n : [0..K] init K; [] n=K & cube/6>0 -> {rate} : (n'=0); endmodule rewards true : n*n; endrewards""")
    assert model.solve("R=? [ F n=0 ]").value == pytest.approx(1e-5, rel=1e-12, abs=0)


def test_a_variable_still_has_to_fit():
    with pytest.raises(bluemoon.ModelError, match="overflow"):
        bluemoon.loads("ctmc module m n : int init 100000; [] n>0 -> (n'=n*n*n); endmodule").chain()


def test_storms_operators_leave_names_alone(models, tmp_path):
    model = bluemoon.load(models / "small_queue.prism")
    queries = "LRA=? [ q=0 ]; T=? [ F q=3 ]; Tmax=? [ F q=3 ]; R=? [ LRA ]; T<12 [ F q=3 ]; LRA>0.6 [ q=0 ]"
    values = [model.solve(query).value for query in model.loads_properties(queries)]
    assert values == pytest.approx([8 / 15, 11, 11, 1, True, False])
    (query,) = model.loads_properties("const T = 2; const LRA = 1; T<3 & LRA=1 & P>0 [ F<=T q=LRA ]")
    assert model.solve(query).value is True
    model.exportmodel(tmp_path / "m.jani", properties="T=? [ F q=3 ]")
    read_back = bluemoon.load(tmp_path / "m.jani")
    assert read_back.solve(read_back.properties[0]).value == pytest.approx(11)


def test_a_matrix_may_have_negative_rewards():
    machine = bluemoon.from_matrix([[-1, 1], [3, -3]], kind="ctmc", rewards={"profit": [2, -10]})
    assert float(machine.solve("R=? [ S ]")) == pytest.approx(0.75 * 2 - 0.25 * 10, rel=1e-9)
