"""Expressions that are put together rather than written: what a chain would otherwise be asked."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from bluemoon.errors import Place, PropertyError
from bluemoon.model.checked import CheckedModel, Command, RewardSide, RewardStructure, Synchronisation
from bluemoon.model.expressions import Expression, Label, Literal, Operation, Reading, fold, literal, walk
from bluemoon.model.operators import result_type
from bluemoon.values import Scalar


def as_expression(value: Expression | Scalar, place: Place) -> Expression:
    """The value as it is, or as a literal if it is a plain number or bool."""
    if isinstance(value, Expression):
        return value
    return literal(value, place)


def operation(operator: str, *operands: Expression | Scalar) -> Expression:
    """A typed operation. At least one operand must be an expression, and the first such gives the place."""
    place = next(operand.place for operand in operands if isinstance(operand, Expression))
    nodes = tuple(as_expression(operand, place) for operand in operands)
    return Operation(place, result_type(operator, nodes, place), nodes, operator)


def joined(operator: str, operands: Iterable[Expression], neutral: Scalar, place: Place) -> Expression:
    """The operands with the operator between them, from left to right. If there are none, it is the `neutral` value."""
    listed = list(operands)
    if not listed:
        return literal(neutral, place)
    return functools.reduce(lambda left, right: operation(operator, left, right), listed)


def variables_of(expression: Expression) -> frozenset[int]:
    """The positions of the variables that the expression reads."""
    return frozenset(node.variable for node in walk(expression) if isinstance(node, Reading))


def variables_in(expressions: Iterable[Expression]) -> set[int]:
    """The positions of the variables that any of the expressions reads."""
    return {variable for expression in expressions for variable in variables_of(expression)}


def reading(model: CheckedModel, variable: int, place: Place) -> Expression:
    """The expression that reads the variable at this position."""
    return Reading(place, model.variables[variable].type, (), variable)


def is_state(model: CheckedModel, numbers: Iterable[int], place: Place) -> Expression:
    """The formula that holds just where the variables have these values. Frozen variables are not tested."""
    tests = []
    for position, number in enumerate(numbers):
        variable = model.variables[position]
        if not variable.is_frozen:
            tests.append(operation("=", reading(model, position, place), variable.typed(number)))
    return joined("&", tests, True, place)


def substituted(expression: Expression, replacement: Callable[[Expression], Expression]) -> Expression:
    """A copy of the expression, in which each node that is no operation gives way to its `replacement`."""

    def operands_of_operation(node: Expression) -> Sequence[Expression]:
        return node.operands if isinstance(node, Operation) else ()

    def rebuilt(node: Expression, operands: list[Expression]) -> Expression:
        if operands:
            return replace(node, operands=tuple(operands))
        return replacement(node)

    return fold(expression, rebuilt, operands_of_operation)


def over_variables(formula: Expression, model: CheckedModel) -> Expression:
    """The formula with the labels "init" and "deadlock" spelled out in terms of the variables."""

    def spelled(node: Expression) -> Expression:
        is_nested_operator = bool(node.operands)
        is_label_of_chain = isinstance(node, Label) and not model.synchronisations
        if is_nested_operator or is_label_of_chain:
            raise PropertyError("without a chain, a formula can use only the model's variables and labels", node.place)
        if not isinstance(node, Label):
            return node
        if node.name == "init":
            return _is_initial(model, node.place)
        return operation("=", _number_of_choices(model, node.place), 0)

    return substituted(formula, spelled)


def state_reward(structure: RewardStructure, place: Place) -> Expression:
    """The sum of the state rewards whose guards hold."""
    terms = [operation("?", item.guard, item.value, 0.0) for item in structure.state_items]
    return _sum(terms, place)


def reward_rate(structure: RewardStructure, model: CheckedModel, place: Place) -> Expression:
    """The expected reward for each step or unit of time, transition rewards included."""
    rate = state_reward(structure, place)
    for item in structure.transition_items:
        frequency = _frequency_of_action(item.action, model, place)
        is_earning = operation("&", operation(">", frequency, 0), item.guard)
        earned = operation("?", is_earning, operation("*", item.value, frequency), 0.0)
        rate = operation("+", rate, earned)
    return rate


def gains_and_losses(structure: RewardStructure) -> tuple[RewardSide, RewardSide]:
    """Two structures without a negative reward, whose difference is this one."""

    def side(sign: int) -> RewardSide:
        items = []
        for item in structure.items:
            signed = item.value if sign > 0 else operation("-", 0.0, item.value)
            if not isinstance(item.value, Literal):
                items.append(replace(item, value=operation("max", signed, 0.0)))
            elif not sign * item.value.value <= 0:
                items.append(replace(item, value=signed))
        return RewardSide(name=structure.name, items=tuple(items), whole=structure, sign=sign)

    return side(1), side(-1)


def _is_initial(model: CheckedModel, place: Place) -> Expression:
    if model.initial:
        return model.initial
    numbers = [variable.initial for variable in model.variables if variable.is_declared]
    return is_state(model, numbers, place)


def _frequency_of_action(action: str | None, model: CheckedModel, place: Place) -> Expression:
    """The rate of the action in a state or, in a DTMC, the probability that it comes next."""

    def total_weight(command: Command) -> Expression:
        return _sum(command.weights, place)

    ways = [way for way in model.synchronisations if way.action == action]
    weight = _sum([_total_over_choices(way, total_weight, place) for way in ways], place)
    if model.kind == "dtmc":
        return operation("/", weight, operation("max", _number_of_choices(model, place), 1))
    return weight


def _number_of_choices(model: CheckedModel, place: Place) -> Expression:
    """How many commands, or combinations of synchronising ones, are enabled in a state."""
    counts = [_total_over_choices(way, lambda command: 1.0, place) for way in model.synchronisations]
    return _sum(counts, place)


def _total_over_choices(
    way: Synchronisation, size_of: Callable[[Command], Expression | float], place: Place
) -> Expression:
    """The sum, over the way's combinations of enabled commands, of the product of those commands' sizes."""
    totals_of_parts = []
    for part in way.parts:
        sizes = [operation("?", command.guard, size_of(command), 0.0) for command in part]
        totals_of_parts.append(_sum(sizes, place))
    return joined("*", totals_of_parts, 1.0, place)


def _sum(terms: Iterable[Expression], place: Place) -> Expression:
    return joined("+", terms, 0.0, place)
