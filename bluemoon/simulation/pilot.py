"""Choosing thresholds and splitting factors by a pilot that climbs from the start to the goal, stage by stage."""

import math
from dataclasses import dataclass

import numpy as np

from bluemoon.simulation.climbing import HIT, Climb, Population, Stage, climb
from bluemoon.simulation.model_walker import NO_LIMIT
from bluemoon.simulation.restart import Splitting
from bluemoon.simulation.walker import Pause, Simulator
from bluemoon.support.randomness import stream

_PROPOSING_RUNS = 48  # a dozen of them reach the threshold that they propose, which places it well enough
_FIRST_AIM = 0.9  # a long run that roams has many tries at the first threshold, so most such runs should reach it
_FEW_SUCCESSES = 16  # they will do where a stage runs out of steps
_MOST_STEPS_PER_STAGE = 2**25  # a third of a second on a chain, after which a level counts as out of reach
LONG_WORK = 1e6  # in steps on a chain, or 10 ms. Longer work is cut into equal shares, which threads can take
SHARES = 8  # a dozen runs or more each, so that the slowest share is not much slower than the others
_HOPELESS_RETURN = 1e-4  # a run that has fallen this far seldom comes back, so the pilot need not follow it


@dataclass(frozen=True, eq=False)
class Pilot:
    """What a pilot found. `chances[k]` is that of climbing from threshold k (or the start) to the next (or the goal).

    If the pilot got `stuck`, the last chance is only a guess from the number of runs that failed. `steps_per_run` is
    the mean length of a run, summed over the stages.
    """

    thresholds: np.ndarray
    chances: np.ndarray
    stuck: bool
    steps_per_run: float
    head_start: float = 1.0  # by which the first factor is raised

    def splitting(self, split: int | None = None, everywhere: bool = False, damping: float = 1.0) -> Splitting:
        """Choose factors that keep the number of trials about the same from level to level.

        What rounding leaves over is owed to the next threshold, and those with the factor 1 are dropped. With `split`,
        that factor is used wherever enough is owed, or `everywhere`. A `damping` below 1 makes the factors smaller.
        """
        chosen = []
        owed = self.head_start
        for chance in self.chances[1:]:
            owed = min(owed / chance**damping, 1e300)
            if not split:
                factor = max(round(owed), 1)
            elif everywhere or owed >= math.sqrt(split):
                factor = split
            else:
                factor = 1
            chosen.append(factor)
            owed /= factor
        factors = np.array(chosen, np.int64)
        is_used = factors > 1
        return Splitting(self.thresholds[is_used], factors[is_used])

    def chances_between(self, splitting: Splitting) -> np.ndarray:
        """The chances of climbing between the thresholds that `splitting` kept."""
        kept_levels = np.searchsorted(self.thresholds, splitting.thresholds) + 1
        return np.multiply.reduceat(self.chances, np.append(0, kept_levels))


class Ascent:
    """A pilot under way. It walks with every candidate as a threshold, and picks some of the levels that this gives.

    `method` says how the next threshold is placed: `ams` (adaptive multilevel splitting), `smc` (sequential Monte
    Carlo), `es` (expected success), or at the next of some listed values. `aim` is the chance of climbing from one
    threshold to the next, and each such chance is measured by so many `successes`.
    """

    def __init__(
        self,
        simulator: Simulator,
        method: str | tuple[float, ...],
        aim: float,
        successes: int,
        key: object,
        pause: Pause,
        jobs: int = 1,
    ) -> None:
        self._simulator = simulator
        self._method = method
        self._aim = aim
        self._successes = successes
        self._key = key
        self._pause = pause
        self._jobs = jobs
        if isinstance(method, str):
            self._candidates = simulator.candidates
        else:
            above_start = [value for value in method if value > simulator.start_importance]
            self._candidates = np.array(above_start, np.float64)
        self._is_adaptive = method in ("ams", "smc")
        self._walkers = [simulator.walker(self._candidates)]
        self._population = Population.of(simulator.start)  # the trials that entered the last level picked
        self._anchor = self._population  # the one trial that `ams` proposes from, or none if it must be drawn anew
        self._levels = [0]  # those picked so far
        self._chances = list[float]()  # of climbing from each of them to the next
        self._steps = 0
        self._steps_per_run = 0.0  # summed over the stages
        self._most_steps_per_run = 0.0  # in any one stage

    def finish(self) -> Pilot:
        """Climb until at least half of the runs that get through a stage have met the goal, or none gets through."""
        while True:
            target, entrants = self._next_stage()
            hits = int((entrants.levels == HIT).sum())
            if 2 * hits >= entrants.size:
                break
            self._levels.append(target)
            self._population = entrants
        if hits:
            self._chances[-1] *= hits / entrants.size
        picked_levels = np.array(self._levels[1:], np.int64)
        return Pilot(
            thresholds=self._candidates[picked_levels - 1],
            chances=np.array(self._chances),
            stuck=not hits,
            steps_per_run=self._steps_per_run,
            head_start=self._head_start(),
        )

    def _head_start(self) -> float:
        """Work out by how much the first factor should be raised.

        A long run is dear beside the retrials above it, so more is made of each that gets to the first threshold.
        """
        if not self._simulator.roams or len(self._chances) < 2:
            return 1.0
        first_chance, *later_chances = self._chances
        mean_factor = float(np.mean(1 / np.array(later_chances)))
        steps_per_level = 3 * mean_factor  # since a retrial takes a few steps to fall back
        steps_to_first_threshold = self._most_steps_per_run / first_chance
        balanced = math.sqrt(steps_to_first_threshold / steps_per_level)
        return max(balanced, 1.0)

    def _next_stage(self) -> tuple[int, Population]:
        """Place the next threshold and note the chance of reaching it. Returns its level, and the trials that did."""
        level = self._levels[-1]
        target = self._propose(level)
        while True:
            # A threshold that turns out much too far is brought nearer, if there are candidates in between.
            upper_level = min(target, len(self._candidates) + 1)
            is_movable = self._is_adaptive and level + 1 < upper_level
            if is_movable:
                most_runs = int(4 * self._successes / self._aim)
            else:
                most_runs = NO_LIMIT
            stage = Stage(floor=self._floor(), target=target, keep=target, most_runs=most_runs)
            steps_before = self._steps
            outcome = self._climb(stage, self._population, self._successes)
            successes = outcome.kept.size
            ran_out_of_runs = outcome.runs >= most_runs
            is_measured = successes == self._successes or (successes >= _FEW_SUCCESSES and not ran_out_of_runs)
            if is_measured or not is_movable:
                self._note_stage(outcome, self._steps - steps_before)
                return target, outcome.kept
            target = (level + upper_level) // 2
            self._anchor = self._anchor.select(np.arange(0))

    def _note_stage(self, outcome: Climb, steps: int) -> None:
        """Keep the chance and the cost of a stage. One without a success is taken to have had one."""
        runs = max(outcome.runs, 1)
        self._chances.append(max(outcome.kept.size, 1) / runs)
        self._steps_per_run += steps / runs
        self._most_steps_per_run = max(self._most_steps_per_run, steps / runs)

    def _propose(self, level: int) -> int:
        """Propose the level that comes after this one. It is HIT if no candidate is left."""
        highest_level = len(self._candidates)
        if self._method == "es":
            # Candidates that nearly all entrants have passed already would only make idle stages.
            passed = int(np.quantile(self._population.levels, 0.1, method="lower"))
            target = passed + 1
        elif self._is_adaptive and level < highest_level:
            target = self._level_reached_by_aim(level)
        else:
            target = level + 1
        if target > highest_level:
            return HIT
        return target

    def _level_reached_by_aim(self, level: int) -> int:
        """Make some runs from this level, and find the one that the share `aim` of them reach.

        `smc` starts them from the whole population, and `ams` all from the peak of the last such run.
        """
        still_climbing = np.flatnonzero(self._population.levels != HIT)
        has_anchor = self._anchor.size and level <= self._anchor.levels[0] < HIT
        if not has_anchor:
            drawn = int(stream(self._key, level)) % len(still_climbing)
            self._anchor = self._population.select(still_climbing[[drawn]])
        starts = self._anchor if self._method == "ams" else self._population
        stage = Stage(floor=self._floor(), target=HIT, keep=0, most_runs=_PROPOSING_RUNS)
        peaks = self._climb(stage, starts, _PROPOSING_RUNS).kept
        if not peaks.size:
            return level + 1
        aim = self._aim
        if self._simulator.roams and level == 0:
            aim = _FIRST_AIM  # long runs are too dear to let most of them go by without a split
        by_height = np.argsort(peaks.levels, kind="stable")
        rank = int(peaks.size * (1 - aim))
        self._anchor = peaks.select(by_height[[rank]])
        median_entry = int(np.median(self._population.levels[still_climbing]))
        return max(int(self._anchor.levels[0]), median_entry + 1)

    def _floor(self) -> int:
        """The level below which the runs of the next stage are given up."""
        above_usual = self._level_above_usual()
        earlier_levels = self._levels[:-1]
        chance_of_return = 1.0
        for level, chance in zip(reversed(earlier_levels), reversed(self._chances), strict=True):
            chance_of_return *= chance
            if chance_of_return < _HOPELESS_RETURN:
                return max(level, above_usual)
        return above_usual

    def _level_above_usual(self) -> int:
        """The lowest level above those where long runs usually are, or 0 if none is known.

        Once a whole long run seldom gets this high, one that is back among the usual levels need not be followed.
        """
        if not self._simulator.roams:
            return 0
        chance_of_reaching = 1.0
        for level, chance in zip(self._levels[1:], self._chances, strict=True):
            chance_of_reaching *= chance
            if chance_of_reaching < 0.5:
                return level // 2 + 1
        return 0

    def _climb(self, stage: Stage, starts: Population, wanted: int) -> Climb:
        """Make the runs of a stage, with random numbers of their own and a limit on their steps."""

        def pause(steps: int) -> None:
            self._steps += steps
            self._pause(steps)

        simulator = self._simulator
        most_steps = _MOST_STEPS_PER_STAGE
        if simulator.roams:
            most_steps //= 16
        steps_before = self._steps
        outcome = climb(
            walkers=self._walkers,
            stage=stage._replace(least_gain=simulator.least_goal_gain, either_gain=simulator.roams),
            starts=starts,
            wanted=wanted,
            key=(self._key, len(self._levels), steps_before, stage),
            pause=pause,
            most_steps=most_steps,
            jobs=self._jobs,
        )
        work = (self._steps - steps_before) * self._walkers[0].traits.cost
        if work > LONG_WORK:  # and so will the later stages be
            while len(self._walkers) < SHARES:
                self._walkers.append(simulator.walker(self._candidates))
        return outcome
