"""What a long computation reports while it runs, and how it is stopped."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

STAGES = ("build", "importance", "thresholds", "simulation", "solve")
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


class OutOfTime(Exception):
    """The time limit has passed. This never leaves the library."""


class Monitor:
    """Loops call `tick` every few milliseconds. It raises OutOfTime, and lets a KeyboardInterrupt through.

    `jobs` is the number of threads that the solver may use.
    """

    def __init__(
        self, timeout: float | None = None, progress: Callable[[Progress], object] | None = None, jobs: int = 1
    ) -> None:
        self.started, self.timeout, self.jobs = time.monotonic(), timeout, jobs
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.warnings: list[str] = []
        self.log: list[str] = []
        self._deadline = self.started + (math.inf if timeout is None else timeout)
        self._progress = progress
        self._stage, self._stage_started, self._reported = "", self.started, self.started

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the time of this block towards `name`, and not towards an enclosing stage."""
        outer = self._enter(name)
        try:
            yield
        finally:
            self._enter(outer)

    def tick(self, detail: str = "", fraction: float | None = None) -> None:
        now = time.monotonic()
        if now > self._deadline:
            raise OutOfTime
        if self._progress and now - self._reported > _SECONDS_BETWEEN_REPORTS:
            self._reported = now
            left = (now - self._stage_started) * (1 - fraction) / fraction if fraction and fraction <= 1 else None
            self._progress(Progress(self._stage, detail, fraction and min(fraction, 1.0), left))

    def allow(self, seconds: float) -> None:
        """Set the time limit anew."""
        self._deadline = time.monotonic() + seconds

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.note(f"warning: {message}")
            if self._progress:
                self._progress(Progress(self._stage, "", warning=message))

    def note(self, message: str) -> None:
        self.log.append(f"{self.elapsed:8.3f} s  {message}")

    def _enter(self, name: str) -> str:
        now, left = time.monotonic(), self._stage
        self.seconds[left] += now - self._stage_started
        self._stage, self._stage_started = name, now
        return left
