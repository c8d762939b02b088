"""What a run will still gain within a slice of time, found by stepping backwards from the slice's end."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import sources_of
from bluemoon.importance.time_grid import USUAL_WORK, Slice
from bluemoon.numerical.solution import SCALE
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor

_STEPS_PER_BATCH = 256  # at most, between two looks at whether the values rise steadily, which cost some steps each
_STRAIGHT = 1e-4  # the relative error of going on as if they did, which is far below that of the steps themselves


class SliceValues(NamedTuple):
    """The value of each state at the start of a slice, and its mean within the slice."""

    at_start: np.ndarray
    mean: np.ndarray


class _Step(NamedTuple):
    """One step back in time, in which a state gains, keeps a share of its value, and gets shares of its successors'."""

    gains: np.ndarray
    staying: np.ndarray
    chances: np.ndarray  # for each entry of the passage's jumps


class TimedValues:
    """Takes values back through the slices of a timed passage. They and the `gains` are in units of `unit / SCALE`."""

    def __init__(self, passage: FirstPassage, gains: np.ndarray, unit: float) -> None:
        self._passage = passage
        self._gains = gains
        self._unit = unit

    def whole(self, piece: Slice, at_end: np.ndarray, monitor: Monitor) -> SliceValues:
        """Return the values in a slice, given those at its end."""
        return self._stepped_back(self._step_in(piece), piece.steps, at_end, monitor)

    def through_heavy_moves(
        self, piece: Slice, at_end: np.ndarray, whole: np.ndarray, least_heavy: np.ndarray, monitor: Monitor
    ) -> SliceValues:
        """Return the part of the values in a slice that comes through heavy moves, given that part at its end.

        A move is heavy if the `whole` value of its target is above `least_heavy` in its source. It then gains that
        value at once, and nothing else gains anything. Staying in a state counts as a move too.
        """
        step = self._step_in(piece)
        target_values = whole[self._passage.jumps.indices]
        is_heavy = target_values > least_heavy[self._sources]
        is_staying_heavy = whole > least_heavy
        by_moving = np.bincount(self._sources, step.chances * is_heavy * target_values, len(whole))
        by_staying = step.staying * is_staying_heavy * whole
        light_step = _Step(
            gains=by_moving + by_staying,
            staying=step.staying * ~is_staying_heavy,
            chances=step.chances * ~is_heavy,
        )
        return self._stepped_back(light_step, piece.steps, at_end, monitor)

    @cached_property
    def _sources(self) -> np.ndarray:
        return sources_of(self._passage.jumps)

    def _step_in(self, piece: Slice) -> _Step:
        """Describe a step within this slice. Once the window is open, time earns its rates and a goal ends the run."""
        passage = self._passage
        assert passage.timing
        has_ended = passage.terminal
        gains = np.zeros(len(has_ended))
        if piece.is_open:
            is_goal = self._gains > 0
            earned = passage.timing.rates * (piece.step_length / self._unit) * SCALE
            gains = np.where(is_goal, self._gains, earned * ~passage.terminal)
            has_ended = passage.terminal | is_goal
        moving = piece.moving * ~has_ended
        return _Step(
            gains=gains,
            staying=(1 - piece.moving) * ~has_ended,
            chances=passage.jumps.data * moving[self._sources],
        )

    def _stepped_back(self, step: _Step, steps: int, at_end: np.ndarray, monitor: Monitor) -> SliceValues:
        """Take so many steps back, in batches. Where the values rise in a straight line, batches are skipped."""
        if not step.gains.any() and not at_end.any():
            return SliceValues(at_end, at_end)
        jumps = self._passage.jumps
        work_per_step = jumps.nnz + len(at_end)
        batch = max(min(USUAL_WORK // 4 // work_per_step, _STEPS_PER_BATCH), 1)
        values = at_end.copy()
        sums = np.zeros(len(values))
        room = np.empty(len(values))
        earlier_rise = None
        left = steps
        while left:
            monitor.tick()
            before = values.copy()
            taken = min(batch, left)
            _step_back(jumps.indptr, jumps.indices, step, values, sums, room, taken)
            left -= taken
            rise = values - before

            skipped = 0
            if earlier_rise is not None:
                skipped = _steady_batches(values, rise, earlier_rise, left // batch)
            earlier_rise = rise
            if skipped:
                sums += (values + rise * skipped / 2) * (skipped * batch)
                values += rise * skipped
                left -= skipped * batch
                earlier_rise = None
        return SliceValues(values, sums / steps)


def _steady_batches(values: np.ndarray, rise: np.ndarray, earlier_rise: np.ndarray, most: int) -> int:
    """Return for how many more batches, up to `most`, the values can be taken to rise as they did in the last one.

    Once runs have forgotten where they began, values grow in a straight line.
    """
    with np.errstate(all="ignore"):
        bends = np.abs(rise - earlier_rise) / values
        until_halved = -values / 2 / np.minimum(rise, -0.0)  # a falling value must not be taken below 0
        allowed = np.nanmin(np.append(until_halved, most))
    largest_bend = np.nanmax(np.append(bends, 1e-300))
    until_bent = math.sqrt(2 * _STRAIGHT / largest_bend)
    return int(min(until_bent, allowed))


@kernel
def _step_back(
    indptr: np.ndarray,
    indices: np.ndarray,
    step: _Step,
    values: np.ndarray,
    sums: np.ndarray,
    earlier: np.ndarray,
    steps: int,
) -> None:
    """Take `values` so many steps back, and add those that are stepped from to `sums`. `earlier` is room to work in."""
    gains, staying, chances = step
    for _ in range(steps):
        for state in range(np.uint64(len(values))):
            value = gains[state] + staying[state] * values[state]
            for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + np.uint64(1)])):
                value += chances[entry] * values[np.uint32(indices[entry])]
            earlier[state] = value
        for state in range(len(values)):
            sums[state] += values[state]
            values[state] = earlier[state]
