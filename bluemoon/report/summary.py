"""A result in a few words, for pages and notebooks."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jinja2

from bluemoon.findings import Finding
from bluemoon.report.explanation import (
    effects_of,
    event_rows,
    main_effects,
    rest_of,
    share_of,
    single_points_of,
    steps_of,
    summary_of,
)
from bluemoon.report.repetitions import Facts, facts_of_set, headline_of_set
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
from bluemoon.values import Route

LONGEST_SEQUENCE = 41  # steps of a route or factors of a product: twenty at each end, which fill a few lines
_MOST_WARNINGS = 12  # since each of many repetitions may have one with numbers of its own


class _ShownRoute(NamedTuple):
    """A route as the templates show it."""

    share: float
    percentage: str
    summary: str
    steps: list[str]


@functools.cache
def templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("bluemoon.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def notebook_table(results: Sequence[Finding]) -> str:
    """The HTML that a notebook shows for one result, or for the repetitions of one."""
    effects, other_effects = main_effects(results[0])
    template = templates().get_template("result.html")
    return template.render(overview(results) | {"effects": effects, "other_effects": other_effects})


def overview(results: Sequence[Finding]) -> dict[str, object]:
    """What both templates show of one result or its repetitions. The explanation is that of the first."""
    first = results[0]
    distinct_warnings = list(dict.fromkeys(warning for result in results for warning in result.warnings))
    return {
        "result": first,
        "headline": headline_of(results),
        "is_sound": all(result.converged for result in results),
        "facts": facts_of(results),
        "warnings": [(kind_of_warning(warning), warning) for warning in distinct_warnings[:_MOST_WARNINGS]],
        "routes": [_shown_route(route) for route in first.routes or ()],
        "other_routes": rest_of(first.routes or ()),
        "effects": effects_of(first),
        "story": first.details.tree,
        "events": event_rows(first),
        "single_points": single_points_of(first, LONGEST_SEQUENCE),
    }


def _shown_route(route: Route) -> _ShownRoute:
    return _ShownRoute(
        share=route.share,
        percentage=share_of(route.share),
        summary=summary_of(route),
        steps=steps_of(route.path, LONGEST_SEQUENCE),
    )


def headline_of(results: Sequence[Finding]) -> str:
    """The answer of one result or its repetitions, as it is set in large type."""
    if len(results) > 1:
        return headline_of_set(results)
    (result,) = results
    if result.value is None:
        return "error" if result.error else NO_VALUE.get(result.status, "")
    if not isinstance(result.value, float):
        return as_in_prism(result.value, 10)
    if result.method == "guided" and not result.converged:
        return f"at least {at_least(result.value)}"
    is_exact = result.converged and not result.confidence
    return within(result.value, None if is_exact else result.interval)


def facts_of(results: Sequence[Finding]) -> Facts:
    """What there is to say of one result or its repetitions, beside the headline."""
    first = results[0]
    of_first = _facts_of_one(first)
    if len(results) == 1:
        return of_first
    shared = {title: text for title, text in of_first.items() if title in ("Constants", "Chain")}
    return facts_of_set(results) | {"Method": method_of(first)} | shared


def _facts_of_one(result: Finding) -> Facts:
    facts = {}
    if result.constants:
        facts["Constants"] = assignments(result.constants)
    point = result.details.point
    if point is not None and point != result.value:  # as behind a verdict
        facts["Estimate"] = within(point, result.interval)
    is_solved = result.method in ("numerical", "modular") and result.converged
    if result.interval and not is_solved:
        if result.confidence:
            facts["Interval"] = f"{span(result.interval)} at {percent(result.confidence)} confidence"
        else:
            facts["Interval"] = f"{bounds(result.interval)}, for certain"
    if is_validated(result):
        facts["Exact value"] = exact_of(result) + verdict_on(result)
    if result.value is not None and not result.converged:
        facts["Status"] = "not converged"
    return facts | _facts_of_computation(result)


def _facts_of_computation(result: Finding) -> Facts:
    """How the result was found, and what that took."""
    facts = {}
    if result.method in METHODS:
        facts["Method"] = f"{method_of(result)}, seed {result.seed}"
    elif result.method:
        facts["Method"] = method_of(result)
    if result.states:
        facts["Chain"] = f"{result.states:,} states, {result.transitions:,} transitions"
    if not result.error:
        facts["Work"] = _work_of(result)
    return facts


def _work_of(result: Finding) -> str:
    parts = []
    if result.steps:
        parts.append(f"{count(result.steps)} steps")
    parts.append(duration(result.seconds["total"]))
    seconds_compiling = result.seconds.get("compile")
    if seconds_compiling:
        parts.append(f"of which {duration(seconds_compiling)} to compile")
    return ", ".join(parts)
