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

    @classmethod
    def plain(cls, chain: ExplicitChain, is_goal: np.ndarray | None = None) -> "MarkedChain":
        """The chain without an estimate. Its stops are the states that are never left, and that are no goals."""
        if is_goal is None:
            is_goal = np.zeros(chain.size, np.bool_)
        return cls(
            chain=chain,
            importance=np.zeros(chain.size),
            is_goal=is_goal,
            is_stop=(chain.leaving == 0) & ~is_goal,
            origin=int(chain.initial[0]),
            thresholds=np.zeros(0),
        )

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
