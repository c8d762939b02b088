"""What the process returns."""

from enum import IntEnum


class ExitCode(IntEnum):
    DONE = 0
    ERROR = 1
    USAGE = 2
    SHORT = 3
    INVALID = 4


def gravest(codes: set[ExitCode]) -> ExitCode:
    return next((code for code in (ExitCode.ERROR, ExitCode.INVALID, ExitCode.SHORT) if code in codes), ExitCode.DONE)
