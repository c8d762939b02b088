"""Estimates and their confidence intervals."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np
from scipy import special

from bluemoon.options import Target
from bluemoon.statistics.tally import RARE, Tally
from bluemoon.values import Interval

USUAL_ERROR = 0.05  # the relative standard error of a 95% interval that is 20% wide
SIGNIFICANT = 3.3  # standard errors, by which two means of one quantity differ once in a thousand tries
# The variance of trees rests on the heaviest few, so it is known far less well than that of as many normal samples.
_TREES_PER_DEGREE_OF_FREEDOM = 10
_LEAST_FREEDOM = 10  # to which that rule may lower the degrees, since Student's quantiles soar below it


class Form(Enum):
    """How the two mean gains of a run make up the answer. `tally.py` says what the second gain is in each form."""

    PROBABILITY = "rare"
    SUM = "rare + common"
    RATIO = "rare / common"
    INVERSE = "common / rare"

    @property
    def is_ratio(self) -> bool:
        return self in (Form.RATIO, Form.INVERSE)


@dataclass(frozen=True)
class Estimate:
    """An estimated value, with all that it takes to work out its interval at any confidence."""

    value: float
    error: float = 0.0  # the standard error, which is 0 for a value known exactly
    freedom: float = math.inf  # the degrees of freedom of that error
    # What one more sample of a kind not yet met could change, which keeps the interval open when all samples agree.
    grain: float = 0.0
    missed: tuple[float, float] = (0.0, 0.0)  # how far what the samples are known to lack widens it, down and up
    # If not 0, the value is a share of so many hit-or-miss runs, and the interval is Wilson's or Hoeffding's.
    plain_runs: int = 0
    ceiling: float = math.inf  # which the value cannot exceed
    floor: float = 0.0  # the least that it can be, which is lower only for gains less losses
    seen: bool = True  # whether the samples have gained enough to give a value at all
    trusted: bool = True  # whether they bear out the interval
    flipped: bool = False  # whether the answer is one minus the value
    hoeffding: bool = False
    truncated: float = 0.0  # the weight of the runs that were cut off, any of which might have hit
    # What the value was worked out from, each with the value's derivative by its logarithm. None if that is unknown.
    parts: tuple[tuple[object, float], ...] | None = field(default=None, compare=False, repr=False)

    @property
    def point(self) -> float:
        """The estimate of the answer itself."""
        return float(1 - self.value if self.flipped else self.value)

    @property
    def rough_error(self) -> float:
        """The relative standard error that the interval stands for."""
        if self.seen:
            return self.width(0.95) / 4 / abs(self.value)
        return USUAL_ERROR

    def interval(self, confidence: float) -> Interval:
        """The confidence interval for the answer."""
        sampled_low, sampled_high = self._ends(confidence)
        missed_below, missed_above = self.missed
        low = float(max(sampled_low - missed_below, self.floor))
        high = float(min(sampled_high + missed_above + self.truncated, self.ceiling))
        if not self.flipped:
            return Interval(low, high)
        # Rounding outwards, since the ends may be too near 1 to tell apart.
        flipped_low = max(math.nextafter(1 - high, 0), 0.0)
        flipped_high = min(math.nextafter(1 - low, 1), 1.0)
        return Interval(flipped_low, flipped_high)

    def width(self, confidence: float) -> float:
        """The width of the interval, before that is cut off at 0 and at the ceiling."""
        low, high = self._ends(confidence)
        return high - low + sum(self.missed) + self.truncated

    def _ends(self, confidence: float) -> tuple[float, float]:
        """The ends of the interval for `value` by chance alone, without what was missed or cut off."""
        tail = (1 - confidence) / 2
        if not self.seen:
            if not self.plain_runs:
                return 0.0, math.inf
            # Each tree's main trial is a plain run, so the binomial bound holds under splitting too.
            return 0.0, -math.expm1(math.log(tail) / self.plain_runs)
        if self.hoeffding:
            half_width = math.sqrt(-math.log(tail) / 2 / self.plain_runs)
        elif self.plain_runs:
            return _wilson_ends(self.value, self.plain_runs, tail)
        else:
            by_error = quantile(confidence, self.freedom) * self.error
            by_grain = _grains(confidence) * self.grain
            half_width = max(by_error, by_grain)
        return self.value - half_width, self.value + half_width


def _wilson_ends(share: float, runs: int, tail: float) -> tuple[float, float]:
    """Wilson's interval for a share of so many runs, which leaves out this much probability on either side."""
    pull = float(special.ndtri(tail)) ** 2 / runs  # towards one half
    centre = (share + pull / 2) / (1 + pull)
    half_width = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return min(centre - half_width, share), max(centre + half_width, share)


def quantile(confidence: float, freedom: float = math.inf) -> float:
    """The number of standard errors on either side of an interval, by Student's distribution or the normal one."""
    tail = (1 - confidence) / 2
    if freedom == math.inf:
        return -float(special.ndtri(tail))
    return -float(special.stdtrit(freedom, tail))


def _grains(confidence: float) -> float:
    """The number of grains on either side of an interval: how many samples of a kind may be due when none was met."""
    tail = (1 - confidence) / 2
    return -math.log(tail)


def estimate_of(tally: Tally, form: Form, ceiling: float, wilson: bool = False) -> Estimate:
    """Make the estimate that some samples give. With `wilson`, they are plain runs that hit or miss."""
    rare, second = map(float, tally.means)
    cut_off_weight = 0.0
    if form is Form.PROBABILITY:
        cut_off_weight = second
        second = 0.0  # it is no part of the value

    if form.is_ratio:
        has_gained = rare != 0 and second != 0
    else:
        has_gained = rare + second != 0
    if tally.rows < 2 or not has_gained:
        are_all_misses = form is Form.PROBABILITY and not rare
        return Estimate(
            value=0.0,
            plain_runs=tally.samples if are_all_misses else 0,
            truncated=cut_off_weight,
            ceiling=ceiling,
            seen=False,
            trusted=False,
        )

    if form.is_ratio:
        common = second
        value = rare / common if form is Form.RATIO else common / rare
        relative_variance = tally.spread(1, -1)
    else:
        value = rare + second
        relative_variance = tally.spread(rare / value, second / value)
    # The hits, not the many empty samples, carry what is known of the variance.
    if tally.hits and form is not Form.SUM:
        telling_rows = tally.hits
    else:
        telling_rows = tally.rows
    return Estimate(
        value=min(value, ceiling),
        error=value * math.sqrt(relative_variance),
        freedom=max(telling_rows, 2) - 1,
        grain=value / tally.samples,
        plain_runs=tally.samples if wilson else 0,
        truncated=cut_off_weight,
        ceiling=ceiling,
    )


def rare_gain(tally: Tally, form: Form) -> Estimate:
    """Estimate the mean of the gain that is hard to get: the first, or for a sum both together."""
    if form is Form.SUM:
        return estimate_of(tally, Form.SUM, math.inf)
    first_gain = estimate_of(tally, Form.PROBABILITY, math.inf)
    if form.is_ratio:
        return replace(first_gain, truncated=0.0)  # the second gain is the common one, not a weight that was cut off
    return first_gain


def rare_variance(tally: Tally, form: Form) -> float:
    """Estimate the variance of one sample's rare gain, relative to its mean squared."""
    estimate = rare_gain(tally, form)
    if estimate.seen:
        return (estimate.error / estimate.value) ** 2 * tally.samples
    return 0.0


def freedom_of_trees(effective: float) -> float:
    """The degrees of freedom with which so many effective trees tell their variance."""
    return max(effective / _TREES_PER_DEGREE_OF_FREEDOM, _LEAST_FREEDOM)


def as_trees(estimate: Estimate, tally: Tally) -> Estimate:
    """Lower an estimate's degrees of freedom to those that its samples have if they are trees."""
    freedom = freedom_of_trees(tally.effective_rows(RARE))
    return replace(estimate, freedom=min(estimate.freedom, freedom))


def as_weighted_trees(estimate: Estimate, tally: Tally, rehearsal: Tally, form: Form) -> Estimate:
    """Adapt an estimate to samples that come from importance sampling.

    No trial of these is a plain run, and a tree of a kind not yet met may be as heavy as the heaviest so far.
    """
    if not estimate.seen:
        return replace(estimate, plain_runs=0)
    heaviest = np.maximum(tally.units, rehearsal.units)
    if form is Form.PROBABILITY:  # whose second gain is only the weight cut off
        heaviest_per_mean = heaviest[RARE] / tally.means[RARE]
    elif form is Form.SUM:
        heaviest_per_mean = np.max(heaviest / tally.means.sum())
    else:
        heaviest_per_mean = np.max(heaviest / tally.means)
    coarser = replace(estimate, grain=estimate.grain * float(heaviest_per_mean))
    return as_trees(coarser, tally)


def allowing_for_unseen_trees(estimate: Estimate, share_drawn: float, target: Target) -> Estimate:
    """Leave room in the interval for rare heavy trees, but keep it as narrow as the `target` asks.

    Samples that have met none of those are too low, and look the more precise for it. `share_drawn` is their number
    over that which should meet such trees. At 1 they get the usual precision at best, and the room shrinks as it grows.
    """
    usual = Target()
    usual_grain = usual.allowed_width(estimate.value) / 2 / _grains(usual.confidence)
    for_unseen_trees = usual_grain / share_drawn
    allowed_width = target.allowed_width(estimate.value) - estimate.truncated
    affordable = allowed_width / 2 / _grains(target.confidence)
    return replace(estimate, grain=max(estimate.grain, min(for_unseen_trees, affordable)))


def resting_on(estimate: Estimate, inputs: Sequence[Estimate]) -> Estimate:
    """Add to an estimate the errors of independent `inputs`, of which it is a weighted mean."""
    if not inputs:
        return estimate
    errors = []
    grains = []
    missed_below = []
    missed_above = []
    for source in inputs:
        # Its weight in the mean is unknown, but cannot be more than this.
        most_weight = min(estimate.value / source.value, 1) if source.value else 1
        below, above = source.missed
        errors.append(source.error * most_weight)
        grains.append(source.grain * most_weight)
        missed_below.append(below * most_weight)
        missed_above.append(above * most_weight)
    own_below, own_above = estimate.missed
    widened = replace(
        estimate,
        error=math.hypot(estimate.error, max(errors)),
        grain=max(estimate.grain, *grains),
        missed=(sum(missed_below) + own_below, sum(missed_above) + own_above),
        parts=None,
    )
    return _no_surer_than(widened, inputs)


def combined(value: float, inputs: Sequence[Estimate], slopes: Sequence[float], doubt: float = 0.0) -> Estimate:
    """Make the estimate of a `value` that is a function of independent `inputs`, by the delta method.

    `slopes` are its derivatives by the answers of those. It may also be off by `doubt`.
    """
    terms = list(zip(inputs, slopes, strict=True))
    error = math.hypot(*(slope * source.error for source, slope in terms))
    estimate = Estimate(
        value=value,
        error=error,
        grain=math.hypot(*(slope * source.grain for source, slope in terms)),
        missed=_combined_missed(terms, doubt),
        parts=_combined_parts(terms),
    )
    return replace(_no_surer_than(estimate, inputs), freedom=_combined_freedom(terms, error))


def _combined_missed(terms: Sequence[tuple[Estimate, float]], doubt: float) -> tuple[float, float]:
    """Add up how far a function may lie below and above its estimate, for what its inputs missed or cut off."""
    total_below = doubt
    total_above = doubt
    for source, slope in terms:
        below, above = source.missed
        above += source.truncated
        rises_with_value = (slope > 0) != source.flipped
        if not rises_with_value:
            below, above = above, below
        total_below += abs(slope) * below
        total_above += abs(slope) * above
    return total_below, total_above


def _combined_freedom(terms: Sequence[tuple[Estimate, float]], error: float) -> float:
    """The degrees of freedom of a function's `error`, after Welch and Satterthwaite.

    An input whose error hardly counts does not matter for being known badly.
    """
    if not error:
        return math.inf
    reciprocal = sum((slope * source.error / error) ** 4 / source.freedom for source, slope in terms)
    return 1 / reciprocal if reciprocal else math.inf


def _combined_parts(terms: Sequence[tuple[Estimate, float]]) -> tuple[tuple[object, float], ...] | None:
    """List the parts of all inputs with their effects on a function, or return None if some that matter are unknown."""
    parts = []
    for source, slope in terms:
        if source.parts is None and source.value:
            return None
        slope_by_value = -slope if source.flipped else slope
        for part, effect in source.parts or ():
            parts.append((part, slope_by_value * effect))
    return tuple(parts)


def in_own_units(estimate: Estimate) -> Estimate:
    """Divide an estimate by its value, so that no slope by it can overflow."""
    unit = estimate.value
    missed_below, missed_above = estimate.missed
    parts = estimate.parts
    if parts:
        parts = tuple((part, effect / unit) for part, effect in parts)
    return replace(
        estimate,
        value=1.0,
        error=estimate.error / unit,
        grain=estimate.grain / unit,
        missed=(missed_below / unit, missed_above / unit),
        truncated=estimate.truncated / unit,
        parts=parts,
    )


def with_parts(estimate: Estimate, more: Iterable[tuple[object, float]]) -> Estimate:
    """Add to the parts of an estimate, unless those are unknown."""
    if estimate.parts is None:
        return estimate
    return replace(estimate, parts=(*estimate.parts, *more))


def quotient(top: Estimate, bottom: Estimate) -> Estimate:
    """Divide one estimate by another that is independent of it."""
    if not (top.seen and bottom.seen):
        return Estimate(0.0, seen=False, trusted=False)
    value = top.point / bottom.point
    slopes = [1 / bottom.point, -value / bottom.point]
    return combined(value, [top, bottom], slopes)


def difference(gains: Estimate, losses: Estimate) -> Estimate:
    """Subtract one estimate from another that is independent of it."""
    if not (gains.seen and losses.seen):
        return Estimate(0.0, seen=False, trusted=False, floor=-math.inf)
    if math.inf in (gains.value, losses.value):  # since the goal may be missed
        return Estimate(math.inf)
    return replace(combined(gains.value - losses.value, [gains, losses], [1.0, -1.0]), floor=-math.inf)


def _no_surer_than(estimate: Estimate, inputs: Sequence[Estimate]) -> Estimate:
    """Give an estimate the weaknesses of those that it was worked out from. It is then no share of plain runs."""
    everything = [estimate, *inputs]
    return replace(
        estimate,
        freedom=min(each.freedom for each in everything),
        plain_runs=0,
        floor=min(each.floor for each in everything),
        seen=all(each.seen for each in everything),
        trusted=all(each.trusted for each in everything),
    )
