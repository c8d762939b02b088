"""A plan turns a question into problems, and their estimates into the answer. Both engines' plans share this."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from bluemoon.batches.sampler import Sampler
from bluemoon.errors import Place, PropertyError
from bluemoon.estimation.context import Context
from bluemoon.estimation.problem import Problem
from bluemoon.importance.compositional import Composer
from bluemoon.model.checked import CheckedModel, RewardItem
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Literal, literal, negation
from bluemoon.model.quantities import Probability, Quantity, Reward, RewardUntil, Share, Until, Window, opposite
from bluemoon.model.questions import Question
from bluemoon.options import Target
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Estimate, combined, quotient, resting_on

Plan = Callable[[Target, Context], Estimate]
Sample = Callable[[Problem, Target, Context], Estimate]

ROUNDING_ROOM = 0.97  # parts are estimated a little more tightly than their shares require
_NEAR_CERTAIN = 0.99  # from this threshold on, the usual precision would not tell the value from 1
LIKELY = 0.9  # up to here, subtracting from 1 costs at most ten times the samples
_TRIAL_RUNS, _RUNS_AT_ONCE = 128, 16  # which tell that share to within 3 points, and soon end if it is far lower


def known(value: float) -> Plan:
    return lambda target, context: Estimate(float(value))


def flipped(plan: Plan, both_sides: bool) -> Plan:
    """One minus the estimate. With `both_sides`, a relative precision holds for the event and its opposite."""
    return lambda target, context: replace(plan(replace(target, both_sides=both_sides), context), flipped=True)


def in_two_stages(parts: Sequence[Plan], mixture: Callable[[list[float], Context], Plan], ceiling: float) -> Plan:
    """A weighted mean of the values of some `parts`. Given those, `mixture` plans it, anew for each seed."""

    def plan(target: Target, context: Context) -> Estimate:
        target = target.share(ROUNDING_ROOM / 2) if parts else target
        found = [part(target, context) for part in parts]
        if not all(part.seen for part in found):
            return Estimate(0.0, ceiling=ceiling, seen=False, trusted=False)
        return resting_on(mixture([part.value for part in found], context)(target, context), found)

    return plan


def goal_of(quantity: Quantity, place: Place) -> Expression:
    """The states that the quantity counts."""
    if isinstance(quantity, Probability | RewardUntil):
        return quantity.goal
    if isinstance(quantity, Share):
        return quantity.states
    return joined("|", map(_where_earned, quantity.rewards.items), False, place)


def _where_earned(item: RewardItem) -> Expression:
    if isinstance(item.value, Literal) and item.value.value > 0:
        return item.guard
    return operation("&", item.guard, operation(">", item.value, literal(0, item.place)))


def require_end(time: float, place: Place) -> None:
    if time == math.inf:
        raise PropertyError("a total reward cannot be estimated from finite runs; solve it numerically", place)


def _nearly_always_hits(problem: Problem, context: Context) -> bool:
    """By some plain runs. Either answer leads to a right plan, so a fault is left for a real run to meet."""
    sampler = Sampler(problem.simulator("nosplit", context), NO_SPLITTING)
    misses = 0
    for number in range(_TRIAL_RUNS // _RUNS_AT_ONCE):
        try:
            tally = sampler.batch(("likely", number), _RUNS_AT_ONCE, math.inf, context.spend).tally
        except WalkFailed:
            return False
        misses += _RUNS_AT_ONCE - (tally.hits if tally else 0)
        if misses > (1 - LIKELY) * _TRIAL_RUNS:
            return False
    return True


def _demands_near_certainty(question: Question) -> bool:
    """Such a requirement is about the rare opposite. Under a time bound the path alone says which side is rare."""
    quantity = question.quantity
    requirement = question.requirement
    if not requirement or isinstance(quantity, Reward) or requirement.threshold < _NEAR_CERTAIN:
        return False
    return not isinstance(quantity, Until) or quantity.window.unbounded


class Planner(ABC):
    """`sample` estimates one problem. A plan serves every seed, so it gets each one's own context later."""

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
        self._may_regenerate = not context.settings.whole_runs
        self._steps = 0

    def plan(self) -> Plan:
        question = self._question
        if question.divisor:
            plan = self._joint_ratio(question, question.divisor) or self._quotient(question, question.divisor)
        elif self._may_regenerate and _demands_near_certainty(question):
            plan = flipped(self._plan(opposite(question.quantity), question.place), both_sides=False)
        else:
            plan = self._plan(question.quantity, question.place)

        def charged(target: Target, context: Context) -> Estimate:
            context.steps += self._steps
            return plan(target, context)

        return charged

    @abstractmethod
    def _plan(self, quantity: Quantity, place: Place) -> Plan: ...

    def _joint_ratio(self, top: Question, bottom: Question) -> Plan | None:
        """A plan that estimates both from the same samples, if there is one."""
        return None

    def _single(self, problem: Problem) -> Plan:
        return partial(self._sample, problem)

    @property
    def _wants_both_sides(self) -> bool:
        """A requirement needs no relative precision on the far side, but plain sampling reads the flip from it."""
        return not (self._question.requirement and self._may_regenerate)

    def _opposite(self, problem: Problem, path: Until, until: Callable[[Until], Plan]) -> Plan:
        """The plan for a negated path. `problem` is that of the path itself, and `until` plans any other."""
        by_subtraction = flipped(self._single(problem), self._wants_both_sides)
        window = path.window
        if not (self._wants_both_sides and self._may_regenerate) or window.start > 0 or window.end == math.inf:
            return by_subtraction
        # Where the opposite is the rare side, it is the sum of its two ways: to become unsafe, or to wait to the end.
        waiting, unsafe = (operation("&", side, negation(path.goal)) for side in (path.safe, negation(path.safe)))
        ways = [until(Until(waiting, waiting, Window(window.end, window.end)))]
        ways += [] if isinstance(path.safe, Literal) else [until(Until(waiting, unsafe, window))]

        def plan(target: Target, context: Context) -> Estimate:
            if not _nearly_always_hits(problem, context):
                return by_subtraction(target, context)
            share = target.share(ROUNDING_ROOM / (1 if target.relative else len(ways)))
            parts = [way(share, context) for way in ways]
            return replace(combined(sum(part.value for part in parts), parts, [1.0] * len(parts)), ceiling=1)

        return plan

    def _composed(self, goal: Expression, start: list[int]) -> Expression:
        composer = Composer(self._model, start, self._monitor)
        return composer.importance(goal, self._settings.compose, self._settings.post)

    def _quotient(self, top: Question, bottom: Question) -> Plan:
        plans = self._plan(top.quantity, top.place), self._plan(bottom.quantity, bottom.place)

        def plan(target: Target, context: Context) -> Estimate:
            width = target.width if target.relative else 0.5
            while True:
                parts = [part(Target(target.confidence, width).share(ROUNDING_ROOM / 2), context) for part in plans]
                if parts[1].seen and not 0 < parts[1].point < math.inf:
                    raise PropertyError(f"the divisor is {parts[1].point:g}", bottom.place)
                estimate = quotient(*parts)
                allowed = target.allowed_width(estimate.value)
                if context.is_done or not estimate.trusted or estimate.width(target.confidence) <= allowed:
                    return estimate
                width = 0.9 * min(allowed / estimate.value, width)

        return plan
