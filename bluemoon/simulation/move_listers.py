"""What the weighted kernel needs to know of a model: all the moves out of a state, where a walker takes just one."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.simulation import columns
from bluemoon.simulation.model_walker import Rules, exit_rate_of
from bluemoon.simulation.walker import HasWidth, compiled_method
from bluemoon.support.jit import inlined

UNKNOWN = -1  # a marker, below every node


class MoveLister(HasWidth, Protocol):
    """Lists the moves out of a state. It is a NamedTuple, whose methods numba compiles into the kernel."""

    def look(self, state: np.ndarray, view: np.ndarray) -> int:
        """Describe the state and its moves in `view`, as `columns.py` lays that out.

        Returns the number of moves, or minus a fault. The state that is at fault is then in `state`.
        """

    def race(
        self, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        """Let the `count` moves of the last look race each other, from the time `now` to `end`.

        Returns the chance that the state is left by then, the chance that it is not, and the mean time spent in it.
        """

    def move(self, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        """Write to `target` the state that a move of the last look leads to, if it is made at this time."""


@compiled_method
def look(lister: MoveLister, state: np.ndarray, view: np.ndarray) -> int:
    """`lister.look`, for kernels."""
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
    """`lister.race`, for kernels."""
    return lister.race(rules, state, now, end, view, count, bits)


@compiled_method
def move(lister: MoveLister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
    """`lister.move`, for kernels."""
    lister.move(state, number, target, time)


@inlined
def memoryless_race(rules: Rules, view: np.ndarray, time_left: float) -> tuple[float, float, float]:
    """Work out `MoveLister.race` for a Markov chain, where only the time that is left matters."""
    leaving = view[0, columns.LEAVING]
    if not leaving:
        return 0.0, 1.0, time_left
    exposure = exit_rate_of(rules, leaving) * time_left
    moving = -math.expm1(-exposure)
    staying = math.exp(-exposure)
    return moving, staying, moving / leaving


class ChainMoveLister(NamedTuple):
    """The move lister for an explicit chain. A state is its number, and its own node.

    The first three arrays are the matrix of jumps in CSR form, and the others go by the states. `entry_gains` are the
    two gains of entering a state, and `gain_rates` those of each unit of time in it.
    """

    indptr: np.ndarray
    indices: np.ndarray
    chances: np.ndarray
    leaving: np.ndarray
    terminal: np.ndarray
    entry_gains: np.ndarray
    gain_rates: np.ndarray

    def width(lister) -> int:
        return 1

    def look(lister, state: np.ndarray, view: np.ndarray) -> int:
        source = state[0]
        first = lister.indptr[source]
        count = lister.indptr[source + 1] - first
        view[0, columns.LEAVING] = lister.leaving[source]
        view[0, columns.OWN_TERMINAL_REWARD] = lister.entry_gains[source, 0]
        view[0, columns.OWN_RARE] = lister.gain_rates[source, 0]
        view[0, columns.OWN_COMMON] = lister.gain_rates[source, 1]
        for number in range(count):
            target = lister.indices[first + number]
            row = view[number + 1]
            row[columns.CHANCE] = lister.chances[first + number]
            row[columns.ENDS] = lister.terminal[target]
            row[columns.NODE] = target
            row[columns.RARE] = lister.entry_gains[target, 0]
            row[columns.SECOND] = lister.entry_gains[target, 1]
            row[columns.WHEN] = np.nan
        return int(count)

    def race(
        lister, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        return memoryless_race(rules, view, end - now)

    def move(lister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        first = lister.indptr[state[0]]
        target[0] = lister.indices[first + number]


def chain_lister(passage: FirstPassage) -> ChainMoveLister:
    """Make the move lister for a first-passage problem."""
    size = len(passage.terminal)
    if passage.timing:
        leaving = passage.leaving
        entry_gains = passage.gains
        gain_rates = np.column_stack([passage.timing.rates, np.zeros(size)])
    else:  # each sojourn lasts one unit of time
        leaving = np.ones(size)
        entry_gains = passage.gains * passage.terminal[:, None]
        gain_rates = passage.gains
    return ChainMoveLister(
        indptr=passage.jumps.indptr,
        indices=passage.jumps.indices,
        chances=passage.jumps.data,
        leaving=leaving,
        terminal=passage.terminal,
        entry_gains=entry_gains,
        gain_rates=gain_rates,
    )
