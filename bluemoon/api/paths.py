"""Sample paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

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
    import numpy as np

    from bluemoon.chains.excursion import Excursion
    from bluemoon.importance.derived import Importance
    from bluemoon.language.measures import Window
    from bluemoon.simulation.alias import alias_table
    from bluemoon.simulation.chain_walkers import ChainCourse
    from bluemoon.simulation.restart import NO_SPLITTING
    from bluemoon.simulation.tracing import trace

    chain = backend.chain(monitor)
    origin, nothing = int(np.random.default_rng(seed).choice(chain.initial)), np.zeros(chain.size)
    excursion = Excursion.of(chain, origin, nothing > 0, nothing).timed(Window(0, min(time, 1e300)))
    course = ChainCourse(excursion, alias_table(excursion.jumps), Importance(np.zeros(len(excursion.terminal))))
    traced = trace(course, NO_SPLITTING, 1, steps, seed)
    states, times = traced.trials[traced.levels == 0].T
    variables = tuple(variable.name for variable in chain.layout.variables)
    return SamplePath(
        variables, np.append(0.0, times.view(np.float64)), chain.layout.unpack(chain.packed[np.append(origin, states)])
    )
