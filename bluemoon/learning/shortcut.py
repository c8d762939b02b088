"""Sparing the probe where a state has many moves, and its distance from the goal is a plain sum.

The distance of a move's target then follows from the variables that the move changes. Should it not, in some state
that was not tried, only the tilt suffers: a particle is probed on arrival in any case.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.equations import Equations
from bluemoon.learning.inputs import FIRST_HINT

_MANY_MOVES = 24  # with fewer, probing their targets is a small part of a step
_EXACT = 1e-3  # of the largest change of the distance, since the inputs have only single precision
_DIGITS = 5  # of a slope, so that whole distances stay whole, and their logarithms can be looked up
_MARGIN = 1.5  # times the largest change of the distance, within which a move might reach the goal


def with_shortcut(dynamics: Dynamics, equations: Equations) -> Dynamics:
    """Return the dynamics with slopes for the distance, if those pay and fit all moves in the equations."""
    encoding = dynamics.encoding
    moves, changes = equations.stencils.changes_of_moves(equations.count_of_states, encoding.size)
    has_many_moves = len(moves) > _MANY_MOVES * equations.count_of_states
    if not has_many_moves or encoding.hints > 1:  # any further hint needs the probe anyway
        return dynamics

    changes_of_distance = changes[:, [FIRST_HINT]].toarray().ravel()
    is_term = encoding.plain_inputs(changes.shape[1])
    changes_of_terms = changes @ sparse.diags_array(is_term.astype(np.float64))
    solution, *_ = sparse.linalg.lsqr(changes_of_terms, changes_of_distance, atol=1e-8, btol=1e-8, iter_lim=200)
    slopes = solution.round(_DIGITS)

    largest_change = float(np.abs(changes_of_distance).max())
    largest_error = np.abs(changes_of_terms @ slopes - changes_of_distance).max()
    if largest_error < _EXACT * largest_change:
        return replace(dynamics, slopes=slopes, sight=_MARGIN * largest_change)
    return dynamics
