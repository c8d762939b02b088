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
from bluemoon.numerical.choice import USUAL_PATIENCE, Patience
from bluemoon.numerical.solution import MARGIN, SCALE, SMALLEST_NORMAL
from bluemoon.support.monitor import Monitor, OutOfTime

LARGE = 10**6  # states, past which a settled lower bound is enough
_HEAVY = 1e9  # multiplications in a round, past which the same holds if the upper bound has stalled
_SETTLED = 0.005  # of the lower bound, still to come; half a percent leaves two digits
_CONTRADICTING = 2 * _SETTLED  # of the lower bound, promised by the lost mass. The sketch may promise twice too much
_LARGEST_UNSCOUTED = 30_000  # states. Up to here, exploring is quicker than scouting
_LEAST_GROWTH = 32  # states, so that a round is worth its overhead
_LARGEST_CAUTIOUS = 1000  # states. So small a region is cheap to grow with care
_LARGEST_NEGLIGIBLE = 10**4  # states in which to look for an event that is known to be below the range of a double
_LEAST_SHARE = 1e-14  # what has less of its level no longer moves the lower bound, and counts only towards the gap
_FIRST_STRIDE = 1e-2  # the factor by which the threshold falls at least; two digits a round keep the rounds few
_ROUGH = 1e-5  # a solution's relative error that is enough for steering, while the lower bound is still on the move
_USELESS = 1e-3  # a solution's relative error that would blur whether the lower bound has settled
_MOST_SWEPT = 1e11  # transitions, by an iteration in one round, which is some minutes


class Ending(Enum):
    """Why an exploration has ended."""

    ENOUGH = auto()  # the caller is content
    SETTLED = auto()  # the lower bound has all but stopped rising
    THRESHOLD = auto()  # the fixed one leaves nothing to add
    FUTILE = auto()  # more states would not help
    LIMIT = auto()  # of memory, or of the solver
    STOPPED = auto()  # by the time limit or Ctrl-C


class Snapshot(NamedTuple):
    """The region's states after a round, and the mass that remains in each."""

    layout: Layout
    states: np.ndarray
    remaining: np.ndarray


class Exploration:
    """Grows a region in rounds, each of which builds its chain, solves that, and adds the states that score best.

    The threshold for a state's score falls from round to round, unless the user has fixed it as `delta`. `rounds` and
    `snapshot` hold what is known so far, however `run` ends.
    """

    def __init__(
        self, region: Region, path: Until, tolerance: float, delta: float | None, memory: float, monitor: Monitor
    ) -> None:
        self.rounds: list[Round] = []
        self.snapshot: Snapshot | None = None
        self.region = region
        self._path = path
        self._tolerance = tolerance
        self._delta = delta
        self._is_threshold_fixed = delta is not None
        self._memory = memory
        self._monitor = monitor
        self._finest_accuracy = min(tolerance / MARGIN, _ROUGH)
        self._by_guide = region.has_guide
        self._met_deadlock = False
        self._threshold = 1.0  # the score that the last growth came down to
        self._stride = 0.1 if self._is_threshold_fixed else _FIRST_STRIDE

    def run(self, enough: Callable[[Round, Truncation], bool]) -> Ending:
        """Make rounds until the caller finds one `enough`, or there is another reason to end."""
        ending = None
        try:
            with self._monitor.stage("build"):
                while not ending:
                    ending = self._round(enough)
        except (OutOfTime, KeyboardInterrupt) as reason:
            self._monitor.warn("out of time" if isinstance(reason, OutOfTime) else "interrupted")
            return Ending.STOPPED
        except (MemoryError, LimitError) as reason:
            if not self.rounds:
                raise
            if isinstance(reason, LimitError):
                self._monitor.warn(reason.message)
            else:
                self._monitor.warn("no more states fit in memory")
            return Ending.LIMIT
        return ending

    def _round(self, enough: Callable[[Round, Truncation], bool]) -> Ending | None:
        """Make one round. Returns None if the region has grown, and so another is due."""
        if self._is_time_to_scout():
            self.region.scout()
        truncation = self.region.truncation(by_guide=False)
        self._warn_of_deadlock(truncation)
        flows = self._solved(truncation)
        latest = self._record(truncation, flows)
        if enough(latest, truncation):
            return Ending.ENOUGH
        ending = self._reason_to_stop()
        if ending:
            return ending

        most = self._most_to_add(truncation)
        outflow = Outflow(
            departures=flows.departures,
            leaking=truncation.leaking,
            levels=truncation.levels,
            least_level_mass=flows.kept,
        )
        del truncation, flows  # growing needs their memory
        return self._extend(outflow, most)

    def _is_time_to_scout(self) -> bool:
        """Tell whether rounds have become so dear that a sketch of the model would pay, and none is made yet."""
        has_goal = not isinstance(self._path.goal, Literal)  # a distribution has none
        if self.region.prospects or self._is_threshold_fixed or not has_goal:
            return False
        was_nearly_heavy = bool(self.rounds) and self.rounds[-1].work > _HEAVY / 10
        return len(self.region) > _LARGEST_UNSCOUTED or was_nearly_heavy

    def _warn_of_deadlock(self, truncation: Truncation) -> None:
        if truncation.stuck.any() and not self._met_deadlock:
            self._met_deadlock = True
            state = self.region.states[np.argmax(truncation.stuck)]
            self._monitor.warn(deadlock_warning(self.region.layout.describe(state)))

    def _solved(self, truncation: Truncation) -> Flows:
        """Solve the region's chain: roughly if that will do, and finely if the error is what keeps the bounds apart."""
        negated = self._path.negated
        accuracy = self._accuracy()
        flows = self._flows(truncation, accuracy, negated=negated)
        error_matters = flows.lost < flows.error * flows.kept * MARGIN
        if error_matters and accuracy > self._finest_accuracy:
            flows = self._flows(truncation, self._finest_accuracy, negated=negated)
        self._monitor.tick()  # an iteration that runs out of time returns what it has
        if not flows.error < _USELESS:
            size = len(self.region)
            raise LimitError(f"on {size:,} states, elimination does not fit in memory and iteration is too slow")
        return flows

    def _accuracy(self) -> float:
        """Choose the relative error to solve to. A lower bound that is still on the move needs few digits."""
        if self._is_threshold_fixed:
            return self._finest_accuracy
        last_rise = 1.0  # as a share of the lower bound
        if len(self.rounds) >= 2 and self.rounds[-1].kept:
            last_rise = 1 - self.rounds[-2].kept / self.rounds[-1].kept
        return max(min(last_rise / 1000, _ROUGH), self._finest_accuracy)

    def _flows(self, truncation: Truncation, accuracy: float, *, negated: bool) -> Flows:
        window = self._path.window
        if window.start > 0:
            goals = np.flatnonzero(self.region.goals())
        else:
            goals = np.zeros(0, np.int64)
        with self._monitor.stage("solve"):
            return flows_of(
                truncation=truncation,
                starts=self.region.starts(),
                goals=goals,
                window=window,
                negated=negated,
                tolerance=accuracy,
                patience=self._patience(truncation),
                monitor=self._monitor,
            )

    def _patience(self, truncation: Truncation) -> Patience:
        """Choose the sweeps that an iteration gets on this chain."""
        trial = USUAL_PATIENCE.trial
        # Where iteration won the last round, looking for an order of elimination again would take longer than it does.
        if self.rounds and self.rounds[-1].error:
            trial *= 16
        affordable = _MOST_SWEPT / (truncation.matrix.nnz + 1)
        return Patience(trial=trial, most=min(max(affordable, trial), USUAL_PATIENCE.most))

    def _record(self, truncation: Truncation, flows: Flows) -> Round:
        """Keep what the round has shown, and note it in the log."""
        region = self.region
        leaked_per_departure = truncation.leaked_values / np.where(truncation.leaking, truncation.exit_rates, 1.0)
        latest = Round(
            size=len(region),
            kept=flows.kept,
            lost=flows.lost,
            error=flows.error,
            doubt=flows.doubt,
            work=flows.work,
            top_level=int(truncation.levels.max()),
            promised=float(flows.departures @ leaked_per_departure),
        )
        self.snapshot = Snapshot(region.layout, region.states, flows.remaining[:-FATES])
        self.rounds.append(latest)
        note = f"round {len(self.rounds)}: {latest.size:,} states, bounds {list(latest.interval)}"
        if latest.promised:
            note += f", {latest.promised / SCALE:.2g} more in prospect"
        self._monitor.note(note)
        return latest

    def _reason_to_stop(self) -> Ending | None:
        """Tell whether more rounds are not worth making, although the caller would like better bounds."""
        *earlier, latest = spaced(self.rounds)
        if latest.interval.high <= SMALLEST_NORMAL:
            # All that is left to find out is whether the event is possible.
            if latest.kept or latest.size > _LARGEST_NEGLIGIBLE:
                return Ending.FUTILE
            return None
        is_gap_mostly_error = latest.lost <= latest.slack + latest.error * latest.kept
        if is_gap_mostly_error and not latest.agrees(self._tolerance):
            return Ending.FUTILE
        sketch_expects_more = latest.promised > _CONTRADICTING * latest.kept
        if self._is_threshold_fixed or sketch_expects_more:
            return None

        is_large = latest.size > LARGE
        is_dear = is_large or latest.work > _HEAVY
        has_stalled = is_dear and bool(earlier) and latest.lost > earlier[-1].lost / 2
        if (is_large or has_stalled) and remaining_change(self.rounds) < _SETTLED:
            return Ending.SETTLED
        is_blind = has_stalled and not latest.kept and latest.top_level == earlier[-1].top_level
        return Ending.FUTILE if is_blind else None

    def _most_to_add(self, truncation: Truncation) -> int:
        """Return how many states to add: as many as there are, if memory allows. Raises MemoryError if few fit."""
        size = len(self.region)
        each = _bytes_per_state(self._path.window, truncation.matrix.nnz / size, self.region.layout.words)
        room = int(self._memory / each) - size
        most = min(max(size, _LEAST_GROWTH), room)
        if most < size / 10:
            raise MemoryError
        return most

    def _extend(self, outflow: Outflow, most: int) -> Ending | None:
        """Add up to `most` states: by the guide while that helps, and then by `outflow`. Ends if there are none."""
        if self._by_guide:
            if self._grow(self._outflow_of_guide(), most):
                self._by_guide = self._is_threshold_fixed or self._threshold > _LEAST_SHARE
                return None
            self._by_guide = False
            if self._is_threshold_fixed:
                return Ending.THRESHOLD
        if self._grow(outflow, most):
            return None
        return Ending.THRESHOLD if self._is_threshold_fixed else Ending.FUTILE

    def _outflow_of_guide(self) -> Outflow:
        truncation = self.region.truncation(by_guide=True)
        flows = self._flows(truncation, _ROUGH, negated=False)
        return Outflow(
            departures=flows.departures,
            leaking=truncation.leaking,
            levels=truncation.levels,
            least_level_mass=0.0,
        )

    def _grow(self, outflow: Outflow, most: int) -> bool:
        """Add up to `most` states, lowering the threshold until some pass it. Returns whether any were added."""
        while True:
            before = self._threshold if self._delta is None else self._delta
            aim = self._aim(before * self._stride, most)
            try:
                growth = self.region.growth(outflow, aim, by_guide=self._by_guide)
            except ModelError:
                # A variable that doubles overflows within one round's growth, perhaps long after the bounds agree.
                if most == 1 or len(self.region) > _LARGEST_CAUTIOUS:
                    raise
                most //= 2
                continue
            self._threshold = growth.reached
            if self._delta is not None and growth.best < self._delta:
                return False
            added = len(growth.states)
            self._adapt_stride(before, was_enough=added >= most)
            if added or aim.threshold == 0:
                self.region.add(growth.states)
                return added > 0

    def _aim(self, threshold: float, most: int) -> Aim:
        latest = self.rounds[-1]
        expected_mass = latest.kept + latest.promised
        return Aim(
            threshold=threshold,
            most=most,
            least_share=0.0 if self._is_threshold_fixed else _LEAST_SHARE,
            discount=1 / (self._path.window.end or 1),
            answer=expected_mass or SCALE,
        )

    def _adapt_stride(self, threshold_before: float, *, was_enough: bool) -> None:
        """Lengthen the stride if it brought too few states. Otherwise make it twice the fall that proved enough."""
        if not was_enough:
            self._stride *= self._stride
        elif not self._is_threshold_fixed:
            self._stride = _FIRST_STRIDE
            if self._threshold < threshold_before:
                fall = self._threshold / threshold_before
                self._stride = min(fall**2, _FIRST_STRIDE)


def _bytes_per_state(window: Window, transitions: float, words: int) -> float:
    """Estimate the memory that a state takes at a round's peak, if it has so many transitions and words."""
    # Stepping straight from the start has two copies of the matrix, and a linear system many.
    if window.end == math.inf:
        return 110 * transitions + 500 + 32 * words
    steps_straight = window.start in (0, window.end)
    per_transition = 24 if steps_straight else 60
    return per_transition * transitions + 150 + 32 * words
