"""Importance for a small automaton, from the chain that it would be if each clock were exponential with the same mean.

A function of the goal's own modules cannot know that a crowded queue upstream is a step towards the goal. This one can.
"""

from dataclasses import replace

import numpy as np

from bluemoon.chains.builder import GivenUp
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.markovian import markovian_chain
from bluemoon.chains.walks import busiest_state
from bluemoon.errors import Error
from bluemoon.importance.derived import derive
from bluemoon.importance.local import looked_up, valuations
from bluemoon.model.checked import HIDDEN, MONITOR, CheckedModel, Variable
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression
from bluemoon.support.monitor import Monitor

_MOST_VALUATIONS = 200_000  # a larger stand-in chain would take longer to build than it saves
_MOST_TRANSITIONS = 10 * _MOST_VALUATIONS  # the same, for what the valuations do not foretell
_STEPS_PER_UNIT = 20  # of importance, since tables hold integers


def surrogate_importance(
    model: CheckedModel, goal: Expression, safe: Expression | None, monitor: Monitor
) -> Expression | None:
    """Return an importance function for reaching `goal`: within `safe`, or else before a return to the usual state.

    There is none if the model has no clocks, if its stand-in chain is too large, or if that shows no way to the goal.
    """
    shown = [position for position, variable in enumerate(model.variables) if variable.module != HIDDEN]
    if not model.automaton or not shown or valuations(model, frozenset(shown)) > _MOST_VALUATIONS:
        return None
    if any(variable.module == MONITOR for variable in model.variables):  # which the stand-in chain would renumber
        return None
    try:
        stand_in = _with_exponential_clocks(model)
        chain = markovian_chain(stand_in, monitor, lambda found: found.transitions > _MOST_TRANSITIONS)
        goals = chain.values(goal) != 0
        unsafe = np.zeros(chain.size, np.bool_)
        if safe:
            unsafe = chain.values(safe) == 0
    except (Error, GivenUp):
        return None

    importance = _importance_on(chain, goals, unsafe, monitor)
    table = _table_of(importance, chain, [model.variables[position] for position in shown])
    if not table.any():
        return None
    return operation("/", looked_up(model, shown, table.ravel(), goal.place), _STEPS_PER_UNIT)


def _with_exponential_clocks(model: CheckedModel) -> CheckedModel:
    assert model.automaton
    timers = []
    for timer in model.automaton.timers:
        rate = 1 / max(timer.mean, 1e-9)
        timers.append(replace(timer, distribution="exponential", parameters=(rate,)))
    # Races that the real clocks never allow may break the conditions here, and that is no fault of the model.
    automaton = replace(model.automaton, timers=tuple(timers), clashes=frozenset())
    return replace(model, automaton=automaton)


def _importance_on(chain: ExplicitChain, goals: np.ndarray, unsafe: np.ndarray, monitor: Monitor) -> np.ndarray:
    """Return the importance of each state, for runs that end in unsafe states or else in a regeneration state."""
    origin = int(chain.initial[0])
    ends = unsafe
    if not unsafe.any():
        origin, _ = busiest_state(chain.jumps, origin, monitor)
        ends = chain.mask_of(origin)
    passage = FirstPassage.of(chain, origin, ends | goals, goals)
    importance = derive("sweeps", passage, decay=0.0, key=None, monitor=monitor)
    return importance.values[: chain.size]


def _table_of(importance: np.ndarray, chain: ExplicitChain, variables: list[Variable]) -> np.ndarray:
    """Return an array with an axis for each of the chain's first `variables`, and the best importance in each cell."""
    numbers = chain.layout.unpack(chain.packed)[:, : len(variables)]
    offsets = numbers - [variable.low for variable in variables]
    table = np.zeros([variable.high - variable.low + 1 for variable in variables], np.int64)
    np.maximum.at(table, tuple(offsets.T), np.rint(importance * _STEPS_PER_UNIT).astype(np.int64))
    return table
