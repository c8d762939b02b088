"""What goes back to the user. Pickled results name this module, so it keeps its place."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from bluemoon import options
from bluemoon.errors import PropertyError
from bluemoon.findings import Details, Finding
from bluemoon.values import Interval as Interval

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOT_FLAT = ("constants", "distribution", "interval", "thresholds", "seconds", "warnings", "routes", "sensitivity")


class Background:
    """Where the first release pickled a result's details."""


@dataclass(frozen=True)
class Result(Finding):
    """The answer to one query. The fields are the keys of the command line's JSON, and None where they do not apply.

    `status` is `ok`, `stopped`, `not_seen`, `undecided`, `lower_bound`, `underflow` or `error`. An `interval` without a
    `confidence` holds certain bounds. `float(result)` is the value, or NaN if there is none.
    """

    def __bool__(self) -> bool:
        """A verdict is as true as its value, so that `assert model.solve("P>0.5 [...]")` means what it says."""
        if self.value is None and (self.details.is_verdict or self.status == "undecided"):
            raise PropertyError(f"this result has no verdict, since its status is '{self.status}'")
        return self.value is not False

    def importance_vector(self) -> np.ndarray:
        """The importance that this estimate gave to each state of `Model.chain()`. `thresholds` refers to these values.

        >>> bluemoon.load(bluemoon.examples()["five_states"]).estimate(strategy="bfs", seed=1).importance_vector()
        array([0., 1., 0., 2., 3.])
        """
        main = self.details.main
        if not main or not (simulator := main.setup.on_chain):
            raise PropertyError("only an estimate made on an explicit chain, in this process, has an importance vector")
        if any(variable.is_frozen for variable in simulator.passage.chain.model.variables):
            raise PropertyError("this estimate left variables out; for the whole chain, name the engine 'explicit'")
        return simulator.importance.values[: simulator.passage.chain.size].copy()

    def figure(self, name: str | None = None, *, ax: Axes | None = None) -> Figure:
        """A matplotlib figure of this result, which is drawn into `ax` if that is given. See `bluemoon.figure`."""
        return _figure([self], name, ax)

    def _repr_html_(self) -> str:
        return _fragment([self])

    def to_row(self) -> dict[str, object]:
        """The result as a flat row for a table: each constant is a column, and the interval is `low` and `high`.

        >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
        >>> row = model.solve("P=? [ F x=4 ]").to_row()
        >>> row["p"], row["value"], row["status"]
        (0.5, 0.25, 'ok')
        """
        row = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _NOT_FLAT}
        low, high = self.interval or (None, None)
        row |= {"low": low, "high": high, "seconds": self.seconds["total"]}
        return {f"const_{name}" if name in row else name: value for name, value in self.constants.items()} | row

    def to_dict(self) -> dict[str, object]:
        """The result as strict JSON data: infinities and NaN become strings."""
        return {item.name: _json_data(getattr(self, item.name)) for item in fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        old = {name: item for name, item in vars(state.pop("_background", Background())).items() if name != "story"}
        vars(self).update({"details": Details(**old)} | state)


class Repetitions(list[Result]):
    """Independent estimates of one value. It is a list, which a notebook shows as a summary of them all."""

    def figure(self, name: str | None = None, *, ax: Axes | None = None) -> Figure:
        """A matplotlib figure of these results: by default, their intervals side by side."""
        return _figure(self, name, ax)

    def _repr_html_(self) -> str | None:
        return _fragment(self) if self else None


def repeated(estimate: Callable[[int], Finding], seed: object, repeat: object) -> Result | Repetitions:
    """Ctrl-C ends the repetitions too, and leaves those so far."""
    first = options.seed_of(seed)
    results = Repetitions()
    if repeat is None:
        return result_of(estimate(first))
    for number in range(options.whole_number(repeat, "repeat", 1, options.MOST_REPETITIONS)):
        results.append(result := result_of(estimate(first + number)))
        if result.details.interrupted:
            break
    return results


def _figure(results: Sequence[Result], name: str | None, axes: Axes | None) -> Figure:
    from bluemoon.report.drawings import figure_of

    return figure_of(results, name, axes)


def _fragment(results: Sequence[Result]) -> str:
    from bluemoon.report.summary import fragment

    return fragment(results)


def result_of(finding: Finding) -> Result:
    return Result(**vars(finding))


def _json_data(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        if math.isnan(value):
            return "NaN"
        if value > 0:
            return "Infinity"
        return "-Infinity"
    if isinstance(value, Mapping):
        return {key: _json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_data(item) for item in value]
    return value
