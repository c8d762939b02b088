"""The initial states of a model."""

import math

import numpy as np

from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import span_over
from bluemoon.errors import LimitError, ModelError
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import over_variables
from bluemoon.model.expressions import Expression, Reading, conjuncts, walk
from bluemoon.support.monitor import Monitor
from bluemoon.support.resources import available_memory

_LISTED_AT_ONCE = 2**16
_MAX_FRUITLESS_BOXES = 20_000
_STATES_WORTH_A_BOX = 16
_BYTES_PER_STATE = 100

Box = list[tuple[int, int]]


def initial_states(
    model: CheckedModel, layout: Layout, monitor: Monitor, origin: Expression | None = None
) -> np.ndarray:
    """The model's own, or those where `origin` holds.

    For a condition, boxes of valuations are halved until they are ruled out or small enough to list.
    """
    condition = over_variables(origin, model) if origin else model.initial
    if condition is None:
        return layout.pack(np.array([[variable.initial for variable in model.variables]]))
    holds = Evaluator(condition, layout)
    room = available_memory() // (_BYTES_PER_STATE + 8 * layout.words)
    boxes = [_narrowed([(v.low, v.high) for v in model.variables], condition)]
    found = []
    fruitless = 0
    while boxes:
        monitor.tick("initial states")
        box = boxes.pop()
        always, sometimes = span_over(condition, box)
        size = math.prod(high - low + 1 for low, high in box)
        if (size if always else 0) > room or fruitless > _MAX_FRUITLESS_BOXES:
            advice = "; the filter should give each variable's value" if origin else ""
            raise LimitError(
                f"the initial states are too many to fit in memory, or too hard to find{advice}", condition.place
            )
        fruitless += 1
        if sometimes and size <= _LISTED_AT_ONCE:
            states = _listed(box, layout)
            found.append(states[holds(states) != 0])
            room -= len(found[-1])
            fruitless = max(fruitless - len(found[-1]) // _STATES_WORTH_A_BOX, 0)
        elif sometimes:
            position, (low, high) = next((p, span) for p, span in enumerate(box) if span[0] < span[1])
            halves = ((low + high) // 2 + 1, high), (low, (low + high) // 2)
            boxes += [[*box[:position], half, *box[position + 1 :]] for half in halves]
    if not any(map(len, found)):
        raise ModelError(
            f"no state satisfies the {'filter' if origin else 'condition of init ... endinit'}", condition.place
        )
    return np.concatenate(found)


def _narrowed(box: Box, condition: Expression) -> Box:
    """Cut each range down by the conjuncts that mention its variable alone, as most do."""
    for test in conjuncts(condition):
        mentioned = {node.variable for node in walk(test) if isinstance(node, Reading)}
        if len(mentioned) == 1:
            position = mentioned.pop()
            for direction in (1, -1):
                near, far = box[position][::direction]
                stride = 2**32
                while stride := stride // 2:
                    cut = near + direction * (stride - 1)
                    box[position] = min(near, cut), max(near, cut)
                    if direction * (far - cut) > 0 and not span_over(test, box)[1]:
                        near = cut + direction
                box[position] = min(near, far), max(near, far)
    return box


def _listed(box: Box, layout: Layout) -> np.ndarray:
    states = layout.pack(np.array([[low for low, _ in box]]))
    for (low, high), field in zip(box, layout.fields, strict=True):
        if low < high:
            steps = np.zeros((high - low + 1, layout.words), np.int64)
            steps[:, field.word] = np.arange(high - low + 1) << field.shift
            states = (states[:, None] + steps).reshape(-1, layout.words)
    return states
