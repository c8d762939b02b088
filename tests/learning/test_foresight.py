"""Where all modules step together, a value function is told what the counts are about to be."""

import pytest
from networks import assert_right

import bluemoon
from bluemoon.learning.foresight import foresight_of
from bluemoon.model.operators import evaluate

SLOTS = """dtmc
    formula room = 30-q;
    module weather wet : bool; [slot] true -> 0.1 : (wet'=!wet) + 0.9 : true; endmodule
    module source a : [0..5]; [slot] true -> (wet ? 0.2 : 0.1) : (a'=5) + (wet ? 0.8 : 0.9) : (a'=0); endmodule
    module queue q : [0..30];
      [slot] q+a>=2 -> (q'=min(q+a-2, 30));
      [slot] q+a<2 -> (q'=0);
    endmodule
"""


def _foresight(text):
    model = bluemoon.loads(text)._checked
    return foresight_of(model, model.names["room"])


@pytest.mark.parametrize(("state", "hints"), [((False, 5, 7), [20, 10]), ((True, 0, 1), [30, 0])])
def test_the_hints_are_the_next_distance_and_the_next_counts(state, hints):
    assert [evaluate(hint, state) for hint in _foresight(SLOTS).hints] == hints


def test_only_what_bears_on_a_later_draw_is_still_shown():
    assert _foresight(SLOTS).spent == {1, 2}
    assert _foresight(SLOTS.replace("wet ? 0.2", "q>3 ? 0.2").replace("wet ? 0.8", "q>3 ? 0.8")).spent == {1}


@pytest.mark.parametrize("change", [("dtmc", "ctmc"), ("[slot] q+a<2", "[] q+a<2")])
def test_nothing_is_foreseen_unless_all_step_together(change):
    assert _foresight(SLOTS.replace(*change)) == ((), frozenset())


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "restart"])
@pytest.mark.parametrize("query", ["P=? [ F<=40 q=30 ]", "S=? [ q>=28 ]"])
def test_estimates_are_right(query, method):
    model = bluemoon.loads(SLOTS)
    result = model.estimate(query, strategy="learnt", method=method, engine="onthefly", seed=1)
    assert_right(result, float(model.solve(query)))
