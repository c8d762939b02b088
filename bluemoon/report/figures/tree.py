"""One RESTART tree, grown by the kernel that made the estimate."""

from dataclasses import replace

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from bluemoon.estimation.setup import Setup
from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, GREEN, GREY, INK, ORANGE, RED, Drawing, canvas, legend
from bluemoon.simulation.model_walker import ModelSimulator
from bluemoon.simulation.records import ROOT, Trace
from bluemoon.simulation.tracing import trace
from bluemoon.simulation.walker import END

_MOST_STEPS = 400_000
_ATTEMPTS = 12
_MOST_DRAWN = 1500
_MOST_LABELLED_FACTORS = 12


def draw(result: Finding) -> Drawing | None:
    if result.method != "restart" or not (main := result.details.main) or not len(main.setup.splitting.thresholds):
        return None
    setup = main.setup
    traced = _trace_with_hit(setup, result.seed)
    if isinstance(setup.simulator, ModelSimulator):  # which gains a state's rate only on leaving it
        traced = replace(traced, hits=setup.simulator.at_goal(traced.trials))
    roots, depths = traced.roots_and_depths()
    sizes = np.bincount(roots)
    # The smallest tree that hit is the easiest to read. Failing that, the one that came highest.
    tips = np.flatnonzero(traced.hits) if traced.hits.any() else np.flatnonzero(traced.levels == traced.levels.max())
    tip = tips[np.lexsort((depths[tips], sizes[roots[tips]]))[0]]
    spine = [int(tip)]
    while traced.parents[spine[-1]] != ROOT:
        spine.append(int(traced.parents[spine[-1]]))
    steps = _nearest(traced, np.flatnonzero(roots == roots[tip]), np.array(spine))

    points = np.column_stack(
        [
            np.append(depths, 0),
            np.append(setup.simulator.importance_of(traced.trials), setup.simulator.start_importance),
        ]
    )
    offshoots = np.bincount(traced.parents[traced.parents != ROOT], minlength=len(depths))[steps]
    ended, hit = traced.levels[steps] == END, traced.hits[steps]
    figure, axes = canvas(4.4)
    right = points[steps, 0].max()
    axes.hlines(setup.splitting.thresholds, 0, right, GREY, linewidths=0.5, alpha=0.5)
    segments = np.unique(np.stack([points[traced.parents[steps]], points[steps]], axis=1), axis=0)
    axes.add_collection(LineCollection(list(segments), colors=BLUE, linewidths=0.8, alpha=0.45))
    axes.plot(
        *points[[*spine, ROOT]].T,
        color=INK,
        linewidth=1.5,
        label="path to the goal" if traced.hits.any() else "highest path",
    )
    size = 22 if len(steps) < 400 else 9
    for chosen, marker, colour, label in (
        (offshoots > 1, "o", GREEN, "split"),
        ((offshoots == 0) & ~ended & ~hit & traced.complete, "v", ORANGE, "retrial fell"),
        (ended & ~hit, "X", GREY, "stop"),
        (hit, "*", RED, "goal"),
    ):
        if chosen.any():
            area = 110 if marker == "*" else size
            axes.scatter(
                *np.unique(points[steps[chosen]], axis=0).T,
                area,
                colour,
                marker=marker,
                linewidths=0,
                label=label,
                zorder=3,
            )
    if len(setup.splitting.factors) <= _MOST_LABELLED_FACTORS:
        for threshold, factor in zip(setup.splitting.thresholds, setup.splitting.factors, strict=True):
            axes.annotate(f"\u00d7{factor}", (0, threshold), (2, 2), textcoords="offset points", color=GREEN, size=9)
    axes.set(xlabel="time, in transitions", ylabel="importance")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure)
    whole = f"{sizes[roots[tip]]:,} steps" if traced.complete else f"over {sizes[roots[tip]]:,} steps"
    extent = (
        f"It has {whole}."
        if len(steps) == sizes[roots[tip]]
        else f"Of its {whole}, the {len(steps):,} nearest to that path are drawn."
    )
    reading = (
        "The main trial starts at the left. Where a trial rises through a threshold (the faint lines) it splits off"
        " retrials, and each of those ends when it falls back below that threshold. Most trees die out early; this one"
        " was picked for"
        f" {'reaching the goal' if traced.hits.any() else 'coming highest'}, along the dark path. {extent}"
        " Trials that take the same way lie on top of each other."
    )
    return Drawing("One RESTART tree", figure, reading)


def _trace_with_hit(setup: Setup, seed: int | None) -> Trace:
    trees, best = 4, None
    for attempt in range(_ATTEMPTS):
        traced = trace(setup.simulator, setup.splitting, trees, _MOST_STEPS, (seed, "tree", attempt))
        if best is None or (traced.hits.any(), traced.complete) >= (best.hits.any(), best.complete):
            best = traced
        if traced.hits.any() and traced.complete and len(traced.parents) > _MOST_STEPS // 16:
            break
        trees = (
            min(trees * 4, trees * _MOST_STEPS // 2 // len(traced.parents) + 1)
            if traced.complete
            else max(trees // 4, 1)
        )
    assert best
    return best


def _nearest(traced: Trace, steps: np.ndarray, spine: np.ndarray) -> np.ndarray:
    """The spine, and as many generations of its offshoots as fit."""
    drawn = np.zeros(len(traced.parents) + 1, np.bool_)
    drawn[spine] = True
    while len(more := steps[drawn[traced.parents[steps]] & ~drawn[steps]]) and drawn.sum() + len(more) <= _MOST_DRAWN:
        drawn[more] = True
    return np.flatnonzero(drawn)
