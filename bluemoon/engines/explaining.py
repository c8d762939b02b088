"""Adding routes and sensitivities to a finding.

Routes always come from sampled paths. Elasticities come from the solver if the value did, and otherwise from those
paths.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from bluemoon.engines import estimating
from bluemoon.engines.backend import Backend
from bluemoon.errors import Error, ModelError
from bluemoon.estimation.context import Context
from bluemoon.explanation.differences import Solved, solved_sensitivity
from bluemoon.explanation.jumps import JUMPING, jumping_constants
from bluemoon.explanation.paths import Unexplainable, function_of, layout_of
from bluemoon.explanation.routes import Router
from bluemoon.explanation.sampled_sensitivity import UNBALANCED, Scorer, sampled_sensitivity
from bluemoon.explanation.scene import Scene
from bluemoon.explanation.terms import Term, terms_of
from bluemoon.findings import Finding
from bluemoon.model.checked import CheckedModel
from bluemoon.model.dependence import Nudge, constants_in, double_constants, expressions_of
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, Measure, Tunable, Type, walk
from bluemoon.model.quantities import Reward, RewardUntil, reward_structure_of
from bluemoon.model.questions import Question, complemented, question_of
from bluemoon.model.slicing import sliced_for
from bluemoon.monitor import Monitor, OutOfTime
from bluemoon.options import Target, settings_of
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import estimate_of
from bluemoon.values import Interval, Route, Sensitivity

T = TypeVar("T")
# It takes a backend, a question and a tolerance.
Solve = Callable[[Backend, Question | Expression, float], Finding]

# At the usual precision, where their mean has a fiftieth of one score's error; and the most, for a precise estimate.
_PATHS, _MOST_PATHS = 2500, 100_000
_PATHS_OF_ESTIMATE, _PATHS_OF_EXACT = 1000, 10_000  # that are sorted into routes, for shares within 3 and 1 points
_EXACT_PRECISION = "4%"  # of the estimate that draws paths for an exact value, which takes about as many
# Four digits of a difference need these. An exploration takes far longer for the last digits than a whole chain does.
_TOLERANCE, _GUIDED_TOLERANCE = 1e-11, 1e-9
_ROUNDING = 4e-15  # of a direct solution, as far as differences have shown


class Explainer:
    """`backend` is the `whole` one, or one without the variables that do not matter."""

    def __init__(
        self, whole: Backend, backend: Backend, question: Question | Expression, solve: Solve, monitor: Monitor
    ) -> None:
        self._whole, self._backend, self._solve, self._monitor = whole, backend, solve, monitor
        self._question = (
            question.without_requirement() if isinstance(question, Question) and question.requirement else question
        )
        self._expression = self._question.expression if isinstance(self._question, Question) else self._question
        self._names, self._unknown = double_constants(whole.model, self._expression), dict[str, str]()
        self._sampled: tuple[Finding, Context] | None = None

    def explained(self, found: Finding, context: Context | None = None) -> Finding:
        """`context` is that of the estimate, if it is one. Whatever goes wrong here, the value stands."""
        self._sampled = (found, context) if context and context.samplings else None
        number, warn = found.details.point if self._sampled else found.value, self._monitor.warn
        if not (found.converged or found.status == "lower_bound") or number is None:
            warn("the value is not explained, since it has not converged")
        elif self._expression.type is Type.BOOL or isinstance(number, tuple):
            warn("the value is not explained, since it is not one number")
        elif not isinstance(number, bool) and not 0 < abs(number) < math.inf:
            warn(f"the value is {number:g}, which has no routes and no sensitivity")
            return replace(found, routes=[], sensitivity=[Sensitivity(name, None) for name in self._names])
        else:
            try:
                with self._monitor.stage("explanation"):
                    found = replace(found, routes=self._tried("routes", self._routes))
                    found = replace(found, sensitivity=self._tried("sensitivities", partial(self._sensitivity, found)))
            except (OutOfTime, KeyboardInterrupt) as reason:
                warn(f"{self._monitor.stopped_by(reason)} while explaining the value")
            for cause in dict.fromkeys(self._unknown.values()) if found.sensitivity else ():
                names = ", ".join(name for name in self._names if self._unknown.get(name) == cause)
                warn(f"the sensitivity to {names} is not known: {cause}")
        return found

    def _tried(self, what: str, find: Callable[[], T]) -> T | None:
        """The warnings of the further estimates and solutions would only confuse."""
        try:
            with self._monitor.holding_warnings():
                return find()
        except (Unexplainable, Error) as reason:
            self._monitor.warn(f"there are no {what}: {reason.message if isinstance(reason, Error) else reason}")
        except WalkFailed:
            self._monitor.warn(f"there are no {what}: a further run came to a fault of the model, or did not end")
        return None

    @cached_property
    def _estimate(self) -> tuple[Finding, Context]:
        """The user's own, or one that is made to draw paths. Its seed is fixed, as an exact result should be."""
        if self._sampled:
            return self._sampled
        if not isinstance(self._question, Question):
            raise Unexplainable("they need a property with one P, S or R operator")
        monitor, backend = self._monitor, self._backend
        settings = settings_of(method="weighted", precision=_EXACT_PRECISION) if backend.built else settings_of()
        context = Context(replace(settings, jobs=monitor.jobs), 0, monitor)
        engine = "explicit" if backend.built else "onthefly"
        found = estimating.estimate(backend, self._question, engine, context)
        if context.stopped:
            raise OutOfTime
        if not found.converged:
            raise Unexplainable("the samples that they would come from do not converge")
        return found, context

    @cached_property
    def _terms(self) -> list[Term]:
        found, context = self._estimate
        if not (found.details.main and found.details.estimate):
            return []
        width = context.settings.target.allowed_width(found.details.estimate.value) / found.details.estimate.value
        paths = min(_PATHS * max(Target().width / width, 1) ** 2, _MOST_PATHS) if self._sampled else _PATHS_OF_EXACT
        return terms_of(found.details.estimate, found.details.main, int(paths), context)

    def _routes(self) -> list[Route]:
        terms, estimate, whole, question = self._terms, self._estimate[0].details.estimate, self._whole, self._question
        assert isinstance(question, Question) and estimate
        if not (ground := terms[0].problem if terms else self._backend.built):
            raise Unexplainable("the value needed no sample")
        scene = Scene(ground, self._backend.model, question, estimate.flipped, self._monitor)
        may_replay = whole.has_commands and not whole.model.automaton
        router = Router(scene, whole.model, partial(whole.successors, self._monitor) if may_replay else None)
        sign = -1 if isinstance(question.quantity, RewardUntil) and estimate.parts else 1
        return router.routes(terms, sign, _PATHS_OF_ESTIMATE if self._sampled else _PATHS_OF_EXACT)

    def _sensitivity(self, found: Finding) -> list[Sensitivity]:
        if not self._names:
            return []
        chain, is_solved = self._backend.built, not self._sampled and found.status != "lower_bound"
        if is_solved or (chain and not self._can_score):
            entries = self._by_solving(_GUIDED_TOLERANCE if found.method == "guided" else _TOLERANCE)
        elif self._can_score:
            entries = self._by_scoring()
        else:
            raise Unexplainable("this value is worked out in two stages, or needed no sample")
        layout = chain.layout if chain else layout_of(self._terms[0].problem)
        states = chain.packed if chain else np.concatenate([term.paths.states for term in self._terms])
        wholes = [
            value
            for value in self._model.names.values()
            if isinstance(value, Tunable) and value.type is not Type.DOUBLE
        ]
        deciding = wholes if chain and not chain.successors else [*self._expressions, *wholes]
        self._unknown |= dict.fromkeys(jumping_constants(deciding, layout, states), JUMPING)
        return [Sensitivity(entry.name, None) if entry.name in self._unknown else entry for entry in entries]

    @property
    def _can_score(self) -> bool:
        estimate = self._estimate[0].details.estimate
        return bool(estimate and estimate.parts and function_of(self._terms[0].problem))

    def _by_scoring(self) -> list[Sensitivity]:
        found, context = self._estimate
        assert isinstance(self._question, Question) and found.details.estimate and found.confidence
        errors = [estimate_of(s.tally, s.form, math.inf).rough_error for s in context.samplings]
        is_sliced = self._backend.built and self._model is not self._backend.model
        scorer = Scorer(
            self._question, Backend(self._model).successors(self._monitor) if is_sliced else None, self._monitor
        )
        entries = sampled_sensitivity(
            self._names, found.details.estimate, self._terms, scorer, found.confidence, max(errors)
        )
        involved = constants_in(self._expressions)
        self._unknown |= {name: cause for name, cause in scorer.unknown.items() if name in involved}
        return [e if e.name in involved else Sensitivity(e.name, 0.0, Interval(0.0, 0.0)) for e in entries]

    @cached_property
    def _model(self) -> CheckedModel:
        model = self._backend.model
        return sliced_for(model, self._question, []) if isinstance(self._question, Question) else model

    @cached_property
    def _expressions(self) -> list[Expression]:
        """Those that the value depends on."""
        measures = (node for node in walk(self._expression) if isinstance(node, Measure) and node.operator == "R")
        items = [item for measure in measures for item in reward_structure_of(measure, self._model).items]
        return [
            self._expression,
            *expressions_of(self._model),
            *(side for item in items for side in (item.guard, item.value)),
        ]

    def _by_solving(self, tolerance: float) -> list[Sensitivity]:
        """A probability near 1 has its digits in its opposite."""
        question, expression, scale = self._question, self._expression, 1.0
        backend = self._backend if self._model is self._backend.model else Backend(self._model)
        centre = self._solved(backend, expression, tolerance)
        is_share = isinstance(question, Question) and not (
            isinstance(question.quantity, Reward) or question.divisor or question.origin
        )
        if is_share and centre.value > 0.5:
            expression, value = complemented(expression) or operation("-", 1, expression), centre.value
            centre = self._solved(backend, expression, tolerance, may_vanish=True)
            scale = -centre.value / value
        in_model = constants_in(self._expressions[1:])
        involved = in_model | constants_in([expression])

        def solve(name: str, factor: float) -> Solved:
            nudge = Nudge(name, factor)
            return self._solved(
                Backend(nudge.model(self._model)) if name in in_model else backend,
                nudge.expression(expression),
                tolerance,
            )

        entries = []
        for name in self._names:
            try:
                is_idle = name not in involved or not scale
                entries.append(
                    Sensitivity(name, 0.0) if is_idle else solved_sensitivity(name, centre, partial(solve, name), scale)
                )
            except ModelError as error:
                entries.append(Sensitivity(name, None))
                self._unknown[name] = (
                    UNBALANCED if "sum to" in error.message else "the model is invalid on one side of its value"
                )
        return entries

    def _solved(self, backend: Backend, expression: Expression, tolerance: float, may_vanish: bool = False) -> Solved:
        self._monitor.tick("solving at nearby values")
        found = self._solve(backend, question_of(expression, backend.model), tolerance)
        self._monitor.tick()
        if (
            not isinstance(found.value, int | float)
            or not (found.value or may_vanish)
            or not math.isfinite(found.value)
        ):
            raise Unexplainable("the solver gives no value beside the constants' own")
        low, high = found.interval or (0.0, 0.0)
        return Solved(float(found.value), (high - low) / 2 / (abs(found.value) or 1) + _ROUNDING)
