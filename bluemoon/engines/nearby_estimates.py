"""Elasticities from estimates at a lower and a higher value of a constant.

This serves where paths have no score, as for the interval between two tests. The two values lie well apart, since the
difference would otherwise drown in the estimates' errors.
"""

import math
from dataclasses import replace

from bluemoon.engines import estimating
from bluemoon.engines.backend import Backend
from bluemoon.errors import Error
from bluemoon.estimation.context import Context
from bluemoon.model.checked import CheckedModel
from bluemoon.model.dependence import Nudge
from bluemoon.model.questions import Question, question_of
from bluemoon.statistics.intervals import Estimate, quantile
from bluemoon.support.monitor import OutOfTime
from bluemoon.values import Interval, Sensitivity

# To try in turn, until the model is valid on both sides. The first gives about ±0.2 at the usual precision.
_FACTORS = 1.5, 1.2, 1.05
# Of the elasticity, times the square of the step. That is twice what a value adds which falls exponentially.
_BEND = 1 / 3


def estimated_sensitivity(name: str, model: CheckedModel, question: Question, context: Context) -> Sensitivity | None:
    """The elasticity by one constant, or None if the estimates fail. `context` is that of the user's estimate."""
    for factor in _FACTORS:
        nudges = Nudge(name, 1 / factor), Nudge(name, factor)
        models = [nudge.model(model) for nudge in nudges]
        if not all(map(_has_valid_delays, models)):
            continue
        try:
            below, above = (
                _estimate(nearby, nudge, question, replace(_fresh(context), seed=context.seed + number))
                for number, (nearby, nudge) in enumerate(zip(models, nudges, strict=True), start=1)
            )
        except Error:
            continue
        if not (below and above):
            return None
        return _difference(name, below, above, math.log(factor), context.settings.target.confidence)
    return None


def _has_valid_delays(model: CheckedModel) -> bool:
    return not model.automaton or all(timer.is_valid for timer in model.automaton.timers)


def _fresh(context: Context) -> Context:
    """A context with the same settings, but with no samples."""
    return Context(settings=context.settings, seed=context.seed, monitor=context.monitor, ifun=context.ifun)


def _estimate(model: CheckedModel, nudge: Nudge, question: Question, context: Context) -> Estimate | None:
    """The estimate of the nudged question on a model that is nudged already, unless that does not converge."""
    nudged = question_of(nudge.expression(question.expression), model)
    assert isinstance(nudged, Question)
    found = estimating.estimate(Backend(model), nudged, "onthefly", context)
    if context.stopped:
        raise KeyboardInterrupt if context.monitor.interrupted else OutOfTime
    estimate = found.details.estimate
    if found.converged and estimate and estimate.seen and estimate.point > 0:
        return estimate
    return None


def _difference(name: str, below: Estimate, above: Estimate, step: float, confidence: float) -> Sensitivity:
    """The central difference of the logarithms, where the constant's own has moved by this `step` either way."""
    slope = math.log(above.point / below.point) / (2 * step)
    relative_errors = [estimate.rough_error * estimate.value / estimate.point for estimate in (below, above)]
    noise = quantile(confidence) * math.hypot(*relative_errors) / (2 * step)
    half_width = noise + _BEND * step**2 * abs(slope)
    return Sensitivity(name, slope, Interval(slope - half_width, slope + half_width))
