"""Expressions that are put together rather than written: what a chain would otherwise be asked."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace

from bluemoon.errors import Place, PropertyError
from bluemoon.model.checked import HIDDEN, CheckedModel, RewardStructure, Synchronisation
from bluemoon.model.expressions import Expression, Label, Operation, Reading, fold, literal, walk
from bluemoon.model.operators import result_type
from bluemoon.values import Scalar


def operation(operator: str, *operands: Expression | Scalar) -> Expression:
    place = next(operand.place for operand in operands if isinstance(operand, Expression))
    nodes = tuple(operand if isinstance(operand, Expression) else literal(operand, place) for operand in operands)
    return Operation(place, result_type(operator, nodes, place), nodes, operator)


def joined(operator: str, operands: Iterable[Expression], neutral: Scalar, place: Place) -> Expression:
    listed = list(operands) or [literal(neutral, place)]
    return functools.reduce(lambda left, right: operation(operator, left, right), listed)


def variables_of(expression: Expression) -> frozenset[int]:
    return frozenset(node.variable for node in walk(expression) if isinstance(node, Reading))


def reading(model: CheckedModel, variable: int, place: Place) -> Expression:
    return Reading(place, model.variables[variable].type, (), variable)


def is_state(model: CheckedModel, numbers: Iterable[int], place: Place) -> Expression:
    pairs = ((v, model.variables[v].typed(n)) for v, n in enumerate(numbers) if not model.variables[v].is_frozen)
    tests = (operation("=", reading(model, variable, place), value) for variable, value in pairs)
    return joined("&", tests, True, place)


def substituted(expression: Expression, replacement: Callable[[Expression], Expression]) -> Expression:
    """`replacement` is applied to everything that is no operation."""

    def combine(node: Expression, operands: list[Expression]) -> Expression:
        if operands:
            return replace(node, operands=tuple(operands))
        return replacement(node)

    return fold(expression, combine, lambda node: node.operands if isinstance(node, Operation) else ())


def over_variables(formula: Expression, model: CheckedModel) -> Expression:
    """The formula with "init" and "deadlock" spelled out."""

    def spelled(node: Expression) -> Expression:
        if node.operands or (isinstance(node, Label) and not model.synchronisations):
            raise PropertyError("without a chain, a formula can use only the model's variables and labels", node.place)
        if not isinstance(node, Label):
            return node
        if node.name == "init":
            return model.initial or is_state(
                model, (v.initial for v in model.variables if v.module != HIDDEN), node.place
            )
        return operation("=", _choices(model, node.place), 0)

    return substituted(formula, spelled)


def state_reward(structure: RewardStructure, place: Place) -> Expression:
    terms = (operation("?", item.guard, item.value, 0.0) for item in structure.items if item.action is None)
    return joined("+", terms, 0.0, place)


def reward_rate(structure: RewardStructure, model: CheckedModel, place: Place) -> Expression:
    """The expected reward for each step or unit of time, transition rewards included."""
    rate = state_reward(structure, place)
    for item in (item for item in structure.items if item.action is not None):
        ways = (way for way in model.synchronisations if way.action == item.action)
        flow = joined("+", (_total(way, place, weighted=True) for way in ways), 0.0, place)
        if model.kind == "dtmc":
            flow = operation("/", flow, operation("max", _choices(model, place), 1))
        earning = operation("&", operation(">", flow, 0), item.guard)
        rate = operation("+", rate, operation("?", earning, operation("*", item.value, flow), 0.0))
    return rate


def _total(way: Synchronisation, place: Place, weighted: bool) -> Expression:
    """The number of ways to fire, or their total weight."""
    sums = []
    for part in way.parts:
        sizes = [
            joined("+", (update.weight for update in command.updates), 0.0, place) if weighted else 1.0
            for command in part
        ]
        sums.append(
            joined("+", (operation("?", c.guard, size, 0.0) for c, size in zip(part, sizes, strict=True)), 0.0, place)
        )
    return joined("*", sums, 1.0, place)


def _choices(model: CheckedModel, place: Place) -> Expression:
    return joined("+", (_total(way, place, weighted=False) for way in model.synchronisations), 0.0, place)
