"""Long-lived modes of models that have no chain: the search for them, the answers, and what is said of doubts."""

import numpy as np
import pytest
from networks import assert_right, line, parts
from scipy import stats
from wells import collapsing, crashing, ratchet, sharing, washboard

import bluemoon
from bluemoon.compiler.layout import Layout
from bluemoon.estimation.model_problem import Scouting
from bluemoon.model.operators import evaluate
from bluemoon.plans import fates
from bluemoon.plans.cores import Core
from bluemoon.plans.modes import Modes
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor


def modes_of(model):
    """Those that plain runs and outposts find, with no sketch."""
    query = f"P=? [ F<=1 {model.variables[0]}>=1 ]"
    problem = model.estimate(query, strategy="nosplit", engine="onthefly", samples=2).details.samplings[0].problem
    endless = problem.recast(terminal_reward=0, common_rate=1, form=Form.SUM)
    endless = endless.recast(rules=problem.rules._replace(timed=False), scouting=Scouting.PUT_OFF)
    return Modes(endless, [], lambda steps: None, Monitor())


def totals(modes):
    """The sum of the variables in each mode."""
    return [int(modes.problem.layout.unpack(mode.state[None]).sum()) for mode in modes.found]


@pytest.mark.parametrize("model", [sharing(0), sharing(1e-5), line([0.8, 0.8, 0.8], room=300)])
def test_runs_from_all_outposts_find_their_way_back(model):
    modes = modes_of(model)
    assert len(modes.found) == 1
    assert not modes.doubt


@pytest.mark.parametrize("slowdown", [3e-4, 1e-4])
def test_outposts_show_a_mode_behind_a_barrier(slowdown):
    """More jobs come than go from 89 on, or from 153."""
    usual, remote = totals(modes_of(sharing(slowdown)))
    assert usual < 5 and remote > 180


def test_a_mode_among_parts_needs_no_state_that_runs_return_to():
    modes = modes_of(collapsing(60, 25, 0.05, 3))
    assert [total > 50 for total in totals(modes)] == [False, True]


def test_a_core_and_its_formula_hold_in_the_same_states():
    model = sharing(0, room=40)._checked
    layout = Layout(model.variables)
    generator = np.random.default_rng(1)
    usual = layout.pack(generator.binomial(40, 0.5, (500, 3)))
    core = Core.of(layout, usual, layout.pack(np.zeros((1, 3), int))[0])
    values = generator.integers(8, 33, (300, 3))
    formula = core.formula(model, model.synchronisations[0].commands[0].place)
    assert core.holds(layout.pack(values)).tolist() == [evaluate(formula, row) for row in values.tolist()]
    assert 0.7 < core.holds(usual).mean() < 0.95


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize(("top", "ridge", "slip"), [(45, 10, 1e-6), (27, 8, 1e-13)])
def test_a_mode_that_outlasts_any_run(engine, top, ridge, slip):
    model, query = ratchet(top, ridge, slip), "S=? [ k=0 ]"
    assert_right(model.estimate(query, engine=engine, seed=1), float(model.solve(query)))


@pytest.mark.long
def test_a_mode_deep_inside_the_goal():
    query = "S=? [ down>=8 ]"
    exact = float(collapsing(36, 16, 0.1, 4, counted=True).solve(query))
    assert exact > 1000 * 0.1**8
    assert_right(collapsing(36, 16, 0.1, 4).estimate(query, seed=1), exact)


def test_a_way_into_a_mode_that_no_plain_run_takes():
    """Even with all parts down, only one run in a million crashes."""
    query = "S=? [ down>=12 ]"
    exact = float(crashing(44, counted=True).solve(query))
    assert exact > 10 * 0.2**12
    assert_right(crashing(44).estimate(query, seed=1), exact)


def test_a_state_of_many_like_parts_is_named_with_the_one_that_differs():
    layout = Layout(crashing(44)._checked.variables)
    (state,) = layout.pack(np.ones((1, 45), int))
    assert layout.describe_briefly(state) == "(x0=1, x1=1, x2=1, x3=1, x4=1, x5=1, x6=1, halt=1, ...)"


def test_a_run_that_has_ended_in_all_that_matters_gets_a_value():
    channels = [
        f"module c{k} bad{k} : bool; [tick] true -> 0.5 : (bad{k}'=!bad{k}) + 0.5 : true; endmodule" for k in "012"
    ]
    model = bluemoon.loads(f"""dtmc
        formula loss = (hop=0 & bad0) | (hop=1 & bad1) | (hop=2 & bad2) ? 0.3 : 0.05;
        module packet hop : [0..3]; sent : [0..9];
          [tick] hop<3 & sent<9 -> loss : (sent'=sent+1) + 1-loss : (hop'=hop+1) & (sent'=0);
          [tick] hop=3 | sent=9 -> true;
        endmodule {" ".join(channels)}""")
    result = model.estimate("P=? [ F sent=9 ]", engine="onthefly", seed=1)
    assert_right(result, float(model.solve("P=? [ F sent=9 ]")))
    assert not result.truncated


@pytest.mark.long
def test_one_large_part_among_many_like_it():
    def hall(air):
        return f"""module hall heat : [0..40];
            [] heat<40 -> 4 : (heat'=heat+1); [] heat>0 -> 0.01+{air} : (heat'=heat-1); endmodule"""

    sizes = [0.3] * 12 + [6] + [0.3] * 12
    model = parts([1e-5] * 25, [0.1] * 25, hall("+".join(f"{size}*(1-x{k})" for k, size in enumerate(sizes))))
    small = "module small n : [0..24]; [] n<24 -> 1e-5*(24-n) : (n'=n+1); [] n>0 -> 0.1*n : (n'=n-1); endmodule"
    twin = parts([1e-5], [0.1], small + " " + hall("6*(1-x0)+0.3*(24-n)"))
    assert_right(model.estimate("S=? [ heat=40 ]", seed=1), float(twin.solve("S=? [ heat=40 ]")))


def assert_marked(result, words):
    assert result.status != "ok"
    assert words in " ".join(result.warnings)


URN = bluemoon.loads("""ctmc module m k : [0..1200] init 600;
    [] k>0 & k<1200 -> 1200-k : (k'=k+1) + k : (k'=k-1); endmodule""")


def test_a_chain_whose_ways_out_all_underflow_is_solved():
    result = URN.estimate("P=? [ F k=0 ]", seed=1)
    assert (result.value, result.method) == (pytest.approx(0.5, rel=1e-6), "numerical")
    assert "the chain is solved instead" in " ".join(result.warnings)


def test_without_the_chain_that_proves_no_zero():
    result = URN.estimate("P=? [ F k=0 ]", engine="onthefly", seed=1)
    assert result.value is None
    assert_marked(result, "beyond the range of a double")


def test_modes_that_are_too_many_leave_the_result_marked(monkeypatch):
    monkeypatch.setattr("bluemoon.plans.modes.MOST_REGENERATION_STATES", 1)
    assert_marked(sharing(3e-4).estimate("S=? [ jobs>=2 ]", seed=1), "runs can settle in many long-lived modes")


@pytest.mark.long
def test_runs_that_drift_away_for_ever_leave_the_result_marked():
    commands = " ".join(f"[] true -> (a+b+c<60 ? 0.1 : 2) : ({n}'={n}+1); [] {n}>0 -> 1 : ({n}'={n}-1);" for n in "abc")
    model = bluemoon.loads(f"ctmc module m a : int init 0; b : int init 0; c : int init 0; {commands} endmodule")
    assert_marked(model.estimate("S=? [ a+b+c>=8 ]", seed=1), "neither come back nor settle")


def test_modes_whose_cores_overlap_raise_a_doubt():
    modes = modes_of(sharing(3e-4, kinds=5))
    remote = modes.found[-1]
    assert remote.core and not modes.doubt
    modes._add(fates.Mode(remote.state.copy(), remote.core))
    assert "cannot be told from another" in modes.doubt


def test_a_mode_with_no_known_way_out_leaves_the_result_marked(monkeypatch):
    monkeypatch.setattr(Modes, "ends_of", lambda self, run: set())
    assert_marked(sharing(3e-4).estimate("S=? [ jobs>=12 ]", seed=1), "no way is known out of the mode around")


@pytest.mark.long
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_more_wells_than_can_have_hubs(monkeypatch, engine):
    monkeypatch.setattr("bluemoon.chains.modes.MOST_REGENERATION_STATES", 1)
    monkeypatch.setattr("bluemoon.plans.modes.MOST_REGENERATION_STATES", 1)
    model, query = washboard(4, slip=2e-5), "S=? [ k=4 ]"
    assert_right(model.estimate(query, engine=engine, precision="60%", seed=1), float(model.solve(query)))


def test_gains_that_overflow_leave_the_result_marked(monkeypatch):
    monkeypatch.setattr(Modes, "_search", lambda modes: None)
    assert_marked(ratchet(45, 10, 1e-6).estimate("S=? [ k=0 ]", engine="onthefly", seed=1), "range of a double")


def test_runs_that_may_get_lost_beyond_the_scout_leave_the_result_marked(monkeypatch):
    monkeypatch.setattr("bluemoon.scouting.sketch.Sketch.frontier_chance", lambda sketch, monitor: 1e-3)
    model = bluemoon.loads("ctmc module m x : [0..12]; [] x<12 -> 1 : (x'=x+1); [] x>0 -> 4 : (x'=x-1); endmodule")
    result = model.estimate("S=? [ x=12 ]", engine="onthefly", seed=1)
    assert_marked(result, "into more states than could be scouted")


def test_what_a_hub_itself_gains_is_not_dropped():
    model = bluemoon.loads("""ctmc module m x : [0..3];
        [] x=0 -> 1 : (x'=2) + 1 : (x'=3); [] x=1 -> 1 : (x'=2); [] x=2 -> 1 : (x'=1); endmodule""")
    for goal in ("x=1", "x=2"):
        assert_right(model.estimate(f"S=? [ {goal} ]", engine="onthefly", seed=1), 0.25)


@pytest.mark.long
def test_particles_do_not_vouch_for_a_time_that_rare_long_stays_decide():
    model = bluemoon.loads("""ctmc module m x : [0..9] init 1;
        [] x>0 & x<9 -> 1 : (x'=x+1); [] x>1 -> 5 : (x'=x-1); [] x=1 -> 1e-7 : (x'=0); [] x=0 -> 1e-9 : (x'=1);
        endmodule""")
    assert_marked(model.estimate("S=? [ x=9 ]", strategy="learnt", seed=1), "a single unlikely transition")
    assert_right(model.estimate("S=? [ x=9 ]", seed=1), float(model.solve("S=? [ x=9 ]")))


@pytest.mark.long
def test_particles_that_gain_less_than_a_lower_bound_leave_the_result_marked(monkeypatch):
    model, query = line([0.3, 0.4], room=15), "P=? [ F<=5 q1=10 ]"
    too_much = 3 * float(model.solve(query))
    monkeypatch.setattr("bluemoon.estimation.chain_problem.ChainProblem.least_gain", lambda problem, monitor: too_much)
    assert_marked(model.estimate(query, strategy="learnt", seed=1), "gain less than the chain shows that they must")


@pytest.mark.long
def test_a_leg_that_needs_a_finer_precision_keeps_its_samples():
    result = collapsing(36, 16, 0.1, 4).estimate("S=? [ down>=8 ]", precision="10%", seed=1)
    drawn = [sampling.problem for sampling in result.details.samplings if sampling.tally.samples]
    assert len(set(drawn)) == len(drawn)
    assert_right(result, float(collapsing(36, 16, 0.1, 4, counted=True).solve("S=? [ down>=8 ]")))


@pytest.mark.long
def test_a_run_that_drains_through_fast_reactions_is_not_adrift():
    """Molecules pass through five forms, of which the first two swap quickly. Each count is Poisson in the long run."""
    model = bluemoon.loads("""ctmc module m a : int; b : int; c : int; d : int; e : int;
        [] true -> 3 : (a'=a+1);
        [] a>0 -> 80*a : (a'=a-1) & (b'=b+1);
        [] b>0 -> 40*b : (b'=b-1) & (a'=a+1);
        [] b>0 -> b : (b'=b-1) & (c'=c+1);
        [] c>0 -> c : (c'=c-1) & (d'=d+1);
        [] d>0 -> d : (d'=d-1) & (e'=e+1);
        [] e>0 -> e : (e'=e-1);
        endmodule""")
    assert_right(model.estimate("S=? [ e>=12 ]", seed=1), stats.poisson.sf(11, 3))
