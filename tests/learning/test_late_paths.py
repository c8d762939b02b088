"""A learnt function loses no stretch of the time before a deadline, and its samples allow for heavy ones."""

import math

import numpy as np
import pytest
from networks import small

import bluemoon
from bluemoon.learning.particle import double_note
from bluemoon.learning.pilots import PilotPlan, grow_pilot, partly_put_off
from bluemoon.simulation.tilted import TIME


def pilot_of(model, query):
    result = model.estimate(query, strategy="learnt", engine="onthefly", samples=2, seed=1)
    simulator = result.details.main.setup.sampler.simulator.main
    return grow_pilot(PilotPlan(simulator, key="test"), generations=10_000, tick=lambda: None)


def test_a_pilot_that_gains_early_is_put_off_by_the_time_that_it_has_to_spare():
    """The walk takes one step up or ends, so the goal is reached just at the time 12, if at all."""
    model = bluemoon.loads("""dtmc module m
        x : [0..12]; ended : bool;
        [] x<12 & !ended -> 0.3 : (x'=x+1) + 0.7 : (ended'=true);
        [] x=12 | ended -> true;
        endmodule""")
    pilot = pilot_of(model, "P=? [ F<=100 x=12 ]")
    assert pilot.spare_time == 88

    later = partly_put_off(pilot, deadline=100)
    delays = double_note(later.particles, TIME) - double_note(pilot.particles, TIME)
    assert set(delays) == {0, 88}
    assert np.mean(delays > 0) == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize("query", ["P=? [ a+b>0 U b=6 ]", "P=? [ F[25,25] b>=4 ]"])
def test_a_pilot_has_no_time_to_spare_without_a_window_that_closes(query):
    pilot = pilot_of(small("ctmc"), query)
    assert pilot.gain > 0
    assert pilot.spare_time == 0


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 9))
def test_the_usual_samples_of_a_first_function_bring_nearly_all_of_the_value(models, seed):
    """A climb takes a fifth of the time, so the first pilots may all end theirs long before the deadline."""
    exact = 1.911046e-12  # from a twin that sorts the lengths
    model = bluemoon.load(models / "shortest_queue.prism")
    result = model.estimate("P=? [ F<=100 least=B ]", strategy="learnt", engine="onthefly", samples=2, seed=seed)
    batch = result.details.main.setup.sampler.batch("test", 200, math.inf, lambda steps: None)
    assert np.minimum(batch.rows[:, 0], 4 * exact).mean() > 0.85 * exact


def test_even_particles_claim_no_more_precision_than_was_asked_for():
    result = small("ctmc").estimate("P=? [ F<=40 b=6 ]", strategy="learnt", engine="onthefly", seed=1)
    sampling = result.details.main
    assert sampling.tally.samples >= sampling.setup.wary_samples > 0
    assert result.interval.high - result.interval.low > 0.18 * result.value
