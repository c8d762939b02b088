"""Getting pilots to the goal for the first time, by a way from which the right one can be learnt."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bluemoon.learning.ceiling import Ceiling
from bluemoon.learning.census import forgets_early
from bluemoon.learning.rounds import Rounds, Trial

_USUAL_RISE = 25.0  # of the value's logarithm from the usual states to the goal, as for a chance of 1e-11
# The share of the usual states that are nearest to the goal; and how many states, and steps between, it takes to tell.
_TAIL, _LEAST_STATES, _LEAST_TAIL = 0.01, 300, 3
_STEEPER = 1.6  # from one slope to the next. Pilots reach the goal by a fair route within about this factor
# At most. Ten changes of the slope make it a hundred times as steep, as for a chance far below 1e-300.
_PUSHES, _PUSHES_UNDER_DEADLINE, _EASINGS, _APPROACHES = 10, 6, 7, 12
_FIRST_GENERATIONS = 1500  # of a push. Under too gentle a slope a population would stay among the usual states for ever
_LONGER = 5  # times the paths under the last slope, for those under a gentler one
_ROUNDS_OF_APPROACH = 8  # under one leniency, at most. A function that was not learnt would only get worse under less
_STEEPER_VALUES = 1.25  # under the next leniency. The values level off on the way, so they change less than it does
_BETTER = 3.0  # times the last gain, for an even gentler slope to be tried
_ENOUGH_HITS = 0.003  # of the gains under leniency, for the next pilots to reach the goal itself


def ways_to_first_hits(rounds: Rounds) -> list[Callable[[], Trial]]:
    """The ways to begin, in the order to try them. Each gives a trial, which gains nothing if it found no goal."""
    slope = _likely_slope(rounds)
    horizon = rounds.dynamics.horizon
    if not horizon.scale or rounds.dynamics.rules.bounds.closes == math.inf:
        return [partial(_pushed, rounds, slope, _PUSHES)]
    approached = partial(_approached, rounds, slope)
    if horizon.opens == horizon.closes:
        return [approached, partial(_pushed, rounds, slope, _PUSHES)]
    return [partial(_pushed, rounds, slope, _PUSHES_UNDER_DEADLINE), approached]


def _likely_slope(rounds: Rounds) -> float:
    """That of the value's logarithm by the distance. Plain runs show it where the tail is geometric."""
    distances = rounds.workspace.distances(rounds.census.usual)
    near, far = np.quantile(distances, [_TAIL, 0.5]).tolist()
    slope = _USUAL_RISE / (far if far > 0 else 1.0)
    if len(distances) < _LEAST_STATES or far - near <= _LEAST_TAIL:
        return slope
    return float(np.clip(math.log(0.5 / _TAIL) / (far - near), slope, _STEEPER**2 * slope))


def _pushed(rounds: Rounds, slope: float, attempts: int) -> Trial:
    """Under the straight function that does best. Too steep a one is quick, but takes a direct and unlikely route."""
    for attempt in range(attempts):
        rounds.straighten(slope * _STEEPER ** (attempt + 1))
        best = rounds.explore(_FIRST_GENERATIONS * (1 + attempt))
        if best.value:
            break
    for easing in range(_EASINGS if best.value and not attempt else 0):
        rounds.straighten(slope / _STEEPER**easing)
        rounds.path_length = max(max(pilot.path_length for pilot in best.pilots), _LONGER)
        trial = rounds.explore(_LONGER * rounds.path_length)
        is_promising = trial.value > _BETTER * best.value and all(pilot.value for pilot in trial.pilots)
        best = max(best, trial, key=lambda one: one.value)
        if not is_promising:
            break
    rounds.adopt(best.simulator.network)
    return best


def _approached(rounds: Rounds, slope: float) -> Trial:
    """After learning to be near the goal at the deadline, with ever less leniency.

    A push alone cannot see that what is to arrive then must be sent on its way long before.
    """
    strict = rounds.dynamics
    rounds.straighten(slope, prefers_whole_runs=not forgets_early(rounds.census, strict, rounds.workspace))
    for attempt in range(_APPROACHES):
        rounds.aim(replace(strict, leniency=1 / (slope * _STEEPER**attempt)))
        trial = _learnt_with_leniency(rounds)
        if not trial.value:
            break
        if max(pilot.share_of_hits for pilot in trial.pilots) > _ENOUGH_HITS:
            break
        rounds.adopt(
            rounds.network.scaled(_STEEPER_VALUES)._replace(ceiling=Ceiling.flat(max(rounds.network.ceiling.top, 0.0)))
        )
    rounds.aim(strict)
    return rounds.explore()


def _learnt_with_leniency(rounds: Rounds) -> Trial:
    """The first trial whose pilots are even, and have stopped gaining much more than those before them."""
    best = math.inf
    for number in range(_ROUNDS_OF_APPROACH):
        trial = rounds.explore()
        if not trial.value:
            break
        rounds.fit()
        if trial.spread < math.inf and trial.value < _BETTER * best:
            break
        best = max(best, trial.value) if number else trial.value
    return trial
