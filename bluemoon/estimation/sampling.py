"""Sampling until the interval is narrow enough, and can be believed.

Stopping as soon as the interval is narrow favours runs that have not yet met a heavy tree. So the sample must also be
as large as the rehearsal called for, spread over enough trees, and free of known blind spots.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace

from bluemoon.estimation.batches import batches
from bluemoon.estimation.intervals import Estimate, Form, estimate_of, quantile
from bluemoon.estimation.problem import BlindSpot, Part, Problem, Run
from bluemoon.estimation.tally import Tally
from bluemoon.estimation.tuning import HEAVY_TAILS, USUAL_ERROR, Tuned, caution, tune
from bluemoon.monitor import OutOfTime
from bluemoon.options import Target

_LEAST_EFFECTIVE_SAMPLES = 64
_BLIND_ERRORS = 0.3  # a blind spot may hide this many standard errors
_BATCHES_PER_RUN = 24
_STEPS_PER_BATCH = 100_000, 4_000_000
_MOST_STEPS_PER_BATCH = 2e9
_STEPS_BEFORE_WARNING = 5e8
_STEPS_BEFORE_GIVING_UP = 1e10
_HOPELESS_STEPS = 1e12
_GRACE_SECONDS = 0.3
_ADVICE = {
    "nosplit": "try the strategy 'auto'",
    "auto": "try an importance function of your own, or solve numerically",
}


def sample(problem: Problem, target: Target, run: Run) -> Estimate:
    """After a timeout or an interrupt, this returns the estimate so far and leaves a moment for later problems."""
    sampling = None
    try:
        sampling = _Sampling(
            problem, tune(problem, run), Target(target.confidence, 1.0) if run.stopped else target, run
        )
        with run.monitor.stage("simulation"):
            return sampling.finished()
    except (OutOfTime, KeyboardInterrupt):
        if not run.stopped:
            run.stopped = True
            run.monitor.allow(_GRACE_SECONDS)
        if not sampling:
            raise OutOfTime from None
        return sampling.unfinished()


class _Sampling:
    def __init__(self, problem: Problem, tuned: Tuned, target: Target, run: Run) -> None:
        self.problem, self.tuned, self.target, self.run = problem, tuned, target, run
        self.part = Part(tuned.strategy, tuned.sampler.course, tuned.sampler.splitting, tuned.ladder)
        self.key = run.seed, len(run.parts)
        run.parts.append(self.part)
        self.tally, self.steps, self.blind = Tally(), 0, BlindSpot()
        self.wilson = problem.form is Form.PROBABILITY and tuned.strategy == "nosplit" and run.settings.ci != "student"
        self.advice = _ADVICE.get(run.settings.strategy, _ADVICE["nosplit"])
        self.planned = self._planned_samples()
        self.unblinded = 0.0  # the samples that the last blind spot called for
        self.fraction: float | None = None
        self.detail = ""

    def finished(self) -> Estimate:
        self._warn_of_poor_splitting()
        tuned, run = self.tuned, self.run
        steps = min(
            max(self.planned * tuned.steps_per_sample / _BATCHES_PER_RUN, _STEPS_PER_BATCH[0]), _STEPS_PER_BATCH[1]
        )
        size = tuned.sampler.rounded((steps if self.planned else _STEPS_PER_BATCH[1] / 4) / tuned.steps_per_sample)
        size = size if tuned.sampler.effort or not run.settings.effort else tuned.sampler.rounded(run.settings.effort)
        limit = (
            math.inf
            if run.patient
            else _MOST_STEPS_PER_BATCH + 100 * size * tuned.steps_per_sample * (not tuned.exploded)
        )
        with closing(batches(tuned.sampler, self.key, size, limit, run.settings.jobs, self._tick)) as series:
            for batch in series:
                run.steps, self.steps = run.steps + batch.steps, self.steps + batch.steps
                if not batch.tally:
                    cause = "the trees explode" if len(self.part.splitting.factors) else "the runs are too long"
                    run.monitor.warn(
                        f"gave up, as a batch did not end within {limit:.0e} steps: {cause}; {self.advice}"
                    )
                    return self.unfinished()
                self.tally += batch.tally
                estimate = self._estimate(self.tally)
                self._record(estimate)
                needed = self._samples_needed(estimate)
                if needed <= self.tally.runs:
                    self._warn_of_heavy_tails(self.tally)
                    return estimate
                if self._is_hopeless(estimate):
                    break
                self.fraction = self.tally.runs / needed if needed < math.inf else None
                self._tick()
        return self.unfinished()

    def unfinished(self) -> Estimate:
        tally = self.tally if self.tally.runs >= self.tuned.rehearsal.runs else self.tuned.rehearsal
        estimate, self.part.samples = self._estimate(tally), tally.runs
        if tally.runs and not self.wilson:
            try:
                self.blind = self._blind_spot(tally, estimate, tally.runs)
            except (OutOfTime, KeyboardInterrupt):
                self.run.monitor.note("no time was left to look for blind spots")
        self._warn_of_heavy_tails(tally)
        if not estimate.seen:
            self.run.monitor.warn(
                f"the event was not seen in {tally.runs:,} samples, which does not make it impossible; {self.advice}"
            )
        if not self._tolerable(self.blind, estimate):
            self.run.monitor.warn(f"{self.blind.cause}; the estimate may be far off; {self._advice_on(self.blind)}")
        rare, common = (min(share, 1e300) * estimate.value for share in self.blind[:2])
        missed = {Form.RATIO: (common, rare), Form.INVERSE: (rare, common)}.get(self.problem.form, (0.0, rare + common))
        return replace(estimate, missed=missed, trusted=False)

    def _estimate(self, tally: Tally) -> Estimate:
        return estimate_of(tally, self.problem.form, self.problem.ceiling, self.wilson)

    def _tick(self) -> None:
        self.run.monitor.tick(self.detail, self.fraction)

    def _record(self, estimate: Estimate) -> None:
        history, self.part.samples = self.part.history, self.tally.runs
        width = estimate.width(self.target.confidence) / estimate.value if estimate.seen else math.inf
        self.detail = (
            f"{estimate.value:.3e}, precision {width:.1%}" if estimate.seen else f"no hit in {self.steps:.1e} steps"
        )
        if len(history) > 1 and history[-1][0] < 1.05 * history[-2][0]:
            history.pop()
        else:
            self.run.monitor.note(f"{self.tally.runs:,} samples, {self.tally.hits:,} hits: {self.detail}")
        history.append((self.run.steps, estimate))

    def _planned_samples(self) -> float:
        """Beyond about twice the usual precision, the run's own variance is good enough to go by."""
        estimate = self._estimate(self.tuned.rehearsal)
        if self.wilson or self.tuned.variance == math.inf:
            return 0.0
        error = self.target.allowed_width(estimate.value) / estimate.value / 2 / quantile(self.target.confidence)
        return self.tuned.variance / max(error, USUAL_ERROR / 2) ** 2

    def _samples_needed(self, estimate: Estimate) -> float:
        tally, target = self.tally, self.target
        allowed = target.allowed_width(estimate.value)
        excess = min(estimate.width(target.confidence) / allowed, 1e100) ** 2 if allowed else math.inf
        if self.wilson:
            return tally.runs * excess
        if not estimate.seen:
            return math.inf
        needed = max(tally.runs * max(excess, self._shortage()), self.planned, self.unblinded)
        if needed > tally.runs and (self.unblinded or self.steps < _STEPS_BEFORE_WARNING):
            return needed
        self.unblinded = self._samples_to_see_all(estimate)
        return max(needed, self.unblinded)

    def _shortage(self) -> float:
        """By what factor the samples are too few for their mean to be near normal."""
        tally, form = self.tally, self.problem.form
        columns = [0] if form is Form.PROBABILITY else [column for column in (0, 1) if tally.sums[column]]
        spread = [tally.effective_rows(column) for column in columns]
        shortage = _LEAST_EFFECTIVE_SAMPLES / (max(spread) if form is Form.SUM else min(spread))
        extra = max(caution(tally), caution(self.tuned.rehearsal)) if self._is_split() else 1
        return max(shortage, extra / USUAL_ERROR**2 / tally.effective_rows(0)) if extra > 1 else shortage

    def _samples_to_see_all(self, estimate: Estimate) -> float:
        runs = float(self.tally.runs)
        self.blind = blind = self._blind_spot(self.tally, estimate, runs)
        while not self._tolerable(blind, estimate) and runs * self.tuned.steps_per_sample < 100 * _HOPELESS_STEPS:
            runs *= 2 if runs < 16 * self.tally.runs else 8
            blind = self._blind_spot(self.tally, estimate, runs)
        if runs > self.tally.runs:
            self.run.monitor.note(f"{self.blind.cause}; going on to {runs:.2g} samples")
        return runs

    def _error(self, estimate: Estimate) -> float:
        """The relative standard error that the interval stands for."""
        return estimate.width(0.95) / 4 / estimate.value if estimate.seen else USUAL_ERROR

    def _blind_spot(self, tally: Tally, estimate: Estimate, runs: float) -> BlindSpot:
        heavy = self._error(estimate) * runs * (self.tuned.sampler.effort or 1)
        return self.problem.blind_spot(self.part.course, self.part.splitting, tally, heavy, self.run)

    def _tolerable(self, blind: BlindSpot, estimate: Estimate) -> bool:
        return blind.rare + blind.common <= _BLIND_ERRORS * self._error(estimate)

    def _is_hopeless(self, estimate: Estimate) -> bool:
        """Decided by counts, so that a seed gives the same result on any machine."""
        if not estimate.seen and not self.unblinded and not self.wilson and self.steps > _STEPS_BEFORE_WARNING:
            self.unblinded = self._samples_to_see_all(estimate)
        steps_per_sample = self.steps / self.tally.runs
        if self.unblinded * steps_per_sample > _HOPELESS_STEPS * (100 if self.run.patient else 1):
            return self.run.settings.strategy != "nosplit" or (
                not self.run.patient and self.steps > _STEPS_BEFORE_GIVING_UP
            )
        slowness = (self._error(estimate) / USUAL_ERROR) ** 2 * caution(self.tally) if estimate.seen else math.inf
        needed = max(self.steps * slowness, self.unblinded * steps_per_sample)
        if self.steps > _STEPS_BEFORE_WARNING and needed > max(_STEPS_BEFORE_GIVING_UP, 2 * self.steps):
            cause = "too few samples reach the goal" if self._tolerable(self.blind, estimate) else self.blind.cause
            self.run.monitor.warn(f"this will take long: {cause}; {self._advice_on(self.blind)}")
        if self.run.patient or self.steps < _STEPS_BEFORE_GIVING_UP or needed < _HOPELESS_STEPS / 10:
            return False
        self.run.monitor.warn(f"gave up after {self.steps:.0e} steps; set a timeout to go on for longer")
        return True

    def _is_split(self) -> bool:
        return self.problem.even_gains and len(self.part.splitting.factors) > 0

    def _advice_on(self, blind: BlindSpot) -> str:
        return "solve numerically instead" if "single unlikely" in blind.cause else self.advice

    def _warn_of_heavy_tails(self, tally: Tally) -> None:
        if self._is_split() and tally.unevenness > 2.5 * HEAVY_TAILS:
            remedy = "try a greater effort" if self.tuned.sampler.effort else self.advice
            self.run.monitor.warn(
                f"a few trees carry most of the estimate ({tally.hits:,} hit, but they count as only"
                f" {tally.effective_rows(0):.0f}), so the interval may be too narrow; {remedy}"
            )

    def _warn_of_poor_splitting(self) -> None:
        ladder, splitting, settings, warn = (
            self.tuned.ladder,
            self.part.splitting,
            self.run.settings,
            self.run.monitor.warn,
        )
        if not ladder:
            return
        chance = float(ladder.chances.prod())
        if settings.strategy == "adhoc" and not len(self.part.course.candidates):
            warn(f"the importance function never rises above its first value, so nothing splits; {self.advice}")
        elif settings.split and len(splitting.factors) and chance / ladder.chances[0] < 0.01 * splitting.weights[-1]:
            fitting = (ladder.chances[0] / chance) ** (1 / len(splitting.factors))
            warn(f"split={settings.split} is too small, so most trees die out; try split={fitting:.0f}, or no split")
        elif self.tuned.exploded and len(splitting.factors):
            warn(f"the trees grow far larger than foreseen; {'try a smaller split' if settings.split else self.advice}")
        if not isinstance(settings.thresholds, str):
            candidates = self.part.course.candidates
            low, high = self.part.course.start_importance, float(candidates[-1]) if len(candidates) else -math.inf
            if idle := [f"{value:g}" for value in settings.thresholds if not low < value <= high]:
                warn(
                    f"no run can rise through the thresholds {', '.join(idle)}:"
                    f" importance starts at {low:g} and ends at {max(low, high):g}"
                )
