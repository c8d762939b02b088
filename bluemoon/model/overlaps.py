"""Guards that overlap within one module of a DTMC, which is valid but seldom meant."""

import itertools
import math
from collections.abc import Iterator
from random import Random

from bluemoon.errors import ModelError
from bluemoon.model.checked import CheckedModel, Command
from bluemoon.model.derived import variables_of
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, Type, conjuncts, show, walk
from bluemoon.model.operators import MIRRORED, evaluate

# The search may miss an overlap, but finds no false one. These keep it to a few hundredths of a second.
_MOST_PAIRS, _MOST_NODES, _TRIES = 20_000, 20_000, 12
_NEAR = 20  # values from a limit, within which the tries in a wide range stay

Box = dict[int, tuple[float, float]]


def limit_of(test: Expression) -> tuple[int, float, float] | None:
    """A variable and the range to which the test confines it, if it compares one with a constant."""
    if isinstance(test, Reading):
        return test.variable, 1, 1
    if not isinstance(test, Operation):
        return None
    relation = test.operator
    variable = test.operands[0]
    limit = test.operands[-1]
    if relation == "!":
        if isinstance(variable, Reading):
            return (variable.variable, 0, 0)
        return None
    if isinstance(variable, Literal):
        relation, variable, limit = MIRRORED.get(relation, relation), limit, variable
    is_simple = isinstance(variable, Reading) and isinstance(limit, Literal) and limit.type is not Type.DOUBLE
    if not is_simple or not (relation in MIRRORED or relation == "="):
        return None
    assert isinstance(variable, Reading) and isinstance(limit, Literal)
    low = -math.inf if "<" in relation else limit.value + (relation == ">")
    return variable.variable, low, math.inf if ">" in relation else limit.value - (relation == "<")


def overlap_warnings(model: CheckedModel) -> list[str]:
    """As in PRISM, the state in which they overlap need not be reachable."""
    if model.kind == "dtmc":
        parts = [part for way in model.synchronisations for part in way.parts]
    else:
        parts = []
    pairs = itertools.chain.from_iterable(itertools.combinations(part, 2) for part in parts)
    limits = dict[Command, list[tuple[int, float, float]]]()
    nodes = 0
    rng = Random(0)
    for pair in itertools.islice(pairs, _MOST_PAIRS):
        box: Box = {}
        for command in pair:
            if command not in limits:
                limits[command] = list(filter(None, map(limit_of, conjuncts(command.guard))))
            for variable, low, high in limits[command]:
                least, most = box.get(variable) or (model.variables[variable].low, model.variables[variable].high)
                box[variable] = max(low, least), min(high, most)
        if any(low > high for low, high in box.values()):
            continue
        read = sorted(variables_of(pair[0].guard) | variables_of(pair[1].guard))
        size = sum(1 for command in pair for _ in walk(command.guard))
        for numbers in _tries(model, read, box, rng):
            nodes = nodes + size
            if nodes > _MOST_NODES:
                return []
            if _both_hold(model, pair, numbers):
                variables = ((model.variables[position], number) for position, number in numbers.items())
                where = ", ".join(f"{variable.name}={show(variable.typed(n))}" for variable, n in variables)
                return [
                    f"the guards on lines {pair[0].place.line} and {pair[1].place.line} (module '{pair[0].module}')"
                    f" overlap{f', as where {where}' * bool(where)}; each enabled command is then equally likely"
                ]
    return []


def _tries(model: CheckedModel, read: list[int], box: Box, rng: Random) -> Iterator[dict[int, int]]:
    spans = {v: box.get(v) or (model.variables[v].low, model.variables[v].high) for v in read}
    centres = {v: min(max(model.variables[v].initial, low), high) for v, (low, high) in spans.items()}
    yield {v: int(centre) for v, centre in centres.items()}
    for _ in range(_TRIES):
        yield {
            v: rng.randint(int(max(low, centres[v] - _NEAR)), int(min(high, centres[v] + _NEAR)))
            for v, (low, high) in spans.items()
        }


def _both_hold(model: CheckedModel, pair: tuple[Command, Command], numbers: dict[int, int]) -> bool:
    values = {position: model.variables[position].typed(number) for position, number in numbers.items()}
    try:
        return all(evaluate(command.guard, values) for command in pair)
    except ModelError:
        return False
