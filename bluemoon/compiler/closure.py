"""Proving that a run has ended in all that matters, although some of its variables keep changing.

A *box* holds a span for each variable. It is *closed* if no command that might be enabled in it leads out of it, which
interval arithmetic can show. A closed box is thus an inductive invariant.
"""

from collections.abc import Iterator, Sequence

from bluemoon.compiler.spans import Box, may_hold, must_hold, span_over
from bluemoon.model.checked import Assignment, CheckedModel, Command
from bluemoon.model.derived import variables_of
from bluemoon.model.expressions import Expression
from bluemoon.support.background import Tick


def closure_of(model: CheckedModel, box: Box) -> Box:
    """A closed box around this one. A span that grows at all grows as far as it can, so that few rounds are needed."""
    box = list(box)
    has_grown = True
    while has_grown:
        has_grown = False
        for assignment in _possible_assignments(model, box):
            span = _span_after(assignment, model, box)
            if span != box[assignment.variable]:
                box[assignment.variable] = span
                has_grown = True
    return box


def _span_after(assignment: Assignment, model: CheckedModel, box: Box) -> tuple[int, int]:
    """The span of the assigned variable, with each end that the assignment may pass moved out to the declared bound."""
    variable = model.variables[assignment.variable]
    low, high = box[assignment.variable]
    least_assigned, most_assigned = span_over(assignment.value, box)
    if least_assigned < low:
        low = variable.low
    if most_assigned > high:
        high = variable.high
    return low, high


def dead_box(model: CheckedModel, state: Sequence[int], goal: Expression, tick: Tick) -> Box | None:
    """A large closed box around the state, from within which no run enters the goal; or None if that is not shown."""
    declared = [variable.bounds for variable in model.variables]
    read_by_goal = variables_of(goal)

    def dead_closure(box: Box) -> Box | None:
        """The closure of the box, if the goal is false all over it or cannot change in it."""
        tick()
        closed = closure_of(model, box)
        if not may_hold(goal, closed):
            return closed
        assignments = _possible_assignments(model, closed)
        if any(assignment.variable in read_by_goal for assignment in assignments):
            return None
        return closed

    def widened(box: Box, variables: list[int]) -> Box:
        """Free all these variables at once if the box then stays dead, or else each half of them in turn."""
        freed = list(box)
        for variable in variables:
            freed[variable] = declared[variable]
        wider = dead_closure(freed)
        if wider:
            return wider
        if len(variables) <= 1:
            return box
        middle = len(variables) // 2
        partly_widened = widened(box, variables[:middle])
        return widened(partly_widened, variables[middle:])

    point = [(number, number) for number in state]
    smallest = dead_closure(point)
    if smallest is None or must_hold(goal, point):
        return None
    confined = [variable for variable, span in enumerate(smallest) if span != declared[variable]]
    return widened(smallest, confined)


def _possible_assignments(model: CheckedModel, box: Box) -> Iterator[Assignment]:
    """The assignments that might be made from a state in the box."""
    for command in _possible_commands(model, box):
        for update in command.updates:
            if span_over(update.weight, box) != (0, 0):
                yield from update.assignments


def _possible_commands(model: CheckedModel, box: Box) -> Iterator[Command]:
    """The commands that might be enabled in the box, along with a partner in each other part of their way."""
    for way in model.synchronisations:
        parts = []
        for part in way.parts:
            parts.append([command for command in part if may_hold(command.guard, box)])
        if all(parts):
            for commands in parts:
                yield from commands
