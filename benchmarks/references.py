"""Values for the tandem queue by SciPy alone, against which both tools' errors are taken."""

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import splu


class Tandem:
    def __init__(self, capacity: int) -> None:
        side = capacity + 1
        first, second = np.divmod(np.arange(side * side), side)
        moves = [
            (3.0 * (first < capacity), np.minimum(first + 1, capacity), second),
            (2.0 * (first > 0), np.maximum(first - 1, 0), np.minimum(second + 1, capacity)),
            (6.0 * (second > 0), first, np.maximum(second - 1, 0)),
        ]
        shape, states = (side * side,) * 2, np.arange(side * side)
        rates = sum(sparse.csr_array((rate, (states, one * side + two)), shape) for rate, one, two in moves)
        self.generator = sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=1)))
        self.full, self.empty, self.start, self.busiest = second == capacity, second == 0, 1, capacity * side

    def _factors(self, kept: np.ndarray) -> object:
        # Without pivoting, the factors of an M-matrix keep their signs, so substitution does not cancel.
        block = -self.generator[kept][:, kept]
        return splu(block.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def overflow(self) -> float:
        kept = ~self.full & ~self.empty
        return float(self._factors(kept).solve((self.generator @ self.full)[kept])[0])

    def share_full(self) -> float:
        kept = np.arange(len(self.full)) != self.busiest
        times = self._factors(kept).solve(self.generator[[self.busiest]].toarray()[0][kept], "T")
        return float(times[self.full[kept]].sum() / (times.sum() + 1))

    def overflow_by(self, time: float) -> float:
        rate = 12.0
        step = sparse.eye_array(len(self.full)) + sparse.diags_array(~self.full / rate) @ self.generator
        values, total = self.full.astype(float), 0.0
        for weight in stats.poisson.pmf(np.arange(int(rate * time + 40 * (rate * time) ** 0.5)), rate * time):
            total, values = total + weight * values[self.start], step @ values
        return total
