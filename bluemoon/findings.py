"""What an engine has found. The user gets it as a `Result`, which can also display itself."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING

from bluemoon.errors import OptionError
from bluemoon.support.monitor import STAGES
from bluemoon.values import Interval, Route, Scalar, Sensitivity

if TYPE_CHECKING:
    from bluemoon.estimation.setup import Sampling
    from bluemoon.statistics.intervals import Estimate


@dataclass(frozen=True)
class Details:
    """What the terminal, the figures and validation need beyond the keys of the JSON."""

    estimate: Estimate | None = None
    point: float | None = None  # the estimated number, also where the value is a verdict on it
    initial_states: int = 1
    state_numbers: Sequence[int] = ()  # PRISM's, for the entries of the distribution
    region_sizes: Sequence[int] = ()  # of the rounds of a guided exploration
    region_bounds: Sequence[Interval] = ()
    at_limit: bool = False  # an exploration stopped for a reason that more time would not remove
    exact_bounds: Interval | None = None  # where validation found the exact value only to lie between these
    log: tuple[str, ...] = ()
    is_verdict: bool = False  # the value is true or false, if there is one
    samplings: list[Sampling] = field(default_factory=list)
    interrupted: bool = False  # by Ctrl-C
    label: str = ""  # of the options that the estimate was made with
    memo: dict[str, object] = field(default_factory=dict)  # what figures have worked out from the samplings

    @property
    def main(self) -> Sampling | None:
        """The sampling that stands for the estimate: by particles, weighted, or with the most splitting."""

        def rank(sampling: Sampling) -> tuple[bool, bool, float, bool]:
            setup = sampling.setup
            return not setup.is_learnt, not setup.weighted, setup.splitting.weights[-1], not sampling.tally.samples

        return min(self.samplings, key=rank, default=None)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"samplings": []}  # they hold the chain and machine code


class _Detailed:
    details: Details  # declared here since a field would turn up as a column of `pandas.DataFrame(results)`


@dataclass(frozen=True)
class Finding(_Detailed):
    property: str | None = None
    name: str | None = None
    constants: Mapping[str, Scalar] = field(default_factory=dict)
    value: Scalar | tuple[float, float] | None = None
    status: str = "ok"
    distribution: list[tuple[dict[str, Scalar], float]] | None = None
    truncated: float | None = None
    interval: Interval | None = None
    confidence: float | None = None
    converged: bool = False
    exact: Scalar | None = None
    method: str | None = None
    importance: str | None = None
    thresholds: list[tuple[float, int]] | None = None
    states: int | None = None
    transitions: int | None = None
    samples: int | None = None
    steps: int | None = None
    seed: int | None = None
    seconds: Mapping[str, float] = field(default_factory=lambda: dict.fromkeys(("total", *STAGES), 0.0), compare=False)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    routes: list[Route] | None = None
    sensitivity: list[Sensitivity] | None = None
    details: InitVar[Details] = Details()

    def __post_init__(self, details: Details) -> None:
        object.__setattr__(self, "details", details)

    def __float__(self) -> float:
        if isinstance(self.value, tuple):
            raise TypeError("this result is a range over several states; its ends are value[0] and value[1]")
        if self.value is None:
            return math.nan
        return float(self.value)

    def interval_at(self, confidence: float) -> Interval | None:
        """The interval at another confidence, from the same samples. Certain bounds stay as they are."""
        if not 0 < confidence < 1:
            raise OptionError(f"a confidence must lie between 0 and 1, not {confidence}")
        estimate = self.details.estimate
        if estimate and self.confidence:
            return estimate.interval(confidence)
        return self.interval
