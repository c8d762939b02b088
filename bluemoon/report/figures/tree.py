"""One tree of RESTART or of weighted sampling, or one population, grown by the kernel that made the estimate."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.estimation.setup import Sampling, Setup
from bluemoon.explanation.paths import entries_of
from bluemoon.findings import Finding
from bluemoon.model.checked import HIDDEN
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

_MOST_STEPS, _ATTEMPTS = 400_000, 12  # of looking for a tree that reaches the goal, which then takes under a second
_MOST_DRAWN, _MOST_LABELLED = 1500, 14
_SPREAD = 0.6  # of the gap between two heights, over which the trials at one of them are spread
_GOLDEN = 0.618  # its multiples fall evenly, however many are taken
_NOTABLE_GAIN = 0.2  # of the mean. Most weighted trials gain a trifle from some unlikely move


class _Tree(NamedTuple):
    """`steps` are the records that are drawn, and the `spine` leads back from the goal."""

    traced: Trace
    hits: np.ndarray
    steps: np.ndarray
    spine: list[int]
    size: int
    depths: np.ndarray

    @property
    def words(self) -> str:
        whole = f"{'' if self.traced.complete else 'over '}{self.size:,} steps"
        part = f"Of its {whole}, the {len(self.steps):,} nearest to that path are drawn."
        aim = "reaching the goal" if self.hits.any() else "coming furthest"
        return (
            f" This tree was picked for {aim}, along the dark path."
            f" {f'It has {whole}.' if len(self.steps) >= self.size else part}"
            " Trials that would lie on top of each other are drawn a little apart."
        )


def draw(result: Finding, sheet: Sheet) -> Caption | None:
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


def _restart_tree(setup: Setup, seed: int | None, sheet: Sheet) -> Caption:
    simulator = setup.simulator
    splitting = setup.splitting

    def hits_in(traced: Trace) -> np.ndarray:
        if isinstance(simulator, ModelSimulator):  # which gains a state's rate only on leaving it
            return simulator.at_goal(traced.trials)
        return np.asarray(traced.gains[:, 0] > simulator.least_goal_gain)

    traced, hits = _trace_with_hit(setup, hits_in, seed)
    tree = _chosen(traced, hits, traced.levels, np.ones(len(hits), np.bool_))
    axes = sheet.open(4.4)
    points = _branches(tree, np.append(simulator.importance_of(traced.trials), simulator.start_importance), axes)
    axes.hlines(splitting.thresholds, 0, points[:, 0].max(), GREY, linewidths=0.5, alpha=0.5)
    offshoots = _offshoots(tree, traced.parents)
    ended = traced.levels[tree.steps] == END
    hit = hits[tree.steps]
    fell = (offshoots == 0) & ~ended & ~hit & traced.complete
    _marks(axes, points, {"split": offshoots > 1, "retrial fell": fell, "stop": ended & ~hit, "goal": hit})
    if len(splitting.factors) <= _MOST_LABELLED and (np.diff(splitting.thresholds) > np.ptp(points[:, 1]) / 30).all():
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
    least = _NOTABLE_GAIN * sampling.tally.means[0]
    traced, hits = _trace_with_hit(sampling.setup, lambda traced: np.asarray(traced.gains[:, 0] > least), seed)
    is_gain = traced.levels == END
    own = traced.trials[:, weighted.WEIGHT - weighted.EXTRA_WORDS].view(np.float64)
    # A gain in a sojourn is a time, so the goal is drawn at the weight of the trial that is in it.
    is_stay = is_gain & (
        traced.trials[:, : -weighted.EXTRA_WORDS] == traced.trials[traced.parents, : -weighted.EXTRA_WORDS]
    ).all(axis=1)
    heights = logarithms(np.where(is_gain & ~is_stay & hits, traced.gains[:, 0], own))
    tree = _chosen(traced, hits, -heights, ~is_gain | hits)
    axes = sheet.open(4.4)
    points = _branches(tree._replace(depths=tree.depths - 1 - is_stay), np.append(heights, 0.0), axes)
    offshoots = _offshoots(tree, traced.parents[~is_gain])
    hit = hits[tree.steps]
    ended = (_offshoots(tree, traced.parents[~is_gain | hits]) == 0) & ~hit & traced.complete
    _marks(axes, points, {"split": offshoots > 1, "trial ended": ended, "goal": hit})
    if len(tree.spine) <= _MOST_LABELLED:
        _label_spine(axes, tree, points, sampling)
    label_logarithms(axes.yaxis)
    axes.set(ylabel="weight, on a log scale")
    sheet.legend()
    reading = (
        "A trial starts at the top left with the weight 1. Where it takes an unlikely transition on purpose, its weight"
        " drops by about that transition's probability. What reaches the goal counts with the weight that is left."
    )
    return Caption("One tree of weighted sampling", reading + tree.words)


def _label_spine(axes: Axes, tree: _Tree, points: np.ndarray, sampling: Sampling) -> None:
    """With what each step changes."""
    problem = sampling.problem
    simulator = sampling.setup.sampler.simulator
    assert isinstance(problem, ChainProblem | ModelProblem) and isinstance(simulator, weighted.WeightedSimulator)
    layout = problem.layout
    spine = tree.spine[::-1]
    rows = layout.unpack(entries_of(problem, tree.traced.trials[spine], simulator)).tolist()
    states = [
        {v.name: v.typed(n) for v, n in zip(layout.variables, row, strict=True) if v.module != HIDDEN} for row in rows
    ]
    for point, (before, after) in zip(
        points[np.searchsorted(tree.steps, spine[1:])], itertools.pairwise(states), strict=True
    ):
        axes.annotate(
            change_of(before, after), point, (4, 5), textcoords="offset points", size=8, color=INK, rotation=30
        )


def _trace_with_hit(setup: Setup, hits_in: Callable[[Trace], np.ndarray], seed: int | None) -> tuple[Trace, np.ndarray]:
    trees = 4
    found = list[tuple[Trace, np.ndarray]]()
    for attempt in range(_ATTEMPTS):
        traced = trace(setup.sampler.simulator, setup.splitting, trees, _MOST_STEPS, (seed, "tree", attempt))
        found = [max([(traced, hits_in(traced)), *found], key=lambda entry: (entry[1].any(), entry[0].complete))]
        if found[0][1].any() and traced.complete and len(traced.parents) > _MOST_STEPS // 16:
            break
        fitting = trees * _MOST_STEPS // 2 // len(traced.parents) + 1
        trees = min(trees * 4, fitting) if traced.complete else max(trees // 4, 1)
    return found[0]


def _chosen(traced: Trace, hits: np.ndarray, progress: np.ndarray, shown: np.ndarray) -> _Tree:
    """The smallest tree that hit and branched is the easiest to learn from.

    Failing that, the one that came furthest.
    """
    roots, depths = traced.roots_and_depths()
    sizes = np.bincount(roots, shown)
    longest = np.zeros(len(roots), np.int64)
    np.maximum.at(longest, roots, depths)
    tips = np.flatnonzero(hits if hits.any() else shown & (progress == progress[shown].max()))
    is_bare = sizes[roots[tips]] <= longest[roots[tips]] + 1
    spine = [int(tips[np.lexsort((depths[tips], sizes[roots[tips]], is_bare))[0]])]
    while traced.parents[spine[-1]] != ROOT:
        spine.append(int(traced.parents[spine[-1]]))
    members = np.flatnonzero((roots == spine[-1]) & shown)
    drawn = np.zeros(len(roots) + 1, np.bool_)
    drawn[spine] = True
    # As many generations of offshoots as fit.
    while (
        len(more := members[drawn[traced.parents[members]] & ~drawn[members]])
        and drawn.sum() + len(more) <= _MOST_DRAWN
    ):
        drawn[more] = True
    return _Tree(
        traced=traced,
        hits=hits,
        steps=np.flatnonzero(drawn),
        spine=spine,
        size=len(members),
        depths=depths,
    )


def _offshoots(tree: _Tree, parents: np.ndarray) -> np.ndarray:
    return np.bincount(parents[parents != ROOT], minlength=len(tree.depths))[tree.steps]


def _branches(tree: _Tree, heights: np.ndarray, axes: Axes) -> np.ndarray:
    """Draw the lines, and return the point of each step. The last of the `heights` is that of the start."""
    parents = tree.traced.parents
    trials = dict.fromkeys([ROOT, *tree.spine], 0)
    continued = set(tree.spine[1:])
    for step in tree.steps.tolist():
        if step not in trials:  # a trial goes on as the first of its offshoots
            if parents[step] in continued:
                trials[step] = len(continued) + len(trials)
            else:
                trials[step] = trials[parents[step]]
            continued.add(parents[step])
    numbers = np.unique([trials[step] for step in tree.steps.tolist()], return_inverse=True)[1]
    shown = heights[[*tree.steps, ROOT]]
    gap = (np.ptp(shown) or 1) / np.clip(len(np.unique(shown.round(2))) - 1, 6, 30)
    points = np.column_stack([np.append(tree.depths, 0), heights])
    points[tree.steps, 1] += _SPREAD * gap * ((numbers * _GOLDEN + 0.5) % 1 - 0.5)
    segments = np.stack([points[parents[tree.steps]], points[tree.steps]], axis=1)
    axes.add_collection(LineCollection(list(segments), colors=BLUE, linewidths=0.8, alpha=0.55))
    label = "path to the goal" if tree.hits.any() else "furthest path"
    axes.plot(*points[[*tree.spine, ROOT]].T, color=INK, linewidth=1.5, label=label)
    axes.set(xlabel="time, in steps")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return np.asarray(points[tree.steps])


def _marks(axes: Axes, points: np.ndarray, chosen: dict[str, np.ndarray]) -> None:
    styles = {"split": ("o", GREEN), "stop": ("X", GREY), "goal": ("*", RED)}
    for label, marked in chosen.items():
        marker, colour = styles.get(label, ("v", ORANGE))
        if label == "goal":
            area = 110
        elif len(points) < 400:
            area = 22
        else:
            area = 9
        if marked.any():
            axes.scatter(*points[marked].T, area, colour, marker=marker, linewidths=0, label=label, zorder=3)
