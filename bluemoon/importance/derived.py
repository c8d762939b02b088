"""The importance functions of an explicit chain, by name."""

from dataclasses import dataclass

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.errors import ModelError, OptionError
from bluemoon.importance.bfs import bfs
from bluemoon.importance.likely import log_likeliest_path
from bluemoon.importance.optimal import log_reaching_probability
from bluemoon.importance.reverse import log_reverse_estimate
from bluemoon.importance.sweeps import log_swept_gain
from bluemoon.model.expressions import Expression
from bluemoon.monitor import Monitor

_DECIMALS = 2  # of a logarithm: finer differences are noise


@dataclass(frozen=True, eq=False)
class Importance:
    """A value for each state of an excursion, which falls by `decay` with each unit of time. It took `steps`."""

    values: np.ndarray
    decay: float = 0.0
    steps: int = 0


def derive(strategy: str, excursion: Excursion, decay: float, key: object, monitor: Monitor) -> Importance:
    if strategy == "nosplit":
        return Importance(np.zeros(len(excursion.goal)))
    timing = excursion.timing
    if strategy == "bfs":
        return Importance(bfs(excursion.until_first_goal() if timing else excursion))
    reaching, steps = excursion.until_first_goal(decay), 0
    if strategy == "likely":
        logarithms = log_likeliest_path(reaching)
    elif strategy == "sweeps":
        logarithms = log_swept_gain(reaching if timing else excursion, monitor)
    elif strategy == "optimal":
        logarithms = log_reaching_probability(reaching, monitor)
    else:
        assert strategy == "reverse", f"derive() does not know the strategy {strategy!r}"
        logarithms, steps = log_reverse_estimate(reaching, key, monitor)
    if not np.isfinite(logarithms[excursion.start]):
        return Importance(np.zeros(len(logarithms)), steps=steps)
    # Under a mild deadline the time passed tells next to nothing.
    hurried = timing and decay * timing.window.end > 1 and timing.window.start < timing.window.end / 2
    values = np.maximum(logarithms - logarithms[excursion.start], 0).round(_DECIMALS)
    return Importance(values, decay if hurried else 0.0, steps)


def adhoc(function: Expression | np.ndarray, excursion: Excursion) -> Importance:
    values = excursion.extended(excursion.chain.values(function) if isinstance(function, Expression) else function)
    for state in np.flatnonzero(~np.isfinite(values) & ~excursion.terminal)[:1]:
        message = f"the importance function is {values[state]} in the state {excursion.describe(int(state))}"
        raise ModelError(message, function.place) if isinstance(function, Expression) else OptionError(message)
    return Importance(np.where(np.isfinite(values), values, values[excursion.start]))
