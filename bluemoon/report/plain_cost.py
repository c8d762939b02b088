"""What plain Monte Carlo would have needed for the same interval."""

import math
from typing import NamedTuple

from bluemoon.batches.sampler import Sampler
from bluemoon.findings import Finding
from bluemoon.formatting import count, duration
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.statistics.intervals import Form, quantile

_RUNS, _MOST_STEPS = 1000, 20_000_000  # two digits are shown, and a report should not wait for more


class PlainCost(NamedTuple):
    runs: float
    steps: float
    seconds: float  # at the speed of the estimate


def plain_cost(result: Finding) -> PlainCost | None:
    """The runs follow from the binomial variance, and the steps in one from a short sample of plain runs."""
    details, interval, main = result.details, result.interval, result.details.main
    if not (main and main.setup.pilot and len(main.setup.splitting.factors) and main.steps):
        return None
    if not (interval and result.confidence and details.estimate and details.point):
        return None
    value, is_probability = details.estimate.value, len(details.samplings) == 1 and main.form is Form.PROBABILITY
    chance = value if is_probability else float(main.setup.pilot.chances.prod())
    half_width = (interval.high - interval.low) / 2 / value
    runs = (quantile(result.confidence) / half_width) ** 2 * (1 - chance) / chance
    plain = Sampler(main.setup.simulator, NO_SPLITTING)
    steps = runs * plain.batch("plain cost", _RUNS, _MOST_STEPS, lambda steps: None).steps / _RUNS
    return PlainCost(runs, steps, steps / main.steps * result.seconds["simulation"]) if steps < math.inf else None


def comparison(result: Finding, cost: PlainCost) -> str:
    ratio = cost.steps / (result.steps or 1)
    verdict = (
        f"That is {count(float(f'{ratio:.2g}'))} times the steps taken here."
        if ratio >= 2
        else "This event is not rare enough for splitting to pay."
    )
    runs, steps = (count(float(f"{number:.2g}")) for number in cost[:2])
    return (
        f"Plain Monte Carlo would have needed about {runs} runs and {steps} steps for this interval:"
        f" {duration(cost.seconds)} at the same speed. {verdict}"
    )
