"""Bounds on a reward at a time, or up to one, from the runs that stay within a region."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.spans import Span, span_over
from bluemoon.errors import ModelError
from bluemoon.guided.bounds import Round
from bluemoon.guided.code import FATES
from bluemoon.guided.region import Region
from bluemoon.guided.truncation import Truncation
from bluemoon.model.checked import CheckedModel, Variable
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression
from bluemoon.numerical.solution import SCALE
from bluemoon.numerical.transient import Evolution
from bluemoon.support.monitor import Monitor
from bluemoon.values import Interval


class Earned(NamedTuple):
    """The expected reward that is earned within a region, and certain bounds on the whole expected reward."""

    value: float
    interval: Interval


def ceiling_of(rate: Expression, model: CheckedModel) -> float:
    """Return the most that a reward's rate can be. If that depends on how large an unbounded int gets, it is inf."""
    _, ceiling = span_over(rate, [(variable.low, variable.high) for variable in model.variables])
    _, with_larger_ints = span_over(rate, [_doubled_if_unbounded(variable) for variable in model.variables])
    return ceiling if ceiling == with_larger_ints else math.inf


def _doubled_if_unbounded(variable: Variable) -> Span:
    low = 2 * INT_MIN if variable.low == INT_MIN else variable.low
    high = 2 * INT_MAX if variable.high == INT_MAX else variable.high
    return low, high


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
    """Bound the reward at `time` or, if `cumulative`, up to it. `cut` is the region's chain in the `latest` round.

    A run that leaves the region earns nothing more for the lower bound, and the `ceiling` for the upper one.
    """
    rates = np.pad(_checked_rates(rate, region), (0, FATES))
    starts = region.starts()
    values = np.zeros_like(rates) if cumulative else rates
    error = 0.0
    if time and rates.any():
        evolution = Evolution(cut.matrix, cut.absorbing(), discrete=cut.discrete)
        wanted = np.isin(np.arange(len(rates)), starts)
        with monitor.stage("solve"):
            values, error = evolution.values(rates, time, wanted, tolerance, monitor, cumulative=cumulative)
    value = float(values[starts[0]])

    most_missing = 0.0
    if latest.lost:
        chance_of_leaving = (latest.lost + latest.slack) / SCALE
        most_missing = chance_of_leaving * ceiling
        if cumulative:
            most_missing *= time
    noise = error + latest.noise
    return Earned(value, Interval(value * (1 - noise), (value + most_missing) / (1 - noise)))


def _checked_rates(rate: Expression, region: Region) -> np.ndarray:
    """Return the reward's rate in each state of the region, which must be finite and not negative."""
    rates = Evaluator(rate, region.layout)(region.states)
    is_valid = (rates >= 0) & (rates < math.inf)
    if not is_valid.all():
        state = np.argmin(is_valid)
        where = region.layout.describe(region.states[state])
        raise ModelError(f"the reward {rates[state]:g} is negative or not finite in the state {where}", rate.place)
    return rates
