"""Adding the exact value, or bounds on it, to an estimate."""

from collections.abc import Callable
from dataclasses import replace

from bluemoon.engines.backend import Backend
from bluemoon.errors import Error
from bluemoon.estimation.context import Context
from bluemoon.findings import Finding
from bluemoon.model.questions import Question
from bluemoon.support.monitor import OutOfTime

_SECONDS_FOR_LATE_VALIDATION = 0.4  # enough for a small chain, and little beside a time limit that is already up


def validated(
    found: Finding,
    backend: Backend,
    question: Question,
    solve: Callable[[Question], Finding],
    key: object,
    context: Context,
) -> Finding:
    """For a requirement, the exact value is that of the quantity compared. Repetitions with one `key` share it."""
    monitor = context.monitor
    if context.stopped:
        monitor.allow(_SECONDS_FOR_LATE_VALIDATION)
    if question.requirement and found.interval:
        asked = question.without_requirement()
    else:
        asked = question
    try:
        exact = backend.remembered("exact", key, lambda: solve(asked))
    except (OutOfTime, KeyboardInterrupt, Error) as reason:
        if isinstance(reason, Error):
            cause = reason.message
        else:
            cause = f"{monitor.stopped_by(reason)} while solving"
        monitor.warn(f"the estimate is not validated: {cause}")
        return found
    if exact.status == "stopped" and not exact.details.at_limit:  # the next repetition may have more time
        del backend.memo["exact"]
    if exact.method == "guided" and exact.interval != (0, 1):
        bounds = exact.interval
    else:
        bounds = None
    if not exact.converged and not bounds:
        monitor.warn("the estimate is not validated: the solver gave no exact value")
        return found
    if not exact.converged:
        if exact.status == "lower_bound":
            known = "is only a lower bound"
        else:
            known = "is not known"
        monitor.warn(
            f"the exact value {known}, so validation is inconclusive unless the estimate agrees with a settled bound"
            " or lies outside the two"
        )
    if exact.converged or exact.status == "lower_bound":
        value = exact.value
    else:
        value = None
    assert not isinstance(value, tuple)
    return replace(found, exact=value, details=replace(found.details, exact_bounds=bounds))
