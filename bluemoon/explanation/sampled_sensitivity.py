"""Elasticities from paths, by the likelihood-ratio method (Glynn, 1990).

The elasticity of a mean gain is the mean score of the paths that are typical of it. One set of paths serves all
constants.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.explanation.clock_scores import ClockSlopes
from bluemoon.explanation.paths import Paths
from bluemoon.explanation.rate_scores import RateSlopes, Scores, gain_scores, gain_slopes, path_scores
from bluemoon.explanation.terms import Term
from bluemoon.model.dependence import Differentiator, Parameter, Slopes
from bluemoon.model.expressions import Expression, Measure, Temporal, Tunable, parts_of, walk
from bluemoon.model.operators import evaluate
from bluemoon.model.quantities import Next, Share, Window
from bluemoon.model.questions import Question
from bluemoon.statistics.intervals import Estimate, freedom_of_trees, quantile
from bluemoon.support.monitor import Monitor
from bluemoon.values import Interval, Sensitivity

UNBALANCED = "the probabilities of a command would no longer sum to 1"
_VANISHING = "a probability or rate that is 0 would change, and samples never take such a transition"
_ABRUPT = "samples cannot tell the effect of moving a deadline or the edge of a delay's range; try a list of values"


class Scorer:
    """`unknown` gets the constants whose effect paths cannot tell, each with the reason.

    A small chain keeps variables that do not matter. Their steps only add noise, so a `sliced` model omits them.
    """

    def __init__(self, question: Question, sliced: SuccessorFunction | None, monitor: Monitor) -> None:
        self._sliced = sliced
        self._question = question
        self._monitor = monitor
        self._differentiator = Differentiator()
        self._slopes: dict[object, RateSlopes | ClockSlopes] = {}
        self._gains: dict[Expression, RateSlopes] = {}
        self.unknown: dict[str, str] = {}
        self._moments: dict[float, Slopes] = {}  # the slopes of the time bounds, by their values
        for bound in _time_bounds(question):
            slopes = self._differentiator.slopes(bound)
            other = self._moments.setdefault(float(evaluate(bound)), slopes)
            if other != slopes:
                self.unknown |= dict.fromkeys({*slopes, *other}, _ABRUPT)

    def scores(self, term: Term) -> list[Scores]:
        function = term.problem.function
        window = term.problem.window
        found = list[Scores]()
        assert function
        if window and isinstance(term.problem, ChainProblem) and self._sliced:
            function = self._sliced
            term = term._replace(paths=_without_frozen(term.paths, self._sliced.layout))
        if function not in self._slopes:
            if isinstance(function, Clockwork):
                self._slopes[function] = ClockSlopes(function, self._differentiator, self._monitor)
            else:
                self._slopes[function] = RateSlopes(function.model, function.layout, self._differentiator)
        if isinstance(slopes := self._slopes[function], ClockSlopes):
            found.append(slopes.scores(term.paths, bool(window)))
            self.unknown |= dict.fromkeys(slopes.abrupt.union(*self._moments.values()), _ABRUPT)
        elif not isinstance(function, Clockwork):
            loops = isinstance(self._question.quantity, Next)
            rates, speeds = path_scores(function, slopes, term.paths, window, loops, self._monitor)
            # A share of a window is divided by its length, which undoes what the longer time gains.
            speeds[:, 1] += term.in_time and not isinstance(self._question.quantity, Share)
            found += [rates, Scores(self._speed_parameters(window), speeds if self._is_asked(window) else 0 * speeds)]
            self.unknown |= dict.fromkeys(slopes.unbalanced, UNBALANCED)
        formula = term.formula
        if formula:
            layout = term.problem.layout
            if formula not in self._gains:
                self._gains[formula] = gain_slopes(formula, term.problem.model, layout, self._differentiator)
            found.append(gain_scores(formula, self._gains[formula], layout, term.paths, self._monitor))
        endless = (
            parameter
            for part in found
            for parameter, most in zip(part.parameters, np.ravel(part.leverage), strict=False)
            if not most < math.inf
        )
        self.unknown |= dict.fromkeys(
            [*self._differentiator.vanishing, *(n for parameter in endless for n, _ in parameter)], _VANISHING
        )
        return found

    def _is_asked(self, window: Window | None) -> bool:
        """A long-run value may be estimated within a window too, but that has no constant in it."""
        return window is not None and bool({window.start, window.end} & self._moments.keys())

    def _speed_parameters(self, window: Window | None) -> list[Parameter]:
        """To move a window's ends is to let time pass faster before it and within it."""
        if not (window and self._is_asked(window)):
            return [tuple((name, 1.0) for slopes in self._moments.values() for name in slopes), ()]
        start, end = (self._moments.get(moment, {}) for moment in (window.start, window.end))
        length = window.end - window.start
        within = {
            name: (end.get(name, 0.0) - start.get(name, 0.0)) / length for name in start | end if 0 < length < math.inf
        }
        return [
            tuple((name, slope / window.start) for name, slope in start.items() if window.start),
            tuple(within.items()),
        ]


def _without_frozen(paths: Paths, layout: Layout) -> Paths:
    entries = paths.entries.copy()
    entries[:, : paths.words] &= layout.mask_of(
        n for n, variable in enumerate(layout.variables) if not variable.is_frozen
    )
    return replace(paths, entries=entries)


def _time_bounds(question: Question) -> Iterator[Expression]:
    for node in walk(question.expression):
        if isinstance(node, Temporal) or (isinstance(node, Measure) and node.window):
            yield from (part for part in parts_of(node)[len(node.operands) :] if isinstance(part, Tunable))


def sampled_sensitivity(
    names: Sequence[str], estimate: Estimate, terms: Sequence[Term], scorer: Scorer, confidence: float, doubt: float
) -> list[Sensitivity]:
    """`doubt` is the greatest relative error of the means that the estimate is made of.

    A route that no path took could still add its own elasticities. The intervals leave room for a few more paths whose
    scores are as large as the largest elasticity, since that is about the number of unlikely steps on a route.
    """
    columns = {name: column for column, name in enumerate(names)}
    tail = (1 - confidence) / 2
    values, variances, grains, ignorance = np.zeros((4, len(names)))
    for term in terms:
        parts = scorer.scores(term)
        table = np.hstack([p.table for p in parts])
        leverage = np.hstack([np.ones(len(p.parameters)) * p.leverage for p in parts])
        slopes = np.zeros((len(leverage), len(names)))
        leverage = np.where(leverage < math.inf, leverage, 1.0)
        for row, parameter in enumerate(parameter for part in parts for parameter in part.parameters):
            slopes[row, [columns[name] for name, _ in parameter]] = [slope for _, slope in parameter]
        weights = term.paths.weights
        size = abs(term.elasticity)
        scores = table @ slopes
        by_parameter = weights @ table
        means = weights @ scores
        count = 1 / (weights @ weights)
        values += term.elasticity * means
        variances += (2 * doubt * size * (1 - size) * means) ** 2  # for the error in how much the term matters
        if not term.is_exact:
            variance = size**2 * weights**2 @ (scores - means) ** 2 * count / max(count - 1, 1e-9)
            variances = variances + variance
            ignorance = ignorance + variance**2 / freedom_of_trees(count)
            unlikely_steps = np.abs(by_parameter / leverage).max(initial=1.0)
            grains += size * unlikely_steps / count * np.abs(slopes * leverage[:, None]).max(axis=0, initial=0.0)
    if estimate.flipped:  # the elasticity is then in proportion to the estimate of the rare side
        variances += (values * estimate.rough_error / estimate.point) ** 2
    scale = estimate.value / estimate.point * (-1 if estimate.flipped else 1)
    found = []
    for name, value, variance, grain, unsure in zip(names, values, variances, grains, ignorance, strict=True):
        error = quantile(confidence, variance**2 / unsure if unsure else math.inf) * math.sqrt(variance)
        value = float(scale * value) + 0.0
        half = abs(scale) * math.hypot(error, math.log(tail) * grain)
        found.append(Sensitivity(name, value, Interval(value - half, value + half)))
    return found
