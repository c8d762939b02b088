"""What an engine has found. The user gets it as a `Result`, which can also display itself."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from bluemoon.errors import OptionError
from bluemoon.support.monitor import STAGES
from bluemoon.values import EventImportance, Interval, Route, Scalar, Sensitivity

if TYPE_CHECKING:
    from bluemoon.chains.chain import ExplicitChain
    from bluemoon.estimation.setup import Sampling
    from bluemoon.model.expressions import Expression
    from bluemoon.model.fault_tree import TreeGate
    from bluemoon.statistics.intervals import Estimate

Status = Literal["ok", "stopped", "not_seen", "undecided", "lower_bound", "underflow", "error"]


LARGEST_GRAPH = 40  # states, beyond which the discs and arrows of a drawing would hide each other


class SmallChain(NamedTuple):
    """A chain that can be drawn as a graph, and the property that was asked of it, if any."""

    chain: ExplicitChain
    expression: Expression | None


class TreeStory(NamedTuple):
    """A fault tree's `top`, `gates` and `triggers`, and the `moment` that its explanation is about, in words."""

    top: str
    gates: Mapping[str, TreeGate]
    triggers: Mapping[str, list[str]]
    moment: str


class PartCounts(NamedTuple):
    """The `number` of a model's independent parts, and the states of the `largest`."""

    number: int
    largest: int


@dataclass(frozen=True)
class Details:
    """What the terminal, the figures and validation need beyond the keys of the JSON."""

    estimate: Estimate | None = None  # from which an interval at any confidence follows
    point: float | None = None  # the estimated number, also where the value is a verdict on it
    initial_states: int = 1  # how many the chain has
    state_numbers: Sequence[int] = ()  # PRISM's, for the entries of the distribution
    region_sizes: Sequence[int] = ()  # of the rounds of a guided exploration
    region_bounds: Sequence[Interval] = ()  # on the value, after each of those rounds
    at_limit: bool = False  # an exploration stopped for a reason that more time would not remove
    exact_bounds: Interval | None = None  # where validation found the exact value only to lie between these
    log: tuple[str, ...] = ()  # the lines that techlog writes
    is_verdict: bool = False  # the value is true or false, if there is one
    samplings: list[Sampling] = field(default_factory=list)  # one for each problem of an estimate
    interrupted: bool = False  # by Ctrl-C
    label: str = ""  # of the options that the estimate was made with
    small_chain: SmallChain | None = None  # to draw
    time: float | None = None  # of a distribution, unless that is the steady state
    parts: PartCounts | None = None  # that the modular engine has joined
    tree: TreeStory | None = None  # of an explained fault tree
    memo: dict[str, object] = field(default_factory=dict)  # what figures have worked out from the samplings

    @property
    def strategy(self) -> str:
        """The strategy that was asked for, with which `Settings.label` begins. It is empty for an exact value."""
        return self.label.partition(",")[0]

    @property
    def main(self) -> Sampling | None:
        """The sampling that stands for the estimate in figures, if there is any."""
        return max(self.samplings, key=_prominence, default=None)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"samplings": [], "small_chain": None}  # they hold the chain and machine code


def _prominence(sampling: Sampling) -> tuple[bool, bool, float, bool]:
    """A key that ranks particles highest, then importance sampling, then the most splitting, then having samples."""
    setup = sampling.setup
    weight_at_top_level = setup.splitting.weights[-1]
    has_samples = sampling.tally.samples > 0
    return setup.is_learnt, setup.weighted, -weight_at_top_level, has_samples


def _no_seconds() -> dict[str, float]:
    return dict.fromkeys(("total", *STAGES), 0.0)


class _Detailed:
    """Gives a finding an attribute that is no field of its dataclass."""

    details: Details  # declared here since a field would turn up as a column of `pandas.DataFrame(results)`


@dataclass(frozen=True)
class Finding(_Detailed):
    """The answer to one query, as the engines pass it around. `Result` describes each field."""

    property: str | None = None
    name: str | None = None
    constants: Mapping[str, Scalar] = field(default_factory=dict)
    value: Scalar | tuple[float, float] | None = None
    status: Status = "ok"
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
    seconds: Mapping[str, float] = field(default_factory=_no_seconds, compare=False)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    routes: list[Route] | None = None
    sensitivity: list[Sensitivity] | None = None
    details: InitVar[Details] = Details()
    events: list[EventImportance] | None = None

    def __post_init__(self, details: Details) -> None:
        object.__setattr__(self, "details", details)

    def __float__(self) -> float:
        if isinstance(self.value, tuple):
            raise TypeError("this result is a range over several states; its ends are value[0] and value[1]")
        if self.value is None:
            return math.nan
        return float(self.value)

    def interval_at(self, confidence: float) -> Interval | None:
        """Give the interval at another confidence, from the same samples.

        Parameters
        ----------
        confidence : float
            A number between 0 and 1, such as 0.99.

        Returns
        -------
        Interval or None
            The new interval. Bounds that are certain stay as they are, and a result without an interval gives None.

        Raises
        ------
        OptionError
            If the confidence does not lie between 0 and 1.

        Examples
        --------
        >>> result = bluemoon.load(bluemoon.examples()["five_states"]).estimate(confidence=0.95, seed=1)
        >>> result.interval_at(0.99).high > result.interval.high
        True
        """
        if not 0 < confidence < 1:
            raise OptionError(f"a confidence must lie between 0 and 1, not {confidence}")
        estimate = self.details.estimate
        if estimate and self.confidence:
            return estimate.interval(confidence)
        return self.interval
