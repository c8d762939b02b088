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

_SECONDS_TO_WIND_UP = 0.5


class OutputFailed(Exception):
    """Standard output takes no more. The argument is the reason, if it is worth telling."""


class Console:
    """With `json`, results are collected and nothing else reaches standard output."""

    def __init__(self, json: bool) -> None:
        self.json = json
        self.interrupted = False
        self.results: list[Result] = []
        self.wants_json_output = json
        self._said: set[str] = set()
        self._bar: ProgressBar | None = None
        self._handlers: dict[int, Any] = {}
        self._listening = True
        self._interrupted_at = 0.0

    def __enter__(self) -> Self:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        if threading.current_thread() is threading.main_thread():
            self._handlers = {
                number: signal.signal(number, self._interrupt) for number in (signal.SIGINT, signal.SIGTERM)
            }
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.finish()
        if self.wants_json_output and not failure:
            entries = ",\n".join(json.dumps(result.to_dict(), allow_nan=False) for result in self.results)
            self.write([f"[\n{entries}\n]\n"])
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def finish(self) -> None:
        """From here on a signal is only noted, so that what is being written is written whole."""
        self._listening = False
        self._clear()

    def say(self, lines: Iterable[str]) -> None:
        if not self.json:
            self.write(f"{line}\n" for line in lines)

    def write(self, pieces: Iterable[str]) -> None:
        self._clear()
        if sys.stdout is None:
            raise OutputFailed("it is closed")
        try:
            sys.stdout.writelines(pieces)
            sys.stdout.flush()
        except OSError as error:
            # A reader that has seen enough, as `head` does, is no cause for complaint.
            raise OutputFailed("" if isinstance(error, BrokenPipeError) else str(error.strerror).lower()) from None

    def complain(self, kind: str, message: str) -> None:
        """Write an Error, a Warning or a Note, each text once."""
        if message not in self._said:
            self._said.add(message)
            self._clear()
            colour = {"Error": 31, "Warning": 33}.get(kind, 36)
            title = f"\x1b[1;{colour}m{kind}:\x1b[0m" if _takes_colour() else f"{kind}:"
            with contextlib.suppress(OSError, AttributeError):  # there is nowhere else to say it
                sys.stderr.write(title + " " + "\n".join(map(printable, message.split("\n"))) + "\n")
                sys.stderr.flush()

    def progress(self, progress: Progress) -> None:
        if progress.warning:
            self.complain(kind_of_warning(progress.warning), progress.warning)
        elif self.interrupted and time.monotonic() > self._interrupted_at + _SECONDS_TO_WIND_UP:
            raise KeyboardInterrupt  # the first was lost, as happens inside callbacks from compiled code
        elif _is_watched():
            from bluemoon.cli.progress import ProgressBar

            self._bar = self._bar or ProgressBar()
            self._bar.show(progress)

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
        self._interrupted_at = time.monotonic()
        if self._listening:
            raise KeyboardInterrupt

    def _clear(self) -> None:
        if self._bar:
            self._bar.hide()


def _is_watched() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _takes_colour() -> bool:
    return _is_watched() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
