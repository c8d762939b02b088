"""The mean reward up to a rare goal, where no state is a fresh start.

After a warm-up, the runs that have not yet met the goal have forgotten their start, and meet it at a constant rate. So
what they still earn is their rate of earning divided by that rate.
"""

from collections.abc import Callable
from dataclasses import replace

from bluemoon.estimation.context import Context
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Window
from bluemoon.options import Target
from bluemoon.plans.batch_means import BatchMeans
from bluemoon.plans.planner import Plan
from bluemoon.plans.settling import Spend
from bluemoon.simulation.model_walker import rules_for
from bluemoon.statistics.intervals import Estimate, combined

# Of the variance. The rate of meeting the goal is the one rare part, and plain runs tell the three others cheaply.
_RARE_SHARE, _PLAIN_SHARE = 0.75, 0.1


def first_failure_plan(
    whole: ModelProblem, goal: Expression, single: Callable[[ModelProblem], Plan], spend: Spend
) -> Plan:
    """The runs of `whole` gain the reward, and stop in the goal."""
    whole = replace(whole, features=None)
    failures = BatchMeans(whole, None, goal, single, spend, counts_entries=True)
    plain = replace(whole, automatic=("nosplit",), goal=None)

    def within(start: float, end: float, **changes: object) -> Plan:
        rules = rules_for(whole.model, Window(start, end))._replace(middle=end, may_be_cut=True)
        return single(replace(plain, rules=rules, **changes))  # type: ignore[arg-type]

    def plan(target: Target, context: Context) -> Estimate:
        relative = target if target.relative else Target(target.confidence)
        failing, warm_up = failures.settled(relative.share(_RARE_SHARE), context)
        if not failing.seen:
            return Estimate(0.0, seen=False, trusted=False)
        share = relative.share(_PLAIN_SHARE)
        # Both rates are means over all runs, so the share of those that have ended cancels.
        earning = within(warm_up, 3 * warm_up)(share, context)
        surviving = within(warm_up, warm_up, terminal_reward=operation("?", goal, 0, 1), rare_rate=0, ceiling=1)(
            share, context
        )
        early = within(0, warm_up)(relative, context)

        failures_in_window = 2 * warm_up * failing.value
        later = earning.value / failures_in_window
        slopes = [-surviving.value * later / failing.value, surviving.value / failures_in_window, later, 1.0]
        return combined(early.value + surviving.value * later, [failing, earning, surviving, early], slopes)

    return plan
