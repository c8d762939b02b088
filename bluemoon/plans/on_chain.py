"""Turning a question on an explicit chain into passages, and their estimates into the answer."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import possible_and_certain, reachable, sources_of, with_weights
from bluemoon.chains.modes import regeneration_states_of, usual_regeneration_state
from bluemoon.chains.rewards import reward_rates, state_rewards
from bluemoon.chains.walks import busiest_state
from bluemoon.errors import OptionError, Place
from bluemoon.estimation.chain_problem import ChainProblem, Earning, Sojourn
from bluemoon.estimation.context import Context
from bluemoon.importance.gain_table import LONGEST_SOJOURN
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import (
    LongRunReward,
    Next,
    Quantity,
    Reward,
    RewardAt,
    RewardUntil,
    RewardUpTo,
    Share,
    Until,
    Window,
)
from bluemoon.model.questions import Question
from bluemoon.numerical.checker import Checker
from bluemoon.numerical.solution import QUALITATIVE
from bluemoon.numerical.solver import Solver
from bluemoon.options import Target
from bluemoon.plans.chain_legs import ChainLegs, Gain
from bluemoon.plans.planner import Plan, Planner, Sample, flipped, goal_of, in_two_stages, known, require_end
from bluemoon.plans.renewal import END, PAYOFF, REWARD, TIME, Renewal, Way
from bluemoon.plans.windows import relaxation_time_of, steps_until, window_plan
from bluemoon.statistics.intervals import Estimate, Form, combined, with_parts


class _Rates(NamedTuple):
    """What each state gains in a unit of time, and what that stands for."""

    values: np.ndarray
    earning: Earning


class ChainPlanner(Planner):
    def __init__(self, checker: Checker, question: Question, sample: Sample, context: Context) -> None:
        self._checker = checker
        self._chain = checker.chain
        if question.origin:
            origins = np.flatnonzero(checker.states(question.origin))
        else:
            origins = self._chain.initial
        super().__init__(self._chain.model, question, len(origins), sample, context)
        self._origin = int(origins[0])
        self._start = self._chain.mask_of(self._origin)
        self._has_few_modes = True  # if not, only the values of all states can steer through them
        self._importance: Expression | np.ndarray | None = context.ifun
        given = context.settings.importance
        if given:
            self._importance = np.frombuffer(given)
            if len(self._importance) != self._chain.size:
                raise OptionError(
                    f"ifun has {len(self._importance):,} values, but the chain has {self._chain.size:,} states"
                )

    def _aim_at(self, quantity: Quantity, place: Place) -> None:
        if self._settings.strategy == "comp":
            start = self._chain.layout.numbers(self._chain.packed[self._origin])
            self._importance = self._composed(goal_of(quantity, place), start)

    def _plan(self, quantity: Quantity, place: Place) -> Plan:
        chain = self._chain
        origin = self._origin
        nothing = np.zeros(self._chain.size)
        self._aim_at(quantity, place)
        match quantity:
            case Until():
                return self._until(quantity)
            case Next(goal):
                return self._next(self._checker.states(goal))
            case Share(_, Window() as window):
                return self._window(self._rates(quantity), window)
            case Share() | LongRunReward():
                return self._long_run(self._rates(quantity), 1.0 if isinstance(quantity, Share) else math.inf)
            case RewardUntil(_, goal):
                return self._reward_until(self._rates(quantity), self._checker.goal_states(goal, quantity))
            case RewardUpTo(_, time):
                require_end(time, place)
                passage = FirstPassage.of(chain, origin, nothing > 0, nothing)
                rates, earning = self._rates(quantity)
                return self._mean(passage.timed(Window(0, time), rates), Form.SUM, earnings=[earning])
            case RewardAt(rewards, time):
                terminal_reward = state_rewards(chain, rewards)
                if not time:
                    return known(terminal_reward[origin])
                passage = FirstPassage.of(chain, origin, nothing > 0, terminal_reward).timed(Window(time, time))
                return self._mean(passage, Form.SUM, earnings=[Earning(reward=quantity)])

    def _rates(self, quantity: Share | Reward) -> _Rates:
        if isinstance(quantity, Share):
            return _Rates(self._checker.goal_states(quantity.states, quantity).astype(np.float64), Earning(True))
        return _Rates(reward_rates(self._chain, quantity.rewards, self._monitor), Earning(True, quantity))

    def _mean(
        self, passage: FirstPassage, form: Form, ceiling: float = math.inf, earnings: Sequence[Earning] = (Earning(),)
    ) -> Plan:
        return self._single(
            ChainProblem(passage, form, self._importance, ceiling, earnings=earnings, can_learn=self._has_few_modes)
        )

    def _window(self, rates: _Rates, window: Window) -> Plan:
        chain = self._chain
        origin = self._origin
        monitor = self._monitor
        inside = rates.values
        if not inside[reachable(chain.matrix, self._start)].any():
            return known(0)
        nothing = np.zeros(chain.size)
        steps = steps_until(window.end, chain, origin, monitor)
        passage = FirstPassage.of(chain, origin, nothing > 0, nothing).timed(
            window, inside / (window.end - window.start)
        )
        sojourns = 1 / (chain.leaving + 1 / LONGEST_SOJOURN)
        relaxation_time = partial(
            relaxation_time_of, chain, origin, chain.leaving == 0, inside * sojourns, sojourns, monitor
        )
        direct = self._single(
            ChainProblem(
                passage=passage,
                form=Form.SUM,
                ifun=self._importance,
                ceiling=1,
                steps_per_run=steps,
                earnings=[rates.earning],
            )
        )
        return window_plan(window, steps, relaxation_time, direct, lambda: self._long_run(rates, 1))

    def _next(self, goal: np.ndarray) -> Plan:
        matrix = self._chain.matrix
        reached = goal[matrix[[self._origin]].indices]
        if reached.all() or not reached.any():
            return known(reached[0])
        jumps = with_weights(matrix, matrix.data / (matrix @ np.ones(len(goal)))[sources_of(matrix)])
        return self._mean(
            FirstPassage.of(self._chain, self._origin, goal | ~goal, goal, jumps=jumps), Form.PROBABILITY, 1
        )

    def _until(self, path: Until) -> Plan:
        safe = self._checker.states(path.safe)
        goal = self._checker.goal_states(path.goal, path)
        window = path.window
        graph = Solver(self._chain, QUALITATIVE, self._monitor)
        for negated in (False, True):
            if not graph.until(safe, goal, window, negated, self._start).values[self._origin]:
                return known(negated != path.negated)
        possible, certain = possible_and_certain(self._chain.by_column, safe, goal)
        if window.unbounded:
            # A run may end as soon as its outcome is certain.
            wins = ~possible if path.negated else certain
            return self._payoff(self._origin, certain | ~possible, wins, Form.PROBABILITY, 1)
        ends = ~possible | ~safe | (goal & (window.start == 0))
        if window.end == math.inf and (
            regeneration_states := self._with_modes(self._origin, goal | ends, [], through=~ends)
        ):

            def mixture(values: list[float], context: Context) -> Plan:
                terminal_reward = goal.astype(np.float64)
                terminal_reward[regeneration_states] = values
                return self._mean(
                    FirstPassage.of(self._chain, self._origin, ends, terminal_reward).timed(window), Form.SUM, 1
                )

            # Once the window is open, a run ends at a regeneration state, with the chance of the goal from there.
            decided = certain | ~possible
            onwards = [
                known(1) if certain[h] else self._payoff(h, decided, certain, Form.PROBABILITY, 1)
                for h in regeneration_states
            ]
            plan = in_two_stages(onwards, mixture, 1)
            if path.negated:
                return flipped(plan, self._wants_both_sides)
            return plan
        passage = FirstPassage.of(self._chain, self._origin, ends, goal).timed(window)
        problem = ChainProblem(passage, Form.PROBABILITY, self._importance, 1)
        if path.negated:
            return self._opposite(problem, path, self._until)
        return self._single(problem)

    def _payoff(self, origin: int, ends: np.ndarray, payoffs: np.ndarray, form: Form, ceiling: float) -> Plan:
        """The mean payoff of the state in which a run ends."""
        regeneration_states = self._with_modes(origin, ends, [])
        if not regeneration_states:
            return self._mean(FirstPassage.of(self._chain, origin, ends, payoffs), form, ceiling)
        top = float(payoffs.max())
        gains = {Way.HIT: Gain(ends * payoffs / top), Way.MISS: Gain(ends * (1 - payoffs / top))}
        columns = {Way.HIT: (END, PAYOFF), Way.MISS: (END,)}
        share = Renewal(self._legs(origin, ends, regeneration_states, gains), columns, forever=0.0, ceiling=1.0)

        def plan(target: Target, context: Context) -> Estimate:
            part = share(target if target.relative else replace(target, width=target.width / top), context)
            return replace(combined(top * part.value, [part], [top]), ceiling=ceiling)

        return plan

    def _with_modes(
        self, origin: int, ends: np.ndarray, regeneration_states: list[int], through: np.ndarray | None = None
    ) -> list[int]:
        """The regeneration states, and one more for each mode that would still hold a run for very long, unless those are many.

        Runs get there `through` these states, or else through all but the ends.
        """
        if not self._may_regenerate:
            return regeneration_states
        chain = self._chain
        region = reachable(chain.jumps, chain.mask_of(origin), ~ends if through is None else through)
        found = regeneration_states_of(
            chain.jumps, ends | chain.mask_of(np.array(regeneration_states, np.int64)), region, self._monitor
        )
        self._steps += found.steps
        self._has_few_modes &= found.are_all
        if found.are_all:
            return regeneration_states + found.states
        return regeneration_states

    def _usual_regeneration_state(self, ends: np.ndarray) -> list[int]:
        if not self._may_regenerate:
            return []
        found = usual_regeneration_state(self._chain.jumps, self._origin, ends, self._monitor)
        self._steps += found.steps
        return found.states

    def _legs(self, origin: int, ends: np.ndarray, regeneration_states: list[int], gains: dict[Way, Gain]) -> ChainLegs:
        return ChainLegs(
            chain=self._chain,
            origin=origin,
            regeneration_states=regeneration_states,
            ends=ends,
            gains=gains,
            importance=self._importance,
            single=self._single,
            monitor=self._monitor,
        )

    def _reached_bottoms(self) -> np.ndarray:
        bottoms = self._chain.bottoms
        return np.unique(bottoms[reachable(self._chain.matrix, self._start) & (bottoms >= 0)])

    def _cycles(self, bottom: int, rates: _Rates, per: _Rates, ceiling: float) -> Plan:
        """The regenerative ratio within one bottom component, with expected rather than drawn sojourn times."""
        chain = self._chain
        inside = chain.bottoms == bottom
        regeneration_state, steps = busiest_state(
            chain.jumps, self._origin if inside[self._origin] else int(np.argmax(inside)), self._monitor
        )
        self._steps += steps
        sojourns = np.divide(1.0, chain.leaving, out=np.zeros(chain.size), where=inside)
        rare = rates.values * sojourns
        common = per.values * sojourns
        if len(regeneration_states := self._with_modes(regeneration_state, ~inside, [regeneration_state])) > 1:
            gains = {Way.RARE: Gain(rare, rates.earning), Way.COMMON: Gain(common, per.earning)}
            columns = {Way.RARE: (REWARD,), Way.COMMON: (TIME,)}
            return Renewal(
                self._legs(regeneration_state, ~inside, regeneration_states, gains),
                columns,
                forever=None,
                ceiling=ceiling,
            )
        passage = FirstPassage.of(chain, regeneration_state, chain.mask_of(regeneration_state) | ~inside, rare, common)
        return self._mean(passage, Form.RATIO, ceiling, [rates.earning, per.earning])

    def _long_run(self, rates: _Rates, ceiling: float) -> Plan:
        chain = self._chain
        bottoms = self._reached_bottoms()
        time = _Rates(np.ones(self._chain.size), Earning(True))
        least, most = chain.extremes_by_bottom(rates.values)
        inner = {int(b): self._cycles(b, rates, time, ceiling) for b in bottoms if least[b] < most[b]}
        if len(bottoms) == 1 and inner:
            return inner[bottoms[0]]
        if not inner and np.ptp(most[bottoms]) == 0:
            return known(most[bottoms[0]])

        def mixture(values: list[float], context: Context) -> Plan:
            averages = most.copy()
            averages[list(inner)] = values
            gains = np.where(np.isin(chain.bottoms, bottoms), averages[chain.bottoms], 0.0)
            ends = (chain.bottoms >= 0) | ~reachable(chain.by_column, gains > 0)
            planner = copy.copy(self)  # this one's time limit may be that of an earlier seed
            planner._monitor = context.monitor
            planner._steps = 0
            plan = planner._payoff(self._origin, ends, gains, Form.SUM, ceiling)
            context.steps += planner._steps
            if not rates.earning.reward:
                return plan
            return lambda target, context: replace(plan(target, context), parts=None)  # the averages may be tunable

        return in_two_stages(list(inner.values()), mixture, ceiling)

    def _joint_ratio(self, top: Question, bottom: Question) -> Plan | None:
        if not (isinstance(top.quantity, Share | LongRunReward) and isinstance(bottom.quantity, Share | LongRunReward)):
            return None
        if any(isinstance(part.quantity, Share) and part.quantity.window for part in (top, bottom)):
            return None
        rates = self._rates(top.quantity)
        per = self._rates(bottom.quantity)
        if len(bottoms := self._reached_bottoms()) == 1:
            inside = self._chain.bottoms == bottoms[0]
            if rates.values[inside].any() and per.values[inside].any() and inside.sum() > 1:
                self._aim_at(top.quantity, top.place)
                return self._cycles(bottoms[0], rates, per, math.inf)
        return None

    def _reward_until(self, reward: _Rates, goal: np.ndarray) -> Plan:
        chain = self._chain
        origin = self._origin
        rates, earning = reward
        size = Solver(chain, QUALITATIVE, self._monitor).reward_until(rates, goal).values[origin]
        if size in (0, math.inf):
            return known(size)
        region = reachable(chain.matrix, self._start, ~goal)
        gains = np.divide(rates, chain.leaving, out=np.zeros(chain.size), where=region)
        ends = ~reachable(chain.by_column, gains > 0, region)
        regeneration_states = self._with_modes(origin, ends, self._usual_regeneration_state(ends))
        if regeneration_states == [origin]:  # what a cycle gains, divided by the chance that it is the last
            cycle = FirstPassage.of(chain, origin, ends | self._start, ends, gains)
            later = self._mean(cycle, Form.INVERSE, earnings=[Earning(), earning])
        elif regeneration_states:
            legs = self._legs(
                origin, ends, regeneration_states, {Way.HIT: Gain(ends), Way.COMMON: Gain(gains, earning)}
            )
            return Renewal(legs, {Way.HIT: (END,), Way.COMMON: (PAYOFF,)}, forever=math.nan, ceiling=math.inf)
        elif ends[chain.jumps[[origin]].indices].all():
            return known(gains[origin])  # all is earned before the first move
        else:  # the rewards themselves are then what may be rare
            later = self._mean(FirstPassage.of(chain, origin, ends, gains), Form.SUM, earnings=[earning])

        def plan(target: Target, context: Context) -> Estimate:
            estimate = with_parts(later(target, context), [(Sojourn(origin, earning), gains[origin])])
            if estimate.seen:
                return replace(estimate, value=estimate.value + gains[origin])
            return estimate

        return plan
