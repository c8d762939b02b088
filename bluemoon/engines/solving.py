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
from bluemoon.model.expressions import Expression, Filter, Temporal, Type, walk
from bluemoon.model.questions import Question
from bluemoon.numerical.checker import Checker
from bluemoon.numerical.solution import ROUNDING, SMALLEST_NORMAL
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.support.monitor import Monitor
from bluemoon.values import Interval, Scalar

UNDERFLOW = f"the value is positive, but below the range of a double ({SMALLEST_NORMAL:.1e})"


def solve(backend: Backend, expression: Expression, tolerance: float | None, monitor: Monitor) -> Finding:
    chain = backend.chain(monitor)
    tolerance = tolerance or DEFAULT_TOLERANCE
    if backend.model.automaton and any(
        isinstance(node, Temporal) and node.operator == "X" for node in walk(expression)
    ):
        timers = backend.model.automaton.timers
        if any(timer.distribution == "erlang" and timer.parameters[0] > 1 for timer in timers):
            raise PropertyError("on the chain, X would count an Erlang clock's phases as steps; estimate it instead")
    with monitor.stage("solve"):
        answer = Checker(chain, tolerance, monitor).answer(expression)
    value = answer.value
    error = answer.error
    if answer.underflow:
        monitor.warn(
            UNDERFLOW
            if not answer.error > tolerance
            else f"the value depends on one below {SMALLEST_NORMAL:.1e}, the least double"
        )
        tiny = isinstance(value, float) and 0 < value < SMALLEST_NORMAL
        return Finding(
            status="underflow", interval=Interval(0.0, SMALLEST_NORMAL) if tiny else None, method="numerical"
        )
    if not answer.converged:
        _warn_of_error(error, monitor)
    elif error > tolerance:
        monitor.warn(f"digits cancel in this arithmetic, so its relative error may be {error:.0e}")
    interval = None
    if isinstance(value, float) and math.isfinite(value) and 0 < error < 1:
        margin = abs(value) * (error + ROUNDING)
        interval = Interval(value - margin, min(value + margin, answer.ceiling))
    if not answer.decided:
        status = "undecided"
    elif answer.converged:
        status = "ok"
    else:
        status = "stopped"
    result = Finding(
        value=value if answer.decided and (answer.converged or error < math.inf) else None,
        status=status,
        interval=interval,
        converged=status == "ok",
        method="numerical",
    )
    if answer.listing:
        return _with_states(result, chain, *answer.listing)
    return result


def decide(backend: Backend, question: Question, monitor: Monitor) -> Finding:
    """A requirement with a threshold of 0 or 1, for which the graph is enough."""
    measure = question.measure
    origin = question.origin
    return solve(
        backend, Filter(measure.place, Type.BOOL, (measure, origin), "forall") if origin else measure, None, monitor
    )


def distribution(
    backend: Backend, time: float | None, initdist: str | None, tolerance: float | None, monitor: Monitor
) -> Finding:
    """The distribution at `time`, or in the long run. The file `initdist` may hold that at the start."""
    chain = backend.chain(monitor)
    tolerance = tolerance or DEFAULT_TOLERANCE
    if initdist:
        start = read_distribution(initdist, chain.size)[_numbers(chain)]
    else:
        start = None
    with monitor.stage("solve"):
        solver = Checker(chain, tolerance, monitor).solver
        if time is None:
            values, error = solver.steady_distribution(start)
        else:
            values, error = solver.transient_distribution(time, start)
    if error > tolerance:
        _warn_of_error(error, monitor)
    tiny = int(((values > 0) & (values < SMALLEST_NORMAL)).sum())
    if tiny:
        monitor.warn(
            f"{tiny:,} probabilities are positive but below {SMALLEST_NORMAL:.1e}, so their digits mean nothing"
        )
    result = Finding(status="ok" if error <= tolerance else "stopped", converged=error <= tolerance, method="numerical")
    return _with_states(result, chain, np.flatnonzero(values), values[values != 0])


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
    numbers = _numbers(chain)[states]
    order = np.argsort(numbers)
    return with_listing(result, chain.layout, chain.packed[states[order]], values[order], numbers[order])


def with_listing(
    result: Finding, layout: Layout, packed: np.ndarray, values: np.ndarray, numbers: np.ndarray
) -> Finding:
    variables = layout.variables
    table = layout.unpack(packed)
    names = [variable.name for variable in variables]
    columns = [
        (column != 0 if v.type is Type.BOOL else column).tolist() for v, column in zip(variables, table.T, strict=True)
    ]
    valuations: list[dict[str, Scalar]] = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    listing = list(zip(valuations, values.tolist(), strict=True))
    return replace(result, distribution=listing, details=Details(state_numbers=numbers.tolist()))
