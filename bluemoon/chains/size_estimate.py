"""How large a chain is set to become, going by the commands and by the layers of the search that builds it."""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.outcomes import shift_of
from bluemoon.compiler.spans import Span, span_over
from bluemoon.model.checked import CheckedModel, Command, Update
from bluemoon.model.expressions import INT_MAX, INT_MIN

_LEAST_STATES = 2**15  # which take 20 ms. The first layers of any chain grow fast, and tell nothing
_STRIDE, _STRIDES = 4 / 3, 4  # it looks about three times as deep as the search has come, since trends do not last


class SizeEstimate(NamedTuple):
    """What has been found so far, the states that are `foreseen` in all, and about how many the memory would hold.

    `branching` is the mean number of transitions of those states whose transitions are known.
    """

    states: int
    transitions: int
    foreseen: float
    capacity: float
    is_infinite: bool = False
    branching: float = 0.0


def foreseen_states(ends: np.ndarray) -> float:
    """`ends[d]` states lie within d steps. They are taken to grow as a power of d, which falls as it has lately.

    The power is the number of counters that are still rising, or of parts that are still free to change.
    """
    depths = [len(ends) - 1]
    for _ in range(2):
        depths.insert(0, min(round(depths[0] / _STRIDE), depths[0] - 1))
    if depths[0] < 1 or ends[-1] < _LEAST_STATES:
        return 0.0
    earlier, power = np.diff(np.log(ends[depths])) / np.diff(np.log(depths))
    powers = (power + min(power - earlier, 0.0) * np.arange(1, _STRIDES + 1)).clip(0)
    return float(ends[-1] * _STRIDE ** powers.sum())


def may_be_infinite(model: CheckedModel) -> str:
    """A remark that says so, or nothing if all variables are bounded."""
    unbounded = [f"'{variable.name}'" for variable in model.variables if not (variable.bounded or variable.is_frozen)]
    if unbounded:
        return f" (it may be infinite, since there is no bound on {', '.join(unbounded[:5])})"
    return ""


def is_surely_infinite(model: CheckedModel) -> bool:
    """Whether one update, such as an arrival, can be repeated from the initial state for as long as an int lasts."""
    alone = (command for way in model.synchronisations if len(way.parts) == 1 for command in way.commands)
    return model.initial is None and any(
        _repeats(model, command, update) for command in alone for update in command.updates
    )


def _repeats(model: CheckedModel, command: Command, update: Update) -> bool:
    passed: dict[int, Span] = {}
    for assignment in update.assignments:
        variable = model.variables[assignment.variable]
        shift = shift_of(assignment) or 0
        if not (variable.high == INT_MAX if shift > 0 else shift < 0 and variable.low == INT_MIN):
            return False
        if shift > 0:
            passed[assignment.variable] = (variable.initial, INT_MAX)
        else:
            passed[assignment.variable] = (INT_MIN, variable.initial)
    if not passed:
        return False
    box = [passed.get(number, (variable.initial, variable.initial)) for number, variable in enumerate(model.variables)]
    return span_over(command.guard, box)[0] > 0 and span_over(update.weight, box)[0] > 0
