"""A JANI file's constants, variables, locations and initial states.

A transient variable is no part of the state: a location or an edge gives it its value, as for a label or a reward.
Expressions read it as a variable with a negative position, until that value is put in its place.
"""

import math
from collections import ChainMap, Counter
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bluemoon.errors import ConstantError, ModelError, Place
from bluemoon.languages import syntax
from bluemoon.languages.folding import folded
from bluemoon.languages.jani.expressions import Context, Translator, type_of, with_values
from bluemoon.languages.jani.nodes import Node, by_name
from bluemoon.languages.scope import given_value, open_constants, require_constant, require_values, whole_range
from bluemoon.languages.words import identifier
from bluemoon.model.checked import Objection, Variable
from bluemoon.model.derived import joined, operation, variables_of
from bluemoon.model.expressions import Expression, Literal, Name, Reading, Type, constant_of, literal
from bluemoon.model.operators import evaluate

_MODEL_PARTS = ("variables", "automata", "functions", "restrict-initial")
# A string under any other key may be the name of a constant.
_NOT_EXPRESSIONS = ("name", "op", "kind", "base", "type", "location", "action", "function", "ref", "comment")


@dataclass(frozen=True, eq=False)
class Instance:
    """One element of the system, which is a copy of an automaton with variables of its own.

    `locations` numbers the locations. `position` is that of the variable for the current one, if there is such a
    variable; a single location needs none.
    """

    name: str
    automaton: Node
    context: Context
    locations: Mapping[str, int]
    position: int | None

    def number_of(self, location: Node) -> int:
        """Return the number of the location that a node names."""
        return self.locations[location.among(self.locations, "location")]

    def is_at(self, location: Node) -> Expression:
        """Make the condition that this automaton is at the location that a node names."""
        number = self.number_of(location)
        if self.position is None:
            return literal(True, location.place)
        return operation("=", Reading(location.place, Type.INT, (), self.position), number)


class Transient(NamedTuple):
    """A transient variable, which has its `initial` value wherever nothing gives it another."""

    name: str
    initial: Expression


class _LocationValue(NamedTuple):
    """The `value` that a location of an instance gives the transient variable at `position`, while it `is_there`."""

    position: int
    instance: Instance
    is_there: Expression
    value: Expression


def is_transient(position: int) -> bool:
    return position < 0


def constants_of(root: Node) -> dict[str, syntax.Constant]:
    """Declare the file's constants, with identifiers for names, and return them by their names in the file."""
    constants = {}
    taken = set[str]()
    for name, node in by_name(root.each("constants"), "constant").items():
        shown = identifier(name, taken)
        taken.add(shown)
        placeholder = literal(0, node.place) if node.get("value") else None  # the value itself is read later
        constants[name] = syntax.Constant(Name(node.place, None, (), shown), type_of(node["type"]), placeholder)
    return constants


class Declarations:
    """All that a JANI file declares besides its edges, read with the `given` values for constants.

    A name in the file is known to the contexts. The model shows it to the user as a unique identifier.
    """

    def __init__(self, root: Node, given: Mapping[str, object]) -> None:
        self.root = root
        self.kind = root["type"].text
        self.translator = Translator()
        self.variables: list[Variable] = []
        self.transients: dict[int, Transient] = {}  # by their negative positions
        self.names: dict[str, Expression] = {}  # as properties in PRISM's language see them
        self.given: list[str] = []  # the constants that got their values from outside
        self.objections: list[Objection] = []  # which hold for every edge
        self.context = Context(names={}, functions=by_name(root.each("functions"), "function"))  # the global one
        self._initial_conditions: list[Expression] = []  # one for each variable that has an initial value

        self._define_constants(given)
        for name, node in by_name(root.each("variables"), "variable").items():
            self._declare(node, self.context, preferred_name=name, module=None)
        self.instances = self._instances()
        self._values_in_states = self._transient_values()
        self.initial = self._initial_states()

    def in_state(self, expression: Expression) -> Expression:
        """Put into an expression the values that transient variables have between transitions."""
        if self._values_in_states:
            return with_values(expression, self._values_in_states)
        return expression

    def wrapped(self, owner: Node, key: str, context: Context, wanted: Type, what: str) -> Expression | None:
        """Translate a member of the form {"exp": ...}, such as a guard, or return None if it is left out."""
        member = owner.get(key)
        if not member:
            return None
        member.require_keys("exp")
        return self.in_state(self.translator.expression(member["exp"], context, wanted, what))

    def assignment(self, node: Node, context: Context) -> tuple[int, Expression]:
        """Translate {"ref": ..., "value": ...} into the variable's position and its new value."""
        reference = node["ref"]
        name = reference.among(context.names, "variable")
        target = context.names[name]
        if not isinstance(target, Reading):
            raise ModelError(f"'{name}' is a constant, so it cannot be set", reference.place)
        value = self.translator.expression(node["value"], context, target.type, f"the value for '{name}'")
        return target.variable, value

    def _define_constants(self, given: Mapping[str, object]) -> None:
        constants = constants_of(self.root)
        for node in self.root.each("constants"):
            node.require_keys("name type value")
            name = node["name"].text
            constant = constants[name]
            shown = constant.name.name
            if shown in given:
                meaning: Expression = constant_of(constant.name, given_value(given[shown], constant))
                self.given.append(shown)
            else:
                meaning = self._own_meaning(node, constant)
            if isinstance(meaning, Literal):
                self._require_within_type(node, meaning.value)
            self.context.names[name] = meaning
            self.names[shown] = meaning
        self._require_constants_in_use()

    def _own_meaning(self, node: Node, constant: syntax.Constant) -> Expression:
        """Return a constant's value in the file or, if that is not known, an expression with names."""
        definition = node.get("value")
        if not definition:
            return Name(node.place, constant.type, (), constant.name.name)
        what = f"the constant '{node['name'].text}'"
        checked = self.translator.expression(definition, self.context, constant.type, what)
        if open_constants(checked):
            return checked
        return constant_of(constant.name, evaluate(checked), checked)

    def _require_within_type(self, constant: Node, value: float) -> None:
        low, high = self._bounds(constant, self.context, Type.DOUBLE, default=(-math.inf, math.inf))
        if not low <= value <= high:
            message = f"the constant '{constant['name'].text}' is {value}, outside its range [{low:g}..{high:g}]"
            raise ConstantError(message, constant.place)

    def _require_constants_in_use(self) -> None:
        """Require a value for each constant that the model needs. One that only properties mention may stay open."""
        needs = {name: open_constants(meaning) for name, meaning in self.context.names.items()}
        if not any(needs.values()):
            return
        missing = set[Name]()
        for word in self._words_in_expressions():
            missing.update(needs.get(word, ()))
        require_values(sorted(missing, key=lambda name: name.place.offset))

    def _words_in_expressions(self) -> Iterator[str]:
        """Yield every string of the model, without its properties, that may stand for a value."""
        for part_key in _MODEL_PARTS:
            part = self.root.get(part_key)
            if not part:
                continue
            for key, node in part.below():
                if isinstance(node.value, str) and key not in _NOT_EXPRESSIONS:
                    yield node.value

    def _bounds(
        self, declaration: Node, context: Context, wanted: Type, default: tuple[float, float]
    ) -> tuple[float, float]:
        """Work out the bounds of a constant's or a variable's type. The `default` stands in for each that it lacks."""
        low, high = default
        kind = declaration["type"]
        if isinstance(kind.value, dict):
            what = f"a bound of '{declaration['name'].text}'"
            if kind.get("lower-bound"):
                low = self.translator.constant(kind["lower-bound"], context, wanted, what)
            if kind.get("upper-bound"):
                high = self.translator.constant(kind["upper-bound"], context, wanted, what)
        return low, high

    def _declare(self, node: Node, context: Context, preferred_name: str, module: str | None) -> None:
        """Enter a variable into its context, and into the model under an identifier near the `preferred_name`."""
        node.require_keys("name type transient initial-value")
        name = node["name"].text
        if name in context.names:
            raise ModelError(f"the name '{name}' is already in use", node["name"].place)
        kind = type_of(node["type"])
        shown = identifier(preferred_name, self.names)
        if node.flag("transient"):
            context.names[name] = self._add_transient(node, context, kind, shown)
            return
        if kind is Type.DOUBLE:
            raise ModelError(f"'{name}' is a real variable, which is supported only if it is transient", node.place)
        low, high = map(int, self._bounds(node, context, Type.INT, default=whole_range(kind)))
        initial = self._initial_value(node, context, kind, low, high)
        variable = Variable(name=shown, type=kind, low=low, high=high, initial=int(initial), module=module)
        reading = self._add_variable(variable, node.place)
        context.names[name] = reading
        if node.get("initial-value"):
            self._initial_conditions.append(operation("=", reading, initial))

    def _initial_value(self, node: Node, context: Context, kind: Type, low: int, high: int) -> float:
        """Work out a variable's initial value, which is its lower bound if it has none, and check its range."""
        name = node["name"].text
        what = f"the initial value of '{name}'"
        written = node.get("initial-value")
        initial = self.translator.constant(written, context, kind, what) if written else low
        place = written.place if written else node.place
        if low > high:
            raise ModelError(f"'{name}' has the empty range [{low}..{high}]", place)
        if not low <= initial <= high:
            raise ModelError(f"{what} is {initial}, outside its range [{low}..{high}]", place)
        return initial

    def _add_transient(self, node: Node, context: Context, kind: Type, shown: str) -> Expression:
        """Add a transient variable under the name `shown`, and return the expression that reads it."""
        what = f"the initial value of '{node['name'].text}'"
        initial = self.translator.expression(node["initial-value"], context, kind, what)
        require_constant(initial, what)
        position = -1 - len(self.transients)
        self.transients[position] = Transient(shown, initial)
        self.names[shown] = Reading(node.place, kind, (), position)
        return self.names[shown]

    def _add_variable(self, variable: Variable, place: Place) -> Expression:
        """Add a variable to the state, and return the expression that reads it."""
        self.names[variable.name] = Reading(place, variable.type, (), len(self.variables))
        self.variables.append(variable)
        return self.names[variable.name]

    def _instances(self) -> list[Instance]:
        """Make an instance for each element of the system. The copies of one automaton get numbers in their names."""
        automata = by_name(self.root["automata"].items, "automaton")
        elements = self.root["system"]["elements"].items
        if not elements:
            raise ModelError("the system needs at least one automaton", self.root["system"].place)
        used = [element["automaton"].among(automata, "automaton") for element in elements]
        local_names = Counter(node["name"].text for name in used for node in automata[name].each("variables"))
        ambiguous = {name for name, count in local_names.items() if count > 1}
        copies = Counter(used)
        copies_so_far = Counter[str]()
        instances = dict[str, Instance]()
        for name in used:
            copies_so_far[name] += 1
            numbered = f"{name}_{copies_so_far[name]}" if copies[name] > 1 else name
            shown = identifier(numbered, instances)
            instances[shown] = self._instance(automata[name], shown, ambiguous)
        return list(instances.values())

    def _instance(self, automaton: Node, name: str, ambiguous: Container[str]) -> Instance:
        """Declare the variables of one instance. Its `name` goes before those whose own names are `ambiguous`."""
        automaton.require_keys("name variables restrict-initial locations initial-locations edges functions")
        functions = {**self.context.functions, **by_name(automaton.each("functions"), "function")}
        context = Context(names=ChainMap({}, self.context.names), functions=functions)
        for local, node in by_name(automaton.each("variables"), "variable").items():
            preferred_name = f"{name}_{local}" if local in ambiguous else local
            self._declare(node, context, preferred_name, module=name)

        locations = by_name(automaton["locations"].items, "location")
        initial_locations = automaton["initial-locations"]
        if not initial_locations.items:
            raise ModelError("an automaton needs an initial location", initial_locations.place)
        needs_variable = len(locations) > 1 or not self.variables  # a model must have at least one
        instance = Instance(
            name=name,
            automaton=automaton,
            context=context,
            locations={location: number for number, location in enumerate(locations)},
            position=len(self.variables) if needs_variable else None,
        )
        initial = instance.number_of(initial_locations.items[0])
        if needs_variable:
            variable = Variable(
                name=identifier(f"{name}_location", self.names),
                type=Type.INT,
                low=0,
                high=len(locations) - 1,
                initial=initial,
                module=name,
            )
            self._add_variable(variable, automaton.place)
        return instance

    def _transient_values(self) -> dict[int, Expression]:
        """Express each transient variable's value between transitions, which the current locations decide."""
        cases_of: dict[int, list[_LocationValue]] = {position: [] for position in self.transients}
        for instance in self.instances:
            for location in instance.automaton["locations"].items:
                for case in self._values_given_by(location, instance):
                    cases_of[case.position].append(case)
        values = {}
        for position, transient in self.transients.items():
            value = transient.initial
            for case in cases_of[position]:
                value = folded("?", [case.is_there, case.value, value], case.value.place)
            values[position] = value
            self._object_to_two_values(transient.name, cases_of[position], value.place)
        return values

    def _values_given_by(self, location: Node, instance: Instance) -> list[_LocationValue]:
        """Translate the `transient-values` of one location."""
        location.require_keys("name transient-values")
        is_there = instance.is_at(location["name"])
        cases: dict[int, _LocationValue] = {}
        for node in location.each("transient-values"):
            node.require_keys("ref value")
            position, value = self.assignment(node, instance.context)
            reference = node["ref"]
            if not is_transient(position):
                raise ModelError(f"'{reference.text}' is not transient", reference.place)
            if position in cases:
                raise ModelError(f"'{reference.text}' is given two values", reference.place)
            if any(map(is_transient, variables_of(value))):
                raise ModelError("a transient value must not read a transient variable", node["value"].place)
            cases[position] = _LocationValue(position, instance, is_there, value)
        return list(cases.values())

    def _object_to_two_values(self, name: str, cases: list[_LocationValue], place: Place) -> None:
        """Make it a fault of a state if the locations of two instances both give a transient variable its value."""
        conditions_of: dict[Instance, list[Expression]] = {}
        for case in cases:
            conditions_of.setdefault(case.instance, []).append(case.is_there)
        if len(conditions_of) <= 1:
            return
        indicators = []
        for conditions in conditions_of.values():
            gives_value = joined("|", conditions, False, place)
            indicators.append(operation("?", gives_value, 1, 0))
        count = joined("+", indicators, 0, place)
        self.objections.append(Objection(operation(">", count, 1), f"two locations give '{name}' a value"))

    def _initial_states(self) -> Expression | None:
        """Return the condition on the initial states, or None if the variables' initial values are the only one."""
        place = self.root.place
        restrictions = self._restrictions()
        fixed = list(self._initial_conditions)  # each fixes the value of one variable
        for instance in self.instances:
            listed = instance.automaton["initial-locations"].items
            numbers = {instance.number_of(location) for location in listed}
            if len(numbers) > 1:
                restrictions.append(joined("|", map(instance.is_at, listed), False, place))
            elif instance.position is not None:
                fixed.append(instance.is_at(listed[0]))
        if len(fixed) < len(self.variables):
            return joined("&", [*fixed, *restrictions], True, place)
        only_state = [variable.typed(variable.initial) for variable in self.variables]
        for restriction in restrictions:
            if not evaluate(restriction, only_state):
                raise ModelError("the initial values do not satisfy this restriction", restriction.place)
        return None

    def _restrictions(self) -> list[Expression]:
        """Translate each `restrict-initial`, of the file and of its instances."""
        owners = [(self.root, self.context)]
        owners += [(instance.automaton, instance.context) for instance in self.instances]
        restrictions = []
        for owner, context in owners:
            restriction = self.wrapped(owner, "restrict-initial", context, Type.BOOL, "a restriction")
            if restriction:
                restrictions.append(restriction)
        return restrictions
