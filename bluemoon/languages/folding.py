"""Making checked operations, with those on constants folded into their values."""

from bluemoon.errors import Place
from bluemoon.model.expressions import Expression, Literal, Operation, Tunable, Type, literal, walk
from bluemoon.model.operators import LAZY, UndefinedError, apply, deciding_operand, result_type


def folded(operator: str, operands: list[Expression], place: Place) -> Expression:
    """Check the types of an operation and return it, or return its value if that is constant."""
    kind = result_type(operator, operands, place)
    operation = Operation(place, kind, tuple(operands), operator)
    first = operands[0]
    if not isinstance(first, Literal) or kind is Type.PATH:
        return operation
    if operator in LAZY:
        return _short_circuited(operation, first)
    return _evaluated(operation)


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
