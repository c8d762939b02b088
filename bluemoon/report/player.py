"""Recorded RESTART trees on a small chain, as the data that a report plays step by step."""

import base64
import functools
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from importlib import resources
from typing import NamedTuple

import numpy as np

from bluemoon.estimation.setup import Sampling
from bluemoon.findings import LARGEST_GRAPH, Finding
from bluemoon.report.figures.chain import marked_chain_of
from bluemoon.report.figures.chain_graph import positions_of, state_labels
from bluemoon.report.figures.marked_chain import MarkedChain
from bluemoon.report.figures.tree import grown_with_hit, restart_hits
from bluemoon.simulation.records import ROOT
from bluemoon.simulation.walker import END

_MOST_STEPS = 2000  # of a tree, which keep the page small
_MOST_WITH_HIT = 2  # trees. A second shows how much they differ


class Step(NamedTuple):
    """One move of a `trial`, which is its path's `depth`-th, and what comes of it."""

    trial: int
    source: int
    target: int
    depth: int
    outcome: str  # "move", "split", "fall" or "end"
    born: list[int]  # the numbers of the retrials that a split makes
    weight: float  # that of the trial after the move
    score: float  # what the move adds to the sample
    also: tuple[int, ...] = ()  # further retrials that end in just the same way, each with that score


class Script(NamedTuple):
    """The player's program, and the hash by which the page allows just that one to run."""

    text: str
    digest: str


@functools.cache
def player_script() -> Script:
    text = resources.files("bluemoon.report").joinpath("templates/player.js").read_text(encoding="utf-8")
    digest = hashlib.sha256(text.encode()).digest()
    return Script(text=text, digest=base64.b64encode(digest).decode())


def recording_of(result: Finding) -> dict[str, object] | None:
    """The chain and some trees, if the result is an estimate by RESTART on a small chain."""
    sampling = result.details.main
    marked = marked_chain_of(result)
    if result.method != "restart" or not result.thresholds:
        return None
    if not sampling or not marked or marked.chain.size > LARGEST_GRAPH:
        return None
    trees = _Forest(sampling, marked, result.seed).instructive_trees()
    if not trees:
        return None
    chain = marked.chain
    jumps = chain.jumps.tocoo()
    return {
        "names": [chain.describe(state).strip("()") for state in range(chain.size)],
        "labels": state_labels(chain),
        "points": positions_of(marked).tolist(),
        "importance": marked.importance.astype(float).tolist(),
        "goals": marked.is_goal.tolist(),
        "arrows": np.column_stack([jumps.row, jumps.col]).tolist(),
        "start": int(marked.origin),
        "thresholds": marked.thresholds.astype(float).tolist(),
        "trees": [_tree_data(title, steps) for title, steps in trees.items()],
    }


def _tree_data(title: str, steps: Iterable[Step]) -> dict[str, object]:
    return {"title": title, "steps": [step._asdict() for step in steps]}


def _with_like_ends_joined(steps: Iterable[Step]) -> list[Step]:
    """The steps, with one for all retrials in a row that end alike. After a split into a hundred, most do."""
    joined = list[Step]()
    for step in steps:
        if joined and _end_alike(joined[-1], step):
            previous = joined[-1]
            joined[-1] = previous._replace(also=(*previous.also, step.trial))
        else:
            joined.append(step)
    return joined


def _end_alike(previous: Step, step: Step) -> bool:
    """Whether two steps end their trials, and differ only in which trials those are."""
    is_end = step.outcome in ("fall", "end")
    return is_end and previous._replace(trial=step.trial, also=()) == step


class _Forest:
    """Many trees, grown by the kernel that made the estimate. Each move is a *record*, which knows its parent."""

    def __init__(self, sampling: Sampling, marked: MarkedChain, seed: int | None) -> None:
        setup = sampling.setup
        self._traced, self._hits = grown_with_hit(setup, functools.partial(restart_hits, setup), seed)
        self._sampling = sampling
        self._marked = marked
        self._weights = setup.splitting.weights
        self._roots, _ = self._traced.roots_and_depths()

    def instructive_trees(self) -> dict[str, list[Step]]:
        """The shortest trees that score, that split in vain and that die at once, by their titles."""
        traced = self._traced
        if not traced.complete:
            return {}
        sizes = np.bincount(self._roots)
        children = np.bincount(traced.parents[traced.parents != ROOT], minlength=len(self._roots))
        has_hit = np.bincount(self._roots, self._hits) > 0
        has_split = np.bincount(self._roots, children > 1) > 0
        is_short = (sizes > 0) & (sizes <= _MOST_STEPS)

        def shortest(is_wanted: np.ndarray) -> list[int]:
            """The roots of the wanted trees, one for each size."""
            roots = np.flatnonzero(is_wanted & is_short)
            _, firsts = np.unique(sizes[roots], return_index=True)
            return list(roots[firsts].tolist())

        scoring = shortest(has_hit & has_split) or shortest(has_hit)
        splitting_in_vain = shortest(has_split & ~has_hit)
        never_splitting = shortest(~has_split & ~has_hit)
        stride = max(len(scoring) // _MOST_WITH_HIT, 1)  # so that they differ well in size
        chosen = dict(zip(("A tree that scores", "Another that scores"), scoring[::stride], strict=False))
        if splitting_in_vain:
            chosen["One that splits in vain"] = splitting_in_vain[0]
        if never_splitting:
            chosen["One that never splits"] = never_splitting[0]
        return {title: _with_like_ends_joined(self._steps(root)) for title, root in chosen.items()}

    def _steps(self, root: int) -> Iterator[Step]:
        """The moves of one tree. Each trial is followed to its end, and then the youngest that waits."""
        traced = self._traced
        records = np.flatnonzero(self._roots == root).tolist()
        state_of = dict(zip(records, self._states(records), strict=True))
        state_of[ROOT] = self._marked.origin
        children = self._children(records)
        trials = 1
        waiting = [(root, 0, 1)]  # each with its record, its trial and its depth
        while waiting:
            record, trial, depth = waiting.pop()
            parent = int(traced.parents[record])
            following = children[record]
            level_before = 0 if parent == ROOT else traced.levels[parent]
            level_after = traced.levels[record] if following else level_before  # a trial that ends keeps its weight
            retrials = following[1:]
            born = list(range(trials, trials + len(retrials)))
            trials += len(retrials)
            yield Step(
                trial=trial,
                source=state_of[parent],
                target=state_of[record],
                depth=depth,
                outcome=self._outcome(record, len(following)),
                born=born,
                weight=float(self._weights[level_after]),
                score=float(traced.gains[record, 0] * self._weights[level_before]),
            )
            # This is a stack, so the trial's own next move goes on last.
            for retrial, number in zip(reversed(retrials), reversed(born), strict=True):
                waiting.append((retrial, number, depth + 1))
            if following:
                waiting.append((following[0], trial, depth + 1))

    def _outcome(self, record: int, children: int) -> str:
        """The word for what comes of a move that so many records follow."""
        if children > 1:
            return "split"
        if children == 1:
            return "move"
        if self._traced.levels[record] == END:
            return "end"
        return "fall"

    def _children(self, records: list[int]) -> defaultdict[int, list[int]]:
        """The records that follow each. The first is the trial's own, which outlives the deepest fall."""
        traced = self._traced
        children = defaultdict[int, list[int]](list)
        lowest_level: dict[int, float] = {}  # from which any trial goes on, at each record or after it
        for record in reversed(records):  # so that each comes after its children
            following = children[record]
            following.sort(key=lambda child: (lowest_level[child], child))
            if following:
                lowest_level[record] = min(int(traced.levels[record]), lowest_level[following[0]])
            else:
                lowest_level[record] = np.inf
            parent = int(traced.parents[record])
            children[parent].append(record)
        return children

    def _states(self, records: list[int]) -> list[int]:
        """The number of the state that each of these records has come to."""
        chain = self._marked.chain
        number_of = {state.tobytes(): number for number, state in enumerate(chain.packed)}
        entries = self._sampling.problem.entries_of(self._traced.trials[records], None)
        return [number_of[state.tobytes()] for state in entries[:, : chain.layout.words]]
