"""Fixed effort (Garvels, 2000): the same number of runs between each threshold and the next."""

from __future__ import annotations

import numpy as np

from bluemoon.simulation.climbing import HIT, Population, Stage, climb
from bluemoon.simulation.walker import Pause, Walker


def fixed_effort(walker: Walker, start: np.ndarray, thresholds: int, effort: int, key: object, pause: Pause) -> float:
    """One unbiased estimate: the product of the shares of runs that get through each stage."""
    population, estimate = Population.of(start), 1.0
    for target in [*range(1, thresholds + 1), HIT]:
        population, _ = climb(walker, Stage(0, target, target, effort), population, effort, (key, target), pause)
        if not population.size:
            return 0.0
        estimate *= population.size / effort
    return estimate * float(population.worth.mean())
