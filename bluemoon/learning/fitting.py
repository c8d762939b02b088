"""Fitting a network to some states, by the method of Levenberg and Marquardt.

The fit makes two kinds of error small. The *residuals* of the states' Bellman equations have no noise, and give the
function its shape. But a function that is flat nearly everywhere has small residuals too. That is ruled out by the
*misfits*, which say how far the values are from what the particles went on to gain.

The variance of a sample grows with the residuals summed along a path, so a bias that lasts for many steps does far more
harm than a rough patch. Broad averages of either error therefore count once more, and heavily.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bluemoon.learning.ceiling import NO_CEILING, Ceiling
from bluemoon.learning.derivatives import Equations, find_residuals, find_slopes, spread_of
from bluemoon.learning.directions import Directions, directions_of, scaling_of
from bluemoon.learning.inputs import CONSTANT, FIRST_HINT, GROUP, TIME_LEFT, Encoding
from bluemoon.learning.network import HINGED, LINEAR_UNIT, OUTPUT_ROWS, Network
from bluemoon.learning.vectors import WIDTH
from bluemoon.support.background import Tick, in_order

# Times the usual error. Beyond the first, an error counts by its size rather than by its square. Beyond the second it
# counts less and less, since it belongs to a state where some pilot had lost its way.
_OUTLIER, _STRAY = 2.0, 20.0
# If the goal counts only at the deadline, values change abruptly in this last share of the time. Residuals of this size
# are usual there, and a fit that took them for outliers would never learn that no time is left.
_LAST_MOMENTS, _LAST_RESIDUAL = 0.005, 0.5
_LEAST_MISFIT = 0.05  # the noise of a target, at best
# Beside 1 for each residual. Heavier misfits make the function follow their noise, and lighter ones let it go flat.
_MISFIT_WEIGHT, _BROAD_MISFIT_WEIGHT, _BROAD_RESIDUAL_WEIGHT = 0.1, 1.0, 0.15
# Of the squared weights of standardised counts and times, of flags, and of summed inputs. The true function is the
# flattest that fits. Without this pull the function narrows to whatever route its pilots happen to take.
_DECAY, _DECAY_OF_FLAGS, _DECAY_OF_SUMMED = 10.0, 30.0, 15.0
USUAL_CAUTION = 3.0  # times that pull while the route still shifts, and the function is used far from its states
_POLISH = 3.0  # times the precision of the residuals on a settled route, where the targets' noise is all that is left
_FIRST_SPREAD = 1.2  # of a new unit's sum, so that its hinge lies among the states
_MOST_STEPS, _SETTLED = 12, 0.005  # of the loss. A looser fit leaves biases that add up along paths of many steps
# Against the curvature of standardised weights. A step that fails is tried again with twice the factor on its damping.
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_FACTOR, _TRIES = 10.0, 1.0, 3.0, 10
_HEADROOMS = 6.0, 12.0  # of a ceiling. With less, a better route takes many rounds to show itself
_HARMLESS_CHANGE = 0.01  # of a whole path's mass, by the ceiling
_ROUNDING = 1e-5  # of the curvature, which has only single precision
_PRODUCTS_PER_CHAIN_STEP, _PASSES_PER_STEP = 300, 4  # to count the work of a step of the fit


class Lesson(NamedTuple):
    """The first so many states have `targets` for their values. A path to the goal has about `path_length` steps.

    `caution` multiplies the pull towards a flat function. Once the route `is_settled`, residuals count for more.
    """

    equations: Equations
    targets: np.ndarray
    path_length: float
    caution: float
    is_settled: bool


class Fitted(NamedTuple):
    """It took so many `passes` over the states, and further `work` in steps on a chain."""

    network: Network
    passes: int
    work: float


class _Errors(NamedTuple):
    values: np.ndarray
    misfits: np.ndarray
    residuals: np.ndarray


class _Scale(NamedTuple):
    """The `usual` size of some errors. Each is an outlier beyond a few times what is `tolerated` of it."""

    usual: float
    tolerated: float | np.ndarray


class _Products(NamedTuple):
    """What some errors add to the `curvature` and `gradient` of a loss, and to the slopes of its `broad` means."""

    curvature: np.ndarray
    gradient: np.ndarray
    broad: np.ndarray


@dataclass(frozen=True, eq=False)
class _Penalty:
    """How one kind of error counts: each by its size on a `scale`, and their `broad` averages by their squares.

    Each error has a share in the loss, and `factors` turn the errors into ones whose squares have the same slopes.
    """

    scale: _Scale
    shares: np.ndarray
    factors: np.ndarray
    broad: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, scale: _Scale, weight: float, tests: np.ndarray, broad_weight: float) -> _Penalty:
        """The averages are taken against the columns of `tests`."""
        softening = 1 / np.hypot(1, errors / (_OUTLIER * scale.tolerated))
        shares = weight / np.hypot(1, errors / (_STRAY * scale.tolerated))
        tests = tests * softening[:, None]
        sizes, mixes = np.linalg.eigh(tests.T @ tests)
        orthonormal = tests @ mixes / np.sqrt(np.abs(sizes) + 1e-3 * len(tests))
        broad = orthonormal.T * (softening * broad_weight / scale.usual)
        return cls(scale, shares, np.sqrt(softening * shares) / scale.usual, broad)

    def loss(self, errors: np.ndarray) -> float:
        outlying = _OUTLIER * self.scale.tolerated
        each = (outlying / self.scale.usual) ** 2 * (np.hypot(1, errors / outlying) - 1)
        return float(self.shares @ each + np.square(self.broad @ errors).sum() / 2)

    def products(self, errors: np.ndarray, part: slice, slopes: np.ndarray) -> _Products:
        """Those of some of the errors, given their `slopes`, which this overwrites."""
        factors = self.factors[part]
        broad = self.broad[:, part].astype(np.float32) @ slopes
        slopes *= factors[:, None].astype(np.float32)
        gradient = (factors * errors[part]).astype(np.float32) @ slopes
        return _Products(slopes.T @ slopes, gradient, broad)

    def normal_equations(self, errors: np.ndarray, parts: Sequence[_Products]) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient of the loss."""
        curvature, gradient, broad = (reduce(np.add, terms) for terms in zip(*parts, strict=True))
        return curvature + broad.T @ broad, gradient + (self.broad @ errors) @ broad


class _Loss(NamedTuple):
    """`decays` weigh the squares of the parameters."""

    misfit: _Penalty
    residual: _Penalty
    decays: np.ndarray

    def of(self, errors: _Errors, parameters: np.ndarray) -> float:
        decay = float((self.decays * np.square(parameters)).sum() / 2)
        return self.misfit.loss(errors.misfits) + self.residual.loss(errors.residuals) + decay


class Fit:
    def __init__(self, lesson: Lesson, encoding: Encoding, tick: Tick, jobs: int) -> None:
        self._lesson = lesson
        self._count = lesson.equations.count_of_states
        self._tick = tick
        self._jobs = jobs
        spread = spread_of(lesson.equations, encoding)
        self._inputs = spread.inputs
        self._scaling = scaling_of(spread, encoding)
        # Time goes up along every path, so a function could take it for progress. That is right only if it is short.
        horizon = lesson.equations.horizon
        self._may_be_timeless = horizon.opens < horizon.closes
        is_one_moment = 0 < horizon.opens == horizon.closes
        self._is_last_moment = is_one_moment & (self._inputs[:, TIME_LEFT] < _LAST_MOMENTS)

    def first_parameters(self, generator: np.random.Generator) -> np.ndarray:
        """A straight line through the targets, and hinges in random places that do not count yet."""
        scaling = self._scaling
        size = len(scaling.means)
        if len(scaling.sums):
            free = scaling.free[~scaling.flags[scaling.free]]
        else:
            free = scaling.free
        free = free[free >= FIRST_HINT] if self._may_be_timeless else free
        inputs = np.vstack([np.eye(size)[free] / scaling.spreads, scaling.sums])
        weights = generator.normal(0, _FIRST_SPREAD / math.sqrt(len(inputs) or 1), (len(inputs), WIDTH))
        parameters = np.zeros((size + OUTPUT_ROWS, WIDTH))
        parameters[:size] = inputs.T @ weights
        parameters[CONSTANT] = generator.normal(0, 1, WIDTH) - scaling.means @ parameters[:size]
        parameters *= HINGED

        targets = self._lesson.targets
        if self._may_be_timeless:
            line = [CONSTANT, FIRST_HINT]
        else:
            line = [CONSTANT, TIME_LEFT, FIRST_HINT]
        parameters[line, LINEAR_UNIT] = np.linalg.lstsq(self._inputs[: len(targets), line], targets)[0]
        parameters[size + CONSTANT, LINEAR_UNIT] = 1
        return parameters.astype(np.float32)

    @np.errstate(all="ignore")  # a step that overflows does not lower the loss, and so is not taken
    def improved(self, network: Network) -> Fitted:
        network = network._replace(ceiling=NO_CEILING)
        errors = self._errors(network)
        levels = self._tests_of_level(errors.values)
        damping = _FIRST_DAMPING
        work = 0.0
        for step in range(_MOST_STEPS):
            self._tick()
            loss = self._loss(errors, levels, network.parameters)
            before = loss.of(errors, network.parameters)
            directions = directions_of(self._scaling, network.parameters)
            curvature, gradient = self._normal_equations(network, directions, loss, errors)
            work += self._count * directions.size**2 / _PRODUCTS_PER_CHAIN_STEP
            for _ in range(_TRIES):
                diagonal = damping * directions.stiffness + _ROUNDING * (1 + damping / 100) * curvature.diagonal()
                change = directions.change(_solved(curvature, diagonal, gradient), network.parameters.shape)
                moved = network._replace(parameters=(network.parameters - change).astype(np.float32))
                tried = self._errors(moved)
                after = loss.of(tried, moved.parameters)
                if after < before:
                    break
                damping *= 2 * _DAMPING_FACTOR
            else:
                break
            network = moved
            errors = tried
            damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            if step and before - after < _SETTLED * before:
                break
        return Fitted(network._replace(ceiling=self._ceiling(network, errors)), _PASSES_PER_STEP * (step + 1), work)

    def _ceiling(self, network: Network, errors: _Errors) -> Ceiling:
        """The lowest that takes next to nothing from the paths through the states with targets.

        A rare move, such as a breakdown, can lead from there to a state that is far from the goal and yet worth much.
        """
        targets = self._lesson.targets
        known = slice(len(targets))
        values = np.minimum(errors.values[known], targets + 1.0)
        flat = Ceiling.over(self._inputs[known, FIRST_HINT], values, math.inf)
        residuals = self._errors(network._replace(ceiling=flat)).residuals[known]
        for headroom in _HEADROOMS:
            ceiling = Ceiling.over(self._inputs[known, FIRST_HINT], values, headroom)
            changes = self._errors(network._replace(ceiling=ceiling)).residuals[known] - residuals
            if np.abs(changes).mean() * self._lesson.path_length < _HARMLESS_CHANGE:
                return ceiling
        return flat

    def _errors(self, network: Network) -> _Errors:
        values, residuals = np.empty((2, self._count))
        find_residuals(network, self._lesson.equations, values, residuals)
        targets = self._lesson.targets
        return _Errors(values, values[: len(targets)] - targets, residuals)

    def _tests_of_level(self, values: np.ndarray) -> np.ndarray:
        count = len(self._lesson.targets)
        inputs = self._inputs[:count]
        values = values[:count] - values[:count].mean()
        tests = np.column_stack([values, values**2, inputs[:, TIME_LEFT], inputs[:, FIRST_HINT]])
        return np.column_stack([np.ones(count), (tests - tests.mean(axis=0)) / (tests.std(axis=0) + 1e-9)])

    def _loss(self, errors: _Errors, levels: np.ndarray, parameters: np.ndarray) -> _Loss:
        """Residuals are averaged against each count, and against each side of each hinge."""
        scaling = self._scaling
        steps = math.sqrt(self._lesson.path_length)
        usual_misfit = max(_usual(errors.misfits), _LEAST_MISFIT)
        usual_residual = max(
            _usual(errors.residuals), usual_misfit / steps / (_POLISH if self._lesson.is_settled else 1)
        )
        sums = self._inputs @ parameters[: len(scaling.means), HINGED > 0]
        counts = scaling.free[~scaling.flags[scaling.free]]
        standardised = (self._inputs[:, counts] - scaling.means[counts]) / scaling.spreads[counts]
        tests = np.column_stack([np.ones(len(sums)), standardised, sums / np.hypot(1, sums)])
        scarcity = self._count / len(errors.misfits)
        broad_misfit_weight = _BROAD_MISFIT_WEIGHT * math.sqrt(scarcity)
        misfit_scale = _Scale(usual_misfit, usual_misfit)
        residual_scale = _Scale(usual_residual, np.maximum(usual_residual, _LAST_RESIDUAL * self._is_last_moment))
        return _Loss(
            misfit=_Penalty.of(errors.misfits, misfit_scale, _MISFIT_WEIGHT * scarcity, levels, broad_misfit_weight),
            residual=_Penalty.of(errors.residuals, residual_scale, 1.0, tests, _BROAD_RESIDUAL_WEIGHT * steps),
            decays=self._decays(),
        )

    def _decays(self) -> np.ndarray:
        """A column with one for each row of the parameters. The hints are left free."""
        scaling = self._scaling
        decays = np.zeros(len(scaling.means) + OUTPUT_ROWS)
        variables = scaling.free[scaling.free >= FIRST_HINT + GROUP]
        decays[variables] = np.where(
            scaling.flags[variables], _DECAY_OF_FLAGS, _DECAY * scaling.spreads[variables] ** 2
        )
        decays[scaling.summed] = _DECAY_OF_SUMMED
        if self._may_be_timeless:
            decays[TIME_LEFT:FIRST_HINT] = _DECAY * scaling.spreads[TIME_LEFT:FIRST_HINT] ** 2
            decays[TIME_LEFT - OUTPUT_ROWS :] = decays[TIME_LEFT:OUTPUT_ROWS]
        return self._lesson.caution * decays[:, None]

    def _normal_equations(
        self, network: Network, directions: Directions, loss: _Loss, errors: _Errors
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient of the loss, in these directions."""
        of_misfits, of_residuals = zip(*self._products(network, directions, loss, errors), strict=True)
        misfit_curvature, misfit_gradient = loss.misfit.normal_equations(errors.misfits, of_misfits)
        residual_curvature, residual_gradient = loss.residual.normal_equations(errors.residuals, of_residuals)
        curvature = (misfit_curvature + residual_curvature).astype(np.float64)
        gradient = misfit_gradient + residual_gradient

        sums = directions.matrix(len(loss.decays))
        decaying = np.arange(sums.shape[0] * WIDTH)
        gradient[decaying] += (sums @ (loss.decays * network.parameters)).ravel()
        curvature[decaying, decaying] += np.repeat(sums.power(2) @ loss.decays, WIDTH)
        return curvature, gradient

    def _products(
        self, network: Network, directions: Directions, loss: _Loss, errors: _Errors
    ) -> Iterator[tuple[_Products, _Products]]:
        """Those of the misfits and of the residuals, for two parts of the states, which are worked on side by side."""

        @np.errstate(all="ignore")
        def products_of(part: slice, tick: Tick) -> tuple[_Products, _Products]:
            of_values = np.empty((len(errors.misfits[part]), directions.size), np.float32)
            of_residuals = np.empty((len(errors.residuals[part]), directions.size), np.float32)
            room = np.empty_like(network.parameters)
            find_slopes(network, self._lesson.equations, directions, part.start, room, of_values, of_residuals)
            return (
                loss.misfit.products(errors.misfits, part, of_values),
                loss.residual.products(errors.residuals, part, of_residuals),
            )

        middle = (self._count - len(errors.misfits)) // 2  # the first states have two errors each
        tasks = [partial(products_of, part) for part in (slice(0, middle), slice(middle, None))]
        return in_order(tasks, self._tick, self._jobs, ahead=len(tasks))


def _usual(errors: np.ndarray) -> float:
    """The standard deviation that they would have if they were normal."""
    return 1.5 * float(np.median(np.abs(errors)))


def _solved(curvature: np.ndarray, diagonal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """No step at all, if rounding has spoilt the equations."""
    damped = curvature.copy()
    damped[np.diag_indices_from(damped)] += diagonal
    try:
        factor = linalg.cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return np.zeros(len(gradient))
    return np.asarray(linalg.cho_solve(factor, gradient, check_finite=False))
