"""An order of elimination that creates few new transitions: approximate minimum degree (Amestoy, Davis and Duff).

Eliminating a state joins all its neighbours. The graph records that as one *clique* (the paper's element) that takes
the state's number, and merges *twins*, which are states with the same neighbours. Each clique later becomes one dense
front.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.chains.graph import sources_of, with_weights
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.monitor import Monitor

_NONE = -1  # in place of a state or a clique
_ENTRIES_PER_CALL = 200_000  # of new cliques, after which the kernel returns so that timeouts and Ctrl-C are prompt


class Plan(NamedTuple):
    """The fronts in which to eliminate the states. They come children first, and subtrees are contiguous.

    Front k eliminates `order[starts[k]:starts[k + 1]]`, has `children[k]` children, and has at most
    `largest_borders[k]` other states.
    """

    order: np.ndarray
    starts: np.ndarray
    children: np.ndarray
    largest_borders: np.ndarray


class _Graph(NamedTuple):
    """The graph of states and cliques (the quotient graph). Arrays go by state or clique, unless a comment differs."""

    pool: np.ndarray  # all lists. That of a state holds its cliques, then its other neighbours; of a clique, its states
    start: np.ndarray  # of the list in the pool
    length: np.ndarray  # of the list
    cliques: np.ndarray  # how many of a state's list are cliques
    weight: np.ndarray  # how many states this one stands for; 0 once it is merged or eliminated
    degree: np.ndarray  # of a state: a bound on the weight of its neighbours. Of a clique: the weight of its states
    merged_into: np.ndarray  # the twin or pivot that this state is eliminated with, or else itself
    parent: np.ndarray  # the clique that absorbed this one
    first_of_degree: np.ndarray  # by degree: the head of a doubly linked list of the states that have it
    following: np.ndarray  # the next in that list or, while the state is off it, in its bucket
    preceding: np.ndarray  # the one before in that list or, while the state is off it, the number of its bucket
    bucket: np.ndarray  # by the hash of a list: the first of the states that may be twins
    member_mark: np.ndarray  # the last clique that this state joined
    clique_mark: np.ndarray  # the clique for which `outside` was last worked out
    outside: np.ndarray  # the weight of a clique's states that the newest clique lacks
    twin_mark: np.ndarray  # the state whose twins are being looked for, if its list has this entry
    pivots: np.ndarray  # by front, in the order of elimination


class Planner:
    """Finds a plan for the states of a matrix, in as many stages as the caller likes.

    `work` counts the multiplications that the elimination needs, as far as it is planned.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        size = matrix.shape[0]
        pattern = sparse.csr_array(matrix + matrix.T)
        # A state that neighbours nearly all others would make planning quadratic. Such hubs form the last front.
        is_hub = np.diff(pattern.indptr) > max(10 * math.sqrt(size), 16)
        if is_hub.any():
            touches_hub = is_hub[sources_of(pattern)] | is_hub[pattern.indices]
            pattern = with_weights(pattern, ~touches_hub)
        self._graph = _graph_of(pattern, is_hub)
        self._hubs = int(is_hub.sum())
        self._end = int(pattern.nnz)  # of the used part of the pool
        self._fronts = 0
        self._left = int(size - self._hubs)  # the states that are in no front yet
        self.work = float(self._hubs) ** 2 * size

    def plan(self, most_work: float, monitor: Monitor) -> Plan | None:
        """Return the plan, unless it needs more than `most_work`. A later call with a higher limit carries on."""
        while self._left and self.work + self._unavoidable_work() <= most_work:
            monitor.tick("ordering states")
            may_overflow = self._end + self._left > len(self._graph.pool)
            if may_overflow:
                self._graph = self._graph._replace(pool=np.tile(self._graph.pool, 2))
            self._end, self._fronts, self._left, work = _advance(self._graph, self._end, self._fronts, self._left)
            self.work += work
        if not self._left and self.work <= most_work:
            return self._finished_plan()
        return None

    def _unavoidable_work(self) -> float:
        """Return the work of eliminating the largest recent clique, whose states all neighbour each other."""
        recent = self._graph.pivots[max(self._fronts - 1000, 0) : self._fronts]
        largest = float(self._graph.degree[recent].max(initial=0))
        return largest**3 / 3

    def _finished_plan(self) -> Plan:
        """Arrange the fronts as a tree, under one more front that has the hubs."""
        graph = self._graph
        root = self._fronts
        count = root + 1
        pivots = graph.pivots[:root]
        owners = _ends_of_links(graph.merged_into)
        front_of_pivot = np.full(len(owners) + 1, root)  # the extra entry sends _NONE to the root
        front_of_pivot[pivots] = np.arange(root)
        parents = front_of_pivot[graph.parent[pivots]]

        # From here on, fronts are numbered by their positions in the plan.
        positions = np.empty(count, np.int64)
        _postorder(parents, np.ones(count, np.int64), positions)
        front_of_state = positions[front_of_pivot[owners]]
        sizes = np.bincount(front_of_state, minlength=count)
        borders = np.zeros(count, np.int64)
        borders[positions[:root]] = graph.degree[pivots] + self._hubs
        return Plan(
            order=np.argsort(front_of_state, kind="stable").astype(np.int32),
            starts=np.concatenate([[0], np.cumsum(sizes)]),
            children=np.bincount(positions[parents], minlength=count),
            largest_borders=borders,
        )


def _graph_of(pattern: sparse.csr_array, is_hub: np.ndarray) -> _Graph:
    """Make the graph of a symmetric matrix, before any state is eliminated."""
    size = len(is_hub)
    lengths = np.diff(pattern.indptr).astype(np.int32)
    room_for_cliques = np.empty(pattern.nnz + 2 * size, np.int32)

    def blank() -> np.ndarray:
        return np.full(size + 1, _NONE, np.int32)

    return _Graph(
        pool=np.concatenate([pattern.indices, room_for_cliques], dtype=np.int32),
        start=pattern.indptr[:-1].astype(np.int64),
        length=lengths,
        cliques=np.zeros(size, np.int32),
        weight=(~is_hub).astype(np.int32),
        degree=lengths.copy(),
        merged_into=np.arange(size, dtype=np.int32),
        parent=blank(),
        first_of_degree=blank(),
        following=blank(),
        preceding=blank(),
        bucket=blank(),
        member_mark=blank(),
        clique_mark=blank(),
        outside=blank(),
        twin_mark=blank(),
        pivots=blank(),
    )


def _ends_of_links(links: np.ndarray) -> np.ndarray:
    """Follow the links from each entry to one that links to itself."""
    while True:
        further = links[links]
        if np.array_equal(further, links):
            return links
        links = further


@kernel
def _advance(graph: _Graph, end: int, fronts: int, left: int) -> tuple[int, int, int, float]:
    """Eliminate states of least degree for a while, given the pool's end, the fronts so far and the states left.

    Returns those three for the next call, and the work of the new fronts.
    """
    if fronts == 0:
        for state in range(len(graph.weight)):
            if graph.weight[state]:
                _enlist(graph, state)
    least_degree = 0
    work = 0.0
    pause = end + _ENTRIES_PER_CALL
    while left and end < pause and end + left <= len(graph.pool):
        while graph.first_of_degree[least_degree] == _NONE:
            least_degree += 1
        pivot = int64(graph.first_of_degree[least_degree])
        _delist(graph, pivot)
        eliminated = int64(graph.weight[pivot])
        graph.weight[pivot] = 0
        end = _form_clique(graph, pivot, end)
        members = graph.pool[graph.start[pivot] : end]

        border, enclosed = _update_members(graph, pivot, members)
        eliminated += enclosed
        left -= eliminated
        for state in members:
            graph.bucket[graph.preceding[state]] = _NONE
            if graph.weight[state] and graph.following[state] != _NONE:
                _merge_twins(graph, state)
        for state in members:
            if graph.weight[state]:
                graph.degree[state] = min(graph.degree[state] + border, left) - graph.weight[state]
                _enlist(graph, state)
                least_degree = min(least_degree, graph.degree[state])

        graph.degree[pivot] = border
        graph.pivots[fronts] = pivot
        fronts += 1
        work += (float(border + eliminated) ** 3 - float(border) ** 3) / 3
    return end, fronts, left, work


@inlined
def _enlist(graph: _Graph, state: int) -> None:
    """Put the state at the head of the list for its degree."""
    first = graph.first_of_degree[graph.degree[state]]
    graph.following[state] = first
    graph.preceding[state] = _NONE
    graph.first_of_degree[graph.degree[state]] = state
    if first != _NONE:
        graph.preceding[first] = state


@inlined
def _delist(graph: _Graph, state: int) -> None:
    """Take the state off the list for its degree."""
    before = graph.preceding[state]
    after = graph.following[state]
    if after != _NONE:
        graph.preceding[after] = before
    if before != _NONE:
        graph.following[before] = after
    else:
        graph.first_of_degree[graph.degree[state]] = after


@subroutine
def _form_clique(graph: _Graph, pivot: int, end: int) -> int:
    """List all the pivot's neighbours at the pool's `end`, absorbing its cliques. Returns the new end."""
    own = graph.pool[graph.start[pivot] : graph.start[pivot] + graph.length[pivot]]
    cliques = own[: graph.cliques[pivot]]
    neighbours = own[graph.cliques[pivot] :]
    first = end
    for clique in cliques:
        graph.parent[clique] = pivot
        members = graph.pool[graph.start[clique] : graph.start[clique] + graph.length[clique]]
        end = _add_members(graph, pivot, members, end)
    end = _add_members(graph, pivot, neighbours, end)
    graph.start[pivot] = first
    graph.length[pivot] = end - first
    return end


@inlined
def _add_members(graph: _Graph, pivot: int, states: np.ndarray, end: int) -> int:
    """Append to the pivot's clique those `states` that it lacks, and keep `outside` up. Returns the pool's new end."""
    for state in states:
        if graph.weight[state] and graph.member_mark[state] != pivot:
            graph.member_mark[state] = pivot
            _delist(graph, state)
            graph.pool[end] = state
            end += 1
            cliques = graph.pool[graph.start[state] : graph.start[state] + graph.cliques[state]]
            for clique in cliques:
                if graph.clique_mark[clique] != pivot:
                    graph.clique_mark[clique] = pivot
                    graph.outside[clique] = graph.degree[clique]
                graph.outside[clique] -= graph.weight[state]
    return end


@inlined
def _update_members(graph: _Graph, pivot: int, members: np.ndarray) -> tuple[int, int]:
    """Prune the lists of a new clique's members, and put those with neighbours outside it into their buckets.

    The others are eliminated with the pivot, which creates no transition. Returns the weights of the two kinds.
    """
    border = 0
    enclosed = 0
    for state in members:
        degree_outside = _prune(graph, pivot, state)
        if degree_outside:
            border += graph.weight[state]
            graph.degree[state] = min(graph.degree[state], degree_outside)
            bucket = graph.preceding[state]
            graph.following[state] = graph.bucket[bucket]
            graph.bucket[bucket] = state
        else:
            enclosed += graph.weight[state]
            graph.weight[state] = 0
            graph.merged_into[state] = pivot
    return border, enclosed


@subroutine
def _prune(graph: _Graph, pivot: int, state: int) -> int:
    """Drop from the state's list what the new clique covers, and add that clique. Returns the degree outside it."""
    pool = graph.pool
    first = graph.start[state]
    cliques = pool[first : first + graph.cliques[state]]
    neighbours = pool[first + graph.cliques[state] : first + graph.length[state]]
    end = first
    degree = 0
    checksum = 0
    for clique in cliques:
        if graph.parent[clique] == _NONE and not graph.outside[clique]:  # it lies wholly within the new one
            graph.parent[clique] = pivot
        if graph.parent[clique] == _NONE:
            pool[end] = clique
            end += 1
            degree += graph.outside[clique]
            checksum += clique
    end_of_cliques = end
    for neighbour in neighbours:
        if graph.weight[neighbour] and graph.member_mark[neighbour] != pivot:
            pool[end] = neighbour
            end += 1
            degree += graph.weight[neighbour]
            checksum += neighbour
    # The new clique takes the place of the first neighbour, which moves to the end.
    pool[end] = pool[end_of_cliques]
    pool[end_of_cliques] = pivot
    graph.cliques[state] = end_of_cliques + 1 - first
    graph.length[state] = end + 1 - first
    # The links are free while the state is off the degree lists.
    graph.preceding[state] = checksum % len(graph.bucket)
    return degree


@subroutine
def _merge_twins(graph: _Graph, state: int) -> None:
    """Merge into `state` the later states of its bucket that have the same list."""
    own = graph.pool[graph.start[state] : graph.start[state] + graph.length[state]]
    for entry in own:
        graph.twin_mark[entry] = state
    other = graph.following[state]
    while other != _NONE:
        is_twin = graph.weight[other] > 0 and graph.length[other] == len(own)
        if is_twin:
            for position in range(len(own)):
                entry = graph.pool[graph.start[other] + position]
                is_twin &= graph.twin_mark[entry] == state
        if is_twin:
            graph.weight[state] += graph.weight[other]
            graph.weight[other] = 0
            graph.merged_into[other] = state
        other = graph.following[other]
    for entry in own:
        graph.twin_mark[entry] = _NONE


@kernel
def _postorder(parents: np.ndarray, sizes: np.ndarray, positions: np.ndarray) -> None:
    """Fill `positions` so that each subtree is contiguous and ends with its root.

    Each node must already come before its parent, with the root last. `sizes` is room to work in, filled with 1.
    """
    root = len(sizes) - 1
    for node in range(root):
        sizes[parents[node]] += sizes[node]
    # Once a node has its position, its entry in `sizes` is the end of the room still free for its children.
    positions[root] = root
    sizes[root] = root
    for node in range(root - 1, -1, -1):
        parent = parents[node]
        positions[node] = sizes[parent] - 1
        sizes[parent] -= sizes[node]
        sizes[node] = positions[node]
