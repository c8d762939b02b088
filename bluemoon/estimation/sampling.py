"""Sampling until the interval is narrow enough, and can be believed.

Stopping as soon as the interval is narrow favours runs that have not yet met a heavy tree. So the sample must also be
as large as the rehearsal called for, spread over enough trees, and free of known blind spots.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from bluemoon.estimation.advice import Adviser
from bluemoon.estimation.batches import Batch, batches
from bluemoon.estimation.choice import BLIND_ERRORS, tuned_method
from bluemoon.estimation.foresight import BlindSpot
from bluemoon.estimation.intervals import Estimate, Form, estimate_of, quantile
from bluemoon.estimation.problem import Part, Problem, Run
from bluemoon.estimation.tally import Tally
from bluemoon.estimation.tuning import USUAL_ERROR, Tuned, caution
from bluemoon.monitor import OutOfTime
from bluemoon.options import Target

_LEAST_EFFECTIVE_SAMPLES = 64
_TREES_PER_DEGREE_OF_FREEDOM, _LEAST_FREEDOM = 10, 10
_BATCHES_PER_RUN = 24
_STEPS_PER_BATCH = 100_000, 4_000_000
_MOST_STEPS_PER_BATCH = 2e9
_STEPS_BEFORE_LOOKING = 2e7  # for blind spots, though the interval is still wide
_STEPS_BEFORE_WARNING = 5e8
_STEPS_BEFORE_GIVING_UP = 1e10
_HOPELESS_STEPS = 1e11
_HOPELESS_STEPS_IF_PATIENT = 1e14
_MOST_COST = 100
_GRACE_SECONDS = 0.3


def sample(problem: Problem, target: Target, run: Run) -> Estimate:
    """After a timeout or an interrupt, this returns the estimate so far and leaves a moment for later problems."""
    sampling = None
    try:
        sampling = _Sampling(
            problem, tuned_method(problem, run), Target(target.confidence, 1.0) if run.stopped else target, run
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
        self.weighted = tuned.sampler.weighted
        self.part = Part(
            tuned.strategy, tuned.course, tuned.sampler.splitting, tuned.ladder, problem.form, weighted=self.weighted
        )
        self.key = run.seed, len(run.parts)
        run.parts.append(self.part)
        self.tally, self.steps, self.blind = Tally(), 0, BlindSpot()
        self.wilson = problem.form is Form.PROBABILITY and tuned.strategy == "nosplit" and run.settings.ci != "student"
        self.adviser = Adviser(tuned, run)
        # Beyond about twice the usual precision, the run's own variance is good enough to go by.
        self.planned = self._foreseen_samples(least_error=USUAL_ERROR / 2)
        self.unblinded = 0.0  # the samples that the last blind spot called for
        self.padding = 0.0  # of the interval on either side, if only a wider one is free of blind spots
        self.fraction: float | None = None
        self.detail = ""
        # The limits above count steps on a chain.
        self.cost = tuned.sampler.step_cost if self.weighted else min(tuned.sampler.step_cost, _MOST_COST)

    @property
    def work(self) -> int:
        return self.steps * self.cost

    def finished(self) -> Estimate:
        self.adviser.on_setup()
        tuned, run = self.tuned, self.run
        foreseen = self._foreseen_samples(least_error=1e-6) * tuned.steps_per_sample
        least, most = (steps / self.cost for steps in _STEPS_PER_BATCH)
        steps = min(max(foreseen / _BATCHES_PER_RUN, least), most)
        size = tuned.sampler.rounded((steps if self.planned else most / 4) / tuned.steps_per_sample)
        size = size if tuned.sampler.effort or not run.settings.effort else tuned.sampler.rounded(run.settings.effort)
        limit = (
            math.inf
            if run.patient
            else _MOST_STEPS_PER_BATCH / self.cost + 100 * size * tuned.steps_per_sample * (not tuned.exploded)
        )
        if self.weighted:  # one batch is often enough, but would leave no course to plot
            self.planned = max(self.planned, 2 * size)
        with closing(self._batches(size, limit)) as series:
            for batch in series:
                run.steps, self.steps = run.steps + batch.steps, self.steps + batch.steps
                if not batch.tally:
                    self.adviser.on_endless_batch(limit)
                    return self.unfinished()
                self.part.tally = self.tally = self.tally + batch.tally
                estimate = self._estimate(self.tally)
                self._record(estimate)
                needed = self._samples_needed(estimate)
                if needed <= self.tally.runs:
                    return self._widened(estimate) if self.padding else estimate
                if self._is_hopeless(estimate):
                    break
                self.fraction = self.tally.runs / needed if needed < math.inf else None
                self._tick()
        return self.unfinished()

    def _batches(self, size: int, limit: float) -> Generator[Batch, None, None]:
        sampler, run = self.tuned.sampler, self.run
        if not run.client:
            return batches(sampler, self.key, size, limit, run.settings.jobs, self._tick)
        from bluemoon.estimation.cluster import cluster_batches

        return cluster_batches(run.client, sampler, self.key, size, limit, run.monitor, self._tick)

    def unfinished(self) -> Estimate:
        tally = self.tally if self.tally.runs >= self.tuned.rehearsal.runs else self.tuned.rehearsal
        estimate, self.part.samples, self.padding = self._estimate(tally), tally.runs, 0.0
        if tally.runs and not self.wilson:
            try:
                self.blind = self._blind_spot(tally, estimate, tally.runs)
            except (OutOfTime, KeyboardInterrupt):
                self.run.monitor.note("no time was left to look for blind spots")
        if self._is_split():
            self.adviser.on_heavy_tails(tally)
        if self._lacks_misses(estimate):
            self.adviser.on_no_miss()
        if not estimate.seen:
            self.adviser.on_no_hit(tally.runs)
        if not self._tolerable(self.blind, estimate):
            self.adviser.on_blind_spot(self.blind)
        return replace(self._widened(estimate), trusted=False)

    def _widened(self, estimate: Estimate) -> Estimate:
        rare, common = (min(share, 1e300) * estimate.value for share in self.blind[:2])
        missed = {Form.RATIO: (common, rare), Form.INVERSE: (rare, common)}.get(self.problem.form, (0.0, rare + common))
        return replace(estimate, missed=(missed[0] + self.padding, missed[1] + self.padding))

    def _estimate(self, tally: Tally) -> Estimate:
        estimate = estimate_of(tally, self.problem.form, self.problem.ceiling, self.wilson)
        if self.weighted and not estimate.seen:  # no trial of a weighted tree is a plain run
            return replace(estimate, trials=0)
        if self.weighted:  # a tree of a kind not yet met may be as heavy as the heaviest so far
            heaviest = np.maximum(tally.units, self.tuned.rehearsal.units)
            columns = [0] if self.problem.form is Form.PROBABILITY else [0, 1]
            means = np.full(2, tally.means.sum()) if self.problem.form is Form.SUM else tally.means
            estimate = replace(estimate, grain=estimate.grain * float(np.max(heaviest[columns] / means[columns])))
        elif not len(self.part.splitting.factors):
            return estimate
        # The variance of trees rests on the heaviest few, so it is known far less well than that of normal samples.
        freedom = max(tally.effective_rows(0) / _TREES_PER_DEGREE_OF_FREEDOM, _LEAST_FREEDOM)
        return replace(estimate, freedom=min(estimate.freedom, freedom))

    def _tick(self) -> None:
        self.run.monitor.tick(self.detail, self.fraction)

    def _record(self, estimate: Estimate) -> None:
        history, self.part.samples, self.part.steps = self.part.history, self.tally.runs, self.steps
        width = estimate.width(self.target.confidence) / estimate.value if estimate.seen else math.inf
        self.detail = (
            f"{estimate.value:.3e}, precision {width:.1%}" if estimate.seen else f"no hit in {self.steps:.1e} steps"
        )
        if len(history) > 1 and history[-1][0] < 1.05 * history[-2][0]:
            history.pop()
        else:
            self.run.monitor.note(f"{self.tally.runs:,} samples, {self.tally.hits:,} hits: {self.detail}")
        history.append((self.run.steps, estimate))

    def _foreseen_samples(self, least_error: float) -> float:
        estimate = self._estimate(self.tuned.rehearsal)
        if self.wilson or self.tuned.variance == math.inf:
            return 0.0
        error = self.target.allowed_width(estimate.value) / estimate.value / 2 / quantile(self.target.confidence)
        return self.tuned.variance / max(error, least_error) ** 2

    def _samples_needed(self, estimate: Estimate) -> float:
        tally, target = self.tally, self.target
        allowed = target.allowed_width(estimate.value)
        excess = min(estimate.width(target.confidence) / allowed, 1e100) ** 2 if allowed else math.inf
        if self.wilson:
            return tally.runs * excess
        if not estimate.seen:
            return math.inf
        needed = max(tally.runs * max(excess, self._shortage()), self.planned, self.unblinded)
        if needed > tally.runs and (self.unblinded or self.work < _STEPS_BEFORE_LOOKING):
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
        return max(shortage, extra / USUAL_ERROR**2 / spread[0]) if extra > 1 else shortage

    def _samples_to_see_all(self, estimate: Estimate) -> float:
        runs, self.padding = float(self.tally.runs), 0.0
        self.blind = blind = self._blind_spot(self.tally, estimate, runs)
        # An interval far narrower than asked for can afford to take in what the samples lack.
        room = self._allowed(estimate) / 2 - estimate.width(self.target.confidence) if estimate.seen else 0.0
        if room > 0 and not self._tolerable(blind, estimate):
            self.blind = self._blind_spot(self.tally, replace(estimate, missed=(room / 2, room / 2)), runs)
            if 2 * sum(self._widened(estimate).missed) <= self._allowed(estimate):
                self.padding = room / 2
                return runs
            self.blind = blind
        while not self._tolerable(blind, estimate) and runs * self.tuned.steps_per_sample < _HOPELESS_STEPS_IF_PATIENT:
            runs *= 2 if runs < 16 * self.tally.runs else 8
            blind = self._blind_spot(self.tally, estimate, runs)
        if runs > self.tally.runs:
            self.run.monitor.note(f"{self.blind.cause}; going on to {runs:.2g} samples")
        return runs

    def _allowed(self, estimate: Estimate) -> float:
        """The width asked for, but no more than half the value, since a large blind spot is measured only roughly."""
        return min(self.target.allowed_width(estimate.value), estimate.value / 2)

    def _lacks_misses(self, estimate: Estimate) -> bool:
        """Whether the precision is relative to one minus the value, and the samples cannot tell that from 0."""
        target = self.target
        return target.both_sides and target.relative and 1 - estimate.value <= min(estimate.width(0.95), 0.5)

    def _error(self, estimate: Estimate) -> float:
        """The relative standard error that the interval stands for."""
        return estimate.width(0.95) / 4 / estimate.value if estimate.seen else USUAL_ERROR

    def _blind_spot(self, tally: Tally, estimate: Estimate, runs: float) -> BlindSpot:
        heavy = self._error(estimate) * runs * (self.tuned.sampler.effort or 1)
        return self.problem.blind_spot(self.tuned.sampler, tally, heavy, self.run)

    def _tolerable(self, blind: BlindSpot, estimate: Estimate) -> bool:
        return blind.rare + blind.common <= BLIND_ERRORS * self._error(estimate)

    def _is_hopeless(self, estimate: Estimate) -> bool:
        """Decided by counts, so that a seed gives the same result on any machine."""
        if estimate.truncated > self.target.allowed_width(estimate.value) / 2 and self.tally.effective_rows(1) > 16:
            decided = replace(estimate, truncated=0.0).width(self.target.confidence)
            return (
                decided <= max(self.target.allowed_width(estimate.value), estimate.truncated)
                or self.work > _STEPS_BEFORE_WARNING
            )
        if self._lacks_misses(estimate) and self.work > _STEPS_BEFORE_WARNING:
            self.adviser.on_no_miss()
            return not self.run.patient
        if not estimate.seen and not self.unblinded and not self.wilson and self.work > _STEPS_BEFORE_LOOKING:
            self.unblinded = self._samples_to_see_all(estimate)
        steps_per_sample = self.steps / self.tally.runs
        foreseen = self.unblinded * steps_per_sample
        if foreseen > (_HOPELESS_STEPS_IF_PATIENT if self.run.patient else _HOPELESS_STEPS):
            return self.run.settings.strategy != "nosplit" or (
                not self.run.patient and self.work > _STEPS_BEFORE_GIVING_UP
            )
        slowness = (self._error(estimate) / USUAL_ERROR) ** 2 * caution(self.tally) if estimate.seen else math.inf
        needed = max(self.work * slowness if self.work > _STEPS_BEFORE_WARNING else 0, foreseen)
        if needed > max(_STEPS_BEFORE_GIVING_UP, 2 * self.work):
            self.adviser.on_slowness(BlindSpot() if self._tolerable(self.blind, estimate) else self.blind)
        if self.run.patient or self.work < _STEPS_BEFORE_GIVING_UP or needed < _HOPELESS_STEPS:
            return False
        self.run.monitor.warn(f"gave up after {self.steps:.0e} steps; set a timeout to go on for longer")
        return True

    def _is_split(self) -> bool:
        return self.problem.even_gains and len(self.part.splitting.factors) > 0
