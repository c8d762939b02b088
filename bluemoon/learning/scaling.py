"""Which inputs a fit works on, and how it standardises them.

Inputs differ widely in size, and some say nothing in the states at hand. So a fit works on standardised inputs, and
only on those that vary. Hundreds of parts would each need a weight in every unit. They act on the units only through a
few sums instead, whose terms are learnt too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bluemoon.learning.equations import Equations
from bluemoon.learning.inputs import (
    ABOVE_BOTTOM,
    AMOUNT,
    BELOW_TOP,
    CONSTANT,
    FIRST_HINT,
    GROUP,
    IS_AWAY,
    LOG_TIME_LEFT,
    LOG_TIME_TO_OPEN,
    TIME_LEFT,
    TIME_TO_OPEN,
    Encoding,
)
from bluemoon.learning.network import moment_of
from bluemoon.learning.stencils import NOW, Stencils
from bluemoon.learning.vectors import WIDTH
from bluemoon.support.jit import inlined, kernel

_REDUNDANT = 0.99  # a logarithm that correlates so well with its count adds nothing to it
_LEAST_DEVIATION = 0.2  # or an input that hardly varies would get a steep slope from noise
_LEAST_DEVIATION_OF_COUNT = 1.5  # the same for a count, which changes by whole numbers
_FEW_WEIGHTS = 800  # beyond which flags are summed, since a step of the fit costs the square of the weights' number
_MOST_FREE_WEIGHTS = 1600  # beyond which all other variables are summed too
_LEAST_SUMMED = 8  # flags. Fewer are each seen often enough to learn their own weights
_LEAST_NOVELTY = 0.02  # of a sum beside the others, as a share of its variance


class Survey(NamedTuple):
    """The inputs of some states, and how the moves out of those states change them."""

    inputs: np.ndarray  # a row for each state
    rises: np.ndarray  # for each input, the sum of the rates of the moves that raise it
    falls: np.ndarray  # the same for those that lower it
    drifts: np.ndarray  # for each state, the mean rate at which its distance from the goal changes


@inlined
def _survey_state(survey: Survey, equations: Equations, number: int) -> None:
    """Write the inputs of one stencil's state."""
    stencils = equations.stencils
    moment = moment_of(equations.horizon, stencils.facts[number, NOW])
    inputs = survey.inputs[number]
    inputs[CONSTANT] = 1
    inputs[TIME_LEFT] = moment.left
    inputs[LOG_TIME_LEFT] = moment.log_left
    inputs[TIME_TO_OPEN] = moment.to_open
    inputs[LOG_TIME_TO_OPEN] = moment.log_to_open

    own_row = stencils.first_rows[number]
    for entry in range(stencils.first_changes[own_row], stencils.first_changes[own_row + 1]):
        first_input = stencils.changes.inputs[entry]
        for position in range(GROUP):
            amount = stencils.changes.amounts[entry, position]
            if amount:
                inputs[first_input + position] += amount


@inlined
def _survey_move(survey: Survey, stencils: Stencils, number: int, row: int) -> None:
    """Add the move in one row of a stencil to the rises, the falls and that stencil's drift."""
    rate = stencils.rates[row]
    for entry in range(stencils.first_changes[row], stencils.first_changes[row + 1]):
        first_input = stencils.changes.inputs[entry]
        if first_input == FIRST_HINT:
            survey.drifts[number] += rate * stencils.changes.amounts[entry, AMOUNT]
        for position in range(GROUP):
            amount = stencils.changes.amounts[entry, position]
            if amount > 0:
                survey.rises[first_input + position] += rate
            elif amount < 0:
                survey.falls[first_input + position] += rate


@kernel
def _fill_survey(survey: Survey, equations: Equations) -> None:
    stencils = equations.stencils
    for number in range(equations.count_of_states):
        _survey_state(survey, equations, number)
        for row in range(stencils.first_rows[number] + 1, stencils.first_rows[number + 1]):
            _survey_move(survey, stencils, number, row)


def survey_of(equations: Equations, encoding: Encoding) -> Survey:
    """Return the survey of all states of the equations."""
    count = equations.count_of_states
    survey = Survey(
        inputs=np.zeros((count, encoding.size), np.float32),
        rises=np.zeros(encoding.size),
        falls=np.zeros(encoding.size),
        drifts=np.zeros(count),
    )
    _fill_survey(survey, equations)
    return survey


@dataclass(frozen=True, eq=False)
class Scaling:
    """How a fit treats each input. One that is neither `free` nor `summed` keeps the weights that it has."""

    means: np.ndarray  # of all inputs
    deviations: np.ndarray  # their standard deviations, within bounds
    is_flag: np.ndarray  # a mask of the inputs that are only ever 0 or 1
    free: np.ndarray  # the numbers of the inputs that get a weight of their own in each unit
    summed: np.ndarray  # the numbers of those that act only through a few learnt sums
    sums: np.ndarray  # each row weighs the flags so as to make a further input

    @property
    def knows_time(self) -> bool:
        """Whether the time is among the free inputs."""
        return bool(len(self.free) and self.free[0] < FIRST_HINT)

    @property
    def free_amounts(self) -> np.ndarray:
        """The numbers of the free inputs that are not flags."""
        return self.free[~self.is_flag[self.free]]


def scaling_of(survey: Survey, encoding: Encoding) -> Scaling:
    """Decide how to treat each input, going by the states of a survey."""
    means = survey.inputs.mean(axis=0)
    measured_deviations = survey.inputs.std(axis=0)
    is_used = _useful_inputs(survey, encoding, means, measured_deviations)
    is_variable = np.arange(encoding.size) >= FIRST_HINT + GROUP * encoding.hints
    is_flag = is_variable.copy()
    is_flag[encoding.counts[:, None] + np.arange(GROUP)] = False

    deviations = np.where(is_flag, 1.0, np.maximum(measured_deviations, _LEAST_DEVIATION))
    deviations[encoding.counts] = np.maximum(deviations[encoding.counts], _LEAST_DEVIATION_OF_COUNT)

    is_summed = np.zeros(encoding.size, bool)
    if is_used.sum() * WIDTH > _FEW_WEIGHTS:
        is_summed = is_used & is_flag
    if (is_used & ~is_summed).sum() * WIDTH > _MOST_FREE_WEIGHTS:
        is_summed = is_used & is_variable
    return Scaling(
        means=means,
        deviations=deviations,
        is_flag=is_flag,
        free=np.flatnonzero(is_used & ~is_summed),
        summed=np.flatnonzero(is_summed),
        sums=_telling_sums(survey, np.flatnonzero(is_used & is_flag)),
    )


def _useful_inputs(survey: Survey, encoding: Encoding, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return a mask of the inputs that vary among the states or along their moves, and say something of their own."""
    is_useful = (survey.rises + survey.falls > 0) | (deviations > 0)
    is_useful[CONSTANT] = False
    # A fit could give the goal any value while no state there has an equation, and then no pilot might ever enter it.
    is_useful[IS_AWAY] = deviations[IS_AWAY] > 0

    standardised = (survey.inputs - means) / np.where(deviations > 0, deviations, 1)
    amounts = encoding.counts + AMOUNT
    for logarithms in (encoding.counts + ABOVE_BOTTOM, encoding.counts + BELOW_TOP):
        correlations = (standardised[:, amounts] * standardised[:, logarithms]).mean(axis=0)
        is_useful[logarithms] &= np.abs(correlations) < _REDUNDANT
    return is_useful


def _telling_sums(survey: Survey, flags: np.ndarray) -> np.ndarray:
    """Return weights over all inputs for some sums of these flags that are likely to matter, a row for each.

    The sums count the flags alike, by how each bears on the distance from the goal, and by how it bears on the drift of
    that distance. Each effect matters the more, the longer the flag lasts. They are made uncorrelated, and scaled to a
    standard deviation of 1.
    """
    size = survey.inputs.shape[1]
    if len(flags) < _LEAST_SUMMED:
        return np.zeros((0, size))
    centred = survey.inputs[:, flags] - survey.inputs[:, flags].mean(axis=0)
    alike = np.ones(len(flags))
    by_effect = np.column_stack([alike, _effects_of_flags(survey, centred)])
    candidates = [by_effect]
    brevity = _brevity_of_flags(survey, flags)
    if brevity is not None:
        alike_and_by_distance = by_effect[:, :2]
        by_distance = by_effect[:, 1:2]
        candidates.append(alike_and_by_distance * brevity[:, None])
        candidates.append(by_distance * brevity[:, None] ** 2)

    weights = _principal_components(np.hstack(candidates))
    deviations = np.maximum((centred @ weights).std(axis=0), 1)
    sums = np.zeros((weights.shape[1], size))
    sums[:, flags] = (weights / deviations).T
    return sums


def _effects_of_flags(survey: Survey, centred: np.ndarray) -> np.ndarray:
    """Return a row for each flag, with its effects on the distance and on its drift. `centred` has the flags' values.

    It is a ridge regression that pulls each flag's effects towards those that all flags share.
    """
    count = centred.shape[1]
    largest_drift = np.abs(survey.drifts).max() or 1
    responses = np.column_stack([survey.inputs[:, FIRST_HINT], survey.drifts / largest_drift])
    responses -= responses.mean(axis=0)

    totals = centred @ np.ones(count)
    shared_effects = totals @ responses / max(totals @ totals, 1e-9)
    unexplained = responses - np.outer(totals, shared_effects)
    products = (centred.T @ centred).astype(np.float64)
    own_effects = linalg.solve(products + np.eye(count), centred.T @ unexplained, assume_a="pos")
    return np.asarray(shared_effects + own_effects)


def _brevity_of_flags(survey: Survey, flags: np.ndarray) -> np.ndarray | None:
    """Return for each flag the standardised logarithm of the rate at which it is cleared, or 0 if that is not known.

    Returns None if it is known of none.
    """
    values = survey.inputs[:, flags]
    times_set = np.abs(values - values.min(axis=0)).sum(axis=0)
    falls = survey.falls[flags]
    is_known = (times_set > 0) & (falls > 0)
    if not is_known.any():
        return None
    log_rates = np.log(falls[is_known] / times_set[is_known])
    brevity = np.zeros(len(flags))
    brevity[is_known] = (log_rates - log_rates.mean()) / (log_rates.std() + 0.1)
    return brevity


def _principal_components(columns: np.ndarray) -> np.ndarray:
    """Return orthogonal mixes of the columns, each with a mean square of 1. Those that add little are left out."""
    normalised = columns / (np.sqrt(np.mean(columns**2, axis=0)) + 1e-12)
    variances, mixes = np.linalg.eigh(normalised.T @ normalised / len(columns))
    components = normalised @ mixes[:, variances > _LEAST_NOVELTY]
    return np.asarray(components / np.sqrt(np.mean(components**2, axis=0)))
