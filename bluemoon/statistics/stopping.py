"""The rule for when there are enough samples.

Stopping as soon as the interval is narrow would favour the estimates that have not yet met a heavy tree. So the samples
must also be as many as the rehearsal called for, spread over enough trees, and free of known blind spots.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

from bluemoon.options import Target
from bluemoon.statistics.blind_spots import BlindSpotRule
from bluemoon.statistics.halves import Halves, compare_halves
from bluemoon.statistics.intervals import USUAL_ERROR, Estimate, Form
from bluemoon.statistics.tally import Tally

HEAVY_TAILS = 4.0  # unevenness; a good importance function has about 2
_LEAST_EFFECTIVE_SAMPLES = 64  # for a skewed mean to be near normal
_WORK_BEFORE_LOOKING = 2e7  # for blind spots, though the interval is still wide: about what one look costs
_MOST_FOR_HALVES = 4  # times the samples that the precision takes. Halves that agree are then all but sure to show it
_MORE_FOR_HALVES = 1.25  # times the samples so far, as a guess at how many it will take


class Wait(Enum):
    """What more samples are drawn for."""

    FIRST_HIT = "a first hit"
    PRECISION = "the precision asked for"
    EVENNESS = "enough samples that no few of them carry the estimate"
    PLAN = "as many samples as the rehearsal called for"
    HALVES = "the halves of the batches to agree or differ"
    BLIND_SPOT = "a blind spot to clear"


class Need(NamedTuple):
    samples: float
    wait: Wait


def _by_samples(need: Need) -> float:
    return need.samples


def caution(tally: Tally) -> float:
    """How many times more samples than the variance suggests are needed, for fear of heavy ones not yet seen."""
    if tally.unevenness > HEAVY_TAILS * 0.75:
        return min(max(tally.unevenness / HEAVY_TAILS * 2, 1), 8)
    return 1.0


@dataclass(frozen=True)
class StoppingRule:
    """`rehearsal` is given where hits differ in weight only through splitting, so that uneven ones are suspect."""

    target: Target
    form: Form
    planned: float
    blind: BlindSpotRule
    rehearsal: Tally | None = None
    wilson: bool = False

    def need(self, tally: Tally, estimate: Estimate, work: float) -> Need:
        """The greatest of all needs for samples."""
        precision = Need(tally.samples * self._lack_of_precision(estimate), Wait.PRECISION)
        if self.wilson:  # its coverage needs no help
            return precision
        if not estimate.seen:
            precision = Need(math.inf, Wait.FIRST_HIT)
        evenness = Need(tally.samples * self._shortage(tally) if estimate.seen else 0.0, Wait.EVENNESS)
        need = max(precision, evenness, Need(self.planned, Wait.PLAN), key=_by_samples)
        if need.samples <= tally.samples and self._are_halves_open(tally, estimate):
            need = Need(min(_MORE_FOR_HALVES * tally.samples, _MOST_FOR_HALVES * need.samples), Wait.HALVES)
        is_due = max(need.samples, self.blind.samples) <= tally.samples
        if is_due or (not self.blind.samples and work >= _WORK_BEFORE_LOOKING):
            self.blind.count_samples(tally, estimate)
        return max(need, Need(self.blind.samples, Wait.BLIND_SPOT), key=_by_samples)

    def _lack_of_precision(self, estimate: Estimate) -> float:
        """By what factor the samples are too few. The error falls as their root, but the grain as their number."""
        allowed = self.target.allowed_width(estimate.value)
        if not allowed:
            return math.inf
        by_error = replace(estimate, grain=0.0).width(self.target.confidence) / allowed
        by_grain = estimate.width(self.target.confidence) / allowed
        return max(min(by_error, 1e100) ** 2, by_grain)

    def _are_halves_open(self, tally: Tally, estimate: Estimate) -> bool:
        if not self.target.compares_halves:
            return False
        width = self.target.allowed_width(estimate.value) / estimate.value
        return compare_halves(tally, width) is Halves.OPEN

    def are_sound(self, tally: Tally, estimate: Estimate) -> bool:
        """Whether the samples bear out their interval, however wide that is."""
        if self.wilson:
            return True
        self.blind.look(tally, estimate)
        return self._shortage(tally) <= 1 and not self.blind.spot.matters(estimate.rough_error)

    def _shortage(self, tally: Tally) -> float:
        """By what factor the samples are too few for their mean to be near normal."""
        if self.form is Form.PROBABILITY:
            columns = [0]
        else:
            columns = [column for column in (0, 1) if tally.sums[column]]
        spread = [tally.effective_rows(column) for column in columns]
        shortage = _LEAST_EFFECTIVE_SAMPLES / (max(spread) if self.form is Form.SUM else min(spread))
        extra = max(caution(tally), caution(self.rehearsal)) if self.rehearsal else 1
        if extra == 1:
            return shortage
        equal_samples = tally.effective_rows_of_sum if self.form is Form.SUM else spread[0]
        return max(shortage, extra / USUAL_ERROR**2 / equal_samples)
