"""What the weighted kernel needs to know of a model: all the moves out of a state, where a walker takes just one."""

from typing import NamedTuple, Protocol

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.compiler.calls import as_double
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, WORTH
from bluemoon.simulation.survey import Surveyor, inspect, is_end, moves, node_of, noted
from bluemoon.simulation.walker import Fault, HasWidth, compiled_method

# The columns of a view. A move has its chance, given that the state is left, and what its target gains and whether that
# ends a run. The state itself has the rate of leaving, its worth, and the rates at which it gains.
CHANCE, RARE, COMMON, ENDS, NODE, COLUMNS = range(6)
LEAVING, OWN_WORTH, OWN_RARE, OWN_COMMON = range(4)


class MoveLister(HasWidth, Protocol):
    """A NamedTuple, whose methods numba compiles into the kernel."""

    def look(self, state: np.ndarray, view: np.ndarray) -> int:
        """Describe the state in the first row of `view`, and each move in a further one.

        Returns the number of moves, or minus a fault. The state that is at fault is then in `state`.
        """

    def move(self, state: np.ndarray, number: int, target: np.ndarray) -> None:
        """Write the state that a move of the last look leads to."""


@compiled_method
def look(lister: MoveLister, state: np.ndarray, view: np.ndarray) -> int:
    return int(lister.look(state, view))


@compiled_method
def move(lister: MoveLister, state: np.ndarray, number: int, target: np.ndarray) -> None:
    lister.move(state, number, target)


class ChainMoveLister(NamedTuple):
    """A state is its number, and its own node. `arrivals` are gained on entering it, and `rates` while it lasts."""

    indptr: np.ndarray
    indices: np.ndarray
    chances: np.ndarray
    leaving: np.ndarray
    terminal: np.ndarray
    arrivals: np.ndarray
    rates: np.ndarray

    def width(lister) -> int:
        return 1

    def look(lister, state: np.ndarray, view: np.ndarray) -> int:
        source = state[0]
        first, count = lister.indptr[source], lister.indptr[source + 1] - lister.indptr[source]
        view[0, LEAVING], view[0, OWN_WORTH] = lister.leaving[source], lister.arrivals[source, 0]
        view[0, OWN_RARE], view[0, OWN_COMMON] = lister.rates[source, 0], lister.rates[source, 1]
        for number in range(count):
            target, row = lister.indices[first + number], view[number + 1]
            row[CHANCE], row[ENDS], row[NODE] = lister.chances[first + number], lister.terminal[target], target
            row[RARE], row[COMMON] = lister.arrivals[target, 0], lister.arrivals[target, 1]
        return int(count)

    def move(lister, state: np.ndarray, number: int, target: np.ndarray) -> None:
        target[0] = lister.indices[lister.indptr[state[0]] + number]


def chain_lister(excursion: Excursion) -> ChainMoveLister:
    jumps, gains, ends = excursion.jumps, excursion.gains, excursion.terminal
    if excursion.timing:
        leaving, arrivals = excursion.leaving, gains
        rates = np.column_stack([excursion.timing.rates, np.zeros(len(ends))])
    else:  # each stay lasts one unit of time
        leaving, arrivals, rates = np.ones(len(ends)), gains * ends[:, None], gains
    return ChainMoveLister(jumps.indptr, jumps.indices, jumps.data, leaving, ends, arrivals, rates)


class ModelMoveLister(NamedTuple):
    surveyor: Surveyor

    def width(lister) -> int:
        return lister.surveyor.words

    def look(lister, state: np.ndarray, view: np.ndarray) -> int:
        surveyor = lister.surveyor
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

    def move(lister, state: np.ndarray, number: int, target: np.ndarray) -> None:
        for word in range(lister.surveyor.words):
            target[word] = lister.surveyor.rows[number, word]
