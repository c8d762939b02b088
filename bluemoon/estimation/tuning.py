"""Getting ready to sample by splitting or by importance sampling: a pilot for the thresholds, and a rehearsal."""

import math
import sys
from functools import partial

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.errors import OptionError
from bluemoon.estimation.context import Context
from bluemoon.estimation.learning import learnt_splitting
from bluemoon.estimation.out_of_range import GoalTooRare
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.rehearsal import LONGEST_BATCH, LONGEST_BRIEF_BATCH, Rehearsal
from bluemoon.estimation.setup import Setup
from bluemoon.simulation.pilot import Ascent
from bluemoon.simulation.restart import MOST_SLOTS, NO_SPLITTING, Splitting
from bluemoon.simulation.walker import Simulator
from bluemoon.statistics.intervals import USUAL_ERROR, Form

_AIM = 0.25  # the chance of climbing a level. The least work is near 0.2, and it hardly changes around there
_SUCCESSES = 192  # in each stage of a pilot, which measures that chance to 6%
_ATTEMPTS = 3  # each pilot is three times as long as the last
_LEAST_REHEARSAL_STEPS = 1_000_000  # 10 ms on a chain
_REHEARSAL_STEPS_PER_PILOT_STEP = 10  # sound thresholds need fewer, since their hits cost about as much as the pilot's
_WEIGHTED_REHEARSAL_WORK = 10_000_000  # a tenth of a second
_LEAST_VALUE = 10.0**sys.float_info.min_10_exp  # a double has all its digits down to here
_LEAST_SURVIVAL = 1e-3  # of fixed effort; below it, a thousand samples would be needed for one hit
_EVEN_ENOUGH = 2.6  # unevenness; even the exact importance function has about 2
_LARGE_GAIN = 1.5  # a rehearsal cannot tell costs apart that differ by less


class PilotTooLong(Exception):
    """The pilot has used up the work that it was allowed."""


def tune_weighted(problem: Problem, context: Context, *, is_brief: bool = False) -> Setup:
    """Sets up importance sampling with weight windows. If it `is_brief`, trees that explode are given up soon."""
    with context.monitor.stage("importance"):
        simulator, shown, strategy = problem.weighted(context)
    approximation = problem.approximation(context)
    if approximation and approximation.sees_gain and approximation.value < _LEAST_VALUE:
        raise GoalTooRare

    with context.monitor.stage("thresholds"):
        key = context.key_for("weighted")
        rehearsed = partial(
            Rehearsal(problem, context, context.spend).of,
            budget=_WEIGHTED_REHEARSAL_WORK // simulator.step_cost,
            # A rough sketch makes a few trees heavy, so the rehearsal looks for them as long as that is cheap.
            hits=MOST_SLOTS if simulator.rough else None,
        )
        longest = LONGEST_BRIEF_BATCH if is_brief else LONGEST_BATCH
        setup = rehearsed(Setup(strategy, Sampler(simulator, NO_SPLITTING), shown), key, longest=longest)
        better = problem.corrected(simulator, setup.rehearsal, context)
        if better:
            setup = rehearsed(Setup(strategy, Sampler(better, NO_SPLITTING), shown), (key, "corrected"))
    # A rough sketch takes some rare states for usual ones, and trees through those are heavy.
    return setup.wary_of_rare_trees() if simulator.rough else setup


def tune_splitting(problem: Problem, context: Context, most_work: float = math.inf) -> Setup:
    """Sets up RESTART or fixed effort, under the user's strategy or else the cheapest of the automatic ones.

    It raises PilotTooLong once all pilots and rehearsals together have done `most_work`, in steps on a chain.
    """
    tuner = _Tuner(problem, context, most_work)
    if context.settings.strategy == "auto":
        return tuner.cheapest()
    return tuner.tuned(context.settings.strategy, _ATTEMPTS)


class _Tuner:
    """Finds thresholds and factors for one problem, and keeps count of the work that this takes."""

    def __init__(self, problem: Problem, context: Context, most_work: float) -> None:
        self._problem = problem
        self._context = context
        self._settings = context.settings
        self._monitor = context.monitor
        self._most_work = most_work
        self._work = 0.0
        self._step_cost = 1.0  # of the simulator that is being tuned
        self._rehearsal = Rehearsal(problem, context, self._spend)

    def cheapest(self) -> Setup:
        """Tries the problem's automatic strategies in turn, until one is good enough, and returns the best."""
        strategies = self._problem.automatic
        best: Setup | None = None
        best_cost = math.inf
        for strategy in strategies:
            is_first = strategy == strategies[0]
            is_first_of_several = is_first and len(strategies) > 1
            setup = self.tuned(strategy, attempts=1 if is_first_of_several else _ATTEMPTS)
            cost = setup.cost
            if cost < math.inf and not setup.sampler.effort and len(strategies) > 1:
                cost *= self._tail_penalty(setup)
            unevenness = setup.rehearsal.unevenness
            self._monitor.note(f"{strategy}: about {cost:.2g} steps to 20%, unevenness {unevenness:.1f}")

            is_clearly_cheaper = cost * _LARGE_GAIN < best_cost
            is_best_bet = strategy == "sweeps" and cost == best_cost == math.inf  # where no rehearsal tells anything
            if best is None or is_clearly_cheaper or is_best_bet:
                best = setup
                best_cost = cost
            # Even weights leave another function little to gain, unless this one has few values to split at.
            is_even = unevenness < _EVEN_ENOUGH and cost < _LARGE_GAIN * setup.cost
            is_cheap = cost < 8 * self._context.steps + _LEAST_REHEARSAL_STEPS
            if is_even and (is_cheap or not is_first):
                break
        assert best
        return best

    def tuned(self, strategy: str, attempts: int) -> Setup:
        """The setup under one strategy. Its pilot is repeated so many times at most, while the trees explode."""
        problem = self._problem
        key = self._context.key_for(strategy)
        with self._monitor.stage("importance"):
            if strategy == "learnt" and problem.can_learn:
                simulator = learnt_splitting(problem, self._context)
            else:
                simulator = problem.simulator(strategy, self._context)
        plain = Sampler(simulator, NO_SPLITTING)
        self._step_cost = plain.step_cost

        with self._monitor.stage("thresholds"):
            can_split = len(simulator.candidates) > 0 or self._settings.method == "effort"
            if strategy == "nosplit" or not can_split:
                return self._rehearsal.of(Setup(strategy, plain, simulator), key, budget=_LEAST_REHEARSAL_STEPS // 10)
            if self._settings.factors:
                return self._with_given_factors(strategy, simulator, key)
            is_all_given = self._are_thresholds_listed and self._settings.split
            for attempt in range(attempts):
                setup = self._piloted(strategy, simulator, key, attempt)
                if is_all_given or not setup.exploded:
                    break
                self._monitor.note(f"{strategy}: the trees grew far larger than the pilot foresaw")
            return setup

    @property
    def _are_thresholds_listed(self) -> bool:
        return not isinstance(self._settings.thresholds, str)

    def _piloted(self, strategy: str, simulator: Simulator, key: object, attempt: int) -> Setup:
        """Runs a pilot, and rehearses its thresholds. Each `attempt` has a longer pilot and smaller factors."""
        settings = self._settings
        context = self._context
        aim = max(_AIM, 1.2 / settings.split) if settings.split else _AIM
        successes = _SUCCESSES * 3**attempt
        steps_before = context.steps
        ascent = Ascent(simulator, settings.thresholds, aim, successes, (key, attempt), self._spend, settings.jobs)
        pilot = ascent.finish()
        if np.log10(pilot.chances).sum() < -sys.float_info.max_10_exp:
            raise GoalTooRare
        if self._problem.form is Form.PROBABILITY and not pilot.stuck:
            context.rough_value = float(pilot.chances.prod())

        splitting = pilot.splitting(settings.split, self._are_thresholds_listed, damping=1 - 0.05 * attempt**2)
        chances = pilot.chances_between(splitting)
        setup = Setup(strategy, Sampler(simulator, splitting, self._effort(chances)), simulator, pilot)
        # Where the pilot found no way up, a long rehearsal would find none either.
        pilot_steps = 0 if pilot.stuck else context.steps - steps_before
        budget = _LEAST_REHEARSAL_STEPS + _REHEARSAL_STEPS_PER_PILOT_STEP * pilot_steps
        setup = self._rehearsal.of(setup, (key, attempt), budget=budget, longest=self._most_work)

        rounded = [float(f"{chance:.3g}") for chance in chances]
        self._monitor.note(
            f"{strategy}: thresholds {splitting.thresholds.tolist()}, factors {splitting.factors.tolist()}"
        )
        self._monitor.note(f"{strategy}: level-up probabilities {rounded}")
        return setup

    def _with_given_factors(self, strategy: str, simulator: Simulator, key: object) -> Setup:
        """Rehearses the user's thresholds and factors, which need no pilot."""
        thresholds = np.array(self._settings.thresholds)
        factors = np.array(self._settings.factors, np.int64)
        is_above_start = thresholds > simulator.start_importance
        splitting = Splitting(thresholds[is_above_start], factors[is_above_start])
        sampler = Sampler(simulator, splitting, self._effort(1 / splitting.factors))
        budget = _LEAST_REHEARSAL_STEPS * len(factors) ** 0.5
        return self._rehearsal.of(Setup(strategy, sampler, simulator), key, budget=budget)

    def _effort(self, chances: np.ndarray) -> int | None:
        """The runs on each level under fixed effort, given the `chances` of climbing the levels.

        By default they are so many that one estimate's standard deviation is about half its mean.
        """
        if self._settings.method != "effort":
            return None
        fitting = int(min(max(8 * (1 / chances - 1).sum(), 100), 10**6))
        asked = self._settings.effort
        if not asked:
            return fitting
        survival = np.prod(1 - (1 - chances) ** asked)
        if asked < fitting and survival < _LEAST_SURVIVAL:
            raise OptionError(f"effort={asked} is too small: nearly always, all runs of some level fail; try {fitting}")
        return asked

    def _tail_penalty(self, setup: Setup) -> float:
        """How much dearer than its rehearsal the real sampling is likely to be.

        A hundred hits often miss a heavy tail, but the problem can measure it without noise. Under a good importance
        function no single move outweighs a whole tree that hits.
        """

        def share_above(hits: float) -> float:
            with self._monitor.stage("thresholds"):
                spot = self._problem.blind_spot(setup.sampler, setup.rehearsal, hits * setup.variance, self._context)
            return min(spot.rare, 1e6)

        tail = share_above(1)
        if not tail:
            return 1.0
        far_tail = share_above(1 / USUAL_ERROR)
        return 1 + (tail + far_tail) / USUAL_ERROR

    def _spend(self, steps: int) -> None:
        self._context.spend(steps)
        self._work += steps * self._step_cost
        if self._work > self._most_work:
            raise PilotTooLong
