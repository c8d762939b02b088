"""Sample paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np


@dataclass(frozen=True, eq=False)
class SamplePath:
    """One run: it enters the state `states[k]` at `times[k]`. `path["x"]` is the column of one variable.

    Where they are known, `actions` names each transition.
    """

    variables: tuple[str, ...]
    times: np.ndarray
    states: np.ndarray
    actions: tuple[str, ...] = ()

    def __getitem__(self, variable: str) -> np.ndarray:
        return dict(zip(self.variables, self.states.T, strict=True))[variable]
