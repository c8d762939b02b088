"""A plan turns a question into problems, and their estimates into the answer. Both engines' plans share this."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Generic, TypeVar

from bluemoon.batches.sampler import Sampler
from bluemoon.errors import NegativeReward, Place, PropertyError
from bluemoon.estimation.context import Context
from bluemoon.estimation.problem import Problem
from bluemoon.importance.compositional import Composer
from bluemoon.model.checked import CheckedModel, RewardItem, RewardStructure
from bluemoon.model.derived import gains_and_losses, joined, operation
from bluemoon.model.expressions import Expression, Literal, literal, negation
from bluemoon.model.quantities import Next, OverLtl, Quantity, Reward, RewardUntil, Share, Until, Window, opposite
from bluemoon.model.questions import Question
from bluemoon.options import Target
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Estimate, combined, difference, quotient, resting_on

Plan = Callable[[Target, Context], Estimate]
Sample = Callable[[Problem, Target, Context], Estimate]
OwnProblem = TypeVar("OwnProblem", bound=Problem)

ROUNDING_ROOM = 0.97  # parts are estimated a little more tightly than their shares require
_NEAR_CERTAIN = 0.99  # from this threshold on, the usual precision would not tell the value from 1
LIKELY = 0.9  # up to here, subtracting from 1 costs at most ten times the samples
_REFINEMENT = 5  # at most, from one round to the next, since a rough difference may be near 0 by chance
_MOST_REFINEMENT = 25  # of the precision, which takes 600 times the samples
_TRIAL_RUNS = 128  # which tell that share to within 3 points
_RUNS_AT_ONCE = 16  # of those, so that they soon end if it is far lower


def known(value: float) -> Plan:
    """The plan for a value that needs no sample."""
    return lambda target, context: Estimate(float(value))


def unseen(ceiling: float) -> Estimate:
    """The estimate of a value about which nothing is known, but that it is at most the `ceiling`."""
    return Estimate(0.0, ceiling=ceiling, seen=False, trusted=False)


def widened(estimate: Estimate, margin: float) -> Estimate:
    """The estimate with an interval that is wider by this `margin` on either side."""
    below, above = estimate.missed
    return replace(estimate, missed=(below + margin, above + margin))


def flipped(plan: Plan, both_sides: bool) -> Plan:
    """The plan for one minus an estimate. With `both_sides`, a relative precision holds for either."""

    def subtracted(target: Target, context: Context) -> Estimate:
        estimate = plan(replace(target, both_sides=both_sides), context)
        return replace(estimate, flipped=True)

    return subtracted


def in_two_stages(parts: Sequence[Plan], mixture: Callable[[list[float], Context], Plan], ceiling: float) -> Plan:
    """The plan for a weighted mean of the values of some `parts`. Given those, `mixture` plans it for each seed."""

    def plan(target: Target, context: Context) -> Estimate:
        if parts:
            target = target.share(ROUNDING_ROOM / 2)
        found = [part(target, context) for part in parts]
        if not all(part.seen for part in found):
            return unseen(ceiling)
        second_stage = mixture([part.value for part in found], context)
        return resting_on(second_stage(target, context), found)

    return plan


def gains_less_losses(gains: Plan, losses: Plan) -> Plan:
    """The plan for a difference. The more its two sides cancel, the more precisely each is estimated."""

    def plan(target: Target, context: Context) -> Estimate:
        first_width = target.width if target.relative else 0.5
        width = first_width
        while True:
            share = Target(target.confidence, width)
            sides = gains(share, context), losses(share, context)
            estimate = difference(*sides)
            allowed = target.allowed_width(estimate.value)
            if context.is_done or not estimate.trusted or estimate.width(target.confidence) <= allowed:
                return estimate
            needed = 0.9 * allowed / math.hypot(*(side.value for side in sides))
            if width <= first_width / _MOST_REFINEMENT:
                context.monitor.warn("gains and losses nearly cancel, so ask for an absolute precision")
                return replace(estimate, trusted=False)
            width = min(max(needed, width / _REFINEMENT), 0.9 * width)

    return plan


def goal_of(quantity: Quantity, place: Place) -> Expression:
    """The states that the quantity counts."""
    assert not isinstance(quantity, OverLtl)
    if isinstance(quantity, Until | Next | RewardUntil):
        return quantity.goal
    if isinstance(quantity, Share):
        return quantity.states
    return joined("|", map(_where_earned, quantity.rewards.items), False, place)


def _where_earned(item: RewardItem) -> Expression:
    """The states in which this item of a reward structure is positive."""
    if isinstance(item.value, Literal) and item.value.value > 0:
        return item.guard
    return operation("&", item.guard, operation(">", item.value, literal(0, item.place)))


def require_end(time: float, place: Place) -> None:
    """Refuses a cumulative reward without a time bound."""
    if time == math.inf:
        raise PropertyError("a total reward cannot be estimated from finite runs; solve it numerically", place)


def _nearly_always_hits(problem: Problem, context: Context) -> bool:
    """Whether some plain runs find the problem's value above LIKELY.

    Either answer leads to a right plan, so a fault is left for a real run to meet.
    """
    sampler = Sampler(problem.simulator("nosplit", context), NO_SPLITTING)
    misses = 0
    for number in range(_TRIAL_RUNS // _RUNS_AT_ONCE):
        try:
            tally = sampler.batch(("likely", number), _RUNS_AT_ONCE, math.inf, context.spend).tally
        except WalkFailed:
            return False
        hits = tally.hits if tally else 0
        misses += _RUNS_AT_ONCE - hits
        if misses > (1 - LIKELY) * _TRIAL_RUNS:
            return False
    return True


def _demands_near_certainty(question: Question) -> bool:
    """Whether it has a requirement such as P>0.999, which is really about the rare opposite.

    Under a time bound the path alone says which side is rare.
    """
    quantity = question.quantity
    requirement = question.requirement
    if not requirement or isinstance(quantity, Reward):
        return False
    has_time_bound = isinstance(quantity, Until) and not quantity.window.unbounded
    return requirement.threshold >= _NEAR_CERTAIN and not has_time_bound


class Planner(ABC, Generic[OwnProblem]):
    """Makes the plan for one question, which may start from so many `origins`.

    `sample` estimates one problem. A plan serves every seed, so it gets each one's own context later.
    """

    def __init__(self, model: CheckedModel, question: Question, origins: int, sample: Sample, context: Context) -> None:
        if origins != 1:
            raise PropertyError(
                f"an estimate starts from one state, but there are {origins:,} to start from; narrow the initial"
                " states down to one, or choose one with filter(state, ..., condition)",
                question.place,
            )
        self._model = model
        self._question = question
        self._sample = sample
        self._settings = context.settings
        self._monitor = context.monitor
        self._may_regenerate = not context.settings.whole_runs  # whether runs may be cut into cycles and legs
        self._steps = 0  # that planning has taken

    def plan(self) -> Plan:
        """The plan for the whole question. Each estimate is charged with the steps that planning took."""
        question = self._question
        if question.divisor:
            plan = self._joint_ratio(question, question.divisor) or self._quotient(question, question.divisor)
        elif self._may_regenerate and _demands_near_certainty(question):
            plan = flipped(self._plan(opposite(question.quantity), question.place), both_sides=False)
        else:
            plan = self._plan_of_any_sign(question.quantity, question.place)

        def charged(target: Target, context: Context) -> Estimate:
            context.steps += self._steps
            return plan(target, context)

        return charged

    @abstractmethod
    def _plan(self, quantity: Quantity, place: Place) -> Plan:
        """The plan for one quantity that has no negative reward, and no LTL formula. Errors point to the `place`."""

    @abstractmethod
    def _has_losses(self, rewards: RewardStructure) -> bool | None:
        """Whether some of the rewards are negative, or None if only the runs can tell."""

    def _plan_of_any_sign(self, quantity: Quantity, place: Place) -> Plan:
        """The plan for one quantity, whose gains and losses are estimated apart if it has both."""
        if not isinstance(quantity, Reward):
            return self._plan(quantity, place)
        has_losses = self._has_losses(quantity.rewards)
        if has_losses is False:
            return self._plan(quantity, place)

        @cache
        def by_sides() -> Plan:
            sides = [replace(quantity, rewards=side) for side in gains_and_losses(quantity.rewards)]
            return gains_less_losses(*(self._plan(side, place) for side in sides))

        if has_losses:
            return by_sides()
        try:
            as_a_whole = self._plan(quantity, place)
        except NegativeReward:
            return by_sides()

        def plan(target: Target, context: Context) -> Estimate:
            try:
                return context.keep(context.attempt(partial(as_a_whole, target, context)))
            except NegativeReward:
                return by_sides()(target, context)

        return plan

    def _joint_ratio(self, top: Question, bottom: Question) -> Plan | None:
        """A plan that estimates both sides of a quotient from the same samples, if there is one."""
        return None

    def _single(self, problem: OwnProblem) -> Plan:
        """The plan for the value of just this problem."""
        return partial(self._sample, problem)

    @property
    def _wants_both_sides(self) -> bool:
        """Whether one minus an estimate must meet the relative precision too.

        A requirement needs none on the far side, but plain sampling reads from this that the estimate is flipped.
        """
        return not (self._question.requirement and self._may_regenerate)

    def _for_path(self, plan: Plan, path: Until) -> Plan:
        """The plan for the path, given that for the chance of reaching its goal."""
        if path.negated:
            return flipped(plan, self._wants_both_sides)
        return plan

    def _opposite(self, problem: OwnProblem, path: Until, until: Callable[[Until], Plan]) -> Plan:
        """The plan for a negated path. `problem` is that of the path itself, and `until` plans any other."""
        by_subtraction = flipped(self._single(problem), self._wants_both_sides)
        window = path.window
        has_plain_deadline = window.start == 0 and window.end < math.inf
        if not (self._wants_both_sides and self._may_regenerate and has_plain_deadline):
            return by_subtraction

        # Where the opposite is the rare side, it is the sum of its two ways: to wait to the end, or to become unsafe.
        waiting = operation("&", path.safe, negation(path.goal))
        unsafe = operation("&", negation(path.safe), negation(path.goal))
        ways = [until(Until(waiting, waiting, Window(window.end, window.end)))]
        if not isinstance(path.safe, Literal):
            ways.append(until(Until(waiting, unsafe, window)))

        def plan(target: Target, context: Context) -> Estimate:
            if not _nearly_always_hits(problem, context):
                return by_subtraction(target, context)
            sharers = 1 if target.relative else len(ways)  # a relative width of each part holds for their sum
            parts = [way(target.share(ROUNDING_ROOM / sharers), context) for way in ways]
            total = combined(sum(part.value for part in parts), parts, [1.0] * len(parts))
            return replace(total, ceiling=1)

        return plan

    def _composed(self, goal: Expression, start: list[int]) -> Expression:
        """The compositional importance function for this goal."""
        composer = Composer(self._model, start, self._monitor)
        return composer.importance(goal, self._settings.compose, self._settings.post)

    def _quotient(self, top: Question, bottom: Question) -> Plan:
        """The plan for a quotient, from independent estimates of its two sides."""
        top_plan = self._plan_of_any_sign(top.quantity, top.place)
        bottom_plan = self._plan_of_any_sign(bottom.quantity, bottom.place)

        def plan(target: Target, context: Context) -> Estimate:
            # An absolute precision can be shared out only once the value is roughly known.
            width = target.width if target.relative else 0.5
            while True:
                share = Target(target.confidence, width).share(ROUNDING_ROOM / 2)
                dividend = top_plan(share, context)
                divisor = bottom_plan(share, context)
                if divisor.seen and not 0 < divisor.point < math.inf:
                    raise PropertyError(f"the divisor is {divisor.point:g}", bottom.place)
                estimate = quotient(dividend, divisor)
                allowed = target.allowed_width(estimate.value)
                if context.is_done or not estimate.trusted or estimate.width(target.confidence) <= allowed:
                    return estimate
                width = 0.9 * min(allowed / abs(estimate.value), width)

        return plan
