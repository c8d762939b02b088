"""Formulas over a tree's variables, in which constants are folded and equal parts are one node."""

import functools
from collections.abc import Iterable, Mapping, Sequence

from bluemoon.errors import LimitError, Place
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, Type, fold, literal
from bluemoon.model.operators import apply

_MOST_WORK = 5_000_000  # operations that are made or looked up, which take about twenty seconds


class Logic:
    """Makes the formulas of one tree. They are hash-consed, so `is` tells whether two are built alike.

    `place` is that of the element that is being translated.
    """

    def __init__(self, place: Place) -> None:
        self.place = place
        self.true: Expression = literal(True, place)
        self.false: Expression = literal(False, place)
        self._numbers: dict[int, Expression] = {}
        self._operations: dict[tuple[str, tuple[Expression, ...]], Expression] = {}
        self._work = 0

    def number(self, value: int) -> Expression:
        if value not in self._numbers:
            self._numbers[value] = literal(value, self.place)
        return self._numbers[value]

    def negation(self, formula: Expression) -> Expression:
        if isinstance(formula, Operation) and formula.operator == "!":
            return formula.operands[0]
        return self._made("!", Type.BOOL, formula)

    def all_of(self, formulas: Iterable[Expression]) -> Expression:
        return self._joined("&", formulas, neutral=self.true, decisive=self.false)

    def any_of(self, formulas: Iterable[Expression]) -> Expression:
        return self._joined("|", formulas, neutral=self.false, decisive=self.true)

    def at_least(self, needed: int, formulas: Sequence[Expression]) -> Expression:
        """The condition that so many of the formulas hold."""
        needed -= sum(formula is self.true for formula in formulas)
        open_ones = [formula for formula in formulas if not isinstance(formula, Literal)]
        if needed <= 0:
            return self.true
        if needed > len(open_ones):
            return self.false
        if needed == 1:
            return self.any_of(open_ones)
        if needed == len(open_ones):
            return self.all_of(open_ones)
        counts = [self.choice(formula, self.number(1), self.number(0)) for formula in open_ones]
        total = functools.reduce(self.sum, counts)
        return self.compared(total, ">=", needed)

    def sum(self, first: Expression, second: Expression) -> Expression:
        return self._made("+", Type.INT, first, second)

    def compared(self, number: Expression, relation: str, limit: int) -> Expression:
        return self._made(relation, Type.BOOL, number, self.number(limit))

    def choice(self, condition: Expression, then: Expression, otherwise: Expression) -> Expression:
        """The formula `condition ? then : otherwise`."""
        if condition is self.true or then is otherwise:
            return then
        if condition is self.false:
            return otherwise
        assert then.type
        return self._made("?", then.type, condition, then, otherwise)

    def substituted(self, formula: Expression, values: Mapping[int, Expression]) -> Expression:
        """The formula with these `values` in place of some variables."""
        if not values:
            return formula
        return fold(formula, functools.partial(self._rebuilt, values))

    def _rebuilt(self, values: Mapping[int, Expression], node: Expression, operands: list[Expression]) -> Expression:
        """One node of a formula, made again from `operands` that already have the `values` in them."""
        self._count_work()
        if isinstance(node, Reading):
            return values.get(node.variable, node)
        if not isinstance(node, Operation) or tuple(operands) == node.operands:
            return node
        match node.operator:
            case "&":
                return self.all_of(operands)
            case "|":
                return self.any_of(operands)
            case "!":
                return self.negation(*operands)
            case "?":
                return self.choice(*operands)
        assert node.type
        return self._made(node.operator, node.type, *operands)

    def _joined(
        self, operator: str, formulas: Iterable[Expression], *, neutral: Expression, decisive: Expression
    ) -> Expression:
        """The formulas joined by `&` or `|`, without repetitions. The `decisive` constant settles the whole."""
        result = neutral
        for formula in dict.fromkeys(formulas):
            if formula is decisive:
                return decisive
            if formula is neutral:
                continue
            if result is neutral:
                result = formula
            else:
                result = self._made(operator, Type.BOOL, result, formula)
        return result

    def _made(self, operator: str, kind: Type, *operands: Expression) -> Expression:
        """The one node for this operation, or its value if all operands are constants."""
        self._count_work()
        values = [operand.value for operand in operands if isinstance(operand, Literal)]
        if len(values) == len(operands):
            value = apply(operator, kind, values)
            if kind is Type.BOOL:
                return self.true if value else self.false
            return self.number(int(value))
        key = (operator, operands)
        if key not in self._operations:
            self._operations[key] = Operation(self.place, kind, operands, operator)
        return self._operations[key]

    def _count_work(self) -> None:
        self._work += 1
        if self._work > _MOST_WORK:
            message = f"the tree is too large or too entangled: its formulas take over {_MOST_WORK:,} operations"
            raise LimitError(message, self.place)
