"""The loss that a fit makes small, and its Gauss-Newton approximation.

It counts two kinds of error. The *residuals* of the states' Bellman equations have no noise, and give the function its
shape. But a function that is flat nearly everywhere has small residuals too. That is ruled out by the *misfits*, which
say how far the values are from what the particles went on to gain.

The variance of a sample grows with the residuals summed along a path, so a bias that lasts for many steps does far more
harm than a rough patch. *Broad* averages of either error therefore count once more, and heavily.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

_OUTLIER = 2.0  # times the usual error, beyond which an error counts by its size rather than by its square
# Beyond so many times the usual error, it counts less and less. It belongs to a state where a pilot had lost its way.
_STRAY = 20.0


class Errors(NamedTuple):
    """How a network does in the states of a lesson."""

    values: np.ndarray  # of all states
    misfits: np.ndarray  # the value less the target, for the first states, which have one
    residuals: np.ndarray  # of all states


class Scale(NamedTuple):
    """What one kind of error is measured against."""

    usual: float  # the unit in which errors count
    tolerated: float | np.ndarray  # for all errors or for each. An outlier is a few times as large


class Products(NamedTuple):
    """What some of the errors add to the normal equations. J is their Jacobian, and e their sizes, both weighted."""

    curvature: np.ndarray  # J'J
    gradient: np.ndarray  # J'e
    broad: np.ndarray  # their part of the Jacobian of the broad averages


class NormalEquations(NamedTuple):
    """The second and first derivatives of a loss. The Gauss-Newton step is `gradient` divided by `curvature`."""

    curvature: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True, eq=False)
class Penalty:
    """How one kind of error counts: each error by a pseudo-Huber loss, and their broad averages by their squares.

    Its weights are set by the errors before a step of the fit, as in iteratively reweighted least squares.
    """

    scale: Scale
    weights: np.ndarray  # that of each error in the loss
    factors: np.ndarray  # they turn the errors into ones whose squares have the same derivatives as the loss
    broad: np.ndarray  # a row for each broad average, with its weights over the errors

    @classmethod
    def of(cls, errors: np.ndarray, scale: Scale, weight: float, tests: np.ndarray, broad_weight: float) -> Penalty:
        """Return the penalty for errors like these. The broad averages are taken against the columns of `tests`."""
        softening = 1 / np.hypot(1, errors / (_OUTLIER * scale.tolerated))
        weights = weight / np.hypot(1, errors / (_STRAY * scale.tolerated))

        softened_tests = tests * softening[:, None]
        squared_lengths, mixes = np.linalg.eigh(softened_tests.T @ softened_tests)
        ridge = 1e-3 * len(tests)  # so that a mix that is nearly 0 is not blown up
        orthonormal = softened_tests @ mixes / np.sqrt(np.abs(squared_lengths) + ridge)
        return cls(
            scale=scale,
            weights=weights,
            factors=np.sqrt(softening * weights) / scale.usual,
            broad=orthonormal.T * (softening * broad_weight / scale.usual),
        )

    def loss(self, errors: np.ndarray) -> float:
        """Return what these errors add to the loss."""
        outlying = _OUTLIER * self.scale.tolerated
        single_losses = (outlying / self.scale.usual) ** 2 * (np.hypot(1, errors / outlying) - 1)
        broad_loss = np.square(self.broad @ errors).sum() / 2
        return float(self.weights @ single_losses + broad_loss)

    def products(self, errors: np.ndarray, part: slice, jacobian: np.ndarray) -> Products:
        """Return the products for a `part` of the errors, given the `jacobian` of that part, which this overwrites."""
        factors = self.factors[part]
        broad = self.broad[:, part].astype(np.float32) @ jacobian
        jacobian *= factors[:, None].astype(np.float32)
        weighted_errors = (factors * errors[part]).astype(np.float32)
        return Products(curvature=jacobian.T @ jacobian, gradient=weighted_errors @ jacobian, broad=broad)

    def normal_equations(self, errors: np.ndarray, parts: Sequence[Products]) -> NormalEquations:
        """Return the normal equations of this penalty, given the products for all parts of the errors."""
        curvature = reduce(np.add, [part.curvature for part in parts])
        gradient = reduce(np.add, [part.gradient for part in parts])
        broad_jacobian = reduce(np.add, [part.broad for part in parts])
        broad_averages = self.broad @ errors
        return NormalEquations(
            curvature=curvature + broad_jacobian.T @ broad_jacobian,
            gradient=gradient + broad_averages @ broad_jacobian,
        )


class Loss(NamedTuple):
    """The whole loss: a penalty for each kind of error, and weight decay."""

    misfit: Penalty
    residual: Penalty
    decays: np.ndarray  # a column that weighs the squares in each row of the parameters

    def of(self, errors: Errors, parameters: np.ndarray) -> float:
        """Return the loss of a network with these errors and parameters."""
        decay = float((self.decays * np.square(parameters)).sum() / 2)
        return self.misfit.loss(errors.misfits) + self.residual.loss(errors.residuals) + decay


def usual_size(errors: np.ndarray) -> float:
    """Return the standard deviation that the errors would have if they were normal, going by their median size."""
    return 1.5 * float(np.median(np.abs(errors)))
