"""Elasticities from paths, by the likelihood-ratio method (Glynn, 1990).

The elasticity of a mean gain is the mean score of the paths that are typical of it. One set of paths serves all
constants.
"""

import math
from collections.abc import Collection, Container, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.explanation.clock_scores import ClockSlopes
from bluemoon.explanation.paths import Paths
from bluemoon.explanation.rate_scores import RateSlopes, Scores, gain_scores, gain_slopes, path_scores
from bluemoon.explanation.terms import Term
from bluemoon.model.dependence import Differentiator, Parameter, Slopes, constants_in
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
    """Works out the scores of a question's paths. `unknown` gets the constants whose effect they cannot tell, and why.

    A small chain keeps variables that do not matter. Their steps only add noise, so a `sliced` model omits them.
    """

    def __init__(
        self, question: Question, sliced: SuccessorFunction | None, ints: Container[str], monitor: Monitor
    ) -> None:
        self.unknown: dict[str, str] = {}
        self.abrupt = set[str]()  # those of the unknown ones that move a deadline, or the edge of a delay's range
        self._question = question
        self._sliced = sliced
        self._monitor = monitor
        self._differentiator = Differentiator(ints)
        self._rate_slopes: dict[SuccessorFunction, RateSlopes] = {}
        self._clock_slopes: dict[Clockwork, ClockSlopes] = {}
        self._gain_slopes: dict[Expression, RateSlopes] = {}
        self._bound_slopes: dict[float, Slopes] = {}  # those of the time bounds, by their values
        for bound in _time_bounds(question):
            slopes = self._differentiator.slopes(bound)
            of_equal_bound = self._bound_slopes.setdefault(float(evaluate(bound)), slopes)
            if of_equal_bound != slopes:  # the two would part
                self._find_abrupt([*slopes, *of_equal_bound])

    def scores(self, term: Term) -> list[Scores]:
        """The scores of the term's paths: for their moves, for the time that they take, and for what they gain."""
        problem = term.problem
        function = problem.function
        assert function
        if self._sliced and problem.chain and problem.window:
            function = self._sliced
            term = term._replace(paths=_without_frozen(term.paths, self._sliced.layout))
        if isinstance(function, Clockwork):
            found = [self._scores_of_clocks(function, term)]
        else:
            found = self._scores_of_rates(function, term)
        if term.formula:
            found.append(self._scores_of_gain(term.formula, term))

        self._give_up(self._differentiator.vanishing, _VANISHING)
        for scores in found:
            for parameter, leverage in zip(scores.parameters, np.ravel(scores.leverage), strict=False):
                if not leverage < math.inf:
                    self._give_up([name for name, _ in parameter], _VANISHING)
        return found

    def _give_up(self, names: Iterable[str], reason: str) -> None:
        self.unknown |= dict.fromkeys(names, reason)

    def _find_abrupt(self, names: Collection[str]) -> None:
        self.abrupt.update(names)
        self._give_up(names, _ABRUPT)

    def _scores_of_clocks(self, clockwork: Clockwork, term: Term) -> Scores:
        if clockwork not in self._clock_slopes:
            self._clock_slopes[clockwork] = ClockSlopes(clockwork, self._differentiator, self._monitor)
        slopes = self._clock_slopes[clockwork]
        scores = slopes.scores(term.paths, timed=bool(term.problem.window))
        self._find_abrupt(slopes.abrupt.union(*self._bound_slopes.values()))
        return scores

    def _scores_of_rates(self, function: SuccessorFunction, term: Term) -> list[Scores]:
        """The scores for the rates, and those for the ends of the window."""
        if function not in self._rate_slopes:
            self._rate_slopes[function] = RateSlopes(function.model, function.layout, self._differentiator)
        slopes = self._rate_slopes[function]
        quantity = self._question.quantity
        window = term.problem.window
        of_rates, speeds = path_scores(function, slopes, term.paths, window, isinstance(quantity, Next), self._monitor)
        self._give_up(slopes.unbalanced, UNBALANCED)
        if not (window and self._is_asked(window)):
            without_effect = tuple((name, 1.0) for slopes in self._bound_slopes.values() for name in slopes)
            return [of_rates, Scores([without_effect, ()], 0 * speeds)]
        # A longer time gains more, unless it is a share of the window, which is divided by its length.
        if term.in_time and not isinstance(quantity, Share):
            speeds[:, 1] += 1
        return [of_rates, Scores(self._speed_parameters(window), speeds)]

    def _scores_of_gain(self, formula: Expression, term: Term) -> Scores:
        problem = term.problem
        if formula not in self._gain_slopes:
            self._gain_slopes[formula] = gain_slopes(formula, problem.model, problem.layout, self._differentiator)
        return gain_scores(formula, self._gain_slopes[formula], problem.layout, term.paths, self._monitor)

    def _is_asked(self, window: Window) -> bool:
        """Whether a constant of the question sets this window. A long-run value may be estimated within one too."""
        return window.start in self._bound_slopes or window.end in self._bound_slopes

    def _speed_parameters(self, window: Window) -> list[Parameter]:
        """The speeds of time before the window and within it, since to move its ends is to change those."""
        of_start = self._bound_slopes.get(window.start, {})
        of_end = self._bound_slopes.get(window.end, {})
        length = window.end - window.start
        before: Parameter = ()
        within: Parameter = ()
        if window.start:
            before = tuple((name, slope / window.start) for name, slope in of_start.items())
        if 0 < length < math.inf:
            within = tuple(
                (name, (of_end.get(name, 0.0) - of_start.get(name, 0.0)) / length) for name in of_start | of_end
            )
        return [before, within]


def _without_frozen(paths: Paths, layout: Layout) -> Paths:
    """The paths with the variables that this layout has frozen set to 0."""
    followed = [number for number, variable in enumerate(layout.variables) if not variable.is_frozen]
    entries = paths.entries.copy()
    entries[:, : paths.words] &= layout.mask_of(followed)
    return replace(paths, entries=entries)


def _time_bounds(question: Question) -> Iterator[Expression]:
    """The question's time bounds that come from double constants."""
    for node in walk(question.expression):
        if isinstance(node, Temporal) or (isinstance(node, Measure) and node.window):
            beside_operands = parts_of(node)[len(node.operands) :]
            yield from (part for part in beside_operands if isinstance(part, Tunable) and constants_in([part]))


def sampled_sensitivity(
    names: Sequence[str], estimate: Estimate, terms: Sequence[Term], scorer: Scorer, confidence: float, doubt: float
) -> list[Sensitivity]:
    """The elasticity of the estimate by each of the constants with these `names`, with its interval.

    `doubt` is the greatest relative error of the means that the estimate is made of.
    """
    sums = _Sums(names)
    for term in terms:
        sums.add(term, scorer.scores(term), doubt)
    scale = estimate.value / estimate.point
    if estimate.flipped:  # the elasticity is then in proportion to the estimate of the rare side
        scale = -scale
        sums.variances += (sums.values * estimate.rough_error / estimate.point) ** 2

    found = []
    for column, name in enumerate(names):
        value = float(scale * sums.values[column]) + 0.0  # which turns -0 into 0
        half = abs(scale) * sums.half_width(column, confidence)
        found.append(Sensitivity(name, value, Interval(value - half, value + half)))
    return found


class _Sums:
    """The elasticities by some constants and their errors, added up over the terms. Each array has one for each.

    A route that no path took could still add its own elasticities. The `grains` leave room for a few more paths whose
    scores are as large as the largest elasticity, since that is about the number of unlikely steps on a route.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._columns = {name: column for column, name in enumerate(names)}
        self.values = np.zeros(len(names))
        self.variances = np.zeros(len(names))
        self._grains = np.zeros(len(names))
        self._ignorance = np.zeros(len(names))  # the sum in Satterthwaite's degrees of freedom

    def add(self, term: Term, parts: Sequence[Scores], doubt: float) -> None:
        """Adds one term, given all the scores of its paths."""
        by_parameter = np.hstack([part.table for part in parts])
        slopes = self._slopes([parameter for part in parts for parameter in part.parameters])
        weights = term.paths.weights
        size = abs(term.elasticity)
        scores = by_parameter @ slopes
        means = weights @ scores
        self.values += term.elasticity * means
        self.variances += (2 * doubt * size * (1 - size) * means) ** 2  # for the error in how much the term matters
        if term.is_exact:
            return

        effective_paths = 1 / (weights @ weights)
        variances = size**2 * weights**2 @ (scores - means) ** 2 * effective_paths / max(effective_paths - 1, 1e-9)
        self.variances += variances
        self._ignorance += variances**2 / freedom_of_trees(effective_paths)

        leverages = np.hstack([np.ones(len(part.parameters)) * part.leverage for part in parts])
        leverages = np.where(leverages < math.inf, leverages, 1.0)
        unlikely_steps = np.abs((weights @ by_parameter) / leverages).max(initial=1.0)
        score_of_step = np.abs(slopes * leverages[:, None]).max(axis=0, initial=0.0)
        self._grains += size * unlikely_steps / effective_paths * score_of_step

    def half_width(self, column: int, confidence: float) -> float:
        """That of the interval for one constant."""
        variance = self.variances[column]
        ignorance = self._ignorance[column]
        freedom = variance**2 / ignorance if ignorance else math.inf
        error = quantile(confidence, freedom) * math.sqrt(variance)
        tail = (1 - confidence) / 2
        return math.hypot(error, math.log(tail) * self._grains[column])

    def _slopes(self, parameters: Sequence[Parameter]) -> np.ndarray:
        """How much each constant (a column) moves each parameter (a row)."""
        slopes = np.zeros((len(parameters), len(self._columns)))
        for row, parameter in enumerate(parameters):
            for name, slope in parameter:
                slopes[row, self._columns[name]] = slope
        return slopes
