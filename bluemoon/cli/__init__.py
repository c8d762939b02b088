"""The command line."""

import atexit
import contextlib
import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from bluemoon.cli.command import execute
from bluemoon.cli.console import Console, OutputFailed
from bluemoon.support.resources import limits_file_size


def run(arguments: Sequence[str]) -> int:
    """Carry out a command line, and return the exit code."""
    with Console(json=any(argument in ("-json", "--json") for argument in arguments)) as console:
        return execute(arguments, console)


def main() -> NoReturn:
    # Splitting has threads of its own, and idle BLAS threads would spin beside them.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # Importing numba and SciPy makes many objects and no garbage, so the collector should seldom look.
    gc.set_threshold(200_000, 20)
    # Python keeps bytecode that `ulimit -f` has cut short, and then fails on it in every later run.
    sys.dont_write_bytecode |= limits_file_size()
    try:
        code = run(sys.argv[1:])
    except OutputFailed as failure:
        reason = str(failure)
        if reason:
            Console(json=False).complain("Error", f"cannot write to standard output: {reason}")
        code = 1
    # Taking the interpreter apart would add a tenth to a short run, and wait for any thread that is still compiling.
    atexit._run_exitfuncs()
    with contextlib.suppress(OSError, AttributeError):
        sys.stderr.flush()
    os._exit(code)
