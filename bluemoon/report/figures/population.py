"""One population of particles, as the lines of descent of its weights."""

import numpy as np
from matplotlib.collections import LineCollection

from bluemoon.estimation.setup import Sampling
from bluemoon.report.figures.canvas import BLUE, INK, RED, Caption, Sheet, label_logarithms, logarithms
from bluemoon.simulation.records import ROOT, Trace
from bluemoon.simulation.tilted import WEIGHT, TiltedSimulator
from bluemoon.simulation.tracing import trace
from bluemoon.simulation.walker import END

_MOST_WORDS = 2**23  # of the records, which is 64 MB
_ATTEMPTS = 8  # at a population that reaches the goal
_MOST_POINTS = 150  # along a line, and about as many as the figure is wide in millimetres
_MOST_GAINS = 40  # that are marked
_LEAD_IN = 0.15  # of the climb, for the part of the plain run that is shown before it


def draw_population(sampling: Sampling, seed: int | None, sheet: Sheet) -> Caption | None:
    simulator = sampling.setup.sampler.simulator
    assert isinstance(simulator, TiltedSimulator)
    traced = _with_gain(sampling, simulator, seed)
    if not traced:
        return None
    gains = _rare_gains(traced, sampling)
    heights = logarithms(traced.trials[:, simulator.state_words + WEIGHT].view(np.float64))
    roots, depths = traced.roots_and_depths()
    spine = _path_to(traced, int(np.argmax(gains)))
    # A long plain run may come first, which has one weight all along.
    launched = int(np.argmax(heights[spine] != heights[spine[0]]))
    first = max(launched - int(_LEAD_IN * (len(spine) - launched)), 0) + 1
    stride = (len(spine) - first) // _MOST_POINTS + 1
    is_shown = (roots == spine[0]) & (traced.levels != END) & (depths >= first) & (depths <= len(spine) * 1.2)
    ends = np.flatnonzero(is_shown & ((depths - first) % stride == 0) & (depths > first))
    starts = ends
    for _ in range(stride):
        starts = traced.parents[starts]

    axes = sheet.open(4.4)
    points = np.column_stack([depths - first, heights])
    segments = np.stack([points[starts], points[ends]], axis=1)
    axes.add_collection(LineCollection(list(segments), colors=BLUE, linewidths=0.7, alpha=0.5, label="particles"))
    axes.plot(*points[spine[first - 1 :]].T, color=INK, linewidth=1.3, label="path to the largest gain")
    gaining = np.flatnonzero((gains > 0) & is_shown[traced.parents])
    largest = gaining[np.argsort(-gains[gaining])[:_MOST_GAINS]]
    axes.scatter(*points[traced.parents[largest]].T, 60, RED, marker="*", linewidths=0, label="gain", zorder=3)
    label_logarithms(axes.yaxis)
    axes.set(xlabel="time, in steps", ylabel="weight, on a log scale")
    sheet.legend()
    reading = (
        "Each line is a particle. The learnt importance function leans its moves towards the goal, and its weight drops"
        " to make up for that. Lines end or fork where the population is resampled. What reaches the goal counts with"
        " the weight that is left. Only the particles that share their origin with the dark path are drawn."
    )
    return Caption("One population of particles", reading)


def _with_gain(sampling: Sampling, simulator: TiltedSimulator, seed: int | None) -> Trace | None:
    for attempt in range(_ATTEMPTS):
        room = _MOST_WORDS // simulator.trial_words
        traced = trace(simulator, sampling.setup.splitting, 1, room, (seed, "population", attempt))
        if _rare_gains(traced, sampling).any():
            return traced
    return None


def _rare_gains(traced: Trace, sampling: Sampling) -> np.ndarray:
    if sampling.form.is_ratio:
        return traced.gains[:, 0]
    return np.asarray(traced.gains.sum(axis=1))


def _path_to(traced: Trace, record: int) -> np.ndarray:
    """The records from a root up to this one."""
    path = [record]
    while traced.parents[path[-1]] != ROOT:
        path.append(int(traced.parents[path[-1]]))
    return np.array(path[::-1])
