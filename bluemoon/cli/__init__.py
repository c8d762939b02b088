"""The command line."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from bluemoon.cli.command import execute
from bluemoon.cli.console import Console


def run(arguments: Sequence[str]) -> int:
    """Carry out a command line, and return the exit code."""
    with Console(json=any(argument in ("-json", "--json") for argument in arguments)) as console:
        return execute(arguments, console)


def main() -> NoReturn:
    # Splitting has threads of its own, and idle BLAS threads would spin beside them.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # Importing numba and SciPy makes many objects and no garbage, so the collector should seldom look.
    gc.set_threshold(200_000, 20)
    try:
        code = run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 1
    gc.freeze()  # the last collection would take a tenth of a second, for nothing
    sys.exit(code)
