"""The chain, coloured by importance: a graph if it is small, otherwise a map over its variables."""

import itertools
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import distances
from bluemoon.findings import Finding
from bluemoon.model.expressions import Type, show
from bluemoon.report.figures.canvas import BLUE, GREY, INK, RED, Caption, Sheet

_LARGEST_GRAPH = 25
_MOST_LABELLED_EDGES = 16
_MOST_CELLS = 80
_MOST_THRESHOLDS = 12
_SAMPLED_STATES = 20_000
_COLOURS = "YlGnBu"


@dataclass(frozen=True)
class _Landscape:
    chain: ExplicitChain
    importance: np.ndarray
    goal: np.ndarray
    stop: np.ndarray
    origin: int
    thresholds: np.ndarray


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    main = result.details.main
    if not main or not (simulator := main.setup.on_chain) or not len(simulator.candidates):
        return None
    passage = simulator.passage
    chain = passage.chain
    size = passage.chain.size
    goal = passage.goal[:size]
    importance = simulator.importance.values[:size]
    land = _Landscape(
        chain=chain,
        importance=importance,
        goal=goal,
        stop=passage.terminal[:size] & ~goal,
        origin=passage.origin,
        thresholds=main.setup.splitting.thresholds,
    )
    if size <= _LARGEST_GRAPH:
        return _graph(land, sheet)
    return _map(land, sheet)


def _marks(axes: Axes, land: _Landscape, points: np.ndarray, size: float, start_offset: float = 0.0) -> None:
    for states, marker, colour, label in ((land.goal, "*", RED, "goal"), (land.stop, "X", INK, "stop")):
        if states.any():
            axes.scatter(
                *np.unique(points[states], axis=0).T,
                size,
                colour,
                marker=marker,
                linewidths=0,
                label=label,
                zorder=4,
                rasterized=states.sum() > _MOST_CELLS,
            )
    x, y = points[land.origin]
    axes.scatter(x - start_offset, y, 55, "white", marker=">", edgecolors=INK, label="start", zorder=5)


def _graph(land: _Landscape, sheet: Sheet) -> Caption:
    chain = land.chain
    edges = land.chain.jumps.tocoo()
    # Columns are steps from the initial state; those that cannot lead to a goal any more go to its left.
    columns = distances(chain.matrix, chain.mask_of(chain.initial)).astype(float)
    columns[land.stop & (columns == 1) & (chain.leaving == 0)] = -1
    points = np.column_stack([columns, np.zeros(chain.size)])
    for column in np.unique(columns):
        members = np.flatnonzero(columns == column)
        members = members[np.argsort(land.importance[members], kind="stable")]
        points[members, 1] = np.arange(len(members)) - (len(members) - 1) / 2
    crowded = np.ptp(columns) > 7
    axes = sheet.open(min(2.4 + 0.55 * np.ptp(points[:, 1]), 7))
    radius = 7 if crowded else 13
    for source, target in zip(edges.row, edges.col, strict=True):
        arrow = {
            "arrowstyle": "-|>",
            "color": GREY,
            "shrinkA": radius,
            "shrinkB": radius,
            "connectionstyle": "arc3,rad=-0.25",
        }
        axes.annotate("", points[target], points[source], arrowprops=arrow)
        if edges.nnz <= _MOST_LABELLED_EDGES and not crowded:
            along = points[target] - points[source]
            offset = 19 * np.array([-along[1], along[0]]) / np.hypot(*along)
            weight = f"{chain.matrix[source, target]:.3g}"
            axes.annotate(
                weight, points[source] + along / 2, offset, textcoords="offset points", ha="center", va="center", size=8
            )
    discs = axes.scatter(*points.T, (2 * radius) ** 2, land.importance, cmap=_COLOURS, edgecolors=GREY, zorder=3)
    variables = chain.layout.variables[:4]
    for point, numbers in zip(points, chain.layout.unpack(chain.packed), strict=True):
        values = ",".join(
            show(v.typed(n))[: 1 if v.type is Type.BOOL else None] for v, n in zip(variables, numbers, strict=False)
        )
        axes.annotate(values, point, (0, -radius - 4), textcoords="offset points", ha="center", va="top", size=9)
    _marks(axes, land, points, 1.1 * radius**2)
    axes.set(xlim=(columns.min() - 0.5, columns.max() + 0.5), ylim=(points[:, 1].min() - 0.6, points[:, 1].max() + 0.6))
    axes.set_axis_off()
    sheet.figure.colorbar(discs, ax=axes, label="importance", aspect=14)
    sheet.legend(ncols=3, markerscale=0.8)
    reading = (
        f"Each disc is a state, with its values of {', '.join(v.name for v in variables)} below it, and each arrow is a"
        " transition. The darker a state, the more promising it is for reaching the goal."
    )
    return Caption("The chain", reading)


def _cells(chain: ExplicitChain, variable: int, states: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each state along one variable, and the edges of the cells."""
    values = chain.layout.column(chain.packed[states], variable)
    stride = np.ptp(values) // _MOST_CELLS + 1
    cells = (values - values.min()) // stride
    return cells, values.min() - 0.5 + stride * np.arange(cells.max() + 2)


def _telling_variables(land: _Landscape) -> list[int]:
    """The two variables that leave the least of the importance unexplained."""
    sample = np.arange(0, land.chain.size, land.chain.size // _SAMPLED_STATES + 1)
    cells = [_cells(land.chain, variable, sample)[0] for variable in range(len(land.chain.layout.variables))]

    def explained(variables: tuple[int, ...]) -> float:
        groups = cells[variables[0]] * (_MOST_CELLS + 1) + cells[variables[-1]]
        return float((np.bincount(groups, land.importance[sample]) ** 2 / np.maximum(np.bincount(groups), 1)).sum())

    varying = [variable for variable, column in enumerate(cells) if column.any()] or [0]
    best = sorted(sorted(varying, key=lambda variable: (-explained((variable,)), -cells[variable].max()))[:6])
    return list(
        max(
            itertools.combinations(best, 2),
            key=lambda pair: explained(pair) * (1 + 1e-9 * cells[pair[0]].max() * cells[pair[1]].max()),
            default=best,
        )
    )


def _means(importance: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """NaN for an empty cell. The maximum would be flat for a system of parts, where every cell holds a goal."""
    shape = rows.max() + 1, columns.max() + 1
    cells = np.ravel_multi_index((rows, columns), shape)
    size = shape[0] * shape[1]
    counts = np.bincount(cells, minlength=size)
    return (np.bincount(cells, importance, size) / np.where(counts, counts, np.nan)).reshape(shape)


def _map(land: _Landscape, sheet: Sheet) -> Caption:
    variables = _telling_variables(land)
    names = [land.chain.layout.variables[variable].name for variable in variables]
    (across, x_edges), (up, y_edges) = (_cells(land.chain, v, slice(None)) for v in (variables[0], variables[-1]))
    up = up if len(variables) == 2 else np.zeros_like(up)
    grid = _means(land.importance, up, across)
    stride = -(-len(land.thresholds) // _MOST_THRESHOLDS) or 1
    shown = land.thresholds[::stride]
    label = "thresholds" if stride == 1 else f"one threshold in {stride}"
    x, y = ((edges[1:] + edges[:-1]) / 2 for edges in (x_edges, y_edges))
    axes = sheet.open(4.4)
    if len(variables) == 1:
        axes.plot(x, grid[0], color=BLUE, label="importance")
        axes.hlines(shown, x[0], x[-1], GREY, linewidths=0.7, label=label if len(shown) else None)
        _marks(axes, land, np.column_stack([x[across], grid[0, across]]), 70)
        reading = f"Importance against {names[0]}."
        splits = " A trial splits at each grey line that it crosses upwards."
    else:
        mesh = axes.pcolormesh(x_edges, y_edges, grid, cmap=_COLOURS, rasterized=True)
        sheet.figure.colorbar(mesh, ax=axes, label="importance")
        borders = _borders(np.where(np.isnan(grid), np.nan, np.searchsorted(shown, grid, "right")), x_edges, y_edges)
        axes.add_collection(
            LineCollection(list(borders), colors="#e6550d", linewidths=0.9, label=label if len(shown) else None)
        )
        # A cell is a stop only if all its states are.
        going = np.zeros(grid.shape, np.bool_)
        going[up[~land.stop], across[~land.stop]] = True
        marked = _Landscape(
            chain=land.chain,
            importance=land.importance,
            goal=land.goal,
            stop=land.stop & ~going[up, across],
            origin=land.origin,
            thresholds=shown,
        )
        _marks(axes, marked, np.column_stack([x[across], y[up]]), min(900 / max(grid.shape), 70))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        reading = (
            f"Each cell shows the mean importance of the states with these values of {names[0]} and {names[1]}."
            " It has a star if any of them is a goal."
        )
        splits = " The lines are thresholds: a trial splits when its importance rises through one."
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=names[0], ylabel=names[1] if len(names) == 2 else "importance")
    sheet.legend()
    return Caption("The chain", reading + splits if len(shown) else reading)


def _borders(levels: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The segments between neighbouring cells of different levels."""
    rows, columns = np.nonzero(np.abs(np.diff(levels, axis=1)) > 0)
    upright = np.column_stack([x[columns + 1], y[rows], x[columns + 1], y[rows + 1]])
    rows, columns = np.nonzero(np.abs(np.diff(levels, axis=0)) > 0)
    flat = np.column_stack([x[columns], y[rows + 1], x[columns + 1], y[rows + 1]])
    return np.concatenate([upright, flat]).reshape(-1, 2, 2)
