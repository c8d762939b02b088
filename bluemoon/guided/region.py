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
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.successor_generator import GeneratorRecipe, empty_cells
from bluemoon.support.monitor import Monitor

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
        self._model = model
        self._compiled = compiled
        self._starts = starts
        self._guidance = guidance
        self._memory = memory
        self._monitor = monitor
        self._goal = path.goal
        self._fate = operation("?", path.goal, HIT, operation("?", path.safe, OPEN, MISS))
        if path.window.start > 0:  # until then, a run goes on through the goal
            self._fate = operation("?", path.safe, OPEN, operation("?", path.goal, HIT, MISS))
        self.has_guide = guidance.guide is not None
        self._path = path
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
        self._recipe = self.prospects.recipe_in(self.layout)

    def truncation(self, by_guide: bool) -> Truncation:
        return self._widening(
            by_guide, lambda function, code: truncate(function, code, self.states, self._memory / 2, self._monitor)
        )

    def growth(self, by_guide: bool, outflow: Outflow, aim: Aim) -> Growth:
        return self._widening(
            by_guide,
            lambda function, code: grow(
                function=function,
                code=code,
                states=self.states,
                outflow=outflow,
                aim=aim,
                memory=self._memory / 3,
                monitor=self._monitor,
            ),
        )

    def add(self, states: np.ndarray) -> None:
        self._keep(np.concatenate([self.states, states]))

    def _keep(self, states: np.ndarray) -> None:
        if self.layout.words == 1:
            self.states = np.sort(states, axis=0)
        else:
            self.states = states[lexicographic_order(states)]

    def _compile(self, more_bits_than: int) -> None:
        self.layout, self._bits = narrow_layout(self._model.variables, self._starts, more_bits_than)
        self._functions = [self._compiled(self.layout)]
        if self._guidance.guide:
            self._functions.append(SuccessorFunction(self._guidance.guide, self.layout))
        always = literal(True, self._fate.place)
        self._probes = [StraightProbe([value], always, self.layout) for value in (self._fate, self._guidance.rise)]
        idle = GeneratorRecipe(
            successors=self._functions[0].code,
            probe=self._probes[0],
            most_moves=0,
            words=0,
            rules=rules_for(self._model),
            cells=empty_cells(0, 0, np.zeros(0), 0),
        )
        self._recipe = self.prospects.recipe_in(self.layout) if self.prospects else idle

    def _widening(self, by_guide: bool, work: Callable[[SuccessorFunction, Code], T]) -> T:
        while True:
            function = self._functions[by_guide]
            fate, rise = self._probes
            layout = self.layout
            if self.prospects and not by_guide:
                worths = self.prospects.worths
            else:
                worths = np.zeros(0)
            discrete = self._model.kind == "dtmc"
            levels = 0 if by_guide else rise.address
            code = Code(
                successors=function.address,
                discrete=discrete,
                fate=fate.address,
                rise=levels,
                generator=self._recipe.generator(),
                worths=worths,
            )
            try:
                return work(function, code)
            except Fault as fault:
                state = fault.state
                in_formula = fault.in_formula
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
