"""The value of a quantity, from a system of independent parts."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.errors import NotModular, Place
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import reward_rate, state_reward, variables_of
from bluemoon.model.expressions import Expression, Literal
from bluemoon.model.operators import evaluate
from bluemoon.model.quantities import LongRunReward, Quantity, RewardAt, RewardUntil, Share, Until
from bluemoon.modular.integrals import Integrand, integral
from bluemoon.modular.renewals import Asked, Cycles
from bluemoon.modular.system import System
from bluemoon.numerical.solution import ROUNDING, SMALLEST_NORMAL, Solution, kept_positive, require_finite

_WHAT_IT_GIVES = "it gives only S, R [ S ], values at one moment, and F and mean times of a goal that is never left"


class Value(NamedTuple):
    """A `number`, which is off by at most `margin`. The `error` is relative, and for a difference that of each side."""

    number: float
    error: float
    margin: float


def subject_of(quantity: Quantity, model: CheckedModel, place: Place) -> Expression:
    """The formula or the number over states that the quantity follows from."""
    match quantity:
        case Share(states, None):
            return states
        case LongRunReward(rewards):
            return reward_rate(rewards, model, place)
        case RewardAt(rewards):
            return state_reward(rewards, place)
        case Until(Literal(value=True), goal):
            return goal
        case RewardUntil(rewards, goal):
            if model.kind == "dtmc" or rewards.transition_items or variables_of(state_reward(rewards, place)):
                raise NotModular("it gives a reward until a goal only if that is a measure of continuous time", place)
            return goal
    raise NotModular(_WHAT_IT_GIVES, place)


def value_of(quantity: Quantity, system: System, tolerance: float, place: Place) -> Value:
    if isinstance(quantity, RewardUntil):
        _require_never_left(system, place)
        (time,), error = Cycles(system, tolerance).mean_time() if system.clock else _mean_time(system, tolerance)
        rate = float(evaluate(state_reward(quantity.rewards, place)))
        return _plain(time if time == math.inf else rate * time, error, system)
    if isinstance(quantity, Until):
        return _plain(*_probability(quantity, system, tolerance, place), system)

    time = quantity.time if isinstance(quantity, RewardAt) else math.inf
    if isinstance(quantity, Share):
        return _plain(*_side_at(system, time, 0, tolerance), system)
    gains, losses = (_plain(*_side_at(system, time, side, tolerance), system) for side in range(2))
    require_finite(np.array([gains.number, losses.number]))
    if SMALLEST_NORMAL <= max(gains.number, losses.number) < SMALLEST_NORMAL * system.largest:
        raise NotModular("the probabilities behind this reward are below the range of a double", place)
    if not (gains.number and losses.number):
        return gains if gains.number else losses._replace(number=-losses.number or 0.0)
    margin = gains.margin + losses.margin + ROUNDING * (gains.number + losses.number)
    return Value(gains.number - losses.number, max(gains.error, losses.error), margin)


def _plain(number: float, error: float, system: System) -> Value:
    """An error of the parts counts once for each group that shares a part."""
    total = error * system.most_alike
    return Value(float(number), total, total * abs(number) if total else 0.0)


def _side_at(system: System, time: float, side: int, tolerance: float) -> tuple[float, float]:
    """One of the system's two sides at a time, which may be infinite, and its relative error."""
    if not system.clock:
        distribution, error = system.ensemble.at(time)
        return system.sides_under(distribution)[side], error
    cycles = Cycles(system, tolerance)
    if time == math.inf:
        sides, error = cycles.long_run()
        return sides[side], error
    (value,), error = cycles.at(time, Asked.FAILS if side else Asked.HOLDS)
    return value, error


def _probability(until: Until, system: System, tolerance: float, place: Place) -> tuple[float, float]:
    window = until.window
    side = int(until.negated)
    if window.start != window.end:
        _require_never_left(system, place)
    if window.start == window.end or not system.clock:
        value, error = _side_at(system, window.end, side, tolerance)
    elif window.end == math.inf:
        value, error = Cycles(system, tolerance).ever()[side], 0.0
    elif window.start == 0:
        (value,), error = Cycles(system, tolerance).at(window.end, Asked.AVOIDED if side else Asked.REACHED)
    else:
        raise NotModular("under renewals, a window of time must begin at 0", place)
    return min(value, 1.0), error


def _require_never_left(system: System, place: Place) -> None:
    if not system.is_never_left():
        raise NotModular("the goal may be left again, so reaching it is no matter of one moment", place)


def _mean_time(system: System, tolerance: float) -> Solution:
    """The integral of the chance that the goal does not hold yet."""
    ensemble = system.ensemble
    _, never = system.sides_under(ensemble.at(math.inf).values)
    _, at_start = system.sides_under(ensemble.start)
    if never or not at_start:
        return Solution(np.array([math.inf if never else 0.0]))

    def integrand(distribution: np.ndarray) -> Integrand:
        _, not_yet = system.sides_under(distribution)
        is_underflow = not_yet < math.ulp(0.0) / ROUNDING
        return Integrand(np.array([not_yet]), 0.0 if is_underflow else not_yet * ensemble.horizon)

    values, error = integral(ensemble, integrand, tolerance).solution
    require_finite(values)
    return Solution(kept_positive(values, np.ones(1, np.bool_)), error)
