"""Importance for a small automaton, from the chain that it would be if each clock were exponential with the same mean.

A function of the goal's own modules cannot know that a crowded queue upstream is a step towards the goal. This one can.
"""

from dataclasses import replace

import numpy as np

from bluemoon.chains.builder import GivenUp
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.markovian import markovian_chain
from bluemoon.chains.walks import busiest_state
from bluemoon.errors import Error
from bluemoon.importance.derived import derive
from bluemoon.importance.local import looked_up, valuations
from bluemoon.model.checked import HIDDEN, CheckedModel
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression
from bluemoon.support.monitor import Monitor

_MOST_VALUATIONS = 200_000  # a larger stand-in chain would take longer to build than it saves
_MOST_TRANSITIONS = 2_000_000  # the same, for what the valuations do not foretell
_STEPS_PER_UNIT = 20  # tables hold integers


def surrogate_importance(
    model: CheckedModel, goal: Expression, safe: Expression | None, monitor: Monitor
) -> Expression | None:
    """Towards `goal`, within `safe` or else before the chain returns to its usual state. None if it is too large."""
    shown = [position for position, variable in enumerate(model.variables) if variable.module != HIDDEN]
    if not model.automaton or not shown or valuations(model, frozenset(shown)) > _MOST_VALUATIONS:
        return None
    try:
        timers = tuple(
            replace(t, distribution="exponential", parameters=(1 / max(t.mean, 1e-9),)) for t in model.automaton.timers
        )
        # Races that the real clocks never allow may break the conditions here, and that is no fault of the model.
        twin = replace(model, automaton=replace(model.automaton, timers=timers, clashes=frozenset()))
        chain = markovian_chain(twin, monitor, lambda found: found.transitions > _MOST_TRANSITIONS)
        goals = chain.values(goal) != 0
        ends = chain.values(safe) == 0 if safe else np.zeros(chain.size, np.bool_)
    except (Error, GivenUp):
        return None
    origin = int(chain.initial[0])
    if not ends.any():
        origin = busiest_state(chain.jumps, origin, monitor)[0]
        ends = chain.mask_of(origin)
    values = derive("sweeps", FirstPassage.of(chain, origin, ends | goals, goals), 0.0, None, monitor).values[
        : chain.size
    ]
    variables = [model.variables[position] for position in shown]
    offsets = chain.layout.unpack(chain.packed)[:, : len(shown)] - [variable.low for variable in variables]
    table = np.zeros([variable.high - variable.low + 1 for variable in variables], np.int64)
    np.maximum.at(table, tuple(offsets.T), np.rint(values * _STEPS_PER_UNIT).astype(np.int64))
    if table.any():
        return operation("/", looked_up(model, shown, table.ravel(), goal.place), _STEPS_PER_UNIT)
    return None
