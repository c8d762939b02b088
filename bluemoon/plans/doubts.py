"""Marking an estimate on the fly whose runs may go where the search for modes has not been."""

import math
from dataclasses import replace

from bluemoon.estimation.context import Context
from bluemoon.options import Target
from bluemoon.plans.modes import Modes
from bluemoon.plans.planner import Plan
from bluemoon.statistics.intervals import Estimate
from bluemoon.support.monitor import Monitor

_HARMLESS = 0.01  # of the answer, for runs that may never get to a mode


def with_doubt(plan: Plan, modes: Modes) -> Plan:
    """The same plan, but not trusted if a mode may be left out, since that could change the answer by any amount."""
    if not modes.doubt:
        return plan

    def doubted(target: Target, context: Context) -> Estimate:
        estimate = plan(target, context)
        if not estimate.seen:
            return estimate
        context.monitor.warn(f"{modes.doubt}, so the estimate may be far off")
        return replace(estimate, trusted=False, missed=(estimate.value, math.inf))

    return doubted


def with_frontier_check(plan: Plan, modes: Modes, monitor: Monitor) -> Plan:
    """The same plan, but not trusted if runs from the start too often leave their sketch before they get to a mode.

    Those runs may need no sample, so nothing else would show it. The estimate is also charged with the scouting.
    """
    sketches = [run.sketch(monitor) for run in modes.runs if modes.has_sketch(run)]
    chance = sketches[0].frontier_chance(monitor) if modes.has_sketch(modes.runs[0]) else 0.0

    def checked(target: Target, context: Context) -> Estimate:
        for sketch in sketches:
            context.charge_once(sketch, sketch.steps)
        estimate = plan(target, context)
        most = estimate.ceiling if estimate.ceiling < math.inf else estimate.value / _HARMLESS
        unscouted = chance * most
        if not (estimate.trusted and unscouted > _HARMLESS * estimate.value):
            return estimate
        context.monitor.warn(f"{sketches[0].border}, so the estimate may be far off")
        below, above = estimate.missed
        return replace(estimate, trusted=False, missed=(below, above + unscouted))

    return checked
