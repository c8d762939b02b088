"""The states that an exploration keeps, and the code that is compiled for their layout."""

from collections.abc import Callable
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
from bluemoon.guided.guidance import Guidance
from bluemoon.guided.packing import narrow_packing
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


class Region:
    """A finite set of a model's states, which at first has just the valuations `starts`.

    Its `states` are packed and in lexicographic order, which keeps the two ends of a transition near in memory. Their
    `layout` is widened when a variable outgrows it, and `compiled` gives the model's successor function for each.
    Methods that work `by_guide` take the transitions of the guide in place of the model's.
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
        self._path = path
        self._starts = starts
        self._guidance = guidance
        self._memory = memory
        self._monitor = monitor
        self._fate = _fate_formula(path)
        self.has_guide = guidance.guide is not None
        self.prospects: Prospects | None = None
        self._compile(least_bits=1)
        self._keep(self.layout.pack(starts))

    def __len__(self) -> int:
        return len(self.states)

    def starts(self) -> np.ndarray:
        """Return the positions of the initial states."""
        # Seen as records, states compare in lexicographic order.
        record = [("", np.int64)] * self.layout.words
        all_records = self.states.view(record).ravel()
        start_records = self.layout.pack(self._starts).view(record).ravel()
        return np.searchsorted(all_records, start_records)

    def goals(self) -> np.ndarray:
        """Return the mask of the goal states."""
        return Evaluator(self._path.goal, self.layout)(self.states) != 0

    def scout(self) -> None:
        """Sketch the model, so that from now on the states beyond the region have values."""
        function = self._compiled(Layout(self._model.variables))
        with self._monitor.stage("importance"):
            self.prospects = prospects_of(function, self._path, self._starts[0], self._monitor)
        self._recipe = self.prospects.recipe_in(self.layout)

    def truncation(self, *, by_guide: bool) -> Truncation:
        """Build the chain on the region."""

        def work(function: SuccessorFunction, code: Code) -> Truncation:
            return truncate(function, code, self.states, self._memory / 2, self._monitor)

        return self._widening_as_needed(work, by_guide=by_guide)

    def growth(self, outflow: Outflow, aim: Aim, *, by_guide: bool) -> Growth:
        """Choose states to add, without adding them."""

        def work(function: SuccessorFunction, code: Code) -> Growth:
            return grow(
                function=function,
                code=code,
                states=self.states,
                outflow=outflow,
                aim=aim,
                memory=self._memory / 3,
                monitor=self._monitor,
            )

        return self._widening_as_needed(work, by_guide=by_guide)

    def add(self, states: np.ndarray) -> None:
        self._keep(np.concatenate([self.states, states]))

    def _keep(self, states: np.ndarray) -> None:
        """Make these the region's states, in their order."""
        if self.layout.words == 1:
            self.states = np.sort(states, axis=0)
        else:
            self.states = states[lexicographic_order(states)]

    def _compile(self, least_bits: int) -> None:
        """Choose a layout that allows a variable at least so many bits, and compile all code for it."""
        self.layout, self._bits = narrow_packing(self._model.variables, self._starts, least_bits)
        self._function = self._compiled(self.layout)
        if self._guidance.guide:
            self._function_of_guide = SuccessorFunction(self._guidance.guide, self.layout)
        always = literal(True, self._fate.place)
        self._fate_probe = StraightProbe([self._fate], always, self.layout)
        self._importance_probe = StraightProbe([self._guidance.importance], always, self.layout)
        if self.prospects:
            self._recipe = self.prospects.recipe_in(self.layout)
        else:
            # The kernels never use this generator, but are compiled for taking one.
            self._recipe = GeneratorRecipe(
                successors=self._function.code,
                probe=self._fate_probe,
                most_moves=0,
                words=0,
                rules=rules_for(self._model),
                cells=empty_cells(resolution=0, joint=0, usual=np.zeros(0), room=0),
            )

    def _code(self, function: SuccessorFunction, *, by_guide: bool) -> Code:
        """Gather what the kernels call. A guide's own mass shows what matters, so it gets no levels and no values."""
        values = np.zeros(0)
        if self.prospects and not by_guide:
            values = self.prospects.values
        return Code(
            successors=function.address,
            discrete=self._model.kind == "dtmc",
            fate=self._fate_probe.address,
            importance=0 if by_guide else self._importance_probe.address,
            generator=self._recipe.generator(),
            values=values,
        )

    def _widening_as_needed(self, work: Callable[[SuccessorFunction, Code], T], *, by_guide: bool) -> T:
        """Do the work, and begin it again in a wider layout whenever a variable leaves its narrowed range."""
        while True:
            function = self._function_of_guide if by_guide else self._function
            try:
                return work(function, self._code(function, by_guide=by_guide))
            except Fault as fault:  # only this much is kept, since its traceback holds the work's large arrays
                state = fault.state
                in_formula = fault.in_formula
            if in_formula:
                self._raise_formula_error(state)
            narrow_layout = self.layout
            is_full_width = narrow_layout.variables == self._model.variables
            if is_full_width:
                self._raise_model_error(function, state, by_guide=by_guide)
            self._compile(least_bits=2 * self._bits)
            self.states = self.layout.pack(narrow_layout.unpack(self.states))

    def _raise_formula_error(self, state: np.ndarray) -> None:
        evaluate_in_state(self._fate, self.layout, state)  # this raises a more exact error, if it can
        raise ModelError(f"this has no value in the state {self.layout.describe(state)}", self._fate.place)

    def _raise_model_error(self, function: SuccessorFunction, state: np.ndarray, *, by_guide: bool) -> None:
        try:
            raise_fault(function.model, self.layout, state)
        except ModelError as error:
            if by_guide:
                error.message = f"under the guide's constants, {error.message}"
            raise


def _fate_formula(path: Until) -> Expression:
    """Return the expression that gives a state's fate: HIT, MISS or OPEN."""
    if path.window.start > 0:  # until the window opens, a run goes on through the goal
        if_unsafe = operation("?", path.goal, HIT, MISS)
        return operation("?", path.safe, OPEN, if_unsafe)
    if_no_goal = operation("?", path.safe, OPEN, MISS)
    return operation("?", path.goal, HIT, if_no_goal)
