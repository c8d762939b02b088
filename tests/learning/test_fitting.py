"""The residuals of a value function, and their slopes."""

import math

import numba
import numpy as np
import pytest
from networks import line, small
from wells import sharing

import bluemoon
from bluemoon.compiler.probe import run_probe
from bluemoon.learning import census as census_module
from bluemoon.learning.ceiling import NO_CEILING, Ceiling
from bluemoon.learning.census import census_of, forgets_early
from bluemoon.learning.derivatives import find_residuals, find_slopes
from bluemoon.learning.directions import directions_of
from bluemoon.learning.equations import equations_at
from bluemoon.learning.inputs import GROUP
from bluemoon.learning.network import HINGED, OUTPUT_ROWS, Network, rough_exp, straight_network
from bluemoon.learning.particle import double_note
from bluemoon.learning.scaling import scaling_of, survey_of
from bluemoon.learning.simulator import Workspace, particles_at
from bluemoon.simulation.tilted import TIME
from bluemoon.support.monitor import Monitor


def equations_for(model, query):
    problem = model.estimate(query, strategy="nosplit", engine="onthefly", samples=2).details.samplings[0].problem
    (dynamics,) = problem.dynamics(False, Monitor())
    usual = census_of(dynamics, "test", lambda steps: None).usual[:200]
    return problem, dynamics, usual, equations_at(dynamics, Workspace.of(dynamics), usual)


def errors_of(network, equations):
    values, residuals = np.empty((2, equations.count_of_states))
    find_residuals(network, equations, values, residuals)
    return values, residuals


def test_residuals_are_those_of_the_bellman_equation():
    problem, dynamics, usual, equations = equations_for(small("ctmc"), "P=? [ a+b>0 U b=6 ]")
    _, residuals = errors_of(straight_network(dynamics.encoding, -0.7), equations)
    for (a, b, on), residual in zip(problem.layout.unpack(usual).tolist(), residuals, strict=True):
        moves = [((0.2 if on else 0.08) * (a < 7), a + 1, b), (0.25 * (a > 0), a - 1, b + 1), (0.3 * (b > 0), a, b - 1)]
        moves.append((0.05, a, b))
        later = sum(rate * math.exp(-0.7 * (6 - second)) for rate, first, second in moves if first + second)
        expected = math.log(later / sum(rate for rate, _, _ in moves)) + 0.7 * (6 - b)
        assert residual == pytest.approx(expected, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("marks", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("query", ["P=? [ a+b>0 U b=6 ]", "P=? [ F[20,40] b=6 ]", 'R{"backlog"}=? [ C<=30 ]'])
@pytest.mark.parametrize("has_plateau", [False, True])
def test_slopes_agree_with_differences(kind, query, marks, has_plateau):
    _, dynamics, _, equations = equations_for(small(kind), query)
    generator = np.random.default_rng(2)
    parameters = generator.normal(0, 0.1, (dynamics.encoding.size + OUTPUT_ROWS, len(HINGED))).astype(np.float32)
    network = Network(parameters, NO_CEILING, marks, 0.5)
    if has_plateau:
        values, _ = errors_of(network, equations)
        network = network._replace(ceiling=Ceiling.flat(values.mean()))
    directions = directions_of(scaling_of(survey_of(equations, dynamics.encoding), dynamics.encoding), parameters)
    slopes = np.empty((2, equations.count_of_states, directions.size), np.float32)
    find_slopes(network, equations, directions, 0, np.empty_like(parameters), *slopes)

    amounts = generator.normal(0, 1e-3, directions.size)
    change = directions.change(amounts, len(parameters)).astype(np.float32)
    above, below = (errors_of(network._replace(parameters=parameters + sign * change), equations) for sign in (1, -1))
    for own, high, middle, low in zip(slopes, above, errors_of(network, equations), below, strict=True):
        is_smooth = np.abs(high - 2 * middle + low) < (1e-4 if has_plateau else np.inf)  # a ceiling makes a kink
        assert is_smooth.mean() > 0.7
        differences = (high - low)[is_smooth] / 2
        assert np.linalg.norm(own[is_smooth] @ amounts - differences) < 0.02 * np.linalg.norm(differences)


def test_a_function_as_a_formula_has_the_same_values():
    model = small("ctmc")
    result = model.estimate("P=? [ F<=40 b=6 ]", strategy="learnt", engine="onthefly", seed=1)
    sampling = result.details.samplings[0]
    learnt = sampling.setup.sampler.simulator.main
    states = sampling.problem.layout.pack(np.array([[a, b, a % 2] for a in range(8) for b in range(GROUP + 3)]))
    written = sampling.problem.splitting_by(learnt)
    trials = np.pad(states, ((0, 0), (0, len(written.start) - states.shape[1])))
    assert run_probe(written.probe, trials)
    assert written.importance_of(trials) == pytest.approx(learnt.values_of(states), rel=1e-3, abs=1e-3)


def test_no_state_is_worth_much_more_than_the_best_known_one_that_is_as_far():
    _, dynamics, usual, _ = equations_for(small("ctmc"), "P=? [ F<=500 b=6 ]")
    workspace = Workspace.of(dynamics)
    distances = workspace.distances(usual)
    known = np.linspace(0, 6, 100)
    lure = straight_network(dynamics.encoding, 5.0)._replace(ceiling=Ceiling.over(known, -20 * known, 6))
    excess = workspace.values(lure, usual) + 20 * distances
    assert len(set(distances)) > 2
    assert ((excess > 0) & (excess < 12)).all()


@pytest.mark.parametrize(("load", "forgets"), [(0.5, True), (1.5, False)])
def test_a_stable_queue_forgets_early_and_a_growing_one_does_not(load, forgets):
    _, dynamics, _, _ = equations_for(line([load], room=400), "P=? [ F[300,300] q0=400 ]")
    census = census_of(dynamics, "test", lambda steps: None)
    assert forgets_early(census, dynamics, Workspace.of(dynamics)) == forgets


def test_the_rough_exponential_has_seven_digits():
    exponents = np.random.default_rng(1).uniform(-350, 350, 2000)
    compiled = numba.njit(lambda exponent: rough_exp(exponent))
    assert [compiled(exponent) for exponent in exponents] == pytest.approx(np.exp(exponents), rel=3e-7, abs=0)


@pytest.mark.parametrize(("rate", "hints"), [("x0+x1+x2>=2 ? 0.9 : 1e-4", 2), ("1+x0+x1+x2", 1)])
def test_a_rate_that_jumps_by_a_combination_of_common_failures_gets_a_hint(rate, hints):
    parts = "".join(
        f"module m{n} x{n} : [0..1]; [] x{n}=0 -> 0.04 : (x{n}'=1); [] x{n}=1 -> 1 : (x{n}'=0); endmodule "
        for n in range(3)
    )
    demand = f"module d q : [0..9]; [] q<9 -> ({rate}) : (q'=q+1); [] q>0 -> 9 : (q'=q-1); endmodule"
    _, dynamics, *_ = equations_for(bluemoon.loads(f"ctmc {parts} {demand}"), "P=? [ F<=10 q=9 ]")
    assert dynamics.encoding.hints == hints


@pytest.mark.parametrize(("slowdown", "hints"), [(0, 1), (1, 2)])
def test_a_wall_gets_a_hint_only_if_runs_touch_it(slowdown, hints):
    _, dynamics, *_ = equations_for(sharing(slowdown, room=30), "P=? [ F<=1e5 n0>=29 ]")
    assert dynamics.encoding.hints == hints


def test_a_very_long_run_fills_no_memory_and_is_sampled_evenly(monkeypatch):
    model = bluemoon.loads("""ctmc module m x : [0..9];
        [] x<9 -> 1 : (x'=x+1); [] x>0 -> 100 : (x'=x-1); endmodule""")
    problem = model.estimate("P=? [ F<=200000 x=9 ]", engine="onthefly", samples=2, seed=1).details.samplings[0].problem
    (dynamics,) = problem.dynamics(False, Monitor())
    held = []

    def noted(dynamics, arrivals):
        held.append(len(arrivals.trials))
        return particles_at(dynamics, arrivals)

    monkeypatch.setattr(census_module, "_MOST_HELD", 1024)
    monkeypatch.setattr(census_module, "particles_at", noted)
    census = census_of(dynamics, "test", lambda steps: None)
    assert census.steps_per_run == pytest.approx(400_000, rel=0.05)
    assert 512 <= max(held) <= 1024
    times = double_note(census.usual, TIME)
    assert np.quantile(times, [0.25, 0.5, 0.75]) == pytest.approx([50_000, 100_000, 150_000], rel=0.15)
