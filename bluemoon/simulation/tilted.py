"""What the methods of importance sampling have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from bluemoon.simulation.records import Records
from bluemoon.simulation.walker import Pause

# What follows the state's words in a trial, before whatever else a method keeps there. Both are the bits of doubles.
WEIGHT, TIME = range(2)


class TiltedSimulator(ABC):
    """A simulator that takes moves more or less often than the model does, and makes up for that with weights.

    It can be pickled. `method` is its name in a result. A step costs as much as `step_cost` steps of RESTART on a
    chain.
    """

    method: str
    step_cost: float

    @property
    def portable(self) -> TiltedSimulator:
        """What another machine needs to draw samples."""
        return self

    @property
    @abstractmethod
    def trial_words(self) -> int:
        """The length of a trial in a record."""

    @property
    @abstractmethod
    def state_words(self) -> int:
        """The length of the state at the beginning of a trial, which its weight and time follow."""

    @abstractmethod
    def draw(self, samples: int, key: object, pause: Pause, records: Records | None = None) -> np.ndarray:
        """Draw samples from the random stream named `key`, and return a row with the two gains of each.

        Past MOST_SLOTS samples, several add up in each row. Steps are noted in `records`, if given.
        """
