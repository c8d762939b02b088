"""Choosing thresholds and splitting factors by a pilot that climbs from the start to the goal, stage by stage."""

import math
from dataclasses import dataclass

import numpy as np

from bluemoon.simulation.climbing import HIT, Population, Stage, climb
from bluemoon.simulation.model_walker import NO_LIMIT
from bluemoon.simulation.restart import Splitting
from bluemoon.simulation.walker import Pause, Simulator
from bluemoon.support.randomness import stream

_PROBES = 48  # runs that propose a threshold; a dozen of them reach it, which places it well enough
_FIRST_AIM = 0.9  # a long run that roams has many tries at the first threshold, so most such runs should reach it
# The first factor balances a long run's cost against that of a level; the cap keeps trees from growing uneven.
_STEPS_PER_LEVEL, _MOST_HEAD_START = 40, 30
_FEW = 16  # successes that will do where a stage runs out of steps
_MOST_STEPS_PER_STAGE = 2**25  # a third of a second on a chain, after which a level counts as out of reach
LONG_WORK = 1e6  # in steps on a chain, or 10 ms. Longer work is cut into equal shares, which threads can take
SHARES = 8  # a dozen runs or more each, so that the slowest share is not much slower than the others
_HOPELESS_RETURN = 1e-4  # a run that has fallen this far seldom comes back, so the pilot need not follow it


@dataclass(frozen=True, eq=False)
class Pilot:
    """What a pilot found. `chances[k]` is that of climbing from threshold k (or the start) to the next (or the goal).

    If the pilot got `stuck`, the last chance is only a guess from the number of runs that failed.
    """

    thresholds: np.ndarray
    chances: np.ndarray
    stuck: bool
    steps_per_run: float
    head_start: float = 1.0  # by which the first factor is raised

    def splitting(self, split: int | None = None, everywhere: bool = False, damping: float = 1.0) -> Splitting:
        """Factors that keep the number of trials about level. What rounding leaves over goes on to the next one.

        With `split`, that factor is used wherever enough is owed, or `everywhere`.
        """
        factors = []
        owed = self.head_start
        for chance in self.chances[1:]:
            owed = min(owed / chance**damping, 1e300)
            if split:
                factors.append(split if everywhere or owed >= math.sqrt(split) else 1)
            else:
                factors.append(max(round(owed), 1))
            owed /= factors[-1]
        used = np.array(factors) > 1
        return Splitting(self.thresholds[used], np.array(factors, np.int64)[used])

    def chances_between(self, splitting: Splitting) -> np.ndarray:
        """The chances of climbing between the thresholds that `splitting` kept."""
        return np.multiply.reduceat(
            self.chances, np.append(0, np.searchsorted(self.thresholds, splitting.thresholds) + 1)
        )


class Ascent:
    """A pilot under way. `method` is `ams`, `smc`, `es` or a list. `aim` is the chance of climbing one level."""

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
        self._values = simulator.candidates
        if not isinstance(method, str):
            self._values = np.array([value for value in method if value > simulator.start_importance], np.float64)
        self._method = method
        self._aim = aim
        self._successes = successes
        self._key = key
        self._pause = pause
        self._simulator = simulator
        self._jobs = jobs
        self._least_gain = simulator.least_goal_gain
        self._walkers = [simulator.walker(self._values)]
        self._roams = simulator.roams
        self._population = self._anchor = Population.of(simulator.start)
        self._levels = [0]
        self._chances = list[float]()
        self._steps = 0
        self._steps_per_run = 0.0
        self._longest_runs = 0.0

    def finish(self) -> Pilot:
        while True:
            target, entrants = self._next_stage()
            hits = int((entrants.levels == HIT).sum())
            if 2 * hits >= entrants.size:
                self._chances[-1] *= hits / entrants.size if hits else 1
                thresholds = self._values[np.array(self._levels[1:], np.int64) - 1]
                return Pilot(thresholds, np.array(self._chances), not hits, self._steps_per_run, self._head_start())
            self._levels.append(target)
            self._population = entrants

    def _head_start(self) -> float:
        """A long run is dear beside the retrials above it, so more is made of each that gets to the first threshold."""
        if not self._roams or len(self._chances) < 2:
            return 1.0
        steps_per_level = max(3 * float(np.mean(1 / np.array(self._chances[1:]))), _STEPS_PER_LEVEL)
        return min(max(math.sqrt(self._longest_runs / self._chances[0] / steps_per_level), 1.0), _MOST_HEAD_START)

    def _next_stage(self) -> tuple[int, Population]:
        level = self._levels[-1]
        target = self._propose(level)
        while True:
            # A threshold that turns out much too far is brought nearer, if there are values in between.
            movable = self._method in ("ams", "smc") and level + 1 < min(target, len(self._values) + 1)
            most_runs = int(4 * self._successes / self._aim) if movable else NO_LIMIT
            before = self._steps
            entrants, runs = self._climb(
                Stage(self._floor(), target, target, most_runs), self._population, self._successes
            )
            if not movable or entrants.size == self._successes or (runs < most_runs and entrants.size >= _FEW):
                self._chances.append(max(entrants.size, 1) / max(runs, 1))
                self._steps_per_run += (self._steps - before) / max(runs, 1)
                self._longest_runs = max(self._longest_runs, (self._steps - before) / max(runs, 1))
                return target, entrants
            target = (level + min(target, len(self._values) + 1)) // 2
            self._anchor = self._anchor.select(np.arange(0))

    def _propose(self, level: int) -> int:
        target = level + 1
        if self._method == "es":
            # Values that nearly all entrants have passed already would only make idle stages.
            target = int(np.quantile(self._population.levels, 0.1, method="lower")) + 1
        if self._method in ("ams", "smc") and target <= len(self._values):
            # The level that the share `aim` of some runs reach. AMS starts them all from the last such run's peak.
            climbing = np.flatnonzero(self._population.levels != HIT)
            if not self._anchor.size or not level <= self._anchor.levels[0] < HIT:
                self._anchor = self._population.select(climbing[[int(stream(self._key, level)) % len(climbing)]])
            starts = self._anchor if self._method == "ams" else self._population
            peaks, _ = self._climb(Stage(self._floor(), HIT, 0, _PROBES), starts, _PROBES)
            # Long runs are too dear to let most of them go by without a split.
            aim = _FIRST_AIM if self._roams and not level else self._aim
            if peaks.size:
                self._anchor = peaks.select(np.argsort(peaks.levels, kind="stable")[[int(peaks.size * (1 - aim))]])
                target = max(int(self._anchor.levels[0]), int(np.median(self._population.levels[climbing])) + 1)
        if target <= len(self._values):
            return target
        return HIT

    def _floor(self) -> int:
        # Once a whole long run seldom gets this high, one that is back among the usual levels need not be followed.
        rare = np.flatnonzero((np.cumprod(self._chances) < 0.5) & self._roams)
        usual = self._levels[rare[0] + 1] // 2 + 1 if len(rare) else 0
        returning = 1.0
        for level, chance in zip(self._levels[-2::-1], self._chances[::-1], strict=True):
            returning = returning * chance
            if returning < _HOPELESS_RETURN:
                return max(level, usual)
        return usual

    def _climb(self, stage: Stage, starts: Population, wanted: int) -> tuple[Population, int]:
        def pause(steps: int) -> None:
            self._steps += steps
            self._pause(steps)

        key = self._key, len(self._levels), self._steps, stage
        most_steps = _MOST_STEPS_PER_STAGE // (16 if self._roams else 1)
        before = self._steps
        kept, runs, _ = climb(
            walkers=self._walkers,
            stage=stage._replace(least_gain=self._least_gain, either_gain=self._roams),
            starts=starts,
            wanted=wanted,
            key=key,
            pause=pause,
            most_steps=most_steps,
            jobs=self._jobs,
        )
        if (self._steps - before) * self._walkers[0].traits.cost > LONG_WORK:  # and so will the later stages be
            self._walkers += [self._simulator.walker(self._values) for _ in range(SHARES - len(self._walkers))]
        return kept, runs
