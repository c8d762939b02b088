"""What can go wrong in a simulated run. Compiled code gives just the number, and the interpreter finds the words."""

from enum import IntEnum


class Fault(IntEnum):
    COMMAND = 1
    NO_ROOM = 2
    FORMULA = 3
    ABSORBED = 4
    OVERLONG = 5
    ORDER = 6
    ENDLESS = 7
