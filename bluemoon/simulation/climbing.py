"""Runs from a set of trials up to a level: the stages of the pilots and of fixed effort."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from bluemoon.simulation.walker import Pause, Walker, copy_trial, renew, require_no_fault, step, steps_per_call, width
from bluemoon.support.jit import kernel
from bluemoon.support.randomness import STRIDE, scramble, stream

HIT = 2**30  # the level of a run that has met a goal, which is above all thresholds
_BETWEEN_RUNS = -1  # a marker, below every peak
# The entries of a cursor, which holds the kernel's progress from one call to the next.
(
    _RUNS,  # how many have ended
    _KEPT,  # how many of those were kept
    _CUT_OFF,  # how many of them ended with a second gain
    _PEAK,  # the highest level of the run under way, or _BETWEEN_RUNS
    _ORIGIN,  # the number of the start that the latest run began from
    _CURSOR_SIZE,
) = range(6)


class Population(NamedTuple):
    """Some trials, one after the other in a flat array, with the level of each.

    `hit_gains` holds the rare gain of those whose level is HIT.
    """

    trials: np.ndarray
    levels: np.ndarray
    hit_gains: np.ndarray

    @classmethod
    def of(cls, trial: np.ndarray) -> Population:
        """The population of just this trial, at level 0."""
        return cls(
            trials=trial.copy(),
            levels=np.zeros(1, np.int64),
            hit_gains=np.zeros(1),
        )

    @classmethod
    def joined(cls, parts: Sequence[Population]) -> Population:
        return cls(
            trials=np.concatenate([part.trials for part in parts]),
            levels=np.concatenate([part.levels for part in parts]),
            hit_gains=np.concatenate([part.hit_gains for part in parts]),
        )

    @property
    def size(self) -> int:
        return len(self.levels)

    def select(self, rows: np.ndarray) -> Population:
        """The trials with these numbers."""
        words = len(self.trials) // max(self.size, 1)
        return Population(
            trials=self.trials.reshape(self.size, words)[rows].ravel(),
            levels=self.levels[rows],
            hit_gains=self.hit_gains[rows],
        )


class Stage(NamedTuple):
    """The rules for the runs of one stage.

    A run ends below the level `floor` or at `target`. It is kept, as it was at its peak, if that is at least `keep`.
    A rare gain above `least_gain` is a hit. With `either_gain` the second gain counts too, as it must where that is
    the later half of a batch.

    The pilot names random streams by the `repr` of a stage, so to rename a field changes the results for a seed.
    """

    floor: int
    target: int
    keep: int
    most_runs: int
    least_gain: float = 0.0
    either_gain: bool = False


class Climb(NamedTuple):
    """What came of a stage: the trials that were kept, and the number of runs.

    `cut_off` counts the runs that ended with a second gain, as those do that a step limit cuts off.
    """

    kept: Population
    runs: int
    cut_off: int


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
    """Make runs from each of the `starts` in turn, until `kept` is full, the stage is over, or `most_steps` are taken.

    The run under way is in `trial`, and its peak so far in the first free place of `kept`. Returns the random counter
    and the steps taken.
    """
    runs = cursor[_RUNS]
    place = cursor[_KEPT]
    peak = cursor[_PEAK]
    origin = cursor[_ORIGIN]
    steps = 0
    runs_ended = 0  # they count as steps, since a run that starts at the target takes none
    while steps + runs_ended < most_steps and runs < stage.most_runs and place < len(kept.levels):
        if peak == _BETWEEN_RUNS:
            origin += 1
            if origin >= len(starts.levels):
                origin = 0
            peak = starts.levels[origin]
            kept.hit_gains[place] = starts.hit_gains[origin]
            copy_trial(walker, starts.trials, origin, trial, 0)
            copy_trial(walker, starts.trials, origin, kept.trials, place)
            counter += STRIDE
            renew(walker, trial, np.uint64(0), scramble(counter))
        is_over = peak >= stage.target
        while not is_over and steps < most_steps:
            counter += STRIDE
            level, rare, second = step(walker, trial, np.uint64(0), scramble(counter))
            steps += 1
            is_over = level < stage.floor
            is_cut_off = is_over and second > 0
            cursor[_CUT_OFF] += is_cut_off
            goal_gain = rare + second * stage.either_gain
            if goal_gain > stage.least_gain:
                peak = HIT
                kept.hit_gains[place] = rare
                is_over = True
            elif level > peak and not is_over:
                peak = level
                is_over = level >= stage.target
                copy_trial(walker, trial, 0, kept.trials, place)
        if is_over:
            kept.levels[place] = peak
            runs += 1
            runs_ended += 1
            is_kept = peak >= stage.keep
            place += is_kept
            peak = _BETWEEN_RUNS
    cursor[_RUNS] = runs
    cursor[_KEPT] = place
    cursor[_PEAK] = peak
    cursor[_ORIGIN] = origin
    return counter, steps


class _Share:
    """One walker's share of a stage. It makes runs from each of the starts in turn, until `wanted` are kept."""

    def __init__(self, walker: Walker, stage: Stage, starts: Population, wanted: int, key: object) -> None:
        self._walker = walker
        self._stage = stage
        self._starts = starts
        self._counter = stream(key)
        words = width(walker)
        self._kept = Population(
            trials=np.empty(wanted * words, np.int64),
            levels=np.empty(wanted, np.int64),
            hit_gains=np.empty(wanted),
        )
        self._trial = np.empty(words, np.int64)
        self._cursor = np.zeros(_CURSOR_SIZE, np.int64)
        self._cursor[_PEAK] = _BETWEEN_RUNS
        # Beginning at a random place gives every start the same expected number of runs.
        self._cursor[_ORIGIN] = int(self._counter) % starts.size

    @property
    def is_done(self) -> bool:
        return bool(self._cursor[_RUNS] >= self._stage.most_runs or self._cursor[_KEPT] >= self._kept.size)

    def outcome(self) -> Climb:
        return Climb(
            kept=self._kept.select(np.arange(self._cursor[_KEPT])),
            runs=int(self._cursor[_RUNS]),
            cut_off=int(self._cursor[_CUT_OFF]),
        )

    def advance(self) -> int:
        """Simulate for a few milliseconds, and return the steps taken."""
        self._counter, steps = _climb(
            self._walker,
            self._stage,
            self._starts,
            self._kept,
            self._trial,
            self._cursor,
            np.uint64(self._counter),
            steps_per_call(self._walker),
        )
        require_no_fault(self._walker)
        return int(steps)


@contextmanager
def _mapper(jobs: int, tasks: int) -> Iterator[Callable[..., Iterator[int]]]:
    """Yield a function like `map`, which uses threads if they can help."""
    if jobs > 1 and tasks > 1:
        with ThreadPoolExecutor(jobs, "bluemoon") as pool:
            yield pool.map
    else:
        yield map


def climb(
    walkers: Sequence[Walker],
    stage: Stage,
    starts: Population,
    wanted: int,
    key: object,
    pause: Pause,
    most_steps: float = math.inf,
    jobs: int = 1,
) -> Climb:
    """Start runs until `wanted` are kept. Each walker does an equal share, and `jobs` threads change no result."""
    count = len(walkers)
    runs_each = (stage.most_runs + count - 1) // count
    stage_of_each = stage._replace(most_runs=runs_each)
    shares = []
    for number, walker in enumerate(walkers):
        own_wanted = (wanted + number) // count
        own_key = (key, number) if number else key
        shares.append(_Share(walker, stage_of_each, starts, own_wanted, own_key))

    with _mapper(jobs, count) as map_over:
        while most_steps > 0:
            busy = [share for share in shares if not share.is_done]
            if not busy:
                break
            steps = sum(map_over(_Share.advance, busy))
            most_steps -= steps
            pause(steps)

    outcomes = [share.outcome() for share in shares]
    return Climb(
        kept=Population.joined([outcome.kept for outcome in outcomes]),
        runs=sum(outcome.runs for outcome in outcomes),
        cut_off=sum(outcome.cut_off for outcome in outcomes),
    )
