"""What is known while one question is estimated: the options, the counts, and the samples of each problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeVar

from bluemoon.model.expressions import Expression
from bluemoon.options import Settings
from bluemoon.support.monitor import Monitor

if TYPE_CHECKING:
    from distributed import Client

    from bluemoon.estimation.setup import Sampling

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Attempt(Generic[Outcome]):
    """What some work came to, and the `samplings` that it made on the way."""

    outcome: Outcome
    samplings: list[Sampling]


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
    stopped: bool = False  # by the time limit or by Ctrl-C
    rough_value: float = 0.0  # the best guess so far at the problem whose pilots are running
    _charged: set[object] = field(default_factory=set)

    @property
    def patient(self) -> bool:
        """Whether slow sampling should go on. Whoever sets a time limit has said when to give up."""
        return self.monitor.timeout is not None

    @property
    def is_done(self) -> bool:
        """Whether a problem that has samples is to get no more, however wide the interval."""
        return self.stopped or self.settings.samples is not None

    @property
    def has_weighted(self) -> bool:
        """Whether some problem has been sampled by importance sampling or by particles."""
        return any(sampling.setup.weighted for sampling in self.samplings)

    def key_for(self, *purpose: object) -> tuple[object, ...]:
        """Names a stream of random numbers, which differs with the seed, the problem and the `purpose`."""
        return self.seed, len(self.samplings), *purpose

    def attempt(self, work: Callable[[], Outcome]) -> Attempt[Outcome]:
        """Does some work whose samples may prove useless. They become part of the estimate only through `keep`.

        The steps count in any case.
        """
        kept = self.samplings
        self.samplings = list(kept)
        try:
            outcome = work()
            return Attempt(outcome, self.samplings[len(kept) :])
        finally:
            self.samplings = kept

    def keep(self, attempt: Attempt[Outcome]) -> Outcome:
        """Makes the attempt's samples part of the estimate, and returns its outcome."""
        self.samplings.extend(attempt.samplings)
        return attempt.outcome

    def charge_once(self, work: object, steps: int) -> None:
        """Counts the steps of shared work as if this estimate had done it, so that a seed always gives one count."""
        if work in self._charged:
            return
        self._charged.add(work)
        self.steps += steps
        self.scouted += steps

    def spend(self, steps: int) -> None:
        """Counts some steps, and gives the time limit and Ctrl-C their chance."""
        self.steps += steps
        self.monitor.tick(f"{self.steps:.1e} steps")
