"""Fixed effort (Garvels, 2000): the same number of runs between each threshold and the next."""

import numpy as np

from bluemoon.simulation.climbing import HIT, Population, Stage, climb
from bluemoon.simulation.walker import Pause, Walker


def fixed_effort(
    walker: Walker, start: np.ndarray, thresholds: int, effort: int, key: object, pause: Pause
) -> tuple[float, float]:
    """One unbiased estimate, the product of the shares of runs that get through each stage; and the weight cut off."""
    population = Population.of(start)
    estimate = 1.0
    truncated = 0.0
    for target in [*range(1, thresholds + 1), HIT]:
        population, _, cut = climb([walker], Stage(0, target, target, effort), population, effort, (key, target), pause)
        truncated += estimate * cut / effort
        if not population.size:
            return 0.0, truncated
        estimate *= population.size / effort
    return estimate * float(population.terminal_reward.mean()), truncated
