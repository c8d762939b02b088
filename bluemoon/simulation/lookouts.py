"""What the weighted kernel needs to know of a model: all the moves out of a state, where a walker takes just one.

A *lookout* is a NamedTuple with three methods, which numba compiles into the kernel.

- `width()`: the words of a state.
- `look(state, view)`: describe the state in the first row of `view`, and each move in a further one. Returns the number
  of moves, or minus a fault. The state that is at fault is then in `state`.
- `move(state, number, target)`: write the state that a move of the last look leads to.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.compiler.calls import as_double
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, WORTH
from bluemoon.simulation.survey import Surveyor, inspect, is_end, moves, node_of, noted
from bluemoon.simulation.walker import Fault, compiled_method

# The columns of a view. A move has its chance, given that the state is left, and what its target gains and whether that
# ends a run. The state itself has the rate of leaving, its worth, and the rates at which it gains.
CHANCE, RARE, COMMON, ENDS, NODE, COLUMNS = range(6)
LEAVING, OWN_WORTH, OWN_RARE, OWN_COMMON = range(4)
Lookout = Any


@compiled_method
def look(lookout: Lookout, state: np.ndarray, view: np.ndarray) -> int:
    return int(lookout.look(state, view))


@compiled_method
def move(lookout: Lookout, state: np.ndarray, number: int, target: np.ndarray) -> None:
    lookout.move(state, number, target)


class ChainLookout(NamedTuple):
    """A state is its number, and its own node. `arrivals` are gained on entering it, and `rates` while it lasts."""

    indptr: np.ndarray
    indices: np.ndarray
    chances: np.ndarray
    leaving: np.ndarray
    terminal: np.ndarray
    arrivals: np.ndarray
    rates: np.ndarray

    def width(lookout) -> int:
        return 1

    def look(lookout, state: np.ndarray, view: np.ndarray) -> int:
        source = state[0]
        first, count = lookout.indptr[source], lookout.indptr[source + 1] - lookout.indptr[source]
        view[0, LEAVING], view[0, OWN_WORTH] = lookout.leaving[source], lookout.arrivals[source, 0]
        view[0, OWN_RARE], view[0, OWN_COMMON] = lookout.rates[source, 0], lookout.rates[source, 1]
        for number in range(count):
            target, row = lookout.indices[first + number], view[number + 1]
            row[CHANCE], row[ENDS], row[NODE] = lookout.chances[first + number], lookout.terminal[target], target
            row[RARE], row[COMMON] = lookout.arrivals[target, 0], lookout.arrivals[target, 1]
        return int(count)

    def move(lookout, state: np.ndarray, number: int, target: np.ndarray) -> None:
        target[0] = lookout.indices[lookout.indptr[state[0]] + number]


def chain_lookout(excursion: Excursion) -> ChainLookout:
    jumps, gains, ends = excursion.jumps, excursion.gains, excursion.terminal
    if excursion.timing:
        leaving, arrivals = excursion.leaving, gains
        rates = np.column_stack([excursion.timing.rates, np.zeros(len(ends))])
    else:  # each stay lasts one unit of time
        leaving, arrivals, rates = np.ones(len(ends)), gains * ends[:, None], gains
    return ChainLookout(jumps.indptr, jumps.indices, jumps.data, leaving, ends, arrivals, rates)


class ModelLookout(NamedTuple):
    surveyor: Surveyor

    def width(lookout) -> int:
        return lookout.surveyor.words

    def look(lookout, state: np.ndarray, view: np.ndarray) -> int:
        surveyor = lookout.surveyor
        count, leaving = moves(surveyor, state)
        inspect(surveyor, state)
        view[0, LEAVING], view[0, OWN_WORTH] = leaving, noted(surveyor, WORTH)
        view[0, OWN_RARE], view[0, OWN_COMMON] = noted(surveyor, RARE_RATE), noted(surveyor, COMMON_RATE)
        for number in range(count):
            if not inspect(surveyor, surveyor.rows[number]):
                for word in range(surveyor.words):
                    state[word] = surveyor.rows[number, word]
                return -Fault.FORMULA.value
            row = view[number + 1]
            row[CHANCE] = as_double(surveyor.rows[number, surveyor.words]) / leaving
            row[RARE], row[COMMON], row[ENDS] = noted(surveyor, WORTH), 0.0, is_end(surveyor)
            row[NODE] = node_of(surveyor)[0]
        return count

    def move(lookout, state: np.ndarray, number: int, target: np.ndarray) -> None:
        for word in range(lookout.surveyor.words):
            target[word] = lookout.surveyor.rows[number, word]
