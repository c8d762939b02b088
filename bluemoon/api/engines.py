"""Choosing between solving a chain whole and exploring the part that matters."""

from __future__ import annotations

from bluemoon.api import exploring, solving
from bluemoon.api.backend import Backend
from bluemoon.api.exploring import Steering
from bluemoon.language.expressions import Expression
from bluemoon.monitor import Monitor
from bluemoon.results import Result


def solve(backend: Backend, expression: Expression, engine: str, steering: Steering, monitor: Monitor) -> Result:
    why = backend.why_too_large(monitor) if engine == "auto" else None
    if why or engine == "guided":
        return exploring.solve(backend, expression, steering, why, monitor)
    return solving.solve(backend, expression, steering.tolerance, monitor)


def distribution(backend: Backend, time: float | None, engine: str, steering: Steering, monitor: Monitor) -> Result:
    why = backend.why_too_large(monitor) if engine == "auto" else None
    if why or engine == "guided":
        return exploring.distribution(backend, time, steering, why, monitor)
    return solving.distribution(backend, time, steering.tolerance, monitor)


def blank(engine: str, title: str | None = None) -> Result:
    return Result(title, method="guided" if engine == "guided" else "numerical")
