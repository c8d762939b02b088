"""Adding the exact value, or bounds on it, to an estimate."""

from collections.abc import Callable
from dataclasses import replace

from bluemoon.engines.backend import Backend
from bluemoon.errors import Error
from bluemoon.estimation.context import Context
from bluemoon.findings import Finding
from bluemoon.model.questions import Question
from bluemoon.support.monitor import Monitor, OutOfTime

_SECONDS_FOR_LATE_VALIDATION = 0.4  # enough for a small chain, and little beside a time limit that is already up


def validated(
    found: Finding,
    backend: Backend,
    question: Question,
    solve: Callable[[Question], Finding],
    key: object,
    context: Context,
) -> Finding:
    """The estimate with what `solve` finds. Repetitions with one `key` share that.

    For a requirement, the exact value is that of the quantity compared.
    """
    monitor = context.monitor
    if context.stopped:
        monitor.allow(_SECONDS_FOR_LATE_VALIDATION)
    if question.requirement and found.interval:
        question = question.without_requirement()
    try:
        exact = backend.remembered("exact", key, lambda: solve(question))
    except Error as error:
        monitor.warn(f"the estimate is not validated: {error.message}")
        return found
    except (OutOfTime, KeyboardInterrupt) as reason:
        monitor.warn(f"the estimate is not validated: {monitor.stopped_by(reason)} while solving")
        return found
    if exact.status == "stopped" and not exact.details.at_limit:  # the next repetition may have more time
        backend.forget("exact")
    return _with_exact(found, exact, monitor)


def _with_exact(found: Finding, exact: Finding, monitor: Monitor) -> Finding:
    """The estimate with the solver's value and bounds, as far as it has any."""
    has_bounds = exact.method == "guided" and exact.interval != (0, 1)
    bounds = exact.interval if has_bounds else None
    is_lower_bound = exact.status == "lower_bound"
    if not (exact.converged or bounds):
        monitor.warn("the estimate is not validated: the solver gave no exact value")
        return found
    if not exact.converged:
        known = "is only a lower bound" if is_lower_bound else "is not known"
        monitor.warn(
            f"the exact value {known}, so validation is inconclusive unless the estimate agrees with a settled bound"
            " or lies outside the two"
        )
    value = exact.value if exact.converged or is_lower_bound else None
    assert not isinstance(value, tuple)
    return replace(found, exact=value, details=replace(found.details, exact_bounds=bounds))
