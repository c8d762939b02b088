"""The engines spend no time on what a question does not need."""

import math

import pytest
from scipy import stats

import bluemoon
from bluemoon.engines import choice

COUNTER = """ctmc
    module count x : [0..10]; [up] x<10 -> 0.1 : (x'=x+1); [] x>0 & x<10 -> 0.01 : (x'=x-1); endmodule
    module other y : [0..9] init 3; [] y<9 -> 0.3 : (y'=y+1); [serve] y>0 -> 2 : (y'=y-1); endmodule
    module idle z : [0..3]; [ping] z<3 -> 5 : (z'=z+1); [] z=3 & x=0 -> 1 : (z'=0); [beat] x>0 -> 4 : true; endmodule
    rewards "served" [serve] true : 1; endrewards
    rewards "beats" [beat] true : 1; x>2 : 1; endrewards
    rewards "plain" [] true : 1; endrewards"""


def queues(count, size):
    """The first queue's arrivals depend a little on all the others, so none can be left out."""
    crowd = "+".join(f"q{n}" for n in range(count))
    rates = [f"1+1e-13*({crowd})", *["1"] * (count - 1)]
    modules = (
        f"module m{n} q{n} : [0..{size}]; [] q{n}<{size} -> {rate} : (q{n}'=q{n}+1);"
        f" [] q{n}>0 -> q{n} : (q{n}'=q{n}-1); endmodule"
        for n, rate in enumerate(rates)
    )
    return bluemoon.loads(f"ctmc {' '.join(modules)}")


@pytest.mark.parametrize(
    "query",
    [
        "P=? [ F<=10 x=10 ]", "P=? [ y>0 U x=2 ]", "P=? [ X x=1 ]", "S=? [ y=9 ]", "S=? [ y=0 ] / S=? [ x=10 ]",
        'R{"served"}=? [ S ]', 'R{"beats"}=? [ C<=3 ]', 'R{"beats"}=? [ F x=10 ]', 'R{"plain"}=? [ C<=2 ]',
        'P=? [ F[1,2] "init" ]', "filter(avg, P=? [ F<=1 x=10 ])", "P=? [ F<=1 P>0.01 [ X x=1 ] & y=4 ]",
    ],
)  # fmt: skip
def test_leaving_variables_out_changes_no_value(query, monkeypatch):
    whole = bluemoon.loads(COUNTER).solve(query, engine="explicit")
    monkeypatch.setattr(choice, "_SMALL", 1)
    less = bluemoon.loads(COUNTER).solve(query)
    assert less.value == pytest.approx(whole.value, rel=1e-9, abs=0)
    assert (less.states, less.transitions, less.warnings) == (whole.states, whole.transitions, whole.warnings)


def test_bystanders_are_neither_built_nor_counted_for_an_estimate():
    others = "".join(f"module b{n} y{n} : [0..99]; [] y{n}<99 -> 1 : (y{n}'=y{n}+1); endmodule " for n in range(5))
    model = bluemoon.loads(f"ctmc module m x : [0..10]; [] x<10 -> 0.1 : (x'=x+1); endmodule {others}")
    result = model.estimate("P=? [ F<=10 x=10 ]", validate=True, seed=1)
    assert (result.status, result.states, result.warnings) == ("ok", None, [])
    assert result.exact == pytest.approx(stats.poisson.sf(9, 1), rel=1e-9, abs=0)
    assert result.interval_at(0.9999).holds(result.exact)
    with pytest.raises(bluemoon.PropertyError, match="left variables out"):
        result.importance_vector()


@pytest.mark.long
def test_a_chain_that_is_set_to_be_large_is_given_up_early():
    model, query = queues(6, 12), "P=? [ F<=1 q0=9 ]"
    first = model.estimate(query, seed=1)
    assert "on the fly" in first.warnings[0]
    assert max(size_estimate.states for size_estimate in model._answerer.backend._size_estimates) < 10**6
    assert queues(2, 400).estimate(query, seed=1).states == 401**2


def test_generous_ranges_are_explored_to_the_usual_nine_digits():
    result = queues(3, 1000).solve("P=? [ F[5,5] q0>=12 ]")
    assert (result.method, result.status) == ("guided", "ok")
    assert result.value == pytest.approx(stats.poisson.sf(11, -math.expm1(-5)), rel=2e-9, abs=0)


def test_a_hopeless_chain_is_owned_up_to_with_what_to_type(cli, root, monkeypatch):
    monkeypatch.setenv("BLUEMOON_MEMORY", "4000")
    monkeypatch.setattr(choice, "may_be_for_modular", lambda backend: False)  # as if its parts were connected
    outcome = cli(root / "prism_models" / "data_centre.prism", "-pf", 'S=? [ "goal" ]')
    warning, error = (line for line in outcome.err.splitlines() if "states so far" in line)
    assert outcome.code == 1
    assert warning.endswith("use --rarevent ss auto")
    assert "only the engine 'explicit' would go on" in error
