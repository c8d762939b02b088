"""The engines that sample, on a chain or on the fly."""

import contextlib
import math
from dataclasses import replace
from functools import partial

from bluemoon.engines.backend import Backend
from bluemoon.engines.method_choice import method_to_sample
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
from bluemoon.support.monitor import Monitor, Remark
from bluemoon.values import Interval

_ENDLESS = 10**18  # steps, which no run reaches
_LIKE_A_SHARE = 0.001  # an absolute width from here on reads like a relative one


def estimate(backend: Backend, question: Question, engine: str, context: Context) -> Finding:
    """Estimates the question to the precision that the settings ask for. Repetitions share the plan."""
    settings = context.settings
    if engine == "explicit":
        backend.chain(context.monitor)  # for its warnings, which a remembered plan would not repeat

    def make_plan() -> Plan:
        return _plan(backend, question, engine, partial(sample, method_to_sample), context)

    key = question.expression, replace(settings, target=Target(), jobs=1)
    try:
        found = backend.remembered("plan", key, make_plan)(settings.target, context)
    except GoalTooRare as cause:
        if engine == "explicit":
            with contextlib.suppress(LimitError):
                return _solved_instead(backend, question, context)
        return _out_of_range(cause, question, context)

    target = replace(settings.target, both_sides=found.flipped and not question.requirement)
    _warn_of_absolute_precision(found, target, context)
    is_precise = _is_precise(found, target, context)
    is_sound = found.trusted and not context.stopped
    if is_sound and found.seen and not is_precise:
        context.monitor.warn("the errors of this estimate's parts add up to a wider interval than was asked for")
    return _finding(found, target.confidence, question, context, converged=is_sound and is_precise)


def simulate(backend: Backend, question: Question, engine: str, plan: SamplingPlan, context: Context) -> Finding:
    """PRISM's statistical model checking, by plain runs."""
    requirement = question.requirement
    if deadline_of(question.quantity) < math.inf:
        plan = replace(plan, path_length=_ENDLESS)  # as in PRISM, the time bound ends each path
    threshold = requirement.threshold if requirement else None
    plain = PlainSampling(plan, threshold, is_probability=isinstance(question.quantity, Probability))
    try:
        found = _plan(backend, question, engine, plain.sample, context)(context.settings.target, context)
    except GoalTooRare as cause:
        return _out_of_range(cause, question, context)
    verdict = None
    if requirement and plain.above is not None:
        verdict = plain.above == (requirement.relation in (">", ">="))
    result = _finding(found, plain.confidence(found), question, context, converged=found.trusted, verdict=verdict)
    if result.status == "not_seen" and not requirement:
        return replace(result, value=found.point)  # PRISM answers 0 here. The status still says that this is no proof
    return result


def blank(context: Context) -> Finding:
    """The finding of an estimate that has been stopped before it had anything."""
    return Finding(method=_method_of(context), seed=context.seed)


def _plan(backend: Backend, question: Question, engine: str, sample: Sample, context: Context) -> Plan:
    """This engine's plan for the question, which estimates each problem by `sample`."""
    monitor = context.monitor
    with monitor.stage("importance"):
        if engine == "onthefly":
            from bluemoon.plans.on_the_fly import ModelPlanner

            return ModelPlanner(backend.model, partial(backend.successors, monitor), question, sample, context).plan()
        checker = Checker(backend.chain(monitor), DEFAULT_TOLERANCE, monitor)
        return ChainPlanner(checker, question, sample, context).plan()


def _warn_of_absolute_precision(found: Estimate, target: Target, context: Context) -> None:
    """Warns of an absolute width such as 0.2 that exceeds the value, since the user may have meant 20%."""
    reads_like_a_share = _LIKE_A_SHARE <= target.width < 1
    if not target.relative and reads_like_a_share and abs(found.value) <= target.width and context.samplings:
        context.monitor.warn(
            f"the precision {target.width:g} is an absolute width, and exceeds the value;"
            f" {100 * target.width:g}% may be meant"
        )


def _is_precise(found: Estimate, target: Target, context: Context) -> bool:
    """Whether the interval is as narrow as the target, but for rounding, or no precision is asked of it."""
    if not context.samplings or context.settings.samples is not None:
        return True
    return found.width(target.confidence) <= 1.000001 * target.allowed_width(found.value)


def _solved_instead(backend: Backend, question: Question, context: Context) -> Finding:
    """The solver's value in place of an estimate, since it has numbers that never underflow."""
    solved = solve(backend, question.expression, None, context.monitor)
    context.monitor.warn(Remark("samples would lie beyond the range of a double, so the chain is solved instead"))
    return replace(solved, seed=context.seed, samples=0, steps=context.steps)


def _out_of_range(cause: GoalTooRare, question: Question, context: Context) -> Finding:
    """A finding without a value, since that or one of its parts does not fit in a double."""
    warn = context.monitor.warn
    if isinstance(cause, LegTooRare):
        warn(
            "the chance of leaving some long-lived mode is beyond the range of a double, so only a chain gives a value"
        )
        return replace(_work_done(context), status="stopped")
    if isinstance(question.quantity, RewardUntil):
        warn("by the pilot's estimate, the value is above the range of a double (1.8e308)")
    else:
        warn(f"by the pilot's estimate, {UNDERFLOW}")
    return replace(_work_done(context), status="underflow")


def _method_of(context: Context) -> str:
    """The method that was used or, before there are samples, the one to expect."""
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
    """A finding that says how the samples were drawn and how many there are, but not yet what they show."""
    samples = sum(sampling.tally.samples for sampling in context.samplings)
    result = replace(blank(context), samples=samples, steps=context.steps)
    main = Details(samplings=context.samplings).main
    if not main:
        return result
    splitting = main.setup.splitting
    values = [int(value) if value.is_integer() else value for value in splitting.thresholds.tolist()]
    thresholds = list(zip(values, splitting.factors.tolist(), strict=True))
    return replace(result, importance=main.setup.strategy, thresholds=thresholds)


def _finding(
    found: Estimate,
    confidence: float,
    question: Question,
    context: Context,
    *,
    converged: bool,
    verdict: bool | None = None,
) -> Finding:
    """The estimate as a finding. A requirement is judged by the interval, unless a test has given a `verdict`."""
    monitor = context.monitor
    result = replace(
        _work_done(context),
        value=found.point if found.seen else None,
        confidence=confidence,
        converged=bool(converged),
        truncated=found.truncated or None,
        details=Details(found, found.point if found.seen else None, samplings=context.samplings),
    )
    interval = found.interval(confidence)
    is_exact = found.seen and found.trusted and not context.samplings
    if is_exact:
        monitor.warn(Remark("the graph alone decides this value, so it is exact"))
        interval = Interval(found.point, found.point)
        result = replace(result, method="numerical", confidence=None)
    elif 0 < found.value < SMALLEST_NORMAL:
        monitor.warn(f"by this estimate, {UNDERFLOW}")
        return replace(_work_done(context), status="underflow")
    if is_exact or math.isfinite(interval.high):
        result = replace(result, interval=interval)
    if found.truncated:
        monitor.warn(
            f"runs of weight {found.truncated:.2g} were cut off undecided, and the interval allows for them;"
            " if they can end, raise steplimit"
        )

    if not found.seen and result.samples:
        result = replace(result, status="not_seen")
    elif not converged:
        result = replace(result, status="stopped")
    requirement = question.requirement
    if not requirement:
        return result
    has_sound_interval = found.trusted or not found.seen
    if verdict is None and has_sound_interval:
        verdict = requirement.verdict(interval)
    return _with_verdict(result, verdict, requirement.threshold, monitor)


def _with_verdict(result: Finding, verdict: bool | None, threshold: float, monitor: Monitor) -> Finding:
    """The finding with a verdict in place of its number. It is None if the interval holds the `threshold`."""
    result = replace(result, value=verdict)
    if verdict is not None and result.converged:
        return replace(result, status="ok")
    if verdict is None and result.status == "ok":
        monitor.warn(f"the threshold {threshold:g} lies inside the interval; a finer precision may decide it")
        return replace(result, status="undecided")
    return result
