"""Sample paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np


@dataclass(frozen=True, eq=False)
class SamplePath:
    """One plain run of a model, as `Model.sample_path` returns it.

    The run enters the state ``states[k]`` at ``times[k]``. ``path["x"]`` is the column of the variable x.

    Attributes
    ----------
    variables : tuple of str
        The names of the columns of `states`.
    times : numpy.ndarray
        When each state is entered, beginning with 0. A DTMC counts its steps.
    states : numpy.ndarray
        A row of integers for each state that is entered. A bool is 0 or 1.
    actions : tuple of str
        The action or module of each transition. Only the command line's ``-simpath`` records these.

    Examples
    --------
    >>> path = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 1}).sample_path()
    >>> path.variables, path.states.shape, path["x"].tolist()
    (('x',), (4, 1), [1, 2, 3, 4])
    """

    variables: tuple[str, ...]
    times: np.ndarray
    states: np.ndarray
    actions: tuple[str, ...] = ()

    def __getitem__(self, variable: str) -> np.ndarray:
        """The values that the variable with this name takes along the path."""
        columns = dict(zip(self.variables, self.states.T, strict=True))
        return columns[variable]
