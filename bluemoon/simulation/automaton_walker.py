"""Walking on a stochastic automaton. A step is the expiry of one clock, and the committed actions that follow it.

Exponential clocks need no times of their own: their rates add up, and one of them is drawn, as in a CTMC. The others
are *aged*, and a trial holds two times for each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.clocks import firing
from bluemoon.clocks.delays import DIRAC, delay
from bluemoon.clocks.firing import catch_up, changes_nothing, edge_on, expire, let_time_pass, next_clock
from bluemoon.clocks.listing import list_moves, row_of
from bluemoon.clocks.moments import coincide, shift, sum_of
from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, call, copy_words
from bluemoon.compiler.following import draw
from bluemoon.compiler.layout import Field
from bluemoon.compiler.routine import OPERATIONS_PER_CHAIN_STEP
from bluemoon.model.faults import Fault
from bluemoon.simulation.levels import searchable
from bluemoon.simulation.model_walker import (
    COMMON_RATE,
    EXTRA_WORDS,
    RARE_RATE,
    TERMINAL_REWARD,
    TIME,
    ModelSimulator,
    Rules,
    arrive,
    end_without_move,
    fail,
    stay,
)
from bluemoon.simulation.walker import END, Traits, Walker
from bluemoon.support.jit import inlined, subroutine
from bluemoon.support.randomness import STRIDE, exponential, scramble, uniform

_MOST_IDLE = 8  # expiries in a row that change nothing, after which it pays to list those that would
_SET_AT, _EXPIRES_AT, _TIMES_PER_CLOCK = range(3)  # the times of an aged clock, as the bits of doubles


@inlined
def _times_of(memory: Pointer, record: int, times: Pointer) -> Pointer:
    """Find one clock's times among those of a trial."""
    return beyond(times, _TIMES_PER_CLOCK * memory[record + firing.NUMBER])


@subroutine
def _redraw(memory: Pointer, trial: Pointer, times: Pointer, now: float, which: int, bits: np.uint64) -> None:
    """Draw when some of the trial's clocks expire, given their ages.

    `which` is AGED for all aged clocks that run, or FRESH for those that have just been set.
    """
    for word in range(memory[firing.WORDS]):
        pending = trial[word] & memory[memory[which] + word]
        while pending:
            record, pending = next_clock(memory, word, pending)
            clock = beyond(memory, record)
            own_times = _times_of(memory, record, times)
            if which == firing.FRESH:
                own_times[_SET_AT] = as_word(now)
            set_at = as_double(own_times[_SET_AT])
            a, b, c = firing.parameters_of(clock)
            if clock[firing.CODE] == DIRAC:
                expiry = sum_of(set_at, a)
            else:
                own_counter = scramble(bits + np.uint64(record))
                expiry = set_at + delay(clock[firing.CODE], a, b, c, now - set_at, own_counter)
            own_times[_EXPIRES_AT] = as_word(max(expiry, now))


@subroutine
def _earliest(memory: Pointer, trial: Pointer, times: Pointer) -> tuple[int, float]:
    """Find the aged clock that expires first, and return its record and that time. The first edge wins a tie."""
    first = 0
    earliest = np.inf
    for word in range(memory[firing.WORDS]):
        pending = trial[word] & memory[memory[firing.AGED] + word]
        while pending:
            record, pending = next_clock(memory, word, pending)
            expiry = as_double(_times_of(memory, record, times)[_EXPIRES_AT])
            if coincide(expiry, earliest):
                goes_first = edge_on(memory, record) < edge_on(memory, first)
            else:
                goes_first = expiry < earliest
            if goes_first:
                first = record
            earliest = min(expiry, earliest)
    return first, earliest


@subroutine
def _total_rate(rows: Pointer, words: int, count: int) -> float:
    """Add up the rates of the listed moves."""
    total = 0.0
    for number in range(count):
        total += as_double(row_of(rows, words, number)[words])
    return total


@subroutine
def _move_at(rows: Pointer, words: int, count: int, mark: float) -> Pointer:
    """Find the row of the listed move that the mark falls in, if their rates are laid end to end."""
    total = 0.0
    chosen = 0
    for number in range(count):
        if total <= mark:
            chosen = number
        total += as_double(row_of(rows, words, number)[words])
    return row_of(rows, words, chosen)


@inlined
def _draw_exponential_clock(memory: Pointer, bits: np.uint64) -> int:
    """Draw one of the exponential clocks that run, in proportion to their rates, and return its record."""
    circuit = beyond(memory, memory[firing.CIRCUIT])
    rung = draw(circuit, memory[firing.LADDER], uniform(bits))
    return memory[memory[firing.RUNGS] + rung]


@inlined
def _stay_until(rules: Rules, notes: Pointer, time: float) -> tuple[bool, float, float]:
    """Let a trial stay in its state until this time. Returns whether that ends the run, and its two gains."""
    entered = as_double(notes[TIME])
    rare_rate = as_double(notes[RARE_RATE])
    if rules.timed:
        return stay(rules, as_double(notes[TERMINAL_REWARD]), rare_rate, entered, time)
    common_rate = as_double(notes[COMMON_RATE])
    sojourn = time - entered
    return False, rare_rate * sojourn, common_rate * sojourn


class AutomatonWalker(NamedTuple):
    """The walker for an automaton. A trial is that of a ModelWalker, and then two times for each of the `aged` clocks.

    `memory` is the one of `clocks/firing.py`, and `rows` is room for listing moves. Once the time is `far`, it starts
    again from 0.
    """

    memory: np.ndarray
    rows: np.ndarray
    probe: int
    probe_memory: np.ndarray
    words: int
    aged: int
    far: float
    rules: Rules
    thresholds: np.ndarray
    traits: Traits

    def width(walker) -> int:
        return walker.words + EXTRA_WORDS + _TIMES_PER_CLOCK * walker.aged

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        """Let clocks expire until an aged one does, or the state changes.

        After _MOST_IDLE that change nothing, only the exponential expiries that do change it take part.
        """
        words = walker.words
        trial = beyond(trials, int64(base))
        notes = beyond(trial, words)
        times = beyond(trial, words + EXTRA_WORDS)
        memory = beyond(walker.memory, 0)
        circuit = beyond(memory, memory[firing.CIRCUIT])
        rows = beyond(walker.rows, 0)
        old_state = rows  # it is no longer needed once moves are listed there
        time = as_double(notes[TIME])
        listed = 0
        let_time_pass(memory, trial)
        catch_up(memory, trial)
        copy_words(trial, old_state, words)
        due, due_at = _earliest(memory, trial, times)
        for idle in range(_MOST_IDLE + 1):
            is_listing = idle == _MOST_IDLE
            rate = as_double(circuit[memory[firing.LADDER]])  # of all exponential clocks
            bits = scramble(bits + STRIDE)
            if is_listing:
                listed = list_moves(memory, trial, rows, len(walker.rows), aged_too=False)
                if listed < 0:
                    return fail(walker, beyond(memory, memory[firing.FAULTY]), -listed)
                rate = _total_rate(rows, words, listed)
                catch_up(memory, trial)
            time = min(time + exponential(scramble(bits)) / rate, due_at)
            has_ended, rare, second = _stay_until(walker.rules, notes, time)
            if has_ended or time == np.inf:
                if walker.rules.timed:
                    return END, rare, second
                return end_without_move(walker, trial, 0)
            if time < due_at and is_listing:
                copy_words(_move_at(rows, words, listed, uniform(bits) * rate), trial, words)
                break
            record = due if time == due_at else _draw_exponential_clock(memory, bits)
            fault = expire(memory, record, trial, scramble(~bits))  # a series of its own, apart from this loop's
            if fault:
                return fail(walker, trial, fault)
            if record == due or not changes_nothing(memory, old_state, trial):
                break
        return _enter(walker, trial, time, rare, second, bits)

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        trial = beyond(trials, int64(base))
        times = beyond(trial, walker.words + EXTRA_WORDS)
        now = as_double(trial[walker.words + TIME])
        _redraw(beyond(walker.memory, 0), trial, times, now, firing.AGED, bits)


@inlined
def _enter(
    walker: AutomatonWalker, trial: Pointer, time: float, rare: float, second: float, bits: np.uint64
) -> tuple[int, float, float]:
    """Finish a step: start the clocks that were set, and probe the new state. Returns what `Walker.step` does."""
    times = beyond(trial, walker.words + EXTRA_WORDS)
    if time > walker.far:
        shift(times, _TIMES_PER_CLOCK * walker.aged, time)
        time = 0.0
    _redraw(beyond(walker.memory, 0), trial, times, time, firing.FRESH, bits)
    if call(walker.probe, trial, 0, walker.probe_memory):
        return fail(walker, trial, Fault.FORMULA.value)
    return arrive(walker, trial, time, rare, second)


@dataclass(frozen=True, eq=False, kw_only=True)
class AutomatonSimulator(ModelSimulator):
    """The `Simulator` for an automaton, whose `advance` is its ClockCode.

    `clocks` has the fields of each aged clock's band and flag. Once the time is `far`, it starts again from 0.
    """

    clocks: tuple[tuple[Field, Field], ...]
    most_moves: int
    far: float

    @property
    def words(self) -> int:
        return len(self.start) - EXTRA_WORDS - _TIMES_PER_CLOCK * len(self.clocks)

    def starts_afresh(self, states: np.ndarray) -> np.ndarray:
        """For each state, whether every aged clock is stopped or has just been set."""
        is_fresh = np.ones(len(states), np.bool_)
        for band, flag in self.clocks:
            is_stopped = (states[:, band.word] >> band.shift) & band.mask == 0
            is_just_set = (states[:, flag.word] >> flag.shift) & 1 == 1
            is_fresh &= is_stopped | is_just_set
        return is_fresh

    def walker(self, thresholds: np.ndarray) -> Walker:
        traits = self.traits()
        cost_with_probe = traits.cost + self.probe.operations / OPERATIONS_PER_CHAIN_STEP
        return AutomatonWalker(
            memory=self.advance.memory(),
            rows=np.empty((self.most_moves, self.words + 2), np.int64),
            probe=self.probe.address,
            probe_memory=self.probe.memory(),
            words=self.words,
            aged=len(self.clocks),
            far=self.far,
            rules=self.rules,
            thresholds=searchable(thresholds),
            traits=traits._replace(cost=cost_with_probe),
        )
