"""The one way from a question to a finding: choose an engine, let it work, and add what all findings have.

Engines that a small chain does not need are imported late, which saves a twentieth of a short run's time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bluemoon.batches.cluster import Scheduler, connected
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.exporting import Exporter
from bluemoon.chains.file_names import ChainFile
from bluemoon.engines import choice, estimating, solving, validating
from bluemoon.engines.backend import Backend
from bluemoon.engines.steering import Steering
from bluemoon.errors import LimitError
from bluemoon.estimation.context import Context
from bluemoon.findings import Finding
from bluemoon.languages.properties import Property
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, Type
from bluemoon.model.questions import Question
from bluemoon.options import SamplingPlan
from bluemoon.support.monitor import Monitor, OutOfTime
from bluemoon.support.resources import LateModule

if TYPE_CHECKING:
    from bluemoon.engines import explaining, exploring, paths
else:
    explaining, exploring, paths = (LateModule(f"engines.{name}") for name in ("explaining", "exploring", "paths"))


class Answerer:
    def __init__(self, model: CheckedModel, chain: ExplicitChain | None) -> None:
        self.backend = Backend(model, chain)

    def solve(
        self, query: Property, question: Question | Expression, steering: Steering, explain: bool, monitor: Monitor
    ) -> Finding:
        def work() -> Finding:
            backend = self.backend
            found = None
            if isinstance(question, Question):
                backend = choice.backend_for(backend, question, [], steering.engine, True, monitor)
            engine = choice.engine_to_solve(backend, steering.engine, False, monitor)
            if engine.name == "guided if quick":
                found = exploring.solve_quickly(backend, question, steering, engine.why, monitor)
                if found:
                    engine = engine._replace(name="guided")
                else:
                    engine = choice.engine_to_solve(backend, steering.engine, True, monitor)
            found = found or _solved(backend, question, engine, steering, monitor)
            if explain:
                return self._explained(found, backend, question, engine, steering, monitor)
            return found

        return self._completed(query, monitor, _unsolved(steering), work)

    def distribution(self, time: float | None, initdist: str | None, steering: Steering, monitor: Monitor) -> Finding:
        def work() -> Finding:
            engine = choice.engine_to_solve(self.backend, "explicit" if initdist else steering.engine, True, monitor)
            if engine.name == "guided":
                return exploring.distribution(self.backend, time, steering, engine.why, monitor)
            return solving.distribution(self.backend, time, initdist, steering.tolerance, monitor)

        title = "steady state" if time is None else f"distribution at time {time:g}"
        return replace(self._completed(None, monitor, _unsolved(steering), work), property=title)

    def estimate(
        self,
        query: Property,
        question: Question,
        context: Context,
        validation: Steering | None,
        explain: bool,
        scheduler: Scheduler | None = None,
        plain: SamplingPlan | None = None,
    ) -> Finding:
        """With `plain`, this is PRISM's statistical model checking."""
        monitor = context.monitor
        settings = context.settings

        def work() -> Finding:
            def exact(question: Question) -> Finding:
                assert validation
                return _solved(backend, question, choice.engine_to_validate(backend, monitor), validation, monitor)

            # Plain runs count their steps, and the user's composition may name any module.
            if plain or settings.steplimit or settings.compose:
                asked = "explicit"
            else:
                asked = settings.engine
            backend = choice.backend_for(
                self.backend, question, [context.ifun] if context.ifun else [], asked, False, monitor
            )
            with connected(scheduler) as context.client:
                engine = choice.engine_to_estimate(backend, question, settings, monitor)
                if engine == "graph":
                    found = replace(solving.decide(backend, question, monitor), seed=context.seed, samples=0, steps=0)
                elif plain:
                    found = estimating.simulate(backend, question, engine, plain, context)
                else:
                    found = estimating.estimate(backend, question, engine, context)
            if explain:
                found = self._explained(
                    found, backend, question, choice.ExactEngine("explicit"), Steering(), monitor, context
                )
            key = question.expression, validation
            if validation:
                return validating.validated(found, backend, question, exact, key, context)
            return found

        return self._completed(query, monitor, estimating.blank(context), work, settings.label)

    def size(self, monitor: Monitor) -> Finding:
        def build() -> Finding:
            choice.warn_of_endless_build(self.backend, monitor)
            return Finding(converged=bool(self.backend.chain(monitor)))

        return self._completed(None, monitor, Finding(), build)

    def exported(self, files: Sequence[ChainFile], monitor: Monitor) -> list[tuple[str, Iterable[str]]]:
        exporter = Exporter(self.backend.chain(monitor), monitor)
        return [text for file in files for text in exporter.files(file)]

    def path(self, steps: int, time: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        if self.backend.has_commands:
            return paths.path_on_model(self.backend, steps, time, seed, Monitor())
        return paths.path_on_chain(self.backend.chain(Monitor()), steps, time, seed)

    def paths_with_actions(
        self, steps: int, time: float, seed: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[str, ...], bool]]:
        return paths.paths_with_actions(self.backend, steps, time, seed, Monitor())

    def _explained(
        self,
        found: Finding,
        backend: Backend,
        question: Question | Expression,
        engine: choice.ExactEngine,
        steering: Steering,
        monitor: Monitor,
        context: Context | None = None,
    ) -> Finding:
        def solve(nearby: Backend, asked: Question | Expression, tolerance: float) -> Finding:
            return _solved(nearby, asked, engine, replace(steering, tolerance=tolerance), monitor)

        return explaining.Explainer(self.backend, backend, question, solve, monitor).explained(found, context)

    def _completed(
        self, query: Property | None, monitor: Monitor, blank: Finding, work: Callable[[], Finding], label: str = ""
    ) -> Finding:
        """What `work` finds or, if that is stopped before it has anything, `blank`."""
        model = self.backend.model
        for warning in model.warnings:
            monitor.warn(warning)
        try:
            found = work()
        except (OutOfTime, KeyboardInterrupt) as reason:
            monitor.warn(f"{monitor.stopped_by(reason)} before there was a value")
            found = replace(blank, status="stopped")
        except RecursionError:
            raise LimitError("the property is nested too deeply") from None
        except MemoryError:
            raise LimitError("the memory ran out") from None
        chain = self.backend.built
        return replace(
            found,
            property=query.text if query else None,
            name=query.name if query else None,
            constants={**model.constants, **(query.constants if query else {})},
            states=chain.size if chain else None,
            transitions=int(chain.matrix.nnz) if chain else None,
            seconds=monitor.times,
            warnings=list(monitor.warnings),
            details=replace(
                found.details,
                estimate=found.details.estimate and replace(found.details.estimate, parts=None),  # which hold the chain
                initial_states=len(chain.initial) if chain else 1,
                interrupted=monitor.interrupted,
                label=label,
                log=tuple(monitor.log),
                is_verdict=bool(query and query._expression.type is Type.BOOL),
            ),
        )


def _solved(
    backend: Backend, question: Question | Expression, engine: choice.ExactEngine, steering: Steering, monitor: Monitor
) -> Finding:
    if engine.name == "guided":
        return exploring.solve(backend, question, steering, engine.why, monitor)
    expression = question.expression if isinstance(question, Question) else question
    return solving.solve(backend, expression, steering.tolerance, monitor)


def _unsolved(steering: Steering) -> Finding:
    return Finding(method="guided" if steering.engine == "guided" else "numerical")
