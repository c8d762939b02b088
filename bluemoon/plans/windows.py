"""The share of a window of time that is spent in some states.

A window that is long beside the model's relaxation time has about the share of the long run. The difference is at most
what the runs still owe at its two ends, which is about what they gain in one relaxation time.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.walks import Walk, busiest_state
from bluemoon.estimation.context import Context
from bluemoon.importance.gain_table import GainTable
from bluemoon.model.quantities import Window
from bluemoon.numerical.solution import SCALE
from bluemoon.options import Target
from bluemoon.plans.planner import Plan, widened
from bluemoon.statistics.intervals import Estimate
from bluemoon.support.monitor import Monitor

_HARMLESS = 1 / 10  # of the interval's width, by which the interval is then widened
_BRIEF_RUN = 1000  # steps. Simulating such a window is quicker than finding the relaxation time
_TIMING_STEPS = 4096  # which tell the mean sojourn well enough


def steps_until(time: float, chain: ExplicitChain, start: int, monitor: Monitor) -> float:
    """Roughly how many steps a plain run from the `start` takes up to this `time`."""
    visits = Walk(chain.jumps, start, "pace", monitor).visits(_TIMING_STEPS)
    sojourns = 1 / (chain.leaving + 1 / time)
    return float(time * _TIMING_STEPS / (visits @ sojourns))


def mean_totals(passage: FirstPassage, per_sojourn: np.ndarray, monitor: Monitor) -> np.ndarray:
    """For each state, what a run from there gains in all if each sojourn gains as given."""
    table = GainTable(passage, per_sojourn, monitor)
    return np.asarray(table.entering[0] / SCALE * table.unit)


def relaxation_time_of(
    chain: ExplicitChain, start: int, ends: np.ndarray, gains: np.ndarray, sojourns: np.ndarray, monitor: Monitor
) -> float:
    """A time after which neither the start nor a random moment bears on the gains.

    A sojourn in each state gains and lasts as given, and runs stop at the `ends`.
    """
    usual, _ = busiest_state(chain.jumps, start, monitor)
    cycle = FirstPassage.of(chain, usual, ends | chain.mask_of(usual), gains, sojourns)
    gained = mean_totals(cycle, cycle.gains[:, 0], monitor)
    lasted = mean_totals(cycle, cycle.gains[:, 1], monitor)
    if ends[usual] or not 0 < gained[cycle.start] < math.inf:
        return math.inf
    # A state owes the time until the usual one, and the time in which the long run would gain what that way does.
    owed = lasted + gained * (lasted[cycle.start] / gained[cycle.start])
    owed_at_random_moment = mean_totals(cycle, cycle.gains[:, 1] * owed, monitor)[cycle.start] / lasted[cycle.start]
    return float(owed[start] + owed_at_random_moment)


def window_plan(
    window: Window, steps: float, relaxation_time: Callable[[], float], direct: Plan, long_run: Callable[[], Plan]
) -> Plan:
    """The plan of the `long_run` where that is close enough, and otherwise the `direct` one.

    The latter simulates the whole window, in runs of so many `steps`.
    """
    if not steps > _BRIEF_RUN:
        return direct
    doubt = 2 * relaxation_time() / (window.end - window.start)  # relative to the value
    if not doubt < _HARMLESS:
        return direct
    settled = long_run()

    def plan(target: Target, context: Context) -> Estimate:
        relative_width = target.width if target.relative else Target().width
        if doubt > _HARMLESS * relative_width:
            return direct(target, context)
        context.monitor.note(
            f"the window is long enough to have the share of the long run, to within {doubt:.1g} of it"
        )
        narrower = replace(target, width=target.width * (1 - 2 * _HARMLESS))
        estimate = settled(narrower, context)
        return widened(estimate, doubt * estimate.value)

    return plan
