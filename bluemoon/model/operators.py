"""What each operator and function means: its type rule and its value."""

import math
import operator as builtin
from collections.abc import Callable, Mapping, Sequence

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
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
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
    types = [operand.type for operand in operands]

    def require(allowed: tuple[Type, ...], wanted: str, checked: Sequence[Expression] = operands) -> None:
        for operand in checked:
            if operand.type not in allowed:
                symbol = "-" if operator == "neg" else operator
                hint = "; to count a condition, write (condition ? 1 : 0)" * (
                    symbol == "+" and operand.type is Type.BOOL
                )
                raise ModelError(
                    f"type error: '{symbol}' needs {wanted}, but is given type {operand.type}{hint}", place
                )

    if operator in CONNECTIVES:
        require((Type.BOOL, Type.PATH), "bool operands")
        if Type.PATH in types:
            return Type.PATH
        return Type.BOOL
    if operator == "?":
        require((Type.BOOL,), "a bool condition", operands[:1])
    if operator in ("=", "!=", "?"):
        left, right = types[-2:]
        if left is Type.BOOL and right is Type.BOOL:
            return Type.BOOL
        require(_NUMBERS, "two numbers or two bools", operands[-2:])
        if operator != "?":
            return Type.BOOL
        if left is right is Type.INT:
            return Type.INT
        return Type.DOUBLE
    if operator == "mod":
        require((Type.INT,), "int operands")
    require(_NUMBERS, "numbers")
    if operator in COMPARISONS:
        return Type.BOOL
    if operator in ROUNDINGS:
        return Type.INT
    if operator in ("/", "log") or Type.DOUBLE in types:
        return Type.DOUBLE
    return Type.INT


def deciding_operand(operator: str, first: Scalar) -> int | None:
    """For an operator that skips what it does not need: which operand gives the value, or None if `first` does."""
    if operator == "?":
        return 1 if first else 2
    if bool(first) != (operator == "|"):
        return 1
    return None


LAZY = frozenset({"&", "|", "=>", "?"})


def apply(operator: str, kind: Type | None, values: Sequence[Scalar]) -> Scalar:
    """The value of an operation that needs all its operands."""
    if operator in COMPARISONS:
        return COMPARISONS[operator](*values)
    if kind is Type.BOOL:
        if operator == "!":
            return not values[0]
        return values[0] == values[1]
    if kind is Type.DOUBLE:
        return float(_ARITHMETIC[operator](*map(float, values)))
    if operator in ROUNDINGS and not math.isfinite(values[0]):
        raise UndefinedError(f"{operator}({values[0]}) is not an integer")
    result = int((_integer_power if operator == "pow" else _ARITHMETIC[operator])(*values))
    if not INT_MIN <= result <= INT_MAX:
        raise UndefinedError(f"32-bit integer overflow: the value would be {result}")
    return result


def evaluate(expression: Expression, valuation: Sequence[Scalar] | Mapping[int, Scalar] = ()) -> Scalar:
    """The value of a checked expression. This slow twin of the compiled code serves constants and error messages."""

    def combine(node: Expression, values: list[Scalar | tuple[str, Place]]) -> Scalar | tuple[str, Place]:
        # A failure travels upwards as (reason, place), because a lazy operator may yet discard it.
        if isinstance(node, Literal):
            return node.value
        if isinstance(node, Reading):
            return valuation[node.variable]
        if isinstance(node, Lookup):
            if isinstance(values[0], tuple):
                return values[0]
            return node.table[int(values[0])]
        if not isinstance(node, Operation):
            if isinstance(node, Name):
                reason = f"the constant '{node.name}' has no value"
            else:
                reason = "a constant is needed"
            return reason, node.place
        if node.operator in LAZY and not isinstance(values[0], tuple):
            position = deciding_operand(node.operator, values[0])
            value = node.operator != "&" if position is None else values[position]
            if node.type is Type.DOUBLE and not isinstance(value, tuple):
                return float(value)
            return value
        numbers = [value for value in values if not isinstance(value, tuple)]
        if len(numbers) < len(values):
            return next(value for value in values if isinstance(value, tuple))
        try:
            return apply(node.operator, node.type, numbers)
        except UndefinedError as reason:
            return str(reason), node.place

    result = fold(expression, combine)
    if isinstance(result, tuple):
        raise ModelError(*result)
    return result


def _divide(dividend: float, divisor: float) -> float:
    if divisor:
        return dividend / divisor
    return dividend * math.copysign(math.inf, divisor)


def _logarithm(number: float) -> float:
    if number > 0:
        return math.log(number)
    if number == 0:
        return -math.inf
    return math.nan


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError) as failure:
        if isinstance(failure, ValueError) and base != 0:
            return math.nan
        if exponent % 2 == 1:
            return math.copysign(math.inf, base)
        return math.inf


def _integer_power(base: float, exponent: float) -> int:
    if exponent < 0:
        raise UndefinedError(f"an int cannot have the negative exponent {exponent}; make the base a double")
    if abs(base) > 1 and exponent > 32:
        raise UndefinedError(f"32-bit integer overflow in {base}^{exponent}")
    return int(base**exponent)


def _modulo(number: int, modulus: int) -> int:
    if modulus <= 0:
        raise UndefinedError(f"mod({number},{modulus}) needs a positive second argument")
    return number % modulus


def _within(position: int, size: int) -> int:
    if not 0 <= position < size:
        raise UndefinedError(f"the position {position} is outside the array, which has {size} elements")
    return position


def _extreme(choose: Callable[..., float]) -> Callable[..., float]:
    return lambda *values: math.nan if any(map(math.isnan, values)) else choose(values)


_ARITHMETIC: dict[str, Callable[..., float]] = {
    "neg": builtin.neg,
    "+": builtin.add,
    "-": builtin.sub,
    "*": builtin.mul,
    "/": _divide,
    "pow": _power,
    "mod": _modulo,
    "within": _within,
    "log": lambda number, base: _divide(_logarithm(number), _logarithm(base)),
    "min": _extreme(min),
    "max": _extreme(max),
    "floor": math.floor,
    "ceil": math.ceil,
    "round": lambda number: math.floor(number) + (number - math.floor(number) >= 0.5),
}
