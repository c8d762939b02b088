"""Growing a region round by round, until its bounds are good enough or can get no better."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.errors import LimitError
from bluemoon.guided.code import FATES
from bluemoon.guided.flows import Flows, flows_of
from bluemoon.guided.growth import Aim, Outflow
from bluemoon.guided.region import Region
from bluemoon.guided.truncation import Truncation
from bluemoon.language.measures import Until
from bluemoon.monitor import Monitor, OutOfTime
from bluemoon.numerical.solution import EPSILON, MARGIN, ROUNDING, SCALE, SMALLEST_NORMAL
from bluemoon.results import Interval

LARGE = 10**6  # states, past which a settled lower bound is enough
SETTLED = 0.005
_HEAVY = 1e9  # multiplications in a round, past which the same holds if the upper bound has stalled
_LEAST_GROWTH = 32
_LARGEST_NEGLIGIBLE = 10**4  # states in which to look for an event that is known to be below the range of a double
_LEAST_SHARE = 1e-14  # what has less of its level no longer moves the lower bound, and counts only towards the gap
_FIRST_STRIDE = 1e-2
_BYTES_PER_STATE = 150


class Round(NamedTuple):
    """The mass that runs within a region put into the event, and that which leaves it, of SCALE in all."""

    number: int
    size: int
    work: float  # the multiplications that the time bound took
    kept: float
    lost: float
    error: float
    doubt: float

    @property
    def value(self) -> float:
        return min(self.kept / SCALE, 1.0)

    @property
    def interval(self) -> Interval:
        slack = self.error + ROUNDING + self.size * EPSILON
        low = (self.kept * (1 - min(slack, 1)) - self.doubt) / SCALE
        high = ((self.kept + self.lost) / (1 - slack) + self.doubt) / SCALE if slack < 1 else 1.0
        possible = self.kept + self.lost + self.doubt > 0
        return Interval(min(low, 1.0) * (low >= SMALLEST_NORMAL), min(max(high, SMALLEST_NORMAL * possible), 1.0))

    def agrees(self, tolerance: float) -> bool:
        return self.lost + 2 * self.doubt + 2 * self.error * self.kept <= tolerance * self.kept


class Ending(Enum):
    ENOUGH = auto()
    SETTLED = auto()
    THRESHOLD = auto()  # the fixed one leaves nothing to add
    FUTILE = auto()  # more states would not help
    LIMIT = auto()
    STOPPED = auto()


class Snapshot(NamedTuple):
    """The region's states after a round, and the mass that remains in each."""

    layout: Layout
    states: np.ndarray
    remaining: np.ndarray


class Exploration:
    """`rounds` and `snapshot` hold what is known so far, however `run` ends."""

    def __init__(
        self, region: Region, path: Until, tolerance: float, delta: float | None, memory: float, monitor: Monitor
    ) -> None:
        self.rounds: list[Round] = []
        self.snapshot: Snapshot | None = None
        self._region, self._path, self._tolerance, self._delta = region, path, tolerance, delta
        self._memory, self._monitor = memory, monitor
        self._by_guide = region.has_guide
        self._threshold, self._stride = 1.0, _FIRST_STRIDE if delta is None else 0.1

    def run(self, enough: Callable[[Round], bool]) -> Ending:
        try:
            with self._monitor.stage("build"):
                while not (ending := self._round(enough)):
                    pass
        except (OutOfTime, KeyboardInterrupt) as reason:
            self._monitor.warn("out of time" if isinstance(reason, OutOfTime) else "interrupted")
            return Ending.STOPPED
        except (MemoryError, LimitError) as reason:
            if not self.rounds:
                raise
            self._monitor.warn(reason.message if isinstance(reason, LimitError) else "no more states fit in memory")
            return Ending.LIMIT
        return ending

    def _round(self, enough: Callable[[Round], bool]) -> Ending | None:
        region, window, size = self._region, self._path.window, len(self._region)
        cut = region.truncation(by_guide=False)
        flows = self._flows(cut, self._path.negated)
        latest = Round(len(self.rounds) + 1, size, flows.work, flows.kept, flows.lost, flows.error, flows.doubt)
        self.snapshot = Snapshot(region.layout, region.states, flows.remaining[:-FATES])
        self.rounds.append(latest)
        self._monitor.note(f"round {latest.number}: {size:,} states, bounds {list(latest.interval)}")
        if ending := Ending.ENOUGH if enough(latest) else self._reason_to_stop():
            return ending
        # Only stepping straight from the start does without several copies of the matrix.
        copies = 2 if window.start in (0, window.end) and window.end < math.inf else 7
        each = 12 * copies * cut.matrix.nnz / size + _BYTES_PER_STATE + 32 * region.layout.words
        most = min(max(size, _LEAST_GROWTH), int(self._memory / each) - size)
        if most < size / 10:
            raise MemoryError
        outflow = Outflow(flows.departures, cut.leaking, cut.levels, flows.kept)
        del cut, flows
        if self._by_guide:
            grown = self._grow(self._outflow_of_guide(), most)
            self._by_guide = grown and (self._delta is not None or self._threshold > _LEAST_SHARE)
            if grown or self._delta is not None:
                return None if grown else Ending.THRESHOLD
        if self._grow(outflow, most):
            return None
        return Ending.FUTILE if self._delta is None else Ending.THRESHOLD

    def _flows(self, cut: Truncation, negated: bool) -> Flows:
        region, window = self._region, self._path.window
        goals = np.flatnonzero(region.goals()) if window.start > 0 else np.zeros(0, np.int64)
        with self._monitor.stage("solve"):
            return flows_of(cut, region.starts(), goals, window, negated, self._tolerance / MARGIN, self._monitor)

    def _outflow_of_guide(self) -> Outflow:
        cut = self._region.truncation(by_guide=True)
        return Outflow(self._flows(cut, False).departures, cut.leaking, cut.levels, 0.0)

    def _reason_to_stop(self) -> Ending | None:
        *earlier, latest = self.rounds
        if (latest.kept + latest.lost) / SCALE < SMALLEST_NORMAL:
            return Ending.FUTILE if latest.kept or latest.size > _LARGEST_NEGLIGIBLE else None
        if latest.lost <= latest.doubt + min(latest.error, 1) * latest.kept and not latest.agrees(self._tolerance):
            return Ending.FUTILE
        if self._delta is not None:
            return None
        stalled = (latest.size > LARGE or latest.work > _HEAVY) and earlier and latest.lost > earlier[-1].lost / 2
        if (latest.size > LARGE or stalled) and remaining_change(self.rounds) < SETTLED:
            return Ending.SETTLED
        return Ending.FUTILE if stalled and not latest.kept else None

    def _grow(self, outflow: Outflow, most: int) -> bool:
        """Add up to `most` states. The threshold falls in strides that lengthen while they bring fewer than that."""
        discount = 1 / self._path.window.end
        while True:
            before = self._threshold if self._delta is None else self._delta
            aim = Aim(before * self._stride, most, _LEAST_SHARE if self._delta is None else 0.0, discount)
            states, best, self._threshold = self._region.growth(self._by_guide, outflow, aim)
            if self._delta is not None and best < self._delta:
                return False
            if len(states) < most:
                self._stride *= self._stride
            elif self._delta is None:
                self._stride = min((self._threshold / before) ** 2 if self._threshold < before else 1, _FIRST_STRIDE)
            if len(states) or not aim.threshold:
                self._region.add(states)
                return len(states) > 0


def remaining_change(rounds: Sequence[Round]) -> float:
    """How much the lower bound has yet to rise, as a share of it, if its gains go on falling as a power of the size."""
    if len(rounds) < 3 or not rounds[-3].kept:
        return math.inf
    first, second, third = rounds[-3:]
    noise = 2 * (first.error + third.error + ROUNDING + third.size * EPSILON)
    earlier, later = (second.kept - first.kept) / third.kept, (third.kept - second.kept) / third.kept
    if later <= noise:
        return abs(earlier) if noise < SETTLED else math.inf
    spans = math.log(second.size / first.size), math.log(third.size / second.size)
    fall = (earlier / spans[0]) / (later / spans[1])
    return later / math.expm1(math.log(fall) * 2 * spans[1] / sum(spans)) if fall > 1 + ROUNDING else math.inf
