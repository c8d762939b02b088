"""Filling in what all results have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from bluemoon.api.backend import Backend
from bluemoon.errors import LimitError
from bluemoon.language.property_checks import Property
from bluemoon.monitor import Monitor, OutOfTime
from bluemoon.results import STAGES, Result, background_of, changed


def completed(
    backend: Backend, query: Property | None, monitor: Monitor, blank: Result, work: Callable[[], Result]
) -> Result:
    """The result of `work` or, if that is stopped before it has any, `blank`."""
    for warning in (*backend.model.warnings, *(query._warnings if query else ())):
        monitor.warn(warning)
    try:
        result = work()
    except (OutOfTime, KeyboardInterrupt) as reason:
        monitor.warn(f"{'out of time' if isinstance(reason, OutOfTime) else 'interrupted'} before there was a value")
        result = replace(blank, status="stopped")
    except RecursionError:
        raise LimitError("the property is nested too deeply") from None
    except MemoryError:
        raise LimitError("the memory ran out") from None
    chain = backend.built
    finished = changed(
        result,
        property=query.text if query else blank.property,
        name=query.name if query else None,
        constants={**backend.model.constants, **(query.constants if query else {})},
        states=chain.size if chain else None,
        transitions=int(chain.matrix.nnz) if chain else None,
        seconds={"total": monitor.elapsed} | {stage: monitor.seconds[stage] for stage in STAGES},
        warnings=list(monitor.warnings),
    )
    background = background_of(finished)
    background.initial_states, background.log = len(chain.initial) if chain else 1, tuple(monitor.log)
    return finished
