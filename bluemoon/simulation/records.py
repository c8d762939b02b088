"""Where a kernel notes every step that it takes, for figures and explanations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import Pointer, as_word
from bluemoon.support.jit import inlined

ROOT = -1  # the parent of a tree's first record
# The columns of a record.
(
    PARENT,  # the number of the record before it on its path
    LEVEL,  # after the step, or END
    RARE,  # the bits of the step's rare gain
    COMMON,  # the bits of its second gain, whichever meaning that has
    TRIAL,  # where the trial's words begin
) = range(5)


class Records(NamedTuple):
    """Room for records, one in each row. Each names the one before it on its path, which makes them a forest.

    `used[0]` is the number of those that have been written.
    """

    rows: np.ndarray
    used: np.ndarray

    @classmethod
    def with_room(cls, records: int, words: int) -> "Records":
        """Make room for so many records of trials of so many words. Memory that is never touched costs nothing."""
        return cls(
            rows=np.empty((records, TRIAL + words), np.int64),
            used=np.zeros(1, np.int64),
        )


NO_RECORDS = Records.with_room(0, 0)  # for a kernel that is to write none


class Full(Exception):
    """The records have run out."""


@inlined
def append(records: Records, parent: int, level: int, rare: float, common: float, trial: Pointer) -> int:
    """Write one more record, and return its number. The caller makes sure that there is room."""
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
        """The rare and the second gain of each record, in two columns."""
        return self.rows[:, RARE:TRIAL].view(np.float64)

    @property
    def trials(self) -> np.ndarray:
        return self.rows[:, TRIAL:]

    def roots_and_depths(self) -> tuple[np.ndarray, np.ndarray]:
        """For each record, find the first of its tree, and count the records that lead up to and include it."""
        is_root = self.parents == ROOT
        ancestors = np.where(is_root, np.arange(len(is_root)), self.parents)
        distances = (~is_root).astype(np.int64)
        # Pointer jumping: each round doubles the distance to the ancestor, until that is a root.
        while not is_root[ancestors].all():
            distances = distances + distances[ancestors]
            ancestors = ancestors[ancestors]
        return ancestors, distances + 1
