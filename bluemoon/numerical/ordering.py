"""An order of elimination that creates few new transitions: approximate minimum degree (Amestoy, Davis and Duff).

Eliminating a state joins all its neighbours. The graph records that as one *clique* that takes the state's number, and
merges states with the same neighbours. Each clique later becomes one dense front.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.chains.graph import sources_of, with_weights
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.monitor import Monitor

_NONE = -1
_ENTRIES_PER_CALL = 200_000


class Plan(NamedTuple):
    """Front k eliminates `order[starts[k]:starts[k + 1]]`. Fronts come children first, and subtrees are contiguous."""

    order: np.ndarray
    starts: np.ndarray
    children: np.ndarray
    largest_borders: np.ndarray


class _Graph(NamedTuple):
    pool: np.ndarray  # the list of a state holds its cliques, then its other neighbours; that of a clique, its states
    start: np.ndarray
    length: np.ndarray
    cliques: np.ndarray
    weight: np.ndarray  # how many states this one stands for; 0 once it is merged or eliminated
    degree: np.ndarray  # of a clique: the weight of its states
    merged_into: np.ndarray
    parent: np.ndarray  # the clique that absorbed this one
    first_of_degree: np.ndarray
    following: np.ndarray
    preceding: np.ndarray
    member_mark: np.ndarray
    clique_mark: np.ndarray
    outside: np.ndarray  # the weight of a clique's states that the newest clique lacks
    bucket: np.ndarray
    pivots: np.ndarray
    twin_mark: np.ndarray


@inlined
def _enlist(graph: _Graph, state: int) -> None:
    first = graph.first_of_degree[graph.degree[state]]
    graph.following[state] = first
    graph.preceding[state] = _NONE
    graph.first_of_degree[graph.degree[state]] = state
    if first != _NONE:
        graph.preceding[first] = state


@inlined
def _delist(graph: _Graph, state: int) -> None:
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
    """List the pivot's neighbours at `end`, absorbing its cliques. Returns the new end of the pool."""
    pool = graph.pool
    own = graph.start[pivot]
    first = end
    for position in range(graph.cliques[pivot] + 1):
        begin = own + graph.cliques[pivot]
        finish = own + graph.length[pivot]
        if position < graph.cliques[pivot]:
            clique = pool[own + position]
            graph.parent[clique] = pivot
            begin = graph.start[clique]
            finish = graph.start[clique] + graph.length[clique]
        for state in pool[begin:finish]:
            if graph.weight[state] and graph.member_mark[state] != pivot:
                graph.member_mark[state] = pivot
                _delist(graph, state)
                pool[end] = state
                end += 1
                for other in pool[graph.start[state] : graph.start[state] + graph.cliques[state]]:
                    if graph.clique_mark[other] != pivot:
                        graph.clique_mark[other], graph.outside[other] = pivot, graph.degree[other]
                    graph.outside[other] -= graph.weight[state]
    graph.start[pivot] = first
    graph.length[pivot] = end - first
    return end


@subroutine
def _prune(graph: _Graph, pivot: int, state: int) -> int:
    """Drop from the state's list what the new clique covers, and add that clique. Returns the degree outside it."""
    pool = graph.pool
    first = graph.start[state]
    end = first
    degree = 0
    code = 0
    for clique in pool[first : first + graph.cliques[state]]:
        if graph.parent[clique] == _NONE and not graph.outside[clique]:
            graph.parent[clique] = pivot
        if graph.parent[clique] == _NONE:
            pool[end] = clique
            end = end + 1
            degree = degree + graph.outside[clique]
            code = code + clique
    boundary = end
    for other in pool[first + graph.cliques[state] : first + graph.length[state]]:
        if graph.weight[other] and graph.member_mark[other] != pivot:
            pool[end] = other
            end = end + 1
            degree = degree + graph.weight[other]
            code = code + other
    pool[end] = pool[boundary]
    pool[boundary] = pivot
    graph.cliques[state] = boundary + 1 - first
    graph.length[state] = end + 1 - first
    graph.preceding[state] = code % len(graph.bucket)  # the links are free while the state is off the degree lists
    return degree


@subroutine
def _merge_twins(graph: _Graph, state: int) -> None:
    """Merge into `state` the later states of its bucket that have the same list."""
    own = graph.pool[graph.start[state] : graph.start[state] + graph.length[state]]
    for entry in own:
        graph.twin_mark[entry] = state
    other = graph.following[state]
    while other != _NONE:
        same = graph.weight[other] > 0 and graph.length[other] == len(own)
        for position in range(len(own) if same else 0):
            same &= graph.twin_mark[graph.pool[graph.start[other] + position]] == state
        if same:
            graph.weight[state] += graph.weight[other]
            graph.weight[other] = 0
            graph.merged_into[other] = state
        other = graph.following[other]
    for entry in own:
        graph.twin_mark[entry] = _NONE


@kernel
def _advance(graph: _Graph, end: int, fronts: int, left: int) -> tuple[int, int, int, float]:
    """Eliminate for a while. Returns the pool's end, the fronts so far, the states left and the work planned."""
    if not fronts:
        for state in range(len(graph.weight)):
            if graph.weight[state]:
                _enlist(graph, state)
    least = 0
    work = 0.0
    pause = end + _ENTRIES_PER_CALL
    while left and end < pause and end + left <= len(graph.pool):
        while graph.first_of_degree[least] == _NONE:
            least += 1
        pivot = int64(graph.first_of_degree[least])
        _delist(graph, pivot)
        eliminated = int64(graph.weight[pivot])
        border = 0
        graph.weight[pivot] = 0
        end = _form_clique(graph, pivot, end)
        members = graph.pool[graph.start[pivot] : end]
        for state in members:
            degree = _prune(graph, pivot, state)
            if degree:
                border += graph.weight[state]
                graph.degree[state] = min(graph.degree[state], degree)
                graph.following[state] = graph.bucket[graph.preceding[state]]
                graph.bucket[graph.preceding[state]] = state
            else:
                eliminated += graph.weight[state]
                graph.weight[state] = 0
                graph.merged_into[state] = pivot
        for state in members:
            graph.bucket[graph.preceding[state]] = _NONE
            if graph.weight[state] and graph.following[state] != _NONE:
                _merge_twins(graph, state)
        left -= eliminated
        for state in members:
            if graph.weight[state]:
                graph.degree[state] = min(graph.degree[state] + border, left) - graph.weight[state]
                _enlist(graph, state)
                least = min(least, graph.degree[state])
        graph.degree[pivot] = border
        graph.pivots[fronts] = pivot
        fronts += 1
        work += (float(border + eliminated) ** 3 - float(border) ** 3) / 3
    return end, fronts, left, work


@kernel
def _postorder(parents: np.ndarray, sizes: np.ndarray, positions: np.ndarray) -> None:
    """Each node comes before its parent, and the last one is the root."""
    root = len(sizes) - 1
    for node in range(root):
        sizes[parents[node]] += sizes[node]
    positions[root] = sizes[root] = root
    for node in range(root - 1, -1, -1):
        # From here on, `sizes` holds the end of the room still free for a node's children.
        positions[node] = sizes[parents[node]] - 1
        sizes[parents[node]] -= sizes[node]
        sizes[node] = positions[node]


class Planner:
    """`work` counts the multiplications that the elimination needs, as far as it is planned."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        size = matrix.shape[0]
        pattern = sparse.csr_array(matrix + matrix.T)
        # A state that neighbours nearly all others would make planning quadratic. Such hubs form the last front.
        self._hubs = np.diff(pattern.indptr) > max(10 * math.sqrt(size), 16)
        if self._hubs.any():
            pattern = with_weights(pattern, ~(self._hubs[sources_of(pattern)] | self._hubs[pattern.indices]))
        lengths = np.diff(pattern.indptr).astype(np.int32)
        self._graph = _Graph(
            np.concatenate([pattern.indices, np.empty(pattern.nnz + 2 * size, np.int32)], dtype=np.int32),
            pattern.indptr[:-1].astype(np.int64),
            lengths,
            np.zeros(size, np.int32),
            (~self._hubs).astype(np.int32),
            lengths.copy(),
            np.arange(size, dtype=np.int32),
            *np.full((10, size + 1), _NONE, np.int32),
        )
        self._end, self._fronts, self._left = int(pattern.nnz), 0, int(size - self._hubs.sum())
        self.work = float(self._hubs.sum()) ** 2 * size

    def plan(self, most_work: float, monitor: Monitor) -> Plan | None:
        """The plan, unless it needs more than `most_work`. A later call with a higher limit carries on."""
        while self._left and self.work + self._unavoidable_work() <= most_work:
            monitor.tick("ordering states")
            if self._end + self._left > len(self._graph.pool):
                self._graph = self._graph._replace(pool=np.tile(self._graph.pool, 2))
            self._end, self._fronts, self._left, work = _advance(self._graph, self._end, self._fronts, self._left)
            self.work += work
        if not self._left and self.work <= most_work:
            return self._finished_plan()
        return None

    def _unavoidable_work(self) -> float:
        graph = self._graph
        return float(graph.degree[graph.pivots[max(self._fronts - 1000, 0) : self._fronts]].max(initial=0)) ** 3 / 3

    def _finished_plan(self) -> Plan:
        graph = self._graph
        root = self._fronts
        pivots = graph.pivots[:root]
        owners = graph.merged_into
        while not np.array_equal(further := owners[owners], owners):
            owners = further
        front_of = np.full(len(owners) + 1, root)  # the extra entry sends _NONE to the root
        front_of[pivots] = np.arange(root)
        parents = front_of[graph.parent[pivots]]
        positions = np.empty(root + 1, np.int64)
        _postorder(parents, np.ones(root + 1, np.int64), positions)
        fronts = positions[front_of[owners]]
        borders = np.zeros(root + 1, np.int64)
        borders[positions[:root]] = graph.degree[pivots] + self._hubs.sum()
        starts = np.concatenate([[0], np.cumsum(np.bincount(fronts, minlength=root + 1))])
        order = np.argsort(fronts, kind="stable").astype(np.int32)
        return Plan(order, starts, np.bincount(positions[parents], minlength=root + 1), borders)
