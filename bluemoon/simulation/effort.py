"""Fixed effort (Garvels, 2000): the same number of runs between each threshold and the next."""

import numpy as np

from bluemoon.simulation.climbing import HIT, Population, Stage, climb
from bluemoon.simulation.walker import Pause, Walker


def fixed_effort(
    walker: Walker, start: np.ndarray, thresholds: int, effort: int, key: object, pause: Pause
) -> tuple[float, float]:
    """Draw one sample, with `effort` runs up to each of so many `thresholds`, and as many from the last to the goal.

    Returns its two gains. The first is an unbiased estimate, the product of the shares of runs that get through each
    stage. The second is the weight of the runs that were cut off.
    """
    population = Population.of(start)
    chance_so_far = 1.0
    cut_off_weight = 0.0
    for target in [*range(1, thresholds + 1), HIT]:
        stage = Stage(floor=0, target=target, keep=target, most_runs=effort)
        outcome = climb([walker], stage, population, wanted=effort, key=(key, target), pause=pause)
        population = outcome.kept
        cut_off_weight += chance_so_far * outcome.cut_off / effort
        if not population.size:
            return 0.0, cut_off_weight
        chance_so_far *= population.size / effort
    return chance_so_far * float(population.hit_gains.mean()), cut_off_weight
