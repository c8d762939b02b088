"""What is known while one question is estimated: the options, the counts, and the samples of each problem."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from bluemoon.model.expressions import Expression
from bluemoon.options import Settings
from bluemoon.support.monitor import Monitor

if TYPE_CHECKING:
    from distributed import Client

    from bluemoon.estimation.setup import Sampling


@dataclass
class Context:
    """One estimate of one question, which may take several problems."""

    settings: Settings
    seed: int
    monitor: Monitor
    ifun: Expression | None = None
    client: Client | None = None
    steps: int = 0
    scouted: int = 0  # of those steps, the ones that looked at every move
    samplings: list[Sampling] = field(default_factory=list)
    stopped: bool = False
    rough_value: float = 0.0  # the best guess so far at the problem whose pilots are running
    _charged: set[object] = field(default_factory=set)

    @property
    def patient(self) -> bool:
        """Whoever sets a time limit has said when to give up."""
        return self.monitor.timeout is not None

    @property
    def is_done(self) -> bool:
        """Whether a problem that has samples is to get no more, however wide the interval."""
        return self.stopped or self.settings.samples is not None

    @property
    def has_weighted(self) -> bool:
        return any(sampling.setup.weighted for sampling in self.samplings)

    def charge_once(self, work: object, steps: int) -> None:
        """Count the steps of shared work as if this estimate had done it, so that a seed always gives one count."""
        if work not in self._charged:
            self._charged.add(work)
            self.steps, self.scouted = self.steps + steps, self.scouted + steps

    def spend(self, steps: int) -> None:
        self.steps += steps
        self.monitor.tick(f"{self.steps:.1e} steps")
