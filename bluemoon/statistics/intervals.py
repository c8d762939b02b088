"""Estimates and their confidence intervals."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np
from scipy import special

from bluemoon.statistics.tally import Tally
from bluemoon.values import Interval

USUAL_ERROR = 0.05  # the relative standard error of a 95% interval that is 20% wide
# The variance of trees rests on the heaviest few, so it is known far less well than that of as many normal samples.
_TREES_PER_DEGREE_OF_FREEDOM, _LEAST_FREEDOM = 10, 10


class Form(Enum):
    """How the mean gains of a run, the rare and the common one, make up the answer."""

    PROBABILITY = "rare"
    SUM = "rare + common"
    RATIO = "rare / common"
    INVERSE = "common / rare"

    @property
    def is_ratio(self) -> bool:
        return self in (Form.RATIO, Form.INVERSE)


@dataclass(frozen=True)
class Estimate:
    """`error` is the standard error, which is 0 for a value known exactly.

    `grain` is what one more sample of a kind not yet met could change, which keeps the interval open when all samples
    agree. `missed` widens it downwards and upwards by what the samples are known to lack. With `plain_runs`, the value
    is a share of that many hit-or-miss runs, and the interval is Wilson's or Hoeffding's.

    `parts` are what the value was worked out from, each with the value's derivative by its logarithm, if that is known.
    """

    value: float
    error: float = 0.0
    freedom: float = math.inf
    grain: float = 0.0
    missed: tuple[float, float] = (0.0, 0.0)
    plain_runs: int = 0
    ceiling: float = math.inf
    seen: bool = True
    trusted: bool = True
    flipped: bool = False
    hoeffding: bool = False
    truncated: float = 0.0  # the weight of the runs that were cut off, any of which might have hit
    parts: tuple[tuple[object, float], ...] | None = field(default=None, compare=False, repr=False)

    @property
    def point(self) -> float:
        return float(1 - self.value if self.flipped else self.value)

    @property
    def rough_error(self) -> float:
        """The relative standard error that the interval stands for."""
        if self.seen:
            return self.width(0.95) / 4 / self.value
        return USUAL_ERROR

    def interval(self, confidence: float) -> Interval:
        low, high = self._ends(confidence)
        low = float(max(low - self.missed[0], 0.0))
        high = float(min(high + self.missed[1] + self.truncated, self.ceiling))
        if self.flipped:  # rounding outwards, since the ends may be too near 1 to tell apart
            return Interval(max(math.nextafter(1 - high, 0), 0.0), min(math.nextafter(1 - low, 1), 1.0))
        return Interval(low, high)

    def width(self, confidence: float) -> float:
        low, high = self._ends(confidence)
        return high - low + sum(self.missed) + self.truncated

    def _ends(self, confidence: float) -> tuple[float, float]:
        tail = (1 - confidence) / 2
        if not self.seen:
            # Each tree's main trial is a plain run, so the binomial bound holds under splitting too.
            return 0.0, -math.expm1(math.log(tail) / self.plain_runs) if self.plain_runs else math.inf
        if self.hoeffding:
            half = math.sqrt(-math.log(tail) / 2 / self.plain_runs)
            return self.value - half, self.value + half
        if self.plain_runs:
            pull = float(special.ndtri(tail)) ** 2 / self.plain_runs
            centre = (self.value + pull / 2) / (1 + pull)
            half = math.sqrt(pull * self.value * (1 - self.value) + pull**2 / 4) / (1 + pull)
            return min(centre - half, self.value), max(centre + half, self.value)
        half = max(quantile(confidence, self.freedom) * self.error, -math.log(tail) * self.grain)
        return self.value - half, self.value + half


def quantile(confidence: float, freedom: float = math.inf) -> float:
    tail = (1 - confidence) / 2
    return -float(special.ndtri(tail) if freedom == math.inf else special.stdtrit(freedom, tail))


def estimate_of(tally: Tally, form: Form, ceiling: float, wilson: bool = False) -> Estimate:
    rare, common = map(float, tally.means)
    common, truncated = (0.0, common) if form is Form.PROBABILITY else (common, 0.0)
    if tally.rows < 2 or not (rare + common if form in (Form.PROBABILITY, Form.SUM) else rare and common):
        plain_runs = tally.samples if form is Form.PROBABILITY and not rare else 0
        return Estimate(0.0, plain_runs=plain_runs, truncated=truncated, ceiling=ceiling, seen=False, trusted=False)
    if form in (Form.PROBABILITY, Form.SUM):
        value = rare + common
        spread = tally.spread(rare / (rare + common), common / (rare + common))
    else:
        value = rare / common if form is Form.RATIO else common / rare
        spread = tally.spread(1, -1)
    # The hits, not the many empty samples, carry what is known of the variance.
    freedom = max(tally.hits if tally.hits and form is not Form.SUM else tally.rows, 2) - 1
    error = value * math.sqrt(spread)
    plain_runs = tally.samples if wilson else 0
    return Estimate(
        min(value, ceiling),
        error,
        freedom,
        value / tally.samples,
        plain_runs=plain_runs,
        truncated=truncated,
        ceiling=ceiling,
    )


def rare_gain(tally: Tally, form: Form) -> Estimate:
    return estimate_of(tally, Form.SUM if form is Form.SUM else Form.PROBABILITY, math.inf)


def rare_variance(tally: Tally, form: Form) -> float:
    """That of one sample's rare gain, relative to its mean squared."""
    estimate = rare_gain(tally, form)
    if estimate.seen:
        return (estimate.error / estimate.value) ** 2 * tally.samples
    return 0.0


def freedom_of_trees(effective: float) -> float:
    return max(effective / _TREES_PER_DEGREE_OF_FREEDOM, _LEAST_FREEDOM)


def as_trees(estimate: Estimate, tally: Tally) -> Estimate:
    return replace(estimate, freedom=min(estimate.freedom, freedom_of_trees(tally.effective_rows(0))))


def as_weighted_trees(estimate: Estimate, tally: Tally, rehearsal: Tally, form: Form) -> Estimate:
    """No trial of these is a plain run, and a tree of a kind not yet met may be as heavy as the heaviest so far."""
    if not estimate.seen:
        return replace(estimate, plain_runs=0)
    heaviest = np.maximum(tally.units, rehearsal.units)
    columns = [0] if form is Form.PROBABILITY else [0, 1]
    means = np.full(2, tally.means.sum()) if form is Form.SUM else tally.means
    return as_trees(replace(estimate, grain=estimate.grain * float(np.max(heaviest[columns] / means[columns]))), tally)


def resting_on(estimate: Estimate, inputs: Sequence[Estimate]) -> Estimate:
    """Add the errors of independent `inputs`, of which the estimate is a weighted mean."""

    def passed_on(amount: float, source: Estimate) -> float:
        if source.value:
            return amount * min(estimate.value / source.value, 1)
        return amount

    if not inputs:
        return estimate
    errors = [passed_on(source.error, source) for source in inputs]
    missed = [
        sum(passed_on(source.missed[side], source) for source in inputs) + estimate.missed[side] for side in (0, 1)
    ]
    return _joined(
        replace(estimate, error=math.hypot(estimate.error, max(errors)), parts=None),
        inputs,
        max(estimate.grain, *(passed_on(source.grain, source) for source in inputs)),
        (missed[0], missed[1]),
    )


def combined(value: float, inputs: Sequence[Estimate], slopes: Sequence[float], doubt: float = 0.0) -> Estimate:
    """A `value` that is a function of independent `inputs`, with these slopes. It may also be off by `doubt`."""
    missed = [doubt, doubt]
    pairs = list(zip(inputs, slopes, strict=True))
    for source, slope in pairs:
        ends = source.missed[0], source.missed[1] + source.truncated
        for side, amount in enumerate(ends if (slope > 0) != source.flipped else ends[::-1]):
            missed[side] += abs(slope) * amount
    error = math.hypot(*(slope * source.error for source, slope in pairs))
    grain = math.hypot(*(slope * source.grain for source, slope in pairs))
    # Welch and Satterthwaite: an input whose error hardly counts does not matter for being known badly.
    if error:
        ignorance = sum((slope * source.error / error) ** 4 / source.freedom for source, slope in pairs)
    else:
        ignorance = 0.0
    joined = _joined(Estimate(value, error), inputs, grain, (missed[0], missed[1]))
    parts = (
        (part, (-slope if source.flipped else slope) * effect)
        for source, slope in pairs
        for part, effect in source.parts or ()
    )
    is_known = all(source.parts is not None or not source.value for source in inputs)
    return replace(joined, freedom=1 / ignorance if ignorance else math.inf, parts=tuple(parts) if is_known else None)


def in_own_units(estimate: Estimate) -> Estimate:
    """The estimate divided by its value, so that no slope by it can overflow."""
    unit = estimate.value
    return replace(
        estimate,
        value=1.0,
        error=estimate.error / unit,
        grain=estimate.grain / unit,
        missed=(estimate.missed[0] / unit, estimate.missed[1] / unit),
        truncated=estimate.truncated / unit,
        parts=estimate.parts and tuple((part, effect / unit) for part, effect in estimate.parts),
    )


def with_parts(estimate: Estimate, more: Iterable[tuple[object, float]]) -> Estimate:
    if estimate.parts is None:
        return estimate
    return replace(estimate, parts=(*estimate.parts, *more))


def quotient(top: Estimate, bottom: Estimate) -> Estimate:
    if not (top.seen and bottom.seen):
        return Estimate(0.0, seen=False, trusted=False)
    value = top.point / bottom.point
    return combined(value, [top, bottom], [1 / bottom.point, -value / bottom.point])


def _joined(estimate: Estimate, inputs: Sequence[Estimate], grain: float, missed: tuple[float, float]) -> Estimate:
    parts = [estimate, *inputs]
    seen = all(part.seen for part in parts)
    trusted = all(part.trusted for part in parts)
    freedom = min(part.freedom for part in parts)
    return replace(estimate, freedom=freedom, grain=grain, missed=missed, plain_runs=0, seen=seen, trusted=trusted)
