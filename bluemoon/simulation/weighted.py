"""Weighted sampling, after the weight windows of particle transport. Read `textbook.weighted_sampling` first.

The trees have the same distribution as there. What differs:

- Promises belong to *nodes*, each of which may stand for many states, so that no chain is needed.
- Under a deadline, time is cut into slices, each with promises of its own, and to outlast the slice is one more move.
- States gain at a rate, and gain two numbers, so that time in a goal, rewards and ratios share the same code.
- The new trials of one step are limited in number, and those of one move wait as one entry with a count.
- A state's moves are listed anew only if the last trial was elsewhere, since that is most of a step's cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.compiler.calls import as_double, as_word, beyond
from bluemoon.model.faults import Fault
from bluemoon.simulation import move_listers as columns
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.move_listers import UNKNOWN, MoveLister, exit_rate_of, look, move, race
from bluemoon.simulation.records import ROOT, TRIAL, Full, Records, append
from bluemoon.simulation.restart import MOST_SLOTS
from bluemoon.simulation.tilted import TIME, WEIGHT, TiltedSimulator
from bluemoon.simulation.walker import END, Pause, WalkFailed, width
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

# See the textbook. A wider window lets weights drift apart, and a narrower one lets trees die by chance. It is just
# over two because each mean of a ratio has half of the promise, so that a half is common and must not lie on the edge.
_WINDOW = 2.1
_MOST_NEW_TRIALS = 1000.0  # of one step, so that a promise that is far too high costs little
_MOVES_PER_CALL = 2**16  # a few milliseconds, so that timeouts and Ctrl-C are prompt
WON, LOST = -2, -3  # in a log, the ends that have no node, as those of a borrowed sketch do not
# What follows a trial's weight and time. If there are records, the number of its last comes after these.
_SLICE, _NODE, _AGE, _WAITING, EXTRA_WORDS = range(TIME + 1, TIME + 6)


class ImportanceTable(NamedTuple):
    """`entering[k, node]` holds for a move during the slice from `times[k]` on, and `lasting[k, node]` at its end."""

    times: np.ndarray
    entering: np.ndarray
    lasting: np.ndarray


class Log(NamedTuple):
    """The weight that was offered to moves between nodes, as far as there is room. `size` has the entries used."""

    nodes: np.ndarray
    weights: np.ndarray
    size: np.ndarray

    @classmethod
    def with_room(cls, entries: int) -> Log:
        return cls(np.empty((entries, 2), np.int64), np.empty(entries), np.zeros(1, np.int64))


class _Work(NamedTuple):
    """`sight` describes the state in `looked`. `counts` has the trials expected of each move, staying first."""

    first: np.ndarray
    stack: np.ndarray
    trial: np.ndarray
    looked: np.ndarray
    sight: np.ndarray
    counts: np.ndarray
    totals: np.ndarray
    log: Log


@inlined
def _is_open(rules: Rules, time: float) -> bool:
    return time >= rules.bounds.opens


@inlined
def _importance_in(table: np.ndarray, number: int, node: int, otherwise: int) -> float:
    return float(table[number, otherwise if node == UNKNOWN else node])


@subroutine
def _log_moves(log: Log, view: np.ndarray, count: int, node: int, weight: float) -> None:
    """An entry without a target marks each look."""
    for position in range(count + 1):
        entry = log.size[0]
        log.size[0] = log.size[0] + 1
        log.nodes[entry, 0] = node
        log.nodes[entry, 1] = view[position, columns.NODE] if position else UNKNOWN
        if position and log.nodes[entry, 1] == UNKNOWN and view[position, columns.ENDS]:
            log.nodes[entry, 1] = WON if view[position, columns.RARE] else LOST
        log.weights[entry] = weight * view[position, columns.CHANCE] if position else -1.0


@inlined
def _time_of_move(rules: Rules, time: float, end: float, leaving: float, bits: np.uint64) -> float:
    """Given that the state is left by `end`."""
    exit_rate = exit_rate_of(rules, leaving)
    sojourn = -math.log1p(uniform(bits) * math.expm1(-exit_rate * (end - time))) / exit_rate
    return min(time + (np.floor(sojourn) + 1 if rules.bounds.discrete else sojourn), end)


@inlined
def _arrival(rules: Rules, view: np.ndarray, position: int, now: float, end: float, bits: np.uint64) -> float:
    if not np.isnan(view[position, columns.WHEN]):
        return float(view[position, columns.WHEN])
    return _time_of_move(rules, now, end, view[0, columns.LEAVING], bits) if end < np.inf else now


@subroutine
def _moment_of_sojourn(rules: Rules, view: np.ndarray, count: int, now: float, end: float, bits: np.uint64) -> float:
    """One that is drawn from all the time that a trial spends in its state before `end`."""
    if not count or np.isnan(view[1, columns.WHEN]):
        return _arrival(rules, view, 1, now, end, bits) - (rules.timed and rules.bounds.discrete) if count else now
    now = view[0, columns.WHEN]
    left = 1.0
    total = 0.0
    chosen = end
    for position in range(1, count + 2):
        chance = view[position, columns.CHANCE] if position <= count else left * (end < np.inf)
        until = view[position, columns.WHEN] if position <= count else end
        if chance > 0 and until > now:
            left = left - chance
            total = total + chance * (until - now)
            bits = scramble(bits + STRIDE)
            chosen = until if uniform(bits) * total <= chance * (until - now) else chosen
    return now + (chosen - now) * uniform(scramble(~bits)) if total else now


@subroutine
def _record_gain(
    lister: MoveLister, records: Records, work: _Work, position: int, time: float, rare: float, common: float
) -> None:
    """The record holds the target of a move or, at position 0, the trial's own state."""
    words = width(lister)
    number = append(records, work.trial[-1], END, rare, common, beyond(work.trial, 0))
    target = records.rows[number, TRIAL:]
    if position:
        move(lister, work.trial, position - 1, target, time)
    target[words + TIME] = as_word(time)


@inlined
def _weigh(
    lister: MoveLister,
    rules: Rules,
    importance_table: ImportanceTable,
    work: _Work,
    records: Records | None,
    count: int,
    gains: np.ndarray,
    bits: np.uint64,
) -> float:
    """Score what the trial gains in its state and by the moves that end it, and fill `counts`. Returns their sum."""
    view = work.sight
    notes = beyond(work.trial, width(lister))
    weight = as_double(notes[WEIGHT])
    now = as_double(notes[TIME])
    number = notes[_SLICE]
    node = notes[_NODE]
    start = importance_table.times[number]
    end = importance_table.times[number + 1]
    moving, staying, spent = race(lister, rules, work.trial, now, end, view, count, bits)
    moving = moving * weight
    staying = staying * weight
    spent = spent * weight
    if (view[0, columns.OWN_RARE] or view[0, columns.OWN_COMMON]) and (not rules.timed or _is_open(rules, start)):
        rare = spent * view[0, columns.OWN_RARE]
        common = spent * view[0, columns.OWN_COMMON]
        if rules.timed:
            rare, common = (0.0, rare) if start + end > 2 * rules.middle else (rare, 0.0)
        gains[0], gains[1] = gains[0] + rare, gains[1] + common
        if records is not None:
            moment = _moment_of_sojourn(rules, view, count, now, end, scramble(bits - STRIDE))
            _record_gain(lister, records, work, 0, moment, rare, common)
    if view[0, columns.OWN_TERMINAL_REWARD] and _is_open(rules, end):
        rare = staying * view[0, columns.OWN_TERMINAL_REWARD]
        staying = 0.0
        gains[0] += rare
        if records is not None:
            _record_gain(lister, records, work, 0, end if end < np.inf else now, rare, 0.0)
    total = work.counts[0] = staying * importance_table.lasting[number, node] if end < rules.bounds.closes else 0.0
    is_open = _is_open(rules, start + (rules.timed and rules.bounds.discrete))
    for position in range(1, count + 1):
        row = view[position]
        share = moving * view[position, columns.CHANCE]
        deserved = 0.0
        if is_open and (row[columns.RARE] or row[columns.ENDS]):
            rare = share * row[columns.RARE]
            common = share * row[columns.COMMON]
            gains[0], gains[1] = gains[0] + rare, gains[1] + common
            if records is not None and rare + common:
                time = _arrival(rules, view, position, now, end, scramble(bits - STRIDE))
                _record_gain(lister, records, work, position, time, rare, common)
        elif not row[columns.ENDS]:
            deserved = share * _importance_in(importance_table.entering, number, int64(row[columns.NODE]), node)
        work.counts[position] = deserved
        total = total + deserved
    if work.log.size[0] + count < len(work.log.weights):
        _log_moves(work.log, view, count, node, moving)
    return float(total)


@inlined
def _branch(
    lister: MoveLister,
    rules: Rules,
    importance_table: ImportanceTable,
    work: _Work,
    count: int,
    total: float,
    top: int,
    bits: np.uint64,
) -> int:
    """Push the new trials, drawn by one systematic sample. One that stays comes last, so that it is next."""
    words = width(lister)
    trial = work.trial
    number = trial[words + _SLICE]
    node = trial[words + _NODE]
    end = importance_table.times[trial[words + _SLICE] + 1]
    scale = 1 / total if 1 / _WINDOW < total < _WINDOW else min(_MOST_NEW_TRIALS / total, 1.0)
    mark = uniform(bits)
    for position in range(count, -1, -1):
        mark -= work.counts[position] * scale
        if mark >= 0:
            continue
        drawn = math.ceil(-mark)
        new = work.stack[top]
        time = end
        mark = mark + drawn
        top = top + 1
        for word in range(len(trial)):
            new[word] = trial[word]
        if position:
            bits = scramble(bits + STRIDE)
            time = _arrival(rules, work.sight, position, as_double(trial[words + TIME]), end, bits)
            move(lister, trial, position - 1, new, time)
            target = int64(work.sight[position, columns.NODE])
            new[words + _NODE] = node if target == UNKNOWN else target
            new[words + _AGE] = trial[words + _AGE] + 1
        table = importance_table.entering if position else importance_table.lasting
        new[words + WEIGHT] = as_word(1 / (scale * table[number, new[words + _NODE]]))
        # In continuous time, more may happen at the very moment at which a slice ends.
        is_over = time >= end and (rules.bounds.discrete or not position)
        new[words + TIME] = as_word(time)
        new[words + _SLICE] = number + is_over
        new[words + _WAITING] = drawn
        top -= is_over and time >= rules.bounds.closes
    return top


@kernel
def _grow(
    lister: MoveLister,
    rules: Rules,
    importance_table: ImportanceTable,
    work: _Work,
    records: Records | None,
    trees: int,
    top: int,
    counter: np.uint64,
) -> tuple[int, int, np.uint64, int, int]:
    """Simulate for a moment. Returns the trees yet to start, the stack's top, the counter, the steps and a fault."""
    words = width(lister)
    trial = work.trial
    stack = work.stack
    notes = trial[words:]
    count = int64(-1)
    steps = 0
    effort = 0
    while (top or trees) and effort < _MOVES_PER_CALL and top + len(work.counts) < len(stack):
        if records is not None and records.used[0] + len(work.counts) + 3 > len(records.rows):
            break
        source, trees = (stack[top - 1], trees) if top else (work.first, trees - 1)
        changed = count < 0
        for word in range(len(trial)):
            trial[word] = source[word]
        for word in range(words):
            changed |= trial[word] != work.looked[word]
            work.looked[word] = trial[word]
        if top:
            source[words + _WAITING] -= 1
            top -= source[words + _WAITING] == 0
        if changed:
            count = look(lister, trial, work.sight)
        if count < 0:
            return trees, top, counter, steps, -count
        steps = steps + 1
        effort = effort + count + 1
        gains = work.totals[trees & (MOST_SLOTS - 1)]
        if records is not None:
            trial[-1] = append(records, trial[-1], 0, 0.0, 0.0, beyond(trial, 0))
        is_stuck = not count and importance_table.times[notes[_SLICE] + 1] == np.inf
        if is_stuck or notes[_AGE] >= rules.limit:
            if not rules.may_be_cut:
                return trees, top, counter, steps, Fault.ABSORBED.value if is_stuck else Fault.OVERLONG.value
            gain = as_double(notes[WEIGHT]) * (work.sight[0, columns.OWN_TERMINAL_REWARD] if is_stuck else 1.0)
            gains[int64(not is_stuck)] += gain
            if records is not None and is_stuck:
                _record_gain(lister, records, work, 0, as_double(notes[TIME]), gain, 0.0)
            continue
        total = _weigh(lister, rules, importance_table, work, records, count, gains, scramble(counter + STRIDE))
        counter += STRIDE + STRIDE
        if total:
            top = _branch(lister, rules, importance_table, work, count, total, top, scramble(counter))
    return trees, top, counter, steps, 0


@dataclass(frozen=True, eq=False)
class WeightedSimulator(TiltedSimulator):
    """Runs begin in the state `start`, whose node is `node`."""

    method = "weighted"

    moves: columns.ChainMoveLister | Callable[[], MoveLister]  # which makes one for each thread
    rules: Rules
    importance_table: ImportanceTable
    start: np.ndarray
    node: int
    most_moves: int
    step_cost: float
    rough: bool  # whether a node may hold states of very different worth

    @property
    def trial_words(self) -> int:
        return self._lister().width() + EXTRA_WORDS

    @property
    def state_words(self) -> int:
        return self._lister().width()

    def _lister(self) -> MoveLister:
        if callable(self.moves):
            return self.moves()
        return self.moves

    def draw(self, samples: int, key: object, pause: Pause, records: Records | None = None) -> np.ndarray:
        return self.grow_trees(samples, stream(key), pause, records=records)

    def grow_trees(
        self, trees: int, counter: np.uint64, pause: Pause, log: Log | None = None, records: Records | None = None
    ) -> np.ndarray:
        """The two gains of each tree. Past MOST_SLOTS trees, several add up in each row."""
        lister = self._lister()
        words = lister.width()
        room = self.most_moves + 1
        top = 0
        first = np.pad(self.start, (0, words - len(self.start) + EXTRA_WORDS))
        first[words + WEIGHT] = np.float64(1).view(np.int64)
        first[words + _NODE] = self.node
        first = np.append(first, ROOT) if records else first
        work = _Work(
            first=first,
            stack=np.empty((4 * room + 1024, len(first)), np.int64),
            trial=first.copy(),
            looked=first[:words].copy(),
            sight=np.empty((room, columns.COLUMNS)),
            counts=np.empty(room),
            totals=np.zeros((min(trees, MOST_SLOTS), 2)),
            log=log or Log.with_room(0),
        )
        while trees or top:
            trees, top, counter, steps, fault = _grow(
                lister, self.rules, self.importance_table, work, records, trees, top, np.uint64(counter)
            )
            if fault:
                raise WalkFailed(Fault(fault), work.trial[:words].copy())
            pause(steps)
            if records and records.used[0] + room + 3 > len(records.rows):
                raise Full
            if top + room >= len(work.stack):
                work = work._replace(stack=np.resize(work.stack, (2 * len(work.stack), len(first))))
        return work.totals
