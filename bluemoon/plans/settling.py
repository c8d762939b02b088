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
from bluemoon.simulation.single_run import PlainRunner
from bluemoon.simulation.walker import END

_RUNS = 12  # a state that a dozen runs all return to is seldom a passing one
_BATCHES = 16  # of a run, and points in each. All runs together then measure a correlation to about 0.1
_EARLY_BATCHES = _BATCHES // 4  # which are left out as warm-up
_LOW_CORRELATION = 0.2  # twice that noise
_MOST_OBSERVED = 64  # variables; more would mostly add chances for noise to look like correlation
_MOST_STEPS = 2**17  # of a run, which is 10 to 50 ms
_MOST_WORDS = 2**22  # 32 MB for the trace of one run

Spend = Callable[[int], None]  # is told of the steps that have been taken


class Forgetting(NamedTuple):
    """How soon plain runs forget where they have been."""

    length: float  # of time, over which means are nearly uncorrelated
    settle: bool  # whether they are; if not, the length is only the longest that was tried
    steps_per_time: float
    can_end: bool  # whether some runs came to an end


class _Observed(NamedTuple):
    """One plain run: when it entered each state, and a row of values for each."""

    times: np.ndarray
    values: np.ndarray
    has_ended: bool


def observed(model: CheckedModel, rate: Expression) -> list[int]:
    """The user's variables that bear on the rate."""
    return [variable for variable in influences(model, [rate]) if model.variables[variable].module != HIDDEN]


def ever_longer_runs(simulator: ModelSimulator, growth: int, spend: Spend) -> Iterator[Iterator[Trace]]:
    """Series of plain runs, each `growth` times as long as the last. They are the same for all seeds."""

    def runs(steps: int) -> Iterator[Trace]:
        for number in range(_RUNS):
            run = PlainRunner(simulator).run(steps, ("settling", steps, number))
            spend(len(run.levels))
            yield run

    steps = 512
    while steps <= _most_steps(simulator):
        yield runs(steps)
        steps *= growth


def long_run(simulator: ModelSimulator, spend: Spend) -> np.ndarray:
    """The trials of one plain run, the start first."""
    run = PlainRunner(simulator).run(_most_steps(simulator), "long run")
    spend(len(run.levels))
    return _from_start(simulator, run)


def run_from(simulator: ModelSimulator, state: np.ndarray, steps: int, key: object, spend: Spend) -> Trace:
    """A plain run from this `state`, of at most so many steps, and of no more than fit in memory."""
    start = np.pad(state, (0, len(simulator.start) - len(state)))
    run_probe(simulator.probe, start[None, : len(state) + EXTRA_WORDS])
    fitting_steps = min(steps, _MOST_WORDS // len(start))
    run = PlainRunner(replace(simulator, start=start)).run(fitting_steps, key)
    spend(len(run.levels))
    return run


def forgetting_of(simulator: ModelSimulator, layout: Layout, variables: Sequence[int], spend: Spend) -> Forgetting:
    """How soon plain runs forget the values of these variables. Runs get longer until their batch means show it."""
    variables = variables[:: len(variables) // _MOST_OBSERVED + 1]
    forgetting = Forgetting(length=0.0, settle=False, steps_per_time=0.0, can_end=False)
    for series in ever_longer_runs(simulator, 2, spend):
        runs = [_observe(simulator, run, layout, variables) for run in series]
        horizon = _horizon_of(runs)
        length = horizon / _BATCHES
        steps = float(np.mean([np.searchsorted(run.times, horizon) for run in runs]))
        forgetting = Forgetting(
            length=float(math.ceil(length) if simulator.rules.bounds.discrete else length),
            settle=_are_uncorrelated(runs, horizon),
            steps_per_time=steps / horizon,
            can_end=forgetting.can_end or any(run.has_ended for run in runs),
        )
        if forgetting.settle:
            break
    return forgetting


def _most_steps(simulator: ModelSimulator) -> int:
    return min(_MOST_STEPS, _MOST_WORDS // len(simulator.start))


def _from_start(simulator: ModelSimulator, run: Trace) -> np.ndarray:
    """The trials in which the run stayed for a while, the start first."""
    return np.vstack([simulator.start, run.trials[run.levels != END]])


def _observe(simulator: ModelSimulator, run: Trace, layout: Layout, variables: Sequence[int]) -> _Observed:
    """Keeps the times of a run, with the importance and these variables."""
    trials = _from_start(simulator, run)
    columns = [simulator.importance_of(trials)]
    columns += [layout.column(trials, variable) for variable in variables]
    return _Observed(
        times=simulator.times_of(trials).copy(),
        values=np.column_stack(columns).astype(np.float32),
        has_ended=run.complete,
    )


def _horizon_of(runs: Sequence[_Observed]) -> float:
    """The time up to which all runs are known. If all have ended, it is so late that they did so within the warm-up."""
    running_until = [run.times[-1] for run in runs if not run.has_ended]
    if running_until:
        return float(min(running_until))
    last_end = max(run.times[-1] for run in runs)
    return float(2 * _EARLY_BATCHES * last_end or 1.0)


def _are_uncorrelated(runs: Sequence[_Observed], horizon: float) -> bool:
    """Whether, for each observed value, the mean of one batch says little of the next."""
    moments = np.linspace(0, horizon, _BATCHES**2)
    sampled = np.array([run.values[np.searchsorted(run.times, moments, "right") - 1] for run in runs], np.float64)
    # The axes are those of the runs, the batches and the values.
    means = sampled.reshape(len(runs), _BATCHES, _BATCHES, -1).mean(axis=2)[:, _EARLY_BATCHES:]
    means -= means.mean(axis=1, keepdims=True)
    lagged = (means[:, 1:] * means[:, :-1]).sum(axis=(0, 1))
    squared = (means**2).sum(axis=(0, 1))
    return bool((lagged <= _LOW_CORRELATION * squared + 1e-9).all())
