"""The legs between the modes of a model, each as a problem of its own.

From a regeneration state, a leg is a mean over the runs up to the next stop. It borrows their sketch if that has seen it well. A mode
without a regeneration state has rates instead: what a run there gains, and how often it leaves, in a unit of time.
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
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, Literal, literal
from bluemoon.options import Target
from bluemoon.plans.batch_means import BatchMeans
from bluemoon.plans.fates import Arrival
from bluemoon.plans.modes import OWN_END, Modes
from bluemoon.plans.planner import Plan
from bluemoon.plans.renewal import Mean, Way
from bluemoon.plans.settling import Spend
from bluemoon.scouting.lumping import START, STUCK
from bluemoon.simulation.model_walker import NO_LIMIT
from bluemoon.statistics.intervals import Estimate, Form
from bluemoon.support.monitor import Monitor

_HARMLESS = 1e-3  # of a chance, for that of getting to where the scout has not been


class Aims(NamedTuple):
    """For the states where a formula holds, these give a problem an `importance`, or all that it needs `alone`."""

    importance: Callable[[ModelProblem, Expression], ModelProblem]
    alone: Callable[[ModelProblem, Expression], ModelProblem]


@dataclass
class ModelLegs:
    modes: Modes
    aims: Aims
    single: Callable[[ModelProblem], Plan]
    spend: Spend
    monitor: Monitor
    _ends: dict[int, set[Arrival]] = field(default_factory=dict)
    _left: set[int] = field(default_factory=set)  # the rows that have a way out

    @property
    def rows(self) -> int:
        return len(self.modes.runs)

    @property
    def are_exact(self) -> bool:
        """Whether the sketches are the chain itself."""
        function = self.modes.problem.function
        return self.modes.is_whole and not (isinstance(function, Clockwork) and function.aged)

    def is_mode(self, row: int) -> bool:
        return self.modes.mode_of(self.modes.runs[row]) is not None

    def means(self, ways: Sequence[tuple[int, Way | int]]) -> Iterator[list[Mean]]:
        for row, way in ways:
            mode = self.modes.mode_of(self.modes.runs[row])
            if mode and mode.core:
                mean = self._rate(row, way)
            else:
                mean = self._from_state(row, way)
            if mean and way not in (Way.RARE, Way.COMMON):
                self._left.add(row)
            yield [mean] if mean else []

    def doubt(self) -> str:
        """Once the means are known: whether some mode has no way out that is known, and yet may have one."""
        for row, run in enumerate(self.modes.runs):
            if row not in self._left and not self._is_closed(run):
                return f"no way is known out of the mode around {run.layout.describe_briefly(run.origin)}"
        return ""

    def _is_closed(self, run: ModelProblem) -> bool:
        """Whether it is shown that its runs get to no other mode."""
        if self.modes.has_sketch(run) and not run.sketch(self.monitor).has_frontier:
            return True
        if isinstance(run.function, Clockwork):
            return not run.sketch(self.monitor).frontier_chance(self.monitor)
        box = closure_of(run.model, [(number, number) for number in run.layout.numbers(run.origin)])
        others = (mode for mode in self.modes.found if mode is not self.modes.mode_of(run))
        return not any(span_over(self.modes.is_in(mode), box)[1] for mode in others)

    def _from_state(self, row: int, way: Way | int) -> Mean | None:
        run = self.modes.runs[row]
        problem = self._problem(run, way)
        if self.modes.has_sketch(run):
            sketch = run.sketch(self.monitor)
            gains = self._gains_in_sketch(run, way)
            borrowing = replace(problem, leg=(run, gains))
            if gains[START] or gains[sketch.passage.reached[: len(gains)]].any():
                guess = borrowing.approximated(self.monitor).value
                is_arrival = way is Way.MISS or isinstance(way, int)
                is_cut_short = is_arrival and sketch.frontier_chance(self.monitor) > _HARMLESS * guess
                if not (is_cut_short and problem.can_learn):
                    if is_arrival and problem.goal:
                        aimed = self.aims.importance(borrowing, problem.goal)
                    else:
                        aimed = borrowing
                    return Mean(guess, self.single(aimed), self.are_exact)
            elif not sketch.has_frontier or isinstance(run.function, Clockwork):
                return None
            elif way in (Way.HIT, Way.RARE):
                most = sketch.most_gains[0] if way is Way.RARE else 1.0
                return Mean(sketch.frontier_chance(self.monitor) * most, unknown=sketch.border)
        if not self._is_possible(row, way):
            return None
        return Mean(None, self.single(self._alone(problem, way)), is_solved=False)

    def _rate(self, row: int, way: Way | int) -> Mean | None:
        run = self.modes.runs[row]
        if not self._is_possible(row, way):
            return None
        _, _, _, rare, common = run.expressions
        problem = self._problem(run, way)
        roaming = self._alone(replace(problem, terminal_reward=0, rare_rate=0, form=Form.SUM, ceiling=math.inf), way)
        if way not in (Way.RARE, Way.COMMON):
            entries = BatchMeans(roaming, None, self._is_end(run, way), self.single, self.spend, counts_entries=True)
            return Mean(None, _rate_of_leaving(entries), is_solved=False)
        rate = rare if way is Way.RARE else common
        if isinstance(rate, Literal):
            return Mean(float(rate.value))
        return Mean(None, BatchMeans(roaming, None, rate, self.single, self.spend), is_solved=False)

    def _is_possible(self, row: int, way: Way | int) -> bool:
        """Without a sketch, an end must have been reached from an outpost. What may be gained is always sampled."""
        if way in (Way.STUCK, Way.STUCK_RARE):
            return False
        if way is not Way.MISS and not isinstance(way, int):
            return True
        if row not in self._ends:
            self._ends[row] = self.modes.ends_of(self.modes.runs[row])
        return Arrival(self._number(way)) in self._ends[row]

    def _alone(self, problem: ModelProblem, way: Way | int) -> ModelProblem:
        if way is Way.COMMON:  # which is not rare
            return replace(problem, features=None, automatic=("nosplit",))
        if way in (Way.HIT, Way.RARE) or not problem.goal:
            return problem
        return self.aims.alone(problem, problem.goal)

    def _problem(self, run: ModelProblem, way: Way | int) -> ModelProblem:
        _, stop, terminal_reward, rare, common = run.expressions
        ends = operation("|", operation("!=", stop, 0), operation(">", terminal_reward, 0))
        chance = replace(
            run, stop=ends, terminal_reward=0, rare_rate=0, common_rate=0, form=Form.PROBABILITY, ceiling=1
        )
        total = replace(chance, form=Form.SUM, ceiling=math.inf, rules=run.rules._replace(limit=NO_LIMIT))
        flat = literal(0, stop.place)
        # A window that never opens leaves a state's worth to the runs that are stuck in it.
        never = run.rules.bounds._replace(opens=math.inf)
        match way:
            case Way.HIT:
                return replace(chance, terminal_reward=terminal_reward, even_gains=True)
            case Way.STUCK:
                return replace(
                    chance, terminal_reward=1, rules=run.rules._replace(bounds=never), importance=flat, goal=None
                )
            case Way.STUCK_RARE:
                return replace(total, terminal_reward=rare, rules=total.rules._replace(bounds=never))
            case Way.RARE:
                return replace(total, rare_rate=rare)
            case Way.COMMON:
                return replace(total, rare_rate=common, even_gains=False, importance=flat, goal=None)
        terminal_reward = operation("?", self._is_end(run, way), 1, 0)
        return replace(
            chance, terminal_reward=terminal_reward, importance=flat, goal=self._target(way), even_gains=True
        )

    def _target(self, way: Way | int) -> Expression | None:
        """What a run should head for, to come to this end."""
        if way is Way.MISS:
            stop = self.modes.problem.expressions[1]
            return None if isinstance(stop, Literal) else stop
        if isinstance(way, int):
            mode = self.modes.mode_of(self.modes.runs[way])
        else:
            mode = None
        return self.modes.is_in(mode) if mode else None

    def _is_end(self, run: ModelProblem, way: Way | int) -> Expression:
        _, stop, terminal_reward, *_ = run.expressions
        hit = operation(">", terminal_reward, 0)
        if way is Way.HIT:
            return hit
        return operation("&", operation("=", stop, self._number(way)), operation("!", hit))

    def _number(self, way: Way | int) -> int:
        """The probe's number for an end that is no hit."""
        if isinstance(way, int):
            mode = self.modes.mode_of(self.modes.runs[way])
        else:
            mode = None
        if mode:
            return self.modes.number_of(mode)
        return OWN_END

    def _gains_in_sketch(self, run: ModelProblem, way: Way | int) -> np.ndarray:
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
        return np.asarray((sketch.stops == self._number(way)) & (sketch.terminal_reward == 0), np.float64)


def _rate_of_leaving(entries: BatchMeans) -> Plan:
    """Such a rate means something only as far as the mode outlasts the runs that measure it."""

    def plan(target: Target, context: Context) -> Estimate:
        estimate, warm_up = entries.settled(target, context)
        doubt = estimate.value * min(3 * warm_up * estimate.value, 1.0)
        return replace(estimate, missed=(estimate.missed[0] + doubt, estimate.missed[1] + doubt))

    return plan
