"""Closed boxes, against the states that can really be reached."""

import numpy as np
import pytest
from scipy.sparse import csgraph
from small_chains import random_model

import bluemoon
from bluemoon.compiler.closure import closure_of, dead_box
from bluemoon.model.derived import operation, reading

SENDER = bluemoon.loads("""dtmc
    module packet hop : [0..3]; sent : [0..5];
      [tick] hop<3 & sent<5 -> (bad ? 0.9 : 0.1) : (sent'=sent+1) + (bad ? 0.1 : 0.9) : (hop'=hop+1) & (sent'=0);
      [tick] hop=3 | sent=5 -> true;
    endmodule
    module channel bad : bool; [tick] true -> 0.5 : (bad'=!bad) + 0.5 : true; endmodule""")._checked
LOST = operation("=", reading(SENDER, 1, SENDER.synchronisations[0].commands[0].place), 5)


@pytest.mark.parametrize("seed", range(40))
def test_a_closure_holds_every_state_that_can_be_reached(seed):
    model = random_model(seed)
    chain = model.chain()
    values = np.array(chain.states)[:, 0]
    for state, value in enumerate(values.tolist()):
        ((low, high),) = closure_of(model._checked, [(value, value)])
        reached = values[csgraph.breadth_first_order(chain.matrix, state, return_predecessors=False)]
        assert low <= reached.min() and reached.max() <= high


def test_what_cannot_change_stays_as_it_is():
    assert closure_of(SENDER, [(3, 3), (0, 0), (0, 0)]) == [(3, 3), (0, 0), (0, 1)]


def test_a_packet_that_has_arrived_cannot_be_lost():
    hop, _, bad = dead_box(SENDER, [3, 0, 0], LOST, lambda: None)
    assert (hop, bad) == ((3, 3), (0, 1))


@pytest.mark.parametrize("state", [[2, 0, 0], [0, 4, 1], [1, 5, 0]])
def test_no_box_is_dead_around_a_state_that_has_a_way_to_the_goal(state):
    assert dead_box(SENDER, state, LOST, lambda: None) is None
