"""Resolving names, checking types and folding constants."""

import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

from bluemoon.errors import ConstantError, MissingConstants, ModelError, Place, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.rewriting import Rewriter
from bluemoon.model.expressions import (
    INT_MAX,
    INT_MIN,
    Expression,
    Filter,
    Label,
    Literal,
    Measure,
    Name,
    Operation,
    Reading,
    Tunable,
    Type,
    constant_of,
    fold,
    literal,
    parts_of,
    show,
    walk,
)
from bluemoon.model.operators import FUNCTIONS, LAZY, UndefinedError, apply, deciding_operand, evaluate, result_type
from bluemoon.values import Scalar

_REWRITTEN = ("exp", "sqrt")  # functions that PRISM lacks


class Scope:
    """Checks expressions against `names`. Under a `renaming`, `formulas` are expanded first so that it reaches them."""

    def __init__(
        self,
        names: dict[str, Expression],
        formulas: Mapping[str, Expression] | None = None,
        renaming: Mapping[str, str] | None = None,
    ) -> None:
        self.names = names
        self.renaming = renaming or {}
        self._formulas = formulas or {}
        self._checked: dict[Expression, Expression] = {}

    def check(
        self,
        expression: Expression,
        wanted: Type | None = None,
        what: str = "",
        bound: Mapping[Expression, Expression] | None = None,
    ) -> Expression:
        """`bound` says what some of its nodes stand for."""
        checked = fold(
            expression, self._combine, self._children, self._checked if self._formulas else dict(bound or {})
        )
        checked = self._as_int(checked) if wanted is Type.INT else checked
        if wanted:
            require_type(checked, wanted, what, expression)
        return checked

    def constant(self, expression: Expression, wanted: Type, what: str) -> Scalar:
        checked = self.check(expression, wanted, what)
        require_constant(checked, what)
        if wanted is Type.DOUBLE:
            return float(evaluate(checked))
        return evaluate(checked)

    def define(
        self, constants: Sequence[syntax.Constant], formulas: Sequence[syntax.Formula], given: Mapping[str, object]
    ) -> None:
        """Add constants and formulas, which may refer to each other in any order."""
        definitions: dict[str, syntax.Constant | syntax.Formula] = {item.name.name: item for item in formulas}
        definitions |= {item.name.name: item for item in constants}
        for name in in_dependency_order({name: (item.name, item.value) for name, item in definitions.items()}, Name):
            item = definitions[name]
            if isinstance(item, syntax.Formula):
                self.names[name] = self.check(item.value)
            else:
                self.names[name] = self._constant_value(item, given)

    def _as_int(self, checked: Expression) -> Expression:
        """In PRISM's language, no double passes for an int."""
        return checked

    def _constant_value(self, constant: syntax.Constant, given: Mapping[str, object]) -> Expression:
        name = constant.name
        what = f"the constant '{constant.name.name}'"
        checked = constant.value and self.check(constant.value)
        if checked and constant.value:
            require_constant(checked, what)
            if (checked.type, constant.type) == (Type.DOUBLE, Type.INT):
                message = f"type error: {what} is an int, but its value is a double; declare it 'const double'"
                raise ModelError(message, constant.value.place)
            require_type(checked, constant.type, what, constant.value)
        if name.name in given:
            return constant_of(name, given_value(given[name.name], constant))
        if not checked:
            return replace(name, type=constant.type)
        if any(isinstance(node, Name) for node in walk(checked)):
            if constant.type is Type.DOUBLE:
                return as_double(checked)
            return checked
        value = evaluate(checked)
        return constant_of(name, float(value) if constant.type is Type.DOUBLE else value, checked)

    def _children(self, node: Expression) -> Sequence[Expression]:
        if isinstance(node, Name) and node.name in self._formulas:
            return (self._formulas[node.name],)
        return parts_of(node)

    def _combine(self, node: Expression, parts: list[Expression]) -> Expression:
        if isinstance(node, Operation):
            return self._operation(node, parts)
        if isinstance(node, Name):
            return parts[0] if parts else self._resolve(node)
        if isinstance(node, Label):
            raise ModelError("labels can be used only in properties", node.place)
        return node

    def _resolve(self, node: Name) -> Expression:
        name = self.renaming.get(node.name, node.name)
        if name not in self.names:
            raise ModelError(f"unknown name '{name}'{suggestion(name, self.names)}", node.place)
        meaning = self.names[name]
        if isinstance(meaning, Tunable):
            return replace(meaning, place=node.place)
        if isinstance(meaning, Literal):
            return Literal(node.place, meaning.type, (), meaning.value)
        if isinstance(meaning, Reading):
            return Reading(node.place, meaning.type, (), meaning.variable)
        return meaning

    def _operation(self, node: Operation, operands: list[Expression]) -> Expression:
        operator = node.operator
        if operator.startswith("@") or operator in _REWRITTEN:
            return Rewriter(folded, node.place).rewritten(operator.removeprefix("@"), operands)
        if node.place.source[node.place.offset].isalpha() or node.place.source[node.place.offset] == "_":
            operator = self.renaming.get(operator, operator)
            if operator not in FUNCTIONS:
                functions = [*FUNCTIONS, *_REWRITTEN]
                known = suggestion(operator, functions) or f"; the functions are {', '.join(functions)}"
                raise ModelError(f"unknown function '{operator}'{known}", node.place)
            if FUNCTIONS[operator] not in (None, len(operands)):
                count = "one argument" if FUNCTIONS[operator] == 1 else "two arguments"
                raise ModelError(f"'{operator}' takes {count}, not {len(operands)}", node.place)
        return folded(operator, operands, node.place)


class OpenScope(Scope):
    """Constants stay names, for a model that is to be written out. `definitions` holds their types and values."""

    def __init__(self, names: dict[str, Expression]) -> None:
        super().__init__(names)
        self.definitions: dict[str, tuple[Type, Expression | None]] = {}

    def _constant_value(self, constant: syntax.Constant, given: Mapping[str, object]) -> Expression:
        is_open = not constant.value and constant.name.name not in given
        self.definitions[constant.name.name] = (
            constant.type,
            None if is_open else super()._constant_value(constant, given),
        )
        return replace(constant.name, type=constant.type)


class AutomatonScope(Scope):
    """As in FIG, a quotient of ints that varies keeps its remainder until an int is needed."""

    def _as_int(self, checked: Expression) -> Expression:
        return Rewriter(folded, checked.place).as_int(checked)


def folded(operator: str, operands: list[Expression], place: Place) -> Expression:
    """The checked operation, or its value if that is constant."""
    kind = result_type(operator, operands, place)
    first = operands[0]
    whole = Operation(place, kind, tuple(operands), operator)
    if isinstance(first, Literal) and kind is not Type.PATH:
        if operator in LAZY:
            position = deciding_operand(operator, first.value)
            if position is None:
                chosen = literal(operator != "&", first.place)
            else:
                chosen = operands[position]
            if kind is Type.DOUBLE:
                return as_double(chosen)
            return chosen
        values = [operand.value for operand in operands if isinstance(operand, Literal)]
        if len(values) == len(operands):
            try:
                value = apply(operator, kind, values)
            except UndefinedError:  # an error only if the value turns out to be needed
                return whole
            if any(isinstance(operand, Tunable) for operand in operands):
                return Tunable(first.place, kind, (), value, definition=whole)
            return Literal(first.place, kind, (), value)
    return whole


def as_double(expression: Expression) -> Expression:
    if expression.type is Type.DOUBLE:
        return expression
    if isinstance(expression, Tunable):
        return Tunable(expression.place, Type.DOUBLE, (), float(expression.value), definition=expression)
    if isinstance(expression, Literal):
        return literal(float(expression.value), expression.place)
    return Operation(expression.place, Type.DOUBLE, (expression, literal(1.0, expression.place)), "*")


def require_type(checked: Expression, wanted: Type, what: str, written: Expression | None = None) -> None:
    if checked.type is not wanted and (checked.type, wanted) != (Type.INT, Type.DOUBLE):
        needed = "a number" if wanted is Type.DOUBLE else f"of type {wanted}"
        if (checked.type, wanted) == (Type.DOUBLE, Type.INT):
            hint = "; floor(), ceil() and round() give ints"
        else:
            hint = ""
        message = f"type error: {what} must be {needed}, but has type {checked.type}{hint}"
        raise ModelError(message, (written or checked).place)


def require_constant(checked: Expression, what: str) -> None:
    for node in walk(checked):
        if isinstance(node, Reading | Label | Measure | Filter):
            raise ModelError(f"{what} must not depend on the state", node.place)


def require_unique(names: Iterable[Name], what: str, taken: Iterable[str] = ()) -> None:
    lines: dict[str, Name | None] = dict.fromkeys(taken)
    for name in names:
        if name.name in lines:
            earlier = lines[name.name]
            where = f" (see line {earlier.place.line})" if earlier else ""
            raise ModelError(f"the {what} '{name.name}' is already in use{where}", name.place)
        lines[name.name] = name


def require_values(missing: Sequence[Name]) -> None:
    if missing:
        listed = ", ".join(f"'{name.name}'" for name in missing)
        if len(missing) == 1:
            subject = f"the constant {listed} has"
        else:
            subject = f"the constants {listed} have"
        raise MissingConstants(f"{subject} no value", missing[0].place, names=[name.name for name in missing])


def in_dependency_order(
    definitions: Mapping[str, tuple[Name, Expression | None]], reference: type[Name] | type[Label]
) -> list[str]:
    """The defined names, each after those that its definition mentions."""
    needs = {
        name: [node.name for node in walk(value) if isinstance(node, reference) and node.name in definitions]
        if value
        else []
        for name, (_, value) in definitions.items()
    }
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        message = f"'{cycle[0]}' is defined in terms of itself: {' -> '.join(cycle[:12])}"
        raise ModelError(message, definitions[cycle[0]][0].place) from None


def given_value(value: object, constant: syntax.Constant) -> Scalar:
    value = value.item() if hasattr(value, "item") and not getattr(value, "ndim", 0) else value  # NumPy's scalars
    if isinstance(value, bool):
        if constant.type is Type.BOOL:
            return value
    elif (
        constant.type is Type.DOUBLE
        and isinstance(value, int | float | Fraction)
        and not 2**1023 < max(value, -value) < math.inf
    ):
        return float(value)
    elif constant.type is Type.INT and isinstance(value, int):
        if INT_MIN <= value <= INT_MAX:
            return value
        message = f"32-bit integer overflow: the value given for the constant '{constant.name.name}' is too large"
        raise ConstantError(message, constant.name.place)
    shown = show(value) if isinstance(value, bool) else repr(value)[:40]
    message = f"the constant '{constant.name.name}' has type {constant.type}, so it cannot be {shown}"
    raise ConstantError(message, constant.name.place)
