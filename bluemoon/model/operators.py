"""What each operator and function means: its type rule and its value."""

import math
import operator as builtin
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from bluemoon.errors import ModelError, Place
from bluemoon.model.expressions import (
    INT_MAX,
    INT_MIN,
    Expression,
    Literal,
    Lookup,
    Name,
    Operation,
    Reading,
    Type,
    fold,
)
from bluemoon.values import Scalar

# The number of arguments; None is one or more.
FUNCTIONS = {"min": None, "max": None, "floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
CONNECTIVES = frozenset({"!", "&", "|", "=>", "<=>"})
ROUNDINGS = frozenset({"floor", "ceil", "round"})
LAZY = frozenset({"&", "|", "=>", "?"})  # they skip an operand that they do not need, and so its faults too
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}  # the same relation, with its sides swapped
COMPARISONS: dict[str, Callable[..., bool]] = {
    "<": builtin.lt,
    "<=": builtin.le,
    ">": builtin.gt,
    ">=": builtin.ge,
    "=": builtin.eq,
    "!=": builtin.ne,
}
_NUMBERS = (Type.INT, Type.DOUBLE)


class UndefinedError(ArithmeticError):
    """An operation has no value for these operands."""


def result_type(operator: str, operands: Sequence[Expression], place: Place) -> Type:
    """The type of an operation on these typed operands. If they do not fit the operator, it raises a ModelError."""
    _check_operands(operator, operands, place)
    if operator in CONNECTIVES:
        is_path = any(operand.type is Type.PATH for operand in operands)
        return Type.PATH if is_path else Type.BOOL
    if operator in COMPARISONS:
        return Type.BOOL
    if operator in ROUNDINGS:
        return Type.INT
    if operator in ("/", "log"):
        return Type.DOUBLE
    if operator == "?":
        branches = operands[1:]
        return Type.BOOL if _are_bools(branches) else _widest_number(branches)
    return _widest_number(operands)


def _check_operands(operator: str, operands: Sequence[Expression], place: Place) -> None:
    def require(checked: Sequence[Expression], allowed: tuple[Type, ...], wanted: str) -> None:
        for operand in checked:
            if operand.type not in allowed:
                raise _type_error(operator, wanted, operand.type, place)

    def require_alike(pair: Sequence[Expression]) -> None:
        if not _are_bools(pair):
            require(pair, _NUMBERS, "two numbers or two bools")

    if operator in CONNECTIVES:
        require(operands, (Type.BOOL, Type.PATH), "bool operands")
    elif operator == "?":
        condition, *branches = operands
        require([condition], (Type.BOOL,), "a bool condition")
        require_alike(branches)
    elif operator in ("=", "!="):
        require_alike(operands)
    elif operator == "mod":
        require(operands, (Type.INT,), "int operands")
    else:
        require(operands, _NUMBERS, "numbers")


def _are_bools(operands: Sequence[Expression]) -> bool:
    return all(operand.type is Type.BOOL for operand in operands)


def _widest_number(operands: Sequence[Expression]) -> Type:
    for operand in operands:
        if operand.type is Type.DOUBLE:
            return Type.DOUBLE
    return Type.INT


def _type_error(operator: str, wanted: str, given: Type | None, place: Place) -> ModelError:
    symbol = "-" if operator == "neg" else operator
    message = f"type error: '{symbol}' needs {wanted}, but is given type {given}"
    if operator == "+" and given is Type.BOOL:
        message += "; to count a condition, write (condition ? 1 : 0)"
    return ModelError(message, place)


def deciding_operand(operator: str, first: Scalar) -> int | None:
    """The position of the operand that gives a lazy operator its value, or None if the `first` one settles it."""
    if operator == "?":
        return 1 if first else 2
    if operator == "|":
        return None if first else 1
    return 1 if first else None


def apply(operator: str, kind: Type | None, values: Sequence[Scalar]) -> Scalar:
    """The value of an operation that needs all its operands. `kind` is the type of the result."""
    if operator in COMPARISONS:
        return COMPARISONS[operator](*values)
    if kind is Type.BOOL:
        if operator == "!":
            return not values[0]
        return values[0] == values[1]  # what is left is `<=>`
    if kind is Type.DOUBLE:
        return float(_ARITHMETIC[operator](*map(float, values)))
    return _apply_for_int(operator, values)


def _apply_for_int(operator: str, values: Sequence[Scalar]) -> int:
    if operator in ROUNDINGS and not math.isfinite(values[0]):
        raise UndefinedError(f"{operator}({values[0]}) is not an integer")
    if operator == "pow":
        result = _integer_power(*values)
    else:
        result = int(_ARITHMETIC[operator](*values))
    if not INT_MIN <= result <= INT_MAX:
        raise UndefinedError(f"32-bit integer overflow: the value would be {result}")
    return result


class _Failure(NamedTuple):
    """Why a node has no value. It travels upwards in place of one, because a lazy operator may yet discard it."""

    reason: str
    place: Place


Evaluated = dict[Expression, Scalar | _Failure]


def evaluate(
    expression: Expression, valuation: Sequence[Scalar] | Mapping[int, Scalar] = (), known: Evaluated | None = None
) -> Scalar:
    """The value of a checked expression. This slow twin of the compiled code serves constants and error messages.

    `known` keeps the values of its parts, for later calls with the same valuation.
    """
    if isinstance(expression, Literal):
        return expression.value

    def value_of(node: Expression, values: list[Scalar | _Failure]) -> Scalar | _Failure:
        if isinstance(node, Literal):
            return node.value
        if isinstance(node, Reading):
            return valuation[node.variable]
        if isinstance(node, Operation):
            if node.operator in LAZY:
                return _lazy_value(node, values)
            return _eager_value(node, values)
        if isinstance(node, Lookup):
            (position,) = values
            if isinstance(position, _Failure):
                return position
            return node.table[int(position)]
        if isinstance(node, Name):
            return _Failure(f"the constant '{node.name}' has no value", node.place)
        return _Failure("a constant is needed", node.place)

    result = fold(expression, value_of, done=known)
    if isinstance(result, _Failure):
        raise ModelError(result.reason, result.place)
    return result


def _lazy_value(node: Operation, values: Sequence[Scalar | _Failure]) -> Scalar | _Failure:
    """The value of a lazy operation, which fails only if an operand that it needs does."""
    first = values[0]
    if isinstance(first, _Failure):
        return first
    position = deciding_operand(node.operator, first)
    if position is None:
        return node.operator != "&"  # `false & x` is false, while `true | x` and `false => x` are true
    value = values[position]
    if node.type is Type.DOUBLE and not isinstance(value, _Failure):
        return float(value)
    return value


def _eager_value(node: Operation, values: Sequence[Scalar | _Failure]) -> Scalar | _Failure:
    """The value of an operation that needs all its operands, or else the first failure."""
    numbers = []
    for value in values:
        if isinstance(value, _Failure):
            return value
        numbers.append(value)
    try:
        return apply(node.operator, node.type, numbers)
    except UndefinedError as reason:
        return _Failure(str(reason), node.place)


# Where Python would raise an exception, doubles here give an infinity or NaN, as they do in compiled code.


def _divide(dividend: float, divisor: float) -> float:
    if divisor:
        return dividend / divisor
    return dividend * math.copysign(math.inf, divisor)


def _natural_logarithm(number: float) -> float:
    if number > 0:
        return math.log(number)
    if number == 0:
        return -math.inf
    return math.nan


def _logarithm(number: float, base: float) -> float:
    return _divide(_natural_logarithm(number), _natural_logarithm(base))


def _power(base: float, exponent: float) -> float:
    if exponent == 2:  # as in compiled code, to the last bit
        return float(base) * float(base)
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError) as failure:
        is_root_of_negative = isinstance(failure, ValueError) and base != 0
        if is_root_of_negative:
            return math.nan
        keeps_sign = exponent % 2 == 1
        if keeps_sign:
            return math.copysign(math.inf, base)
        return math.inf


def _integer_power(base: float, exponent: float) -> int:
    if exponent < 0:
        raise UndefinedError(f"an int cannot have the negative exponent {exponent}; make the base a double")
    if abs(base) > 1 and exponent > 32:  # Python would take long to work out a vast number
        raise UndefinedError(f"32-bit integer overflow in {base}^{exponent}")
    return int(base**exponent)


def _modulo(number: int, modulus: int) -> int:
    if modulus <= 0:
        raise UndefinedError(f"mod({number},{modulus}) needs a positive second argument")
    return number % modulus


def _within(position: int, size: int) -> int:
    """The position, once it is known to lie in an array of this size."""
    if not 0 <= position < size:
        raise UndefinedError(f"the position {position} is outside the array, which has {size} elements")
    return position


def _extreme(choose: Callable[..., float]) -> Callable[..., float]:
    """`min` or `max`, made to give NaN if any of the values is NaN."""

    def extreme(*values: float) -> float:
        if any(map(math.isnan, values)):
            return math.nan
        return choose(values)

    return extreme


def _round_half_up(number: float) -> int:
    floor = math.floor(number)
    if number - floor >= 0.5:
        return floor + 1
    return floor


_ARITHMETIC: dict[str, Callable[..., float]] = {
    "neg": builtin.neg,
    "+": builtin.add,
    "-": builtin.sub,
    "*": builtin.mul,
    "/": _divide,
    "pow": _power,
    "mod": _modulo,
    "within": _within,
    "log": _logarithm,
    "min": _extreme(min),
    "max": _extreme(max),
    "floor": math.floor,
    "ceil": math.ceil,
    "round": _round_half_up,
}
