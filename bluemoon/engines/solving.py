"""The explicit engine, which solves the whole chain."""

import math
from dataclasses import replace

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.importing import read_distribution
from bluemoon.compiler.layout import Layout, lexicographic_order
from bluemoon.engines.backend import Backend
from bluemoon.errors import PropertyError
from bluemoon.findings import Details, Finding
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, Filter, Temporal, Type, walk
from bluemoon.model.questions import Question
from bluemoon.numerical.checker import Answer, Checker
from bluemoon.numerical.solution import ROUNDING, SMALLEST_NORMAL
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.support.monitor import Monitor
from bluemoon.values import Interval, Scalar

UNDERFLOW = f"the value is positive, but below the range of a double ({SMALLEST_NORMAL:.1e})"


def expression_of(question: Question | Expression) -> Expression:
    """The whole property, whether or not it has been resolved into a question."""
    if isinstance(question, Question):
        return question.expression
    return question


def solve(backend: Backend, expression: Expression, tolerance: float | None, monitor: Monitor) -> Finding:
    """The value of any property, to a relative `tolerance`."""
    chain = backend.chain(monitor)
    tolerance = tolerance or DEFAULT_TOLERANCE
    require_whole_steps(backend.model, expression)
    with monitor.stage("solve"):
        answer = Checker(chain, tolerance, monitor).answer(expression)
    if answer.underflow:
        return _underflow(answer, tolerance, monitor)
    if not answer.converged:
        _warn_of_error(answer.error, monitor)
    elif answer.error > tolerance and answer.margin:
        monitor.warn(f"gains and losses cancel, so the value is known only to within {answer.margin:.0e}")
    elif answer.error > tolerance:
        monitor.warn(f"digits cancel in this arithmetic, so its relative error may be {answer.error:.0e}")

    result = Finding(value=answer.value, interval=_bounds_of(answer), converged=True, method="numerical")
    if not answer.decided:
        result = replace(result, value=None, status="undecided", converged=False)
    elif not answer.converged:
        value = answer.value if answer.error < math.inf else None
        result = replace(result, value=value, status="stopped", converged=False)
    if answer.listing:
        return _with_states(result, chain, *answer.listing)
    return result


def decide(backend: Backend, question: Question, monitor: Monitor) -> Finding:
    """The verdict on a requirement with a threshold of 0 or 1, for which the graph is enough."""
    requirement: Expression = question.measure
    if question.origin:
        requirement = Filter(requirement.place, Type.BOOL, (requirement, question.origin), "forall")
    return solve(backend, requirement, None, monitor)


def distribution(
    backend: Backend, time: float | None, initdist: str | None, tolerance: float | None, monitor: Monitor
) -> Finding:
    """The distribution at `time`, or in the long run. The file `initdist` may hold that at the start."""
    chain = backend.chain(monitor)
    tolerance = tolerance or DEFAULT_TOLERANCE
    start = read_distribution(initdist, chain.size)[_numbers(chain)] if initdist else None
    with monitor.stage("solve"):
        solver = Checker(chain, tolerance, monitor).solver
        if time is None:
            values, error = solver.steady_distribution(start)
        else:
            values, error = solver.transient_distribution(time, start)
    converged = error <= tolerance
    if not converged:
        _warn_of_error(error, monitor)
    tiny = int(((values > 0) & (values < SMALLEST_NORMAL)).sum())
    if tiny:
        monitor.warn(
            f"{tiny:,} probabilities are positive but below {SMALLEST_NORMAL:.1e}, so their digits mean nothing"
        )
    result = Finding(status="ok" if converged else "stopped", converged=converged, method="numerical")
    return _with_states(result, chain, np.flatnonzero(values), values[values != 0])


def with_listing(
    result: Finding, layout: Layout, packed: np.ndarray, values: np.ndarray, numbers: np.ndarray
) -> Finding:
    """The result with a list of the `packed` states, each with its value. They have these `numbers` in PRISM."""
    names = [variable.name for variable in layout.variables]
    columns = []
    for variable, column in zip(layout.variables, layout.unpack(packed).T, strict=True):
        typed = column != 0 if variable.type is Type.BOOL else column
        columns.append(typed.tolist())
    valuations: list[dict[str, Scalar]] = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    listing = list(zip(valuations, values.tolist(), strict=True))
    return replace(result, distribution=listing, details=Details(state_numbers=numbers.tolist()))


def require_whole_steps(model: CheckedModel, expression: Expression) -> None:
    """Refuses the operator X on the chain of an automaton, if one of its steps is several steps of that chain."""
    if not model.automaton:
        return
    counts_steps = any(isinstance(node, Temporal) and node.operator == "X" for node in walk(expression))
    has_phases = any(timer.distribution == "erlang" and timer.parameters[0] > 1 for timer in model.automaton.timers)
    if counts_steps and has_phases:
        raise PropertyError("on the chain, X would count an Erlang clock's phases as steps; estimate it instead")


def _underflow(answer: Answer, tolerance: float, monitor: Monitor) -> Finding:
    """The finding for a value that is too small for a double, or that was worked out from such a one."""
    if answer.error > tolerance:
        monitor.warn(f"the value depends on one below {SMALLEST_NORMAL:.1e}, the least double")
    else:
        monitor.warn(UNDERFLOW)
    is_tiny = isinstance(answer.value, float) and 0 < answer.value < SMALLEST_NORMAL
    interval = Interval(0.0, SMALLEST_NORMAL) if is_tiny else None
    return Finding(status="underflow", interval=interval, method="numerical")


def _bounds_of(answer: Answer) -> Interval | None:
    """Certain bounds on a number that has a known error."""
    value = answer.value
    if not (isinstance(value, float) and math.isfinite(value)):
        return None
    if answer.margin:
        return Interval(value - answer.margin, value + answer.margin)
    if not 0 < answer.error < 1:
        return None
    margin = abs(value) * (answer.error + ROUNDING)
    return Interval(value - margin, min(value + margin, answer.ceiling))


def _warn_of_error(error: float, monitor: Monitor) -> None:
    if error < 1:
        known = f"its relative error is at most {error:.1e}"
    else:
        known = "there are no bounds on its error"
    monitor.warn(f"the iteration stopped short of the tolerance; {known}")


def _numbers(chain: ExplicitChain) -> np.ndarray:
    """Each state's number in PRISM's order. An imported chain keeps its own."""
    if chain.successors:
        return np.argsort(lexicographic_order(chain.packed))
    return np.arange(chain.size)


def _with_states(result: Finding, chain: ExplicitChain, states: np.ndarray, values: np.ndarray) -> Finding:
    """The result with a list of some of the chain's states and their values, in PRISM's order."""
    numbers = _numbers(chain)[states]
    order = np.argsort(numbers)
    return with_listing(result, chain.layout, chain.packed[states[order]], values[order], numbers[order])
