"""The engines that sample, on a chain or on the fly."""

import contextlib
import math
from dataclasses import replace
from functools import partial

from bluemoon.engines.backend import Backend
from bluemoon.engines.choice import method_to_sample
from bluemoon.engines.solving import UNDERFLOW, solve
from bluemoon.errors import LimitError
from bluemoon.estimation.context import Context
from bluemoon.estimation.out_of_range import GoalTooRare, LegTooRare
from bluemoon.estimation.plain_sampling import PlainSampling
from bluemoon.estimation.sampling import sample
from bluemoon.findings import Details, Finding
from bluemoon.model.quantities import Probability, RewardUntil, deadline_of
from bluemoon.model.questions import Question
from bluemoon.numerical.checker import Checker
from bluemoon.numerical.solution import SMALLEST_NORMAL
from bluemoon.options import DEFAULT_TOLERANCE, SamplingPlan, Target
from bluemoon.plans.on_chain import ChainPlanner
from bluemoon.plans.planner import Plan, Sample
from bluemoon.statistics.intervals import Estimate
from bluemoon.support.monitor import Remark
from bluemoon.values import Interval

_ENDLESS = 10**18  # steps, which no run reaches
_LIKE_A_SHARE = 0.001  # an absolute width from here on reads like a relative one


def estimate(backend: Backend, question: Question, engine: str, context: Context) -> Finding:
    settings = context.settings
    if engine == "explicit":
        backend.chain(context.monitor)  # for its warnings, which a remembered plan would not repeat
    key = question.expression, replace(settings, target=Target(), jobs=1)
    try:
        plan = backend.remembered(
            "plan", key, lambda: _plan(backend, question, engine, partial(sample, method_to_sample), context)
        )
        found = plan(settings.target, context)
    except GoalTooRare as cause:
        with contextlib.suppress(LimitError):
            if engine == "explicit":
                return _solved_instead(backend, question, context)
        return _out_of_range(cause, question, context)
    target = replace(settings.target, both_sides=found.flipped and not question.requirement)
    if not target.relative and max(found.value, _LIKE_A_SHARE) <= target.width < 1 and context.samplings:
        context.monitor.warn(
            f"the precision {target.width:g} is an absolute width, and exceeds the value;"
            f" {100 * target.width:g}% may be meant"
        )
    precise = found.width(target.confidence) <= 1.000001 * target.allowed_width(found.value) or not context.samplings
    precise |= settings.samples is not None
    if not precise and found.trusted and found.seen and not context.stopped:
        context.monitor.warn("the errors of this estimate's parts add up to a wider interval than was asked for")
    return _finding(found, target.confidence, found.trusted and precise and not context.stopped, question, context)


def _solved_instead(backend: Backend, question: Question, context: Context) -> Finding:
    """The solver has numbers that never underflow."""
    solved = solve(backend, question.expression, None, context.monitor)
    context.monitor.warn(Remark("samples would lie beyond the range of a double, so the chain is solved instead"))
    return replace(solved, seed=context.seed, samples=0, steps=context.steps)


def _out_of_range(cause: GoalTooRare, question: Question, context: Context) -> Finding:
    if isinstance(cause, LegTooRare):
        context.monitor.warn(
            "the chance of leaving some long-lived mode is beyond the range of a double, so only a chain gives a value"
        )
        return replace(_work_done(context), status="stopped")
    overflow = "the value is above the range of a double (1.8e308)"
    context.monitor.warn(
        f"by the pilot's estimate, {overflow if isinstance(question.quantity, RewardUntil) else UNDERFLOW}"
    )
    return replace(_work_done(context), status="underflow")


def simulate(backend: Backend, question: Question, engine: str, plan: SamplingPlan, context: Context) -> Finding:
    requirement = question.requirement
    quantity = question.quantity
    if deadline_of(quantity) < math.inf:
        plan = replace(plan, path_length=_ENDLESS)  # as in PRISM, the time bound ends each path
    plain = PlainSampling(
        plan, requirement.threshold if requirement else None, isinstance(question.quantity, Probability)
    )
    try:
        found = _plan(backend, question, engine, plain.sample, context)(context.settings.target, context)
    except GoalTooRare as cause:
        return _out_of_range(cause, question, context)
    if requirement and plain.above is not None:
        verdict = plain.above == (">" in requirement.relation)
    else:
        verdict = None
    result = _finding(found, plain.confidence(found), found.trusted, question, context, verdict)
    # PRISM answers 0 here. The status still says that this is no proof.
    if result.status == "not_seen" and not requirement:
        return replace(result, value=found.point)
    return result


def _plan(backend: Backend, question: Question, engine: str, sample: Sample, context: Context) -> Plan:
    with context.monitor.stage("importance"):
        if engine == "onthefly":
            from bluemoon.plans.on_the_fly import ModelPlanner

            return ModelPlanner(
                backend.model, partial(backend.successors, context.monitor), question, sample, context
            ).plan()
        checker = Checker(backend.chain(context.monitor), DEFAULT_TOLERANCE, context.monitor)
        return ChainPlanner(checker, question, sample, context).plan()


def blank(context: Context) -> Finding:
    return Finding(method=_method_of(context), seed=context.seed)


def _method_of(context: Context) -> str:
    """The one that was used or, before there are samples, the one to expect."""
    settings = context.settings
    main = Details(samplings=context.samplings).main
    if settings.strategy == "nosplit":
        return "montecarlo"
    if main and main.setup.weighted:
        return main.setup.sampler.method
    if settings.wants_particles:
        return "particles"
    if settings.method == "auto":
        return "restart"
    return settings.method


def _work_done(context: Context) -> Finding:
    samples = sum(sampling.tally.samples for sampling in context.samplings)
    result = replace(blank(context), samples=samples, steps=context.steps)
    main = Details(samplings=context.samplings).main
    if not main:
        return result
    splitting = main.setup.splitting
    levels = [int(value) if value.is_integer() else value for value in splitting.thresholds.tolist()]
    thresholds = list(zip(levels, splitting.factors.tolist(), strict=True))
    return replace(result, importance=main.setup.strategy, thresholds=thresholds)


def _finding(
    found: Estimate,
    confidence: float,
    converged: bool,
    question: Question,
    context: Context,
    verdict: bool | None = None,
) -> Finding:
    result = _work_done(context)
    interval = found.interval(confidence)
    is_exact = found.seen and found.trusted and not context.samplings
    if is_exact:
        context.monitor.warn(Remark("the graph alone decides this value, so it is exact"))
        result = replace(result, method="numerical")
        interval = Interval(found.point, found.point)
    elif 0 < found.value < SMALLEST_NORMAL:
        context.monitor.warn(f"by this estimate, {UNDERFLOW}")
        return replace(result, status="underflow")
    if found.truncated:
        result = replace(result, truncated=found.truncated)
        context.monitor.warn(
            f"runs of weight {found.truncated:.2g} were cut off undecided, and the interval allows for them;"
            " if they can end, raise steplimit"
        )
    value: float | bool | None = found.point if found.seen else None
    if not found.seen and result.samples:
        status = "not_seen"
    elif converged:
        status = "ok"
    else:
        status = "stopped"
    requirement = question.requirement
    if requirement:
        if found.trusted or not found.seen:
            value = requirement.verdict(interval)
        else:
            value = None
        value = value if verdict is None else verdict
        if value is not None and converged:
            status = "ok"
        if value is None and status == "ok":
            status = "undecided"
            context.monitor.warn(
                f"the threshold {requirement.threshold:g} lies inside the interval; a finer precision may decide it"
            )
    return replace(
        result,
        value=value,
        status=status,
        interval=interval if math.isfinite(interval.high) or is_exact else None,
        confidence=None if is_exact else confidence,
        converged=converged,
        details=Details(found, found.point if found.seen else None, samplings=context.samplings),
    )
