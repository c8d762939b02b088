"""The modular engine, which solves a model's independent parts and joins them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bluemoon.engines import choice
from bluemoon.engines.backend import Backend
from bluemoon.engines.solving import UNDERFLOW
from bluemoon.errors import NotModular
from bluemoon.findings import Details, Finding, PartCounts
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Reward
from bluemoon.model.questions import Question
from bluemoon.modular.groups import split
from bluemoon.modular.parts import Part
from bluemoon.modular.quantities import Value, subject_of, value_of
from bluemoon.modular.system import System
from bluemoon.numerical.solution import MARGIN, ROUNDING, SMALLEST_NORMAL
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.support.monitor import Monitor
from bluemoon.values import Interval

_MOST_COUNTED = 2**63  # states or transitions, beyond which a count would not fit in a table's column of ints


def solve(backend: Backend, question: Question | Expression, tolerance: float | None, monitor: Monitor) -> Finding:
    """The value from independent parts. It raises NotModular, with the reason, if there is none to be had so."""
    try:
        return _solved(backend, _plain(backend, question), tolerance or DEFAULT_TOLERANCE, monitor)
    except NotModular as refusal:
        refusal.message = f"the engine 'modular' does not apply: {refusal.message}"
        raise


def solve_if_it_pays(
    backend: Backend, question: Question | Expression, tolerance: float | None, monitor: Monitor
) -> Finding | None:
    """The value from independent parts, if they give one and the whole chain would be large."""
    try:
        question = _plain(backend, question)
        subject = subject_of(question.quantity, backend.model, question.place)
        has_plain_chain = not choice.has_no_plain_chain(backend.model)
        system = system_of(backend, subject, monitor, needs_several=has_plain_chain)
        if system.log_states <= choice.log_states_for_modular(backend.model):
            return None
        return _solved(backend, question, tolerance or DEFAULT_TOLERANCE, monitor)
    except NotModular as refusal:
        monitor.note(f"the engine 'modular' does not apply: {refusal.message}")
        return None


def system_of(backend: Backend, subject: Expression, monitor: Monitor, *, needs_several: bool = False) -> System:
    """The parts that a formula or a number depends on."""

    def made() -> System:
        with monitor.stage("build"):
            groups = split(backend.model, [subject])
            if needs_several and len(groups.groups) < 2:
                raise NotModular("all that matters is connected")
            return System(backend.model, groups, subject, choice.is_large, monitor)

    return backend.remembered("system", (subject, monitor), made)


def _plain(backend: Backend, question: Question | Expression) -> Question:
    """The question, once it is known to be of a form that this engine takes."""
    if not backend.has_commands:
        raise NotModular("this model is given as a chain, so it has no commands that would tell its parts")
    if not isinstance(question, Question) or question.origin or question.is_nested:
        raise NotModular("it takes one operator P, S or R, without a filter and without others inside")
    return question


def _solved(backend: Backend, question: Question, tolerance: float, monitor: Monitor) -> Finding:
    """The finding for a plain question. It raises NotModular if the value is not known well enough."""
    system, value = _value(backend, question, tolerance, monitor)
    if question.divisor:
        _, divisor = _value(backend, question.divisor, tolerance, monitor)
        value = _quotient(value, divisor)
    number = value.number
    found = _with_counts(Finding(value=number, converged=True, method="modular"), system)
    if 0 < abs(number) < SMALLEST_NORMAL and not question.requirement:
        monitor.warn(UNDERFLOW)
        return replace(found, value=None, status="underflow", converged=False, interval=Interval(0.0, SMALLEST_NORMAL))
    if value.error > tolerance:
        raise NotModular(f"its relative error may be {value.error:.0e}")

    is_share = not (isinstance(question.quantity, Reward) or question.divisor)
    is_certain = is_share and number == 1
    is_inexact = math.isfinite(number) and not is_certain
    margin = 0.0
    if is_inexact:
        margin = value.margin + ROUNDING * abs(number)
    if question.requirement:
        is_tie_at_one = is_certain and question.requirement.is_near_one
        verdict = question.requirement.verdict((number - margin, number + margin))
        if verdict is None or is_tie_at_one:
            raise NotModular("the value is too near the threshold")
        return replace(found, value=verdict)
    if value.margin > tolerance * abs(number):
        monitor.warn(f"gains and losses cancel, so the value is known only to within {value.margin:.0e}")
    if not (value.margin and is_inexact):
        return found
    ceiling = 1.0 if is_share else math.inf
    return replace(found, interval=Interval(number - margin, min(number + margin, ceiling)))


def _value(backend: Backend, question: Question, tolerance: float, monitor: Monitor) -> tuple[System, Value]:
    """The value of a question without its divisor, and the system that it comes from."""
    subject = subject_of(question.quantity, backend.model, question.place)
    system = system_of(backend, subject, monitor)
    with monitor.stage("solve"):
        return system, value_of(question.quantity, system, tolerance / MARGIN, question.place)


def _quotient(dividend: Value, divisor: Value) -> Value:
    """The quotient of two values, whose relative errors add up."""
    if not all(SMALLEST_NORMAL <= abs(side.number) < math.inf for side in (dividend, divisor)):
        raise NotModular("one side of the quotient is 0, infinite or too small for a double")
    number = dividend.number / divisor.number
    relative_margin = dividend.margin / abs(dividend.number) + divisor.margin / abs(divisor.number)
    return Value(number=number, error=dividend.error + divisor.error, margin=abs(number) * relative_margin)


def _with_counts(found: Finding, system: System) -> Finding:
    """The finding with the number of parts and, if they make up the whole model, with the size of its chain."""
    parts = list(system.parts.values())
    counts = PartCounts(number=len(parts), largest=max((part.size for part in parts), default=1))
    found = replace(found, details=Details(parts=counts))
    if not system.split.is_whole or system.model.automaton or system.log_states > math.log(_MOST_COUNTED):
        return found
    states = math.prod(part.size for part in parts)
    transitions = _transitions_of_whole(parts, states)
    if transitions >= _MOST_COUNTED:
        return found
    return replace(found, states=states, transitions=transitions)


def _transitions_of_whole(parts: Sequence[Part], states: int) -> int:
    """The number of transitions of the whole chain, in which the parts move one at a time among so many `states`."""
    moves = 0
    without_loop = 1  # states in which no part has a self-loop. In the others, those of all parts are one transition
    deadlocks = 1  # each of which is given a self-loop
    for part in parts:
        loops = int(np.count_nonzero(part.sources == part.targets))
        states_of_others = states // part.size
        moves += (len(part.sources) - loops) * states_of_others
        without_loop *= part.size - loops
        deadlocks *= part.size - len(np.unique(part.sources))
    return moves + (states - without_loop) + deadlocks
