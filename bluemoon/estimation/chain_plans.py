"""Turning a query on an explicit chain into excursions, and their estimates into the answer."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.chains.graph import components, possible_and_certain, reachable, sources_of, with_weights
from bluemoon.chains.rewards import reward_rates, state_rewards
from bluemoon.chains.walks import Walk, busiest_state
from bluemoon.errors import PropertyError
from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.estimation.intervals import Estimate, Form, combined
from bluemoon.estimation.plans import Plan, Planner, Task, flipped, in_two_stages, known
from bluemoon.estimation.problem import Problem, Run
from bluemoon.estimation.queries import Query
from bluemoon.estimation.renewal import END, PAYOFF, REWARD, TIME, Leg, renewal_plan
from bluemoon.estimation.traps import MOST_HUBS, trap_in
from bluemoon.language.expressions import Measure
from bluemoon.language.measures import Next, Until, Window, path_form, reward_form, reward_structure
from bluemoon.numerical.checker import Checker
from bluemoon.numerical.solution import QUALITATIVE
from bluemoon.numerical.solver import Solver
from bluemoon.options import Target

_STICKY_STEPS = 200


class ChainPlanner(Planner):
    def __init__(self, checker: Checker, task: Task) -> None:
        self._checker, self._chain, self._ifun = checker, checker.chain, task.ifun
        origins = np.flatnonzero(checker.states(task.query.origin)) if task.query.origin else self._chain.initial
        super().__init__(self._chain.model, task, len(origins), checker.monitor)
        self._origin = int(origins[0])
        self._start = self._chain.mask_of(self._origin)

    def _aim_at(self, measure: Measure, complement: bool = False) -> None:
        if self._task.settings.strategy == "comp":
            self._ifun = self._composed(
                measure, complement, self._chain.layout.numbers(self._chain.packed[self._origin])
            )

    def _measure(self, measure: Measure, complement: bool = False) -> Plan:
        chain = self._chain
        self._aim_at(measure, complement)
        if measure.operator == "P":
            path = path_form(measure, chain.model.kind)
            if isinstance(path, Next):
                return self._next(self._checker.states(path.goal) != complement)
            return self._until(replace(path, negated=path.negated != complement))
        if (rates := self._long_run_rates(measure, complement)) is not None:
            return self._long_run(rates, 1.0 if measure.operator == "S" else math.inf)
        form, structure = reward_form(measure, chain.model.kind), reward_structure(measure, chain.model)
        nothing = np.zeros(chain.size)
        if form.goal:
            return self._reward_until(reward_rates(chain, structure, self._monitor), self._checker.states(form.goal))
        if form.time == math.inf:
            raise PropertyError(
                "a total reward cannot be estimated from finite runs; solve it numerically", measure.place
            )
        if form.operator == "I":
            rewards = state_rewards(chain, structure)
            if not form.time:
                return known(rewards[self._origin])
            excursion = Excursion.of(chain, self._origin, nothing > 0, rewards).timed(Window(form.time, form.time))
        else:
            rates = reward_rates(chain, structure, self._monitor)
            excursion = Excursion.of(chain, self._origin, nothing > 0, nothing).timed(Window(0, form.time), rates)
        return self._mean(excursion, Form.SUM)

    def _single(self, problem: Problem) -> Plan:
        return lambda target, run: self._task.sample(problem, target, run)

    def _mean(self, excursion: Excursion, form: Form, ceiling: float = math.inf) -> Plan:
        return self._single(ChainProblem(excursion, form, self._ifun, ceiling))

    def _next(self, goal: np.ndarray) -> Plan:
        matrix = self._chain.matrix
        reached = goal[matrix[[self._origin]].indices]
        if reached.all() or not reached.any():
            return known(reached[0])
        jumps = with_weights(matrix, matrix.data / (matrix @ np.ones(len(goal)))[sources_of(matrix)])
        return self._mean(Excursion.of(self._chain, self._origin, goal | ~goal, goal, jumps=jumps), Form.PROBABILITY, 1)

    def _until(self, path: Until) -> Plan:
        safe, goal, window = self._checker.states(path.safe), self._checker.states(path.goal), path.window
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
        if window.end == math.inf and (hubs := self._with_traps(self._origin, goal | ends, [], through=~ends)):

            def mixture(values: list[float], run: Run) -> Plan:
                worth = goal.astype(np.float64)
                worth[hubs] = values
                return self._mean(Excursion.of(self._chain, self._origin, ends, worth).timed(window), Form.SUM, 1)

            # Once the window is open, a run ends at a hub, with the chance of the goal from there.
            decided = certain | ~possible
            onwards = [known(1) if certain[h] else self._payoff(h, decided, certain, Form.PROBABILITY, 1) for h in hubs]
            plan = in_two_stages(onwards, mixture, 1)
            return flipped(plan, self._wants_both_sides) if path.negated else plan
        excursion = Excursion.of(self._chain, self._origin, ends, goal).timed(window)
        problem = ChainProblem(excursion, Form.PROBABILITY, self._ifun, 1)
        return self._opposite(problem, path, self._until) if path.negated else self._single(problem)

    def _payoff(self, origin: int, ends: np.ndarray, payoffs: np.ndarray, form: Form, ceiling: float) -> Plan:
        """The mean payoff of the state in which a run ends."""
        if not (hubs := self._with_traps(origin, ends, [])):
            return self._mean(Excursion.of(self._chain, origin, ends, payoffs), form, ceiling)
        top = float(payoffs.max())
        gains = {(END, PAYOFF): ends * payoffs / top, (END,): ends * (1 - payoffs / top)}
        share = self._renewal(origin, ends, hubs, gains, 0.0, 1.0)

        def plan(target: Target, run: Run) -> Estimate:
            part = share(target if target.relative else replace(target, width=target.width / top), run)
            return replace(combined(top * part.value, [part], [top]), ceiling=ceiling)

        return plan

    def _with_traps(
        self, origin: int, ends: np.ndarray, hubs: list[int], through: np.ndarray | None = None
    ) -> list[int]:
        """The hubs, and one more for each region that would still hold a run for very long, unless those are many.

        Runs get there `through` these states, or else through all but the ends.
        """
        chain, found = self._chain, list(hubs)
        region = reachable(chain.jumps, chain.mask_of(origin), ~ends if through is None else through)
        region = np.append(region, [False, False])
        while self._task.regenerate and len(found) <= len(hubs) + MOST_HUBS:
            stops = ends | chain.mask_of(np.array(found, np.int64))
            _, hub, steps = trap_in(Excursion.of(chain, origin, stops, stops), region, self._monitor)
            self._steps += steps
            if hub is None:
                return found
            found.append(hub)
        return hubs

    def _renewal(
        self,
        origin: int,
        ends: np.ndarray,
        hubs: list[int],
        gains: dict[tuple[int, ...], np.ndarray],
        forever: float | None,
        ceiling: float,
    ) -> Plan:
        """`gains` holds, for some columns of the table of the hubs, what each state adds to them."""
        chain, legs, rows = self._chain, list[Leg](), [origin, *(hub for hub in hubs if hub != origin)]
        at_hub = chain.mask_of(np.array(hubs, np.int64))
        for row, state in enumerate(rows):
            reached = Excursion.of(chain, state, ends | at_hub, ends).reached[: chain.size]
            arrivals = {(other,): chain.mask_of(hub) for other, hub in enumerate(rows) if at_hub[hub] and other != row}
            legs += [Leg(row, columns, float(gain[state])) for columns, gain in gains.items()]
            for columns, gain in (arrivals | {columns: gain * ~at_hub for columns, gain in gains.items()}).items():
                if gain[reached].any():
                    is_chance = columns[0] >= 0 or (END in columns and set(np.unique(gain)) <= {0, 1})
                    excursion = Excursion.of(chain, state, ends | at_hub, gain)
                    problem = ChainProblem(excursion, Form.PROBABILITY if is_chance else Form.SUM, self._ifun)
                    foresight = problem.foreseen(self._monitor)
                    legs.append(Leg(row, columns, foresight.value, self._single(problem), foresight.is_sharp))
        return renewal_plan(len(rows), legs, forever, ceiling, whole=True)

    def _long_run_rates(self, measure: Measure, complement: bool = False) -> np.ndarray | None:
        if measure.operator == "S":
            return (self._checker.states(measure.operands[0]) != complement).astype(np.float64)
        if Query(measure).kind == "ss":
            return reward_rates(self._chain, reward_structure(measure, self._chain.model), self._monitor)
        return None

    def _reached_bottoms(self) -> np.ndarray:
        bottoms = self._chain.bottoms
        return np.unique(bottoms[reachable(self._chain.matrix, self._start) & (bottoms >= 0)])

    def _cycles(self, bottom: int, rates: np.ndarray, per: np.ndarray | float, ceiling: float) -> Plan:
        """The regenerative ratio within one bottom component, with expected rather than drawn sojourn times."""
        chain = self._chain
        inside = chain.bottoms == bottom
        hub, steps = busiest_state(
            chain.jumps, self._origin if inside[self._origin] else int(np.argmax(inside)), self._monitor
        )
        self._steps += steps
        sojourns = np.divide(1.0, chain.leaving, out=np.zeros(chain.size), where=inside)
        if len(hubs := self._with_traps(hub, ~inside, [hub])) > 1:
            gains: dict[tuple[int, ...], np.ndarray] = {(REWARD,): rates * sojourns, (TIME,): per * sojourns}
            return self._renewal(hub, ~inside, hubs, gains, None, ceiling)
        excursion = Excursion.of(chain, hub, chain.mask_of(hub) | ~inside, rates * sojourns, per * sojourns)
        return self._mean(excursion, Form.RATIO, ceiling)

    def _long_run(self, rates: np.ndarray, ceiling: float) -> Plan:
        chain, bottoms = self._chain, self._reached_bottoms()
        least, most = chain.extremes_by_bottom(rates)
        inner = {int(b): self._cycles(b, rates, 1.0, ceiling) for b in bottoms if least[b] < most[b]}
        if len(bottoms) == 1 and inner:
            return inner[bottoms[0]]
        if not inner and np.ptp(most[bottoms]) == 0:
            return known(most[bottoms[0]])

        def mixture(values: list[float], run: Run) -> Plan:
            averages = most.copy()
            averages[list(inner)] = values
            gains = np.where(np.isin(chain.bottoms, bottoms), averages[chain.bottoms], 0.0)
            ends = (chain.bottoms >= 0) | ~reachable(chain.by_column, gains > 0)
            planner = copy.copy(self)  # this one's time limit may be that of an earlier seed
            planner._monitor, planner._steps = run.monitor, 0
            plan = planner._payoff(self._origin, ends, gains, Form.SUM, ceiling)
            run.steps += planner._steps
            return plan

        return in_two_stages(list(inner.values()), mixture, ceiling)

    def _joint_ratio(self, top: Measure, bottom: Measure) -> Plan | None:
        rates, per = self._long_run_rates(top), self._long_run_rates(bottom)
        if rates is not None and per is not None and len(bottoms := self._reached_bottoms()) == 1:
            inside = self._chain.bottoms == bottoms[0]
            if rates[inside].any() and per[inside].any() and inside.sum() > 1:
                self._aim_at(top)
                return self._cycles(bottoms[0], rates, per, math.inf)
        return None

    def _reward_until(self, rates: np.ndarray, goal: np.ndarray) -> Plan:
        chain, origin = self._chain, self._origin
        size = Solver(chain, QUALITATIVE, self._monitor).reward_until(rates, goal).values[origin]
        if size in (0, math.inf):
            return known(size)
        region = reachable(chain.matrix, self._start, ~goal)
        gains = np.divide(rates, chain.leaving, out=np.zeros(chain.size), where=region)
        ends = ~reachable(chain.by_column, gains > 0, region)
        hubs = self._with_traps(origin, ends, self._hubs(~ends) if self._task.regenerate else [])
        if hubs == [origin]:  # what a cycle gains, divided by the chance that it is the last
            later = self._mean(Excursion.of(chain, origin, ends | self._start, ends, gains), Form.INVERSE)
        elif hubs:
            return self._renewal(origin, ends, hubs, {(END,): ends, (PAYOFF,): gains}, math.nan, math.inf)
        elif ends[chain.jumps[[origin]].indices].all():
            return known(gains[origin])  # all is earned before the first move
        else:  # the rewards themselves are then what may be rare
            later = self._mean(Excursion.of(chain, origin, ends, gains), Form.SUM)

        def plan(target: Target, run: Run) -> Estimate:
            estimate = later(target, run)
            return replace(estimate, value=estimate.value + gains[origin]) if estimate.seen else estimate

        return plan

    def _hubs(self, region: np.ndarray) -> list[int]:
        """A much-visited state in each component that runs stay in for long, later components first."""
        jumps, parts, hubs = self._chain.jumps, components(self._chain.jumps, region), []
        sizes = np.diff(parts.starts)
        for part in np.sort(np.argsort(-sizes, kind="stable")[: min(MOST_HUBS, (sizes > 1).sum())]):
            members = parts.members(part)
            inner, leaks = jumps[members][:, members], jumps[members] @ ~self._chain.mask_of(members)
            hub, steps = busiest_state(inner, 0, self._monitor)
            walk = Walk(inner, hub, "sticky", self._monitor)
            if (walk.visits(20 * _STICKY_STEPS) * leaks).sum() * _STICKY_STEPS < walk.steps:
                hubs.append(int(members[hub]))
            self._steps += steps + walk.steps
        return hubs
