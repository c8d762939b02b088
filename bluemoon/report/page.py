"""One HTML page that needs no other file."""

import base64
from collections.abc import Sequence

from matplotlib.figure import Figure

from bluemoon.findings import Finding
from bluemoon.formatting import assignments
from bluemoon.report.drawings import Study, rendered, studies_of
from bluemoon.report.figures import thresholds
from bluemoon.report.plain_cost import comparison, plain_cost
from bluemoon.report.summary import facts, headline, templates

_ORDER = ("range", "coverage", "chain", "tree", "thresholds", "convergence")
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
    result, firsts = study.featured[0], [case[0] for case in study.cases]
    drawings = [(name, drawing) for name in (_ORDER if illustrated else ()) if (drawing := study.drawing(name))]
    return {
        "result": result,
        "headline": headline(result),
        "facts": facts(result),
        "comparison": comparison(result, cost) if (cost := plain_cost(result)) else None,
        "figures": [
            {"name": name, "title": d.title, "reading": d.reading, **_images(d.figure)} for name, d in drawings
        ],
        "thresholds": thresholds.table(result)[: 5 * _MOST_ROWS],
        "cases": [(assignments(r.constants), headline(r), dict(facts(r))) for r in firsts[:_MOST_ROWS]]
        * (len(firsts) > 1),
        "case_count": len(firsts),
        "states": [
            (assignments(valuation), f"{value:.10g}")
            for valuation, value in sorted(result.distribution or (), key=lambda entry: -entry[1])[:_MOST_ROWS]
        ],
    }


def _images(figure: Figure) -> dict[str, str]:
    """A phone gets a figure laid out for its width, since a shrunken one could not be read."""
    wide = rendered(figure, "svg")
    figure.set_figwidth(_NARROW_INCHES)
    images = {"wide": wide, "narrow": rendered(figure, "svg")}
    return {name: f"data:image/svg+xml;base64,{base64.b64encode(data).decode()}" for name, data in images.items()}
