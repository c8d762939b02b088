"""Which of a model's variables stand for like parts, so that it does not matter which of them fails."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bluemoon.model.checked import HIDDEN, CheckedModel
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, fold, walk

_WIDE = 10  # values. A variable with more is a queue or a population, whose single steps mean little
_LIKE_RATES = 2  # the factor within which the rates of numbered parts count as alike


@dataclass(frozen=True, eq=False)
class Kind:
    """Like variables. A *counter* goes up and down in steps, where the values of any other variable are only names."""

    members: tuple[int, ...]
    is_counter: bool
    is_wide: bool
    is_numbered: bool


def kinds_of(model: CheckedModel) -> list[Kind]:
    """Like variables have one range and about the same rates. If their names are numbered, the stems agree too."""
    rates, counters = _rates_and_counters(model)
    families = defaultdict(list)
    for number, variable in enumerate(model.variables):
        if variable.module != HIDDEN:
            is_wide = variable.high - variable.low >= _WIDE
            stem = re.match(r"\D*(?=\d)", variable.name)
            # An imported chain has no commands to go by. Its one variable numbers the states.
            if model.synchronisations:
                is_counter = number in counters
            else:
                is_counter = is_wide and len(model.variables) > 1
            numbers = tuple(sorted(rates[number]))
            if stem and not is_wide:
                likeness = (stem[0], len(numbers))
            else:
                likeness = (stem and stem[0], numbers or number)
            families[variable.low, variable.high, variable.initial, likeness, is_counter, is_wide, bool(stem)].append(
                (numbers, number)
            )
    return [
        Kind(tuple(sorted(members)), is_counter, is_wide and is_counter, is_numbered)
        for (*_, is_counter, is_wide, is_numbered), family in families.items()
        for members in _with_like_rates(sorted(family))
    ]


def _with_like_rates(family: Sequence[tuple[tuple[float, ...], int]]) -> Iterator[list[int]]:
    members = list[int]()
    previous = family[0][0]
    for rates, number in family:
        if any(max(one, other) >= _LIKE_RATES * min(one, other) for one, other in zip(rates, previous, strict=True)):
            yield members
            members = []
        members = [*members, number]
        previous = rates
    yield members


def _rates_and_counters(model: CheckedModel) -> tuple[dict[int, set[float]], set[int]]:
    """The numbers in the rates of the commands that change each variable, and the variables that are added to."""
    rates = defaultdict[int, set[float]](set)
    counters = set[int]()
    known = dict[Expression, frozenset[float]]()

    def numbers(node: Expression, below: list[frozenset[float]]) -> frozenset[float]:
        return frozenset([float(node.value)] if isinstance(node, Literal) and node.value > 0 else ()).union(*below)

    if model.automaton:
        clocks = model.automaton.clock_of
    else:
        clocks = [None] * len(model.synchronisations)
    for way, clock in zip(model.synchronisations, clocks, strict=True):
        if model.automaton and clock is not None:
            delays = [model.automaton.timers[clock].mean or 1.0]
        else:
            delays = []
        for position, part in enumerate(way.parts):
            delay = [] if position else delays
            for update in (update for command in part for update in command.updates):
                for change in update.assignments:
                    rates[change.variable].update(delay, fold(update.weight, numbers, done=known))
                    variable = model.variables[change.variable]
                    if variable.high - variable.low > 1 and _adds_to(change.variable, change.value):
                        counters.add(change.variable)
    return rates, counters


def _adds_to(variable: int, value: Expression) -> bool:
    sums = (node for node in walk(value) if isinstance(node, Operation) and node.operator in ("+", "-"))
    return any(isinstance(term, Reading) and term.variable == variable for node in sums for term in node.operands)
