"""The search for the modes of a chain."""

import numpy as np
import pytest
from small_chains import tandem, two_wells, walk
from wells import ratchet, washboard

import bluemoon
from bluemoon.chains.modes import MOST_REGENERATION_STATES, regeneration_states_of, usual_regeneration_state
from bluemoon.engines.backend import Backend
from bluemoon.support.monitor import Monitor


def chain_of(model):
    return Backend(model._checked).chain(Monitor())


def regeneration_states_beside_the_start(model):
    """The values of the first variable in the regeneration states, and whether those are all."""
    chain = chain_of(model)
    found = regeneration_states_of(chain.jumps, chain.mask_of(0), np.ones(chain.size, bool), Monitor())
    return sorted(chain.layout.column(chain.packed[found.states], 0).tolist()), found.are_all


@pytest.mark.parametrize("slip", [1e-2, 1e-13, 1e-300])
def test_a_mode_is_found_however_deep_it_is(slip):
    regeneration_states, are_all = regeneration_states_beside_the_start(ratchet(45, 10, slip))
    assert regeneration_states in ([44], [45])
    assert are_all


def test_each_of_many_wells_gets_a_hub():
    assert regeneration_states_beside_the_start(washboard(12)) == (list(range(2, 13)), True)


def test_a_mode_that_a_lucky_walk_leaves_early_is_found():
    """A run stays in the second well for some 1e5 steps. One walk in five or ten is out of it after LONG_RUN."""
    for climb in np.linspace(1.78, 1.88, 40):
        model = bluemoon.loads(f"""ctmc module wells k : [0..60];
            [] k<60 -> (k<16 ? 0.25 : k<32 ? {climb} : 0.6) : (k'=k+1);
            [] k>0 -> 1 : (k'=k-1);
            endmodule""")
        regeneration_states, _ = regeneration_states_beside_the_start(model)
        assert regeneration_states in ([31], [32], [33]), climb


def test_too_many_wells_are_reported_as_such():
    regeneration_states, are_all = regeneration_states_beside_the_start(washboard(2 * MOST_REGENERATION_STATES))
    assert len(regeneration_states) > MOST_REGENERATION_STATES
    assert not are_all


@pytest.mark.parametrize("model", [walk(500, start=0), tandem(30), two_wells(3)])
def test_a_chain_whose_runs_soon_come_back_has_none(model):
    chain = chain_of(model)
    (usual,) = usual_regeneration_state(chain.jumps, 0, np.zeros(chain.size, bool), Monitor()).states
    found = regeneration_states_of(chain.jumps, chain.mask_of(usual), np.ones(chain.size, bool), Monitor())
    assert found.states == []
    assert found.steps < 100 * chain.size + 10_000


def test_runs_that_soon_end_have_no_usual_hub():
    chain = chain_of(walk(20))
    ends = chain.layout.column(chain.packed, 0) == 0
    assert usual_regeneration_state(chain.jumps, 0, ends, Monitor()).states == []
