"""What the weighted kernel needs to know of a model: all the moves out of a state, where a walker takes just one."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.jit import inlined
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.walker import HasWidth, compiled_method

# The columns of a view. A move has its chance, given that the state is left; what its target gains and whether that
# ends a run; and its time, unless that is NaN and still to be drawn. The state itself has the rate of leaving, its
# worth, the rates at which it gains and, if its moves have times, the time that they count from.
CHANCE, RARE, COMMON, ENDS, NODE, WHEN, COLUMNS = range(7)
LEAVING, OWN_WORTH, OWN_RARE, OWN_COMMON = range(4)
UNKNOWN = -1  # a marker, below every node


class MoveLister(HasWidth, Protocol):
    """A NamedTuple, whose methods numba compiles into the kernel."""

    def look(self, state: np.ndarray, view: np.ndarray) -> int:
        """Describe the state in the first row of `view`, and each move in a further one.

        Returns the number of moves, or minus a fault. The state that is at fault is then in `state`.
        """

    def race(
        self, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        """The chances of leaving the state of the last look by `end` and of staying, and the mean time spent in it."""

    def move(self, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        """Write the state that a move of the last look leads to."""


@compiled_method
def look(lister: MoveLister, state: np.ndarray, view: np.ndarray) -> int:
    return int(lister.look(state, view))


@compiled_method
def race(
    lister: MoveLister,
    rules: Rules,
    state: np.ndarray,
    now: float,
    end: float,
    view: np.ndarray,
    count: int,
    bits: np.uint64,
) -> tuple[float, float, float]:
    return lister.race(rules, state, now, end, view, count, bits)


@compiled_method
def move(lister: MoveLister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
    lister.move(state, number, target, time)


@inlined
def pace_of(rules: Rules, leaving: float) -> float:
    """A stay lasts Exponential(pace), rounded up in a DTMC."""
    return -math.log1p(-min(leaving, 1.0)) if rules.clock.discrete else leaving


@inlined
def memoryless_race(rules: Rules, view: np.ndarray, left: float) -> tuple[float, float, float]:
    leaving = view[0, LEAVING]
    exposure = pace_of(rules, leaving) * left if leaving else 0.0
    moving = -math.expm1(-exposure)
    return moving, math.exp(-exposure), moving / leaving if leaving else left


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
            row[RARE], row[COMMON], row[WHEN] = lister.arrivals[target, 0], lister.arrivals[target, 1], np.nan
        return int(count)

    def race(
        lister, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        return memoryless_race(rules, view, end - now)

    def move(lister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        target[0] = lister.indices[lister.indptr[state[0]] + number]


def chain_lister(excursion: Excursion) -> ChainMoveLister:
    jumps, gains, ends = excursion.jumps, excursion.gains, excursion.terminal
    if excursion.timing:
        leaving, arrivals = excursion.leaving, gains
        rates = np.column_stack([excursion.timing.rates, np.zeros(len(ends))])
    else:  # each stay lasts one unit of time
        leaving, arrivals, rates = np.ones(len(ends)), gains * ends[:, None], gains
    return ChainMoveLister(jumps.indptr, jumps.indices, jumps.data, leaving, ends, arrivals, rates)
