"""Operators and array functions that a checked model lacks, such as IOSA's, rewritten in those that it has."""

import math
from collections.abc import Callable, Iterable, Sequence

from bluemoon.errors import ModelError, Place
from bluemoon.languages.folding import double_parts, folded
from bluemoon.model.expressions import Expression, Literal, Operation, Type, literal
from bluemoon.values import Scalar

Elements = Sequence[Expression]


class Maker:
    """Makes checked and folded expressions at one place: `make("+", x, 1)` is `x + 1`."""

    def __init__(self, place: Place) -> None:
        self.place = place

    def __call__(self, operator: str, *operands: Expression | Scalar) -> Expression:
        return folded(operator, [self.expression(operand) for operand in operands], self.place)

    def expression(self, value: Expression | Scalar) -> Expression:
        """Turn a plain value into a literal, and leave an expression as it is."""
        if isinstance(value, Expression):
            return value
        return literal(value, self.place)

    def elements(self, array: Expression) -> Elements:
        """Return the elements of what must be an array."""
        if array.type is not Type.ARRAY:
            raise ModelError(f"type error: an array is needed here, not type {array.type}", self.place)
        return array.operands

    def position(self, index: Expression, size: int) -> Expression:
        """Make a position in an array of this size, whose evaluation fails if it lies outside."""
        whole = self.as_int(index)
        if whole.type is not Type.INT:
            raise ModelError(f"type error: a position must be an int, not type {whole.type}", self.place)
        return self("within", whole, size)

    def as_int(self, value: Expression) -> Expression:
        """Drop the remainder of a value that is a double only because it divides ints. Any other stays as it is."""
        doubles = double_parts(value)
        is_quotient = doubles and all(isinstance(node, Operation) and node.operator != "log" for node in doubles)
        if is_quotient:
            return self.truncated(value)
        return value

    def as_number(self, value: Expression) -> Expression:
        """Turn a bool into 1 or 0, and leave a number as it is."""
        if value.type is Type.BOOL:
            return self("?", value, 1, 0)
        return value

    def as_bool(self, value: Expression) -> Expression:
        """Turn a number into whether it differs from 0, and leave a bool as it is."""
        if value.type is Type.BOOL:
            return value
        return self("!=", value, 0)

    def truncated(self, value: Expression) -> Expression:
        """Round towards zero."""
        return self("?", self("<", value, 0), self("ceil", value), self("floor", value))

    def total(self, terms: Iterable[Expression]) -> Expression:
        """Add the terms up. A bool counts as 1 or 0."""
        total = self.expression(0)
        for term in terms:
            total = self("+", total, self.as_number(term))
        return total


def rewritten(operator: str, operands: Sequence[Expression], place: Place) -> Expression:
    """Express an operator that a checked model lacks, on these checked operands, in those that it has."""
    make = Maker(place)
    if operator in _OF_ONE_NUMBER:
        if len(operands) != 1:
            raise ModelError(f"'{operator}' takes 1 argument, not {len(operands)}", place)
        return _OF_ONE_NUMBER[operator](make, operands[0])
    if len(operands) != 2:
        raise ModelError(f"'{operator}' takes 2 arguments, not {len(operands)}", place)
    left, right = operands
    if operator == "/":
        return _quotient(make, left, right)
    if operator == "%":
        return _remainder(make, left, right)
    if operator in ("rndeq", "broken"):
        raise ModelError(f"'{operator}' can be used only in an effect", place)
    return _OF_AN_ARRAY[operator](make, make.elements(left), right)


def _sign(make: Maker, number: Expression) -> Expression:
    is_positive = make(">", number, 0)
    is_negative = make("<", number, 0)
    return make("-", make.as_number(is_positive), make.as_number(is_negative))


def _quotient(make: Maker, dividend: Expression, divisor: Expression) -> Expression:
    """Divide as IOSA does: a quotient of constant ints drops its remainder, and any other keeps it."""
    quotient = make("/", dividend, divisor)
    are_ints = dividend.type is Type.INT and divisor.type is Type.INT
    if are_ints and isinstance(quotient, Literal):
        return make.truncated(quotient)
    return quotient


def _remainder(make: Maker, dividend: Expression, divisor: Expression) -> Expression:
    """Make the remainder that has the sign of the dividend."""
    whole_quotient = make.truncated(make("/", dividend, divisor))
    return make("-", dividend, make("*", divisor, whole_quotient))


def _element(make: Maker, elements: Elements, index: Expression) -> Expression:
    """Make `array[index]`."""
    chosen = make.position(index, len(elements))
    if isinstance(chosen, Literal):
        return elements[int(chosen.value)]
    result = elements[0]
    for position, element in enumerate(elements):
        result = make("?", make("=", chosen, position), element, result)
    return result


def _first_position(make: Maker, tests: Sequence[tuple[int, Expression]]) -> Expression:
    """Make the first of these positions whose test holds, or -1 if none does."""
    result = make.expression(-1)
    for position, test in reversed(tests):
        result = make("?", test, position, result)
    return result


def _first_equal(make: Maker, elements: Elements, value: Expression) -> Expression:
    """Make the first position that holds the value, or -1."""
    tests = [(position, make("=", element, value)) for position, element in enumerate(elements)]
    return _first_position(make, tests)


def _last_equal(make: Maker, elements: Elements, value: Expression) -> Expression:
    """Make the last position that holds the value, or -1."""
    tests = [(position, make("=", element, value)) for position, element in enumerate(elements)]
    return _first_position(make, tests[::-1])


def _first_true_except(make: Maker, elements: Elements, excluded: Expression) -> Expression:
    """Make the first position other than the `excluded` one whose element is true, or -1."""
    tests = []
    for position, element in enumerate(elements):
        is_eligible = make("&", make.as_bool(element), make("!=", excluded, position))
        tests.append((position, is_eligible))
    return _first_position(make, tests)


def _has_consecutive(make: Maker, elements: Elements, count: Expression) -> Expression:
    """Make the test whether some `count` neighbours are all true."""
    streak = make.expression(0)
    longest = streak
    for element in elements:
        streak = make("?", make.as_bool(element), make("+", streak, 1), 0)
        longest = make("max", longest, streak)
    return make(">=", longest, count)


def _sum_of_greatest(make: Maker, elements: Elements, count: Expression) -> Expression:
    """Make the sum of the `count` greatest elements, which are those that fewer than `count` others outrank."""
    numbers = [make.as_number(element) for element in elements]
    terms = []
    for position, number in enumerate(numbers):
        # Of equal elements, the earlier one ranks higher.
        outranking = [make(">=", other, number) for other in numbers[:position]]
        outranking += [make(">", other, number) for other in numbers[position:]]
        is_among_greatest = make("<", make.total(outranking), count)
        terms.append(make("?", is_among_greatest, number, 0))
    return make.total(terms)


def _sum_from(make: Maker, elements: Elements, index: Expression) -> Expression:
    """Make the sum of the elements from `index` on."""
    start = make.position(index, len(elements))
    terms = []
    for position, element in enumerate(elements):
        is_included = make("<=", start, position)
        terms.append(make("?", is_included, make.as_number(element), 0))
    return make.total(terms)


def _best_from(make: Maker, elements: Elements, index: Expression, relation: str) -> Expression:
    """Make the first position, from `index` on, of the least element for the `relation` <=, or the greatest for >=."""
    numbers = [make.as_number(element) for element in elements]
    start = make.position(index, len(elements))
    last = len(numbers) - 1
    best = numbers[last]
    best_position = make("+", make("*", start, 0), last)  # reads `start`, so that one outside the array always fails
    for position in reversed(range(last)):
        is_better = make("&", make("<=", start, position), make(relation, numbers[position], best))
        best = make("?", is_better, numbers[position], best)
        best_position = make("?", is_better, position, best_position)
    return best_position


_OF_ONE_NUMBER: dict[str, Callable[[Maker, Expression], Expression]] = {
    "abs": lambda make, number: make("max", number, make("neg", number)),
    "sgn": _sign,
    "trc": Maker.truncated,
    "exp": lambda make, number: make("pow", math.e, number),
    "sqrt": lambda make, number: make("pow", number, 0.5),
}
_OF_AN_ARRAY: dict[str, Callable[[Maker, Elements, Expression], Expression]] = {
    "index": _element,
    "fsteq": _first_equal,
    "lsteq": _last_equal,
    "fstexclude": _first_true_except,
    "consec": _has_consecutive,
    "sumkmax": _sum_of_greatest,
    "sumfrom": _sum_from,
    "minfrom": lambda make, elements, index: _best_from(make, elements, index, "<="),
    "maxfrom": lambda make, elements, index: _best_from(make, elements, index, ">="),
}
