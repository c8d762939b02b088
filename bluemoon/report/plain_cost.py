"""What plain Monte Carlo would have needed for the same interval."""

import math
from typing import NamedTuple, cast

from bluemoon.batches.sampler import Sampler
from bluemoon.estimation.setup import Sampling
from bluemoon.findings import Finding
from bluemoon.importance.gain_table import GainTable
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Form, quantile
from bluemoon.support.formatting import count, duration
from bluemoon.support.monitor import Monitor

_RUNS = 1000  # plain ones, whose mean length is then known to the two digits that are shown
_MOST_STEPS = 20_000_000  # of those on a chain, since a report should not wait for more


class PlainCost(NamedTuple):
    """The work of plain Monte Carlo."""

    runs: float
    steps: float
    seconds: float  # at the speed of the estimate


def plain_cost(result: Finding) -> PlainCost | None:
    """The cost of plain runs for this result, if that can be told. It is kept, since the samplings may be dropped."""
    memo = result.details.memo
    if result.details.samplings and "plain cost" not in memo:
        memo["plain cost"] = _projected(result) if result.converged else None
    return cast(PlainCost | None, memo.get("plain cost"))


def _projected(result: Finding) -> PlainCost | None:
    """Works the cost out. The runs follow from the binomial variance, and their steps from a short sample."""
    estimate = result.details.estimate
    interval = result.interval
    main = result.details.main
    if not (estimate and interval and result.confidence and main and main.steps):
        return None
    is_plain_itself = not (main.setup.weighted or main.setup.splits)
    if is_plain_itself:
        return None
    chance = _chance_of_run(main)
    if not 0 < chance <= 1:
        return None

    half_width = (interval.high - interval.low) / 2 / estimate.value
    runs = (quantile(result.confidence) / half_width) ** 2 * (1 - chance) / chance
    plain = Sampler(main.setup.simulator, NO_SPLITTING)
    try:
        batch = plain.batch("plain cost", _RUNS, _MOST_STEPS / plain.step_cost, lambda steps: None)
    except WalkFailed:
        return None
    steps = runs * batch.steps / _RUNS
    if not 0 < steps < math.inf:
        return None
    work_done = sum(sampling.work for sampling in result.details.samplings)
    return PlainCost(runs, steps, seconds=steps * plain.step_cost / work_done * result.seconds["simulation"])


def _chance_of_run(sampling: Sampling) -> float:
    """The chance that a plain run reaches the goal at all, or 0 if that is not known."""
    setup = sampling.setup
    if sampling.form in (Form.PROBABILITY, Form.INVERSE):
        return float(sampling.tally.means[0])
    if setup.is_learnt:
        return 0.0  # particles do not tell it, and an approximation may take long
    if setup.pilot:
        return float(setup.pilot.chances.prod())
    if not setup.weighted:
        return float(setup.splitting.weights[-1])
    monitor = Monitor()
    passage = sampling.problem.approximated(monitor).passage
    if passage.timing:
        return 0.0
    reaching = passage.until_first_goal()
    return GainTable(reaching, reaching.gains[:, 0], monitor).value


def comparison(result: Finding, cost: PlainCost) -> str:
    """Two sentences that set the cost of plain runs beside that of the estimate."""
    ratio = cost.steps / (result.steps or 1)
    if ratio >= 2:
        verdict = f"That is {_roughly(ratio)} times the steps taken here."
    else:
        verdict = "This event is not rare enough for anything else to pay."
    return (
        f"Plain Monte Carlo would have needed about {_roughly(cost.runs)} runs and {_roughly(cost.steps)} steps"
        f" for this interval: {duration(cost.seconds)} at the same speed. {verdict}"
    )


def _roughly(number: float) -> str:
    """A count with two digits."""
    return count(float(f"{number:.2g}"))
