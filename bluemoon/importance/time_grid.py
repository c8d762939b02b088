"""Cutting the time of a passage into slices, each of which has its own values, and the slices into steps."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.walks import Walk
from bluemoon.model.quantities import Window
from bluemoon.support.monitor import Monitor

_SLICES = 32  # within a window, and as many before it. Values change little within so short a part of the time
_DISCRETE_SLICES = 256  # a DTMC may be periodic, so each step gets its own slice while they are few
_MOST_ENTRIES = 2**23  # states times slices, which is 130 MB
_HALVINGS = 4  # of the last slice before a window opens, in which most is decided
USUAL_WORK = 30_000_000  # transitions in one pass through the time, which is about 30 ms
_MOST_WORK = 2e9  # the same, if runs are so long that the time steps would not keep up otherwise
_STEPS_PER_MOVE = 10  # of a plain run, so that its fast moves lose a tenth of the time at most
_LEAST_STEPS = 256  # however large the chain, since k moves in a hurry lose the factor exp(k*k / 2 / steps)
_USUAL_STEPS = 4 * _LEAST_STEPS  # where they are cheap, so that twice as many such moves lose no more


class StepCount(NamedTuple):
    """A number of steps in time, and whether they keep up with a run. Too few bring the deadline nearer, in effect."""

    steps: float
    keeps_up: bool


class Slice(NamedTuple):
    """One slice of time, which is taken in equal steps. A state is left once in a step at most."""

    steps: int
    step_length: float
    is_open: bool  # whether it lies within the window, so that goals and rates count
    moving: np.ndarray  # each state's chance of being left in a step. Its mean sojourn is right if that is longer


class TimeGrid:
    """The slices of a passage's time. Slice k lasts from `times[k]` to `times[k + 1]`, and the last may be endless."""

    def __init__(self, passage: FirstPassage, monitor: Monitor) -> None:
        self._passage = passage
        window = passage.timing.window if passage.timing else None
        self.times = time_slices(window, passage.chain.discrete, len(passage.terminal))
        self.finite_times = self.times[np.isfinite(self.times)]
        self.slices = len(self.times) - 1
        self.has_deadline = bool(self.times[-1] < math.inf)
        self.keeps_up = True
        self._steps_per_slice = 0
        if len(self.finite_times) >= 2:
            end = self.finite_times[-1]
            steps, self.keeps_up = affordable_steps(passage, end, monitor)
            longest_slice = np.diff(self.finite_times).max()
            self._steps_per_slice = math.ceil(steps / end * longest_slice)

    def is_endless(self, number: int) -> bool:
        return bool(self.times[number + 1] == math.inf)

    def slice(self, number: int) -> Slice:
        """Describe a slice that is not endless."""
        passage = self._passage
        assert passage.timing
        start, end = self.times[number : number + 2]
        steps = self._steps_per_slice
        if passage.chain.discrete:
            steps = min(steps, int(end - start))
        step_length = (end - start) / steps
        return Slice(
            steps=steps,
            step_length=step_length,
            is_open=start >= passage.timing.window.start,
            moving=np.minimum(passage.leaving * step_length, 1.0),
        )


def time_slices(window: Window | None, discrete: bool, states: int) -> np.ndarray:
    """Return the times that part the slices, for a chain with so many states.

    Among them are the window's ends and, in a DTMC, the step before it opens.
    """
    if not window:
        return np.array([0, math.inf])
    wanted = _DISCRETE_SLICES if discrete else _SLICES
    affordable = _MOST_ENTRIES // states // 2 * 2  # an even number, as the others are
    count = max(min(wanted, affordable), 4)

    before = np.linspace(0, window.start, count + 1)
    nearing = window.start - window.start / count / 2.0 ** np.arange(1, _HALVINGS + 1)
    if window.end < math.inf:
        within = np.linspace(window.start, window.end, count + 1)
    else:
        within = np.array([math.inf])
    times = np.concatenate([before, nearing, within])
    if discrete:
        times = np.append(np.rint(times), max(window.start - 1, 0))
    return np.unique(times)


def affordable_steps(passage: FirstPassage, end: float, monitor: Monitor) -> StepCount:
    """Choose how many steps to take through the time up to `end`: more for a run of many moves, within limits."""
    exit_rates = passage.leaving
    work_per_step = passage.jumps.nnz + len(exit_rates)
    ample = _USUAL_STEPS + 1.25 * float(exit_rates.max()) * end  # enough even for the fastest state
    most = _MOST_WORK / work_per_step
    cheap = max(USUAL_WORK // work_per_step, _LEAST_STEPS)
    if cheap >= ample:
        return StepCount(ample, keeps_up=True)
    moves = _moves_of_a_run(passage, end, min(most, ample), monitor)
    for_the_moves = min(_STEPS_PER_MOVE * moves, most)
    steps = min(max(cheap, for_the_moves), ample)
    return StepCount(steps, keeps_up=bool(steps >= min(ample, 2 * moves)))


def _moves_of_a_run(passage: FirstPassage, end: float, most: float, monitor: Monitor) -> int:
    """Count roughly the moves that a random walk makes before the time `end`, but stop soon after `most`."""
    walk = Walk(passage.jumps, passage.start, "pace", monitor)
    sojourns = np.where(passage.terminal, 0.0, 1 / (passage.leaving + 1 / end))
    time = 0.0
    while time < end and walk.steps < most:
        visits = walk.visits(walk.steps // 2 + 16)
        time += float(visits @ sojourns)
    return walk.steps
