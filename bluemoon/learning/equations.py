"""The Bellman equations of many states at once, as a fit needs them."""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.particle import ARRIVED
from bluemoon.learning.simulator import Workspace
from bluemoon.learning.stencils import Horizon, StencilMaker, Stencils, make_stencil
from bluemoon.simulation.tilted import TIME
from bluemoon.support.jit import kernel

_MOST_ROWS = 200_000  # of all the stencils. A fit passes over them twenty times, at about 30 ns each
_CHANGES_PER_ROW = 8  # on average at most, which is 130 bytes


class Equations(NamedTuple):
    """The Bellman equations of some states, each in the form of its stencil."""

    stencils: Stencils
    count_of_states: int
    horizon: Horizon
    discrete: bool  # whether the model is a DTMC
    tilts: np.ndarray  # room for a number for each row of the stencils


@kernel
def _make_stencils(maker: StencilMaker, particles: np.ndarray, stencils: Stencils, most_changes: int) -> int:
    """Write the stencils of the particles, and return their number. One stencil has at most `most_changes` entries.

    It stops early if the room runs out, or at a state with a fault.
    """
    for number in range(len(particles)):
        own_row = stencils.first_rows[number]
        has_room_for_rows = own_row + len(maker.transitions) < len(stencils.rates)
        has_room_for_changes = stencils.first_changes[own_row] + most_changes < len(stencils.changes.inputs)
        if not (has_room_for_rows and has_room_for_changes):
            return number
        particle = particles[number]
        time = as_double(particle[maker.words + TIME])
        has_arrived = particle[maker.words + ARRIVED] != 0
        transitions = make_stencil(maker, particle, time, has_arrived, stencils, number)
        if transitions < 0:
            return number
    return len(particles)


def equations_at(dynamics: Dynamics, workspace: Workspace, particles: np.ndarray) -> Equations:
    """Return the equations of as many of the particles' states as are affordable, from the first on."""
    maker = workspace.maker
    most_changes = dynamics.most_changes(maker)
    rows = _MOST_ROWS + len(maker.transitions)
    stencils = Stencils.with_room(
        stencils=len(particles),
        rows=rows,
        changes=_CHANGES_PER_ROW * _MOST_ROWS + most_changes,
    )
    count = _make_stencils(maker, np.ascontiguousarray(particles), stencils, most_changes)
    return Equations(
        stencils=stencils,
        count_of_states=count,
        horizon=maker.horizon,
        discrete=maker.rules.bounds.discrete,
        tilts=np.empty(rows),
    )
