"""Which of a model's variables stand for like parts, so that it does not matter which of them fails."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, Operation, Reading, walk
from bluemoon.scouting.likeness import Form, Likeness, updates_of

_WIDE = 10  # values. A variable with more is a queue or a population, whose single steps mean little
_LIKE_RATES = math.log(2)  # a reader would not call two parts the same if one fails twice as often


@dataclass(frozen=True, eq=False)
class Kind:
    """Like variables. A *counter* goes up and down in steps, where the values of any other variable are only names.

    Kinds of one `family` have like commands, and differ only in what they mean for the event.
    """

    members: tuple[int, ...]
    is_counter: bool
    is_wide: bool
    family: int


class _Build(NamedTuple):
    """What variables must have in common to be alike, beside the sizes of their rates."""

    form: Form
    initial: int
    rates: object  # their number, or for a variable that must match exactly, the rates themselves
    is_counter: bool
    is_wide: bool


class _Rated(NamedTuple):
    log_rates: tuple[float, ...]
    variable: int


def kinds_of(model: CheckedModel) -> list[Kind]:
    """Sorts the user's variables into kinds by the commands alone. Like ones have one range and like rates."""
    likeness = Likeness(model)
    counters = _counters(model)
    log_delays = _log_delays(model)
    by_build = defaultdict(list)
    for number, variable in enumerate(model.variables):
        if not variable.is_declared:
            continue
        is_wide = variable.high - variable.low >= _WIDE
        if model.synchronisations:
            is_counter = number in counters
        else:  # an imported chain has no commands to go by. If it has one variable, that numbers the states
            is_counter = is_wide and len(model.variables) > 1
        log_rates = (*likeness.log_rates_of(number), *sorted(log_delays[number]))
        rates: object
        if not log_rates:
            rates = variable.name  # nothing is known of it, so it is like no other
        elif is_wide:
            rates = log_rates
        else:
            rates = len(log_rates)
        build = _Build(likeness.form_of(number), variable.initial, rates, is_counter=is_counter, is_wide=is_wide)
        by_build[build].append(_Rated(log_rates, number))

    kinds = list[Kind]()
    for build, variables in by_build.items():
        for members in _with_like_rates(sorted(variables)):
            kind = Kind(
                members=tuple(sorted(members)),
                is_counter=build.is_counter,
                is_wide=build.is_wide and build.is_counter,
                family=len(kinds),
            )
            kinds.append(kind)
    return kinds


def _with_like_rates(variables: Sequence[_Rated]) -> Iterator[list[int]]:
    """Cuts a list of variables, which is sorted by their rates, wherever a rate differs much from the last."""
    members = list[int]()
    previous = variables[0].log_rates
    for log_rates, variable in variables:
        gaps = [abs(one - other) for one, other in zip(log_rates, previous, strict=True)]
        if any(gap > _LIKE_RATES or math.isclose(gap, _LIKE_RATES) for gap in gaps):
            yield members
            members = []
        members.append(variable)
        previous = log_rates
    yield members


def _counters(model: CheckedModel) -> set[int]:
    """The variables with more than two values that some command adds to."""
    counters = set[int]()
    for update in updates_of(model.synchronisations):
        for change in update.assignments:
            variable = model.variables[change.variable]
            if variable.high - variable.low > 1 and _adds_to(change.variable, change.value):
                counters.add(change.variable)
    return counters


def _log_delays(model: CheckedModel) -> defaultdict[int, set[float]]:
    """In an automaton, the logarithms of the mean delays after which each variable is changed by its own module."""
    log_delays = defaultdict[int, set[float]](set)
    automaton = model.automaton
    if not automaton:
        return log_delays
    for way, clock in zip(model.synchronisations, automaton.clock_of, strict=True):
        if clock is not None:
            for command in way.parts[0]:
                for change in command.assignments:
                    log_delays[change.variable].add(math.log(automaton.timers[clock].mean or 1.0))
    return log_delays


def _adds_to(variable: int, value: Expression) -> bool:
    """Whether this new value of the variable has a sum or a difference with its old one."""
    sums = (node for node in walk(value) if isinstance(node, Operation) and node.operator in ("+", "-"))
    return any(isinstance(term, Reading) and term.variable == variable for node in sums for term in node.operands)
