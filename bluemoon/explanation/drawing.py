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
from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.estimation.context import Context
from bluemoon.estimation.setup import Sampling
from bluemoon.explanation.paths import ARRIVED, ENTERED, AnyProblem, Paths, Unexplainable, all_of, entries_of, starts_of
from bluemoon.simulation.limited import LimitedSimulator
from bluemoon.simulation.records import COMMON, LEVEL, PARENT, RARE, ROOT, TRIAL, Records, Trace
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.tilted import TiltedSimulator
from bluemoon.simulation.tracing import trace, words_of
from bluemoon.simulation.walker import Pause
from bluemoon.support.jit import kernel
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

_STEPS_PER_BATCH = 2**16  # whose records stay in the cache, and take a millisecond or more
_MOST_WORDS = 2**25  # of the records of a batch, and of the paths that are kept: a quarter of a gigabyte each
_LEAST_PATHS, _FEWEST_PATHS = 200, 30  # however long they take, and however much memory: their mean must be near normal
_SURPLUS = 2  # times the paths that are kept, or the weight of a usual one. More trees would mostly be thrown away
_LEAST_WORK = 6e5  # in steps on a chain: 6 ms, or thrice that with records, which nobody notices
# Of the estimate's steps, each of which takes several times as long with its record. A precise estimate has ample trees
# at the lesser share.
_SHARES_OF_STEPS, _AMPLE_TREES = (0.15, 0.75), 400
_WORK_TO_BEGIN = 1.5e7  # on the fly, to compile a model and solve its sketch
_TOO_LONG = "the runs are too long to be kept"


class Gain(NamedTuple):
    """What the paths are to be typical of: a sum of the two `columns`, which is gained `in_time` or else on arrival."""

    columns: tuple[float, float]
    in_time: bool


class Effort(NamedTuple):
    """The most paths and entries that are wanted for each gain."""

    paths: int
    entries: float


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
    """Add up each tree's gains and draw one of them. `notes` gets each record's tree and depth."""
    trees = 0
    for number in range(len(rows)):
        row = rows[number]
        parent = rows[number, PARENT]
        tree = trees if parent == ROOT else notes[parent, 0]
        notes[number, 0], notes[number, 1] = tree, 1 if parent == ROOT else notes[parent, 1] + 1
        trees += parent == ROOT
        gain = columns[0] * as_double(row[RARE]) + columns[1] * as_double(row[COMMON])
        if gain > 0:
            gain *= level_weights[0 if parent == ROOT else rows[parent, LEVEL]]
            totals[tree] = totals[tree] + gain
            counter = counter + STRIDE
            if uniform(scramble(counter)) * totals[tree] <= gain:
                tips[tree] = number


@kernel
def _trace_back(rows: np.ndarray, tips: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    for path in range(len(tips)):
        number = tips[path]
        for position in range(starts[path + 1] - 1, starts[path] - 1, -1):
            order[position] = number
            number = ROOT if number == ROOT else rows[number, PARENT]


class Reservoir:
    """Keeps as many paths as an effort allows, by priority sampling (Duffield, Lund and Thorup, 2007).

    A path's priority is its weight divided by a uniform number. One that passes the `bar` weighs at least that.
    """

    def __init__(self, effort: Effort, bar: float = 0.0) -> None:
        self._effort = effort
        self.bar = bar
        self._paths = list[Paths]()
        self._priorities = list[np.ndarray]()
        self._count = self._entries = 0

    def add(self, paths: Paths, priorities: np.ndarray) -> None:
        passing = np.flatnonzero(priorities > self.bar)
        self._paths.append(paths := paths if len(passing) == len(paths) else paths.select(passing))
        self._priorities.append(priorities[passing])
        self._count, self._entries = self._count + len(paths), self._entries + len(paths.entries)
        is_long = self._entries > 2 * self._effort.entries and self._count > 2 * _LEAST_PATHS
        if is_long or self._count > 2 * self._effort.paths or self._entries * paths.entries.shape[1] > _MOST_WORDS:
            self._thin()

    def paths(self) -> Paths:
        self._thin()
        return replace(self._paths[0], weights=np.maximum(self._paths[0].weights, self.bar))

    def _thin(self) -> None:
        paths = all_of(self._paths)
        priorities = np.concatenate(self._priorities)
        order = np.argsort(-priorities, kind="stable")
        most_entries = _MOST_WORDS / 2 / paths.entries.shape[1]
        sizes = np.cumsum(paths.lengths[order])
        affordable, fitting = np.searchsorted(sizes, [self._effort.entries, most_entries]).tolist()
        if fitting < min(_FEWEST_PATHS, len(order)):
            raise Unexplainable(_TOO_LONG)
        count = min(max(affordable, _LEAST_PATHS), fitting, self._effort.paths)
        self.bar = float(priorities[order[count]]) if count < len(order) else self.bar
        self._paths = [paths.select(order[:count])]
        self._priorities = [priorities[order[:count]]]
        self._count, self._entries = count, len(self._paths[0].entries)


def thinned(paths: Paths, effort: Effort, generator: np.random.Generator) -> Paths:
    reservoir = Reservoir(effort)
    reservoir.add(paths, paths.weights / (1 - generator.random(len(paths))))
    return reservoir.paths()


def work_of(sampling: Sampling, context: Context) -> float:
    """What it took with its share of the scout and the pilots, in steps on a chain."""
    cost = sampling.setup.sampler.step_cost
    plain = Sampler(sampling.setup.simulator, NO_SPLITTING).step_cost
    piloted = max(context.steps - context.scouted - sum(other.steps for other in context.samplings), 0)
    shared = context.scouted * cost + piloted * plain + _WORK_TO_BEGIN * (not sampling.setup.on_chain)
    return sampling.steps * cost + shared / len(context.samplings)


def draw_paths(
    sampling: Sampling, problem: AnyProblem, gains: Sequence[Gain], effort: Effort, key: object, context: Context
) -> list[Paths]:
    """The estimate's own steps, pilots included, say how many may be taken."""
    tally = sampling.tally
    sampler = sampling.setup.sampler
    steps = sampling.steps or context.steps
    samples = tally.samples * (sampler.effort or 1)
    # What all of the estimate's trees gained, and how many of them had an even share in that.
    totals = [float(tally.means @ gain.columns) * samples for gain in gains]
    spreads = [max(tally.effective_rows(c) for c in (0, 1) if gain.columns[c]) for gain in gains]
    own = work_of(sampling, context) / sampler.step_cost * np.clip(_AMPLE_TREES / min(spreads), *_SHARES_OF_STEPS)
    budget = max(own, _LEAST_WORK / sampler.step_cost)
    times = min(budget / steps, _SURPLUS * effort.paths / min(spreads))
    reservoirs = [Reservoir(effort, total * times / effort.paths / _SURPLUS) for total in totals]
    size = math.ceil(samples * min(_STEPS_PER_BATCH / steps, times))
    arguments = key, size, math.inf, context.monitor.tick, context.settings.jobs, math.ceil(samples * times / size)
    with closing(thread_batches(_Drawer(sampling, problem, gains, reservoirs), *arguments)) as series:
        for batch in series:
            for reservoir, drawn in zip(reservoirs, batch, strict=True):
                reservoir.add(*drawn)
            context.monitor.tick()
            if all(
                r.bar > _SURPLUS * total / spread for r, total, spread in zip(reservoirs, totals, spreads, strict=True)
            ):
                break
    return [reservoir.paths() for reservoir in reservoirs]


class _Drawer:
    def __init__(
        self, sampling: Sampling, problem: AnyProblem, gains: Sequence[Gain], reservoirs: Sequence[Reservoir]
    ) -> None:
        simulator = sampling.setup.sampler.simulator
        self._splitting = sampling.setup.splitting
        if isinstance(simulator, LimitedSimulator):
            self._simulator = simulator.inner
        else:
            self._simulator = simulator
        self._problem = problem
        self._wanted = list(zip(gains, reservoirs, strict=True))
        self._own = threading.local()
        self._tilted = simulator if isinstance(simulator, TiltedSimulator) else None
        self._is_weighted = self._tilted is not None

    def batch(self, key: object, size: int, most_steps: float, spend: Pause) -> list[tuple[Paths, np.ndarray]]:
        if not hasattr(self._own, "records"):
            words = words_of(self._simulator)
            self._own.records = Records.with_room(_MOST_WORDS // (TRIAL + words), words)
        traced = trace(self._simulator, self._splitting, size, self._own.records, key, spend)
        if not traced.complete:
            raise Unexplainable(_TOO_LONG)
        # A bar only rises, so it does no harm that another thread may be raising it.
        return [self._drawn(traced, gain, reservoir.bar, (key, gain)) for gain, reservoir in self._wanted]

    def _drawn(self, traced: Trace, gain: Gain, bar: float, key: object) -> tuple[Paths, np.ndarray]:
        trees = np.count_nonzero(traced.parents == ROOT)  # a population of particles has several
        notes = np.empty((len(traced.rows), 2), np.int32)
        totals = np.zeros(trees)
        tips = np.zeros(trees, np.int64)
        _choose(traced.rows, self._splitting.weights, gain.columns, notes, totals, tips, stream(key))
        gaining = np.flatnonzero(totals)
        chances = 1 - np.random.default_rng(stream(key)).random((len(gaining), 2))
        passing = totals[gaining] / chances[:, 0] > bar
        chosen = gaining[passing]
        chances = chances[passing]
        starts = starts_of(notes[tips[chosen], 1] + (not self._is_weighted))
        _trace_back(traced.rows, tips[chosen], starts, order := np.empty(starts[-1], np.int64))
        trials = traced.rows.take(order, axis=0)[:, TRIAL:]
        if not isinstance(self._simulator, TiltedSimulator):
            trials[starts[:-1]] = self._simulator.start
        entries = entries_of(self._problem, trials, self._tilted)
        paths = Paths(entries, self._problem.layout.words, starts, totals[chosen])
        return self._ended(paths, gain, chances[:, 1]), totals[chosen] / chances[:, 0]

    def _ended(self, paths: Paths, gain: Gain, chances: np.ndarray) -> Paths:
        """Let each path end at the moment of its gain, where the kernel's last record lies before or after that."""
        window = self._problem.window
        lasts = paths.lasts
        times = paths.times
        if isinstance(self._problem, ChainProblem) and not window:  # a stay there gains on arrival
            arrivals = (paths.states[lasts] != paths.states[lasts - 1]).any(axis=1) & gain.in_time
            entries = np.insert(paths.entries, lasts[arrivals], paths.entries[lasts[arrivals]], axis=0)
            return replace(paths, entries=entries, starts=starts_of(paths.lengths + arrivals))
        if self._is_weighted or not (window or gain.in_time):
            return paths
        entered = times[lasts - 1, ENTERED]
        left = times[lasts, ARRIVED]
        stayed = left <= entered if window else np.zeros(len(paths), np.bool_)  # the move came too late
        if window:
            entered = np.maximum(entered, window.start)
            left = np.where(stayed, window.end, left)
        moments = entered + (1 - chances) * (left - entered) if gain.in_time else entered
        changed = lasts[stayed | gain.in_time]
        paths.entries[changed] = paths.entries[changed - 1]
        is_discrete = self._problem.model.kind == "dtmc"
        times[changed, ARRIVED] = (np.floor(moments) if is_discrete else moments)[stayed | gain.in_time]
        return paths
