"""What the graph and the map of a chain both show."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from bluemoon.chains.chain import ExplicitChain
from bluemoon.report.figures.canvas import INK, RED

IMPORTANCE_COLOURS = "YlGnBu"  # from pale to dark
_MOST_VECTOR_MARKS = 80  # of one kind. More are drawn as pixels, which keeps the file small


@dataclass(frozen=True)
class MarkedChain:
    """A chain as an estimate saw it. `importance` and the two masks have an entry for each state."""

    chain: ExplicitChain
    importance: np.ndarray
    is_goal: np.ndarray
    is_stop: np.ndarray  # runs end there without reaching the goal
    origin: int  # the state in which they start
    thresholds: np.ndarray

    def draw_marks(self, axes: Axes, points: np.ndarray, area: float) -> None:
        """Mark the goals, the stops and the start. `points` has a row (x, y) for each state."""
        kinds = ((self.is_goal, "*", RED, "goal"), (self.is_stop, "X", INK, "stop"))
        for is_marked, marker, colour, label in kinds:
            if is_marked.any():
                distinct_points = np.unique(points[is_marked], axis=0)
                axes.scatter(
                    *distinct_points.T,
                    s=area,
                    c=colour,
                    marker=marker,
                    linewidths=0,
                    label=label,
                    zorder=4,
                    rasterized=is_marked.sum() > _MOST_VECTOR_MARKS,
                )
        x, y = points[self.origin]
        axes.scatter(x, y, s=55, c="white", marker=">", edgecolors=INK, label="start", zorder=5)
