"""One HTML page that needs no other file."""

from collections.abc import Sequence
from typing import NamedTuple

from bluemoon.findings import Finding
from bluemoon.options import FigureName
from bluemoon.report.drawings import Study, data_url, studies_of
from bluemoon.report.explanation import share_of, summary_of
from bluemoon.report.levels import levels_of, multiplied_out
from bluemoon.report.plain_cost import comparison, plain_cost
from bluemoon.report.player import player_script, recording_of
from bluemoon.report.ranges import overview_of_range, setting_of
from bluemoon.report.summary import LONGEST_SEQUENCE, facts_of, headline_of, overview, templates
from bluemoon.support.formatting import assignments

# From what the value means to how it was found.
_FIGURES_IN_ORDER: tuple[FigureName, ...] = (
    "fault_tree",
    "sensitivity",
    "range",
    "distribution",
    "work",
    "strategies",
    "coverage",
    "bounds",
    "chain",
    "tree",
    "thresholds",
    "convergence",
)
_MOST_ILLUSTRATED = 8  # properties, since the figures of each take seconds to draw
_MOST_ROWS = 200  # of a table, and properties on a page, beyond which nobody would read on
_MOST_LEVELS = 5 * _MOST_ROWS  # about as many as factors of 2 need for the least double
_NARROW_INCHES = 3.9  # about the width of a phone, so that letters keep their size


class _ShownFigure(NamedTuple):
    """A figure with its caption, and with its image for `wide` and for `narrow` screens as data URLs."""

    name: str
    title: str
    reading: str
    wide: str
    narrow: str


class _CaseRow(NamedTuple):
    """One case in the table of all that a property has. Each of the `routes` is a percentage and a summary."""

    title: str
    value: str
    remarks: str
    is_sound: bool
    routes: list[tuple[str, str]]


def page(results: Sequence[Finding], *, title: str, version: str, command: str | None, source: str | None) -> str:
    """The HTML of a report, with a section for each property.

    Its footer shows bluemoon's `version` and, where they are given, the `command` line and the model's `source`.
    """
    studies = studies_of(results)
    sections = []
    for position, study in enumerate(studies[:_MOST_ROWS]):
        sections.append(_section(study, is_illustrated=position < _MOST_ILLUSTRATED))
    seeds = [result.seed for result in results if result.seed is not None]
    template = templates().get_template("report.html")
    return template.render(
        title=title,
        sections=sections,
        left_out=len(studies) - len(sections),
        version=version,
        command=command,
        seed=min(seeds, default=None),
        source=source,
        script=player_script() if any(section["recording"] for section in sections) else None,
    )


def _section(study: Study, *, is_illustrated: bool) -> dict[str, object]:
    """All that the template shows of one property."""
    result = study.featured[0]
    section = overview(study.featured) | _table_of_cases(study)
    section["repeated"] = len(study.featured) > 1
    section["states"] = _likeliest_states(result)
    if is_illustrated:
        section |= _table_of_levels(result)
    section["figures"] = _figures(study) if is_illustrated else []
    section["recording"] = recording_of(result) if is_illustrated else None
    section["range"] = overview_of_range(study.cases) if _has_range(study) else None
    is_over_time = section["range"] and result.details.time is not None
    section["subject"] = "distribution over time" if is_over_time else result.property
    cost = plain_cost(result)
    section["comparison"] = comparison(result, cost) if cost else None
    return section


def _table_of_cases(study: Study) -> dict[str, object]:
    """The rows of the cases, their number, and the title of the featured one. A single case needs no table."""
    if len(study.cases) == 1:
        return {"cases": []}
    has_range = _has_range(study)
    has_several_ways = len({_way_of(case) for case in study.cases}) > 1

    def title_of(case: Sequence[Finding]) -> str:
        """What tells the case from the others."""
        constants = _constants_of(case) if has_range else ""
        way = _way_of(case) if has_several_ways else ""
        return f"{constants} {way}".strip()

    return {
        "cases": [_case_row(title_of(case), case) for case in study.cases[:_MOST_ROWS]],
        "case_count": len(study.cases),
        "featured_case": title_of(study.featured),
    }


def _has_range(study: Study) -> bool:
    """Whether the cases differ in their constants."""
    return len({_constants_of(case) for case in study.cases}) > 1


def _constants_of(case: Sequence[Finding]) -> str:
    return assignments(setting_of(case[0]))


def _way_of(case: Sequence[Finding]) -> str:
    """The options of an estimate, or else the method of an exact value."""
    first = case[0]
    return first.details.label or first.method or ""


def _case_row(title: str, case: Sequence[Finding]) -> _CaseRow:
    facts = facts_of(case)
    remarks = [facts[topic] for topic in ("Interval", "Coverage", "Status") if topic in facts]
    return _CaseRow(
        title=title,
        value=headline_of(case),
        remarks="; ".join(remarks),
        is_sound=all(result.converged for result in case),
        routes=[(share_of(route.share), summary_of(route)) for route in case[0].routes or ()],
    )


def _likeliest_states(result: Finding) -> list[tuple[str, str]]:
    """The states of a distribution that have the highest values, each with its value."""

    def value_of(entry: tuple[object, float]) -> float:
        _, value = entry
        return value

    entries = sorted(result.distribution or (), key=value_of, reverse=True)
    return [(assignments(valuation), f"{value:.10g}") for valuation, value in entries[:_MOST_ROWS]]


def _table_of_levels(result: Finding) -> dict[str, object]:
    """What goes below the figure of thresholds: the product, and each level's importance, factor and probability."""
    levels = levels_of(result)
    if not levels:
        return {}
    factors = [None, *levels.factors]  # nothing splits at the start
    rows = list(zip(levels.starts, factors, levels.chances, strict=True))
    return {"product": multiplied_out(result, LONGEST_SEQUENCE, "\u00d7"), "levels": rows[:_MOST_LEVELS]}


def _figures(study: Study) -> list[_ShownFigure]:
    """Draw each figure that applies."""
    figures = []
    for name in _FIGURES_IN_ORDER:
        if name == "work" and not _has_range(study):  # the comparison in words says as much as one point would
            continue
        drawing = study.drawing(name)
        if not drawing:
            continue
        figure, caption = drawing
        wide = data_url(figure)
        # A phone gets a figure laid out for its width, since a shrunken one could not be read.
        figure.set_figwidth(_NARROW_INCHES)
        narrow = data_url(figure)
        figures.append(_ShownFigure(name=name, title=caption.title, reading=caption.reading, wide=wide, narrow=narrow))
    return figures
