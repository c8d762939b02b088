"""One plain run: the times at which it changes state, and the valuations that it enters."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.engines.backend import Backend
from bluemoon.engines.path_steps import PathSteps
from bluemoon.errors import PropertyError
from bluemoon.estimation.plain_runs import runs_on_chain, runs_on_model
from bluemoon.model.checked import Synchronisation
from bluemoon.simulation.single_run import PlainRunner
from bluemoon.simulation.stepwise import run_stepwise
from bluemoon.simulation.walker import Simulator, WalkFailed
from bluemoon.support.monitor import Monitor
from bluemoon.support.randomness import stream


class PathWithActions(NamedTuple):
    """A plain run that also has each step's action, or its module if it has none."""

    times: np.ndarray
    valuations: np.ndarray
    actions: tuple[str, ...]
    ends_in_deadlock: bool
    steps: PathSteps


def path_on_chain(chain: ExplicitChain, steps: int, time: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and the valuations of a run from a random initial state, up to so many `steps` or this `time`."""
    origin = int(np.random.default_rng(seed).choice(chain.initial))
    numbers, times = _trials(runs_on_chain(chain, origin, time).plain, steps, seed).T
    states = np.append(origin, numbers[1:])  # since runs start in a copy of the origin
    return times.view(np.float64).copy(), chain.layout.unpack(chain.packed[states])


def path_on_model(
    backend: Backend, steps: int, time: float, seed: int, monitor: Monitor
) -> tuple[np.ndarray, np.ndarray]:
    """The same without a chain."""
    model = backend.model
    layout = Layout(model.variables)
    origin = np.random.default_rng(seed).choice(initial_states(model, layout, monitor))
    function: Clockwork | SuccessorFunction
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
) -> Iterator[PathWithActions]:
    """One run after another, without end, as PRISM's -simpath makes them."""
    model = backend.model
    if model.automaton or not backend.has_commands:
        raise PropertyError("-simpath needs a DTMC or a CTMC with commands; in Python, sample_path takes any model")
    layout = Layout(model.variables)
    labelled = replace(model, synchronisations=tuple(map(_with_label, model.synchronisations)))
    function = SuccessorFunction(labelled, layout)
    labels = np.array(function.model.actions, object)
    starts = initial_states(model, layout, monitor)
    generator = np.random.default_rng(seed)
    for number in itertools.count():
        start = generator.choice(starts)
        times, rows, is_stuck = run_stepwise(function, start, steps, time, stream((seed, number)))
        # A row holds a state, and then the number of the action that led there.
        yield PathWithActions(
            times=times,
            valuations=layout.unpack(rows[:, :-1]),
            actions=tuple(labels[rows[1:, -1]]),
            ends_in_deadlock=is_stuck,
            steps=PathSteps(model, function, rows, monitor),
        )


def _with_label(way: Synchronisation) -> Synchronisation:
    """The same commands, whose action is what PRISM prints for them: "[action]", or else the module's name."""
    label = f"[{way.action}]" if way.action else way.commands[0].module
    return replace(way, action=label)


def _trials(simulator: Simulator, steps: int, seed: int) -> np.ndarray:
    """The trials of one plain run, the start first."""
    traced = PlainRunner(simulator).run(steps, seed)
    return np.vstack([simulator.start, traced.trials[traced.levels == 0]])
