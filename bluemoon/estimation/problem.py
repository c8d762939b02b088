"""What the estimator needs to know of one mean or ratio to estimate, and of the run that it is part of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from bluemoon.estimation.batches import Sampler
from bluemoon.estimation.foresight import BlindSpot, Foresight
from bluemoon.estimation.intervals import Estimate, Form
from bluemoon.estimation.tally import Tally
from bluemoon.monitor import Monitor
from bluemoon.options import Settings
from bluemoon.simulation.restart import Splitting
from bluemoon.simulation.thresholds import Ladder
from bluemoon.simulation.walker import Course
from bluemoon.simulation.weighted import WeightedCourse


@dataclass
class Part:
    """How one problem was estimated. `history` holds the steps spent and the estimate, from time to time."""

    strategy: str
    course: Course
    splitting: Splitting
    ladder: Ladder | None
    form: Form
    samples: int = 0
    weighted: bool = False
    steps: int = 0  # pilots aside
    tally: Tally = field(default_factory=Tally)
    history: list[tuple[int, Estimate]] = field(default_factory=list)


def main_of(parts: Sequence[Part]) -> Part:
    """The one that stands for the whole estimate: a weighted one, or else that with the most splitting."""
    return min(parts, key=lambda part: (not part.weighted, part.splitting.weights[-1]))


@dataclass
class Run:
    """One estimate of one query, which may take several problems."""

    settings: Settings
    seed: int
    monitor: Monitor
    patient: bool  # the user has set a time limit, and so has said when to give up
    client: Any = None  # of a Dask cluster
    steps: int = 0
    parts: list[Part] = field(default_factory=list)
    stopped: bool = False
    _charged: set[object] = field(default_factory=set)

    def charge_once(self, work: object, steps: int) -> None:
        """Count the steps of shared work as if this run had done it, so that a seed gives the same count every time."""
        if work not in self._charged:
            self._charged.add(work)
            self.steps += steps

    def spend(self, steps: int) -> None:
        self.steps += steps
        self.monitor.tick(f"{self.steps:.1e} steps")


class Problem(Protocol):
    @property
    def form(self) -> Form: ...

    @property
    def ceiling(self) -> float: ...

    @property
    def even_gains(self) -> bool:
        """Whether hits differ in weight only through splitting."""

    @property
    def automatic(self) -> tuple[str, ...]:
        """The strategies that `auto` tries, in order."""

    def course(self, strategy: str, run: Run) -> Course: ...

    def foresight(self, run: Run) -> Foresight | None:
        """None if the problem has neither a chain nor a sketch."""

    def weighted(self, run: Run) -> tuple[WeightedCourse, Course, str]:
        """The course for weighted sampling, one that shows it in figures, and the name of its importance."""

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, run: Run) -> BlindSpot:
        """The share of the answer that comes through moves each of which adds more than `heavy` mean runs."""
