"""Moves that no pilot has taken.

A value function knows nothing of a variable that has never changed, such as the flag of a rare breakdown. It may then
underrate the move that sets it so much that no particle ever takes that. So each such kind of move is tried on purpose.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.compiler.calls import list_flips
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.equations import equations_at
from bluemoon.learning.particle import ARRIVED, RECORD
from bluemoon.learning.scaling import survey_of
from bluemoon.learning.simulator import STARTS_PER_PARTICLE, Workspace
from bluemoon.learning.stencils import LEAVING, StencilMaker
from bluemoon.simulation.records import ROOT
from bluemoon.support.jit import kernel

DETOUR_SIZE = 16  # particles that try one detour. They are few, since there may be many detours to try
_TARGETS = STARTS_PER_PARTICLE * DETOUR_SIZE  # of one kind of move, from which those particles are drawn


class Detour(NamedTuple):
    """A kind of move, as a sample of moves that all change the same input."""

    particles: np.ndarray  # one just after each of the moves
    flows: np.ndarray  # for each particle, the number of such moves of a real run that it stands for
    changed_input: int

    @property
    def flow(self) -> float:
        """About how often a real run takes this kind of move."""
        return float(self.flows.sum())


@kernel
def _take(maker: StencilMaker, particles: np.ndarray, transition_numbers: np.ndarray) -> None:
    """Change the state of each particle by that one of its transitions which has the given number."""
    for number in range(len(particles)):
        state = particles[number, : maker.words]
        list_flips(address=maker.successors, discrete=False, state=state, rows=maker.transitions)
        for word in range(maker.words):
            state[word] ^= maker.transitions[transition_numbers[number], word]


def detours_from(dynamics: Dynamics, workspace: Workspace, particles: np.ndarray, visits: np.ndarray) -> list[Detour]:
    """Return a detour for each input in which all the particles agree, and which some move out of their states changes.

    Each particle stands for so many `visits` of a real run.
    """
    encoding = dynamics.encoding
    equations = equations_at(dynamics, workspace, particles)
    count = equations.count_of_states
    if not count:
        return []
    is_fixed = np.ptp(survey_of(equations, encoding).inputs, axis=0) == 0

    # For each move: the particle that it starts from, and how often a real run takes it.
    stencils = equations.stencils
    rows, changes = stencils.changes_of_moves(count, encoding.size)
    sources = np.searchsorted(stencils.first_rows[:count], rows, side="right") - 1
    source_visits = visits[sources] * (len(visits) / count)  # they also stand for the particles without an equation
    flows = source_visits * stencils.rates[rows] / stencils.facts[sources, LEAVING]

    by_input = sparse.csc_array(changes)
    by_input.eliminate_zeros()
    detours = []
    for number in np.flatnonzero(is_fixed & encoding.plain_inputs(encoding.size)):
        moves = by_input.indices[by_input.indptr[number] : by_input.indptr[number + 1]]
        if not flows[moves].any():
            continue
        # Targets are picked evenly through the flow, so that each stands for an equal part of it.
        cumulative_flows = np.cumsum(flows[moves])
        flow = cumulative_flows[-1]
        points = (np.arange(_TARGETS) + 0.5) / _TARGETS * flow
        chosen = moves[np.searchsorted(cumulative_flows, points)]

        targets = particles[sources[chosen]]
        _take(workspace.maker, targets, stencils.transition_numbers[rows[chosen]])
        targets[:, dynamics.words + ARRIVED] = True
        targets[:, dynamics.words + RECORD] = ROOT
        detours.append(Detour(particles=targets, flows=np.full(_TARGETS, flow / _TARGETS), changed_input=int(number)))
    return detours
