"""Whether runs can stray for long, where a model is too rich for a sketch to tell.

A long-lived mode is a place where the model's drift comes to rest. Plain runs from outposts find such a place without
having to cross the barrier before it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.estimation.traps import LONG_RUN
from bluemoon.plans.settling import Spend, long_run, run_from
from bluemoon.scouting.outposts import outposts
from bluemoon.simulation.model_walker import NO_LIMIT, ModelSimulator
from bluemoon.simulation.walker import WalkFailed

_FIRST_STEPS = 256  # of a run from an outpost, within which most are back
_MOST_STEPS = 2**22  # of such a run while it keeps getting nearer, which is a fraction of a second
_LOOKS = 64  # at a stretch of a run


class _Range(NamedTuple):
    """The least and the greatest value of each variable, and of how far they all are from the `centre`."""

    layout: Layout
    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, layout: Layout, states: np.ndarray) -> "_Range":
        values = layout.unpack(states)
        centre = np.median(values, axis=0)
        measures = _measures(values, centre)
        return cls(layout, centre, measures.min(axis=0), measures.max(axis=0))

    def excess(self, states: np.ndarray) -> np.ndarray:
        """How far each of the states lies outside."""
        measures = _measures(self.layout.unpack(states), self.centre)
        return np.asarray(np.abs(measures - measures.clip(self.low, self.high)).sum(axis=1))


def _measures(values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.column_stack([values, np.abs(values - centre).sum(axis=1)])


def can_stray(problem: ModelProblem, may_linger: bool, spend: Spend) -> bool:
    """Whether a run from some outpost neither ends nor gets back to the usual states.

    Unless runs `may_linger` among those, they have to end.
    """
    assert isinstance(problem.function, SuccessorFunction)
    rules = problem.rules._replace(limit=NO_LIMIT, may_be_cut=False)
    simulator = replace(problem, rules=rules).compiled
    try:
        trials = long_run(simulator, spend) if may_linger else simulator.start[None]
        usual = _Range.of(problem.layout, trials[len(trials) // 4 :: len(trials) // 8192 + 1])
        states = outposts(problem.function, simulator, lambda: spend(0))
        return not all(_comes_back(simulator, state, usual, may_linger, spend) for state in states)
    except WalkFailed:  # a state with no way out, or a fault that a real run will report if it gets there
        return True


def _comes_back(simulator: ModelSimulator, state: np.ndarray, usual: _Range, may_linger: bool, spend: Spend) -> bool:
    """A run is given up when a long stretch of it is no nearer on average than the one before."""
    steps = _FIRST_STEPS
    taken = 0
    excess = np.inf
    while taken < _MOST_STEPS:
        run = run_from(simulator, state, steps, ("straying", taken), spend)
        excesses = usual.excess(run.trials[:: len(run.trials) // _LOOKS + 1])
        if run.complete or (may_linger and not excesses.all()):
            return True
        if steps >= LONG_RUN and excesses.mean() >= excess:
            return False
        excess = excesses.mean() if steps >= LONG_RUN else np.inf
        state = run.trials[-1, : simulator.words]
        taken += len(run.trials)
        steps = min(4 * steps, 4 * LONG_RUN)
    return False
