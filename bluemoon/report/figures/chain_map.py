"""A large chain as a map of its importance over two of its variables, or as a curve if only one varies."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from bluemoon.chains.chain import ExplicitChain
from bluemoon.report.figures.canvas import BLUE, GREY, Sheet
from bluemoon.report.figures.marked_chain import IMPORTANCE_COLOURS, MarkedChain

_MOST_CELLS = 80  # along one variable, so that each is still a millimetre or more
_MOST_THRESHOLDS = 12  # that are drawn, since more lines would hide the map
_SAMPLED_STATES = 20_000  # on which the variables are chosen, which is a few for each cell of a map
_MOST_CANDIDATES = 6  # variables, of which all pairs are tried


class _Cells(NamedTuple):
    """The range of a variable with this `name`, cut into cells at the `edges`. `of_states` has each state's cell."""

    name: str
    of_states: np.ndarray
    edges: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2


class _Thresholds(NamedTuple):
    """The thresholds that are drawn, and their label in the legend, which is None if there are none."""

    values: np.ndarray
    label: str | None


def draw_map(marked: MarkedChain, sheet: Sheet) -> str:
    """Draw the map or the curve, and return the words on how to read it."""
    cells = [_cells_along(marked.chain, variable, slice(None)) for variable in _telling_variables(marked)]
    thresholds = _thinned(marked.thresholds)
    axes = sheet.open(4.4)
    if len(cells) == 1:
        reading = _draw_curve(axes, marked, cells[0], thresholds)
    else:
        across, up = cells
        reading = _draw_grid(sheet, marked, across, up, thresholds)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    sheet.legend()
    return reading


def _thinned(thresholds: np.ndarray) -> _Thresholds:
    if not len(thresholds):
        return _Thresholds(thresholds, label=None)
    stride = math.ceil(len(thresholds) / _MOST_THRESHOLDS)
    label = "thresholds" if stride == 1 else f"one threshold in {stride}"
    return _Thresholds(thresholds[::stride], label=label)


def _draw_curve(axes: Axes, marked: MarkedChain, across: _Cells, thresholds: _Thresholds) -> str:
    """Plot the mean importance against one variable, and return the words for that."""
    x = across.centres
    in_one_row = np.zeros_like(across.of_states)
    (importance,) = _mean_in_cells(marked.importance, rows=in_one_row, columns=across.of_states)
    axes.plot(x, importance, color=BLUE, label="importance")
    axes.hlines(thresholds.values, x[0], x[-1], colors=GREY, linewidths=0.7, label=thresholds.label)
    marked.draw_marks(axes, np.column_stack([x[across.of_states], importance[across.of_states]]), area=70)
    axes.set(xlabel=across.name, ylabel="importance")
    reading = f"Importance against {across.name}."
    if len(thresholds.values):
        reading += " A trial splits at each grey line that it crosses upwards."
    return reading


def _draw_grid(sheet: Sheet, marked: MarkedChain, across: _Cells, up: _Cells, thresholds: _Thresholds) -> str:
    """Colour the cells of two variables by their mean importance, and return the words for that."""
    axes = sheet.open()
    rows = up.of_states
    columns = across.of_states
    importance = _mean_in_cells(marked.importance, rows, columns)
    mesh = axes.pcolormesh(across.edges, up.edges, importance, cmap=IMPORTANCE_COLOURS, rasterized=True)
    sheet.figure.colorbar(mesh, ax=axes, label="importance")

    levels = np.where(np.isnan(importance), np.nan, np.searchsorted(thresholds.values, importance, "right"))
    borders = _borders(levels, across.edges, up.edges)
    axes.add_collection(LineCollection(list(borders), colors="#e6550d", linewidths=0.9, label=thresholds.label))

    # A cell is a stop only if all its states are.
    has_other_state = np.zeros(importance.shape, np.bool_)
    has_other_state[rows[~marked.is_stop], columns[~marked.is_stop]] = True
    by_cells = replace(marked, is_stop=~has_other_state[rows, columns])
    points = np.column_stack([across.centres[columns], up.centres[rows]])
    by_cells.draw_marks(axes, points, area=min(900 / max(importance.shape), 70))

    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=across.name, ylabel=up.name)
    reading = (
        f"Each cell shows the mean importance of the states with these values of {across.name} and {up.name}."
        " It has a star if any of them is a goal."
    )
    if len(thresholds.values):
        reading += " The lines are thresholds: a trial splits when its importance rises through one."
    return reading


def _cells_along(chain: ExplicitChain, variable: int, states: np.ndarray | slice) -> _Cells:
    """Cut the range that the variable with this position has in these states into cells of equally many values."""
    values = chain.layout.column(chain.packed[states], variable)
    width = np.ptp(values) // _MOST_CELLS + 1
    cells = (values - values.min()) // width
    edges = values.min() - 0.5 + width * np.arange(cells.max() + 2)
    return _Cells(name=chain.layout.variables[variable].name, of_states=cells, edges=edges)


def _telling_variables(marked: MarkedChain) -> list[int]:
    """The positions of the two variables that leave the least of the importance unexplained, or of the only one."""
    chain = marked.chain
    sample = np.arange(0, chain.size, chain.size // _SAMPLED_STATES + 1)
    importance = marked.importance[sample]
    cells = [_cells_along(chain, variable, sample).of_states for variable in range(len(chain.layout.variables))]

    def explained_by(first: int, second: int) -> float:
        """The sum of squares between the cells of two variables, as in an analysis of variance."""
        groups = cells[first] * (_MOST_CELLS + 1) + cells[second]
        sums = np.bincount(groups, importance)
        sizes = np.maximum(np.bincount(groups), 1)
        return float((sums**2 / sizes).sum())

    # In both, a tie goes to the finer cells.
    def merit_alone(variable: int) -> tuple[float, int]:
        return explained_by(variable, variable), cells[variable].max()

    def merit_together(pair: tuple[int, int]) -> float:
        first, second = pair
        return explained_by(first, second) * (1 + 1e-9 * cells[first].max() * cells[second].max())

    varying = [variable for variable, column in enumerate(cells) if column.any()]
    if len(varying) < 2:
        return varying or [0]
    candidates = sorted(varying, key=merit_alone, reverse=True)[:_MOST_CANDIDATES]
    return list(max(itertools.combinations(sorted(candidates), 2), key=merit_together))


def _mean_in_cells(importance: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A grid of the mean importance of the states in each cell, with NaN where there are none.

    The maximum would be flat for a system of parts, where every cell holds a goal.
    """
    shape = (rows.max() + 1, columns.max() + 1)
    cells = np.ravel_multi_index((rows, columns), shape)
    counts = np.bincount(cells, minlength=math.prod(shape))
    sums = np.bincount(cells, importance, minlength=math.prod(shape))
    return (sums / np.where(counts, counts, np.nan)).reshape(shape)


def _borders(levels: np.ndarray, x_edges: np.ndarray, y_edges: np.ndarray) -> np.ndarray:
    """The segments between neighbouring cells of different levels, each as two points. An empty cell has none."""
    rows, columns = np.nonzero(np.abs(np.diff(levels, axis=1)) > 0)
    upright = np.column_stack([x_edges[columns + 1], y_edges[rows], x_edges[columns + 1], y_edges[rows + 1]])
    rows, columns = np.nonzero(np.abs(np.diff(levels, axis=0)) > 0)
    flat = np.column_stack([x_edges[columns], y_edges[rows + 1], x_edges[columns + 1], y_edges[rows + 1]])
    return np.concatenate([upright, flat]).reshape(-1, 2, 2)
