"""Listing all the moves of an automaton, by firing each edge in all its branches. Read `firing.py` first.

Each move takes one row: the words of its target, the bits of its rate in a sketch, and its *cause*. That holds its
clock's record and its edge. The edge is AGES if the clock only grows older, and the number of edges for an expiry that
no edge waits for.
"""

from numba import int64, types

from bluemoon.clocks import firing
from bluemoon.clocks.firing import (
    band_of,
    catch_up,
    changes_nothing,
    committed_edge,
    edge_on,
    field_of,
    is_one_choice,
    let_time_pass,
    next_clock,
    outcomes_of_part,
    record_of_edge,
    stop_clock,
    unflag_stopped,
)
from bluemoon.compiler.calls import POINTER, Pointer, as_double, as_word, beyond, copy_words
from bluemoon.compiler.following import work_out
from bluemoon.compiler.stepping import apply_changes
from bluemoon.model.breaches import MOST_COMMITTED_STEPS
from bluemoon.model.faults import Fault
from bluemoon.support.jit import callback, inlined, subroutine

_NEGLIGIBLE = 1e-60  # the chance of a series of committed branches, at which one that could go on for ever is dropped


@inlined
def row_of(rows: Pointer, words: int, number: int) -> Pointer:
    """Find the row with this number, if states have so many words."""
    return beyond(rows, number * (words + 2))


@inlined
def memory_before(rows: Pointer) -> Pointer:
    """Find the memory that belongs to rows from `ClockCode.rows`. The word before them says how far back it begins."""
    return beyond(rows, -rows[-1])


@inlined
def _cause(record: int, edge: int) -> int:
    return (record << firing.EDGE_BITS) | edge


@inlined
def cause_of(word: int) -> tuple[int, int]:
    """Take the last word of a row apart, into its clock's record and its edge."""
    return word >> firing.EDGE_BITS, word & firing.AGES


@inlined
def _take_branch(circuit: Pointer, changes: Pointer, outcome: int, chance: float, row: Pointer, words: int) -> None:
    """Apply an outcome to the state in a row, and its chance to the row's rate."""
    apply_changes(circuit, changes, outcome, row)
    row[words] = as_word(as_double(row[words]) * chance)


@subroutine
def _branch_out(memory: Pointer, edge: int, rows: Pointer, first: int, count: int, capacity: int) -> int:
    """Fire an edge in the row `first`, whose state was last followed. Other branches are appended to the `count` rows.

    The rows so far take each part's first possible outcome, and copies of them take its others. Returns the new number
    of rows, or minus a fault.
    """
    circuit = beyond(memory, memory[firing.CIRCUIT])
    changes = beyond(memory, memory[firing.CHANGES])
    edge_record = record_of_edge(memory, edge)
    words = memory[firing.WORDS]
    first_appended = count
    for part in range(edge_record[firing.PARTS]):
        # The edge's branches so far are the row `first`, which counts as branch -1, and the appended ones.
        appended = count - first_appended
        outcome_in_place = -1
        chance_in_place = 0.0
        total = 0.0
        first_outcome, end_outcome = outcomes_of_part(edge_record, part)
        for outcome in range(first_outcome, end_outcome):
            chance = work_out(circuit, memory[memory[firing.RATES] + outcome])
            total += chance
            if not chance:
                continue
            if outcome_in_place < 0:
                outcome_in_place = outcome
                chance_in_place = chance
                continue
            if count + appended >= capacity:
                return -Fault.NO_ROOM.value
            for branch in range(-1, appended):
                number = first if branch < 0 else first_appended + branch
                copy = row_of(rows, words, count)
                copy_words(row_of(rows, words, number), copy, words + 2)
                _take_branch(circuit, changes, outcome, chance, copy, words)
                count += 1
        if not is_one_choice(total):
            return -Fault.COMMAND.value
        for branch in range(-1, appended):
            number = first if branch < 0 else first_appended + branch
            _take_branch(circuit, changes, outcome_in_place, chance_in_place, row_of(rows, words, number), words)
    return count


@subroutine
def _expiries(memory: Pointer, record: int, rows: Pointer, first: int, capacity: int) -> int:
    """Make the last row, `first`, into all that the clock's expiry and the committed edges after it can lead to.

    Returns the number of rows, or minus a fault. A branch that is dropped gets the rate 0.
    """
    words = memory[firing.WORDS]
    faulty = beyond(memory, memory[firing.FAULTY])
    count = first + 1
    number = first
    row = row_of(rows, words, number)
    catch_up(memory, row)
    edge = edge_on(memory, record)
    least_rate = _NEGLIGIBLE * as_double(row[words])
    row[words + 1] = _cause(record, max(edge, 0))
    if edge == memory[firing.EDGES]:
        stop_clock(memory, record, row)
    steps = 0
    while steps < MOST_COMMITTED_STEPS:
        copy_words(row, faulty, words)
        is_stable = edge == memory[firing.EDGES]
        is_negligible = steps > 0 and as_double(row[words]) < least_rate
        if is_stable or is_negligible:  # this row is done with
            if not is_stable:
                row[words] = 0
            unflag_stopped(memory, row)
            number += 1
            if number == count:
                return count
            row = row_of(rows, words, number)
            steps = 0
        elif edge < 0:
            return edge
        else:
            count = _branch_out(memory, edge, rows, number, count, capacity)
            if count < 0:
                return count
        edge = committed_edge(memory, row)
        steps += 1
    return -Fault.ENDLESS.value


@subroutine
def _without_idle(memory: Pointer, state: Pointer, rows: Pointer, first: int, count: int, is_memoryless: bool) -> int:
    """Remove the rows from `first` on that are no moves, and return the number of rows that remain.

    Those are the ones with the rate 0 and, if their clock is exponential, the ones that change nothing.
    """
    words = memory[firing.WORDS]
    kept = first
    for number in range(first, count):
        row = row_of(rows, words, number)
        if not row[words]:
            continue
        if is_memoryless and changes_nothing(memory, state, row):
            continue
        copy_words(row, row_of(rows, words, kept), words + 2)
        kept += 1
    return kept


@inlined
def _list_moves_of_clock(memory: Pointer, record: int, state: Pointer, rows: Pointer, count: int, capacity: int) -> int:
    """Append a clock's moves to the `count` rows: first that of growing older, and then those of its expiry.

    Returns the new number of rows, or minus a fault.
    """
    words = memory[firing.WORDS]
    clock = beyond(memory, record)
    for column in (firing.AGEING, firing.EXPIRING):
        if count + 1 >= capacity:
            return -Fault.NO_ROOM.value
        rate = band_of(clock, field_of(clock, state), column)
        if not rate:
            continue
        first = count
        row = row_of(rows, words, first)
        copy_words(state, row, words)
        let_time_pass(memory, row)
        row[words] = as_word(rate)
        row[words + 1] = _cause(record, firing.AGES)
        if column == firing.AGEING:
            row[clock[firing.WORD]] += 1 << clock[firing.SHIFT]  # on to the next band
            count += 1
        else:
            count = _expiries(memory, record, rows, first, capacity)
            if count < 0:
                return count
            is_memoryless = clock[firing.NUMBER] < 0
            count = _without_idle(memory, state, rows, first, count, is_memoryless)
    return count


@subroutine
def list_moves(memory: Pointer, state: Pointer, rows: Pointer, capacity: int, aged_too: bool) -> int:
    """Write a row for each move of the exponential clocks that run, and with `aged_too` of the other ones as well.

    Returns their number, or minus a fault. The expiry of an exponential clock that changes nothing is no move.
    """
    count = int64(0)
    for word in range(memory[firing.WORDS]):
        pending = state[word] & memory[memory[firing.RUNNING] + word]
        if not aged_too:
            pending &= ~memory[memory[firing.AGED] + word]
        while pending:
            record, pending = next_clock(memory, word, pending)
            count = _list_moves_of_clock(memory, record, state, rows, count, capacity)
            if count < 0:
                return count
    return count


def _successors(state: Pointer, rows: Pointer, capacity: int) -> int:
    """List the moves as a successor function of `compiler/successors.py` does, each by the bits that it flips.

    Any fault returns -1, and the memory says which it was.
    """
    memory = memory_before(rows)
    count = list_moves(memory, state, rows, capacity, aged_too=True)
    words = memory[firing.WORDS]
    memory[firing.FAULT] = max(-count, 0)
    for number in range(count):
        row = row_of(rows, words, number)
        for word in range(words):
            row[word] ^= state[word]
    return max(count, -1)


successors = callback(_successors, POINTER, POINTER, types.int64)
