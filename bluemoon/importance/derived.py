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
    """An importance function on a passage."""

    values: np.ndarray  # for each state
    decay: float = 0.0  # by how much they all fall in each unit of time
    steps: int = 0  # that were simulated to find them


def derive(strategy: str, passage: FirstPassage, decay: float, key: object, monitor: Monitor) -> Importance:
    """Derive an importance function by the named strategy. It is 0 at the start, and nowhere negative.

    `decay` is the rate that `best_decay` finds, and `key` names the random numbers of a strategy that simulates.
    """
    if strategy == "nosplit":
        return Importance(np.zeros(len(passage.goal)))
    if strategy == "bfs":
        untimed = passage.until_first_goal() if passage.timing else passage
        return Importance(bfs(untimed))

    # The other strategies give the logarithm of a guess at each state's chance of the goal.
    reaching = passage.until_first_goal(decay)
    steps = 0
    if strategy == "likely":
        logarithms = log_likeliest_path(reaching)
    elif strategy == "sweeps":
        logarithms = log_swept_gain(reaching if passage.timing else passage, monitor)
    elif strategy == "optimal":
        logarithms = log_reaching_probability(reaching, monitor)
    else:
        assert strategy == "reverse", f"derive() does not know the strategy {strategy!r}"
        logarithms, steps = log_reverse_estimate(reaching, key, monitor)

    at_start = logarithms[passage.start]
    if not np.isfinite(at_start):
        return Importance(np.zeros(len(logarithms)), steps=steps)
    return Importance(
        values=np.maximum(logarithms - at_start, 0).round(_DECIMALS),
        decay=decay if _is_hurried(passage, decay) else 0.0,
        steps=steps,
    )


def _is_hurried(passage: FirstPassage, decay: float) -> bool:
    """Tell whether importance should fall with time. Under a mild deadline the time passed tells next to nothing."""
    if not passage.timing:
        return False
    window = passage.timing.window
    opens_early = window.start < window.end / 2
    return decay * window.end > 1 and opens_early


def adhoc(function: Expression | np.ndarray, passage: FirstPassage) -> Importance:
    """Take the user's importance function: an expression, or a value for each state of the chain.

    It must be finite, except in states where runs end.
    """
    if isinstance(function, Expression):
        values = passage.extended(passage.chain.values(function))
    else:
        values = passage.extended(function)
    is_finite = np.isfinite(values)
    is_wrong = ~is_finite & ~passage.terminal
    if is_wrong.any():
        state = int(np.argmax(is_wrong))
        message = f"the importance function is {values[state]} in the state {passage.describe(state)}"
        if isinstance(function, Expression):
            raise ModelError(message, function.place)
        raise OptionError(message)
    return Importance(np.where(is_finite, values, values[passage.start]))
