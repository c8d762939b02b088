"""Sums over samples, from which means and variances follow.

Every sample has two gains. The first is the *rare* one, which splitting and weighting aim at. What the second is
depends on the problem's `Form`, and kernels and tallies just carry it along:

- For a RATIO or its INVERSE, it is the *common* gain, such as the length of a cycle: the other term of the ratio.
- For a PROBABILITY, it is the weight of the runs that a step limit *cut off* undecided. That is no part of the value,
  but widens the interval upwards.
- For a SUM, it is a further part of the value. In batch means it is the *late half* of a batch, and the first gain is
  the early half, so that the two can be compared.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

RARE, SECOND = range(2)  # the columns of the two gains
CUT_OFF = SECOND  # in the samples of a probability


@dataclass(frozen=True, eq=False)
class Tally:
    """The sums that are kept of some samples. Those were first added up in `rows`, equally many in each.

    `hits` counts the rows with a rare gain. `sums` has those of the two gains, and `products` those of their squares
    and their product. Each gain is kept in `units` of its largest value, since the square of 1e-200 is 0.
    """

    rows: int = 0
    samples: int = 0
    hits: int = 0
    units: np.ndarray = field(default_factory=lambda: np.zeros(2))
    sums: np.ndarray = field(default_factory=lambda: np.zeros(2))
    products: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))

    @classmethod
    def of(cls, gains: np.ndarray, samples: int, least_hit: float = 0.0) -> Tally:
        """Tally some rows of two gains, which hold so many samples in all.

        A row is a hit if its rare gain is above `least_hit` times their mean.
        """
        columns = np.ascontiguousarray(gains.T)
        units = columns.max(axis=1)
        rare, second = columns / _as_divisors(units)[:, None]
        mixed = (rare * second).sum()
        products = [
            [(rare * rare).sum(), mixed],
            [mixed, (second * second).sum()],
        ]
        return cls(
            rows=len(gains),
            samples=samples,
            hits=int(np.count_nonzero(rare > least_hit * rare.mean())),
            units=units,
            sums=np.array([rare.sum(), second.sum()]),
            products=np.array(products),
        )

    def __add__(self, other: Tally) -> Tally:
        units = np.maximum(self.units, other.units)
        our_scale = self.units / _as_divisors(units)
        their_scale = other.units / _as_divisors(units)
        our_products = self.products * np.outer(our_scale, our_scale)
        their_products = other.products * np.outer(their_scale, their_scale)
        return Tally(
            rows=self.rows + other.rows,
            samples=self.samples + other.samples,
            hits=self.hits + other.hits,
            units=units,
            sums=self.sums * our_scale + other.sums * their_scale,
            products=our_products + their_products,
        )

    @property
    def means(self) -> np.ndarray:
        """The two mean gains of a sample."""
        return self.sums / max(self.samples, 1) * self.units

    def spread(self, rare: float, common: float) -> float:
        """Estimate the variance of a weighted sum of the two means' relative errors.

        `rare` is the weight of the first, and `common` that of the second, whichever meaning that has.
        """
        weights = np.divide([rare, common], self.sums, out=np.zeros(2), where=self.sums > 0)
        sum_of_squares = float(weights @ self.products @ weights)
        total = float(weights @ self.sums)
        squared_deviations = sum_of_squares - total**2 / self.rows
        return max(squared_deviations, 0.0) * self.rows / max(self.rows - 1, 1)

    def effective_rows(self, column: int) -> float:
        """The effective sample size of one gain: how many equal rows would spread its sum as evenly."""
        if self.sums[column]:
            return float(self.sums[column] ** 2 / self.products[column, column])
        return 0.0

    @property
    def effective_rows_of_sum(self) -> float:
        """The effective sample size of the sum of both gains."""
        units = self.units / self.units.max()
        total = units @ self.sums
        sum_of_squares = units @ self.products @ units
        return float(total**2 / sum_of_squares)

    @property
    def unevenness(self) -> float:
        """The hits for each effective one.

        It is 1 if all weigh the same, about 2 under a good importance function, and far more if a few dominate.
        """
        if self.hits:
            return self.hits / self.effective_rows(RARE)
        return 1.0


def _as_divisors(units: np.ndarray) -> np.ndarray:
    """The units, with 1 for a gain that is always 0."""
    return np.where(units > 0, units, 1)
