"""Standard output and standard error, and the signals that stop a run."""

from __future__ import annotations

import contextlib
import io
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

from bluemoon.errors import printable
from bluemoon.results import Result
from bluemoon.support.monitor import Progress, kind_of_warning

if TYPE_CHECKING:
    from bluemoon.cli.progress import ProgressBar

_SECONDS_TO_WIND_UP = 0.5  # after Ctrl-C. Work that still reports progress then cannot have noticed it
_COLOUR_CODES = {"Error": 31, "Warning": 33, "Note": 36}  # ANSI's red, yellow and cyan


class OutputFailed(Exception):
    """Standard output takes no more. The `reason` is None if it is not worth telling."""

    def __init__(self, reason: str | None) -> None:
        super().__init__(reason)
        self.reason = reason


class Console:
    """The terminal of one run. As a context, it also turns SIGINT and SIGTERM into a KeyboardInterrupt.

    It collects the `results`. With `json`, it prints them when the context ends, and `say` prints nothing before that.
    """

    def __init__(self, *, json: bool) -> None:
        self.json = json
        self.interrupted = False
        self.results: list[Result] = []
        self.wants_json_output = json  # the help and the like turn this off, since they have no results
        self._complaints: set[str] = set()
        self._bar: ProgressBar | None = None
        self._previous_handlers: dict[int, Any] = {}
        self._is_interruptible = True
        self._interrupted_at = 0.0

    def __enter__(self) -> Self:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous_handlers[number] = signal.signal(number, self._interrupt)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.finish()
        if self.wants_json_output and not failure:
            entries = ",\n".join(json.dumps(result.to_dict(), allow_nan=False) for result in self.results)
            self.write([f"[\n{entries}\n]\n"])
        for number, handler in self._previous_handlers.items():
            signal.signal(number, handler)

    def finish(self) -> None:
        """End the computing. From here on a signal is only noted, so that what is being written is written whole."""
        self._is_interruptible = False
        self._hide_progress()

    def say(self, lines: Iterable[str]) -> None:
        """Print lines for a human reader, unless standard output is kept for JSON."""
        if not self.json:
            self.write(f"{line}\n" for line in lines)

    def write(self, pieces: Iterable[str]) -> None:
        """Write text to standard output as it is."""
        self._hide_progress()
        if sys.stdout is None:
            raise OutputFailed("it is closed")
        try:
            sys.stdout.writelines(pieces)
            sys.stdout.flush()
        except BrokenPipeError:  # a reader that has seen enough, as `head` does, is no cause for complaint
            raise OutputFailed(reason=None) from None
        except OSError as error:
            raise OutputFailed(str(error.strerror).lower()) from None

    def complain(self, kind: str, message: str) -> None:
        """Write an "Error", a "Warning" or a "Note" to standard error, each text once."""
        if message in self._complaints:
            return
        self._complaints.add(message)
        self._hide_progress()
        title = f"{kind}:"
        if _takes_colour():
            title = f"\x1b[1;{_COLOUR_CODES[kind]}m{title}\x1b[0m"
        harmless = "\n".join(printable(line) for line in message.split("\n"))
        with contextlib.suppress(OSError, AttributeError):  # there is nowhere else to say it
            sys.stderr.write(f"{title} {harmless}\n")
            sys.stderr.flush()

    def progress(self, progress: Progress) -> None:
        """Show a computation's warning, or else its progress if someone is watching."""
        if progress.warning:
            self.complain(kind_of_warning(progress.warning), progress.warning)
        elif self.interrupted and time.monotonic() > self._interrupted_at + _SECONDS_TO_WIND_UP:
            raise KeyboardInterrupt  # the first was lost, as happens inside callbacks from compiled code
        elif _is_watched():
            from bluemoon.cli.progress import ProgressBar

            if not self._bar:
                self._bar = ProgressBar()
            self._bar.show(progress)

    def _interrupt(self, *_: object) -> None:
        """Handle a signal."""
        self.interrupted = True
        self._interrupted_at = time.monotonic()
        if self._is_interruptible:
            raise KeyboardInterrupt

    def _hide_progress(self) -> None:
        if self._bar:
            self._bar.hide()


def _is_watched() -> bool:
    """Whether standard error is a terminal."""
    return sys.stderr is not None and sys.stderr.isatty()


def _takes_colour() -> bool:
    return _is_watched() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
