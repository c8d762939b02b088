"""What the methods of importance sampling have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from bluemoon.simulation.records import Records
from bluemoon.simulation.walker import Pause

# What follows the state's words in a trial, before whatever else a method keeps there.
WEIGHT, TIME = range(2)


class TiltedSimulator(ABC):
    """It takes moves more or less often than the model does, and makes up for that with weights. It can be pickled.

    `method` is its name in a result. A step costs as much as `step_cost` steps of RESTART on a chain.
    """

    method: str
    step_cost: float

    @property
    def portable(self) -> TiltedSimulator:
        return self

    @property
    @abstractmethod
    def trial_words(self) -> int:
        """The length of a trial in a record."""

    @property
    @abstractmethod
    def state_words(self) -> int:
        """Those at the beginning of a trial, which its weight and time follow."""

    @abstractmethod
    def draw(self, samples: int, key: object, pause: Pause, records: Records | None = None) -> np.ndarray:
        """The two gains of each sample. Past MOST_SLOTS samples, several add up in each row."""
