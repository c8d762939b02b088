"""Sums over samples, from which means and variances follow."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Tally:
    """Each sample has a rare and a common gain. The `samples` were added up in `rows`, equally many in each.

    Both are kept in `units` of their largest value, since the square of 1e-200 is 0.
    """

    rows: int = 0
    samples: int = 0
    hits: int = 0
    units: np.ndarray = field(default_factory=lambda: np.zeros(2))
    sums: np.ndarray = field(default_factory=lambda: np.zeros(2))
    products: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))

    @classmethod
    def of(cls, gains: np.ndarray, samples: int, least_hit: float = 0.0) -> Tally:
        """A row is a hit if its rare gain is above `least_hit` times their mean."""
        columns = np.ascontiguousarray(gains.T)
        units = columns.max(axis=1)
        rare, common = columns / np.where(units > 0, units, 1)[:, None]
        mixed = (rare * common).sum()
        products = np.array([[(rare * rare).sum(), mixed], [mixed, (common * common).sum()]])
        hits = int(np.count_nonzero(rare > least_hit * rare.mean()))
        return cls(
            rows=len(gains),
            samples=samples,
            hits=hits,
            units=units,
            sums=np.array([rare.sum(), common.sum()]),
            products=products,
        )

    def __add__(self, other: Tally) -> Tally:
        units = np.maximum(self.units, other.units)
        ours, theirs = (tally.units / np.where(units > 0, units, 1) for tally in (self, other))
        sums = self.sums * ours + other.sums * theirs
        products = self.products * np.outer(ours, ours) + other.products * np.outer(theirs, theirs)
        return Tally(
            rows=self.rows + other.rows,
            samples=self.samples + other.samples,
            hits=self.hits + other.hits,
            units=units,
            sums=sums,
            products=products,
        )

    @property
    def means(self) -> np.ndarray:
        return self.sums / max(self.samples, 1) * self.units

    def spread(self, rare: float, common: float) -> float:
        """The variance of rare * (relative error of the first mean) + common * (that of the second)."""
        weights = np.divide([rare, common], self.sums, out=np.zeros(2), where=self.sums > 0)
        squares = float(weights @ self.products @ weights) - float(weights @ self.sums) ** 2 / self.rows
        return max(squares, 0.0) * self.rows / max(self.rows - 1, 1)

    def effective_rows(self, column: int) -> float:
        """How many equal samples would spread a column's sum as evenly."""
        if self.sums[column]:
            return float(self.sums[column] ** 2 / self.products[column, column])
        return 0.0

    @property
    def effective_rows_of_sum(self) -> float:
        """The same for both gains together."""
        units = self.units / self.units.max()
        return float((units @ self.sums) ** 2 / (units @ self.products @ units))

    @property
    def unevenness(self) -> float:
        """1 if all hits weigh the same, about 2 under a good importance function, and far more if a few dominate."""
        if self.hits:
            return self.hits / self.effective_rows(0)
        return 1.0
