"""The loop that draws batches until one rule says that there are enough, or another that there never will be."""

import heapq
import itertools
import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace

from bluemoon.batches.cluster import cluster_batches
from bluemoon.batches.sampler import Batch
from bluemoon.batches.threads import thread_batches
from bluemoon.estimation.advice import Adviser
from bluemoon.estimation.context import Context
from bluemoon.estimation.out_of_range import GoalTooRare
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.setup import Learning, Sampling, Setup
from bluemoon.options import Target
from bluemoon.simulation.restart import MOST_SLOTS
from bluemoon.statistics.blind_spots import BlindSpot, BlindSpotRule
from bluemoon.statistics.giving_up import HOPELESS_IF_PATIENT, GivingUpRule
from bluemoon.statistics.intervals import (
    USUAL_ERROR,
    Estimate,
    Form,
    as_trees,
    as_weighted_trees,
    estimate_of,
    quantile,
    rare_gain,
    rare_variance,
)
from bluemoon.statistics.relearning import RelearningRule, Series, are_lopsided
from bluemoon.statistics.stopping import StoppingRule, Wait
from bluemoon.statistics.tally import Tally
from bluemoon.support.monitor import OutOfTime

_BATCHES = 24  # in an estimate, so that the last one overshoots by little
_WORK_PER_BATCH = 100_000, 4_000_000  # 1 to 40 ms: long beside Python's share, and short for the progress bar
_MOST_WORK_PER_BATCH = 2e9  # 20 s, after which a batch is taken to be endless
_MOST_COST = 100  # the limits on work shrink no further for a large model, which deserves more time
_LESSONS = 2  # heavy samples to learn from, which is as many as a round of learning has
_BEYOND_CHANCE = 0.9999  # the confidence from which samples contradict a bound, so that sound ones hardly ever do
_GRACE_SECONDS = 0.3  # for a rough estimate of the remaining problems, once the time is up


def sample(choose: Callable[[Problem, Context], Setup], problem: Problem, target: Target, context: Context) -> Estimate:
    """After a timeout or an interrupt, this returns the estimate so far."""
    loop = None
    context.rough_value = 0.0
    try:
        target = Target(target.confidence, 1.0) if context.stopped else target
        earlier = _earlier_sampling(problem, context)
        if earlier:
            loop = _Loop(problem, earlier.setup, target, context, earlier.relearning)
        else:
            loop = _Loop(problem, choose(problem, context), target, context, RelearningRule())
        if earlier and not context.settings.samples:
            loop.sampling.take_over(earlier)
        with context.monitor.stage("simulation"):
            if context.settings.samples:
                return loop.sampling.as_source_of(loop.counted() or loop.unfinished())
            while isinstance(outcome := loop.finished(), Setup):
                interrupted = context.samplings.pop()
                loop = _Loop(problem, outcome, target, context, loop.relearning)
                if outcome.learning and not outcome.learning.is_new:  # to drop heavy samples would then only be a bias
                    loop.sampling.take_over(interrupted)
            return loop.sampling.as_source_of(outcome or loop.unfinished())
    except (OutOfTime, KeyboardInterrupt) as reason:
        context.monitor.stopped_by(reason)
        if not context.stopped:
            context.stopped = True
            context.monitor.allow(_GRACE_SECONDS)
        if loop:
            return loop.unfinished()
        return _rough(problem, context)


def _earlier_sampling(problem: Problem, context: Context) -> Sampling | None:
    """A plan may come back to a problem for a finer precision."""
    return next((sampling for sampling in reversed(context.samplings) if sampling.problem is problem), None)


def _rough(problem: Problem, context: Context) -> Estimate:
    """What the pilots had found or, before that, the approximation that they start from."""
    approximation = None if context.rough_value else problem.approximation(context)
    if (
        not 0
        < (value := min(approximation.answer if approximation else context.rough_value, problem.ceiling))
        < math.inf
    ):
        raise OutOfTime
    if approximation:
        source = "the rough estimate that they start from, which may be far off"
    else:
        source = "their rough estimate"
    context.monitor.warn(f"stopped during the pilots, so this is only {source}, with no useful interval")
    return Estimate(value, missed=(value, math.inf), ceiling=problem.ceiling, trusted=False)


class _Loop:
    def __init__(
        self, problem: Problem, setup: Setup, target: Target, context: Context, relearning: RelearningRule
    ) -> None:
        self.problem = problem
        self.setup = setup
        self.target = target
        self.context = context
        form = problem.form
        sampler = setup.sampler
        settings = context.settings
        self.key: tuple[int, ...] = context.seed, len(context.samplings)
        self.sampling = Sampling(setup, problem, relearning=relearning)
        context.samplings.append(self.sampling)
        self._gains: dict[object, float] = {}  # of the heaviest samples, by their keys
        self.relearning = relearning
        if relearning.times:
            self.key += (relearning.times,)
        self.wilson = form is Form.PROBABILITY and setup.strategy == "nosplit" and settings.ci != "student"
        if setup.weighted:
            self.cost = sampler.step_cost
        else:
            self.cost = min(sampler.step_cost, _MOST_COST)
        self.progress: tuple[str, float | None] = "", None

        def blind_spot(tally: Tally, heavy: float) -> BlindSpot:
            if setup.learning:
                return max(setup.learning.blind_spot, self._shortfall(tally), key=lambda spot: spot.rare + spot.common)
            return problem.blind_spot(sampler, tally, heavy * (sampler.effort or 1), context)

        # Beyond about twice the usual precision, the samples' own variance is good enough to go by.
        planned = self._foreseen_samples(USUAL_ERROR / 2)
        evenly = problem.even_gains and len(setup.splitting.factors) > 0
        self.size = self._batch_size(planned > 0)
        planned = max(planned, 2 * self.size * setup.weighted)  # one weighted batch would leave no history to plot
        planned = max(planned, self.relearning.discarded / (setup.steps_per_sample * self.cost))
        self.blind = BlindSpotRule(blind_spot, form, target, HOPELESS_IF_PATIENT / setup.steps_per_sample)
        self.stopping = StoppingRule(
            target=target,
            form=form,
            planned=planned,
            blind=self.blind,
            rehearsal=setup.rehearsal if evenly else None,
            wilson=self.wilson,
        )
        self.giving_up = GivingUpRule(target, context.patient, settings.strategy == "nosplit")
        self.adviser = Adviser(setup, target, evenly, context)

    def _batches(self) -> Generator[Batch, None, None]:
        setup = self.setup
        context = self.context
        self.adviser.on_setup()
        self.sampling.series = None if self.sampling.tally.samples else (self.key, self.size)
        arguments = setup.sampler, self.key, self.size, self._limit, self._tick
        client = context.client
        jobs = context.settings.jobs
        if client:
            return cluster_batches(*arguments, client, context.monitor)
        return thread_batches(*arguments, jobs)

    @property
    def _limit(self) -> float:
        """On the steps of a batch."""
        usual = 100 * self.size * self.setup.steps_per_sample * (not self.setup.exploded)
        if self.context.patient:
            return math.inf
        return _MOST_WORK_PER_BATCH / self.cost + usual

    def _add(self, batch: Batch) -> bool:
        """Returns whether it has ended."""
        self.context.steps, self.sampling.steps = self.context.steps + batch.steps, self.sampling.steps + batch.steps
        if batch.tally:
            self.sampling.tally += batch.tally
        else:
            self.adviser.on_endless_batch(self._limit)
        return bool(batch.tally)

    def counted(self) -> Estimate | None:
        """As many samples as the user asked for. Their interval is trusted if the usual rules would let it pass."""
        wanted = self.context.settings.samples or 0
        sampling = self.sampling
        sampler = self.setup.sampler
        self.size = min(self.size, MOST_SLOTS, max(wanted // _BATCHES, 1))
        whole, rest = divmod(wanted, self.size)
        with closing(self._batches()) as series:
            last = (sampler.batch((self.key, whole), n, self._limit, lambda _: self._tick()) for n in [rest] if n)
            for batch in itertools.chain(itertools.islice(series, whole), last):
                if not self._add(batch):
                    return None
                self._record(estimate := self._estimate(sampling.tally), wanted)
                self._tick()
        if estimate.seen and self.stopping.are_sound(sampling.tally, estimate) and not self._has_poor_fit:
            return estimate
        if estimate.seen:
            self.adviser.on_too_few(wanted)
        return None

    def finished(self) -> Estimate | Setup | None:
        """None if it gives up, and a better setup if sampling should start again with that."""
        sampling = self.sampling
        blind = self.blind
        with closing(self._batches()) as series:
            for index, batch in enumerate(series):
                if not self._add(batch):
                    break
                tally = sampling.tally
                estimate = self._estimate(tally)
                work = sampling.steps * self.cost
                need = self.stopping.need(tally, estimate, work)
                self._record(estimate, need.samples, need.wait)
                learning = self.setup.learning
                if learning:
                    self._note_heaviest(batch, index)
                    so_far = self._series(need.samples, work)
                    if self.relearning.is_due(so_far, learning.work):
                        series.close()
                        return self._relearnt(learning, so_far)
                    if need.samples <= tally.samples and self._has_poor_fit:
                        break
                if need.samples <= tally.samples:
                    if blind.padding:
                        return blind.widened(estimate)
                    return estimate
                blind_steps = blind.samples * (sampling.steps / tally.samples)
                trouble, hopeless = self.giving_up.judge(tally, estimate, work, blind_steps)
                self.adviser.on_trouble(trouble, estimate, blind.spot, sampling.steps if hopeless else None)
                if hopeless:
                    break
                self._tick()
        return None

    def _series(self, needed: float, work: float) -> Series:
        tally = self.sampling.tally
        form = self.problem.form
        mean = rare_gain(tally, form).value
        return Series(
            samples=tally.samples,
            needed=needed,
            variance=rare_variance(tally, form),
            heaviest=max(self._gains.values()) / mean if mean else 0.0,
            work=work,
        )

    def _shortfall(self, tally: Tally) -> BlindSpot:
        """By how much the samples fail to come up to a lower bound, beyond all chance."""
        gain = rare_gain(tally, self.problem.form)
        least = self.problem.least_gain(self.context.monitor)
        if not 0 < gain.interval(_BEYOND_CHANCE).high < least or not gain.seen:
            return BlindSpot()
        return BlindSpot(least / gain.value - 1, 0.0, "the particles gain less than the chain shows that they must")

    @property
    def _has_poor_fit(self) -> bool:
        return self.setup.is_learnt and are_lopsided(rare_variance(self.sampling.tally, self.problem.form))

    def _note_heaviest(self, batch: Batch, index: int) -> None:
        assert batch.tally
        for column in (0, 1) if self.problem.form is Form.SUM else (0,):
            key = (self.key, index), batch.heaviest[column]
            self._gains[key] = self._gains.get(key, 0.0) + batch.tally.units[column]

    def _relearnt(self, learning: Learning, series: Series) -> Setup:
        self.context.monitor.note("the samples are too uneven, so the heaviest are learnt from")
        keys = heapq.nlargest(_LESSONS, self._gains, key=self._gains.__getitem__)
        return learning.resume(keys, series.variance, self.relearning.begin(series.work, learning.work))

    def unfinished(self) -> Estimate:
        if self.sampling.tally.samples < self.setup.rehearsal.samples and not self.context.settings.samples:
            self.sampling.tally = self.setup.rehearsal
            self.sampling.series = None
        tally = self.sampling.tally
        estimate = self._estimate(tally)
        self.blind.padding = 0.0
        if tally.samples and not self.wilson:
            try:
                self.blind.look(tally, estimate)
            except (OutOfTime, KeyboardInterrupt):
                self.context.monitor.note("no time was left to look for blind spots")
        if self._has_poor_fit:
            self.adviser.on_poor_fit()
        self.adviser.on_failure(tally, estimate, self.blind.spot)
        return replace(self.blind.widened(estimate), trusted=False)

    def _estimate(self, tally: Tally) -> Estimate:
        estimate = estimate_of(tally, self.problem.form, self.problem.ceiling, self.wilson)
        if estimate.value == math.inf:
            raise GoalTooRare
        if self.setup.weighted:
            return as_weighted_trees(estimate, tally, self.setup.rehearsal, self.problem.form)
        if len(self.setup.splitting.factors):
            return as_trees(estimate, tally)
        return estimate

    def _foreseen_samples(self, least_error: float) -> float:
        if self.wilson or self.setup.variance == math.inf:
            return 0.0
        value = self._estimate(self.setup.rehearsal).value
        error = self.target.allowed_width(value) / value / 2 / quantile(self.target.confidence)
        return self.setup.variance / max(error, least_error) ** 2

    def _batch_size(self, is_foreseen: bool) -> int:
        setup = self.setup
        asked = self.context.settings.effort
        if asked and not setup.sampler.effort:
            return setup.sampler.rounded(asked)
        least, most = (work / self.cost for work in _WORK_PER_BATCH)
        steps = min(max(self._foreseen_samples(1e-6) * setup.steps_per_sample / _BATCHES, least), most)
        return setup.sampler.rounded((steps if is_foreseen else most / 4) / setup.steps_per_sample)

    def _record(self, estimate: Estimate, needed: float, wait: Wait | None = None) -> None:
        history = self.sampling.history
        tally = self.sampling.tally
        detail = f"no hit in {self.sampling.steps:.1e} steps"
        if estimate.seen:
            detail = f"{estimate.value:.3e}, precision {estimate.width(self.target.confidence) / estimate.value:.1%}"
        self.progress = detail, tally.samples / needed if 0 < needed < math.inf else None
        if len(history) > 1 and history[-1][0] < 1.05 * history[-2][0]:
            history.pop()
        else:
            reason = self._reason(wait, needed) if wait and needed > tally.samples else ""
            self.context.monitor.note(f"{tally.samples:,} samples, {tally.hits:,} hits: {detail}{reason}")
        history.append((self.context.steps, estimate))

    def _reason(self, wait: Wait, needed: float) -> str:
        amount = f" (about {needed:.2g} samples)" if needed < math.inf else ""
        cause = f": {self.blind.spot.cause}" if wait is Wait.BLIND_SPOT else ""
        return f"; waiting for {wait.value}{amount}{cause}"

    def _tick(self) -> None:
        self.context.monitor.tick(*self.progress)
