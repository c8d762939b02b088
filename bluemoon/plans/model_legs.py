"""The legs between the modes of a model, each as a problem of its own.

From a regeneration state, a leg is a mean over the runs up to the next stop. It borrows their sketch if that has seen
it well. A mode without such a state has rates instead: what a run there gains, and how often it leaves, in a unit of
time.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.closure import closure_of
from bluemoon.compiler.spans import span_over
from bluemoon.estimation.context import Context
from bluemoon.estimation.model_problem import Borrowed, ModelProblem
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, Literal, literal
from bluemoon.options import Target
from bluemoon.plans.batch_means import BatchMeans
from bluemoon.plans.fates import Arrival, Mode
from bluemoon.plans.modes import OWN_END, Modes
from bluemoon.plans.planner import Plan, widened
from bluemoon.plans.renewal import Mean, Way
from bluemoon.plans.settling import Spend
from bluemoon.scouting.lumping import START, STUCK
from bluemoon.simulation.model_walker import NO_LIMIT
from bluemoon.statistics.intervals import Estimate, Form
from bluemoon.support.monitor import Monitor

_HARMLESS = 1e-3  # of a chance, for that of getting to where the scout has not been
_GAINS = Way.RARE, Way.COMMON  # the ways that are no way out of a mode


class Aims(NamedTuple):
    """Two ways to aim a problem at a goal: with an `importance` function, or with all that it needs to go `alone`."""

    importance: Callable[[ModelProblem, Expression], ModelProblem]
    alone: Callable[[ModelProblem, Expression], ModelProblem]


@dataclass
class ModelLegs:
    """The `Legs` of a model, with a row for each of the runs of its `modes`. That protocol explains its methods."""

    modes: Modes
    aims: Aims
    single: Callable[[ModelProblem], Plan]
    spend: Spend
    monitor: Monitor
    _arrivals: dict[int, set[Arrival]] = field(default_factory=dict)  # that are known to be possible, by row
    _rows_with_way_out: set[int] = field(default_factory=set)

    @property
    def rows(self) -> int:
        return len(self.modes.runs)

    @property
    def are_exact(self) -> bool:
        """They are if the sketches are the chain itself."""
        return self.modes.is_whole and not self.modes.problem.has_aged_clocks

    def is_mode(self, row: int) -> bool:
        return self._mode_at(row) is not None

    def means(self, ways: Sequence[tuple[int, Way | int]]) -> Iterator[list[Mean]]:
        for row, way in ways:
            mode = self._mode_at(row)
            if mode and mode.core:
                mean = self._rate_in_core(row, way)
            else:
                mean = self._mean_from_state(row, way)
            if mean and way not in _GAINS:
                self._rows_with_way_out.add(row)
            yield [mean] if mean else []

    def doubt(self) -> str:
        """A warning if some mode has no known way out, and yet may have one. Ask this once the means are known."""
        for row, run in enumerate(self.modes.runs):
            if row not in self._rows_with_way_out and not self._is_closed(run):
                return f"no way is known out of the mode around {run.layout.describe_briefly(run.origin)}"
        return ""

    def _mode_at(self, way: Way | int) -> Mode | None:
        """The mode of a row, if the way is the number of one that has a mode."""
        if isinstance(way, Way):
            return None
        return self.modes.mode_of(self.modes.runs[way])

    def _is_closed(self, run: ModelProblem) -> bool:
        """Whether it is shown that these runs get to no other mode."""
        modes = self.modes
        if modes.has_sketch(run) and not run.sketch(self.monitor).has_frontier:
            return True
        if isinstance(run.function, Clockwork):
            return not run.sketch(self.monitor).frontier_chance(self.monitor)
        start = [(number, number) for number in run.layout.numbers(run.origin)]
        reachable_box = closure_of(run.model, start)
        for mode in modes.found:
            _, may_be_in_mode = span_over(modes.is_in(mode), reachable_box)
            if may_be_in_mode and mode is not modes.mode_of(run):
                return False
        return True

    def _mean_from_state(self, row: int, way: Way | int) -> Mean | None:
        """The mean for one way, over the runs from the row's state. It is None if no run goes that way."""
        run = self.modes.runs[row]
        problem = self._problem(run, way)
        if not self.modes.has_sketch(run):
            return self._unguessed(row, way, problem)
        sketch = run.sketch(self.monitor)
        gains = self._gains_in_sketch(run, way)
        is_in_sketch = gains[START] or gains[sketch.passage.reached[: len(gains)]].any()
        if is_in_sketch:
            borrowing = replace(problem, borrowed=Borrowed(run, gains))
            return self._guessed(borrowing, way) or self._unguessed(row, way, problem)
        if not sketch.has_frontier or isinstance(run.function, Clockwork):
            return None
        if way in (Way.HIT, Way.RARE):  # these can lie only beyond the frontier, which gives a bound
            most = sketch.most_gains[0] if way is Way.RARE else 1.0
            return Mean(sketch.frontier_chance(self.monitor) * most, unknown=sketch.border)
        return self._unguessed(row, way, problem)

    def _guessed(self, borrowing: ModelProblem, way: Way | int) -> Mean | None:
        """The mean with the guess of its borrowed sketch. It is None if the sketch stops short of the way there."""
        guess = borrowing.approximated(self.monitor).value
        if _is_arrival(way):
            is_cut_short = borrowing.sketch(self.monitor).frontier_chance(self.monitor) > _HARMLESS * guess
            if is_cut_short and borrowing.can_learn:
                return None
            if borrowing.goal:
                borrowing = self.aims.importance(borrowing, borrowing.goal)
        return Mean(guess, self.single(borrowing), is_solved=self.are_exact)

    def _unguessed(self, row: int, way: Way | int, problem: ModelProblem) -> Mean | None:
        """The mean of a `problem` that no sketch of the row helps with, if a run can go that way."""
        if not self._is_possible(row, way):
            return None
        return Mean(None, self.single(self._alone(problem, way)), is_solved=False)

    def _rate_in_core(self, row: int, way: Way | int) -> Mean | None:
        """What a mode without a regeneration state gains, or how often it is left that way, in a unit of time."""
        if not self._is_possible(row, way):
            return None
        run = self.modes.runs[row]
        gainless = replace(self._problem(run, way), terminal_reward=0, rare_rate=0, form=Form.SUM, ceiling=math.inf)
        roaming = self._alone(gainless, way)
        if way not in _GAINS:
            entries = BatchMeans(roaming, None, self._is_end(run, way), self.single, self.spend, counts_entries=True)
            return Mean(None, _rate_of_leaving(entries), is_solved=False)
        rate = run.formulas.rare_rate if way is Way.RARE else run.formulas.common_rate
        if isinstance(rate, Literal):
            return Mean(float(rate.value))
        endless = run if way is Way.RARE else None  # whose sketch may show a well that is too shallow to be a mode
        return Mean(None, BatchMeans(roaming, endless, rate, self.single, self.spend), is_solved=False)

    def _is_possible(self, row: int, way: Way | int) -> bool:
        """Whether to sample a way that no sketch has seen.

        An arrival must have been made from an outpost. What may be gained is always sampled.
        """
        if way in (Way.STUCK, Way.STUCK_RARE):
            return False
        if not _is_arrival(way):
            return True
        if row not in self._arrivals:
            self._arrivals[row] = self.modes.ends_of(self.modes.runs[row])
        return Arrival(self._stop_number(way)) in self._arrivals[row]

    def _alone(self, problem: ModelProblem, way: Way | int) -> ModelProblem:
        """The problem with all that it needs to be sampled without a borrowed sketch."""
        if way is Way.COMMON:  # which is not rare
            return replace(problem, features=None, automatic=("nosplit",))
        if way in (Way.HIT, Way.RARE) or not problem.goal:  # the question's own features lead there
            return problem
        return self.aims.alone(problem, problem.goal)

    def _problem(self, run: ModelProblem, way: Way | int) -> ModelProblem:
        """The problem whose runs are those of `run`, but gain only what counts for this way."""
        formulas = run.formulas
        is_over = operation("|", operation("!=", formulas.stop, 0), operation(">", formulas.terminal_reward, 0))
        chance = replace(
            run, stop=is_over, terminal_reward=0, rare_rate=0, common_rate=0, form=Form.PROBABILITY, ceiling=1
        )
        total = replace(chance, form=Form.SUM, ceiling=math.inf, rules=run.rules._replace(limit=NO_LIMIT))
        flat = literal(0, formulas.stop.place)
        # A window that never opens leaves a state's terminal reward to the runs that are stuck in it.
        never = run.rules.bounds._replace(opens=math.inf)
        match way:
            case Way.HIT:
                return replace(chance, terminal_reward=formulas.terminal_reward, even_gains=True)
            case Way.STUCK:
                rules = chance.rules._replace(bounds=never)
                return replace(chance, terminal_reward=1, rules=rules, importance=flat, goal=None)
            case Way.STUCK_RARE:
                return replace(total, terminal_reward=formulas.rare_rate, rules=total.rules._replace(bounds=never))
            case Way.RARE:
                return replace(total, rare_rate=formulas.rare_rate)
            case Way.COMMON:
                return replace(total, rare_rate=formulas.common_rate, even_gains=False, importance=flat, goal=None)
        has_arrived = operation("?", self._is_end(run, way), 1, 0)
        return replace(chance, terminal_reward=has_arrived, importance=flat, goal=self._goal(way), even_gains=True)

    def _goal(self, way: Way | int) -> Expression | None:
        """The states that a run should head for, to make this arrival."""
        if way is Way.MISS:
            stop = self.modes.problem.formulas.stop
            return None if isinstance(stop, Literal) else stop
        mode = self._mode_at(way)
        return self.modes.is_in(mode) if mode else None

    def _is_end(self, run: ModelProblem, way: Way | int) -> Expression:
        """The states in which these runs end that way."""
        is_hit = operation(">", run.formulas.terminal_reward, 0)
        if way is Way.HIT:
            return is_hit
        is_stop = operation("=", run.formulas.stop, self._stop_number(way))
        return operation("&", is_stop, operation("!", is_hit))

    def _stop_number(self, way: Way | int) -> int:
        """The value of `stop` where a run makes this arrival."""
        mode = self._mode_at(way)
        return self.modes.number_of(mode) if mode else OWN_END

    def _gains_in_sketch(self, run: ModelProblem, way: Way | int) -> np.ndarray:
        """What counts for this way, in each node of the runs' sketch."""
        sketch = run.sketch(self.monitor)
        match way:
            case Way.HIT:
                return np.asarray(sketch.terminal_reward * sketch.terminal)
            case Way.STUCK:
                return sketch.chain.mask_of(STUCK).astype(np.float64)
            case Way.STUCK_RARE:
                return sketch.stuck_rare
            case Way.RARE:
                return sketch.rare
            case Way.COMMON:
                return sketch.common
        is_arrival = (sketch.stops == self._stop_number(way)) & (sketch.terminal_reward == 0)
        return np.asarray(is_arrival, np.float64)


def _is_arrival(way: Way | int) -> bool:
    """Whether the way is to come to a stop that is no hit: another mode, or the problem's own."""
    return way is Way.MISS or isinstance(way, int)


def _rate_of_leaving(entries: BatchMeans) -> Plan:
    """The plan for how often a mode is left. That means something only as far as it outlasts the runs of a batch."""

    def plan(target: Target, context: Context) -> Estimate:
        estimate, warm_up = entries.settled(target, context)
        chance_of_leaving_in_batch = min(3 * warm_up * estimate.value, 1.0)
        return widened(estimate, estimate.value * chance_of_leaving_in_batch)

    return plan
