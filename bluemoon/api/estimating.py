"""Estimates as results."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, TypeVar, cast

from bluemoon.api.backend import TOO_LARGE, Backend
from bluemoon.api.solving import UNDERFLOW, solve
from bluemoon.errors import Error, PropertyError
from bluemoon.estimation.chain_plans import ChainPlanner
from bluemoon.estimation.intervals import Estimate
from bluemoon.estimation.plans import Plan, Task
from bluemoon.estimation.problem import Run, main_of
from bluemoon.estimation.queries import Query
from bluemoon.estimation.sampling import sample
from bluemoon.estimation.tuning import GoalTooRare
from bluemoon.language.expressions import Expression, Filter, Measure, Type, walk
from bluemoon.language.measures import threshold_of, verdict_between
from bluemoon.monitor import OutOfTime
from bluemoon.numerical.checker import Checker
from bluemoon.numerical.solution import SMALLEST_NORMAL
from bluemoon.options import CHAIN_STRATEGIES, DEFAULT_TOLERANCE, SamplingPlan, Target
from bluemoon.results import Interval, Result, background_of, changed

T = TypeVar("T")
_SECONDS_FOR_LATE_VALIDATION = 0.4


def estimate(backend: Backend, query: Query, ifun: Expression | None, run: Run) -> Result:
    settings = run.settings
    if settings.ci == "wilson" and (query.measure.operator != "P" or query.divisor):
        raise PropertyError(
            "Wilson's interval is for P=? [...], whose runs hit or miss; this needs Student's", query.measure.place
        )
    if settings.method == "effort" and query.measure.operator != "P":
        raise PropertyError("fixed effort estimates P [...] only; use the method 'auto'", query.measure.place)
    if _is_qualitative(query):
        return _decided_on_graph(backend, query, run)
    task = Task(query, settings, ifun, sample)
    key = query, replace(settings, target=Target(), jobs=1)
    on_the_fly = _goes_on_the_fly(backend, task, run)
    plan = _remembered(backend, "plan", key, lambda: _plan(backend, task, on_the_fly, run))
    try:
        found = plan(settings.target, run)
    except GoalTooRare:
        beyond = "the value is above the range of a double (1.8e308)" if query.measure.operator == "R" else UNDERFLOW
        run.monitor.warn(f"by the pilot's estimate, {beyond if query.kind == 'tr' else UNDERFLOW}")
        return replace(_work_done(run), status="underflow")
    target = replace(settings.target, both_sides=found.flipped and not query.measure.relation)
    precise = found.width(target.confidence) <= 1.000001 * target.allowed_width(found.value) or not run.parts
    return _result(found, target.confidence, found.trusted and precise and not run.stopped, query, run)


def simulate(backend: Backend, query: Query, sampling_plan: SamplingPlan, run: Run) -> Result:
    from bluemoon.estimation.plain_sampling import PlainSampling

    if _is_qualitative(query):
        return _decided_on_graph(backend, query, run)
    sampling = PlainSampling(sampling_plan, threshold_of(query.measure), query.measure.operator == "P")
    task = Task(query, run.settings, None, sampling.sample, regenerate=False)
    found = _plan(backend, task, _goes_on_the_fly(backend, task, run), run)(run.settings.target, run)
    verdict = None if sampling.above is None else sampling.above == (">" in str(query.measure.relation))
    result = _result(found, sampling.confidence(found), found.trusted, query, run, verdict)
    # PRISM answers 0 here. The status still says that this is no proof.
    return changed(result, value=found.point) if result.status == "not_seen" and not query.measure.relation else result


def validated(
    result: Result, backend: Backend, query: Query, expression: Expression, tolerance: float | None, run: Run
) -> Result:
    """The result with the exact value, or bounds on it: for a requirement, that of the quantity compared."""
    if query.measure.relation and result.interval:
        expression = replace(query.measure, type=Type.DOUBLE, relation=None, threshold=None)
        expression = (
            Filter(expression.place, Type.DOUBLE, (expression, query.origin), "state") if query.origin else expression
        )
    if run.stopped:
        run.monitor.allow(_SECONDS_FOR_LATE_VALIDATION)

    def solved() -> Result:
        if backend.built or backend.fits(run.monitor):
            return solve(backend, expression, tolerance, run.monitor)
        from bluemoon.api import exploring

        return exploring.solve(backend, expression, exploring.Steering(tolerance), TOO_LARGE, run.monitor)

    try:
        exact = _remembered(backend, "exact", (query, tolerance), solved)
    except (OutOfTime, KeyboardInterrupt, Error) as reason:
        run.monitor.warn(
            f"the estimate is not validated: {reason.message if isinstance(reason, Error) else 'stopped while solving'}"
        )
        return result
    if exact.status == "stopped" and not background_of(exact).at_limit:  # the next repetition may have more time
        del backend.memo["exact"]
    bounds = exact.interval if exact.method == "guided" and exact.interval != (0, 1) else None
    if not exact.converged and not bounds:
        run.monitor.warn("the estimate is not validated: the solver gave no exact value")
        return result
    if not exact.converged:
        known = "is only a lower bound" if exact.status == "lower_bound" else "is not known"
        run.monitor.warn(f"the exact value {known}, so the estimate is judged against the two bounds")
    result = changed(result, exact=exact.value if exact.converged or exact.status == "lower_bound" else None)
    background_of(result).exact_bounds = bounds
    return result


def _remembered(backend: Backend, kind: str, key: object, make: Callable[[], T]) -> T:
    """Repetitions of one query share what does not depend on the seed."""
    if kind not in backend.memo or backend.memo[kind][0] != key:
        backend.memo[kind] = key, make()
    return cast(T, backend.memo[kind][1])


def _goes_on_the_fly(backend: Backend, task: Task, run: Run) -> bool:
    settings, measures = task.settings, filter(None, (task.query.measure, task.query.divisor))
    automaton = backend.model.automaton
    needs_clocks = automaton and (automaton.not_markovian or settings.strategy == "comp")
    if task.query.measure.window and (settings.engine == "explicit" or settings.strategy in CHAIN_STRATEGIES):
        raise PropertyError("a share of a window of time is estimated on the fly only", task.query.measure.place)
    if task.query.measure.window or (
        needs_clocks and settings.engine == "auto" and settings.strategy not in CHAIN_STRATEGIES
    ):
        return True
    if settings.engine == "onthefly":
        if not backend.has_commands:
            raise PropertyError("this model is given as a chain, so it has no commands to simulate on the fly")
        return True
    nested = any(isinstance(node, Measure | Filter) for measure in measures for node in walk(measure.operands[0]))
    free = (
        settings.engine == "auto" and backend.has_commands and settings.strategy not in CHAIN_STRATEGIES and not nested
    )
    if free and not backend.fits(run.monitor):
        run.monitor.warn(f"{TOO_LARGE}, so the model is simulated on the fly")
        return True
    backend.chain(run.monitor)
    return False


def _plan(backend: Backend, task: Task, on_the_fly: bool, run: Run) -> Plan:
    with run.monitor.stage("importance"):
        if not on_the_fly:
            return ChainPlanner(Checker(backend.chain(run.monitor), DEFAULT_TOLERANCE, run.monitor), task).plan()
        from bluemoon.estimation.model_plans import ModelPlanner

        return ModelPlanner(backend.successors, task, run.monitor).plan()


def _is_qualitative(query: Query) -> bool:
    return threshold_of(query.measure) in ((0,) if query.measure.operator == "R" else (0, 1))


def _decided_on_graph(backend: Backend, query: Query, run: Run) -> Result:
    measure = query.measure
    if run.settings.engine != "explicit" and not backend.built and not backend.fits(run.monitor):
        raise PropertyError(f"samples cannot decide a threshold of 0 or 1, and {TOO_LARGE}", measure.place)
    expression = Filter(measure.place, Type.BOOL, (measure, query.origin), "forall") if query.origin else measure
    return changed(solve(backend, expression, DEFAULT_TOLERANCE, run.monitor), seed=run.seed, samples=0, steps=0)


def client_of(scheduler: object) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    from bluemoon.estimation.cluster import connected

    return connected(scheduler)


def blank(run: Run) -> Result:
    method = "restart" if run.settings.method == "auto" else run.settings.method
    if any(part.weighted for part in run.parts):
        method = "weighted"
    method = "montecarlo" if run.settings.strategy == "nosplit" else method
    return Result(method=method, seed=run.seed)


def _work_done(run: Run) -> Result:
    result = replace(blank(run), samples=sum(part.samples for part in run.parts), steps=run.steps)
    if not run.parts:
        return result
    main = main_of(run.parts)
    levels = [int(value) if value.is_integer() else value for value in main.splitting.thresholds.tolist()]
    return replace(
        result, importance=main.strategy, thresholds=list(zip(levels, main.splitting.factors.tolist(), strict=True))
    )


def _result(
    found: Estimate, confidence: float, converged: bool, query: Query, run: Run, verdict: bool | None = None
) -> Result:
    result, interval = _work_done(run), found.interval(confidence)
    is_exact = found.seen and found.trusted and not run.parts
    if is_exact:
        run.monitor.warn("the graph alone decides this value, so it is exact")
        result, interval = replace(result, method="numerical"), Interval(found.point, found.point)
    elif 0 < found.value < SMALLEST_NORMAL:
        run.monitor.warn(f"by this estimate, {UNDERFLOW}")
        return replace(result, status="underflow")
    if found.truncated:
        result = replace(result, truncated=found.truncated)
        run.monitor.warn(
            f"runs of weight {found.truncated:.2g} were cut off undecided, and the interval allows for them;"
            " if they can end, raise steplimit"
        )
    value: float | bool | None = found.point if found.seen else None
    status = "not_seen" if not found.seen and result.samples else "ok" if converged else "stopped"
    if query.measure.relation:
        threshold = threshold_of(query.measure) or 0.0
        value = (
            verdict_between(interval, query.measure.relation, threshold) if found.trusted or not found.seen else None
        )
        value = value if verdict is None else verdict
        if value is not None and converged:
            status = "ok"
        if value is None and status == "ok":
            status = "undecided"
            run.monitor.warn(f"the threshold {threshold:g} lies inside the interval; a finer precision may decide it")
    result = replace(
        result,
        value=value,
        status=status,
        interval=interval if math.isfinite(interval.high) or is_exact else None,
        confidence=None if is_exact else confidence,
        converged=converged,
    )
    background = background_of(result)
    background.estimate, background.point, background.story = found, found.point if found.seen else None, run.parts
    return result
