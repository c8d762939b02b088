"""A run on the compiled model, as a problem for the estimator."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.clocks.clockwork import ClockCode, Clockwork
from bluemoon.clocks.moments import FAR, LATEST, TOO_FAR
from bluemoon.compiler.evaluator import evaluate_in_state
from bluemoon.compiler.faults import raise_fault
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.probe import probe_for, run_probe
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.stepping import stepper_of
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import LimitError
from bluemoon.estimation import entries
from bluemoon.estimation.approximate_values import ApproximateValues, Unscouted
from bluemoon.estimation.context import Context
from bluemoon.estimation.posed import Earned
from bluemoon.estimation.problem import Weighting
from bluemoon.estimation.run_formulas import RunFormulas, candidate_thresholds
from bluemoon.estimation.timing import corrected
from bluemoon.model.breaches import Moment
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, literal
from bluemoon.model.faults import Fault
from bluemoon.model.quantities import Window
from bluemoon.scouting.features import Features
from bluemoon.scouting.sketch import Sketch
from bluemoon.scouting.sketching import Sketcher, TooManyCells, TooRich, move_cost
from bluemoon.simulation.automaton_lister import automaton_lister
from bluemoon.simulation.automaton_walker import AutomatonSimulator
from bluemoon.simulation.model_lister import model_lister
from bluemoon.simulation.model_walker import EXTRA_WORDS, ModelSimulator, Rules
from bluemoon.simulation.move_listers import MoveLister
from bluemoon.simulation.successor_generator import GeneratorRecipe
from bluemoon.simulation.tilted import TiltedSimulator
from bluemoon.simulation.walker import WalkFailed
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
_CLEARLY_MORE = 2  # times the value in another sketch. Merging states into cells can explain less than that


class Scouting(Enum):
    """How much work goes into a sketch before a value function is learnt instead."""

    THOROUGH = auto()  # all that it takes, since nothing can be learnt, or learning would take longer
    BRIEF = auto()
    PUT_OFF = auto()  # none, since the model is known to be too rich


class Borrowed(NamedTuple):
    """The sketch of a `lender` that has the same runs, and what the borrower gains in each of its nodes."""

    lender: ModelProblem
    gains: np.ndarray


@dataclass
class _Memo:
    """What is worked out once for all seeds."""

    sketch: Sketch | None = None
    is_rich: bool = False  # too much so for a brief sketch
    approximation: ApproximateValues | None = None
    importance_probe: Routine | None = None
    importance_of_nodes: np.ndarray | None = None  # by that probe
    dynamics: dict[bool, list[Dynamics]] = field(default_factory=dict)
    probes: dict[int, Routine] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ModelProblem:
    """A `Problem` on the fly. That protocol explains its methods, and `RunFormulas` how a run ends and gains."""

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
    watch_order: bool = False  # whether a run fails if the order of an automaton's committed edges matters
    automatic: tuple[str, ...] = ("comp",)
    features: Features | None = None  # without which it has no sketch
    scouting: Scouting = Scouting.THOROUGH
    borrowed: Borrowed | None = None  # in place of a sketch of its own
    steps_per_run: float = 0.0  # if it is known that runs are long
    goal: Expression | None = None  # without which no value function can be learnt
    is_steady: bool = False  # whether its window stands for the long run
    # The machine code of all problems that are made from this one, by what it works out.
    routines: dict[tuple[object, ...], Routine] = field(default_factory=dict)

    def recast(self, **changes: Any) -> ModelProblem:
        """A problem with some fields changed, but with the same runs and gains, and so the same sketch."""
        problem = replace(self, **changes)
        problem._memo.sketch = self._memo.sketch
        problem._memo.is_rich = self._memo.is_rich
        return problem

    @cached_property
    def _memo(self) -> _Memo:
        return _Memo()

    # What it is

    @property
    def chain(self) -> None:
        return None

    @property
    def model(self) -> CheckedModel:
        return self.function.model

    @property
    def layout(self) -> Layout:
        return self.function.layout

    @property
    def window(self) -> Window | None:
        return self.rules.window

    @property
    def has_aged_clocks(self) -> bool:
        """Whether it is an automaton with a clock that is not exponential."""
        return isinstance(self.function, Clockwork) and bool(self.function.aged)

    @property
    def formulas(self) -> RunFormulas:
        """Its five formulas, with plain numbers turned into expressions."""

        def expression(given: Expression | Scalar) -> Expression:
            if isinstance(given, Expression):
                return given
            return literal(given, self.importance.place)

        return RunFormulas(
            importance=self.importance,
            stop=expression(self.stop),
            terminal_reward=expression(self.terminal_reward),
            rare_rate=expression(self.rare_rate),
            common_rate=expression(self.common_rate),
        )

    @property
    def first_sojourn_gain(self) -> float:
        return 0.0

    def holds_at_start(self, formula: Expression) -> bool:
        return bool(evaluate_in_state(formula, self.layout, self.origin))

    def earned(self, column: int) -> Earned:
        formulas = self.formulas
        if column == 1:
            return Earned(in_time=True, formula=formulas.common_rate)
        if self.rare_rate:
            return Earned(in_time=True, formula=formulas.rare_rate)
        return Earned(in_time=False, formula=formulas.terminal_reward)

    def entries_of(self, trials: np.ndarray, simulator: TiltedSimulator | None) -> np.ndarray:
        words = self.layout.words
        if not isinstance(self.function, Clockwork):
            return entries.entries_on_model(trials, words, are_tilted=simulator is not None)
        aged_clocks = len(self.function.aged)
        if simulator:
            return entries.entries_of_tilted_automaton(trials, words, aged_clocks, is_timed=self.rules.timed)
        return entries.entries_of_automaton(trials, words, aged_clocks)

    # Its machine code

    def simulator(self, strategy: str, context: Context) -> ModelSimulator:
        """On the fly, the plan has already made the strategy's importance function."""
        return self.compiled

    @property
    def plain(self) -> ModelSimulator:
        return self.compiled

    @cached_property
    def compiled(self) -> ModelSimulator:
        """The simulator of its runs. Problems with the same formulas share their machine code."""
        function = self.function
        formulas = list(self.formulas)
        valid = self.formulas.validity(self.layout)
        key = function, self.importance, self.stop, self.terminal_reward, self.rare_rate, self.common_rate
        if key not in self.routines:
            self.routines[key] = probe_for(formulas, valid, self.layout)
        probe = self.routines[key]

        start = np.append(self.origin, np.zeros(EXTRA_WORDS, np.int64))
        if not run_probe(probe, start[None]):
            self.explain(WalkFailed(Fault.FORMULA, self.origin))
        start_importance = float(start[self.layout.words :].view(np.float64)[0])
        candidates = candidate_thresholds(self.importance, self.layout, start_importance)
        has_rates = bool(self.rare_rate or self.common_rate)
        if isinstance(function, Clockwork):
            return self._automaton_simulator(function, probe, start, candidates, has_rates)

        step_key = *key, self.rules.one_step
        if step_key not in self.routines:
            self.routines[step_key] = stepper_of(function, self.rules.one_step).step(formulas, valid, probe)
        return ModelSimulator(self.routines[step_key], probe, self.rules, start, candidates, has_rates)

    def _automaton_simulator(
        self, clockwork: Clockwork, probe: Routine, start: np.ndarray, candidates: np.ndarray, has_rates: bool
    ) -> AutomatonSimulator:
        """Its trials also hold, for each clock that has an age, when that was set and when it expires."""
        assert isinstance(self._code, ClockCode)
        clocks = tuple(map(clockwork.fields, clockwork.aged))
        return AutomatonSimulator(
            advance=self._code,
            probe=probe,
            rules=self.rules,
            start=np.pad(start, (0, 2 * len(clocks))),
            candidates=candidates,
            has_rates=has_rates,
            clocks=clocks,
            most_moves=clockwork.most_rows,
            far=self._far_time(clockwork),
        )

    @property
    def _code(self) -> MachineCode | ClockCode:
        """The code that lists the successors of a state."""
        if isinstance(self.function, Clockwork) and self.watch_order:
            return self.function.watching_order()
        return self.function.code

    def _far_time(self, clockwork: Clockwork) -> float:
        """The time at which an automaton starts again from 0, before its delays would be rounded away."""
        means = [lifetime.mean for lifetime in clockwork.encoding.lifetimes if lifetime.mean > 0]
        shortest = min(means, default=math.inf)
        if not self.rules.timed:
            return FAR * shortest
        if TOO_FAR * shortest < self.rules.bounds.closes < LATEST:
            raise LimitError(
                f"the time bound is over {TOO_FAR:.0e} times the shortest mean delay, which would be rounded away"
            )
        return math.inf

    def explain(self, failure: WalkFailed) -> NoReturn:
        """Raises the error behind a fault. That a run is absorbed or too long is for the plan to judge."""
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
            self.formulas.require_valid(layout, state)
        raise failure

    # Its sketch

    def is_quick_to_approximate(self, monitor: Monitor) -> bool:
        """Whether it has a sketch, within the work that its kind of `scouting` allows."""
        if self.borrowed:
            return True
        if not self.features or self.scouting is Scouting.PUT_OFF:
            return False
        memo = self._memo
        if self.scouting is Scouting.BRIEF:
            if self.features.is_beyond_tables:
                return False
            if not (memo.sketch or memo.is_rich):
                try:
                    memo.sketch = self._scouted(monitor, is_brief=True)
                except TooRich:
                    memo.is_rich = True
        return not memo.is_rich

    def sketch(self, monitor: Monitor) -> Sketch:
        """Its aggregated chain, however long that takes."""
        if self.borrowed:
            return self.borrowed.lender.sketch(monitor)
        self.is_quick_to_approximate(monitor)  # which leaves the sketch behind, if it is
        if not self._memo.sketch:
            self._memo.sketch = self._scouted(monitor, is_brief=False)
        return self._memo.sketch

    def _scouted(self, monitor: Monitor, *, is_brief: bool) -> Sketch:
        """Makes a sketch with all features or, if that has too many cells, with fewer.

        If it cannot tell the leading features apart together, a second sketch is made of those alone.
        """
        features = self.features
        assert features

        def sketch_with(others: list[Expression], has_fewer: bool) -> Sketch:
            sketcher = Sketcher(
                function=self.function,
                probe=self._scouting_probe(len(others)),
                features=len(others),
                rules=self.rules,
                start=self.origin,
                monitor=monitor,
                fewer=has_fewer,
                is_brief=is_brief,
                leading=features.leading,
                sizes=features.sizes,
                is_uneven=features.is_uneven,
                is_crowded=features.is_crowded,
            )
            return sketcher.sketch()

        with monitor.stage("importance"):
            try:
                broad = sketch_with(features.others, has_fewer=features.fewer is not None)
            except TooManyCells:
                broad = sketch_with(features.fewer or [], has_fewer=False)
            if broad.has_joint(features.leading):
                return broad
            try:
                narrow = sketch_with(features.others[: features.leading], has_fewer=True)
            except (TooManyCells, TooRich):
                return broad
            return _more_seeing(narrow, broad, features.leading, monitor)

    def _scouting_probe(self, count: int) -> Routine:
        """The code that tells a state's cells. The `count` of features says whether they are all, or which others."""
        features = self.features
        assert features
        if count not in self._memo.probes:
            are_fewer = features.fewer is not None and count == len(features.fewer)
            others = features.fewer if are_fewer and features.fewer else features.others[:count]
            formulas = self.formulas.without_importance()
            valid = formulas.validity(self.layout)
            self._memo.probes[count] = probe_for(list(formulas), valid, self.layout, [features.level, *others])
        return self._memo.probes[count]

    def approximation(self, context: Context) -> ApproximateValues | None:
        if not self.features:
            return None
        sketch = self.sketch(context.monitor)
        context.charge_once(sketch, sketch.steps)
        return self.approximated(context.monitor)

    def approximated(self, monitor: Monitor) -> ApproximateValues:
        if not self._memo.approximation:
            sketch = self.sketch(monitor)
            with monitor.stage("importance"):
                self._memo.approximation = ApproximateValues(
                    sketch.gaining(self.borrowed.gains) if self.borrowed else sketch.passage,
                    self.form,
                    monitor,
                    unscouted=self._unscouted(sketch, monitor),
                    merged=sketch.is_merged,
                    known=sketch.tables.values(),
                )
        return self._memo.approximation

    def _unscouted(self, sketch: Sketch, monitor: Monitor) -> Unscouted:
        """The most that runs may gain beyond the sketch's frontier."""
        chance = sketch.frontier_chance(monitor)
        rare, common = (1.0, 0.0) if self.form is Form.PROBABILITY else sketch.most_gains
        return Unscouted(gains=(chance * rare, chance * common), border=sketch.border if chance else "")

    def least_gain(self, monitor: Monitor) -> float:
        has_exact_sketch = self.is_quick_to_approximate(monitor) and not self.sketch(monitor).is_merged
        if has_exact_sketch:
            return self.approximated(monitor).tables[0].least_value
        return 0.0

    def gains_nothing(self, context: Context) -> bool:
        """Whether the scout has seen every state, and that proves the value to be 0."""
        monitor = context.monitor
        if not (self.is_quick_to_approximate(monitor) and self.sketch(monitor).is_whole):
            return False
        approximation = self.approximation(context)
        assert approximation
        numerator = 1 if self.form is Form.INVERSE else 0
        return approximation.tables[numerator].is_nil

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, context: Context) -> BlindSpot:
        approximation = self.approximation(context)
        if not approximation:
            return BlindSpot()
        if sampler.weighted:
            return approximation.blind_spot(sampler, None, tally.means, heavy, context.monitor)
        assert isinstance(sampler.simulator, ModelSimulator)
        importance = approximation.passage.extended(self._importance_of_nodes(sampler.simulator, context.monitor))
        return approximation.blind_spot(sampler, lambda time: importance, tally.means, heavy, context.monitor)

    def _importance_of_nodes(self, simulator: ModelSimulator, monitor: Monitor) -> np.ndarray:
        """For each node of the sketch, the simulator's importance in its most typical state."""
        memo = self._memo
        if memo.importance_of_nodes is None or memo.importance_probe is not simulator.probe:
            states = self.sketch(monitor).chain.packed
            trials = np.column_stack([states, np.zeros((len(states), EXTRA_WORDS), np.int64)])
            run_probe(simulator.probe, trials)
            memo.importance_probe = simulator.probe
            memo.importance_of_nodes = simulator.importance_of(trials)
        return memo.importance_of_nodes

    # Importance sampling

    def weighted(self, context: Context) -> Weighting:
        function = self.function
        sketch = self.sketch(context.monitor)
        approximation = self.approximated(context.monitor)
        feature_count = len(sketch.cells.usual)
        probe = self._scouting_probe(feature_count)
        recipe = GeneratorRecipe(
            successors=self._code,
            probe=probe,
            most_moves=function.most_rows,
            words=len(self.origin),
            rules=self.rules,
            cells=sketch.cells,
        )
        make_lister: Callable[[], MoveLister]
        if isinstance(function, Clockwork):
            make_lister = partial(automaton_lister, recipe, len(function.aged), self._far_time(function))
        else:
            make_lister = partial(model_lister, recipe)
        simulator = WeightedSimulator(
            moves=make_lister,
            rules=self.rules,
            importance_table=approximation.importance_table,
            start=self.origin,
            node=approximation.passage.start,
            most_moves=function.most_rows,
            step_cost=math.ceil((sketch.moves_per_step + 2) * move_cost(function, probe, feature_count)),
            rough=sketch.is_merged or self.has_aged_clocks,
        )
        return Weighting(simulator, shown=self.compiled, strategy="sketch")

    def corrected(self, simulator: WeightedSimulator, rehearsal: Tally, context: Context) -> WeightedSimulator | None:
        approximation = self.approximated(context.monitor)
        found = rehearsal.means.sum() if self.form is Form.SUM else rehearsal.means[0]
        is_too_hopeful = _TOO_HOPEFUL * found < approximation.value
        if not (self.has_aged_clocks and is_too_hopeful):
            return None

        def approximate(passage: FirstPassage) -> ApproximateValues:
            return ApproximateValues(passage, self.form, context.monitor)

        return corrected(simulator, approximation, approximate, context)

    # Learning

    @property
    def can_learn(self) -> bool:
        return self.goal is not None and isinstance(self.function, SuccessorFunction)

    @property
    def is_hard_to_learn(self) -> bool:
        return bool(self.features and self.features.hints)

    @property
    def has_barriers(self) -> bool:
        return bool(self.features and self.features.has_barriers)

    def dynamics(self, by_branches: bool, monitor: Monitor) -> list[Dynamics]:
        if by_branches not in self._memo.dynamics:
            goal = self._goal_to_learn(monitor)
            self._memo.dynamics[by_branches] = goal.branches() if by_branches else [goal.whole()]
        return self._memo.dynamics[by_branches]

    def splitting_by(self, learnt: ParticleSimulator) -> ModelSimulator:
        importance = self._goal_to_learn(Monitor()).formula(learnt)
        return replace(self, importance=importance).compiled

    def showing(self, learnt: ParticleSimulator) -> ModelSimulator:
        return self.compiled

    def _goal_to_learn(self, monitor: Monitor) -> ModelGoal:
        from bluemoon.learning.on_model import ModelGoal

        assert self.goal and isinstance(self.function, SuccessorFunction)
        formulas = self.formulas.without_importance()
        return ModelGoal(
            function=self.function,
            plain=self.compiled,
            goal=self.goal,
            hints=self.features.hints if self.features else (),
            values=list(formulas),
            valid=formulas.validity(self.layout),
            is_steady=self.is_steady,
            keeps_common=self.form.is_ratio,
            monitor=monitor,
        )


def _more_seeing(narrow: Sketch, broad: Sketch, leading: int, monitor: Monitor) -> Sketch:
    """Chooses between a sketch of just the `leading` features, and one that has all features but those not joint.

    Each can miss a route that the other has, so the narrow one is taken unless it sees clearly less of the value.
    """
    if not narrow.has_joint(leading):
        return broad
    sees_enough = narrow.table(0, monitor).value * _CLEARLY_MORE >= broad.table(0, monitor).value
    chosen = narrow if sees_enough else broad
    chosen.steps = narrow.steps + broad.steps
    return chosen
