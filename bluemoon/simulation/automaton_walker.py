"""Walking on a stochastic automaton. A step is the expiry of one clock, and the committed actions that follow it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.compiler.calls import as_double, as_word, call
from bluemoon.jit import subroutine
from bluemoon.model.breaches import MOST_COMMITTED_STEPS
from bluemoon.randomness import STRIDE, scramble, uniform
from bluemoon.simulation.delays import delay
from bluemoon.simulation.levels import searchable
from bluemoon.simulation.model_walker import (
    EXTRA_WORDS,
    RARE_RATE,
    TIME,
    WORTH,
    ModelSimulator,
    Rules,
    arrive,
    fail,
    wait,
)
from bluemoon.simulation.walker import END, Fault, Traits, Walker

COMMITTED, _NONE, _EXPIRED = -1, -1, -1.0  # markers, which no clock, edge or time can equal
_DOUBLE_INPUT = 1.5  # a weight that only two enabled edges can make


class Clockwork(NamedTuple):
    """For each clock: its distribution, three parameters, and the word and bit of its flag. For each edge: its clock.

    `clashes` marks the pairs of committed edges that are a fault when enabled together.
    """

    codes: np.ndarray
    parameters: np.ndarray
    flags: np.ndarray
    clock_of: np.ndarray
    clashes: np.ndarray
    commits: bool


@subroutine
def _draw(work: Clockwork, clocks: np.ndarray, clock: int, now: float, bits: np.uint64) -> None:
    """`clocks` holds, for each, the time of its setting and that of its expiry."""
    setting, (a, b, c) = as_double(clocks[2 * clock]), work.parameters[clock]
    length = delay(work.codes[clock], a, b, c, now - setting, scramble(bits + np.uint64(clock + 1)))
    clocks[2 * clock + 1] = as_word(max(setting + length, now))


@subroutine
def _next_edge(walker: AutomatonWalker, count: int, clocks: np.ndarray, now: float) -> tuple[int, float]:
    """The first committed edge, or else the one whose clock expires first, and when. A fault is _NONE less it."""
    work, rows, column = walker.clockwork, walker.scratch, walker.words + 1
    chosen, time, doubled = _NONE, np.inf, False
    for row in range(count):
        edge = rows[row, column]
        clock = work.clock_of[edge]
        expiry = -np.inf if clock == COMMITTED else as_double(clocks[2 * clock + 1])
        if edge == chosen or not (clock == COMMITTED or expiry >= now):
            continue
        if expiry == time and clock == work.clock_of[chosen]:
            if clock == COMMITTED and work.clashes[chosen, edge]:
                return _NONE - Fault.ORDER.value, now
            doubled |= clock != COMMITTED
        if expiry < time or (expiry == time and edge < chosen):
            chosen, time, doubled = edge, expiry, doubled and expiry == time
    return (_NONE - Fault.COMMAND.value, now) if doubled else (chosen, max(time, now))


@subroutine
def _fire(walker: AutomatonWalker, trial: np.ndarray, count: int, edge: int, now: float, bits: np.uint64) -> bool:
    work, rows, words = walker.clockwork, walker.scratch, walker.words
    total, chosen, mark, clocks = 0.0, 0, uniform(scramble(bits)), trial[words + EXTRA_WORDS :]
    for row in range(count):
        if rows[row, words + 1] == edge:
            chosen, total = row if total <= mark else chosen, total + as_double(rows[row, words])
    if not total < _DOUBLE_INPUT:
        return False
    for word in range(words):
        trial[word] ^= rows[chosen, word]
    if work.clock_of[edge] != COMMITTED:
        clocks[2 * work.clock_of[edge] + 1] = as_word(_EXPIRED)
    for clock in range(len(work.codes)):
        word, bit = work.flags[clock, 0], work.flags[clock, 1]
        if trial[word] & bit:
            trial[word] ^= bit
            clocks[2 * clock] = as_word(now)
            _draw(work, clocks, clock, now, bits)
    return True


@subroutine
def _arrive(walker, trial, now, rare, common):
    if call(walker.probe, trial, 0, walker.memory):
        return fail(walker, trial, Fault.FORMULA.value)
    return arrive(walker, trial, now, rare, common)


class AutomatonWalker(NamedTuple):
    """A trial is that of a ModelWalker, followed by two words for each clock."""

    successors: int
    probe: int
    words: int
    rules: Rules
    thresholds: np.ndarray
    scratch: np.ndarray
    clockwork: Clockwork
    memory: np.ndarray
    traits: Traits

    def width(walker) -> int:
        return walker.words + EXTRA_WORDS + 2 * len(walker.clockwork.codes)

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        trial, rows, rules = trials[int64(base) :], walker.scratch, walker.rules
        notes, clocks = trial[walker.words :], trial[walker.words + EXTRA_WORDS :]
        now, rare, common = as_double(notes[TIME]), 0.0, 0.0
        for turn in range(MOST_COMMITTED_STEPS):
            count = call(walker.successors, trial, rows, len(rows) - 1)
            edge, time = _next_edge(walker, count, clocks, now)
            if count < 0 or edge < _NONE:
                return fail(walker, trial, Fault.NO_ROOM.value if count < 0 else _NONE - edge)
            if turn and (edge == _NONE or walker.clockwork.clock_of[edge] != COMMITTED):
                return _arrive(walker, trial, now, rare, common)
            if not turn:
                ended, rare, common = wait(rules, as_double(notes[WORTH]), as_double(notes[RARE_RATE]), now, time)
                if ended or edge == _NONE:
                    return END, rare, common
            now, bits = time, scramble(bits + STRIDE)
            if not _fire(walker, trial, count, edge, now, bits):
                return fail(walker, trial, Fault.COMMAND.value)
            if not walker.clockwork.commits:
                return _arrive(walker, trial, now, rare, common)
        return fail(walker, trial, Fault.ENDLESS.value)

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        notes = trials[int64(base) + walker.words :]
        now, clocks = as_double(notes[TIME]), notes[EXTRA_WORDS:]
        for clock in range(len(walker.clockwork.codes)):
            if as_double(clocks[2 * clock + 1]) >= now:
                _draw(walker.clockwork, clocks, clock, now, bits)


@dataclass(frozen=True, eq=False, kw_only=True)
class AutomatonSimulator(ModelSimulator):
    clockwork: Clockwork

    @property
    def words(self) -> int:
        return len(self.start) - EXTRA_WORDS - 2 * len(self.clockwork.codes)

    def walker(self, thresholds: np.ndarray) -> Walker:
        rows = np.zeros((self.advance.capacity + 1, self.words + 2), np.int64)
        return AutomatonWalker(
            self.advance.successors.address,
            self.probe.address,
            self.words,
            self.rules,
            searchable(thresholds),
            rows,
            self.clockwork,
            self.probe.memory(),
            self.traits(),
        )
