"""Weighted paths through a model, in one form whichever kernel made them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


class Unexplainable(Exception):
    """The value cannot be explained. The argument says why."""


@dataclass(frozen=True, eq=False)
class Paths:
    """Some paths, one after another, each of which ends at the moment of its gain.

    `estimation/entries.py` describes the `entries`, whose first `words` are a state. An entry repeats a state if only
    time passes.
    """

    entries: np.ndarray
    words: int
    starts: np.ndarray  # the first entry of each path, and then the number of entries
    weights: np.ndarray  # how much of all gains each path stands for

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
    def firsts(self) -> np.ndarray:
        """The first entry of each path."""
        return self.starts[:-1]

    @property
    def lasts(self) -> np.ndarray:
        """The last entry of each path."""
        return self.starts[1:] - 1

    @property
    def steps(self) -> np.ndarray:
        """The entries that another one of the same path follows."""
        return np.delete(np.arange(len(self.entries)), self.lasts)

    @property
    def end_in_arrival(self) -> np.ndarray:
        """For each path, whether its last entry changes the state."""
        return np.asarray((self.states[self.lasts] != self.states[self.lasts - 1]).any(axis=1))

    @cached_property
    def owners(self) -> np.ndarray:
        """The path of each entry."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def path(self, number: int) -> np.ndarray:
        """The entries of one path."""
        return self.entries[self.starts[number] : self.starts[number + 1]]

    def select(self, chosen: np.ndarray, lengths: np.ndarray | None = None) -> Paths:
        """The `chosen` paths or, given `lengths`, only their first so many entries."""
        if lengths is None:
            lengths = self.lengths[chosen]
        starts = starts_of(lengths)
        shifts = self.firsts[chosen] - starts[:-1]
        positions = np.arange(starts[-1]) + np.repeat(shifts, lengths)
        return Paths(self.entries.take(positions, axis=0), self.words, starts, self.weights[chosen])

    def scaled(self, total: float) -> Paths:
        """The same paths, with weights that add up to this `total`."""
        shares = self.weights / self.weights.max()
        return replace(self, weights=shares * (total / shares.sum()))


def starts_of(lengths: np.ndarray | Sequence[int]) -> np.ndarray:
    """The `starts` of paths with these lengths."""
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def all_of(several: Sequence[Paths]) -> Paths:
    """Several sets of paths as one."""
    return Paths(
        entries=np.concatenate([paths.entries for paths in several]),
        words=several[0].words,
        starts=starts_of(np.concatenate([paths.lengths for paths in several])),
        weights=np.concatenate([paths.weights for paths in several]),
    )
