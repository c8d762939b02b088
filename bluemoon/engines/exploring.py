"""The guided engine, which solves the part of the chain that matters."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.spans import span_over
from bluemoon.engines.backend import Backend
from bluemoon.engines.choice import Fallback
from bluemoon.engines.exploration_setup import Explorer
from bluemoon.engines.solving import UNDERFLOW, with_listing
from bluemoon.engines.steering import Steering
from bluemoon.errors import LimitError, Place, PropertyError, Source
from bluemoon.findings import Finding
from bluemoon.guided.bounds import Round, remaining_change, spaced
from bluemoon.guided.rewards import Earned, ceiling_of, earned_within
from bluemoon.guided.rounds import Ending
from bluemoon.guided.truncation import Truncation
from bluemoon.model.checked import CheckedModel, valuation_of
from bluemoon.model.derived import over_variables, reward_rate, state_reward
from bluemoon.model.expressions import Expression, literal
from bluemoon.model.operators import evaluate
from bluemoon.model.quantities import RewardAt, RewardUpTo, Until, Window
from bluemoon.model.questions import Question, Requirement
from bluemoon.numerical.checker import NO_GOAL
from bluemoon.numerical.solution import MARGIN, SCALE, SMALLEST_NORMAL
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.support.formatting import at_most
from bluemoon.support.monitor import Monitor, SlowSolving
from bluemoon.values import Interval

_INACCURATE = "the solver's own error is above the tolerance, so exploring more states would not help"
_TAIL = 1e-50  # how far a distribution is followed into its tails, while that is cheap
_CHEAP_STATES = 10**4  # of a round, which takes about a tenth of a second
_CHEAP_WORK = 1e8  # the same
_BRIEF_STATES = 10**5  # of a round, by which an exploration has taken a second or two
_BRIEF_WORK = 5e8  # the same


class _Bounded(NamedTuple):
    """A probability as a `result`, and what to warn of."""

    result: Finding
    warning: str | None = None


def solve(
    backend: Backend,
    question: Question | Expression,
    steering: Steering,
    fallback: Fallback | None,
    monitor: Monitor,
    *,
    briefly: bool = False,
) -> Finding:
    """Certain bounds on a probability or a reward. With `briefly`, it stops once a round has taken long."""
    explorer = Explorer(backend, steering, fallback, monitor)
    question, quantity = explorer.explorable(question)
    starts = explorer.starts(question.origin)
    if len(starts) > 1:
        advice = "choose one with filter(state, P=? [...], condition)"
        raise explorer.refusal(f"starts from one state, not {len(starts):,}: {advice}", question.expression.place)
    if isinstance(quantity, Until):
        return _probability(explorer, quantity, question.requirement, starts, briefly=briefly)
    return _reward(explorer, quantity, question, starts, briefly=briefly)


def solve_quickly(
    backend: Backend, question: Question | Expression, steering: Steering, fallback: Fallback | None, monitor: Monitor
) -> Finding | None:
    """What a brief exploration finds, if that is as accurate as the whole chain would be. Only then does it warn."""
    steering = replace(steering, tolerance=steering.tolerance or DEFAULT_TOLERANCE)
    with monitor.holding_warnings() as warnings:
        try:
            found = solve(backend, question, steering, fallback, monitor, briefly=True)
        except (LimitError, PropertyError):
            return None
    if found.details.at_limit and not found.converged:
        return None
    for warning in warnings:
        monitor.warn(warning)
    return found


# Probabilities


def _probability(
    explorer: Explorer, path: Until, requirement: Requirement | None, starts: np.ndarray, *, briefly: bool
) -> Finding:
    """Explores until the bounds on the path's probability agree, or decide the `requirement`."""
    model = explorer.backend.model
    monitor = explorer.monitor
    tolerance = explorer.steering.guided_tolerance
    is_mirrored = False  # whether the opposite is explored, since that has the digits which decide
    if requirement and requirement.is_near_one:
        requirement = requirement.mirrored
        is_mirrored = True
    safe = over_variables(path.safe, model)
    goal = over_variables(path.goal, model)
    path = Until(safe, goal, path.window, negated=path.negated != is_mirrored)

    def is_enough(latest: Round, cut: Truncation) -> bool:
        if latest.agrees(tolerance) or _verdict(requirement, latest) is not None:
            return True
        if briefly:
            return _is_long(latest)
        if explorer.fallback and _is_long(latest):
            _suggest_an_estimate(latest, monitor)
        return False

    if not path.negated and not _may_hold(path.goal, model):
        monitor.warn(NO_GOAL)
    known = _known_at_once(model, path, starts[0].tolist())
    if known is None:
        exploration = explorer.exploration(path, starts)
        ending = exploration.run(is_enough)
        rounds = exploration.rounds
    else:
        ending = Ending.ENOUGH
        rounds = [Round(1, SCALE * known, 0.0)]

    result, warning = _bounded(rounds, ending, tolerance)
    if requirement:
        verdict = _verdict(requirement, rounds[-1]) if rounds else None
        result, warning = _judged(result, verdict, ending)
    if warning:
        monitor.warn(warning)
    bounds = [latest.interval for latest in rounds]
    if is_mirrored and result.interval:
        result = replace(result, interval=_opposite(result.interval))
        bounds = list(map(_opposite, bounds))
    return _described(result, rounds, ending, explorer.steering, bounds)


def _verdict(requirement: Requirement | None, latest: Round) -> bool | None:
    """Whether the bounds of a round meet the requirement, if there is one and they decide it."""
    if not requirement:
        return None
    low, high = latest.interval
    if latest.kept:  # the value is then positive, even if its lower bound underflows
        low = max(low, math.ulp(0.0))
    return requirement.verdict((low, high))


def _suggest_an_estimate(latest: Round, monitor: Monitor) -> None:
    """Warns that the bounds are slow to close, unless an estimate has been suggested already."""
    if not any(isinstance(warning, SlowSolving) for warning in monitor.warnings):
        low, high = latest.interval
        monitor.warn(SlowSolving.because(f"after {latest.size:,} states the bounds are still {low:.1e} and {high:.1e}"))


def _may_hold(formula: Expression, model: CheckedModel) -> bool:
    """Whether the ranges of the variables leave room for it."""
    _, high = span_over(formula, [(variable.low, variable.high) for variable in model.variables])
    return bool(high)


def _known_at_once(model: CheckedModel, path: Until, start: list[int]) -> bool | None:
    """Whether every run is in the event or none is, if the start or the ranges of the variables tell that."""
    valuation = valuation_of(model.variables, start)
    if path.window.start == 0 and evaluate(path.goal, valuation):
        return not path.negated
    if _may_hold(path.goal, model) and path.window.end > 0 and evaluate(path.safe, valuation):
        return None
    return path.negated


def _bounded(rounds: list[Round], ending: Ending, tolerance: float) -> _Bounded:
    """What the last round says of the probability, given how the exploration has ended."""
    if not rounds:
        return _Bounded(Finding(status="stopped", interval=Interval(0.0, 1.0), method="guided"))
    latest = rounds[-1]
    low, high = latest.interval
    result = Finding(interval=latest.interval, method="guided")
    if latest.kept and high <= SMALLEST_NORMAL:
        return _Bounded(replace(result, status="underflow"), UNDERFLOW)
    if latest.agrees(tolerance):
        return _Bounded(replace(result, value=latest.value, converged=True))
    if ending in (Ending.STOPPED, Ending.LIMIT):
        stopped = replace(result, value=low or None, status="stopped")
        if latest.promised <= latest.kept:
            return _Bounded(stopped)
        sketched = (latest.kept + latest.promised) / SCALE
        return _Bounded(stopped, f"by a rough sketch of the model, the value is nearer {sketched:.1g}")
    if not low:
        warning = f"the exploration met no run in the event, whose probability is at most {at_most(high)}"
        return _Bounded(replace(result, status="not_seen"), warning)
    if ending is Ending.FUTILE:
        return _Bounded(replace(result, value=low, status="stopped"), _INACCURATE)
    if ending is Ending.SETTLED:
        to_come = max(remaining_change(rounds), latest.promised / latest.kept)
        warning = (
            f"the exploration's lower bound has settled, with an extrapolated {100 * to_come:.2g}%"
            f" still to come, but its upper bound is {at_most(high)}"
        )
    else:
        warning = "with this threshold the bounds stay apart, and the true value may be anywhere between them"
    return _Bounded(replace(result, value=low, status="lower_bound"), warning)


def _judged(result: Finding, verdict: bool | None, ending: Ending) -> _Bounded:
    """The result with the verdict on a requirement in place of its number."""
    if verdict is not None:
        return _Bounded(replace(result, value=verdict, status="ok", converged=True))
    open_result = replace(result, value=None, converged=False)
    if ending in (Ending.STOPPED, Ending.LIMIT):
        return _Bounded(replace(open_result, status="stopped"))
    return _Bounded(replace(open_result, status="undecided"), "the threshold lies between the bounds")


def _opposite(interval: Interval) -> Interval:
    """Bounds on one minus the value, rounded outwards."""
    low = 1 - interval.high
    if interval.high:
        low = math.nextafter(low, 0)
    return Interval(low, math.nextafter(1 - interval.low, 1))


# Rewards


def _reward(
    explorer: Explorer, reward: RewardAt | RewardUpTo, question: Question, starts: np.ndarray, *, briefly: bool
) -> Finding:
    """Grows the region as for a distribution, until the bounds agree or an unbounded reward settles."""
    model = explorer.backend.model
    steering = explorer.steering
    tolerance = steering.guided_tolerance
    requirement = question.requirement
    is_cumulative = isinstance(reward, RewardUpTo)
    if is_cumulative:
        rate = reward_rate(reward.rewards, model, question.place)
    else:
        rate = state_reward(reward.rewards, question.place)
    exploration = explorer.exploration(_staying(reward.time, question.place), starts)
    ceiling = ceiling_of(rate, model)
    earned = dict[Round, Earned]()

    def is_decided(interval: Interval) -> bool:
        has_verdict = requirement is not None and requirement.verdict(interval) is not None
        return has_verdict or interval.high - interval.low <= tolerance * interval.low

    def is_enough(latest: Round, cut: Truncation) -> bool:
        earned[latest] = earned_within(
            exploration.region,
            cut,
            latest,
            rate,
            ceiling,
            reward.time,
            is_cumulative,
            tolerance / MARGIN,
            explorer.monitor,
        )
        if is_decided(earned[latest].interval) or (briefly and _is_long(latest)):
            return True
        can_only_settle = ceiling == math.inf and steering.delta is None
        return can_only_settle and _is_deep(latest, tolerance) and _has_settled(earned, tolerance)

    ending = exploration.run(is_enough)
    if not earned:
        return Finding(status="stopped", method="guided")
    rounds = list(earned)
    value, interval = earned[rounds[-1]]
    result = Finding(value=value, interval=interval, converged=True, method="guided")
    if not is_decided(interval):
        has_settled = _has_settled(earned, tolerance)
        result = _as_lower_bound(result, interval, is_final=has_settled or ending is Ending.THRESHOLD)
        if ceiling == math.inf:
            warning = "the reward has no known bound, so this is a lower bound"
            explorer.monitor.warn(f"{warning}, which has settled" if has_settled else warning)
    if requirement:
        verdict = requirement.verdict(interval)
        is_open = verdict is None
        result = replace(result, value=verdict, status="undecided" if is_open else "ok", converged=not is_open)
    return _described(result, rounds, ending, steering, [found.interval for found in earned.values()])


def _has_settled(earned: dict[Round, Earned], tolerance: float) -> bool:
    """Whether the reward has stopped changing from one round to a far larger one, and little mass is lost."""
    *earlier, latest = spaced(list(earned))
    if not earlier:
        return False
    change = earned[latest].value - earned[earlier[-1]].value
    return abs(change) < tolerance * earned[latest].value and latest.lost <= tolerance * SCALE


def _as_lower_bound(result: Finding, interval: Interval, *, is_final: bool) -> Finding:
    """The result for a reward whose bounds stay apart. Unless that `is_final`, the exploration was stopped early."""
    lower = replace(result, value=interval.low or None, converged=False)
    if not is_final:
        return replace(lower, status="stopped")
    return replace(lower, status="lower_bound" if result.value else "not_seen")


# Distributions


def distribution(
    backend: Backend, time: float | None, steering: Steering, fallback: Fallback | None, monitor: Monitor
) -> Finding:
    """The distribution at a `time`.

    Once converged, it lists the states whose probabilities are right to the tolerance, which hold nearly all.
    """
    explorer = Explorer(backend, steering, fallback, monitor)
    if time is None:
        limit = "cannot find a steady state, but a property S=? [...] can be estimated"
        raise explorer.refusal(limit, None, estimable_as=("ss",))
    tolerance = steering.guided_tolerance
    place = Place(Source.of("<distribution>", ""), 0)
    exploration = explorer.exploration(_staying(time, place), explorer.starts(None))

    def is_enough(latest: Round, cut: Truncation) -> bool:
        assert exploration.snapshot
        is_deep = steering.delta is None and _is_deep(latest, tolerance)
        if latest.lost and not is_deep:
            return False
        return _accurate_states(exploration.snapshot.remaining, latest, tolerance) is not None

    ending = exploration.run(is_enough)
    if not exploration.snapshot:
        return Finding(status="stopped", method="guided")
    layout, states, masses = exploration.snapshot
    latest = exploration.rounds[-1]
    is_accurate = _accurate_states(masses, latest, tolerance)
    shown = masses * (1 - latest.noise) if is_accurate is None else masses * is_accurate
    is_listed = shown >= SMALLEST_NORMAL * SCALE
    missing = float((masses - shown * is_listed).sum() + latest.lost) / SCALE
    if is_accurate is None:
        result = _lower_bounds(missing, latest, ending, tolerance, monitor)
    else:
        result = Finding(converged=True, method="guided", truncated=missing or None)
    numbers = np.arange(np.count_nonzero(is_listed))
    result = with_listing(result, layout, states[is_listed], shown[is_listed] / SCALE, numbers)
    return _described(result, exploration.rounds, ending, steering)


def _accurate_states(masses: np.ndarray, latest: Round, tolerance: float) -> np.ndarray | None:
    """Which states have a mass that is right to the tolerance, provided that those hold all but that share."""
    is_accurate = (masses > 0) & (latest.lost <= (tolerance - 2 * latest.error) * masses)
    if masses[~is_accurate].sum() + latest.lost <= tolerance * SCALE:
        return is_accurate
    return None


def _lower_bounds(missing: float, latest: Round, ending: Ending, tolerance: float, monitor: Monitor) -> Finding:
    """The result for a distribution that has not converged, with a warning of how much may be `missing`."""
    missing = min((missing + latest.noise) * (1 + latest.noise), 1.0)
    monitor.warn(f"these probabilities are lower bounds, and up to {at_most(missing, 2)} is missing from them in all")
    if 2 * latest.error >= tolerance / 2:
        monitor.warn(_INACCURATE)
    is_final = ending in (Ending.SETTLED, Ending.THRESHOLD)
    return Finding(status="lower_bound" if is_final else "stopped", method="guided", truncated=missing or None)


# What all three share


def _staying(time: float, place: Place) -> Until:
    """The event that always holds, so that what falls short of it is the mass that has left the region by then."""
    return Until(literal(True, place), literal(False, place), Window(time, time), negated=True)


def _is_long(latest: Round) -> bool:
    """Whether the exploration has by now taken longer than a brief one may."""
    return latest.size > _BRIEF_STATES or latest.work > _BRIEF_WORK


def _is_deep(latest: Round, tolerance: float) -> bool:
    """Whether the region reaches far enough into the tails, or going further would no longer be cheap."""
    is_cheap = latest.size < _CHEAP_STATES and latest.work < _CHEAP_WORK
    return latest.lost <= _TAIL * tolerance * SCALE or not is_cheap


def _described(
    result: Finding, rounds: list[Round], ending: Ending, steering: Steering, bounds: Sequence[Interval] = ()
) -> Finding:
    """The result with how the exploration was steered, and with the size and the `bounds` of each round."""
    if steering.guide:
        importance = "guide"
    elif steering.ifun:
        importance = "adhoc"
    else:
        importance = "comp"
    details = replace(
        result.details,
        region_sizes=[latest.size for latest in rounds],
        region_bounds=bounds,
        at_limit=ending is not Ending.STOPPED,
    )
    return replace(result, importance=importance, details=details)
