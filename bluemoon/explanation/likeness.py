"""Which of a model's variables stand for like parts, so that it does not matter which of them fails."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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


class _Family(NamedTuple):
    """What variables must have in common to be alike, beside the sizes of their rates."""

    low: int
    high: int
    initial: object
    stem: str | None  # of a numbered name
    rates: object  # their number, or for a variable that must match exactly, the rates themselves
    is_counter: bool
    is_wide: bool


def kinds_of(model: CheckedModel) -> list[Kind]:
    """Sorts the user's variables into kinds.

    Like variables have one range and about the same rates. If their names are numbered, the stems agree too.
    """
    rates, counters = _rates_and_counters(model)
    families = defaultdict(list)
    for number, variable in enumerate(model.variables):
        if variable.module == HIDDEN:
            continue
        is_wide = variable.high - variable.low >= _WIDE
        if model.synchronisations:
            is_counter = number in counters
        else:  # an imported chain has no commands to go by. If it has one variable, that numbers the states
            is_counter = is_wide and len(model.variables) > 1
        numbered = re.match(r"\D*(?=\d)", variable.name)
        own_rates = tuple(sorted(rates[number]))
        family = _Family(
            low=variable.low,
            high=variable.high,
            initial=variable.initial,
            stem=numbered[0] if numbered else None,
            rates=len(own_rates) if numbered and not is_wide else own_rates or number,
            is_counter=is_counter,
            is_wide=is_wide,
        )
        families[family].append((own_rates, number))

    kinds = []
    for family, variables in families.items():
        for members in _with_like_rates(sorted(variables)):
            is_wide = family.is_wide and family.is_counter
            kinds.append(Kind(tuple(sorted(members)), family.is_counter, is_wide, is_numbered=family.stem is not None))
    return kinds


def _with_like_rates(family: Sequence[tuple[tuple[float, ...], int]]) -> Iterator[list[int]]:
    """Cuts a list of variables, each with its rates and sorted by those, wherever a rate differs much from the last."""
    members = list[int]()
    previous, _ = family[0]
    for rates, number in family:
        if any(max(one, other) >= _LIKE_RATES * min(one, other) for one, other in zip(rates, previous, strict=True)):
            yield members
            members = []
        members.append(number)
        previous = rates
    yield members


def _rates_and_counters(model: CheckedModel) -> tuple[dict[int, set[float]], set[int]]:
    """The numbers in the rates of the commands that change each variable, and the variables that are added to."""
    rates = defaultdict[int, set[float]](set)
    counters = set[int]()
    known = dict[Expression, frozenset[float]]()
    for edge, way in enumerate(model.synchronisations):
        for position, part in enumerate(way.parts):
            delays = _delays_of(model, edge) if position == 0 else []
            for update in [update for command in part for update in command.updates]:
                for change in update.assignments:
                    rates[change.variable].update(delays, fold(update.weight, _positive_numbers, done=known))
                    variable = model.variables[change.variable]
                    if variable.high - variable.low > 1 and _adds_to(change.variable, change.value):
                        counters.add(change.variable)
    return rates, counters


def _positive_numbers(node: Expression, below: list[frozenset[float]]) -> frozenset[float]:
    """Those in an expression, given those in its operands."""
    if isinstance(node, Literal) and node.value > 0:
        return frozenset([float(node.value)])
    return frozenset[float]().union(*below)


def _delays_of(model: CheckedModel, edge: int) -> list[float]:
    """The mean delay of the clock that an automaton's edge waits for, if it has one."""
    automaton = model.automaton
    clock = automaton.clock_of[edge] if automaton else None
    if not automaton or clock is None:
        return []
    return [automaton.timers[clock].mean or 1.0]


def _adds_to(variable: int, value: Expression) -> bool:
    """Whether this new value of the variable has a sum or a difference with its old one."""
    sums = (node for node in walk(value) if isinstance(node, Operation) and node.operator in ("+", "-"))
    return any(isinstance(term, Reading) and term.variable == variable for node in sums for term in node.operands)
