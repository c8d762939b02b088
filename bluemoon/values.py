"""The values that models hold and that answers consist of."""

from typing import NamedTuple

Scalar = bool | int | float


class Interval(NamedTuple):
    """The closed interval from `low` to `high`."""

    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high
