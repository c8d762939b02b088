"""From a parsed property file to checked properties."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from bluemoon.errors import Error, ModelError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.scope import (
    Scope,
    in_dependency_order,
    require_constant,
    require_type,
    require_unique,
    require_values,
)
from bluemoon.model.checked import BUILT_IN_LABELS, CheckedModel
from bluemoon.model.expressions import (
    BOOLEAN_FILTERS,
    NUMERIC_FILTERS,
    Expression,
    Filter,
    Label,
    Literal,
    Measure,
    Name,
    Temporal,
    TimeBound,
    Type,
    walk,
)
from bluemoon.values import Scalar


@dataclass(frozen=True, eq=False)
class Property:
    """A property that was checked against one model: its `text`, its `name` if it has one, and `constants` given."""

    text: str
    name: str | None
    constants: Mapping[str, Scalar]
    _expression: Expression = field(repr=False)
    _model: CheckedModel = field(repr=False)
    _warnings: tuple[str, ...] = field(repr=False, default=())  # unused, but part of the released constructor
    _extended: CheckedModel | None = field(repr=False, default=None)  # the model with what only this property needs
    _refusal: Error | None = field(repr=False, default=None)

    def __str__(self) -> str:
        return self.text


def check_properties(document: syntax.Document, model: CheckedModel, given: Mapping[str, object]) -> list[Property]:
    constants = document.all(syntax.Constant)
    labels = document.all(syntax.LabelDefinition)
    properties = document.all(syntax.Property)
    require_unique([constant.name for constant in constants], "name", model.names)
    scope = _PropertyScope(model)
    scope.define(constants, (), given)

    quoted = [(label.name, label.value) for label in labels] + [(p.name, p.value) for p in properties if p.name]
    require_unique([name for name, _ in quoted], "label or property name", [*model.labels, *BUILT_IN_LABELS])
    definitions = {name.name: (name, value) for name, value in quoted}
    label_names = {label.name.name for label in labels}
    for name in in_dependency_order(definitions, Label):
        scope.quoted[name] = scope.check(definitions[name][1], Type.BOOL if name in label_names else None, "a label")

    values = {
        item.name.name: value.value
        for item in constants
        if item.name.name in given and isinstance(value := scope.names[item.name.name], Literal)
    }
    return [Property(p.text, p.name.name if p.name else None, values, scope.check(p.value), model) for p in properties]


def complete_expression(query: Property) -> Expression:
    """The property's expression, provided that all the constants that it uses have values."""
    if query._refusal:
        raise query._refusal.with_traceback(None)
    require_values([node for node in walk(query._expression) if isinstance(node, Name)])
    return query._expression


class _PropertyScope(Scope):
    def __init__(self, model: CheckedModel) -> None:
        super().__init__(dict(model.names))
        self.quoted = dict(model.labels)

    def _combine(self, node: Expression, parts: list[Expression]) -> Expression:
        for part in parts:
            if isinstance(part, Filter) and part.operator == "range":
                raise ModelError(
                    "type error: a range is two numbers, so it cannot be part of an expression", part.place
                )
        if isinstance(node, Label):
            return self._quoted(node)
        if isinstance(node, Temporal):
            return checked_temporal(node, parts)
        if isinstance(node, Measure):
            return checked_measure(node, parts)
        if isinstance(node, Filter):
            return checked_filter(node, parts)
        return super()._combine(node, parts)

    def _resolve(self, node: Name) -> Expression:
        if node.name not in self.names and node.name in self.quoted:
            raise ModelError(f"unknown name '{node.name}'; the label is written in quotes: \"{node.name}\"", node.place)
        return super()._resolve(node)

    def _quoted(self, node: Label) -> Expression:
        if node.name in BUILT_IN_LABELS:
            return replace(node, type=Type.BOOL)
        if node.name not in self.quoted:
            nearest = suggestion(node.name, [*self.quoted, *BUILT_IN_LABELS])
            raise ModelError(f'unknown label "{node.name}"{nearest}', node.place)
        return self.quoted[node.name]


def _require_parameter(parameter: Expression, what: str) -> None:
    require_type(parameter, Type.DOUBLE, what)
    require_constant(parameter, what)


def _require_formula(operand: Expression, operator: str) -> None:
    if operand.type is not Type.PATH:
        require_type(operand, Type.BOOL, f"the operand of {operator}")


def checked_temporal(node: Temporal, parts: list[Expression]) -> Expression:
    operands = parts[: len(node.operands)]
    times = parts[len(node.operands) :]
    for operand in operands:
        _require_formula(operand, node.operator)
    for time in times:
        _require_parameter(time, "a time bound")
    bound = node.bound and TimeBound(node.bound.low and times[0], node.bound.high and times[-1], node.bound.strict)
    return Temporal(node.place, Type.PATH, tuple(operands), node.operator, bound)


def checked_measure(node: Measure, parts: list[Expression]) -> Expression:
    _require_formula(parts[0], node.operator)
    if node.window:
        for time in parts[1:]:
            _require_parameter(time, "a time")
        return replace(node, type=Type.DOUBLE, operands=(parts[0],), window=TimeBound(parts[1], parts[2]))
    threshold = node.threshold and parts[1]
    if threshold:
        _require_parameter(threshold, "a threshold")
    rewards = parts[-1] if isinstance(node.rewards, Expression) else node.rewards
    if isinstance(rewards, Expression):
        require_type(rewards, Type.INT, "the number of a reward structure")
        require_constant(rewards, "the number of a reward structure")
    kind = Type.BOOL if threshold or node.operator in "EA" else Type.DOUBLE
    return Measure(
        place=node.place,
        type=kind,
        operands=(parts[0],),
        operator=node.operator,
        relation=node.relation,
        threshold=threshold,
        rewards=rewards,
    )


def checked_filter(node: Filter, parts: list[Expression]) -> Expression:
    operand, states = parts
    operator = node.operator
    if operator == "auto":
        operator = "forall" if operand.type is Type.BOOL else "state"
    require_type(states, Type.BOOL, "the states of a filter")
    if operator in NUMERIC_FILTERS + BOOLEAN_FILTERS:
        wanted = Type.DOUBLE if operator in NUMERIC_FILTERS else Type.BOOL
        require_type(operand, wanted, f"the property in filter({operator}, ...)")
    kind = {"avg": Type.DOUBLE, "count": Type.INT, "argmin": Type.BOOL, "argmax": Type.BOOL}.get(operator, operand.type)
    return Filter(node.place, kind, (operand, states), operator)
