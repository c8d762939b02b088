"""How expressions depend on the constants: their derivatives, and their values at other constants.

A *slope* is a derivative by the logarithm of something, so a slope of 3 means 0.03 more for 1% more of it.
"""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import TypeGuard

from bluemoon.model.automaton import Timer
from bluemoon.model.checked import CheckedModel, Command, RewardStructure
from bluemoon.model.derived import operation
from bluemoon.model.expressions import (
    Expression,
    Lookup,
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
from bluemoon.model.operators import evaluate, result_type

Slopes = dict[str, float]  # by each constant
# The slopes of a value's logarithm. Values that have the same, as `lam` and `2*lam` do, move as one.
Parameter = tuple[tuple[str, float], ...]
Derivatives = dict[Parameter, Expression]  # an expression's slope by each parameter, as an expression itself

_ARITHMETIC = ("+", "-", "*", "neg", "?")
_MAGNIFYING_OPERATORS = ("-", "neg", "pow", "log")


def sources_of(node: Expression) -> Sequence[Expression]:
    """The parts of a node, and what a folded value was made of."""
    if isinstance(node, Tunable):
        if node.definition:
            return (node.definition,)
        return ()
    if isinstance(node, Measure) and isinstance(node.rewards, RewardStructure):
        sources = list(parts_of(node))
        for item in node.rewards.items:
            sources += [item.guard, item.value]
        return sources
    return parts_of(node)


def together(expressions: Sequence[Expression]) -> Iterator[Expression]:
    """Each node of these expressions and of their definitions, once."""
    if expressions:
        common_root = Expression(expressions[0].place, None, tuple(expressions))
        yield from walk(common_root, sources_of)


def constants_in(expressions: Sequence[Expression], ints: Container[str] = ()) -> set[str]:
    """The names of the double constants that the expressions depend on, and of those among the `ints`."""
    return {str(node.name) for node in together(expressions) if _is_constant(node, ints)}


def _is_constant(node: Expression, ints: Container[str]) -> TypeGuard[Tunable]:
    """Whether it is the name of a double constant, or of one of the `ints`."""
    if not (isinstance(node, Tunable) and node.name):
        return False
    return node.type is Type.DOUBLE or node.name in ints


def is_real(node: Expression) -> bool:
    """Whether it is a number that would change smoothly with its sources, even if those were no longer whole."""
    if node.type is Type.INT and isinstance(node, Operation):
        return node.operator in _ARITHMETIC
    return node.type in (Type.INT, Type.DOUBLE) and not isinstance(node, Lookup)


def real_sources(node: Expression) -> Sequence[Expression]:
    return sources_of(node) if is_real(node) else ()


def _real_operands(node: Expression) -> Sequence[Expression]:
    return node.operands if is_real(node) else ()


def expressions_of(model: CheckedModel) -> list[Expression]:
    """All that the model's behaviour depends on: guards, weights, assigned values and the parameters of clocks."""
    commands = dict.fromkeys(command for way in model.synchronisations for command in way.commands)
    expressions = [command.guard for command in commands]
    expressions += [weight for command in commands for weight in command.weights]
    expressions += [assignment.value for command in commands for assignment in command.assignments]
    if model.automaton:
        expressions += [parameter for timer in model.automaton.timers for parameter in timer.written]
    return expressions


class Differentiator:
    """Differentiates expressions by the double constants and by some `ints`, and remembers the results.

    `vanishing` collects the constants that bear on a value which is just 0, and so has no logarithm.
    """

    def __init__(self, ints: Container[str] = ()) -> None:
        self._ints = ints
        self.vanishing = set[str]()
        self._slopes: dict[Expression, Slopes] = {}
        self._derivatives: dict[Expression, Derivatives] = {}

    def slopes(self, value: Expression) -> Slopes:
        """The slope, by each constant, of an expression that reads no variable."""
        return fold(value, self._slopes_of_node, real_sources, self._slopes)

    def parameter(self, value: Expression) -> Parameter:
        """The parameter of an expression that reads no variable. It is empty if nothing moves the value."""
        slopes = {name: slope for name, slope in self.slopes(value).items() if slope}
        number = float(evaluate(value))
        if number == 0:
            self.vanishing.update(slopes)
            return ()
        if not math.isfinite(number):
            return ()
        # Rounding lets values that move alike have equal parameters.
        relative_slopes = {name: float(f"{slope / number:.12g}") for name, slope in slopes.items()}
        return tuple(sorted(relative_slopes.items()))

    def derivatives(self, expression: Expression) -> Derivatives:
        """The slope of an expression over the variables, by each parameter in it."""
        return fold(expression, self._derivatives_of_node, _real_operands, self._derivatives)

    def magnified(self, expression: Expression) -> set[Parameter]:
        """The parameters that may move an expression by far more than their own 1%, as `c` does in `1-pow(c,n)`."""
        parameters = set[Parameter]()
        for node in walk(expression, _real_operands):
            if isinstance(node, Operation) and node.operator in _MAGNIFYING_OPERATORS:
                for parameter in self.derivatives(node):
                    parameters.add(parameter)
        return parameters

    def _derivatives_of_node(self, node: Expression, of_operands: list[Derivatives]) -> Derivatives:
        """The chain rule for one node, given the derivatives of its operands."""
        if isinstance(node, Tunable) and is_real(node):
            parameter = self.parameter(node)
            if parameter:
                return {parameter: replace(node, type=Type.DOUBLE, value=float(node.value))}
            return {}
        if not isinstance(node, Operation):
            return {}
        derivatives: Derivatives = {}
        for position, of_operand in enumerate(of_operands):
            if node.operator == "+" and position == 0:
                # A long sum leans to the left, so it pays to take that side over whole.
                derivatives.update(of_operand)
                continue
            for parameter, inner in of_operand.items():
                term = _chained(node, position, inner)
                if parameter in derivatives:
                    derivatives[parameter] = operation("+", derivatives[parameter], term)
                else:
                    derivatives[parameter] = term
        return derivatives

    def _slopes_of_node(self, node: Expression, of_sources: list[Slopes]) -> Slopes:
        """The chain rule for one node that reads no variable, given the slopes of its sources."""
        slopes: Slopes = {}
        if _is_constant(node, self._ints):
            slopes[str(node.name)] = float(node.value)
        for position, of_source in enumerate(of_sources):
            terms = of_source
            if of_source and isinstance(node, Operation):
                factor = _partial_derivative(node, position)
                terms = {name: factor * slope for name, slope in of_source.items() if slope}
            for name, term in terms.items():
                slopes[name] = slopes.get(name, 0.0) + term
        return slopes


def _partial_derivative(node: Operation, position: int) -> float:
    """The derivative of an operation on constants by the operand at this position."""
    numbers = tuple(literal(evaluate(operand), operand.place) for operand in node.operands)
    derivative = _chained(replace(node, operands=numbers), position, literal(1.0, node.place))
    return float(evaluate(derivative))


def _chained(node: Operation, position: int, inner: Expression) -> Expression:
    """The part of a node's derivative that comes through one operand, whose own derivative is `inner`."""
    match node.operator:
        case "+":
            return inner
        case "-" if position == 0:
            return inner
        case "-" | "neg":
            return operation("neg", inner)
        case "*":
            other_factor = node.operands[1 - position]
            return operation("*", other_factor, inner)
        case "/":
            return _through_quotient(node, position, inner)
        case "?":
            condition = node.operands[0]
            if position == 1:
                return operation("?", condition, inner, 0.0)
            return operation("?", condition, 0.0, inner)
        case "min" | "max":
            return _through_extreme(node, position, inner)
        case "pow":
            return _through_power(node, position, inner)
    assert node.operator == "log"
    return _through_logarithm(node, position, inner)


def _through_quotient(node: Operation, position: int, inner: Expression) -> Expression:
    _, divisor = node.operands
    scaled = operation("/", inner, divisor)
    if position == 0:
        return scaled
    return operation("neg", operation("*", node, scaled))


def _through_extreme(node: Operation, position: int, inner: Expression) -> Expression:
    """Only the operand that gives the minimum or maximum counts. Of those that tie, that is the first."""
    is_chosen = operation("=", node.operands[position], node)
    for earlier in node.operands[:position]:
        is_chosen = operation("&", is_chosen, operation("!=", earlier, node))
    return operation("?", is_chosen, inner, 0.0)


def _through_power(node: Operation, position: int, inner: Expression) -> Expression:
    """At a base of 0 the formulas can multiply 0 by infinity, so that case is taken apart."""
    base, exponent = node.operands
    if position == 0:
        lower_power = operation("pow", base, operation("-", exponent, 1.0))
        outer = operation("*", exponent, lower_power)
        vanishes = operation("=", inner, 0)
    else:
        outer = operation("*", node, operation("log", base, math.e))
        vanishes = operation("=", node, 0)
    return operation("?", vanishes, 0.0, operation("*", outer, inner))


def _through_logarithm(node: Operation, position: int, inner: Expression) -> Expression:
    _, base = node.operands
    relative = operation("/", inner, node.operands[position])
    scaled = operation("/", relative, operation("log", base, math.e))
    if position == 0:
        return scaled
    return operation("neg", operation("*", node, scaled))


class Nudge:
    """Multiplies one constant by a factor, wherever it occurs. What does not depend on it stays the same object."""

    def __init__(self, name: str, factor: float) -> None:
        self._name = name
        self._factor = factor
        self._nudged: dict[Expression, Expression] = {}

    def expression(self, expression: Expression) -> Expression:
        """The expression, with the constant changed."""
        return fold(expression, self._rebuilt, sources_of, self._nudged)

    def model(self, model: CheckedModel) -> CheckedModel:
        """The model, with the constant changed in its weights, rewards and clocks, but not in guards or assignments."""
        automaton = model.automaton
        if automaton:
            automaton = replace(automaton, timers=tuple(map(self._timer, automaton.timers)))
        rewards = tuple(map(self._rewards, model.rewards))
        change = cache(self._command)  # a command may stand in several ways
        ways = tuple(way.mapped(change) for way in model.synchronisations)
        return replace(model, synchronisations=ways, rewards=rewards, automaton=automaton)

    def _timer(self, timer: Timer) -> Timer:
        parameters = [float(evaluate(self.expression(written))) for written in timer.written]
        return replace(timer, parameters=tuple(parameters))

    def _command(self, command: Command) -> Command:
        updates = [replace(update, weight=self.expression(update.weight)) for update in command.updates]
        return replace(command, updates=tuple(updates))

    def _rewards(self, rewards: RewardStructure) -> RewardStructure:
        items = [replace(item, value=self.expression(item.value)) for item in rewards.items]
        return replace(rewards, items=tuple(items))

    def _rebuilt(self, node: Expression, sources: list[Expression]) -> Expression:
        """The node, made anew from its nudged sources if any of them has changed."""
        if isinstance(node, Tunable) and node.name == self._name:
            return literal(node.value * self._factor, node.place)
        if all(new is old for new, old in zip(sources, sources_of(node), strict=True)):
            return node
        if isinstance(node, Tunable):
            (definition,) = sources
            value = evaluate(definition)
            if node.type is Type.DOUBLE:
                value = float(value)
            return literal(value, node.place)
        rebuilt = replace(node, operands=tuple(sources[: len(node.operands)]))
        if isinstance(rebuilt, Operation):  # a nudged int is a double
            return replace(rebuilt, type=result_type(rebuilt.operator, rebuilt.operands, rebuilt.place))
        if isinstance(rebuilt, Temporal):
            return replace(rebuilt, bound=self._bound(rebuilt.bound))
        if isinstance(rebuilt, Measure):
            return self._measure(rebuilt)
        return rebuilt

    def _measure(self, measure: Measure) -> Measure:
        """The operator, with all that it has beside its operand nudged."""
        rewards = measure.rewards
        if isinstance(rewards, RewardStructure):
            rewards = self._rewards(rewards)
        return replace(
            measure,
            threshold=self._already_nudged(measure.threshold),
            rewards=rewards,
            window=self._bound(measure.window),
        )

    def _bound(self, bound: TimeBound | None) -> TimeBound | None:
        if not bound:
            return None
        return replace(bound, low=self._already_nudged(bound.low), high=self._already_nudged(bound.high))

    def _already_nudged(self, source: Expression | None) -> Expression | None:
        return self._nudged[source] if source else None
