"""Resolving names and checking types, and the requirements that the checks of all languages share."""

import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from bluemoon.errors import ConstantError, MissingConstants, ModelError, Place, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.folding import as_double, folded, widened
from bluemoon.languages.rewriting import Maker, rewritten
from bluemoon.model.dependence import constants_in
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
    parts_of,
    show,
    walk,
)
from bluemoon.model.operators import FUNCTIONS, evaluate
from bluemoon.values import Scalar

_ADDED_FUNCTIONS = ("exp", "sqrt")  # which PRISM lacks, and which are rewritten in its own


class Definition(NamedTuple):
    """A name where it is declared, and the expression that defines it, if any."""

    name: Name
    value: Expression | None


class Scope:
    """Checks parsed expressions against `names`, which holds the checked expression that each name stands for.

    The scope of a renamed module has a `renaming` from old names to new ones. It also has the unchecked `formulas`,
    which are expanded first so that the renaming reaches the names in them.
    """

    def __init__(
        self,
        names: dict[str, Expression],
        formulas: Mapping[str, Expression] | None = None,
        renaming: Mapping[str, str] | None = None,
    ) -> None:
        self.names = names
        self.renaming = renaming or {}
        self._formulas = formulas or {}
        self._checked_nodes: dict[Expression, Expression] = {}
        self.evaluated: list[Expression] = []  # by `constant`, so that the model keeps only their values

    def check(
        self,
        expression: Expression,
        wanted: Type | None = None,
        what: str = "",
        substitutes: Mapping[Expression, Expression] | None = None,
    ) -> Expression:
        """Return the expression with its names resolved, its types found and its constant parts folded.

        If a type is `wanted`, it must have that one, and `what` names it in the message otherwise. `substitutes` gives
        checked expressions to put in place of some of its nodes.
        """
        if self._formulas:
            done = self._checked_nodes  # so that all uses of a formula share one tree
        else:
            done = dict(substitutes or {})
        checked = fold(expression, self._combine, self._children, done)
        if wanted is Type.INT:
            checked = self._as_int(checked)
        if wanted:
            require_type(checked, wanted, what, expression.place)
        return checked

    def constant(self, expression: Expression, wanted: Type, what: str) -> Scalar:
        """Check an expression that must not depend on the state, and return its value."""
        checked = self.check(expression, wanted, what)
        require_constant(checked, what)
        self.evaluated.append(checked)
        if wanted is Type.DOUBLE:
            return float(evaluate(checked))
        return evaluate(checked)

    def define(
        self, constants: Sequence[syntax.Constant], formulas: Sequence[syntax.Formula], given: Mapping[str, object]
    ) -> None:
        """Add constants and formulas, which may refer to each other in any order. `given` overrides constants."""
        items: list[syntax.Constant | syntax.Formula] = [*formulas, *constants]
        by_name = {item.name.name: item for item in items}
        definitions = [Definition(item.name, item.value) for item in items]
        for name in in_dependency_order(definitions, Name):
            item = by_name[name]
            if isinstance(item, syntax.Formula):
                self.names[name] = self.check(item.value)
            else:
                self.names[name] = self._meaning_of_constant(item, given)

    def _as_int(self, checked: Expression) -> Expression:
        """Convert a value where an int is wanted. In PRISM's language, no double passes for one."""
        return checked

    def _meaning_of_constant(self, constant: syntax.Constant, given: Mapping[str, object]) -> Expression:
        """Return what a constant's name stands for: its value or, if that is not known, an expression with names."""
        name = constant.name
        definition = self._checked_definition(constant)  # even if a given value overrides it
        if name.name in given:
            return constant_of(name, given_value(given[name.name], constant))
        if not definition:
            return replace(name, type=constant.type)
        is_double = constant.type is Type.DOUBLE
        if open_constants(definition):
            return as_double(definition) if is_double else definition
        value = evaluate(definition)
        if is_double:
            value = float(value)
        return constant_of(name, value, definition)

    def _checked_definition(self, constant: syntax.Constant) -> Expression | None:
        """Check the value that the text gives a constant, if it gives one."""
        if not constant.value:
            return None
        what = f"the constant '{constant.name.name}'"
        checked = self.check(constant.value)
        require_constant(checked, what)
        if constant.type is Type.INT and checked.type is Type.DOUBLE:
            message = f"type error: {what} is an int, but its value is a double; declare it 'const double'"
            raise ModelError(message, constant.value.place)
        require_type(checked, constant.type, what, constant.value.place)
        if constant.type is Type.DOUBLE:
            return widened(checked)
        return checked

    def _children(self, node: Expression) -> Sequence[Expression]:
        """Return what must be checked before a node. For the name of a formula to expand, that is its body."""
        if isinstance(node, Name) and node.name in self._formulas:
            return (self._formulas[node.name],)
        return parts_of(node)

    def _combine(self, node: Expression, parts: list[Expression]) -> Expression:
        """Check one node, whose children have been checked as `parts`."""
        if isinstance(node, Operation):
            return self._operation(node, parts)
        if isinstance(node, Name):
            if parts:  # the body of a formula
                return parts[0]
            return self._resolve(node)
        if isinstance(node, Label):
            raise ModelError("labels can be used only in properties", node.place)
        return node

    def _resolve(self, node: Name) -> Expression:
        """Return what a name stands for. A value or a variable gets the place of this use, for messages."""
        name = self.renaming.get(node.name, node.name)
        if name not in self.names:
            raise ModelError(f"unknown name '{name}'{suggestion(name, self.names)}", node.place)
        meaning = self.names[name]
        # These are made directly, which is much quicker than `replace`.
        if isinstance(meaning, Tunable):
            return Tunable(node.place, meaning.type, (), meaning.value, meaning.name, meaning.definition)
        if isinstance(meaning, Literal):
            return Literal(node.place, meaning.type, (), meaning.value)
        if isinstance(meaning, Reading):
            return Reading(node.place, meaning.type, (), meaning.variable)
        return meaning

    def _operation(self, node: Operation, operands: list[Expression]) -> Expression:
        """Check an operator or a call. IOSA's grammar marks those that are its own with an @."""
        operator = node.operator
        if operator.startswith("@") or operator in _ADDED_FUNCTIONS:
            return rewritten(operator.removeprefix("@"), operands, node.place)
        first_character = node.place.source[node.place.offset]
        is_call = first_character.isalpha() or first_character == "_"
        if is_call:
            operator = self.renaming.get(operator, operator)
            _require_function(operator, len(operands), node.place)
        return folded(operator, operands, node.place)


class OpenConstant(NamedTuple):
    """A constant of a model that is to be written out. Its value is None if it has none."""

    type: Type
    value: Expression | None


class OpenScope(Scope):
    """A scope in which constants stay names, for a model that is to be written out. `constants` collects them."""

    def __init__(self, names: dict[str, Expression]) -> None:
        super().__init__(names)
        self.constants: dict[str, OpenConstant] = {}

    def _meaning_of_constant(self, constant: syntax.Constant, given: Mapping[str, object]) -> Expression:
        name = constant.name.name
        value = None
        if constant.value or name in given:
            value = super()._meaning_of_constant(constant, given)
        self.constants[name] = OpenConstant(constant.type, value)
        return replace(constant.name, type=constant.type)


class AutomatonScope(Scope):
    """An automaton's scope. As in FIG, a quotient of ints that varies keeps its remainder until an int is needed."""

    def _as_int(self, checked: Expression) -> Expression:
        return Maker(checked.place).as_int(checked)


def free_ints_of(scopes: Sequence[Scope]) -> frozenset[str]:
    """Name the int constants of these scopes, which share their names, on which no range or initial value depends."""
    meanings = scopes[0].names.values()
    ints = {node.name for node in meanings if isinstance(node, Tunable) and node.name and node.type is Type.INT}
    evaluated = [expression for scope in scopes for expression in scope.evaluated]
    return frozenset(ints - constants_in(evaluated, ints))


def _require_function(name: str, argument_count: int, place: Place) -> None:
    """Refuse the call of an unknown function, or one with the wrong number of arguments."""
    if name not in FUNCTIONS:
        known = [*FUNCTIONS, *_ADDED_FUNCTIONS]
        hint = suggestion(name, known) or f"; the functions are {', '.join(known)}"
        raise ModelError(f"unknown function '{name}'{hint}", place)
    arity = FUNCTIONS[name]
    if arity is not None and arity != argument_count:
        arguments = "one argument" if arity == 1 else "two arguments"
        raise ModelError(f"'{name}' takes {arguments}, not {argument_count}", place)


def require_type(checked: Expression, wanted: Type, what: str, place: Place | None = None) -> None:
    """Refuse an expression of another type than the `wanted` one. An int passes for a double.

    The message calls it `what`, and points to the `place` where it was written, if that is not its own.
    """
    if checked.type is wanted or (checked.type is Type.INT and wanted is Type.DOUBLE):
        return
    needed = "a number" if wanted is Type.DOUBLE else f"of type {wanted}"
    message = f"type error: {what} must be {needed}, but has type {checked.type}"
    if checked.type is Type.DOUBLE and wanted is Type.INT:
        message += "; floor(), ceil() and round() give ints"
    raise ModelError(message, place or checked.place)


def require_constant(checked: Expression, what: str) -> None:
    """Refuse an expression that depends on the state. The message calls it `what`."""
    for node in walk(checked):
        if isinstance(node, Reading | Label | Measure | Filter):
            raise ModelError(f"{what} must not depend on the state", node.place)


def require_unique(names: Iterable[Name], what: str, taken: Iterable[str] = ()) -> None:
    """Refuse a name that comes twice, or that is `taken` already. The message calls it a `what`."""
    declared: dict[str, Name | None] = dict.fromkeys(taken)
    for name in names:
        if name.name in declared:
            earlier = declared[name.name]
            where = f" (see line {earlier.place.line})" if earlier else ""
            raise ModelError(f"the {what} '{name.name}' is already in use{where}", name.place)
        declared[name.name] = name


def require_in_range(initial: int, low: int, high: int, variable: str, place: Place) -> None:
    """Refuse an initial value outside a variable's bounds."""
    if not low <= initial <= high:
        raise ModelError(f"the initial value {initial} of '{variable}' is outside its range [{low}..{high}]", place)


def whole_range(kind: Type) -> tuple[int, int]:
    """Return the least and the greatest value of a bool or an int variable that declares no bounds."""
    if kind is Type.BOOL:
        return 0, 1
    return INT_MIN, INT_MAX


def open_constants(checked: Expression) -> list[Name]:
    """List the constants without a value that a checked expression mentions."""
    return [node for node in walk(checked) if isinstance(node, Name)]


def unset_constants(constants: Iterable[syntax.Constant], given: Mapping[str, object]) -> list[Name]:
    """List the constants that have no value, either in the text or `given`."""
    return [constant.name for constant in constants if not constant.value and constant.name.name not in given]


def require_values(missing: Sequence[Name]) -> None:
    """Raise MissingConstants for these constants that lack a value, if there are any."""
    if not missing:
        return
    names = [constant.name for constant in missing]
    listed = ", ".join(f"'{name}'" for name in names)
    if len(names) == 1:
        message = f"the constant {listed} has no value"
    else:
        message = f"the constants {listed} have no value"
    raise MissingConstants(message, missing[0].place, names=names)


def in_dependency_order(definitions: Sequence[Definition], reference: type[Name] | type[Label]) -> list[str]:
    """Sort the defined names so that each comes after those that its definition mentions, and refuse a cycle.

    `reference` is the class of the nodes that mention one: plain names or quoted ones.
    """
    places = {name.name: name.place for name, _ in definitions}
    needs = {}
    for name, value in definitions:
        nodes = walk(value) if value else ()
        needs[name.name] = [node.name for node in nodes if isinstance(node, reference) and node.name in places]
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        _, backwards = error.args
        cycle = backwards[::-1]
        message = f"'{cycle[0]}' is defined in terms of itself: {' -> '.join(cycle[:12])}"
        raise ModelError(message, places[cycle[0]]) from None


def given_value(value: object, constant: syntax.Constant) -> Scalar:
    """Convert a value that was given from outside to the constant's type, or raise a ConstantError."""
    name = constant.name
    if hasattr(value, "item") and not getattr(value, "ndim", 0):  # one of NumPy's scalars
        value = value.item()
    if isinstance(value, bool):
        if constant.type is Type.BOOL:
            return value
    elif constant.type is Type.DOUBLE and isinstance(value, int | float | Fraction):
        may_overflow = 2**1023 < max(value, -value) < math.inf
        if not may_overflow:
            return float(value)
    elif constant.type is Type.INT and isinstance(value, int):
        if INT_MIN <= value <= INT_MAX:
            return value
        message = f"32-bit integer overflow: the value given for the constant '{name.name}' is too large"
        raise ConstantError(message, name.place)
    shown = show(value) if isinstance(value, bool) else repr(value)[:40]
    raise ConstantError(f"the constant '{name.name}' has type {constant.type}, so it cannot be {shown}", name.place)
