"""A run on the compiled model, as a problem for the estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from bluemoon.compiler.evaluator import evaluate_in_state
from bluemoon.compiler.faults import raise_fault
from bluemoon.compiler.probe import compile_probe, run_probe
from bluemoon.compiler.spans import span_over
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import LimitError, ModelError
from bluemoon.estimation.automaton_course import with_clocks
from bluemoon.estimation.intervals import Form
from bluemoon.estimation.problem import BlindSpot, Run
from bluemoon.estimation.tally import Tally
from bluemoon.language.breaches import Moment
from bluemoon.language.derived import joined, operation
from bluemoon.language.expressions import Expression, Literal, Operation, Scalar, literal, walk
from bluemoon.simulation.model_walker import EXTRA_WORDS, ModelCourse, Rules
from bluemoon.simulation.restart import Splitting
from bluemoon.simulation.walker import Course, Fault, WalkFailed

_EVEN_CANDIDATES = 20_000


@dataclass(frozen=True, eq=False)
class ModelProblem:
    """A run ends on entering a state where `stop` holds or `worth` is positive, and gains that worth."""

    function: SuccessorFunction
    origin: np.ndarray
    importance: Expression
    rules: Rules
    form: Form
    ceiling: float = math.inf
    stop: Expression | bool = False
    worth: Expression | Scalar = 0
    rare_rate: Expression | Scalar = 0
    common_rate: Expression | Scalar = 0
    even_gains: bool = True
    watch_order: bool = False  # of an automaton's committed edges
    automatic: tuple[str, ...] = ("comp",)

    def course(self, strategy: str, run: Run) -> ModelCourse:
        return self.compiled

    def blind_spot(self, course: Course, splitting: Splitting, tally: Tally, heavy: float, run: Run) -> BlindSpot:
        """Without a chain, there is nothing to look ahead on."""
        return BlindSpot()

    @cached_property
    def compiled(self) -> ModelCourse:
        layout, (importance, _, *gains) = self.function.layout, self._expressions
        tests = [
            operation("&", operation(">=", gain, 0), operation("<", gain, math.inf))
            for gain in gains
            if not isinstance(gain, Literal) or gain.value < 0
        ]
        lowest, top = span_over(importance, [(variable.low, variable.high) for variable in layout.variables])
        if not math.isfinite(top - lowest):
            tests.append(operation("=", operation("*", importance, 0.0), 0))
        probe = compile_probe(self._expressions, joined("&", tests, True, importance.place), layout)
        start = np.append(self.origin, np.zeros(EXTRA_WORDS, np.int64))
        if not run_probe(probe, start):
            self.explain(WalkFailed(Fault.FORMULA, self.origin))
        course = ModelCourse(self.function.code, probe, self.function.most_rows, self.rules, start, np.zeros(0))
        course = replace(course, candidates=_candidates(importance, course.start_importance, top))
        automaton = self.function.model.automaton
        return with_clocks(course, automaton, layout, self.watch_order) if automaton else course

    def explain(self, failure: WalkFailed) -> NoReturn:
        """Raise the error behind a fault. That a run is absorbed or too long is for the plan to judge."""
        layout, state = self.function.layout, failure.state
        if self.function.model.automaton and failure.fault in (Fault.COMMAND, Fault.ENDLESS):
            moment = Moment(self.function.model, layout.numbers(state))
            moment.require_determinism()
            if failure.fault is Fault.ENDLESS:
                raise moment.endless()
        if failure.fault is Fault.COMMAND:
            raise_fault(self.function.model, layout, state)
        if failure.fault is Fault.NO_ROOM:
            raise LimitError(f"the state {layout.describe(state)} has too many successors to simulate without a chain")
        if failure.fault is Fault.FORMULA:
            for position, expression in enumerate(self._expressions):
                value = evaluate_in_state(expression, layout, state)
                if not math.isfinite(value) or (position and value < 0):
                    what = "the reward" if position else "the importance function"
                    raise ModelError(f"{what} is {value:g} in the state {layout.describe(state)}", expression.place)
        raise failure

    @property
    def _expressions(self) -> list[Expression]:
        given = self.importance, self.stop, self.worth, self.rare_rate, self.common_rate
        return [item if isinstance(item, Expression) else literal(item, self.importance.place) for item in given]


def _candidates(importance: Expression, start: float, top: float) -> np.ndarray:
    """The function's values are unknown, so a fine grid stands in: whole numbers if it can take no others."""
    if top <= start:
        return np.zeros(0)
    fractional = any(
        (isinstance(node, Literal) and node.value % 1)
        or (isinstance(node, Operation) and node.operator in ("/", "log"))
        for node in walk(importance)
    )
    reach = min(top - start, 1e100)
    stride = 10.0 ** math.floor(math.log10(min(reach, 1e3) / 1e3)) if fractional else 1.0
    even = stride * np.arange(1, min(reach / stride, _EVEN_CANDIDATES) + 1)
    rises = np.append(even, np.geomspace(even[-1], reach, _EVEN_CANDIDATES) if len(even) == _EVEN_CANDIDATES else [])
    values = np.unique((start + rises).round(max(-math.floor(math.log10(stride)), 0)))
    return values[values > start]
