"""Weighted paths through a model, in one form whichever kernel made them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.simulation import model_walker, tilted
from bluemoon.simulation.tilted import TiltedSimulator

AnyProblem = ChainProblem | ModelProblem
# What follows the state's words in an entry: when the state was reached; the same once an automaton has moved the
# origin of time; and when each clock that has an age was set.
ARRIVED, ENTERED, SETTINGS = range(3)


class Unexplainable(Exception):
    """The argument says why."""


@dataclass(frozen=True, eq=False)
class Paths:
    """Path k has the entries from `starts[k]` up to the next start. An entry repeats a state if only time passes.

    A path ends at the moment of its gain. The `weights` say how much of all gains each stands for.
    """

    entries: np.ndarray
    words: int
    starts: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def states(self) -> np.ndarray:
        return self.entries[:, : self.words]

    @property
    def times(self) -> np.ndarray:
        return self.entries[:, self.words :].view(np.float64)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def lasts(self) -> np.ndarray:
        return self.starts[1:] - 1

    @property
    def steps(self) -> np.ndarray:
        """The entries that another follows."""
        return np.delete(np.arange(len(self.entries)), self.lasts)

    @cached_property
    def owners(self) -> np.ndarray:
        """The path of each entry."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def path(self, number: int) -> np.ndarray:
        return self.entries[self.starts[number] : self.starts[number + 1]]

    def select(self, chosen: np.ndarray, lengths: np.ndarray | None = None) -> Paths:
        """Some paths, or only their first so many entries."""
        lengths = self.lengths[chosen] if lengths is None else lengths
        starts = starts_of(lengths)
        positions = np.arange(starts[-1]) + np.repeat(self.starts[:-1][chosen] - starts[:-1], lengths)
        return Paths(self.entries.take(positions, axis=0), self.words, starts, self.weights[chosen])

    def scaled(self, total: float) -> Paths:
        shares = self.weights / self.weights.max()
        return replace(self, weights=shares * (total / shares.sum()))


def starts_of(lengths: np.ndarray | Sequence[int]) -> np.ndarray:
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def all_of(several: Sequence[Paths]) -> Paths:
    entries = np.concatenate([p.entries for p in several])
    weights = np.concatenate([p.weights for p in several])
    return Paths(entries, several[0].words, starts_of(np.concatenate([p.lengths for p in several])), weights)


def entries_of(problem: AnyProblem, trials: np.ndarray, simulator: TiltedSimulator | None) -> np.ndarray:
    """`trials` are those of this tilted `simulator` or else of RESTART, in the order of their paths."""
    are_weighted = simulator is not None
    if isinstance(problem, ChainProblem):
        passage = problem.passage
        words = simulator.state_words if simulator else 1  # the last of which is the state's number
        numbers = np.where(trials[:, words - 1] < passage.chain.size, trials[:, words - 1], passage.origin)
        if passage.timing:
            times = trials[:, words + tilted.TIME * are_weighted]
        else:
            times = np.zeros(len(trials), np.int64)
        return np.column_stack([passage.chain.packed.take(numbers, axis=0), times, times])
    words = problem.layout.words
    if not isinstance(problem.function, Clockwork):
        time = words + (tilted.TIME if are_weighted else model_walker.TIME)
        return trials.take([*range(words), time, time], axis=1)
    aged = len(problem.function.aged)
    if are_weighted:
        arrived = words + aged + 1 + tilted.TIME
        entered = arrived if problem.rules.timed else words + aged
        return trials.take([*range(words), arrived, entered, *range(words, words + aged)], axis=1)
    time = words + model_walker.TIME
    first = words + model_walker.EXTRA_WORDS
    entries = trials.take([*range(words), time, time, *range(first, first + 2 * aged, 2)], axis=1)
    times = entries[:, words:].view(np.float64)
    if aged:  # where the origin has moved, the settings tell how far
        times[1:, ARRIVED] += (times[:-1, SETTINGS:] - times[1:, SETTINGS:]).max(axis=1).clip(0)
    return entries
