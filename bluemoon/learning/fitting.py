"""Fitting a network to some states, by the method of Levenberg and Marquardt. `loss.py` says what is made small."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bluemoon.learning.ceiling import NO_CEILING, Ceiling
from bluemoon.learning.derivatives import find_residuals, find_slopes
from bluemoon.learning.directions import Directions, directions_of
from bluemoon.learning.equations import Equations
from bluemoon.learning.inputs import CONSTANT, FIRST_HINT, GROUP, TIME_LEFT, Encoding
from bluemoon.learning.loss import Errors, Loss, NormalEquations, Penalty, Products, Scale, usual_size
from bluemoon.learning.network import HINGED, LINEAR_UNIT, OUTPUT_ROWS, Network
from bluemoon.learning.scaling import scaling_of, survey_of
from bluemoon.learning.vectors import WIDTH
from bluemoon.support.background import Tick, in_order

_LAST_MOMENTS = 0.005  # the share of the time in which values change abruptly, if the goal counts only at the deadline
# Residuals of this size are usual then, and a fit that took them for outliers would never learn that no time is left.
_LAST_RESIDUAL = 0.5
# Residuals that this share of a path has are no outliers. With more, a sharp bend in which particles dwell is not
# learnt, and with less, the fit gives too much to one that they pass in a few steps.
_RECURRING = 0.05
_LEAST_MISFIT = 0.05  # the noise of a target, at best
_POLISH = 3.0  # times the precision of the residuals on a settled route, where the targets' noise is all that is left

# Beside 1 for each residual. Heavier misfits make the function follow their noise, and lighter ones let it go flat.
_MISFIT_WEIGHT = 0.1
_BROAD_MISFIT_WEIGHT = 1.0  # more than that of single misfits, since averages have little noise
_BROAD_RESIDUAL_WEIGHT = 0.15  # times the root of a path's length, since a bias adds up along the path

# The weight decay of standardised counts and times. The true function is the flattest that fits. Without this pull the
# function narrows to whatever route its pilots happen to take.
_DECAY = 10.0
_DECAY_OF_FLAGS = 30.0  # the same for flags, which are not standardised
_DECAY_OF_SUMMED = 15.0  # the same for summed inputs
USUAL_CAUTION = 3.0  # times that pull while the route still shifts, and the function is used far from its states

_FIRST_DEVIATION = 1.2  # of a new unit's sum, so that its hinge lies among the states
_MOST_STEPS = 12  # of one fit, which the next round goes on from
_CONVERGED = 0.005  # of the loss, as the gain of a last step. A looser fit leaves biases that add up along long paths
_FIRST_DAMPING = 10.0  # against the curvature of standardised weights
_DAMPING_FACTOR = 3.0  # by which a good step lowers the damping. One that fails raises it by twice that
_TRIES = 10  # of one step, after which the damping has left next to nothing of it
_ROUNDING = 1e-5  # of the curvature, which has only single precision

_HEADROOMS = 6.0, 12.0  # to try for a ceiling, in turn. With less, a better route takes many rounds to show itself
_HARMLESS_CHANGE = 0.01  # of a whole path's mass, by the ceiling

_PRODUCTS_PER_CHAIN_STEP = 300  # multiplications of matrix entries that take as long as a step on a chain
_PASSES_PER_STEP = 4  # over all stencils, which is about the rest of the work in a step of the fit


class Lesson(NamedTuple):
    """The training set of one fit."""

    equations: Equations
    targets: np.ndarray  # for the values of the first so many states
    path_length: float  # about the number of steps on a path to the goal
    caution: float  # the factor on the weight decay, which pulls towards a flat function
    is_settled: bool  # whether the route has stopped shifting, so that residuals count for more
    usual: slice = slice(0)  # the states that come from plain runs, rather than from paths to the goal
    plateau: float | None = None  # the value of the states from which runs drift to the goal, if some are far from it


class Fitted(NamedTuple):
    """The network that a fit has found, and what that took."""

    network: Network
    passes: int  # over all states of the lesson
    work: float  # beside those passes, in steps on a chain


class _Step(NamedTuple):
    """A step of the fit that has lowered the loss."""

    network: Network  # after the step
    errors: Errors  # that network's
    damping: float  # under which the step was found
    is_small: bool  # whether the loss has hardly fallen


class _ProductsOfPart(NamedTuple):
    """What the errors of some of the states add to the normal equations."""

    misfit: Products
    residual: Products


class Fit:
    """The fit of a network to one lesson. It calls `tick` now and then, and works on up to `jobs` threads."""

    def __init__(self, lesson: Lesson, encoding: Encoding, tick: Tick, jobs: int) -> None:
        self._lesson = lesson
        self._count = lesson.equations.count_of_states
        self._tick = tick
        self._jobs = jobs
        survey = survey_of(lesson.equations, encoding)
        self._inputs = survey.inputs
        self._scaling = scaling_of(survey, encoding)

        # Time goes up along every path, so a function could take it for progress. That is right only if it is short.
        horizon = lesson.equations.horizon
        self._may_be_timeless = horizon.opens < horizon.closes
        counts_at_one_moment = 0 < horizon.opens == horizon.closes
        self._is_last_moment = counts_at_one_moment & (self._inputs[:, TIME_LEFT] < _LAST_MOMENTS)

    def first_parameters(self, generator: np.random.Generator) -> np.ndarray:
        """Return parameters to start from: a straight line through the targets, and hinges that do not count yet."""
        parameters = self._random_hinges(generator)
        if self._may_be_timeless:
            regressors = [CONSTANT, FIRST_HINT]
        else:
            regressors = [CONSTANT, TIME_LEFT, FIRST_HINT]
        targets = self._lesson.targets
        coefficients, *_ = np.linalg.lstsq(self._inputs[: len(targets), regressors], targets)
        parameters[regressors, LINEAR_UNIT] = coefficients
        outputs = parameters[-OUTPUT_ROWS:]
        outputs[CONSTANT, LINEAR_UNIT] = 1
        return parameters.astype(np.float32)

    def _random_hinges(self, generator: np.random.Generator) -> np.ndarray:
        """Return parameters that put the hinges in random places among the states. All outputs are 0."""
        scaling = self._scaling
        size = len(scaling.means)
        singles = scaling.free_amounts if len(scaling.sums) else scaling.free
        if self._may_be_timeless:
            singles = singles[singles >= FIRST_HINT]
        standardised = np.vstack([np.eye(size)[singles] / scaling.deviations, scaling.sums])
        deviation = _FIRST_DEVIATION / math.sqrt(max(len(standardised), 1))
        weights = generator.normal(0, deviation, (len(standardised), WIDTH))

        parameters = np.zeros((size + OUTPUT_ROWS, WIDTH))
        parameters[:size] = standardised.T @ weights
        parameters[CONSTANT] = generator.normal(0, 1, WIDTH) - scaling.means @ parameters[:size]
        parameters *= HINGED
        return parameters

    @np.errstate(all="ignore")  # a step that overflows does not lower the loss, and so is not taken
    def improved(self, network: Network) -> Fitted:
        """Take steps from this network until the loss has converged, and then give it a new ceiling."""
        plateau = self._lesson.plateau
        network = network._replace(ceiling=NO_CEILING if plateau is None else Ceiling.flat(plateau))
        errors = self._errors(network)
        misfit_tests = self._misfit_tests(errors.values)
        damping = _FIRST_DAMPING
        work = 0.0
        steps = 0
        while steps < _MOST_STEPS:
            steps += 1
            self._tick()
            loss = self._loss(errors, misfit_tests, network.parameters)
            directions = directions_of(self._scaling, network.parameters)
            work += self._count * directions.size**2 / _PRODUCTS_PER_CHAIN_STEP
            step = self._step(network, errors, loss, directions, damping)
            if step is None:
                break
            network = step.network
            errors = step.errors
            damping = step.damping / _DAMPING_FACTOR
            if steps > 1 and step.is_small:
                break
        if plateau is None:
            network = network._replace(ceiling=self._ceiling(network, errors))
        return Fitted(network, passes=_PASSES_PER_STEP * steps, work=work)

    def _step(
        self, network: Network, errors: Errors, loss: Loss, directions: Directions, damping: float
    ) -> _Step | None:
        """Try a step under ever more damping until it lowers the loss. Returns None if it never does."""
        loss_before = loss.of(errors, network.parameters)
        curvature, gradient = self._normal_equations(network, directions, loss, errors)
        for _ in range(_TRIES):
            against_rounding = _ROUNDING * (1 + damping / 100) * curvature.diagonal()
            amounts = _solved(curvature, damping * directions.stiffness + against_rounding, gradient)
            parameters = network.parameters - directions.change(amounts, len(network.parameters))
            moved = network._replace(parameters=parameters.astype(np.float32))
            new_errors = self._errors(moved)
            loss_after = loss.of(new_errors, moved.parameters)
            if loss_after < loss_before:
                is_small = loss_before - loss_after < _CONVERGED * loss_before
                return _Step(network=moved, errors=new_errors, damping=damping, is_small=is_small)
            damping *= 2 * _DAMPING_FACTOR
        return None

    def _ceiling(self, network: Network, errors: Errors) -> Ceiling:
        """Return the lowest ceiling that takes next to nothing from the paths through the states with targets.

        A rare move, such as a breakdown, can lead from there to a state that is far from the goal and yet worth much.
        """
        targets = self._lesson.targets
        known = slice(len(targets))
        distances = self._inputs[known, FIRST_HINT]
        credible_values = np.minimum(errors.values[known], targets + 1.0)

        def residuals_under(ceiling: Ceiling) -> np.ndarray:
            return self._errors(network._replace(ceiling=ceiling)).residuals[known]

        flat = Ceiling.over(distances, credible_values, headroom=math.inf)
        flat_residuals = residuals_under(flat)
        for headroom in _HEADROOMS:
            ceiling = Ceiling.over(distances, credible_values, headroom)
            change_per_step = np.abs(residuals_under(ceiling) - flat_residuals).mean()
            if change_per_step * self._lesson.path_length < _HARMLESS_CHANGE:
                return ceiling
        return flat

    def _errors(self, network: Network) -> Errors:
        values = np.empty(self._count)
        residuals = np.empty(self._count)
        find_residuals(network, self._lesson.equations, values, residuals)
        targets = self._lesson.targets
        return Errors(values=values, misfits=values[: len(targets)] - targets, residuals=residuals)

    def _misfit_tests(self, values: np.ndarray) -> np.ndarray:
        """Return the columns that misfits are averaged against: 1, the value, its square, the time and the distance."""
        count = len(self._lesson.targets)
        inputs = self._inputs[:count]
        centred = values[:count] - values[:count].mean()
        tests = np.column_stack([centred, centred**2, inputs[:, TIME_LEFT], inputs[:, FIRST_HINT]])
        standardised = (tests - tests.mean(axis=0)) / (tests.std(axis=0) + 1e-9)
        return np.column_stack([np.ones(count), standardised])

    def _residual_tests(self, parameters: np.ndarray) -> np.ndarray:
        """Return the columns that residuals are averaged against: 1, each amount, and the side of each hinge."""
        scaling = self._scaling
        amounts = scaling.free_amounts
        standardised = (self._inputs[:, amounts] - scaling.means[amounts]) / scaling.deviations[amounts]
        sums = self._inputs @ parameters[:-OUTPUT_ROWS, HINGED > 0]
        sides = sums / np.hypot(1, sums)
        return np.column_stack([np.ones(self._count), standardised, sides])

    def _loss(self, errors: Errors, misfit_tests: np.ndarray, parameters: np.ndarray) -> Loss:
        """Return the loss for the next step, whose scales follow from the present errors."""
        usual_misfit = max(usual_size(errors.misfits), _LEAST_MISFIT)
        states_per_target = self._count / len(errors.misfits)
        misfit = Penalty.of(
            errors=errors.misfits,
            scale=Scale(usual=usual_misfit, tolerated=usual_misfit),
            weight=_MISFIT_WEIGHT * states_per_target,
            tests=misfit_tests,
            broad_weight=_BROAD_MISFIT_WEIGHT * math.sqrt(states_per_target),
        )

        # Independent residuals of this least size would add up to a usual misfit along a path.
        root_of_length = math.sqrt(self._lesson.path_length)
        least_residual = usual_misfit / root_of_length
        if self._lesson.is_settled:
            least_residual /= _POLISH
        usual_residual = max(usual_size(errors.residuals), least_residual)
        tolerated = self._tolerated(errors.residuals, usual_residual)
        residual = Penalty.of(
            errors=errors.residuals,
            scale=Scale(usual=usual_residual, tolerated=tolerated),
            weight=1.0,
            tests=self._residual_tests(parameters),
            broad_weight=_BROAD_RESIDUAL_WEIGHT * root_of_length,
        )
        return Loss(misfit, residual, self._decays())

    def _tolerated(self, residuals: np.ndarray, usual: float) -> np.ndarray:
        """Return for each state the size that its residual is measured against, to tell whether it is an outlier."""
        lesson = self._lesson
        tolerated = np.full(self._count, usual)
        if lesson.plateau is not None:  # whose residuals are 0, so that the usual size says little of all others
            on_paths = np.delete(np.arange(self._count), lesson.usual)
            recurring = np.quantile(np.abs(residuals[on_paths]), 1 - _RECURRING)
            tolerated[on_paths] = max(usual, recurring)
        tolerated[self._is_last_moment] = max(usual, _LAST_RESIDUAL)
        return tolerated

    def _decays(self) -> np.ndarray:
        """Return a column with the weight decay of each row of the parameters. The distance has none."""
        scaling = self._scaling
        decays = np.zeros(len(scaling.means) + OUTPUT_ROWS)
        standardised_decays = _DECAY * scaling.deviations**2
        decaying = scaling.free[scaling.free >= FIRST_HINT + GROUP]
        decays[decaying] = np.where(scaling.is_flag[decaying], _DECAY_OF_FLAGS, standardised_decays[decaying])
        decays[scaling.summed] = _DECAY_OF_SUMMED
        if self._may_be_timeless:
            decays[TIME_LEFT:FIRST_HINT] = standardised_decays[TIME_LEFT:FIRST_HINT]
            of_outputs = decays[-OUTPUT_ROWS:]
            of_outputs[TIME_LEFT:] = standardised_decays[TIME_LEFT:OUTPUT_ROWS]
        return self._lesson.caution * decays[:, None]

    def _normal_equations(
        self, network: Network, directions: Directions, loss: Loss, errors: Errors
    ) -> NormalEquations:
        """Return the curvature and the gradient of the whole loss, in these directions."""
        parts = self._products(network, directions, loss, errors)
        misfit = loss.misfit.normal_equations(errors.misfits, [part.misfit for part in parts])
        residual = loss.residual.normal_equations(errors.residuals, [part.residual for part in parts])
        curvature = (misfit.curvature + residual.curvature).astype(np.float64)
        gradient = misfit.gradient + residual.gradient

        # The weight decay counts only along the combinations, and only on the diagonal of the curvature.
        combinations = directions.combinations(len(network.parameters))
        decaying = np.arange(combinations.shape[0] * WIDTH)
        gradient[decaying] += (combinations @ (loss.decays * network.parameters)).ravel()
        curvature[decaying, decaying] += np.repeat(combinations.power(2) @ loss.decays, WIDTH)
        return NormalEquations(curvature, gradient)

    def _products(self, network: Network, directions: Directions, loss: Loss, errors: Errors) -> list[_ProductsOfPart]:
        """Return the products for two parts of the states, which are worked on side by side."""

        @np.errstate(all="ignore")
        def products_of(part: slice, tick: Tick) -> _ProductsOfPart:
            of_values = np.empty((len(errors.misfits[part]), directions.size), np.float32)
            of_residuals = np.empty((len(errors.residuals[part]), directions.size), np.float32)
            find_slopes(
                network=network,
                equations=self._lesson.equations,
                directions=directions,
                first=part.start,
                gradient=np.empty_like(network.parameters),
                of_values=of_values,
                of_residuals=of_residuals,
            )
            return _ProductsOfPart(
                misfit=loss.misfit.products(errors.misfits, part, of_values),
                residual=loss.residual.products(errors.residuals, part, of_residuals),
            )

        middle = (self._count - len(errors.misfits)) // 2  # the first states have two errors each
        tasks = [partial(products_of, slice(0, middle)), partial(products_of, slice(middle, None))]
        return list(in_order(tasks, self._tick, self._jobs, ahead=len(tasks)))


def _solved(curvature: np.ndarray, diagonal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Solve the normal equations with this `diagonal` added. Returns no step at all if rounding has spoilt them."""
    damped = curvature.copy()
    damped[np.diag_indices_from(damped)] += diagonal
    try:
        factor = linalg.cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return np.zeros(len(gradient))
    return np.asarray(linalg.cho_solve(factor, gradient, check_finite=False))
