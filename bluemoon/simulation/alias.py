"""Choosing a successor in constant time and without a branch: Walker's alias method, row by row."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.support.jit import inlined, kernel
from bluemoon.support.randomness import below

_BELOW_ONE = 1 - 2.0**-53  # so that a share times 2**64 fits in a word


class AliasTable(NamedTuple):
    """Entry k leads to `targets[2k]` with the probability `cuts[k] / 2**64`, and otherwise to `targets[2k + 1]`."""

    indptr: np.ndarray
    cuts: np.ndarray
    targets: np.ndarray


@inlined
def successor(table: AliasTable, state: np.uint64, bits: np.uint64) -> np.uint64:
    first = np.uint64(table.indptr[state])
    count = np.uint64(table.indptr[state + np.uint64(1)]) - first
    entry = first + below(bits, count)
    return np.uint64(table.targets[entry + entry + np.uint64(bits * count >= table.cuts[entry])])


@kernel
def _pair_up(indptr: np.ndarray, shares: np.ndarray, targets: np.ndarray, work: np.ndarray) -> None:
    """Top up each entry whose share is under 1 from one that has more."""
    for state in range(len(indptr) - 1):
        small, large = 0, len(work)  # two stacks, growing towards each other
        for entry in range(indptr[state], indptr[state + 1]):
            shares[entry] *= indptr[state + 1] - indptr[state]
            if shares[entry] < 1:
                work[small] = entry
                small = small + 1
            else:
                work[large - 1] = entry
                large = large - 1
        while small and large < len(work):
            needy = work[small - 1]
            donor = work[large]
            targets[2 * needy + 1] = targets[2 * donor]
            shares[donor] -= 1 - shares[needy]
            if shares[donor] < 1:
                work[small - 1] = donor
                large = large + 1
            else:
                small -= 1


def alias_table(jumps: sparse.csr_array) -> AliasTable:
    shares = jumps.data.copy()
    targets = np.repeat(jumps.indices.astype(np.uint32), 2)
    _pair_up(jumps.indptr, shares, targets, np.empty(np.diff(jumps.indptr).max(), np.int64))
    return AliasTable(jumps.indptr.astype(np.uint32), (shares.clip(0, _BELOW_ONE) * 2.0**64).astype(np.uint64), targets)
