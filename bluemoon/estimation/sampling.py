"""The loop that draws batches until one rule says that there are enough, or another that there never will be."""

import heapq
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

from bluemoon.batches.cluster import cluster_batches
from bluemoon.batches.sampler import Batch
from bluemoon.batches.threads import thread_batches
from bluemoon.estimation.advice import Adviser
from bluemoon.estimation.context import Context
from bluemoon.estimation.out_of_range import GoalTooRare
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.rehearsal import EXPLOSION
from bluemoon.estimation.setup import Learning, Sampling, Setup
from bluemoon.options import Target
from bluemoon.simulation.restart import MOST_SLOTS
from bluemoon.statistics.blind_spots import BlindSpot, BlindSpotRule
from bluemoon.statistics.giving_up import HOPELESS_IF_PATIENT, GivingUpRule
from bluemoon.statistics.intervals import (
    USUAL_ERROR,
    Estimate,
    Form,
    allowing_for_unseen_trees,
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
_LEAST_BATCH_WORK = 100_000  # 1 ms, which is long beside Python's share
_MOST_BATCH_WORK = 4_000_000  # 40 ms, which is short enough for the progress bar
_ENDLESS_BATCH_WORK = 2e9  # 20 s, after which a batch is taken to be endless
_EXPLODED_BATCH_WORK = 1e8  # a second, which is enough for that if another method can take over
_MOST_COST = 100  # the limits on work shrink no further for a large model, which deserves more time
_LESSONS = 2  # heavy samples to learn from, which is as many as a round of learning has
_BEYOND_CHANCE = 0.9999  # the confidence from which samples contradict a bound, so that sound ones hardly ever do
_GRACE_SECONDS = 0.3  # for a rough estimate of the remaining problems, once the time is up


def sample(choose: Callable[[Problem, Context], Setup], problem: Problem, target: Target, context: Context) -> Estimate:
    """Estimates one problem to the `target`, with the setup that `choose` makes for it.

    After a timeout or an interrupt, this returns the estimate so far.
    """
    context.rough_value = 0.0
    if context.stopped:
        target = Target(target.confidence, width=1.0)
    loop: _Loop | None = None
    try:
        loop = _first_loop(choose, problem, target, context)
        with context.monitor.stage("simulation"):
            outcome = loop.outcome()
            while isinstance(outcome, Setup):
                loop = loop.with_setup(outcome)
                outcome = loop.outcome()
            return loop.sampling.as_source_of(outcome or loop.unfinished())
    except (OutOfTime, KeyboardInterrupt) as reason:
        context.monitor.stopped_by(reason)
        if not context.stopped:
            context.stopped = True
            context.monitor.allow(_GRACE_SECONDS)
        if loop:
            return loop.unfinished()
        return _rough_estimate(problem, context)


def _first_loop(
    choose: Callable[[Problem, Context], Setup], problem: Problem, target: Target, context: Context
) -> "_Loop":
    """Begins a problem, or goes on with it if a plan has come back for a finer precision."""
    same = [sampling for sampling in context.samplings if sampling.problem is problem]
    earlier = same[-1] if same else None
    if earlier:
        loop = _Loop(problem, earlier.setup, target, context, context.key_for(), earlier.relearning)
    else:
        loop = _Loop(problem, choose(problem, context), target, context, context.key_for(), RelearningRule())
    if earlier and not context.settings.samples:
        loop.sampling.take_over(earlier)
    context.samplings.append(loop.sampling)
    return loop


def _rough_estimate(problem: Problem, context: Context) -> Estimate:
    """What the pilots had found or, before that, the approximation that they start from."""
    value = context.rough_value
    source = "their rough estimate"
    approximation = None if value else problem.approximation(context)
    if approximation:
        value = approximation.answer
        source = "the rough estimate that they start from, which may be far off"
    value = min(value, problem.ceiling)
    if not 0 < value < math.inf:
        raise OutOfTime
    context.monitor.warn(f"stopped during the pilots, so this is only {source}, with no useful interval")
    return Estimate(value, missed=(value, math.inf), ceiling=problem.ceiling, trusted=False)


class _Loop:
    """Draws one series of samples under one setup, into its `sampling`. The `key` names the problem's streams."""

    def __init__(
        self,
        problem: Problem,
        setup: Setup,
        target: Target,
        context: Context,
        key: tuple[object, ...],
        relearning: RelearningRule,
    ) -> None:
        self.sampling = Sampling(setup, problem, relearning=relearning)
        self._problem = problem
        self._setup = setup
        self._target = target
        self._context = context
        self._relearning = relearning
        self._problem_key = key
        self._key = (*key, relearning.times) if relearning.times else key
        self._heaviest: dict[object, float] = {}  # the gains of the heaviest samples, by their keys
        self._progress_detail = ""
        self._progress_fraction: float | None = None

        settings = context.settings
        is_hit_or_miss = problem.form is Form.PROBABILITY and setup.strategy == "nosplit"
        self._is_wilson = is_hit_or_miss and settings.ci != "student"
        step_cost = setup.sampler.step_cost
        self._step_cost = step_cost if setup.weighted else min(step_cost, _MOST_COST)
        # Beyond about twice the usual precision, the samples' own variance is good enough to go by.
        foreseen = self._foreseen_samples(least_error=USUAL_ERROR / 2)
        self._size = self._batch_size(is_foreseen=foreseen > 0)

        has_even_trees = problem.even_gains and setup.splits
        self._blind = BlindSpotRule(
            find=self._blind_spot,
            form=problem.form,
            target=target,
            most_samples=HOPELESS_IF_PATIENT / setup.steps_per_sample,
        )
        self._stopping = StoppingRule(
            target,
            problem.form,
            self._least_samples(foreseen),
            self._blind,
            setup.rehearsal if has_even_trees else None,
            self._is_wilson,
        )
        self._giving_up = GivingUpRule(target, context.patient, settings.strategy == "nosplit")
        self._adviser = Adviser(setup, target, has_even_trees, context)

    def with_setup(self, setup: Setup) -> "_Loop":
        """A loop that starts again under a better setup. Its sampling takes the place of this one's."""
        loop = _Loop(self._problem, setup, self._target, self._context, self._problem_key, self._relearning)
        samplings = self._context.samplings
        samplings[samplings.index(self.sampling)] = loop.sampling
        if setup.learning and not setup.learning.is_new:  # to drop heavy samples would then only be a bias
            loop.sampling.take_over(self.sampling)
        return loop

    def outcome(self) -> Estimate | Setup | None:
        """Draws the samples, and returns their estimate.

        It returns None if that cannot be trusted, and a better setup if sampling should start again with that.
        """
        outcome = self._counted() if self._context.settings.samples else self._finished()
        rival = self._setup.rival
        is_outdone = rival and rival.has_found_more_than(self.sampling.tally, self._problem.form)
        if not (is_outdone and isinstance(outcome, Estimate)):
            return outcome
        if self._context.settings.wants_particles:
            self._adviser.on_lost_route()
            return None
        self._adviser.on_change_of_method()
        return rival

    def _counted(self) -> Estimate | Setup | None:
        """Draws as many samples as the user asked for. Returns their estimate if the usual rules would let it pass."""
        wanted = self._context.settings.samples or 0
        sampling = self.sampling
        self._size = min(self._size, MOST_SLOTS, max(wanted // _BATCHES, 1))
        with closing(self._batches()) as series:
            for batch in self._exactly(wanted, series):
                if not self._add(batch):
                    series.close()
                    return self._after_endless_batch()
                estimate = self._estimate(sampling.tally)
                self._record(estimate, wanted)
                self._tick()
        if not estimate.seen:
            return None
        if self._stopping.are_sound(sampling.tally, estimate) and not self._has_poor_fit:
            return self._wary(estimate)
        self._adviser.on_too_few(wanted)
        return None

    def _finished(self) -> Estimate | Setup | None:
        """Draws samples until they meet the target, it gives up, or it has learnt a better function from them."""
        sampling = self.sampling
        learning = self._setup.learning
        with closing(self._batches()) as series:
            for index, batch in enumerate(series):
                if not self._add(batch):
                    series.close()
                    return self._after_endless_batch()
                tally = sampling.tally
                estimate = self._estimate(tally)
                work = sampling.steps * self._step_cost
                need = self._stopping.need(tally, estimate, work)
                self._record(estimate, need.samples, need.wait)
                if learning:
                    self._note_heaviest(batch, index)
                    so_far = self._series(need.samples, work)
                    if self._relearning.is_due(so_far, learning.work):
                        series.close()
                        return self._relearnt(learning, so_far)
                if need.samples <= tally.samples:
                    return self._accepted(estimate)
                if self._gives_up(estimate, work):
                    break
                self._tick()
        return None

    def unfinished(self) -> Estimate:
        """The estimate so far, which is not trusted. The adviser says what is wrong with it."""
        sampling = self.sampling
        rehearsal = self._setup.rehearsal
        if sampling.tally.samples < rehearsal.samples and not self._context.settings.samples:
            sampling.tally = rehearsal
            sampling.series = None
        tally = sampling.tally
        estimate = self._estimate(tally)
        self._blind.padding = 0.0
        if tally.samples and not self._is_wilson:
            try:
                self._blind.look(tally, estimate)
            except (OutOfTime, KeyboardInterrupt):
                self._context.monitor.note("no time was left to look for blind spots")
        if self._has_poor_fit:
            self._adviser.on_poor_fit()
        elif self._setup.weighted and estimate.seen and not self._stopping.are_even(tally):
            self._adviser.on_uneven_weights()
        self._adviser.on_failure(tally, estimate, self._blind.spot)
        return replace(self._blind.widened(estimate), trusted=False)

    # Drawing batches

    def _batches(self) -> Generator[Batch, None, None]:
        """An endless series of batches, on the cluster if there is one and otherwise on threads."""
        context = self._context
        sampler = self._setup.sampler
        self._adviser.on_setup()
        can_be_drawn_again = not self.sampling.tally.samples
        self.sampling.series = (self._key, self._size) if can_be_drawn_again else None
        if context.client:
            return cluster_batches(
                sampler, self._key, self._size, self._most_steps, self._tick, context.client, context.monitor
            )
        return thread_batches(sampler, self._key, self._size, self._most_steps, self._tick, context.settings.jobs)

    def _exactly(self, samples: int, series: Iterator[Batch]) -> Iterator[Batch]:
        """The first batches of the series, and a smaller one to make up so many `samples`."""
        whole_batches, rest = divmod(samples, self._size)
        yield from itertools.islice(series, whole_batches)
        if rest:
            key = self._key, whole_batches
            yield self._setup.sampler.batch(key, rest, self._most_steps, lambda steps: self._tick())

    @property
    def _most_steps(self) -> float:
        """The steps after which a batch is taken to be endless."""
        far_more_than_foreseen = EXPLOSION * self._size * self._setup.steps_per_sample
        if self._setup.fallback:
            return _EXPLODED_BATCH_WORK / self._step_cost + far_more_than_foreseen
        if self._context.patient:
            return math.inf
        endless = _ENDLESS_BATCH_WORK / self._step_cost
        if self._setup.exploded:
            return endless
        return endless + far_more_than_foreseen

    def _add(self, batch: Batch) -> bool:
        """Adds a batch to the samples. Returns False if it had to be broken off."""
        self._context.steps += batch.steps
        self.sampling.steps += batch.steps
        if not batch.tally:
            return False
        self.sampling.tally += batch.tally
        return True

    def _after_endless_batch(self) -> Setup | None:
        """The setup of another method to start again with, if there is one."""
        fallback = self._setup.fallback
        if not fallback:
            self._adviser.on_endless_batch(self._most_steps)
            return None
        other = fallback()
        self._adviser.on_fallback()
        return other

    def _foreseen_samples(self, least_error: float) -> float:
        """The samples that the rehearsal calls for, or 0 if it does not tell. It aims at no less than this error."""
        if self._is_wilson or self._setup.variance == math.inf:
            return 0.0
        value = self._estimate(self._setup.rehearsal).value
        error = self._target.allowed_width(value) / value / 2 / quantile(self._target.confidence)
        return self._setup.samples_for(max(error, least_error))

    def _least_samples(self, foreseen: float) -> float:
        """The samples to draw in any case: as many as `foreseen`, and as many as relearning has given up."""
        setup = self._setup
        given_up = self._relearning.discarded / (setup.steps_per_sample * self._step_cost)
        for_history = 2 * self._size if setup.weighted else 0  # one weighted batch would leave nothing to plot
        return max(foreseen, for_history, given_up)

    def _batch_size(self, *, is_foreseen: bool) -> int:
        """The samples in a batch. If it is not foreseen how many are needed in all, a batch gets middling work."""
        setup = self._setup
        asked = self._context.settings.effort
        if asked and not setup.sampler.effort:
            return setup.sampler.rounded(asked)
        least_steps = _LEAST_BATCH_WORK / self._step_cost
        most_steps = _MOST_BATCH_WORK / self._step_cost
        if is_foreseen:
            all_steps = self._foreseen_samples(least_error=1e-6) * setup.steps_per_sample
            steps = min(max(all_steps / _BATCHES, least_steps), most_steps)
        else:
            steps = most_steps / 4
        return setup.sampler.rounded(steps / setup.steps_per_sample)

    # Judging the samples

    def _estimate(self, tally: Tally) -> Estimate:
        """What a tally says, with the caution that this kind of sample calls for."""
        problem = self._problem
        estimate = estimate_of(tally, problem.form, problem.ceiling, self._is_wilson)
        if estimate.value == math.inf:
            raise GoalTooRare
        if self._setup.weighted:
            return as_weighted_trees(estimate, tally, self._setup.rehearsal, problem.form)
        if self._setup.splits:
            return as_trees(estimate, tally)
        return estimate

    def _accepted(self, estimate: Estimate) -> Estimate | None:
        """The final estimate once there are enough samples, unless they show the learnt function to be poor."""
        if self._has_poor_fit:
            return None
        if self._blind.padding:
            return self._blind.widened(estimate)
        return self._wary(estimate)

    def _wary(self, estimate: Estimate) -> Estimate:
        """The estimate with room for heavy trees that the samples may not have met, if the setup expects such."""
        if not self._setup.wary_samples:
            return estimate
        share_drawn = self.sampling.tally.samples / self._setup.samples_for(USUAL_ERROR)
        return allowing_for_unseen_trees(estimate, share_drawn, self._target)

    def _gives_up(self, estimate: Estimate, work: float) -> bool:
        """Whether more samples are not worth waiting for. It warns of slow progress in either case."""
        sampling = self.sampling
        steps_to_close_spot = self._blind.samples * (sampling.steps / sampling.tally.samples)
        trouble, is_hopeless = self._giving_up.judge(sampling.tally, estimate, work, steps_to_close_spot)
        last_step = sampling.steps if is_hopeless else None
        self._adviser.on_trouble(trouble, estimate, self._blind.spot, last_step)
        return is_hopeless

    def _blind_spot(self, tally: Tally, heavy_samples: float) -> BlindSpot:
        """What the samples are likely to have missed. A move is heavy if it adds more than so many mean samples."""
        setup = self._setup
        if setup.learning:
            known = setup.learning.blind_spot
            larger = max(known, self._shortfall(tally), key=lambda spot: spot.size)
            return larger._replace(cause=known.cause or larger.cause)  # since only the former can name the route
        heavy_runs = heavy_samples * (setup.sampler.effort or 1)
        return self._problem.blind_spot(setup.sampler, tally, heavy_runs, self._context)

    def _shortfall(self, tally: Tally) -> BlindSpot:
        """By how much the samples fail to come up to a lower bound, beyond all chance."""
        gain = rare_gain(tally, self._problem.form)
        least = self._problem.least_gain(self._context.monitor)
        falls_short = 0 < gain.interval(_BEYOND_CHANCE).high < least
        if not (gain.seen and falls_short):
            return BlindSpot()
        cause = "the particles gain less than the chain shows that they must"
        return BlindSpot(rare=least / gain.value - 1, cause=cause)

    # Learning from the samples

    @property
    def _has_poor_fit(self) -> bool:
        return self._setup.is_learnt and are_lopsided(rare_variance(self.sampling.tally, self._problem.form))

    def _note_heaviest(self, batch: Batch, index: int) -> None:
        """Remembers the key and the rare gain of the heaviest sample in the batch with this `index`."""
        assert batch.tally
        rare_columns = (0, 1) if self._problem.form is Form.SUM else (0,)
        for column in rare_columns:
            key = (self._key, index), batch.heaviest[column]
            self._heaviest[key] = self._heaviest.get(key, 0.0) + batch.tally.units[column]

    def _series(self, needed: float, work: float) -> Series:
        """The samples so far, as the rule for relearning sees them."""
        tally = self.sampling.tally
        form = self._problem.form
        mean = rare_gain(tally, form).value
        return Series(
            samples=tally.samples,
            needed=needed,
            variance=rare_variance(tally, form),
            heaviest=max(self._heaviest.values()) / mean if mean else 0.0,
            work=work,
        )

    def _relearnt(self, learning: Learning, series: Series) -> Setup:
        """Learns from the heaviest samples, and returns the setup under the new function."""
        self._context.monitor.note("the samples are too uneven, so the heaviest are learnt from")
        keys = heapq.nlargest(_LESSONS, self._heaviest, key=self._heaviest.__getitem__)
        most_work = self._relearning.begin(series.work, learning.work)
        relearnt = learning.resume(keys, series.variance, most_work)
        return replace(relearnt, rival=self._setup.rival)

    # Reporting progress

    def _record(self, estimate: Estimate, needed: float, wait: Wait | None = None) -> None:
        """Updates the progress bar and the history, and writes to the log each time the steps have grown by 5%."""
        tally = self.sampling.tally
        if estimate.seen:
            precision = estimate.width(self._target.confidence) / estimate.value
            detail = f"{estimate.value:.3e}, precision {precision:.1%}"
        else:
            detail = f"no hit in {self.sampling.steps:.1e} steps"
        self._progress_detail = detail
        self._progress_fraction = tally.samples / needed if 0 < needed < math.inf else None

        history = self.sampling.history
        recent_steps = [steps for steps, _ in history[-2:]]
        is_too_close = len(recent_steps) == 2 and recent_steps[1] < 1.05 * recent_steps[0]
        if is_too_close:
            history.pop()
        else:
            reason = self._reason(wait, needed) if wait and needed > tally.samples else ""
            self._context.monitor.note(f"{tally.samples:,} samples, {tally.hits:,} hits: {detail}{reason}")
        history.append((self._context.steps, estimate))

    def _reason(self, wait: Wait, needed: float) -> str:
        """What the loop is waiting for, as the end of a line in the log."""
        reason = f"; waiting for {wait.value}"
        if needed < math.inf:
            reason += f" (about {needed:.2g} samples)"
        if wait is Wait.BLIND_SPOT:
            reason += f": {self._blind.spot.cause}"
        return reason

    def _tick(self) -> None:
        self._context.monitor.tick(self._progress_detail, self._progress_fraction)
