"""The directions in which a fit may move a network's parameters. They follow from the scaling of the inputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.learning.inputs import CONSTANT
from bluemoon.learning.network import OUTPUT_ROWS
from bluemoon.learning.scaling import Scaling
from bluemoon.learning.vectors import WIDTH

_MOST_SUMS = 3  # that are learnt. The units hardly differ in more ways
_MOST_TERMS = 100  # in all the learnt sums together, unless one sum has more. Each is a direction
# The stiffness of a flag's own weights, against that of the sums of flags. A lesson has few paths, on which single
# parts fail by chance.
_STIFFNESS_OF_FREE_FLAGS = 5e3
_STIFFNESS_OF_SUMMED_FLAGS = 5e4  # since that is the more so of hundreds of parts


class Directions(NamedTuple):
    """A basis for the changes of the parameters that a fit may make. It has two parts.

    First come the *combinations* of rows of the parameters, such as the one that makes a standardised input. Each gives
    a direction for every unit. Then come the *terms* of the learnt sums: each of the summed inputs, standardised, gives
    a direction for every pattern over the units.
    """

    indptr: np.ndarray  # with `rows` and `factors`, a matrix in CSR form that has a row for each combination
    rows: np.ndarray
    factors: np.ndarray
    summed: np.ndarray  # the numbers of the summed inputs
    means: np.ndarray  # theirs
    deviations: np.ndarray  # theirs
    patterns: np.ndarray  # for each learnt sum, a row that says how much each unit uses it
    stiffness: np.ndarray  # for each direction, the factor on the damping of a step along it

    @property
    def size(self) -> int:
        """The number of directions."""
        combinations = len(self.indptr) - 1
        return combinations * WIDTH + len(self.summed) * len(self.patterns)

    def combinations(self, parameter_rows: int) -> sparse.csr_array:
        """Return the matrix of the combinations, for parameters with so many rows."""
        shape = len(self.indptr) - 1, parameter_rows
        return sparse.csr_array((self.factors, self.rows, self.indptr), shape)

    def change(self, amounts: np.ndarray, parameter_rows: int) -> np.ndarray:
        """Return the change of the parameters that comes of going by these `amounts` in each direction."""
        combinations = self.combinations(parameter_rows)
        first_term = combinations.shape[0] * WIDTH
        change = combinations.T @ amounts[:first_term].reshape(-1, WIDTH)

        terms = amounts[first_term:].reshape(len(self.summed), len(self.patterns))
        weights = terms @ self.patterns / self.deviations[:, None]
        change[self.summed] += weights
        change[CONSTANT] -= self.means @ weights
        return np.asarray(change)


class _LearntSums(NamedTuple):
    """The sums of the summed inputs that the units use most by now. Both arrays have a row for each."""

    weights: np.ndarray  # over all inputs
    patterns: np.ndarray  # over the units. They are orthonormal


def directions_of(scaling: Scaling, parameters: np.ndarray) -> Directions:
    """Return the directions for one step of a fit that has got to these parameters."""
    learnt = _learnt_sums(scaling, parameters)
    of_inputs = sparse.csr_array(_combinations_of_inputs(scaling, learnt.weights))
    of_outputs = sparse.csr_array(_combinations_of_outputs(scaling))
    combinations = sparse.block_diag([of_inputs, of_outputs], format="csr")
    return Directions(
        indptr=combinations.indptr.astype(np.int64),
        rows=combinations.indices.astype(np.int64),
        factors=combinations.data.astype(np.float32),
        summed=scaling.summed,
        means=scaling.means[scaling.summed].astype(np.float32),
        deviations=scaling.deviations[scaling.summed].astype(np.float32),
        patterns=np.ascontiguousarray(learnt.patterns, np.float32),
        stiffness=_stiffness(scaling, combinations.shape[0], len(learnt.patterns)),
    )


def _learnt_sums(scaling: Scaling, parameters: np.ndarray) -> _LearntSums:
    """Find the learnt sums, as the leading singular vectors of the weights of the summed inputs."""
    size = len(scaling.means)
    summed = scaling.summed
    if not len(summed):
        return _LearntSums(weights=np.zeros((0, size)), patterns=np.zeros((0, WIDTH)))
    outputs = parameters[size + CONSTANT]
    strengths = np.maximum(np.abs(outputs), 0.05)  # so that a unit that does not count yet still has a say
    effects = parameters[summed] * scaling.deviations[summed, None] * strengths
    terms, _, uses = np.linalg.svd(effects, full_matrices=False)

    count = int(np.clip(_MOST_TERMS // len(summed), 1, _MOST_SUMS))
    weights = np.zeros((count, size))
    weights[:, summed] = terms[:, :count].T / scaling.deviations[summed]
    orthonormal, _ = np.linalg.qr((uses[:count] / strengths).T)
    return _LearntSums(weights, patterns=orthonormal.T)


def _combinations_of_inputs(scaling: Scaling, learnt_sums: np.ndarray) -> np.ndarray:
    """Return rows over the inputs: one for the constant, one for each free input, and one for each sum.

    All but the first give a mean of 0.
    """
    size = len(scaling.means)
    singles = np.zeros((len(scaling.free), size))
    singles[np.arange(len(singles)), scaling.free] = 1 / scaling.deviations[scaling.free]
    centred = np.vstack([singles, scaling.sums, learnt_sums])
    centred[:, CONSTANT] = -(centred @ scaling.means)
    constant = np.eye(1, size, CONSTANT)
    return np.vstack([constant, centred])


def _combinations_of_outputs(scaling: Scaling) -> np.ndarray:
    """Return rows over the OUTPUT_ROWS: one for the constant, and those for the standardised time if it matters."""
    means = scaling.means[:OUTPUT_ROWS]
    deviations = scaling.deviations[:OUTPUT_ROWS]
    combinations = np.diag(1 / deviations)
    combinations[:, CONSTANT] = -means / deviations
    combinations[CONSTANT, CONSTANT] = 1
    if scaling.knows_time:
        return combinations
    return combinations[:1]


def _stiffness(scaling: Scaling, combinations: int, patterns: int) -> np.ndarray:
    """Return the stiffness of each direction, for so many combinations and patterns. It is 1 except for flags."""
    of_combinations = np.ones(combinations)
    if len(scaling.sums):
        singles = slice(1, 1 + len(scaling.free))
        of_combinations[singles] = np.where(scaling.is_flag[scaling.free], _STIFFNESS_OF_FREE_FLAGS, 1.0)
    of_terms = np.where(scaling.is_flag[scaling.summed], _STIFFNESS_OF_SUMMED_FLAGS, 1.0)
    return np.append(np.repeat(of_combinations, WIDTH), np.repeat(of_terms, patterns))
