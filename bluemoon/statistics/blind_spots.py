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


@dataclass(frozen=True)
class MissedRoute:
    """A way to the goal that the samples have seldom taken. It leads `through` a state, if one can be named."""

    through: str = ""

    @property
    def description(self) -> str:
        if self.through:
            return f"a route that matters, through {self.through}"
        return "a route that matters"

    def __str__(self) -> str:
        return f"the simulation has seldom or never taken {self.description}"


@dataclass(frozen=True)
class RareTransition:
    """One step with a tiny `chance`, which splitting can only try again and again."""

    source: str
    target: str
    chance: float

    def __str__(self) -> str:
        return (
            f"much of the answer comes from a single unlikely transition, from {self.source} to {self.target}"
            f" with probability {self.chance:.2g}, which no splitting can shorten"
        )


Cause = MissedRoute | RareTransition | str  # any other cause is only put into words, and "" stands for none


class BlindSpot(NamedTuple):
    """What the samples are unlikely to have met, as shares of the mean `rare` and `common` gains seen, and why."""

    rare: float = 0.0
    common: float = 0.0
    cause: Cause = ""

    @property
    def size(self) -> float:
        return self.rare + self.common

    def matters(self, error: float) -> bool:
        """Whether it would spoil an interval with this relative standard error. One of unknown size does."""
        return not self.size <= _HIDDEN_ERRORS * error


@dataclass
class BlindSpotRule:
    """Keeps track of the blind spot of some samples, and of how many more it takes to close it.

    `find` gives the share of the answer that comes by moves which each add more than so many mean samples.
    """

    find: Callable[[Tally, float], BlindSpot]
    form: Form
    target: Target
    most_samples: float
    spot: BlindSpot = BlindSpot()  # noqa: RUF009 (a tuple)
    samples: float = 0.0  # that the spot calls for
    padding: float = 0.0  # of the interval on either side, if only a wider one is free of blind spots

    def look(self, tally: Tally, estimate: Estimate) -> None:
        """Finds the `spot`, which is made of the moves that would each shift the estimate by a standard error."""
        self.spot = self.find(tally, estimate.rough_error * tally.samples)
        self.padding = 0.0

    def count_samples(self, tally: Tally, estimate: Estimate) -> None:
        """Finds the spot, and the number of `samples` with which it would no longer matter."""
        self.look(tally, estimate)
        spot = self.spot
        error = estimate.rough_error
        self.samples = float(tally.samples)
        if spot.matters(error) and self._is_padded(tally, estimate):
            return
        self.spot = spot
        while spot.matters(error) and self.samples < self.most_samples:
            self.samples *= 2 if self.samples < 16 * tally.samples else 8
            spot = self.find(tally, error * self.samples)

    def _is_padded(self, tally: Tally, estimate: Estimate) -> bool:
        """Tries `padding` instead of more samples, which an interval that is far narrower than asked for can afford."""
        if not estimate.seen:
            return False
        # A large blind spot is measured only roughly, so this ends at a quarter of the value.
        allowed = min(self.target.allowed_width(estimate.value), estimate.value / 2)
        room = allowed / 2 - estimate.width(self.target.confidence)
        if not room > 0:
            return False
        self.look(tally, replace(estimate, missed=(room / 2, room / 2)))
        fits = 2 * sum(self.widened(estimate).missed) <= allowed
        if fits:
            self.padding = room / 2
        return fits

    def widened(self, estimate: Estimate) -> Estimate:
        """The estimate with an interval that takes in the spot and the padding."""
        rare = min(self.spot.rare, 1e300) * estimate.value
        common = min(self.spot.common, 1e300) * estimate.value
        if self.form is Form.RATIO:
            below = common
            above = rare
        elif self.form is Form.INVERSE:
            below = rare
            above = common
        else:
            below = 0.0
            above = rare + common
        return replace(estimate, missed=(below + self.padding, above + self.padding))
