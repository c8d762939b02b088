"""What plain runs of a model tell of its long run: a state that it keeps returning to, or how soon it forgets."""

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
_BRIEF_STEPS = 2**13  # of a run, which finds a state that recurs every few hundred steps
_LEAST_RETURNS = 10  # in the second half of each run; a run that is only drifting by makes fewer
# The first quarter is left out as warm-up; the rest, in all runs, measures a correlation to about 0.1.
_BATCHES, _POINTS_PER_BATCH, _EARLY_BATCHES = 16, 16, 4
_LOW_CORRELATION = 0.2  # twice that noise
_MOST_OBSERVED = 64  # variables; more would mostly add chances for noise to look like correlation
_MOST_WORDS = 2**22  # 32 MB for the trace of one run
_TRAP_STEPS = 2**13, 2**17  # half of what counts as a long run, then as many as `regeneration_state` tries

Spend = Callable[[int], None]


class Forgetting(NamedTuple):
    """Means over this `length` of time are nearly uncorrelated, if the runs `settle` at all.

    They take `pace` steps in a unit of time. Some of them came to an end if they `can_end`.
    """

    length: float
    settle: bool
    pace: float
    can_end: bool


def observed(model: CheckedModel, rate: Expression) -> list[int]:
    """The user's variables that bear on the rate."""
    return [variable for variable in influences(model, [rate]) if model.variables[variable].module != HIDDEN]


def _ever_longer_runs(simulator: ModelSimulator, growth: int, spend: Spend) -> Iterator[Iterator[Trace]]:
    """The same runs every time, since the answer is shared by all seeds."""

    def runs(steps: int) -> Iterator[Trace]:
        for run in range(_RUNS):
            traced = trace(simulator, NO_SPLITTING, 1, steps, ("settling", steps, run))
            spend(len(traced.levels))
            yield traced

    steps = 512
    while steps <= min(2**17, _MOST_WORDS // len(simulator.start)):
        yield runs(steps)
        steps *= growth


def regeneration_state(simulator: ModelSimulator, is_brief: bool, spend: Spend) -> tuple[np.ndarray | None, bool]:
    """A state that every unfinished run keeps visiting, the start if that will do; and whether all runs finished.

    A search that `is_brief` leaves long cycles to methods that need none.
    """
    words = simulator.words
    for runs in _ever_longer_runs(simulator, 4, spend):
        late = [np.ascontiguousarray(run.trials[len(run.trials) // 2 :, :words]) for run in runs if not run.complete]
        if not late:
            return None, True
        states, numbers = np.unique(
            np.concatenate([simulator.start[None, :words], *late]).view(f"V{8 * words}"), return_inverse=True
        )
        numbers = numbers.ravel()
        returns = np.min([np.bincount(run, minlength=len(states)) for run in np.split(numbers[1:], len(late))], axis=0)
        returns *= simulator.starts_afresh(states.view(np.int64).reshape(-1, words))
        if returns.max() >= _LEAST_RETURNS:
            hub = numbers[0] if 3 * returns[numbers[0]] >= returns.max() else returns.argmax()
            return states[hub : hub + 1].view(np.int64).copy(), False
        if is_brief and len(late) == _RUNS and 2 * len(late[0]) >= _BRIEF_STEPS:
            break
    return None, False


def trap_state(simulator: ModelSimulator, spend: Spend) -> tuple[np.ndarray | None, bool]:
    """A state that one long run is visiting through all its last three quarters, if any; and whether the run ended."""
    for steps in _TRAP_STEPS:
        steps = min(steps, _MOST_WORDS // len(simulator.start) // 4 * 4)
        run = trace(simulator, NO_SPLITTING, 1, steps, ("trap", steps))
        spend(len(run.levels))
        if run.complete:
            return None, True
        visited = np.ascontiguousarray(run.trials[:, : simulator.words]).view(f"V{8 * simulator.words}")
        states, numbers = np.unique(visited, return_inverse=True)
        returns = np.min(
            [np.bincount(part, minlength=len(states)) for part in np.split(numbers.ravel(), 4)[1:]], axis=0
        )
        returns *= simulator.starts_afresh(states.view(np.int64).reshape(-1, simulator.words))
        if 2 * returns.max() >= _LEAST_RETURNS:
            return states[returns.argmax() :][:1].view(np.int64).copy(), False
    return None, False


def long_run(simulator: ModelSimulator, spend: Spend) -> np.ndarray:
    """The trials of one plain run, the start first."""
    run = trace(simulator, NO_SPLITTING, 1, min(_TRAP_STEPS[1], _MOST_WORDS // len(simulator.start)), "long run")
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
    observed, horizon = variables[:: len(variables) // _MOST_OBSERVED + 1], 0.0
    pace = 0.0
    can_end = False
    for series in _ever_longer_runs(simulator, 2, spend):
        runs = []
        for run in series:
            trials = np.vstack([simulator.start, run.trials[run.levels != END]])
            values = np.column_stack([simulator.importance_of(trials), *(layout.column(trials, v) for v in observed)])
            runs.append((simulator.times_of(trials).copy(), values.astype(np.float32), run.complete))
        running = [times[-1] for times, _, absorbed in runs if not absorbed]
        can_end |= len(running) < len(runs)
        horizon = min(running) if running else 2 * _EARLY_BATCHES * max(times[-1] for times, _, _ in runs) or 1.0
        pace = float(np.mean([np.searchsorted(times, horizon) for times, _, _ in runs])) / horizon
        moments = np.linspace(0, horizon, _BATCHES * _POINTS_PER_BATCH)
        sampled = np.array(
            [values[np.searchsorted(times, moments, "right") - 1] for times, values, _ in runs], np.float64
        )
        means = sampled.reshape(_RUNS, _BATCHES, _POINTS_PER_BATCH, -1).mean(axis=2)[:, _EARLY_BATCHES:]
        means -= means.mean(axis=1, keepdims=True)
        lagged, squared = (means[:, 1:] * means[:, :-1]).sum(axis=(0, 1)), (means**2).sum(axis=(0, 1))
        if (lagged <= _LOW_CORRELATION * squared + 1e-9).all():
            return Forgetting(_whole(horizon / _BATCHES, simulator), True, pace, can_end)
    return Forgetting(_whole(horizon / _BATCHES, simulator), False, pace, can_end)


def _whole(time: float, simulator: ModelSimulator) -> float:
    return float(math.ceil(time) if simulator.rules.clock.discrete else time)
