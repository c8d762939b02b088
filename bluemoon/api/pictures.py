"""Figures and reports of results. Matplotlib and Jinja2 are imported only when these are called."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from bluemoon.files import PathLike, writing
from bluemoon.results import Result
from bluemoon.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(results: Result | Iterable[Result], name: str | None = None) -> Figure:
    """A matplotlib figure of one or several results.

    `name` is "range" (results for several values of a constant), "coverage" (repeated estimates), or one of those of
    `Result.figure`. The default is the first of these that applies.

    >>> path = bluemoon.examples()["tandem_queue"]
    >>> results = [bluemoon.load(path, constants={"c": c}).solve("S=? [ q2=c ]") for c in (5, 10, 15)]
    >>> bluemoon.figure(results).axes[0].get_xlabel()
    'c'
    """
    from bluemoon.report.drawings import figure_of

    return figure_of(_listed(results), name)


def write_report(results: Result | Iterable[Result], path: PathLike, *, title: str = "bluemoon") -> None:
    """Write one HTML page, which needs no other file, with the answers and all figures that apply."""
    from bluemoon.report.page import page

    text = page(_listed(results), title, __version__, None, None)
    with writing(path) as stream:
        stream.write(text)


def _listed(results: Result | Iterable[Result]) -> list[Result]:
    return list(results) if isinstance(results, Iterable) else [results]
