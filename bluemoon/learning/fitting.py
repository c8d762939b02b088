"""Fitting a network to some states, by the method of Levenberg and Marquardt.

The fit makes two kinds of error small. The *residuals* of the states' Bellman equations have no noise, and give the
function its shape. But a function that is flat nearly everywhere has small residuals too. That is ruled out by the
*misfits*, which say how far the values are from what the particles went on to gain.

The variance of a sample grows with the residuals summed along a path, so a bias that lasts for many steps does far more
harm than a rough patch. Broad averages of either error therefore count once more, and heavily.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bluemoon.background import Tick, in_order
from bluemoon.learning.derivatives import Equations, find_inputs, find_residuals, find_slopes
from bluemoon.learning.directions import Directions, Spread, directions_of, scaling_of
from bluemoon.learning.inputs import CONSTANT, FIRST_HINT, GROUP, TIME_LEFT, Encoding
from bluemoon.learning.knob import K
from bluemoon.learning.network import FLOOR_UNIT, HINGED, LINEAR_UNIT, OUTPUT_ROWS, Network
from bluemoon.learning.vectors import WIDTH

_OUTLIER = 2.0  # times the usual error, beyond which an error counts by its size rather than by its square
_LEAST_MISFIT = K("SLMIN", 0.05)
_MISFIT_WEIGHT = K("A", 0.1)
_BROAD_MISFIT_WEIGHT = K("LW", 1.0)
_BROAD_RESIDUAL_WEIGHT = K("GW", 0.15)
_MOST_STEPS = K("IT", 5)
_SETTLED = K("TOL", 0.02)
_RIDGE = K("RIDGE", 1.0)
_FIRST_DAMPING = K("DAMP", 10.0)
_DECAY = K("DECAY", 10.0)
_PARTS = 2  # of the states, whose slopes are found side by side


class Lesson(NamedTuple):
    """The first so many states have `targets` for their values. A path to the goal has about `path_length` steps."""

    equations: Equations
    count: int
    targets: np.ndarray
    path_length: float


class Fitted(NamedTuple):
    parameters: np.ndarray
    values: np.ndarray
    residual: float
    work: float


class _Errors(NamedTuple):
    values: np.ndarray
    misfits: np.ndarray
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class _Penalty:
    """How one kind of error counts: each by its size relative to `usual`, and their `broad` averages by their squares."""

    usual: float
    weight: np.ndarray
    weights: np.ndarray
    broad: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, usual: float, weight: float, tests: np.ndarray, broad_weight: float) -> _Penalty:
        """The averages are taken against the columns of `tests`, over as many errors as those have rows."""
        softened = (1 + (errors / (_OUTLIER * usual)) ** 2) ** -0.25
        bounded = softened[: len(tests)] ** K("BP", 2.0)
        tests = tests * bounded[:, None]
        sizes, mixes = np.linalg.eigh(tests.T @ tests)
        orthonormal = tests @ mixes / np.sqrt(np.abs(sizes) + 1e-3 * len(tests))
        broad = orthonormal.T * (bounded * broad_weight / usual)
        far = (1 + (errors / (K("FARO", 20.0) * usual)) ** 2) ** -0.5
        return cls(usual, weight * far, softened * np.sqrt(weight * far) / usual, broad)

    def loss(self, errors: np.ndarray) -> float:
        each = _OUTLIER**2 * np.sqrt(1 + (errors / (_OUTLIER * self.usual)) ** 2) - _OUTLIER**2
        return float(self.weight @ each + np.square(self.broad @ errors[: self.broad.shape[1]]).sum() / 2)

    def normal_equations(self, errors: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient of the loss. This overwrites the `slopes`."""
        tested = self.broad.shape[1]
        broad = self.broad.astype(np.float32) @ slopes[:tested]
        slopes *= self.weights[:, None].astype(np.float32)
        gradient = (self.weights * errors).astype(np.float32) @ slopes + (self.broad @ errors[:tested]) @ broad
        return slopes.T @ slopes + broad.T @ broad, gradient


class Fit:
    def __init__(self, lesson: Lesson, encoding: Encoding, tick: Tick, jobs: int, timeless: bool = False) -> None:
        self._lesson = lesson
        self._tick = tick
        self._jobs = jobs
        self._inputs = np.zeros((lesson.count, encoding.size), np.float32)
        spread = Spread(self._inputs, np.zeros(encoding.size), np.zeros(encoding.size), np.zeros(lesson.count))
        find_inputs(lesson.equations, *spread)
        self._scaling = scaling_of(spread, encoding)
        self._work = 0.0
        horizon = lesson.equations.horizon
        self._is_anytime = horizon.opens < horizon.closes
        if timeless:
            self._scaling = replace(self._scaling, free=self._scaling.free[self._scaling.free >= FIRST_HINT])
        self._timeless = timeless

    def first_parameters(self, generator: np.random.Generator) -> np.ndarray:
        """A straight line in the distance and the time, and hinges in random places that do not count yet."""
        scaling = self._scaling
        targets = self._lesson.targets
        size = len(scaling.means)
        free = scaling.free[~scaling.flags[scaling.free]] if len(scaling.sums) else scaling.free
        if self._is_anytime and K("TZERO", 1):
            free = free[free >= FIRST_HINT]
        inputs = np.vstack([np.eye(size)[free] / scaling.spreads, scaling.sums])
        parameters = np.zeros((size + OUTPUT_ROWS, WIDTH))
        parameters[:size] = inputs.T @ generator.normal(0, K("W0", 1.2) / math.sqrt(len(inputs) or 1), (len(inputs), WIDTH))
        parameters[CONSTANT] = generator.normal(0, 1, WIDTH) - scaling.means @ parameters[:size]
        parameters *= HINGED

        line = [CONSTANT, FIRST_HINT] if self._timeless or (self._is_anytime and K("TZERO", 1)) else [CONSTANT, TIME_LEFT, FIRST_HINT]
        parameters[line, LINEAR_UNIT] = np.linalg.lstsq(self._inputs[: len(targets), line], targets)[0]
        parameters[size, LINEAR_UNIT] = 1
        return parameters.astype(np.float32)

    def improved(self, network: Network) -> Fitted:
        network = network._replace(parameters=network.parameters.copy(), floor=-math.inf, ceiling=math.inf)
        network.parameters[:, FLOOR_UNIT] = 0
        errors = first = self._errors(network)
        levels = self._tests_of_level(errors.values)
        damping = _FIRST_DAMPING
        for step in range(_MOST_STEPS):
            self._tick()
            misfit, residual = self._penalties(errors, levels, network.parameters)
            before = misfit.loss(errors.misfits) + residual.loss(errors.residuals) + self._decay(network.parameters)
            directions = directions_of(self._scaling, network.parameters)
            of_values, of_residuals = self._slopes(network, directions)
            curvature, gradient = misfit.normal_equations(errors.misfits, of_values)
            more_curvature, more_gradient = residual.normal_equations(errors.residuals, of_residuals)
            curvature = (curvature + more_curvature).astype(np.float64)
            gradient = gradient + more_gradient
            if _DECAY:
                stiff = self._decays(network.parameters)
                sums = sparse.csr_array((directions.factors, directions.rows, directions.indptr), (len(directions.indptr) - 1, len(stiff)))
                size = sums.shape[0] * WIDTH
                gradient[:size] += (sums @ (stiff * network.parameters)).ravel()
                curvature[np.arange(size), np.arange(size)] += (sums.power(2) @ stiff).ravel()
            self._work += self._lesson.count * directions.count**2
            for _ in range(10):
                diagonal = (damping + _RIDGE) * directions.stiffness + 1e-5 * (1 + damping * K("MQ", 0.01)) * curvature.diagonal()
                change = directions.change(_solved(curvature, diagonal, gradient), network.parameters.shape)
                moved = network._replace(parameters=(network.parameters - change).astype(np.float32))
                tried = self._errors(moved)
                after = misfit.loss(tried.misfits) + residual.loss(tried.residuals) + self._decay(moved.parameters)
                if after < before:
                    break
                damping = 6 * (damping + _RIDGE)
            else:
                break
            network = moved
            errors = tried
            damping /= K("DD", 3.0)
            if step and before - after < _SETTLED * before:
                break
        if K("FV", 0):
            print(f"     fit n={self._lesson.count} P={directions.count} it={step+1} level {misfit.usual:.3f} res {_usual(first.residuals):.4f} -> {_usual(errors.residuals):.4f} rms {first.residuals.std():.3f} -> {errors.residuals.std():.3f} damp {damping:.2g} |W| {np.abs(network.parameters[:-3]*self._scaling.spreads[:,None])[1:,1:-1].max():.1f} out {np.abs(network.parameters[-3:]).max():.1f} V {errors.values.min():.0f} {errors.values.max():.0f} max res {np.abs(errors.residuals).max():.0f} mis {errors.misfits.mean():.2f}")
        network.parameters[: FIRST_HINT + GROUP, FLOOR_UNIT] = self._floor(errors.values)
        return Fitted(network.parameters, errors.values, _usual(errors.residuals), self._work)

    def _decays(self, parameters: np.ndarray) -> np.ndarray:
        scaling = self._scaling
        stiff = np.zeros(parameters.shape)
        free = scaling.free[(scaling.free >= FIRST_HINT + GROUP) & ~scaling.flags[scaling.free]]
        stiff[free] = _DECAY * scaling.spreads[free, None] ** 2
        flags = scaling.free[scaling.flags[scaling.free]]
        stiff[flags] = K("FDECAY", 3.0)
        if self._is_anytime:
            stiff[1:FIRST_HINT] = K("TDECAY", 10.0) * scaling.spreads[1:FIRST_HINT, None] ** 2
            stiff[-2:] = K("TDECAY", 10.0) * scaling.spreads[1:3, None] ** 2
        return stiff

    def _decay(self, parameters: np.ndarray) -> float:
        return float((self._decays(parameters) * parameters**2).sum() / 2) if _DECAY else 0.0

    def _floor(self, values: np.ndarray) -> np.ndarray:
        """Weights for the time and the distance alone, which give nearly every state at most its value."""
        inputs = self._inputs[:, : FIRST_HINT + GROUP].astype(np.float64)
        ridge = 1e-3 * np.diag(np.square(self._scaling.spreads[: FIRST_HINT + GROUP]))
        weights = np.ones(len(values))
        for _ in range(8):
            weighted = inputs.T * weights
            floor = np.linalg.solve(weighted @ inputs + ridge, weighted @ values)
            weights = np.where(inputs @ floor > values, K("ASYM", 200.0), 1.0)
        return floor

    def _errors(self, network: Network) -> _Errors:
        values, residuals = np.empty((2, self._lesson.count))
        find_residuals(network, self._lesson.equations, values, residuals)
        targets = self._lesson.targets
        return _Errors(values, values[: len(targets)] - targets, residuals)

    def _tests_of_level(self, values: np.ndarray) -> np.ndarray:
        count = len(self._lesson.targets)
        inputs = self._inputs[:count]
        values = values[:count] - values[:count].mean()
        tests = np.column_stack([values, values**2, inputs[:, TIME_LEFT], inputs[:, FIRST_HINT]])
        return np.column_stack([np.ones(count), (tests - tests.mean(axis=0)) / (tests.std(axis=0) + 1e-9)])

    def _penalties(self, errors: _Errors, levels: np.ndarray, parameters: np.ndarray) -> tuple[_Penalty, _Penalty]:
        scaling = self._scaling
        steps = math.sqrt(self._lesson.path_length)
        usual_misfit = max(_usual(errors.misfits), _LEAST_MISFIT)
        usual_residual = max(_usual(errors.residuals), usual_misfit / steps / K("RATIO", 1.0))
        sums = self._inputs @ parameters[: len(scaling.means), HINGED > 0]
        counts = scaling.free[~scaling.flags[scaling.free]]
        standardised = (self._inputs[:, counts] - scaling.means[counts]) / scaling.spreads[counts]
        tests = np.column_stack([np.ones(len(sums)), standardised, sums / np.sqrt(1 + sums**2)])
        share = self._lesson.count / len(errors.misfits)
        return (
            _Penalty.of(errors.misfits, usual_misfit, _MISFIT_WEIGHT * share, levels, _BROAD_MISFIT_WEIGHT * share**0.5),
            _Penalty.of(errors.residuals, usual_residual, 1.0, tests, _BROAD_RESIDUAL_WEIGHT * steps),
        )

    def _slopes(self, network: Network, directions: Directions) -> tuple[np.ndarray, np.ndarray]:
        lesson = self._lesson
        of_values = np.empty((len(lesson.targets), directions.count), np.float32)
        of_residuals = np.empty((lesson.count, directions.count), np.float32)

        def find(part: slice, tick: Tick) -> None:
            room = np.empty_like(network.parameters)
            find_slopes(network, lesson.equations, directions, part.start, room, of_values[part], of_residuals[part])

        size = math.ceil(lesson.count / _PARTS)
        tasks = [partial(find, slice(first, first + size)) for first in range(0, lesson.count, size)]
        list(in_order(tasks, self._tick, self._jobs, ahead=_PARTS))
        return of_values, of_residuals


def _usual(errors: np.ndarray) -> float:
    """The standard deviation that they would have if they were normal."""
    return 1.5 * float(np.median(np.abs(errors)))


def _solved(curvature: np.ndarray, diagonal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """No step at all, if rounding has spoilt the equations."""
    try:
        factor = linalg.cho_factor(curvature + np.diag(diagonal), overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return np.zeros(len(gradient))
    return np.asarray(linalg.cho_solve(factor, gradient, check_finite=False))
