"""The share of a window of time that is spent in some states.

A window that is long beside the model's *memory* has about the share of the long run. The difference is at most what
the runs still owe at its two ends, which is about the memory's time in the goal at the long-run rate.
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
from bluemoon.plans.planner import Plan
from bluemoon.statistics.intervals import Estimate
from bluemoon.support.monitor import Monitor

_HARMLESS = 1 / 10  # of the interval's width, by which the interval is then widened
_BRIEF_RUN = 1000  # steps. Simulating such a window is quicker than finding the memory
_PACING_STEPS = 4096  # which tell the mean sojourn well enough


def steps_until(time: float, chain: ExplicitChain, start: int, monitor: Monitor) -> float:
    """Roughly, for a plain run."""
    visits = Walk(chain.jumps, start, "pace", monitor).visits(_PACING_STEPS)
    return float(time * _PACING_STEPS / (visits @ (1 / (chain.leaving + 1 / time))))


def relaxation_time_of(
    chain: ExplicitChain, start: int, ends: np.ndarray, gains: np.ndarray, sojourns: np.ndarray, monitor: Monitor
) -> float:
    """A time after which neither the start nor a random moment bears on the gains. A sojourn gains and lasts as given."""
    usual, _ = busiest_state(chain.jumps, start, monitor)
    cycle = FirstPassage.of(chain, usual, ends | chain.mask_of(usual), gains, sojourns)

    def until_usual(each_stay: np.ndarray) -> np.ndarray:
        table = GainTable(cycle, each_stay, monitor)
        return np.asarray(table.entering[0] / SCALE * table.unit)

    gained = until_usual(cycle.gains[:, 0])
    lasted = until_usual(cycle.gains[:, 1])
    if ends[usual] or not 0 < gained[cycle.start] < math.inf:
        return math.inf
    owed = lasted + gained * (lasted[cycle.start] / gained[cycle.start])
    return float(owed[start] + until_usual(cycle.gains[:, 1] * owed)[cycle.start] / lasted[cycle.start])


def window_plan(
    window: Window, steps: float, relaxation_time: Callable[[], float], direct: Plan, long_run: Callable[[], Plan]
) -> Plan:
    """`direct` simulates the whole window, in runs of so many `steps`."""
    length = window.end - window.start
    doubt = 2 * relaxation_time() / length if steps > _BRIEF_RUN else math.inf
    if not doubt < _HARMLESS:
        return direct
    settled = long_run()

    def plan(target: Target, context: Context) -> Estimate:
        if doubt > _HARMLESS * (target.width if target.relative else Target().width):
            return direct(target, context)
        context.monitor.note(
            f"the window is long enough to have the share of the long run, to within {doubt:.1g} of it"
        )
        estimate = settled(replace(target, width=target.width * (1 - 2 * _HARMLESS)), context)
        return replace(
            estimate, missed=(estimate.missed[0] + doubt * estimate.value, estimate.missed[1] + doubt * estimate.value)
        )

    return plan
