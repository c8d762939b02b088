"""What a long computation reports while it runs, and how it is stopped."""

import math
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

STAGES = ("build", "importance", "thresholds", "simulation", "solve", "explanation", "compile")
SECONDS_BETWEEN_REPORTS = 0.1  # often enough for a progress bar to move smoothly


@dataclass(frozen=True)
class Progress:
    """A report on a running computation, as a `progress` callback receives it.

    The callback is called about ten times a second, and once for each warning. It may raise KeyboardInterrupt to stop
    the computation, as Ctrl-C does.

    Attributes
    ----------
    stage : str
        What is being done. It is a key of `Result.seconds`, such as ``"build"`` or ``"simulation"``, or empty between
        stages.
    detail : str
        A few words for people on how far the stage has come. They may be empty.
    fraction : float or None
        The share of this stage that is done, from 0 to 1, or None if that is not known.
    seconds_left : float or None
        The time that the rest of this stage would take at its speed so far, or None if that is not known.
    warning : str or None
        The text of a warning that has just arisen, or None in an ordinary report.

    Examples
    --------
    Print warnings as they arise, rather than read them from the result at the end:

    >>> def show(progress):
    ...     if progress.warning:
    ...         print(progress.warning)
    >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
    >>> model.solve("P=? [ F x=4 ]", progress=show).value
    0.25
    """

    stage: str
    detail: str
    fraction: float | None = None
    seconds_left: float | None = None
    warning: str | None = None


class Remark(str):
    """A warning that tells of a choice rather than of something wrong, and is shown as a note."""

    __slots__ = ()


class SlowSolving(str):
    """A warning that a solution will take long. The command line adds what to type for an estimate."""

    __slots__ = ()

    @classmethod
    def because(cls, sign: str) -> "SlowSolving":
        """Make the warning from the words for a `sign` of slowness."""
        return cls(f"{sign}; an estimate may be far quicker")


def kind_of_warning(warning: str) -> str:
    """Return the word that heads a warning where it is shown."""
    if isinstance(warning, Remark):
        return "Note"
    return "Warning"


class OutOfTime(Exception):
    """The time limit has passed. This never leaves the library."""


class _Stopwatch(NamedTuple):
    """The `seconds` counted so far, and since when more are being added, if they are."""

    seconds: float
    running_since: float | None


class _Compiling:
    """The time that this process has spent on compiling kernels, which happens once for each installation.

    Only one thread compiles at a time, and its calls may nest.
    """

    def __init__(self) -> None:
        self.monitors = weakref.WeakSet[Monitor]()  # those that are in a stage
        self.progress = Progress("compile", "on first use only")
        self._depth = 0
        self._stopwatch = _Stopwatch(0.0, running_since=None)  # is replaced whole, since other threads read it

    @property
    def seconds(self) -> float:
        counted, running_since = self._stopwatch
        if running_since is None:
            return counted
        return counted + time.monotonic() - running_since

    @property
    def is_running(self) -> bool:
        return self._depth > 0

    def start(self) -> None:
        """Begin to count, and tell the monitors, unless this call is nested in another."""
        self._depth += 1
        if self._depth == 1:
            self._stopwatch = _Stopwatch(self.seconds, running_since=time.monotonic())
            self.announce()

    def announce(self) -> None:
        for monitor in list(self.monitors):
            monitor.announce_compiling()

    def stop(self) -> None:
        """Cease to count, if this ends the outermost call."""
        self._depth -= 1
        if self._depth == 0:
            self._stopwatch = _Stopwatch(self.seconds, running_since=None)


def _now() -> float:
    """Return a time in seconds that stands still during compiling, which so counts against no time limit."""
    return time.monotonic() - COMPILING.seconds


class Monitor:
    """Keeps the time limit, the times of the stages, the warnings and the log of one computation.

    Loops call `tick` every few milliseconds. It raises OutOfTime, and lets a KeyboardInterrupt through. `jobs` is the
    number of threads that the solver may use.
    """

    def __init__(
        self, timeout: float | None = None, progress: Callable[[Progress], object] | None = None, jobs: int = 1
    ) -> None:
        self.started = _now()
        self.timeout = timeout
        self.jobs = jobs
        self.seconds: defaultdict[str, float] = defaultdict(float)  # by stage
        self.warnings: list[str] = []
        self.log: list[str] = []
        self.interrupted = False  # by Ctrl-C
        self._compiled_before = COMPILING.seconds
        self._thread = threading.get_ident()
        self._held_warnings: list[str] | None = None
        self._deadline = math.inf if timeout is None else self.started + timeout
        self._progress = progress
        self._last_report = self.started
        self._stage = ""
        self._stage_started = self.started

    @property
    def elapsed(self) -> float:
        """The seconds since the start, compiling included."""
        return _now() - self.started + self._seconds_compiling

    @property
    def times(self) -> dict[str, float]:
        """The seconds in all, and in each stage."""
        self.seconds["compile"] = self._seconds_compiling
        return {"total": self.elapsed} | {stage: self.seconds[stage] for stage in STAGES}

    @property
    def _seconds_compiling(self) -> float:
        return COMPILING.seconds - self._compiled_before

    def announce_compiling(self) -> None:
        """Report that a kernel is being compiled, if it is this monitor's own thread that does so."""
        if self._progress and threading.get_ident() == self._thread:
            self._progress(COMPILING.progress)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the time of this block towards `name`, and not towards an enclosing stage."""
        outer = self._stage
        self._switch_to(name)
        try:
            yield
        finally:
            self._switch_to(outer)

    def tick(self, detail: str = "", fraction: float | None = None) -> None:
        """Raise OutOfTime if the time limit has passed, and report progress if a report is due.

        `fraction` is the share of the current stage that is done.
        """
        now = _now()
        if now > self._deadline:
            raise OutOfTime
        if COMPILING.is_running:  # on another thread
            self.announce_compiling()
        elif self._progress and now - self._last_report > SECONDS_BETWEEN_REPORTS:
            self._last_report = now
            self._progress(self._report(detail, fraction, seconds_spent=now - self._stage_started))

    def stopped_by(self, reason: BaseException) -> str:
        """Note that a time limit or Ctrl-C has broken something off, and return the words for it."""
        if isinstance(reason, KeyboardInterrupt):
            self.interrupted = True
        if isinstance(reason, OutOfTime):
            return "out of time"
        return "interrupted"

    def allow(self, seconds: float) -> None:
        """Set the time limit anew, to so many seconds from now."""
        self._deadline = _now() + seconds

    def warn(self, message: str) -> None:
        """Keep, log and report a warning, unless it was given before or warnings are being held."""
        if self._held_warnings is not None:
            self._held_warnings.append(message)
        elif message not in self.warnings:
            self.warnings.append(message)
            self.note(f"warning: {message}")
            if self._progress:
                self._progress(Progress(self._stage, "", warning=message))

    @contextmanager
    def holding_warnings(self) -> Iterator[list[str]]:
        """Hold back the warnings of the block, and collect them in the list that this yields."""
        outer = self._held_warnings
        self._held_warnings = []
        try:
            yield self._held_warnings
        finally:
            self._held_warnings = outer

    def note(self, message: str) -> None:
        """Add a line to the log."""
        self.log.append(f"{self.elapsed:8.3f} s  {message}")

    def _report(self, detail: str, fraction: float | None, seconds_spent: float) -> Progress:
        """Describe the current stage. A `fraction` above 1 shows that its length was misjudged."""
        if fraction is None:
            return Progress(self._stage, detail)
        seconds_left = None
        if fraction != 0 and fraction <= 1:
            seconds_left = seconds_spent * (1 - fraction) / fraction
        return Progress(self._stage, detail, fraction=min(fraction, 1.0), seconds_left=seconds_left)

    def _switch_to(self, stage: str) -> None:
        """Book the time of the current stage, and begin another. The empty name stands for none."""
        now = _now()
        if stage:
            COMPILING.monitors.add(self)
        else:
            COMPILING.monitors.discard(self)
        self.seconds[self._stage] += now - self._stage_started
        self._stage = stage
        self._stage_started = now


class Aside(Monitor):
    """A monitor for work on another thread.

    It only passes its ticks on, and keeps its `notes` for whoever uses that work.
    """

    def __init__(self, tick: Callable[[], None], jobs: int) -> None:
        super().__init__(jobs=jobs)
        self._pass_on = tick
        self.notes = list[str]()

    def tick(self, detail: str = "", fraction: float | None = None) -> None:
        self._pass_on()

    def note(self, message: str) -> None:
        self.notes.append(message)


COMPILING = _Compiling()
