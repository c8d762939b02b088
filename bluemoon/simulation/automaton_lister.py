"""The moves of a stochastic automaton for importance sampling, each with the chance that its clock wins the race.

A race is run up to its *horizon*: the next moment at which a clock passes into another band of age, or a slice of time
ends. The clocks' exposures say exactly how likely it is that one expires before then, however small that chance is. A
moment is drawn given that one does, and the clocks share the chance as their hazards are then. Growing older is a move
too.
"""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.clocks import firing
from bluemoon.clocks.firing import band_of, field_of, next_clock
from bluemoon.clocks.hazards import ageing
from bluemoon.clocks.listing import cause_of, memory_before
from bluemoon.clocks.moments import coincide, shift, sum_of
from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, expand
from bluemoon.model.faults import Fault
from bluemoon.simulation import columns
from bluemoon.simulation.model_lister import describe
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.successor_generator import GeneratorRecipe, SuccessorGenerator
from bluemoon.support.jit import inlined, subroutine
from bluemoon.support.randomness import scramble, uniform

# The columns of a *runner*, which is a running clock that is not exponential, and so has an age.
(
    _CODE,  # of its distribution
    _A,  # the distribution's three parameters
    _B,
    _C,
    _AGE,  # when the race begins
    _EXPOSURE,  # up to that age
    _UNTIL,  # the age at which its band ends
    _HAZARD,  # at the time that `_exposure` was last asked about
    _COLUMNS,
) = range(9)
_ACCURACY = 1e-10  # of the exposure at the moment drawn, which is far below the error of any estimate
_MOST_TRIES = 200  # to find that moment; Newton's method takes about four, and halving the range up to 60
_BRIEF = 1e-8  # of an age. So short a time is lost in the difference of two exposures, and changes no hazard
_LEAST_TIME = 1e-290  # after which some hazards are still infinite


class AutomatonMoveLister(NamedTuple):
    """The move lister for an automaton.

    A state is followed by the times at which its aged clocks were set, and by the time itself. `runners` has a row for
    each such clock. Once the time is `far`, it starts again from 0.
    """

    generator: SuccessorGenerator
    runners: np.ndarray
    far: float

    def width(lister) -> int:
        return lister.generator.words + len(lister.runners) + 1

    def look(lister, state: np.ndarray, view: np.ndarray) -> int:
        generator = lister.generator
        discrete = False
        count = expand(generator.successors, discrete, state[: generator.words], generator.rows)
        if count >= 0:
            return describe(generator, state, view, count, 1.0)  # `race` puts the chances right
        memory = memory_before(beyond(generator.rows, 0))
        for word in range(generator.words):
            state[word] = memory[memory[firing.FAULTY] + word]
        return -(memory[firing.FAULT] or Fault.COMMAND.value)

    def race(
        lister, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        """Also write each move's chance and time into the view. Those chances are not given that the state is left."""
        rows = lister.generator.rows
        runners = lister.runners
        trial = beyond(state, 0)
        if not rules.timed:  # the kernel then keeps no time, but the state does
            now = as_double(trial[lister.generator.words + len(runners)])
        view[0, columns.WHEN] = now
        running, rate, due, horizon = _line_up(rows, count, trial, runners, now, end)

        span = max(horizon - now, 0.0)
        whole_exposure = np.inf
        if span < np.inf:
            whole_exposure, _ = _exposure(runners, running, rate, span)
        chance_early = -math.expm1(-whole_exposure)  # that a clock expires before the horizon
        chance_late = math.exp(-whole_exposure)

        time_to_expiry = 0.0
        early_per_hazard = 0.0
        if chance_early:
            drawn_exposure = -math.log1p(-uniform(bits) * chance_early)
            time_to_expiry, hazard = _time_to_exposure(runners, running, rate, span, whole_exposure, drawn_exposure)
            if hazard:
                early_per_hazard = chance_early / hazard
        _share_out(rows, count, trial, runners, early_per_hazard, due, chance_late, view)
        late_time = max(horizon, now)
        early_time = min(now + time_to_expiry, late_time)
        _choose_times(view, count, early_time, late_time, uniform(scramble(bits)))

        mean_sojourn = chance_early * time_to_expiry
        if chance_late:
            mean_sojourn += chance_late * span
        chance_of_staying = 0.0 if due else chance_late
        return 1.0, chance_of_staying, mean_sojourn

    def move(lister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        rows = lister.generator.rows
        words = lister.generator.words
        memory = memory_before(beyond(rows, 0))
        for word in range(words):
            target[word] = rows[number, word]
            just_set = target[word] & memory[memory[firing.FRESH] + word]
            while just_set:
                record, just_set = next_clock(memory, word, just_set)
                target[words + memory[record + firing.NUMBER]] = as_word(time)
        target[words + len(lister.runners)] = as_word(time)
        if time > lister.far:
            shift(beyond(target, words), len(lister.runners) + 1, time)


def automaton_lister(recipe: GeneratorRecipe, aged: int, far: float) -> AutomatonMoveLister:
    """Make a move lister for one thread, for an automaton with so many `aged` clocks."""
    return AutomatonMoveLister(
        generator=recipe.generator(),
        runners=np.zeros((aged, _COLUMNS)),
        far=far,
    )


@inlined
def _ageing_of(runner: np.ndarray, age: float) -> tuple[float, float]:
    """A runner's exposure up to an age within its band, and its hazard then."""
    return ageing(int(runner[_CODE]), runner[_A], runner[_B], runner[_C], age, runner[_UNTIL])


@inlined
def _fill_runner(runner: np.ndarray, clock: Pointer, band: int, age: float) -> None:
    """Describe a clock in a row of the runners. An age that rounding has put outside its band is moved inside."""
    runner[_CODE] = clock[firing.CODE]
    runner[_A], runner[_B], runner[_C] = firing.parameters_of(clock)
    band_start = band_of(clock, band - 1, firing.END) if band > 1 else 0.0
    band_end = band_of(clock, band, firing.END)
    runner[_AGE] = min(max(age, band_start), band_end)
    runner[_UNTIL] = band_end
    is_new = band == 1 and not runner[_AGE]
    if is_new:
        runner[_EXPOSURE] = 0.0
    else:
        runner[_EXPOSURE], _ = _ageing_of(runner, runner[_AGE])


@inlined
def _end_of_band(clock: Pointer, band: int, set_at: float) -> float:
    """The time at which the clock leaves its band, unless it has expired."""
    band_end = band_of(clock, band, firing.END)
    if band_of(clock, band, firing.ATOM):  # it may expire just then, so ties with other clocks must be exact
        return sum_of(set_at, band_end)
    return set_at + band_end


@subroutine
def _line_up(
    rows: np.ndarray, count: int, state: Pointer, runners: np.ndarray, now: float, end: float
) -> tuple[int, float, int, float]:
    """Fill `runners` with the aged clocks behind the first `count` moves in `rows`, and find the horizon.

    Returns the number of runners, the total rate of the exponential clocks, the record of the clock whose band ends
    first, and the horizon. That record is 0 if the time `end` comes before. Of bands that end together, those in which
    nothing expires go first, and then the others in the order of their edges.
    """
    memory = memory_before(beyond(rows, 0))
    words = rows.shape[1] - 2
    running = 0
    rate = 0.0
    due = 0
    horizon = end
    due_rank = firing.AGES + 1
    previous_record = 0  # the moves of one clock follow each other
    for row in range(count):
        record, edge = cause_of(rows[row, words + 1])
        clock = beyond(memory, record)
        if clock[firing.NUMBER] < 0:
            rate += as_double(rows[row, words])
        elif record != previous_record:
            band = field_of(clock, state)
            set_at = as_double(state[words + clock[firing.NUMBER]])
            _fill_runner(runners[running], clock, band, now - set_at)
            leaves_at = _end_of_band(clock, band, set_at)
            rank = -1 if edge == firing.AGES else edge
            if coincide(leaves_at, horizon):
                goes_first = rank < due_rank
            else:
                goes_first = leaves_at < horizon
            if goes_first:
                due = record
                horizon = min(leaves_at, horizon)
                due_rank = rank
            running += 1
            previous_record = record
    return running, rate, due, horizon


@subroutine
def _exposure(runners: np.ndarray, count: int, rate: float, time: float) -> tuple[float, float]:
    """Add up what all clocks are exposed to within `time` from now, and their hazards then.

    Each of the first `count` runners keeps its own hazard. `rate` is that of the exponential clocks.
    """
    total_exposure = rate * time if rate else 0.0
    total_hazard = rate
    for number in range(count):
        runner = runners[number]
        age = min(runner[_AGE] + time, runner[_UNTIL])
        exposure, hazard = _ageing_of(runner, age)
        runner[_HAZARD] = hazard
        is_brief = time < _BRIEF * runner[_AGE] and hazard * time < _BRIEF
        if is_brief:
            total_exposure += hazard * time
        else:
            total_exposure += max(exposure - runner[_EXPOSURE], 0.0)
        total_hazard += hazard
    return total_exposure, total_hazard


@subroutine
def _time_to_exposure(
    runners: np.ndarray, count: int, rate: float, span: float, whole: float, wanted: float
) -> tuple[float, float]:
    """Find the time after which the clocks' exposure is the `wanted` one. Returns that, and their hazard then.

    After the time `span` it is `whole`. This is Newton's method on the logarithms, kept within a shrinking range.
    """
    low = 0.0
    high = span
    if whole < np.inf:
        time = span * wanted / whole
    else:
        time = min(span, 1.0)
    hazard = rate
    for _ in range(_MOST_TRIES):
        time = max(time, _LEAST_TIME)
        exposure, hazard = _exposure(runners, count, rate, time)
        if exposure < wanted:
            low = time
        else:
            high = time
        is_close = abs(exposure - wanted) <= _ACCURACY * wanted or high - low <= _ACCURACY * low
        if hazard and is_close:
            break
        time *= (wanted / exposure) ** (exposure / hazard / time)  # exact if it grows as a power of the time
        if not low < time < high:
            if high < np.inf:
                time = (low + high) / 2
            else:
                time = 16 * low
    return min(time, span), hazard


@subroutine
def _share_out(
    rows: np.ndarray,
    count: int,
    state: Pointer,
    runners: np.ndarray,
    early_per_hazard: float,
    due: int,
    chance_late: float,
    view: np.ndarray,
) -> None:
    """Write each move's chance into the view, and in place of its time the part of that which falls on the horizon.

    `early_per_hazard` is the chance of an expiry before then, for each unit of hazard. With `chance_late` there is
    none, and the clock with the record `due` comes to the end of its band.
    """
    memory = memory_before(beyond(rows, 0))
    words = rows.shape[1] - 2
    runner = -1
    previous_record = 0
    for row in range(count):
        record, edge = cause_of(rows[row, words + 1])
        clock = beyond(memory, record)
        rate = as_double(rows[row, words])
        early = 0.0
        late = 0.0
        if clock[firing.NUMBER] < 0:
            early = early_per_hazard * rate
        else:
            if record != previous_record:
                runner += 1
            previous_record = record
            band = field_of(clock, state)
            atom = band_of(clock, band, firing.ATOM)
            at_end_of_band = chance_late if record == due else 0.0
            if edge == firing.AGES:
                late = at_end_of_band * (1 - atom)
            else:
                share_of_expiry = rate / band_of(clock, band, firing.EXPIRING)
                if early_per_hazard:
                    early = early_per_hazard * runners[runner, _HAZARD] * share_of_expiry
                late = at_end_of_band * atom * share_of_expiry
        view[row + 1, columns.CHANCE] = early + late
        view[row + 1, columns.WHEN] = late


@inlined
def _choose_times(view: np.ndarray, count: int, early_time: float, late_time: float, mark: float) -> None:
    """Give each move one of the two times, by the chances that `_share_out` left and a uniform `mark`.

    Only a normal clock can expire both within its first band and at the very end of it.
    """
    for position in range(1, count + 1):
        chance_late = view[position, columns.WHEN]
        is_late = mark * view[position, columns.CHANCE] < chance_late
        view[position, columns.WHEN] = late_time if is_late else early_time
