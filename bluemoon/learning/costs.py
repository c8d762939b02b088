"""What the steps of particles cost. The unit is a step of RESTART on a chain, so that every machine decides alike."""

import math
from typing import NamedTuple

from bluemoon.compiler.routine import OPERATIONS_PER_CHAIN_STEP
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.equations import Equations

_STEP_COST = 15  # of any full step
_TIME_COST = 15  # on top of that, if the value depends on the time
_MOVE_COST = 1.5  # for each move that a full step looks at
_CHANGE_COST = 0.8  # for each variable or hint that one of those moves changes
_GLIDE_COST = 16  # of any step of a glide
_GLIDE_MOVE_COST = 0.7  # for each move that it looks at
_LONE_TILT = 2  # times the cost of a tilt in a stencil, where the processor works on several at once


class StepCosts(NamedTuple):
    """The costs of what a particle does, in the states of one problem."""

    full: float  # a full step
    glide: float  # a step of a glide
    tilt: float  # working out a tilt during a glide

    def mean(self, steps: float, new_tilts: float) -> float:
        """Return the mean cost of so many steps, of which the first is full and the others need so many new tilts."""
        glide_steps = steps + 1  # one is the full step, but beginning the glide costs about two more
        return (self.full + glide_steps * self.glide + new_tilts * self.tilt) / steps


def step_costs_of(dynamics: Dynamics, equations: Equations) -> StepCosts:
    """Estimate the costs in states like those of the equations."""
    states = max(equations.count_of_states, 1)
    rows = equations.stencils.first_rows[equations.count_of_states]
    moves = rows / states
    changes = equations.stencils.first_changes[rows] / states

    probe_cost = dynamics.probe.operations / OPERATIONS_PER_CHAIN_STEP
    probes = moves if dynamics.sight == math.inf else 1
    fixed_cost = _STEP_COST
    if equations.horizon.scale:
        fixed_cost += _TIME_COST
    cost_of_one_tilt = _MOVE_COST + _CHANGE_COST * changes / max(moves, 1) + probe_cost
    return StepCosts(
        full=float(fixed_cost + _MOVE_COST * moves + _CHANGE_COST * changes + probes * probe_cost),
        glide=float(_GLIDE_COST + _GLIDE_MOVE_COST * moves + probe_cost),
        tilt=float(_LONE_TILT * cost_of_one_tilt),
    )
