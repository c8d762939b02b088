"""Bounds on a reward at a time, or up to one, from the runs that sojourn within a region."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.spans import span_over
from bluemoon.errors import ModelError
from bluemoon.guided.bounds import Round
from bluemoon.guided.code import FATES
from bluemoon.guided.region import Region
from bluemoon.guided.truncation import Truncation
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression
from bluemoon.numerical.solution import SCALE
from bluemoon.numerical.transient import Evolution
from bluemoon.support.monitor import Monitor
from bluemoon.values import Interval


class Earned(NamedTuple):
    value: float
    interval: Interval


def ceiling_of(rate: Expression, model: CheckedModel) -> float:
    """The most that it can be. If that depends on how large an unbounded int may get, it is infinite."""
    boxes = (
        [
            (v.low * (reach if v.low == INT_MIN else 1), v.high * (reach if v.high == INT_MAX else 1))
            for v in model.variables
        ]
        for reach in (1, 2)
    )
    narrow, wide = (span_over(rate, box)[1] for box in boxes)
    return narrow if narrow == wide else math.inf


def earned_within(
    region: Region,
    cut: Truncation,
    latest: Round,
    rate: Expression,
    ceiling: float,
    time: float,
    cumulative: bool,
    tolerance: float,
    monitor: Monitor,
) -> Earned:
    """A run that leaves the region earns nothing more for the lower bound, and the `ceiling` for the upper one."""
    rates = Evaluator(rate, region.layout)(region.states)
    for state in np.flatnonzero(~((rates >= 0) & (rates < math.inf)))[:1]:
        where = region.layout.describe(region.states[state])
        raise ModelError(f"the reward {rates[state]:g} is negative or not finite in the state {where}", rate.place)
    values = np.pad(rates, (0, FATES)) * (not cumulative)
    error = 0.0
    numbers = np.arange(len(rates) + FATES)
    if time and rates.any():
        evolution = Evolution(cut.matrix, cut.discrete, numbers >= len(rates))
        wanted = np.isin(numbers, region.starts())
        with monitor.stage("solve"):
            values, error = evolution.values(np.pad(rates, (0, FATES)), time, cumulative, wanted, tolerance, monitor)
    value = float(values[region.starts()[0]])
    noise = error + latest.noise
    if latest.lost:
        missing = (latest.lost + latest.slack) / SCALE * ceiling * (time if cumulative else 1)
    else:
        missing = 0.0
    return Earned(value, Interval(value * (1 - noise), (value + missing) / (1 - noise)))
