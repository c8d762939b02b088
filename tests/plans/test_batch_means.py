"""What batch means say when no warm-up that can be afforded gets to the long run."""

from dataclasses import replace

import numpy as np
import pytest
from wells import sharing

import bluemoon
from bluemoon.estimation.context import Context
from bluemoon.model.faults import Fault
from bluemoon.options import Target, settings_of
from bluemoon.plans.batch_means import BatchMeans
from bluemoon.plans.lasting_modes import lasting_mode
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor


def cycles_of(model, query):
    """The problem of a long-run share, whose runs gain the time in the goal and the time in all."""
    return model.estimate(query, engine="onthefly", samples=2, seed=1).details.samplings[0].problem


def test_a_run_that_gets_stuck_after_all_leaves_only_a_glimpse():
    cycles = cycles_of(sharing(0, room=8), "S=? [ n0>=2 ]")
    rate = cycles.formulas.rare_rate
    base = cycles.recast(stop=False, rare_rate=0, common_rate=0, form=Form.SUM)

    def stuck(target, context):
        raise WalkFailed(Fault.ABSORBED, base.origin)

    context = Context(settings_of(), 1, Monitor())
    estimate = BatchMeans(base, None, rate, lambda problem: stuck, lambda steps: None)(Target(0.95, 0.2), context)
    assert not estimate.trusted
    assert "a few runs end in a state with no way out" in context.monitor.warnings[-1]


def test_a_slow_way_from_the_start_to_the_usual_states_outlasts_a_short_warm_up():
    model = bluemoon.loads("""ctmc module m on : bool; n : [0..5];
        [] !on -> 1e-6 : (on'=true);
        [] on & n<5 -> 1 : (n'=n+1);
        [] on & n>0 -> 3 : (n'=n-1);
        endmodule""")
    cycles = cycles_of(model, "S=? [ n=5 ]")
    start = cycles.layout.pack(np.zeros((1, 2), int))[0]
    endless = replace(cycles, origin=start, stop=False, rules=rules_for(cycles.model)._replace(may_be_cut=True))
    context = Context(settings_of(), 1, Monitor())
    assert "runs take longer to settle around (on=true" in lasting_mode(endless, 1e3, context)
    assert not lasting_mode(endless, 1e7, context)


def test_the_warm_up_in_a_mode_outlasts_a_well_inside_the_goal(monkeypatch):
    """Runs settle with none or about eight parts down. Beyond 20 lies a well that holds them for some 600 units."""
    names = [f"x{number}" for number in range(25)]
    commands = [f"[] {x}=0 -> failing/(25-down) : ({x}'=1); [] {x}=1 -> 1/down : ({x}'=0);" for x in names]
    model = bluemoon.loads(f"""ctmc formula down = {"+".join(names)};
        formula failing = down<4 ? 0.00218 : down<8 ? 456.0 : down<20 ? 0.128 : 3.08;
        module parts {" ".join(f"{x} : [0..1];" for x in names)} {" ".join(commands)} endmodule""")

    class Begun(Exception):
        pass

    def begin(plan, warm_up, target, context):
        raise Begun(plan._counts_entries, warm_up)

    monkeypatch.setattr(BatchMeans, "_lengthened", begin)
    with pytest.raises(Begun) as begun:
        model.estimate("S=? [ down>=21 ]", engine="onthefly", seed=1)
    counts_entries, warm_up = begun.value.args
    assert not counts_entries
    assert warm_up > 600
