"""The ways towards a goal: how far it is, also where it is a flag that some command sets, and by which branches."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence

from bluemoon.compiler.spans import Span, span_over
from bluemoon.errors import Error
from bluemoon.importance.distances import Distances, Gap, parts_of
from bluemoon.importance.formulas import Junction
from bluemoon.model.checked import Assignment, CheckedModel, Synchronisation
from bluemoon.model.derived import joined, operation, substituted
from bluemoon.model.expressions import Expression, Operation, Reading, Type, fold, literal, negation, walk
from bluemoon.model.slicing import separate_ways
from bluemoon.support.monitor import Monitor

_DEEPEST_CAUSE = 4  # flags that set flags; each layer can double the formula
_MOST_CAUSES = 64  # of one flag


class Approaches:
    """It looks behind each variable with at most `most_values`, at what changes it.

    `writers` has for each variable the ways to fire that do.
    """

    def __init__(self, model: CheckedModel, start: Sequence[int], most_values: float, monitor: Monitor) -> None:
        self.distances = Distances(model, start, monitor, search=False)
        self.ways = separate_ways(model)
        self.writers: dict[int, list[Synchronisation]] = defaultdict(list)
        for way in self.ways:
            for variable in {change.variable for change in changes_of(way)}:
                self.writers[variable].append(way)
        self._start = start
        self._most_values = most_values
        self._box: list[Span] = [(variable.low, variable.high) for variable in model.variables]

    def gap(self, goal: Expression) -> Gap:
        formula = self._measurable(goal)
        if formula:
            return self.distances.gap(formula)
        return Gap(literal(0.0, goal.place), 0.0)

    def branches(self, goal: Expression) -> list[Gap]:
        """One for each alternative of the goal's outermost "or". A goal without any has just its own."""
        formula = self._measurable(goal)
        demands: list[Expression] = []  # that all alternatives have in common
        alternatives = [formula] if formula else []
        while len(alternatives) == 1:
            (only,) = alternatives
            if _is_junction(only, conjunctive=True):
                parts = operands_of_chain(only)
            else:
                parts = [only]
            choices = [part for part in parts if _is_junction(part, conjunctive=False)]
            if not choices:
                break
            choice = max(choices, key=lambda part: self.distances.gap(part).at_start)
            demands += [part for part in parts if part is not choice and self.distances.variables(part)]
            # A flag stands beside its own causes, and is no way to them.
            demanded = set(map(self.distances.shape, demands))
            options = filter(self.distances.variables, operands_of_chain(choice))
            alternatives = [option for option in options if self.distances.shape(option) not in demanded]
        if len(alternatives) < 2:
            return [self.gap(goal)]
        return [self._sum_of([alternative, *demands]) for alternative in alternatives]

    def _sum_of(self, formulas: list[Expression]) -> Gap:
        gaps = [self.distances.gap(formula) for formula in formulas]
        distance = joined("+", (gap.distance for gap in gaps), 0.0, formulas[0].place)
        return Gap(distance, sum(gap.at_start for gap in gaps))

    def _measurable(self, goal: Expression) -> Expression | None:
        """The goal in normal form, with its causes unless their distance is undefined."""
        for formula in (self._with_causes(goal, frozenset()), goal):
            with contextlib.suppress(Error):
                normalised = self.distances.normalised(formula)[0]
                self.distances.gap(normalised)
                return normalised
        return None

    def _with_causes(self, formula: Expression, passed: frozenset[int]) -> Expression:
        """The same formula, written so that its distance falls as a flag in it comes nearer to being set."""

        def below(node: Expression) -> Sequence[Expression]:
            if len(self.distances.variables(node)) < 2:
                return ()
            return node.operands

        def combine(node: Expression, operands: list[Expression]) -> Expression:
            read = self.distances.variables(node) - passed
            if operands and isinstance(node, Operation):
                return operation(node.operator, *operands)
            if node.type is not Type.BOOL or len(read) != 1:
                return node
            low, high = self._box[min(read)]
            if high - low >= self._most_values or not (cause := self._cause(min(read), node)):
                return node
            if len(passed) < _DEEPEST_CAUSE:
                cause = self._with_causes(cause, passed | read)
            true_at_start = self._is_true(node)
            changed = negation(node) if true_at_start else node
            changed = operation("&", changed, operation("|", changed, cause))
            if true_at_start:
                return negation(changed)
            return changed

        return fold(formula, combine, below)

    def _cause(self, variable: int, near: Expression) -> Expression | None:
        """What must come true before the variable can leave its first value, in a way that is not open at once."""
        first = literal(self.distances.start[variable], near.place)

        def pinned(node: Expression) -> Expression:
            if isinstance(node, Reading) and node.variable == variable:
                return first
            return node

        causes = []
        for way in self.writers.get(variable, [])[:_MOST_CAUSES]:
            tests = []
            for part in way.parts:
                changes = [
                    operation("&", command.guard, _differs(assignment.value, first))
                    for command in part
                    for update in command.updates
                    for assignment in update.assignments
                    if assignment.variable == variable
                ]
                tests.append(joined("|", changes or (command.guard for command in part), False, near.place))
            cause = substituted(joined("&", tests, True, near.place), pinned)
            if span_over(cause, self._box)[1] and not self._is_true(cause):
                causes.append(cause)
        if causes:
            return joined("|", causes, False, near.place)
        return None

    def _is_true(self, formula: Expression) -> bool:
        return bool(span_over(formula, [(number, number) for number in self._start])[0])


def changes_of(way: Synchronisation) -> list[Assignment]:
    return [change for command in way.commands for update in command.updates for change in update.assignments]


def operands_of_chain(node: Expression) -> list[Expression]:
    """The operands of a vote, or those of a whole chain of "and" or of "or"."""
    if not isinstance(node, Junction):
        return list(parts_of(node))

    def links(part: Expression) -> Sequence[Expression]:
        if _is_junction(part, node.conjunctive):
            return part.operands
        return ()

    return [part for part in walk(node, links) if not links(part)]


def _is_junction(node: Expression, conjunctive: bool) -> bool:
    return isinstance(node, Junction) and node.conjunctive == conjunctive


def _differs(value: Expression, first: Expression) -> Expression:
    if value.type is not Type.BOOL:
        return operation("!=", value, first)
    if getattr(first, "value", False):
        return negation(value)
    return value
