"""What the graph of a chain tells, whatever its weights: reachability and components."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from bluemoon.errors import LimitError
from bluemoon.support.jit import kernel

_LEAST_DOUBLE = np.finfo(np.float64).smallest_normal

Sparse: TypeAlias = sparse.csr_array | sparse.csc_array
UNREACHED = -1


@kernel
def _search(
    indptr: np.ndarray, indices: np.ndarray, through: np.ndarray, queue: np.ndarray, size: int, steps: np.ndarray
) -> None:
    head = 0
    while head < size:
        state = queue[head]
        head += 1
        for entry in range(indptr[state], indptr[state + 1]):
            neighbour = indices[entry]
            if steps[neighbour] == UNREACHED and through[neighbour]:
                steps[neighbour] = steps[state] + 1
                queue[size] = neighbour
                size += 1


def distances(matrix: Sparse, sources: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """Steps from the nearest source, entering only states in `through`: forwards in CSR, backwards in CSC."""
    steps = np.where(sources, 0, UNREACHED).astype(np.int32)
    queue = np.empty(len(sources), np.int32)
    first = np.flatnonzero(sources)
    queue[: len(first)] = first
    _search(
        matrix.indptr, matrix.indices, np.ones_like(sources) if through is None else through, queue, len(first), steps
    )
    return steps


def reachable(matrix: Sparse, sources: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    return distances(matrix, sources, through) != UNREACHED


def possible_and_certain(
    by_column: sparse.csc_array, safe: np.ndarray, goal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states where `safe U goal` has a positive probability, and those where it has probability 1."""
    possible = reachable(by_column, goal, safe)
    return possible, ~reachable(by_column, ~possible, ~goal)


class Components(NamedTuple):
    """Strongly connected components, each listed after all those that it can reach.

    Component k has the states `order[starts[k]:starts[k + 1]]`.
    """

    order: np.ndarray
    starts: np.ndarray

    def members(self, component: int) -> np.ndarray:
        return np.sort(self.order[self.starts[component] : self.starts[component + 1]])

    def labels(self, size: int) -> np.ndarray:
        labels = np.full(size, -1, np.int32)
        labels[self.order] = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        return labels


@kernel
def _tarjan(
    indptr: np.ndarray, indices: np.ndarray, within: np.ndarray, work: np.ndarray, order: np.ndarray, starts: np.ndarray
) -> int:
    """Tarjan's algorithm. SciPy's takes no subset of states, and does not promise this order of the components."""
    number = work[0]
    lowest = work[1]
    cursor = work[2]
    path = work[3]
    waiting = work[4]
    finished = len(within) + 1
    visited = listed = components = waiting_count = 0
    for root in range(len(within)):
        depth = 0 if within[root] and not number[root] else -1
        path[0] = root
        while depth >= 0:
            state = path[depth]
            if not number[state]:
                visited += 1
                number[state] = lowest[state] = visited
                cursor[state] = indptr[state]
                waiting[waiting_count] = state
                waiting_count += 1
            entry = cursor[state]
            low = lowest[state]
            while entry < indptr[state + 1] and (number[indices[entry]] or not within[indices[entry]]):
                if within[indices[entry]]:
                    low = min(low, lowest[indices[entry]])
                entry += 1
            cursor[state] = entry
            lowest[state] = low
            if entry < indptr[state + 1]:
                depth += 1
                path[depth] = indices[entry]
                continue
            depth -= 1
            if low == number[state]:
                while lowest[state] != finished:
                    waiting_count -= 1
                    order[listed] = waiting[waiting_count]
                    lowest[order[listed]] = finished
                    listed += 1
                components += 1
                starts[components] = listed
    return components


def components(matrix: sparse.csr_array, within: np.ndarray) -> Components:
    count = int(within.sum())
    order = np.empty(count, np.int32)
    starts = np.zeros(count + 1, np.int32)
    found = _tarjan(matrix.indptr, matrix.indices, within, np.zeros((5, len(within)), np.int32), order, starts)
    return Components(order, starts[: found + 1])


def bottom_components(matrix: sparse.csr_array) -> np.ndarray:
    """For each state, the number of its bottom component, counting from 0; or -1 if it is transient."""
    size = matrix.shape[0]
    labels = components(matrix, np.ones(size, np.bool_)).labels(size)
    if not labels.any():
        return labels
    sources = labels[sources_of(matrix)]
    bottom = np.ones(labels.max() + 1, np.bool_)
    bottom[sources[sources != labels[matrix.indices]]] = False
    return np.where(bottom, np.cumsum(bottom) - 1, -1)[labels]


def sources_of(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def with_weights(matrix: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """A new matrix with these weights in place of the stored ones, less the entries that become 0."""
    changed = sparse.csr_array((weights, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
    changed.eliminate_zeros()
    return changed


def with_short_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """SciPy may widen them to 64 bits, for which every kernel would be compiled again."""
    return sparse.csr_array(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


def jump_chain(matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Where each state goes when it is left, and the probability or rate of leaving. Absorbing states get no entry."""
    jumps = with_weights(matrix, np.where(sources_of(matrix) == matrix.indices, 0.0, matrix.data))
    leaving = jumps @ np.ones(matrix.shape[0])
    weights = jumps.data
    jumps.data = jumps.data / np.repeat(leaving, np.diff(jumps.indptr))
    if jumps.data.min(initial=1.0) < _LEAST_DOUBLE <= weights[jumps.data < _LEAST_DOUBLE].max(initial=0.0):
        raise LimitError("the rates out of one state differ by more than the range of a double (a factor of 1e307)")
    return jumps, leaving
