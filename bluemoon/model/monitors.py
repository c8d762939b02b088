"""A *monitor*: one more variable, which holds the stage of a DFA while the model runs.

Commands read the state that they leave, so the variable lags by one state. The stage that a run is really in follows
from the variable and the present state together.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property

from bluemoon.errors import Place
from bluemoon.model.checked import MONITOR, Assignment, CheckedModel, Command, Synchronisation, Update, Variable
from bluemoon.model.derived import joined, operation, over_variables, variables_in
from bluemoon.model.dfa import ACCEPTED, REJECTED, START, Dfa
from bluemoon.model.expressions import Expression, Label, Literal, Operation, Reading, Type, literal, negation
from bluemoon.values import Scalar


class MonitorVariable:
    """The monitor of a `dfa`, as the next variable of a `model`.

    Its values are the stages that are still `open`, in the order of their progress: those from which the formula can
    yet be satisfied, and is not yet. If there is only one, the model needs no variable.
    """

    def __init__(self, dfa: Dfa, model: CheckedModel, place: Place) -> None:
        self._dfa = dfa
        self._model = model
        self._place = place
        self._atoms = [over_variables(atom, model) for atom in dfa.atoms]
        self.successors = dfa.successors()
        self.open = _by_progress(self.successors)
        self._reading = Reading(place, Type.INT, (), len(model.variables))

    @cached_property
    def is_accepted(self) -> Expression:
        """The formula that says that the path up to the present state has satisfied the DFA's."""
        return self.by_stage([self.leads_to(stage, {ACCEPTED}) for stage in self.open])

    @cached_property
    def is_alive(self) -> Expression:
        """The formula that says that it has done so, or can still do so."""
        return self.by_stage([self.leads_to(stage, {ACCEPTED, *self.open}) for stage in self.open])

    def leads_to(self, stage: int, targets: Collection[int]) -> Expression:
        """The states which take the DFA from a stage to one of the `targets`."""
        condition = self._transition(stage, lambda target: target in targets)
        assert condition
        return condition

    def by_stage(self, values: list[Expression]) -> Expression:
        """The expression that has one of these values for each open stage."""
        *earlier, chosen = values
        for number, value in reversed(list(enumerate(earlier))):
            chosen = _choice(operation("=", self._reading, number), value, chosen)
        return chosen

    def added(self, *, counts_steps: bool) -> CheckedModel:
        """The model with this variable. Unless the formula `counts_steps`, only the changes of its atoms move it."""
        model = self._model
        if len(self.open) == 1:
            return model
        first_value = self.open.index(START)
        name = f"{MONITOR} {len(model.variables)}"
        variable = Variable(name, Type.INT, low=0, high=len(self.open) - 1, initial=first_value, module=MONITOR)
        initial = model.initial
        if initial:
            initial = operation("&", initial, self.is_at_start)
        ways = self._stepping_ways(counts_steps=counts_steps)
        return replace(model, variables=(*model.variables, variable), synchronisations=tuple(ways), initial=initial)

    def _stepping_ways(self, *, counts_steps: bool) -> list[Synchronisation]:
        """The model's synchronisations, which now assign the variable too."""
        model = self._model
        step = Assignment(self._place, self._reading.variable, self._next_value())
        if model.automaton:
            ways = []
            for way, clock in zip(model.synchronisations, model.automaton.clock_of, strict=True):
                if clock is None:  # a series of committed edges is a part of the step that began it
                    ways.append(way)
                else:
                    ways.append(_stepping(way, step, watched=None))
            return ways
        if counts_steps:
            ways = [_stepping(way, step, watched=None) for way in model.synchronisations]
            return [*ways, self._loop_of_deadlocks(step)]
        watched = variables_in(self._atoms)
        return [_stepping(way, step, watched) for way in model.synchronisations]

    @property
    def is_at_start(self) -> Expression:
        """The formula that says that the variable has its first value."""
        if len(self.open) == 1:
            return literal(True, self._place)
        return operation("=", self._reading, self.open.index(START))

    def _next_value(self) -> Expression:
        """The variable's next value. Once the formula is settled that no longer matters, so it is the simplest."""
        numbers = {stage: number for number, stage in enumerate(self.open)}
        values = []
        for stage in self.open:
            next_number = self._transition(stage, numbers.get)
            values.append(next_number or literal(numbers[stage], self._place))
        return self.by_stage(values)

    def _transition(self, stage: int, value_of: Callable[[int], Scalar | None]) -> Expression | None:
        """The value of the stage that follows this one. Where that is None, the expression may have any value."""
        built: dict[int, Expression | None] = {}
        alike: dict[object, Expression | None] = {}  # so that equal branches are one node, and their choice vanishes
        for entry in self._entries_from(stage):
            if entry < 0:
                value = value_of(~entry)
                leaf = None if value is None else literal(value, self._place)
                built[entry] = alike.setdefault(value, leaf)
                continue
            atom, if_so, if_not = self._dfa.decisions[entry]
            first = built[if_so]
            second = built[if_not]
            if first and second:
                built[entry] = alike.setdefault((atom, first, second), _choice(self._atoms[atom], first, second))
            else:
                built[entry] = first or second
        return built[self._dfa.roots[stage]]

    def _entries_from(self, stage: int) -> list[int]:
        """The DFA's entries that the transition from a stage can pass, each after those that it leads to."""
        entries = {self._dfa.roots[stage]}
        for number in reversed(range(len(self._dfa.decisions))):
            if number in entries:
                _, if_so, if_not = self._dfa.decisions[number]
                entries.update((if_so, if_not))
        return sorted(entries)

    def _loop_of_deadlocks(self, step: Assignment) -> Synchronisation:
        """The self-loop that a chain gives to a deadlock, so that the monitor goes on there too."""
        is_deadlock = over_variables(Label(self._place, Type.BOOL, (), "deadlock"), self._model)
        update = Update(literal(1.0, self._place), (step,))
        loop = Command(self._place, module=MONITOR, guard=is_deadlock, updates=(update,))
        return Synchronisation(MONITOR, ((loop,),))


def _choice(condition: Expression, if_so: Expression, if_not: Expression) -> Expression:
    """`condition ? if_so : if_not`, with "and" and "or" where those will do, since distances follow them better."""
    constants = [branch.value for branch in (if_so, if_not) if isinstance(branch, Literal)]
    are_constant = len(constants) == 2
    if if_so is if_not or (are_constant and len(set(constants)) == 1):
        return if_so
    if if_so.type is not Type.BOOL:
        return operation("?", condition, if_so, if_not)
    if isinstance(if_not, Literal):
        return _junction(_opposite(condition), if_not, otherwise=if_so)
    if isinstance(if_so, Literal):
        return _junction(condition, if_so, otherwise=if_not)
    return operation("?", condition, if_so, if_not)


def _junction(condition: Expression, truth: Literal, otherwise: Expression) -> Expression:
    """`condition ? truth : otherwise` as an "and" or an "or". If both are constant, they must differ."""
    others = [] if isinstance(otherwise, Literal) else [otherwise]
    if truth.value:
        return joined("|", [condition, *others], False, condition.place)
    return joined("&", [_opposite(condition), *others], True, condition.place)


def _opposite(formula: Expression) -> Expression:
    """The negation of a formula, without a double one."""
    if isinstance(formula, Operation) and formula.operator == "!":
        return formula.operands[0]
    return negation(formula)


def _stepping(way: Synchronisation, step: Assignment, watched: set[int] | None) -> Synchronisation:
    """The way with the monitor's `step` in each outcome that may change a `watched` variable, or else in all."""

    def is_watched(update: Update) -> bool:
        return watched is None or any(assignment.variable in watched for assignment in update.assignments)

    def has_watched_update(command: Command) -> bool:
        return any(map(is_watched, command.updates))

    changing = [part for part in way.parts if any(map(has_watched_update, part))]
    if not changing:
        return way

    def stepping(command: Command) -> Command:
        updates = []
        for update in command.updates:
            if len(changing) > 1 or is_watched(update):  # only one part may assign it, so that one stands for all
                update = replace(update, assignments=(*update.assignments, step))
            updates.append(update)
        return replace(command, updates=tuple(updates))

    position = way.parts.index(changing[0])
    parts = list(way.parts)
    parts[position] = tuple(map(stepping, changing[0]))
    return replace(way, parts=tuple(parts))


def _by_progress(successors: list[frozenset[int]]) -> list[int]:
    """The start and all stages that can still lead to acceptance, those first that have most left to do.

    A stage comes before those that it cannot be reached from again. Among the others, the fewest steps decide.
    """
    steps_left = _steps_to_acceptance(successors)

    def rank(stage: int) -> tuple[int, int, int]:
        still_ahead = _reachable_from(stage, successors) - {ACCEPTED, REJECTED}
        return -len(still_ahead), -steps_left.get(stage, 0), stage

    stages = {START, *steps_left} - {ACCEPTED}
    return sorted(stages, key=rank)


def _steps_to_acceptance(successors: list[frozenset[int]]) -> dict[int, int]:
    """The fewest steps to acceptance, from each stage that can lead there."""
    steps_left = {ACCEPTED: 0}
    steps = 0
    while True:
        steps += 1
        layer = []
        for stage, after in enumerate(successors):
            if stage not in steps_left and not after.isdisjoint(steps_left):
                layer.append(stage)
        if not layer:
            return steps_left
        steps_left |= dict.fromkeys(layer, steps)


def _reachable_from(stage: int, successors: list[frozenset[int]]) -> set[int]:
    """The stage itself, and all that can follow it."""
    reached = {stage}
    pending = [stage]
    while pending:
        new = successors[pending.pop()] - reached
        reached |= new
        pending += new
    return reached
