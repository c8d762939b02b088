"""A long-run mean where there is no regeneration state. Each batch is a run of its own, with its own warm-up."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bluemoon.batches.sampler import Sampler
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.estimation.context import Attempt, Context
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.estimation.setup import Sampling, Setup
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Window
from bluemoon.options import Target
from bluemoon.plans.lasting_modes import lasting_mode
from bluemoon.plans.planner import Plan
from bluemoon.plans.settling import Spend, forgetting_of, observed
from bluemoon.plans.warm_up import WarmUp, warm_up_for
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.halves import Halves, compare_halves
from bluemoon.statistics.intervals import Estimate, estimate_of
from bluemoon.statistics.tally import Tally

_WARM_UP_LENGTHS = 12  # about 40 relaxation times, enough to climb to 1e-15
_WARM_UPS = 3  # that are tried, each four times the last; a model that still drifts is reported as not settling
_MOST_STEPS_PER_WARM_UP = 3e6  # some hundred samples then take minutes
_PATIENCE = 1000  # times that, if the user has set a time limit, so that they may take days
_GLIMPSES = 32  # plain runs, for a rough value where no number of them could be trusted


class Settled(NamedTuple):
    """An estimate, and the warm-up that its runs had."""

    estimate: Estimate
    warm_up: float


class _Unsettled(Exception):
    """No run that can be afforded gets to the long run. A `warm_up` of this length gives a glimpse of it."""

    def __init__(self, warning: str, warm_up: float) -> None:
        super().__init__(warning)
        self.warning = warning
        self.warm_up = warm_up

    @classmethod
    def because(cls, cause: str, warm_up: float) -> "_Unsettled":
        return cls(f"{cause}, so this is only the mean up to the time {3 * warm_up:.3g}", warm_up)


class BatchMeans:
    """A plan for the long-run mean of a `rate` or, if it `counts_entries`, for how often that formula comes true.

    The halves of the batches must agree, and no mode that matters may outlast the warm-up. Modes are looked for in the
    sketch of `endless`, whose runs gain the rate and the time. `single` plans one problem.
    """

    def __init__(
        self,
        base: ModelProblem,
        endless: ModelProblem | None,
        rate: Expression,
        single: Callable[[ModelProblem], Plan],
        spend: Spend,
        *,
        counts_entries: bool = False,
    ) -> None:
        self._base = base
        self._endless = endless
        self._rate = rate
        self._single = single
        self._counts_entries = counts_entries
        self._batches: dict[float, ModelProblem] = {}  # by their warm-up
        self._clocks = WarmUp()
        roaming = replace(base, rules=rules_for(base.model, Window()))
        try:
            self._forgetting = forgetting_of(roaming.compiled, base.layout, observed(base.model, rate), spend)
            if isinstance(base.function, Clockwork):
                self._clocks = warm_up_for(base.function, roaming.compiled, rate, spend)
        except WalkFailed as failure:
            roaming.explain(failure)

    def __call__(self, target: Target, context: Context) -> Estimate:
        return self.settled(target, context).estimate

    def settled(self, target: Target, context: Context) -> Settled:
        """The estimate with its warm-up. If none is long enough, it is only a glimpse, and not trusted."""
        try:
            return self._lengthened(self._first_warm_up(context), target, context)
        except _Unsettled as reason:
            context.monitor.warn(reason.warning)
            glimpse = _glimpse(self._batch(reason.warm_up), context)
            return Settled(replace(glimpse, trusted=False), reason.warm_up)

    def _batch(self, warm_up: float) -> ModelProblem:
        """The problem of one batch. Its run gains for twice as long as it warms up, in two halves."""
        if warm_up in self._batches:
            return self._batches[warm_up]
        length = 2 * warm_up
        rules = rules_for(self._base.model, Window(warm_up, 3 * warm_up))
        problem = replace(
            self._base,
            rules=rules._replace(middle=2 * warm_up),
            steps_per_run=3 * warm_up * self._forgetting.steps_per_time,
            is_steady=self._counts_entries or not self._forgetting.can_end,
        )
        if self._counts_entries:
            problem = replace(problem, rare_rate=0, terminal_reward=operation("?", self._rate, 1 / length, 0.0))
        else:
            problem = replace(problem, rare_rate=operation("/", self._rate, length))
        self._batches[warm_up] = problem
        return problem

    def _first_warm_up(self, context: Context) -> float:
        """The shortest warm-up that the plain runs, the clocks and the sketch allow."""
        clocks = self._clocks
        forgetting = self._forgetting
        for_plain_runs = _WARM_UP_LENGTHS * forgetting.length
        warm_up = max(for_plain_runs, clocks.time)
        if clocks.period:
            warm_up = math.ceil(warm_up / clocks.period) * clocks.period
        patience = _PATIENCE if context.patient else 1
        longest = _MOST_STEPS_PER_WARM_UP * patience / (forgetting.steps_per_time or 1e-300)
        for_a_glimpse = 2 * forgetting.length

        if clocks.time > longest:
            steps = clocks.time * forgetting.steps_per_time
            need = f"{clocks.cause} needs a warm-up of {clocks.time:.2g}"
            raise _Unsettled.because(f"{need}, which is about {steps:.0e} steps for each sample", for_a_glimpse)
        if clocks.slipping:
            raise _Unsettled.because(
                f"the clock '{clocks.slipping}' keeps in step with others until some rare event restarts it, and in"
                " the long run it has slipped; no run gets that far",
                warm_up,
            )
        if not forgetting.settle and clocks.time <= for_plain_runs:
            raise _Unsettled(_no_steady_state(for_a_glimpse), for_a_glimpse)
        while self._endless:
            mode = lasting_mode(self._endless, warm_up, context)
            if not mode:
                break
            warm_up *= 4
            if warm_up > longest:
                raise _Unsettled.because(mode, for_a_glimpse)
        return warm_up

    def _lengthened(self, first_warm_up: float, target: Target, context: Context) -> Settled:
        """The estimate with the first warm-up after which the halves of the batches agree."""
        for number in range(_WARM_UPS):
            warm_up = first_warm_up * 4**number
            context.monitor.note(f"batch means: a warm-up of {warm_up:.4g}, then a batch of {2 * warm_up:.4g}")
            attempt = context.attempt(partial(self._estimated, warm_up, target, context))
            if not _calls_for_longer_warm_up(attempt, target):
                return Settled(context.keep(attempt), warm_up)
        context.monitor.warn(_no_steady_state(warm_up))
        return Settled(replace(context.keep(attempt), trusted=False), warm_up)

    def _estimated(self, warm_up: float, target: Target, context: Context) -> Estimate:
        """The estimate from batches with this warm-up."""
        plan = self._single(self._batch(warm_up))
        try:
            return plan(replace(target, compares_halves=True), context)
        except WalkFailed:
            if self._counts_entries:
                raise
            raise _Unsettled.because("a few runs end in a state with no way out", warm_up) from None


def _calls_for_longer_warm_up(attempt: Attempt[Estimate], target: Target) -> bool:
    """Whether the estimate is sound in all else, but the halves of its batches are not seen to agree."""
    estimate = attempt.outcome
    if not (estimate.trusted and attempt.samplings):
        return False
    relative_width = target.allowed_width(estimate.value) / estimate.value
    return compare_halves(attempt.samplings[-1].tally, relative_width) is not Halves.AGREE


def _no_steady_state(warm_up: float) -> str:
    """The warning that runs with this warm-up have not settled."""
    return (
        f"the model shows no sign of a steady state by the time {3 * warm_up:.3g}, so this is only the mean up to then;"
        " it may be unstable, or change its behaviour very slowly"
    )


def _glimpse(problem: ModelProblem, context: Context) -> Estimate:
    """The estimate from a few plain runs, where no number of them could be trusted."""
    sampler = Sampler(problem.compiled, NO_SPLITTING)
    try:
        batch = sampler.batch((context.seed, "glimpse"), _GLIMPSES, math.inf, context.spend)
    except WalkFailed as failure:
        problem.explain(failure)
    tally = batch.tally or Tally()
    context.samplings.append(Sampling(Setup("nosplit", sampler, problem.compiled), problem, tally))
    return estimate_of(tally, problem.form, problem.ceiling)
