"""What a long computation reports while it runs, and how it is stopped."""

import math
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

STAGES = ("build", "importance", "thresholds", "simulation", "solve", "explanation", "compile")
_SECONDS_BETWEEN_REPORTS = 0.1


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives, about ten times a second and once for each `warning`.

    `stage` is a key of `Result.seconds`. `fraction` and `seconds_left` refer to that stage, and are None if unknown.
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
        return cls(f"{sign}; an estimate may be far quicker")


def kind_of_warning(warning: str) -> str:
    if isinstance(warning, Remark):
        return "Note"
    return "Warning"


class OutOfTime(Exception):
    """The time limit has passed. This never leaves the library."""


class _Compiling:
    """The time that this process has spent on compiling kernels, which happens once for each installation.

    Only one thread compiles at a time, and its calls may nest.
    """

    def __init__(self) -> None:
        self.monitors = weakref.WeakSet[Monitor]()  # those that are in a stage
        self._depth = 0
        self._state: tuple[float, float | None] = 0.0, None  # the seconds so far, and since when more are being added

    @property
    def seconds(self) -> float:
        spent, since = self._state
        if since is None:
            return spent
        return spent + time.monotonic() - since

    def start(self) -> None:
        self._depth += 1
        if self._depth == 1:
            self._state = self.seconds, time.monotonic()
            for monitor in list(self.monitors):
                monitor.announce_compiling()

    def stop(self) -> None:
        self._depth -= 1
        if not self._depth:
            self._state = self.seconds, None


def _now() -> float:
    """A clock that stands still during compiling."""
    return time.monotonic() - COMPILING.seconds


class Monitor:
    """Loops call `tick` every few milliseconds. It raises OutOfTime, and lets a KeyboardInterrupt through.

    `jobs` is the number of threads that the solver may use.
    """

    def __init__(
        self, timeout: float | None = None, progress: Callable[[Progress], object] | None = None, jobs: int = 1
    ) -> None:
        self.started = _now()
        self.timeout = timeout
        self.jobs = jobs
        self._compiled_before = COMPILING.seconds
        self._thread = threading.get_ident()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.warnings: list[str] = []
        self.log: list[str] = []
        self.interrupted = False
        self._held: list[str] | None = None
        self._deadline = self.started + (math.inf if timeout is None else timeout)
        self._progress = progress
        self._stage, self._stage_started, self._reported = "", self.started, self.started

    @property
    def elapsed(self) -> float:
        return _now() - self.started + self._compiling

    @property
    def times(self) -> dict[str, float]:
        """The seconds in all, and in each stage."""
        self.seconds["compile"] = self._compiling
        return {"total": self.elapsed} | {stage: self.seconds[stage] for stage in STAGES}

    @property
    def _compiling(self) -> float:
        return COMPILING.seconds - self._compiled_before

    def announce_compiling(self) -> None:
        if self._progress and threading.get_ident() == self._thread:
            self._progress(Progress("compile", "on first use only"))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the time of this block towards `name`, and not towards an enclosing stage."""
        outer = self._enter(name)
        try:
            yield
        finally:
            self._enter(outer)

    def tick(self, detail: str = "", fraction: float | None = None) -> None:
        now = _now()
        if now > self._deadline:
            raise OutOfTime
        if self._progress and now - self._reported > _SECONDS_BETWEEN_REPORTS:
            self._reported = now
            if fraction and fraction <= 1:
                left = (now - self._stage_started) * (1 - fraction) / fraction
            else:
                left = None
            self._progress(Progress(self._stage, detail, fraction and min(fraction, 1.0), left))

    def stopped_by(self, reason: BaseException) -> str:
        """Note that a time limit or Ctrl-C has broken something off, and return the words for it."""
        self.interrupted |= isinstance(reason, KeyboardInterrupt)
        if isinstance(reason, OutOfTime):
            return "out of time"
        return "interrupted"

    def allow(self, seconds: float) -> None:
        """Set the time limit anew."""
        self._deadline = _now() + seconds

    def warn(self, message: str) -> None:
        if self._held is not None:
            self._held.append(message)
        elif message not in self.warnings:
            self.warnings.append(message)
            self.note(f"warning: {message}")
            if self._progress:
                self._progress(Progress(self._stage, "", warning=message))

    @contextmanager
    def holding_warnings(self) -> Iterator[list[str]]:
        """The block's warnings go into this list instead."""
        outer = self._held
        self._held = []
        try:
            yield self._held
        finally:
            self._held = outer

    def note(self, message: str) -> None:
        self.log.append(f"{self.elapsed:8.3f} s  {message}")

    def _enter(self, name: str) -> str:
        now = _now()
        left = self._stage
        (COMPILING.monitors.add if name else COMPILING.monitors.discard)(self)
        self.seconds[left] += now - self._stage_started
        self._stage = name
        self._stage_started = now
        return left


class Aside(Monitor):
    """For work on another thread. It only passes its ticks on, and keeps its notes for whoever uses that work."""

    def __init__(self, tick: Callable[[], None], jobs: int) -> None:
        super().__init__(jobs=jobs)
        self._pass_on = tick
        self.notes = list[str]()

    def tick(self, detail: str = "", fraction: float | None = None) -> None:
        self._pass_on()

    def note(self, message: str) -> None:
        self.notes.append(message)


COMPILING = _Compiling()
