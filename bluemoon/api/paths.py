"""Sample paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from bluemoon.language.checked import HIDDEN

if TYPE_CHECKING:
    import numpy as np

    from bluemoon.api.backend import Backend
    from bluemoon.monitor import Monitor


@dataclass(frozen=True, eq=False)
class SamplePath:
    """One run: it enters the state `states[k]` at `times[k]`. `path["x"]` is the column of one variable."""

    variables: tuple[str, ...]
    times: np.ndarray
    states: np.ndarray

    def __getitem__(self, variable: str) -> np.ndarray:
        return dict(zip(self.variables, self.states.T, strict=True))[variable]


def sample_path(backend: Backend, steps: int, time: float, seed: int, monitor: Monitor) -> SamplePath:
    """From one of the initial states, chosen at random."""
    from bluemoon.estimation.paths import path_on_chain, path_on_model

    names = tuple(variable.name for variable in backend.model.variables if variable.module != HIDDEN)
    if backend.has_commands:
        times, states = path_on_model(backend.successors, steps, time, seed, monitor)
        return SamplePath(names, times, states[:, : len(names)])
    return SamplePath(names, *path_on_chain(backend.chain(monitor), steps, time, seed))
