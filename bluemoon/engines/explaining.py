"""Adding routes and sensitivities to a finding.

Routes always come from sampled paths. Elasticities come from the solver if the value did, and otherwise from those
paths.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from bluemoon.chains.rewards import has_losses
from bluemoon.compiler.layout import Layout
from bluemoon.engines import estimating
from bluemoon.engines.backend import Backend
from bluemoon.engines.nearby import NearbySolver
from bluemoon.engines.nearby_estimates import estimated_sensitivity
from bluemoon.engines.solving import expression_of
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
from bluemoon.model.dependence import constants_in, expressions_of
from bluemoon.model.expressions import Expression, Measure, Tunable, Type, walk
from bluemoon.model.quantities import Reward, RewardUntil, reward_structure_of
from bluemoon.model.questions import Question
from bluemoon.model.slicing import sliced_for
from bluemoon.model.tunables import complemented_constants, real_ints, tunable_constants
from bluemoon.options import Explanation, Target, settings_of
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import estimate_of
from bluemoon.support.monitor import Monitor, OutOfTime
from bluemoon.values import Interval, Route, Sensitivity, complement_of

T = TypeVar("T")
# It takes a backend, a question and a tolerance.
Solve = Callable[[Backend, Question | Expression, float], Finding]

_PATHS = 2500  # to score at the usual precision, where their mean has a fiftieth of one score's error
_MOST_PATHS = 16 * _PATHS  # for a precise estimate
_PATHS_OF_ESTIMATE = 1000  # that are sorted into routes, for shares within 3 points
_PATHS_OF_EXACT = 10_000  # the same for an exact value, within 1 point
_EXACT_PRECISION = "4%"  # of the estimate that draws paths for an exact value, which takes about as many
_MOST_ESTIMATED = 4  # constants without a score, each of which takes two more estimates
_TOLERANCE = 1e-11  # which four digits of a difference need
_GUIDED_TOLERANCE = 1e-9  # since an exploration takes far longer for the last digits than a whole chain does


class _Sampled(NamedTuple):
    """An estimate, and the context that holds its samples."""

    found: Finding
    context: Context

    @property
    def is_in_two_stages(self) -> bool:
        """Whether it is not known how much each of its parts matters."""
        estimate = self.found.details.estimate
        return bool(estimate and estimate.parts is None)


class Explainer:
    """Explains one value. `backend` is the `whole` one, or one without the variables that do not matter."""

    def __init__(
        self, whole: Backend, backend: Backend, question: Question | Expression, solve: Solve, monitor: Monitor
    ) -> None:
        if isinstance(question, Question) and question.requirement:
            question = question.without_requirement()
        self._whole = whole
        self._backend = backend
        self._question = question
        self._expression = expression_of(question)
        self._solve = solve
        self._monitor = monitor
        self._names = tunable_constants(whole.model, self._expression)
        self._ints = real_ints(whole.model, self._expression)
        self._unknown = dict[str, str]()  # the constants without an elasticity, and why
        self._users_estimate: _Sampled | None = None

    def explained(self, found: Finding, wanted: Explanation, context: Context | None = None) -> Finding:
        """The finding with its routes and sensitivities. Whatever goes wrong here, the value stands.

        `context` is that of the estimate, if it is one.
        """
        return self._extended(found, wanted, context)

    def with_sensitivity(self, found: Finding, context: Context | None = None) -> Finding:
        """The finding with its sensitivities, and with the routes that it has. Without a `context`, they are solved."""
        return self._extended(found, None, context)

    def _extended(self, found: Finding, wanted: Explanation | None, context: Context | None) -> Finding:
        """The finding with its sensitivities, and with routes if those are `wanted`."""
        if context and context.samplings:
            self._users_estimate = _Sampled(found, context)
        warn = self._monitor.warn
        number = found.details.point if found.details.samplings else found.value
        has_value = found.converged or found.status == "lower_bound"
        if not has_value or number is None:
            warn("the value is not explained, since it has not converged")
            return found
        if self._expression.type is Type.BOOL or isinstance(number, tuple):
            warn("the value is not explained, since it is not one number")
            return found
        if not isinstance(number, bool) and not 0 < abs(number) < math.inf:
            warn(f"the value is {number:g}, which has no routes and no sensitivity")
            return replace(found, routes=[], sensitivity=[Sensitivity(name, None) for name in self._names])

        try:
            with self._monitor.stage("explanation"):
                if wanted:
                    found = replace(found, routes=self._tried("routes", partial(self._routes, wanted.routes)))
                found = replace(found, sensitivity=self._tried("sensitivities", partial(self._sensitivity, found)))
        except (OutOfTime, KeyboardInterrupt) as reason:
            warn(f"{self._monitor.stopped_by(reason)} while explaining the value")
        if found.sensitivity:
            self._warn_of_unknown()
        return found

    def _warn_of_unknown(self) -> None:
        """Gives one warning for each reason why elasticities are missing."""
        for reason in dict.fromkeys(self._unknown.values()):
            names = ", ".join(name for name in self._names if self._unknown.get(name) == reason)
            self._monitor.warn(f"the sensitivity to {names} is not known: {reason}")

    def _tried(self, what: str, find: Callable[[], T]) -> T | None:
        """What `find` gives, or None with a warning. The warnings of its own estimates would only confuse."""
        try:
            with self._monitor.holding_warnings():
                return find()
        except Unexplainable as failure:
            reason = str(failure)
        except Error as error:
            reason = error.message
        except WalkFailed:
            reason = "a further run came to a fault of the model, or did not end"
        self._monitor.warn(f"there are no {what}: {reason}")
        return None

    # Drawing paths

    @cached_property
    def _sampled(self) -> _Sampled:
        """The estimate whose paths are drawn. It is the user's own, if it is known how much each part matters."""
        backend = self._backend
        sampled = self._users_estimate or self._own_estimate(on_chain=bool(backend.built))
        if not (sampled.is_in_two_stages and len(sampled.context.samplings) > 1):
            return sampled
        if backend.built and backend.has_commands:
            sampled = self._own_estimate(on_chain=False)  # where regeneration states take the place of the stages
        if sampled.is_in_two_stages:
            raise Unexplainable("this value is worked out in two stages")
        return sampled

    def _own_estimate(self, *, on_chain: bool) -> _Sampled:
        """An estimate that is made only to draw paths. Its seed is fixed, as an exact result should be."""
        if not isinstance(self._question, Question):
            raise Unexplainable("they need a property with one P, S or R operator")
        engine: Literal["explicit", "onthefly"]
        if on_chain:
            engine = "explicit"
            settings = settings_of(method="weighted", precision=_EXACT_PRECISION)
        else:
            engine = "onthefly"
            settings = settings_of()
        context = Context(replace(settings, jobs=self._monitor.jobs), seed=0, monitor=self._monitor)
        found = estimating.estimate(self._backend, self._question, engine, context)
        if context.stopped:
            raise KeyboardInterrupt if self._monitor.interrupted else OutOfTime
        if not found.converged:
            raise Unexplainable("the samples that they would come from do not converge")
        return _Sampled(found, context)

    @cached_property
    def _terms(self) -> list[Term]:
        """The terms of that estimate, with more paths the more precise it is."""
        found, context = self._sampled
        estimate = found.details.estimate
        if not (estimate and found.details.main):
            return []
        paths = _PATHS_OF_EXACT
        if self._users_estimate:
            width = context.settings.target.allowed_width(estimate.value) / abs(estimate.value)
            times_as_precise = max(Target().width / width, 1)
            paths = int(min(_PATHS * times_as_precise**2, _MOST_PATHS))
        return terms_of(estimate, found.details.main, paths, context)

    @property
    def _has_losses(self) -> bool:
        if self._users_estimate:
            estimate = self._users_estimate.found.details.estimate
            return estimate is not None and estimate.floor < 0
        chain = self._backend.built
        if not (chain and isinstance(self._question, Question)):
            return False
        quantity = self._question.quantity
        return isinstance(quantity, Reward) and has_losses(chain, quantity.rewards, self._monitor)

    def _routes(self, wanted: int | None) -> list[Route]:
        """The main routes of the value, or so many as are `wanted`."""
        if self._has_losses:
            raise Unexplainable("gains and losses have no shares in their difference")
        terms = self._terms
        estimate = self._sampled.found.details.estimate
        question = self._question
        assert isinstance(question, Question) and estimate
        if not (terms or self._backend.built):
            raise Unexplainable("the value needed no sample")
        setting = Setting(
            chain=terms[0].problem.chain if terms else self._backend.built,
            function=terms[0].problem.function if terms else None,
            model=self._backend.model,
            question=question,
            flipped=estimate.flipped,
            monitor=self._monitor,
        )
        whole = self._whole
        successors = None  # with which a path is replayed on the whole model
        if whole.has_commands and not whole.model.automaton:
            successors = partial(whole.successors, self._monitor)
        router = Router(setting, whole.model, successors)

        # The likelier a way to the goal is, the less is earned before it.
        goal_lowers_value = isinstance(question.quantity, RewardUntil) and estimate.parts
        sign = -1 if goal_lowers_value else 1
        most_paths = _PATHS_OF_ESTIMATE if self._users_estimate and not wanted else _PATHS_OF_EXACT
        return router.routes(terms, sign=sign, most_paths=most_paths, wanted=wanted)

    # Elasticities

    def _sensitivity(self, found: Finding) -> list[Sensitivity]:
        """The elasticity by each constant, unless the value is not smooth in it."""
        if not self._names:
            return []
        is_solved = self._is_better_solved(found)
        if is_solved:
            entries = self._by_solving(_GUIDED_TOLERANCE if found.method == "guided" else _TOLERANCE)
        else:
            entries = self._by_scoring()

        layout, states = self._known_states()
        deciding = self._deciding_expressions()
        if not is_solved:
            self._unknown |= dict.fromkeys(kinked_constants(deciding, layout, states), KINKED)
        self._unknown |= dict.fromkeys(jumping_constants(deciding, layout, states), JUMPING)
        for position, entry in enumerate(entries):
            if entry.name in self._unknown:
                entries[position] = Sensitivity(entry.name, None)
        return list(_with_complements(entries, complemented_constants(self._expressions_of_model)))

    def _is_better_solved(self, found: Finding) -> bool:
        """Whether the elasticities are to come from the solver, and not from the scores of paths."""
        if not self._users_estimate:
            return found.status != "lower_bound"
        chain = self._backend.built
        if not chain:
            return False
        estimate = self._users_estimate.found.details.estimate
        can_score = estimate and estimate.parts and chain.successors and not decides_on_values(self._expression)
        return not can_score

    def _known_states(self) -> tuple[Layout, np.ndarray]:
        """The states of the chain or, without one, those that the paths have been through; and their layout."""
        chain = self._backend.built
        if chain:
            return chain.layout, chain.packed
        layout = Layout(self._model.variables)
        terms = [] if self._model.tree else self._terms  # whose parameters decide nothing in any state
        visited = [term.paths.states[:, : layout.words] for term in terms]
        return layout, np.concatenate([np.zeros((0, layout.words), np.int64), *visited])

    def _deciding_expressions(self) -> list[Expression]:
        """The expressions in which a constant may turn a decision: those of the model, and its derived constants."""
        derived: list[Expression] = [
            value
            for value in self._model.names.values()
            if isinstance(value, Tunable) and value.type is not Type.DOUBLE
        ]
        chain = self._backend.built
        if chain and not chain.successors:
            return derived
        return [self._expression, *self._expressions_of_model, *derived]

    def _by_scoring(self) -> list[Sensitivity]:
        """The elasticities from the scores of sampled paths. A constant without a score gets further estimates."""
        found, context = self._sampled
        estimate = found.details.estimate
        assert isinstance(self._question, Question) and estimate and found.confidence
        if not estimate.parts:
            raise Unexplainable("it is not known how the value follows from its samples")
        samplings = [sampling for sampling in context.samplings if sampling.tally.samples]
        doubt = max(estimate_of(sampling.tally, sampling.form, math.inf).rough_error for sampling in samplings)
        has_idle_variables = self._backend.built and self._model is not self._backend.model
        sliced = Backend(self._model).successors(self._monitor) if has_idle_variables else None
        scorer = Scorer(self._question, sliced, self._ints, self._monitor)
        entries = sampled_sensitivity(self._names, estimate, self._terms, scorer, found.confidence, doubt)

        involved = constants_in([self._expression, *self._expressions_of_model], self._ints)
        self._unknown |= {name: reason for name, reason in scorer.unknown.items() if name in involved}
        by_name = {entry.name: entry for entry in entries if entry.name in involved}
        abrupt = [name for name in by_name if name in scorer.abrupt]
        for name in abrupt[:_MOST_ESTIMATED]:
            estimated = estimated_sensitivity(name, self._model, self._question, context)
            if estimated:
                by_name[name] = estimated
                del self._unknown[name]
        nothing = Interval(0.0, 0.0)
        return [by_name.get(name, Sensitivity(name, 0.0, nothing)) for name in self._names]

    def _by_solving(self, tolerance: float) -> list[Sensitivity]:
        """The elasticities from exact values at nearby constants."""
        backend = self._backend if self._model is self._backend.model else Backend(self._model)

        def solve(nearby: Backend, asked: Question | Expression) -> Finding:
            return self._solve(nearby, asked, tolerance)

        solver = NearbySolver(backend, constants_in(self._expressions_of_model, self._ints), solve, self._monitor)
        entries = solver.sensitivity(self._question, self._names)
        self._unknown |= solver.unknown
        return entries

    @cached_property
    def _model(self) -> CheckedModel:
        """The model without the variables that do not bear on the question."""
        model = self._backend.model
        if isinstance(self._question, Question):
            return sliced_for(model, self._question, [])
        return model

    @cached_property
    def _expressions_of_model(self) -> list[Expression]:
        """The expressions in its commands, and in the reward structures that the question names."""
        expressions = list(expressions_of(self._model))
        for node in walk(self._expression):
            if isinstance(node, Measure) and node.operator == "R":
                for item in reward_structure_of(node, self._model).items:
                    expressions += [item.guard, item.value]
        return expressions


def _with_complements(entries: Sequence[Sensitivity], values: Mapping[str, float]) -> Iterator[Sensitivity]:
    """The entries, and after that of each probability with one of these `values`, an entry for its complement."""
    for entry in entries:
        yield entry
        if entry.name in values and entry.elasticity:
            value = values[entry.name]
            factor = -(1 - value) / value
            interval = None
            if entry.interval:
                interval = Interval(factor * entry.interval.high, factor * entry.interval.low)
            yield Sensitivity(complement_of(entry.name), factor * entry.elasticity, interval)
