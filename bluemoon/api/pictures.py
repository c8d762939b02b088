"""Figures and reports of results. Matplotlib and Jinja2 are imported only when these are called."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from bluemoon.options import FigureName
from bluemoon.results import Result
from bluemoon.support.files import PathLike, writing
from bluemoon.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def figure(results: Result | Iterable[Result], name: FigureName | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw a figure of one or several results.

    Parameters
    ----------
    results : Result or iterable of Result
        What to show. Results of one property are drawn together.
    name : str, optional
        Which figure to draw. The default is the first of these that applies.

        - "range": the results for several values of a constant
        - "distribution": the result of `Model.distribution`, or those for several times
        - "strategies": estimates of one value that were made in different ways
        - "coverage": the intervals of repeated estimates
        - "fault_tree": the gates and the events that matter, for an explained result of a fault tree
        - "sensitivity": the effect of each constant, for an explained result
        - "tree", "convergence" and "thresholds": how one estimate came about
        - "chain": the states with an estimate's importance or, for any result on a small chain, with their values
        - "bounds": those of a guided exploration, round by round
        - "work": the steps against the event's rarity, beside those of plain Monte Carlo
    ax : matplotlib.axes.Axes, optional
        Axes to draw into. By default, a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        The new figure, or that of `ax`.

    Raises
    ------
    OptionError
        If there is no figure of that name, `results` holds something else, or `ax` is not one Axes.
    PropertyError
        If the figure does not apply to these results.

    Examples
    --------
    >>> path = bluemoon.examples()["tandem_queue"]
    >>> results = [bluemoon.load(path, constants={"c": c}).solve("S=? [ q2=c ]") for c in (5, 10, 15)]
    >>> bluemoon.figure(results).axes[0].get_xlabel()
    'c'
    """
    from bluemoon.report.drawings import figure_of

    return figure_of(_listed(results), name, ax)


def write_report(results: Result | Iterable[Result], path: PathLike, *, title: str = "bluemoon") -> None:
    """Write one HTML page, which needs no other file, with the answers and all figures that apply.

    Parameters
    ----------
    results : Result or iterable of Result
        What to show. Each property gets a section.
    path : str or os.PathLike
        The file to write. It is written whole or not at all.
    title : str, default "bluemoon"
        The heading of the page.

    Raises
    ------
    OptionError
        If `results` holds something else.
    FileError
        If the file cannot be written.

    Examples
    --------
    >>> result = bluemoon.load(bluemoon.examples()["five_states"]).solve("P=? [ F x=4 ]")
    >>> bluemoon.write_report(result, "five_states.html", title="Five states")
    """
    from bluemoon.report.page import page

    text = page(_listed(results), title=title, version=__version__, command=None, source=None)
    with writing(path) as stream:
        stream.write(text)


def _listed(results: Result | Iterable[Result]) -> list[Result]:
    if isinstance(results, Iterable):
        return list(results)
    return [results]
