"""The states that an exploration keeps, and the code that is compiled for their layout."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bluemoon.compiler.evaluator import Evaluator, evaluate_in_state
from bluemoon.compiler.faults import raise_fault
from bluemoon.compiler.layout import Layout, lexicographic_order
from bluemoon.compiler.probe import StraightProbe
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import ModelError
from bluemoon.guided.code import HIT, MISS, OPEN, Code, Fault
from bluemoon.guided.growth import Aim, Growth, Outflow, grow
from bluemoon.guided.packing import narrow_layout
from bluemoon.guided.prospects import Prospects, prospects_of
from bluemoon.guided.truncation import Truncation, truncate
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, literal
from bluemoon.model.quantities import Until
from bluemoon.monitor import Monitor
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.survey import Survey, empty_cells

T = TypeVar("T")


@dataclass(frozen=True)
class Guidance:
    """`rise` gives the levels. `guide` is the model under a change of measure, whose own mass needs no levels."""

    rise: Expression
    guide: CheckedModel | None = None


class Region:
    """`states` are packed and in lexicographic order, which keeps the two ends of a transition near in memory.

    `compiled` gives the model's successor function for a layout.
    """

    def __init__(
        self,
        model: CheckedModel,
        compiled: Callable[[Layout], SuccessorFunction],
        path: Until,
        starts: np.ndarray,
        guidance: Guidance,
        memory: float,
        monitor: Monitor,
    ) -> None:
        self._model, self._compiled, self._starts, self._guidance = model, compiled, starts, guidance
        self._memory, self._monitor, self._goal = memory, monitor, path.goal
        self._fate = operation("?", path.goal, HIT, operation("?", path.safe, OPEN, MISS))
        if path.window.start > 0:  # until then, a run goes on through the goal
            self._fate = operation("?", path.safe, OPEN, operation("?", path.goal, HIT, MISS))
        self.has_guide, self._path = guidance.guide is not None, path
        self.prospects: Prospects | None = None
        self._compile(0)
        self._keep(self.layout.pack(starts))

    def __len__(self) -> int:
        return len(self.states)

    def starts(self) -> np.ndarray:
        """The positions of the initial states."""
        keys = [("", np.int64)] * self.layout.words
        return np.searchsorted(self.states.view(keys).ravel(), self.layout.pack(self._starts).view(keys).ravel())

    def goals(self) -> np.ndarray:
        return Evaluator(self._goal, self.layout)(self.states) != 0

    def scout(self) -> None:
        """From now on, states beyond the region have a worth."""
        function = self._compiled(Layout(self._model.variables))
        with self._monitor.stage("importance"):
            self.prospects = prospects_of(function, self._path, self._starts[0], self._monitor)
        self._survey = self.prospects.survey_in(self.layout)

    def truncation(self, by_guide: bool) -> Truncation:
        return self._widening(
            by_guide, lambda function, code: truncate(function, code, self.states, self._memory / 2, self._monitor)
        )

    def growth(self, by_guide: bool, outflow: Outflow, aim: Aim) -> Growth:
        return self._widening(
            by_guide,
            lambda function, code: grow(function, code, self.states, outflow, aim, self._memory / 3, self._monitor),
        )

    def add(self, states: np.ndarray) -> None:
        self._keep(np.concatenate([self.states, states]))

    def _keep(self, states: np.ndarray) -> None:
        self.states = np.sort(states, axis=0) if self.layout.words == 1 else states[lexicographic_order(states)]

    def _compile(self, more_bits_than: int) -> None:
        self.layout, self._bits = narrow_layout(self._model.variables, self._starts, more_bits_than)
        self._functions = [self._compiled(self.layout)]
        if self._guidance.guide:
            self._functions.append(SuccessorFunction(self._guidance.guide, self.layout))
        always = literal(True, self._fate.place)
        self._probes = [StraightProbe([value], always, self.layout) for value in (self._fate, self._guidance.rise)]
        idle = Survey(
            self._functions[0].code, self._probes[0], 0, 0, rules_for(self._model), empty_cells(0, 0, np.zeros(0), 0)
        )
        self._survey = self.prospects.survey_in(self.layout) if self.prospects else idle

    def _widening(self, by_guide: bool, work: Callable[[SuccessorFunction, Code], T]) -> T:
        while True:
            function, (fate, rise), layout = self._functions[by_guide], self._probes, self.layout
            worths = self.prospects.worths if self.prospects and not by_guide else np.zeros(0)
            discrete, levels = self._model.kind == "dtmc", 0 if by_guide else rise.address
            code = Code(function.address, discrete, fate.address, levels, self._survey.surveyor(), worths)
            try:
                return work(function, code)
            except Fault as fault:
                state, in_formula = fault.state, fault.in_formula
            if in_formula:
                evaluate_in_state(self._fate, layout, state)
                raise ModelError(f"this has no value in the state {layout.describe(state)}", self._fate.place)
            if layout.variables == self._model.variables:
                try:
                    raise_fault(function.model, layout, state)
                except ModelError as error:
                    error.message = "under the guide's constants, " * by_guide + error.message
                    raise
            self._compile(2 * self._bits - 1)
            self.states = self.layout.pack(layout.unpack(self.states))
