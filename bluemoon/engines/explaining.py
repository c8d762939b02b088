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

from bluemoon.compiler.layout import Layout
from bluemoon.engines import estimating
from bluemoon.engines.backend import Backend
from bluemoon.engines.nearby import NearbySolver
from bluemoon.errors import Error
from bluemoon.estimation.context import Context
from bluemoon.explanation.jumps import JUMPING, KINKED, decides_on_values, jumping_constants, kinked_constants
from bluemoon.explanation.paths import Unexplainable
from bluemoon.explanation.routes import Router
from bluemoon.explanation.sampled_sensitivity import Scorer, sampled_sensitivity
from bluemoon.explanation.setting import Setting
from bluemoon.explanation.terms import Term, terms_of
from bluemoon.findings import Finding
from bluemoon.model.checked import CheckedModel
from bluemoon.model.dependence import constants_in, double_constants, expressions_of
from bluemoon.model.expressions import Expression, Measure, Tunable, Type, walk
from bluemoon.model.quantities import RewardUntil, reward_structure_of
from bluemoon.model.questions import Question
from bluemoon.model.slicing import sliced_for
from bluemoon.options import Target, settings_of
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import estimate_of
from bluemoon.support.monitor import Monitor, OutOfTime
from bluemoon.values import Interval, Route, Sensitivity

T = TypeVar("T")
# It takes a backend, a question and a tolerance.
Solve = Callable[[Backend, Question | Expression, float], Finding]

# At the usual precision, where their mean has a fiftieth of one score's error; and the most, for a precise estimate.
_PATHS, _MOST_PATHS = 2500, 40_000
_PATHS_OF_ESTIMATE, _PATHS_OF_EXACT = 1000, 10_000  # that are sorted into routes, for shares within 3 and 1 points
_EXACT_PRECISION = "4%"  # of the estimate that draws paths for an exact value, which takes about as many
# Four digits of a difference need these. An exploration takes far longer for the last digits than a whole chain does.
_TOLERANCE, _GUIDED_TOLERANCE = 1e-11, 1e-9


class Explainer:
    """`backend` is the `whole` one, or one without the variables that do not matter."""

    def __init__(
        self, whole: Backend, backend: Backend, question: Question | Expression, solve: Solve, monitor: Monitor
    ) -> None:
        self._whole = whole
        self._backend = backend
        self._solve = solve
        self._monitor = monitor
        if isinstance(question, Question) and question.requirement:
            self._question = question.without_requirement()
        else:
            self._question = question
        if isinstance(self._question, Question):
            self._expression = self._question.expression
        else:
            self._expression = self._question
        self._names = double_constants(whole.model, self._expression)
        self._unknown = dict[str, str]()
        self._sampled: tuple[Finding, Context] | None = None

    def explained(self, found: Finding, context: Context | None = None) -> Finding:
        """`context` is that of the estimate, if it is one. Whatever goes wrong here, the value stands."""
        self._sampled = (found, context) if context and context.samplings else None
        number = found.details.point if self._sampled else found.value
        warn = self._monitor.warn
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
        """The one whose paths are drawn. It is the user's own, if it is known how much each of its parts matters."""
        backend = self._backend
        estimated = self._sampled or self._estimated(bool(self._backend.built))
        estimate = estimated[0].details.estimate
        samplings = estimated[1].samplings
        if estimate and estimate.parts is None and len(samplings) > 1:
            if not (backend.built and backend.has_commands):
                raise Unexplainable("this value is worked out in two stages")
            estimated = self._estimated(on_chain=False)  # where regeneration states take the place of the stages
            estimate = estimated[0].details.estimate
            if estimate and estimate.parts is None:
                raise Unexplainable("this value is worked out in two stages")
        return estimated

    def _estimated(self, on_chain: bool) -> tuple[Finding, Context]:
        """An estimate that is made only to draw paths. Its seed is fixed, as an exact result should be."""
        if not isinstance(self._question, Question):
            raise Unexplainable("they need a property with one P, S or R operator")
        if on_chain:
            settings = settings_of(method="weighted", precision=_EXACT_PRECISION)
        else:
            settings = settings_of()
        context = Context(replace(settings, jobs=self._monitor.jobs), 0, self._monitor)
        found = estimating.estimate(self._backend, self._question, "explicit" if on_chain else "onthefly", context)
        if context.stopped:
            raise KeyboardInterrupt if self._monitor.interrupted else OutOfTime
        if not found.converged:
            raise Unexplainable("the samples that they would come from do not converge")
        return found, context

    @cached_property
    def _terms(self) -> list[Term]:
        found, context = self._estimate
        if not (found.details.main and found.details.estimate):
            return []
        width = context.settings.target.allowed_width(found.details.estimate.value) / found.details.estimate.value
        if self._sampled:
            paths = min(_PATHS * max(Target().width / width, 1) ** 2, _MOST_PATHS)
        else:
            paths = _PATHS_OF_EXACT
        return terms_of(found.details.estimate, found.details.main, int(paths), context)

    def _routes(self) -> list[Route]:
        terms = self._terms
        estimate = self._estimate[0].details.estimate
        whole = self._whole
        question = self._question
        assert isinstance(question, Question) and estimate
        ground = terms[0].problem if terms else self._backend.built
        if not ground:
            raise Unexplainable("the value needed no sample")
        setting = Setting(ground, self._backend.model, question, estimate.flipped, self._monitor)
        may_replay = whole.has_commands and not whole.model.automaton
        router = Router(setting, whole.model, partial(whole.successors, self._monitor) if may_replay else None)
        if isinstance(question.quantity, RewardUntil) and estimate.parts:
            sign = -1
        else:
            sign = 1
        return router.routes(terms, sign, _PATHS_OF_ESTIMATE if self._sampled else _PATHS_OF_EXACT)

    def _sensitivity(self, found: Finding) -> list[Sensitivity]:
        if not self._names:
            return []
        chain = self._backend.built
        if self._sampled:
            is_solved = bool(chain) and not self._can_score
        else:
            is_solved = found.status != "lower_bound"
        tolerance = _GUIDED_TOLERANCE if found.method == "guided" else _TOLERANCE
        entries = self._by_solving(tolerance) if is_solved else self._by_scoring()
        layout = chain.layout if chain else Layout(self._model.variables)
        if chain:
            visited = []
        else:
            visited = [term.paths.states[:, : layout.words] for term in self._terms]
        if chain:
            states = chain.packed
        else:
            states = np.concatenate([np.zeros((0, layout.words), np.int64), *visited])
        wholes = [v for v in self._model.names.values() if isinstance(v, Tunable) and v.type is not Type.DOUBLE]
        if chain and not chain.successors:
            deciding = wholes
        else:
            deciding = [*self._expressions, *wholes]
        self._unknown |= dict.fromkeys(() if is_solved else kinked_constants(deciding, layout, states), KINKED)
        self._unknown |= dict.fromkeys(jumping_constants(deciding, layout, states), JUMPING)
        return [Sensitivity(entry.name, None) if entry.name in self._unknown else entry for entry in entries]

    @property
    def _can_score(self) -> bool:
        """Whether the user's estimate on a chain can tell the elasticities."""
        estimate = self._sampled and self._sampled[0].details.estimate
        chain = self._backend.built
        return bool(
            estimate and estimate.parts and chain and chain.successors and not decides_on_values(self._expression)
        )

    def _by_scoring(self) -> list[Sensitivity]:
        found, context = self._estimate
        assert isinstance(self._question, Question) and found.details.estimate and found.confidence
        if not found.details.estimate.parts:
            raise Unexplainable("it is not known how the value follows from its samples")
        errors = [estimate_of(s.tally, s.form, math.inf).rough_error for s in context.samplings if s.tally.samples]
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
        if isinstance(self._question, Question):
            return sliced_for(model, self._question, [])
        return model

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
        if self._model is self._backend.model:
            backend = self._backend
        else:
            backend = Backend(self._model)
        in_model = constants_in(self._expressions[1:])
        solver = NearbySolver(
            backend, in_model, lambda nearby, asked: self._solve(nearby, asked, tolerance), self._monitor
        )
        entries = solver.sensitivity(self._question, self._names)
        self._unknown |= solver.unknown
        return entries
