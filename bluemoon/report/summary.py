"""A result in a few words, for pages and notebooks."""

import functools
from collections.abc import Sequence

import jinja2

from bluemoon.findings import Finding
from bluemoon.report.explanation import by_size, effect_of, rest_of, share_of, steps_of
from bluemoon.report.repetitions import facts_of_set, headline_of_set
from bluemoon.report.text import METHODS, NO_VALUE, method_of
from bluemoon.report.validation import exact_of, is_validated, verdict_on
from bluemoon.support.formatting import (
    as_in_prism,
    assignments,
    at_least,
    bounds,
    count,
    duration,
    percent,
    span,
    within,
)
from bluemoon.support.monitor import kind_of_warning

_MOST_STEPS, _MOST_WARNINGS = 41, 12


@functools.cache
def templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("bluemoon.report", "templates")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def fragment(results: Sequence[Finding]) -> str:
    """One result, or the repetitions of one."""
    return templates().get_template("result.html").render(overview(results))


def overview(results: Sequence[Finding]) -> dict[str, object]:
    """Repetitions share one headline. The explanation is that of the first."""
    first = results[0]
    is_set = len(results) > 1
    shared = [(title, text) for title, text in facts(first) if title in ("Constants", "Chain")]
    routes = [(share_of(r.share), r.share, r.summary, steps_of(r.path, _MOST_STEPS)) for r in first.routes or ()]
    warnings = list(dict.fromkeys(warning for result in results for warning in result.warnings))[:_MOST_WARNINGS]
    return {
        "result": first,
        "headline": headline_of_set(results) if is_set else headline(first),
        "is_sound": all(result.converged for result in results),
        "facts": [*facts_of_set(results), ("Method", method_of(first)), *shared] if is_set else facts(first),
        "warnings": [(kind_of_warning(warning), warning) for warning in warnings],
        "routes": routes,
        "other_routes": rest_of(first.routes or ()),
        "effects": [(entry.name, *effect_of(entry)) for entry in by_size(first)],
    }


def headline(result: Finding) -> str:
    if result.value is None:
        if result.error:
            return "error"
        return NO_VALUE.get(result.status, "")
    if isinstance(result.value, float):
        if result.method == "guided" and not result.converged:
            return f"at least {at_least(result.value)}"
        return within(result.value, result.interval if result.confidence or not result.converged else None)
    return as_in_prism(result.value, 10)


def facts(result: Finding) -> list[tuple[str, str]]:
    point = result.details.point
    interval = result.interval
    estimated = result.method in METHODS
    work = f"{count(result.steps)} steps, " if result.steps else ""
    if seconds := result.seconds.get("compile"):
        compiling = f", of which {duration(seconds)} to compile"
    else:
        compiling = ""
    listed = [
        ("Constants", assignments(result.constants)),
        ("Estimate", within(point, interval) if point is not None and point != result.value else ""),
        ("Interval", _interval_of(result)),
        ("Exact value", exact_of(result) + verdict_on(result) if is_validated(result) else ""),
        ("Status", "not converged" if result.value is not None and not result.converged else ""),
        ("Method", method_of(result) + f", seed {result.seed}" * estimated if result.method else ""),
        ("Chain", f"{result.states:,} states, {result.transitions:,} transitions" if result.states else ""),
        ("Work", work + duration(result.seconds["total"]) + compiling if not result.error else ""),
    ]
    return [(title, text) for title, text in listed if text]


def _interval_of(result: Finding) -> str:
    if not result.interval or (result.method == "numerical" and result.converged):
        return ""
    if result.confidence:
        return f"{span(result.interval)} at {percent(result.confidence)} confidence"
    return f"{bounds(result.interval)}, for certain"
