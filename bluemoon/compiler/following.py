"""Running a circuit: find the variables that differ from the last state, and run the tasks that they call for.

Every value is a function of the state alone, never a running total, so the order of the states changes no digit.
"""

from numba import int64

from bluemoon.compiler.balancing import FAN
from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, call, trailing_zeros
from bluemoon.support.jit import inlined

# The head of a circuit's memory: a 0, the words of a state, where the table is of the variable that each bit belongs
# to, the ring of changed sources, the source that runs every task, the length of its schedule, and that of those now
# due.
ZERO, WORDS, BITS, RING, RING_MASK, EVERYTHING, BUDGET, OWED, SEEN = range(9)
# A source has a schedule, in which each entry is a task's record and that task's own source, if it is one.
_BEGIN, _END, _QUEUED, _SHIFT, _MASK, _LOW, VALUE = range(7)
SOURCE_WORDS = _SHIFT  # only variables have the rest


@inlined
def follow(memory: Pointer, state: Pointer) -> None:
    ring = beyond(memory, memory[RING])
    head = 0
    tail = 0
    owed = memory[OWED]
    touched = beyond(memory, SEEN + memory[WORDS])
    count = 0
    for word in range(memory[WORDS]):  # without a branch, since which word differs cannot be guessed
        touched[count] = word
        count = count + int64(state[word] != memory[SEEN + word])
    for number in range(count):
        word = touched[number]
        changed = state[word] ^ memory[SEEN + word]
        memory[SEEN + word] = state[word]
        while changed:
            ring[tail] = source = memory[memory[BITS] + 64 * word + trailing_zeros(changed)]
            shift = memory[source + _SHIFT]
            mask = memory[source + _MASK]
            memory[source + VALUE] = (state[word] >> shift & mask) + memory[source + _LOW]
            changed = changed & ~(mask << shift)
            tail = tail + 1
            owed += memory[source + _END] - memory[source + _BEGIN]
    if owed >= memory[BUDGET]:
        ring[0] = memory[EVERYTHING]
        tail = 1
        memory[OWED] = 0
    while head < tail:
        source = ring[head & memory[RING_MASK]]
        head = head + 1
        memory[source + _QUEUED], entry, end = 0, memory[source + _BEGIN], memory[source + _END]
        while entry < end:
            record = memory[entry]
            own = memory[entry + 1]
            entry = entry + 2
            changed = call(memory[record], memory, beyond(memory, record), 0)
            if own and changed and not memory[own + _QUEUED]:
                ring[tail & memory[RING_MASK]] = own
                memory[own + _QUEUED] = 1
                tail = tail + 1


@inlined
def work_out(memory: Pointer, record: int) -> float:
    """An output on demand, in the state that was last followed."""
    call(memory[record], memory, beyond(memory, record), 0)
    return float(as_double(memory[memory[record + 1]]))


@inlined
def draw(memory: Pointer, slot: int, chance: float) -> int:
    """The number of an operand, of the ladders below the one in this slot, each as likely as its share of the sum."""
    mark = chance * as_double(memory[slot])
    number = 0
    while memory[slot + 1] > 1:  # only a ladder has a slot there, where other tasks have their flag of a fault
        # Positive doubles compare as their bits do. Rounding must not carry the mark to the end, past the last operand.
        bits = min(as_word(mark), memory[slot] - 1)
        rung = 0
        first = slot + 1 - FAN
        for below in range(FAN - 1):
            rung += int64(memory[first + below] <= bits)
        mark = as_double(bits) - as_double(memory[first + rung - 1] & -int64(rung > 0))
        slot = memory[slot + 1 + rung]
        number = number * FAN + rung
    return number
