"""The conditions that make an automaton deterministic, and the words for a state that breaks one."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from bluemoon.errors import ModelError
from bluemoon.model.checked import (
    HIDDEN,
    Assignment,
    CheckedModel,
    Command,
    Synchronisation,
    Update,
    describe_state,
    valuation_of,
)
from bluemoon.model.derived import variables_in, variables_of
from bluemoon.model.operators import evaluate
from bluemoon.values import Scalar

MOST_COMMITTED_STEPS = 10_000  # at one moment. A longer series is taken to be endless


def leader(way: Synchronisation) -> Command:
    """The output edge of one of an automaton's synchronisations. The other parts are the inputs that follow it."""
    outputs = way.parts[0]
    return outputs[0]


def clashing_pairs(ways: Sequence[Synchronisation], clock_of: Sequence[int | None]) -> frozenset[tuple[int, int]]:
    """The pairs of committed edges whose order may matter.

    It may if one of them, or an edge that it sets off, may write what the other, or one that it sets off, reads or
    writes.
    """
    committed = [edge for edge, clock in enumerate(clock_of) if clock is None]
    written = dict[int, set[int]]()
    touched = dict[int, set[int]]()  # read or written
    for edge in committed:
        commands = ways[edge].commands
        assignments = [assignment for command in commands for assignment in command.assignments]
        read_by_guards = variables_in(command.guard for command in commands)
        read_by_assignments = variables_in(assignment.value for assignment in assignments)
        written[edge] = {assignment.variable for assignment in assignments}
        touched[edge] = written[edge] | read_by_guards | read_by_assignments

    # An edge may set off those whose guards read what it writes, so their variables count as its own.
    triggers = {edge: variables_of(leader(ways[edge]).guard) for edge in committed}
    for edge in committed:
        others = set(committed) - {edge}
        while True:
            set_off = {other for other in others if written[edge] & triggers[other]}
            if not set_off:
                break
            for other in set_off:
                written[edge] |= written[other]
                touched[edge] |= touched[other]
            others -= set_off

    def clash(first: int, second: int) -> bool:
        return bool(written[first] & touched[second] or written[second] & touched[first])

    return frozenset(pair for pair in itertools.combinations(committed, 2) if clash(*pair))


class Moment:
    """One state of an automaton, seen through the interpreter, which can put into words what is wrong with it.

    `numbers` holds the value of each variable, and `committed` lists the committed edges that are enabled.
    """

    def __init__(self, model: CheckedModel, numbers: Sequence[int]) -> None:
        assert model.automaton
        self._model = model
        self._automaton = model.automaton
        self._ways = model.synchronisations
        self.numbers = list(numbers[: len(model.variables)])
        self._values: list[Scalar] = valuation_of(model.variables, self.numbers)
        self._where = f"in the state {describe_state(model.variables, self.numbers)}"
        enabled = [edge for edge, way in enumerate(self._ways) if evaluate(leader(way).guard, self._values)]
        self.committed = [edge for edge in enabled if self._automaton.clock_of[edge] is None]
        # The first committed edge fires before any clock can expire.
        self._may_fire = self.committed[:1] or enabled

    @property
    def next_committed(self) -> Command:
        """The committed edge that fires next. There must be one."""
        return leader(self._ways[self.committed[0]])

    def require_determinism(self) -> None:
        """Raise an error if two enabled edges wait for the same clock, or for the same input."""
        clock_of = self._automaton.clock_of
        for first, second in itertools.combinations(self._may_fire, 2):
            clock = clock_of[first]
            if clock is not None and clock == clock_of[second]:
                trigger = f"on the clock '{self._automaton.timers[clock].name}'"
                raise self._both_enabled(trigger, leader(self._ways[first]), leader(self._ways[second]))
        for edge in self._may_fire:
            for part in self._ways[edge].parts:
                enabled = self._enabled(part)
                if len(enabled) > 1:
                    raise self._both_enabled("for the same input", enabled[0], enabled[1])

    def order_warning(self) -> str | None:
        """A warning if two committed edges are enabled whose order may matter, and otherwise None."""
        for first, second in itertools.combinations(self.committed, 2):
            if (first, second) in self._automaton.clashes:
                first_line = leader(self._ways[first]).place.line
                second_line = leader(self._ways[second]).place.line
                return (
                    f"the committed edges on lines {first_line} and {second_line} can be enabled together, and their"
                    " order may matter; the one written first is taken first"
                )
        return None

    def endless(self) -> ModelError:
        """The error for a state from which committed edges fire for ever. It names them, until one comes again."""
        edges = list[Command]()
        moment = self
        while moment.committed and moment.next_committed not in edges:
            edges.append(moment.next_committed)
            numbers, _ = moment.after_committed()
            moment = Moment(self._model, numbers)
        lines = ", ".join(str(edge.place.line) for edge in edges)
        message = f"committed actions follow each other without end, on the lines {lines}, {self._where}"
        return ModelError(message, edges[0].place)

    def after_committed(self) -> tuple[list[int], bool]:
        """The state after the next committed edge, by the first of its branches, and whether that is the only one."""
        numbers = list(self.numbers)
        is_certain = True
        for part in self._ways[self.committed[0]].parts:
            command = self._enabled(part)[0]
            branches = self._possible_updates(command)
            if len(branches) != 1:
                is_certain = False
            for assignment in branches[0].assignments:
                numbers[assignment.variable] = self._assigned_number(assignment)
        return numbers, is_certain

    def _assigned_number(self, assignment: Assignment) -> int:
        """The value that the assignment leaves in its variable. The hidden flag of a clock does not stay set."""
        variable = self._model.variables[assignment.variable]
        value = int(evaluate(assignment.value, self._values))
        if not variable.low <= value <= variable.high:
            message = f"'{variable.name}' would become {value}, outside its range, {self._where}"
            raise ModelError(message, assignment.place)
        if variable.module == HIDDEN:
            return 0
        return value

    def _enabled(self, part: Sequence[Command]) -> list[Command]:
        return [command for command in part if evaluate(command.guard, self._values)]

    def _possible_updates(self, command: Command) -> list[Update]:
        return [update for update in command.updates if evaluate(update.weight, self._values)]

    def _both_enabled(self, trigger: str, first: Command, second: Command) -> ModelError:
        lines = f"on lines {first.place.line} and {second.place.line}"
        return ModelError(f"two edges {trigger} are enabled at once, {lines}, {self._where}", second.place)


def settled(model: CheckedModel) -> CheckedModel:
    """The model, starting where the committed actions of its first moment lead."""
    moment = Moment(model, [variable.initial for variable in model.variables])
    moment.require_determinism()
    seen = set[tuple[int, ...]]()
    warnings = list(model.warnings)
    while moment.committed:
        state = tuple(moment.numbers)
        if state in seen or len(seen) > MOST_COMMITTED_STEPS:
            raise moment.endless()
        seen.add(state)
        warning = moment.order_warning()
        if warning:
            warnings.append(warning)
        numbers, is_certain = moment.after_committed()
        if not is_certain:
            message = "a committed edge that is taken at the very start cannot branch; let a dirac(0) clock take it"
            raise ModelError(message, moment.next_committed.place)
        moment = Moment(model, numbers)
        moment.require_determinism()
    variables = [
        replace(variable, initial=number) for variable, number in zip(model.variables, moment.numbers, strict=True)
    ]
    return replace(model, variables=tuple(variables), warnings=tuple(dict.fromkeys(warnings)))
