"""The machine code that an exploration calls: a state's successors, fate, level and value.

The *fate* of a state is what entering it decides about the event. Its *value* is roughly the chance of the event from
there on. Its *level* says how near the goal it is. Splitting has a few thresholds of importance and counts those below
a state. Here they lie at every step of under 1%, so that a level is in effect the importance, rounded.

Kernels keep states in `rows`, each of which has the words of a state, then a transition's weight and its action.
"""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double, call, enlarged
from bluemoon.compiler.successors import NO_ROOM, SuccessorFunction
from bluemoon.simulation.successor_generator import UNKNOWN, SuccessorGenerator, inspect, node_of
from bluemoon.support.jit import inlined

HIT, MISS, LOST = range(3)  # how a run ends: in the goal, in a state that is not safe, or by leaving the region
FATES = LOST + 1  # the three above
OPEN = LOST  # the fate of a state that decides nothing, in which a run is lost unless the region has it
BAD_FORMULA = -3  # a problem beside the compiler's NO_ROOM and FAULT. The state is then in the first of the rows
_LEVEL_SHIFT = 45  # leaves a double's exponent and 7 bits: whole numbers to 256 stay apart, others within 1% do not
LEVELS = 1 << (63 - _LEVEL_SHIFT)  # all that the remaining bits of a positive double can hold


class Code(NamedTuple):
    """All that the kernels know of the model and the event."""

    successors: int  # the address of the successor function
    discrete: bool
    fate: int  # the address of the probe for a state's fate
    importance: int  # that of the probe for its importance, or 0 if all states have one level
    generator: SuccessorGenerator  # tells a state's node in the sketch
    values: np.ndarray  # of each node. It is empty if there is no sketch


class Fault(Exception):
    """The model's code, or else a formula, failed in a state. A wider layout may be the cure."""

    def __init__(self, state: np.ndarray, *, in_formula: bool) -> None:
        self.state = state.copy()
        self.in_formula = in_formula


@inlined
def fate_of(code: Code, rows: np.ndarray, row: int) -> int:
    """Return HIT, MISS or OPEN for the state in this row, or else BAD_FORMULA. This overwrites the row's weight."""
    words = rows.shape[1] - 2
    has_failed = call(code.fate, rows[row], 0, 0)
    if has_failed:
        for word in range(words):
            rows[0, word] = rows[row, word]
        return BAD_FORMULA
    return int(as_double(rows[row, words]))


@inlined
def value_of(code: Code, rows: np.ndarray, row: int) -> float:
    """Return the value of the state in this row. It is 0 where no scout has been, as on a way to infinity."""
    if len(code.values) == 0:
        return 0.0
    inspect(code.generator, rows[row])
    node, _ = node_of(code.generator)
    if node == UNKNOWN:
        return 0.0
    return float(code.values[node])


@inlined
def level_of(code: Code, rows: np.ndarray, row: int) -> int:
    """Return the level of the state in this row: the leading bits of its importance. This overwrites the weight."""
    if not code.importance:
        return 0
    words = rows.shape[1] - 2
    has_failed = call(code.importance, rows[row], 0, 0)
    importance_bits = rows[row, words]
    # Guidance cannot make a bound wrong, so where it fails, any level will do.
    if has_failed or not as_double(importance_bits) > 0:
        return 0
    return int(importance_bits >> _LEVEL_SHIFT)


def checked_rows(outcome: int, rows: np.ndarray, function: SuccessorFunction, state: np.ndarray) -> np.ndarray:
    """Return the rows to go on with, or raise a Fault, after a kernel has stopped at `state` with this outcome.

    An outcome that is not negative is no problem.
    """
    if outcome == NO_ROOM:
        return enlarged(rows, function, state)
    if outcome == BAD_FORMULA:
        raise Fault(rows[0, : len(state)], in_formula=True)
    if outcome < 0:
        raise Fault(state, in_formula=False)
    return rows
