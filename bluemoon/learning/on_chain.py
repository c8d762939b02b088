"""The dynamics of a passage on a built chain.

A particle's state is the packed state followed by its number. Two routines read the chain's arrays, in the place of a
model's machine code. They find those by the addresses in a *directory*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.compiler.calls import Pointer, as_double, as_word, at_address, beyond, routine
from bluemoon.importance.bfs import bfs
from bluemoon.importance.likely import log_likeliest_path
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.inputs import encoding_of
from bluemoon.learning.particle import RARE_GAIN
from bluemoon.learning.stencils import DISTANCE
from bluemoon.simulation.chain_walkers import ChainArrays
from bluemoon.simulation.model_walker import RARE_RATE, STOP, TERMINAL_REWARD, rules_for
from bluemoon.simulation.walker import Walker

# A state has two hints. Its DISTANCE is the number of steps to the goal, and its unlikeliness is minus the logarithm of
# the likeliest path there. With those, a probe writes so many values.
_UNLIKELINESS, _PROBE_VALUES = range(DISTANCE + 1, DISTANCE + 3)

# The words of the directory: the addresses of the arrays in `_Tables`, the length of a state, and `has_loops`.
_STATES, _FIRST_MOVES, _TARGETS, _CHANCES, _LEAVING, _PROBED, _WORDS, _HAS_LOOPS, _DIRECTORY = range(9)


class _Tables(NamedTuple):
    """A chain as contiguous arrays of 64-bit numbers. Its jump matrix is in CSR form."""

    states: np.ndarray  # a row for each, as a particle has it
    first_moves: np.ndarray  # for each state, and for the one after the last
    targets: np.ndarray  # for each move
    chances: np.ndarray  # for each move, given that its state is left
    leaving: np.ndarray  # for each state, the rate at which it is left
    probed: np.ndarray  # a row for each state, with what a probe would say of it
    has_loops: bool  # whether a state that is not left takes a self-loop, as in a timed run of a DTMC

    def directory(self) -> np.ndarray:
        directory = np.zeros(_DIRECTORY, np.int64)
        directory[_STATES] = self.states.ctypes.data
        directory[_FIRST_MOVES] = self.first_moves.ctypes.data
        directory[_TARGETS] = self.targets.ctypes.data
        directory[_CHANCES] = self.chances.ctypes.data
        directory[_LEAVING] = self.leaving.ctypes.data
        directory[_PROBED] = self.probed.ctypes.data
        directory[_WORDS] = self.states.shape[1]
        directory[_HAS_LOOPS] = self.has_loops
        return directory


@routine
def _list_successors(state: Pointer, address: int, unused: Pointer) -> int:
    """Fill the rows at `address` as a successor function does, and return their number.

    The directory lies just before the rows.
    """
    rows = at_address(address)
    directory = beyond(rows, -_DIRECTORY)
    words = directory[_WORDS]
    states = at_address(directory[_STATES])
    first_moves = at_address(directory[_FIRST_MOVES])
    targets = at_address(directory[_TARGETS])
    chances = at_address(directory[_CHANCES])
    number = state[words - 1]
    leaving = as_double(at_address(directory[_LEAVING])[number])

    count = 0
    for move in range(first_moves[number], first_moves[number + 1]):
        target = beyond(states, words * targets[move])
        row = beyond(rows, count * (words + 2))
        for word in range(words):
            row[word] = state[word] ^ target[word]
        row[words] = as_word(leaving * as_double(chances[move]))
        count += 1

    if directory[_HAS_LOOPS] and leaving < 1:
        loop = beyond(rows, count * (words + 2))
        for word in range(words):
            loop[word] = 0
        loop[words] = as_word(1 - leaving)
        count += 1
    return count


@routine
def _probe(state: Pointer, unused: int, directory: Pointer) -> int:
    """Write a state's values right after it, as a probe does. It never finds a fault."""
    words = directory[_WORDS]
    number = state[words - 1]
    values = beyond(at_address(directory[_PROBED]), _PROBE_VALUES * number)
    for column in range(_PROBE_VALUES):
        state[words + column] = values[column]
    return 0


@dataclass(frozen=True, eq=False)
class _Successors:
    """The `dynamics.Successors` of a chain, in which no state has more than `most_moves`."""

    tables: _Tables
    most_moves: int

    @property
    def address(self) -> int:
        return _list_successors()

    def rows(self) -> np.ndarray:
        width = self.tables.states.shape[1] + 2
        room = np.zeros((self.most_moves + 1) * width, np.int64)  # one more for a self-loop
        buffer = np.append(self.tables.directory(), room)
        return buffer[_DIRECTORY:].reshape(-1, width)


@dataclass(frozen=True, eq=False)
class _Probe:
    """The `Routine` that looks up the values of a chain's state."""

    tables: _Tables
    operations: float = 500  # about a miss of the cache
    remembers: bool = False

    @property
    def address(self) -> int:
        return _probe()

    def memory(self) -> np.ndarray:
        return self.tables.directory()


@dataclass(frozen=True, eq=False)
class _PlainRuns:
    """The `dynamics.PlainRuns` of a chain. A trial holds the number of its state and then, if `is_timed`, the time."""

    start: np.ndarray
    plain_walker: Walker
    states: np.ndarray
    is_timed: bool
    gains_on_arrival: bool = True

    def walker(self) -> Walker:
        return self.plain_walker

    def states_and_times(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers = trials[:, 0]
        if self.is_timed:
            times = trials[:, 1].view(np.float64)
        else:
            times = np.zeros(len(trials))
        return self.states[numbers], times


def dynamics_of_chain(passage: FirstPassage, plain: ChainArrays) -> Dynamics:
    """Return the dynamics of a passage, whose plain runs are those of `plain`."""
    chain = passage.chain
    tables = _tables_of(passage)
    window = passage.timing.window if passage.timing else None
    plain_runs = _PlainRuns(
        start=plain.start,
        plain_walker=plain.walker(np.zeros(0)),  # with no thresholds
        states=tables.states,
        is_timed=bool(passage.timing),
    )
    return Dynamics(
        successors=_Successors(tables, most_moves=int(np.diff(tables.first_moves).max())),
        probe=_Probe(tables),
        plain=plain_runs,
        encoding=encoding_of(chain.layout, hints=_PROBE_VALUES - DISTANCE),
        rules=rules_for(chain.model, window)._replace(may_be_cut=True),
        start=tables.states[passage.start].copy(),
        most_changed=len(chain.layout.variables),
        states=tables.states,
    )


def _tables_of(passage: FirstPassage) -> _Tables:
    """Lay out a passage for the two routines. Unless it is timed, each sojourn lasts one unit of time."""
    chain = passage.chain
    size = len(passage.terminal)
    packed = chain.packed[passage.extended(np.arange(chain.size))]
    if passage.timing:
        leaving = np.ascontiguousarray(passage.leaving)
    else:
        leaving = np.ones(size)
    return _Tables(
        states=np.column_stack([packed, np.arange(size)]),
        first_moves=passage.jumps.indptr.astype(np.int64),
        targets=passage.jumps.indices.astype(np.int64),
        chances=np.ascontiguousarray(passage.jumps.data),
        leaving=leaving,
        probed=_probe_values_of(passage),
        has_loops=bool(passage.timing and chain.discrete),
    )


def _probe_values_of(passage: FirstPassage) -> np.ndarray:
    """Return a row for each state, with what a probe would say of it."""
    gains = passage.gains[:, RARE_GAIN]
    values = np.zeros((len(gains), _PROBE_VALUES))
    values[:, STOP] = passage.terminal
    if passage.timing:
        values[:, TERMINAL_REWARD] = gains
        values[:, RARE_RATE] = passage.timing.rates
    else:  # a sojourn lasts one unit of time, so the gain of a visit is also a rate
        values[:, TERMINAL_REWARD] = gains * passage.terminal
        values[:, RARE_RATE] = gains * ~passage.terminal

    progress = bfs(passage)
    values[:, DISTANCE] = progress.max() - progress
    unlikeliness = -log_likeliest_path(passage)
    has_way = np.isfinite(unlikeliness)
    values[:, _UNLIKELINESS] = np.where(has_way, unlikeliness, unlikeliness[has_way].max(initial=0))
    return values
