"""From a parsed property file to checked properties."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from bluemoon.errors import Error, ModelError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.scope import (
    Definition,
    Scope,
    in_dependency_order,
    open_constants,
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
)
from bluemoon.values import Scalar

_FILTER_TYPES = {"avg": Type.DOUBLE, "count": Type.INT, "argmin": Type.BOOL, "argmax": Type.BOOL}  # others keep theirs


@dataclass(frozen=True, eq=False)
class Property:
    """A property that was checked against one model.

    `Model.load_properties`, `Model.loads_properties` and `Model.properties` give these. Methods such as `Model.solve`
    and `Model.estimate` of the same model take one in place of a text.

    Attributes
    ----------
    text : str
        The property as it was written, on one line and without its name. `str` gives this too. A property of a JANI
        file is put into about the words of PRISM's language.
    name : str or None
        Its name, if it has one.
    constants : mapping of str to bool, int or float
        The values that were given from outside to the constants of its file.

    Examples
    --------
    >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
    >>> (query,) = model.loads_properties('const int goal; "reach": P=? [ F x=goal ]', constants={"goal": 4})
    >>> query
    Property(text='P=? [ F x=goal ]', name='reach', constants={'goal': 4})
    >>> model.solve(query).value
    0.25
    """

    text: str
    name: str | None
    constants: Mapping[str, Scalar]
    _expression: Expression = field(repr=False)
    _model: CheckedModel = field(repr=False)
    _warnings: tuple[str, ...] = field(repr=False, default=())  # unused, but part of the released constructor
    _extended: CheckedModel | None = field(repr=False, default=None)  # the model with what only this property needs
    _refusal: Error | None = field(repr=False, default=None)  # what to raise when it is asked for, if it is unsupported

    def __str__(self) -> str:
        return self.text


def check_properties(document: syntax.Document, model: CheckedModel, given: Mapping[str, object]) -> list[Property]:
    """Check the properties of a file against a model. `given` has values for the file's own constants."""
    constants = document.all(syntax.Constant)
    properties = document.all(syntax.Property)
    require_unique([constant.name for constant in constants], "name", taken=model.names)
    scope = _PropertyScope(model)
    scope.define(constants, formulas=(), given=given)
    scope.define_quoted(document.all(syntax.LabelDefinition), properties)

    given_values = {}
    for constant in constants:
        name = constant.name.name
        meaning = scope.names[name]
        if name in given and isinstance(meaning, Literal):
            given_values[name] = meaning.value
    return [
        Property(
            text=parsed.text,
            name=parsed.name.name if parsed.name else None,
            constants=given_values,
            _expression=scope.check(parsed.value),
            _model=model,
        )
        for parsed in properties
    ]


def complete_expression(query: Property) -> Expression:
    """Return the property's expression, provided that it is supported and that all its constants have values."""
    if query._refusal:
        raise query._refusal.with_traceback(None)
    require_values(open_constants(query._expression))
    return query._expression


class _PropertyScope(Scope):
    """A scope that also knows the operators of properties, and the `quoted` names of labels and other properties."""

    def __init__(self, model: CheckedModel) -> None:
        super().__init__(dict(model.names))
        self.quoted = dict(model.labels)

    def define_quoted(self, labels: Sequence[syntax.LabelDefinition], properties: Sequence[syntax.Property]) -> None:
        """Add labels and named properties, which may refer to each other in any order."""
        definitions = [Definition(label.name, label.value) for label in labels]
        definitions += [Definition(parsed.name, parsed.value) for parsed in properties if parsed.name]
        names = [definition.name for definition in definitions]
        require_unique(names, "label or property name", taken=[*self.quoted, *BUILT_IN_LABELS])
        values = {name.name: value for name, value in definitions if value}
        label_names = {label.name.name for label in labels}
        for name in in_dependency_order(definitions, Label):
            wanted = Type.BOOL if name in label_names else None
            self.quoted[name] = self.check(values[name], wanted, "a label")

    def _combine(self, node: Expression, parts: list[Expression]) -> Expression:
        for part in parts:
            if isinstance(part, Filter) and part.operator == "range":
                message = "type error: a range is two numbers, so it cannot be part of an expression"
                raise ModelError(message, part.place)
        if isinstance(node, Label):
            return self._resolve_quoted(node)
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

    def _resolve_quoted(self, node: Label) -> Expression:
        """Return what a quoted name stands for. A built-in label stays, since only the chain knows its states."""
        if node.name in BUILT_IN_LABELS:
            return replace(node, type=Type.BOOL)
        if node.name not in self.quoted:
            nearest = suggestion(node.name, [*self.quoted, *BUILT_IN_LABELS])
            raise ModelError(f'unknown label "{node.name}"{nearest}', node.place)
        return self.quoted[node.name]


def checked_temporal(node: Temporal, parts: list[Expression]) -> Expression:
    """Check a temporal operator. The checked `parts` are its operands, and then the ends that its time bound has."""
    operands = parts[: len(node.operands)]
    times = parts[len(node.operands) :]
    for operand in operands:
        _require_formula(operand, node.operator)
    for time in times:
        _require_constant_number(time, "a time bound")
    bound = None
    if node.bound:
        bound = TimeBound(
            low=times[0] if node.bound.low else None,
            high=times[-1] if node.bound.high else None,
            strict=node.bound.strict,
        )
    return Temporal(node.place, Type.PATH, tuple(operands), node.operator, bound)


def checked_measure(node: Measure, parts: list[Expression]) -> Expression:
    """Check a `P`, `S`, `R`, `E` or `A`.

    The checked `parts` are its operand, and then either the ends of its window, or its threshold and the number of its
    reward structure, as far as it has those.
    """
    operand, *extras = parts
    _require_formula(operand, node.operator)
    if node.window:
        for time in extras:
            _require_constant_number(time, "a time")
        low, high = extras
        return replace(node, type=Type.DOUBLE, operands=(operand,), window=TimeBound(low, high))
    threshold = None
    if node.threshold:
        threshold = extras[0]
        _require_constant_number(threshold, "a threshold")
    rewards = node.rewards
    if isinstance(rewards, Expression):
        rewards = extras[-1]
        require_type(rewards, Type.INT, "the number of a reward structure")
        require_constant(rewards, "the number of a reward structure")
    is_true_or_false = threshold is not None or node.operator in ("E", "A")
    return Measure(
        place=node.place,
        type=Type.BOOL if is_true_or_false else Type.DOUBLE,
        operands=(operand,),
        operator=node.operator,
        relation=node.relation,
        threshold=threshold,
        rewards=rewards,
    )


def checked_filter(node: Filter, parts: list[Expression]) -> Expression:
    """Check a filter. The checked `parts` are its property and its states."""
    operand, states = parts
    operator = node.operator
    if operator == "auto":
        operator = "forall" if operand.type is Type.BOOL else "state"
    require_type(states, Type.BOOL, "the states of a filter")
    what = f"the property in filter({operator}, ...)"
    if operator in NUMERIC_FILTERS:
        require_type(operand, Type.DOUBLE, what)
    elif operator in BOOLEAN_FILTERS:
        require_type(operand, Type.BOOL, what)
    kind = _FILTER_TYPES.get(operator, operand.type)
    return Filter(node.place, kind, (operand, states), operator)


def _require_constant_number(expression: Expression, what: str) -> None:
    require_type(expression, Type.DOUBLE, what)
    require_constant(expression, what)


def _require_formula(operand: Expression, operator: str) -> None:
    """Refuse an operand that is neither a path formula nor a state formula."""
    if operand.type is not Type.PATH:
        require_type(operand, Type.BOOL, f"the operand of {operator}")
