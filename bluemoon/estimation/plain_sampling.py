"""PRISM's statistical model checking: plain runs, in a number fixed by `ci`, `aci`, `apmc` or `sprt`."""

from __future__ import annotations

import math
from dataclasses import replace

from scipy import optimize

from bluemoon.errors import PropertyError
from bluemoon.estimation.batches import Sampler
from bluemoon.estimation.intervals import Estimate, Form, estimate_of
from bluemoon.estimation.problem import Part, Problem, Run
from bluemoon.estimation.tally import Tally
from bluemoon.monitor import OutOfTime
from bluemoon.options import SamplingPlan, Target
from bluemoon.simulation.limited import LimitedCourse
from bluemoon.simulation.restart import MOST_SLOTS, NO_SPLITTING

_LEAST_SAMPLES = 100
_MOST_SAMPLES_WITHOUT_GAIN = 10**7
_DEFAULT_INDIFFERENCE = 0.05


class PlainSampling:
    """`threshold` is that of a requirement such as P>0.5. After SPRT, `above` says on which side the value lies."""

    def __init__(self, plan: SamplingPlan, threshold: float | None, is_probability: bool) -> None:
        self.plan, self.threshold = plan, threshold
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

        least, most = 1e-9, 1 - 1e-12
        return (
            most if excess(most) <= 0 else least if excess(least) >= 0 else float(optimize.brentq(excess, least, most))
        )

    def sample(self, problem: Problem, target: Target, run: Run) -> Estimate:
        course = LimitedCourse(problem.course("nosplit", run), self.plan.path_length)
        sampler, tally = Sampler(course, NO_SPLITTING), Tally()
        part = Part("nosplit", course, sampler.splitting, None, problem.form)
        run.parts.append(part)
        try:
            with run.monitor.stage("simulation"):
                while (missing := self._samples_missing(tally, problem, target, run)) > 0:
                    batch = sampler.batch(
                        (run.seed, len(run.parts), tally.runs), min(missing, MOST_SLOTS), math.inf, run.spend
                    )
                    tally, part.samples = tally + (batch.tally or Tally()), part.samples + min(missing, MOST_SLOTS)
                    if tally.sums[1]:
                        raise PropertyError(
                            f"a path was still undecided after {self.plan.path_length:,} steps; raise simpathlen"
                        )
        except (OutOfTime, KeyboardInterrupt):
            run.stopped = True
        estimate = self._estimate(tally, problem)
        part.history.append((run.steps, estimate))
        return replace(estimate, trusted=not run.stopped and (estimate.seen or estimate.trials > 0))

    def _estimate(self, tally: Tally, problem: Problem) -> Estimate:
        estimate = estimate_of(tally, Form.PROBABILITY, problem.ceiling)
        if not estimate.seen:
            return estimate if problem.form is Form.PROBABILITY else replace(estimate, trials=0)
        if self.method == "apmc":
            return replace(estimate, trials=tally.runs, hoeffding=True)
        return replace(estimate, freedom=math.inf if self.method == "aci" else tally.runs - 1)

    def _samples_missing(self, tally: Tally, problem: Problem, target: Target, run: Run) -> int:
        plan, more = self.plan, max(_LEAST_SAMPLES, tally.runs // 20)
        if self.method == "sprt":
            self.above = self._sprt(tally.runs - tally.hits if target.both_sides else tally.hits, tally.runs, run)
            return more if self.above is None else 0
        if plan.samples:
            return plan.samples - tally.runs
        assert plan.risk and plan.half_width
        if self.method == "apmc":
            return math.ceil(math.log(2 / plan.risk) / 2 / plan.half_width**2) - tally.runs
        estimate = self._estimate(tally, problem)
        fruitless = not estimate.seen and not estimate.trials and tally.runs > _MOST_SAMPLES_WITHOUT_GAIN
        return 0 if fruitless or estimate.width(1 - plan.risk) <= 2 * plan.half_width else more

    def _sprt(self, successes: int, runs: int, run: Run) -> bool | None:
        """Wald's test between the threshold plus and minus a margin, within which either answer may come out."""
        threshold, risk = float(self.threshold or 0), self.plan.risk or 0.01
        asked = self.plan.half_width or _DEFAULT_INDIFFERENCE
        margin = asked if asked < min(threshold, 1 - threshold) else min(threshold, 1 - threshold) / 2
        if margin < asked:
            run.monitor.warn(f"SPRT's margin of indifference is narrowed to {margin:g}, to fit beside the threshold")
        high, low = threshold + margin, threshold - margin
        evidence = successes * math.log(high / low) + (runs - successes) * (math.log1p(-high) - math.log1p(-low))
        return evidence > 0 if abs(evidence) >= -math.log(risk) else None
