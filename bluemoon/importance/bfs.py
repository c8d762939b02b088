"""Importance from the number of steps to the goal (Budde's thesis, Algorithm 1)."""

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.chains.graph import UNREACHED, distances


def bfs(excursion: Excursion) -> np.ndarray:
    steps = distances(excursion.by_column, excursion.goal)
    return np.where(steps == UNREACHED, 0.0, np.maximum(steps[excursion.start] - steps, 0))
