"""Whole paths from the start to the goal, put together from the pieces that an estimate's terms have."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bluemoon.explanation.changes import without_loops
from bluemoon.explanation.drawing import Effort, thinned
from bluemoon.explanation.paths import Paths, all_of, starts_of
from bluemoon.explanation.setting import Setting, as_keys
from bluemoon.explanation.terms import Term

_RUNS, _WORDS_OF_RUNS = 500, 2**22  # of plain runs to a goal that is not rare, which take a tenth of a second
_MOST_UNFINISHED = 0.05  # of those runs, which may be left out without changing a share by much


def whole_paths(
    setting: Setting, terms: Sequence[Term], sign: int, usual: Sequence[Paths], effort: Effort
) -> Paths | None:
    """Paths to the goal come from the terms whose elasticity has this sign. `usual` are plain runs."""
    generator = np.random.default_rng(0)
    sampled = [term for term in terms if not term.is_exact and term.elasticity]
    pieces = [(term.elasticity * sign, _bare(term.paths.scaled(abs(term.elasticity)))) for term in sampled]
    regeneration_states = [paths.states[0] for _, paths in pieces]
    arriving = [_to_goal(setting, paths, regeneration_states) for effect, paths in pieces if effect > 0]
    arriving = [paths for paths in arriving if len(paths)]
    if not arriving:
        return _plain_whole_paths(setting, effort, generator)
    paths = thinned(all_of(arriving), effort, generator)
    if (paths.states[paths.starts[:-1]] != setting.start).any():
        lead_in = _LeadIn(setting.start, usual, all_of([paths for _, paths in pieces]), generator)
        paths = _joined(
            paths, [np.concatenate([lead_in.to(path[0]), path]) for path in map(paths.path, range(len(paths)))]
        )
    if setting.is_avoidance:
        return paths
    return _up_to_last_entry(setting, paths)


def _bare(paths: Paths) -> Paths:
    return replace(paths, entries=np.ascontiguousarray(paths.states))


def _joined(paths: Paths, rows: Sequence[np.ndarray]) -> Paths:
    return replace(paths, entries=np.concatenate(rows), starts=starts_of([len(path) for path in rows]))


def _to_goal(setting: Setting, paths: Paths, regeneration_states: Sequence[np.ndarray]) -> Paths:
    """On a chain, a run may end as soon as the goal is certain. One that ends at a regeneration state only leads to another."""
    ends = paths.states[paths.lasts]
    has_arrived = setting.goal(ends) | setting.is_avoidance
    may_go_on = ~has_arrived & ~np.isin(as_keys(ends), as_keys(np.array(regeneration_states)))
    if not (setting.chain and may_go_on.any() and _ends_runs(paths)):
        return paths.select(np.flatnonzero(has_arrived))
    states, kinds = np.unique(ends, axis=0, return_inverse=True)
    ways = [setting.onwards(state) for state in states]
    kinds = kinds.ravel()
    chosen = [n for n in np.flatnonzero(has_arrived | may_go_on).tolist() if ways[kinds[n]] is not None]
    rows = [np.vstack([paths.path(n), way]) for n in chosen if (way := ways[kinds[n]]) is not None]
    if chosen:
        return _joined(paths.select(np.array(chosen)), rows)
    return paths.select(np.arange(0))


def _ends_runs(paths: Paths) -> bool:
    """Whether they gain by an arrival rather than a sojourn, after which a run would simply go on."""
    return bool((paths.states[paths.lasts] != paths.states[paths.lasts - 1]).any())


def _up_to_last_entry(setting: Setting, paths: Paths) -> Paths:
    """What happens within the goal is no part of the way there."""
    outside = np.where(setting.goal(paths.states), -1, np.arange(len(paths.entries)))
    lengths = np.maximum(np.maximum.reduceat(outside, paths.starts[:-1]) + 2 - paths.starts[:-1], 1)
    return paths.select(np.arange(len(paths)), lengths)


def _plain_whole_paths(setting: Setting, effort: Effort, generator: np.random.Generator) -> Paths | None:
    """Where no samples lead to the goal, it is certain, and may not be rare either."""
    runs, _ = setting.plain_runs(_RUNS, max(_WORDS_OF_RUNS // _RUNS // (setting.layout.words + 12), 2))
    firsts = np.minimum.reduceat(
        np.where(setting.goal(runs.states), np.arange(len(runs.entries)), len(runs.entries)), runs.starts[:-1]
    )
    arrived = np.flatnonzero(firsts < len(runs.entries))
    if len(arrived) < (1 - _MOST_UNFINISHED) * _RUNS:
        return None
    return thinned(_bare(runs.select(arrived, (firsts + 1 - runs.starts[:-1])[arrived])), effort, generator)


class _LeadIn:
    """The way from the start to a regeneration state: that of a plain run if one gets there, or else one of the `pieces` that do."""

    def __init__(
        self, start: np.ndarray, usual: Sequence[Paths], pieces: Paths, generator: np.random.Generator
    ) -> None:
        self._usual = usual
        self._pieces = pieces
        self._generator = generator
        self._plain: dict[bytes, np.ndarray | None] = {start.tobytes(): start[None][:0]}
        self._arrivals: dict[bytes, np.ndarray] = {}

    def to(self, regeneration_state: np.ndarray, passed: frozenset[bytes] = frozenset()) -> np.ndarray:
        """The states before the regeneration state. They begin at another regeneration state if no way from the start is known."""
        key = regeneration_state.tobytes()
        if key not in self._plain:
            firsts, lasts = (self._pieces.states[ends] for ends in (self._pieces.starts[:-1], self._pieces.lasts))
            self._plain[key] = self._of_plain_run(regeneration_state)
            self._arrivals[key] = np.flatnonzero(
                (lasts == regeneration_state).all(axis=1) & (firsts != regeneration_state).any(axis=1)
            )
        plain = self._plain[key]
        if plain is not None:
            return plain
        if key in passed or not len(arrivals := self._arrivals[key]):
            return regeneration_state[None][:0]
        weights = self._pieces.weights[arrivals]
        piece = self._pieces.path(self._generator.choice(arrivals, p=weights / weights.sum()))
        return np.vstack([self.to(piece[0], passed | {key}), piece[:-1]])

    def _of_plain_run(self, regeneration_state: np.ndarray) -> np.ndarray | None:
        for runs in self._usual:
            if len(visits := np.flatnonzero((runs.states == regeneration_state).all(axis=1))):
                firsts = runs.starts[runs.owners[visits]]
                quickest = np.argmin(visits - firsts)
                way = runs.states[firsts[quickest] : visits[quickest] + 1]
                return np.asarray(way[without_loops(way)][:-1])
        return None
