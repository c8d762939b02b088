"""Figures and reports of results. Matplotlib and Jinja2 are imported only when these are called."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from bluemoon.results import Result
from bluemoon.support.files import PathLike, writing
from bluemoon.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def figure(results: Result | Iterable[Result], name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """A matplotlib figure of one or several results. With `ax`, it is drawn there, and that one's figure is returned.

    Without a `name`, it is the first of these that applies:

    - "range": the results for several values of a constant
    - "strategies": estimates of one value that were made in different ways
    - "coverage": the intervals of repeated estimates
    - "sensitivity": the effect of each constant, for an explained result
    - "tree", "convergence", "chain" and "thresholds": how one estimate came about
    - "bounds": those of a guided exploration, round by round
    - "work": the steps against the event's rarity, beside those of plain Monte Carlo

    >>> path = bluemoon.examples()["tandem_queue"]
    >>> results = [bluemoon.load(path, constants={"c": c}).solve("S=? [ q2=c ]") for c in (5, 10, 15)]
    >>> bluemoon.figure(results).axes[0].get_xlabel()
    'c'
    """
    from bluemoon.report.drawings import figure_of

    return figure_of(_listed(results), name, ax)


def write_report(results: Result | Iterable[Result], path: PathLike, *, title: str = "bluemoon") -> None:
    """Write one HTML page, which needs no other file, with the answers and all figures that apply."""
    from bluemoon.report.page import page

    text = page(_listed(results), title, __version__, None, None)
    with writing(path) as stream:
        stream.write(text)


def _listed(results: Result | Iterable[Result]) -> list[Result]:
    if isinstance(results, Iterable):
        return list(results)
    return [results]
