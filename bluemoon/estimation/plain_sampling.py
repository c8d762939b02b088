"""PRISM's statistical model checking: plain runs, in a number fixed by `ci`, `aci`, `apmc` or `sprt`."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import scipy

from bluemoon.batches.sampler import Batch, Sampler
from bluemoon.batches.threads import thread_batches
from bluemoon.errors import PropertyError
from bluemoon.estimation.context import Context
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.setup import Sampling, Setup
from bluemoon.options import SamplingPlan, Target
from bluemoon.simulation.limited import LimitedSimulator
from bluemoon.simulation.restart import MOST_SLOTS, NO_SPLITTING
from bluemoon.statistics.blind_spots import BlindSpotRule
from bluemoon.statistics.intervals import Estimate, Form, estimate_of
from bluemoon.statistics.tally import Tally
from bluemoon.support.monitor import OutOfTime

_LEAST_SAMPLES = 100  # in a batch, so that Python's share stays small
_MOST_SAMPLES_WITHOUT_GAIN = 10**7  # a reward has no binomial bound, so its interval would never close
_TELLING_ERRORS = 1  # standard errors. The user fixed the samples, so less than this is let pass
_SHARED_BATCH = 2**14  # samples, from which a thread is worth starting
_DEFAULT_INDIFFERENCE = 0.05  # PRISM's


class PlainSampling:
    """`threshold` is that of a requirement such as P>0.5. After SPRT, `above` says on which side the value lies."""

    def __init__(self, plan: SamplingPlan, threshold: float | None, is_probability: bool) -> None:
        self.plan = plan
        self.threshold = threshold
        self._is_probability = is_probability
        self.method = plan.method or ("sprt" if threshold is not None and is_probability else "ci")
        self.above: bool | None = None
        if self.method == "sprt" and threshold is None:
            raise PropertyError("SPRT decides a threshold, as in P>0.5 [...], and cannot answer '=?'")
        if self.method in ("sprt", "apmc") and not is_probability:
            raise PropertyError(f"{self.method.upper()} needs values between 0 and 1; for a reward use 'ci' or 'aci'")

    def confidence(self, estimate: Estimate) -> float:
        if self.plan.risk or self.method == "sprt":
            return 1 - (self.plan.risk or 0.01)

        def excess(confidence: float) -> float:
            return estimate.width(confidence) / 2 - float(self.plan.half_width or 0)

        least = 1e-9
        most = 1 - 1e-12
        if excess(most) <= 0:
            return most
        if excess(least) >= 0:
            return least
        return float(scipy.optimize.brentq(excess, least, most))

    def sample(self, problem: Problem, target: Target, context: Context) -> Estimate:
        simulator = LimitedSimulator(problem.simulator("nosplit", context), self.plan.path_length)
        sampler = Sampler(simulator, NO_SPLITTING)
        tally = Tally()
        context.samplings.append(sampling := Sampling(Setup("nosplit", sampler, simulator), problem))
        blind = None
        try:
            with context.monitor.stage("simulation"):
                while (missing := self._samples_missing(tally, problem, target, context)) > 0:
                    key = context.seed, len(context.samplings), tally.samples
                    for batch in _batches(sampler, key, missing, context):
                        tally = sampling.tally = tally + (batch.tally or Tally())
                        if tally.sums[1]:
                            limit = self.plan.path_length
                            raise PropertyError(f"a path was still undecided after {limit:,} steps; raise simpathlen")
                blind = self._blind_spot(problem, Sampler(simulator.inner, NO_SPLITTING), tally, target, context)
        except (OutOfTime, KeyboardInterrupt):
            context.stopped = True
        estimate = self._estimate(tally, problem)
        sampling.history.append((context.steps, estimate))
        if blind:
            context.monitor.warn(
                f"large rewards were seldom or never met, so the value may be far too low: {blind.spot.cause}"
            )
            return replace(blind.widened(estimate), trusted=False)
        trusted = not context.stopped and (estimate.seen or estimate.plain_runs > 0)
        return sampling.as_source_of(replace(estimate, trusted=trusted))

    def _blind_spot(
        self, problem: Problem, sampler: Sampler, tally: Tally, target: Target, context: Context
    ) -> BlindSpotRule | None:
        """Runs too rare to be drawn move a probability by less than its interval, but a reward by any amount."""
        estimate = self._estimate(tally, problem)
        if self._is_probability or not estimate.seen:
            return None
        rule = BlindSpotRule(
            lambda seen, heavy: problem.blind_spot(sampler, seen, heavy, context), problem.form, target, 0
        )
        rule.look(tally, estimate)
        if rule.spot.rare > _TELLING_ERRORS * estimate.rough_error:
            return rule
        return None

    def _estimate(self, tally: Tally, problem: Problem) -> Estimate:
        estimate = estimate_of(tally, Form.PROBABILITY, problem.ceiling)
        if not estimate.seen:
            if problem.form is Form.PROBABILITY:
                return estimate
            return replace(estimate, plain_runs=0)
        if self.method == "apmc":
            return replace(estimate, plain_runs=tally.samples, hoeffding=True)
        return replace(estimate, freedom=math.inf if self.method == "aci" else tally.samples - 1)

    def _samples_missing(self, tally: Tally, problem: Problem, target: Target, context: Context) -> int:
        plan = self.plan
        more = max(_LEAST_SAMPLES, tally.samples // 20)
        if self.method == "sprt":
            self.above = self._sprt(
                tally.samples - tally.hits if target.both_sides else tally.hits, tally.samples, context
            )
            return more if self.above is None else 0
        if plan.samples:
            return plan.samples - tally.samples
        assert plan.risk and plan.half_width
        if self.method == "apmc":
            return math.ceil(math.log(2 / plan.risk) / 2 / plan.half_width**2) - tally.samples
        estimate = self._estimate(tally, problem)
        fruitless = not estimate.seen and not estimate.plain_runs and tally.samples > _MOST_SAMPLES_WITHOUT_GAIN
        if fruitless or estimate.width(1 - plan.risk) <= 2 * plan.half_width:
            return 0
        return more

    def _sprt(self, successes: int, runs: int, context: Context) -> bool | None:
        """Wald's test between the threshold plus and minus a margin, within which either answer may come out."""
        threshold = float(self.threshold or 0)
        risk = self.plan.risk or 0.01
        asked = self.plan.half_width or _DEFAULT_INDIFFERENCE
        if asked < min(threshold, 1 - threshold):
            margin = asked
        else:
            margin = min(threshold, 1 - threshold) / 2
        if margin < asked:
            context.monitor.warn(
                f"SPRT's margin of indifference is narrowed to {margin:g}, to fit beside the threshold"
            )
        high = threshold + margin
        low = threshold - margin
        evidence = successes * math.log(high / low) + (runs - successes) * (math.log1p(-high) - math.log1p(-low))
        if abs(evidence) >= -math.log(risk):
            return evidence > 0
        return None


def _batches(sampler: Sampler, key: object, missing: int, context: Context) -> Iterator[Batch]:
    """They hold at most the `missing` samples, and are the same on any number of threads."""
    size = min(missing, _SHARED_BATCH, MOST_SLOTS)
    if missing < 2 * size:
        yield sampler.batch(key, size, math.inf, context.spend)
        return
    arguments = sampler, key, size, math.inf, lambda: context.spend(0), context.settings.jobs, missing // size
    with closing(thread_batches(*arguments)) as series:
        for batch in series:
            context.spend(batch.steps)
            yield batch
