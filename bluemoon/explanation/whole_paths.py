"""Whole paths from the start to the goal, put together from the pieces that an estimate's terms have."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bluemoon.explanation.changes import are_alike, without_loops
from bluemoon.explanation.paths import Paths, all_of, starts_of
from bluemoon.explanation.reservoir import Allowance, thinned
from bluemoon.explanation.setting import Setting, as_keys
from bluemoon.explanation.terms import Term

_RUNS = 500  # plain ones, to a goal that is not rare
_WORDS_OF_RUNS = 2**22  # of their records, which take a tenth of a second
_MOST_UNFINISHED = 0.05  # of those runs, which may be left out without changing a share by much


def whole_paths(
    setting: Setting, terms: Sequence[Term], sign: int, usual: Sequence[Paths], allowance: Allowance
) -> Paths | None:
    """Weighted paths from the start to the goal, with only their states, or None if none is known.

    Their last pieces come from the terms whose elasticity has this `sign`. `usual` are plain runs.
    """
    generator = np.random.default_rng(0)
    sampled = [term for term in terms if not term.is_exact and term.elasticity]
    pieces = [_without_times(term.paths.scaled(abs(term.elasticity))) for term in sampled]
    regeneration_states = [paths.states[0] for paths in pieces]
    # What is gained in a regeneration state is that of its own term, and not of the way there.
    earning_states = [term.paths.states[0] for term in terms if term.in_time and term.elasticity * sign > 0]
    last_pieces = []
    for term, paths in zip(sampled, pieces, strict=True):
        if term.elasticity * sign > 0:
            to_goal = _to_goal(setting, paths, regeneration_states)
            last_pieces.append(to_goal if term.in_time else _ending_elsewhere(to_goal, earning_states))
    last_pieces += _earning_sojourns(setting, terms, sign)
    last_pieces = [paths for paths in last_pieces if len(paths)]
    if not last_pieces:
        return _plain_whole_paths(setting, allowance, generator)

    paths = thinned(all_of(last_pieces), allowance, generator)
    if (paths.states[paths.firsts] != setting.start).any():
        lead_in = _LeadIn(setting.start, usual, all_of(pieces or last_pieces), generator)
        each = [paths.path(number) for number in range(len(paths))]
        paths = _with_states(paths, [np.concatenate([lead_in.to(path[0]), path]) for path in each])
    if setting.is_avoidance:
        return paths
    return _up_to_last_arrival(setting, paths)


def _earning_sojourns(setting: Setting, terms: Sequence[Term], sign: int) -> list[Paths]:
    """The paths of the exact terms that stay in the goal, as one does if the start earns a reward itself."""
    exact = [term for term in terms if term.is_exact and term.elasticity * sign > 0]
    in_goal = [term for term in exact if setting.goal(term.paths.states).all() and not setting.is_avoidance]
    return [_without_times(term.paths.scaled(abs(term.elasticity))) for term in in_goal]


def _ending_elsewhere(paths: Paths, states: Sequence[np.ndarray]) -> Paths:
    """The paths that end in none of these states."""
    if not (len(paths) and states):
        return paths
    ends_there = np.isin(as_keys(paths.states[paths.lasts]), as_keys(np.array(states)))
    return paths.select(np.flatnonzero(~ends_there))


def _without_times(paths: Paths) -> Paths:
    return replace(paths, entries=np.ascontiguousarray(paths.states))


def _with_states(paths: Paths, each: Sequence[np.ndarray]) -> Paths:
    """Paths with the same weights, but with these states for `each`."""
    return replace(paths, entries=np.concatenate(each), starts=starts_of([len(states) for states in each]))


def _to_goal(setting: Setting, paths: Paths, regeneration_states: Sequence[np.ndarray]) -> Paths:
    """The paths that reach the goal. One that ends at a regeneration state only leads to another, and is left out.

    On a chain, a run may end as soon as the goal is certain, and is then led on by a shortest way.
    """
    ends = paths.states[paths.lasts]
    has_arrived = setting.goal(ends) | setting.is_avoidance
    may_go_on = ~has_arrived & ~np.isin(as_keys(ends), as_keys(np.array(regeneration_states)))
    have_ended_runs = paths.end_in_arrival.any()  # after a gain in a sojourn, a run would simply go on
    if not (setting.chain and may_go_on.any() and have_ended_runs):
        return paths.select(np.flatnonzero(has_arrived))

    distinct_ends, end_of_path = np.unique(ends, axis=0, return_inverse=True)
    ways_on = [setting.onwards(state) for state in distinct_ends]
    continued = {}
    for number in np.flatnonzero(has_arrived | may_go_on).tolist():
        way_on = ways_on[end_of_path.flat[number]]
        if way_on is not None:
            continued[number] = np.vstack([paths.path(number), way_on])
    chosen = paths.select(np.array(list(continued), np.int64))
    return _with_states(chosen, list(continued.values())) if continued else chosen


def _up_to_last_arrival(setting: Setting, paths: Paths) -> Paths:
    """The paths up to where they last come to be worth what their end is. What follows is no part of the way there."""
    worths = setting.worth(paths.states)
    is_like_end = are_alike(worths, worths[paths.lasts][paths.owners])
    positions_outside = np.where(is_like_end, -1, np.arange(len(paths.entries)))
    arrivals = np.maximum.reduceat(positions_outside, paths.firsts) + 1
    lengths = np.maximum(arrivals + 1 - paths.firsts, 1)
    return paths.select(np.arange(len(paths)), lengths)


def _plain_whole_paths(setting: Setting, allowance: Allowance, generator: np.random.Generator) -> Paths | None:
    """Plain runs up to the goal, if nearly all get there. Where no samples lead to it, it is certain."""
    steps = max(_WORDS_OF_RUNS // _RUNS // (setting.layout.words + 12), 2)
    runs = setting.plain_runs(_RUNS, steps).paths
    never = len(runs.entries)
    positions_in_goal = np.where(setting.goal(runs.states), np.arange(never), never)
    arrivals = np.minimum.reduceat(positions_in_goal, runs.firsts)
    arrived = np.flatnonzero(arrivals < never)
    if len(arrived) < (1 - _MOST_UNFINISHED) * _RUNS:
        return None
    lengths = arrivals + 1 - runs.firsts
    return thinned(_without_times(runs.select(arrived, lengths[arrived])), allowance, generator)


class _LeadIn:
    """Finds ways from the start to regeneration states: that of a `usual` run, or else one made of the `pieces`."""

    def __init__(
        self, start: np.ndarray, usual: Sequence[Paths], pieces: Paths, generator: np.random.Generator
    ) -> None:
        self._usual = usual
        self._pieces = pieces
        self._generator = generator
        self._no_states = start[None][:0]
        # By the bytes of a regeneration state: a plain run's way there, and the pieces that lead there from elsewhere.
        self._plain_ways: dict[bytes, np.ndarray | None] = {start.tobytes(): self._no_states}
        self._arrivals: dict[bytes, np.ndarray] = {}

    def to(self, state: np.ndarray, passed: frozenset[bytes] = frozenset()) -> np.ndarray:
        """The states before this regeneration state. They begin at another one if no way from the start is known."""
        key = state.tobytes()
        if key not in self._plain_ways:
            self._plain_ways[key] = self._way_of_plain_run(state)
            self._arrivals[key] = self._pieces_to(state)
        plain_way = self._plain_ways[key]
        if plain_way is not None:
            return plain_way
        arrivals = self._arrivals[key]
        if key in passed or not len(arrivals):
            return self._no_states
        weights = self._pieces.weights[arrivals]
        piece = self._pieces.path(self._generator.choice(arrivals, p=weights / weights.sum()))
        return np.vstack([self.to(piece[0], passed | {key}), piece[:-1]])

    def _pieces_to(self, state: np.ndarray) -> np.ndarray:
        """The numbers of the pieces that end in this state and begin in another."""
        pieces = self._pieces
        ends_there = (pieces.states[pieces.lasts] == state).all(axis=1)
        begins_elsewhere = (pieces.states[pieces.firsts] != state).any(axis=1)
        return np.flatnonzero(ends_there & begins_elsewhere)

    def _way_of_plain_run(self, state: np.ndarray) -> np.ndarray | None:
        """The quickest way that a usual run took to this state, without its loops and without the state itself."""
        for runs in self._usual:
            visits = np.flatnonzero((runs.states == state).all(axis=1))
            if len(visits):
                firsts = runs.starts[runs.owners[visits]]
                quickest = np.argmin(visits - firsts)
                way = runs.states[firsts[quickest] : visits[quickest] + 1]
                return np.asarray(way[without_loops(way)][:-1])
        return None
