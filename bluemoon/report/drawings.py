"""Which figures belong to some results, and saving one."""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib
from matplotlib.figure import Figure

from bluemoon.errors import OptionError, PropertyError
from bluemoon.files import PathLike, writing
from bluemoon.findings import Finding
from bluemoon.options import FIGURES, choice, plot_format
from bluemoon.report.figures import chain, convergence, coverage, sweep, thresholds, tree
from bluemoon.report.figures.canvas import STYLE, Drawing


@dataclass(frozen=True)
class Study:
    """The results of one property: a list of repetitions for each combination of constants."""

    cases: list[list[Finding]]

    @property
    def featured(self) -> list[Finding]:
        """The repetitions that are shown in detail: the last that can tell how they came about."""
        telling = [case for case in self.cases if case[0].details.samplings]
        return (telling or self.cases)[-1]

    def drawing(self, name: str) -> Drawing | None:
        with styled():
            if name == "range":
                return sweep.draw([case[0] for case in self.cases])
            if name == "coverage":
                return coverage.draw(self.featured)
            return {"chain": chain, "tree": tree, "thresholds": thresholds, "convergence": convergence}[name].draw(
                self.featured[0]
            )


def studies_of(results: Sequence[Finding]) -> list[Study]:
    grouped: dict[object, dict[object, list[Finding]]] = {}
    for result in results:
        if not isinstance(result, Finding):
            raise OptionError(f"expected results, not {type(result).__name__}")
        case = (*result.constants.items(), result.method)
        grouped.setdefault((result.property, result.name), {}).setdefault(case, []).append(result)
    return [Study(list(cases.values())) for cases in grouped.values()]


def figure_of(results: Sequence[Finding], name: str | None) -> Figure:
    """The figure with this name or, without one, the most telling that there is."""
    for wanted in [choice(name, FIGURES, "figure")] if name else FIGURES:
        for study in studies_of(results):
            if drawing := study.drawing(wanted):
                return drawing.figure
    needs = {"range": "results for several values of a constant", "coverage": "repeated estimates"}
    needed = (
        needs.get(name, "an estimate by splitting")
        if name
        else "an estimate by splitting or from one series of samples, or results for several values of a constant"
    )
    raise PropertyError(f"there is nothing to plot: {f'the figure {name!r}' if name else 'a figure'} needs {needed}")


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
