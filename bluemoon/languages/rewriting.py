"""Operators and array functions that a checked model lacks, such as IOSA's, rewritten in those that it has."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

from bluemoon.errors import ModelError, Place
from bluemoon.model.expressions import Expression, Literal, Operation, Type, literal, walk
from bluemoon.values import Scalar

Make = Callable[[str, list[Expression], Place], Expression]
_ON_NUMBERS = {"/": 2, "%": 2, "abs": 1, "sgn": 1, "trc": 1, "exp": 1, "sqrt": 1}


class Rewriter:
    """`make` checks and folds one plain operation."""

    def __init__(self, make: Make, place: Place) -> None:
        self._make = make
        self._place = place

    def __call__(self, operator: str, *operands: Expression | Scalar) -> Expression:
        nodes = [operand if isinstance(operand, Expression) else literal(operand, self._place) for operand in operands]
        return self._make(operator, nodes, self._place)

    def rewritten(self, operator: str, operands: Sequence[Expression]) -> Expression:
        if len(operands) != (count := _ON_NUMBERS.get(operator, 2)):
            raise ModelError(
                f"'{operator}' takes {count} argument{'s' * (count > 1)}, not {len(operands)}", self._place
            )
        if operator in _ON_NUMBERS:
            return self._on_numbers(operator, operands[0], operands[-1])
        if operator in ("rndeq", "broken"):
            raise ModelError(f"'{operator}' can be used only in an effect", self._place)
        return self._on_array(operator, self.elements(operands[0]), operands[1])

    def elements(self, array: Expression) -> tuple[Expression, ...]:
        if array.type is not Type.ARRAY:
            raise ModelError(f"type error: an array is needed here, not type {array.type}", self._place)
        return array.operands

    def position(self, index: Expression, size: int) -> Expression:
        index = self.as_int(index)
        if index.type is not Type.INT:
            raise ModelError(f"type error: a position must be an int, not type {index.type}", self._place)
        return self("within", index, size)

    def as_int(self, value: Expression) -> Expression:
        """Without its remainder, if it is a double only because it divides ints."""
        reals = [
            node for node in walk(value, lambda n: n.operands * (n.type is Type.DOUBLE)) if node.type is Type.DOUBLE
        ]
        is_quotient = reals and all(isinstance(node, Operation) and node.operator != "log" for node in reals)
        if is_quotient:
            return self._truncated(value)
        return value

    def total(self, terms: Iterable[Expression]) -> Expression:
        zero: Expression = literal(0, self._place)
        return functools.reduce(lambda a, b: self("+", a, b), map(self.number, terms), zero)

    def number(self, value: Expression) -> Expression:
        if value.type is Type.BOOL:
            return self("?", value, 1, 0)
        return value

    def _truth(self, value: Expression) -> Expression:
        if value.type is Type.BOOL:
            return value
        return self("!=", value, 0)

    def _first(self, tests: Iterable[tuple[int, Expression]]) -> Expression:
        found: Expression = literal(-1, self._place)
        for position, test in reversed(list(tests)):
            found = self("?", test, position, found)
        return found

    def _on_numbers(self, operator: str, left: Expression, right: Expression) -> Expression:
        if operator == "abs":
            return self("max", left, self("neg", left))
        if operator == "sgn":
            return self("-", self.number(self(">", left, 0)), self.number(self("<", left, 0)))
        if operator in ("exp", "sqrt"):
            if operator == "exp":
                return self("pow", math.e, left)
            return self("pow", left, 0.5)
        if operator == "trc":
            return self._truncated(left)
        quotient = self("/", left, right)
        if operator == "%":
            return self("-", left, self("*", right, self._truncated(quotient)))
        is_folded = isinstance(quotient, Literal) and left.type is right.type is Type.INT
        if is_folded:
            return self._truncated(quotient)
        return quotient

    def _truncated(self, value: Expression) -> Expression:
        return self("?", self("<", value, 0), self("ceil", value), self("floor", value))

    def _on_array(self, operator: str, elements: Sequence[Expression], argument: Expression) -> Expression:
        listed = list(enumerate(elements))
        numbers = [self.number(element) for element in elements]
        if operator in ("fsteq", "lsteq"):
            return self._first(
                (k, self("=", element, argument)) for k, element in listed[:: 1 if operator == "fsteq" else -1]
            )
        if operator == "fstexclude":
            return self._first((k, self("&", self._truth(element), self("!=", argument, k))) for k, element in listed)
        if operator == "consec":
            run = longest = self.total(())
            for element in elements:
                run = self("?", self._truth(element), self("+", run, 1), 0)
                longest = self("max", longest, run)
            return self(">=", longest, argument)
        if operator == "sumkmax":
            ranks = (
                self.total(self(">=" if j < k else ">", other, own) for j, other in enumerate(numbers))
                for k, own in enumerate(numbers)
            )
            return self.total(
                self("?", self("<", rank, argument), own, 0) for rank, own in zip(ranks, numbers, strict=True)
            )
        start = self.position(argument, len(elements))
        if operator == "sumfrom":
            return self.total(self("?", self("<=", start, k), number, 0) for k, number in enumerate(numbers))
        if operator == "index":
            if isinstance(start, Literal):
                return elements[int(start.value)]
            return functools.reduce(
                lambda rest, entry: self("?", self("=", start, entry[0]), entry[1], rest), listed, elements[0]
            )
        best = numbers[-1]
        place = self("+", self("*", start, 0), len(numbers) - 1)
        for k in range(len(numbers) - 2, -1, -1):
            better = self("&", self("<=", start, k), self("<=" if operator == "minfrom" else ">=", numbers[k], best))
            best = self("?", better, numbers[k], best)
            place = self("?", better, k, place)
        return place
