"""Which figures belong to some results, and saving one."""

import base64
import io
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bluemoon.chains.chain import ExplicitChain
from bluemoon.errors import OptionError, PropertyError
from bluemoon.findings import LARGEST_GRAPH, Finding
from bluemoon.option_values import choice, plot_format
from bluemoon.options import FIGURES, FigureName
from bluemoon.report.figures import (
    bounds,
    chain,
    convergence,
    coverage,
    distribution,
    fault_tree,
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

_FIGURES_OF_ONE_RESULT: dict[FigureName, Callable[[Finding, Sheet], Caption | None]] = {
    "chain": chain.draw,
    "tree": tree.draw,
    "thresholds": thresholds.draw,
    "convergence": convergence.draw,
    "bounds": bounds.draw,
    "sensitivity": sensitivity.draw,
    "fault_tree": fault_tree.draw,
}
# What each figure is drawn from, for the error when there is no such thing.
_NEEDS = {
    "range": "results for several values of a constant",
    "distribution": "a distribution, in the long run or at some times",
    "strategies": "estimates of one value that were made with different options",
    "coverage": "repeated estimates",
    "fault_tree": "an explained result for a fault tree",
    "sensitivity": "an explained result that depends on a constant",
    "tree": "an estimate by RESTART, importance sampling or particles, made in this process",
    "convergence": "an estimate from one series of samples, made in this process",
    "chain": f"a chain of up to {LARGEST_GRAPH} states or an estimate on a built chain, made in this process",
    "thresholds": "an estimate by splitting, made in this process",
    "bounds": "a guided exploration of several rounds",
    "work": "converged estimates by splitting, importance sampling or particles",
}
_ANY_FIGURE_NEEDS = (
    f"a chain of up to {LARGEST_GRAPH} states, a distribution, an estimate, an explained result, a guided exploration,"
    " or results for several values of a constant"
)


class Drawing(NamedTuple):
    """A figure, and the words that go with it."""

    figure: Figure
    caption: Caption


@dataclass(frozen=True)
class Study:
    """The results of one property. A case is the list of repetitions for one combination of constants and options."""

    cases: list[list[Finding]]

    @cached_property
    def featured(self) -> list[Finding]:
        """The case that is shown in detail: the last that can tell how it came about, or else that has no error."""
        with_samplings = [case for case in self.cases if case[0].details.samplings]
        without_error = [case for case in self.cases if not case[0].error]
        candidates = with_samplings or without_error or self.cases
        return candidates[-1]

    def drawing(self, name: FigureName, axes: Axes | None = None) -> Drawing | None:
        """Draw the figure with this name, into the axes if they are given. None means that it does not apply."""
        sheet = Sheet(axes)
        with _styled():
            caption = self._draw(name, sheet)
        if caption:
            return Drawing(sheet.figure, caption)
        return None

    def _draw(self, name: FigureName, sheet: Sheet) -> Caption | None:
        first = self.featured[0]
        if name in _FIGURES_OF_ONE_RESULT:
            caption = _FIGURES_OF_ONE_RESULT[name](first, sheet)
            if caption and not first.converged:
                sheet.warn(NOT_CONVERGED)
            return caption
        if name == "coverage":
            return coverage.draw(self.featured, sheet)
        if name == "distribution":
            caption = distribution.draw([case[0] for case in self.cases], sheet)
            if caption and not all(case[0].converged for case in self.cases):
                sheet.warn(NOT_CONVERGED)
            return caption
        one_for_each_case = [as_one(case) for case in self.cases]
        if name == "strategies":
            of_same_value = [result for result in one_for_each_case if result.constants == first.constants]
            return strategies.draw(of_same_value, sheet)
        if name == "range":
            return sweep.draw(one_for_each_case, sheet)
        return work.draw(one_for_each_case, sheet)


def studies_of(results: Sequence[Finding]) -> list[Study]:
    """Group results by their property, and those of each property by their case."""
    by_property: dict[Hashable, dict[Hashable, list[Finding]]] = {}
    for result in results:
        if not isinstance(result, Finding):
            raise OptionError(f"expected results, not {type(result).__name__}")
        is_over_time = result.details.time is not None  # the distributions at all times are one study
        cases = by_property.setdefault(is_over_time or (result.property, result.name), {})
        cases.setdefault(_case_key(result), []).append(result)
    return [Study(list(cases.values())) for cases in by_property.values()]


def _case_key(result: Finding) -> Hashable:
    """What the repetitions of one case have in common: the constants, and the way in which they were found."""
    constants = tuple(result.constants.items()), result.details.time
    if result.details.label:  # which only an estimate has
        return constants, result.details.label
    return constants, result.method, result.status == "error"


def figure_of(results: Sequence[Finding], name: str | None, axes: Axes | None = None) -> Figure:
    """Draw the figure with this name or, without one, the most telling that there is."""
    _require_axes(axes)
    candidates = (choice(name, FIGURES, "figure"),) if name else FIGURES
    studies = studies_of(results)
    for candidate in candidates:
        for study in studies:
            drawing = study.drawing(candidate, axes)
            if drawing:
                return drawing.figure
    if name:
        raise PropertyError(f"there is nothing to plot: the figure {name!r} needs {_NEEDS[name]}")
    raise PropertyError(f"there is nothing to plot: a figure needs {_ANY_FIGURE_NEEDS}")


def figure_of_chain(small: ExplicitChain, axes: Axes | None = None) -> Figure:
    """Draw the graph of a chain, without any result."""
    _require_axes(axes)
    if small.size > LARGEST_GRAPH:
        raise PropertyError(f"this chain has {small.size:,} states, and at most {LARGEST_GRAPH} can be drawn")
    sheet = Sheet(axes)
    with _styled():
        chain.draw_plain(small, sheet)
    return sheet.figure


def _require_axes(axes: object) -> None:
    if axes is not None and not isinstance(axes, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(axes).__name__}")


@contextmanager
def _styled() -> Iterator[None]:
    """Use our style within this block, and leave the user's own alone."""
    with matplotlib.rc_context({**STYLE, "svg.hashsalt": "bluemoon"}):  # a fixed salt gives the same ids in each run
        yield


def rendered(figure: Figure, file_format: str) -> bytes:
    """The content of the figure's file, as "png", "svg" or "pdf"."""
    metadata = None
    if file_format == "svg":
        metadata = {"Date": None, "Creator": None}  # so that the same figure gives the same bytes
    stream = io.BytesIO()
    with _styled():
        figure.savefig(stream, format=file_format, dpi=150, metadata=metadata)
    return stream.getvalue()


def data_url(figure: Figure) -> str:
    """The figure as an SVG that a page can hold in itself."""
    return f"data:image/svg+xml;base64,{base64.b64encode(rendered(figure, 'svg')).decode()}"


def save(figure: Figure, path: PathLike) -> None:
    """Write the figure in the format that the path's extension names."""
    data = rendered(figure, plot_format(os.fspath(path)))
    with writing(path) as stream:
        stream.buffer.write(data)
