"""Ending the process as soon as the results are out.

On its way out, Python waits for all threads, calls the exit handlers from the last registered to the first, and then
takes the interpreter apart. The first step could take minutes, if a thread was left behind to compile or parse, and the
last would add a tenth to a short run. Only the handlers matter, since libraries remove their temporary files in them.
"""

import atexit
import contextlib
import os
import sys
import threading
from typing import NoReturn

_SECONDS_FOR_THREADS = 0.1  # ample for an idle thread to end, and too short for a user to notice


class QuickExit:
    """Make this before libraries are imported, so that its exit handler comes after all of theirs."""

    def __init__(self) -> None:
        self._code: int | None = None
        atexit.register(self._end_process)

    def leave(self, code: int) -> NoReturn:
        """Exit after the handlers have run or, if a thread is still busy, without waiting for it or for them."""
        self._code = int(code)
        if threading.active_count() > 1:
            deadline = threading.Timer(_SECONDS_FOR_THREADS, self._end_process)
            deadline.daemon = True
            atexit.register(deadline.cancel)  # which is the first handler to run, once the threads have ended
            try:
                deadline.start()
            except RuntimeError:  # there is no memory for one more thread
                self._end_process()
        sys.exit(self._code)

    def _end_process(self) -> None:
        if self._code is None:  # an exception is ending the program, and Python's own exit code should stand
            return
        with contextlib.suppress(OSError, AttributeError):
            sys.stderr.flush()
        os._exit(self._code)
