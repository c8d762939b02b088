"""Where a clock is *live*: where an edge may yet wait for it before it is set again.

Elsewhere it can be stopped, which changes nothing that anyone sees. Without that, the clocks that all run at the start,
and each repair that is broken off, would tell states apart and keep the automaton from ever starting afresh.
"""

from collections.abc import Sequence
from dataclasses import replace

from bluemoon.chains.graph import UNREACHED
from bluemoon.importance.local import MOST_VALUATIONS, Projection, looked_up, valuations
from bluemoon.model.checked import CheckedModel, Command, Synchronisation
from bluemoon.model.derived import joined, variables_of
from bluemoon.model.expressions import Expression, literal
from bluemoon.support.monitor import Monitor


def liveness(
    model: CheckedModel, flag: int, edges: Sequence[Command], commands: Sequence[Command], monitor: Monitor
) -> Expression:
    """1 where the clock with this flag may be live, and else 0. `commands` are those of the module of its `edges`."""
    place = edges[0].place
    awaited = joined("|", (edge.guard for edge in edges), False, place)
    always = literal(1, place)
    assignments = [a for command in commands for update in command.updates for a in update.assignments]
    read = variables_of(awaited)
    known = frozenset[int]()
    while read != known:
        known = read
        read = read.union(*(variables_of(a.value) for a in assignments if a.variable in read))
    is_local = all(model.variables[variable].module == edges[0].module for variable in read)
    if not read or not is_local or valuations(model, read) > MOST_VALUATIONS:
        return always
    keeping = tuple(
        replace(command, updates=tuple(u for u in command.updates if all(a.variable != flag for a in u.assignments)))
        for command in commands
    )
    steps = Projection(replace(model, synchronisations=(Synchronisation("", (keeping,)),)), read, monitor).steps(
        awaited
    )
    if steps is None or (steps != UNREACHED).all():
        return always
    return looked_up(model, sorted(read), (steps != UNREACHED).astype(int), place)
