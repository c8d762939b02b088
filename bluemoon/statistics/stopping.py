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
from bluemoon.statistics.tally import RARE, SECOND, Tally

HEAVY_TAILS = 4.0  # unevenness; a good importance function has about 2
_LEAST_EFFECTIVE_SAMPLES = 64  # for a skewed mean to be near normal
_WORK_BEFORE_LOOKING = 2e7  # for blind spots, though the interval is still wide: about what one look costs
_MOST_FOR_HALVES = 10  # times the samples that the precision takes. Halves that agree are then all but sure to show it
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
    """How many samples are needed in all, and what for."""

    samples: float
    wait: Wait


def _greatest(*needs: Need) -> Need:
    """The need for the most samples, or the first of several such."""
    return max(needs, key=lambda need: need.samples)


def caution(tally: Tally) -> float:
    """How many times more samples than the variance suggests are needed, for fear of heavy ones not yet seen."""
    if tally.unevenness > HEAVY_TAILS * 0.75:
        return min(tally.unevenness / HEAVY_TAILS * 2, 8)
    return 1.0


@dataclass(frozen=True)
class StoppingRule:
    """Decides how many samples an estimate needs."""

    target: Target
    form: Form
    planned: float  # the samples that the rehearsal called for
    blind: BlindSpotRule
    rehearsal: Tally | None = None  # given where hits differ in weight only by splitting, so uneven ones are suspect
    wilson: bool = False  # whether the interval is Wilson's, for plain runs

    def need(self, tally: Tally, estimate: Estimate, work: float) -> Need:
        """Find the greatest of all needs for samples, given those so far and the `work` that they took."""
        for_precision = Need(tally.samples * self._lack_of_precision(estimate), Wait.PRECISION)
        if self.wilson:  # its coverage needs no help
            return for_precision

        if estimate.seen:
            for_evenness = Need(tally.samples * self._lack_of_evenness(tally), Wait.EVENNESS)
            need = _greatest(for_precision, for_evenness, Need(self.planned, Wait.PLAN))
        else:
            need = Need(math.inf, Wait.FIRST_HIT)
        if need.samples <= tally.samples and self._are_halves_open(tally, estimate):
            for_halves = min(_MORE_FOR_HALVES * tally.samples, _MOST_FOR_HALVES * need.samples)
            need = Need(for_halves, Wait.HALVES)

        would_stop = max(need.samples, self.blind.samples) <= tally.samples
        is_first_look_due = not self.blind.samples and work >= _WORK_BEFORE_LOOKING
        if would_stop or is_first_look_due:
            self.blind.count_samples(tally, estimate)
        return _greatest(need, Need(self.blind.samples, Wait.BLIND_SPOT))

    def are_sound(self, tally: Tally, estimate: Estimate) -> bool:
        """Whether the samples bear out their interval, however wide that is."""
        if self.wilson:
            return True
        self.blind.look(tally, estimate)
        return self.are_even(tally) and not self.blind.spot.matters(estimate.rough_error)

    def are_even(self, tally: Tally) -> bool:
        """Whether the gains are spread over enough samples for their mean to be near normal. Some must have gained."""
        return self._lack_of_evenness(tally) <= 1

    def _lack_of_precision(self, estimate: Estimate) -> float:
        """By what factor the samples are too few. The error falls as their root, but the grain as their number."""
        allowed_width = self.target.allowed_width(estimate.value)
        if not allowed_width:
            return math.inf
        confidence = self.target.confidence
        excess_by_error = replace(estimate, grain=0.0).width(confidence) / allowed_width
        excess_by_grain = estimate.width(confidence) / allowed_width
        return max(min(excess_by_error, 1e100) ** 2, excess_by_grain)

    def _are_halves_open(self, tally: Tally, estimate: Estimate) -> bool:
        """Whether the halves of the batches must be compared, and the samples cannot yet tell if they agree."""
        if not self.target.compares_halves:
            return False
        relative_width = self.target.allowed_width(estimate.value) / estimate.value
        return compare_halves(tally, relative_width) is Halves.OPEN

    def _lack_of_evenness(self, tally: Tally) -> float:
        """By what factor the samples are too few for their mean to be near normal."""
        if self.form is Form.PROBABILITY:  # whose second gain is only the weight cut off
            effective = [tally.effective_rows(RARE)]
        else:
            effective = [tally.effective_rows(column) for column in (RARE, SECOND) if tally.sums[column]]
        if self.form is Form.SUM:
            lack = _LEAST_EFFECTIVE_SAMPLES / max(effective)
        else:  # both terms of a ratio must be known
            lack = _LEAST_EFFECTIVE_SAMPLES / min(effective)

        if not self.rehearsal:
            return lack
        extra = max(caution(tally), caution(self.rehearsal))
        if extra == 1:
            return lack
        if self.form is Form.SUM:
            effective_of_rare = tally.effective_rows_of_sum
        else:
            effective_of_rare = effective[0]
        return max(lack, extra / USUAL_ERROR**2 / effective_of_rare)
