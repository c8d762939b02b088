"""Turning a question on an explicit chain into first-passage problems, and their estimates into the answer."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import possible_and_certain, reachable, sources_of, with_weights
from bluemoon.chains.modes import regeneration_states_of, usual_regeneration_state
from bluemoon.chains.rewards import has_losses, reward_rates, state_rewards
from bluemoon.chains.walks import busiest_state
from bluemoon.errors import OptionError, Place
from bluemoon.estimation.chain_problem import ChainProblem, Earning, Sojourn
from bluemoon.estimation.context import Context
from bluemoon.importance.gain_table import LONGEST_SOJOURN
from bluemoon.model.checked import RewardStructure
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
from bluemoon.plans.planner import Plan, Planner, Sample, goal_of, in_two_stages, known, require_end
from bluemoon.plans.renewal import END, PAYOFF, REWARD, TIME, Renewal, Way
from bluemoon.plans.windows import relaxation_time_of, steps_until, window_plan
from bluemoon.statistics.intervals import Estimate, Form, combined, with_parts


class _Rates(NamedTuple):
    """What each state gains in a unit of time, and what that stands for."""

    values: np.ndarray
    earning: Earning


class ChainPlanner(Planner[ChainProblem]):
    """Plans a question on the chain of the `checker`. Sets of states are boolean arrays."""

    def __init__(self, checker: Checker, question: Question, sample: Sample, context: Context) -> None:
        chain = checker.chain
        origins = np.flatnonzero(checker.states(question.origin)) if question.origin else chain.initial
        super().__init__(chain.model, question, len(origins), sample, context)
        self._checker = checker
        self._chain = chain
        self._origin = int(origins[0])
        self._is_origin = chain.mask_of(self._origin)
        self._has_few_modes = True  # if not, only the values of all states can steer through them
        self._importance = _users_importance(context, chain.size)

    def _plan(self, quantity: Quantity, place: Place) -> Plan:
        self._aim_at(quantity, place)
        match quantity:
            case Until():
                return self._until(quantity)
            case Next(goal):
                return self._next(self._checker.states(goal))
            case Share(_, Window() as window):
                return self._window(self._rates(quantity), window)
            case Share():
                return self._long_run(self._rates(quantity), ceiling=1.0)
            case LongRunReward():
                return self._long_run(self._rates(quantity), ceiling=math.inf)
            case RewardUntil(_, goal):
                return self._reward_until(self._rates(quantity), self._checker.goal_states(goal, quantity))
            case RewardUpTo(_, time):
                require_end(time, place)
                rates = self._rates(quantity)
                passage = self._endless_runs().timed(Window(0, time), rates.values)
                return self._mean(passage, Form.SUM, earnings=[rates.earning])
            case RewardAt():
                return self._reward_at(quantity)
        raise AssertionError("a monitor takes the place of an LTL formula")

    def _has_losses(self, rewards: RewardStructure) -> bool:
        return has_losses(self._chain, rewards, self._monitor)

    # What all quantities share

    def _aim_at(self, quantity: Quantity, place: Place) -> None:
        """Makes the importance function of the strategy `comp`, which depends on the goal."""
        if self._settings.strategy == "comp":
            start = self._chain.layout.numbers(self._chain.packed[self._origin])
            self._importance = self._composed(goal_of(quantity, place), start)

    def _rates(self, quantity: Share | Reward) -> _Rates:
        if isinstance(quantity, Share):
            is_counted = self._checker.goal_states(quantity.states, quantity)
            return _Rates(is_counted.astype(np.float64), Earning(in_time=True))
        rates = reward_rates(self._chain, quantity.rewards, self._monitor)
        return _Rates(rates, Earning(in_time=True, reward=quantity))

    def _endless_runs(self, terminal_reward: np.ndarray | None = None) -> FirstPassage:
        """Runs from the origin that no state ends, so that they need a time bound."""
        size = self._chain.size
        gains = np.zeros(size) if terminal_reward is None else terminal_reward
        return FirstPassage.of(self._chain, self._origin, np.zeros(size, np.bool_), gains)

    def _mean(
        self,
        passage: FirstPassage,
        form: Form,
        *,
        ceiling: float = math.inf,
        earnings: Sequence[Earning] = (Earning(),),
    ) -> Plan:
        """The plan for the value of one passage."""
        problem = ChainProblem(
            passage, form, self._importance, ceiling=ceiling, earnings=earnings, can_learn=self._has_few_modes
        )
        return self._single(problem)

    def _with_modes(
        self, origin: int, ends: np.ndarray, known_states: list[int], through: np.ndarray | None = None
    ) -> list[int]:
        """The known regeneration states, and one more for each mode that would still hold a run for very long.

        If such modes are too many, none is added. Runs get there from the `origin`, `through` these states or else
        through all but the `ends`.
        """
        if not self._may_regenerate:
            return known_states
        chain = self._chain
        region = reachable(chain.jumps, chain.mask_of(origin), ~ends if through is None else through)
        stops = ends | chain.mask_of(np.array(known_states, np.int64))
        found = regeneration_states_of(chain.jumps, stops, region, self._monitor)
        self._steps += found.steps
        if not found.are_all:
            self._has_few_modes = False
            return known_states
        return known_states + found.states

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

    def _payoff(self, origin: int, ends: np.ndarray, payoffs: np.ndarray, form: Form, ceiling: float) -> Plan:
        """The plan for the mean payoff of the state in which a run ends."""
        regeneration_states = self._with_modes(origin, ends, [])
        if not regeneration_states:
            return self._mean(FirstPassage.of(self._chain, origin, ends, payoffs), form, ceiling=ceiling)

        # The legs need chances, so a run wins the top payoff with the chance that gives it its own on average.
        top = float(payoffs.max())
        gains = {Way.HIT: Gain(ends * payoffs / top), Way.MISS: Gain(ends * (1 - payoffs / top))}
        columns = {Way.HIT: (END, PAYOFF), Way.MISS: (END,)}
        winning = Renewal(self._legs(origin, ends, regeneration_states, gains), columns, forever=0.0, ceiling=1.0)

        def plan(target: Target, context: Context) -> Estimate:
            if not target.relative:
                target = replace(target, width=target.width / top)
            chance = winning(target, context)
            return replace(combined(top * chance.value, [chance], [top]), ceiling=ceiling)

        return plan

    # Probabilities

    def _next(self, goal: np.ndarray) -> Plan:
        """The plan for the chance that the first step, which may be a self-loop, leads into the goal."""
        chain = self._chain
        matrix = chain.matrix
        is_hit = goal[matrix[[self._origin]].indices]
        if is_hit.all() or not is_hit.any():
            return known(is_hit[0])
        row_sums = matrix @ np.ones(chain.size)
        jumps = with_weights(matrix, matrix.data / row_sums[sources_of(matrix)])
        passage = FirstPassage.of(chain, self._origin, np.ones(chain.size, np.bool_), goal, jumps=jumps)
        return self._mean(passage, Form.PROBABILITY, ceiling=1)

    def _until(self, path: Until) -> Plan:
        safe = self._checker.states(path.safe)
        goal = self._checker.goal_states(path.goal, path)
        window = path.window
        graph = Solver(self._chain, QUALITATIVE, self._monitor)
        for negated in (False, True):
            is_possible = graph.until(safe, goal, window, negated, self._is_origin).values[self._origin]
            if not is_possible:
                return known(negated != path.negated)

        possible, certain = possible_and_certain(self._chain.by_column, safe, goal)
        decided = certain | ~possible
        if window.unbounded:  # a run may end as soon as its outcome is decided
            wins = ~possible if path.negated else certain
            return self._payoff(self._origin, decided, wins, Form.PROBABILITY, 1)

        ends = ~possible | ~safe
        if window.start == 0:
            ends |= goal
        if window.end == math.inf:
            regeneration_states = self._with_modes(self._origin, goal | ends, [], through=~ends)
            if regeneration_states:
                onwards = [self._chance_from(state, certain, decided) for state in regeneration_states]
                plan = self._by_way_of(regeneration_states, onwards, goal, ends, window)
                return self._for_path(plan, path)

        passage = FirstPassage.of(self._chain, self._origin, ends, goal).timed(window)
        problem = ChainProblem(passage, Form.PROBABILITY, self._importance, ceiling=1)
        if path.negated:
            return self._opposite(problem, path, self._until)
        return self._single(problem)

    def _chance_from(self, state: int, certain: np.ndarray, decided: np.ndarray) -> Plan:
        """The plan for the chance that the first `decided` state after this one is a `certain` one."""
        if certain[state]:
            return known(1)
        return self._payoff(state, decided, certain, Form.PROBABILITY, 1)

    def _by_way_of(
        self, regeneration_states: list[int], onwards: list[Plan], goal: np.ndarray, ends: np.ndarray, window: Window
    ) -> Plan:
        """The plan for a window without an end.

        Once it is open, a run stops at a regeneration state, and gains the chance of the goal `onwards` from there.
        """

        def mixture(chances: list[float], context: Context) -> Plan:
            terminal_reward = goal.astype(np.float64)
            terminal_reward[regeneration_states] = chances
            passage = FirstPassage.of(self._chain, self._origin, ends, terminal_reward)
            return self._mean(passage.timed(window), Form.SUM, ceiling=1)

        return in_two_stages(onwards, mixture, ceiling=1)

    # Shares of the time, and the long run

    def _window(self, rates: _Rates, window: Window) -> Plan:
        """The plan for the share of a window that is spent where the `rates` are 1."""
        chain = self._chain
        if not rates.values[reachable(chain.matrix, self._is_origin)].any():
            return known(0)
        steps = steps_until(window.end, chain, self._origin, self._monitor)
        direct = ChainProblem(
            passage=self._endless_runs().timed(window, rates.values / (window.end - window.start)),
            form=Form.SUM,
            ifun=self._importance,
            ceiling=1,
            steps_per_run=steps,
            earnings=[rates.earning],
        )

        def relaxation_time() -> float:
            sojourns = 1 / (chain.leaving + 1 / LONGEST_SOJOURN)
            is_absorbing = chain.leaving == 0
            gains = rates.values * sojourns
            return relaxation_time_of(chain, self._origin, is_absorbing, gains, sojourns, self._monitor)

        return window_plan(window, steps, relaxation_time, self._single(direct), lambda: self._long_run(rates, 1))

    def _reached_bottoms(self) -> np.ndarray:
        """The numbers of the bottom components that runs can get to."""
        bottoms = self._chain.bottoms
        is_reached = reachable(self._chain.matrix, self._is_origin)
        return np.unique(bottoms[is_reached & (bottoms >= 0)])

    def _long_run(self, rates: _Rates, ceiling: float) -> Plan:
        """The plan for a long-run mean: that of each bottom component, weighted by the chance of getting there."""
        chain = self._chain
        bottoms = self._reached_bottoms()
        time = _Rates(np.ones(chain.size), Earning(in_time=True))
        least, most = chain.extremes_by_bottom(rates.values)
        uneven = [bottom for bottom in bottoms.tolist() if least[bottom] < most[bottom]]  # the others need no samples
        plans = [self._cycles(bottom, rates, time, ceiling) for bottom in uneven]
        if len(bottoms) == 1 and plans:
            return plans[0]
        if not plans and np.ptp(most[bottoms]) == 0:
            return known(most[bottoms[0]])

        def mixture(values: list[float], context: Context) -> Plan:
            means = most.copy()
            means[uneven] = values
            payoffs = np.where(np.isin(chain.bottoms, bottoms), means[chain.bottoms], 0.0)
            plan = self._payoff_of_bottoms(payoffs, ceiling, context)
            if rates.earning.reward:  # constants may then move the means, which the plan takes as fixed
                return _without_parts(plan)
            return plan

        return in_two_stages(plans, mixture, ceiling)

    def _payoff_of_bottoms(self, payoffs: np.ndarray, ceiling: float, context: Context) -> Plan:
        """The plan for the mean payoff of the bottom component that a run gets to. It is made for one seed."""
        chain = self._chain
        ends = (chain.bottoms >= 0) | ~reachable(chain.by_column, payoffs > 0)
        planner = copy.copy(self)  # since this one's time limit may be that of an earlier seed
        planner._monitor = context.monitor
        planner._steps = 0
        plan = planner._payoff(self._origin, ends, payoffs, Form.SUM, ceiling)
        context.steps += planner._steps
        return plan

    def _cycles(self, bottom: int, rates: _Rates, per: _Rates, ceiling: float) -> Plan:
        """The plan for the regenerative ratio of two gains within one bottom component.

        A sojourn counts with its mean length, and is not drawn.
        """
        chain = self._chain
        inside = chain.bottoms == bottom
        some_state = self._origin if inside[self._origin] else int(np.argmax(inside))
        busiest, steps = busiest_state(chain.jumps, some_state, self._monitor)
        self._steps += steps
        sojourns = np.divide(1.0, chain.leaving, out=np.zeros(chain.size), where=inside)
        rare = rates.values * sojourns
        common = per.values * sojourns

        regeneration_states = self._with_modes(busiest, ~inside, [busiest])
        if len(regeneration_states) == 1:
            cycle = FirstPassage.of(chain, busiest, chain.mask_of(busiest) | ~inside, rare, common)
            return self._mean(cycle, Form.RATIO, ceiling=ceiling, earnings=[rates.earning, per.earning])
        gains = {Way.RARE: Gain(rare, rates.earning), Way.COMMON: Gain(common, per.earning)}
        legs = self._legs(busiest, ~inside, regeneration_states, gains)
        return Renewal(legs, {Way.RARE: (REWARD,), Way.COMMON: (TIME,)}, forever=None, ceiling=ceiling)

    def _joint_ratio(self, top: Question, bottom: Question) -> Plan | None:
        """Two long-run means in one bottom component are the two gains of the same cycles."""
        dividend = top.quantity
        divisor = bottom.quantity
        if not (isinstance(dividend, Share | LongRunReward) and isinstance(divisor, Share | LongRunReward)):
            return None
        if any(isinstance(quantity, Share) and quantity.window for quantity in (dividend, divisor)):
            return None
        if any(isinstance(one, Reward) and self._has_losses(one.rewards) for one in (dividend, divisor)):
            return None
        rates = self._rates(dividend)
        per = self._rates(divisor)
        bottoms = self._reached_bottoms()
        if len(bottoms) != 1:
            return None
        inside = self._chain.bottoms == bottoms[0]
        are_both_gained = rates.values[inside].any() and per.values[inside].any()
        if not are_both_gained or inside.sum() == 1:
            return None
        self._aim_at(dividend, top.place)
        return self._cycles(bottoms[0], rates, per, math.inf)

    # Rewards

    def _reward_at(self, reward: RewardAt) -> Plan:
        terminal_reward = state_rewards(self._chain, reward.rewards)
        if not reward.time:
            return known(terminal_reward[self._origin])
        passage = self._endless_runs(terminal_reward).timed(Window(reward.time, reward.time))
        return self._mean(passage, Form.SUM, earnings=[Earning(reward=reward)])

    def _reward_until(self, reward: _Rates, goal: np.ndarray) -> Plan:
        """The plan for the mean reward up to the goal. Where that is far off, runs are cut into cycles or legs."""
        chain = self._chain
        origin = self._origin
        rates, earning = reward
        by_graph = Solver(chain, QUALITATIVE, self._monitor).reward_until(rates, goal).values[origin]
        if by_graph in (0, math.inf):
            return known(by_graph)

        before_goal = reachable(chain.matrix, self._is_origin, through=~goal)
        gains_of_sojourns = np.divide(rates, chain.leaving, out=np.zeros(chain.size), where=before_goal)
        can_still_gain = reachable(chain.by_column, gains_of_sojourns > 0, through=before_goal)
        return self._sum_of_sojourns(gains_of_sojourns, earning, ends=~can_still_gain)

    def _sum_of_sojourns(self, gains: np.ndarray, earning: Earning, ends: np.ndarray) -> Plan:
        """The plan for the mean sum of the `gains` of all sojourns before one of the `ends`."""
        chain = self._chain
        origin = self._origin
        regeneration_states = self._with_modes(origin, ends, self._usual_regeneration_state(ends))
        has_cycles = regeneration_states == [origin]
        if regeneration_states and not has_cycles:
            ways = {Way.HIT: Gain(ends), Way.COMMON: Gain(gains, earning)}
            legs = self._legs(origin, ends, regeneration_states, ways)
            return Renewal(legs, {Way.HIT: (END,), Way.COMMON: (PAYOFF,)}, forever=math.nan, ceiling=math.inf)

        first_targets = chain.jumps[[origin]].indices
        if has_cycles:  # what a cycle gains, divided by the chance that it is the last
            cycle = FirstPassage.of(chain, origin, ends | self._is_origin, ends, gains)
            later = self._mean(cycle, Form.INVERSE, earnings=[Earning(), earning])
        elif ends[first_targets].all():
            return known(gains[origin])  # all is earned before the first move
        else:  # the rewards themselves are then what may be rare
            whole_run = FirstPassage.of(chain, origin, ends, gains)
            later = self._mean(whole_run, Form.SUM, earnings=[earning])
        return _after_sojourn(Sojourn(origin, earning), gains[origin], later)

    def _usual_regeneration_state(self, ends: np.ndarray) -> list[int]:
        """A list with the state that runs keep returning to before they end, if there is one."""
        if not self._may_regenerate:
            return []
        found = usual_regeneration_state(self._chain.jumps, self._origin, ends, self._monitor)
        self._steps += found.steps
        return found.states


def _users_importance(context: Context, states: int) -> Expression | np.ndarray | None:
    """The importance function that the user gave, as an expression or with a value for each of so many states."""
    if not context.settings.importance:
        return context.ifun
    values = np.frombuffer(context.settings.importance)
    if len(values) != states:
        raise OptionError(f"ifun has {len(values):,} values, but the chain has {states:,} states")
    return values


def _without_parts(plan: Plan) -> Plan:
    """The same plan, whose estimates do not claim to know what they were worked out from."""
    return lambda target, context: replace(plan(target, context), parts=None)


def _after_sojourn(sojourn: Sojourn, gain: float, later: Plan) -> Plan:
    """The plan for the exact `gain` of a first sojourn, plus what comes `later`."""

    def plan(target: Target, context: Context) -> Estimate:
        estimate = with_parts(later(target, context), [(sojourn, gain)])
        if not estimate.seen:
            return estimate
        return replace(estimate, value=estimate.value + gain)

    return plan
