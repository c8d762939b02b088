"""The highest value that a state may have, by its distance from the goal.

Away from the states that it was fitted to, a function may rise for no reason. A whole population would be drawn there,
and gain nothing. So no state is taken to be worth much more than the best known one that is at least as far away.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.support.jit import inlined

_SEGMENTS = 32  # of a ceiling. The values of a usual problem then differ by about 1 along each
_TOP_HEADROOM = 1.0  # how far any state may lie above the best known state of all


class Ceiling(NamedTuple):
    """An upper bound on the values, which is piecewise linear in the distance from the goal."""

    heights: np.ndarray  # at evenly spaced knots from the distance 0 on. The last holds for all that is further
    knots_per_distance: float

    @classmethod
    def flat(cls, height: float) -> Ceiling:
        """Return a ceiling that has this height at every distance."""
        return cls(heights=np.full(_SEGMENTS + 1, height), knots_per_distance=0.0)

    @classmethod
    def over(cls, distances: np.ndarray, values: np.ndarray, headroom: float) -> Ceiling:
        """Return a ceiling that lies by `headroom` above the known states with these distances and values."""
        furthest = distances.max()
        if furthest > 0:
            knots_per_distance = (_SEGMENTS - 1) / furthest
        else:
            knots_per_distance = 0.0
        knots = np.ceil(distances * knots_per_distance).astype(int).clip(0, _SEGMENTS)

        best = np.full(_SEGMENTS + 1, -np.inf)
        np.maximum.at(best, knots, values)
        best[-1] = best[knots.max()]
        best_from_here_on = np.maximum.accumulate(best[::-1])[::-1]
        heights = np.minimum(best_from_here_on + headroom, values.max() + _TOP_HEADROOM)
        return cls(heights, float(knots_per_distance))

    @property
    def top(self) -> float:
        """The greatest height, which is that at the goal."""
        return float(self.heights[0])


NO_CEILING = Ceiling.flat(1e30)  # an infinite one could not be interpolated


@inlined
def height_at(ceiling: Ceiling, distance: float) -> float:
    """Return the height of the ceiling at this distance from the goal."""
    position = min(max(distance * ceiling.knots_per_distance, 0.0), _SEGMENTS - 1.0)
    knot = int64(position)  # converting to an unsigned number takes several times as long
    nearer = ceiling.heights[np.uint64(knot)]
    further = ceiling.heights[np.uint64(knot + 1)]
    return nearer + (position - knot) * (further - nearer)
