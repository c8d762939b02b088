"""Drawing paths that are typical of a problem's gains, by growing more trees in the way that its estimate did.

Each tree gives one path, which is drawn in proportion to what it gained and stands for the gain of the whole tree.
"""

import math
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.batches.threads import thread_batches
from bluemoon.compiler.calls import as_double
from bluemoon.estimation.context import Context
from bluemoon.estimation.entries import ARRIVED, ENTERED
from bluemoon.estimation.setup import Sampling
from bluemoon.explanation.paths import Paths, Unexplainable, starts_of
from bluemoon.explanation.reservoir import MOST_WORDS, TOO_LONG, Allowance, Reservoir
from bluemoon.simulation.limited import LimitedSimulator
from bluemoon.simulation.records import COMMON, LEVEL, PARENT, RARE, ROOT, TRIAL, Records, Trace
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.tilted import TiltedSimulator
from bluemoon.simulation.tracing import trace, words_of
from bluemoon.simulation.walker import Pause
from bluemoon.statistics.tally import Tally
from bluemoon.support.jit import kernel
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

_STEPS_PER_BATCH = 2**16  # whose records stay in the cache, and take a millisecond or more
_SURPLUS = 2  # times the paths that are kept, or the weight of a usual one. More trees would mostly be thrown away
_LEAST_WORK = 6e5  # in steps on a chain: 6 ms, or thrice that with records, which nobody notices
# The least and the most of the estimate's steps to take again, each of which is several times as slow with its record.
_SHARES_OF_STEPS = 0.15, 0.75
_AMPLE_TREES = 400  # that gain. A precise estimate has so many at the lesser share
_WORK_TO_BEGIN = 1.5e7  # on the fly, to compile a model and solve its sketch
_TREE, _DEPTH = range(2)  # what is noted of each record


class Gain(NamedTuple):
    """What the paths are to be typical of: a sum of the two `columns`, which is gained `in_time` or else on arrival."""

    columns: tuple[float, float]
    in_time: bool


class _Drawn(NamedTuple):
    """Some paths, each with its priority in a reservoir."""

    paths: Paths
    priorities: np.ndarray


@kernel
def _choose(
    rows: np.ndarray,
    level_weights: np.ndarray,
    columns: tuple[float, float],
    notes: np.ndarray,
    totals: np.ndarray,
    tips: np.ndarray,
    counter: np.uint64,
) -> None:
    """Adds up each tree's gains in `totals`, and draws the record of one of them into `tips`.

    `notes` gets the tree and the depth of each of the records in `rows`.
    """
    trees = 0
    for number in range(len(rows)):
        row = rows[number]
        parent = row[PARENT]
        if parent == ROOT:
            notes[number, _TREE] = trees
            notes[number, _DEPTH] = 1
            trees += 1
        else:
            notes[number, _TREE] = notes[parent, _TREE]
            notes[number, _DEPTH] = notes[parent, _DEPTH] + 1
        gain = columns[0] * as_double(row[RARE]) + columns[1] * as_double(row[COMMON])
        if gain > 0:
            tree = notes[number, _TREE]
            level = 0 if parent == ROOT else rows[parent, LEVEL]
            gain *= level_weights[level]
            totals[tree] += gain
            counter += STRIDE
            if uniform(scramble(counter)) * totals[tree] <= gain:
                tips[tree] = number


@kernel
def _trace_back(rows: np.ndarray, tips: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """Lists in `order` the records of each path, from its root up to its tip. Any room before the root holds ROOT."""
    for path in range(len(tips)):
        number = tips[path]
        for position in range(starts[path + 1] - 1, starts[path] - 1, -1):
            order[position] = number
            if number != ROOT:
                number = rows[number, PARENT]


def work_of(sampling: Sampling, context: Context) -> float:
    """What a sampling took with its share of the scout and the pilots, in steps on a chain."""
    setup = sampling.setup
    sampled_steps = sum(other.steps for other in context.samplings)
    pilot_steps = max(context.steps - context.scouted - sampled_steps, 0)
    scouting = context.scouted * setup.sampler.step_cost
    piloting = pilot_steps * Sampler(setup.simulator, NO_SPLITTING).step_cost
    beginning = 0.0 if setup.on_chain else _WORK_TO_BEGIN
    return sampling.work + (scouting + piloting + beginning) / len(context.samplings)


def draw_paths(
    sampling: Sampling, gains: Sequence[Gain], allowance: Allowance, key: object, context: Context
) -> list[Paths]:
    """Draws paths for each of the `gains`. The estimate's own steps, pilots included, say how many may be taken."""
    sampler = sampling.setup.sampler
    tally = sampling.tally
    steps = sampling.steps or context.steps
    trees = tally.samples * (sampler.effort or 1)
    # What all of the estimate's trees gained, and how many of them had an even share in that.
    totals = [float(tally.means @ gain.columns) * trees for gain in gains]
    gainers = [_effective_trees(tally, gain) for gain in gains]

    share_of_steps = np.clip(_AMPLE_TREES / min(gainers), *_SHARES_OF_STEPS)
    own_budget = work_of(sampling, context) / sampler.step_cost * share_of_steps
    budget = max(own_budget, _LEAST_WORK / sampler.step_cost)
    times_as_many = min(budget / steps, _SURPLUS * allowance.paths / min(gainers))
    size = math.ceil(trees * min(_STEPS_PER_BATCH / steps, times_as_many))
    batches = math.ceil(trees * times_as_many / size)

    reservoirs = [Reservoir(allowance, bar=total * times_as_many / allowance.paths / _SURPLUS) for total in totals]
    ample_bars = [_SURPLUS * total / count for total, count in zip(totals, gainers, strict=True)]
    drawer = _Drawer(sampling, gains, reservoirs)
    series = thread_batches(drawer, key, size, math.inf, context.monitor.tick, context.settings.jobs, batches)
    with closing(series):
        for batch in series:
            for reservoir, drawn in zip(reservoirs, batch, strict=True):
                reservoir.add(drawn.paths, drawn.priorities)
            context.monitor.tick()
            if all(reservoir.bar > ample for reservoir, ample in zip(reservoirs, ample_bars, strict=True)):
                break
    return [reservoir.paths() for reservoir in reservoirs]


def _effective_trees(tally: Tally, gain: Gain) -> float:
    """How many even trees would tell this gain as well as those of the tally."""
    return max(tally.effective_rows(column) for column in (0, 1) if gain.columns[column])


class _Drawer:
    """Grows batches of trees with records, and draws from each the paths that can get into the `reservoirs`."""

    def __init__(self, sampling: Sampling, gains: Sequence[Gain], reservoirs: Sequence[Reservoir]) -> None:
        simulator = sampling.setup.sampler.simulator
        self._simulator = simulator.inner if isinstance(simulator, LimitedSimulator) else simulator
        self._tilted = simulator if isinstance(simulator, TiltedSimulator) else None
        self._splitting = sampling.setup.splitting
        self._problem = sampling.problem
        self._wanted = list(zip(gains, reservoirs, strict=True))
        self._of_thread = threading.local()

    def batch(self, key: object, size: int, most_steps: float, spend: Pause) -> list[_Drawn]:
        """Grows so many trees, and returns their paths for each gain."""
        if not hasattr(self._of_thread, "records"):
            words = words_of(self._simulator)
            self._of_thread.records = Records.with_room(MOST_WORDS // (TRIAL + words), words)
        traced = trace(self._simulator, self._splitting, size, self._of_thread.records, key, spend)
        if not traced.complete:
            raise Unexplainable(TOO_LONG)
        # A bar only rises, so it does no harm that another thread may be raising it.
        return [self._drawn(traced, gain, reservoir.bar, (key, gain)) for gain, reservoir in self._wanted]

    def _drawn(self, traced: Trace, gain: Gain, bar: float, key: object) -> _Drawn:
        """One path from each tree whose priority passes the `bar`."""
        trees = np.count_nonzero(traced.parents == ROOT)  # a population of particles has several
        notes = np.empty((len(traced.rows), 2), np.int32)
        totals = np.zeros(trees)
        tips = np.zeros(trees, np.int64)
        _choose(traced.rows, self._splitting.weights, gain.columns, notes, totals, tips, stream(key))

        gaining = np.flatnonzero(totals)
        for_priority, for_moment = (1 - np.random.default_rng(stream(key)).random((len(gaining), 2))).T
        priorities = totals[gaining] / for_priority
        passes = priorities > bar
        chosen = gaining[passes]
        paths = self._paths_to(traced, tips[chosen], notes[tips[chosen], _DEPTH], totals[chosen])
        return _Drawn(self._ended(paths, gain, for_moment[passes]), priorities[passes])

    def _paths_to(self, traced: Trace, tips: np.ndarray, depths: np.ndarray, weights: np.ndarray) -> Paths:
        """The paths that lead to the records at these `tips`."""
        starts = starts_of(depths if self._tilted else depths + 1)  # RESTART has no record of the start
        order = np.empty(starts[-1], np.int64)
        _trace_back(traced.rows, tips, starts, order)
        trials = traced.rows.take(order, axis=0)[:, TRIAL:]
        if not isinstance(self._simulator, TiltedSimulator):
            trials[starts[:-1]] = self._simulator.start
        return Paths(self._problem.entries_of(trials, self._tilted), self._problem.layout.words, starts, weights)

    def _ended(self, paths: Paths, gain: Gain, uniforms: np.ndarray) -> Paths:
        """Lets each path end at the moment of its gain, where the kernel's last record lies before or after that."""
        window = self._problem.window
        if self._problem.chain and not window:  # such a run gains a whole sojourn on arrival
            return _with_last_sojourn(paths) if gain.in_time else paths
        if self._tilted or not (window or gain.in_time):
            return paths

        # The last record of RESTART is the move out of the state that gained.
        lasts = paths.lasts
        times = paths.times
        entered = times[lasts - 1, ENTERED]
        left = times[lasts, ARRIVED]
        came_too_late = np.zeros(len(paths), np.bool_)
        if window:
            came_too_late = left <= entered
            entered = np.maximum(entered, window.start)
            left = np.where(came_too_late, window.end, left)
        moments = entered + (1 - uniforms) * (left - entered) if gain.in_time else entered
        if self._problem.model.kind == "dtmc":
            moments = np.floor(moments)
        ends_before_move = came_too_late | gain.in_time
        changed = lasts[ends_before_move]
        paths.entries[changed] = paths.entries[changed - 1]
        times[changed, ARRIVED] = moments[ends_before_move]
        return paths


def _with_last_sojourn(paths: Paths) -> Paths:
    """The paths with their last entry repeated where that is an arrival, so that they end in a sojourn."""
    is_arrival = paths.end_in_arrival
    arrivals = paths.lasts[is_arrival]
    entries = np.insert(paths.entries, arrivals, paths.entries[arrivals], axis=0)
    return replace(paths, entries=entries, starts=starts_of(paths.lengths + is_arrival))
