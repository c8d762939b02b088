"""What a run will still gain, from each state of a passage and at each time.

The weighted method steers by these values, and the check for blind spots goes by them. No estimate contains them.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import distances, sources_of, with_short_indices, with_weights
from bluemoon.chains.sweeps import sweep
from bluemoon.chains.walks import Walk
from bluemoon.importance.bounding import (
    LONG_SWEEPING,
    TOLERANCE,
    Bounds,
    TooSlow,
    bounds_of,
    is_narrow,
    is_small,
    swept,
)
from bluemoon.importance.sweeps import SWEEPS
from bluemoon.model.quantities import Window
from bluemoon.numerical.linear import solve
from bluemoon.numerical.solution import SCALE
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor

LONGEST_SOJOURN = 1e15  # what stands in for "for ever", in visits: more than any rate of 1e-12 beside one of 1 makes
_BRIEF_SWEEPING = 1.5e8  # transitions, which is half a second, and a fraction of what learning a value function takes
_BUDGET = 30_000_000  # transitions in one pass, which is about 30 ms
_MOST_WORK = 2e9  # the same, if runs are so long that the time steps would not keep up otherwise
_STEPS_PER_MOVE = 10  # of a plain run, so that its fast moves lose a tenth of the time at most
_WALK = 2**20  # steps, which take 10 ms
_LEAST_TIME_STEPS, _USUAL_TIME_STEPS = 256, 1024  # k moves in a hurry lose the factor exp(k*k / 2 / steps)
_SLICES, _DISCRETE_SLICES = 32, 256  # a DTMC may be periodic, so each step gets its own while they are few
_MOST_ENTRIES = 2**23  # states times slices, which is 130 MB
_STEPS_PER_LOOK, _STRAIGHT = 256, 1e-4  # at whether values rise steadily; and the error of going on as if they did
_TIMED_ERROR = 2  # the factor by which steps in time that keep up with a run may overrate a value
_HALVINGS = 4  # of the last slice before a window opens, in which most is decided


class Heavy(NamedTuple):
    """A move is heavy if the weight in its source times the value of its target is above `limit`."""

    weights: Callable[[int], np.ndarray]  # for each slice of time
    limit: float


def time_slices(window: Window | None, discrete: bool, states: int) -> np.ndarray:
    """The times that part the slices, among which are the window's ends. In a DTMC, so is the step before it opens."""
    if not window:
        return np.array([0, math.inf])
    count = max(min(_DISCRETE_SLICES if discrete else _SLICES, _MOST_ENTRIES // states // 2 * 2), 4)  # even
    nearing = window.start - window.start / count / 2.0 ** np.arange(1, _HALVINGS + 1)
    if window.end < math.inf:
        within = np.linspace(window.start, window.end, count + 1)
    else:
        within = np.array([math.inf])
    times = np.concatenate([np.linspace(0, window.start, count + 1), nearing, within])
    return np.unique(np.append(np.rint(times), max(window.start - 1, 0)) if discrete else times)


def _time_steps(passage: FirstPassage, end: float, monitor: Monitor) -> tuple[float, bool]:
    """Those that are affordable up to the `end`, and whether they keep up with a run."""
    leaving = passage.leaving
    size = passage.jumps.nnz + len(leaving)
    ample = _USUAL_TIME_STEPS + 1.25 * float(leaving.max()) * end
    most = _MOST_WORK / size
    steps = min(ample, max(_BUDGET // size, _LEAST_TIME_STEPS))
    walk = Walk(passage.jumps, passage.start, "pace", monitor)
    sojourns = np.where(passage.terminal, 0.0, 1 / (leaving + 1 / end))
    time = 0.0
    while steps < ample and time < end and walk.steps < min(most, ample):
        time += float(walk.visits(walk.steps // 2 + 16) @ sojourns)
    steps = min(max(steps, min(_STEPS_PER_MOVE * walk.steps, most)), ample)
    return steps, bool(steps >= min(ample, 2 * walk.steps))


def work_of_table(passage: FirstPassage, monitor: Monitor) -> float:
    """The transitions that a table follows through time."""
    if not passage.timing:
        return 0.0
    window = passage.timing.window
    end = window.end if window.end < math.inf else window.start
    steps = _time_steps(passage, end, monitor)[0] if end else 0.0
    return (min(steps, end) if passage.chain.discrete else steps) * float(passage.jumps.nnz)


@kernel
def _step_back(
    indptr: np.ndarray, indices: np.ndarray, chances: np.ndarray, terms: np.ndarray, values: np.ndarray, steps: int
) -> None:
    """In a step, a state gains `terms[0]`, keeps the share `terms[1]` of its value, and gets `chances` of the others'.

    `values` has three rows: the values, the sum of those that were stepped from, and room to work in.
    """
    later = values[0]
    sums = values[1]
    earlier = values[2]
    for _ in range(steps):
        for state in range(np.uint64(len(later))):
            value = terms[0, state] + terms[1, state] * later[state]
            for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + np.uint64(1)])):
                value += chances[entry] * later[np.uint32(indices[entry])]
            earlier[state] = value
        for state in range(len(later)):
            sums[state] += later[state]
            later[state] = earlier[state]


def _steady_looks(values: np.ndarray, rise: np.ndarray, earlier: np.ndarray, most: int) -> int:
    """Once runs have forgotten where they began, values grow in a straight line. This says for how many more rises."""
    with np.errstate(all="ignore"):
        bends = np.abs(rise - earlier) / values
        room = np.nanmin(np.append(-values / 2 / np.minimum(rise, -0.0), most))
    return int(min(math.sqrt(2 * _STRAIGHT / (np.nanmax(np.append(bends, 1e-300)))), room))


class GainTable:
    """Values in units of `unit / SCALE`, for one column of `gains`.

    `entering[k]` holds the value of entering each state during the slice k, and `lasting[k]` that of being there when
    the slice ends. Unless it `is_sharp`, the values fall short for want of steps in time, or are only upper bounds.
    """

    def __init__(
        self,
        passage: FirstPassage,
        gains: np.ndarray,
        monitor: Monitor,
        is_brief: bool = False,
        given: Bounds | None = None,
    ) -> None:
        """It may give up if it `is_brief`. Bounds that are `given` are in its own units."""
        self._given = given
        self._least = 1.0  # the start's lower bound, as a share of its value
        self.passage = passage
        self.gains = gains
        self._is_brief = is_brief
        timing = passage.timing
        self.times = time_slices(timing.window if timing else None, passage.chain.discrete, len(gains))
        if timing and timing.rates.any():
            accrued = timing.rates.max() * timing.window.end
        else:
            accrued = 0.0
        self.unit = float(max(gains.max(), accrued)) or 1.0
        self._gains = gains / self.unit * SCALE
        if timing and timing.window.start == timing.window.end and not passage.chain.discrete:
            self._gains *= ~passage.terminal  # no move falls on one given moment
        self._sweeps = 0  # that give the start's value, if that was not solved for
        self._time_steps, self.is_sharp = self._count_time_steps(monitor)
        self.entering, self.lasting, self.at_start = self._values(None, monitor)

    @property
    def value(self) -> float:
        """What a whole run gains."""
        return self.at_start / SCALE * self.unit

    @property
    def least_value(self) -> float:
        """What a whole run gains at least."""
        if len(self.times) > 2 or self.times[-1] < math.inf:
            return self.value / _TIMED_ERROR * self.is_sharp
        return self.value * self._least

    @property
    def is_dear(self) -> bool:
        """Whether the values took so long that none like them should be asked for."""
        return 2 * self._sweeps * self.passage.jumps.nnz > _BRIEF_SWEEPING

    @property
    def is_nil(self) -> bool:
        """Whether it is certain that a run gains nothing. A value of 0 may also be one that is too small to tell."""
        passage = self.passage
        timing = self.passage.timing
        if self.at_start:
            return False
        gaining = (self._gains > 0) | (timing.rates > 0 if timing else False)
        steps = distances(passage.jumps, self._is_start)[gaining]
        if not timing or not passage.chain.discrete:
            return not (steps >= 0).any()
        # In a DTMC the times matter too. They were followed if each step had its slice, and nothing underflowed.
        finite = self.times[np.isfinite(self.times)]
        least = float(passage.jumps.data.min(initial=1.0))
        moves = finite[-1] + len(gaining) * (timing.window.end == math.inf)
        rarest = min(least * float(passage.leaving[passage.leaving > 0].min(initial=1.0)), 0.5)
        followed = len(finite) == finite[-1] + 1 and moves * math.log10(rarest) > -400
        return followed or not ((steps >= 0) & (steps <= timing.window.end)).any()

    def carried(self, heavy: Heavy, monitor: Monitor) -> tuple[np.ndarray, float]:
        """The part of the values that comes through heavy moves: in each slice and state, and at the start."""
        entering, _, at_start = self._values(heavy, monitor)
        return entering, at_start

    def entries(self, monitor: Monitor) -> np.ndarray:
        """How often a run enters each state during each slice, times SCALE. With no deadline, all is in the first."""
        passage = self.passage
        timing = self.passage.timing
        if not timing or timing.window.end == math.inf:
            return self._visits(monitor)[None]
        entries = np.zeros_like(self.entering)
        mass = np.zeros(len(self._gains))
        forwards = passage.jumps.T.tocsr()
        mass[passage.start] = entries[0, passage.start] = SCALE
        for number, (start, end) in enumerate(itertools.pairwise(self.times)):
            monitor.tick()
            steps = self._steps_from(start, end)
            moving = self._moving((end - start) / steps)
            mass *= ~((self._gains > 0) & (start >= timing.window.start))
            for _ in range(steps):
                arriving = forwards @ (mass * moving)
                entries[number] += arriving
                mass = mass * (1 - moving) + arriving
        return entries

    def _visits(self, monitor: Monitor) -> np.ndarray:
        """A walk counts those to the usual states, and sweeps pass them on to the rare ones."""
        jumps = self._untimed.jumps
        start = self.passage.start
        walked = Walk(jumps, start, "visits", monitor).visits(_WALK)
        steps = distances(jumps, self._is_start)
        visits = walked / max(walked[start], 1) * SCALE
        order = np.argsort(steps, kind="stable").astype(np.int32)
        forwards = with_short_indices(jumps.T.tocsr())
        for _ in range(SWEEPS):
            monitor.tick()
            sweep(forwards, order, self._is_start * SCALE, visits)
        return visits

    @property
    def _is_start(self) -> np.ndarray:
        return np.asarray(np.arange(len(self._gains)) == self.passage.start)

    def _steps_from(self, start: float, end: float) -> int:
        if self.passage.chain.discrete:
            return min(self._time_steps, int(end - start))
        return self._time_steps

    def _values(self, heavy: Heavy | None, monitor: Monitor) -> tuple[np.ndarray, np.ndarray, float]:
        slices = len(self.times) - 1
        size = len(self._gains)
        entering, lasting = np.zeros((2, slices, size))
        values = np.zeros(size) if heavy else self._gains
        for number in reversed(range(slices)):
            lasting[number] = values
            if self.times[number + 1] == math.inf:
                values = entering[number] = self._without_deadline(heavy, number, monitor)
            else:
                values, entering[number] = self._through_slice(values, heavy, number, monitor)
        return entering, lasting, float(values[self.passage.start])

    def _through_slice(
        self, later: np.ndarray, heavy: Heavy | None, number: int, monitor: Monitor
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values at the slice's start, and their mean within it. A state is left once a step at most."""
        jumps = self.passage.jumps
        timing = self.passage.timing
        start, end = self.times[number : number + 2]
        assert timing
        steps = self._steps_from(start, end)
        length = (end - start) / steps
        is_open = start >= timing.window.start
        hit = (self._gains > 0) & is_open
        earned = timing.rates * (length * is_open / self.unit) * SCALE
        ended = hit | self.passage.terminal
        moving = self._moving(length)
        sources = self._sources
        chances = jumps.data * (moving * ~ended)[sources]
        staying = (1 - moving) * ~ended
        gains = np.where(hit, self._gains, earned * ~self.passage.terminal)
        if heavy:  # such a move gains its target's whole value at once
            worths = self.entering[number]
            with np.errstate(divide="ignore", over="ignore"):  # no move is heavy where the weight is next to nothing
                least = heavy.limit / heavy.weights(number)
            is_heavy = worths[jumps.indices] > least[sources]
            stays_heavy = worths > least
            gains = (
                np.bincount(sources, chances * is_heavy * worths[jumps.indices], len(later))
                + staying * stays_heavy * worths
            )
            chances = chances * ~is_heavy
            staying = staying * ~stays_heavy
        if not (gains.any() or later.any()):
            return later, later
        values = np.array([later, 0 * later, later])
        terms = np.array([gains, staying])
        rise = None
        left = steps
        at_once = max(min(_BUDGET // 4 // (jumps.nnz + len(later)), _STEPS_PER_LOOK), 1)
        while left:
            monitor.tick()
            before = values[0].copy()
            taken = min(at_once, left)
            _step_back(jumps.indptr, jumps.indices, chances, terms, values, taken)
            left = left - taken
            earlier = rise
            rise = values[0] - before
            if earlier is not None and (skipped := _steady_looks(values[0], rise, earlier, left // at_once)):
                values[1] += (values[0] + rise * skipped / 2) * (skipped * at_once)
                values[0] += rise * skipped
                left = left - skipped * at_once
                rise = None
        return values[0], values[1] / steps

    def _moving(self, length: float) -> np.ndarray:
        """The chance of leaving each state in a step of time, such that its mean sojourn is right if that is longer."""
        return np.minimum(self.passage.leaving * length, 1.0)

    def _count_time_steps(self, monitor: Monitor) -> tuple[int, bool]:
        """Those of a slice, and whether they keep up with a run. Too few bring the deadline nearer, in effect."""
        finite = self.times[np.isfinite(self.times)]
        if len(finite) < 2:
            return 0, True
        steps, is_sharp = _time_steps(self.passage, finite[-1], monitor)
        return math.ceil(steps / finite[-1] * np.diff(finite).max()), is_sharp

    def _without_deadline(self, heavy: Heavy | None, number: int, monitor: Monitor) -> np.ndarray:
        jumps = self._untimed.jumps
        ends = self._untimed.terminal
        if not heavy:
            return self._accumulated(np.where(self._endless, LONGEST_SOJOURN, 1.0) * self._gains, None, monitor)
        values = self.entering[number]
        is_heavy = heavy.weights(number)[sources_of(jumps)] * values[jumps.indices] > heavy.limit
        if not is_heavy.any():
            return np.zeros(len(ends))
        return self._accumulated(with_weights(jumps, jumps.data * is_heavy) @ values, ~is_heavy, monitor)

    @cached_property
    def _sources(self) -> np.ndarray:
        return sources_of(self.passage.jumps)

    @cached_property
    def _untimed(self) -> FirstPassage:
        if self.passage.timing:
            return self.passage.until_first_goal(0.0, self._gains > 0)
        return self.passage

    @cached_property
    def _endless(self) -> np.ndarray:
        """The states of the closed classes, in which a run never ends."""
        return self._untimed.closed_classes >= 0

    def _accumulated(self, gains: np.ndarray, kept: np.ndarray | None, monitor: Monitor) -> np.ndarray:
        """What is gained by the moves that are `kept`. The first call keeps all, and settles how the others go."""
        passage = self._untimed
        if kept is None and (bounds := self._bounded(gains, monitor)):
            self._sweeps = bounds.sweeps
            self._least = float(bounds.lower[passage.start, 0] / (bounds.upper[passage.start, 0] or 1.0))
            self.is_sharp &= self._least >= 1 - TOLERANCE or not bounds.upper[passage.start, 0]
            return bounds.upper[:, 0]
        if kept is not None and self._sweeps:
            return swept(self._moves(kept), gains, self._sweeps, monitor) / (self._least or 1.0)
        jumps = passage.jumps.copy()
        if kept is not None:
            jumps.indices[~kept] = passage.sink
        return solve(jumps, ~passage.terminal & ~self._endless, gains, TOLERANCE / 10, monitor).values

    def _bounded(self, gains: np.ndarray, monitor: Monitor) -> Bounds | None:
        """None if it is better to solve for the values."""
        jumps = self._untimed.jumps
        if self._given or is_small(jumps):
            return self._given
        first = sparse.csr_array(self._is_start[None].astype(np.float64))
        is_quick = is_narrow(jumps, self._is_start)
        work = _BRIEF_SWEEPING if is_quick or self._is_brief else LONG_SWEEPING
        try:
            return bounds_of(self._moves(), gains[:, None], first, work, monitor)
        except TooSlow as cause:
            if self._is_brief and not is_quick:
                raise TooSlow(cause.least / SCALE * self.unit) from None
        return None

    def _moves(self, kept: np.ndarray | bool = True) -> sparse.csr_array:
        """Those that a run can make, unless it never ends."""
        jumps = self._untimed.jumps
        is_used = self._untimed.reached & ~self._endless
        return with_weights(jumps, jumps.data * (is_used[sources_of(jumps)] & kept))
