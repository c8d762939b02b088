"""What a model's commands can do, as expressions over the state: each outcome's rate, and what it adds to variables."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bluemoon.compiler.faults import allowed_sums, underflow_substitute
from bluemoon.compiler.spans import Span, magnitude, span_given, span_of_sum
from bluemoon.model.checked import Assignment, CheckedModel, Command, Update
from bluemoon.model.derived import joined, operation, reading
from bluemoon.model.expressions import INT_MAX, Expression, Literal, Operation, Reading, Type, literal, walk
from bluemoon.model.operators import evaluate
from bluemoon.model.overlaps import Limit, limits_of
from bluemoon.model.slicing import separate_ways

_MOST_WRITTEN_OUT = 64  # outcomes of one synchronisation; they multiply with each module that takes part
_DEFINED_UNLESS_TOO_LARGE = ("+", "-", "*", "neg", "min", "max", "?")


class Change(NamedTuple):
    """The `amount` that an outcome adds to a variable. It is a Literal if it is the same in all states."""

    variable: int
    amount: Expression


class Outcome(NamedTuple):
    """One update of each of some commands that fire together.

    Its `rate`, which in a DTMC is a probability, is 0 where it cannot happen, and NaN at a fault.
    """

    rate: Expression
    changes: tuple[Change, ...]


class Outcomes(NamedTuple):
    """All outcomes of a model.

    A DTMC takes each of its enabled choices equally often, so its rates are to be divided by their number, which is
    `choices`. In a CTMC that is 1.
    """

    listed: list[Outcome]
    choices: Expression


def as_number(value: Expression) -> Expression:
    """The value as a double, which is NaN where the value is undefined."""
    return Operation(value.place, Type.DOUBLE, (value,), "number")


def outcomes_of(model: CheckedModel, *, with_loops: bool) -> Outcomes | None:
    """All outcomes of the model, or None if there are none or too many to write out.

    Unless `with_loops`, an outcome has the rate 0 where it changes nothing.
    """
    listed = list[Outcome]()
    guards = []
    for way in separate_ways(model):
        counts = way.update_counts
        if math.prod(counts) > max(sum(counts), _MOST_WRITTEN_OUT):
            return None
        for commands in itertools.product(*way.parts):
            firing = Firing(model, commands)
            listed += firing.outcomes(with_loops=with_loops)
            guards.append(firing.enabled)
    if not listed:
        return None
    place = guards[0].place
    if model.kind == "dtmc":
        choices = joined("+", [operation("?", guard, 1, 0) for guard in guards], 0, place)
    else:
        choices = literal(1, place)
    return Outcomes(listed, as_number(choices))


class Firing:
    """Commands that fire together, where the formula `enabled` holds.

    What their guards say of single variables spares most tests for faults.
    """

    def __init__(self, model: CheckedModel, commands: Sequence[Command]) -> None:
        self._model = model
        self._commands = commands
        self._place = commands[0].place
        self._narrowed: dict[int, Span] = {}  # the ranges that the guards leave to variables
        self._spans: dict[Expression, Span] = {}

        # An undefined guard is a fault only if no other guard blocks the action. So it counts as true in `enabled`, and
        # is tested again among the faults.
        guards = [command.guard for command in commands]
        self._fallible_guards = list[Expression]()
        if len(guards) > 1:
            self._fallible_guards = [guard for guard in guards if self._may_fail(guard)]
        self.enabled = self._all([self._true_if_undefined(guard) for guard in guards])

        self._spans.clear()  # they were over all states, and from here on the guards hold
        for command in commands:
            for limit in limits_of(command):
                self._narrow(limit)

    def outcomes(self, with_loops: bool) -> Iterator[Outcome]:
        """An outcome for each combination of updates. Unless `with_loops`, its rate is 0 where it changes nothing."""
        shared_tests = list(self._fallible_guards)
        for command in self._commands:
            shared_tests += self._tests_of_weights(command)
        for updates in itertools.product(*[command.updates for command in self._commands]):
            yield self._outcome(updates, shared_tests, with_loops=with_loops)

    def _outcome(self, updates: Sequence[Update], shared_tests: list[Expression], *, with_loops: bool) -> Outcome:
        """The outcome of one update of each command. It is a fault where one of the tests, or one of its own, fails."""
        assignments = [assignment for update in updates for assignment in update.assignments]
        changes = self._changes(assignments)
        weight = self._joint_weight(updates)
        tests = shared_tests + self._tests_of_assignments(assignments, weight)
        rate = weight
        if not with_loops and all(self._may_be_zero(change.amount) for change in changes):
            differences = [operation("!=", change.amount, 0) for change in changes]
            moves = joined("|", differences, False, self._place)
            rate = operation("?", moves, rate, 0.0)
        if tests:
            rate = operation("?", self._all(tests), rate, math.nan)
        rate = operation("?", self.enabled, rate, 0.0)
        return Outcome(as_number(rate), tuple(changes))

    def _joint_weight(self, updates: Sequence[Update]) -> Expression:
        """The product of the updates' weights, as a double that underflow does not turn into 0."""
        factors = [update.weight for update in updates if self._span(update.weight) != (1, 1)]
        doubles = [operation("*", factor, 1.0) for factor in factors]
        product = joined("*", doubles, 1.0, self._place)
        if all(isinstance(factor, Literal) for factor in factors):
            product = literal(evaluate(product), self._place)
        if len(factors) < 2 or self._is_surely_positive(product):
            return product
        are_nonzero = [operation("!=", factor, 0) for factor in factors]
        has_underflowed = self._all([operation("=", product, 0), *are_nonzero])
        return operation("?", has_underflowed, underflow_substitute(self._model.kind), product)

    def _changes(self, assignments: Sequence[Assignment]) -> list[Change]:
        """What the assignments add to their variables, leaving out those that surely add nothing."""
        changes = [Change(assignment.variable, self._amount(assignment)) for assignment in assignments]
        return [change for change in changes if self._span(change.amount) != (0, 0)]

    def _amount(self, assignment: Assignment) -> Expression:
        """The new value of the variable less the old one. It is a Literal if it is always the same."""
        shift = shift_of(assignment)
        if shift is not None:
            return literal(shift, self._place)
        variable = self._model.variables[assignment.variable]
        new = assignment.value
        old = reading(self._model, assignment.variable, self._place)
        if variable.type is Type.BOOL:
            new = operation("?", new, 1, 0)
            old = operation("?", old, 1, 0)
        if variable.high - variable.low > INT_MAX:
            new = operation("*", new, 1.0)  # a difference of ints could overflow
        amount = operation("-", new, old)
        low, high = self._span(amount)
        if low == high:
            return literal(int(low), self._place)
        return amount

    # Tests that hold unless there is a fault. Those that spans show to hold anyway are left out.

    def _tests_of_weights(self, command: Command) -> Iterator[Expression]:
        """The tests that each weight is finite and not negative, and that the sum is 1 in a DTMC, or else positive."""
        weights = command.weights
        spans = [self._span(weight) for weight in weights]
        for weight, (low, high) in zip(weights, spans, strict=True):
            if low < 0:
                yield operation(">=", weight, 0)
            if high == math.inf:
                yield operation("<", weight, math.inf)
        least_sum, most_sum = span_of_sum(spans)
        least_allowed, most_allowed = allowed_sums(command)
        surely_sums_to_one = least_allowed <= least_sum <= most_sum <= most_allowed
        if self._model.kind == "dtmc" and not surely_sums_to_one:
            total = joined("+", weights, 0.0, self._place)
            yield operation(">=", total, least_allowed)
            yield operation("<=", total, most_allowed)
        elif not least_sum > 0:
            total = joined("+", weights, 0.0, self._place)
            yield operation(">", total, 0)

    def _tests_of_assignments(self, assignments: Sequence[Assignment], weight: Expression) -> list[Expression]:
        """The tests that the assignments stay in range, which they need not where their `weight` is 0."""
        tests = [test for assignment in assignments for test in self._tests_of_range(assignment)]
        if not tests or self._is_surely_positive(weight):
            return tests
        return [operation("|", operation("=", weight, 0), self._all(tests))]

    def _tests_of_range(self, assignment: Assignment) -> Iterator[Expression]:
        """The tests that the assigned value is defined, and within the variable's range."""
        variable = self._model.variables[assignment.variable]
        tested = assignment.value
        if variable.type is Type.BOOL:
            if self._may_fail(tested):
                yield operation("=", tested, tested)  # which is true unless it is undefined
            return
        least, most = variable.bounds
        shift = shift_of(assignment)
        if shift is not None:
            # For `x'=x+c` it is enough to test x, which spares the addition.
            tested = assignment.value.operands[0]
            least -= shift
            most -= shift
        low, high = self._span(tested)
        if low < least or self._may_fail(tested):
            yield operation(">=", tested, least)
        if high > most:
            yield operation("<=", tested, most)

    def _true_if_undefined(self, guard: Expression) -> Expression:
        if guard in self._fallible_guards:
            return operation("!=", as_number(guard), 0)
        return guard

    def _all(self, tests: Sequence[Expression]) -> Expression:
        return joined("&", tests, True, self._place)

    # What spans tell

    def _narrow(self, limit: Limit) -> None:
        """Cut a variable's range down to the limit. If nothing would be left, it is given no smaller range."""
        least, most = self._range(limit.variable)
        low = max(least, limit.low)
        high = min(most, limit.high)
        if low <= high:
            self._narrowed[limit.variable] = (low, high)

    def _range(self, variable: int) -> Span:
        return self._narrowed.get(variable) or self._model.variables[variable].bounds

    def _span(self, expression: Expression) -> Span:
        return span_given(expression, self._range, self._spans)

    def _is_surely_positive(self, expression: Expression) -> bool:
        low, _ = self._span(expression)
        return low > 0

    def _may_be_zero(self, expression: Expression) -> bool:
        low, high = self._span(expression)
        return low <= 0 <= high

    def _may_fail(self, expression: Expression) -> bool:
        """Whether the expression may be undefined, which only arithmetic on ints can be."""
        for node in walk(expression):
            if not isinstance(node, Operation) or node.type is not Type.INT:
                continue
            if node.operator not in _DEFINED_UNLESS_TOO_LARGE or magnitude(self._span(node)) > INT_MAX:
                return True
        return False


def shift_of(assignment: Assignment) -> int | None:
    """The constant that an assignment such as `x'=x+1` or `x'=x-2` adds, or None if it has another form."""
    value = assignment.value
    if not isinstance(value, Operation) or value.operator not in ("+", "-"):
        return None
    left, right = value.operands
    starts_from_old_value = isinstance(left, Reading) and left.variable == assignment.variable
    if not starts_from_old_value or not isinstance(right, Literal):
        return None
    if value.operator == "+":
        return int(right.value)
    return -int(right.value)
