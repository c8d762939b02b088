"""Runs from a set of trials up to a level: the stages of the pilots and of fixed effort."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from bluemoon.simulation.walker import Pause, Walker, copy_trial, renew, require_no_fault, step, steps_per_call, width
from bluemoon.support.jit import kernel
from bluemoon.support.randomness import STRIDE, scramble, stream

HIT = 2**30  # the level of a run that has met a goal, which is above all thresholds
_BETWEEN_RUNS = -1  # a marker, below every peak


class Population(NamedTuple):
    """`terminal_reward` is the gain of the trials that have hit."""

    trials: np.ndarray
    levels: np.ndarray
    terminal_reward: np.ndarray

    @classmethod
    def of(cls, trial: np.ndarray) -> Population:
        return cls(trial.copy(), np.zeros(1, np.int64), np.zeros(1))

    @property
    def size(self) -> int:
        return len(self.levels)

    def select(self, rows: np.ndarray) -> Population:
        trials = self.trials.reshape(self.size, len(self.trials) // max(self.size, 1))[rows].ravel()
        return Population(trials, self.levels[rows], self.terminal_reward[rows])


class Stage(NamedTuple):
    """A run ends below `floor` or at `target`. It is kept, as it was at its peak, if that is at least `keep`.

    A rare gain above `least_gain` is a hit, and with `either_gain` so is a common one.
    """

    floor: int
    target: int
    keep: int
    most_runs: int
    least_gain: float = 0.0
    either_gain: bool = False


@kernel
def _climb(
    walker: Walker,
    stage: Stage,
    starts: Population,
    kept: Population,
    trial: np.ndarray,
    cursor: np.ndarray,
    counter: np.uint64,
    most_steps: int,
) -> tuple[np.uint64, int]:
    runs = cursor[0]
    count = cursor[1]
    peak = cursor[2]
    origin = cursor[3]
    steps = turns = 0
    while steps + turns < most_steps and runs < stage.most_runs and count < len(kept.levels):
        if peak == _BETWEEN_RUNS:
            origin = origin + 1 if origin + 1 < len(starts.levels) else 0
            peak = starts.levels[origin]
            kept.terminal_reward[count] = starts.terminal_reward[origin]
            copy_trial(walker, starts.trials, origin, trial, 0)
            copy_trial(walker, starts.trials, origin, kept.trials, count)
            counter += STRIDE
            renew(walker, trial, np.uint64(0), scramble(counter))
        over = peak >= stage.target
        while not over and steps < most_steps:
            counter += STRIDE
            level, rare, common = step(walker, trial, np.uint64(0), scramble(counter))
            steps += 1
            over = level < stage.floor
            cursor[4] += over and common > 0
            if rare + common * stage.either_gain > stage.least_gain:
                peak = HIT
                kept.terminal_reward[count] = rare
                over = True
            elif level > peak and not over:
                peak = level
                over = level >= stage.target
                copy_trial(walker, trial, 0, kept.trials, count)
        if over:
            kept.levels[count] = peak
            runs = runs + 1
            turns = turns + 1
            count = count + (peak >= stage.keep)
            peak = _BETWEEN_RUNS
    cursor[0] = runs
    cursor[1] = count
    cursor[2] = peak
    cursor[3] = origin
    return counter, steps


class _Party:
    """Runs from each of the starts in turn, until `wanted` are kept."""

    def __init__(self, walker: Walker, stage: Stage, starts: Population, wanted: int, key: object) -> None:
        self._walker = walker
        self._stage = stage
        self._starts = starts
        self._counter = stream(key)
        words = width(walker)
        self._kept = Population(np.empty(wanted * words, np.int64), np.empty(wanted, np.int64), np.empty(wanted))
        self._trial = np.empty(words, np.int64)
        # Beginning at a random place gives every start the same expected number of runs.
        self.cursor = np.array([0, 0, _BETWEEN_RUNS, int(self._counter) % starts.size, 0])

    @property
    def is_done(self) -> bool:
        return bool(self.cursor[0] >= self._stage.most_runs or self.cursor[1] >= self._kept.size)

    @property
    def kept(self) -> Population:
        return self._kept.select(np.arange(self.cursor[1]))

    def advance(self) -> int:
        """For a moment. Returns the steps taken."""
        walker = self._walker
        arrays = (self._starts, self._kept, self._trial, self.cursor)
        self._counter, steps = _climb(walker, self._stage, *arrays, np.uint64(self._counter), steps_per_call(walker))
        require_no_fault(walker)
        return int(steps)


def climb(
    walkers: Sequence[Walker],
    stage: Stage,
    starts: Population,
    wanted: int,
    key: object,
    pause: Pause,
    most_steps: float = math.inf,
    jobs: int = 1,
) -> tuple[Population, int, int]:
    """Start runs until `wanted` are kept. Each walker does an equal share, and `jobs` threads change no result.

    Returns those, the number of runs, and how many ended with a common gain, as those do that a step limit cuts off.
    """
    count = len(walkers)
    share = stage._replace(most_runs=-(-stage.most_runs // count))
    parties = [
        _Party(walker, share, starts, (wanted + number) // count, (key, number) if number else key)
        for number, walker in enumerate(walkers)
    ]
    with ThreadPoolExecutor(jobs, "bluemoon") if jobs > 1 < count else nullcontext() as pool:
        while (busy := [party for party in parties if not party.is_done]) and most_steps > 0:
            steps = sum((pool.map if pool else map)(_Party.advance, busy))
            most_steps -= steps
            pause(steps)
    runs, *_, cut = np.sum([party.cursor for party in parties], axis=0).tolist()
    return Population._make(map(np.concatenate, zip(*(party.kept for party in parties), strict=True))), runs, cut
