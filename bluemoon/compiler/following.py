"""Running a circuit: find the variables that differ from the last state, and run the tasks that they call for.

Every value is a function of the state alone, never a running total, so the order of the states changes no digit.

A circuit's memory is one array of words, which `circuit.py` lays out. A record or a slot is known by its offset there.
"""

from numba import int64

from bluemoon.compiler.balancing import FAN
from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, call, trailing_zeros
from bluemoon.support.jit import inlined

# The head of the memory.
ZERO = 0  # always holds 0, and is the slot of the operands that a ladder lacks
WORDS = 1  # the number of words in a state
OWNERS = 2  # where the table is that gives, for each bit of a state, the record of its variable
RING = 3  # where the ring buffer is in which changed sources wait
RING_MASK = 4  # the ring's size, which is a power of 2, less 1
EVERYTHING = 5  # the record of a source whose schedule has every task
BUDGET = 6  # the length of that schedule. If as much is due, it is quicker to run everything
OWED = 7  # the length that is due before any change: the whole budget until the first call, and 0 from then on
SEEN = 8  # the last state begins here. After it comes room for a list of the words that differ

# The record of a source. Its schedule has two words for each task: the task's record, and the task's record as a
# source, or 0 if it is none.
BEGIN = 0  # where the schedule begins
END = 1  # and where it ends
_IS_QUEUED = 2  # whether the source waits in the ring
SOURCE_WORDS = 3  # only a variable's record goes on from here
_SHIFT = 3  # of the variable's field
_MASK = 4  # of the variable's field
_LOW = 5  # the variable's lower bound
VALUE = 6  # the variable's slot

# The record of a task. Its parameters follow these.
_FUNCTION = 0  # the address of its code, which returns whether the value has changed
SLOT = 1  # where its value is kept


@inlined
def follow(memory: Pointer, state: Pointer) -> None:
    """Bring the circuit up to date with the state."""
    ring = beyond(memory, memory[RING])
    queued, due = _queue_changed_variables(memory, state, ring)
    if due >= memory[BUDGET]:
        ring[0] = memory[EVERYTHING]
        queued = 1
        memory[OWED] = 0
    _run_queued_sources(memory, ring, queued)


@inlined
def _queue_changed_variables(memory: Pointer, state: Pointer, ring: Pointer) -> tuple[int, int]:
    """Give the variables that differ from the last state their new values, and list them at the start of the ring.

    Returns their number, and the length of all schedules that are now due.
    """
    due = memory[OWED]
    changed_words = beyond(memory, SEEN + memory[WORDS])
    count = 0
    for word in range(memory[WORDS]):  # without a branch, since which word differs cannot be guessed
        changed_words[count] = word
        count += int64(state[word] != memory[SEEN + word])
    queued = 0
    for number in range(count):
        word = changed_words[number]
        changed_bits = state[word] ^ memory[SEEN + word]
        memory[SEEN + word] = state[word]
        while changed_bits:
            bit = 64 * word + trailing_zeros(changed_bits)
            variable = memory[memory[OWNERS] + bit]
            ring[queued] = variable
            queued += 1
            shift = memory[variable + _SHIFT]
            mask = memory[variable + _MASK]
            field = (state[word] >> shift) & mask
            memory[variable + VALUE] = field + memory[variable + _LOW]
            changed_bits &= ~(mask << shift)
            due += memory[variable + END] - memory[variable + BEGIN]
    return queued, due


@inlined
def _run_queued_sources(memory: Pointer, ring: Pointer, queued: int) -> None:
    """Run the schedule of each source in the ring. A task that is a source itself joins the ring if it changes."""
    head = 0
    tail = queued
    while head < tail:
        source = ring[head & memory[RING_MASK]]
        head += 1
        entry = memory[source + BEGIN]
        end = memory[source + END]
        memory[source + _IS_QUEUED] = 0
        while entry < end:
            task = memory[entry]
            as_source = memory[entry + 1]
            entry += 2
            has_changed = _run_task(memory, task)
            if as_source and has_changed and not memory[as_source + _IS_QUEUED]:
                ring[tail & memory[RING_MASK]] = as_source
                memory[as_source + _IS_QUEUED] = 1
                tail += 1


@inlined
def _run_task(memory: Pointer, record: int) -> int:
    return call(memory[record + _FUNCTION], memory, beyond(memory, record), 0)


@inlined
def work_out(memory: Pointer, record: int) -> float:
    """The value of the output on demand that has this record, in the state that was last followed."""
    _run_task(memory, record)
    slot = memory[record + SLOT]
    return float(as_double(memory[slot]))


@inlined
def draw(memory: Pointer, slot: int, chance: float) -> int:
    """Draw one of the terms that the ladder in this slot sums, in proportion to its value, and return its number.

    `chance` is uniform between 0 and 1. A ladder's FAN running sums end in its slot, and its operands' slots follow.
    """
    mark = chance * as_double(memory[slot])
    number = 0
    while memory[slot + 1] > 1:  # only a ladder has a slot there, where other tasks have their flag of a fault
        # Positive doubles compare as their bits do. Rounding must not carry the mark to the end, past the last operand.
        mark_bits = min(as_word(mark), memory[slot] - 1)
        sums = slot + 1 - FAN
        rung = 0
        for below in range(FAN - 1):
            rung += int64(memory[sums + below] <= mark_bits)
        unless_first = -int64(rung > 0)  # a mask of all bits or none, which spares a branch
        sum_below = as_double(memory[sums + rung - 1] & unless_first)
        mark = as_double(mark_bits) - sum_below
        slot = memory[slot + 1 + rung]
        number = number * FAN + rung
    return number
