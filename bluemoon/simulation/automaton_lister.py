"""The moves of a stochastic automaton for weighted sampling, each with the chance that its clock wins the race.

A race is run up to the next moment at which a clock passes into another band of age, or a slice of time ends. The
clocks' exposures say exactly how likely it is that one expires before then, however small that chance is. A moment is
drawn given that one does, and the clocks share the chance as their hazards are then. Growing older is a move too.
"""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.clocks import firing
from bluemoon.clocks.firing import band_of, field_of, next_clock
from bluemoon.clocks.hazards import ageing
from bluemoon.clocks.moments import coincide, shift, sum_of
from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, expand
from bluemoon.model.faults import Fault
from bluemoon.simulation.model_lister import describe
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.move_listers import CHANCE, WHEN
from bluemoon.simulation.successor_generator import GeneratorRecipe, SuccessorGenerator
from bluemoon.support.jit import subroutine
from bluemoon.support.randomness import scramble, uniform

# A runner is a clock with an age: its distribution, its age and exposure now, the end of its band, and its hazard.
_CODE, _A, _B, _C, _AGE, _EXPOSURE, _UNTIL, _HAZARD, _COLUMNS = range(9)
_ACCURACY = 1e-10  # of the exposure at the moment drawn, which is far below the error of any estimate
_MOST_TRIES = 200  # to find that moment; Newton's method takes about four, and halving the range up to 60
_BRIEF = 1e-8  # of an age. So short a time is lost in the difference of two exposures, and changes no hazard
_LEAST_TIME = 1e-290  # after which some hazards are still infinite


@subroutine
def _exposure(runners: np.ndarray, count: int, rate: float, time: float) -> tuple[float, float]:
    """What all clocks are exposed to within `time`, and their hazard then. `rate` is that of the exponential ones."""
    total = rate * time if rate else 0.0
    hazard = rate
    for number in range(count):
        own = runners[number]
        age = min(own[_AGE] + time, own[_UNTIL])
        exposure, own[_HAZARD] = ageing(int(own[_CODE]), own[_A], own[_B], own[_C], age, own[_UNTIL])
        is_brief = time < _BRIEF * own[_AGE] and own[_HAZARD] * time < _BRIEF
        total += own[_HAZARD] * time if is_brief else max(exposure - own[_EXPOSURE], 0.0)
        hazard += own[_HAZARD]
    return total, hazard


@subroutine
def _moment(
    runners: np.ndarray, count: int, rate: float, span: float, whole: float, wanted: float
) -> tuple[float, float]:
    """The time at which the exposure is the `wanted` one, and the hazard then. By the time `span` it is `whole`."""
    low = 0.0
    high = span
    time = span * wanted / whole if whole < np.inf else min(span, 1.0)
    hazard = rate
    for _ in range(_MOST_TRIES):
        time = max(time, _LEAST_TIME)
        exposure, hazard = _exposure(runners, count, rate, time)
        low, high = (time, high) if exposure < wanted else (low, time)
        if hazard and (abs(exposure - wanted) <= _ACCURACY * wanted or high - low <= _ACCURACY * low):
            break
        time *= (wanted / exposure) ** (exposure / hazard / time)  # exact if it grows as a power of the time
        if not low < time < high:
            time = (low + high) / 2 if high < np.inf else 16 * low
    return min(time, span), hazard


class AutomatonMoveLister(NamedTuple):
    """A state is followed by the times at which its clocks were set, and by the time itself.

    `runners` has a row for each clock. Once the time is `far`, it starts again from 0.
    """

    generator: SuccessorGenerator
    runners: np.ndarray
    far: float

    def width(lister) -> int:
        return lister.generator.words + len(lister.runners) + 1

    def look(lister, state: np.ndarray, view: np.ndarray) -> int:
        generator = lister.generator
        count = expand(generator.successors, False, state[: generator.words], generator.rows)
        memory = _memory(generator.rows)
        if count >= 0:
            return describe(generator, state, view, count, 1.0)
        for word in range(generator.words):
            state[word] = memory[memory[firing.FAULTY] + word]
        return -(memory[firing.FAULT] or Fault.COMMAND.value)

    def race(
        lister, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        rows = lister.generator.rows
        runners = lister.runners
        trial = beyond(state, 0)
        if rules.timed:
            now = now
        else:
            now = as_double(trial[lister.generator.words + len(runners)])
        view[0, WHEN] = now
        running, rate, due, horizon = _line_up(rows, count, trial, runners, now, end)
        span = max(horizon - now, 0.0)
        whole = _exposure(runners, running, rate, span)[0] if span < np.inf else np.inf
        early = -math.expm1(-whole)
        late = math.exp(-whole)
        time = 0.0
        hazard = 0.0
        if early:
            time, hazard = _moment(runners, running, rate, span, whole, -math.log1p(-uniform(bits) * early))
        _share_out(rows, count, trial, runners, early / hazard if hazard else 0.0, due, late, view)
        for row in range(1, count + 1):
            # Only a normal clock can expire both within its first band and at the very end of it.
            is_late = uniform(scramble(bits)) * view[row, CHANCE] < view[row, WHEN]
            view[row, WHEN] = max(horizon, now) if is_late else min(now + time, max(horizon, now))
        return 1.0, 0.0 if due else late, early * time + (late * span if late else 0.0)

    def move(lister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        rows = lister.generator.rows
        words = lister.generator.words
        memory = _memory(lister.generator.rows)
        for word in range(words):
            target[word] = rows[number, word]
            fresh = target[word] & memory[memory[firing.FRESH] + word]
            while fresh:
                record, fresh = next_clock(memory, word, fresh)
                target[words + memory[record + firing.NUMBER]] = as_word(time)
        target[words + len(lister.runners)] = as_word(time)
        if time > lister.far:
            shift(beyond(target, words), len(lister.runners) + 1, time)


def automaton_lister(recipe: GeneratorRecipe, aged: int, far: float) -> AutomatonMoveLister:
    return AutomatonMoveLister(recipe.generator(), np.zeros((aged, _COLUMNS)), far)


@subroutine
def _memory(rows: np.ndarray) -> Pointer:
    return beyond(rows, -beyond(rows, 0)[-1])


@subroutine
def _line_up(
    rows: np.ndarray, count: int, state: Pointer, runners: np.ndarray, now: float, end: float
) -> tuple[int, float, int, float]:
    """Fill `runners`. Returns their number, the rate of the other clocks, the one whose band ends first, and when.

    That clock is 0 if the time `end` comes before. Of bands that end together, those in which nothing expires go first.
    """
    memory = _memory(rows)
    words = rows.shape[1] - 2
    running = 0
    rate = 0.0
    due = 0
    horizon = end
    rank = firing.AGES + 1
    last = 0
    for row in range(count):
        record = rows[row, words + 1] >> firing.EDGE_BITS
        edge = rows[row, words + 1] & firing.AGES
        clock = beyond(memory, record)
        if clock[firing.NUMBER] < 0:
            rate += as_double(rows[row, words])
        elif record != last:
            band = field_of(clock, state)
            setting = as_double(state[words + clock[firing.NUMBER]])
            own = runners[running]
            start = band_of(clock, band - 1, firing.END) if band > 1 else 0.0
            until = band_of(clock, band, firing.END)
            for column in range(3):
                own[_A + column] = as_double(clock[firing.PARAMETERS + column])
            own[_CODE] = clock[firing.CODE]
            own[_AGE] = min(max(now - setting, start), until)
            own[_UNTIL] = until
            is_new = band == 1 and not own[_AGE]
            own[_EXPOSURE] = (
                0.0 if is_new else ageing(clock[firing.CODE], own[_A], own[_B], own[_C], own[_AGE], until)[0]
            )
            own_rank = -1 if edge == firing.AGES else edge
            ends = sum_of(setting, until) if band_of(clock, band, firing.ATOM) else setting + until
            if own_rank < rank if coincide(ends, horizon) else ends < horizon:
                due = record
                horizon = min(ends, horizon)
                rank = own_rank
            running = running + 1
            last = record
    return running, rate, due, horizon


@subroutine
def _share_out(
    rows: np.ndarray,
    count: int,
    state: Pointer,
    runners: np.ndarray,
    early: float,
    due: int,
    late: float,
    view: np.ndarray,
) -> None:
    """Each move's chance, and in place of its time the part of that which falls on the horizon.

    `early` is the chance of an expiry before then, for each unit of hazard.
    """
    memory = _memory(rows)
    words = rows.shape[1] - 2
    runner = -1
    last = 0
    for row in range(count):
        record = rows[row, words + 1] >> firing.EDGE_BITS
        edge = rows[row, words + 1] & firing.AGES
        clock = beyond(memory, record)
        weight = as_double(rows[row, words])
        before = early * weight
        then = 0.0
        if clock[firing.NUMBER] >= 0:
            runner = runner + (record != last)
            last = record
            band = field_of(clock, state)
            atom = band_of(clock, band, firing.ATOM)
            reached = late if record == due else 0.0
            before = 0.0
            then = reached * (1 - atom)
            if edge != firing.AGES:
                share = weight / band_of(clock, band, firing.EXPIRING)
                before = early * runners[runner, _HAZARD] * share if early else 0.0
                then = reached * atom * share
        view[row + 1, CHANCE] = before + then
        view[row + 1, WHEN] = then
