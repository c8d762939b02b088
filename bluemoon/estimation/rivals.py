"""A *rival* is another method, whose rehearsal shows whether particles have lost a route."""

import sys

from bluemoon.estimation.context import Context
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.rehearsal import LONGEST_BRIEF_BATCH, Rehearsal
from bluemoon.estimation.setup import Setup

# Shares of the work that the rival would take for the usual precision.
_TELLING_SHARE = 1 / 4  # with which a loss of a quarter of the value stands out
_LEAST_SHARE = 1 / 200  # with less, only a loss of nearly all of it would, and a brief rehearsal shows that too


def rehearsed_as_check(rival: Setup, learnt: Setup, problem: Problem, context: Context) -> Setup:
    """The rival with a longer rehearsal, which takes at most as much work as learning did.

    The few samples that tell what a method costs may be too rough to show that half of the value is missing.
    """
    assert learnt.learning
    work = min(_TELLING_SHARE * rival.work, learnt.learning.work)
    steps = work / rival.sampler.step_cost
    rehearsed_steps = rival.steps_per_sample * rival.rehearsal.samples
    if work < _LEAST_SHARE * rival.work or steps < rehearsed_steps:
        return rival
    with context.monitor.stage("thresholds"):
        rehearsal = Rehearsal(problem, context, context.spend)
        key = context.key_for("rival")
        return rehearsal.of(rival, key, budget=steps, hits=sys.maxsize, longest=LONGEST_BRIEF_BATCH)
