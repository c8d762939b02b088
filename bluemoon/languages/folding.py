"""Making checked operations, with those on constants folded into their values."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from bluemoon.errors import Place
from bluemoon.model.expressions import Expression, Literal, Operation, Tunable, Type, fold, literal, walk
from bluemoon.model.operators import LAZY, UndefinedError, apply, deciding_operand, result_type

_SMALL_FACTOR = 1000  # times which only a count of millions would overflow
_REAL_OR_WHOLE = ("+", "-", "*", "neg", "pow", "min", "max", "?")  # they mean the same for ints as for doubles


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class _MayOverflow(Operation):
    """An int that is a product or a power, or is made of one, as `n*(n-1)*(n-2)` in a rate of mass action is."""


def folded(operator: str, operands: list[Expression], place: Place) -> Expression:
    """Check the types of an operation and return it, or return its value if that is constant."""
    kind = result_type(operator, operands, place)
    if kind is Type.DOUBLE:
        operands = [widened(operand) for operand in operands]
    may_overflow = kind is Type.INT and _may_overflow(operator, operands)
    operation = (_MayOverflow if may_overflow else Operation)(place, kind, tuple(operands), operator)
    first = operands[0]
    if not isinstance(first, Literal) or kind is Type.PATH:
        return operation
    if operator in LAZY:
        return _short_circuited(operation, first)
    return _evaluated(operation)


def _may_overflow(operator: str, operands: Sequence[Expression]) -> bool:
    if operator not in _REAL_OR_WHOLE:
        return False
    if any(isinstance(operand, _MayOverflow) for operand in operands):
        return True
    if operator == "pow":
        _, exponent = operands
        return not (isinstance(exponent, Literal) and exponent.value < 0)  # which stays an error
    has_small_factor = any(isinstance(one, Literal) and abs(one.value) < _SMALL_FACTOR for one in operands)
    are_constant = all(isinstance(operand, Literal) for operand in operands)
    return operator == "*" and (are_constant or not has_small_factor)


def widened(number: Expression) -> Expression:
    """Let a number that serves as a real one work out its products as doubles, so that 32 bits do not limit it."""
    if isinstance(number, _MayOverflow):
        return _in_doubles(number)
    return number


@functools.lru_cache(maxsize=1024)  # so that all uses of a formula still share one tree
def _in_doubles(number: Expression) -> Expression:
    def below(node: Expression) -> Sequence[Expression]:
        return node.operands if isinstance(node, _MayOverflow) else ()

    def rebuilt(node: Expression, operands: list[Expression]) -> Expression:
        if isinstance(node, _MayOverflow):
            return _evaluated(Operation(node.place, Type.DOUBLE, tuple(operands), node.operator))
        return node

    return fold(number, rebuilt, below)


def _short_circuited(operation: Operation, first: Literal) -> Expression:
    """Reduce an `&`, `|`, `=>` or `?` whose `first` operand is constant to the operand or the value that decides it."""
    position = deciding_operand(operation.operator, first.value)
    if position is None:
        return literal(operation.operator != "&", first.place)  # as in `false & x`, `true | x` and `false => x`
    chosen = operation.operands[position]
    if operation.type is Type.DOUBLE:
        return as_double(chosen)
    return chosen


def _evaluated(operation: Operation) -> Expression:
    """Return the operation's value if all its operands are constant and it has one, and otherwise the operation."""
    operands = operation.operands
    values = [operand.value for operand in operands if isinstance(operand, Literal)]
    if len(values) < len(operands):
        return operation
    try:
        value = apply(operation.operator, operation.type, values)
    except UndefinedError:  # an error only if the value turns out to be needed
        return operation
    place = operands[0].place
    if any(isinstance(operand, Tunable) for operand in operands):
        return Tunable(place, operation.type, (), value, definition=operation)
    return Literal(place, operation.type, (), value)


def as_double(expression: Expression) -> Expression:
    """Convert a checked number to the type double."""
    place = expression.place
    expression = widened(expression)
    if expression.type is Type.DOUBLE:
        return expression
    if isinstance(expression, Tunable):
        return Tunable(place, Type.DOUBLE, (), float(expression.value), definition=expression)
    if isinstance(expression, Literal):
        return literal(float(expression.value), place)
    return Operation(place, Type.DOUBLE, (expression, literal(1.0, place)), "*")


def double_parts(expression: Expression) -> list[Expression]:
    """List the nodes that make an expression a double: itself if it is one, its operands that are, and so on."""

    def children(node: Expression) -> tuple[Expression, ...]:
        return node.operands if node.type is Type.DOUBLE else ()

    return [node for node in walk(expression, children) if node.type is Type.DOUBLE]
