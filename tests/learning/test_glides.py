"""Glides keep the mean right, and are taken only where they help."""

import numpy as np
import pytest
from networks import assert_right, small
from scipy import stats

import bluemoon
from bluemoon.compiler.calls import beyond
from bluemoon.compiler.layout import Layout
from bluemoon.learning import rounds
from bluemoon.learning.inputs import encoding_of
from bluemoon.learning.known_tilts import UNCHANGED, kind_of
from bluemoon.learning.spans import GlidePlan
from bluemoon.model.checked import Variable
from bluemoon.model.expressions import Type
from bluemoon.support.jit import kernel

QUERIES = [
    "P=? [ a+b>0 U b=6 ]",
    "P=? [ F<=40 b=6 ]",
    "P=? [ a<7 U[20,30] b>=5 ]",
    "P=? [ G<=60 a+b>0 ]",
    "S=? [ b>=5 ]",
    'R{"backlog"}=? [ C<=30 ]',
]


@pytest.mark.long
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("query", QUERIES)
def test_stale_tilts_leave_the_mean_right(monkeypatch, kind, engine, query):
    monkeypatch.setattr(rounds, "best_glide_plan", lambda **arguments: GlidePlan(span=4, reach=0.0, step_cost=30.0))
    model = small(kind)
    result = model.estimate(query, strategy="learnt", engine=engine, precision="8%", seed=1)
    assert _simulator_of(result).span == 4
    assert_right(result, float(model.solve(query)))


def _simulator_of(result):
    return result.details.samplings[0].setup.sampler.simulator.main


@pytest.mark.long
def test_particles_glide_among_large_populations():
    declarations = " ".join(f"x{n} : int init 50;" for n in range(7))
    moves = " ".join(f"[] x{n}>0 -> x{n} : (x{n}'=x{n}-1) & (x{n + 1}'=x{n + 1}+1);" for n in range(6))
    ends = "[] true -> 50 : (x0'=x0+1); [] x6>0 -> x6 : (x6'=x6-1);"
    model = bluemoon.loads(f"ctmc module m {declarations} {moves} {ends} endmodule")
    result = model.estimate("S=? [ x6>=100 ]", seed=1)
    assert _simulator_of(result).span > 1
    assert_right(result, stats.poisson.sf(99, 50))


def test_no_glide_passes_a_state_from_which_a_rare_move_wins():
    model = bluemoon.loads("""ctmc module m q : [0..60] init 1; lost : bool;
        [] q>0 & q<60 -> 1 : (q'=q+1) + 1.6 : (q'=q-1);
        [] q>0 & !lost -> (q>=30 ? 1e-3 : 0) : (lost'=true) + 0.1 : true;
        endmodule""")
    query = "P=? [ q>0 U lost ]"
    result = model.estimate(query, strategy="learnt", engine="onthefly", seed=1)
    assert _simulator_of(result).reach > 0
    assert_right(result, float(model.solve(query)))


@kernel
def _kind(encoding, state, flips):
    return kind_of(encoding, beyond(state, 0), beyond(flips, 0))


def test_moves_are_of_one_kind_just_if_they_do_the_same():
    ranges = [9, 2, 3, 1, 2**30, 2**30, 1, 9]
    layout = Layout([Variable(f"x{n}", Type.INT, 0, high) for n, high in enumerate(ranges)])
    encoding = encoding_of(layout, hints=1)
    generator = np.random.default_rng(1)
    kinds = {}
    for _ in range(3000):
        old = generator.integers(0, np.minimum(ranges, 9) + 1)
        new = np.clip(old + generator.integers(-2, 3, len(old)) * (generator.random(len(old)) < 0.25), 0, ranges)
        effect = tuple(
            after - before if high > 3 or after == before else (before, after)
            for before, after, high in zip(old, new, ranges, strict=True)
        )
        state, target = layout.pack(np.array([old, new]))
        kinds.setdefault(effect, set()).add(_kind(encoding, state, state ^ target))
    assert kinds[(0,) * len(ranges)] == {UNCHANGED}
    assert all(len(found) == 1 for found in kinds.values())
    assert len(set.union(*kinds.values())) == len(kinds)
