"""What plain Monte Carlo would have needed for the same interval."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bluemoon.estimation.batches import Sampler
from bluemoon.estimation.intervals import Form, quantile
from bluemoon.report.story import main_part
from bluemoon.results import Result, background_of
from bluemoon.simulation.restart import NO_SPLITTING

_RUNS = 1000
_MOST_STEPS = 20_000_000


class PlainCost(NamedTuple):
    runs: float
    steps: float
    seconds: float  # at the speed of the estimate


def plain_cost(result: Result) -> PlainCost | None:
    """The runs follow from the binomial variance, and the steps in one from a short sample of plain runs."""
    background, interval = background_of(result), result.interval
    part = main_part(result)
    if not (part and part.ladder and len(part.splitting.factors)) or not (
        interval and result.confidence and background.point and result.steps
    ):
        return None
    value = float(getattr(background.estimate, "value", background.point))
    is_probability = len(background.story) == 1 and part.form is Form.PROBABILITY
    chance = value if is_probability else float(part.ladder.chances.prod())
    half_width = (interval.high - interval.low) / 2 / value
    runs = (quantile(result.confidence) / half_width) ** 2 * (1 - chance) / chance
    plain = Sampler(part.course, NO_SPLITTING)
    steps = runs * plain.batch("plain cost", _RUNS, _MOST_STEPS, lambda steps: None).steps / _RUNS
    return (
        PlainCost(runs, steps, steps / part.steps * result.seconds["simulation"])
        if part.steps and steps < np.inf
        else None
    )
