"""The machine code that an exploration calls: a state's successors, fate, level and worth."""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double, call
from bluemoon.simulation.successor_generator import UNKNOWN, SuccessorGenerator, inspect, node_of
from bluemoon.support.jit import inlined

HIT, MISS, LOST = range(3)  # how a run ends: in the goal, in a state that is not safe, or by leaving the region
OPEN = LOST  # the fate of a state that decides nothing, in which a run is lost unless the region has it
FATES = 3  # the three above
BAD_FORMULA = -3  # beside NO_ROOM and FAULT. The state is then in the first of the rows
_LEVEL_SHIFT = 45  # leaves a double's exponent and 7 bits: whole numbers to 256 stay apart, others within 1% do not
LEVELS = 1 << (63 - _LEVEL_SHIFT)  # all that the remaining bits of a positive double can hold


class Code(NamedTuple):
    """The addresses of the successor function and of two probes. Without `rise`, all states have one level.

    The `generator` tells a state's node, and so its entry in `worths`, unless those are empty.
    """

    successors: int
    discrete: bool
    fate: int
    rise: int
    generator: SuccessorGenerator
    worths: np.ndarray


class Fault(Exception):
    """The model's code, or else a formula, failed in a state. A wider layout may be the cure."""

    def __init__(self, state: np.ndarray, in_formula: bool) -> None:
        self.state = state.copy()
        self.in_formula = in_formula


@inlined
def fate_of(code: Code, rows: np.ndarray, row: int) -> int:
    """HIT, MISS, OPEN or BAD_FORMULA. This overwrites the row's weight."""
    words = rows.shape[1] - 2
    if call(code.fate, rows[row], 0, 0):
        for word in range(words):
            rows[0, word] = rows[row, word]
        return BAD_FORMULA
    return int(as_double(rows[row, words]))


@inlined
def worth_of(code: Code, rows: np.ndarray, row: int) -> float:
    """Roughly the chance of the event from the state; 0 where no scout has been, as on a way to infinity."""
    if not len(code.worths):
        return 0.0
    inspect(code.generator, rows[row])
    node = node_of(code.generator)[0]
    return 0.0 if node == UNKNOWN else float(code.worths[node])


@inlined
def level_of(code: Code, rows: np.ndarray, row: int) -> int:
    """This overwrites the row's weight. Guidance cannot make a bound wrong, so where it fails, any level will do."""
    words = rows.shape[1] - 2
    if not code.rise or call(code.rise, rows[row], 0, 0) or not as_double(rows[row, words]) > 0:
        return 0
    return int(rows[row, words] >> _LEVEL_SHIFT)
