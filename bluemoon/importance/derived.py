"""The importance functions of an explicit chain, by name."""

from dataclasses import dataclass

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.errors import ModelError, OptionError
from bluemoon.importance.bfs import bfs
from bluemoon.importance.likely import log_likeliest_path
from bluemoon.importance.optimal import log_reaching_probability
from bluemoon.importance.reverse import log_reverse_estimate
from bluemoon.importance.sweeps import log_swept_gain
from bluemoon.model.expressions import Expression
from bluemoon.support.monitor import Monitor

_DECIMALS = 2  # of a logarithm: finer differences are noise


@dataclass(frozen=True, eq=False)
class Importance:
    """A value for each state of a passage, which falls by `decay` with each unit of time. It took `steps`."""

    values: np.ndarray
    decay: float = 0.0
    steps: int = 0


def derive(strategy: str, passage: FirstPassage, decay: float, key: object, monitor: Monitor) -> Importance:
    if strategy == "nosplit":
        return Importance(np.zeros(len(passage.goal)))
    timing = passage.timing
    if strategy == "bfs":
        return Importance(bfs(passage.until_first_goal() if timing else passage))
    reaching = passage.until_first_goal(decay)
    steps = 0
    if strategy == "likely":
        logarithms = log_likeliest_path(reaching)
    elif strategy == "sweeps":
        logarithms = log_swept_gain(reaching if timing else passage, monitor)
    elif strategy == "optimal":
        logarithms = log_reaching_probability(reaching, monitor)
    else:
        assert strategy == "reverse", f"derive() does not know the strategy {strategy!r}"
        logarithms, steps = log_reverse_estimate(reaching, key, monitor)
    if not np.isfinite(logarithms[passage.start]):
        return Importance(np.zeros(len(logarithms)), steps=steps)
    # Under a mild deadline the time passed tells next to nothing.
    hurried = timing and decay * timing.window.end > 1 and timing.window.start < timing.window.end / 2
    values = np.maximum(logarithms - logarithms[passage.start], 0).round(_DECIMALS)
    return Importance(values, decay if hurried else 0.0, steps)


def adhoc(function: Expression | np.ndarray, passage: FirstPassage) -> Importance:
    values = passage.extended(passage.chain.values(function) if isinstance(function, Expression) else function)
    for state in np.flatnonzero(~np.isfinite(values) & ~passage.terminal)[:1]:
        message = f"the importance function is {values[state]} in the state {passage.describe(int(state))}"
        raise ModelError(message, function.place) if isinstance(function, Expression) else OptionError(message)
    return Importance(np.where(np.isfinite(values), values, values[passage.start]))
