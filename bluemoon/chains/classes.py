"""The communicating classes of a chain, with their periods."""

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import components, distances, sources_of, with_short_indices
from bluemoon.values import CommunicatingClass


def classes_of(chain: ExplicitChain) -> list[CommunicatingClass]:
    """List the classes in the order of their first states."""
    class_of = components(chain.matrix, np.ones(chain.size, np.bool_)).labels(chain.size)
    _, first_states = np.unique(class_of, return_index=True)
    states_by_class = np.argsort(class_of, kind="stable")
    class_ends = np.cumsum(np.bincount(class_of))
    members = np.split(states_by_class, class_ends[:-1])
    are_closed = chain.bottoms[first_states] >= 0
    if chain.discrete:
        periods = _periods(chain, class_of, first_states)
    else:
        periods = np.ones(len(first_states), np.int64)
    classes = []
    for number in np.argsort(first_states).tolist():
        period = int(periods[number]) or None
        classes.append(CommunicatingClass(members[number].tolist(), closed=bool(are_closed[number]), period=period))
    return classes


def _periods(chain: ExplicitChain, class_of: np.ndarray, first_states: np.ndarray) -> np.ndarray:
    """The period of each class, or 0 if it has no cycle.

    A step within a class closes a cycle that is longer than a shortest one by the depth that the step fails to gain.
    """
    matrix = chain.matrix
    is_inner = class_of[sources_of(matrix)] == class_of[matrix.indices]
    sources = sources_of(matrix)[is_inner]
    targets = matrix.indices[is_inner]
    inner = with_short_indices(sparse.csr_array((np.ones(len(sources)), (sources, targets)), matrix.shape))
    depths = distances(inner, chain.mask_of(first_states)).astype(np.int64)
    periods = np.zeros(len(first_states), np.int64)
    np.gcd.at(periods, class_of[sources], depths[sources] + 1 - depths[targets])
    return periods
