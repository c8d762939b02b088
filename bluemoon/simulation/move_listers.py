"""What the weighted kernel needs to know of a model: all the moves out of a state, where a walker takes just one."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.walker import HasWidth, compiled_method
from bluemoon.support.jit import inlined

# The columns of a view. A move has its chance, given that the state is left; what its target gains and whether that
# ends a run; and its time, unless that is NaN and still to be drawn. The state itself has the rate of leaving, its
# worth, the rates at which it gains and, if its moves have times, the time that they count from.
CHANCE, RARE, COMMON, ENDS, NODE, WHEN, COLUMNS = range(7)
LEAVING, OWN_TERMINAL_REWARD, OWN_RARE, OWN_COMMON = range(4)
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
def exit_rate_of(rules: Rules, leaving: float) -> float:
    """A sojourn lasts Exponential(pace), rounded up in a DTMC."""
    return -math.log1p(-min(leaving, 1.0)) if rules.bounds.discrete else leaving


@inlined
def memoryless_race(rules: Rules, view: np.ndarray, left: float) -> tuple[float, float, float]:
    leaving = view[0, LEAVING]
    exposure = exit_rate_of(rules, leaving) * left if leaving else 0.0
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
        first = lister.indptr[source]
        count = lister.indptr[source + 1] - lister.indptr[source]
        view[0, LEAVING] = lister.leaving[source]
        view[0, OWN_TERMINAL_REWARD] = lister.arrivals[source, 0]
        view[0, OWN_RARE] = lister.rates[source, 0]
        view[0, OWN_COMMON] = lister.rates[source, 1]
        for number in range(count):
            target = lister.indices[first + number]
            row = view[number + 1]
            row[CHANCE] = lister.chances[first + number]
            row[ENDS] = lister.terminal[target]
            row[NODE] = target
            row[RARE] = lister.arrivals[target, 0]
            row[COMMON] = lister.arrivals[target, 1]
            row[WHEN] = np.nan
        return int(count)

    def race(
        lister, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        return memoryless_race(rules, view, end - now)

    def move(lister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        target[0] = lister.indices[lister.indptr[state[0]] + number]


def chain_lister(passage: FirstPassage) -> ChainMoveLister:
    jumps = passage.jumps
    gains = passage.gains
    ends = passage.terminal
    if passage.timing:
        leaving = passage.leaving
        arrivals = gains
        rates = np.column_stack([passage.timing.rates, np.zeros(len(ends))])
    else:  # each sojourn lasts one unit of time
        leaving = np.ones(len(ends))
        arrivals = gains * ends[:, None]
        rates = gains
    return ChainMoveLister(
        indptr=jumps.indptr,
        indices=jumps.indices,
        chances=jumps.data,
        leaving=leaving,
        terminal=ends,
        arrivals=arrivals,
        rates=rates,
    )
