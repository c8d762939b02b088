"""One HTML page that needs no other file."""

import base64
from collections.abc import Sequence

from matplotlib.figure import Figure

from bluemoon.findings import Finding
from bluemoon.report.drawings import Study, rendered, studies_of
from bluemoon.report.explanation import share_of
from bluemoon.report.levels import levels_of, multiplied_out
from bluemoon.report.plain_cost import comparison, plain_cost
from bluemoon.report.repetitions import facts_of_set, headline_of_set
from bluemoon.report.summary import facts, headline, overview, templates
from bluemoon.support.formatting import assignments

_ORDER = (
    "sensitivity", "range", "work", "strategies", "coverage", "bounds", "chain", "tree", "thresholds", "convergence",
)  # fmt: skip
_MOST_FACTORS = 41
_MOST_ILLUSTRATED = 8
_MOST_ROWS = 200
_NARROW_INCHES = 3.9


def page(results: Sequence[Finding], title: str, version: str, command: str | None, source: str | None) -> str:
    studies = studies_of(results)
    sections = [_section(study, position < _MOST_ILLUSTRATED) for position, study in enumerate(studies[:_MOST_ROWS])]
    seeds = [result.seed for result in results if result.seed is not None]
    return templates().get_template("report.html").render(
        title=title, sections=sections, left_out=len(studies) - len(sections), version=version, command=command,
        seed=min(seeds, default=None), source=source,
    )  # fmt: skip


def _section(study: Study, illustrated: bool) -> dict[str, object]:
    result = study.featured[0]
    levels = levels_of(study.featured[0]) if illustrated else None
    has_range, has_ways = (len({key(case[0]) for case in study.cases}) > 1 for key in (_constants_of, _label_of))
    names = [name for name in _ORDER if illustrated and (name != "work" or has_range)]
    drawings = [(name, drawing) for name in names if (drawing := study.drawing(name))]
    titles = [f"{_constants_of(case[0]) * has_range} {_label_of(case[0]) * has_ways}".strip() for case in study.cases]
    return overview(study.featured) | {
        "comparison": comparison(result, cost) if (cost := plain_cost(result)) else None,
        "repeated": len(study.featured) > 1,
        "figures": [{"name": name, **d.caption._asdict(), **_images(d.figure)} for name, d in drawings],
        "product": levels and multiplied_out(result, _MOST_FACTORS, "\u00d7"),
        "levels": list(zip(levels.starts, [None, *levels.factors], levels.chances, strict=True))[: 5 * _MOST_ROWS]
        if levels
        else [],
        "cases": [
            (title, *_row(case), [(share_of(route.share), route.summary) for route in case[0].routes or ()])
            for title, case in zip(titles[:_MOST_ROWS], study.cases, strict=False)
            if len(titles) > 1
        ],
        "case_count": len(titles),
        "featured_case": next(title for title, case in zip(titles, study.cases, strict=True) if case is study.featured),
        "states": [
            (assignments(valuation), f"{value:.10g}")
            for valuation, value in sorted(result.distribution or (), key=lambda entry: -entry[1])[:_MOST_ROWS]
        ],
    }


def _constants_of(result: Finding) -> str:
    return assignments(result.constants)


def _label_of(result: Finding) -> str:
    return result.details.label or str(result.method or "")


def _row(case: Sequence[Finding]) -> tuple[str, str, bool]:
    """The value, what there is to say of it, and whether it is sound."""
    known = dict(facts_of_set(case) if len(case) > 1 else facts(case[0]))
    remarks = (known.get(title) for title in ("Interval", "Coverage", "Status"))
    value = headline_of_set(case) if len(case) > 1 else headline(case[0])
    return value, "; ".join(filter(None, remarks)), all(result.converged for result in case)


def _images(figure: Figure) -> dict[str, str]:
    """A phone gets a figure laid out for its width, since a shrunken one could not be read."""
    wide = rendered(figure, "svg")
    figure.set_figwidth(_NARROW_INCHES)
    images = {"wide": wide, "narrow": rendered(figure, "svg")}
    return {name: f"data:image/svg+xml;base64,{base64.b64encode(data).decode()}" for name, data in images.items()}
