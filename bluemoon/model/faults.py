"""What can go wrong in a simulated run. Compiled code gives just the number, and the interpreter finds the words."""

from enum import IntEnum


class Fault(IntEnum):
    """The reason why a kernel gave a run up. The number 0 stands for no fault."""

    COMMAND = 1  # a command went wrong in a state, as by an update out of range
    NO_ROOM = 2  # a state has more successors than the buffer holds
    FORMULA = 3  # an expression that the run looks at has no valid value
    ABSORBED = 4  # the run came to a state that it cannot leave, and that is no end
    OVERLONG = 5  # the run took more steps than it may
    ORDER = 6  # two committed edges are enabled whose order may matter
    ENDLESS = 7  # committed edges follow each other without end
