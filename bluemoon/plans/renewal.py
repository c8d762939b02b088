"""Answers for chains with long-lived modes, which no single run could leave often enough.

Each mode has a *hub*, a state that runs keep returning to. A run from the start or from a hub ends at the next hub, so
all runs are short. Each *leg* is one mean over such runs: the chance of ending at some hub, say, or the time taken. The
hubs then form a small chain, from which the answer follows, and its error from how much each leg moves it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.estimation.context import Context
from bluemoon.estimation.tuning import GoalTooRare
from bluemoon.monitor import OutOfTime
from bluemoon.options import Target
from bluemoon.plans.planner import Plan
from bluemoon.statistics.intervals import Estimate, combined, with_parts

# The last columns of the table, after one for each hub. Row 0 is the start's, which may be a hub too.
END, PAYOFF, REWARD, TIME = range(-4, 0)
_WIDEST = 0.4  # the relative width of a leg's interval, up to which errors pass on about linearly
_ROOM = 0.9  # for Student's quantile, which is that of the leg with the fewest samples
_NEGLIGIBLE = 1e-3  # of the width allowed; a leg that can move the answer by less is not simulated
_SHARP_ERROR, _ROUGH_ERROR = 1.0, 1e5  # how far a guess may be off, in multiples of itself
_MOST_ROUNDS = 6  # of sharing out the precision among the legs; the shares settle in two or three
_NUDGE = 1e-4  # of a mean, to measure its effect: far above rounding, and small enough to be linear


class Leg(NamedTuple):
    """Its mean is added to the `columns` of a `row`. Without a `plan`, the `guess` is exact."""

    row: int
    columns: tuple[int, ...]
    guess: float
    plan: Plan | None = None
    is_sharp: bool = True  # whether the guess is a solution on the chain itself
    is_possible: bool = True  # whether that is certain. A sketch allows for timings that clocks may rule out
    part: object = None  # what an exact guess is, if constants can move it


def payoff_of(table: np.ndarray, forever: float | None) -> float:
    """The mean payoff from row 0. To stay among hubs for ever pays `forever`, or else the reward per unit of time.

    The hubs are eliminated one by one, without a subtraction.
    """
    table = table.copy()
    for hub in reversed(range(len(table))):
        row = table[hub]
        row[hub] = 0.0
        if leaving := row[:PAYOFF].sum():
            row /= leaving
        else:
            row[END], row[PAYOFF] = 1.0, row[REWARD] / row[TIME] if forever is None else forever
        for earlier in table[:hub][:, hub].nonzero()[0]:
            table[earlier] += table[earlier, hub] * row
            table[earlier, hub] = 0.0
    return float(table[0, PAYOFF])


def no_way_known(ceiling: float, context: Context) -> Estimate:
    context.monitor.warn("the scout found no way to the goal from where some runs settle, but there may be one")
    return Estimate(0.0, ceiling=ceiling, seen=False, trusted=False)


def renewal_plan(rows: int, legs: Sequence[Leg], forever: float | None, ceiling: float, whole: bool) -> Plan:
    """Unless the legs come from the `whole` chain, some may be missing, and a hub may only seem to be never left."""
    legs = [leg for leg in legs if leg.guess > 0]
    simulated = np.array([leg.plan is not None for leg in legs], np.bool_)
    guess_errors = np.array([_SHARP_ERROR if leg.is_sharp else _ROUGH_ERROR for leg in legs])

    def answer(means: np.ndarray, forever: float | None = forever) -> float:
        table = np.zeros((rows, rows + 4))
        for leg, mean in zip(legs, means, strict=True):
            table[leg.row, list(leg.columns)] += mean
        with np.errstate(all="ignore"):
            return payoff_of(table, forever)

    def plan(target: Target, context: Context) -> Estimate:
        means, found = np.array([leg.guess for leg in legs]), dict[int, Estimate]()
        value = answer(means)
        if not whole and (not value or (forever is not None and math.isnan(answer(means, math.nan)))):
            return no_way_known(ceiling, context)
        if value != forever and not value < math.inf:
            raise GoalTooRare
        for turn in range(_MOST_ROUNDS + 1):
            if not 0 < (value := answer(means)) < math.inf:
                return Estimate(value)
            nudged = means * (1 + _NUDGE * np.eye(len(legs)))
            elasticities = np.array([(answer(row) / value - 1) / _NUDGE for row in nudged])
            sizes = np.abs(elasticities) * (np.abs(elasticities) > 1e-10) * simulated
            allowed = target.allowed_width(value) / value
            needed = set(np.flatnonzero(sizes * guess_errors > _NEGLIGIBLE * allowed).tolist()) | set(found)
            needed |= {
                number
                for number, leg in enumerate(legs)
                if not leg.is_possible
                and not abs(answer(means * (np.arange(len(legs)) != number)) / value - 1) < _NEGLIGIBLE * allowed
            }
            if not needed and (sizes.any() or not whole):  # an answer without a sample must be a proof
                needed = {int(np.argmax(sizes + simulated))}
            doubt = value * sum(size * guess_errors[n] for n, size in enumerate(sizes) if n not in needed)
            slopes = [elasticities[n] * value / means[n] for n in found]
            estimate = replace(combined(value, list(found.values()), slopes, float(doubt)), ceiling=ceiling)
            estimate = with_parts(
                estimate, ((leg.part, elasticities[n] * value) for n, leg in enumerate(legs) if leg.part)
            )
            if found and not estimate.grain:
                estimate = replace(estimate, grain=value * min(leg.grain / leg.value for leg in found.values()))
            done = estimate.width(target.confidence) <= allowed * value or not estimate.trusted or context.is_done
            if turn == _MOST_ROUNDS or (needed == set(found) and done):
                break
            for number in sorted(needed):
                width = min(_ROOM ** (turn + 1) * allowed / math.sqrt(sizes[number] * sizes.sum() or 1e-300), _WIDEST)
                leg_plan = legs[number].plan
                is_wide = number in found and found[number].width(target.confidence) > width * means[number]
                if leg_plan and (number not in found or (is_wide and not context.settings.samples)):
                    try:
                        found[number] = leg_plan(Target(target.confidence, width), context)
                    except OutOfTime:
                        if not found:
                            raise
                        return replace(estimate, value=answer(means), missed=(math.inf, math.inf), trusted=False)
                    if not found[number].seen:
                        return Estimate(0.0, ceiling=ceiling, seen=False, trusted=False)
                    means[number] = found[number].value
        return replace(estimate, value=min(value, ceiling))

    return plan
