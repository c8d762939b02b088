"""The probability of climbing each level, from which an estimate by splitting can be multiplied out."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from bluemoon.compiler.calls import as_double
from bluemoon.estimation.chain_problem import ChainProblem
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
    """`starts` are the importances at the start and at each threshold, and `chances` those of getting on from each.

    Unless they are `of_pilot`, they are counted in the estimate's own trees.
    """

    starts: list[float]
    chances: list[float]
    factors: list[int]
    of_pilot: bool


def levels_of(result: Finding) -> Levels | None:
    main = result.details.main
    if not main or not len(main.setup.splitting.factors):
        return None
    if "levels" not in result.details.memo:
        simulator = main.setup.simulator
        splitting = main.setup.splitting
        pilot = main.setup.pilot
        counted = _counted(main)
        chances = counted or (pilot.chances_between(splitting).tolist() if pilot else None)
        starts = [simulator.start_importance, *splitting.thresholds.tolist()]
        result.details.memo["levels"] = chances and Levels(starts, chances, splitting.factors.tolist(), not counted)
    return cast(Levels | None, result.details.memo["levels"])


def multiplied_out(result: Finding, most: int, times: str = "x") -> str | None:
    """The product in one line. Beyond the `most` factors, those in the middle are multiplied together."""
    levels = levels_of(result)
    if not levels or not (main := result.details.main) or not (final := result.details.estimate):
        return None
    chance = math.prod(levels.chances)
    text = f" {times} ".join(_factors(levels.chances, most))
    rare, common = main.tally.means
    if levels.of_pilot:
        return f"{text} = {chance:.3g}, by the pilot, for a run to reach the goal"
    whole = text + f" {times} {rare / chance:.3g} gained in the goal" * bool(abs(rare / chance - 1) > _SAME)
    value, whole = {
        Form.RATIO: (rare / (common or math.nan), f"{whole} / {common:.3g} for a whole cycle"),
        Form.INVERSE: (common / rare, f"{common:.3g} for a whole cycle / ({whole})"),
    }.get(main.form, (rare, whole))
    if main.form is Form.INVERSE and isinstance(main.problem, ChainProblem):  # whose cycles leave out the first sojourn
        first = main.problem.passage.gains[main.problem.passage.origin, 1]
        value, whole = first + value, f"{first:.3g} for the first stay + " * bool(first > _SAME / 4 * value) + whole
    if len(result.details.samplings) > 1 or not abs(value / final.value - 1) < _SAME:
        return f"{text} = {chance:.3g}, for a run to reach the goal"
    return f"{whole} = {value:.4g}{', which is one minus the value' * final.flipped}"


def _factors(chances: Sequence[float], most: int) -> list[str]:
    shown = [f"{chance:.3g}" for chance in chances]
    ends = (most - 1) // 2
    middle = chances[ends:-ends]
    if len(shown) <= most:
        return shown
    return [*shown[:ends], f"{math.prod(middle):.3g} for {len(middle)} levels", *shown[-ends:]]


@kernel
def _add_arrivals(
    rows: np.ndarray, weights: np.ndarray, least_gain: float, peaks: np.ndarray, arrivals: np.ndarray
) -> None:
    """Add a trial's weight for each level that it is the first on its path to reach. The goal is above them all."""
    for number in range(len(rows)):
        parent = rows[number, PARENT]
        before, level = (0, 0) if parent == ROOT else (peaks[parent], rows[parent, LEVEL])
        peaks[number] = len(weights) if as_double(rows[number, RARE]) > least_gain else max(before, rows[number, LEVEL])
        for reached in range(before + 1, peaks[number] + 1):
            arrivals[reached] += weights[level]


def _counted(sampling: Sampling) -> list[float] | None:
    """The same keys grow the same trees again. Counting in the first place would slow every estimate down."""
    setup = sampling.setup
    samples = sampling.tally.samples
    if not sampling.series or setup.sampler.effort or sampling.steps * setup.sampler.step_cost > _MOST_WORK:
        return None
    key, size = sampling.series
    words = len(setup.simulator.start)
    simulator = setup.simulator
    records = Records.with_room(_MOST_WORDS // (TRIAL + words), words)
    arrivals = np.zeros(len(setup.splitting.weights) + 1)
    for index, first in enumerate(range(0, samples, size)):
        traced = trace(simulator, setup.splitting, min(size, samples - first), records, (key, index))
        if not traced.complete:
            return None
        peaks = np.empty(len(traced.rows), np.int64)
        _add_arrivals(traced.rows, setup.splitting.weights, simulator.least_goal_gain, peaks, arrivals)
    arrivals[0] = samples
    if arrivals[-1]:
        return list((arrivals[1:] / arrivals[:-1]).tolist())
    return None
