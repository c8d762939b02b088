"""One population of particles, as the lines of descent of its weights."""

from typing import NamedTuple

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
_MOST_GAINS = 40  # that are marked, since more stars would hide each other
_LEAD_IN = 0.15  # of the climb, for the part of the plain run that is shown before it
_LATEST = 1.2  # times the steps to the largest gain, so that a few long-lived particles do not squeeze the rest


class _View(NamedTuple):
    """The part of a population that is drawn. Time is a record's depth, which is the number of steps that lead to it.

    The figure begins at `first_depth`. Each record has an entry in `is_shown`, and a row in `points` with its time and
    the logarithm of its weight.
    """

    first_depth: int
    is_shown: np.ndarray
    points: np.ndarray


def draw_population(sampling: Sampling, seed: int | None, sheet: Sheet) -> Caption | None:
    """Grow a population that reaches the goal, and plot the weights of the particles around its largest gain."""
    simulator = sampling.setup.sampler.simulator
    assert isinstance(simulator, TiltedSimulator)
    traced = _population_with_gain(sampling, simulator, seed)
    if not traced:
        return None
    gains = _rare_gains(traced, sampling)
    best_path = _path_to(traced, int(np.argmax(gains)))
    view = _view_around(best_path, traced, simulator)
    shown_path = best_path[view.first_depth - 1 :]
    gaining = np.flatnonzero((gains > 0) & view.is_shown[traced.parents])
    largest_gains = gaining[np.argsort(-gains[gaining])[:_MOST_GAINS]]

    axes = sheet.open(4.4)
    segments = _segments(traced, view, stride=(len(shown_path) - 1) // _MOST_POINTS + 1)
    axes.add_collection(LineCollection(list(segments), colors=BLUE, linewidths=0.7, alpha=0.5, label="particles"))
    axes.plot(*view.points[shown_path].T, color=INK, linewidth=1.3, label="path to the largest gain")
    stars = view.points[traced.parents[largest_gains]]
    axes.scatter(*stars.T, s=60, c=RED, marker="*", linewidths=0, label="gain", zorder=3)
    label_logarithms(axes.yaxis)
    axes.set(xlabel="time, in steps", ylabel="weight, on a log scale")
    sheet.legend()
    reading = (
        "Each line is a particle. The learnt importance function leans its moves towards the goal, and its weight drops"
        " to make up for that. Lines end or fork where the population is resampled. What reaches the goal counts with"
        " the weight that is left. Only the particles that share their origin with the dark path are drawn."
    )
    return Caption("One population of particles", reading)


def _population_with_gain(sampling: Sampling, simulator: TiltedSimulator, seed: int | None) -> Trace | None:
    """The records of a population that gains something, or None if a few attempts give none."""
    most_records = _MOST_WORDS // simulator.trial_words
    for attempt in range(_ATTEMPTS):
        traced = trace(simulator, sampling.setup.splitting, 1, most_records, (seed, "population", attempt))
        if _rare_gains(traced, sampling).any():
            return traced
    return None


def _rare_gains(traced: Trace, sampling: Sampling) -> np.ndarray:
    """What each record adds to the value. In a ratio, the second of its two gains belongs to the denominator."""
    if sampling.form.is_ratio:
        return traced.gains[:, 0]
    return np.asarray(traced.gains.sum(axis=1))


def _path_to(traced: Trace, record: int) -> np.ndarray:
    """The records from a root up to this one."""
    path = [record]
    while traced.parents[path[-1]] != ROOT:
        path.append(int(traced.parents[path[-1]]))
    return np.array(path[::-1])


def _view_around(path: np.ndarray, traced: Trace, simulator: TiltedSimulator) -> _View:
    """The records that have the same root as the path, from shortly before its climb until shortly after."""
    log_weights = logarithms(traced.trials[:, simulator.state_words + WEIGHT].view(np.float64))
    roots, depths = traced.roots_and_depths()
    root = path[0]
    # A long plain run may come first, which has one weight all along.
    plain_steps = int(np.argmax(log_weights[path] != log_weights[root]))
    lead_in = int(_LEAD_IN * (len(path) - plain_steps))
    first_depth = max(plain_steps - lead_in, 0) + 1
    is_in_time = (depths >= first_depth) & (depths <= len(path) * _LATEST)
    return _View(
        first_depth=first_depth,
        is_shown=(roots == root) & (traced.levels != END) & is_in_time,
        points=np.column_stack([depths - first_depth, log_weights]),
    )


def _segments(traced: Trace, view: _View, stride: int) -> np.ndarray:
    """The pieces of the particles' lines, each as two points that are `stride` steps apart."""
    times = view.points[:, 0]
    ends = np.flatnonzero(view.is_shown & (times > 0) & (times % stride == 0))
    starts = ends
    for _ in range(stride):
        starts = traced.parents[starts]
    return np.stack([view.points[starts], view.points[ends]], axis=1)
