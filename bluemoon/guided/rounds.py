"""Growing a region round by round, until its bounds are good enough or can get no better."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bluemoon.chains.chain import deadlock_warning
from bluemoon.compiler.layout import Layout
from bluemoon.errors import LimitError, ModelError
from bluemoon.guided.bounds import Round, remaining_change, spaced
from bluemoon.guided.code import FATES
from bluemoon.guided.flows import Flows, flows_of
from bluemoon.guided.growth import Aim, Outflow
from bluemoon.guided.region import Region
from bluemoon.guided.truncation import Truncation
from bluemoon.model.expressions import Literal
from bluemoon.model.quantities import Until, Window
from bluemoon.numerical.linear import USUAL_PATIENCE, Patience
from bluemoon.numerical.solution import MARGIN, SCALE, SMALLEST_NORMAL
from bluemoon.support.monitor import Monitor, OutOfTime

LARGE = 10**6  # states, past which a settled lower bound is enough
_SETTLED = 0.005  # of the lower bound, still to come; half a percent leaves two digits
_CONTRADICTING = 0.01  # of the lower bound, promised by the lost mass. The sketch may promise twice too much
_LARGEST_UNSCOUTED = 30_000  # states. Up to here, exploring is quicker than scouting
_HEAVY = 1e9  # multiplications in a round, past which the same holds if the upper bound has stalled
# States: a round must be worth its overhead, and a small region is cheap to grow with care.
_LEAST_GROWTH, _LARGEST_CAUTIOUS = 32, 1000
_LARGEST_NEGLIGIBLE = 10**4  # states in which to look for an event that is known to be below the range of a double
_LEAST_SHARE = 1e-14  # what has less of its level no longer moves the lower bound, and counts only towards the gap
_FIRST_STRIDE = 1e-2  # by which the threshold falls at least; two digits a round keep the rounds few
_ROUGH, _USELESS = 1e-5, 1e-3  # relative errors of a round's solution
_MOST_SWEPT = 1e11  # transitions, by an iteration in one round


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
        self.region = region
        self._path = path
        self._tolerance = tolerance
        self._delta = delta
        self._memory = memory
        self._monitor = monitor
        self._finest = min(tolerance / MARGIN, _ROUGH)
        self._by_guide = region.has_guide
        self._met_deadlock = False
        self._scouts = delta is None and not isinstance(path.goal, Literal)  # a distribution has no goal
        self._threshold = 1.0
        self._stride = _FIRST_STRIDE if delta is None else 0.1

    def run(self, enough: Callable[[Round, Truncation], bool]) -> Ending:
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

    def _round(self, enough: Callable[[Round, Truncation], bool]) -> Ending | None:
        region = self.region
        window = self._path.window
        size = len(self.region)
        is_dear = size > _LARGEST_UNSCOUTED or (self.rounds and self.rounds[-1].work > _HEAVY / 10)
        if is_dear and self._scouts and not region.prospects:
            region.scout()
        cut = region.truncation(by_guide=False)
        if cut.stuck.any() and not self._met_deadlock:
            self._met_deadlock = True
            self._monitor.warn(deadlock_warning(region.layout.describe(region.states[np.argmax(cut.stuck)])))
        accuracy = self._accuracy()
        flows = self._flows(cut, self._path.negated, accuracy)
        if accuracy > self._finest and flows.lost < flows.error * flows.kept * MARGIN:
            flows = self._flows(cut, self._path.negated, self._finest)
        self._monitor.tick()  # an iteration that runs out of time returns what it has
        if not flows.error < _USELESS:
            raise LimitError(f"on {size:,} states, elimination does not fit in memory and iteration is too slow")
        promised = float(flows.departures @ (cut.leak_worths / np.where(cut.leaking, cut.leaving, 1.0)))
        latest = Round(
            size=size,
            kept=flows.kept,
            lost=flows.lost,
            error=flows.error,
            doubt=flows.doubt,
            work=flows.work,
            top_level=int(cut.levels.max()),
            promised=promised,
        )
        self.snapshot = Snapshot(region.layout, region.states, flows.remaining[:-FATES])
        self.rounds.append(latest)
        bounds = f"bounds {list(latest.interval)}" + f", {promised / SCALE:.2g} more in prospect" * bool(promised)
        self._monitor.note(f"round {len(self.rounds)}: {size:,} states, {bounds}")
        ending = Ending.ENOUGH if enough(latest, cut) else self._reason_to_stop()
        if ending:
            return ending
        each = _bytes_per_state(window, cut.matrix.nnz / size, region.layout.words)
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
        if self._delta is None:
            return Ending.FUTILE
        return Ending.THRESHOLD

    def _accuracy(self) -> float:
        """A lower bound that is still on the move needs few digits."""
        earlier, latest = ([0.0, 0.0] + [past.kept for past in self.rounds])[-2:]
        if self._delta is None:
            if latest:
                moving = 1 - earlier / latest
            else:
                moving = 1
        else:
            moving = 0
        return max(min(moving / 1000, _ROUGH), self._finest)

    def _flows(self, cut: Truncation, negated: bool, accuracy: float) -> Flows:
        region = self.region
        window = self._path.window
        if window.start > 0:
            goals = np.flatnonzero(region.goals())
        else:
            goals = np.zeros(0, np.int64)
        # Where iteration won the last round, looking for an order of elimination again would take longer than it does.
        trial = USUAL_PATIENCE.trial * (16 if self.rounds and self.rounds[-1].error else 1)
        patience = Patience(trial, min(max(_MOST_SWEPT / (cut.matrix.nnz + 1), trial), USUAL_PATIENCE.most))
        with self._monitor.stage("solve"):
            return flows_of(
                cut=cut,
                starts=region.starts(),
                goals=goals,
                window=window,
                negated=negated,
                tolerance=accuracy,
                patience=patience,
                monitor=self._monitor,
            )

    def _outflow_of_guide(self) -> Outflow:
        cut = self.region.truncation(by_guide=True)
        return Outflow(self._flows(cut, False, _ROUGH).departures, cut.leaking, cut.levels, 0.0)

    def _reason_to_stop(self) -> Ending | None:
        *earlier, latest = spaced(self.rounds)
        if latest.interval.high <= SMALLEST_NORMAL:
            if latest.kept or latest.size > _LARGEST_NEGLIGIBLE:
                return Ending.FUTILE
            return None
        if latest.lost <= latest.slack + latest.error * latest.kept and not latest.agrees(self._tolerance):
            return Ending.FUTILE
        if self._delta is not None:
            return None
        stalled = (latest.size > LARGE or latest.work > _HEAVY) and earlier and latest.lost > earlier[-1].lost / 2
        if latest.promised > _CONTRADICTING * latest.kept:
            return None
        if (latest.size > LARGE or stalled) and remaining_change(self.rounds) < _SETTLED:
            return Ending.SETTLED
        blind = stalled and not latest.kept and latest.top_level == earlier[-1].top_level
        return Ending.FUTILE if blind else None

    def _grow(self, outflow: Outflow, most: int) -> bool:
        """Add up to `most` states. The threshold falls in strides that lengthen while they bring fewer than that."""
        discount = 1 / (self._path.window.end or 1)
        latest = self.rounds[-1]
        answer = latest.kept + latest.promised or SCALE
        while True:
            before = self._threshold if self._delta is None else self._delta
            aim = Aim(before * self._stride, most, _LEAST_SHARE if self._delta is None else 0.0, discount, answer)
            try:
                states, best, self._threshold = self.region.growth(self._by_guide, outflow, aim)
            except ModelError:
                # A variable that doubles overflows within one round's growth, perhaps long after the bounds agree.
                if most == 1 or len(self.region) > _LARGEST_CAUTIOUS:
                    raise
                most //= 2
                continue
            if self._delta is not None and best < self._delta:
                return False
            if len(states) < most:
                self._stride *= self._stride
            elif self._delta is None:
                self._stride = min((self._threshold / before) ** 2 if self._threshold < before else 1, _FIRST_STRIDE)
            if len(states) or not aim.threshold:
                self.region.add(states)
                return len(states) > 0


def _bytes_per_state(window: Window, transitions: float, words: int) -> float:
    """At a round's peak. Stepping straight from the start has two copies of the matrix, and a linear system many."""
    if window.end == math.inf:
        return 110 * transitions + 500 + 32 * words
    return (24 if window.start in (0, window.end) else 60) * transitions + 150 + 32 * words
