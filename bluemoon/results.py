"""What goes back to the user."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from bluemoon.errors import OptionError

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

Scalar = bool | int | float
STAGES = ("build", "importance", "thresholds", "simulation", "solve")
_NOT_FLAT = ("constants", "distribution", "interval", "thresholds", "seconds", "warnings")


class Interval(NamedTuple):
    """The closed interval from `low` to `high`."""

    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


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


class Uncertain(Protocol):
    def interval(self, confidence: float) -> Interval: ...


@dataclass
class Background:
    """What a result knows beyond its public fields."""

    estimate: Uncertain | None = None
    point: float | None = None  # the estimated number, also where the value is a verdict on it
    initial_states: int = 1
    state_numbers: Sequence[int] = ()  # PRISM's, for the entries of the distribution
    region_sizes: Sequence[int] = ()  # of the rounds of a guided exploration
    at_limit: bool = False  # an exploration stopped for a reason that more time would not remove
    exact_bounds: Interval | None = None  # where validation found the exact value only to lie between these
    log: tuple[str, ...] = ()
    story: Any = None  # how it was found, for figures

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"story": None}  # that holds the chain and machine code


@dataclass(frozen=True)
class Result:
    """The answer to one query. The fields are the keys of the command line's JSON, and None where they do not apply.

    `status` is `ok`, `stopped`, `not_seen`, `undecided`, `lower_bound`, `underflow` or `error`. An `interval` without a
    `confidence` holds certain bounds. `float(result)` is the value, or NaN if there is none.
    """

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

    def __float__(self) -> float:
        if isinstance(self.value, tuple):
            raise TypeError("this result is a range over several states; its ends are value[0] and value[1]")
        return math.nan if self.value is None else float(self.value)

    def interval_at(self, confidence: float) -> Interval | None:
        """The interval at another confidence, from the same samples. Certain bounds stay as they are."""
        if not 0 < confidence < 1:
            raise OptionError(f"a confidence must lie between 0 and 1, not {confidence}")
        estimate = background_of(self).estimate
        return estimate.interval(confidence) if estimate and self.confidence else self.interval

    def importance_vector(self) -> np.ndarray:
        """The importance that this estimate gave to each state of `Model.chain()`. `thresholds` refers to these values.

        >>> bluemoon.load(bluemoon.examples()["five_states"]).estimate(strategy="bfs", seed=1).importance_vector()
        array([0., 1., 0., 2., 3.])
        """
        from bluemoon.report.story import importance_vector

        return importance_vector(self)

    def figure(self, name: str | None = None) -> Figure:
        """A matplotlib figure of this estimate: "tree" (the default), "convergence", "chain" or "thresholds"."""
        from bluemoon.report.drawings import figure_of

        return figure_of([self], name)

    def _repr_html_(self) -> str:
        from bluemoon.report.page import fragment

        return fragment(self)

    def to_row(self) -> dict[str, Any]:
        """The result as a flat row for a table: each constant is a column, and the interval is `low` and `high`.

        >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
        >>> row = model.solve("P=? [ F x=4 ]").to_row()
        >>> row["p"], row["value"], row["status"]
        (0.5, 0.25, 'ok')
        """
        row = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _NOT_FLAT}
        row |= dict(zip(("low", "high"), self.interval or (None, None), strict=True)) | {
            "seconds": self.seconds["total"]
        }
        return {f"const_{name}" if name in row else name: value for name, value in self.constants.items()} | row

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data: infinities and NaN become strings."""
        return {item.name: _json_data(getattr(self, item.name)) for item in fields(self)}


def background_of(result: Result) -> Background:
    """It is kept outside the fields, so that it reaches neither JSON nor a DataFrame."""
    background: Background = vars(result).setdefault("_background", Background())
    return background


def changed(result: Result, **changes: Any) -> Result:
    """A copy with other fields, and the same background."""
    copy = replace(result, **changes)
    vars(background_of(copy)).update(vars(background_of(result)))
    return copy


def _json_data(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, Mapping):
        return {key: _json_data(item) for key, item in value.items()}
    return [_json_data(item) for item in value] if isinstance(value, list | tuple) else value
