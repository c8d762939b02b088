"""The directions in which a fit may move a network's parameters.

Inputs differ widely in size, and some say nothing in the states at hand. So a fit works on standardised inputs, and
only on those that vary. Hundreds of parts would each need a weight in every unit. They act on the units only through a
few sums instead, whose terms are learnt too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bluemoon.learning.inputs import ABOVE_BOTTOM, AMOUNT, BELOW_TOP, CONSTANT, FIRST_HINT, GROUP, IS_AWAY, Encoding
from bluemoon.learning.network import OUTPUT_ROWS
from bluemoon.learning.vectors import WIDTH

_STRAIGHT = 0.99  # a logarithm that correlates so well with its count adds nothing to it
_LEAST_SPREAD, _LEAST_SPREAD_OF_COUNT = 0.2, 1.5  # or an input that hardly varies would get a steep slope from noise
# Beyond the first, flags are summed, and beyond the second all else. A step of the fit costs their square.
_FEW_WEIGHTS, _MOST_FREE_WEIGHTS = 800, 1600
_MOST_SUMS, _MOST_TERMS = 3, 100  # that are learnt, unless one sum has more. The units hardly differ in more ways
_LEAST_SUMMED = 8  # flags. Fewer are each seen often enough to learn their own weights
_LEAST_NOVELTY = 0.02  # of a sum beside the others, in its variance
# Against that of their sums. A lesson has few paths, on which single parts fail by chance, and the more so of hundreds.
_STIFFNESS_OF_FREE_PARTS, _STIFFNESS_OF_PARTS = 5e3, 5e4


class Spread(NamedTuple):
    """What some states say of the inputs, as `derivatives.spread_of` finds it.

    `rises` and `falls` add up the rates at which moves raise and lower each input. `drifts` has for each state the mean
    rate at which its distance from the goal changes.
    """

    inputs: np.ndarray
    rises: np.ndarray
    falls: np.ndarray
    drifts: np.ndarray


@dataclass(frozen=True, eq=False)
class Scaling:
    """The means and spreads of all inputs. Those that are `free` get a weight in each unit, and the `summed` do not.

    `flags` are the inputs that are only ever 0 or 1. Each row of `sums` weighs them so as to make a further input.
    """

    means: np.ndarray
    spreads: np.ndarray
    flags: np.ndarray
    free: np.ndarray
    summed: np.ndarray
    sums: np.ndarray

    @property
    def knows_time(self) -> bool:
        return bool(len(self.free) and self.free[0] < FIRST_HINT)


def scaling_of(spread: Spread, encoding: Encoding) -> Scaling:
    inputs = spread.inputs
    means = inputs.mean(axis=0)
    spreads = inputs.std(axis=0)
    is_used = (spread.rises + spread.falls > 0) | (spreads > 0)
    is_used[CONSTANT] = False
    # A fit could give the goal any value while no state there has an equation, and then no pilot might ever enter it.
    is_used[IS_AWAY] = spreads[IS_AWAY] > 0
    is_variable = np.arange(encoding.size) >= FIRST_HINT + GROUP * encoding.hints
    flags = is_variable.copy()
    flags[encoding.counts[:, None] + np.arange(GROUP)] = False

    standardised = (inputs - means) / np.where(spreads > 0, spreads, 1)
    for logarithm in (ABOVE_BOTTOM, BELOW_TOP):
        products = standardised[:, encoding.counts + AMOUNT] * standardised[:, encoding.counts + logarithm]
        is_used[encoding.counts + logarithm] &= np.abs(products.mean(axis=0)) < _STRAIGHT
    spreads = np.where(flags, 1.0, np.maximum(spreads, _LEAST_SPREAD))
    spreads[encoding.counts] = np.maximum(spreads[encoding.counts], _LEAST_SPREAD_OF_COUNT)

    sums = _telling_sums(spread, np.flatnonzero(is_used & flags))
    is_summed = is_used & flags & (is_used.sum() * WIDTH > _FEW_WEIGHTS)
    if (is_used & ~is_summed).sum() * WIDTH > _MOST_FREE_WEIGHTS:
        is_summed = is_used & is_variable
    return Scaling(
        means=means,
        spreads=spreads,
        flags=flags,
        free=np.flatnonzero(is_used & ~is_summed),
        summed=np.flatnonzero(is_summed),
        sums=sums,
    )


def _telling_sums(spread: Spread, flags: np.ndarray) -> np.ndarray:
    """Sums of many flags that are likely to matter, uncorrelated and each with a spread of 1.

    They count the flags by how each bears on the distance from the goal, or on how fast that changes. Either matters
    the more, the longer the flag lasts.
    """
    if len(flags) < _LEAST_SUMMED:
        return np.zeros((0, spread.inputs.shape[1]))
    values = spread.inputs[:, flags] - spread.inputs[:, flags].mean(axis=0)
    products = (values.T @ values).astype(np.float64)
    alike = np.ones(len(flags))
    effects = np.column_stack([spread.inputs[:, FIRST_HINT], spread.drifts / (np.abs(spread.drifts).max() or 1)])
    effects -= effects.mean(axis=0)
    totals = values @ alike
    shared = totals @ effects / max(totals @ totals, 1e-9)
    own = linalg.solve(products + np.eye(len(flags)), values.T @ (effects - np.outer(totals, shared)), assume_a="pos")
    weights = np.column_stack([alike, shared + own])

    times_set = np.abs(spread.inputs[:, flags] - spread.inputs[:, flags].min(axis=0)).sum(axis=0)
    is_known = (times_set > 0) & (spread.falls[flags] > 0)
    candidates = [weights]
    if is_known.any():
        exit_rates = np.log(spread.falls[flags][is_known] / times_set[is_known])
        brevity = np.zeros(len(flags))
        brevity[is_known] = (exit_rates - exit_rates.mean()) / (exit_rates.std() + 0.1)
        candidates += [weights[:, :2] * brevity[:, None], weights[:, 1:2] * brevity[:, None] ** 2]
    weights = np.hstack(candidates)
    weights /= np.sqrt(np.mean(weights**2, axis=0)) + 1e-12
    sizes, mixes = np.linalg.eigh(weights.T @ weights / len(flags))
    weights = weights @ mixes[:, sizes > _LEAST_NOVELTY]
    weights /= np.sqrt(np.mean(weights**2, axis=0))
    sums = np.zeros((weights.shape[1], spread.inputs.shape[1]))
    sums[:, flags] = (weights / np.maximum((values @ weights).std(axis=0), 1)).T
    return sums


class Directions(NamedTuple):
    """First come the sums of rows of the parameters that a sparse matrix names, each for every unit.

    Then comes each of the `summed` inputs, standardised, for each of the `patterns` over the units.
    """

    indptr: np.ndarray
    rows: np.ndarray
    factors: np.ndarray
    summed: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    patterns: np.ndarray
    stiffness: np.ndarray

    @property
    def size(self) -> int:
        return (len(self.indptr) - 1) * WIDTH + len(self.summed) * len(self.patterns)

    def matrix(self, rows: int) -> sparse.csr_array:
        """That of the sums, over so many rows of parameters."""
        return sparse.csr_array((self.factors, self.rows, self.indptr), (len(self.indptr) - 1, rows))

    def change(self, amounts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """That of the parameters, from going so far in each direction."""
        sums = self.matrix(shape[0])
        change = sums.T @ amounts[: sums.shape[0] * WIDTH].reshape(-1, WIDTH)
        terms = amounts[sums.shape[0] * WIDTH :].reshape(len(self.summed), len(self.patterns))
        weights = terms @ self.patterns / self.spreads[:, None]
        change[self.summed] += weights
        change[CONSTANT] -= self.means @ weights
        return np.asarray(change)


def directions_of(scaling: Scaling, parameters: np.ndarray) -> Directions:
    size = len(scaling.means)
    summed = scaling.summed
    singles = np.zeros((len(scaling.free), size))
    singles[np.arange(len(singles)), scaling.free] = 1 / scaling.spreads[scaling.free]
    sums = np.vstack([singles, scaling.sums])
    patterns = np.zeros((0, WIDTH))
    if len(summed):
        # The sums that the units use most by now, and how they use them.
        strengths = np.maximum(np.abs(parameters[size]), 0.05)
        used = parameters[summed] * scaling.spreads[summed, None] * strengths
        terms, _, uses = np.linalg.svd(used, full_matrices=False)
        count = int(np.clip(_MOST_TERMS // len(summed), 1, _MOST_SUMS))
        patterns = np.linalg.qr((uses[:count] / strengths).T)[0].T
        learnt = np.zeros((count, size))
        learnt[:, summed] = terms[:, :count].T / scaling.spreads[summed]
        sums = np.vstack([sums, learnt])
    sums[:, CONSTANT] = -(sums @ scaling.means)
    sums = np.vstack([np.eye(1, size, CONSTANT), sums])

    # The units' own weights change with the standardised time.
    outputs = np.diag(1 / scaling.spreads[:OUTPUT_ROWS])
    outputs[:, CONSTANT] = -scaling.means[:OUTPUT_ROWS] / scaling.spreads[:OUTPUT_ROWS]
    outputs[CONSTANT, CONSTANT] = 1
    outputs = outputs[: OUTPUT_ROWS if scaling.knows_time else 1]
    matrix = sparse.block_diag([sparse.csr_array(sums), sparse.csr_array(outputs)], format="csr")

    of_sums = np.ones(matrix.shape[0])
    if len(scaling.sums):
        of_sums[1 : 1 + len(singles)] = np.where(scaling.flags[scaling.free], _STIFFNESS_OF_FREE_PARTS, 1.0)
    of_terms = np.where(scaling.flags[summed], _STIFFNESS_OF_PARTS, 1.0)
    return Directions(
        indptr=matrix.indptr.astype(np.int64),
        rows=matrix.indices.astype(np.int64),
        factors=matrix.data.astype(np.float32),
        summed=summed,
        means=scaling.means[summed].astype(np.float32),
        spreads=scaling.spreads[summed].astype(np.float32),
        patterns=np.ascontiguousarray(patterns, np.float32),
        stiffness=np.append(np.repeat(of_sums, WIDTH), np.repeat(of_terms, len(patterns))),
    )
