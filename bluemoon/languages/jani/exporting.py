"""Writing a PRISM model and its properties as JANI. Constants keep their names, and formulas become functions."""

import functools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bluemoon.errors import LimitError, PropertyError
from bluemoon.languages.jani.checks import usual_accumulation
from bluemoon.languages.jani.declarations import identifier
from bluemoon.languages.jani.expressions import BINARY, UNARY, open_constants
from bluemoon.languages.jani.properties import FILTERS, LABELS
from bluemoon.languages.prism.checks import OpenModel
from bluemoon.languages.properties import Property
from bluemoon.model.checked import Command, RewardItem, RewardStructure, Update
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

Json = object
_SPELLING = {ours: theirs for table in (BINARY, UNARY, FILTERS, LABELS) for theirs, ours in table.items()} | {
    "<=>": "="
}
_TYPES = {Type.BOOL: "bool", Type.INT: "int", Type.DOUBLE: "real"}
_LOCATION = "start"
_MOST_CHARACTERS = 2**30  # formulas within renamed modules are written out, and so can multiply
_INDENTED_LEVELS = 4  # down to an edge, which then takes one line


class Export(NamedTuple):
    pieces: Iterator[str]
    warnings: list[str]


def as_jani(model: OpenModel, properties: Sequence[Property], name: str) -> Export:
    writer = _Writer(model)
    listed = []
    warnings = []
    titles = {query.name or "" for query in properties}
    for number, query in enumerate(properties, 1):
        try:
            title = query.name or identifier(f"property_{number}", titles)
            listed.append({"name": title, "comment": query.text, "expression": writer.whole(query._expression)})
        except PropertyError as error:
            warnings.append(f"{query.text} is left out of the JANI file: {error.message}")
    unset = {node.name: node.type for query in properties for node in open_constants(query._expression)}
    return Export(_serialised(writer.file(name, unset) | {"properties": listed}), warnings)


def _binary(operator: str, left: Json, right: Json) -> dict[str, Json]:
    return {"op": operator, "left": left, "right": right}


class _Writer:
    def __init__(self, opened: OpenModel) -> None:
        self._opened = opened
        self._model = opened.model
        self._done = dict[Expression, Json]()
        model = opened.model
        taken = {*opened.constants, *(variable.name for variable in opened.model.variables)}
        self._formulas = {name: value for name, value in model.names.items() if name not in taken}
        self._called = {value: name for name, value in self._formulas.items() if value.operands}

        def free(name: str, prefix: str) -> str:
            taken.add(name := identifier(prefix + name if name in taken else name, taken))
            return name

        self._labels = {free(name, "label_"): value for name, value in model.labels.items()}
        self._rewards = {s: free(s.name or f"rewards_{n}", "reward_") for n, s in enumerate(model.rewards, 1)}

    def file(self, name: str, unset: Mapping[str, Type | None]) -> dict[str, Json]:
        model = self._model
        opened = self._opened
        constants = {title: (kind, None) for title, kind in unset.items()} | dict(opened.constants)
        transient = dict.fromkeys(self._labels, False) | dict.fromkeys(self._rewards.values(), 0.0)
        automata, actions, vectors = self._network()
        return {
            "jani-version": 1,
            "name": name,
            "type": model.kind,
            "features": ["derived-operators", "functions", "state-exit-rewards"],
            "actions": [{"name": action} for action in actions],
            "constants": [
                {"name": title, "type": _TYPES[kind or Type.INT]}
                | ({"value": self._written_out(value)} if value else {})
                for title, (kind, value) in constants.items()
            ],
            "functions": [
                {"name": title, "type": _TYPES[value.type or Type.INT], "parameters": [], "body": self._body(value)}
                for title, value in self._formulas.items()
            ],
            "variables": [
                *map(self._variable, range(len(model.variables))),
                *(
                    {
                        "name": title,
                        "type": "bool" if value is False else "real",
                        "transient": True,
                        "initial-value": value,
                    }
                    for title, value in transient.items()
                ),
            ],
            "restrict-initial": {"exp": self._expression(model.initial) if model.initial else True},
            "automata": automata,
            "system": {"elements": [{"automaton": automaton["name"]} for automaton in automata], "syncs": vectors},
        }

    def whole(self, expression: Expression) -> Json:
        if isinstance(expression, Filter) and not expression.operator.startswith("arg"):
            return self._written_out(expression)
        return {"op": "filter", "fun": "values", "states": {"op": "initial"}, "values": self._written_out(expression)}

    def _variable(self, position: int) -> Json:
        variable = self._model.variables[position]
        bounds, initial = self._opened.domains[position]
        kind: Json = _TYPES[variable.type]
        if bounds:
            low, high = map(self._written_out, bounds)
            kind = {"kind": "bounded", "base": "int", "lower-bound": low, "upper-bound": high}
        start = initial or (bounds and bounds[0])
        value = self._written_out(start) if start else variable.typed(0)
        return {"name": variable.name, "type": kind} | ({} if self._model.initial else {"initial-value": value})

    def _network(self) -> tuple[list[dict[str, Json]], list[str], list[Json]]:
        """Modules may read each other's variables, so all are global."""
        ways = self._model.synchronisations
        actions = dict[str, None]()
        vectors = list[Json]()
        modules = [
            *(v.module for v in self._model.variables if v.module),
            *(c.module for w in ways for c in w.commands),
        ]
        edges: dict[str, list[Json]] = {module: [] for module in modules or ["main"]}
        for way in ways:
            is_silent = not way.action and len(way.parts) == 1
            action = None if is_silent else identifier(way.action or "hidden", actions)
            rewards = [(name, _sum(structure, way.action)) for structure, name in self._rewards.items()]
            earned = [{"ref": name, "value": self._expression(value)} for name, value in rewards if value]
            for number, part in enumerate(way.parts):
                for command in part:
                    edges[command.module] += self._edges(command, action, [] if number else earned)
            if action:
                actions[action] = None
                taking = {part[0].module for part in way.parts}
                vectors.append({"synchronise": [action if m in taking else None for m in edges], "result": action})
        in_states = self._labels | {name: _sum(structure, None) for structure, name in self._rewards.items()}
        values = [{"ref": name, "value": self._expression(value)} for name, value in in_states.items() if value]
        automata: list[dict[str, Json]] = [
            {
                "name": module,
                "locations": [{"name": _LOCATION, "transient-values": [] if number else values}],
                "initial-locations": [_LOCATION],
                "edges": own,
            }
            for number, (module, own) in enumerate(edges.items())
        ]
        return automata, list(actions), vectors

    def _edges(self, command: Command, action: str | None, earned: Sequence[Json]) -> list[Json]:
        """In a CTMC each update becomes an edge, so that no rate is divided by a sum and multiplied again."""

        def destination(update: Update) -> dict[str, Json]:
            names = (self._model.variables[assignment.variable].name for assignment in update.assignments)
            values = (self._expression(assignment.value) for assignment in update.assignments)
            writes = [{"ref": name, "value": value} for name, value in zip(names, values, strict=True)]
            return {"location": _LOCATION, "assignments": [*writes, *earned]}

        def weight(update: Update) -> Json:
            return {"exp": self._expression(update.weight)}

        edge = {"location": _LOCATION, **({"action": action} if action else {})}
        start: dict[str, Json] = {**edge, "guard": {"exp": self._expression(command.guard)}}
        if self._model.kind == "ctmc":
            return [start | {"rate": weight(u), "destinations": [destination(u)]} for u in command.updates]
        return [start | {"destinations": [{"probability": weight(u)} | destination(u) for u in command.updates]}]

    def _expression(self, expression: Expression) -> Json:
        def combine(node: Expression, parts: list[Json]) -> Json:
            if node in self._called:
                return {"op": "call", "function": self._called[node], "args": []}
            return self._translated(node, parts)

        return fold(expression, combine, lambda node: () if node in self._called else parts_of(node), self._done)

    def _body(self, formula: Expression) -> Json:
        return self._translated(formula, list(map(self._expression, formula.operands)))

    def _written_out(self, expression: Expression) -> Json:
        """Without calls, which Storm's Python interface does not take in properties."""
        return fold(expression, self._translated, parts_of)

    def _translated(self, node: Expression, parts: list[Json]) -> Json:
        match node:
            case Literal(value=value):
                if math.isfinite(value):
                    return value
                return _binary("/", 0 if math.isnan(value) else math.copysign(1, value), 0)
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
                measured = self._measure(node, parts[0])
                if node.relation:
                    return _binary(_SPELLING[node.relation], measured, parts[1])
                return measured
        assert isinstance(node, Filter)
        single = "∀" if node.type is Type.BOOL else "min"
        if node.operator == "state":
            function = single
        else:
            function = _SPELLING.get(node.operator.replace("print", "printall", node.operator == "print"))
        if not function:
            raise PropertyError(f"JANI has no filter '{node.operator}'")
        return {"op": "filter", "fun": function, "values": parts[0], "states": parts[1]}

    def _path(self, node: Temporal, parts: list[Json]) -> Json:
        sides = parts[: len(node.operands)]
        times = parts[len(node.operands) :]
        if node.operator in "CIS":
            return times[-1] if times else None
        if node.operator == "G":
            path = {"op": "G", "exp": sides[0]}
        else:
            path = _binary("U", *[True, *sides][-2:])
        path["op"] = node.operator if node.operator in "WRG" else "U"
        if node.operator == "X":
            path["step-bounds"] = {"lower": 1, "upper": 1}
        if node.bound:
            keys = ["lower"] * bool(node.bound.low) + ["upper"] * bool(node.bound.high)
            bounds = dict(zip(keys, times, strict=True)) | {f"{key}-exclusive": node.bound.strict for key in keys}
            path["time-bounds" if self._model.kind == "ctmc" else "step-bounds"] = bounds
        return path

    def _measure(self, node: Measure, operand: Json) -> Json:
        if node.operator in "EA" or node.window:
            raise PropertyError(f"this form of {node.operator} is not supported")
        if node.operator != "R":
            return {"op": f"{node.operator}min", "exp": operand}
        path = node.operands[0]
        value = {"exp": self._rewards[reward_structure_of(node, self._model)]}
        if not isinstance(path, Temporal) or path.operator not in "SFCI" or (path.operator == "F" and path.bound):
            raise PropertyError("R takes F, C, C<=t, I=t or S")
        if path.operator == "S":
            return {"op": "Smin", **value}
        ends: dict[str, Json] = {} if path.operator == "I" else {"accumulate": usual_accumulation(self._model.kind)}
        if path.operator == "F":
            ends["reach"] = self._written_out(path.operands[0])
        elif path.bound:
            ends["time-instant" if self._model.kind == "ctmc" else "step-instant"] = operand
        return {"op": "Emin", **value, **ends}


def _operation(node: Operation, parts: list[Json]) -> Json:
    match node.operator:
        case "?":
            return {"op": "ite", "if": parts[0], "then": parts[1], "else": parts[2]}
        case "neg":
            return _binary("-", 0, parts[0])
        case "round":
            return {"op": "floor", "exp": _binary("+", parts[0], 0.5)}
        case "pow" if node.type is Type.INT:
            return {"op": "floor", "exp": _binary("pow", *parts)}
        case "!" | "floor" | "ceil":
            return {"op": _SPELLING[node.operator], "exp": parts[0]}
    return functools.reduce(functools.partial(_binary, _SPELLING[node.operator]), parts)


def _sum(structure: RewardStructure, action: str | None) -> Expression | None:
    def term(item: RewardItem) -> Expression:
        is_certain = isinstance(item.guard, Literal) and item.guard.value
        if is_certain:
            return item.value
        return operation("?", item.guard, item.value, 0.0)

    items = [item for item in structure.items if item.action == action]
    if items:
        return joined("+", map(term, items), 0.0, items[0].place)
    return None


def _serialised(root: Json) -> Iterator[str]:
    """As json.dumps would, but without recursion. An entry of the stack is a value and its depth, or plain text."""
    stack: list[tuple[Json, int] | str] = ["\n", (root, 0)]
    written = 0
    while stack:
        entry = stack.pop()
        if isinstance(entry, str) or not (entry[0] and isinstance(entry[0], dict | list)):
            if isinstance(entry, str):
                text = entry
            else:
                text = json.dumps(entry[0], ensure_ascii=False)
            written = written + len(text)
            if written > _MOST_CHARACTERS:
                raise LimitError("the JANI file would be larger than 1 GiB")
            yield text
            continue
        value, depth = entry
        assert isinstance(value, dict | list)
        if isinstance(value, dict):
            members = [(f'"{key}": ', item) for key, item in value.items()]
        else:
            members = [("", item) for item in value]
        is_split = depth < _INDENTED_LEVELS and (
            (isinstance(value, list) and isinstance(value[0], dict)) or not depth or "edges" in value
        )
        opening, closing = "{}" if isinstance(value, dict) else "[]"
        gap = "\n" + "  " * (depth + 1) if is_split else ""
        stack.append(gap[:-2] + closing)
        for position, (key, item) in reversed(list(enumerate(members))):
            stack += [(item, depth + 1), (("," + (gap or " ")) if position else opening + gap) + key]
