"""The elements of a tree, each checked by itself."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from bluemoon.errors import Error, LimitError, ModelError, Place, suggestion
from bluemoon.languages.folding import as_double, folded
from bluemoon.languages.galileo.grammar import EventLine, GateLine, Word
from bluemoon.languages.prism.property_grammar import parse_expression
from bluemoon.languages.scope import Scope
from bluemoon.model.expressions import Expression, Literal, Type, literal

_MOST_STAGES = 10**6  # of a life or an inspection, each of which is a state
_NUMBER = re.compile(r"[-+]?(?P<digits>[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_VOTE = re.compile(r"(?P<needed>[0-9]{1,9})of(?P<total>[0-9]{1,9})|vot(?P<only_needed>[0-9]{1,9})")
_ORDER = re.compile(r"(?P<kind>pand|por)(?:-incl|<=|(?P<exclusive>-excl|<))?")
_INSPECTION = re.compile(r"(?P<stages>[0-9]{1,9})?insp(?P<pace>.+)")
_REPLACEMENT = re.compile(r"[0-9]*rep[0-9.]+")
_DECIMAL_COMMA = re.compile(r"[0-9]+,[0-9eE-]+")
_WITHOUT_MEANING = {
    "rdep": "rate dependencies (rdep)",
    "sand": "sequential 'and' gates (sand)",
    **dict.fromkeys(("ru", "ru_f", "ru_p", "ru_nd"), "repair units"),
    "rep": "replacements",
    "aph": "phase-type laws from another file (aph)",
}


class Kind(Enum):
    """What a line with inputs is. An `or` and an `and` are votes."""

    VOTE = auto()
    SPARE = auto()
    PAND = auto()
    POR = auto()
    DEPENDENCY = auto()
    SEQ = auto()
    MUTEX = auto()
    INSPECTION = auto()

    @property
    def has_output(self) -> bool:
        """Whether it is a gate proper, which can fail."""
        return self in (Kind.VOTE, Kind.SPARE, Kind.PAND, Kind.POR)


_PLAIN_KINDS = {
    **dict.fromkeys(("and", "or"), Kind.VOTE),
    **dict.fromkeys(("wsp", "csp", "hsp", "spare"), Kind.SPARE),
    "fdep": Kind.DEPENDENCY,
    "seq": Kind.SEQ,
    "mutex": Kind.MUTEX,
}


class Delay(NamedTuple):
    """So many `stages`, each of which takes a time with this distribution."""

    distribution: str
    parameters: tuple[Expression, ...]
    stages: int = 1


@dataclass(eq=False)
class Gate:
    """A gate, a dependency, a restriction or an inspection. The last four fields each serve one kind."""

    name: str
    place: Place
    kind: Kind
    written: str  # its type as the file has it, in lower case
    inputs: list[str]
    needed: int | None = None  # the failed inputs that fail a vote, unless it needs all
    is_exclusive: bool = False  # whether a pand or a por takes failures at one moment as out of order
    probability: Literal | None = None  # that a pdep passes the failure of its trigger on
    period: Delay | None = None  # from one inspection to the next


@dataclass(eq=False)
class Event:
    """A basic event. Without a `life`, its `probability` is that of having failed from the start."""

    name: str
    place: Place
    life: Delay | None = None
    probability: Literal | None = None
    dormancy: Literal | None = None  # the factor on its rate while it is an unused spare
    interval: int | None = None  # the stage from which an inspection notices its wear
    repair: Literal | None = None  # a rate

    @property
    def can_fail(self) -> bool:
        """Whether it can fail by itself, and not only through a dependency."""
        if self.probability:
            return self.probability.value > 0
        return self.life is not None

    @property
    def stages(self) -> int:
        return self.life.stages if self.life else 1


class _Rule(NamedTuple):
    """What a number must be, in `words` for a message and as a test."""

    words: str
    holds: Callable[[float], bool]


_ANY = _Rule("a finite number", lambda number: True)
_POSITIVE = _Rule("positive", lambda number: number > 0)
_NOT_NEGATIVE = _Rule("0 or more", lambda number: number >= 0)
_PROBABILITY = _Rule("between 0 and 1", lambda number: 0 <= number <= 1)
_ONE = _Rule("1, since other values have no agreed meaning", lambda number: number == 1)
_RULES = {
    "lambda": _NOT_NEGATIVE,
    "dorm": _NOT_NEGATIVE,
    "phases": _Rule("a whole number from 1 on", lambda number: number >= 1 and number % 1 == 0),
    "interval": _Rule("a whole number of stages", lambda number: number >= 0 and number % 1 == 0),
    "prob": _PROBABILITY,
    "repair": _NOT_NEGATIVE,
    "res": _PROBABILITY,
    "rate": _POSITIVE,
    "shape": _POSITIVE,
    "mean": _ANY,
    "stddev": _POSITIVE,
    "cov": _ONE,
    "repl": _ONE,
}
_KEYS_OF_LIVES = {"exponential": ("lambda",), "weibull": ("shape", "rate"), "lognormal": ("mean", "stddev")}
_NEUTRAL_VALUES = {"phases": 1, "res": 0, "prob": 1}  # with which these keys leave a life as it is


def gate_of(line: GateLine, scope: Scope) -> Gate:
    """Check a line with inputs, but not yet their names."""
    gate = Gate(
        name=line.name.text,
        place=line.name.place,
        kind=Kind.VOTE,
        written=line.kind.text.lower(),
        inputs=[name.text for name in line.inputs],
    )
    _read_type(gate, line, scope)
    if gate.kind is Kind.DEPENDENCY and len(gate.inputs) < 2:
        raise ModelError(f"the dependency '{gate.name}' needs a trigger and at least one dependent", gate.place)
    if not gate.inputs:
        raise ModelError(f"'{gate.name}' has no inputs", gate.place)
    return gate


def _read_type(gate: Gate, line: GateLine, scope: Scope) -> None:
    """Set the gate's kind, and the field that serves that kind, from the type on its line."""
    word = line.kind
    written = gate.written
    key = "rep" if _REPLACEMENT.fullmatch(written) else written
    _refuse_if_without_meaning(word, key)

    vote = _VOTE.fullmatch(written)
    order = _ORDER.fullmatch(written)
    inspection = _INSPECTION.fullmatch(word.text)  # as it is, since it may hold the name of a parameter
    if word.value:
        gate.kind = Kind.DEPENDENCY
        gate.probability = _number(word.value, "pdep", _PROBABILITY, scope)
    elif written in _PLAIN_KINDS:
        gate.kind = _PLAIN_KINDS[written]
        if written == "or":
            gate.needed = 1
    elif vote:
        gate.needed = _needed_by_vote(vote, line)
    elif order:
        gate.kind = Kind[order["kind"].upper()]
        gate.is_exclusive = bool(order["exclusive"])
    elif inspection:
        gate.kind = Kind.INSPECTION
        gate.period = _period(inspection, word.place, scope)
    else:
        nearest = suggestion(word.text, [*_PLAIN_KINDS, "pand", "por"])
        raise ModelError(f"unknown type of gate '{word.text}'{nearest}", word.place)


def _refuse_if_without_meaning(word: Word, key: str) -> None:
    if key in _WITHOUT_MEANING:
        raise ModelError(f"{_WITHOUT_MEANING[key]} are not supported, since they have no agreed meaning", word.place)


def _needed_by_vote(vote: re.Match[str], line: GateLine) -> int:
    """How many failed inputs fail a gate such as `2of3` or `vot2`."""
    count = len(line.inputs)
    needed = int(vote["needed"] or vote["only_needed"])
    if vote["total"] and int(vote["total"]) != count:
        raise ModelError(f"'{vote[0]}' needs {int(vote['total'])} inputs, but has {count}", line.kind.place)
    if not 1 <= needed <= count:
        raise ModelError(f"'{vote[0]}' must ask for between 1 and all of its {count} inputs", line.kind.place)
    return needed


def _period(inspection: re.Match[str], place: Place, scope: Scope) -> Delay:
    """The time from one inspection to the next."""
    place_of_pace = Place(place.source, place.offset + inspection.start("pace"))
    written_pace = Word(place_of_pace, inspection["pace"])  # a time without stages, and a rate with them
    if not inspection["stages"]:
        time = _number(written_pace, "the time between inspections", _POSITIVE, scope)
        return Delay("dirac", (time,))
    stages = int(inspection["stages"])
    if stages < 1:
        raise ModelError("an inspection needs at least one stage", place)
    rate = _number(written_pace, "the rate of an inspection", _POSITIVE, scope)
    return Delay("exponential", (rate,), _limited(stages, place))


def _limited(stages: int, place: Place) -> int:
    """The number of stages, which is refused if it is too great."""
    if stages > _MOST_STAGES:
        raise LimitError(f"there can be at most {_MOST_STAGES:,} stages", place)
    return stages


def event_of(line: EventLine, scope: Scope) -> Event:
    """Check a basic event."""
    values = _values_of(line, scope)
    interval = int(values["interval"].value) if "interval" in values else None
    repair = values.get("repair")
    if repair and repair.value == 0:
        repair = None
    return Event(
        name=line.name.text,
        place=line.name.place,
        life=_life(line.name, values),
        probability=values.get("prob"),
        dormancy=values.get("dorm"),
        interval=interval,
        repair=repair,
    )


def _values_of(line: EventLine, scope: Scope) -> dict[str, Literal]:
    """The numbers on an event's line by their keys, each checked by itself."""
    values: dict[str, Literal] = {}
    for setting in line.settings:
        key = setting.text.lower()
        _refuse_if_without_meaning(setting, key)
        if key not in _RULES:
            raise ModelError(f"unknown key '{setting.text}'{suggestion(key, _RULES)}", setting.place)
        if key in values:
            raise ModelError(f"'{key}' is given twice", setting.place)
        assert setting.value
        values[key] = _number(setting.value, key, _RULES[key], scope)
    return values


def _life(name: Word, values: Mapping[str, Literal]) -> Delay | None:
    """The time until an event fails. It has none if it never fails in the course of time."""
    laws = [law for law, keys in _KEYS_OF_LIVES.items() if values.keys() & keys]
    if len(laws) > 1:
        raise ModelError(f"'{name.text}' has the keys of both a {laws[1]} and a {laws[0]} life", name.place)
    if not laws:
        if "prob" not in values:
            raise ModelError(f"'{name.text}' needs lambda, prob, rate and shape, or mean and stddev", name.place)
        _refuse_without_lambda(name, values, ("phases", "res"))
        return None

    (law,) = laws
    if law == "exponential":
        return _exponential_life(name, values)
    _refuse_without_lambda(name, values, ("phases", "res", "prob"))
    keys = _KEYS_OF_LIVES[law]
    if any(key not in values for key in keys):
        raise ModelError(f"'{name.text}' needs both {' and '.join(keys)}", name.place)
    return Delay(law, tuple(values[key] for key in keys))


def _refuse_without_lambda(name: Word, values: Mapping[str, Literal], keys: Iterable[str]) -> None:
    """Refuse these `keys`, which modify an exponential life, unless their values would change nothing."""
    for key in keys:
        if key in values and values[key].value != _NEUTRAL_VALUES[key]:
            raise ModelError(f"'{name.text}' can have {key} only together with lambda", name.place)


def _exponential_life(name: Word, values: Mapping[str, Literal]) -> Delay | None:
    """A life of one or more exponential stages, or none if their rate is 0."""
    rate = values["lambda"]
    if "res" in values:
        rate = product(rate, complement(values["res"]))
    if rate.value == 0:
        if "prob" in values and values["prob"].value > 0:
            raise ModelError(f"'{name.text}' has prob and a rate of 0, which has no agreed meaning", name.place)
        return None
    stages = int(values["phases"].value) if "phases" in values else 1
    return Delay("exponential", (rate,), _limited(stages, name.place))


def product(first: Expression, second: Expression) -> Literal:
    """Multiply two numbers, so that the result remembers any parameters."""
    result = folded("*", [first, second], first.place)
    assert isinstance(result, Literal)
    return result


def complement(probability: Literal) -> Literal:
    """One minus the probability, which also remembers any parameters."""
    result = folded("-", [literal(1.0, probability.place), probability], probability.place)
    assert isinstance(result, Literal)
    return result


def _number(word: Word, what: str, rule: _Rule, scope: Scope) -> Literal:
    """The value of a number, or of arithmetic on numbers and parameters."""
    plain = _NUMBER.fullmatch(word.text)
    if plain:
        number = literal(float(word.text), word.place)
        is_written_as_zero = not plain["digits"].strip("0.")
        if number.value == 0 and not is_written_as_zero:
            raise ModelError(f"{word.text} is below the range of a double", word.place)
    else:
        number = _computed(word, what, scope)
    if not math.isfinite(number.value):
        raise ModelError(f"{what} must be a finite number, not {word.text}", word.place)
    if not rule.holds(number.value):
        raise ModelError(f"{what} must be {rule.words}, not {number.value:g}", word.place)
    return number


def _computed(word: Word, what: str, scope: Scope) -> Literal:
    """The value of arithmetic on numbers and parameters."""
    problem = f"expected a number for {what}, but found '{word.text}'"
    try:
        parsed = parse_expression(word.text, word.place.source.name)
    except Error:
        if _DECIMAL_COMMA.fullmatch(word.text):
            problem += "; write a decimal point, not a comma"
        raise ModelError(problem, word.place) from None
    try:
        checked = as_double(scope.check(parsed, Type.DOUBLE, what))
    except Error as error:
        raise ModelError(f"{problem}: {error.message}", word.place) from None
    if not isinstance(checked, Literal):
        raise ModelError(problem, word.place)
    return checked
