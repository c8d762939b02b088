"""Where a kernel notes every step that it takes, for figures and explanations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import Pointer, as_word
from bluemoon.support.jit import inlined

ROOT = -1  # the parent of a tree's first record
PARENT, LEVEL, RARE, COMMON, TRIAL = range(5)  # the columns of a record


class Records(NamedTuple):
    """Each record names the one before it on its path, which makes them a forest. `used` holds their number."""

    rows: np.ndarray
    used: np.ndarray

    @classmethod
    def with_room(cls, records: int, words: int) -> "Records":
        """Memory that is never touched costs nothing."""
        return cls(np.empty((records, TRIAL + words), np.int64), np.zeros(1, np.int64))


class Full(Exception):
    """The records have run out."""


@inlined
def append(records: Records, parent: int, level: int, rare: float, common: float, trial: Pointer) -> int:
    """Returns the new record's number."""
    number = records.used[0]
    row = records.rows[number]
    records.used[0] = number + 1
    row[PARENT] = parent
    row[LEVEL] = level
    row[RARE] = as_word(rare)
    row[COMMON] = as_word(common)
    for word in range(len(row) - TRIAL):
        row[TRIAL + word] = trial[word]
    return int(number)


@dataclass(frozen=True, eq=False)
class Trace:
    """The records that were written, each after its parent. It is not `complete` if they ran out first."""

    rows: np.ndarray
    complete: bool

    @property
    def parents(self) -> np.ndarray:
        return self.rows[:, PARENT]

    @property
    def levels(self) -> np.ndarray:
        return self.rows[:, LEVEL]

    @property
    def gains(self) -> np.ndarray:
        return self.rows[:, RARE:TRIAL].view(np.float64)

    @property
    def trials(self) -> np.ndarray:
        return self.rows[:, TRIAL:]

    def roots_and_depths(self) -> tuple[np.ndarray, np.ndarray]:
        """For each record, the first of its tree, and how many lead up to and include it."""
        first = self.parents == ROOT
        above = np.where(first, np.arange(len(first)), self.parents)
        depths = (~first).astype(np.int64)
        while not first[above].all():
            depths = depths + depths[above]
            above = above[above]
        return above, depths + 1
