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
from bluemoon.explanation.paths import ARRIVED, ENTERED, SETTINGS, Paths, Unexplainable
from bluemoon.explanation.rate_scores import Scores, pieces
from bluemoon.model.automaton import Timer
from bluemoon.model.dependence import Differentiator, Nudge, Parameter
from bluemoon.support.jit import kernel, subroutine
from bluemoon.support.monitor import Monitor

_STEP = 1e-6  # relative, for differences of smooth functions that have all their digits
_COINCIDING = 1e-13  # of the time, by which an age that is worked out from it may be off
_RARELY_NEGATIVE = 5  # standard deviations from a normal delay's mean to 0, beyond which that has a chance below 3e-7
_CLOCKS_PER_CALL = 2**16  # some milliseconds, so that timeouts and Ctrl-C are prompt


class _Clocks(NamedTuple):
    """`columns` has the column of each clock's parameters, or -1. `owners` leads from a record back to its clock."""

    address: int
    memory: np.ndarray
    records: np.ndarray
    bands: np.ndarray
    columns: np.ndarray
    owners: np.ndarray
    rows: np.ndarray
    state: np.ndarray
    ages: np.ndarray  # at the beginning and the end of a sojourn
    shares: np.ndarray  # the rates or chances of the moves that lead to the next state, and of all moves


@subroutine
def _ageing(clock: Pointer, age: float, parameter: int, factor: float) -> tuple[float, float]:
    given = beyond(clock, firing.PARAMETERS)
    a = as_double(given[0]) * (factor if parameter == 0 else 1.0)
    b = as_double(given[1]) * (factor if parameter == 1 else 1.0)
    exposure, hazard = ageing(
        clock[firing.CODE], a, b, as_double(given[2]) * (factor if parameter == 2 else 1.0), age, age
    )
    return exposure if age > 0 else 0.0, hazard


@subroutine
def _alike(clocks: _Clocks, one: Pointer, other: Pointer, with_flags: bool) -> bool:
    """Whether two states agree but for the ages of their clocks."""
    memory = clocks.memory
    for word in range(memory[firing.WORDS]):
        ignored = memory[memory[firing.AGED] + word] | (0 if with_flags else memory[memory[firing.FRESH] + word])
        if (one[word] ^ other[word]) & ~ignored:
            return False
    for record in clocks.records:
        if (field_of(beyond(memory, record), one) == 0) != (field_of(beyond(memory, record), other) == 0):
            return False
    return True


@subroutine
def _grow_older(clocks: _Clocks, entry: Pointer, following: Pointer) -> tuple[bool, bool, bool]:
    """Put the state as it is at the end of its sojourn into `state`.

    Returns whether a clock with an age runs, whether one is then due for certain, and whether one is set anew.
    """
    words = clocks.memory[firing.WORDS]
    state = beyond(clocks.state, 0)
    for word in range(words):
        state[word] = entry[word]
    begin = as_double(entry[words + ENTERED])
    end = as_double(following[words + ARRIVED])
    runs = is_due = is_set = False
    for number in range(len(clocks.records)):
        clock = beyond(clocks.memory, clocks.records[number])
        setting = words + SETTINGS + clock[firing.NUMBER]
        if clock[firing.NUMBER] < 0:
            continue
        is_set |= (
            following[clock[firing.FLAG_WORD]] & clock[firing.FLAG_BIT] != 0 and following[setting] != entry[setting]
        )
        if field_of(clock, state):
            young = max(begin - as_double(entry[setting]), 0.0)
            old = max(end - as_double(entry[setting]), young)
            band = 1
            runs = True
            while band < clocks.bands[number] and band_of(clock, band, firing.END) < old - _COINCIDING * end:
                band += 1
            state[clock[firing.WORD]] += (band - field_of(clock, state)) << clock[firing.SHIFT]
            is_due |= (
                band_of(clock, band, firing.ATOM) > 0 and band_of(clock, band, firing.END) <= old + _COINCIDING * end
            )
            clocks.ages[number, 0] = young
            clocks.ages[number, 1] = old
    return runs, is_due, is_set


@kernel
def _score(
    clocks: _Clocks, entries: np.ndarray, steps: np.ndarray, owners: np.ndarray, timed: bool, table: np.ndarray
) -> bool:
    """The last column gets as much of the density's logarithm as depends on the probabilities of branches."""
    words = clocks.memory[firing.WORDS]
    rows = clocks.rows
    shares = clocks.shares
    state = beyond(clocks.state, 0)
    for position in range(len(steps)):
        entry = beyond(entries[steps[position]], 0)
        following = beyond(entries[steps[position] + 1], 0)
        runs, is_due, is_set = _grow_older(clocks, entry, following)
        moved = is_set or not _alike(clocks, entry, following, False)
        count = expand(clocks.address, False, clocks.state, rows)
        if count < 0:
            return False
        for number in range(len(shares)):
            shares[number, 0] = shares[number, 1] = 0.0
        taken = leaving = 0.0
        for row in range(count):
            record = rows[row, words + 1] >> firing.EDGE_BITS
            edge = rows[row, words + 1] & firing.AGES
            number = clocks.owners[record]
            clock = beyond(clocks.memory, record)
            share = as_double(rows[row, words])
            is_memoryless = clock[firing.NUMBER] < 0
            shares[number, 1] = shares[number, 1] + share
            leaving = leaving + share * is_memoryless
            if moved and edge != firing.AGES and _alike(clocks, beyond(rows[row], 0), following, True):
                band = field_of(clock, state)
                if not is_memoryless:
                    share /= band_of(clock, band, firing.EXPIRING)
                    share *= (
                        band_of(clock, band, firing.ATOM)
                        if is_due
                        else _ageing(clock, clocks.ages[number, 1], 0, 1.0)[1]
                    )
                share *= not (is_due and is_memoryless)
                shares[number, 0] = shares[number, 0] + share
                taken = taken + share
        scores = table[owners[position]]
        is_mean = not (timed or runs) and leaving > 0
        sojourn = (
            1 / leaving
            if is_mean
            else max(as_double(following[words + ARRIVED]) - as_double(entry[words + ENTERED]), 0.0)
        )
        scores[-1] += (math.log(taken) if taken else 0.0) - (math.log(leaving) if is_mean else leaving * sojourn)
        for number in range(len(shares)):
            clock = beyond(clocks.memory, clocks.records[number])
            blame = shares[number, 0] / taken if taken and not is_due else 0.0
            for parameter in range(3):
                column = clocks.columns[number, parameter]
                if column < 0 or not field_of(clock, state):
                    continue
                if clock[firing.NUMBER] < 0:
                    scores[column] += blame - shares[number, 1] * sojourn
                    continue
                for sign in (-1, 1):
                    exposure, hazard = _ageing(clock, clocks.ages[number, 1], parameter, 1 + sign * _STEP)
                    exposure -= _ageing(clock, clocks.ages[number, 0], parameter, 1 + sign * _STEP)[0]
                    scores[column] += ((blame * math.log(hazard) if blame else 0.0) - exposure) * sign / (2 * _STEP)
    return True


class ClockSlopes:
    """`abrupt` holds the constants that have no score."""

    def __init__(self, clockwork: Clockwork, differentiator: Differentiator, monitor: Monitor) -> None:
        self._clockwork = clockwork
        self._monitor = monitor
        self.abrupt = set[str]()
        timers = clockwork.encoding.timers
        columns = dict[Parameter, int]()
        self._columns = np.full((len(timers), 3), -1)
        for number, timer in enumerate(timers):
            for position, parameter in enumerate(timer.written):
                parameter = differentiator.parameter(parameter)
                if parameter and _is_smooth(timer, position):
                    self._columns[number, position] = columns.setdefault(parameter, len(columns))
                else:
                    self.abrupt.update(name for name, _ in parameter)
        self._parameters = list(columns)
        model = clockwork.original
        weights = [update.weight for way in model.synchronisations for c in way.commands for update in c.updates]
        moving = {
            name for weight in weights for parameter in differentiator.derivatives(weight) for name, _ in parameter
        }
        start = clockwork.layout.numbers(clockwork.start)[: len(model.variables)]
        self._nudged = {
            name: Clockwork(replace(Nudge(name, 1 - _STEP).model(model), automaton=model.automaton), start, monitor)
            for name in sorted(moving)
        }

    def scores(self, paths: Paths, timed: bool) -> Scores:
        table = self._table(self._clockwork, self._columns, paths, timed)
        none = np.full_like(self._columns, -1)
        branches = [
            (table[:, -1] - self._table(other, none, paths, timed)[:, -1]) / _STEP for other in self._nudged.values()
        ]
        parameters = [*self._parameters, *(((name, 1.0),) for name in self._nudged)]
        return Scores(parameters, np.column_stack([table[:, :-1], *branches]))

    def _table(self, clockwork: Clockwork, columns: np.ndarray, paths: Paths, timed: bool) -> np.ndarray:
        code = clockwork.code
        words = clockwork.layout.words
        count = len(columns)
        owners = np.zeros(len(code.tables), np.int64)
        owners[list(code.clocks)] = np.arange(count)
        bands = [len(lifetime.ends) for lifetime in clockwork.encoding.lifetimes]
        clocks = _Clocks(
            code.address, code.tables, np.array(code.clocks), np.array(bands),
            columns, owners, code.rows(clockwork.most_rows, words), np.empty(words, np.int64), *np.zeros((2, count, 2)),
        )  # fmt: skip
        table = np.zeros((len(paths), columns.max() + 2))
        steps = paths.steps
        for part in pieces(len(steps), _CLOCKS_PER_CALL // count + 1, self._monitor):
            if not _score(clocks, paths.entries, steps[part], paths.owners[steps[part]], timed, table):
                raise Unexplainable("the automaton's moves cannot all be listed")
        return table


def _is_smooth(timer: Timer, position: int) -> bool:
    if timer.distribution == "normal":
        return timer.parameters[0] > _RARELY_NEGATIVE * timer.parameters[1]
    return timer.distribution not in ("uniform", "dirac") and (timer.distribution, position) != ("erlang", 0)
