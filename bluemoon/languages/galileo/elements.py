"""The elements of a tree, each checked by itself."""

import math
import re
from collections.abc import Callable, Mapping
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
    written: str
    inputs: list[str]
    needed: int | None = None  # the failed inputs that fail a vote, unless it needs all
    is_exclusive: bool = False
    probability: Literal | None = None
    period: Delay | None = None


@dataclass(eq=False)
class Event:
    """A basic event. Without a `life`, its `probability` is that of having failed from the start."""

    name: str
    place: Place
    life: Delay | None = None
    probability: Literal | None = None
    dormancy: Literal | None = None
    interval: int | None = None
    repair: Literal | None = None

    @property
    def can_fail(self) -> bool:
        """Whether it can do so by itself."""
        if self.probability:
            return self.probability.value > 0
        return self.life is not None

    @property
    def stages(self) -> int:
        return self.life.stages if self.life else 1


class _Rule(NamedTuple):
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


def gate_of(line: GateLine, scope: Scope) -> Gate:
    """Check the type of a line with inputs."""
    word = line.kind
    written = word.text.lower()
    gate = Gate(line.name.text, line.name.place, Kind.VOTE, written, [name.text for name in line.inputs])
    _refuse_if_without_meaning(word, "rep" if re.fullmatch(r"[0-9]*rep[0-9.]+", written) else written)
    if word.value:
        gate.kind = Kind.DEPENDENCY
        gate.probability = _number(word.value, "pdep", _PROBABILITY, scope)
    elif written in _PLAIN_KINDS:
        gate.kind = _PLAIN_KINDS[written]
        gate.needed = 1 if written == "or" else None
    elif vote := _VOTE.fullmatch(written):
        gate.needed = _needed_by_vote(vote, line)
    elif order := _ORDER.fullmatch(written):
        gate.kind = Kind[order["kind"].upper()]
        gate.is_exclusive = bool(order["exclusive"])
    elif inspection := _INSPECTION.fullmatch(word.text):
        gate.kind = Kind.INSPECTION
        gate.period = _period(inspection, word.place, scope)
    else:
        nearest = suggestion(word.text, [*_PLAIN_KINDS, "pand", "por"])
        raise ModelError(f"unknown type of gate '{word.text}'{nearest}", word.place)

    if gate.kind is Kind.DEPENDENCY and len(gate.inputs) < 2:
        raise ModelError(f"the dependency '{gate.name}' needs a trigger and at least one dependent", gate.place)
    if not gate.inputs:
        raise ModelError(f"'{gate.name}' has no inputs", gate.place)
    return gate


def _refuse_if_without_meaning(word: Word, key: str) -> None:
    if key in _WITHOUT_MEANING:
        raise ModelError(f"{_WITHOUT_MEANING[key]} are not supported, since they have no agreed meaning", word.place)


def _needed_by_vote(vote: re.Match[str], line: GateLine) -> int:
    count = len(line.inputs)
    needed = int(vote["needed"] or vote["only_needed"])
    if vote["total"] and int(vote["total"]) != count:
        raise ModelError(f"'{vote[0]}' needs {int(vote['total'])} inputs, but has {count}", line.kind.place)
    if not 1 <= needed <= count:
        raise ModelError(f"'{vote[0]}' must ask for between 1 and all of its {count} inputs", line.kind.place)
    return needed


def _period(inspection: re.Match[str], place: Place, scope: Scope) -> Delay:
    """The time from one inspection to the next."""
    written_pace = Word(Place(place.source, place.offset + inspection.start("pace")), inspection["pace"])
    if not inspection["stages"]:
        return Delay("dirac", (_number(written_pace, "the time between inspections", _POSITIVE, scope),))
    stages = int(inspection["stages"])
    if stages < 1:
        raise ModelError("an inspection needs at least one stage", place)
    rate = _number(written_pace, "the rate of an inspection", _POSITIVE, scope)
    return Delay("exponential", (rate,), _limited(stages, place))


def _limited(stages: int, place: Place) -> int:
    if stages > _MOST_STAGES:
        raise LimitError(f"there can be at most {_MOST_STAGES:,} stages", place)
    return stages


def event_of(line: EventLine, scope: Scope) -> Event:
    """Check the keys of a basic event."""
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

    name = line.name
    repair = values.get("repair")
    return Event(
        name=name.text,
        place=name.place,
        life=_life(name, values),
        probability=values.get("prob"),
        dormancy=values.get("dorm"),
        interval=int(values["interval"].value) if "interval" in values else None,
        repair=repair if repair and repair.value > 0 else None,
    )


def _life(name: Word, values: Mapping[str, Literal]) -> Delay | None:
    """The time until an event fails. It has none if it never fails in the course of time."""
    laws = [law for law, keys in _KEYS_OF_LIVES.items() if values.keys() & keys]
    if len(laws) > 1:
        raise ModelError(f"'{name.text}' has the keys of both a {laws[1]} and a {laws[0]} life", name.place)
    if not laws and "prob" not in values:
        raise ModelError(f"'{name.text}' needs lambda, prob, rate and shape, or mean and stddev", name.place)
    if laws != ["exponential"]:
        for key in ("phases", "res", "prob") if laws else ("phases", "res"):
            if key in values and values[key].value != (0 if key == "res" else 1):
                raise ModelError(f"'{name.text}' can have {key} only together with lambda", name.place)
    if not laws:
        return None

    (law,) = laws
    keys = _KEYS_OF_LIVES[law]
    if not values.keys() >= set(keys):
        raise ModelError(f"'{name.text}' needs both {' and '.join(keys)}", name.place)
    if law != "exponential":
        return Delay(law, tuple(values[key] for key in keys))
    rate = values["lambda"]
    if "res" in values:
        rate = product(rate, complement(values["res"]))
    if rate.value == 0:
        if "prob" in values and values["prob"].value > 0:
            raise ModelError(f"'{name.text}' has prob and a rate of 0, which has no agreed meaning", name.place)
        return None
    stages = int(values["phases"].value) if "phases" in values else 1
    return Delay(law, (rate,), _limited(stages, name.place))


def product(first: Expression, second: Expression) -> Literal:
    """Multiply two numbers, so that the result remembers any parameters."""
    result = folded("*", [first, second], first.place)
    assert isinstance(result, Literal)
    return result


def complement(probability: Literal) -> Literal:
    result = folded("-", [literal(1.0, probability.place), probability], probability.place)
    assert isinstance(result, Literal)
    return result


def _number(word: Word, what: str, rule: _Rule, scope: Scope) -> Literal:
    """The value of a number, or of arithmetic on numbers and parameters."""
    plain = _NUMBER.fullmatch(word.text)
    if plain:
        number = literal(float(word.text), word.place)
        if number.value == 0 and plain["digits"].strip("0."):
            raise ModelError(f"{word.text} is below the range of a double", word.place)
    else:
        number = _computed(word, what, scope)
    if not math.isfinite(number.value):
        raise ModelError(f"{what} must be a finite number, not {word.text}", word.place)
    if not rule.holds(number.value):
        raise ModelError(f"{what} must be {rule.words}, not {number.value:g}", word.place)
    return number


def _computed(word: Word, what: str, scope: Scope) -> Literal:
    problem = f"expected a number for {what}, but found '{word.text}'"
    try:
        parsed = parse_expression(word.text, word.place.source.name)
    except Error:
        hint = "; write a decimal point, not a comma" if re.fullmatch(r"[0-9]+,[0-9eE-]+", word.text) else ""
        raise ModelError(problem + hint, word.place) from None
    try:
        checked = as_double(scope.check(parsed, Type.DOUBLE, what))
    except Error as error:
        raise ModelError(f"{problem}: {error.message}", word.place) from None
    if not isinstance(checked, Literal):
        raise ModelError(problem, word.place)
    return checked
