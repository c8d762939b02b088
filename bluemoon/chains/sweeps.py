"""One Gauss-Seidel sweep."""

import numpy as np
from scipy import sparse

from bluemoon.support.jit import kernel


@kernel
def _sweep(
    indptr: np.ndarray,
    indices: np.ndarray,
    chances: np.ndarray,
    order: np.ndarray,
    gains: np.ndarray,
    values: np.ndarray,
) -> None:
    for state in order:
        value = gains[state]
        # Unsigned indices spare numba's test for negative ones.
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            successor = np.uint32(indices[entry])
            value += chances[entry] * values[successor]
        values[state] = value


def sweep(matrix: sparse.csr_array, order: np.ndarray, gains: np.ndarray, values: np.ndarray) -> None:
    """Set `values = gains + matrix @ values` in place, one state of `order` after the other."""
    _sweep(matrix.indptr, matrix.indices, matrix.data, order, gains, values)
