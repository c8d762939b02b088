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
from bluemoon.modular.system import FAILS, GAINS, HOLDS, LOSSES, System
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
            is_by_steps = model.kind == "dtmc" or rewards.transition_items
            if is_by_steps or variables_of(state_reward(rewards, place)):
                raise NotModular("it gives a reward until a goal only if that is a measure of continuous time", place)
            return goal
    raise NotModular(_WHAT_IT_GIVES, place)


def value_of(quantity: Quantity, system: System, tolerance: float, place: Place) -> Value:
    """The value of a quantity, given the system of its `subject_of`. It raises NotModular if there is none."""
    if isinstance(quantity, RewardUntil):
        return _reward_until(quantity, system, tolerance, place)
    if isinstance(quantity, Until):
        probability, error = _probability(quantity, system, tolerance, place)
        return _with_margin(probability, error, system)
    if isinstance(quantity, Share):
        share, error = _side_at(system, math.inf, HOLDS, tolerance)
        return _with_margin(share, error, system)
    time = quantity.time if isinstance(quantity, RewardAt) else math.inf
    return _reward_at(time, system, tolerance, place)


def _reward_until(quantity: RewardUntil, system: System, tolerance: float, place: Place) -> Value:
    """The reward that is gained at a constant rate until the goal holds."""
    _require_never_left(system, place)
    if system.clock:
        (time,), error = Cycles(system, tolerance).mean_time()
    else:
        (time,), error = _mean_time(system, tolerance)
    rate = float(evaluate(state_reward(quantity.rewards, place)))
    if time == math.inf:  # even at the rate 0
        return _with_margin(time, error, system)
    return _with_margin(rate * time, error, system)


def _reward_at(time: float, system: System, tolerance: float, place: Place) -> Value:
    """The mean reward at a time, which may be infinite: the gains minus the losses."""
    gains = _with_margin(*_side_at(system, time, GAINS, tolerance), system)
    losses = _with_margin(*_side_at(system, time, LOSSES, tolerance), system)
    require_finite(np.array([gains.number, losses.number]))
    larger = max(gains.number, losses.number)
    if SMALLEST_NORMAL <= larger < SMALLEST_NORMAL * system.largest:
        raise NotModular("the probabilities behind this reward are below the range of a double", place)
    if not gains.number:
        return losses._replace(number=-losses.number or 0.0)  # and not -0.0
    if not losses.number:
        return gains
    return Value(
        number=gains.number - losses.number,
        error=max(gains.error, losses.error),
        margin=gains.margin + losses.margin + ROUNDING * (gains.number + losses.number),
    )


def _with_margin(number: float, error: float, system: System) -> Value:
    """The value of a number whose parts have this relative error. That counts for each group that shares a part."""
    total_error = error * system.most_alike
    margin = total_error * abs(number) if total_error else 0.0  # an exact infinity has none
    return Value(float(number), total_error, margin)


def _side_at(system: System, time: float, side: int, tolerance: float) -> tuple[float, float]:
    """One of the system's two sides at a time, which may be infinite, and its relative error."""
    if not system.clock:
        distribution, error = system.ensemble.at(time)
        return system.sides_under(distribution)[side], error
    cycles = Cycles(system, tolerance)
    if time == math.inf:
        sides, error = cycles.long_run()
        return sides[side], error
    asked = Asked.HOLDS if side == HOLDS else Asked.FAILS
    (value,), error = cycles.at(time, asked)
    return value, error


def _probability(until: Until, system: System, tolerance: float, place: Place) -> tuple[float, float]:
    """The probability of reaching the goal within a window of time or, if negated, of missing it; and its error."""
    window = until.window
    side = FAILS if until.negated else HOLDS
    is_one_moment = window.start == window.end
    if not is_one_moment:
        _require_never_left(system, place)
    if is_one_moment or not system.clock:
        value, error = _side_at(system, window.end, side, tolerance)
    elif window.end == math.inf:
        value = Cycles(system, tolerance).ever()[side]
        error = 0.0
    elif window.start == 0:
        asked = Asked.AVOIDED if until.negated else Asked.REACHED
        (value,), error = Cycles(system, tolerance).at(window.end, asked)
    else:
        raise NotModular("under renewals, a window of time must begin at 0", place)
    return min(value, 1.0), error


def _require_never_left(system: System, place: Place) -> None:
    if not system.is_never_left():
        raise NotModular("the goal may be left again, so reaching it is no matter of one moment", place)


def _mean_time(system: System, tolerance: float) -> Solution:
    """The mean time until the goal holds, as the integral of the chance that it does not hold yet."""
    ensemble = system.ensemble
    _, never = system.sides_under(ensemble.at(math.inf).values)
    _, at_start = system.sides_under(ensemble.start)
    if never:
        return Solution(np.array([math.inf]))
    if not at_start:
        return Solution(np.array([0.0]))

    def integrand(distribution: np.ndarray) -> Integrand:
        _, not_yet = system.sides_under(distribution)
        is_underflow = not_yet < math.ulp(0.0) / ROUNDING
        rest = 0.0 if is_underflow else not_yet * ensemble.horizon
        return Integrand(np.array([not_yet]), rest)

    values, error = integral(ensemble, integrand, tolerance).solution
    require_finite(values)
    return Solution(kept_positive(values, np.ones(1, np.bool_)), error)
