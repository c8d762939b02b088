"""The properties in a JANI file. One that cannot be evaluated is refused only when it is asked for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from bluemoon.errors import Error, PropertyError
from bluemoon.languages.jani.checks import JaniFile, reward_structure, usual_accumulation
from bluemoon.languages.jani.declarations import Declarations, identifier
from bluemoon.languages.jani.edges import Destination, Network, Write, counting
from bluemoon.languages.jani.expressions import Context, Steps, Translator, is_whole, open_constants, with_values
from bluemoon.languages.jani.nodes import Node
from bluemoon.languages.jani.wording import in_words
from bluemoon.languages.properties import Property, checked_filter, checked_measure, checked_temporal
from bluemoon.languages.scope import folded, require_values
from bluemoon.model.checked import CheckedModel, Variable
from bluemoon.model.derived import operation
from bluemoon.model.expressions import (
    INT_MAX,
    Expression,
    Filter,
    Label,
    Literal,
    Measure,
    Operation,
    Reading,
    Temporal,
    TimeBound,
    Type,
    literal,
    walk,
)
from bluemoon.model.operators import MIRRORED

FILTERS = {
    "min": "min", "max": "max", "sum": "sum", "avg": "avg", "count": "count", "∀": "forall", "∃": "exists",
    "argmin": "argmin", "argmax": "argmax", "values": "printall",
}  # fmt: skip
LABELS = {"initial": "init", "deadlock": "deadlock"}
_PATHS = {"U": ("left", "right"), "W": ("left", "right"), "R": ("left", "right"), "F": ("exp",), "G": ("exp",)}
_ENDS = ("reach", "step-instant", "time-instant", "reward-instants")


def check_own_properties(file: JaniFile, model: CheckedModel) -> list[Property]:
    declared = Declarations(file.root, model.constants)
    properties = []
    reader = _Reader(declared, model)
    for node in file.root.each("properties"):
        blank = Property(in_words(node.get("expression")), node["name"].text, {}, literal(False, node.place), model)
        try:
            expression, extended = reader.whole(node["expression"])
            properties.append(replace(blank, _expression=expression, _extended=extended))
        except Error as error:
            properties.append(replace(blank, _refusal=error.with_traceback(None)))
    return properties


class _Reader(Translator):
    def __init__(self, declared: Declarations, model: CheckedModel) -> None:
        super().__init__()
        self._declared = declared
        self._model = model
        self._kind = model.kind
        self._counters: list[tuple[Node, Expression, Sequence[str], int]] = []

    @cached_property
    def _network(self) -> Network:
        return Network(self._declared)

    def whole(self, node: Node) -> tuple[Expression, CheckedModel | None]:
        """The property and, if it bounds a reward, the model with a variable that counts it."""
        self._counters = []
        expression = self._declared.in_state(self.expression(node, self._declared.context))
        if expression.type is Type.PATH:
            raise PropertyError("a path formula must stand within Pmin or Pmax", node.place)
        if not self._counters:
            return expression, None
        if sum(isinstance(part, Measure | Filter) for part in walk(expression)) > 1:
            message = "a bound on rewards or on a ctmc's steps is supported only in a single P from the initial state"
            raise PropertyError(message, self._counters[0][0].place)
        return expression, self._extended()

    def steps(self, node: Node, context: Context) -> Steps:
        if isinstance(node.value, dict) and "op" in node.value:
            operator = node["op"].text
        else:
            operator = ""
        place = node.place
        if operator in LABELS:
            return Label(place, Type.BOOL, (), LABELS[operator])
        if operator == "filter":
            return self._filter(node, (yield node["values"], context), (yield node["states"], context))
        if operator in ("Pmin", "Pmax"):
            return checked_measure(Measure(place, None, (), "P"), [(yield node["exp"], context)])
        if operator in ("Emin", "Emax"):
            return (yield from self._expectation(node, context))
        if operator in ("Smin", "Smax"):
            node.require_keys("op exp accumulate")
            value = yield node["exp"], context
            if value.type is Type.BOOL:
                return Measure(place, Type.DOUBLE, (value,), "S")
            when = self._accumulation(node) or usual_accumulation(self._kind)
            return self._reward(node, value, when, Temporal(place, Type.PATH, (), "S"))
        if operator in _PATHS:
            sides = []
            for key in _PATHS[operator]:
                sides.append((yield node[key], context))
            return self._path(node, sides, context)
        return _as_requirement((yield from super().steps(node, context)))

    def _filter(self, node: Node, values: Expression, states: Expression) -> Expression:
        function = node["fun"].among(FILTERS, "filter")
        checked = checked_filter(Filter(node.place, None, (), FILTERS[function]), [values, states])
        changes_nothing = function == "values" or not (self._model.initial or function in ("count", "argmin", "argmax"))
        if isinstance(states, Label) and states.name == "init" and changes_nothing:
            return values
        return checked

    def _accumulation(self, node: Node) -> list[str]:
        return [word.among(("steps", "time", "exit"), "way to accumulate") for word in node.each("accumulate")]

    def _expectation(self, node: Node, context: Context) -> Steps:
        node.require_keys(f"op exp accumulate {' '.join(_ENDS)}")
        value = yield node["exp"], context
        when = self._accumulation(node)
        place = node.place
        ends = list(filter(node.get, _ENDS))
        instant = "time-instant" if self._kind == "ctmc" else "step-instant"
        if ends == [instant]:
            time = self.expression(node[instant], context, Type.DOUBLE if self._kind == "ctmc" else Type.INT, "a time")
            path = Temporal(place, None, (), "C" if when else "I", TimeBound(None if when else time, time))
            return self._reward(node, value, when or usual_accumulation(self._kind)[1:], checked_temporal(path, [time]))
        if when and ends == ["reach"]:
            goal = yield node["reach"], context
            return self._reward(node, value, when, checked_temporal(Temporal(place, None, (goal,), "F"), [goal]))
        if when and not ends:
            return self._reward(node, value, when, Temporal(place, Type.PATH, (), "C"))
        given = " and ".join(f"'{key}'" for key in ends) or "no end"
        lacking = "" if when else " and without 'accumulate'"
        raise PropertyError(f"an expected value with {given}{lacking} is not supported in a {self._kind}", place)

    def _reward(self, node: Node, value: Expression, when: Sequence[str], path: Expression) -> Expression:
        structure = reward_structure(self._network, None, self._plain(value, node["exp"]), when)
        return Measure(node.place, Type.DOUBLE, (path,), "R", rewards=structure)

    def _plain(self, reward: Expression, written: Node) -> Expression:
        if reward.type not in (Type.INT, Type.DOUBLE) or any(
            isinstance(n, Measure | Filter | Label) for n in walk(reward)
        ):
            raise PropertyError("a reward must be a number, over variables and constants", written.place)
        require_values(open_constants(reward))
        return reward

    def _path(self, node: Node, sides: list[Expression], context: Context) -> Expression:
        operator = node["op"].text
        place = node.place
        native = "time-bounds" if self._kind == "ctmc" else "step-bounds"
        node.require_keys(f"op {' '.join(_PATHS[operator])} time-bounds step-bounds reward-bounds")
        if self._kind == "dtmc" and node.get("time-bounds"):
            raise PropertyError("a dtmc has no time, so 'time-bounds' must be 'step-bounds'", node["time-bounds"].place)
        limits = [
            (limit["bounds"], self._plain(self.expression(limit["exp"], context), limit), self._accumulation(limit))
            for limit in node.each("reward-bounds")
        ]
        if self._kind == "ctmc" and node.get("step-bounds"):
            limits.append((node["step-bounds"], literal(1, place), ["steps"]))
        if limits and operator not in "UF":
            raise PropertyError(f"such a bound is supported on U and F, but not on {operator}", limits[0][0].place)
        if limits:
            operator = "U"
            sides = [literal(True, place), *sides][-2:]
        for bounds, value, when in limits:
            low, high = self._whole_range(bounds, context)
            is_only = len(limits) == 1 and not node.get(native) and isinstance(sides[0], Literal) and sides[0].value
            if is_only and bounds is node.get("step-bounds") and low == high == 1:
                return checked_temporal(Temporal(place, None, (sides[1],), "X"), sides[1:])
            count = Reading(place, Type.INT, (), len(self._model.variables) + len(self._counters))
            self._counters.append((bounds, value, when, max(low if high == INT_MAX else high + 1, 1)))
            sides = [folded("&", [side, operation("<=", count, high)], place) for side in sides]
            if low:
                sides[1] = folded("&", [sides[1], operation(">=", count, low)], place)
            else:
                sides[1] = sides[1]
        bound = self._window(node[native], context) if node.get(native) else None
        times = list(filter(None, (bound.low, bound.high))) if bound else []
        return checked_temporal(Temporal(place, None, tuple(sides), operator, bound), [*sides, *times])

    def _window(self, bounds: Node, context: Context) -> TimeBound:
        bounds.require_keys("lower lower-exclusive upper upper-exclusive")
        kind = Type.INT if self._kind == "dtmc" else Type.DOUBLE
        ends = list[Expression | None]()
        for key, inwards in (("lower", "+"), ("upper", "-")):
            if bounds.get(key):
                end = self.expression(bounds[key], context, kind, "a bound")
            else:
                end = None
            is_cut = bounds.flag(f"{key}-exclusive") and kind is Type.INT  # a single moment has no probability
            ends.append(folded(inwards, [end, literal(1, end.place)], end.place) if end and is_cut else end)
        return TimeBound(*ends)  # type: ignore[arg-type]

    def _whole_range(self, bounds: Node, context: Context) -> tuple[int, int]:
        bounds.require_keys("lower lower-exclusive upper upper-exclusive")
        low, high = (
            self.constant(bounds[key], context, Type.DOUBLE, "a bound") if bounds.get(key) else default
            for key, default in (("lower", 0), ("upper", INT_MAX))
        )
        if not (0 <= low < INT_MAX and 0 <= high <= INT_MAX):
            raise PropertyError("a bound must not be negative, and must fit an int of 32 bits", bounds.place)
        return (
            math.floor(low) + 1 if bounds.flag("lower-exclusive") else math.ceil(low),
            math.ceil(high) - 1 if bounds.flag("upper-exclusive") else math.floor(high),
        )

    def _extended(self) -> CheckedModel:
        network = self._network
        ways = self._network.ways
        variables = [*self._model.variables]
        initial = self._model.initial
        for bounds, value, when, most in self._counters:
            count = Reading(bounds.place, Type.INT, (), len(variables))
            if "time" in when and self._kind == "ctmc":
                raise PropertyError("a bound on a reward that accumulates over time is not supported", bounds.place)
            ways = [counting(network, way, value, _Count(network, count, value, when, most)) for way in ways]
            name = identifier("accumulated", {*self._model.names, *(variable.name for variable in variables)})
            variables.append(Variable(name, Type.INT, 0, most))
            initial = initial and operation("&", initial, operation("=", count, 0))
        synchronisations = network.synchronisations(ways)
        return replace(self._model, variables=tuple(variables), synchronisations=synchronisations, initial=initial)


class _Count:
    """Makes the assignment that adds a step's reward to a variable, up to `most`."""

    def __init__(self, network: Network, count: Reading, value: Expression, when: Sequence[str], most: int) -> None:
        self._network = network
        self._count = count
        self._value = value
        self._when = when
        self._most = most

    def __call__(self, end: Destination) -> Write:
        total: Expression = self._count
        parts = {
            "exit": self._network.declared.in_state(self._value),
            "steps": with_values(self._value, self._network.after(end)),
        }
        for reward in (reward for word, reward in parts.items() if word in self._when):
            if not is_whole(reward):
                raise PropertyError("a bound on a reward is supported only if it takes whole values", self._count.place)
            total = operation("+", total, folded("round", [reward], reward.place))
        # It comes first, since it is already in terms of the state before the step.
        return Write(-math.inf, self._count.variable, operation("min", total, self._most), self._count.place)


def _as_requirement(value: Expression) -> Expression:
    """A comparison of an operator with a constant, in the form that an estimate can decide."""
    if isinstance(value, Operation) and value.operator in MIRRORED:
        for relation, (measure, limit) in (
            (value.operator, value.operands),
            (MIRRORED[value.operator], value.operands[::-1]),
        ):
            if not (isinstance(measure, Measure) and isinstance(limit, Literal)):
                continue
            if 0 <= limit.value <= (math.inf if measure.operator == "R" else 1):
                return replace(measure, type=Type.BOOL, relation=relation, threshold=limit)
    return value
