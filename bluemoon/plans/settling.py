"""Plain runs of a model, and what they tell of how soon it forgets."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.probe import run_probe
from bluemoon.model.checked import HIDDEN, CheckedModel
from bluemoon.model.expressions import Expression
from bluemoon.model.slicing import influences
from bluemoon.simulation.model_walker import EXTRA_WORDS, ModelSimulator
from bluemoon.simulation.records import Trace
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.tracing import trace
from bluemoon.simulation.walker import END

_RUNS = 12  # a state that a dozen runs all return to is seldom a passing one
# The first quarter is left out as warm-up; the rest, in all runs, measures a correlation to about 0.1.
_BATCHES, _POINTS_PER_BATCH, _EARLY_BATCHES = 16, 16, 4
_LOW_CORRELATION = 0.2  # twice that noise
_MOST_OBSERVED = 64  # variables; more would mostly add chances for noise to look like correlation
_MOST_STEPS = 2**17  # of a run, which is 10 to 50 ms
_MOST_WORDS = 2**22  # 32 MB for the trace of one run

Spend = Callable[[int], None]


class Forgetting(NamedTuple):
    """Means over this `length` of time are nearly uncorrelated, if the runs `settle` at all.

    They take `steps_per_time` steps in a unit of time. Some of them came to an end if they `can_end`.
    """

    length: float
    settle: bool
    steps_per_time: float
    can_end: bool


def observed(model: CheckedModel, rate: Expression) -> list[int]:
    """The user's variables that bear on the rate."""
    return [variable for variable in influences(model, [rate]) if model.variables[variable].module != HIDDEN]


def ever_longer_runs(simulator: ModelSimulator, growth: int, spend: Spend) -> Iterator[Iterator[Trace]]:
    """The same runs every time, since the answer is shared by all seeds."""

    def runs(steps: int) -> Iterator[Trace]:
        for run in range(_RUNS):
            traced = trace(simulator, NO_SPLITTING, 1, steps, ("settling", steps, run))
            spend(len(traced.levels))
            yield traced

    steps = 512
    while steps <= min(_MOST_STEPS, _MOST_WORDS // len(simulator.start)):
        yield runs(steps)
        steps *= growth


def long_run(simulator: ModelSimulator, spend: Spend) -> np.ndarray:
    """The trials of one plain run, the start first."""
    run = trace(simulator, NO_SPLITTING, 1, min(_MOST_STEPS, _MOST_WORDS // len(simulator.start)), "long run")
    spend(len(run.levels))
    return np.vstack([simulator.start, run.trials[run.levels != END]])


def run_from(simulator: ModelSimulator, state: np.ndarray, steps: int, key: object, spend: Spend) -> Trace:
    """A plain run of at most so many steps, and of no more than fit in memory."""
    start = np.pad(state, (0, len(simulator.start) - len(state)))[None]
    run_probe(simulator.probe, start[:, : len(state) + EXTRA_WORDS])
    run = trace(replace(simulator, start=start[0]), NO_SPLITTING, 1, min(steps, _MOST_WORDS // start.size), key)
    spend(len(run.levels))
    return run


def forgetting_of(simulator: ModelSimulator, layout: Layout, variables: Sequence[int], spend: Spend) -> Forgetting:
    """How soon plain runs forget the values of these variables."""
    observed = variables[:: len(variables) // _MOST_OBSERVED + 1]
    horizon = 0.0
    steps_per_time = 0.0
    can_end = False
    for series in ever_longer_runs(simulator, 2, spend):
        runs = []
        for run in series:
            trials = np.vstack([simulator.start, run.trials[run.levels != END]])
            values = np.column_stack([simulator.importance_of(trials), *(layout.column(trials, v) for v in observed)])
            runs.append((simulator.times_of(trials).copy(), values.astype(np.float32), run.complete))
        running = [times[-1] for times, _, absorbed in runs if not absorbed]
        can_end |= len(running) < len(runs)
        if running:
            horizon = min(running)
        else:
            horizon = 2 * _EARLY_BATCHES * max(times[-1] for times, _, _ in runs) or 1.0
        steps_per_time = float(np.mean([np.searchsorted(times, horizon) for times, _, _ in runs])) / horizon
        moments = np.linspace(0, horizon, _BATCHES * _POINTS_PER_BATCH)
        sampled = np.array(
            [values[np.searchsorted(times, moments, "right") - 1] for times, values, _ in runs], np.float64
        )
        means = sampled.reshape(_RUNS, _BATCHES, _POINTS_PER_BATCH, -1).mean(axis=2)[:, _EARLY_BATCHES:]
        means -= means.mean(axis=1, keepdims=True)
        lagged = (means[:, 1:] * means[:, :-1]).sum(axis=(0, 1))
        squared = (means**2).sum(axis=(0, 1))
        if (lagged <= _LOW_CORRELATION * squared + 1e-9).all():
            return Forgetting(_whole(horizon / _BATCHES, simulator), True, steps_per_time, can_end)
    return Forgetting(_whole(horizon / _BATCHES, simulator), False, steps_per_time, can_end)


def _whole(time: float, simulator: ModelSimulator) -> float:
    return float(math.ceil(time) if simulator.rules.bounds.discrete else time)
