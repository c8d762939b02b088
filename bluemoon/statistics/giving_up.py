"""The rule for when more samples are not worth waiting for. Counts decide, so that a seed ends alike on any machine."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from bluemoon.options import Target
from bluemoon.statistics.intervals import USUAL_ERROR, Estimate
from bluemoon.statistics.stopping import caution
from bluemoon.statistics.tally import CUT_OFF, Tally

# Work is counted in steps on a chain, of which a core makes 1e8 a second.
_BRIEF = 5e8  # five seconds, before which the samples are not judged to be slow
_LONG = 1e10  # two minutes, which is worth a warning, and is tried before slow samples are given up
_HOPELESS = 1e11  # a quarter of an hour, which nobody is made to wait without having asked for it
HOPELESS_IF_PATIENT = 1e14  # ten days, which not even a time limit is meant to allow


class Trouble(Enum):
    """What keeps samples from reaching the precision asked for."""

    CUT_OFF = auto()  # runs reach the step limit undecided
    NO_MISSES = auto()  # see `lacks_misses`
    BLIND_SPOT = auto()  # a route that matters would take too many samples to meet
    SLOW = auto()


class Verdict(NamedTuple):
    """What is wrong, if anything, and whether that is a reason to stop."""

    trouble: Trouble | None
    give_up: bool


def lacks_misses(estimate: Estimate, target: Target) -> bool:
    """Whether the precision is relative to one minus the value, and the samples cannot tell that from 0."""
    if not (target.both_sides and target.relative):
        return False
    return 1 - estimate.value <= min(estimate.width(0.95), 0.5)


@dataclass(frozen=True)
class GivingUpRule:
    """Decides whether sampling should end short of its target."""

    target: Target
    patient: bool  # whether the user has set a time limit, and so has said when to give up
    plain: bool  # whether the user asked for plain runs, and so wants to see how they do

    def judge(self, tally: Tally, estimate: Estimate, work: float, blind_steps: float) -> Verdict:
        """Judge the samples so far, which took this much `work`. A blind spot would take `blind_steps` to clear."""
        allowed_width = self.target.allowed_width(estimate.value)
        if estimate.truncated > allowed_width / 2 and tally.effective_rows(CUT_OFF) > 16:
            width_if_decided = replace(estimate, truncated=0.0).width(self.target.confidence)
            would_more_be_useless = width_if_decided <= max(allowed_width, estimate.truncated)
            return Verdict(Trouble.CUT_OFF, give_up=would_more_be_useless or work > _BRIEF)

        if lacks_misses(estimate, self.target) and work > _BRIEF:
            return Verdict(Trouble.NO_MISSES, give_up=not self.patient)

        has_waited_enough = not self.patient and work > _LONG
        hopeless = HOPELESS_IF_PATIENT if self.patient else _HOPELESS
        if blind_steps > hopeless:
            return Verdict(Trouble.BLIND_SPOT, give_up=not self.plain or has_waited_enough)

        needed = max(_work_for_usual_error(tally, estimate, work), blind_steps)
        if not self.patient and work >= _LONG and needed >= _HOPELESS:
            return Verdict(Trouble.SLOW, give_up=True)
        if needed > max(_LONG, 2 * work):
            return Verdict(Trouble.SLOW, give_up=False)
        return Verdict(None, give_up=False)


def _work_for_usual_error(tally: Tally, estimate: Estimate, work: float) -> float:
    """Foretell the work that the usual precision takes in all, from the `work` so far. It is 0 while that is brief."""
    if work <= _BRIEF:
        return 0
    if not estimate.seen:
        return math.inf
    slowness = (estimate.rough_error / USUAL_ERROR) ** 2 * caution(tally)
    return work * slowness
