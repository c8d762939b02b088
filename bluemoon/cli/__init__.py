"""The command line."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from bluemoon.cli.command import execute
from bluemoon.cli.console import Console, OutputFailed
from bluemoon.cli.exit_codes import ExitCode
from bluemoon.cli.quick_exit import QuickExit
from bluemoon.support.resources import limits_file_size


def run(arguments: Sequence[str]) -> int:
    """Carry out a command line, and return the exit code."""
    wants_json = "-json" in arguments or "--json" in arguments
    with Console(json=wants_json) as console:
        return execute(arguments, console)


def main() -> NoReturn:
    """Run the program with the arguments of this process, and end the process."""
    quick_exit = QuickExit()
    # Splitting has threads of its own, and idle BLAS threads would spin beside them.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # Importing numba and SciPy makes many objects and no garbage, so the collector should seldom look.
    gc.set_threshold(200_000, 20)
    # Python keeps bytecode that `ulimit -f` has cut short, and then fails on it in every later run.
    if limits_file_size():
        sys.dont_write_bytecode = True
    try:
        code = run(sys.argv[1:])
    except OutputFailed as failure:
        if failure.reason:
            Console(json=False).complain("Error", f"cannot write to standard output: {failure.reason}")
        code = ExitCode.ERROR
    quick_exit.leave(code)
