"""A result in a few words, for pages and notebooks."""

import functools

import jinja2

from bluemoon.findings import Finding
from bluemoon.formatting import as_in_prism, assignments, at_least, bounds, count, duration, percent, span, within
from bluemoon.report.text import METHODS, NO_VALUE, exact_of, method_of, verdict_on
from bluemoon.report.validation import is_validated


@functools.cache
def templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("bluemoon.report", "templates")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def fragment(result: Finding) -> str:
    return templates().get_template("result.html").render(result=result, headline=headline(result), facts=facts(result))


def headline(result: Finding) -> str:
    if result.value is None:
        return "error" if result.error else NO_VALUE.get(result.status, "")
    if isinstance(result.value, float):
        if result.method == "guided" and not result.converged:
            return f"at least {at_least(result.value)}"
        return within(result.value, result.interval if result.confidence or not result.converged else None)
    return as_in_prism(result.value, 10)


def facts(result: Finding) -> list[tuple[str, str]]:
    point, interval, estimated = result.details.point, result.interval, result.method in METHODS
    work = f"{count(result.steps)} steps, " if result.steps else ""
    listed = [
        ("Constants", assignments(result.constants)),
        ("Estimate", within(point, interval) if point is not None and point != result.value else ""),
        ("Interval", _interval_of(result)),
        ("Exact value", exact_of(result) + verdict_on(result) if is_validated(result) else ""),
        ("Status", "not converged" if result.value is not None and not result.converged else ""),
        ("Method", method_of(result) + f", seed {result.seed}" * estimated if result.method else ""),
        ("Chain", f"{result.states:,} states, {result.transitions:,} transitions" if result.states else ""),
        ("Work", work + duration(result.seconds["total"]) if not result.error else ""),
    ]
    return [(title, text) for title, text in listed if text]


def _interval_of(result: Finding) -> str:
    if not result.interval or (result.method == "numerical" and result.converged):
        return ""
    if result.confidence:
        return f"{span(result.interval)} at {percent(result.confidence)} confidence"
    return f"{bounds(result.interval)}, for certain"
