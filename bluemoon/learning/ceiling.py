"""The highest value that a state may have, by its distance from the goal.

Away from the states that it was fitted to, a function may rise for no reason. A whole population would be drawn there,
and gain nothing. So no state is taken to be worth much more than the best known one that is at least as far away.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.support.jit import inlined

_STEPS = 32  # between which the values of a usual problem differ by about 1
_TOP_HEADROOM = 1.0  # above the best known state of all


class Ceiling(NamedTuple):
    """The `heights` stand at even steps of the distance from 0 on, and the last holds for all that is further."""

    heights: np.ndarray
    steps_per_distance: float

    @classmethod
    def flat(cls, height: float) -> Ceiling:
        return cls(np.full(_STEPS + 1, height), 0.0)

    @classmethod
    def over(cls, distances: np.ndarray, values: np.ndarray, headroom: float) -> Ceiling:
        """One that lies so far above some known states."""
        steps_per_distance = (_STEPS - 1) / distances.max() if distances.max() > 0 else 0.0
        steps = np.ceil(distances * steps_per_distance).astype(int).clip(0, _STEPS)
        best = np.full(_STEPS + 1, -np.inf)
        np.maximum.at(best, steps, values)
        best[-1] = best[steps.max()]
        best_from_here_on = np.maximum.accumulate(best[::-1])[::-1]
        return cls(np.minimum(best_from_here_on + headroom, values.max() + _TOP_HEADROOM), float(steps_per_distance))

    @property
    def top(self) -> float:
        return float(self.heights[0])


NO_CEILING = Ceiling.flat(1e30)  # an infinite one could not be interpolated


@inlined
def height_at(ceiling: Ceiling, distance: float) -> float:
    position = min(max(distance * ceiling.steps_per_distance, 0.0), _STEPS - 1.0)
    step = int64(position)  # converting to an unsigned number takes several times as long
    lower = ceiling.heights[np.uint64(step)]
    return lower + (position - step) * (ceiling.heights[np.uint64(step + 1)] - lower)
