"""What the process returns."""

from enum import IntEnum


class ExitCode(IntEnum):
    """How a run has ended."""

    DONE = 0  # all results were reached
    ERROR = 1  # in a file, a model or a property
    USAGE = 2  # the command line is wrong
    SHORT = 3  # of the precision, or of a verdict
    INVALID = 4  # validation failed


def gravest(codes: set[ExitCode]) -> ExitCode:
    """The code that a run ends with, if its results gave rise to these."""
    for code in (ExitCode.ERROR, ExitCode.INVALID, ExitCode.SHORT):
        if code in codes:
            return code
    return ExitCode.DONE
