"""A run on the compiled model, as a problem for the estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.clocks.clockwork import ClockCode, Clockwork
from bluemoon.clocks.moments import FAR, LATEST, TOO_FAR
from bluemoon.compiler.evaluator import evaluate_in_state
from bluemoon.compiler.faults import raise_fault
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.probe import probe_for, run_probe
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.spans import span_over
from bluemoon.compiler.stepping import stepper_of
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import LimitError, ModelError
from bluemoon.estimation.approximate_values import ApproximateValues, Unscouted
from bluemoon.estimation.context import Context
from bluemoon.estimation.timing import corrected
from bluemoon.model.breaches import Moment
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Literal, Operation, literal, walk
from bluemoon.model.faults import Fault
from bluemoon.model.quantities import Window
from bluemoon.scouting.features import Features
from bluemoon.scouting.sketch import Sketch
from bluemoon.scouting.sketching import Sketcher, TooManyCells, TooRich, move_cost
from bluemoon.simulation.automaton_lister import automaton_lister
from bluemoon.simulation.automaton_walker import AutomatonSimulator
from bluemoon.simulation.model_lister import model_lister
from bluemoon.simulation.model_walker import EXTRA_WORDS, ModelSimulator, Rules
from bluemoon.simulation.successor_generator import GeneratorRecipe
from bluemoon.simulation.walker import Simulator, WalkFailed
from bluemoon.simulation.weighted import WeightedSimulator
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.intervals import Form
from bluemoon.statistics.tally import Tally
from bluemoon.support.monitor import Monitor
from bluemoon.values import Scalar

if TYPE_CHECKING:
    from bluemoon.learning.dynamics import Dynamics
    from bluemoon.learning.on_model import ModelGoal
    from bluemoon.learning.simulator import ParticleSimulator

_TOO_HOPEFUL = 10  # times the true value, in a sketch; so few weighted trees then get through that mending it pays
_EVEN_CANDIDATES = 20_000  # twice the thresholds that a user may list; beyond, they are spaced by ratio


class Scouting(Enum):
    """How much effort goes into a sketch before a value function is learnt instead."""

    THOROUGH = auto()  # all that it takes, since nothing can be learnt
    BRIEF = auto()
    PUT_OFF = auto()  # none, since the model is known to be too rich


@dataclass
class _Memo:
    """What is worked out once for all seeds."""

    sketch: Sketch | None = None
    is_rich: bool = False  # too much so for a brief sketch
    approximation: ApproximateValues | None = None
    importance: tuple[Routine, np.ndarray] | None = None
    dynamics: dict[bool, list[Dynamics]] = field(default_factory=dict)
    probes: dict[int, Routine] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ModelProblem:
    """A run ends on entering a state where `stop` holds or `terminal_reward` is positive, and gains that worth.

    With `features`, it has a sketch, for which `scouting` says how long to wait. A `leg` borrows that of another
    problem, with the same runs, and has these gains in its nodes. With a `goal`, a value function can be learnt. If it
    `is_steady`, its window stands for the long run.
    """

    function: SuccessorFunction | Clockwork
    origin: np.ndarray
    importance: Expression
    rules: Rules
    form: Form
    ceiling: float = math.inf
    stop: Expression | bool = False
    terminal_reward: Expression | Scalar = 0
    rare_rate: Expression | Scalar = 0
    common_rate: Expression | Scalar = 0
    even_gains: bool = True
    watch_order: bool = False  # of an automaton's committed edges
    automatic: tuple[str, ...] = ("comp",)
    features: Features | None = None
    steps_per_run: float = 0.0  # if it is known that runs are long
    leg: tuple[ModelProblem, np.ndarray] | None = None
    goal: Expression | None = None
    is_steady: bool = False
    scouting: Scouting = Scouting.THOROUGH
    # The machine code of all problems that are made from this one, by what it works out.
    routines: dict[tuple[object, ...], Routine] = field(default_factory=dict)

    @property
    def model(self) -> CheckedModel:
        return self.function.model

    @property
    def layout(self) -> Layout:
        return self.function.layout

    @property
    def window(self) -> Window | None:
        return self.rules.window

    def simulator(self, strategy: str, context: Context) -> ModelSimulator:
        return self.compiled

    def holds_at_start(self, formula: Expression) -> bool:
        return bool(evaluate_in_state(formula, self.layout, self.origin))

    def recast(self, **changes: Any) -> ModelProblem:
        """A problem with the same runs and gains, and so the same sketch."""
        problem = replace(self, **changes)
        problem._memo.sketch = self._memo.sketch
        problem._memo.is_rich = self._memo.is_rich
        return problem

    def is_quick_to_approximate(self, monitor: Monitor) -> bool:
        """Whether it has a sketch, within the effort that its kind of `scouting` allows."""
        if self.leg or not self.features or self.scouting is Scouting.PUT_OFF:
            return bool(self.leg)
        if self.scouting is Scouting.BRIEF and self.features.is_beyond_tables:
            return False
        if self.scouting is Scouting.BRIEF and not (self._memo.sketch or self._memo.is_rich):
            try:
                self._memo.sketch = self._scouted(monitor, is_brief=True)
            except TooRich:
                self._memo.is_rich = True
        return not self._memo.is_rich

    def sketch(self, monitor: Monitor) -> Sketch:
        """However long that takes."""
        if self.leg:
            return self.leg[0].sketch(monitor)
        self.is_quick_to_approximate(monitor)
        if not self._memo.sketch:
            self._memo.sketch = self._scouted(monitor, is_brief=False)
        return self._memo.sketch

    def _scouted(self, monitor: Monitor, is_brief: bool) -> Sketch:
        assert self.features
        with monitor.stage("importance"):
            try:
                return self._sketcher(self.features.others, is_brief, monitor).sketch()
            except TooManyCells:
                return self._sketcher(self.features.fewer or [], is_brief, monitor).sketch()

    def _sketcher(self, features: list[Expression], is_brief: bool, monitor: Monitor) -> Sketcher:
        assert self.features
        return Sketcher(
            function=self.function,
            probe=self._probe(len(features)),
            features=len(features),
            rules=self.rules,
            start=self.origin,
            monitor=monitor,
            fewer=features is self.features.others and self.features.fewer is not None,
            is_brief=is_brief,
            leading=self.features.leading,
            is_uneven=self.features.is_uneven,
            is_crowded=self.features.is_crowded,
        )

    def approximation(self, context: Context) -> ApproximateValues | None:
        if not self.features:
            return None
        context.charge_once(self.sketch(context.monitor), self.sketch(context.monitor).steps)
        return self.approximated(context.monitor)

    def approximated(self, monitor: Monitor) -> ApproximateValues:
        if not self._memo.approximation:
            sketch = self.sketch(monitor)
            with monitor.stage("importance"):
                passage = sketch.gaining(self.leg[1]) if self.leg else sketch.passage
                chance = sketch.frontier_chance(monitor)
                rare, common = (1.0, 0.0) if self.form is Form.PROBABILITY else sketch.most_gains
                unscouted = Unscouted((chance * rare, chance * common), sketch.border if chance else "")
                known = sketch.tables.values()
                self._memo.approximation = ApproximateValues(
                    passage=passage,
                    form=self.form,
                    monitor=monitor,
                    unscouted=unscouted,
                    merged=sketch.is_merged,
                    known=known,
                )
        return self._memo.approximation

    def least_gain(self, monitor: Monitor) -> float:
        has_exact_sketch = self.is_quick_to_approximate(monitor) and not self.sketch(monitor).is_merged
        if has_exact_sketch:
            return self.approximated(monitor).tables[0].least_value
        return 0.0

    def gains_nothing(self, context: Context) -> bool:
        """Whether the scout has seen every state, and that proves the value to be 0."""
        if not (self.is_quick_to_approximate(context.monitor) and self.sketch(context.monitor).is_whole):
            return False
        approximation = self.approximation(context)
        assert approximation
        return approximation.tables[int(self.form is Form.INVERSE)].is_nil

    def weighted(self, context: Context) -> tuple[WeightedSimulator, Simulator, str]:
        sketch = self.sketch(context.monitor)
        approximation = self.approximated(context.monitor)
        function = self.function
        probe = self._probe(len(sketch.cells.usual))
        recipe = GeneratorRecipe(
            successors=self._code,
            probe=probe,
            most_moves=function.most_rows,
            words=len(self.origin),
            rules=self.rules,
            cells=sketch.cells,
        )
        aged = len(function.aged) if isinstance(function, Clockwork) else None
        if aged is None:
            lister = partial(model_lister, recipe)
        else:
            lister = partial(automaton_lister, recipe, aged, self._far)
        cost = math.ceil((sketch.moves_per_step + 2) * move_cost(function, probe, len(sketch.cells.usual)))
        node = approximation.passage.start
        rough = sketch.is_merged or bool(aged)
        simulator = WeightedSimulator(
            moves=lister,
            rules=self.rules,
            importance_table=approximation.importance_table,
            start=self.origin,
            node=node,
            most_moves=function.most_rows,
            step_cost=cost,
            rough=rough,
        )
        return simulator, self.compiled, "sketch"

    def corrected(self, simulator: WeightedSimulator, rehearsal: Tally, context: Context) -> WeightedSimulator | None:
        approximation = self.approximated(context.monitor)
        found = rehearsal.means
        found = found[0] if self.form is not Form.SUM else found.sum()
        if not (
            isinstance(self.function, Clockwork) and self.function.aged and _TOO_HOPEFUL * found < approximation.value
        ):
            return None
        return corrected(
            simulator, approximation, lambda passage: ApproximateValues(passage, self.form, context.monitor), context
        )

    @property
    def can_learn(self) -> bool:
        return self.goal is not None and isinstance(self.function, SuccessorFunction)

    @property
    def is_hard_to_learn(self) -> bool:
        return bool(self.features and self.features.hints)

    def dynamics(self, by_branches: bool, monitor: Monitor) -> list[Dynamics]:
        if by_branches not in self._memo.dynamics:
            goal = self._goal(monitor)
            self._memo.dynamics[by_branches] = goal.branches() if by_branches else [goal.whole()]
        return self._memo.dynamics[by_branches]

    def _goal(self, monitor: Monitor) -> ModelGoal:
        from bluemoon.learning.on_model import ModelGoal

        assert self.goal and isinstance(self.function, SuccessorFunction)
        values = self._values_without_importance
        return ModelGoal(
            function=self.function,
            plain=self.compiled,
            goal=self.goal,
            hints=self.features.hints if self.features else (),
            values=values,
            valid=self._validity(values),
            is_steady=self.is_steady,
            keeps_common=self.form.is_ratio,
            monitor=monitor,
        )

    def splitting_by(self, learnt: ParticleSimulator) -> ModelSimulator:
        return replace(self, importance=self._goal(Monitor()).formula(learnt)).compiled

    def showing(self, learnt: ParticleSimulator) -> ModelSimulator:
        return self.compiled

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, context: Context) -> BlindSpot:
        approximation = self.approximation(context)
        if not approximation:
            return BlindSpot()
        if sampler.weighted:
            return approximation.blind_spot(sampler, None, tally.means, heavy, context.monitor)
        assert isinstance(sampler.simulator, ModelSimulator)
        # A node weighs as much as its most typical state.
        importance = approximation.passage.extended(self._importance_of_nodes(sampler.simulator, context.monitor))
        return approximation.blind_spot(sampler, lambda time: importance, tally.means, heavy, context.monitor)

    def _importance_of_nodes(self, simulator: ModelSimulator, monitor: Monitor) -> np.ndarray:
        if not self._memo.importance or self._memo.importance[0] is not simulator.probe:
            states = self.sketch(monitor).chain.packed
            trials = np.column_stack([states, np.zeros((len(states), EXTRA_WORDS), np.int64)])
            run_probe(simulator.probe, trials)
            self._memo.importance = simulator.probe, simulator.importance_of(trials)
        return self._memo.importance[1]

    @property
    def _code(self) -> MachineCode | ClockCode:
        function = self.function
        if isinstance(function, Clockwork) and self.watch_order:
            return function.watching_order()
        return function.code

    @property
    def _far(self) -> float:
        """When an automaton's time starts again from 0."""
        assert isinstance(self.function, Clockwork)
        shortest = min((life.mean for life in self.function.encoding.lifetimes if life.mean > 0), default=math.inf)
        if self.rules.timed and TOO_FAR * shortest < self.rules.bounds.closes < LATEST:
            raise LimitError(
                f"the time bound is over {TOO_FAR:.0e} times the shortest mean delay, which would be rounded away"
            )
        if self.rules.timed:
            return math.inf
        return FAR * shortest

    @cached_property
    def _memo(self) -> _Memo:
        return _Memo()

    def _probe(self, count: int) -> Routine:
        """For looking at every successor, which needs no importance function.

        `count` tells the lists of features apart.
        """
        assert self.features
        if count not in self._memo.probes:
            level, others, fewer, *_ = self.features
            values = self._values_without_importance
            features = [level, *(others if count == len(others) else fewer or [])]
            self._memo.probes[count] = probe_for(values, self._validity(values), self.layout, features)
        return self._memo.probes[count]

    @property
    def _values_without_importance(self) -> list[Expression]:
        return [literal(0, self.importance.place), *self.expressions[1:]]

    def _validity(self, expressions: list[Expression]) -> Expression:
        importance, _, *gains = expressions
        box = [(v.low, v.high) for v in self.layout.variables]
        tests = [
            operation("&", operation(">=", gain, 0), operation("<", gain, math.inf))
            for gain in gains
            if not 0 <= (span := span_over(gain, box))[0] <= span[1] < math.inf
        ]
        lowest, top = span_over(importance, box)
        if not math.isfinite(top - lowest):
            tests.append(operation("=", operation("*", importance, 0.0), 0))
        return joined("&", tests, True, importance.place)

    @cached_property
    def compiled(self) -> ModelSimulator:
        layout = self.layout
        importance = self.importance
        _, top = span_over(importance, [(variable.low, variable.high) for variable in layout.variables])
        expressions = self.expressions
        valid = self._validity(expressions)
        key = self.function, self.importance, self.stop, self.terminal_reward, self.rare_rate, self.common_rate
        if key not in self.routines:
            self.routines[key] = probe_for(expressions, valid, layout)
        probe = self.routines[key]
        start = np.append(self.origin, np.zeros(EXTRA_WORDS, np.int64))
        if not run_probe(probe, start[None]):
            self.explain(WalkFailed(Fault.FORMULA, self.origin))
        function = self.function
        has_rates = bool(self.rare_rate or self.common_rate)
        given = probe, self.rules, start, _candidates(importance, float(start[layout.words :].view(np.float64)[0]), top)
        if isinstance(function, SuccessorFunction):
            step = *key, self.rules.one_step
            if step not in self.routines:
                self.routines[step] = stepper_of(function, self.rules.one_step).step(expressions, valid, probe)
            return ModelSimulator(self.routines[step], *given, has_rates)
        assert isinstance(self._code, ClockCode)
        clocks = tuple(map(function.fields, function.aged))
        simulator = AutomatonSimulator(
            self._code, *given, has_rates, clocks=clocks, most_moves=function.most_rows, far=self._far
        )
        return replace(simulator, start=np.pad(start, (0, 2 * len(clocks))))

    def explain(self, failure: WalkFailed) -> NoReturn:
        """Raise the error behind a fault. That a run is absorbed or too long is for the plan to judge."""
        layout = self.layout
        state = failure.state
        if isinstance(self.function, Clockwork) and failure.fault in (Fault.COMMAND, Fault.ENDLESS):
            moment = Moment(self.function.original, layout.numbers(state))
            moment.require_determinism()
            if failure.fault is Fault.ENDLESS:
                raise moment.endless()
        if failure.fault is Fault.COMMAND:
            raise_fault(self.model, layout, state)
        if failure.fault is Fault.NO_ROOM:
            raise LimitError(f"the state {layout.describe(state)} has too many successors to simulate without a chain")
        if failure.fault is Fault.FORMULA:
            for position, expression in enumerate(self.expressions):
                value = evaluate_in_state(expression, layout, state)
                if not math.isfinite(value) or (position and value < 0):
                    what = "the reward" if position else "the importance function"
                    raise ModelError(f"{what} is {value:g} in the state {layout.describe(state)}", expression.place)
        raise failure

    @property
    def expressions(self) -> list[Expression]:
        given = self.importance, self.stop, self.terminal_reward, self.rare_rate, self.common_rate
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
    if fractional:
        stride = 10.0 ** math.floor(math.log10(min(reach, 1e3) / 1e3))
    else:
        stride = 1.0
    even = stride * np.arange(1, min(reach / stride, _EVEN_CANDIDATES) + 1)
    rises = np.append(even, np.geomspace(even[-1], reach, _EVEN_CANDIDATES) if len(even) == _EVEN_CANDIDATES else [])
    values = np.unique((start + rises).round(max(-math.floor(math.log10(stride)), 0)))
    return values[values > start]
