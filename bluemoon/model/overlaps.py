"""Guards that overlap within one module of a DTMC, which is valid but seldom meant.

The search tries some states for each pair of guards. It may miss an overlap, but finds no false one.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from random import Random
from typing import NamedTuple

from bluemoon.errors import ModelError
from bluemoon.model.checked import CheckedModel, Command
from bluemoon.model.derived import variables_in
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, Type, conjuncts, walk
from bluemoon.model.operators import MIRRORED, evaluate

_MOST_WORK = 20_000  # pairs of guards looked at, and likewise nodes evaluated: a few hundredths of a second
_RANDOM_TRIES = 12  # states for each pair, which are few so that the work reaches many pairs
_NEAR = 20  # values from the first try, within which the others stay, so that a wide range does not scatter them

_Pair = tuple[Command, Command]
_Ranges = dict[int, tuple[float, float]]  # the least and greatest value of some variables
_Numbers = dict[int, int]  # the value of some variables


class Limit(NamedTuple):
    """The values from `low` to `high`, to which a test confines a variable. An end may be infinite."""

    variable: int
    low: float
    high: float


def limit_of(test: Expression) -> Limit | None:
    """The limit that the test sets, if it is a bool variable, its negation, or a comparison with a whole constant."""
    if isinstance(test, Reading):
        return Limit(test.variable, 1, 1)
    if not isinstance(test, Operation):
        return None
    left = test.operands[0]
    right = test.operands[-1]
    if test.operator == "!" and isinstance(left, Reading):
        return Limit(left.variable, 0, 0)
    if isinstance(left, Reading) and isinstance(right, Literal):
        return _limit_of_comparison(left.variable, test.operator, right)
    if isinstance(left, Literal) and isinstance(right, Reading):
        return _limit_of_comparison(right.variable, MIRRORED.get(test.operator, test.operator), left)
    return None


def _limit_of_comparison(variable: int, relation: str, constant: Literal) -> Limit | None:
    if constant.type is Type.DOUBLE:
        return None
    value = int(constant.value)
    match relation:
        case "<":
            return Limit(variable, -math.inf, value - 1)
        case "<=":
            return Limit(variable, -math.inf, value)
        case "=":
            return Limit(variable, value, value)
        case ">=":
            return Limit(variable, value, math.inf)
        case ">":
            return Limit(variable, value + 1, math.inf)
    return None


def limits_of(command: Command) -> list[Limit]:
    """The limits that the conjuncts of the command's guard set to single variables."""
    limits = map(limit_of, conjuncts(command.guard))
    return [limit for limit in limits if limit]


def overlap_warnings(model: CheckedModel) -> list[str]:
    """A warning for the first overlap that is found, if any. As in PRISM, its state need not be reachable."""
    if model.kind != "dtmc":
        return []
    known_limits_of = cache(limits_of)
    rng = Random(0)
    nodes_evaluated = 0
    for pair in itertools.islice(_pairs_within_modules(model), _MOST_WORK):
        first, second = pair
        ranges = _ranges_within(known_limits_of(first) + known_limits_of(second), model)
        if any(low > high for low, high in ranges.values()):
            continue
        read = sorted(variables_in([first.guard, second.guard]))
        nodes_per_try = len([*walk(first.guard), *walk(second.guard)])
        for numbers in _tries(model, read, ranges, rng):
            nodes_evaluated += nodes_per_try
            if nodes_evaluated > _MOST_WORK:
                return []
            if _both_hold(model, pair, numbers):
                return [_warning(model, pair, numbers)]
    return []


def _pairs_within_modules(model: CheckedModel) -> Iterator[_Pair]:
    for way in model.synchronisations:
        for part in way.parts:
            yield from itertools.combinations(part, 2)


def _ranges_within(limits: list[Limit], model: CheckedModel) -> _Ranges:
    """What the limits leave of their variables' ranges. If they contradict each other, some low exceeds its high."""
    ranges: _Ranges = {}
    for variable, low, high in limits:
        least, most = ranges.get(variable) or model.variables[variable].bounds
        ranges[variable] = (max(low, least), min(high, most))
    return ranges


def _tries(model: CheckedModel, read: list[int], ranges: _Ranges, rng: Random) -> Iterator[_Numbers]:
    """Values within the ranges for the variables that are `read`: the nearest to the initial ones, then random ones."""
    nearest: _Numbers = {}
    surroundings = {}
    for position in read:
        variable = model.variables[position]
        low, high = ranges.get(position) or variable.bounds
        centre = int(min(max(variable.initial, low), high))
        nearest[position] = centre
        surroundings[position] = (int(max(low, centre - _NEAR)), int(min(high, centre + _NEAR)))
    yield nearest
    for _ in range(_RANDOM_TRIES):
        yield {position: rng.randint(low, high) for position, (low, high) in surroundings.items()}


def _both_hold(model: CheckedModel, pair: _Pair, numbers: _Numbers) -> bool:
    values = {position: model.variables[position].typed(number) for position, number in numbers.items()}
    try:
        return all(evaluate(command.guard, values) for command in pair)
    except ModelError:
        return False


def _warning(model: CheckedModel, pair: _Pair, numbers: _Numbers) -> str:
    first, second = pair
    warning = f"the guards on lines {first.place.line} and {second.place.line} (module '{first.module}') overlap"
    if numbers:
        values = ", ".join(model.variables[position].describe(number) for position, number in numbers.items())
        warning += f", as where {values}"
    return f"{warning}; each enabled command is then equally likely"
