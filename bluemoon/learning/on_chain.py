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
from bluemoon.learning.stencils import DISTANCE
from bluemoon.simulation.chain_walkers import ChainArrays
from bluemoon.simulation.model_walker import RARE_RATE, STOP, TERMINAL_REWARD, rules_for
from bluemoon.simulation.walker import Walker

_HINTS = 2  # the steps to the goal, and the logarithm of the likeliest path there
_VALUES = DISTANCE + _HINTS  # of a state, as a probe writes them
_STATES, _FIRST_MOVES, _TARGETS, _CHANCES, _LEAVING, _NOTES, _WORDS, _HAS_LOOPS, _DIRECTORY = range(9)


class _Tables(NamedTuple):
    """Arrays of 64-bit numbers, in the order of the directory."""

    states: np.ndarray
    first_moves: np.ndarray
    targets: np.ndarray
    chances: np.ndarray
    leaving: np.ndarray
    notes: np.ndarray
    has_loops: bool

    def directory(self) -> np.ndarray:
        arrays = self.states, self.first_moves, self.targets, self.chances, self.leaving, self.notes
        addresses = [array.ctypes.data for array in arrays]
        return np.array([*addresses, self.states.shape[1], self.has_loops], np.int64)


@routine
def _list_successors(state: Pointer, address: int, unused: Pointer) -> int:
    """Fill the rows at `address` as a successor function does. The directory lies just before them."""
    rows = at_address(address)
    directory = beyond(rows, -_DIRECTORY)
    words = directory[_WORDS]
    number = state[words - 1]
    first_moves = at_address(directory[_FIRST_MOVES])
    leaving = as_double(at_address(directory[_LEAVING])[number])
    count = 0
    for move in range(first_moves[number], first_moves[number + 1]):
        target = beyond(at_address(directory[_STATES]), words * at_address(directory[_TARGETS])[move])
        row = beyond(rows, count * (words + 2))
        for word in range(words):
            row[word] = state[word] ^ target[word]
        row[words] = as_word(leaving * as_double(at_address(directory[_CHANCES])[move]))
        count += 1
    if directory[_HAS_LOOPS] and leaving < 1:
        row = beyond(rows, count * (words + 2))
        for word in range(words):
            row[word] = 0
        row[words] = as_word(1 - leaving)
        count += 1
    return count


@routine
def _read_notes(state: Pointer, unused: int, directory: Pointer) -> int:
    words = directory[_WORDS]
    notes = beyond(at_address(directory[_NOTES]), _VALUES * state[words - 1])
    for column in range(_VALUES):
        state[words + column] = notes[column]
    return 0


@dataclass(frozen=True, eq=False)
class _Successors:
    tables: _Tables
    most_moves: int

    @property
    def address(self) -> int:
        return _list_successors()

    def rows(self) -> np.ndarray:
        width = self.tables.states.shape[1] + 2
        buffer = np.append(self.tables.directory(), np.zeros((self.most_moves + 1) * width, np.int64))
        return buffer[_DIRECTORY:].reshape(-1, width)


@dataclass(frozen=True, eq=False)
class _Probe:
    tables: _Tables
    operations: float = 500  # about a miss of the cache
    remembers: bool = False

    @property
    def address(self) -> int:
        return _read_notes()

    def memory(self) -> np.ndarray:
        return self.tables.directory()


@dataclass(frozen=True, eq=False)
class _PlainRuns:
    start: np.ndarray
    plain_walker: Walker
    states: np.ndarray
    is_timed: bool
    gains_on_arrival: bool = True

    def walker(self) -> Walker:
        return self.plain_walker

    def states_and_times(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.is_timed:
            times = trials[:, 1].view(np.float64)
        else:
            times = np.zeros(len(trials))
        return self.states[trials[:, 0]], times


def dynamics_of_chain(passage: FirstPassage, plain: ChainArrays) -> Dynamics:
    chain = passage.chain
    jumps = passage.jumps
    timing = passage.timing
    size = len(passage.terminal)
    rules = rules_for(chain.model, timing.window if timing else None)._replace(may_be_cut=True)
    tables = _Tables(
        states=np.column_stack([chain.packed[passage.extended(np.arange(chain.size))], np.arange(size)]),
        first_moves=jumps.indptr.astype(np.int64),
        targets=jumps.indices.astype(np.int64),
        chances=np.ascontiguousarray(jumps.data),
        leaving=np.ascontiguousarray(passage.leaving) if timing else np.ones(size),
        notes=_notes_of(passage),
        has_loops=bool(timing and chain.discrete),
    )
    return Dynamics(
        successors=_Successors(tables, int(np.diff(jumps.indptr).max())),
        probe=_Probe(tables),
        plain=_PlainRuns(plain.start, plain.walker(np.zeros(0)), tables.states, bool(timing)),
        encoding=encoding_of(chain.layout, _HINTS),
        rules=rules,
        start=tables.states[passage.start].copy(),
        most_changed=len(chain.layout.variables),
        states=tables.states,
    )


def _notes_of(passage: FirstPassage) -> np.ndarray:
    """What a probe would say of each state. Without a clock, a sojourn lasts one unit of time."""
    timing = passage.timing
    gains = passage.gains[:, 0]
    notes = np.zeros((len(gains), _VALUES))
    notes[:, STOP] = passage.terminal
    notes[:, TERMINAL_REWARD] = gains if timing else gains * passage.terminal
    notes[:, RARE_RATE] = timing.rates if timing else gains * ~passage.terminal

    progress = bfs(passage)
    notes[:, DISTANCE] = progress.max() - progress
    unlikeliness = -log_likeliest_path(passage)
    has_way = np.isfinite(unlikeliness)
    notes[:, DISTANCE + 1] = np.where(has_way, unlikeliness, unlikeliness[has_way].max(initial=0))
    return notes
