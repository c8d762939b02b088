"""A plan turns a query into problems, and their estimates into the answer. This is what both engines' plans share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bluemoon.errors import PropertyError
from bluemoon.estimation.intervals import Estimate, combined, quotient, resting_on
from bluemoon.estimation.problem import Problem, Run
from bluemoon.estimation.queries import Query
from bluemoon.importance.compositional import Composer
from bluemoon.language.checked import CheckedModel
from bluemoon.language.derived import joined, operation
from bluemoon.language.expressions import Expression, Literal, Measure, literal, negation
from bluemoon.language.measures import Next, Until, Window, path_form, reward_form, reward_structure, threshold_of
from bluemoon.monitor import Monitor
from bluemoon.options import Settings, Target

Plan = Callable[[Target, Run], Estimate]
Sample = Callable[[Problem, Target, Run], Estimate]

ROUNDING_ROOM = 0.97  # parts are estimated a little more tightly than their shares require
_NEAR_CERTAIN = 0.99
LIKELY = 0.9  # up to here, subtracting from 1 costs at most ten times the samples


@dataclass(frozen=True)
class Task:
    """`sample` estimates one problem. Without `regenerate`, an expected reward is the mean over whole runs."""

    query: Query
    settings: Settings
    ifun: Expression | None
    sample: Sample
    regenerate: bool = True


def known(value: float) -> Plan:
    return lambda target, run: Estimate(float(value))


def flipped(plan: Plan, both_sides: bool) -> Plan:
    """One minus the estimate. With `both_sides`, a relative precision holds for the event and its opposite."""
    return lambda target, run: replace(plan(replace(target, both_sides=both_sides), run), flipped=True)


def in_two_stages(parts: Sequence[Plan], mixture: Callable[[list[float], Run], Plan], ceiling: float) -> Plan:
    """A weighted mean of the values of some `parts`. Given those, `mixture` plans it, anew for each seed."""

    def plan(target: Target, run: Run) -> Estimate:
        target = target.share(ROUNDING_ROOM / 2) if parts else target
        found = [part(target, run) for part in parts]
        if not all(part.seen for part in found):
            return Estimate(0.0, ceiling=ceiling, seen=False, trusted=False)
        return resting_on(mixture([part.value for part in found], run)(target, run), found)

    return plan


class Planner(ABC):
    def __init__(self, model: CheckedModel, task: Task, origins: int, monitor: Monitor) -> None:
        if origins != 1:
            raise PropertyError(
                f"an estimate starts from one state, but there are {origins:,} to start from; narrow the initial"
                " states down to one, or choose one with filter(state, ..., condition)",
                task.query.measure.place,
            )
        self._model, self._task, self._monitor = model, task, monitor
        self._steps = 0

    def plan(self) -> Plan:
        query = self._task.query
        if query.divisor:
            plan = self._joint_ratio(query.measure, query.divisor) or self._quotient(query.measure, query.divisor)
        elif self._task.regenerate and self._demands_near_certainty(query.measure):
            plan = flipped(self._measure(query.measure, complement=True), both_sides=False)
        else:
            plan = self._measure(query.measure, query.complement)

        def charged(target: Target, run: Run) -> Estimate:
            run.steps += self._steps
            return plan(target, run)

        return charged

    @abstractmethod
    def _measure(self, measure: Measure, complement: bool = False) -> Plan: ...

    def _joint_ratio(self, top: Measure, bottom: Measure) -> Plan | None:
        """A plan that estimates both from the same samples, if there is one."""
        return None

    @abstractmethod
    def _single(self, problem: Problem) -> Plan: ...

    @property
    def _wants_both_sides(self) -> bool:
        """A requirement needs no relative precision on the far side, but plain sampling reads the flip from it."""
        return not (self._task.query.measure.relation and self._task.regenerate)

    def _opposite(self, problem: Problem, path: Until, until: Callable[[Until], Plan]) -> Plan:
        """The plan for a negated path. `problem` is that of the path itself, and `until` plans any other."""
        by_subtraction, window = flipped(self._single(problem), self._wants_both_sides), path.window
        if not (self._wants_both_sides and self._task.regenerate) or window.start > 0 or window.end == math.inf:
            return by_subtraction
        # Where the opposite is the rare side, it is the sum of its two ways: to become unsafe, or to wait to the end.
        waiting, unsafe = (operation("&", side, negation(path.goal)) for side in (path.safe, negation(path.safe)))
        ways = [until(Until(waiting, waiting, Window(window.end, window.end)))]
        ways += [] if isinstance(path.safe, Literal) else [until(Until(waiting, unsafe, window))]

        def plan(target: Target, run: Run) -> Estimate:
            foresight = problem.foresight(run)
            if not foresight or foresight.value < LIKELY:
                return by_subtraction(target, run)
            share = target.share(ROUNDING_ROOM / (1 if target.relative else len(ways)))
            parts = [way(share, run) for way in ways]
            return replace(combined(sum(part.value for part in parts), parts, [1.0] * len(parts)), ceiling=1)

        return plan

    def _composed(self, measure: Measure, complement: bool, start: list[int]) -> Expression:
        settings, goal = self._task.settings, self._goal(measure, complement)
        return Composer(self._model, start, self._monitor).importance(goal, settings.compose, settings.post)

    def _goal(self, measure: Measure, complement: bool) -> Expression:
        """The states that the measure counts."""
        model, goal = self._model, measure.operands[0]
        if measure.operator == "P":
            path = path_form(measure, model.kind)
            goal = negation(path.goal) if isinstance(path, Next) and complement else path.goal
        elif measure.operator == "S":
            goal = negation(goal) if complement else goal
        else:
            items = reward_structure(measure, model).items
            earning = (operation("&", item.guard, operation(">", item.value, literal(0, item.place))) for item in items)
            goal = reward_form(measure, model.kind).goal or joined("|", earning, False, measure.place)
        return goal

    def _demands_near_certainty(self, measure: Measure) -> bool:
        """Such a requirement is about the rare opposite. Under a time bound the path alone says which side is rare."""
        if measure.operator == "R" or (threshold_of(measure) or 0) < _NEAR_CERTAIN:
            return False
        path = path_form(measure, self._model.kind) if measure.operator == "P" else None
        return not isinstance(path, Until) or path.window.unbounded

    def _quotient(self, top: Measure, bottom: Measure) -> Plan:
        plans = self._measure(top), self._measure(bottom)

        def plan(target: Target, run: Run) -> Estimate:
            width = target.width if target.relative else 0.5
            while True:
                parts = [part(Target(target.confidence, width).share(ROUNDING_ROOM / 2), run) for part in plans]
                if parts[1].seen and not 0 < parts[1].point < math.inf:
                    raise PropertyError(f"the divisor is {parts[1].point:g}", bottom.place)
                estimate = quotient(*parts)
                allowed = target.allowed_width(estimate.value)
                if run.stopped or not estimate.trusted or estimate.width(target.confidence) <= allowed:
                    return estimate
                width = 0.9 * min(allowed / estimate.value, width)

        return plan
