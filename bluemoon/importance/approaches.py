"""The ways towards a goal: how far it is, also where it is a flag that some command sets, and by which branches.

A *flag* is a variable with few values. The distance of `failed` is 1 until it is 0, which shows no progress. So the
flag is joined with its *cause*, which is what must hold for a command to change it, and whose distance does fall.
"""

import contextlib
from collections import defaultdict
from collections.abc import Sequence

from bluemoon.compiler.spans import Span, span_over
from bluemoon.errors import Error, Place
from bluemoon.importance.distances import Distances, Gap
from bluemoon.importance.formulas import Junction, parts_of
from bluemoon.model.checked import MONITOR, Assignment, CheckedModel, Command, Synchronisation
from bluemoon.model.derived import joined, operation, substituted
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, Type, fold, literal, negation, walk
from bluemoon.model.slicing import separate_ways
from bluemoon.support.monitor import Monitor

_DEEPEST_CAUSE = 4  # flags that set flags; each layer can double the formula
_MOST_CAUSES = 64  # of one flag, since each lengthens the formula
_LOOKS_PER_VARIABLE = 8  # behind the causes of flags. With more, the flags set each other, and the formula explodes
_LEAST_LOOKS = 100  # which take a tenth of a second


class _TooEntangled(Exception):
    """The causes of causes have used up their looks."""


class Approaches:
    """Measures how far goals are, looking behind each variable with at most `most_values` at what changes it.

    `ways` are the model's ways to fire, and `writers` has for each variable those that change it.
    """

    def __init__(self, model: CheckedModel, start: Sequence[int], most_values: float, monitor: Monitor) -> None:
        self.distances = Distances(model, start, monitor, search=False)
        self.ways = separate_ways(model)
        self.writers: dict[int, list[Synchronisation]] = defaultdict(list)
        for way in self.ways:
            for variable in {change.variable for change in changes_of(way)}:
                self.writers[variable].append(way)
        self._most_values = most_values
        self._looks_left = 0
        self._monitors = self.distances.modules.get(MONITOR, frozenset())  # whose goal has its causes already
        self._box: list[Span] = [(variable.low, variable.high) for variable in model.variables]
        self._box_of_start: list[Span] = [(number, number) for number in start]

    def gap(self, goal: Expression) -> Gap:
        """Return the goal's gap, which is 0 everywhere if it cannot be measured."""
        formula = self._measurable(goal)
        if formula:
            return self.distances.gap(formula)
        return Gap(literal(0.0, goal.place), 0.0)

    def branches(self, goal: Expression) -> list[Gap]:
        """Return a gap for each alternative of the goal's outermost "or". A goal without any has just its own."""
        formula = self._measurable(goal)
        demands: list[Expression] = []  # that all alternatives have in common
        alternatives = [formula] if formula else []
        while len(alternatives) == 1:
            (only,) = alternatives
            parts = [only]
            if _is_junction(only, conjunctive=True):
                parts = operands_of_chain(only)
            choices = [part for part in parts if _is_junction(part, conjunctive=False)]
            if not choices:
                break
            farthest = max(choices, key=lambda choice: self.distances.gap(choice).at_start)
            demands += [part for part in parts if part is not farthest and self.distances.variables(part)]
            alternatives = self._alternatives_of(farthest, demands)
        if len(alternatives) < 2:
            return [self.gap(goal)]
        return [self._sum_of([alternative, *demands]) for alternative in alternatives]

    def _alternatives_of(self, choice: Expression, demands: list[Expression]) -> list[Expression]:
        """Return the operands of a chain of "or", except those that are constant or are demanded anyway."""
        # A flag stands beside its own causes, and is no way to them.
        demanded = {self.distances.shape(demand) for demand in demands}
        options = [option for option in operands_of_chain(choice) if self.distances.variables(option)]
        return [option for option in options if self.distances.shape(option) not in demanded]

    def _sum_of(self, formulas: list[Expression]) -> Gap:
        """Return the gap from all these formulas' being true."""
        gaps = [self.distances.gap(formula) for formula in formulas]
        distance = joined("+", (gap.distance for gap in gaps), 0.0, formulas[0].place)
        return Gap(distance, sum(gap.at_start for gap in gaps))

    def _measurable(self, goal: Expression) -> Expression | None:
        """Normalise the goal: with its causes, or without if their distance is undefined. None if its own is too."""
        for formula in (self._with_affordable_causes(goal), goal):
            with contextlib.suppress(Error):
                normalised = self.distances.normalised(formula).holds
                self.distances.gap(normalised)
                return normalised
        return None

    def _with_affordable_causes(self, goal: Expression) -> Expression:
        self._looks_left = _LEAST_LOOKS + _LOOKS_PER_VARIABLE * len(self._box)
        try:
            return self._with_causes(goal, frozenset(), _DEEPEST_CAUSE)
        except _TooEntangled:
            return self._with_causes(goal, frozenset(), deepest=0)

    def _with_causes(self, formula: Expression, passed: frozenset[int], deepest: int) -> Expression:
        """Rewrite the formula, to the same effect, so that its distance falls as a flag in it nears being set.

        `passed` holds the flags whose cause this formula is, which are not looked behind again.
        """

        def below(node: Expression) -> Sequence[Expression]:
            if len(self.distances.variables(node)) < 2:
                return ()
            return node.operands

        def combine(node: Expression, operands: list[Expression]) -> Expression:
            if operands and isinstance(node, Operation):
                return operation(node.operator, *operands)
            return self._test_with_cause(node, passed, deepest)

        return fold(formula, combine, below)

    def _test_with_cause(self, test: Expression, passed: frozenset[int], deepest: int) -> Expression:
        """Join a test of one flag with the flag's cause. Anything else is returned as it is."""
        read = self.distances.variables(test) - passed
        if test.type is not Type.BOOL or len(read) != 1:
            return test
        (variable,) = read
        low, high = self._box[variable]
        if high - low >= self._most_values or variable in self._monitors:
            return test
        if passed:
            self._looks_left -= 1
            if self._looks_left < 0:
                raise _TooEntangled
        cause = self._cause(variable, test.place)
        if not cause:
            return test
        if len(passed) < deepest:
            cause = self._with_causes(cause, passed | read, deepest)

        holds_at_start = self._holds_at_start(test)
        has_changed = negation(test) if holds_at_start else test
        # This means the same as `has_changed`, but its distance includes that of the cause.
        with_cause = operation("&", has_changed, operation("|", has_changed, cause))
        return negation(with_cause) if holds_at_start else with_cause

    def _cause(self, variable: int, place: Place) -> Expression | None:
        """Return what must come true for the variable to leave its first value, in a way that is not open at once."""
        first_value = literal(self.distances.start[variable], place)

        def held_at_first(node: Expression) -> Expression:
            if isinstance(node, Reading) and node.variable == variable:
                return first_value
            return node

        causes = []
        for way in self.writers.get(variable, [])[:_MOST_CAUSES]:
            tests = [_takes_part(commands, variable, first_value) for commands in way.parts]
            cause = substituted(joined("&", tests, True, place), held_at_first)
            _, can_hold = span_over(cause, self._box)
            if can_hold and not self._holds_at_start(cause):
                causes.append(cause)
        if causes:
            return joined("|", causes, False, place)
        return None

    def _holds_at_start(self, formula: Expression) -> bool:
        surely_holds, _ = span_over(formula, self._box_of_start)
        return bool(surely_holds)


def changes_of(way: Synchronisation) -> list[Assignment]:
    """List the assignments of all commands that may take part in a way to fire."""
    return [assignment for command in way.commands for assignment in command.assignments]


def operands_of_chain(node: Expression) -> list[Expression]:
    """List the operands of a vote, or those of a whole chain of "and" or of "or"."""
    if not isinstance(node, Junction):
        return list(parts_of(node))

    def links(part: Expression) -> Sequence[Expression]:
        if _is_junction(part, conjunctive=node.conjunctive):
            return part.operands
        return ()

    return [part for part in walk(node, links) if not links(part)]


def _is_junction(node: Expression, *, conjunctive: bool) -> bool:
    return isinstance(node, Junction) and node.conjunctive == conjunctive


def _takes_part(commands: Sequence[Command], variable: int, first_value: Literal) -> Expression:
    """Return when one of these commands is enabled and, if any of them writes the variable, changes it."""
    changing = []
    for command in commands:
        for assignment in command.assignments:
            if assignment.variable == variable:
                changing.append(operation("&", command.guard, _differs(assignment.value, first_value)))
    conditions = changing or [command.guard for command in commands]
    return joined("|", conditions, False, first_value.place)


def _differs(value: Expression, first_value: Literal) -> Expression:
    """Return a formula for `value != first_value`. For a bool it has no comparison, and so can be taken apart."""
    if value.type is not Type.BOOL:
        return operation("!=", value, first_value)
    if first_value.value:
        return negation(value)
    return value
