"""One plain run: the times at which it changes state, and the valuations that it enters."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.engines.backend import Backend
from bluemoon.errors import PropertyError
from bluemoon.estimation.plain_runs import runs_on_chain, runs_on_model
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.stepwise import run_stepwise
from bluemoon.simulation.tracing import trace
from bluemoon.simulation.walker import Simulator, WalkFailed
from bluemoon.support.monitor import Monitor
from bluemoon.support.randomness import stream


def path_on_chain(chain: ExplicitChain, steps: int, time: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    origin = int(np.random.default_rng(seed).choice(chain.initial))
    simulator = runs_on_chain(chain, origin, time).plain
    states, times = _trials(simulator, steps, seed).T
    return times.view(np.float64).copy(), chain.layout.unpack(chain.packed[np.append(origin, states[1:])])


def path_on_model(
    backend: Backend, steps: int, time: float, seed: int, monitor: Monitor
) -> tuple[np.ndarray, np.ndarray]:
    model = backend.model
    layout = Layout(backend.model.variables)
    origin = np.random.default_rng(seed).choice(initial_states(model, layout, monitor))
    if model.automaton:
        function = Clockwork(model, layout.numbers(origin), monitor)
    else:
        function = backend.successors(monitor)
    problem = runs_on_model(function, origin, time)
    try:
        trials = _trials(problem.compiled, steps, seed)
    except WalkFailed as failure:
        problem.explain(failure)
    return problem.compiled.times_of(trials).copy(), function.layout.unpack(trials)


def paths_with_actions(
    backend: Backend, steps: int, time: float, seed: int, monitor: Monitor
) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[str, ...], bool]]:
    """Without end: the times, the valuations, each step's action or module, and whether it ends in a deadlock."""
    model = backend.model
    layout = Layout(backend.model.variables)
    if model.automaton or not backend.has_commands:
        raise PropertyError("-simpath needs a DTMC or a CTMC with commands; in Python, sample_path takes any model")
    ways = (replace(w, action=f"[{w.action}]" if w.action else w.parts[0][0].module) for w in model.synchronisations)
    function = SuccessorFunction(replace(model, synchronisations=tuple(ways)), layout)
    names = np.array(function.model.actions, object)
    starts = initial_states(model, layout, monitor)
    rng = np.random.default_rng(seed)
    for number in itertools.count():
        times, taken, is_stuck = run_stepwise(function, rng.choice(starts), steps, time, stream((seed, number)))
        yield times, layout.unpack(taken[:, :-1]), tuple(names[taken[1:, -1]]), is_stuck


def _trials(simulator: Simulator, steps: int, seed: int) -> np.ndarray:
    traced = trace(simulator, NO_SPLITTING, 1, steps, seed)
    return np.vstack([simulator.start, traced.trials[traced.levels == 0]])
