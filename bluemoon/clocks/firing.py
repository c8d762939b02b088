"""Firing an automaton's edges, each by one of its branches. `listing.py` fires them by all.

Both work in a *memory* that `clockwork.py` lays out: a head, tables, and a circuit that follows the state. A clock is
known by its *record*, which is where its description begins in that memory. One that is not exponential is *aged*.
"""

import numpy as np
from numba import int64

from bluemoon.clocks.delays import MOST_PARAMETERS
from bluemoon.compiler.calls import Pointer, as_double, beyond, copy_words, trailing_zeros
from bluemoon.compiler.following import follow, work_out
from bluemoon.compiler.stepping import apply_changes
from bluemoon.model.breaches import MOST_COMMITTED_STEPS
from bluemoon.model.faults import Fault
from bluemoon.support.jit import inlined, subroutine
from bluemoon.support.randomness import STRIDE, scramble, uniform

# The head of the memory. Its entries from FAULTY to CIRCUIT say where something begins.
(
    WORDS,  # of a state
    EDGES,  # their number, which also stands for no edge at all
    COMMITS,  # whether some edges are committed
    WATCHES,  # whether it is a fault if their order matters
    FAULT,  # the last one of a listing, or 0
    FAULTY,  # the state that is at fault
    RUNNING,  # for each word of a state, the bits that say whether clocks run
    AGED,  # those of them that are the bands of aged clocks
    FRESH,  # for each word, the flags that say that an aged clock has just been set
    OWNERS,  # for each bit of a state that is among all those, the record of its clock
    RUNGS,  # the record of the exponential clock at each rung of the ladder
    WAYS,  # the record of each edge
    RATES,  # the task that gives each outcome's chance
    CHANGES,  # the table of each outcome's changes
    CLASHES,  # a bit for each pair of edges, which is set if their order may matter
    CIRCUIT,
    LADDER,  # the circuit's slot for the sum of the rates of the exponential clocks that run
    URGENT,  # its slot that tells which committed edge is enabled
    HEAD,
) = range(19)
# A clock's record.
(
    WORD,  # these three are the field of a state that is 0 while the clock is stopped, and otherwise holds its band
    SHIFT,
    MASK,
    FLAG_WORD,  # these two are where its flag is
    FLAG_BIT,
    EDGE_TASK,  # the task that tells which enabled edge waits for it
    NUMBER,  # among the aged clocks, or -1
    CODE,  # of its distribution
    PARAMETERS,  # where those of the distribution begin, as the bits of doubles
) = range(9)
_BANDS = PARAMETERS + MOST_PARAMETERS
# Each of the bands that end a clock's record, with the numbers of a Lifetime.
(
    END,  # the age at its end
    ATOM,  # the chance of expiring just then
    EXPIRING,  # the rate of expiring, in a sketch
    AGEING,  # the rate of going on to the next band, in a sketch
    _BAND_WORDS,
) = range(5)
# An edge's record.
(
    _GUARD_TASK,  # the task that tells whether a committed edge is enabled, or 0 for other edges
    PARTS,  # the number of modules that take part
    _SPANS,  # where the numbers of each part's first outcome and of the one after its last begin
) = range(3)
EDGE_BITS = 24  # the last word of a listed move has its edge in so many bits, and its clock's record above them
AGES = (1 << EDGE_BITS) - 1  # in place of that edge, a move by which the clock only grows older
_DOUBLE_INPUT = 1.5  # a weight that only two enabled edges can make


@inlined
def field_of(clock: Pointer, state: Pointer) -> int:
    """The clock's band in this state, counted from 1, or 0 if it is stopped."""
    return (state[clock[WORD]] >> clock[SHIFT]) & clock[MASK]


@inlined
def band_of(clock: Pointer, band: int, column: int) -> float:
    """Read a number that describes one of the clock's bands: END, ATOM, EXPIRING or AGEING."""
    return float(as_double(clock[_BANDS + _BAND_WORDS * (band - 1) + column]))


@inlined
def parameters_of(clock: Pointer) -> tuple[float, float, float]:
    """Read the parameters of the clock's distribution."""
    parameters = beyond(clock, PARAMETERS)
    return as_double(parameters[0]), as_double(parameters[1]), as_double(parameters[2])


@inlined
def record_of_edge(memory: Pointer, edge: int) -> Pointer:
    return beyond(memory, memory[memory[WAYS] + edge])


@inlined
def outcomes_of_part(edge_record: Pointer, part: int) -> tuple[int, int]:
    """The numbers of the first outcome of one module's part in an edge, and of the one after its last."""
    span = _SPANS + 2 * part
    return edge_record[span], edge_record[span + 1]


@inlined
def is_one_choice(total: float) -> bool:
    """Whether the chances of a part's outcomes add up as they do if just one of its commands is enabled."""
    return 0 < total < _DOUBLE_INPUT


@inlined
def next_clock(memory: Pointer, word: int, bits: int) -> tuple[int, int]:
    """Take one clock out of some bits of a state's word: the one that the lowest of them belongs to.

    Returns its record, and the bits of the other clocks.
    """
    record = memory[memory[OWNERS] + 64 * word + trailing_zeros(bits)]
    lowest_bit = bits & -bits
    field_bits = memory[record + MASK] << memory[record + SHIFT]
    if memory[record + WORD] == word and lowest_bit & field_bits:
        return record, bits & ~field_bits
    return record, bits & (bits - 1)  # it was the clock's flag


@inlined
def let_time_pass(memory: Pointer, state: Pointer) -> None:
    """Clear the flags of the aged clocks, since none has just been set any more."""
    for word in range(memory[WORDS]):
        state[word] &= ~memory[memory[FRESH] + word]


@inlined
def changes_nothing(memory: Pointer, state: Pointer, target: Pointer) -> bool:
    """Whether the target is what the state becomes anyway when time passes."""
    changed_bits = 0
    for word in range(memory[WORDS]):
        without_flags = state[word] & ~memory[memory[FRESH] + word]
        changed_bits |= target[word] ^ without_flags
    return not changed_bits


@subroutine
def catch_up(memory: Pointer, state: Pointer) -> None:
    """Let the circuit follow to this state, so that its outputs are about it."""
    follow(beyond(memory, memory[CIRCUIT]), state)


@inlined
def _single_edge(memory: Pointer, code: float) -> int:
    """Decode an output of the circuit that stands for at most one enabled edge. See `_which` in `clockwork.py`."""
    if code:
        return int(code) - memory[EDGES]
    return memory[EDGES]


@subroutine
def edge_on(memory: Pointer, record: int) -> int:
    """Find the enabled edge that waits for the clock, in the state last followed.

    Returns the number of edges if none does, or minus a fault.
    """
    code = work_out(beyond(memory, memory[CIRCUIT]), memory[record + EDGE_TASK])
    if not code < 2 * memory[EDGES]:  # several edges, or NaN
        return -Fault.COMMAND.value
    return _single_edge(memory, code)


@inlined
def _do_clash(memory: Pointer, earlier: int, later: int) -> bool:
    """Whether the order of two committed edges may matter."""
    pair = earlier * memory[EDGES] + later
    clash_bits = memory[memory[CLASHES] + pair // 32]
    return (clash_bits >> (pair % 32)) & 1 == 1


@subroutine
def committed_edge(memory: Pointer, state: Pointer) -> int:
    """Find the first committed edge that is enabled. Returns the number of edges if none is, or minus a fault."""
    circuit = beyond(memory, memory[CIRCUIT])
    edges = memory[EDGES]
    if not memory[COMMITS]:
        return edges
    catch_up(memory, state)
    code = as_double(circuit[memory[URGENT]])
    if code < 2 * edges:
        return _single_edge(memory, code)
    if np.isnan(code):
        return -Fault.COMMAND.value
    # Several are enabled, so each is asked in turn.
    first = edges
    for edge in range(edges):
        guard = record_of_edge(memory, edge)[_GUARD_TASK]
        matters = first == edges or memory[WATCHES] != 0
        if guard != 0 and matters and work_out(circuit, guard) != 0:
            if first == edges:
                first = edge
            if _do_clash(memory, first, edge):
                return -Fault.ORDER.value
    return first


@inlined
def stop_clock(memory: Pointer, record: int, state: Pointer) -> None:
    field_bits = memory[record + MASK] << memory[record + SHIFT]
    state[memory[record + WORD]] &= ~field_bits


@subroutine
def unflag_stopped(memory: Pointer, state: Pointer) -> None:
    """Clear the flag of each clock that was set and stopped at one moment, since that has not just been set."""
    for word in range(memory[WORDS]):
        flags = state[word] & memory[memory[FRESH] + word]
        while flags:
            record, flags = next_clock(memory, word, flags)
            is_stopped = not field_of(beyond(memory, record), state)
            flag_to_clear = memory[record + FLAG_BIT] * int64(is_stopped)
            state[word] &= ~flag_to_clear


@inlined
def _draw_outcome(memory: Pointer, circuit: Pointer, edge_record: Pointer, part: int, mark: float) -> tuple[int, float]:
    """Choose an outcome of one part of an edge by a uniform `mark`. Returns it, and the sum of all their chances."""
    first, end = outcomes_of_part(edge_record, part)
    total = 0.0
    chosen = 0
    for outcome in range(first, end):
        chance = work_out(circuit, memory[memory[RATES] + outcome])
        if chance and total <= mark:
            chosen = outcome
        total += chance
    return chosen, total


@subroutine
def expire(memory: Pointer, record: int, state: Pointer, bits: np.uint64) -> int:
    """Fire the clock's edge and the committed ones that follow, from the state last followed.

    Returns a fault or 0. If an edge is at fault, `state` is left as it was before that edge.
    """
    circuit = beyond(memory, memory[CIRCUIT])
    edge = edge_on(memory, record)
    if edge == memory[EDGES]:
        stop_clock(memory, record, state)
    for _ in range(MOST_COMMITTED_STEPS):
        if not 0 <= edge < memory[EDGES]:  # a fault, or no edge
            unflag_stopped(memory, state)
            return max(-edge, 0)
        edge_record = record_of_edge(memory, edge)
        before = beyond(memory, memory[FAULTY])
        copy_words(state, before, memory[WORDS])
        for part in range(edge_record[PARTS]):
            bits = scramble(bits + STRIDE)
            outcome, total = _draw_outcome(memory, circuit, edge_record, part, uniform(bits))
            if not is_one_choice(total):
                copy_words(before, state, memory[WORDS])
                return Fault.COMMAND.value
            apply_changes(circuit, beyond(memory, memory[CHANGES]), outcome, state)
        edge = committed_edge(memory, state)
    return Fault.ENDLESS.value
