"""The properties in a JANI file. One that cannot be evaluated is refused only when it is asked for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from bluemoon.errors import Error, Place, PropertyError
from bluemoon.languages.folding import folded
from bluemoon.languages.jani.checks import JaniFile
from bluemoon.languages.jani.counters import RewardCounter, with_counters
from bluemoon.languages.jani.declarations import Declarations
from bluemoon.languages.jani.edges import Network
from bluemoon.languages.jani.expressions import Context, Translation, Translator
from bluemoon.languages.jani.nodes import Node
from bluemoon.languages.jani.rewards import reward_structure, state_accumulation, usual_accumulation
from bluemoon.languages.jani.wording import in_words
from bluemoon.languages.properties import Property, checked_filter, checked_measure, checked_temporal
from bluemoon.languages.scope import open_constants, require_values
from bluemoon.model.checked import CheckedModel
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

# JANI's filters and built-in labels, and what a checked property calls them.
FILTERS = {
    "min": "min",
    "max": "max",
    "sum": "sum",
    "avg": "avg",
    "count": "count",
    "∀": "forall",
    "∃": "exists",
    "argmin": "argmin",
    "argmax": "argmax",
    "values": "printall",
}
LABELS = {"initial": "init", "deadlock": "deadlock"}
# The keys for the bounds of a path, and for the moment of a reward, in each kind of model's own time.
BOUNDS_KEY = {"dtmc": "step-bounds", "ctmc": "time-bounds"}
INSTANT_KEY = {"dtmc": "step-instant", "ctmc": "time-instant"}

_PATH_OPERAND_KEYS = {
    "U": ("left", "right"),
    "W": ("left", "right"),
    "R": ("left", "right"),
    "F": ("exp",),
    "G": ("exp",),
}
_END_KEYS = ("reach", "step-instant", "time-instant", "reward-instants")  # which say until when a reward accumulates
_INTERVAL_KEYS = "lower lower-exclusive upper upper-exclusive"


def check_own_properties(file: JaniFile, model: CheckedModel) -> list[Property]:
    """Check the properties of a JANI file against its own model."""
    translator = _PropertyTranslator(Declarations(file.root, model.constants), model)
    properties = []
    for node in file.root.each("properties"):
        blank = Property(
            text=in_words(node.get("expression")),
            name=node["name"].text,
            constants={},
            _expression=literal(False, node.place),
            _model=model,
        )
        try:
            expression, extended = translator.whole_property(node["expression"])
        except Error as error:
            properties.append(replace(blank, _refusal=error.with_traceback(None)))
        else:
            properties.append(replace(blank, _expression=expression, _extended=extended))
    return properties


class _RewardBound(NamedTuple):
    """The `interval` in which a path must keep a `reward`, which accumulates in the ways that `accumulation` lists."""

    interval: Node
    reward: Expression
    accumulation: Sequence[str]


class _PropertyTranslator(Translator):
    """A translator that also knows the operators of properties."""

    def __init__(self, declared: Declarations, model: CheckedModel) -> None:
        super().__init__()
        self._declared = declared
        self._model = model
        self._kind = model.kind
        self._time_type = Type.DOUBLE if model.kind == "ctmc" else Type.INT
        self._counters: list[RewardCounter] = []  # those that the current property needs

    @cached_property
    def _network(self) -> Network:
        """The model's edges, which only properties with rewards need."""
        return Network(self._declared)

    def whole_property(self, node: Node) -> tuple[Expression, CheckedModel | None]:
        """Translate a property. If it bounds rewards, also return the model with variables that count them."""
        self._counters = []
        expression = self._declared.in_state(self.expression(node, self._declared.context))
        if expression.type is Type.PATH:
            raise PropertyError("a path formula must stand within Pmin or Pmax", node.place)
        if not self._counters:
            return expression, None
        operator_count = sum(isinstance(part, Measure | Filter) for part in walk(expression))
        if operator_count > 1:  # a counter starts at 0 only in the initial state
            message = "a bound on rewards or on a ctmc's steps is supported only in a single P from the initial state"
            raise PropertyError(message, self._counters[0].place)
        return expression, with_counters(self._model, self._network, self._counters)

    def translation(self, node: Node, context: Context) -> Translation:
        operator = ""
        if isinstance(node.value, dict) and "op" in node.value:
            operator = node["op"].text
        if operator in LABELS:
            return Label(node.place, Type.BOOL, (), LABELS[operator])
        if operator == "filter":
            return (yield from self._filter(node, context))
        # A Markov chain leaves no choice, so each minimum is also the maximum.
        if operator in ("Pmin", "Pmax"):
            path = yield node["exp"], context
            return checked_measure(Measure(node.place, None, (), "P"), [path])
        if operator in ("Emin", "Emax"):
            return (yield from self._expectation(node, context))
        if operator in ("Smin", "Smax"):
            return (yield from self._long_run(node, context))
        if operator in _PATH_OPERAND_KEYS:
            return (yield from self._path(node, context))
        plain = yield from super().translation(node, context)
        return _as_requirement(plain)

    def _filter(self, node: Node, context: Context) -> Translation:
        """Translate a filter, but drop one that only asks for the value in the initial states."""
        values = yield node["values"], context
        states = yield node["states"], context
        function = node["fun"].among(FILTERS, "filter")
        checked = checked_filter(Filter(node.place, None, (), FILTERS[function]), [values, states])
        is_over_initial_states = isinstance(states, Label) and states.name == "init"
        has_one_initial_state = self._model.initial is None
        keeps_a_single_value = function not in ("count", "argmin", "argmax")
        changes_nothing = function == "values" or (has_one_initial_state and keeps_a_single_value)
        if is_over_initial_states and changes_nothing:
            return values
        return checked

    def _long_run(self, node: Node, context: Context) -> Translation:
        """Translate the long-run probability of a condition, or the long-run average of a reward."""
        node.require_keys("op exp accumulate")
        value = yield node["exp"], context
        if value.type is Type.BOOL:
            return Measure(node.place, Type.DOUBLE, (value,), "S")
        accumulation = _accumulation(node) or usual_accumulation(self._kind)
        return self._reward_measure(node, value, accumulation, Temporal(node.place, Type.PATH, (), "S"))

    def _expectation(self, node: Node, context: Context) -> Translation:
        """Translate an expected value into PRISM's `R` over `I=T`, `C<=T`, `F goal` or `C`."""
        node.require_keys(f"op exp accumulate {' '.join(_END_KEYS)}")
        value = yield node["exp"], context
        accumulation = _accumulation(node)
        place = node.place
        ends = [key for key in _END_KEYS if node.get(key)]
        instant_key = INSTANT_KEY[self._kind]
        if ends == [instant_key]:
            time = self.expression(node[instant_key], context, self._time_type, "a time")
            if accumulation:
                unchecked = Temporal(place, None, (), "C", TimeBound(high=time))
            else:
                unchecked = Temporal(place, None, (), "I", TimeBound(low=time, high=time))
                accumulation = [state_accumulation(self._kind)]
            path = checked_temporal(unchecked, [time])
        elif accumulation and ends == ["reach"]:
            goal = yield node["reach"], context
            path = _checked_path(place, "F", [goal])
        elif accumulation and not ends:
            path = Temporal(place, Type.PATH, (), "C")
        else:
            described = " and ".join(f"'{key}'" for key in ends) or "no end"
            if not accumulation:
                described += " and without 'accumulate'"
            raise PropertyError(f"an expected value with {described} is not supported in a {self._kind}", place)
        return self._reward_measure(node, value, accumulation, path)

    def _reward_measure(
        self, node: Node, reward: Expression, accumulation: Sequence[str], path: Expression
    ) -> Expression:
        """Make PRISM's `R=? [ path ]`, with a reward structure of its own."""
        network = self._network
        _require_reward(reward, node["exp"].place)
        structure = reward_structure(network, None, reward, accumulation)
        return Measure(node.place, Type.DOUBLE, (path,), "R", rewards=structure)

    def _path(self, node: Node, context: Context) -> Translation:
        """Translate a temporal operator with its bounds."""
        operator = node["op"].text
        keys = _PATH_OPERAND_KEYS[operator]
        operands = []
        for key in keys:
            operand = yield node[key], context
            operands.append(operand)
        node.require_keys(f"op {' '.join(keys)} time-bounds step-bounds reward-bounds")
        if self._kind == "dtmc" and node.get("time-bounds"):
            raise PropertyError("a dtmc has no time, so 'time-bounds' must be 'step-bounds'", node["time-bounds"].place)
        reward_bounds = self._reward_bounds(node, context)
        if not reward_bounds:
            return _checked_path(node.place, operator, operands, self._time_bound(node, context))
        if operator == "U":
            safe, goal = operands
        elif operator == "F":
            safe = literal(True, node.place)
            (goal,) = operands
        else:
            message = f"such a bound is supported on U and F, but not on {operator}"
            raise PropertyError(message, reward_bounds[0].interval.place)
        return self._until_within(reward_bounds, node, context, safe, goal)

    def _reward_bounds(self, path: Node, context: Context) -> list[_RewardBound]:
        """Read the bounds of a path on rewards. In a CTMC, a bound on steps is one on a reward of 1 for each."""
        bounds = []
        for node in path.each("reward-bounds"):
            interval = node["bounds"]
            reward = self.expression(node["exp"], context)
            _require_reward(reward, node.place)
            bounds.append(_RewardBound(interval, reward, _accumulation(node)))
        if self._kind == "ctmc" and path.get("step-bounds"):
            bounds.append(_RewardBound(path["step-bounds"], literal(1, path.place), ["steps"]))
        return bounds

    def _until_within(
        self, reward_bounds: list[_RewardBound], path: Node, context: Context, safe: Expression, goal: Expression
    ) -> Expression:
        """Make `safe U goal` within these bounds, each of which becomes a condition on a new counter."""
        place = path.place
        bounds_only_steps = not path.each("reward-bounds") and not path.get("time-bounds")
        is_always_safe = isinstance(safe, Literal) and safe.value
        for bound in reward_bounds:
            low, high = self._whole_range(bound.interval, context)
            if bounds_only_steps and is_always_safe and low == high == 1:  # which is how JANI writes X
                return _checked_path(place, "X", [goal])
            count = Reading(place, Type.INT, (), len(self._model.variables) + len(self._counters))
            # All counts beyond the last one that the bound tells apart are alike.
            ceiling = low if high == INT_MAX else high + 1
            counter = RewardCounter(bound.interval.place, bound.reward, bound.accumulation, ceiling=max(ceiling, 1))
            self._counters.append(counter)
            safe = folded("&", [safe, operation("<=", count, high)], place)
            goal = folded("&", [goal, operation("<=", count, high)], place)
            if low > 0:
                goal = folded("&", [goal, operation(">=", count, low)], place)
        return _checked_path(place, "U", [safe, goal], self._time_bound(path, context))

    def _time_bound(self, path: Node, context: Context) -> TimeBound | None:
        """Translate a path's bound in the model's own time, which in a DTMC is steps, if it has one."""
        interval = path.get(BOUNDS_KEY[self._kind])
        if not interval:
            return None
        interval.require_keys(_INTERVAL_KEYS)
        return TimeBound(
            low=self._inclusive_end(interval, "lower", context),
            high=self._inclusive_end(interval, "upper", context),
        )

    def _inclusive_end(self, interval: Node, side: str, context: Context) -> Expression | None:
        """Translate the `lower` or the `upper` end of an interval of time, if it has that one.

        An exclusive end of steps moves inwards by one. In continuous time, a single moment has no probability.
        """
        written = interval.get(side)
        end = self.expression(written, context, self._time_type, "a bound") if written else None
        is_exclusive = interval.flag(f"{side}-exclusive")
        if end and is_exclusive and self._kind == "dtmc":
            inwards = "+" if side == "lower" else "-"
            return folded(inwards, [end, literal(1, end.place)], end.place)
        return end

    def _whole_range(self, interval: Node, context: Context) -> tuple[int, int]:
        """Return the least and the greatest whole number in an interval. Without an upper end, that is INT_MAX."""
        interval.require_keys(_INTERVAL_KEYS)
        lower: float = 0
        upper: float = INT_MAX
        if interval.get("lower"):
            lower = self.constant(interval["lower"], context, Type.DOUBLE, "a bound")
        if interval.get("upper"):
            upper = self.constant(interval["upper"], context, Type.DOUBLE, "a bound")
        if not (0 <= lower < INT_MAX and 0 <= upper <= INT_MAX):
            raise PropertyError("a bound must not be negative, and must fit an int of 32 bits", interval.place)
        if interval.flag("lower-exclusive"):
            least = math.floor(lower) + 1
        else:
            least = math.ceil(lower)
        if interval.flag("upper-exclusive"):
            greatest = math.ceil(upper) - 1
        else:
            greatest = math.floor(upper)
        return least, greatest


def _accumulation(node: Node) -> list[str]:
    """Read the ways in which a node's reward accumulates."""
    return [word.among(("steps", "time", "exit"), "way to accumulate") for word in node.each("accumulate")]


def _require_reward(reward: Expression, place: Place) -> None:
    """Refuse a reward that is no number, that holds an operator of properties, or whose constants lack values."""
    is_number = reward.type in (Type.INT, Type.DOUBLE)
    if not is_number or any(isinstance(node, Measure | Filter | Label) for node in walk(reward)):
        raise PropertyError("a reward must be a number, over variables and constants", place)
    require_values(open_constants(reward))


def _checked_path(
    place: Place, operator: str, operands: Sequence[Expression], bound: TimeBound | None = None
) -> Expression:
    """Make and check a temporal operator, whose operands and bound have been translated."""
    parts = list(operands)
    if bound:
        parts += [end for end in (bound.low, bound.high) if end]
    return checked_temporal(Temporal(place, None, tuple(operands), operator, bound), parts)


def _as_requirement(value: Expression) -> Expression:
    """Turn a comparison of a `P`, `S` or `R` with a constant into the form `P<0.1 [...]`, which an estimate can decide.

    Any other expression stays as it is.
    """
    if not isinstance(value, Operation) or value.operator not in MIRRORED:
        return value
    if isinstance(value.operands[0], Measure):
        measure, threshold = value.operands
        relation = value.operator
    else:
        threshold, measure = value.operands
        relation = MIRRORED[value.operator]
    if not isinstance(measure, Measure) or not isinstance(threshold, Literal):
        return value
    greatest = math.inf if measure.operator == "R" else 1
    if 0 <= threshold.value <= greatest:
        return replace(measure, type=Type.BOOL, relation=relation, threshold=threshold)
    return value
