"""What the graph of a chain tells, whatever its weights: reachability and components."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from bluemoon.errors import LimitError
from bluemoon.support.jit import kernel

Sparse: TypeAlias = sparse.csr_array | sparse.csc_array
UNREACHED = -1  # in place of a distance


@kernel
def _search(
    indptr: np.ndarray, indices: np.ndarray, through: np.ndarray, queue: np.ndarray, queued: int, steps: np.ndarray
) -> None:
    """Search breadth first from the states that are `queued` already, and fill in the `steps` to all others."""
    head = 0
    while head < queued:
        state = queue[head]
        head += 1
        for entry in range(indptr[state], indptr[state + 1]):
            neighbour = indices[entry]
            if steps[neighbour] == UNREACHED and through[neighbour]:
                steps[neighbour] = steps[state] + 1
                queue[queued] = neighbour
                queued += 1


def distances(matrix: Sparse, sources: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """The number of steps to each state from the nearest of the `sources`, or UNREACHED.

    Paths enter only states in `through`, which is a mask as `sources` is. They go forwards in a CSR matrix, and
    backwards in a CSC one.
    """
    if through is None:
        through = np.ones_like(sources)
    steps = np.where(sources, 0, UNREACHED).astype(np.int32)
    first_states = np.flatnonzero(sources)
    queue = np.empty(len(sources), np.int32)
    queue[: len(first_states)] = first_states
    _search(matrix.indptr, matrix.indices, through, queue, len(first_states), steps)
    return steps


def reachable(matrix: Sparse, sources: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """The mask of the states that have one of the `distances`. The sources are among them."""
    return distances(matrix, sources, through) != UNREACHED


def possible_and_certain(
    by_column: sparse.csc_array, safe: np.ndarray, goal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The masks of the states where `safe U goal` has a positive probability, and where it has probability 1."""
    possible = reachable(by_column, goal, through=safe)
    may_fail = reachable(by_column, ~possible, through=~goal)
    return possible, ~may_fail


class Components(NamedTuple):
    """Strongly connected components, each listed after all those that it can reach.

    Component k has the states `order[starts[k]:starts[k + 1]]`.
    """

    order: np.ndarray
    starts: np.ndarray

    def members(self, component: int) -> np.ndarray:
        """The states of one component, in rising order."""
        return np.sort(self.order[self.starts[component] : self.starts[component + 1]])

    def labels(self, size: int) -> np.ndarray:
        """For each of so many states, the number of its component, or -1 if it is in none."""
        sizes = np.diff(self.starts)
        labels = np.full(size, -1, np.int32)
        labels[self.order] = np.repeat(np.arange(len(sizes)), sizes)
        return labels


class _TarjanWorkspace(NamedTuple):
    """The arrays of Tarjan's algorithm, each with room for all states and at first all 0."""

    number: np.ndarray  # in the order of discovery, from 1
    lowest: np.ndarray  # the low-link, or more than any number once the state's component is listed
    cursor: np.ndarray  # the entry of the matrix at which the state's search goes on
    path: np.ndarray  # the stack of the depth-first search
    waiting: np.ndarray  # the stack of the states whose component is not yet listed


@kernel
def _tarjan(
    indptr: np.ndarray,
    indices: np.ndarray,
    within: np.ndarray,
    workspace: _TarjanWorkspace,
    order: np.ndarray,
    starts: np.ndarray,
) -> int:
    """Fill in the `order` and `starts` of the components by Tarjan's algorithm, and return their number.

    SciPy's takes no subset of states, and does not promise this order of the components.
    """
    number, lowest, cursor, path, waiting = workspace
    finished = len(within) + 1
    discovered = 0
    waiting_count = 0
    listed_count = 0
    component_count = 0
    for root in range(len(within)):
        if number[root] or not within[root]:
            continue
        path[0] = root
        depth = 0
        while depth >= 0:
            state = path[depth]
            if not number[state]:
                discovered += 1
                number[state] = discovered
                lowest[state] = discovered
                cursor[state] = indptr[state]
                waiting[waiting_count] = state
                waiting_count += 1

            # Go on to the first successor that is new. The one that the search has just come back from is seen again.
            entry = cursor[state]
            end = indptr[state + 1]
            low = lowest[state]
            while entry < end:
                successor = indices[entry]
                if within[successor]:
                    if not number[successor]:
                        break
                    low = min(low, lowest[successor])
                entry += 1
            cursor[state] = entry
            lowest[state] = low
            if entry < end:
                depth += 1
                path[depth] = indices[entry]
                continue

            depth -= 1
            if low == number[state]:  # it is the root of a component, whose other states wait above it
                while lowest[state] != finished:
                    waiting_count -= 1
                    member = waiting[waiting_count]
                    lowest[member] = finished
                    order[listed_count] = member
                    listed_count += 1
                component_count += 1
                starts[component_count] = listed_count
    return component_count


def components(matrix: sparse.csr_array, within: np.ndarray) -> Components:
    """The strongly connected components of the part of the graph that lies `within` this mask."""
    size = int(within.sum())
    order = np.empty(size, np.int32)
    starts = np.zeros(size + 1, np.int32)
    workspace = _TarjanWorkspace(*np.zeros((len(_TarjanWorkspace._fields), len(within)), np.int32))
    count = _tarjan(matrix.indptr, matrix.indices, within, workspace, order, starts)
    return Components(order, starts[: count + 1])


def bottom_components(matrix: sparse.csr_array) -> np.ndarray:
    """For each state, the number of its bottom component, counting from 0; or -1 if it is transient."""
    size = matrix.shape[0]
    component_of = components(matrix, np.ones(size, np.bool_)).labels(size)
    if not component_of.any():  # there is just one, which is the bottom
        return component_of
    source_components = component_of[sources_of(matrix)]
    leaves_component = source_components != component_of[matrix.indices]
    is_bottom = np.ones(component_of.max() + 1, np.bool_)
    is_bottom[source_components[leaves_component]] = False
    bottom_numbers = np.where(is_bottom, np.cumsum(is_bottom) - 1, -1)
    return bottom_numbers[component_of]


def sources_of(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def with_weights(matrix: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """A new matrix with these weights in place of the stored ones, less the entries that become 0."""
    changed = sparse.csr_array((weights, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
    changed.eliminate_zeros()
    return changed


def with_rows_scaled(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """A new matrix with each row multiplied by its factor. With a mask for the factors, the other rows become empty."""
    return with_weights(matrix, matrix.data * factors[sources_of(matrix)])


def with_short_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix with 32-bit indices. SciPy may widen them, for which every kernel would be compiled again."""
    indices = matrix.indices.astype(np.int32)
    indptr = matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data, indices, indptr), shape=matrix.shape)


def jump_chain(matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Where each state goes when it is left, and the probability or rate of leaving. Absorbing states get no entry."""
    is_loop = sources_of(matrix) == matrix.indices
    jumps = with_weights(matrix, np.where(is_loop, 0.0, matrix.data))
    leaving = jumps @ np.ones(matrix.shape[0])
    weights = jumps.data
    chances = weights / np.repeat(leaving, np.diff(jumps.indptr))
    # A weight that was below the range from the start stands for one that is too small to tell, and may stay so.
    least_normal = np.finfo(np.float64).smallest_normal
    weights_of_tiny_chances = weights[chances < least_normal]
    if (weights_of_tiny_chances >= least_normal).any():
        raise LimitError("the rates out of one state differ by more than the range of a double (a factor of 1e307)")
    jumps.data = chances
    return jumps, leaving
