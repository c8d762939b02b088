"""The rule for when more samples are not worth waiting for. Counts decide, so that a seed ends alike on any machine."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

from bluemoon.options import Target
from bluemoon.statistics.intervals import USUAL_ERROR, Estimate
from bluemoon.statistics.stopping import caution
from bluemoon.statistics.tally import Tally

# In steps on a chain, of which a core makes 1e8 a second: five seconds, two minutes, a quarter of an hour, ten days.
_BRIEF, _LONG, _HOPELESS, HOPELESS_IF_PATIENT = 5e8, 1e10, 1e11, 1e14


class Trouble(Enum):
    CUT_OFF = auto()  # runs reach the step limit undecided
    NO_MISSES = auto()
    BLIND_SPOT = auto()
    SLOW = auto()


def lacks_misses(estimate: Estimate, target: Target) -> bool:
    """Whether the precision is relative to one minus the value, and the samples cannot tell that from 0."""
    return target.both_sides and target.relative and 1 - estimate.value <= min(estimate.width(0.95), 0.5)


@dataclass(frozen=True)
class GivingUpRule:
    """The user is `patient` who has set a time limit, and so has said when to give up."""

    target: Target
    patient: bool
    plain: bool  # whoever asks for plain runs wants to see how they do

    def judge(self, tally: Tally, estimate: Estimate, work: float, blind_steps: float) -> tuple[Trouble | None, bool]:
        """What is wrong, if anything, and whether to give up. A blind spot would take `blind_steps` to clear."""
        allowed = self.target.allowed_width(estimate.value)
        if estimate.truncated > allowed / 2 and tally.effective_rows(1) > 16:
            decided = replace(estimate, truncated=0.0).width(self.target.confidence)
            return Trouble.CUT_OFF, decided <= max(allowed, estimate.truncated) or work > _BRIEF
        if lacks_misses(estimate, self.target) and work > _BRIEF:
            return Trouble.NO_MISSES, not self.patient
        if blind_steps > (HOPELESS_IF_PATIENT if self.patient else _HOPELESS):
            return Trouble.BLIND_SPOT, not self.plain or (not self.patient and work > _LONG)
        if estimate.seen:
            slowness = (estimate.rough_error / USUAL_ERROR) ** 2 * caution(tally)
        else:
            slowness = math.inf
        needed = max(work * slowness if work > _BRIEF else 0, blind_steps)
        if not self.patient and work >= _LONG and needed >= _HOPELESS:
            return Trouble.SLOW, True
        return Trouble.SLOW if needed > max(_LONG, 2 * work) else None, False
