"""One tree of RESTART or of importance sampling, or one population, grown by the kernel that made the estimate."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from bluemoon.estimation.setup import Sampling, Setup
from bluemoon.findings import Finding
from bluemoon.report.explanation import change_of
from bluemoon.report.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    Caption,
    Sheet,
    label_logarithms,
    logarithms,
)
from bluemoon.report.figures.population import draw_population
from bluemoon.simulation import weighted
from bluemoon.simulation.model_walker import ModelSimulator
from bluemoon.simulation.records import ROOT, Trace
from bluemoon.simulation.tracing import trace
from bluemoon.simulation.walker import END

_MOST_STEPS = 400_000  # in one attempt to find a tree that reaches the goal
_ATTEMPTS = 12  # which then take under a second
_MOST_DRAWN = 1500  # steps, beyond which lines merge into a blot
_MOST_LABELLED = 14  # thresholds or steps, whose labels still fit
_SPREAD = 0.6  # of the gap between two heights, over which the trials at one of them are spread
_GOLDEN = 0.618  # its multiples fall evenly, however many are taken
_NOTABLE_GAIN = 0.2  # of the mean. Most weighted trials gain a trifle from some unlikely move


class Grown(NamedTuple):
    """The records of some trees, and which of them are `hits` in the goal."""

    traced: Trace
    hits: np.ndarray


class _Tree(NamedTuple):
    """The tree that is drawn, among the records of several."""

    traced: Trace
    hits: np.ndarray
    steps: np.ndarray  # the records that are drawn
    spine: list[int]  # those that lead back from the goal
    size: int  # the number of all its steps
    depths: np.ndarray  # of each record

    @property
    def words(self) -> str:
        """The part of the caption that says how it was picked and what is left out."""
        aim = "reaching the goal" if self.hits.any() else "coming furthest"
        whole = f"{self.size:,} steps" if self.traced.complete else f"over {self.size:,} steps"
        if len(self.steps) >= self.size:
            extent = f"It has {whole}."
        else:
            extent = f"Of its {whole}, the {len(self.steps):,} nearest to that path are drawn."
        return (
            f" This tree was picked for {aim}, along the dark path. {extent}"
            " Trials that would lie on top of each other are drawn a little apart."
        )


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    """Draws a sample of the result's main method, if that is one which branches."""
    main = result.details.main
    if not main:
        return None
    if main.setup.is_learnt:
        return draw_population(main, result.seed, sheet)
    if main.setup.weighted:
        return _weighted_tree(main, result.seed, sheet)
    if result.method == "restart" and result.thresholds:
        return _restart_tree(main.setup, result.seed, sheet)
    return None


def restart_hits(setup: Setup, traced: Trace) -> np.ndarray:
    """Which records of RESTART are in the goal."""
    simulator = setup.simulator
    if isinstance(simulator, ModelSimulator):  # which gains a state's rate only on leaving it
        return simulator.at_goal(traced.trials)
    return np.asarray(traced.gains[:, 0] > simulator.least_goal_gain)


def _restart_tree(setup: Setup, seed: int | None, sheet: Sheet) -> Caption:
    """Draws the importance of a tree's trials against their steps."""
    simulator = setup.simulator
    splitting = setup.splitting
    traced, hits = grown_with_hit(setup, partial(restart_hits, setup), seed)
    tree = _chosen(traced, hits, progress=traced.levels, shown=np.ones(len(hits), np.bool_))
    axes = sheet.open(4.4)
    points = _branches(tree, np.append(simulator.importance_of(traced.trials), simulator.start_importance), axes)
    axes.hlines(splitting.thresholds, 0, points[:, 0].max(), GREY, linewidths=0.5, alpha=0.5)

    offshoots = _offshoots(tree, traced.parents)
    has_ended = traced.levels[tree.steps] == END
    is_hit = hits[tree.steps]
    has_fallen = (offshoots == 0) & ~has_ended & ~is_hit & traced.complete
    marked = {"split": offshoots > 1, "retrial fell": has_fallen, "stop": has_ended & ~is_hit, "goal": is_hit}
    _marks(axes, points, marked)
    are_apart = (np.diff(splitting.thresholds) > np.ptp(points[:, 1]) / 30).all()
    if len(splitting.factors) <= _MOST_LABELLED and are_apart:
        for threshold, factor in zip(splitting.thresholds, splitting.factors, strict=True):
            axes.annotate(f"\u00d7{factor}", (0, threshold), (2, 2), textcoords="offset points", color=GREEN, size=9)
    axes.set(ylabel="importance")
    sheet.legend()
    reading = (
        "The main trial starts at the left. Where a trial rises through a threshold (the faint lines) it splits off"
        " retrials, and each of those ends when it falls back below that threshold. Most trees die out early."
    )
    return Caption("One RESTART tree", reading + tree.words)


def _weighted_tree(sampling: Sampling, seed: int | None, sheet: Sheet) -> Caption:
    """Draws the weights of a tree's trials against their steps."""
    least_gain = _NOTABLE_GAIN * sampling.tally.means[0]
    traced, hits = grown_with_hit(sampling.setup, lambda traced: np.asarray(traced.gains[:, 0] > least_gain), seed)
    states = traced.trials[:, : -weighted.EXTRA_WORDS]
    weights = traced.trials[:, weighted.WEIGHT - weighted.EXTRA_WORDS].view(np.float64)
    is_gain = traced.levels == END
    # A gain in a sojourn is a time, so the goal is drawn at the weight of the trial that is in it.
    is_sojourn = is_gain & (states == states[traced.parents]).all(axis=1)
    heights = logarithms(np.where(is_gain & ~is_sojourn & hits, traced.gains[:, 0], weights))
    is_shown = ~is_gain | hits
    tree = _chosen(traced, hits, progress=-heights, shown=is_shown)
    axes = sheet.open(4.4)
    points = _branches(tree._replace(depths=tree.depths - 1 - is_sojourn), np.append(heights, 0.0), axes)

    has_split = _offshoots(tree, traced.parents[~is_gain]) > 1
    is_hit = hits[tree.steps]
    has_ended = (_offshoots(tree, traced.parents[is_shown]) == 0) & ~is_hit & traced.complete
    _marks(axes, points, {"split": has_split, "trial ended": has_ended, "goal": is_hit})
    if len(tree.spine) <= _MOST_LABELLED:
        _label_spine(axes, tree, points, sampling)
    label_logarithms(axes.yaxis)
    axes.set(ylabel="weight, on a log scale")
    sheet.legend()
    reading = (
        "A trial starts at the top left with the weight 1. Where it takes an unlikely transition on purpose, its weight"
        " drops by about that transition's probability. What reaches the goal counts with the weight that is left."
    )
    return Caption("One tree of importance sampling", reading + tree.words)


def _label_spine(axes: Axes, tree: _Tree, points: np.ndarray, sampling: Sampling) -> None:
    """Writes beside each step of the spine what it changes."""
    problem = sampling.problem
    simulator = sampling.setup.sampler.simulator
    assert isinstance(simulator, weighted.WeightedSimulator)
    spine = tree.spine[::-1]
    states = []
    for row in problem.layout.unpack(problem.entries_of(tree.traced.trials[spine], simulator)).tolist():
        values = zip(problem.layout.variables, row, strict=True)
        states.append({variable.name: variable.typed(value) for variable, value in values if variable.is_declared})
    arrivals = points[np.searchsorted(tree.steps, spine[1:])]
    for point, (before, after) in zip(arrivals, itertools.pairwise(states), strict=True):
        label = change_of(before, after)
        axes.annotate(label, point, (4, 5), textcoords="offset points", size=8, color=INK, rotation=30)


def grown_with_hit(setup: Setup, hits_in: Callable[[Trace], np.ndarray], seed: int | None) -> Grown:
    """Grows more and more trees, until some reach the goal and there are enough to choose from."""
    trees = 4
    best: Grown | None = None
    for attempt in range(_ATTEMPTS):
        traced = trace(setup.sampler.simulator, setup.splitting, trees, _MOST_STEPS, (seed, "tree", attempt))
        grown = Grown(traced, hits_in(traced))
        if not best or (grown.hits.any(), traced.complete) >= (best.hits.any(), best.traced.complete):
            best = grown
        steps = len(traced.parents)
        if best.hits.any() and traced.complete and steps > _MOST_STEPS // 16:
            break
        if traced.complete:
            fitting = trees * _MOST_STEPS // 2 // steps + 1
            trees = min(trees * 4, fitting)
        else:
            trees = max(trees // 4, 1)
    assert best
    return best


def _chosen(traced: Trace, hits: np.ndarray, progress: np.ndarray, shown: np.ndarray) -> _Tree:
    """The smallest tree that hit and branched, which is the easiest to learn from, or else the one that came furthest.

    Only the records that are to be `shown` count.
    """
    roots, depths = traced.roots_and_depths()
    sizes = np.bincount(roots, shown)
    longest = np.zeros(len(roots), np.int64)
    np.maximum.at(longest, roots, depths)
    is_furthest = shown & (progress == progress[shown].max())
    tips = np.flatnonzero(hits if hits.any() else is_furthest)
    is_unbranched = sizes[roots[tips]] <= longest[roots[tips]] + 1
    tip = tips[np.lexsort((depths[tips], sizes[roots[tips]], is_unbranched))[0]]
    spine = [int(tip)]
    while traced.parents[spine[-1]] != ROOT:
        spine.append(int(traced.parents[spine[-1]]))
    members = np.flatnonzero((roots == spine[-1]) & shown)
    steps = _around(spine, members, traced.parents)
    return _Tree(traced=traced, hits=hits, steps=steps, spine=spine, size=len(members), depths=depths)


def _around(spine: list[int], members: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """The spine, and as many generations of its offshoots among the `members` as can be drawn."""
    is_drawn = np.zeros(len(parents) + 1, np.bool_)  # the last stands for ROOT
    is_drawn[spine] = True
    while True:
        generation = members[is_drawn[parents[members]] & ~is_drawn[members]]
        if not len(generation) or is_drawn.sum() + len(generation) > _MOST_DRAWN:
            return np.flatnonzero(is_drawn)
        is_drawn[generation] = True


def _offshoots(tree: _Tree, parents: np.ndarray) -> np.ndarray:
    """For each step that is drawn, how often it is among these `parents`."""
    return np.bincount(parents[parents != ROOT], minlength=len(tree.depths))[tree.steps]


def _trial_numbers(tree: _Tree) -> np.ndarray:
    """For each step that is drawn, a number for its trial. A trial goes on as the first of its offshoots."""
    parents = tree.traced.parents
    trial_of = dict.fromkeys([ROOT, *tree.spine], 0)
    continued = set(tree.spine[1:])
    for step in tree.steps.tolist():
        if step in trial_of:
            continue
        if parents[step] in continued:
            trial_of[step] = len(continued) + len(trial_of)  # which no other has
        else:
            trial_of[step] = trial_of[parents[step]]
        continued.add(parents[step])
    _, numbers = np.unique([trial_of[step] for step in tree.steps.tolist()], return_inverse=True)
    return numbers


def _branches(tree: _Tree, heights: np.ndarray, axes: Axes) -> np.ndarray:
    """Draws the lines, and returns the point of each step. The last of the `heights` is that of the start."""
    shown = heights[[*tree.steps, ROOT]]
    gaps = np.clip(len(np.unique(shown.round(2))) - 1, 6, 30)
    gap = (np.ptp(shown) or 1) / gaps
    offsets = (_trial_numbers(tree) * _GOLDEN + 0.5) % 1 - 0.5
    points = np.column_stack([np.append(tree.depths, 0), heights])
    points[tree.steps, 1] += _SPREAD * gap * offsets

    segments = np.stack([points[tree.traced.parents[tree.steps]], points[tree.steps]], axis=1)
    axes.add_collection(LineCollection(list(segments), colors=BLUE, linewidths=0.8, alpha=0.55))
    label = "path to the goal" if tree.hits.any() else "furthest path"
    axes.plot(*points[[*tree.spine, ROOT]].T, color=INK, linewidth=1.5, label=label)
    axes.set(xlabel="time, in steps")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return np.asarray(points[tree.steps])


def _marks(axes: Axes, points: np.ndarray, chosen: dict[str, np.ndarray]) -> None:
    """Marks the points that are `chosen` under each label."""
    styles = {"split": ("o", GREEN), "stop": ("X", GREY), "goal": ("*", RED)}
    usual_area = 22 if len(points) < 400 else 9
    for label, is_marked in chosen.items():
        marker, colour = styles.get(label, ("v", ORANGE))
        area = 110 if label == "goal" else usual_area
        if is_marked.any():
            axes.scatter(*points[is_marked].T, area, colour, marker=marker, linewidths=0, label=label, zorder=3)
