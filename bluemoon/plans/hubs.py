"""The hubs of a model that has no chain, and the legs between them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.estimation.model_problem import ModelProblem, Scouting
from bluemoon.estimation.traps import LONG_RUN, MOST_HUBS, slowest_state
from bluemoon.model.derived import is_state, operation
from bluemoon.model.expressions import Expression, literal
from bluemoon.monitor import Monitor
from bluemoon.plans.settling import Spend, run_from, trap_state
from bluemoon.scouting.lumping import STUCK
from bluemoon.simulation.model_walker import NO_LIMIT
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Form

_ENDLESS = 1e9  # steps in the sketch. A state that is merely far from all ends takes fewer
_MOST_TRIED = 64  # states of an automaton from which a plain run is made, each in about a millisecond
_FIRST_HUB = 2  # the probe's number for it, after 0 for no end and 1 for the problem's own


class Ways(NamedTuple):
    """What a run from one stop can come to, each as a problem of its own."""

    hit: ModelProblem
    miss: ModelProblem
    stuck: ModelProblem
    stuck_rare: ModelProblem
    rare: ModelProblem
    common: ModelProblem
    hubs: list[ModelProblem]


class Network:
    """`stops` are the problem's origin and the hubs. `runs` has for each the problem of a run up to the next hub.

    It is `resolved` unless runs can get lost in a region that has no hub. If they `settle_anywhere`, which is in more
    places than can have hubs, it keeps just those that it was given.

    A problem that is too rich for a brief sketch does without one, unless `strays` says that its runs can.
    """

    def __init__(
        self, problem: ModelProblem, hubs: list[np.ndarray], strays: Callable[[], bool], spend: Spend, monitor: Monitor
    ) -> None:
        self._problem = problem
        self._monitor = monitor
        self.runs: list[ModelProblem] = []
        self.resolved = True
        self.settle_anywhere = False
        self.is_sketched = True
        self._arrange(hubs)
        if not all(run.is_quick_to_foresee(monitor) for run in self.runs):
            self.is_sketched = strays()
            self._problem = replace(problem, scouting=Scouting.THOROUGH if self.is_sketched else Scouting.PUT_OFF)
            self._arrange(hubs)
        if self.is_sketched:
            self._add_hubs(spend)

    def _add_hubs(self, spend: Spend) -> None:
        hubs = self.hubs
        first_runs = self.runs
        while (hub := self._another_hub(spend)) is not None:
            if len(self.hubs) == MOST_HUBS:
                self._arrange(hubs)
                self.runs, self.settle_anywhere = first_runs, True
                break
            self._arrange([*self.hubs, hub])

    @property
    def is_one_cycle(self) -> bool:
        return len(self.hubs) == len(self.runs) == 1

    @property
    def can_get_stuck(self) -> bool:
        return self.is_sketched and any(STUCK in run.sketch(self._monitor).chain.matrix.indices for run in self.runs)

    @property
    def is_whole(self) -> bool:
        return all(run.sketch(self._monitor).is_whole for run in self.runs)

    def ways(self, row: int, aim: Callable[[Expression], Expression]) -> Ways:
        """`hubs` goes by the rows. `aim` gives an importance function for the states where a formula holds."""
        run = self.runs[row]
        sketch, place = run.sketch(self._monitor), run.importance.place
        _, stop, worth, rare, common = run.expressions
        hit, flat = operation(">", worth, 0), literal(0, place)
        aimless = {"importance": flat, "goal": None}
        ends = operation("|", operation("!=", stop, 0), hit)
        blank = replace(run, stop=ends, worth=0, rare_rate=0, common_rate=0, form=Form.PROBABILITY, ceiling=1)
        summed = replace(blank, form=Form.SUM, ceiling=math.inf, rules=run.rules._replace(limit=NO_LIMIT))
        # A window that never opens leaves a state's worth to the runs that are stuck in it.
        never = run.rules.clock._replace(opens=math.inf)

        def leg(problem: ModelProblem, gains: np.ndarray, **changes: object) -> ModelProblem:
            return replace(problem, leg=(run, gains.astype(np.float64)), **changes)  # type: ignore[arg-type]

        def arrival(number: int) -> ModelProblem:
            there = operation("&", operation("=", stop, number), operation("!", hit))
            target = self.is_at(self.hubs[number - _FIRST_HUB]) if number >= _FIRST_HUB else None
            gains = (sketch.stops == number) & (sketch.worth == 0)
            importance = aim(target) if target and gains.any() else flat
            return leg(
                blank, gains, worth=operation("?", there, 1, 0), importance=importance, goal=target, even_gains=True
            )

        numbers = [
            next((n for n, hub in enumerate(self.hubs, _FIRST_HUB) if np.array_equal(hub, other.origin)), -1)
            for other in self.runs
        ]
        return Ways(
            leg(blank, sketch.worth * sketch.terminal, worth=worth, even_gains=True),
            arrival(1),
            leg(blank, sketch.chain.mask_of(STUCK), worth=1, rules=run.rules._replace(clock=never), **aimless),
            leg(summed, sketch.stuck_rare, worth=rare, rules=summed.rules._replace(clock=never)),
            leg(summed, sketch.rare, rare_rate=rare),
            leg(summed, sketch.common, rare_rate=common, even_gains=False, **aimless),
            [arrival(number if other != row else -1) for other, number in enumerate(numbers)],
        )

    def _arrange(self, hubs: list[np.ndarray]) -> None:
        problem, self.hubs = self._problem, hubs
        stop = operation("?", problem.expressions[1], 1, 0)
        for number, hub in enumerate(hubs, _FIRST_HUB):
            stop = operation("?", self.is_at(hub), number, stop)
        stops = [problem.origin, *(hub for hub in hubs if not np.array_equal(hub, problem.origin))]
        self.runs = [replace(problem, origin=state, stop=stop) for state in stops]

    def is_at(self, state: np.ndarray) -> Expression:
        function = self._problem.function
        return is_state(function.model, function.layout.numbers(state), self._problem.importance.place)

    def _another_hub(self, spend: Spend) -> np.ndarray | None:
        for run in reversed(self.runs):
            if not (slow := slow_state(run, self._monitor) or self._slow_by_timing(run, spend)):
                continue
            state, steps = slow
            plain = replace(run, origin=state, rules=run.rules._replace(limit=NO_LIMIT, may_be_cut=True))
            try:
                hub, ended = trap_state(plain.compiled, spend)
            except WalkFailed:  # for a real run to report, if any gets there
                continue
            if hub is not None:
                return hub
            self.resolved &= ended or steps < _ENDLESS
        return None

    def _slow_by_timing(self, run: ModelProblem, spend: Spend) -> tuple[np.ndarray, float] | None:
        """A sketch lets clocks win races that they seldom do, and so may take a lasting mode for a brief one."""
        if not (self.hubs and isinstance(run.function, Clockwork) and run.function.aged):
            return None
        simulator = replace(run, rules=run.rules._replace(limit=NO_LIMIT, may_be_cut=True)).compiled
        sketch = run.sketch(self._monitor)
        states = sketch.chain.packed[~sketch.terminal]
        states = states[simulator.starts_afresh(states)]
        for number, state in enumerate(states[:: len(states) // _MOST_TRIED + 1]):
            try:
                traced = run_from(simulator, state, LONG_RUN, ("timing", number), spend)
            except WalkFailed:
                continue
            if not traced.complete:
                return state, LONG_RUN
        return None


def slow_state(problem: ModelProblem, monitor: Monitor) -> tuple[np.ndarray, float] | None:
    """The state from which, by the sketch, runs take the most steps to end, and those; unless they are few."""
    sketch = problem.sketch(monitor)
    excursion, chain = sketch.excursion, sketch.chain
    inner_steps = excursion.extended(sketch.paces / np.where(chain.leaving > 0, chain.leaving, sketch.paces + 1e-300))
    untimed = excursion.until_first_goal() if sketch.window else excursion
    node, steps = slowest_state(untimed, inner_steps, excursion.reached, monitor)
    return (chain.packed[node] if node < chain.size else problem.origin, steps) if steps > LONG_RUN else None
