"""Walking on a stochastic automaton. A step is the expiry of one clock, and the committed actions that follow it.

Exponential clocks need no times of their own: their rates add up, and one of them is drawn, as in a CTMC.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.clocks import firing
from bluemoon.clocks.delays import DIRAC, delay
from bluemoon.clocks.firing import catch_up, changes_nothing, edge_on, expire, let_time_pass, list_moves, next_clock
from bluemoon.clocks.moments import coincide, shift, sum_of
from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, call, copy_words
from bluemoon.compiler.following import draw
from bluemoon.compiler.layout import Field
from bluemoon.compiler.routine import OPERATIONS_PER_CHAIN_STEP
from bluemoon.model.faults import Fault
from bluemoon.simulation import model_walker
from bluemoon.simulation.levels import searchable
from bluemoon.simulation.model_walker import EXTRA_WORDS, ModelSimulator, Rules, arrive, fail, stand, wait
from bluemoon.simulation.walker import END, Traits, Walker
from bluemoon.support.jit import inlined, subroutine
from bluemoon.support.randomness import STRIDE, exponential, scramble, uniform

_MOST_IDLE = 8  # expiries in a row that change nothing, after which it pays to list those that would


@subroutine
def _redraw(memory: Pointer, trial: Pointer, times: Pointer, now: float, which: int, bits: np.uint64) -> None:
    """`times` holds, for each clock that has an age, when it was set and when it expires. `which` is AGED or FRESH."""
    for word in range(memory[firing.WORDS]):
        pending = trial[word] & memory[memory[which] + word]
        while pending:
            record, pending = next_clock(memory, word, pending)
            own = beyond(times, 2 * memory[record + firing.NUMBER])
            given = beyond(memory, record + firing.PARAMETERS)
            own[0] = as_word(now) if which == firing.FRESH else own[0]
            setting = as_double(own[0])
            a = as_double(given[0])
            b = as_double(given[1])
            c = as_double(given[2])
            length = delay(memory[record + firing.CODE], a, b, c, now - setting, scramble(bits + np.uint64(record)))
            expiry = sum_of(setting, a) if memory[record + firing.CODE] == DIRAC else setting + length
            own[1] = as_word(max(expiry, now))


@subroutine
def _earliest(memory: Pointer, trial: Pointer, times: Pointer) -> tuple[int, float]:
    """Among the clocks that have an age, the record of the one that expires first, and when."""
    first = 0
    earliest = np.inf
    for word in range(memory[firing.WORDS]):
        pending = trial[word] & memory[memory[firing.AGED] + word]
        while pending:
            record, pending = next_clock(memory, word, pending)
            time = as_double(times[2 * memory[record + firing.NUMBER] + 1])
            is_tie = coincide(time, earliest)
            if edge_on(memory, record) < edge_on(memory, first) if is_tie else time < earliest:
                first = record
            earliest = min(time, earliest)
    return first, earliest


@subroutine
def _listed_rate(rows: Pointer, words: int, count: int, mark: float) -> tuple[float, int]:
    """The rates' sum, and the row that the mark falls in."""
    total = 0.0
    chosen = 0
    for row in range(count):
        chosen = row if total <= mark else chosen
        total = total + as_double(rows[row * (words + 2) + words])
    return total, chosen


@inlined
def _gains(rules: Rules, notes: Pointer, time: float) -> tuple[bool, float, float]:
    entered = as_double(notes[model_walker.TIME])
    rare = as_double(notes[model_walker.RARE_RATE])
    if rules.timed:
        return wait(rules, as_double(notes[model_walker.TERMINAL_REWARD]), rare, entered, time)
    return False, rare * (time - entered), as_double(notes[model_walker.COMMON_RATE]) * (time - entered)


class AutomatonWalker(NamedTuple):
    """A trial is that of a ModelWalker, followed by two times for each of the `aged` clocks.

    Once the time is `far`, it starts again from 0.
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
        return walker.words + EXTRA_WORDS + 2 * walker.aged

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        trial = beyond(trials, int64(base))
        memory = beyond(walker.memory, 0)
        words = walker.words
        notes = beyond(trial, words)
        times = beyond(trial, words + EXTRA_WORDS)
        rows = beyond(walker.rows, 0)
        circuit = beyond(memory, memory[firing.CIRCUIT])
        time = as_double(notes[model_walker.TIME])
        count = 0
        let_time_pass(memory, trial)
        catch_up(memory, trial)
        copy_words(trial, rows, words)
        due, deadline = _earliest(memory, trial, times)
        for idle in range(_MOST_IDLE + 1):
            rate = as_double(circuit[memory[firing.LADDER]])
            bits = scramble(bits + STRIDE)
            if idle == _MOST_IDLE:
                count = list_moves(memory, trial, rows, len(walker.rows), False)
                if count < 0:
                    return fail(walker, beyond(memory, memory[firing.FAULTY]), -count)
                rate = _listed_rate(rows, words, count, 0.0)[0]
                catch_up(memory, trial)
            time = min(time + exponential(scramble(bits)) / rate, deadline)
            ended, rare, common = _gains(walker.rules, notes, time)
            if ended or time == np.inf:
                if walker.rules.timed:
                    return (END, rare, common)
                return stand(walker, trial, 0)
            if time < deadline and idle == _MOST_IDLE:
                copy_words(
                    beyond(rows, _listed_rate(rows, words, count, uniform(bits) * rate)[1] * (words + 2)), trial, words
                )
                break
            if time == deadline:
                clock = due
            else:
                clock = memory[memory[firing.RUNGS] + draw(circuit, memory[firing.LADDER], uniform(bits))]
            fault = expire(memory, clock, trial, scramble(~bits))  # a series of its own, apart from this loop's
            if fault:
                return fail(walker, trial, fault)
            if clock == due or not changes_nothing(memory, rows, trial):
                break
        if time > walker.far:
            shift(times, 2 * walker.aged, time)
            time = 0.0
        _redraw(memory, trial, times, time, firing.FRESH, bits)
        if call(walker.probe, trial, 0, walker.probe_memory):
            return fail(walker, trial, Fault.FORMULA.value)
        return arrive(walker, trial, time, rare, common)

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        trial = beyond(trials, int64(base))
        words = walker.words
        now = as_double(trial[words + model_walker.TIME])
        _redraw(beyond(walker.memory, 0), trial, beyond(trial, words + EXTRA_WORDS), now, firing.AGED, bits)


@dataclass(frozen=True, eq=False, kw_only=True)
class AutomatonSimulator(ModelSimulator):
    """`advance` is the automaton's ClockCode. `clocks` has the fields of each aged clock's band and flag."""

    clocks: tuple[tuple[Field, Field], ...]
    most_moves: int
    far: float

    @property
    def words(self) -> int:
        return len(self.start) - EXTRA_WORDS - 2 * len(self.clocks)

    def starts_afresh(self, states: np.ndarray) -> np.ndarray:
        fresh = np.ones(len(states), np.bool_)
        for band, flag in self.clocks:
            fresh &= (states[:, band.word] >> band.shift & band.mask == 0) | (
                states[:, flag.word] >> flag.shift & 1 == 1
            )
        return fresh

    def walker(self, thresholds: np.ndarray) -> Walker:
        probe = self.probe
        rows = np.empty((self.most_moves, self.words + 2), np.int64)
        traits = self.traits()
        cost = traits.cost + probe.operations / OPERATIONS_PER_CHAIN_STEP
        return AutomatonWalker(
            memory=self.advance.memory(),
            rows=rows,
            probe=probe.address,
            probe_memory=probe.memory(),
            words=self.words,
            aged=len(self.clocks),
            far=self.far,
            rules=self.rules,
            thresholds=searchable(thresholds),
            traits=traits._replace(cost=cost),
        )
