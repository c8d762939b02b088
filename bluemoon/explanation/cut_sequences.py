"""A cut set as a route: a path on which its events fail, and a summary that says where their order matters."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bluemoon.chains.graph import reachable, with_short_indices
from bluemoon.explanation.tree_snapshot import Snapshot
from bluemoon.model.checked import valuation_of
from bluemoon.modular.system import HOLDS
from bluemoon.values import Route

_MOST_NAMED = 12  # events of one cut set, which fill a line


class Cut(NamedTuple):
    """Some `events` of these `groups`. They fail the top by bringing each group into one of the `classes`."""

    events: frozenset[str]
    groups: list[int]
    classes: np.ndarray  # for all groups, each by its position in a line of masses


class _Sequence(NamedTuple):
    """The `states` by which a group comes to a cut set, and its events in `stages` that must follow one another."""

    states: list[int]
    stages: list[list[str]]


def route_of(snapshot: Snapshot, cut: Cut, share: float) -> Route:
    """The route of a cut set, whose path takes one group after the other to where the top has failed."""
    system = snapshot.system
    variables = system.model.variables
    numbers = [variable.initial for variable in variables]

    def move(group: int, state: int) -> None:
        own_numbers = system.parts[group].numbers[state].tolist()
        for variable, number in zip(system.split.groups[group].variables, own_numbers, strict=True):
            numbers[variable] = number

    for group, part in system.parts.items():
        may_start_failed = part.start[0] < 1
        move(group, int(snapshot.failures_in(group).sum(axis=1).argmin()) if may_start_failed else 0)
    path = [valuation_of(variables, numbers)]

    sequences = [_sequence(snapshot, cut, group) for group in cut.groups]
    for group, sequence in zip(cut.groups, sequences, strict=True):
        for state in sequence.states:
            move(group, state)
            values = valuation_of(variables, numbers)
            if values != path[-1]:
                path.append(values)

    names = [variable.name for variable in variables if variable.is_declared]
    states = [dict(zip(names, values, strict=False)) for values in path]
    return Route(share, _summary(sequences), states, single_point=len(cut.events) == 1)


def _sequence(snapshot: Snapshot, cut: Cut, group: int) -> _Sequence:
    """How one group comes to a cut set. A stage ends where none of the later events can precede an earlier one."""
    part = snapshot.system.parts[group]
    names = snapshot.events_of[group]
    events = [name for name in names if name in cut.events]
    has_just_these = (snapshot.failures_in(group) == [name in cut.events for name in names]).all(axis=1)
    is_end = has_just_these & _fatal_states(snapshot, cut, group)
    states = _shortest_path(part.matrix, np.flatnonzero(part.start), end=int(is_end.argmax()))
    is_any_order_fatal = (is_end == has_just_these).all()
    if is_any_order_fatal:
        return _Sequence(states, [events])

    events.sort(key=lambda name: snapshot.failed[name][states].argmax())
    on_the_way = _on_the_way(snapshot, group, is_end)

    def can_precede(first: str, second: str) -> bool:
        return bool((on_the_way & snapshot.failed[first] & ~snapshot.failed[second]).any())

    stages = [events[:1]]
    for position in range(1, len(events)):
        reversed_pairs = itertools.product(events[position:], events[:position])
        if not any(itertools.starmap(can_precede, reversed_pairs)):
            stages.append([])
        stages[-1].append(events[position])
    return _Sequence(states, [sorted(stage, key=names.index) for stage in stages])


def _fatal_states(snapshot: Snapshot, cut: Cut, group: int) -> np.ndarray:
    """The mask of the states of one group in which the top has failed, while the others are as the cut set has them."""
    system = snapshot.system
    own = system.class_ranges[group]
    if len(snapshot.events_of[group]) == 1:  # which has no order to tell, so that its own class will do
        return np.isin(own.start + system.classes_of(group), cut.classes)
    masses = np.zeros((len(own), system.class_count))
    masses[:, cut.classes] = 1.0
    masses[:, own] = np.eye(len(own))
    is_fatal = system.sides(masses)[:, HOLDS] > 0
    return np.asarray(is_fatal[system.classes_of(group)])


def _shortest_path(moves: sparse.csr_array, starts: np.ndarray, end: int) -> list[int]:
    _, previous, _ = dijkstra(
        moves,
        indices=starts,
        unweighted=True,
        return_predecessors=True,
        min_only=True,
    )
    backwards = [end]
    while previous[backwards[-1]] >= 0:
        backwards.append(int(previous[backwards[-1]]))
    return backwards[::-1]


def _on_the_way(snapshot: Snapshot, group: int, is_end: np.ndarray) -> np.ndarray:
    """The mask of a group's states from which one of the ends is reached without a repair."""
    part = snapshot.system.parts[group]
    failures = snapshot.failures_in(group)
    is_kept = ~(failures[part.sources] & ~failures[part.targets]).any(axis=1)
    reversed_moves = part.targets[is_kept], part.sources[is_kept]
    backwards = sparse.csr_array((np.ones(is_kept.sum()), reversed_moves), shape=(part.size, part.size))
    return reachable(with_short_indices(backwards), is_end)


def _summary(sequences: Sequence[_Sequence]) -> str:
    terms = []
    for sequence in sequences:
        if len(sequence.stages) == 1:
            terms += sequence.stages[0]
        else:
            terms.append(" then ".join(map(_as_one, sequence.stages)))
    return _listed(terms)


def _as_one(events: list[str]) -> str:
    if len(events) == 1:
        return events[0]
    return f"({_listed(events)})"


def _listed(terms: list[str]) -> str:
    if len(terms) > _MOST_NAMED:
        terms = [*terms[: _MOST_NAMED - 1], f"{len(terms) - _MOST_NAMED + 1} more"]
    *others, last = terms
    return f"{', '.join(others)} and {last}" if others else last
