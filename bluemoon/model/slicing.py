"""Leaving out the variables that cannot influence a question."""

from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import replace

from bluemoon.model.automaton import Automaton
from bluemoon.model.checked import FROZEN, CheckedModel, Command, Synchronisation, Update, Variable
from bluemoon.model.derived import reward_rate, variables_of
from bluemoon.model.expressions import Expression, Label, Reading, walk
from bluemoon.model.quantities import Next, Reward
from bluemoon.model.questions import Question


def separate_ways(model: CheckedModel) -> list[Synchronisation]:
    """The synchronisations, with one of its own for each command that fires alone."""
    ways = []
    for way in model.synchronisations:
        ways += [replace(way, parts=((command,),)) for command in way.commands] if len(way.parts) == 1 else [way]
    return ways


def influences(model: CheckedModel, formulas: Iterable[Expression]) -> list[int]:
    """The variables that bear on the future of the formulas."""
    ways = separate_ways(model)
    values = defaultdict(list)
    ways_writing = defaultdict(set)
    for number, way in enumerate(ways):
        for assignment in (a for command in way.commands for update in command.updates for a in update.assignments):
            values[assignment.variable].append(assignment.value)
            ways_writing[assignment.variable].add(number)
    # Only in a CTMC do commands not compete: elsewhere, each one that is enabled takes time or chance from the others.
    open_ways = set() if model.kind == "ctmc" else set(range(len(ways)))
    pending = list(formulas)
    seen = set[Expression]()
    found = set[int]()
    read_ways = set[int]()
    while pending or open_ways:
        for command in (command for number in open_ways for command in ways[number].commands):
            pending += [command.guard, *(update.weight for update in command.updates)]
        read_ways = read_ways | open_ways
        open_ways = set()
        while pending:
            node = pending.pop()
            if node not in seen:
                seen.add(node)
                pending += node.operands
                if isinstance(node, Reading) and node.variable not in found:
                    found.add(node.variable)
                    pending += values[node.variable]
                    open_ways |= ways_writing[node.variable] - read_ways
    return sorted(found)


def sliced(model: CheckedModel, formulas: Iterable[Expression], actions: Container[str | None] = ()) -> CheckedModel:
    """A model in which the formulas behave the same over time, but whose other variables are frozen and hidden.

    The `actions` still happen, also where they change nothing that is left.
    """
    kept = set(influences(model, formulas))
    if model.automaton or all(n in kept or v.is_frozen for n, v in enumerate(model.variables)):
        return model

    def cut(command: Command) -> Command:
        updates = (Update(u.weight, tuple(a for a in u.assignments if a.variable in kept)) for u in command.updates)
        return replace(command, updates=tuple(updates))

    ways = [way.mapped(cut) for way in separate_ways(model)]
    if model.kind == "ctmc":
        ways = [
            way
            for way in ways
            if way.action in actions or any(u.assignments for command in way.commands for u in command.updates)
        ]
    return replace(model, variables=_frozen_but(model, kept), synchronisations=tuple(ways))


def sliced_for(model: CheckedModel, question: Question, others: Iterable[Expression]) -> CheckedModel:
    """The model without what bears on neither the question nor the `others`, where that leaves the answer as it is."""
    if model.initial or question.origin or question.is_nested or not model.synchronisations:
        return model
    formulas = list(others)
    actions = set[str | None]()
    for part in filter(None, (question, question.divisor)):
        if isinstance(part.quantity, Next):  # any transition may be the next
            return model
        formulas += [side for side in vars(part.quantity).values() if isinstance(side, Expression)]
        if isinstance(part.quantity, Reward):
            formulas.append(reward_rate(part.quantity.rewards, model, part.place))
            actions.update(item.action for item in part.quantity.rewards.items)
    names_states = any(isinstance(node, Label) for formula in formulas for node in walk(formula))  # as "deadlock" does
    if names_states:
        return model
    return sliced(model, formulas, actions)


def sliced_automaton(model: CheckedModel, formulas: Iterable[Expression]) -> CheckedModel:
    """The automaton without the edges and clocks that cannot influence the formulas, as a monitor's do not."""
    assert model.automaton
    timers = model.automaton.timers
    clock_of = model.automaton.clock_of
    ways = model.synchronisations
    parts = [(edge, part) for edge, way in enumerate(ways) for part in way.parts]
    written = [{a.variable for c in part for update in c.updates for a in update.assignments} for _, part in parts]
    leaders = dict[int, int]()
    writers = defaultdict(list)
    for number, (edge, _) in enumerate(parts):
        if leaders.setdefault(edge, number) == number and (clock := clock_of[edge]) is not None:
            written[number].add(timers[clock].flag)  # an expiry changes the clock
        for variable in written[number]:
            writers[variable].append(number)
    kept = set[int]()
    taken = set[int]()
    pending = set[int]().union(*map(variables_of, formulas))
    while pending:
        kept.add(variable := pending.pop())
        for number in {n for writer in writers[variable] for n in (writer, leaders[parts[writer][0]])} - taken:
            taken.add(number)
            updates = [update for command in parts[number][1] for update in command.updates]
            read = [*(c.guard for c in parts[number][1]), *(u.weight for u in updates)]
            read += [assignment.value for update in updates for assignment in update.assignments]
            pending |= written[number].union(*map(variables_of, read)) - kept
    edges = {edge: new for new, edge in enumerate(edge for edge, number in leaders.items() if number in taken)}
    clocks = {clock: new for new, clock in enumerate(n for n, timer in enumerate(timers) if timer.flag in kept)}
    if len(taken) == len(parts) or not clocks:
        return model
    cut = defaultdict(list)
    for edge, part in (parts[number] for number in sorted(taken)):
        cut[edge].append(part)
    automaton = Automaton(
        tuple(timers[clock] for clock in clocks),
        tuple(None if (clock := clock_of[edge]) is None else clocks[clock] for edge in edges),
        frozenset((edges[a], edges[b]) for a, b in model.automaton.clashes if a in edges and b in edges),
    )
    less = tuple(replace(ways[edge], parts=tuple(cut[edge])) for edge in edges)
    return replace(model, variables=_frozen_but(model, kept), synchronisations=less, automaton=automaton)


def _frozen_but(model: CheckedModel, kept: set[int]) -> tuple[Variable, ...]:
    variables = enumerate(model.variables)
    return tuple(v if n in kept or v.is_frozen else replace(v, name=FROZEN + v.name) for n, v in variables)
