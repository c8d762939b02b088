"""Moves that no pilot has taken.

A value function knows nothing of a variable that has never changed, such as the flag of a rare breakdown. It may then
underrate the move that sets it so much that no particle ever takes that. So each such kind of move is tried on purpose.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.compiler.calls import list_flips
from bluemoon.learning.census import equations_at
from bluemoon.learning.derivatives import spread_of
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.inputs import ABOVE_BOTTOM, BELOW_TOP, FIRST_HINT, GROUP
from bluemoon.learning.particle import ARRIVED, RECORD
from bluemoon.learning.simulator import Workspace
from bluemoon.learning.stencils import LEAVING, StencilMaker
from bluemoon.simulation.records import ROOT
from bluemoon.support.jit import kernel

_MOST_TARGETS = 64  # of one kind of move, which is several for each particle that tries it


class Detour(NamedTuple):
    """Particles just after moves that have `changed` the same input. A real run takes each about so many `times`."""

    particles: np.ndarray
    times: np.ndarray
    changed: int

    @property
    def flow(self) -> float:
        return float(self.times.sum())


@kernel
def _take(maker: StencilMaker, particles: np.ndarray, successors: np.ndarray) -> None:
    for number in range(len(particles)):
        list_flips(maker.successors, False, particles[number, : maker.words], maker.rows)
        for word in range(maker.words):
            particles[number, word] ^= maker.rows[successors[number], word]


def detours_from(
    dynamics: Dynamics, workspace: Workspace, particles: np.ndarray, visits: np.ndarray
) -> Iterator[Detour]:
    """Those that change an input in which all the particles agree. Each stands for so many `visits` of a run."""
    encoding = dynamics.encoding
    equations = equations_at(dynamics, workspace, particles)
    count = equations.count_of_states
    if not count:
        return
    is_fixed = np.ptp(spread_of(equations, encoding).inputs, axis=0) == 0
    is_fixed[: FIRST_HINT + GROUP] = False
    is_fixed[encoding.counts + ABOVE_BOTTOM] = False
    is_fixed[encoding.counts + BELOW_TOP] = False

    stencils = equations.stencils
    moves, changes = stencils.changes_of_moves(count, encoding.size)
    sources = np.searchsorted(stencils.first_rows[:count], moves, side="right") - 1
    times = visits[sources] * (len(visits) / count) * stencils.rates[moves] / stencils.facts[sources, LEAVING]
    by_input = sparse.csc_array(changes)
    by_input.eliminate_zeros()
    for number in np.flatnonzero(is_fixed):
        kind = by_input.indices[by_input.indptr[number] : by_input.indptr[number + 1]]
        if not times[kind].any():
            continue
        # Evenly through the flow, so that each target stands for an equal part of it.
        flow = np.cumsum(times[kind])
        chosen = kind[np.searchsorted(flow, (np.arange(_MOST_TARGETS) + 0.5) / _MOST_TARGETS * flow[-1])]
        targets = particles[sources[chosen]]
        _take(workspace.maker, targets, stencils.successors[moves[chosen]])
        targets[:, dynamics.words + ARRIVED] = True
        targets[:, dynamics.words + RECORD] = ROOT
        yield Detour(targets, np.full(_MOST_TARGETS, flow[-1] / _MOST_TARGETS), int(number))
