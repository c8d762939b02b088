"""Answers for chains with long-lived modes, which no single run could leave often enough.

Each mode has a *hub*, a state that runs keep returning to. A run from the start or from a hub ends at the next hub, so
all runs are short. Each *leg* is one mean over such runs: the chance of ending at some hub, say, or the time taken. The
hubs then form a small chain, from which the answer follows, and its error from how much each leg moves it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.estimation.intervals import Estimate, combined
from bluemoon.estimation.plans import Plan
from bluemoon.estimation.problem import Run
from bluemoon.options import Target

# The last columns of the table, after one for each hub. Row 0 is the start's, which may be a hub too.
END, PAYOFF, REWARD, TIME = range(-4, 0)
_WIDEST = 0.4  # the relative width of a leg's interval, up to which errors pass on about linearly
_ROOM = 0.9  # for Student's quantile, which is that of the leg with the fewest samples
_NEGLIGIBLE = 1e-4  # of the width allowed; a leg that moves the answer by less is not simulated
_GUESS_ERROR = 10  # how many times too low such a leg's guess may be
_MOST_ROUNDS = 6
_NUDGE = 1e-4


class Leg(NamedTuple):
    """Its mean is added to the `columns` of a `row`. Without a `plan`, the `guess` is exact."""

    row: int
    columns: tuple[int, ...]
    guess: float
    plan: Plan | None = None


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


def renewal_plan(rows: int, legs: Sequence[Leg], forever: float | None, ceiling: float, exact: bool) -> Plan:
    """If the guesses come from an `exact` chain, then no leg is missing, and the answer may need no sample at all."""
    legs = [leg for leg in legs if leg.guess > 0]

    def answer(means: np.ndarray) -> float:
        table = np.zeros((rows, rows + 4))
        for leg, mean in zip(legs, means, strict=True):
            table[leg.row, list(leg.columns)] += mean
        with np.errstate(over="ignore"):
            return payoff_of(table, forever)

    def plan(target: Target, run: Run) -> Estimate:
        means, found = np.array([leg.guess for leg in legs]), dict[int, Estimate]()
        for turn in range(_MOST_ROUNDS + 1):
            if not 0 < (value := answer(means)) < math.inf:
                return Estimate(value, seen=exact or value > 0, trusted=exact or value > 0, ceiling=ceiling)
            nudged = means * (1 + _NUDGE * np.diag([leg.plan is not None for leg in legs]))
            elasticities = np.array([(answer(row) / value - 1) / _NUDGE for row in nudged])
            sizes, allowed = np.abs(elasticities) * (np.abs(elasticities) > 1e-10), target.allowed_width(value) / value
            needed = {int(n) for n in np.flatnonzero(sizes > _NEGLIGIBLE * allowed)} | set(found)
            if not needed and not exact:  # whatever the legs come to, the answer is the same, unless one is missing
                needed = {next(n for n, leg in enumerate(legs) if leg.plan)}
            doubt = value * _GUESS_ERROR * sum(size for n, size in enumerate(sizes) if n not in needed)
            slopes = [elasticities[n] * value / means[n] for n in found]
            estimate = replace(combined(value, list(found.values()), slopes, doubt), ceiling=ceiling)
            if found and not (exact or estimate.grain):
                estimate = replace(estimate, grain=value * min(leg.grain / leg.value for leg in found.values()))
            done = estimate.width(target.confidence) <= allowed * value or not estimate.trusted or run.stopped
            if turn == _MOST_ROUNDS or (needed == set(found) and done):
                break
            for number in sorted(needed):
                width = min(_ROOM ** (turn + 1) * allowed / math.sqrt(sizes[number] * sizes.sum() or 1e-300), _WIDEST)
                leg_plan = legs[number].plan
                if leg_plan and (number not in found or found[number].width(target.confidence) > width * means[number]):
                    found[number] = leg_plan(Target(target.confidence, width), run)
                    if not found[number].seen:
                        return Estimate(0.0, ceiling=ceiling, seen=False, trusted=False)
                    means[number] = found[number].value
        return replace(estimate, value=min(value, ceiling))

    return plan
