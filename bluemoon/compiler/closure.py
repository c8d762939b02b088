"""Proving that a run has ended in all that matters, although some of its variables keep changing.

A *box* holds a span for each variable. It is *closed* if no command that might be enabled in it leads out of it, which
interval arithmetic can show.
"""

from collections.abc import Iterator, Sequence

from bluemoon.compiler.spans import Span, span_over
from bluemoon.model.checked import Assignment, CheckedModel, Command
from bluemoon.model.derived import variables_of
from bluemoon.model.expressions import Expression
from bluemoon.support.background import Tick

Box = list[tuple[int, int]]


def closure_of(model: CheckedModel, box: Box) -> Box:
    """A closed box around this one. A span that grows at all grows as far as it can, so that few rounds are needed."""
    box = list(box)
    has_grown = True
    while has_grown:
        has_grown = False
        for assignment in _possible_assignments(model, box):
            declared = model.variables[assignment.variable]
            low, high = box[assignment.variable]
            least, most = span_over(assignment.value, box)
            grown = declared.low if least < low else low, declared.high if most > high else high
            has_grown |= grown != (low, high)
            box[assignment.variable] = grown
    return box


def dead_box(model: CheckedModel, state: Sequence[int], goal: Expression, tick: Tick) -> Box | None:
    """A large closed box around the state, from within which no run enters the goal; or None if that is not shown."""
    declared = [(variable.low, variable.high) for variable in model.variables]
    read = variables_of(goal)

    def dead(box: Box) -> Box | None:
        tick()
        closed = closure_of(model, box)
        is_false = not span_over(goal, closed)[1]
        is_fixed = all(change.variable not in read for change in _possible_assignments(model, closed))
        return closed if is_false or is_fixed else None

    def widened(box: Box, variables: list[int]) -> Box:
        """Free all these variables at once if that will do, or else each half in turn."""
        freed = [declared[number] if number in variables else span for number, span in enumerate(box)]
        wider = dead(freed)
        if wider:
            return wider
        half = len(variables) // 2
        if half:
            return widened(widened(box, variables[:half]), variables[half:])
        return box

    first = dead([(number, number) for number in state])
    if first is None or span_over(goal, [(number, number) for number in state])[0]:
        return None
    return widened(first, [number for number, span in enumerate(first) if span != declared[number]])


def _possible_assignments(model: CheckedModel, box: Sequence[Span]) -> Iterator[Assignment]:
    for way in model.synchronisations:
        parts = [[command for command in part if _may_fire(command, box)] for part in way.parts]
        if not all(parts):
            continue
        updates = (update for part in parts for command in part for update in command.updates)
        for update in updates:
            if span_over(update.weight, box) != (0, 0):
                yield from update.assignments


def _may_fire(command: Command, box: Sequence[Span]) -> bool:
    return bool(span_over(command.guard, box)[1])
