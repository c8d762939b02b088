"""Leaving out the variables that cannot influence a question, which is known as a cone-of-influence reduction."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from bluemoon.model.automaton import Automaton
from bluemoon.model.checked import FROZEN, CheckedModel, Command, Synchronisation, Variable
from bluemoon.model.derived import reward_rate, variables_in
from bluemoon.model.expressions import Expression, Label, Reading, walk
from bluemoon.model.ltl import state_formulas_of
from bluemoon.model.quantities import OverLtl, Reward, counts_steps
from bluemoon.model.questions import Question


def separate_ways(model: CheckedModel) -> list[Synchronisation]:
    """The synchronisations, with one of its own for each command that fires alone."""
    ways = []
    for way in model.synchronisations:
        if len(way.parts) == 1:
            ways += [replace(way, parts=((command,),)) for command in way.commands]
        else:
            ways.append(way)
    return ways


def influences(model: CheckedModel, formulas: Iterable[Expression]) -> list[int]:
    """The variables that bear on the future of the formulas."""
    ways = separate_ways(model)
    cone = _Cone(ways)
    if model.kind != "ctmc":
        # Only in a CTMC do commands not compete. Elsewhere, each that is enabled takes time or chance from the others.
        for number in range(len(ways)):
            cone.add_way(number)
    return sorted(cone.variables_behind(formulas))


class _Cone:
    """The search for a cone of influence.

    An expression depends on the variables that it reads. A variable depends on the values that are assigned to it, and
    on the guards and weights of the ways that assign them.
    """

    def __init__(self, ways: Sequence[Synchronisation]) -> None:
        self._ways = ways
        self._values_assigned_to = defaultdict[int, list[Expression]](list)
        self._ways_writing = defaultdict[int, set[int]](set)
        for number, way in enumerate(ways):
            for command in way.commands:
                for assignment in command.assignments:
                    self._values_assigned_to[assignment.variable].append(assignment.value)
                    self._ways_writing[assignment.variable].add(number)
        self._variables = set[int]()
        self._added_ways = set[int]()
        self._pending = list[Expression]()

    def add_way(self, number: int) -> None:
        """Note that it matters when this way fires."""
        if number in self._added_ways:
            return
        self._added_ways.add(number)
        for command in self._ways[number].commands:
            self._pending += [command.guard, *command.weights]

    def variables_behind(self, formulas: Iterable[Expression]) -> set[int]:
        """The variables that the formulas, and the ways added so far, depend on directly or through others."""
        self._pending += formulas
        seen = set[Expression]()
        while self._pending:
            node = self._pending.pop()
            if node in seen:
                continue
            seen.add(node)
            self._pending += node.operands
            if isinstance(node, Reading):
                self._add_variable(node.variable)
        return self._variables

    def _add_variable(self, variable: int) -> None:
        if variable in self._variables:
            return
        self._variables.add(variable)
        self._pending += self._values_assigned_to[variable]
        for number in self._ways_writing[variable]:
            self.add_way(number)


def sliced(model: CheckedModel, formulas: Iterable[Expression], actions: Container[str | None] = ()) -> CheckedModel:
    """A model in which the formulas behave the same over time, but whose other variables are frozen and hidden.

    The `actions` still happen, also where they change nothing that is left.
    """
    if model.automaton:
        return model
    kept = set(influences(model, formulas))
    variables = _frozen_but(model, kept)
    if variables == model.variables:
        return model
    ways = [way.mapped(lambda command: assigning_only(kept, command)) for way in separate_ways(model)]
    if model.kind == "ctmc":
        ways = [way for way in ways if way.action in actions or _assigns_anything(way)]
    return replace(model, variables=variables, synchronisations=tuple(ways))


def assigning_only(kept: Container[int], command: Command) -> Command:
    """The command without its assignments to variables that are not kept."""
    updates = []
    for update in command.updates:
        assignments = tuple(assignment for assignment in update.assignments if assignment.variable in kept)
        updates.append(replace(update, assignments=assignments))
    return replace(command, updates=tuple(updates))


def _assigns_anything(way: Synchronisation) -> bool:
    return any(command.assignments for command in way.commands)


def _frozen_but(model: CheckedModel, kept: set[int]) -> tuple[Variable, ...]:
    """The model's variables, with all marked as frozen but those at the `kept` positions."""
    variables = []
    for position, variable in enumerate(model.variables):
        if position in kept or variable.is_frozen:
            variables.append(variable)
        else:
            variables.append(replace(variable, name=FROZEN + variable.name))
    return tuple(variables)


def sliced_for(model: CheckedModel, question: Question, others: Iterable[Expression]) -> CheckedModel:
    """The model without what bears on neither the question nor the `others`, where that leaves the answer as it is."""
    if model.initial or question.origin or question.is_nested or not model.synchronisations:
        return model
    parts = [question]
    if question.divisor:
        parts.append(question.divisor)
    if any(counts_steps(part.quantity) for part in parts):  # any transition may be the next
        return model
    formulas = list(others)
    for part in parts:
        formulas += _formulas_of(part, model)
    if any(map(_has_label, formulas)):  # a label such as "deadlock" names states of the whole model
        return model
    return sliced(model, formulas, _rewarded_actions(parts))


def _formulas_of(question: Question, model: CheckedModel) -> list[Expression]:
    """The expressions over a state that the question's quantity is made of."""
    quantity = question.quantity
    if isinstance(quantity, OverLtl):
        formulas = state_formulas_of(quantity.formula)
    else:
        formulas = [field for field in vars(quantity).values() if isinstance(field, Expression)]
    if isinstance(quantity, Reward):
        formulas.append(reward_rate(quantity.rewards, model, question.place))
    return formulas


def _rewarded_actions(questions: Iterable[Question]) -> set[str | None]:
    actions = set[str | None]()
    for question in questions:
        if isinstance(question.quantity, Reward):
            actions.update(item.action for item in question.quantity.rewards.items)
    return actions


def _has_label(formula: Expression) -> bool:
    return any(isinstance(node, Label) for node in walk(formula))


class _Part(NamedTuple):
    """One part of an automaton's synchronisation, which is kept or left out as a whole."""

    edge: int  # the number of the synchronisation
    leader: int  # the number, among all parts, of the output edge that this one follows or is
    commands: tuple[Command, ...]
    written: set[int]  # the variables that it changes


def sliced_automaton(model: CheckedModel, formulas: Iterable[Expression]) -> CheckedModel:
    """The automaton without the edges and clocks that cannot influence the formulas, as a monitor's do not."""
    assert model.automaton
    parts = _parts_of_edges(model, model.automaton)
    kept_variables, kept_parts = _needed_by(formulas, parts)
    kept_clocks = [clock for clock, timer in enumerate(model.automaton.timers) if timer.flag in kept_variables]
    if len(kept_parts) == len(parts) or not kept_clocks:
        return model

    parts_by_edge = defaultdict(list)
    for number in sorted(kept_parts):
        part = parts[number]
        parts_by_edge[part.edge].append(part.commands)
    ways = [replace(model.synchronisations[edge], parts=tuple(kept)) for edge, kept in parts_by_edge.items()]
    return replace(
        model,
        variables=_frozen_but(model, kept_variables),
        synchronisations=tuple(ways),
        automaton=_renumbered(model.automaton, list(parts_by_edge), kept_clocks),
    )


def _parts_of_edges(model: CheckedModel, automaton: Automaton) -> list[_Part]:
    """The parts of all synchronisations in one list."""
    parts = list[_Part]()
    for edge, way in enumerate(model.synchronisations):
        leader = len(parts)
        for commands in way.parts:
            written = {assignment.variable for command in commands for assignment in command.assignments}
            parts.append(_Part(edge=edge, leader=leader, commands=commands, written=written))
        clock = automaton.clock_of[edge]
        if clock is not None:
            parts[leader].written.add(automaton.timers[clock].flag)  # an expiry changes the clock
    return parts


def _needed_by(formulas: Iterable[Expression], parts: Sequence[_Part]) -> tuple[set[int], set[int]]:
    """The variables that the formulas depend on, and the numbers of the parts that they depend on.

    A variable needs each part that writes it, and that part's leader. A part needs all that it reads or writes.
    """
    parts_needed_for = defaultdict[int, set[int]](set)
    for number, part in enumerate(parts):
        for variable in part.written:
            parts_needed_for[variable] |= {number, part.leader}
    needed_variables = set[int]()
    needed_parts = set[int]()
    pending = variables_in(formulas)
    while pending:
        variable = pending.pop()
        needed_variables.add(variable)
        for number in parts_needed_for[variable] - needed_parts:
            needed_parts.add(number)
            touched = parts[number].written | _variables_read_by(parts[number].commands)
            pending |= touched - needed_variables
    return needed_variables, needed_parts


def _variables_read_by(commands: Iterable[Command]) -> set[int]:
    expressions = []
    for command in commands:
        expressions += [command.guard, *command.weights]
        expressions += [assignment.value for assignment in command.assignments]
    return variables_in(expressions)


def _renumbered(automaton: Automaton, edges: Sequence[int], clocks: Sequence[int]) -> Automaton:
    """The automaton with only these edges and clocks, which are numbered anew from 0."""
    new_edge = {old: new for new, old in enumerate(edges)}
    new_clock: dict[int | None, int | None] = {old: new for new, old in enumerate(clocks)}
    new_clock[None] = None  # a committed edge stays one
    clashes = [
        (new_edge[first], new_edge[second])
        for first, second in automaton.clashes
        if first in new_edge and second in new_edge
    ]
    return Automaton(
        timers=tuple(automaton.timers[clock] for clock in clocks),
        clock_of=tuple(new_clock[automaton.clock_of[edge]] for edge in edges),
        clashes=frozenset(clashes),
    )
