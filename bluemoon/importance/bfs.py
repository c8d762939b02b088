"""Importance from the number of steps to the goal (Budde's thesis, Algorithm 1)."""

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import UNREACHED, distances


def bfs(passage: FirstPassage) -> np.ndarray:
    """Return by how many steps each state is nearer to a goal than the start is, or 0 if it is no nearer."""
    steps = distances(passage.by_column, passage.goal)
    steps_saved = np.maximum(steps[passage.start] - steps, 0)
    return np.where(steps == UNREACHED, 0.0, steps_saved)
