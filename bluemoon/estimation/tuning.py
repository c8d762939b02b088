"""Getting ready to sample: thresholds from a pilot, a short rehearsal with them, and the choice that `auto` makes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bluemoon.errors import OptionError
from bluemoon.estimation.batches import Sampler
from bluemoon.estimation.intervals import estimate_of
from bluemoon.estimation.problem import Problem, Run
from bluemoon.estimation.tally import Tally
from bluemoon.simulation.restart import MOST_SLOTS, NO_SPLITTING, Splitting
from bluemoon.simulation.thresholds import Ladder, Pilot
from bluemoon.simulation.walker import Course, Pause

USUAL_ERROR = 0.05  # the relative standard error of a 95% interval that is 20% wide
HEAVY_TAILS = 4.0  # unevenness; a good importance function has about 2

_AIM = 0.25
_SUCCESSES = 192
_REHEARSAL_HITS, _REHEARSAL_EFFORTS = 100, 12
_LEAST_REHEARSAL_STEPS = 1_000_000
_REHEARSAL_STEPS_PER_PILOT_STEP = 10
_WEIGHTED_REHEARSAL_WORK = 10_000_000  # a tenth of a second
_LONGEST_REHEARSAL = 2**28  # the work of one batch, where no pilot says what to expect
_LEAST_VALUE = 1e-307
_EXPLOSION = 100
_ATTEMPTS = 3
_LEAST_SURVIVAL = 1e-3
_EVEN_ENOUGH = 2.6
_LARGE_GAIN = 1.5


class GoalTooRare(Exception):
    """The pilot finds the value to be below the range of a double."""


class PilotTooLong(Exception):
    """The pilot has used up the work that it was allowed."""


@dataclass(frozen=True, eq=False)
class Tuned:
    """A sampler and its rehearsal, whose samples size the real run but take no part in it."""

    strategy: str
    sampler: Sampler
    course: Course  # for figures and advice
    ladder: Ladder | None
    rehearsal: Tally = field(default_factory=Tally)
    steps_per_sample: float = math.inf
    variance: float = math.inf  # of one sample, relative to the value squared; infinite if the rehearsal does not tell
    exploded: bool = False

    @property
    def cost(self) -> float:
        """The steps needed for the usual precision."""
        return (
            self.steps_per_sample
            * self.variance
            / USUAL_ERROR**2
            * (2 if self.sampler.weighted else caution(self.rehearsal))
        )

    @property
    def work(self) -> float:
        """That cost in steps on a chain."""
        return self.cost * self.sampler.step_cost


def caution(tally: Tally) -> float:
    """How many times more samples than the variance suggests are needed, for fear of heavy ones not yet seen."""
    return min(max(tally.unevenness / HEAVY_TAILS * 2, 1), 8) if tally.unevenness > HEAVY_TAILS * 0.75 else 1.0


def effective_hits_needed(tally: Tally) -> float:
    """Uneven hits must count as this many even ones before their variance is believed."""
    return caution(tally) / USUAL_ERROR**2


def tune_weighted(problem: Problem, run: Run) -> Tuned:
    with run.monitor.stage("importance"):
        weighted, course, strategy = problem.weighted(run)
    foresight = problem.foresight(run)
    if foresight and foresight.sees_gain and foresight.value < _LEAST_VALUE:
        raise GoalTooRare
    with run.monitor.stage("thresholds"):
        sampler, key = Sampler(weighted, NO_SPLITTING), (run.seed, len(run.parts), "weighted")
        # A rough sketch makes a few trees heavy, so the rehearsal looks for them as long as that is cheap.
        budget, hits = _WEIGHTED_REHEARSAL_WORK // sampler.step_cost, MOST_SLOTS if weighted.rough else _REHEARSAL_HITS
        return _rehearsed(problem, Tuned(strategy, sampler, course, None), budget, hits, key, run.spend)


def tune(problem: Problem, run: Run, most_work: float = math.inf) -> Tuned:
    """For splitting. All pilots and rehearsals together may do `most_work`, in steps on a chain."""
    work = 0

    def spend(steps: int, cost: int) -> None:
        nonlocal work
        run.spend(steps)
        if (work := work + steps * cost) > most_work:
            raise PilotTooLong

    if run.settings.strategy != "auto":
        return _tuned(problem, run.settings.strategy, run, _ATTEMPTS, spend)
    best, best_cost = None, math.inf
    for strategy in problem.automatic:
        tuned = _tuned(problem, strategy, run, 1 if strategy in problem.automatic[:-1][:1] else _ATTEMPTS, spend)
        cost = tuned.cost
        if cost < math.inf and not tuned.sampler.effort:
            cost *= _tail_penalty(problem, tuned, run)
        run.monitor.note(f"{strategy}: about {cost:.2g} steps to 20%, unevenness {tuned.rehearsal.unevenness:.1f}")
        if best is None or cost * _LARGE_GAIN < best_cost or (best_cost == cost == math.inf and strategy == "sweeps"):
            best, best_cost = tuned, cost
        # Even weights leave another function little to gain, unless this one has few values to split at.
        even = tuned.rehearsal.unevenness < _EVEN_ENOUGH and cost < _LARGE_GAIN * tuned.cost
        if even and (strategy != problem.automatic[0] or cost < 8 * run.steps + _LEAST_REHEARSAL_STEPS):
            break
    assert best
    return best


def _tail_penalty(problem: Problem, tuned: Tuned, run: Run) -> float:
    """How much dearer than its rehearsal a real run is likely to be.

    A hundred hits often miss a heavy tail, but the problem can measure it without noise. Under a good importance
    function no single move outweighs a whole tree that hits.
    """

    def share_above(hits: float) -> float:
        with run.monitor.stage("thresholds"):
            blind = problem.blind_spot(tuned.sampler, tuned.rehearsal, hits * tuned.variance, run)
        return min(blind.rare, 1e6)

    tail = share_above(1)
    return 1 + (tail + share_above(1 / USUAL_ERROR)) / USUAL_ERROR if tail else 1.0


def _tuned(problem: Problem, strategy: str, run: Run, attempts: int, spend_at: Callable[[int, int], None]) -> Tuned:
    settings, key = run.settings, (run.seed, len(run.parts), strategy)
    with run.monitor.stage("importance"):
        course = problem.course(strategy, run)
    cost = Sampler(course, NO_SPLITTING).step_cost

    def spend(steps: int) -> None:
        spend_at(steps, cost)

    with run.monitor.stage("thresholds"):
        if strategy == "nosplit" or not (len(course.candidates) or settings.method == "effort"):
            plain = Tuned(strategy, Sampler(course, NO_SPLITTING), course, None)
            return _rehearsed(problem, plain, _LEAST_REHEARSAL_STEPS // 10, _REHEARSAL_HITS, key, spend)
        listed = not isinstance(settings.thresholds, str)
        aim = max(_AIM, 1.2 / settings.split) if settings.split else _AIM
        for attempt in range(attempts):
            before = run.steps
            ladder = Pilot(course, settings.thresholds, aim, _SUCCESSES * 3**attempt, (key, attempt), spend).ladder()
            if np.log10(ladder.chances).sum() < -308:
                raise GoalTooRare
            splitting = ladder.splitting(settings.split, listed, damping=1 - 0.05 * attempt**2)
            sampler = Sampler(course, splitting, _effort(ladder, splitting, run))
            # Where the pilot found no way up, a long rehearsal would find none either.
            pilot_steps = 0 if ladder.stuck else run.steps - before
            budget = _LEAST_REHEARSAL_STEPS + _REHEARSAL_STEPS_PER_PILOT_STEP * pilot_steps
            hits = _REHEARSAL_EFFORTS if sampler.effort else _REHEARSAL_HITS
            tuned = _rehearsed(problem, Tuned(strategy, sampler, course, ladder), budget, hits, (key, attempt), spend)
            run.monitor.note(
                f"{strategy}: thresholds {splitting.thresholds.tolist()}, factors {splitting.factors.tolist()}"
            )
            run.monitor.note(
                f"{strategy}: level-up probabilities {[float(f'{p:.3g}') for p in ladder.chances_between(splitting)]}"
            )
            if not tuned.exploded or (listed and settings.split):
                break
            run.monitor.note(f"{strategy}: the trees grew far larger than the pilot foresaw")
    return tuned


def _effort(ladder: Ladder, splitting: Splitting, run: Run) -> int | None:
    """By default, enough runs a level that one estimate's standard deviation is about half its mean."""
    if run.settings.method != "effort":
        return None
    chances, asked = ladder.chances_between(splitting), run.settings.effort
    fitting = int(min(max(8 * (1 / chances - 1).sum(), 100), 10**6))
    if asked and asked < fitting and np.prod(1 - (1 - chances) ** asked) < _LEAST_SURVIVAL:
        raise OptionError(f"effort={asked} is too small: nearly always, all runs of some level fail; try {fitting}")
    return asked or fitting


def _rehearsed(problem: Problem, tuned: Tuned, budget: int, wanted: int, key: object, spend: Pause) -> Tuned:
    sampler, ladder = tuned.sampler, tuned.ladder
    tally, steps, size = Tally(), 0, 1 if sampler.effort else 16
    foreseen = (ladder.steps_per_run + 10) * (sampler.effort or 1) if ladder else 0
    exploded = False
    while steps < budget and tally.hits < wanted and not exploded:
        limit = max(_EXPLOSION * foreseen * size, 2 * budget, 0 if ladder else _LONGEST_REHEARSAL // sampler.step_cost)
        batch = sampler.batch((key, "rehearsal", tally.runs), size, limit, spend)
        steps, exploded = steps + batch.steps, batch.tally is None
        tally += batch.tally or Tally()
        missing = tally.runs * (wanted + 5 - tally.hits) / (tally.hits + 1)
        size = int(max(min(missing, 3 * tally.runs, tally.runs * budget / max(steps, 1), MOST_SLOTS), 1))
    estimate = estimate_of(tally, problem.form, math.inf)
    telling = estimate.seen and not exploded and (tally.hits >= 8 or not ladder or not len(ladder.thresholds))
    variance = (estimate.error / estimate.value) ** 2 * tally.runs if telling else math.inf
    steps_per_sample = steps / (tally.runs or size)
    return replace(tuned, rehearsal=tally, steps_per_sample=steps_per_sample, variance=variance, exploded=exploded)
