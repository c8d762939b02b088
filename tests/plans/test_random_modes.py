"""Estimates against the solver, on random chains with several modes and with rates from 1e-300 to 1."""

import math
import random

import pytest

import bluemoon

QUERIES = ["S=? [ x=0 ]", "S=? [ x=top ]", "P=? [ x>0 U x=top ]", "R=? [ F x=top ]", "R=? [ S ]", "P=? [ F<=10 x=top ]"]


def chain_with_wells(rng):
    """Each well is a cycle of quick moves. Slow moves join the wells in a ring, and some more lead anywhere."""
    size = rng.randint(1, 3)
    top = rng.randint(2, 4) * size - 1
    reach = rng.choice([15, 80, 300])
    moves = [(x, x // size * size + (x + 1) % size, rng.uniform(0, 1)) for x in range(top + 1)]
    moves += [(x, (x + 1) % (top + 1), rng.uniform(0, reach)) for x in range(size - 1, top + 1, size)]
    moves += [(rng.randint(0, top), rng.randint(0, top), rng.uniform(0, reach)) for _ in range(rng.randint(0, 6))]
    commands = " ".join(f"[] x={source} -> {10**-power:.3g} : (x'={target});" for source, target, power in moves)
    return f"ctmc const top = {top}; module m x : [0..top] init 1; {commands} endmodule rewards true : x+1; endrewards"


@pytest.mark.long
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("seed", range(72))
def test_an_estimate_is_right_unless_a_double_cannot_hold_what_it_needs(engine, seed):
    model = bluemoon.loads(chain_with_wells(random.Random(seed)))
    query = QUERIES[seed % len(QUERIES)]
    exact = solved(model, query)
    result = model.estimate(query, engine=engine, seed=seed, jobs=1)
    if result.status != "ok":
        assert "range of a double" in " ".join(result.warnings)
        assert engine == "onthefly" or exact is None
    elif result.interval and exact != math.inf:
        low, high = result.interval_at(0.99999)
        assert low * (1 - 1e-6) <= exact <= high * (1 + 1e-6)
    else:
        assert result.value == exact


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_a_chance_far_below_the_doubles_is_reported_at_once(engine):
    model = bluemoon.loads("ctmc module m x : [0..3]; [] x<3 -> 1e-200 : (x'=x+1); [] x>0 -> 1 : (x'=0); endmodule")
    result = model.estimate("P=? [ F<=10 x=3 ]", engine=engine, seed=1, timeout=20)
    assert result.status == "underflow"


def solved(model, query):
    """None if the value is beyond the range of a double."""
    try:
        result = model.solve(query)
    except bluemoon.LimitError:
        return None
    return result.value if result.status == "ok" else None
