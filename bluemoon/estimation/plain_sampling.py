"""PRISM's statistical model checking: plain runs, in a number fixed by `ci`, `aci`, `apmc` or `sprt`."""

import math
from dataclasses import replace

import scipy

from bluemoon.batches.sampler import Sampler
from bluemoon.errors import PropertyError
from bluemoon.estimation.context import Context
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.setup import Sampling, Setup
from bluemoon.estimation.spending import spent_batches
from bluemoon.options import SamplingPlan, Target
from bluemoon.simulation.limited import LimitedSimulator
from bluemoon.simulation.restart import MOST_SLOTS, NO_SPLITTING
from bluemoon.statistics.blind_spots import BlindSpot, BlindSpotRule
from bluemoon.statistics.intervals import Estimate, Form, estimate_of
from bluemoon.statistics.tally import Tally
from bluemoon.support.monitor import OutOfTime

_LEAST_SAMPLES = 100  # in a batch, so that Python's share stays small
_MOST_SAMPLES_WITHOUT_GAIN = 10**7  # a reward has no binomial bound, so its interval would never close
_SHARED_BATCH = 2**14  # samples, from which a thread is worth starting
_DEFAULT_INDIFFERENCE = 0.05  # PRISM's
_DEFAULT_RISK = 0.01  # PRISM's


class PlainSampling:
    """Samples one problem as PRISM's `-sim` does.

    `threshold` is that of a requirement such as P>0.5. After SPRT, `above` says on which side of it the value lies.
    """

    def __init__(self, plan: SamplingPlan, threshold: float | None, *, is_probability: bool) -> None:
        self.plan = plan
        self.threshold = threshold
        self.above: bool | None = None
        self._is_probability = is_probability
        default_method = "sprt" if threshold is not None and is_probability else "ci"
        self.method = plan.method or default_method
        if self.method == "sprt" and threshold is None:
            raise PropertyError("SPRT decides a threshold, as in P>0.5 [...], and cannot answer '=?'")
        if self.method in ("sprt", "apmc") and not is_probability:
            raise PropertyError(f"{self.method.upper()} needs values between 0 and 1; for a reward use 'ci' or 'aci'")

    def confidence(self, estimate: Estimate) -> float:
        """The confidence that the user gave or, given the samples and the width, the one that follows from those."""
        if self.plan.risk or self.method == "sprt":
            return 1 - (self.plan.risk or _DEFAULT_RISK)

        def excess_width(confidence: float) -> float:
            return estimate.width(confidence) / 2 - float(self.plan.half_width or 0)

        least = 1e-9
        most = 1 - 1e-12
        if excess_width(most) <= 0:
            return most
        if excess_width(least) >= 0:
            return least
        return float(scipy.optimize.brentq(excess_width, least, most))

    def sample(self, problem: Problem, target: Target, context: Context) -> Estimate:
        """Draws the runs, and returns their estimate. After a timeout or an interrupt, that is not trusted."""
        simulator = LimitedSimulator(problem.simulator("nosplit", context), self.plan.path_length)
        sampling = Sampling(Setup("nosplit", Sampler(simulator, NO_SPLITTING), simulator), problem)
        context.samplings.append(sampling)
        blind = None
        try:
            with context.monitor.stage("simulation"):
                self._draw(sampling, problem, target, context)
                unlimited = Sampler(simulator.inner, NO_SPLITTING)
                blind = self._missed_rewards(problem, unlimited, sampling.tally, target, context)
        except (OutOfTime, KeyboardInterrupt):
            context.stopped = True
        estimate = self._estimate(sampling.tally, problem)
        sampling.history.append((context.steps, estimate))
        if blind:
            context.monitor.warn(
                f"large rewards were seldom or never met, so the value may be far too low: {blind.spot.cause}"
            )
            return replace(blind.widened(estimate), trusted=False)
        has_interval = estimate.seen or estimate.plain_runs > 0
        return sampling.as_source_of(replace(estimate, trusted=has_interval and not context.stopped))

    def _draw(self, sampling: Sampling, problem: Problem, target: Target, context: Context) -> None:
        """Adds runs to the sampling until none are missing."""
        while True:
            missing = self._samples_missing(sampling.tally, problem, target, context)
            if missing <= 0:
                return
            size = min(missing, _SHARED_BATCH, MOST_SLOTS)
            batches = spent_batches(
                sampling.setup.sampler,
                context.key_for(sampling.tally.samples),
                size=size,
                count=missing // size,
                most_steps=math.inf,
                spend=context.spend,
                jobs=context.settings.jobs,
            )
            for batch in batches:
                sampling.tally += batch.tally or Tally()
                runs_cut_off = sampling.tally.sums[1]
                if runs_cut_off:
                    limit = self.plan.path_length
                    raise PropertyError(f"a path was still undecided after {limit:,} steps; raise simpathlen")

    def _missed_rewards(
        self, problem: Problem, sampler: Sampler, tally: Tally, target: Target, context: Context
    ) -> BlindSpotRule | None:
        """The blind spot of a reward, if it exceeds a standard error. The user fixed the samples, so less is let pass.

        Runs too rare to be drawn move a probability by less than its interval, but a reward by any amount.
        """
        estimate = self._estimate(tally, problem)
        if self._is_probability or not estimate.seen:
            return None

        def find(seen: Tally, heavy: float) -> BlindSpot:
            return problem.blind_spot(sampler, seen, heavy, context)

        rule = BlindSpotRule(find, problem.form, target, most_samples=0)
        rule.look(tally, estimate)
        if rule.spot.rare > estimate.rough_error:
            return rule
        return None

    def _estimate(self, tally: Tally, problem: Problem) -> Estimate:
        """What the tally says, with the kind of interval that the method has."""
        estimate = estimate_of(tally, Form.PROBABILITY, problem.ceiling)
        if not estimate.seen:
            has_binomial_bound = problem.form is Form.PROBABILITY
            return estimate if has_binomial_bound else replace(estimate, plain_runs=0)
        if self.method == "apmc":
            return replace(estimate, plain_runs=tally.samples, hoeffding=True)
        if self.method == "aci":
            return replace(estimate, freedom=math.inf)
        return replace(estimate, freedom=tally.samples - 1)

    def _samples_missing(self, tally: Tally, problem: Problem, target: Target, context: Context) -> int:
        """How many more runs to draw before asking again, which is 0 once the method is satisfied."""
        plan = self.plan
        some_more = max(_LEAST_SAMPLES, tally.samples // 20)
        if self.method == "sprt":
            is_flipped = target.both_sides  # so that the runs which hit are those that fail the property
            successes = tally.samples - tally.hits if is_flipped else tally.hits
            self.above = self._sprt(successes, tally.samples, context)
            return some_more if self.above is None else 0
        if plan.samples:
            return plan.samples - tally.samples
        assert plan.risk and plan.half_width
        if self.method == "apmc":
            by_hoeffding = math.ceil(math.log(2 / plan.risk) / 2 / plan.half_width**2)
            return by_hoeffding - tally.samples
        estimate = self._estimate(tally, problem)
        has_interval = estimate.seen or estimate.plain_runs
        if not has_interval and tally.samples > _MOST_SAMPLES_WITHOUT_GAIN:
            return 0
        if estimate.width(1 - plan.risk) <= 2 * plan.half_width:
            return 0
        return some_more

    def _sprt(self, successes: int, runs: int, context: Context) -> bool | None:
        """Whether Wald's test finds the value above the threshold, or None if it needs more runs.

        It tests the threshold plus a margin against the threshold minus it. In between, either answer may come out.
        """
        threshold = float(self.threshold or 0)
        margin = self.plan.half_width or _DEFAULT_INDIFFERENCE
        room = min(threshold, 1 - threshold)
        if margin >= room:
            margin = room / 2
            context.monitor.warn(
                f"SPRT's margin of indifference is narrowed to {margin:g}, to fit beside the threshold"
            )
        high = threshold + margin
        low = threshold - margin
        failures = runs - successes
        evidence = successes * math.log(high / low) + failures * (math.log1p(-high) - math.log1p(-low))
        if abs(evidence) >= -math.log(self.plan.risk or _DEFAULT_RISK):
            return evidence > 0
        return None
