"""The mean reward up to a rare goal, where there is no regeneration state.

After a warm-up, the runs that have not yet met the goal have forgotten their start, and meet it at a constant rate. So
what they still earn is their rate of earning divided by that rate.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from bluemoon.estimation.context import Context
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Window
from bluemoon.options import Target
from bluemoon.plans.batch_means import BatchMeans
from bluemoon.plans.planner import Plan, unseen
from bluemoon.plans.settling import Spend
from bluemoon.simulation.model_walker import rules_for
from bluemoon.statistics.intervals import Estimate, combined

_RARE_SHARE = 0.75  # of the variance, for the rate of meeting the goal, which is the one rare part
_PLAIN_SHARE = 0.1  # for each of two other parts, which plain runs tell cheaply


def first_failure_plan(
    whole: ModelProblem, goal: Expression, single: Callable[[ModelProblem], Plan], spend: Spend
) -> Plan:
    """The plan for what the runs of `whole` gain before they stop in the `goal`."""
    whole = replace(whole, features=None)
    failures = BatchMeans(whole, None, goal, single, spend, counts_entries=True)
    plain = replace(whole, automatic=("nosplit",), goal=None)

    def within(start: float, end: float) -> ModelProblem:
        """What plain runs earn in this window."""
        rules = rules_for(whole.model, Window(start, end))
        return replace(plain, rules=rules._replace(middle=end, may_be_cut=True))

    def plan(target: Target, context: Context) -> Estimate:
        relative = target if target.relative else Target(target.confidence)
        failing, warm_up = failures.settled(relative.share(_RARE_SHARE), context)
        if not failing.seen:
            return unseen(math.inf)

        share = relative.share(_PLAIN_SHARE)
        is_alive = operation("?", goal, 0, 1)
        survival = replace(within(warm_up, warm_up), terminal_reward=is_alive, rare_rate=0, ceiling=1)
        earning = single(within(warm_up, 3 * warm_up))(share, context)
        surviving = single(survival)(share, context)
        early = single(within(0, warm_up))(relative, context)

        # Both rates are means over all runs, so the share of those that have ended cancels.
        failures_in_window = 2 * warm_up * failing.value
        later = earning.value / failures_in_window
        slopes = [-surviving.value * later / failing.value, surviving.value / failures_in_window, later, 1.0]
        return combined(early.value + surviving.value * later, [failing, earning, surviving, early], slopes)

    return plan
