"""Importance from the number of steps to the goal (Budde's thesis, Algorithm 1)."""

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import UNREACHED, distances


def bfs(passage: FirstPassage) -> np.ndarray:
    steps = distances(passage.by_column, passage.goal)
    return np.where(steps == UNREACHED, 0.0, np.maximum(steps[passage.start] - steps, 0))
