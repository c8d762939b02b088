"""What a model's commands can do, as expressions over the state: each outcome's rate, and what it adds to variables."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bluemoon.compiler.faults import sum_tolerance
from bluemoon.compiler.spans import Span, span_of
from bluemoon.model.checked import Assignment, CheckedModel, Command, Update
from bluemoon.model.derived import joined, operation, reading
from bluemoon.model.expressions import (
    INT_MAX,
    Expression,
    Literal,
    Operation,
    Reading,
    Type,
    conjuncts,
    fold,
    literal,
    walk,
)
from bluemoon.model.operators import evaluate
from bluemoon.model.overlaps import limit_of
from bluemoon.model.slicing import separate_ways

_MOST_WRITTEN_OUT = 64  # outcomes of one synchronisation; they multiply with each module that takes part
_DEFINED_UNLESS_TOO_LARGE = ("+", "-", "*", "neg", "min", "max", "?")


class Outcome(NamedTuple):
    """`rate` is 0 where it cannot happen, and NaN at a fault. Each change is a variable and what is added to it."""

    rate: Expression
    changes: tuple[tuple[int, Expression], ...]


class Outcomes(NamedTuple):
    """A DTMC takes each of its enabled `choices` equally often, so its rates are to be divided by their number."""

    listed: list[Outcome]
    choices: Expression


def as_number(value: Expression) -> Expression:
    """A double, which is NaN where the value is undefined."""
    return Operation(value.place, Type.DOUBLE, (value,), "number")


def outcomes_of(model: CheckedModel, with_loops: bool) -> Outcomes | None:
    """None if there are too many. Unless `with_loops`, an outcome that changes nothing has the rate 0."""
    listed = list[Outcome]()
    guards = []
    for way in separate_ways(model):
        sizes = [sum(len(command.updates) for command in part) for part in way.parts]
        if math.prod(sizes) > max(sum(sizes), _MOST_WRITTEN_OUT):
            return None
        for commands in itertools.product(*way.parts):
            firing = Firing(model, commands)
            listed += firing.outcomes(with_loops)
            guards.append(firing.enabled)
    if not listed:
        return None
    counted = (operation("?", guard, 1, 0) for guard in guards if model.kind == "dtmc")
    return Outcomes(listed, as_number(joined("+", counted, 1, guards[0].place)))


class Firing:
    """Commands that fire together. What their guards say of single variables spares most tests for faults."""

    def __init__(self, model: CheckedModel, commands: Sequence[Command]) -> None:
        self._model = model
        self._commands = commands
        self._place = commands[0].place
        self._box: dict[int, Span] = {}
        self._spans: dict[Expression, Span] = {}
        self._shaky = [command.guard for command in commands if len(commands) > 1 and self._may_fail(command.guard)]
        self._spans.clear()
        for test in (test for command in commands for test in conjuncts(command.guard)):
            self._narrow(test)
        # An undefined guard counts as true here, so that it is a fault only if no other guard blocks the action.
        guards = (command.guard for command in commands)
        self.enabled = self._all([operation("!=", as_number(g), 0) if g in self._shaky else g for g in guards])

    def outcomes(self, with_loops: bool) -> Iterator[Outcome]:
        sound = [*self._shaky, *(test for command in self._commands for test in self._tests_of_weights(command))]
        for updates in itertools.product(*(command.updates for command in self._commands)):
            assignments = [assignment for update in updates for assignment in update.assignments]
            changes = [(a.variable, self._change(a)) for a in assignments]
            changes = [(variable, change) for variable, change in changes if self._span(change) != (0, 0)]
            rate = self._weight(updates)
            in_range = [test for assignment in assignments for test in self._tests_of_range(assignment)]
            if in_range and not self._span(rate)[0] > 0:
                in_range = [operation("|", operation("=", rate, 0), self._all(in_range))]
            if not with_loops and all(self._span(change)[0] <= 0 <= self._span(change)[1] for _, change in changes):
                moves = joined("|", (operation("!=", change, 0) for _, change in changes), False, self._place)
                rate = operation("?", moves, rate, 0.0)
            if sound or in_range:
                rate = operation("?", self._all([*sound, *in_range]), rate, math.nan)
            yield Outcome(as_number(operation("?", self.enabled, rate, 0.0)), tuple(changes))

    def _weight(self, updates: Sequence[Update]) -> Expression:
        factors = [update.weight for update in updates if self._span(update.weight) != (1, 1)]
        product = joined("*", (operation("*", factor, 1.0) for factor in factors), 1.0, self._place)
        if all(isinstance(factor, Literal) for factor in factors):
            product = literal(evaluate(product), self._place)
        if len(factors) < 2 or self._span(product)[0] > 0:
            return product
        vanished = self._all([operation("=", product, 0), *(operation("!=", factor, 0) for factor in factors)])
        return operation("?", vanished, math.nan if self._model.kind == "ctmc" else math.ulp(0.0), product)

    def _tests_of_weights(self, command: Command) -> Iterator[Expression]:
        weights = [update.weight for update in command.updates]
        spans = [self._span(weight) for weight in weights]
        for weight, (low, high) in zip(weights, spans, strict=True):
            yield from [operation(">=", weight, 0)] if low < 0 else []
            yield from [operation("<", weight, math.inf)] if high == math.inf else []
        low = sum(span[0] for span in spans)
        high = sum(span[1] for span in spans)
        tolerance = sum_tolerance(command)
        if self._model.kind == "dtmc" and not 1 - tolerance <= low <= high <= 1 + tolerance:
            total = joined("+", weights, 0.0, self._place)
            yield from (operation(">=", total, 1 - tolerance), operation("<=", total, 1 + tolerance))
        elif not low > 0:
            yield operation(">", joined("+", weights, 0.0, self._place), 0)

    def _tests_of_range(self, assignment: Assignment) -> Iterator[Expression]:
        value = assignment.value
        variable = self._model.variables[assignment.variable]
        if variable.type is Type.BOOL:
            yield from [operation("=", value, value)] if self._may_fail(value) else []
            return
        shift = shift_of(assignment)
        if shift is not None:
            value = value.operands[0]
        low, high = self._span(value)
        least = variable.low - (shift or 0)
        most = variable.high - (shift or 0)
        yield from [operation(">=", value, least)] if low < least or self._may_fail(value) else []
        yield from [operation("<=", value, most)] if high > most else []

    def _change(self, assignment: Assignment) -> Expression:
        """A Literal where it is always the same."""
        shift = shift_of(assignment)
        if shift is not None:
            return literal(shift, self._place)
        variable = self._model.variables[assignment.variable]
        new = assignment.value
        old = reading(self._model, assignment.variable, self._place)
        if variable.type is Type.BOOL:
            new = operation("?", new, 1, 0)
            old = operation("?", old, 1, 0)
        change = operation("-", new if variable.high - variable.low <= INT_MAX else operation("*", new, 1.0), old)
        low, high = self._span(change)
        if low == high:
            return literal(int(low), self._place)
        return change

    def _may_fail(self, expression: Expression) -> bool:
        """Only arithmetic on ints can be undefined."""
        return any(
            node.operator not in _DEFINED_UNLESS_TOO_LARGE or max(map(abs, self._span(node))) > INT_MAX
            for node in walk(expression)
            if isinstance(node, Operation) and node.type is Type.INT
        )

    def _narrow(self, test: Expression) -> None:
        limit = limit_of(test)
        if limit:
            variable = limit[0]
            least, most = self._range(limit[0])
            low = max(least, limit[1])
            high = min(most, limit[2])
            self._box[variable] = (low, high) if low <= high else (least, most)

    def _range(self, variable: int) -> Span:
        return self._box.get(variable) or (self._model.variables[variable].low, self._model.variables[variable].high)

    def _span(self, expression: Expression) -> Span:
        def combine(node: Expression, spans: list[Span]) -> Span:
            if isinstance(node, Reading):
                return self._range(node.variable)
            return span_of(node, spans)

        return fold(expression, combine, done=self._spans)

    def _all(self, tests: Sequence[Expression]) -> Expression:
        return joined("&", tests, True, self._place)


def shift_of(assignment: Assignment) -> int | None:
    """The c of `x'=x+c`."""
    value = assignment.value
    if isinstance(value, Operation) and value.operator in ("+", "-"):
        old, amount = value.operands
        if isinstance(old, Reading) and old.variable == assignment.variable and isinstance(amount, Literal):
            return int(amount.value if value.operator == "+" else -amount.value)
    return None
