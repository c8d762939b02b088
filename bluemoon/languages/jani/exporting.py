"""Writing a PRISM model and its properties as JANI. Constants keep their names, and formulas become functions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bluemoon.errors import PropertyError
from bluemoon.languages.jani.checks import FEATURES
from bluemoon.languages.jani.expressions import BINARY, TYPES, UNARY
from bluemoon.languages.jani.properties import BOUNDS_KEY, FILTERS, INSTANT_KEY, LABELS
from bluemoon.languages.jani.rewards import usual_accumulation
from bluemoon.languages.jani.serialising import Json, serialised
from bluemoon.languages.prism.checks import Domain, OpenModel
from bluemoon.languages.properties import Property
from bluemoon.languages.scope import OpenConstant, open_constants
from bluemoon.languages.words import identifier
from bluemoon.model.checked import Command, RewardStructure, Synchronisation, Update, Variable
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import (
    Expression,
    Filter,
    Label,
    Literal,
    Measure,
    Name,
    Operation,
    Reading,
    Temporal,
    Type,
    fold,
    parts_of,
)
from bluemoon.model.quantities import reward_structure_of

# JANI's word for each of a checked model's operators, filters, labels and types.
_SPELLING = {ours: theirs for theirs, ours in (BINARY | UNARY | FILTERS | LABELS).items()}
_SPELLING |= {"<=>": "=", "print": "values"}
_TYPE_NAMES: dict[Type | None, str] = {ours: theirs for theirs, ours in TYPES.items()}
_LOCATION = "start"  # the only one of each automaton

JsonObject = dict[str, Json]


class Export(NamedTuple):
    """The text of a JANI file, in pieces that are made as they are read, and a warning for each property left out."""

    pieces: Iterator[str]
    warnings: list[str]


def as_jani(model: OpenModel, properties: Sequence[Property], name: str) -> Export:
    """Translate a model and its properties into a JANI file with this `name`."""
    writer = _Writer(model)
    entries = []
    warnings = []
    taken = {query.name for query in properties if query.name}
    for number, query in enumerate(properties, start=1):
        try:
            expression = writer.whole_property(query._expression)
        except PropertyError as error:
            warnings.append(f"{query.text} is left out of the JANI file: {error.message}")
            continue
        title = query.name or identifier(f"property_{number}", taken)
        entries.append({"name": title, "comment": query.text, "expression": expression})

    # A constant of the property file that has no value becomes one of the model.
    constants = {}
    for query in properties:
        for constant in open_constants(query._expression):
            constants[constant.name] = OpenConstant(constant.type or Type.INT, value=None)
    constants |= model.constants
    return Export(serialised(writer.file(name, constants, entries)), warnings)


class _Network(NamedTuple):
    """The edges of each module, and the actions with the synchronisation vector of each."""

    edges: dict[str, list[Json]]
    vectors: dict[str, Json]


class _Writer:
    """Makes the JSON of one model. Each module becomes an automaton, and each label or reward a transient variable."""

    def __init__(self, opened: OpenModel) -> None:
        self._model = opened.model
        self._domains = opened.domains
        self._translated_nodes = dict[Expression, Json]()
        taken = {*opened.constants, *(variable.name for variable in self._model.variables)}
        self._formulas = {name: value for name, value in self._model.names.items() if name not in taken}
        # All uses of a formula share its tree, and so can be recognised. A mere name or number is not worth a call.
        self._function_for = {value: name for name, value in self._formulas.items() if value.operands}
        self._labels = {_claim(name, "label_", taken): value for name, value in self._model.labels.items()}
        self._reward_names = {
            structure: _claim(structure.name or f"rewards_{number}", "reward_", taken)
            for number, structure in enumerate(self._model.rewards, start=1)
        }

    def file(self, name: str, constants: Mapping[str, OpenConstant], properties: Sequence[Json]) -> JsonObject:
        """Make the whole file, around `properties` that are already translated."""
        model = self._model
        network = self._network()
        return {
            "jani-version": 1,
            "name": name,
            "type": model.kind,
            "features": list(FEATURES),
            "actions": [{"name": action} for action in network.vectors],
            "constants": [self._constant(title, constant) for title, constant in constants.items()],
            "functions": [self._function(title, formula) for title, formula in self._formulas.items()],
            "variables": self._variables(),
            "restrict-initial": {"exp": self._expression(model.initial) if model.initial else True},
            "automata": self._automata(network.edges),
            "system": {
                "elements": [{"automaton": module} for module in network.edges],
                "syncs": list(network.vectors.values()),
            },
            "properties": list(properties),
        }

    def whole_property(self, expression: Expression) -> Json:
        """Translate a property. JANI wants a filter at the top that gives values, and not a set of states."""
        translated = self._written_out(expression)
        if isinstance(expression, Filter) and expression.operator not in ("argmin", "argmax"):
            return translated
        return {"op": "filter", "fun": "values", "states": {"op": "initial"}, "values": translated}

    def _constant(self, name: str, constant: OpenConstant) -> Json:
        declaration: JsonObject = {"name": name, "type": _TYPE_NAMES[constant.type]}
        if constant.value:
            declaration["value"] = self._written_out(constant.value)
        return declaration

    def _function(self, name: str, formula: Expression) -> Json:
        # The root is translated here, since `_expression` would make it a call of this very function.
        operands = [self._expression(operand) for operand in formula.operands]
        body = self._translated(formula, operands)
        return {"name": name, "type": _TYPE_NAMES[formula.type], "parameters": [], "body": body}

    def _variables(self) -> list[Json]:
        """Declare the variables, labels and rewards. Modules may read each other's variables, so all are global."""
        declarations = list(map(self._variable, self._model.variables, self._domains))
        for name in self._labels:
            declarations.append({"name": name, "type": "bool", "transient": True, "initial-value": False})
        for name in self._reward_names.values():
            declarations.append({"name": name, "type": "real", "transient": True, "initial-value": 0.0})
        return declarations

    def _variable(self, variable: Variable, domain: Domain) -> Json:
        declaration: JsonObject = {"name": variable.name, "type": _TYPE_NAMES[variable.type]}
        initial: Json = variable.typed(0)
        if domain.bounds:
            low, high = map(self._written_out, domain.bounds)
            declaration["type"] = {"kind": "bounded", "base": "int", "lower-bound": low, "upper-bound": high}
            initial = low
        if domain.initial:
            initial = self._written_out(domain.initial)
        if not self._model.initial:
            declaration["initial-value"] = initial
        return declaration

    def _modules(self) -> list[str]:
        """List the modules that have variables or commands. JANI needs at least one automaton."""
        modules = [variable.module for variable in self._model.variables if variable.module]
        for synchronisation in self._model.synchronisations:
            modules += [command.module for command in synchronisation.commands]
        return list(dict.fromkeys(modules)) or ["main"]

    def _network(self) -> _Network:
        """Translate the commands. Each synchronisation gets an action of its own, unless it needs none."""
        modules = self._modules()
        network = _Network(edges={module: [] for module in modules}, vectors={})
        for synchronisation in self._model.synchronisations:
            is_silent = not synchronisation.action and len(synchronisation.parts) == 1
            action = None
            if not is_silent:
                action = identifier(synchronisation.action or "hidden", network.vectors)
                network.vectors[action] = _vector(synchronisation, action, modules)
            rewards = self._reward_assignments(synchronisation.action)
            for part in synchronisation.parts:
                for command in part:
                    network.edges[command.module] += self._edges(command, action, rewards)
                rewards = []  # only the first part sets them, or they would clash
        return network

    def _automata(self, edges: Mapping[str, list[Json]]) -> list[Json]:
        """Make an automaton of each module's edges. The first one's location sets all labels and state rewards."""
        transient_values = [self._assignment(name, value) for name, value in self._labels.items()]
        transient_values += self._reward_assignments(action=None)
        automata: list[Json] = []
        for module, own_edges in edges.items():
            location = {"name": _LOCATION, "transient-values": [] if automata else transient_values}
            automaton = {"name": module, "locations": [location], "initial-locations": [_LOCATION], "edges": own_edges}
            automata.append(automaton)
        return automata

    def _reward_assignments(self, action: str | None) -> list[Json]:
        """Set each reward to what it earns on this action or, for None, in a state."""
        assignments = []
        for structure, name in self._reward_names.items():
            reward = _total_reward(structure, action)
            if reward:
                assignments.append(self._assignment(name, reward))
        return assignments

    def _assignment(self, name: str, value: Expression) -> Json:
        return {"ref": name, "value": self._expression(value)}

    def _edges(self, command: Command, action: str | None, rewards: Sequence[Json]) -> list[Json]:
        """Translate a command, whose every destination also makes the assignments of `rewards`.

        In a CTMC each update becomes an edge, so that no rate is divided by a sum and multiplied again.
        """
        head: JsonObject = {"location": _LOCATION}
        if action:
            head["action"] = action
        head["guard"] = {"exp": self._expression(command.guard)}
        weights = [{"exp": self._expression(update.weight)} for update in command.updates]
        destinations = [self._destination(update, rewards) for update in command.updates]
        outcomes = zip(weights, destinations, strict=True)
        if self._model.kind == "ctmc":
            return [{**head, "rate": weight, "destinations": [destination]} for weight, destination in outcomes]
        weighted = [{"probability": weight, **destination} for weight, destination in outcomes]
        return [{**head, "destinations": weighted}]

    def _destination(self, update: Update, rewards: Sequence[Json]) -> JsonObject:
        assignments = []
        for assignment in update.assignments:
            variable = self._model.variables[assignment.variable]
            assignments.append(self._assignment(variable.name, assignment.value))
        return {"location": _LOCATION, "assignments": [*assignments, *rewards]}

    def _expression(self, expression: Expression) -> Json:
        """Translate an expression of the model, with a call for each formula in it."""

        def children(node: Expression) -> Sequence[Expression]:
            return () if node in self._function_for else parts_of(node)

        def combine(node: Expression, parts: list[Json]) -> Json:
            if node in self._function_for:
                return {"op": "call", "function": self._function_for[node], "args": []}
            return self._translated(node, parts)

        return fold(expression, combine, children, self._translated_nodes)

    def _written_out(self, expression: Expression) -> Json:
        """Translate an expression without calls, which Storm's Python interface does not take in properties."""
        return fold(expression, self._translated, parts_of)

    def _translated(self, node: Expression, parts: list[Json]) -> Json:
        """Translate one node, whose operands, bounds and threshold have been translated as `parts`."""
        match node:
            case Literal(value=value):
                return _number(value)
            case Name(name=name):
                return name
            case Reading(variable=position):
                return self._model.variables[position].name
            case Label(name=name):
                return {"op": _SPELLING[name]}
            case Operation():
                return _operation(node, parts)
            case Temporal():
                return self._path(node, parts)
            case Measure():
                operand, *extras = parts
                measure = self._measure(node, operand)
                if node.relation:
                    threshold = extras[0]
                    return _binary(_SPELLING[node.relation], measure, threshold)
                return measure
        assert isinstance(node, Filter)
        return _filter(node, *parts)

    def _path(self, node: Temporal, parts: list[Json]) -> Json:
        """Translate a temporal operator. JANI has none for `C`, `I` and `S`, so these give just their time, if any."""
        operands = parts[: len(node.operands)]
        times = parts[len(node.operands) :]
        if node.operator in ("C", "I", "S"):
            return times[-1] if times else None
        path: JsonObject
        if node.operator == "G":
            path = {"op": "G", "exp": operands[0]}
        elif node.operator in ("F", "X"):
            path = _binary("U", True, operands[0])
        else:
            path = _binary(node.operator, *operands)
        if node.operator == "X":
            path["step-bounds"] = {"lower": 1, "upper": 1}
        if node.bound:
            sides = [side for side, end in (("lower", node.bound.low), ("upper", node.bound.high)) if end]
            interval = dict(zip(sides, times, strict=True))
            for side in sides:
                interval[f"{side}-exclusive"] = node.bound.strict
            path[BOUNDS_KEY[self._model.kind]] = interval
        return path

    def _measure(self, node: Measure, operand: Json) -> Json:
        """Translate a `P`, `S` or `R` without its threshold. In a Markov chain, JANI's minimum is the only value."""
        if node.operator in ("E", "A") or node.window:
            raise PropertyError(f"this form of {node.operator} is not supported")
        if node.operator == "R":
            return self._reward_measure(node, time=operand)
        return {"op": f"{node.operator}min", "exp": operand}

    def _reward_measure(self, node: Measure, time: Json) -> Json:
        """Translate an `R`. The `time` counts only if its path is `C<=t` or `I=t`."""
        (path,) = node.operands
        structure = reward_structure_of(node, self._model)
        reward = self._reward_names.get(structure, 1)  # only the time of Storm's `T` is not among the model's
        if not isinstance(path, Temporal) or not _is_reward_path(path):
            raise PropertyError("R takes F, C, C<=t, I=t or S")
        if path.operator == "S":
            return {"op": "Smin", "exp": reward}
        expectation: JsonObject = {"op": "Emin", "exp": reward}
        if structure not in self._reward_names:
            expectation["accumulate"] = ["time" if self._model.kind == "ctmc" else "steps"]
        elif path.operator != "I":
            expectation["accumulate"] = usual_accumulation(self._model.kind)
        if path.operator == "F":
            expectation["reach"] = self._written_out(path.operands[0])
        elif path.bound:
            expectation[INSTANT_KEY[self._model.kind]] = time
        return expectation


def _claim(name: str, prefix: str, taken: set[str]) -> str:
    """Choose a free identifier, with the `prefix` if the name itself is `taken`, and add it to those that are."""
    preferred = prefix + name if name in taken else name
    chosen = identifier(preferred, taken)
    taken.add(chosen)
    return chosen


def _vector(synchronisation: Synchronisation, action: str, modules: Sequence[str]) -> Json:
    """Make the synchronisation vector, which has the action for each module that takes part, and null for the rest."""
    participants = {part[0].module for part in synchronisation.parts}
    entries = [action if module in participants else None for module in modules]
    return {"synchronise": entries, "result": action}


def _total_reward(structure: RewardStructure, action: str | None) -> Expression | None:
    """Add up what a structure earns on an action, or in a state for None. Return None if it has no such item."""
    items = [item for item in structure.items if item.action == action]
    if not items:
        return None
    terms = []
    for item in items:
        is_certain = isinstance(item.guard, Literal) and item.guard.value
        if is_certain:
            terms.append(item.value)
        else:
            terms.append(operation("?", item.guard, item.value, 0.0))
    return joined("+", terms, 0.0, items[0].place)


def _is_reward_path(path: Temporal) -> bool:
    if path.operator == "F":
        return not path.bound and path.operands[0].type is Type.BOOL
    return path.operator in ("C", "I", "S")


def _binary(operator: str, left: Json, right: Json) -> JsonObject:
    return {"op": operator, "left": left, "right": right}


def _number(value: float) -> Json:
    """Translate a literal. JSON has no infinity and no NaN, so those are written as divisions by zero."""
    if math.isfinite(value):
        return value
    if math.isnan(value):
        return _binary("/", 0, 0)
    return _binary("/", math.copysign(1, value), 0)


def _operation(node: Operation, operands: list[Json]) -> Json:
    match node.operator:
        case "?":
            condition, if_true, if_false = operands
            return {"op": "ite", "if": condition, "then": if_true, "else": if_false}
        case "neg":
            return _binary("-", 0, operands[0])
        case "round":
            return {"op": "floor", "exp": _binary("+", operands[0], 0.5)}
        case "pow" if node.type is Type.INT:  # JANI's power is always a real
            return {"op": "floor", "exp": _binary("pow", *operands)}
        case "!" | "floor" | "ceil":
            return {"op": _SPELLING[node.operator], "exp": operands[0]}
    # `min` and `max` may have any number of operands, but JANI's have two.
    result = operands[0]
    for operand in operands[1:]:
        result = _binary(_SPELLING[node.operator], result, operand)
    return result


def _filter(node: Filter, values: Json, states: Json) -> Json:
    if node.operator == "state":  # over its single state, either of these gives that state's value
        function = "∀" if node.type is Type.BOOL else "min"
    elif node.operator in _SPELLING:
        function = _SPELLING[node.operator]
    else:
        raise PropertyError(f"JANI has no filter '{node.operator}'")
    return {"op": "filter", "fun": function, "values": values, "states": states}
