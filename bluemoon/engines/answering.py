"""The one way from a question to a finding: choose an engine, let it work, and add what all findings have."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from bluemoon.batches.cluster import Scheduler, connected
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.exporting import Exporter
from bluemoon.engines import choice, estimating, exploring, paths, solving, validating
from bluemoon.engines.backend import Backend
from bluemoon.engines.steering import Steering
from bluemoon.errors import LimitError
from bluemoon.estimation.context import Context
from bluemoon.findings import Finding
from bluemoon.languages.properties import Property
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression
from bluemoon.model.questions import Question
from bluemoon.monitor import STAGES, Monitor, OutOfTime
from bluemoon.options import SamplingPlan


class Answerer:
    def __init__(self, model: CheckedModel, chain: ExplicitChain | None) -> None:
        self.backend = Backend(model, chain)

    def solve(self, query: Property, question: Question | Expression, steering: Steering, monitor: Monitor) -> Finding:
        def work() -> Finding:
            return self._solved(
                question, choice.engine_to_solve(self.backend, steering.engine, monitor), steering, monitor
            )

        return self._completed(query, monitor, _unsolved(steering), work)

    def distribution(self, time: float | None, steering: Steering, monitor: Monitor) -> Finding:
        def work() -> Finding:
            engine = choice.engine_to_solve(self.backend, steering.engine, monitor)
            if engine.is_guided:
                return exploring.distribution(self.backend, time, steering, engine.why, monitor)
            return solving.distribution(self.backend, time, steering.tolerance, monitor)

        title = "steady state" if time is None else f"distribution at time {time:g}"
        return replace(self._completed(None, monitor, _unsolved(steering), work), property=title)

    def estimate(
        self,
        query: Property,
        question: Question,
        context: Context,
        validation: Steering | None,
        scheduler: Scheduler | None = None,
        plain: SamplingPlan | None = None,
    ) -> Finding:
        """With `plain`, this is PRISM's statistical model checking."""
        backend, monitor = self.backend, context.monitor

        def exact(question: Question) -> Finding:
            assert validation
            return self._solved(question, choice.engine_to_validate(backend, monitor), validation, monitor)

        def work() -> Finding:
            with connected(scheduler) as context.client:
                engine = choice.engine_to_estimate(backend, question, context.settings, monitor)
                if engine == "graph":
                    found = replace(solving.decide(backend, question, monitor), seed=context.seed, samples=0, steps=0)
                elif plain:
                    found = estimating.simulate(backend, question, engine, plain, context)
                else:
                    found = estimating.estimate(backend, question, engine, context)
            key = question.expression, validation
            return validating.validated(found, backend, question, exact, key, context) if validation else found

        return self._completed(query, monitor, estimating.blank(context), work)

    def size(self, monitor: Monitor) -> Finding:
        return self._completed(None, monitor, Finding(), lambda: Finding(converged=bool(self.backend.chain(monitor))))

    def exported(self, paths: Mapping[str, str], monitor: Monitor) -> list[tuple[str, Iterable[str]]]:
        exporter = Exporter(self.backend.chain(monitor), monitor)
        return [file for part, path in paths.items() for file in exporter.files(part, path)]

    def path(self, steps: int, time: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        if self.backend.has_commands:
            return paths.path_on_model(self.backend.successors, steps, time, seed, Monitor())
        return paths.path_on_chain(self.backend.chain(Monitor()), steps, time, seed)

    def _solved(
        self, question: Question | Expression, engine: choice.ExactEngine, steering: Steering, monitor: Monitor
    ) -> Finding:
        if engine.is_guided:
            return exploring.solve(self.backend, question, steering, engine.why, monitor)
        expression = question.expression if isinstance(question, Question) else question
        return solving.solve(self.backend, expression, steering.tolerance, monitor)

    def _completed(
        self, query: Property | None, monitor: Monitor, blank: Finding, work: Callable[[], Finding]
    ) -> Finding:
        """What `work` finds or, if that is stopped before it has anything, `blank`."""
        model = self.backend.model
        for warning in (*model.warnings, *(query._warnings if query else ())):
            monitor.warn(warning)
        try:
            found = work()
        except (OutOfTime, KeyboardInterrupt) as reason:
            monitor.warn(
                f"{'out of time' if isinstance(reason, OutOfTime) else 'interrupted'} before there was a value"
            )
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
            seconds={"total": monitor.elapsed} | {stage: monitor.seconds[stage] for stage in STAGES},
            warnings=list(monitor.warnings),
            details=replace(found.details, initial_states=len(chain.initial) if chain else 1, log=tuple(monitor.log)),
        )


def _unsolved(steering: Steering) -> Finding:
    return Finding(method="guided" if steering.engine == "guided" else "numerical")
