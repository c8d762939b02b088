"""Sparing the probe where a state has many moves, and its distance from the goal is a plain sum.

The distance of a move's target then follows from the variables that the move changes. Should it not, in some state
that was not tried, only the tilt suffers: a particle is probed on arrival in any case.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bluemoon.learning.derivatives import Equations
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.inputs import ABOVE_BOTTOM, BELOW_TOP, FIRST_HINT, GROUP

_MANY_MOVES = 24  # with fewer, probing their targets is a small part of a step
_EXACT = 1e-3  # of the largest change of the distance, since the inputs have only single precision
_DIGITS = 5  # of a slope, so that whole distances stay whole, and their logarithms can be looked up
_MARGIN = 1.5  # times that change, within which a move might reach the goal


def with_shortcut(dynamics: Dynamics, equations: Equations) -> Dynamics:
    """The same dynamics, with slopes for the distance if those fit all moves in the equations."""
    encoding = dynamics.encoding
    moves, changes = equations.stencils.changes_of_moves(equations.count_of_states, encoding.size)
    if len(moves) <= _MANY_MOVES * equations.count_of_states or encoding.hints > 1:
        return dynamics
    distances = changes[:, [FIRST_HINT]].toarray().ravel()

    is_term = np.arange(changes.shape[1]) >= FIRST_HINT + GROUP
    is_term[encoding.counts + ABOVE_BOTTOM] = False
    is_term[encoding.counts + BELOW_TOP] = False
    terms = changes @ sparse.diags_array(is_term.astype(np.float64))
    slopes = sparse.linalg.lsqr(terms, distances, atol=1e-8, btol=1e-8, iter_lim=200)[0]
    slopes = slopes.round(_DIGITS)
    largest = float(np.abs(distances).max())
    if not np.abs(terms @ slopes - distances).max() < _EXACT * largest:
        return dynamics
    return replace(dynamics, slopes=slopes, sight=_MARGIN * largest)
