"""Where a clock is *live*: where an edge may yet wait for it before it is set again.

Elsewhere it can be stopped, which changes nothing that anyone sees. Without that, the clocks that all run at the start,
and each repair that is broken off, would tell states apart and keep the automaton from ever starting afresh.
"""

from collections.abc import Sequence
from dataclasses import replace

from bluemoon.chains.graph import UNREACHED
from bluemoon.importance.local import MOST_VALUATIONS, Projection, looked_up, valuations
from bluemoon.model.checked import Assignment, CheckedModel, Command, Synchronisation
from bluemoon.model.derived import joined, variables_of
from bluemoon.model.expressions import Expression, literal
from bluemoon.support.monitor import Monitor


def liveness(
    model: CheckedModel, flag: int, edges: Sequence[Command], commands: Sequence[Command], monitor: Monitor
) -> Expression:
    """Make an expression that is 1 where the clock with this flag may be live, and else 0.

    `edges` wait for the clock, and `commands` are all those of their module. If in doubt, it is live everywhere.
    """
    place = edges[0].place
    module = edges[0].module
    everywhere = literal(1, place)
    is_awaited = joined("|", (edge.guard for edge in edges), False, place)
    variables = _variables_behind(is_awaited, commands)
    is_local = all(model.variables[variable].module == module for variable in variables)
    if not variables or not is_local or valuations(model, variables) > MOST_VALUATIONS:
        return everywhere

    not_setting = tuple(_without_setting(command, flag) for command in commands)
    module_alone = replace(model, synchronisations=(Synchronisation("", (not_setting,)),))
    steps_until_awaited = Projection(module_alone, variables, monitor).steps(is_awaited)
    if steps_until_awaited is None:
        return everywhere
    is_live = steps_until_awaited != UNREACHED
    if is_live.all():
        return everywhere
    return looked_up(model, sorted(variables), is_live.astype(int), place)


def _variables_behind(expression: Expression, commands: Sequence[Command]) -> frozenset[int]:
    """Find the variables that an expression reads, and all that the commands work those out from."""
    assignments = list[Assignment]()
    for command in commands:
        for update in command.updates:
            assignments += update.assignments
    variables = variables_of(expression)
    while True:
        sources = [variables_of(assignment.value) for assignment in assignments if assignment.variable in variables]
        widened = variables.union(*sources)
        if widened == variables:
            return variables
        variables = widened


def _without_setting(command: Command, flag: int) -> Command:
    """The command without those of its updates that set the clock with this flag."""
    updates = []
    for update in command.updates:
        if all(assignment.variable != flag for assignment in update.assignments):
            updates.append(update)
    return replace(command, updates=tuple(updates))
