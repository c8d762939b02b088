"""The conditions that make an automaton deterministic, and the words for a state that breaks one."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from bluemoon.errors import ModelError
from bluemoon.model.checked import HIDDEN, CheckedModel, Command, Synchronisation, describe_state, valuation_of
from bluemoon.model.derived import variables_of
from bluemoon.model.operators import evaluate
from bluemoon.values import Scalar

MOST_COMMITTED_STEPS = 10_000


def leader(way: Synchronisation) -> Command:
    return way.parts[0][0]


def clashing_pairs(ways: Sequence[Synchronisation], clock_of: Sequence[int | None]) -> frozenset[tuple[int, int]]:
    """The committed edges of which one, or what it sets off, may write what the other's reads or writes."""
    committed = [number for number, clock in enumerate(clock_of) if clock is None]
    written = dict[int, set[int]]()
    touched = dict[int, set[int]]()
    triggers = dict[int, frozenset[int]]()
    for number in committed:
        commands = [command for part in ways[number].parts for command in part]
        assignments = [a for command in commands for update in command.updates for a in update.assignments]
        read = [*(command.guard for command in commands), *(assignment.value for assignment in assignments)]
        written[number] = {a.variable for a in assignments}
        triggers[number] = variables_of(leader(ways[number]).guard)
        touched[number] = written[number].union(*map(variables_of, read))
    for number in committed:
        pending = set(committed) - {number}
        while following := {other for other in pending if written[number] & triggers[other]}:
            written[number].update(*(written[other] for other in following))
            touched[number].update(*(touched[other] for other in following))
            pending -= following
    pairs = itertools.combinations(committed, 2)
    return frozenset((a, b) for a, b in pairs if written[a] & touched[b] or written[b] & touched[a])


class Moment:
    """One state, seen through the interpreter."""

    def __init__(self, model: CheckedModel, numbers: Sequence[int]) -> None:
        assert model.automaton
        self._model = model
        self._automaton = model.automaton
        self.numbers = list(numbers[: len(model.variables)])
        self._values: list[Scalar] = valuation_of(model.variables, self.numbers)
        self._where = f"in the state {describe_state(model.variables, self.numbers)}"
        enabled = [k for k, way in enumerate(model.synchronisations) if evaluate(leader(way).guard, self._values)]
        self.committed = [k for k in enabled if self._automaton.clock_of[k] is None]
        self._firing = self.committed[:1] or enabled

    def require_determinism(self) -> None:
        ways = self._model.synchronisations
        clock_of = self._automaton.clock_of
        for first, second in itertools.combinations(self._firing, 2):
            clock = clock_of[first]
            if clock is not None and clock == clock_of[second]:
                raise self._both(
                    f"on the clock '{self._automaton.timers[clock].name}'", leader(ways[first]), leader(ways[second])
                )
        for part in (part for number in self._firing for part in ways[number].parts):
            if len(enabled := self._enabled(part)) > 1:
                raise self._both("for the same input", *enabled[:2])

    def order_warning(self) -> str | None:
        for pair in itertools.combinations(self.committed, 2):
            if pair in self._automaton.clashes:
                first, second = (leader(self._model.synchronisations[number]).place.line for number in pair)
                return (
                    f"the committed edges on lines {first} and {second} can be enabled together, and their order may"
                    " matter; the one written first is taken first"
                )
        return None

    def endless(self) -> ModelError:
        edges = list[Command]()
        moment = self
        while moment.committed and (edge := leader(self._model.synchronisations[moment.committed[0]])) not in edges:
            edges.append(edge)
            moment = Moment(self._model, moment.after_committed()[0])
        lines = ", ".join(str(edge.place.line) for edge in edges)
        return ModelError(
            f"committed actions follow each other without end, on the lines {lines}, {self._where}", edges[0].place
        )

    def after_committed(self) -> tuple[list[int], bool]:
        """The state after the first committed edge, by the first of its branches, and whether that is the only one."""
        numbers = list(self.numbers)
        certain = True
        for part in self._model.synchronisations[self.committed[0]].parts:
            updates = [update for update in self._enabled(part)[0].updates if evaluate(update.weight, self._values)]
            certain &= len(updates) == 1
            for assignment in updates[0].assignments:
                variable = self._model.variables[assignment.variable]
                value = int(evaluate(assignment.value, self._values))
                if not variable.low <= value <= variable.high:
                    raise ModelError(
                        f"'{variable.name}' would become {value}, outside its range, {self._where}", assignment.place
                    )
                numbers[assignment.variable] = 0 if variable.module == HIDDEN else value
        return numbers, certain

    def _enabled(self, part: Sequence[Command]) -> list[Command]:
        return [command for command in part if evaluate(command.guard, self._values)]

    def _both(self, what: str, first: Command, second: Command) -> ModelError:
        lines = f"on lines {first.place.line} and {second.place.line}"
        return ModelError(f"two edges {what} are enabled at once, {lines}, {self._where}", second.place)


def settled(model: CheckedModel) -> CheckedModel:
    """The model, starting where the committed actions of its first moment lead."""
    moment = Moment(model, [variable.initial for variable in model.variables])
    seen = set[object]()
    warnings = list(model.warnings)
    moment.require_determinism()
    while moment.committed:
        if tuple(moment.numbers) in seen or len(seen) > MOST_COMMITTED_STEPS:
            raise moment.endless()
        seen.add(tuple(moment.numbers))
        warnings += filter(None, [moment.order_warning()])
        numbers, certain = moment.after_committed()
        if not certain:
            place = leader(model.synchronisations[moment.committed[0]]).place
            raise ModelError(
                "a committed edge that is taken at the very start cannot branch; let a dirac(0) clock take it", place
            )
        moment = Moment(model, numbers)
        moment.require_determinism()
    variables = tuple(replace(v, initial=number) for v, number in zip(model.variables, moment.numbers, strict=True))
    return replace(model, variables=variables, warnings=tuple(dict.fromkeys(warnings)))
