"""The scores of paths through an automaton.

The logarithm of a path's density is that of the hazard of each clock that expires, less the exposure of each that runs.
That says nothing of a parameter which moves the end of a distribution's range, or a chance of expiring at one exact
age.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.clocks import firing
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.clocks.firing import band_of, field_of
from bluemoon.clocks.hazards import ageing
from bluemoon.compiler.calls import Pointer, as_double, beyond, expand
from bluemoon.estimation.entries import ARRIVED, ENTERED, SETTINGS
from bluemoon.explanation.paths import Paths, Unexplainable
from bluemoon.explanation.rate_scores import Scores, pieces
from bluemoon.model.automaton import Timer
from bluemoon.model.dependence import Differentiator, Nudge, Parameter
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.limits import MOVES_PER_CALL
from bluemoon.support.monitor import Monitor

_STEP = 1e-6  # relative, for differences of smooth functions that have all their digits
_COINCIDING = 1e-13  # of the time, by which an age that is worked out from it may be off
_RARELY_NEGATIVE = 5  # standard deviations from a normal delay's mean to 0, beyond which that has a chance below 3e-7
_YOUNG, _OLD = range(2)  # a clock's age at the beginning and at the end of a sojourn
_TAKEN, _ALL = range(2)  # a clock's moves that lead to the next state, and all its moves
_PARAMETERS = 3  # of a distribution, at most


class _Clocks(NamedTuple):
    """An automaton's code and tables, as in `clocks/firing.py`, and room to work on one step of a path."""

    address: int  # of the function that lists the moves
    memory: np.ndarray
    records: np.ndarray  # where each clock is described in the memory
    owners: np.ndarray  # which leads from such a place back to the clock's number
    bands: np.ndarray  # how many bands of age each clock has
    columns: np.ndarray  # of the scores, for each parameter of each clock, or -1
    rows: np.ndarray  # for the moves
    state: np.ndarray
    ages: np.ndarray  # of each clock
    shares: np.ndarray  # for each clock, the rates or chances of its moves


@subroutine
def _ageing(clock: Pointer, age: float, parameter: int, factor: float) -> tuple[float, float]:
    """A clock's exposure up to this age and its hazard there, with one parameter multiplied by the `factor`."""
    given = beyond(clock, firing.PARAMETERS)
    first = as_double(given[0]) * (factor if parameter == 0 else 1.0)
    second = as_double(given[1]) * (factor if parameter == 1 else 1.0)
    third = as_double(given[2]) * (factor if parameter == 2 else 1.0)
    exposure, hazard = ageing(clock[firing.CODE], first, second, third, age, age)
    if age > 0:
        return exposure, hazard
    return 0.0, hazard


@subroutine
def _are_alike(clocks: _Clocks, one: Pointer, other: Pointer, with_flags: bool) -> bool:
    """Whether two states agree but for the ages of their clocks, and perhaps the flags of those that were just set."""
    memory = clocks.memory
    for word in range(memory[firing.WORDS]):
        ignored = memory[memory[firing.AGED] + word]
        if not with_flags:
            ignored |= memory[memory[firing.FRESH] + word]
        if (one[word] ^ other[word]) & ~ignored:
            return False
    for record in clocks.records:
        clock = beyond(memory, record)
        runs_in_one = field_of(clock, one) != 0
        runs_in_other = field_of(clock, other) != 0
        if runs_in_one != runs_in_other:
            return False
    return True


@subroutine
def _grow_older(clocks: _Clocks, entry: Pointer, following: Pointer) -> tuple[bool, bool, bool]:
    """Puts the entry's state as it is at the end of its sojourn into `state`, and fills `ages`.

    Returns whether a clock with an age runs, whether one is then due for certain, and whether one is set anew.
    """
    words = clocks.memory[firing.WORDS]
    state = beyond(clocks.state, 0)
    for word in range(words):
        state[word] = entry[word]
    begin = as_double(entry[words + ENTERED])
    end = as_double(following[words + ARRIVED])
    rounding = _COINCIDING * end
    one_runs = False
    one_is_due = False
    one_is_set = False
    for number in range(len(clocks.records)):
        clock = beyond(clocks.memory, clocks.records[number])
        if clock[firing.NUMBER] < 0:  # it is memoryless
            continue
        setting = words + SETTINGS + clock[firing.NUMBER]
        is_flagged = following[clock[firing.FLAG_WORD]] & clock[firing.FLAG_BIT] != 0
        one_is_set |= is_flagged and following[setting] != entry[setting]
        if not field_of(clock, state):
            continue
        young = max(begin - as_double(entry[setting]), 0.0)
        old = max(end - as_double(entry[setting]), young)
        clocks.ages[number, _YOUNG] = young
        clocks.ages[number, _OLD] = old
        band = 1
        while band < clocks.bands[number] and band_of(clock, band, firing.END) < old - rounding:
            band += 1
        state[clock[firing.WORD]] += (band - field_of(clock, state)) << clock[firing.SHIFT]
        is_at_end_of_band = band_of(clock, band, firing.END) <= old + rounding
        one_is_due |= is_at_end_of_band and band_of(clock, band, firing.ATOM) > 0
        one_runs = True
    return one_runs, one_is_due, one_is_set


@inlined
def _share_out(clocks: _Clocks, count: int, following: Pointer, has_moved: bool, is_due: bool) -> tuple[float, float]:
    """Fills `shares` from so many moves in `rows`.

    Returns the hazard of getting to the `following` state, or the chance of that if a clock `is_due`; and the exit rate
    by the memoryless clocks.
    """
    words = clocks.memory[firing.WORDS]
    rows = clocks.rows
    shares = clocks.shares
    for number in range(len(shares)):
        shares[number, _TAKEN] = 0.0
        shares[number, _ALL] = 0.0
    taken = 0.0
    exit_rate = 0.0
    for row in range(count):
        record = rows[row, words + 1] >> firing.EDGE_BITS
        only_ages = rows[row, words + 1] & firing.AGES == firing.AGES
        number = clocks.owners[record]
        clock = beyond(clocks.memory, record)
        share = as_double(rows[row, words])
        is_memoryless = clock[firing.NUMBER] < 0
        shares[number, _ALL] += share
        if is_memoryless:
            exit_rate += share
        if only_ages or not (has_moved and _are_alike(clocks, beyond(rows[row], 0), following, True)):
            continue
        if not is_memoryless:  # the listed rate is that of its band, which gives way to the true one
            band = field_of(clock, beyond(clocks.state, 0))
            share /= band_of(clock, band, firing.EXPIRING)
            if is_due:
                share *= band_of(clock, band, firing.ATOM)
            else:
                share *= _ageing(clock, clocks.ages[number, _OLD], 0, 1.0)[1]
        elif is_due:
            share = 0.0
        shares[number, _TAKEN] += share
        taken += share
    return taken, exit_rate


@inlined
def _add_scores_of_clock(clocks: _Clocks, number: int, blame: float, sojourn: float, scores: np.ndarray) -> None:
    """Adds to the `scores` of one clock's parameters. The `blame` is the chance that this clock made the step."""
    clock = beyond(clocks.memory, clocks.records[number])
    if not field_of(clock, beyond(clocks.state, 0)):
        return
    for parameter in range(_PARAMETERS):
        column = clocks.columns[number, parameter]
        if column < 0:
            continue
        if clock[firing.NUMBER] < 0:  # it is memoryless, and its one parameter is its rate
            scores[column] += blame - clocks.shares[number, _ALL] * sojourn
            continue
        for sign in (-1, 1):
            factor = 1 + sign * _STEP
            exposure, hazard = _ageing(clock, clocks.ages[number, _OLD], parameter, factor)
            exposure -= _ageing(clock, clocks.ages[number, _YOUNG], parameter, factor)[0]
            log_hazard = blame * math.log(hazard) if blame else 0.0
            scores[column] += (log_hazard - exposure) * sign / (2 * _STEP)


@kernel
def _score(
    clocks: _Clocks, entries: np.ndarray, steps: np.ndarray, owners: np.ndarray, timed: bool, table: np.ndarray
) -> bool:
    """Adds the scores of each of the entries in `steps` to the row of its owner. Returns whether all went well.

    The last column gets as much of the density's logarithm as depends on the probabilities of branches.
    """
    words = clocks.memory[firing.WORDS]
    for position in range(len(steps)):
        entry = beyond(entries[steps[position]], 0)
        following = beyond(entries[steps[position] + 1], 0)
        one_runs, is_due, is_set = _grow_older(clocks, entry, following)
        has_moved = is_set or not _are_alike(clocks, entry, following, False)
        count = expand(clocks.address, False, clocks.state, clocks.rows)
        if count < 0:
            return False
        taken, exit_rate = _share_out(clocks, count, following, has_moved, is_due)

        scores = table[owners[position]]
        log_taken = math.log(taken) if taken else 0.0
        counts_by_mean = not (timed or one_runs) and exit_rate > 0  # since nothing depends on the time drawn
        if counts_by_mean:
            sojourn = 1 / exit_rate
            scores[-1] += log_taken - math.log(exit_rate)
        else:
            sojourn = max(as_double(following[words + ARRIVED]) - as_double(entry[words + ENTERED]), 0.0)
            scores[-1] += log_taken - exit_rate * sojourn
        for number in range(len(clocks.shares)):
            blame = clocks.shares[number, _TAKEN] / taken if taken and not is_due else 0.0
            _add_scores_of_clock(clocks, number, blame, sojourn, scores)
    return True


class ClockSlopes:
    """Works out the scores of an automaton's paths. `abrupt` holds the constants that have none."""

    def __init__(self, clockwork: Clockwork, differentiator: Differentiator, monitor: Monitor) -> None:
        self.abrupt = set[str]()
        self._clockwork = clockwork
        self._monitor = monitor
        timers = clockwork.encoding.timers
        column_of = dict[Parameter, int]()
        self._columns = np.full((len(timers), _PARAMETERS), -1)
        for number, timer in enumerate(timers):
            for position, written in enumerate(timer.written):
                parameter = differentiator.parameter(written)
                if parameter and _is_smooth(timer, position):
                    self._columns[number, position] = column_of.setdefault(parameter, len(column_of))
                else:
                    self.abrupt.update(name for name, _ in parameter)
        self._parameters = list(column_of)
        # A constant in the probability of a branch gets its score from a second automaton, with a little less of it.
        names = sorted(_constants_of_branches(clockwork, differentiator))
        self._nudged = {name: _nudged(clockwork, name, monitor) for name in names}

    def scores(self, paths: Paths, timed: bool) -> Scores:
        """The scores for the clocks' parameters, and then those for the constants in branches."""
        table = self._table(self._clockwork, self._columns, paths, timed)
        log_densities = table[:, -1]
        no_columns = np.full_like(self._columns, -1)
        parameters = list(self._parameters)
        columns = [table[:, :-1]]
        for name, nudged in self._nudged.items():
            nudged_log_densities = self._table(nudged, no_columns, paths, timed)[:, -1]
            parameters.append(((name, 1.0),))
            columns.append((log_densities - nudged_log_densities) / _STEP)
        return Scores(parameters, np.column_stack(columns))

    def _table(self, clockwork: Clockwork, columns: np.ndarray, paths: Paths, timed: bool) -> np.ndarray:
        """A row for each path, as `_score` fills it."""
        code = clockwork.code
        words = clockwork.layout.words
        count = len(columns)
        owners = np.zeros(len(code.tables), np.int64)
        owners[list(code.clocks)] = np.arange(count)
        clocks = _Clocks(
            address=code.address,
            memory=code.tables,
            records=np.array(code.clocks),
            owners=owners,
            bands=np.array([len(lifetime.ends) for lifetime in clockwork.encoding.lifetimes]),
            columns=columns,
            rows=code.rows(clockwork.most_rows, words),
            state=np.empty(words, np.int64),
            ages=np.zeros((count, 2)),
            shares=np.zeros((count, 2)),
        )
        table = np.zeros((len(paths), columns.max() + 2))
        steps = paths.steps
        for part in pieces(len(steps), MOVES_PER_CALL // count + 1, self._monitor):
            if not _score(clocks, paths.entries, steps[part], paths.owners[steps[part]], timed, table):
                raise Unexplainable("the automaton's moves cannot all be listed")
        return table


def _constants_of_branches(clockwork: Clockwork, differentiator: Differentiator) -> set[str]:
    """The names of the constants that move the probability of some branch."""
    commands = [command for way in clockwork.original.synchronisations for command in way.commands]
    weights = [update.weight for command in commands for update in command.updates]
    parameters = [parameter for weight in weights for parameter in differentiator.derivatives(weight)]
    return {name for parameter in parameters for name, _ in parameter}


def _nudged(clockwork: Clockwork, name: str, monitor: Monitor) -> Clockwork:
    """The automaton with a little less of this constant in its branches, but with the same clocks."""
    model = clockwork.original
    start = clockwork.layout.numbers(clockwork.start)[: len(model.variables)]
    nudged = Nudge(name, 1 - _STEP).model(model)
    return Clockwork(replace(nudged, automaton=model.automaton), start, monitor)


def _is_smooth(timer: Timer, position: int) -> bool:
    """Whether the density of its delay changes smoothly with the parameter at this `position`."""
    if timer.distribution == "normal":
        mean, deviation, *_ = timer.parameters
        return mean > _RARELY_NEGATIVE * deviation
    is_number_of_phases = timer.distribution == "erlang" and position == 0
    return timer.distribution not in ("uniform", "dirac") and not is_number_of_phases
