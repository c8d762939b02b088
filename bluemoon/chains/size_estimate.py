"""How large a chain is set to become, going by the commands and by the layers of the search that builds it."""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.outcomes import shift_of
from bluemoon.compiler.spans import must_hold, span_over
from bluemoon.model.checked import CheckedModel, Command, Update
from bluemoon.model.expressions import INT_MAX, INT_MIN

_LEAST_STATES = 2**15  # which take 20 ms. The first layers of any chain grow fast, and tell nothing
_STRIDE = 4 / 3  # the ratio of depths over which growth is measured: enough layers to be steady, and yet recent ones
_STRIDES_AHEAD = 4  # so it looks about three times as deep as the search has come, since trends do not last


class SizeEstimate(NamedTuple):
    """How large a chain is so far, while it is being built, and how large it looks set to become.

    The builder makes one from time to time, so that its caller can give up early on a chain that is too large, and
    choose an engine that needs none. The counts are exact, but the rest are guesses that only steer that choice.
    """

    states: int  # found so far
    transitions: int  # out of the states that have been expanded so far
    foreseen: float  # the states that there will be in all, by extrapolation. It is never less than those found
    capacity: float  # about how many states like these the memory would hold, with their transitions
    is_infinite: bool = False  # whether the commands show that the chain has no end. False leaves that open
    branching: float = 0.0  # the mean number of transitions of the states that have been expanded


def foreseen_states(within: np.ndarray) -> float:
    """The number of states that a search is set to find, or 0 if it is too early to say.

    `within[d]` states lie within d steps of the start. They are taken to grow as a power of d, which goes on falling as
    it has lately. The power is the number of counters that are still rising, or of parts that are still free to change.
    """
    depth = len(within) - 1
    middle_depth = _one_stride_back(depth)
    first_depth = _one_stride_back(middle_depth)
    if first_depth < 1 or within[depth] < _LEAST_STATES:
        return 0.0
    depths = [first_depth, middle_depth, depth]
    earlier_power, latest_power = np.diff(np.log(within[depths])) / np.diff(np.log(depths))
    change_per_stride = min(latest_power - earlier_power, 0.0)
    coming_powers = latest_power + change_per_stride * np.arange(1, _STRIDES_AHEAD + 1)
    growth = _STRIDE ** coming_powers.clip(0).sum()
    return float(within[depth] * growth)


def _one_stride_back(depth: int) -> int:
    return min(round(depth / _STRIDE), depth - 1)


def may_be_infinite(model: CheckedModel) -> str:
    """A remark for a message, that the chain may be infinite; or nothing if all variables are bounded."""
    unbounded = [variable for variable in model.variables if not variable.bounded and not variable.is_frozen]
    if not unbounded:
        return ""
    names = ", ".join(f"'{variable.name}'" for variable in unbounded[:5])
    return f" (it may be infinite, since there is no bound on {names})"


def is_surely_infinite(model: CheckedModel) -> bool:
    """Whether one update, such as an arrival, can be repeated from the initial state for as long as an int lasts."""
    if model.initial is not None:
        return False
    for way in model.synchronisations:
        if len(way.parts) != 1:  # another module could block it
            continue
        for command in way.commands:
            if any(_repeats_for_ever(model, command, update) for update in command.updates):
                return True
    return False


def _repeats_for_ever(model: CheckedModel, command: Command, update: Update) -> bool:
    """Whether the update only moves counters in directions that have no bound, and stays possible all the way."""
    passed = dict[int, tuple[int, int]]()  # the values that each counter goes through
    for assignment in update.assignments:
        variable = model.variables[assignment.variable]
        shift = shift_of(assignment) or 0
        if shift > 0 and variable.high == INT_MAX:
            passed[assignment.variable] = (variable.initial, INT_MAX)
        elif shift < 0 and variable.low == INT_MIN:
            passed[assignment.variable] = (INT_MIN, variable.initial)
        else:
            return False
    if not passed:
        return False
    box = [(variable.initial, variable.initial) for variable in model.variables]
    for position, span in passed.items():
        box[position] = span
    least_weight, _ = span_over(update.weight, box)
    return must_hold(command.guard, box) and least_weight > 0
