"""Choosing a successor in constant time and without a branch: Walker's alias method, row by row."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.support.jit import inlined, kernel
from bluemoon.support.randomness import below


class AliasTable(NamedTuple):
    """The jumps of a chain, as equally likely entries that each choose between two targets.

    The entries of a state run from `indptr[state]` to `indptr[state + 1]`. Entry k leads to its own target,
    `targets[2k]`, with the probability `cuts[k] / 2**64`, and otherwise to its alias, `targets[2k + 1]`.
    """

    indptr: np.ndarray
    cuts: np.ndarray
    targets: np.ndarray


@inlined
def successor(table: AliasTable, state: np.uint64, bits: np.uint64) -> np.uint64:
    """Draw the state that comes next, by these random bits."""
    first = np.uint64(table.indptr[state])
    count = np.uint64(table.indptr[state + np.uint64(1)]) - first
    entry = first + below(bits, count)
    unused_bits = bits * count  # the half of the product that `below` leaves, which is still uniform
    takes_alias = unused_bits >= table.cuts[entry]
    return np.uint64(table.targets[entry + entry + np.uint64(takes_alias)])


@kernel
def _pair_up(indptr: np.ndarray, shares: np.ndarray, targets: np.ndarray, stacks: np.ndarray) -> None:
    """Give each entry that is less likely than the average of its row an alias that is more likely.

    `shares` come as the probabilities of the jumps, and end as the chances that entries keep their own targets.
    `stacks` is room for the entries of one row: the needy ones grow from its start, and the donors from its end.
    """
    for state in range(len(indptr) - 1):
        needy_end = 0
        donors_start = len(stacks)
        for entry in range(indptr[state], indptr[state + 1]):
            shares[entry] *= indptr[state + 1] - indptr[state]
            if shares[entry] < 1:
                stacks[needy_end] = entry
                needy_end += 1
            else:
                donors_start -= 1
                stacks[donors_start] = entry
        while needy_end and donors_start < len(stacks):
            needy = stacks[needy_end - 1]
            donor = stacks[donors_start]
            targets[2 * needy + 1] = targets[2 * donor]
            shares[donor] -= 1 - shares[needy]
            if shares[donor] < 1:  # the donor is now needy itself
                stacks[needy_end - 1] = donor
                donors_start += 1
            else:
                needy_end -= 1


def alias_table(jumps: sparse.csr_array) -> AliasTable:
    """Make the table for a matrix of jump probabilities."""
    shares = jumps.data.copy()
    targets = np.repeat(jumps.indices.astype(np.uint32), 2)
    longest_row = np.diff(jumps.indptr).max()
    _pair_up(jumps.indptr, shares, targets, np.empty(longest_row, np.int64))
    below_one = math.nextafter(1, 0)  # so that a share times 2**64 fits in a word
    cuts = shares.clip(0, below_one) * 2.0**64
    return AliasTable(
        indptr=jumps.indptr.astype(np.uint32),
        cuts=cuts.astype(np.uint64),
        targets=targets,
    )
