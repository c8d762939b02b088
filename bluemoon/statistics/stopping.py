"""The rule for when there are enough samples.

Stopping as soon as the interval is narrow would favour the estimates that have not yet met a heavy tree. So the samples
must also be as many as the rehearsal called for, spread over enough trees, and free of known blind spots.
"""

import math
from dataclasses import dataclass

from bluemoon.options import Target
from bluemoon.statistics.blind_spots import BlindSpotRule
from bluemoon.statistics.intervals import USUAL_ERROR, Estimate, Form
from bluemoon.statistics.tally import Tally

HEAVY_TAILS = 4.0  # unevenness; a good importance function has about 2
_LEAST_EFFECTIVE_SAMPLES = 64  # for a skewed mean to be near normal
_WORK_BEFORE_LOOKING = 2e7  # for blind spots, though the interval is still wide: about what one look costs


def caution(tally: Tally) -> float:
    """How many times more samples than the variance suggests are needed, for fear of heavy ones not yet seen."""
    return min(max(tally.unevenness / HEAVY_TAILS * 2, 1), 8) if tally.unevenness > HEAVY_TAILS * 0.75 else 1.0


@dataclass(frozen=True)
class StoppingRule:
    """`rehearsal` is given where hits differ in weight only through splitting, so that uneven ones are suspect."""

    target: Target
    form: Form
    planned: float
    blind: BlindSpotRule
    rehearsal: Tally | None = None
    wilson: bool = False

    def samples_needed(self, tally: Tally, estimate: Estimate, work: float) -> float:
        allowed, blind = self.target.allowed_width(estimate.value), self.blind
        excess = min(estimate.width(self.target.confidence) / allowed, 1e100) ** 2 if allowed else math.inf
        if self.wilson:  # its coverage needs no help
            return tally.samples * excess
        shortage = max(excess, self._shortage(tally)) if estimate.seen else math.inf
        needed = max(tally.samples * shortage, self.planned, blind.samples)
        if needed <= tally.samples or (not blind.samples and work >= _WORK_BEFORE_LOOKING):
            blind.count_samples(tally, estimate)
        return max(needed, blind.samples)

    def are_sound(self, tally: Tally, estimate: Estimate) -> bool:
        """Whether the samples bear out their interval, however wide that is."""
        if self.wilson:
            return True
        self.blind.look(tally, estimate)
        return self._shortage(tally) <= 1 and not self.blind.spot.matters(estimate.rough_error)

    def _shortage(self, tally: Tally) -> float:
        """By what factor the samples are too few for their mean to be near normal."""
        columns = [0] if self.form is Form.PROBABILITY else [column for column in (0, 1) if tally.sums[column]]
        spread = [tally.effective_rows(column) for column in columns]
        shortage = _LEAST_EFFECTIVE_SAMPLES / (max(spread) if self.form is Form.SUM else min(spread))
        extra = max(caution(tally), caution(self.rehearsal)) if self.rehearsal else 1
        return max(shortage, extra / USUAL_ERROR**2 / spread[0]) if extra > 1 else shortage
