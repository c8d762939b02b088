"""What a run will still gain, from each state of a passage and at each time: an approximate value function.

Importance sampling with weight windows steers by these values, and the check for blind spots goes by them. No estimate
contains them. `time_grid.py` cuts the time into slices, `timed_values.py` finds the values in a finite slice and
`untimed_values.py` those in an endless one, and `entries.py` counts how often runs come by.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import UNREACHED, distances, sources_of
from bluemoon.importance.bounding import Bounds, TooSlow
from bluemoon.importance.entries import entries_by_slice, entries_in_all
from bluemoon.importance.time_grid import TimeGrid, affordable_steps
from bluemoon.importance.timed_values import TimedValues
from bluemoon.importance.untimed_values import BRIEF_SWEEPING, UntimedValues
from bluemoon.numerical.solution import SCALE
from bluemoon.support.monitor import Monitor

LONGEST_SOJOURN = 1e15  # what stands in for "for ever", in visits: more than any rate of 1e-12 beside one of 1 makes
_TIMED_ERROR = 2  # the factor by which steps in time that keep up with a run may overrate a value


class Heavy(NamedTuple):
    """Which moves are *heavy*: those where a trial's weight in the source times the target's value is above `limit`."""

    weights: Callable[[int], np.ndarray]  # of all states, given the number of a slice of time
    limit: float


class GainTable:
    """The approximate values of a passage's states for one column of `gains`, in units of `unit / SCALE`.

    Slice k of the time lasts from `times[k]` to `times[k + 1]`. `entering[k]` holds the value of entering each state
    during it, and `lasting[k]` that of being there when it ends. `at_start` is the value of a whole run.
    """

    def __init__(
        self,
        passage: FirstPassage,
        gains: np.ndarray,
        monitor: Monitor,
        is_brief: bool = False,
        given: Bounds | None = None,
    ) -> None:
        """Work out the values. If it `is_brief`, it may give up with TooSlow. `given` bounds are in its own units."""
        self.passage = passage
        self.gains = gains
        self.unit = _unit_for(passage, gains)
        self._is_brief = is_brief
        self._given = given
        self._scaled_gains = gains / self.unit * SCALE
        timing = passage.timing
        if timing and timing.window.start == timing.window.end and not passage.chain.discrete:
            self._scaled_gains *= ~passage.terminal  # no move falls on one given moment

        self._grid = TimeGrid(passage, monitor)
        self._timed = TimedValues(passage, self._scaled_gains, self.unit)
        self.times = self._grid.times
        self.entering = np.zeros((self._grid.slices, len(gains)))
        self.lasting = np.zeros_like(self.entering)
        values = self._scaled_gains
        for number in reversed(range(self._grid.slices)):
            self.lasting[number] = values
            if self._grid.is_endless(number):
                values = self._without_deadline(monitor)
                self.entering[number] = values
            else:
                values, self.entering[number] = self._timed.whole(self._grid.slice(number), values, monitor)
        self.at_start = float(values[passage.start])

    @property
    def value(self) -> float:
        """What a whole run gains."""
        return self.at_start / SCALE * self.unit

    @property
    def least_value(self) -> float:
        """What a whole run gains at least."""
        is_stepped = self._grid.has_deadline or self._grid.slices > 1
        if not is_stepped:
            return self.value * self._untimed.sure_share
        if self.is_sharp:
            return self.value / _TIMED_ERROR
        return 0.0

    @property
    def is_sharp(self) -> bool:
        """Whether the values neither fall short for want of steps in time, nor are only loose upper bounds."""
        if self._grid.has_deadline:
            return self._grid.keeps_up
        return self._grid.keeps_up and self._untimed.is_sharp

    @property
    def is_dear(self) -> bool:
        """Whether the values took so long that none like them should be asked for."""
        if self._grid.has_deadline:
            return False
        swept_transitions = 2 * self._untimed.sweeps * self.passage.jumps.nnz
        return swept_transitions > BRIEF_SWEEPING

    @property
    def is_nil(self) -> bool:
        """Whether it is certain that a run gains nothing. A value of 0 may also be one that is too small to tell."""
        if self.at_start:
            return False
        passage = self.passage
        timing = passage.timing
        is_gaining = self._scaled_gains > 0
        if timing:
            is_gaining |= timing.rates > 0
        is_start = np.arange(len(is_gaining)) == passage.start
        moves_to_gain = distances(passage.jumps, is_start)[is_gaining]
        is_reached = moves_to_gain != UNREACHED
        if not timing or not passage.chain.discrete:
            return not is_reached.any()
        # In a DTMC the times matter too.
        is_reached_in_time = is_reached & (moves_to_gain <= timing.window.end)
        return self._has_followed_every_path() or not is_reached_in_time.any()

    def carried(self, heavy: Heavy, monitor: Monitor) -> tuple[np.ndarray, float]:
        """Return the parts of `entering` and of `at_start` that come through heavy moves."""
        entering = np.zeros_like(self.entering)
        values = np.zeros(len(self.gains))
        for number in reversed(range(self._grid.slices)):
            whole = self.entering[number]
            if self._grid.is_endless(number):
                jumps = self._untimed.passage.jumps
                is_heavy = heavy.weights(number)[sources_of(jumps)] * whole[jumps.indices] > heavy.limit
                values = self._untimed.through_heavy_moves(whole, is_heavy, monitor)
                entering[number] = values
            else:
                # No move is heavy where the weight is next to nothing.
                with np.errstate(divide="ignore", over="ignore"):
                    least_heavy = heavy.limit / heavy.weights(number)
                piece = self._grid.slice(number)
                values, entering[number] = self._timed.through_heavy_moves(piece, values, whole, least_heavy, monitor)
        return entering, float(values[self.passage.start])

    def entries(self, monitor: Monitor) -> np.ndarray:
        """Count how often a run enters each state in each slice, times SCALE. With no deadline, there is one row."""
        if self._grid.has_deadline:
            return entries_by_slice(self.passage, self._grid, self._scaled_gains > 0, monitor)
        return entries_in_all(self._untimed.passage, monitor)[None]

    @cached_property
    def _untimed(self) -> UntimedValues:
        """What finds the values in the endless slice. If the passage is timed, a run then ends at its first goal."""
        passage = self.passage
        if passage.timing:
            passage = passage.until_first_goal(0.0, self._scaled_gains > 0)
        return UntimedValues(passage, self._given, is_brief=self._is_brief)

    def _without_deadline(self, monitor: Monitor) -> np.ndarray:
        """Return the values in the endless slice."""
        visits = np.where(self._untimed.endless, LONGEST_SOJOURN, 1.0)
        try:
            return self._untimed.whole(visits * self._scaled_gains, monitor)
        except TooSlow as cause:
            raise TooSlow(cause.least / SCALE * self.unit) from None

    def _has_followed_every_path(self) -> bool:
        """Tell whether each step of a DTMC has had its own slice, and no path's chance can have underflowed."""
        passage = self.passage
        last_time = self._grid.finite_times[-1]
        if len(self._grid.finite_times) != last_time + 1:
            return False
        most_moves = last_time
        if not self._grid.has_deadline:
            most_moves += len(self.gains)
        rarest_jump = float(passage.jumps.data.min(initial=1.0))
        rarest_exit = float(passage.leaving[passage.leaving > 0].min(initial=1.0))
        rarest_step = min(rarest_jump * rarest_exit, 0.5)
        return bool(most_moves * math.log10(rarest_step) > -400)  # times SCALE, that is still a double


def _unit_for(passage: FirstPassage, gains: np.ndarray) -> float:
    """Return the most that is gained in one state: on entering it, or by staying there until the deadline."""
    timing = passage.timing
    by_staying = 0.0
    if timing and timing.rates.any():
        by_staying = timing.rates.max() * timing.window.end
    return float(max(gains.max(), by_staying)) or 1.0


def work_of_table(passage: FirstPassage, monitor: Monitor) -> float:
    """Return how many transitions a table for this passage would follow through time."""
    if not passage.timing:
        return 0.0
    window = passage.timing.window
    last_time = window.end if window.end < math.inf else window.start
    if not last_time:
        return 0.0
    steps = affordable_steps(passage, last_time, monitor).steps
    if passage.chain.discrete:
        steps = min(steps, last_time)
    return steps * float(passage.jumps.nnz)
