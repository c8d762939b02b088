"""The rule that samples must have met every route that matters.

`estimation/approximate_values.py` finds the routes that they have not met.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from bluemoon.options import Target
from bluemoon.statistics.intervals import Estimate, Form
from bluemoon.statistics.tally import Tally

_HIDDEN_ERRORS = 0.3  # a bias of so many standard errors costs a 95% interval one point of its coverage


class BlindSpot(NamedTuple):
    """What the samples are unlikely to have met, as a share of the mean gains seen, and why."""

    rare: float = 0.0
    common: float = 0.0
    cause: str = ""

    def matters(self, error: float) -> bool:
        return not self.rare + self.common <= _HIDDEN_ERRORS * error


@dataclass
class BlindSpotRule:
    """`find` gives the share of the answer that comes by moves which each add more than so many mean samples."""

    find: Callable[[Tally, float], BlindSpot]
    form: Form
    target: Target
    most_samples: float
    spot: BlindSpot = BlindSpot()  # noqa: RUF009 (a tuple)
    samples: float = 0.0  # that the spot calls for
    padding: float = 0.0  # of the interval on either side, if only a wider one is free of blind spots

    def look(self, tally: Tally, estimate: Estimate) -> None:
        self.spot = self.find(tally, estimate.rough_error * tally.samples)
        self.padding = 0.0

    def count_samples(self, tally: Tally, estimate: Estimate) -> None:
        self.look(tally, estimate)
        spot = self.spot
        error = estimate.rough_error
        self.samples = float(tally.samples)
        # An interval far narrower than asked for can afford to take in what the samples lack. A large blind spot is
        # measured only roughly, so that ends at a quarter of the value.
        allowed = min(self.target.allowed_width(estimate.value), estimate.value / 2)
        if estimate.seen:
            room = allowed / 2 - estimate.width(self.target.confidence)
        else:
            room = 0.0
        if room > 0 and spot.matters(error):
            self.look(tally, replace(estimate, missed=(room / 2, room / 2)))
            if 2 * sum(self.widened(estimate).missed) <= allowed:
                self.padding = room / 2
                return
            self.spot = spot
        while spot.matters(error) and self.samples < self.most_samples:
            self.samples *= 2 if self.samples < 16 * tally.samples else 8
            spot = self.find(tally, error * self.samples)

    def widened(self, estimate: Estimate) -> Estimate:
        rare, common = (min(share, 1e300) * estimate.value for share in self.spot[:2])
        missed = {Form.RATIO: (common, rare), Form.INVERSE: (rare, common)}.get(self.form, (0.0, rare + common))
        return replace(estimate, missed=(missed[0] + self.padding, missed[1] + self.padding))
