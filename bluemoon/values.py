"""The values that models hold and that answers consist of."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

Scalar = bool | int | float


class Interval(NamedTuple):
    """The closed interval from `low` to `high`."""

    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


class _Entry(Mapping[str, Any]):
    """Its fields can also be read as in the JSON, by their names."""

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


@dataclass(frozen=True, eq=False)
class Route(_Entry):
    """One way in which the event comes about: its `share` of the value, a `summary`, and a typical `path`."""

    share: float
    summary: str
    path: list[dict[str, Scalar]]


@dataclass(frozen=True, eq=False)
class Sensitivity(_Entry):
    """1% more of the constant `name` gives `elasticity` per cent more of the value. None means that this is not known.

    The `interval` is None if the elasticity is exact to four digits.
    """

    name: str
    elasticity: float | None
    interval: Interval | None = None
