"""Which figures belong to some results, and saving one."""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bluemoon.errors import OptionError, PropertyError
from bluemoon.findings import Finding
from bluemoon.options import FIGURES, choice, plot_format
from bluemoon.report.figures import (
    bounds,
    chain,
    convergence,
    coverage,
    sensitivity,
    strategies,
    sweep,
    thresholds,
    tree,
    work,
)
from bluemoon.report.figures.canvas import NOT_CONVERGED, STYLE, Caption, Sheet
from bluemoon.report.repetitions import as_one
from bluemoon.support.files import PathLike, writing

_OF_ONE = {
    "chain": chain, "tree": tree, "thresholds": thresholds, "convergence": convergence, "bounds": bounds,
    "sensitivity": sensitivity,
}  # fmt: skip
_NEEDS = {
    "range": "results for several values of a constant",
    "strategies": "estimates of one value that were made with different options",
    "coverage": "repeated estimates",
    "sensitivity": "an explained result that depends on a double constant",
    "tree": "an estimate by RESTART, weighted sampling or particles, made in this process",
    "convergence": "an estimate from one series of samples, made in this process",
    "chain": "an estimate on an explicit chain, made in this process",
    "thresholds": "an estimate by splitting, made in this process",
    "bounds": "a guided exploration of several rounds",
    "work": "converged estimates by splitting, weighted sampling or particles",
    None: "an estimate, an explained result, a guided exploration, or results for several values of a constant",
}


class Drawing(NamedTuple):
    figure: Figure
    caption: Caption


@dataclass(frozen=True)
class Study:
    """The results of one property: a list of repetitions for each combination of constants and of options."""

    cases: list[list[Finding]]

    @cached_property
    def featured(self) -> list[Finding]:
        """The repetitions that are shown in detail: the last that can tell how they came about."""
        telling = [case for case in self.cases if case[0].details.samplings]
        return (telling or [case for case in self.cases if not case[0].error] or self.cases)[-1]

    def drawing(self, name: str, axes: Axes | None = None) -> Drawing | None:
        sheet = Sheet(axes)
        first = self.featured[0]
        each = [as_one(case) for case in self.cases]
        with styled():
            if name in _OF_ONE:
                caption = _OF_ONE[name].draw(first, sheet)
                if caption and not first.converged:
                    sheet.warn(NOT_CONVERGED)
            elif name == "coverage":
                caption = coverage.draw(self.featured, sheet)
            elif name == "strategies":
                caption = strategies.draw([result for result in each if result.constants == first.constants], sheet)
            else:
                caption = (sweep if name == "range" else work).draw(each, sheet)
        if caption:
            return Drawing(sheet.figure, caption)
        return None


def studies_of(results: Sequence[Finding]) -> list[Study]:
    grouped: dict[object, dict[object, list[Finding]]] = {}
    for result in results:
        if not isinstance(result, Finding):
            raise OptionError(f"expected results, not {type(result).__name__}")
        case = (*result.constants.items(), result.details.label or (result.method, result.status == "error"))
        grouped.setdefault((result.property, result.name), {}).setdefault(case, []).append(result)
    return [Study(list(cases.values())) for cases in grouped.values()]


def figure_of(results: Sequence[Finding], name: str | None, axes: Axes | None = None) -> Figure:
    """The figure with this name or, without one, the most telling that there is."""
    if axes is not None and not isinstance(axes, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(axes).__name__}")
    for wanted in [choice(name, FIGURES, "figure")] if name else FIGURES:
        for study in studies_of(results):
            drawing = study.drawing(wanted, axes)
            if drawing:
                return drawing.figure
    raise PropertyError(
        f"there is nothing to plot: {f'the figure {name!r}' if name else 'a figure'} needs {_NEEDS[name or None]}"
    )


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context({**STYLE, "svg.hashsalt": "bluemoon"}):
        yield


def rendered(figure: Figure, form: str) -> bytes:
    stream = io.BytesIO()
    with styled():
        figure.savefig(
            stream, format=form, dpi=150, metadata={"Date": None, "Creator": None} if form == "svg" else None
        )
    return stream.getvalue()


def save(figure: Figure, path: PathLike) -> None:
    data = rendered(figure, plot_format(os.fspath(path)))
    with writing(path) as stream:
        stream.buffer.write(data)
