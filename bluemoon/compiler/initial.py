"""The initial states of a model."""

import math

import numpy as np

from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import Box, span_given, span_over
from bluemoon.errors import LimitError, ModelError
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import over_variables, variables_of
from bluemoon.model.expressions import Expression, conjuncts
from bluemoon.support.monitor import Monitor
from bluemoon.support.resources import available_memory

_LISTED_AT_ONCE = 2**16  # states. Compiled code tests so many about as quickly as Python halves a few boxes
_MOST_FRUITLESS_BOXES = 20_000  # so that a hopeless search ends within seconds
_STATES_WORTH_A_BOX = 16  # finding so many makes up for looking at one box, so a search that yields goes on
_BYTES_PER_STATE = 100  # beside its words, roughly, for the chain that is then built from it


def initial_states(
    model: CheckedModel, layout: Layout, monitor: Monitor, origin: Expression | None = None
) -> np.ndarray:
    """The packed initial states of the model or, if there is an `origin`, the states where that formula holds."""
    if origin:
        condition = over_variables(origin, model)
        subject = "filter"
        advice = "; the filter should give each variable's value"
    elif model.initial:
        condition = model.initial
        subject = "condition of init ... endinit"
        advice = ""
    else:
        return layout.pack(np.array([[variable.initial for variable in model.variables]]))
    states = _states_where(condition, _narrowed_box(model, condition), layout, monitor)
    if states is None:
        message = f"the initial states are too many to fit in memory, or too hard to find{advice}"
        raise LimitError(message, condition.place)
    if not len(states):
        raise ModelError(f"no state satisfies the {subject}", condition.place)
    return states


def _states_where(condition: Expression, whole: Box, layout: Layout, monitor: Monitor) -> np.ndarray | None:
    """The states in the box where the condition holds, or None if they are too many or too hard to find.

    Boxes are halved until they are ruled out or small enough to list.
    """
    holds = Evaluator(condition, layout)
    room = available_memory() // (_BYTES_PER_STATE + 8 * layout.words)
    found = [np.empty((0, layout.words), np.int64)]
    fruitless_boxes = 0
    pending = [whole]
    while pending:
        monitor.tick("initial states")
        box = pending.pop()
        always, sometimes = span_over(condition, box)
        size = math.prod(high - low + 1 for low, high in box)
        surely_satisfying = size if always else 0
        if surely_satisfying > room or fruitless_boxes > _MOST_FRUITLESS_BOXES:
            return None
        fruitless_boxes += 1
        if not sometimes:
            continue
        if size > _LISTED_AT_ONCE:
            lower, upper = _halves(box)
            pending += [upper, lower]  # the lower is taken first, so the states come out in order
            continue
        candidates = _all_states(box, layout)
        satisfying = candidates[holds(candidates) != 0]
        found.append(satisfying)
        room -= len(satisfying)
        fruitless_boxes = max(fruitless_boxes - len(satisfying) // _STATES_WORTH_A_BOX, 0)
    return np.concatenate(found)


def _halves(box: Box) -> tuple[Box, Box]:
    """The box, cut in two across the first variable that has several values in it."""
    position = next(position for position, (low, high) in enumerate(box) if low < high)
    low, high = box[position]
    middle = (low + high) // 2
    lower = list(box)
    upper = list(box)
    lower[position] = (low, middle)
    upper[position] = (middle + 1, high)
    return lower, upper


def _narrowed_box(model: CheckedModel, condition: Expression) -> Box:
    """The variables' ranges, each cut down by the conjuncts that mention its variable alone, as most do."""
    box = [variable.bounds for variable in model.variables]
    for test in conjuncts(condition):
        mentioned = variables_of(test)
        if len(mentioned) == 1:
            (position,) = mentioned
            low, high = box[position]
            low = _first_possible(test, low, high)
            high = _first_possible(test, high, low)
            box[position] = (low, high)
    return box


def _first_possible(test: Expression, start: int, end: int) -> int:
    """The first value on the way from `start` to `end` that a test of one variable is not shown to rule out.

    It skips stretches of halving length, as a binary search does, and stops at `end` at the latest.
    """
    direction = 1 if start <= end else -1
    for power in reversed(range(32)):  # an int has 32 bits
        length = 2**power
        last_skipped = start + direction * (length - 1)
        if length <= abs(end - start) and _rules_out(test, start, last_skipped):
            start = last_skipped + direction
    return start


def _rules_out(test: Expression, first: int, last: int) -> bool:
    """Whether a test of one variable is surely false for all values between these two."""
    values = (min(first, last), max(first, last))
    _, sometimes = span_given(test, lambda variable: values)
    return not sometimes


def _all_states(box: Box, layout: Layout) -> np.ndarray:
    """All states in the box, packed and in order."""
    lowest_corner = [low for low, _ in box]
    states = layout.pack(np.array([lowest_corner]))
    for (low, high), field in zip(box, layout.fields, strict=True):
        if low < high:
            count = high - low + 1
            increments = np.zeros((count, layout.words), np.int64)
            increments[:, field.word] = np.arange(count) << field.shift
            states = (states[:, None] + increments).reshape(-1, layout.words)
    return states
