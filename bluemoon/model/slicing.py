"""Leaving out the variables that cannot influence a question."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from bluemoon.model.checked import HIDDEN, CheckedModel, Command, Synchronisation, Update
from bluemoon.model.expressions import Expression, Reading


def separate_ways(model: CheckedModel) -> list[Synchronisation]:
    """The synchronisations, with one of its own for each command that fires alone."""
    ways = []
    for way in model.synchronisations:
        ways += [replace(way, parts=((command,),)) for command in way.commands] if len(way.parts) == 1 else [way]
    return ways


def influences(model: CheckedModel, formulas: Iterable[Expression]) -> list[int]:
    """The variables that bear on the future of the formulas."""
    ways, values, ways_writing = separate_ways(model), defaultdict(list), defaultdict(set)
    for number, way in enumerate(ways):
        for assignment in (a for command in way.commands for update in command.updates for a in update.assignments):
            values[assignment.variable].append(assignment.value)
            ways_writing[assignment.variable].add(number)
    # Only in a CTMC do commands not compete: elsewhere, each one that is enabled takes time or chance from the others.
    open_ways = set() if model.kind == "ctmc" else set(range(len(ways)))
    pending, seen, found, read_ways = list(formulas), set[Expression](), set[int](), set[int]()
    while pending or open_ways:
        for command in (command for number in open_ways for command in ways[number].commands):
            pending += [command.guard, *(update.weight for update in command.updates)]
        read_ways, open_ways = read_ways | open_ways, set()
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                pending += node.operands
                if isinstance(node, Reading) and node.variable not in found:
                    found.add(node.variable)
                    pending += values[node.variable]
                    open_ways |= ways_writing[node.variable] - read_ways
    return sorted(found)


def sliced(model: CheckedModel, formulas: Iterable[Expression]) -> CheckedModel:
    """A model in which the formulas behave the same over time, but whose other variables are frozen and hidden."""
    kept = set(influences(model, formulas))
    if len(kept) == len(model.variables) or model.automaton:
        return model

    def cut(command: Command) -> Command:
        updates = (Update(u.weight, tuple(a for a in u.assignments if a.variable in kept)) for u in command.updates)
        return replace(command, updates=tuple(updates))

    ways = [replace(way, parts=tuple(tuple(map(cut, part)) for part in way.parts)) for way in separate_ways(model)]
    if model.kind == "ctmc":
        ways = [way for way in ways if any(u.assignments for command in way.commands for u in command.updates)]
    variables = (v if n in kept else replace(v, name=HIDDEN + v.name) for n, v in enumerate(model.variables))
    return replace(model, variables=tuple(variables), synchronisations=tuple(ways))
