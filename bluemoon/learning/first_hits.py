"""Getting pilots to the goal for the first time, by a way from which the right one can be learnt.

There are two ways. To *push* is to steer by a straight function of the distance, which is made as steep as it takes. To
*approach* is first to learn the easier task of ending near the goal, and to make that ever stricter.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bluemoon.learning.ceiling import Ceiling
from bluemoon.learning.census import forgets_early
from bluemoon.learning.rounds import Candidate, Rounds

_USUAL_RISE = 25.0  # of the value's logarithm from the usual states to the goal, as for a chance of 1e-11
_TAIL = 0.01  # the share of the usual states that are nearest to the goal, which show how steeply chances fall
_LEAST_STATES = 300  # that it takes to tell where that tail begins
_LEAST_TAIL_LENGTH = 3  # the distance from the median to the tail that it takes to tell a slope

STEEPER = 1.6  # from one slope to the next. Pilots reach the goal by a fair route within about this factor
_MOST_PUSHES = 10  # which make the slope a hundred times as steep, as for a chance far below 1e-300
_MOST_PUSHES_UNDER_DEADLINE = 6  # fewer, since an approach is still to be tried
_FIRST_GENERATIONS = 1500  # of a push. Under too gentle a slope a population would stay among the usual states for ever
_MOST_EASINGS = 7  # which make the slope about 25 times as gentle
_LONGER = 5  # times the paths under the last slope, for those under a gentler one
_BETTER = 3.0  # times the last gain, for an even gentler slope or a further round to be tried

_MOST_APPROACHES = 12  # which make the leniency over a hundred times as small
_ROUNDS_OF_APPROACH = 8  # under one leniency, at most. A function that was not learnt would only get worse under less
_STEEPER_VALUES = 1.25  # under the next leniency. The values flatten on the way, so they change less than it does
_ENOUGH_HITS = 0.003  # of the gains under leniency, for the next pilots to reach the goal itself


def ways_to_first_hits(rounds: Rounds) -> list[Callable[[], Candidate]]:
    """Return the ways to begin, in the order to try them. Each gives a candidate, which gains 0 if it found no goal."""
    slope = _likely_slope(rounds)
    push = partial(_push, rounds, slope, _MOST_PUSHES)
    brief_push = partial(_push, rounds, slope, _MOST_PUSHES_UNDER_DEADLINE)
    approach = partial(_approach, rounds, slope)

    horizon = rounds.dynamics.horizon
    has_deadline = horizon.scale and rounds.dynamics.rules.bounds.closes < math.inf
    if not has_deadline:
        return [push]
    if horizon.opens == horizon.closes:  # the goal counts at just one moment
        return [approach, push]
    return [brief_push, approach]


def _likely_slope(rounds: Rounds) -> float:
    """Guess by how much the value falls with each step of the distance. Plain runs show that in a geometric tail."""
    distances = rounds.workspace.distances(rounds.census.usual)
    tail, median = np.quantile(distances, [_TAIL, 0.5]).tolist()
    usual_slope = _USUAL_RISE / median if median > 0 else _USUAL_RISE
    if len(distances) < _LEAST_STATES or median - tail <= _LEAST_TAIL_LENGTH:
        return usual_slope
    slope_of_tail = math.log(0.5 / _TAIL) / (median - tail)
    return float(np.clip(slope_of_tail, usual_slope, STEEPER**2 * usual_slope))


def _push(rounds: Rounds, slope: float, attempts: int) -> Candidate:
    """Find the straight function that does best, beginning just above this slope, and make it the present one."""
    for attempt in range(1, attempts + 1):
        rounds.straighten(slope * STEEPER**attempt)
        best = rounds.explore(generations=_FIRST_GENERATIONS * attempt)
        if best.gain:
            break
    if best.gain and attempt == 1:  # no gentler slope has been tried yet
        best = _ease(rounds, slope, best)
    rounds.adopt(best.simulator.network)
    return best


def _ease(rounds: Rounds, slope: float, best: Candidate) -> Candidate:
    """Try this slope and ever gentler ones while they gain far more than the `best` so far, and return the best of all.

    Too steep a function is quick, but takes a direct and unlikely route.
    """
    for easing in range(_MOST_EASINGS):
        rounds.straighten(slope / STEEPER**easing)
        longest_path = max(pilot.path_length for pilot in best.pilots)
        rounds.path_length = max(longest_path, _LONGER)
        gentler = rounds.explore(generations=_LONGER * rounds.path_length)
        is_far_better = gentler.gain > _BETTER * best.gain and all(pilot.gain for pilot in gentler.pilots)
        if gentler.gain > best.gain:
            best = gentler
        if not is_far_better:
            break
    return best


def _approach(rounds: Rounds, slope: float) -> Candidate:
    """Learn to be near the goal at the deadline with ever less leniency, and then try for the goal itself.

    A push alone cannot see that what is to arrive then must be sent on its way long before.
    """
    strict = rounds.dynamics
    rounds.straighten(slope, prefers_whole_runs=not forgets_early(rounds.census, strict, rounds.workspace))
    for attempt in range(_MOST_APPROACHES):
        leniency = 1 / (slope * STEEPER**attempt)
        rounds.aim(replace(strict, leniency=leniency))
        candidate = _learn_under_leniency(rounds)
        has_enough_hits = max(pilot.share_of_hits for pilot in candidate.pilots) > _ENOUGH_HITS
        if not candidate.gain or has_enough_hits:
            break
        steeper = rounds.network.scaled(_STEEPER_VALUES)
        ceiling = Ceiling.flat(max(rounds.network.ceiling.top, 0.0))
        rounds.adopt(steeper._replace(ceiling=ceiling))
    rounds.aim(strict)
    return rounds.explore()


def _learn_under_leniency(rounds: Rounds) -> Candidate:
    """Make rounds until the pilots are even and gain not much more than those before. Returns the last candidate."""
    earlier_gains: list[float] = []
    for _ in range(_ROUNDS_OF_APPROACH):
        candidate = rounds.explore()
        if not candidate.gain:
            break
        rounds.fit()
        is_even = candidate.spread < math.inf
        has_stopped_rising = candidate.gain < _BETTER * max(earlier_gains, default=math.inf)
        if is_even and has_stopped_rising:
            break
        earlier_gains.append(candidate.gain)
    return candidate
