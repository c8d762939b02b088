"""The linear system that elimination and iteration both solve."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class System(NamedTuple):
    """The equations x = Px + b or, if `transposed`, x = xP + b, where P is the `matrix` and b the `right_side`.

    The first kind gives what a run gains from each state, and the second how often it visits each. `leaks` is what
    each row of P lacks to 1. It is given rather than worked out, since that would take a subtraction.
    """

    matrix: sparse.csr_array
    leaks: np.ndarray
    right_side: np.ndarray
    transposed: bool

    @property
    def size(self) -> int:
        return len(self.leaks)
