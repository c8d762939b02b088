"""One plain run: the times at which it changes state, and the valuations that it enters."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.excursion import Excursion
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.clocks.moments import LATEST
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.engines.backend import Backend
from bluemoon.errors import Place, PropertyError, Source
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.importance.derived import Importance
from bluemoon.model.expressions import literal
from bluemoon.model.quantities import Window
from bluemoon.monitor import Monitor
from bluemoon.randomness import stream
from bluemoon.simulation.alias import alias_table
from bluemoon.simulation.chain_walkers import ChainSimulator
from bluemoon.simulation.clock import Clock
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.stepwise import run_stepwise
from bluemoon.simulation.tracing import trace
from bluemoon.simulation.walker import Simulator, WalkFailed
from bluemoon.statistics.intervals import Form


def path_on_chain(chain: ExplicitChain, steps: int, time: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    origin, nothing = int(np.random.default_rng(seed).choice(chain.initial)), np.zeros(chain.size)
    excursion = Excursion.of(chain, origin, nothing > 0, nothing).timed(Window(0, min(time, LATEST)))
    simulator = ChainSimulator(excursion, alias_table(excursion.jumps), Importance(np.zeros(len(excursion.terminal))))
    states, times = _trials(simulator, steps, seed).T
    return times.view(np.float64).copy(), chain.layout.unpack(chain.packed[np.append(origin, states[1:])])


def path_on_model(
    backend: Backend, steps: int, time: float, seed: int, monitor: Monitor
) -> tuple[np.ndarray, np.ndarray]:
    model, layout = backend.model, Layout(backend.model.variables)
    origin = np.random.default_rng(seed).choice(initial_states(model, layout, monitor))
    function = Clockwork(model, layout.numbers(origin), monitor) if model.automaton else backend.successors(monitor)
    origin = function.start if isinstance(function, Clockwork) else origin
    rules = Rules(Clock(0.0, min(time, LATEST), model.kind == "dtmc", 0.0), True, 0.0, steps + 1, True, False)
    problem = ModelProblem(function, origin, literal(0, Place(Source.of("", ""), 0)), rules, Form.SUM)
    try:
        trials = _trials(problem.compiled, steps, seed)
    except WalkFailed as failure:
        problem.explain(failure)
    return problem.compiled.times_of(trials).copy(), function.layout.unpack(trials)


def paths_with_actions(
    backend: Backend, steps: int, time: float, seed: int, monitor: Monitor
) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[str, ...], bool]]:
    """Without end: the times, the valuations, each step's action or module, and whether it ends in a deadlock."""
    model, layout = backend.model, Layout(backend.model.variables)
    if model.automaton or not backend.has_commands:
        raise PropertyError("-simpath needs a DTMC or a CTMC with commands; in Python, sample_path takes any model")
    ways = (replace(w, action=f"[{w.action}]" if w.action else w.parts[0][0].module) for w in model.synchronisations)
    function = SuccessorFunction(replace(model, synchronisations=tuple(ways)), layout)
    names, starts, rng = (
        np.array(function.model.actions, object),
        initial_states(model, layout, monitor),
        np.random.default_rng(seed),
    )
    for number in itertools.count():
        times, taken, is_stuck = run_stepwise(function, rng.choice(starts), steps, time, stream((seed, number)))
        yield times, layout.unpack(taken[:, :-1]), tuple(names[taken[1:, -1]]), is_stuck


def _trials(simulator: Simulator, steps: int, seed: int) -> np.ndarray:
    traced = trace(simulator, NO_SPLITTING, 1, steps, seed)
    return np.vstack([simulator.start, traced.trials[traced.levels == 0]])
