"""The probability of climbing each level, from which an estimate by splitting can be multiplied out."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from bluemoon.compiler.calls import as_double
from bluemoon.estimation.setup import Sampling
from bluemoon.findings import Finding
from bluemoon.simulation.records import LEVEL, PARENT, RARE, ROOT, TRIAL, Records
from bluemoon.simulation.tracing import trace
from bluemoon.statistics.intervals import Form
from bluemoon.support.jit import kernel

_MOST_WORK = 5e7  # in steps on a chain, which take about a second to repeat with records
_MOST_WORDS = 2**26  # of the records of one batch: half a gigabyte, of which a usual batch touches a hundredth
_SAME = 2e-3  # relative, which is as much as three digits show


class Levels(NamedTuple):
    """The levels of an estimate by splitting."""

    starts: list[float]  # the importance at the start and at each threshold
    chances: list[float]  # of getting on from each to the next, and from the last to the goal
    factors: list[int]
    of_pilot: bool  # whether the chances are the pilot's, and not counted in the estimate's own trees


def levels_of(result: Finding) -> Levels | None:
    """The result's levels, if it has thresholds and their chances are known. They are kept with it."""
    main = result.details.main
    if not (main and main.setup.splits):
        return None
    if "levels" not in result.details.memo:
        result.details.memo["levels"] = _levels(main)
    return cast(Levels | None, result.details.memo["levels"])


def multiplied_out(result: Finding, most: int, times: str = "x") -> str | None:
    """The estimate as a product in one line. Beyond the `most` factors, those in the middle are multiplied together."""
    levels = levels_of(result)
    main = result.details.main
    final = result.details.estimate
    if not (levels and main and final):
        return None
    chance = math.prod(levels.chances)
    product = f" {times} ".join(_factors(levels.chances, most))
    if levels.of_pilot:
        return f"{product} = {chance:.3g}, by the pilot, for a run to reach the goal"
    value, formula = _value_and_formula(main, product, chance, times)
    is_whole_estimate = len(result.details.samplings) == 1 and abs(value / final.value - 1) < _SAME
    if not is_whole_estimate:
        return f"{product} = {chance:.3g}, for a run to reach the goal"
    if final.flipped:
        return f"{formula} = {value:.4g}, which is one minus the value"
    return f"{formula} = {value:.4g}"


def _value_and_formula(sampling: Sampling, product: str, chance: float, times: str) -> tuple[float, str]:
    """The sampled value, and how it follows from the `product` that gives the `chance` of reaching the goal."""
    rare, common = sampling.tally.means
    formula = product
    if abs(rare / chance - 1) > _SAME:
        formula += f" {times} {rare / chance:.3g} gained in the goal"
    if sampling.form is Form.RATIO:
        return rare / (common or math.nan), f"{formula} / {common:.3g} for a whole cycle"
    if sampling.form is not Form.INVERSE:
        return rare, formula
    first = sampling.problem.first_sojourn_gain
    value = first + common / rare
    formula = f"{common:.3g} for a whole cycle / ({formula})"
    if first > _SAME / 4 * (common / rare):
        formula = f"{first:.3g} for the first stay + {formula}"
    return value, formula


def _factors(chances: Sequence[float], most: int) -> list[str]:
    """The chances as text, with those in the middle as one if they are more than the `most`."""
    shown = [f"{chance:.3g}" for chance in chances]
    if len(shown) <= most:
        return shown
    ends = (most - 1) // 2
    middle = chances[ends:-ends]
    return [*shown[:ends], f"{math.prod(middle):.3g} for {len(middle)} levels", *shown[-ends:]]


def _levels(sampling: Sampling) -> Levels | None:
    setup = sampling.setup
    chances = _counted_chances(sampling)
    of_pilot = not chances
    if of_pilot and setup.pilot:
        chances = setup.pilot.chances_between(setup.splitting).tolist()
    if not chances:
        return None
    starts = [setup.simulator.start_importance, *setup.splitting.thresholds.tolist()]
    return Levels(starts, chances, setup.splitting.factors.tolist(), of_pilot)


@kernel
def _add_arrivals(
    rows: np.ndarray, weights: np.ndarray, least_gain: float, peaks: np.ndarray, arrivals: np.ndarray
) -> None:
    """Adds a trial's weight for each level that it is the first on its path to reach. The goal is above them all.

    `peaks` gets the highest level so far on the path to each of the records in `rows`.
    """
    goal_level = len(weights)
    for number in range(len(rows)):
        parent = rows[number, PARENT]
        earlier_peak = 0 if parent == ROOT else peaks[parent]
        source_level = 0 if parent == ROOT else rows[parent, LEVEL]
        if as_double(rows[number, RARE]) > least_gain:
            peaks[number] = goal_level
        else:
            peaks[number] = max(earlier_peak, rows[number, LEVEL])
        for reached in range(earlier_peak + 1, peaks[number] + 1):
            arrivals[reached] += weights[source_level]


def _counted_chances(sampling: Sampling) -> list[float] | None:
    """The chances of the levels in the estimate's own trees, which the same keys grow again, if that is cheap.

    Counting them in the first place would slow every estimate down.
    """
    setup = sampling.setup
    if not sampling.series or setup.sampler.effort or sampling.work > _MOST_WORK:
        return None
    key, size = sampling.series
    samples = sampling.tally.samples
    simulator = setup.simulator
    words = len(simulator.start)
    records = Records.with_room(_MOST_WORDS // (TRIAL + words), words)
    arrivals = np.zeros(len(setup.splitting.weights) + 1)
    for index, first in enumerate(range(0, samples, size)):
        traced = trace(simulator, setup.splitting, min(size, samples - first), records, (key, index))
        if not traced.complete:
            return None
        peaks = np.empty(len(traced.rows), np.int64)
        _add_arrivals(traced.rows, setup.splitting.weights, simulator.least_goal_gain, peaks, arrivals)
    arrivals[0] = samples
    if not arrivals[-1]:
        return None
    return list((arrivals[1:] / arrivals[:-1]).tolist())
