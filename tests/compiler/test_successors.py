"""The compiled builder against a plain Python evaluation."""

import random

import pytest
from reference_models import RandomModel, transitions_of

import bluemoon

SHAPES = {
    "small": {"modules": 2, "commands": 3, "actions": ["", "", "a", "b"]},
    "products at run time": {"modules": 3, "commands": 6, "actions": ["", "a", "a", "a", "b"]},
    "many commands": {"modules": 2, "commands": 70, "actions": [""] * 9 + ["a"]},
    "several words": {"modules": 3, "commands": 5, "actions": ["", "a", "a"], "wide": True},
}


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("shape", SHAPES)
def test_random_models(shape, kind, seed):
    model = RandomModel(random.Random(f"{shape} {kind} {seed}"), kind, **SHAPES[shape])
    built = transitions_of(bluemoon.loads(model.text).chain())
    assert built == pytest.approx(model.transitions(), rel=1e-12, abs=0)


def coins(count, kind, weights):
    first = f"module m0 x0:[0..1]; [toss] x0=0 -> {weights[0]}:(x0'=1) + {weights[1]}:true; endmodule"
    return " ".join([kind, first, *(f"module m{n}=m0[x0=x{n}] endmodule" for n in range(1, count))])


def test_a_product_that_outgrows_the_buffer():
    chain = bluemoon.loads(coins(12, "dtmc", (0.5, 0.5))).chain()
    assert list(chain.matrix[[0]].data) == [2.0**-12] * 2**12


@pytest.mark.parametrize("count", [2, 5], ids=["written out", "at run time"])
@pytest.mark.parametrize("rate", ["1e-200", "1e200", "(1+x0)*1e-200"])
def test_a_product_outside_the_range_of_a_double_is_an_error(count, rate):
    with pytest.raises(bluemoon.ModelError, match="range of a double"):
        bluemoon.loads(coins(count, "ctmc", (rate, 1))).chain()


@pytest.mark.parametrize("count", [2, 5], ids=["written out", "at run time"])
@pytest.mark.parametrize("other", ["", "module idle [] true -> true; [] true -> true; endmodule"])
def test_a_product_of_probabilities_that_underflows_is_still_a_transition(count, other):
    model = bluemoon.loads(f"{coins(count, 'dtmc', (1e-200, 1))} {other}")
    assert model.solve("P>0 [ X x0=1 & x1=1 ]").value is True
    assert model.solve("P=? [ X x0=1 & x1=1 ]").status == "underflow"


@pytest.mark.parametrize("count", [2, 5], ids=["written out", "at run time"])
def test_a_zero_factor_drops_the_update(count):
    chain = bluemoon.loads(coins(count, "ctmc", (2, "x0"))).chain()
    assert transitions_of(chain) == {((0,) * count, (1,) * count): 2**count, ((1,) * count, (1,) * count): 1}


@pytest.mark.parametrize(
    "harmless",
    [
        "[] x=0 -> 0:(x'=7) + 1:true; endmodule",
        "[] x=1 -> (x'=7); endmodule",
        "[] x>0 & mod(2,x)=0 -> true; endmodule",
        "[a] true -> (x'=7); endmodule module blocker [a] false -> true; endmodule",
    ],
)
def test_a_fault_that_cannot_happen_is_no_error(harmless):
    assert transitions_of(bluemoon.loads(f"dtmc module m x:[0..1]; {harmless}").chain()) == {((0,), (0,)): 1}


def test_a_deadlock_gets_a_loop_that_earns_nothing_and_a_written_loop_is_no_deadlock():
    model = bluemoon.loads("""ctmc module m x:[0..2]; [] x=0 -> 1:(x'=1) + 3:(x'=2); [] x=1 -> 8:true; endmodule
        rewards [] true:1; endrewards""")
    assert model.solve('P=? [ F "deadlock" ]').value == pytest.approx(0.75, rel=1e-12, abs=0)
    assert model.solve("R=? [ S ]").value == pytest.approx(8 / 4, rel=1e-12, abs=0)
