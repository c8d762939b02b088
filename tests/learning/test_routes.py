"""No route to the goal is lost: not a branch of an "or", not a cut set, and not a rare detour."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from networks import assert_right, line, parts, small
from scipy import stats

import bluemoon
from bluemoon.engines import method_choice
from bluemoon.estimation import rehearsal
from bluemoon.estimation.approximate_values import ApproximateValues
from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.estimation.rivals import rehearsed_as_check
from bluemoon.importance.approaches import Approaches
from bluemoon.learning import branches, detours, structural_hint, training
from bluemoon.learning.equations import equations_at
from bluemoon.learning.inputs import FIRST_HINT
from bluemoon.learning.network import LINEAR_UNIT, OUTPUT_ROWS
from bluemoon.learning.particle import EXTRA_WORDS
from bluemoon.learning.rounds import Rounds
from bluemoon.learning.simulator import Workspace
from bluemoon.model.expressions import negation
from bluemoon.scouting import sketching
from bluemoon.statistics.intervals import Form, rare_gain
from bluemoon.support.monitor import Monitor

FIELD = """
    formula a0 = x0=0; formula a1 = x1=0; formula a2 = x2=0;
    formula b0 = x3=0 & (a0|a1); formula b1 = x4=0 & (a0|a1|a2); formula b2 = x5=0 & (a1|a2);
    formula c0 = x6=0 & (b0|b1); formula c1 = x7=0 & (b0|b1|b2); formula c2 = x8=0 & (b1|b2);
    label "cut" = !(c0|c1|c2) | x0+x4+x8+x9>=4;"""


def is_cut(down):
    reached = [True] * 3
    for column in range(3):
        reached = [not down[3 * column + row] and any(reached[max(row - 1, 0) : row + 2]) for row in range(3)]
    return not any(reached) or down[0] + down[4] + down[8] + down[9] >= 4


def chance_of_cut(chances):
    cuts = np.array([down for down in itertools.product([0, 1], repeat=10) if is_cut(down)])
    return float(np.where(cuts, chances, 1 - chances).prod(axis=1).sum())


def test_the_hint_for_connectivity_is_the_chance_of_a_cut():
    failures = np.geomspace(1e-4, 1e-2, 10)
    chances = failures / (failures + 1)
    result = parts(failures, np.ones(10), FIELD).estimate('S=? [ "cut" ]', strategy="learnt", engine="onthefly", seed=1)
    assert_right(result, chance_of_cut(chances))

    problem = result.details.samplings[0].problem
    (dynamics,) = problem.dynamics(True, Monitor())
    downs = np.random.default_rng(1).random((40, 10)) < 0.2
    particles = np.pad(problem.layout.pack(downs), ((0, 0), (0, EXTRA_WORDS)))
    expected = [-math.log(chance_of_cut(np.where(down, 1, chances))) for down in downs]
    assert Workspace.of(dynamics).distances(particles) == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_the_hint_lets_a_condition_in_the_way_cease_and_is_exact_for_a_move_that_changes_two():
    hands_over = "module both [] x0=1 & x6=0 -> 1 : (x0'=0) & (x6'=1); endmodule"
    declarations = " ".join(f"global x{k} : [0..1];" for k in range(7))
    failures = " ".join(f"[] x{k}=0 -> 1e-3 : (x{k}'=1); [] x{k}=1 -> 1 : (x{k}'=0);" for k in range(7))
    model = bluemoon.loads(f"ctmc {declarations} module each {failures} endmodule {hands_over}")
    query = "S=? [ (x0=1 & x1=1 & x2=1 | x3=1 & x4=1 & x5=1) & x6=0 ]"
    result = model.estimate(query, strategy="learnt", engine="onthefly", seed=1)
    assert_right(result, float(model.solve(query)))

    problem = result.details.samplings[0].problem
    (dynamics,) = problem.dynamics(True, Monitor())
    workspace = Workspace.of(dynamics)
    states = np.array([[1, 1, 1, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0, 1], [0, 1, 1, 0, 0, 0, 0]])
    particles = np.pad(problem.layout.pack(states), ((0, 0), (0, EXTRA_WORDS)))
    before, after, unhindered = workspace.distances(particles)
    assert after - unhindered == pytest.approx(-math.log(structural_hint._UNDONE), rel=1e-3)

    _, changes = equations_at(dynamics, workspace, particles[:1]).stencils.changes_of_moves(1, dynamics.encoding.size)
    assert changes[:, [FIRST_HINT]].max() == pytest.approx(after - before, rel=1e-5)


def test_each_branch_of_an_or_is_learnt():
    result = line([0.4, 0.5, 0.3, 0.45]).estimate("S=? [ q1>=30 | q2>=17 | q3>=26 ]", seed=1)
    assert len(result.details.samplings[0].setup.sampler.simulator.branches) == 3
    assert_right(result, 0.5**30 + 0.3**17 + 0.45**26)


def test_the_branches_of_what_sets_a_flag_are_learnt():
    def text(room):
        return f"""ctmc module m a : [0..{room}]; b : [0..{room}]; lost : bool;
            [] a<{room} -> 1 : (a'=a+1); [] a>0 -> 3 : (a'=a-1); [] b<{room} -> 1 : (b'=b+1); [] b>0 -> 9 : (b'=b-1);
            [] a=20 | b=10 -> 1 : (lost'=true); endmodule"""

    model = bluemoon.loads(text(25))
    result = model.estimate("P=? [ F<=50 lost ]", strategy="learnt", engine="onthefly", seed=1)
    assert len(result.details.samplings[0].setup.sampler.simulator.branches) == 2
    assert_right(result, float(model.solve("P=? [ F<=50 lost ]")))


BREAKDOWN = """ctmc module m a : [0..25]; b : [0..25]; up : bool init true;
    [] a<25 -> 1 : (a'=a+1);
    [] a>0 & b<25 -> 3 : (a'=a-1) & (b'=b+1);
    [] b>0 & up -> 4 : (b'=b-1);
    [] up -> 1e-14 : (up'=false);
    [] !up -> 0.05 : (up'=true);
    endmodule"""


@pytest.mark.long
@pytest.mark.parametrize("query", ["S=? [ b=25 ]", "P=? [ F<=100 b=25 ]"])
@pytest.mark.parametrize("seed", range(5))
def test_a_breakdown_that_no_pilot_meets_is_tried(query, seed):
    model = bluemoon.loads(BREAKDOWN)
    without = float(bluemoon.loads(BREAKDOWN.replace("1e-14", "1e-40")).solve(query))
    exact = float(model.solve(query))
    assert exact > 1.5 * without
    assert_right(model.estimate(query, strategy="learnt", engine="onthefly", seed=seed), exact)


@pytest.mark.long
def test_a_detour_that_is_not_learnt_is_named_and_the_result_is_not_ok(monkeypatch):
    monkeypatch.setattr(training, "_MOST_SURPRISES", 0)
    result = bluemoon.loads(BREAKDOWN).estimate("S=? [ b=25 ]", strategy="learnt", engine="onthefly", seed=1)
    assert result.status == "stopped"
    assert any("underrates a route" in warning and "up=false" in warning for warning in result.warnings)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_common_move_that_the_function_shuns_is_found(seed, monkeypatch):
    def shunning(rounds, spread):
        """Only the function to sample with is spoilt. It rates a state far too low if the switch is on."""
        simulator = sampler(rounds, spread)
        parameters = simulator.network.parameters.copy()
        parameters[-OUTPUT_ROWS - 1, LINEAR_UNIT] -= 15
        return replace(simulator, network=simulator.network._replace(parameters=parameters))

    sampler = Rounds._sampler
    monkeypatch.setattr(Rounds, "_sampler", shunning)
    monkeypatch.setattr(training, "_MOST_SURPRISES", 0)
    switch = "module n on : bool; [] !on -> 0.01 : (on'=true); [] on -> 5 : (on'=false); endmodule"
    model = line([0.5, 0.4], more=switch + " formula jobs = q0 + q1 + (on ? 1 : 0);")
    query = "filter(state, P=? [ jobs>0 U q1>=20 ], q0=1 & jobs=1)"
    result = model.estimate(query, strategy="learnt", engine="onthefly", seed=seed)
    if result.converged:  # the function was then so far above its ceiling there that the change did nothing
        assert_right(result, float(model.solve(query)))
    else:
        assert any("underrates a route" in warning and "on=true" in warning for warning in result.warnings)


def busy_line():
    """It stays busy by keeping a few jobs on their way, and never by waiting in one state."""
    model = line([0.25, 0.2, 0.3], room=12, more="formula jobs = q0+q1+q2;")
    return model, "filter(state, P=? [ G<=60 jobs>0 ], q0=1 & jobs=1)"


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_staying_busy_is_not_steered_towards_its_opposite(seed):
    model, query = busy_line()
    result = model.estimate(query, strategy="learnt", engine="onthefly", seed=seed)
    assert_right(result, float(model.solve(query)))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_hint_that_points_the_wrong_way_gives_no_wrong_result(seed, monkeypatch):
    gap = Approaches.gap
    monkeypatch.setattr(Approaches, "gap", lambda self, goal: gap(self, negation(goal)))
    model, query = busy_line()
    result = model.estimate(query, strategy="learnt", engine="onthefly", seed=seed, timeout=60)
    if result.converged:
        assert_right(result, float(model.solve(query)))
    else:
        assert result.warnings


def test_the_hint_after_one_move_follows_from_that_before_it():
    model = parts(np.geomspace(1e-4, 1e-2, 10), np.ones(10), FIELD)
    result = model.estimate('P=? [ F[9,9] "cut" ]', strategy="nosplit", engine="onthefly", samples=2)
    problem = result.details.samplings[0].problem
    (dynamics,) = problem.dynamics(True, Monitor())
    workspace = Workspace.of(dynamics)
    down = np.array([[0, 1, 0, 0, 0, 1, 0, 0, 0, 0]])
    particles = np.pad(problem.layout.pack(np.vstack([down, down ^ np.eye(10, dtype=int)])), ((0, 0), (0, EXTRA_WORDS)))
    own, *targets = workspace.distances(particles)
    _, changes = equations_at(dynamics, workspace, particles[:1]).stencils.changes_of_moves(1, dynamics.encoding.size)
    assert own + changes.toarray()[:, FIRST_HINT] == pytest.approx(targets, rel=1e-4)


def predators_and_prey(colours):
    """Their numbers swing about half of the room. The colours do not matter."""
    kinds = range(colours)
    lines = [f"{kind}{c} : [0..224] init {112 // colours};" for kind in "hl" for c in kinds]
    for c in kinds:
        lines.append(f"[] h{c}>0 & prey<224 -> 1.11*h{c} : (h{c}'=h{c}+1);")
        lines.append(f"[] l{c}>0 -> 1.11*l{c} : (l{c}'=l{c}-1);")
        for d in kinds:
            lines.append(f"[] h{c}>0 & l{d}>0 & predators<224 -> 2*h{c}*l{d}/224 : (h{c}'=h{c}-1) & (l{d}'=l{d}+1);")
    prey, predators = ("+".join(f"{kind}{c}" for c in kinds) for kind in "hl")
    return bluemoon.loads(
        f"ctmc formula prey = {prey}; formula predators = {predators}; module whole {' '.join(lines)} endmodule"
    )


@pytest.mark.long
def test_a_first_hit_by_a_fluke_does_not_hold_up_learning():
    query = "P=? [ F<=6 predators=0 ]"
    result = predators_and_prey(2).estimate(query, seed=7005, timeout=120)
    assert_right(result, float(predators_and_prey(1).solve(query)))


@pytest.mark.long
@pytest.mark.parametrize("seed", [5, 11, 12])
def test_runs_that_go_a_long_way_round_beyond_a_barrier_are_counted(seed):
    model = bluemoon.loads("""ctmc formula calls = a+b+c; module tiers a : [0..44] init 1; b : [0..44]; c : [0..44];
        [] calls<44 -> (calls<28 ? 0.384 : 3.75) : (a'=a+1);
        [] a>0 & b<44 -> 1.87 : (a'=a-1) & (b'=b+1);
        [] b>0 & c<44 -> 1.46 : (b'=b-1) & (c'=c+1);
        [] c>0 -> 1 : (c'=c-1);
        endmodule""")
    query = "P=? [ calls>0 U a=0 & b=1 & c=43 ]"
    result = model.estimate(query, strategy="learnt", engine="onthefly", precision="10%", seed=seed)
    assert_right(result, float(model.solve(query)))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_function_is_cut_off_at_the_value_of_a_plateau(seed):
    model = bluemoon.loads("""ctmc module queue n : [0..200] init 1;
        [] n>0 & n<200 -> (n<30 ? 0.5 : 2) : (n'=n+1);
        [] n>0 & n<200 -> 1 : (n'=n-1);
        endmodule""")
    query = "P=? [ n>0 U n=200 ]"
    result = model.estimate(query, strategy="learnt", engine="onthefly", seed=seed)
    assert_right(result, float(model.solve(query)))
    sampling = result.details.samplings[0]
    beyond_barrier = sampling.problem.layout.pack(np.arange(50, 200)[:, None])
    values = sampling.setup.sampler.simulator.main.values_of(beyond_barrier)
    assert np.exp(values) == pytest.approx(1, rel=0.1)


@pytest.mark.long
def test_a_slow_total_of_fast_species_gets_even_launches():
    model = bluemoon.loads("""ctmc module cell
        a : int init 0; b : int init 0; c : int init 0; d : int init 0; e : int init 0;
        [] true -> 4.62 : (a'=a+1);
        [] a>0 -> 0.704*a : (a'=a-1) & (b'=b+1);
        [] b>0 -> 0.234*b : (b'=b-1) & (a'=a+1);
        [] b>0 -> 0.861*b : (b'=b-1) & (c'=c+1);
        [] c>0 -> 0.378*c : (c'=c-1) & (b'=b+1);
        [] c>0 -> 29.7*c : (c'=c-1) & (d'=d+1);
        [] d>0 -> 18.8*d : (d'=d-1) & (c'=c+1);
        [] d>0 -> 1.25*d : (d'=d-1) & (e'=e+1);
        [] e>0 -> 0.756*e : (e'=e-1);
        endmodule""")
    # All that comes in leaves through the last species, whose count is Poisson in the long run.
    assert_right(model.estimate("S=? [ e>=38 ]", seed=101), stats.poisson.sf(37, 4.62 / 0.756))


@pytest.mark.long
def test_first_hits_that_were_a_fluke_do_not_keep_the_function_flat():
    """With this seed, pilots get to the goal under a function that is far too flat, and then no fit of theirs does."""
    widths = 1, 2, 4, 6, 10, 16
    arrivals = 12, 3, 6, 0.375, 0.8, 0.03
    departures = 1, 0.5, 2, 0.25, 1, 0.1
    classes = [
        f"""module class_n{k} n{k} : [0..{240 // width}];
            [] used+{width}<=240 -> {arrival} : (n{k}'=n{k}+1); [] n{k}>0 -> {departure}*n{k} : (n{k}'=n{k}-1);
            endmodule"""
        for k, (width, arrival, departure) in enumerate(zip(widths, arrivals, departures, strict=True), 1)
    ]
    used = "+".join(f"{width}*n{k}" for k, width in enumerate(widths, 1))
    model = bluemoon.loads(f"ctmc formula used = {used}; {' '.join(classes)}")

    weights = [1.0]  # of each bandwidth in use, by the recursion of Kaufman and Roberts
    for total in range(1, 241):
        terms = zip(widths, arrivals, departures, strict=True)
        weights.append(sum(w * a / d * weights[total - w] for w, a, d in terms if w <= total) / total)
    result = model.estimate("S=? [ used+4>240 ]", seed=547626611)
    assert_right(result, sum(weights[237:]) / sum(weights))
    assert result.importance == "learnt"


@pytest.mark.parametrize("count", [200, 4096])
def test_a_sample_of_moves_stands_for_all_though_most_are_negligible(count):
    """Each move changes some of twelve flags, which are each unlikely to change."""
    changes = np.array(list(itertools.product([0, 1], repeat=12))).sum(axis=1)
    chances = 0.003**changes * 0.997 ** (12 - changes)
    sample = detours._PrioritySample(chances)
    picked, weights = sample.order[:count], sample.weights(count)
    assert (changes[picked] == 1).sum() == 12
    assert weights @ chances[picked] == pytest.approx(1, rel=0.01)
    assert weights.sum() == pytest.approx(len(chances), rel=0.3 if count < len(chances) else 1e-12)


def chance_of_a_burst(fading, clearing, hop, tries):
    """That all tries fail on the channel of this hop, which no earlier channel has any bearing on."""
    step = np.array([[1 - fading, fading], [clearing, 1 - clearing]])
    failing = np.diag([0.05, 0.9]) @ step
    at_arrival = np.linalg.matrix_power(step, hop)[0]
    return float((at_arrival @ np.linalg.matrix_power(failing, tries)).sum())


def over_bursty_channels(seed, **options):
    """The chance that a packet is still on its way after 30 slots, as an estimate and as it is."""
    fading = [0.0066, 0.018, 0.012, 0.0038, 0.0033, 0.0097, 0.0029, 0.0049]
    clearing = [0.79, 0.73, 0.8, 0.64, 0.67, 0.74, 0.8, 0.66]
    channels = [
        f"""module channel{k} bad{k} : bool;
            [tick] !bad{k} -> {fading[k]} : (bad{k}'=true) + {1 - fading[k]:.4f} : true;
            [tick] bad{k} -> {clearing[k]} : (bad{k}'=false) + {1 - clearing[k]:.2f} : true; endmodule"""
        for k in range(8)
    ]
    is_bad = " | ".join(f"(hop={k + 1} & bad{k})" for k in range(8))
    model = bluemoon.loads(f"""dtmc formula loss = ({is_bad}) ? 0.9 : 0.05;
        module packet hop : [1..9]; sent : [0..14];
            [tick] hop<9 & sent<14 -> loss : (sent'=sent+1) + 1-loss : (hop'=hop+1) & (sent'=0);
            [tick] hop=9 | sent=14 -> true;
        endmodule {" ".join(channels)}""")
    result = model.estimate("P=? [ G<=30 hop<9 ]", engine="onthefly", seed=seed, **options)
    # This leaves out the delays by earlier losses, which change the sum by 0.3%.
    return result, sum(chance_of_a_burst(fading[k], clearing[k], k, tries=14) for k in range(8))


@pytest.mark.long
def test_a_lost_channel_is_found_among_many_that_step_together():
    """With this seed, the rounds end with a function that knows only the bursts on the last channel."""
    assert_right(*over_bursty_channels(seed=316, strategy="learnt"))


@pytest.mark.long
def test_a_channel_that_is_lost_by_degrees_does_not_go_unnoticed():
    """With this seed, the function underrates each step of the likeliest burst, but none by much."""
    result, exact = over_bursty_channels(seed=350, strategy="learnt")
    assert not result.converged or result.value == pytest.approx(exact, rel=0.2, abs=0)


@pytest.mark.long
def test_a_sketch_knows_a_bad_channel_in_all_its_cells_though_steps_are_dear(monkeypatch):
    """Otherwise a burst looks like any other loss, and the trees through it are too heavy ever to be met."""
    monkeypatch.setattr(sketching, "_WORK", sketching._WORK / 3)  # as if there were one more channel
    result, exact = over_bursty_channels(seed=1, method="weighted")
    problem = result.details.samplings[-1].problem
    assert problem.sketch(Monitor()).cells.joint >= problem.features.sizes > 0
    assert_right(result, exact)


@pytest.fixture
def short_particles(monkeypatch):
    """Their samples gain a third of what they should, and the chain gives no bound that would show it."""
    draw = branches.BranchedSimulator.draw
    monkeypatch.setattr(branches.BranchedSimulator, "draw", lambda *arguments: draw(*arguments) / 3)
    monkeypatch.setattr(ChainProblem, "least_gain", lambda *arguments: 0.0)


@pytest.mark.usefixtures("short_particles")
@pytest.mark.parametrize("samples", [None, 4000])
def test_another_method_takes_over_from_particles_that_gain_too_little(samples, monkeypatch):
    monkeypatch.setattr(method_choice, "_WORK_OF_LEARNING", 0)
    monkeypatch.setattr(method_choice, "_HEAVY_TAILS", math.inf)
    monkeypatch.setattr(ApproximateValues, "is_solved", False)
    model, query = small("ctmc"), "P=? [ a>0 U b=6 ]"
    result = model.estimate(query, seed=1, samples=samples)
    assert any("is used after all" in warning for warning in result.warnings)
    assert result.method != "particles"
    assert_right(result, float(model.solve(query)))


def test_no_function_is_learnt_where_the_true_values_are_at_hand(monkeypatch):
    monkeypatch.setattr(method_choice, "_WORK_OF_LEARNING", 0)
    monkeypatch.setattr(method_choice, "_HEAVY_TAILS", math.inf)
    model, query = small("ctmc"), "P=? [ a>0 U b=6 ]"
    result = model.estimate(query, seed=1)
    assert result.method != "particles"
    assert_right(result, float(model.solve(query)))


@pytest.mark.usefixtures("short_particles")
def test_particles_that_were_asked_for_and_gain_too_little_are_not_ok(monkeypatch):
    monkeypatch.setattr(ChainProblem, "is_hard_to_learn", True)
    result = small("ctmc").estimate("P=? [ a>0 U b=6 ]", strategy="learnt", seed=1)
    assert (result.method, result.status) == ("particles", "stopped")
    assert any("have missed a route that importance sampling took" in warning for warning in result.warnings)


def queue_with_larger_batches(groups):
    """Each group is a number of parts and their size. Batches grow with the total size of the parts that are down."""
    lost = "+".join(f"{size}*x{k}" for k, (_, size) in enumerate(groups))
    variables = [f"x{k} : [0..{count}];" for k, (count, _) in enumerate(groups)]
    commands = [
        f"[] x{k}<{count} -> 2.4e-5*({count}-x{k}) : (x{k}'=x{k}+1); [] x{k}>0 -> 0.0978*x{k} : (x{k}'=x{k}-1);"
        for k, (count, _) in enumerate(groups)
    ]
    return bluemoon.loads(f"""ctmc formula lost = {lost};
        module whole {" ".join(variables)} q : [0..29]; {" ".join(commands)}
            [] q<29 -> 1 : (q'=min(q+1+floor(lost/9), 29));
            [] q>0 -> 5 : (q'=q-1);
        endmodule""")


@pytest.mark.long
def test_large_parts_that_the_function_takes_for_small_ones_are_not_lost():
    """With this seed, it knows one of three large parts, and a brief rehearsal is too rough to show the gap."""
    apart = queue_with_larger_batches([(1, 9 if k in (14, 20, 21) else 1) for k in range(31)])
    counted = queue_with_larger_batches([(28, 1), (3, 9)])
    assert_right(apart.estimate("S=? [ q=29 ]", seed=9014), float(counted.solve("S=? [ q=29 ]")))


def test_a_rival_is_rehearsed_until_it_would_show_a_small_loss(monkeypatch):
    rehearsals = []

    def noted(rival, *arguments):
        longer = rehearsed_as_check(rival, *arguments)
        rehearsals.extend(rare_gain(setup.rehearsal, Form.PROBABILITY) for setup in (rival, longer))
        return longer

    monkeypatch.setattr(ChainProblem, "is_hard_to_learn", True)
    monkeypatch.setattr(rehearsal, "_HITS", 10)
    monkeypatch.setattr(method_choice, "rehearsed_as_check", noted)
    small("ctmc").estimate("P=? [ a>0 U b=6 ]", strategy="learnt", seed=1)
    brief, longer = rehearsals
    assert longer.error / longer.value < 0.1 < brief.error / brief.value
