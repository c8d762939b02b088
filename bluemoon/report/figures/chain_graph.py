"""A small chain as a graph, with a disc for each state and an arrow for each transition."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import distances
from bluemoon.model.checked import Variable
from bluemoon.model.expressions import Type, show
from bluemoon.report.figures.canvas import GREY, Sheet
from bluemoon.report.figures.marked_chain import IMPORTANCE_COLOURS, MarkedChain

_MOST_LABELLED_ARROWS = 16  # beyond which their numbers would run into each other
_MOST_VARIABLES = 4  # whose values fit below a disc


def draw_graph(marked: MarkedChain, sheet: Sheet) -> str:
    """Draw the graph, and return the words on how to read it."""
    chain = marked.chain
    points = _positions(marked)
    x, y = points.T
    is_crowded = np.ptp(x) > 7
    radius = 7 if is_crowded else 13  # in points
    axes = sheet.open(min(2.4 + 0.55 * np.ptp(y), 7))

    _draw_arrows(axes, chain, points, radius, may_label=not is_crowded)
    discs = axes.scatter(
        x, y, s=(2 * radius) ** 2, c=marked.importance, cmap=IMPORTANCE_COLOURS, edgecolors=GREY, zorder=3
    )
    variables = chain.layout.variables[:_MOST_VARIABLES]
    for point, numbers in zip(points, chain.layout.unpack(chain.packed), strict=True):
        label = _state_label(variables, numbers)
        axes.annotate(label, point, xytext=(0, -radius - 4), textcoords="offset points", ha="center", va="top", size=9)
    marked.draw_marks(axes, points, area=1.1 * radius**2)

    axes.set(xlim=(x.min() - 0.5, x.max() + 0.5), ylim=(y.min() - 0.6, y.max() + 0.6))
    axes.set_axis_off()
    sheet.figure.colorbar(discs, ax=axes, label="importance", aspect=14)
    sheet.legend(ncols=3, markerscale=0.8)
    names = ", ".join(variable.name for variable in variables)
    return (
        f"Each disc is a state, with its values of {names} below it, and each arrow is a"
        " transition. The darker a state, the more promising it is for reaching the goal."
    )


def _positions(marked: MarkedChain) -> np.ndarray:
    """A row (x, y) for each state: x is its steps from the initial state, and within a column, importance rises."""
    chain = marked.chain
    x = distances(chain.matrix, chain.mask_of(chain.initial)).astype(float)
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
