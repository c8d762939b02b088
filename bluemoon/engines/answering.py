"""The one way from a question to a finding: choose an engine, let it work, and add what all findings have.

Engines that a small chain does not need are imported late, which saves a twentieth of a short run's time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bluemoon.batches.cluster import Scheduler, connected
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.exporting import Exporter
from bluemoon.chains.file_names import ChainFile
from bluemoon.engines import choice, estimating, solving, validating
from bluemoon.engines.backend import Backend
from bluemoon.engines.choice import ExactEngine
from bluemoon.engines.steering import Steering
from bluemoon.errors import LimitError, OptionError, PropertyError
from bluemoon.estimation.context import Context
from bluemoon.findings import LARGEST_GRAPH, Finding, SmallChain
from bluemoon.languages.properties import Property
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, Type
from bluemoon.model.quantities import Next, PathFormula
from bluemoon.model.questions import Question
from bluemoon.options import Explanation, SamplingPlan
from bluemoon.support.monitor import Monitor, OutOfTime
from bluemoon.support.resources import LateModule

if TYPE_CHECKING:
    from bluemoon.engines import explaining, exploring, joining, monitoring, paths, tree_explaining
else:
    explaining = LateModule("engines.explaining")
    exploring = LateModule("engines.exploring")
    joining = LateModule("engines.joining")
    tree_explaining = LateModule("engines.tree_explaining")
    monitoring = LateModule("engines.monitoring")
    paths = LateModule("engines.paths")


class Answerer:
    """Answers the questions about one model. That may be given as a `chain`, and then has no commands."""

    def __init__(self, model: CheckedModel, chain: ExplicitChain | None) -> None:
        self.backend = Backend(model, chain)

    def solve(
        self,
        query: Property,
        question: Question | Expression,
        steering: Steering,
        explain: Explanation | None,
        monitor: Monitor,
    ) -> Finding:
        """The exact value of the `question`, which the `query` has been resolved into."""

        def work() -> Finding:
            backend = self.backend
            engine = choice.MODULAR
            found = _joined(backend, question, steering, monitor)
            if found is None:
                if isinstance(question, Question):
                    backend = choice.backend_for(backend, question, [], steering.engine, monitor, counting=True)
                engine, found = _solved_by_any_engine(backend, question, steering, monitor)
            if explain:
                return _Explaining(self.backend, backend, engine, steering, monitor).of(found, question, explain)
            return found

        return self._completed(query, monitor, _unsolved(steering), work)

    def distribution(self, time: float | None, initdist: str | None, steering: Steering, monitor: Monitor) -> Finding:
        """The distribution at a `time`, or in the long run. The file `initdist` may hold that at the start."""

        def work() -> Finding:
            asked = "explicit" if initdist else steering.engine
            engine = choice.engine_to_solve(self.backend, asked, monitor, may_try_briefly=False)
            if engine.name == "guided":
                return exploring.distribution(self.backend, time, steering, engine.fallback, monitor)
            return solving.distribution(self.backend, time, initdist, steering.tolerance, monitor)

        title = "steady state" if time is None else f"distribution at time {time:g}"
        found = self._completed(None, monitor, _unsolved(steering), work)
        return replace(found, property=title, details=replace(found.details, time=time))

    def estimate(
        self,
        query: Property,
        question: Question,
        context: Context,
        validation: Steering | None,
        explain: Explanation | None,
        scheduler: Scheduler | None = None,
        plain: SamplingPlan | None = None,
    ) -> Finding:
        """An estimate, which is checked by a solver if `validation` steers one.

        With a `plain` plan, this is PRISM's statistical model checking.
        """
        monitor = context.monitor
        settings = context.settings

        def work() -> Finding:
            # Plain runs count their steps, and the user's composition may name any module.
            needs_all_variables = plain or settings.steplimit or settings.compose
            asked = "explicit" if needs_all_variables else settings.engine
            also_read = [context.ifun] if context.ifun else []
            backend = choice.backend_for(self.backend, question, also_read, asked, monitor, counting=False)
            with connected(scheduler) as context.client:
                found = _estimated(backend, question, plain, context)
            if explain:
                of_estimate = _Explaining(self.backend, backend, choice.EXPLICIT, Steering(), monitor, context)
                found = of_estimate.of(found, question, explain)
            if validation:
                found = _validated(found, backend, question, validation, context)
            return found

        return self._completed(query, monitor, estimating.blank(context), work, settings.label)

    def size(self, monitor: Monitor) -> Finding:
        """A finding with only the numbers of states and transitions."""

        def build() -> Finding:
            choice.warn_of_endless_build(self.backend, monitor)
            self.backend.chain(monitor)
            return Finding(converged=True)

        return self._completed(None, monitor, Finding(), build)

    def exported(self, files: Sequence[ChainFile], monitor: Monitor) -> list[tuple[str, Iterable[str]]]:
        """The path and the pieces of text of each file that the chain is to be written to."""
        exporter = Exporter(self.backend.chain(monitor), monitor)
        return [text for file in files for text in exporter.files(file)]

    def path(self, steps: int, time: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and the valuations of one plain run."""
        if self.backend.has_commands:
            return paths.path_on_model(self.backend, steps, time, seed, Monitor())
        return paths.path_on_chain(self.backend.chain(Monitor()), steps, time, seed)

    def paths_with_actions(self, steps: int, time: float, seed: int) -> Iterator[paths.PathWithActions]:
        """Plain runs without end, which also name the action of each step."""
        return paths.paths_with_actions(self.backend, steps, time, seed, Monitor())

    def _completed(
        self, query: Property | None, monitor: Monitor, blank: Finding, work: Callable[[], Finding], label: str = ""
    ) -> Finding:
        """What `work` finds or, if that is stopped before it has anything, `blank`; with all that every finding has."""
        model = self.backend.model
        for warning in model.warnings:
            monitor.warn(warning)
        found = _unless_stopped(work, blank, monitor)

        details = replace(found.details, interrupted=monitor.interrupted, label=label, log=tuple(monitor.log))
        if details.estimate:
            details = replace(details, estimate=replace(details.estimate, parts=None))  # since those hold the chain
        found = replace(found, constants=dict(model.constants), seconds=monitor.times, warnings=list(monitor.warnings))
        if query:
            found = replace(
                found, property=query.text, name=query.name, constants={**model.constants, **query.constants}
            )
            details = replace(details, is_verdict=query._expression.type is Type.BOOL)
        chain = self.backend.built
        if chain:
            found = replace(found, states=chain.size, transitions=int(chain.matrix.nnz))
            details = replace(details, initial_states=len(chain.initial))
        if chain and chain.size <= LARGEST_GRAPH:
            asked = query._expression if query else None
            details = replace(details, small_chain=SmallChain(chain, asked))
        return replace(found, details=details)


@dataclass(frozen=True)
class _Explaining:
    """Chooses how a finding is explained. It came from a `backend` that may lack some variables of the `whole` one.

    The `engine` solves at nearby values of the constants. The `context` is that of the estimate, if it is one.
    """

    whole: Backend
    backend: Backend
    engine: ExactEngine
    steering: Steering
    monitor: Monitor
    context: Context | None = None

    def of(self, found: Finding, question: Question | Expression, wanted: Explanation) -> Finding:
        """The finding with its explanation."""
        by_cut_sets = self._by_cut_sets(found, question, wanted)
        if by_cut_sets:
            return by_cut_sets
        if isinstance(question, Question) and question.needs_monitor:
            return self._with_monitor(found, question, wanted)
        return self._explainer(question).explained(found, wanted, self.context)

    def _by_cut_sets(self, found: Finding, question: Question | Expression, wanted: Explanation) -> Finding | None:
        """The explanation of a fault tree's failure, if that is what the question is about."""
        if not self.whole.model.tree:
            return None
        explained = tree_explaining.explained(found, self.whole, question, wanted, self.monitor)
        if explained and self.whole.model.constants:
            return self._explainer(question).with_sensitivity(explained, self.context)
        return explained

    def _with_monitor(self, found: Finding, question: Question, wanted: Explanation) -> Finding:
        """The explanation of an LTL formula. If its monitor leaves no commands, the solver gives the sensitivities."""
        asked_engine = self.context.settings.engine if self.context else self.steering.engine
        may_use_chain = _may_use_chain(self.backend, asked_engine)
        try:
            product, until = monitoring.monitored(self.backend, question, self.monitor, may_use_chain=may_use_chain)
        except (PropertyError, LimitError) as error:
            self.monitor.warn(f"there are no routes: {error.message}")
            return self._explainer(question).with_sensitivity(found)

        if not self.context and self.engine.name == "explicit":
            product.chain(self.monitor)
        explainer = explaining.Explainer(product, product, until, self._solve, self.monitor)
        found = explainer.explained(found, wanted, self.context)
        if product.has_commands or found.sensitivity is None:
            return found
        return self._explainer(question).with_sensitivity(found)

    def _explainer(self, question: Question | Expression) -> explaining.Explainer:
        return explaining.Explainer(self.whole, self.backend, question, self._solve, self.monitor)

    def _solve(self, nearby: Backend, question: Question | Expression, tolerance: float) -> Finding:
        return _solved(nearby, question, self.engine, replace(self.steering, tolerance=tolerance), self.monitor)


def _unless_stopped(work: Callable[[], Finding], blank: Finding, monitor: Monitor) -> Finding:
    """What `work` finds, or `blank` if the time is up first. Running out of stack or memory becomes a plain error."""
    try:
        return work()
    except (OutOfTime, KeyboardInterrupt) as reason:
        monitor.warn(f"{monitor.stopped_by(reason)} before there was a value")
        return replace(blank, status="stopped")
    except RecursionError:
        raise LimitError("the property is nested too deeply") from None
    except MemoryError:
        raise LimitError("the memory ran out") from None


def _joined(backend: Backend, question: Question | Expression, steering: Steering, monitor: Monitor) -> Finding | None:
    """The value from independent parts, if the user has asked for that, or has left the choice open and it pays."""
    if steering.engine == "modular":
        return joining.solve(backend, question, steering.tolerance, monitor)
    if steering.engine == "auto" and choice.may_be_for_modular(backend):
        return joining.solve_if_it_pays(backend, question, steering.tolerance, monitor)
    return None


def _solved_by_any_engine(
    backend: Backend, question: Question | Expression, steering: Steering, monitor: Monitor
) -> tuple[ExactEngine, Finding]:
    """The engine that has solved the question, and what it found. A vast chain first gets a brief exploration."""
    engine = choice.engine_to_solve(backend, steering.engine, monitor, may_try_briefly=True)
    if engine.name == "guided if quick":
        found = _explored_quickly(backend, question, steering, engine, monitor)
        if found:
            return engine._replace(name="guided"), found
        engine = choice.engine_to_solve(backend, steering.engine, monitor, may_try_briefly=False)
    return engine, _solved(backend, question, engine, steering, monitor)


def _explored_quickly(
    backend: Backend, question: Question | Expression, steering: Steering, engine: ExactEngine, monitor: Monitor
) -> Finding | None:
    try:
        backend, question = _to_explore(backend, question, monitor)
    except (LimitError, PropertyError):
        return None
    return exploring.solve_quickly(backend, question, steering, engine.fallback, monitor)


def _solved(
    backend: Backend, question: Question | Expression, engine: ExactEngine, steering: Steering, monitor: Monitor
) -> Finding:
    if engine.name == "modular":
        return joining.solve(backend, question, steering.tolerance, monitor)
    if engine.name == "guided":
        return exploring.solve(*_to_explore(backend, question, monitor), steering, engine.fallback, monitor)
    return solving.solve(backend, solving.expression_of(question), steering.tolerance, monitor)


def _to_explore(
    backend: Backend, question: Question | Expression, monitor: Monitor
) -> tuple[Backend, Question | Expression]:
    """The model and the question for a guided exploration, with a monitor if they need one and can have one."""
    if not isinstance(question, Question) or question.is_nested or not backend.has_commands:
        return backend, question
    if isinstance(question.quantity, PathFormula | Next):
        return monitoring.monitored(backend, question, monitor, may_use_chain=False)
    return backend, question


def _may_use_chain(backend: Backend, asked_engine: str) -> bool:
    """Whether a monitor may be added to the model's chain, rather than to its commands."""
    return backend.built is not None and asked_engine in ("auto", "explicit")


def _estimated(backend: Backend, question: Question, plain: SamplingPlan | None, context: Context) -> Finding:
    """What samples say of the question, unless the chain's graph decides it."""
    engine = choice.engine_to_estimate(backend, question, context.settings, context.monitor)
    if engine == "graph":
        return replace(solving.decide(backend, question, context.monitor), seed=context.seed, samples=0, steps=0)
    if question.needs_monitor:
        if context.settings.importance:
            raise OptionError("an importance for each state cannot follow an LTL formula; give ifun as an expression")
        if engine == "explicit":
            backend.chain(context.monitor)
        may_use_chain = _may_use_chain(backend, context.settings.engine)
        backend, question = monitoring.monitored(backend, question, context.monitor, may_use_chain=may_use_chain)
        if engine == "explicit":  # the monitor multiplies the states
            engine = choice.engine_to_estimate(backend, question, context.settings, context.monitor)
    if plain:
        return estimating.simulate(backend, question, engine, plain, context)
    return estimating.estimate(backend, question, engine, context)


def _validated(found: Finding, backend: Backend, question: Question, steering: Steering, context: Context) -> Finding:
    """The estimate with the exact value, or with bounds on that."""

    def solve(asked: Question) -> Finding:
        joined = _joined(backend, asked, steering, context.monitor)
        if joined:
            return joined
        engine = choice.engine_to_validate(backend, context.monitor)
        return _solved(backend, asked, engine, steering, context.monitor)

    key = question.expression, steering
    return validating.validated(found, backend, question, solve, key, context)


def _unsolved(steering: Steering) -> Finding:
    """The finding of a solver that has been stopped before it had anything."""
    return Finding(method=steering.engine if steering.engine in ("guided", "modular") else "numerical")
