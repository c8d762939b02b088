"""A JANI file's constants, variables, locations and initial states.

Expressions read a transient variable as one with a negative position, until its value is put in its place.
"""

import re
from collections import ChainMap, Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bluemoon.errors import ConstantError, ModelError, Place
from bluemoon.languages import syntax
from bluemoon.languages.jani.expressions import Context, Translator, open_constants, type_of, with_values
from bluemoon.languages.jani.nodes import Node, by_name
from bluemoon.languages.scope import folded, given_value, require_constant, require_values
from bluemoon.model.checked import Objection, Variable
from bluemoon.model.derived import joined, operation, variables_of
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Literal, Name, Reading, Type, constant_of, literal
from bluemoon.model.operators import evaluate

_NOT_EXPRESSIONS = ("name", "op", "kind", "base", "type", "location", "action", "function", "ref", "comment")


@dataclass(frozen=True, eq=False)
class Instance:
    """One element of the system. `position` is that of its location's variable, if it has several locations."""

    name: str
    automaton: Node
    context: Context
    locations: Mapping[str, int]
    position: int | None

    def number_of(self, location: Node) -> int:
        return self.locations[location.among(self.locations, "location")]

    def is_at(self, location: Node) -> Expression:
        number = self.number_of(location)
        place = location.place
        if self.position is None:
            return literal(True, place)
        return operation("=", Reading(place, Type.INT, (), self.position), number)


class Transient(NamedTuple):
    name: str
    initial: Expression


def identifier(name: str, taken: Container[str] = ()) -> str:
    """JANI allows any name. This is the nearest that a property or -const can mention."""
    name = re.sub(r"\W|^(?=\d)|^$", "_", name, flags=re.ASCII)
    while name in taken:
        name += "_"
    return name


def constants_of(root: Node) -> dict[str, syntax.Constant]:
    """Their names and types, by the names in the file."""
    constants = {}
    taken = set[str]()
    for name, node in by_name(root.each("constants"), "constant").items():
        taken.add(shown := identifier(name, taken))
        defined = literal(0, node.place) if node.get("value") else None  # the value itself is read later
        constants[name] = syntax.Constant(Name(node.place, None, (), shown), type_of(node["type"]), defined)
    return constants


class Declarations:
    def __init__(self, root: Node, given: Mapping[str, object]) -> None:
        self.root = root
        self.kind = root["type"].text
        self.translator = Translator()
        self.variables: list[Variable] = []
        self.transients: dict[int, Transient] = {}
        self.names: dict[str, Expression] = {}  # as properties in PRISM's language see them
        self.given: list[str] = []
        self.objections: list[Objection] = []
        self._starts: list[Expression] = []  # a condition for each variable that has an initial value
        self._globals: dict[str, Expression] = {}
        self.context = Context(self._globals, by_name(root.each("functions"), "function"))
        self._define_constants(given)
        for name, node in by_name(root.each("variables"), "variable").items():
            self._declare(name, node, self._globals, self.context, name, None)
        self.instances = self._instances()
        self._in_states = self._transient_values()
        self.initial = self._initial_states()

    def in_state(self, expression: Expression) -> Expression:
        """With the values that transient variables have between transitions."""
        if self._in_states:
            return with_values(expression, self._in_states)
        return expression

    def wrapped(self, owner: Node, key: str, context: Context, wanted: Type, what: str) -> Expression | None:
        """A member such as {"exp": ...}, if it is there."""
        member = owner.get(key)
        if not member:
            return None
        member.require_keys("exp")
        return self.in_state(self.translator.expression(member["exp"], context, wanted, what))

    def assignment(self, node: Node, context: Context) -> tuple[int, Expression]:
        target = context.names[node["ref"].among(context.names, "variable")]
        if not isinstance(target, Reading):
            raise ModelError(f"'{node['ref'].text}' is a constant, so it cannot be set", node["ref"].place)
        what = f"the value for '{node['ref'].text}'"
        return target.variable, self.translator.expression(node["value"], context, target.type, what)

    def _define_constants(self, given: Mapping[str, object]) -> None:
        for node, (name, constant) in zip(self.root.each("constants"), constants_of(self.root).items(), strict=True):
            node.require_keys("name type value")
            shown = constant.name.name
            what = f"the constant '{name}'"
            definition = node.get("value")
            value: Expression = Name(node.place, constant.type, (), shown)
            if shown in given:
                value = constant_of(constant.name, given_value(given[shown], constant))
                self.given.append(shown)
            elif definition:
                value = self.translator.expression(definition, self.context, constant.type, what)
                if open_constants(value):
                    value = value
                else:
                    value = constant_of(constant.name, evaluate(value), value)
            if isinstance(value, Literal):
                low, high = self._bounds(node["type"], self.context, Type.DOUBLE, name, (-float("inf"), float("inf")))
                if not low <= value.value <= high:
                    raise ConstantError(f"{what} is {value.value}, outside its range [{low:g}..{high:g}]", node.place)
            self._globals[name] = self.names[shown] = value
        self._require_those_in_use()

    def _require_those_in_use(self) -> None:
        """A constant that only properties mention may stay open."""
        needs = {name: found for name, value in self._globals.items() if (found := open_constants(value))}
        if not needs:
            return
        parts = filter(None, map(self.root.get, ("variables", "automata", "functions", "restrict-initial")))
        words = (node.value for part in parts for key, node in part.below() if key not in _NOT_EXPRESSIONS)
        missing = {name for word in words if isinstance(word, str) for name in needs.get(word, ())}
        require_values(sorted(missing, key=lambda name: name.place.offset))

    def _bounds(
        self, kind: Node, context: Context, wanted: Type, name: str, default: tuple[float, float]
    ) -> tuple[float, float]:
        ends = [kind.get(key) if isinstance(kind.value, dict) else None for key in ("lower-bound", "upper-bound")]
        low, high = (
            self.translator.constant(end, context, wanted, f"a bound of '{name}'") if end else otherwise
            for end, otherwise in zip(ends, default, strict=True)
        )
        return low, high

    def _declare(
        self, name: str, node: Node, names: dict[str, Expression], context: Context, shown: str, module: str | None
    ) -> None:
        node.require_keys("name type transient initial-value")
        if name in context.names:
            raise ModelError(f"the name '{name}' is already in use", node["name"].place)
        kind = type_of(node["type"])
        what = f"the initial value of '{name}'"
        shown = identifier(shown, self.names)
        if node.flag("transient"):
            value = self.translator.expression(node["initial-value"], context, kind, what)
            require_constant(value, what)
            self.transients[position := -1 - len(self.transients)] = Transient(shown, value)
            names[name] = self.names[shown] = Reading(node.place, kind, (), position)
            return
        if kind is Type.DOUBLE:
            raise ModelError(f"'{name}' is a real variable, which is supported only if it is transient", node.place)
        whole = (0, 1) if kind is Type.BOOL else (INT_MIN, INT_MAX)
        low, high = map(int, self._bounds(node["type"], context, Type.INT, name, whole))
        start = node.get("initial-value")
        initial = self.translator.constant(start, context, kind, what) if start else low
        if not low <= initial <= high:
            if low <= high:
                problem = f"{what} is {initial}, outside its range"
            else:
                problem = f"'{name}' has the empty range"
            raise ModelError(f"{problem} [{low}..{high}]", (start or node).place)
        names[name] = self._add(
            Variable(
                name=shown,
                type=kind,
                low=low,
                high=high,
                initial=int(initial),
                module=module,
            ),
            node.place,
        )
        self._starts += [operation("=", names[name], initial)] if start else []

    def _add(self, variable: Variable, place: Place) -> Expression:
        self.names[variable.name] = Reading(place, variable.type, (), len(self.variables))
        self.variables.append(variable)
        return self.names[variable.name]

    def _instances(self) -> list[Instance]:
        automata = by_name(self.root["automata"].items, "automaton")
        elements = self.root["system"]["elements"].items
        if not elements:
            raise ModelError("the system needs at least one automaton", self.root["system"].place)
        used = [element["automaton"].among(automata, "automaton") for element in elements]
        copies = Counter(used)
        seen = Counter[str]()
        instances = dict[str, Instance]()
        owners = Counter(node["name"].text for name in used for node in automata[name].each("variables"))
        for name in used:
            automaton = automata[name]
            seen[name] = seen[name] + 1
            automaton.require_keys("name variables restrict-initial locations initial-locations edges functions")
            title = identifier(f"{name}_{seen[name]}" if copies[name] > 1 else name, instances)
            names: dict[str, Expression] = {}
            functions = {**self.context.functions, **by_name(automaton.each("functions"), "function")}
            context = Context(ChainMap(names, self._globals), functions)
            for local, node in by_name(automaton.each("variables"), "variable").items():
                self._declare(local, node, names, context, f"{title}_{local}" if owners[local] > 1 else local, title)
            locations = {key: n for n, key in enumerate(by_name(automaton["locations"].items, "location"))}
            if not automaton["initial-locations"].items:
                raise ModelError("an automaton needs an initial location", automaton["initial-locations"].place)
            if len(locations) > 1 or not self.variables:
                position = len(self.variables)
            else:
                position = None
            instance = instances[title] = Instance(title, automaton, context, locations, position)
            first = instance.number_of(automaton["initial-locations"].items[0])
            if position is not None:
                shown = identifier(f"{title}_location", self.names)
                self._add(
                    Variable(
                        name=shown,
                        type=Type.INT,
                        low=0,
                        high=len(locations) - 1,
                        initial=first,
                        module=title,
                    ),
                    automaton.place,
                )
        return list(instances.values())

    def _transient_values(self) -> dict[int, Expression]:
        cases: dict[int, dict[Instance, list[tuple[Expression, Expression]]]] = {key: {} for key in self.transients}
        for instance in self.instances:
            for location in instance.automaton["locations"].items:
                location.require_keys("name transient-values")
                here = instance.is_at(location["name"])
                given = set[int]()
                for node in location.each("transient-values"):
                    node.require_keys("ref value")
                    position, value = self.assignment(node, instance.context)
                    if position >= 0 or position in given:
                        problem = "is not transient" if position >= 0 else "is given two values"
                        raise ModelError(f"'{node['ref'].text}' {problem}", node["ref"].place)
                    if min(variables_of(value), default=0) < 0:
                        raise ModelError("a transient value must not read a transient variable", node["value"].place)
                    given.add(position)
                    cases[position].setdefault(instance, []).append((here, value))
        values = {}
        for position, (name, value) in self.transients.items():
            for here, there in (case for listed in cases[position].values() for case in listed):
                value = folded("?", [here, there, value], there.place)
            values[position] = value
            if len(cases[position]) > 1:
                givers = (joined("|", (here for here, _ in c), False, value.place) for c in cases[position].values())
                count = joined("+", (operation("?", gives, 1, 0) for gives in givers), 0, value.place)
                self.objections.append(Objection(operation(">", count, 1), f"two locations give '{name}' a value"))
        return values

    def _initial_states(self) -> Expression | None:
        """None if the variables' own initial values are the one state."""
        owners = [(self.root, self.context), *((instance.automaton, instance.context) for instance in self.instances)]
        written = (self.wrapped(node, "restrict-initial", names, Type.BOOL, "a restriction") for node, names in owners)
        tests = list(filter(None, written))
        starts = list(self._starts)
        place = self.root.place
        for instance in self.instances:
            listed = instance.automaton["initial-locations"].items
            if len(set(map(instance.number_of, listed))) > 1:
                tests.append(joined("|", map(instance.is_at, listed), False, place))
            elif instance.position is not None:
                starts.append(instance.is_at(listed[0]))
        if len(starts) < len(self.variables):
            return joined("&", [*starts, *tests], True, place)
        for test in tests:
            if not evaluate(test, [variable.typed(variable.initial) for variable in self.variables]):
                raise ModelError("the initial values do not satisfy this restriction", test.place)
        return None
