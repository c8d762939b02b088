"""A small chain as a graph, with a disc for each state and an arrow for each transition."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import distances
from bluemoon.model.checked import Variable
from bluemoon.model.expressions import Type, show
from bluemoon.report.figures.canvas import GREY, Sheet, label_logarithms, logarithms
from bluemoon.report.figures.marked_chain import IMPORTANCE_COLOURS, MarkedChain

_MOST_LABELLED_ARROWS = 16  # beyond which their numbers would run into each other
_MOST_VARIABLES = 4  # whose values fit below a disc
_MOST_ROWS = 8  # of a grid, which fit on a page
_WIDE = 1e3  # the factor between values from which the small ones would all have one colour
_PLAIN_DISC = "#dcebf5"
_BACKING = {
    "facecolor": "white",
    "edgecolor": "none",
    "alpha": 0.8,
    "pad": 0.5,
}  # since arrows may cross a label


class Shading(NamedTuple):
    """What the colours of the states show: its `title`, its `values`, and a sentence on their `meaning`."""

    title: str
    values: np.ndarray
    meaning: str
    is_written: bool = False  # whether each value also stands below its state


def draw_graph(marked: MarkedChain, sheet: Sheet, shading: Shading | None) -> str:
    """Draw the graph, and return the words on how to read it."""
    chain = marked.chain
    points = positions_of(marked)
    x, y = points.T
    is_crowded = np.ptp(x) > 7
    radius = 7 if is_crowded else 13  # in points
    axes = sheet.open(min(2.4 + 0.7 * np.ptp(y), 8))

    _draw_arrows(axes, chain, points, radius, may_label=not is_crowded)
    _draw_discs(axes, sheet, points, radius, shading)
    labels = state_labels(chain)
    if shading and shading.is_written:
        labels = [f"{label}\n{_brief(value, is_crowded)}" for label, value in zip(labels, shading.values, strict=True)]
    style: dict[str, Any] = {"xytext": (0, -radius - 4), "textcoords": "offset points", "ha": "center", "va": "top"}
    for point, label in zip(points, labels, strict=True):
        axes.annotate(label, point, size=7 if is_crowded else 9, bbox=_BACKING, zorder=6, **style)
    marked.draw_marks(axes, points, area=1.1 * radius**2)

    axes.set(xlim=(x.min() - 0.5, x.max() + 0.5), ylim=(y.min() - 0.6, y.max() + 0.6))
    axes.set_axis_off()
    sheet.legend(ncols=3, markerscale=0.8)
    names = ", ".join(variable.name for variable in chain.layout.variables[:_MOST_VARIABLES])
    reading = f"Each arrow is a transition. Each disc is a state, with its values of {names} below it."
    return f"{reading} {shading.meaning}" if shading else reading


def state_labels(chain: ExplicitChain) -> list[str]:
    """The values of the first few variables in each state, in a few characters."""
    variables = chain.layout.variables[:_MOST_VARIABLES]
    return [_state_label(variables, numbers) for numbers in chain.layout.unpack(chain.packed)]


def _brief(value: float, is_crowded: bool) -> str:
    return f"{value:.1g}" if is_crowded else f"{value:.3g}"


def _draw_discs(axes: Axes, sheet: Sheet, points: np.ndarray, radius: float, shading: Shading | None) -> None:
    """Draw the states, and a bar that explains their colours. Values that span many decades get a log scale."""
    style: dict[str, Any] = {"s": (2 * radius) ** 2, "edgecolors": GREY, "zorder": 3}
    if not shading or not np.isfinite(shading.values).any() or shading.values.min() == shading.values.max():
        axes.scatter(*points.T, c=_PLAIN_DISC, **style)
        return
    values = shading.values
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    is_log = shading.is_written and finite.min() >= 0 and len(positive) > 0 and positive.max() > _WIDE * positive.min()
    if is_log:
        colours = logarithms(values.clip(positive.min(), positive.max()))
    else:
        colours = values.clip(finite.min(), finite.max())
    discs = axes.scatter(*points.T, c=colours, cmap=IMPORTANCE_COLOURS, **style)
    bar = sheet.figure.colorbar(discs, ax=axes, label=shading.title, aspect=14)
    if is_log:
        label_logarithms(bar.ax.yaxis)


def positions_of(marked: MarkedChain) -> np.ndarray:
    """A row (x, y) for each state.

    Two variables make a grid. Otherwise x is the number of steps from the start, and within a column, importance rises.
    """
    chain = marked.chain
    columns = chain.layout.unpack(chain.packed).T
    ranks = [np.unique(column, return_inverse=True)[1] for column in columns if np.ptp(column)]
    if len(ranks) == 2 and min(rank.max() for rank in ranks) < _MOST_ROWS:
        return np.column_stack(sorted(ranks, key=np.max, reverse=True)).astype(float)
    x = distances(chain.matrix, chain.mask_of(chain.initial)).astype(float)  # -1 if a given state is unreachable
    # A dead end next to the initial state goes to the left of that, out of the way to the goal.
    is_dead_end = marked.is_stop & (chain.leaving == 0)
    x[is_dead_end & (x == 1)] = -1
    y = np.zeros(chain.size)
    for column in np.unique(x):
        members = np.flatnonzero(x == column)
        by_importance = members[np.argsort(marked.importance[members], kind="stable")]
        y[by_importance] = np.arange(len(members)) - (len(members) - 1) / 2
    return np.column_stack([x, y])


def _draw_arrows(axes: Axes, chain: ExplicitChain, points: np.ndarray, radius: float, *, may_label: bool) -> None:
    """Draw each transition between two discs of this radius and, if they are few, its rate or probability."""
    jumps = chain.jumps.tocoo()
    is_labelled = may_label and jumps.nnz <= _MOST_LABELLED_ARROWS
    style = {
        "arrowstyle": "-|>",
        "color": GREY,
        "shrinkA": radius,
        "shrinkB": radius,
        "connectionstyle": "arc3,rad=-0.25",  # bent, so that the arrows there and back stay apart
    }
    for source, target in zip(jumps.row, jumps.col, strict=True):
        axes.annotate("", xy=points[target], xytext=points[source], arrowprops=dict(style))
        if is_labelled:
            _label_arrow(axes, f"{chain.matrix[source, target]:.3g}", points[source], points[target])
    if chain.discrete:  # in continuous time, a self-loop changes nothing
        for state, chance in enumerate(chain.matrix.diagonal()):
            if chance:
                _draw_loop(axes, points[state], radius, f"{chance:.3g}" if is_labelled else "")


def _draw_loop(axes: Axes, point: np.ndarray, radius: float, text: str) -> None:
    """Draw a self-loop as a ring that rises from behind a disc."""
    above = offset_copy(axes.transData, axes.figure.figure, y=1.15 * radius, units="points")
    axes.scatter(*point, s=(1.3 * radius) ** 2, facecolors="none", edgecolors=GREY, transform=above, zorder=2)
    axes.annotate(text, point, xytext=(0, 1.8 * radius + 2), textcoords="offset points", ha="center", size=8)


def _label_arrow(axes: Axes, text: str, start: np.ndarray, end: np.ndarray) -> None:
    """Write beside the middle of an arrow, on the side that it bends to."""
    along = end - start
    along_x, along_y = along
    to_the_left = 19 * np.array([-along_y, along_x]) / np.hypot(along_x, along_y)  # in points
    middle = start + along / 2
    axes.annotate(text, middle, xytext=to_the_left, textcoords="offset points", ha="center", va="center", size=8)


def _state_label(variables: Sequence[Variable], numbers: np.ndarray) -> str:
    """The values of these variables, which are the first of the state's. A bool is just t or f."""
    values = []
    for variable, number in zip(variables, numbers, strict=False):
        text = show(variable.typed(number))
        values.append(text[0] if variable.type is Type.BOOL else text)
    return ",".join(values)
