"""Firing an automaton's edges: by one of their branches for a walker, or by all of them for a survey.

It works in a *memory* that `clockwork.py` lays out: a head, tables, and a circuit that follows the state.
"""

import numpy as np
from numba import int64, types

from bluemoon.compiler.calls import POINTER, Pointer, as_double, as_word, beyond, copy_words, trailing_zeros
from bluemoon.compiler.following import follow, work_out
from bluemoon.compiler.stepping import apply_changes
from bluemoon.model.breaches import MOST_COMMITTED_STEPS
from bluemoon.model.faults import Fault
from bluemoon.support.jit import callback, inlined, subroutine
from bluemoon.support.randomness import STRIDE, scramble, uniform

# The head: the words of a state, the number of edges, whether some are committed, whether their order is watched, and
# the last fault. Then where these are: its state; for each word, the bits of all clocks that run, of those that have an
# age, and of their flags; the clock of each such bit; the clock at each rung of the ladder; each edge's record; each
# outcome's rate and changes; the pairs of edges that clash; and the circuit, with the slots of its two outputs.
WORDS, EDGES, COMMITS, WATCHES, FAULT, FAULTY, RUNNING, AGED, FRESH, OWNERS, RUNGS = range(11)
WAYS, RATES, CHANGES, CLASHES, CIRCUIT, LADDER, URGENT, HEAD = range(11, 19)
# A clock's record: the field that says whether it runs, its flag, the task that tells its edge, its number among those
# that have an age or else -1, and its distribution. Its bands follow, each with the four numbers of a Lifetime.
WORD, SHIFT, MASK, FLAG_WORD, FLAG_BIT, EDGE_TASK, NUMBER, CODE, PARAMETERS = range(9)
_BANDS = PARAMETERS + 3  # no distribution has more
END, ATOM, EXPIRING, AGEING = range(4)
# A row's last word is its clock's record and its edge. The number of edges stands for an expiry that no edge waits for.
EDGE_BITS, AGES = 24, (1 << 24) - 1
_DOUBLE_INPUT = 1.5  # a weight that only two enabled edges can make
_NEGLIGIBLE = 1e-60  # the chance of a series of committed branches, at which one that could go on for ever is dropped


@inlined
def field_of(clock: Pointer, state: Pointer) -> int:
    return state[clock[WORD]] >> clock[SHIFT] & clock[MASK]


@inlined
def band_of(clock: Pointer, band: int, column: int) -> float:
    return float(as_double(clock[_BANDS + 4 * (band - 1) + column]))


@inlined
def next_clock(memory: Pointer, word: int, bits: int) -> tuple[int, int]:
    """The record of the clock that the lowest of these bits belongs to, and the bits of the other clocks."""
    record = memory[memory[OWNERS] + 64 * word + trailing_zeros(bits)]
    is_field = memory[record + WORD] == word and bits & -bits & memory[record + MASK] << memory[record + SHIFT]
    return record, bits & ~(memory[record + MASK] << memory[record + SHIFT]) if is_field else bits & (bits - 1)


@inlined
def let_time_pass(memory: Pointer, state: Pointer) -> None:
    """No clock has just been set any more."""
    for word in range(memory[WORDS]):
        state[word] &= ~memory[memory[FRESH] + word]


@subroutine
def catch_up(memory: Pointer, state: Pointer) -> None:
    follow(beyond(memory, memory[CIRCUIT]), state)


@subroutine
def edge_on(memory: Pointer, record: int) -> int:
    """The enabled edge that waits for the clock, or the number of edges if none does, or minus a fault."""
    total = work_out(beyond(memory, memory[CIRCUIT]), memory[record + EDGE_TASK])
    if not total < 2 * memory[EDGES]:
        return -Fault.COMMAND.value
    return int(total) - memory[EDGES] if total else memory[EDGES]


@subroutine
def _committed_edge(memory: Pointer, state: Pointer) -> int:
    """The first that is enabled, or the number of edges if none is, or minus a fault."""
    circuit = beyond(memory, memory[CIRCUIT])
    edges = memory[EDGES]
    first = memory[EDGES]
    if not memory[COMMITS]:
        return edges
    catch_up(memory, state)
    total = as_double(circuit[memory[URGENT]])
    if total < 2 * edges:
        return int(total) - edges if total else edges
    if np.isnan(total):
        return -Fault.COMMAND.value
    for edge in range(edges):
        task = memory[memory[memory[WAYS] + edge]]
        if task != 0 and (first == edges or memory[WATCHES] != 0) and work_out(circuit, task) != 0:
            first = edge if first == edges else first
            pair = first * edges + edge
            if memory[memory[CLASHES] + pair // 32] >> pair % 32 & 1:
                return -Fault.ORDER.value
    return first


@inlined
def _stop(memory: Pointer, record: int, state: Pointer) -> None:
    state[memory[record + WORD]] &= ~(memory[record + MASK] << memory[record + SHIFT])


@subroutine
def _settle(memory: Pointer, state: Pointer) -> None:
    """A clock that was set and stopped at one moment has not just been set."""
    for word in range(memory[WORDS]):
        bits = state[word] & memory[memory[FRESH] + word]
        while bits:
            record, bits = next_clock(memory, word, bits)
            state[word] &= ~(memory[record + FLAG_BIT] * int64(not field_of(beyond(memory, record), state)))


@subroutine
def expire(memory: Pointer, record: int, state: Pointer, bits: np.uint64) -> int:
    """Fire the clock's edge and the committed ones that follow, from the state last followed. Returns a fault or 0."""
    circuit = beyond(memory, memory[CIRCUIT])
    edge = edge_on(memory, record)
    if edge == memory[EDGES]:
        _stop(memory, record, state)
    for _ in range(MOST_COMMITTED_STEPS):
        if not 0 <= edge < memory[EDGES]:
            _settle(memory, state)
            return max(-edge, 0)
        way = beyond(memory, memory[memory[WAYS] + edge])
        before = beyond(memory, memory[FAULTY])
        copy_words(state, before, memory[WORDS])
        for part in range(way[1]):
            bits = scramble(bits + STRIDE)
            total = 0.0
            chosen = 0
            for outcome in range(way[2 + 2 * part], way[3 + 2 * part]):
                chance = work_out(circuit, memory[memory[RATES] + outcome])
                chosen = outcome if chance and total <= uniform(bits) else chosen
                total = total + chance
            if not 0 < total < _DOUBLE_INPUT:
                copy_words(before, state, memory[WORDS])
                return Fault.COMMAND.value
            apply_changes(circuit, beyond(memory, memory[CHANGES]), chosen, state)
        edge = _committed_edge(memory, state)
    return Fault.ENDLESS.value


@subroutine
def _branch_out(memory: Pointer, edge: int, rows: Pointer, first: int, count: int, capacity: int) -> int:
    """Fire an edge in the row `first`, whose state was last followed. Other branches are appended.

    Returns the new number of rows, or minus a fault.
    """
    circuit = beyond(memory, memory[CIRCUIT])
    way = beyond(memory, memory[memory[WAYS] + edge])
    words = memory[WORDS]
    changes = beyond(memory, memory[CHANGES])
    width = words + 2
    appended = count
    for part in range(way[1]):
        own = -1
        own_chance = 0.0
        total = 0.0
        earlier = count
        for outcome in range(way[2 + 2 * part], way[3 + 2 * part]):
            chance = work_out(circuit, memory[memory[RATES] + outcome])
            total += chance
            if chance and own < 0:
                own = outcome
                own_chance = chance
            elif chance:
                if count + earlier - appended >= capacity:
                    return -Fault.NO_ROOM.value
                for row in range(appended - 1, earlier):
                    new = beyond(rows, count * width)
                    copy_words(beyond(rows, (first if row < appended else row) * width), new, width)
                    apply_changes(circuit, changes, outcome, new)
                    new[words] = as_word(as_double(new[words]) * chance)
                    count = count + 1
        if not 0 < total < _DOUBLE_INPUT:
            return -Fault.COMMAND.value
        for row in range(appended - 1, earlier):
            old = beyond(rows, (first if row < appended else row) * width)
            apply_changes(circuit, changes, own, old)
            old[words] = as_word(as_double(old[words]) * own_chance)
    return count


@subroutine
def _expiries(memory: Pointer, record: int, rows: Pointer, first: int, capacity: int) -> int:
    """Make the row `first` into all that the clock's expiry can lead to.

    Returns the number of rows, or minus a fault.
    """
    words = memory[WORDS]
    faulty = beyond(memory, memory[FAULTY])
    count = first + 1
    row = first
    state = beyond(rows, first * (words + 2))
    catch_up(memory, state)
    edge = edge_on(memory, record)
    least = _NEGLIGIBLE * as_double(state[words])
    state[words + 1] = record << EDGE_BITS | max(edge, 0)
    steps = 0
    if edge == memory[EDGES]:
        _stop(memory, record, state)
    while steps < MOST_COMMITTED_STEPS:
        copy_words(state, faulty, words)
        if edge == memory[EDGES] or (steps and as_double(state[words]) < least):
            state[words] *= int64(edge == memory[EDGES])
            _settle(memory, state)
            row += 1
            if row == count:
                return count
            state = beyond(rows, row * (words + 2))
            steps = 0
        else:
            count = _branch_out(memory, edge, rows, row, count, capacity) if edge >= 0 else edge
            if count < 0:
                return count
        edge = _committed_edge(memory, state)
        steps = steps + 1
    return -Fault.ENDLESS.value


@subroutine
def list_moves(memory: Pointer, state: Pointer, rows: Pointer, capacity: int, aged_too: bool) -> int:
    """Write each move's target, its rate in a sketch, and its cause. Returns their number, or minus a fault.

    The expiry of an exponential clock that changes nothing is no move.
    """
    words = memory[WORDS]
    count = 0
    for word in range(words):
        bits = state[word] & memory[memory[RUNNING] + word] & ~(memory[memory[AGED] + word] * int64(not aged_too))
        while bits:
            record, bits = next_clock(memory, word, bits)
            clock = beyond(memory, record)
            for column in (AGEING, EXPIRING):
                if count + 1 >= capacity:
                    return -Fault.NO_ROOM.value
                row = beyond(rows, count * (words + 2))
                first = count
                rate = band_of(clock, field_of(clock, state), column)
                copy_words(state, row, words)
                let_time_pass(memory, row)
                row[words] = as_word(rate)
                row[words + 1] = record << EDGE_BITS | AGES
                if rate and column == AGEING:
                    row[clock[WORD]] = row[clock[WORD]] + (1 << clock[SHIFT])
                    count = count + 1
                elif rate:
                    count = _expiries(memory, record, rows, first, capacity)
                    if count < 0:
                        return count
                    count = _without_idle(memory, state, rows, first, count, clock[NUMBER] < 0)
    return count


@inlined
def changes_nothing(memory: Pointer, state: Pointer, target: Pointer) -> bool:
    change = 0
    for word in range(memory[WORDS]):
        change |= target[word] ^ state[word] & ~memory[memory[FRESH] + word]
    return not change


@subroutine
def _without_idle(memory: Pointer, state: Pointer, rows: Pointer, first: int, count: int, is_memoryless: bool) -> int:
    width = memory[WORDS] + 2
    kept = first
    for number in range(first, count):
        row = beyond(rows, number * width)
        if row[memory[WORDS]] and not (is_memoryless and changes_nothing(memory, state, row)):
            copy_words(row, beyond(rows, kept * width), width)
            kept += 1
    return kept


def _successors(state: Pointer, rows: Pointer, capacity: int) -> int:
    """As `compiler/successors.py` describes it. The word before the rows says how far back the memory begins."""
    memory = beyond(rows, -rows[-1])
    count = list_moves(memory, state, rows, capacity, True)
    words = memory[WORDS]
    memory[FAULT] = max(-count, 0)
    for row in range(count):
        for word in range(words):
            rows[row * (words + 2) + word] ^= state[word]
    return max(count, -1)


successors = callback(_successors, types.int64(POINTER, POINTER, types.int64))
