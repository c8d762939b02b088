"""Whole paths from the start to the goal, put together from the pieces that an estimate's terms have."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bluemoon.explanation.changes import without_loops
from bluemoon.explanation.drawing import Effort, thinned
from bluemoon.explanation.paths import Paths, all_of, starts_of
from bluemoon.explanation.scene import Scene, as_keys
from bluemoon.explanation.terms import Term

_RUNS, _WORDS_OF_RUNS = 500, 2**22  # of plain runs to a goal that is not rare, which take a tenth of a second
_MOST_UNFINISHED = 0.05  # of those runs, which may be left out without changing a share by much


def journeys(scene: Scene, terms: Sequence[Term], sign: int, usual: Sequence[Paths], effort: Effort) -> Paths | None:
    """Paths to the goal come from the terms whose elasticity has this sign. `usual` are plain runs."""
    generator, sampled = np.random.default_rng(0), [term for term in terms if not term.is_exact and term.elasticity]
    pieces = [(term.elasticity * sign, _bare(term.paths.scaled(abs(term.elasticity)))) for term in sampled]
    hubs = [paths.states[0] for _, paths in pieces]
    arriving = [_to_goal(scene, paths, hubs) for effect, paths in pieces if effect > 0]
    if not (arriving := [paths for paths in arriving if len(paths)]):
        return _plain_journeys(scene, effort, generator)
    paths = thinned(all_of(arriving), effort, generator)
    if (paths.states[paths.starts[:-1]] != scene.start).any():
        lead_in = _LeadIn(scene.start, usual, all_of([paths for _, paths in pieces]), generator)
        paths = _joined(
            paths, [np.concatenate([lead_in.to(path[0]), path]) for path in map(paths.path, range(len(paths)))]
        )
    return paths if scene.is_avoidance else _up_to_last_entry(scene, paths)


def _bare(paths: Paths) -> Paths:
    return replace(paths, entries=np.ascontiguousarray(paths.states))


def _joined(paths: Paths, rows: Sequence[np.ndarray]) -> Paths:
    return replace(paths, entries=np.concatenate(rows), starts=starts_of([len(path) for path in rows]))


def _to_goal(scene: Scene, paths: Paths, hubs: Sequence[np.ndarray]) -> Paths:
    """On a chain, a run may end as soon as the goal is certain. One that ends at a hub only leads to another."""
    ends = paths.states[paths.lasts]
    has_arrived = scene.goal(ends) | scene.is_avoidance
    may_go_on = ~has_arrived & ~np.isin(as_keys(ends), as_keys(np.array(hubs)))
    if not (scene.chain and may_go_on.any() and _ends_runs(paths)):
        return paths.select(np.flatnonzero(has_arrived))
    states, kinds = np.unique(ends, axis=0, return_inverse=True)
    ways, kinds = [scene.onwards(state) for state in states], kinds.ravel()
    chosen = [n for n in np.flatnonzero(has_arrived | may_go_on).tolist() if ways[kinds[n]] is not None]
    rows = [np.vstack([paths.path(n), way]) for n in chosen if (way := ways[kinds[n]]) is not None]
    return _joined(paths.select(np.array(chosen)), rows) if chosen else paths.select(np.arange(0))


def _ends_runs(paths: Paths) -> bool:
    """Whether they gain by an arrival rather than a stay, after which a run would simply go on."""
    return bool((paths.states[paths.lasts] != paths.states[paths.lasts - 1]).any())


def _up_to_last_entry(scene: Scene, paths: Paths) -> Paths:
    """What happens within the goal is no part of the way there."""
    outside = np.where(scene.goal(paths.states), -1, np.arange(len(paths.entries)))
    lengths = np.maximum(np.maximum.reduceat(outside, paths.starts[:-1]) + 2 - paths.starts[:-1], 1)
    return paths.select(np.arange(len(paths)), lengths)


def _plain_journeys(scene: Scene, effort: Effort, generator: np.random.Generator) -> Paths | None:
    """Where no samples lead to the goal, it is certain, and may not be rare either."""
    runs, _ = scene.plain_runs(_RUNS, max(_WORDS_OF_RUNS // _RUNS // (scene.layout.words + 12), 2))
    firsts = np.minimum.reduceat(
        np.where(scene.goal(runs.states), np.arange(len(runs.entries)), len(runs.entries)), runs.starts[:-1]
    )
    arrived = np.flatnonzero(firsts < len(runs.entries))
    if len(arrived) < (1 - _MOST_UNFINISHED) * _RUNS:
        return None
    return thinned(_bare(runs.select(arrived, (firsts + 1 - runs.starts[:-1])[arrived])), effort, generator)


class _LeadIn:
    """The way from the start to a hub: that of a plain run if one gets there, or else one of the `pieces` that do."""

    def __init__(
        self, start: np.ndarray, usual: Sequence[Paths], pieces: Paths, generator: np.random.Generator
    ) -> None:
        self._usual, self._pieces, self._generator = usual, pieces, generator
        self._plain: dict[bytes, np.ndarray | None] = {start.tobytes(): start[None][:0]}
        self._arrivals: dict[bytes, np.ndarray] = {}

    def to(self, hub: np.ndarray, passed: frozenset[bytes] = frozenset()) -> np.ndarray:
        """The states before the hub. They begin at another hub if no way from the start is known."""
        if (key := hub.tobytes()) not in self._plain:
            firsts, lasts = (self._pieces.states[ends] for ends in (self._pieces.starts[:-1], self._pieces.lasts))
            self._plain[key] = self._of_plain_run(hub)
            self._arrivals[key] = np.flatnonzero((lasts == hub).all(axis=1) & (firsts != hub).any(axis=1))
        if (plain := self._plain[key]) is not None:
            return plain
        if key in passed or not len(arrivals := self._arrivals[key]):
            return hub[None][:0]
        weights = self._pieces.weights[arrivals]
        piece = self._pieces.path(self._generator.choice(arrivals, p=weights / weights.sum()))
        return np.vstack([self.to(piece[0], passed | {key}), piece[:-1]])

    def _of_plain_run(self, hub: np.ndarray) -> np.ndarray | None:
        for runs in self._usual:
            if len(visits := np.flatnonzero((runs.states == hub).all(axis=1))):
                firsts = runs.starts[runs.owners[visits]]
                quickest = np.argmin(visits - firsts)
                way = runs.states[firsts[quickest] : visits[quickest] + 1]
                return np.asarray(way[without_loops(way)][:-1])
        return None
