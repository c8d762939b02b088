"""How expressions depend on the double constants: their derivatives, and their values at other constants.

A *slope* is a derivative by the logarithm of something, so a slope of 3 means 0.03 more for 1% more of it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

from bluemoon.model.checked import CheckedModel, Command, RewardStructure, Update
from bluemoon.model.derived import operation
from bluemoon.model.expressions import (
    Expression,
    Measure,
    Operation,
    Temporal,
    TimeBound,
    Tunable,
    Type,
    fold,
    literal,
    parts_of,
    walk,
)
from bluemoon.model.operators import evaluate

Slopes = dict[str, float]  # by each constant
# The slopes of a value's logarithm. Values that have the same, as `lam` and `2*lam` do, move as one.
Parameter = tuple[tuple[str, float], ...]


def sources_of(node: Expression) -> Sequence[Expression]:
    """The parts of a node, and what a folded value was made of."""
    if isinstance(node, Tunable):
        if node.definition:
            return (node.definition,)
        return ()
    if isinstance(node, Measure) and isinstance(node.rewards, RewardStructure):
        return (*parts_of(node), *(side for item in node.rewards.items for side in (item.guard, item.value)))
    return parts_of(node)


def together(expressions: Sequence[Expression]) -> Iterator[Expression]:
    """Each node of these and of their definitions, once."""
    if expressions:
        yield from walk(Expression(expressions[0].place, None, tuple(expressions)), sources_of)


def constants_in(expressions: Sequence[Expression]) -> set[str]:
    return {node.name for node in together(expressions) if isinstance(node, Tunable) and node.name}


def double_constants(model: CheckedModel, query: Expression) -> list[str]:
    """Those of the model in the order of its text, and then those that only the property has."""
    own = [value for name, value in model.names.items() if isinstance(value, Tunable) and value.name == name]
    names = [str(value.name) for value in sorted(own, key=lambda value: value.place.offset)]
    return names + sorted(constants_in([query]) - set(names))


def expressions_of(model: CheckedModel) -> list[Expression]:
    """All that its behaviour depends on."""
    commands = dict.fromkeys(command for way in model.synchronisations for command in way.commands)
    updates = [update for command in commands for update in command.updates]
    timers = model.automaton.timers if model.automaton else ()
    return [
        *(command.guard for command in commands),
        *(update.weight for update in updates),
        *(assignment.value for update in updates for assignment in update.assignments),
        *(parameter for timer in timers for parameter in timer.written),
    ]


class Differentiator:
    """Conditions and ints count as fixed. `vanishing` collects the constants that bear on a value which is just 0."""

    def __init__(self) -> None:
        self.vanishing = set[str]()
        self._slopes: dict[Expression, Slopes] = {}
        self._derivatives: dict[Expression, dict[Parameter, Expression]] = {}

    def slopes(self, value: Expression) -> Slopes:
        """Of an expression that reads no variable."""

        def combine(node: Expression, below: list[Slopes]) -> Slopes:
            if isinstance(node, Tunable) and node.name:
                found = {node.name: float(node.value)}
            else:
                found = {}
            for position, slopes in enumerate(below):
                if slopes and isinstance(node, Operation):
                    numbers = replace(node, operands=tuple(literal(evaluate(o), o.place) for o in node.operands))
                    factor = float(evaluate(_chained(numbers, position, literal(1.0, node.place))))
                    slopes = {name: factor * slope for name, slope in slopes.items() if slope}
                found |= {name: found.get(name, 0.0) + slope for name, slope in slopes.items()}
            return found

        return fold(value, combine, lambda node: sources_of(node) if node.type is Type.DOUBLE else (), self._slopes)

    def parameter(self, value: Expression) -> Parameter:
        """Of such an expression. It is empty if nothing moves the value."""
        slopes = {name: slope for name, slope in self.slopes(value).items() if slope}
        number = float(evaluate(value))
        if not 0 < abs(number) < math.inf:
            self.vanishing.update(() if number else slopes)
            return ()
        return tuple(sorted((name, float(f"{slope / number:.12g}")) for name, slope in slopes.items()))

    def derivatives(self, expression: Expression) -> dict[Parameter, Expression]:
        """The slope of an expression over the variables by each parameter in it."""

        def combine(node: Expression, below: list[dict[Parameter, Expression]]) -> dict[Parameter, Expression]:
            if isinstance(node, Tunable) and node.type is Type.DOUBLE:
                if parameter := self.parameter(node):
                    return {parameter: node}
                return {}
            if not isinstance(node, Operation):
                return {}
            is_sum = node.operator == "+" and below
            found = dict(below[0]) if is_sum else {}  # a long sum leans to the left
            for position in range(bool(is_sum), len(below)):
                for parameter, inner in below[position].items():
                    term = _chained(node, position, inner)
                    found[parameter] = operation("+", found[parameter], term) if parameter in found else term
            return found

        return fold(expression, combine, lambda n: n.operands if n.type is Type.DOUBLE else (), self._derivatives)

    def magnified(self, expression: Expression) -> set[Parameter]:
        """The parameters that may move an expression by far more than their own 1%, as `c` does in `1-pow(c,n)`."""
        nodes = walk(expression, lambda node: node.operands if node.type is Type.DOUBLE else ())
        steep = (node for node in nodes if isinstance(node, Operation) and node.operator in ("-", "neg", "pow", "log"))
        return {parameter for node in steep for parameter in self.derivatives(node)}


def _chained(node: Operation, position: int, inner: Expression) -> Expression:
    """The part of a node's derivative that comes through one operand, whose own derivative is `inner`."""
    operand = node.operands[position]
    first = node.operands[0]
    last = node.operands[-1]
    match node.operator, position:
        case ("+", _) | ("-", 0):
            return inner
        case ("-" | "neg", _):
            return operation("neg", inner)
        case "*", _:
            return operation("*", node.operands[1 - position], inner)
        case "/", 0:
            return operation("/", inner, last)
        case "/", 1:
            return operation("neg", operation("*", node, operation("/", inner, last)))
        case "?", _:
            return operation("?", first, *((inner, 0.0) if position == 1 else (0.0, inner)))
        case ("min" | "max", _):  # of operands that tie, the first counts
            chosen = operation("=", operand, node)
            for earlier in node.operands[:position]:
                chosen = operation("&", chosen, operation("!=", earlier, node))
            return operation("?", chosen, inner, 0.0)
        case "pow", 0:
            slope = operation("*", last, operation("pow", first, operation("-", last, 1.0)))
            return operation("?", operation("=", inner, 0), 0.0, operation("*", slope, inner))
        case "pow", 1:
            slope = operation("*", node, operation("log", first, math.e))
            return operation("?", operation("=", node, 0), 0.0, operation("*", slope, inner))
    assert node.operator == "log"
    relative = operation("/", operation("/", inner, operand), operation("log", last, math.e))
    if position:
        return operation("neg", operation("*", node, relative))
    return relative


class Nudge:
    """One constant times a factor. What does not depend on it stays the same object."""

    def __init__(self, name: str, factor: float) -> None:
        self._name = name
        self._factor = factor
        self._done: dict[Expression, Expression] = {}

    def expression(self, expression: Expression) -> Expression:
        return fold(expression, self._combine, sources_of, self._done)

    def model(self, model: CheckedModel) -> CheckedModel:
        """Its rates, probabilities, rewards and clocks change. Its guards and assignments do not."""
        change = cache(self._command)  # a command may stand in several ways
        ways = (way.mapped(change) for way in model.synchronisations)
        automaton = model.automaton
        if automaton:
            timers = (
                replace(timer, parameters=tuple(float(evaluate(self.expression(p))) for p in timer.written))
                for timer in automaton.timers
            )
            automaton = replace(automaton, timers=tuple(timers))
        rewards = tuple(map(self._rewards, model.rewards))
        return replace(model, synchronisations=tuple(ways), rewards=rewards, automaton=automaton)

    def _command(self, command: Command) -> Command:
        return replace(
            command, updates=tuple(Update(self.expression(u.weight), u.assignments) for u in command.updates)
        )

    def _rewards(self, rewards: RewardStructure) -> RewardStructure:
        return replace(rewards, items=tuple(replace(item, value=self.expression(item.value)) for item in rewards.items))

    def _combine(self, node: Expression, parts: list[Expression]) -> Expression:
        if isinstance(node, Tunable) and node.name == self._name:
            return literal(node.value * self._factor, node.place)
        if all(new is old for new, old in zip(parts, sources_of(node), strict=True)):
            return node
        if isinstance(node, Tunable):
            value = evaluate(parts[0])
            return literal(float(value) if node.type is Type.DOUBLE else value, node.place)
        node = replace(node, operands=tuple(parts[: len(node.operands)]))
        if isinstance(node, Temporal):
            return replace(node, bound=self._bound(node.bound))
        if isinstance(node, Measure):
            if isinstance(node.rewards, RewardStructure):
                rewards = self._rewards(node.rewards)
            else:
                rewards = node.rewards
            threshold = node.threshold and self._done[node.threshold]
            return replace(node, window=self._bound(node.window), rewards=rewards, threshold=threshold)
        return node

    def _bound(self, bound: TimeBound | None) -> TimeBound | None:
        if not bound:
            return None
        return replace(bound, low=bound.low and self._done[bound.low], high=bound.high and self._done[bound.high])
