"""Plans that simulate the model itself, with no chain to ask which runs end or where they return."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bluemoon.compiler.evaluator import evaluate_in_state
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import PropertyError
from bluemoon.estimation.batches import Sampler
from bluemoon.estimation.intervals import Estimate, Form, estimate_of, resting_on
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.estimation.plans import ROUNDING_ROOM, Plan, Planner, Task, known
from bluemoon.estimation.problem import Part, Run
from bluemoon.estimation.settling import batch_length, regeneration_state
from bluemoon.estimation.tally import Tally
from bluemoon.importance.surrogate import surrogate_importance
from bluemoon.language.breaches import Moment
from bluemoon.language.derived import is_state, operation, over_variables, reward_rate, state_reward
from bluemoon.language.expressions import Expression, Measure, literal, negation
from bluemoon.language.measures import Next, Until, Window, averaging_window, path_form, reward_form, reward_structure
from bluemoon.language.slicing import influences
from bluemoon.monitor import Monitor, OutOfTime
from bluemoon.options import Target
from bluemoon.simulation.clock import Clock
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.restart import NO_SPLITTING, Splitting
from bluemoon.simulation.walker import Fault, WalkFailed

STEP_LIMIT = 100_000
_LONGEST_CYCLE = 10_000_000
_NO_LIMIT = 2**62
_WARM_UP_LENGTHS = 12  # about 40 relaxation times, enough to climb to 1e-15
_LENGTHENINGS = 3
_SIGNIFICANT = 3.3  # standard errors
_APPROACHES = 2000
_GLIMPSES = 32


class ModelPlanner(Planner):
    def __init__(self, function: SuccessorFunction, task: Task, monitor: Monitor) -> None:
        starts = initial_states(function.model, function.layout, monitor, task.query.origin)
        super().__init__(function.model, task, len(starts), monitor)
        self._function, self._origin = function, starts[0]

    def _measure(self, measure: Measure, complement: bool = False) -> Plan:
        model, place, settings = self._model, measure.place, self._task.settings
        surrogate = self._surrogate(measure, complement) if model.automaton and settings.strategy == "auto" else None
        importance = surrogate or self._task.ifun or literal(0, place)
        if settings.strategy in ("auto", "comp") and not surrogate:
            importance = self._composed(measure, complement, self._function.layout.numbers(self._origin))
        automatic = ("sweeps" if surrogate else "comp",)
        base = ModelProblem(self._function, self._origin, importance, self._rules(), Form.SUM, automatic=automatic)
        if measure.operator == "P":
            return self._probability(
                replace(base, form=Form.PROBABILITY, ceiling=1), path_form(measure, model.kind), complement
            )
        if measure.operator == "S":
            goal = over_variables(measure.operands[0], model)
            if window := averaging_window(measure):
                rate = operation("?", goal, 1 / (window.end - window.start), 0.0)
                return self._single(
                    replace(base, rules=self._rules(window, middle=window.end), rare_rate=rate, ceiling=1)
                )
            return self._long_run(
                replace(base, ceiling=1), operation("?", negation(goal) if complement else goal, 1.0, 0.0)
            )
        form, structure = reward_form(measure, model.kind), reward_structure(measure, model)
        rate, base = reward_rate(structure, model, place), replace(base, even_gains=False)
        if form.operator == "S":
            return self._long_run(base, rate)
        if form.goal:
            return self._reward_until(base, rate, over_variables(form.goal, model))
        if form.time == math.inf:
            raise PropertyError("a total reward cannot be estimated from finite runs; solve it numerically", place)
        if form.operator == "I":
            return self._single(
                replace(base, rules=self._rules(Window(form.time, form.time)), worth=state_reward(structure, place))
            )
        return self._single(replace(base, rules=self._rules(Window(0, form.time)), rare_rate=rate))

    def _surrogate(self, measure: Measure, complement: bool) -> Expression | None:
        model, path = self._model, path_form(measure, "ctmc") if measure.operator == "P" else None
        safe = over_variables(path.safe, model) if isinstance(path, Until) else None
        return surrogate_importance(model, over_variables(self._goal(measure, complement), model), safe, self._monitor)

    def _rules(self, window: Window | None = None, limit: int = _NO_LIMIT, middle: float = 0.0) -> Rules:
        times = window or Window()
        clock = Clock(float(times.start), float(times.end), self._model.kind == "dtmc", 0.0)
        return Rules(clock, window is not None, float(middle), limit, may_be_cut=False, one_step=False)

    def _single(self, problem: ModelProblem) -> Plan:
        watched = replace(problem, watch_order=True)

        def plan(target: Target, run: Run) -> Estimate:
            parts = len(run.parts)
            try:
                try:
                    return self._task.sample(watched, target, run)
                except WalkFailed as failure:
                    if failure.fault is not Fault.ORDER:
                        raise
                    run.monitor.warn(
                        str(Moment(self._model, self._function.layout.numbers(failure.state)).order_warning())
                    )
                    del run.parts[parts:]
                    return self._task.sample(problem, target, run)
            except WalkFailed as failure:
                problem.explain(failure)

        return plan

    def _at_start(self, formula: Expression) -> bool:
        return bool(evaluate_in_state(formula, self._function.layout, self._origin))

    def _spend(self, steps: int) -> None:
        self._steps += steps
        self._monitor.tick("plain runs")

    def _probability(self, base: ModelProblem, path: Until | Next, complement: bool) -> Plan:
        goal = over_variables(path.goal, self._model)
        if isinstance(path, Next):
            rules = base.rules._replace(may_be_cut=True, one_step=True)
            return self._single(
                replace(base, rules=rules, worth=operation("?", negation(goal) if complement else goal, 1, 0))
            )
        safe, window, negated = over_variables(path.safe, self._model), path.window, path.negated != complement
        if (reached := window.start == 0 and self._at_start(goal)) or not self._at_start(safe):
            return known(reached != negated)
        # Plain sampling has a limit of its own, and a deadline ends every run.
        endless = window.end == math.inf and self._task.regenerate
        limit = self._task.settings.steplimit or (STEP_LIMIT if endless else _NO_LIMIT)
        rules = self._rules(None if window.unbounded else window, limit)._replace(may_be_cut=True)
        problem = replace(base, rules=rules, stop=negation(safe), worth=operation("?", goal, 1, 0))
        return self._opposite(self._single(problem)) if negated else self._single(problem)

    def _hub(self, roaming: ModelProblem) -> tuple[np.ndarray | None, bool]:
        try:
            return regeneration_state(roaming.compiled, self._spend)
        except WalkFailed as failure:
            if failure.fault is not Fault.ABSORBED:
                roaming.explain(failure)
            raise

    def _is_state(self, state: np.ndarray, near: Expression) -> Expression:
        return is_state(self._model, self._function.layout.numbers(state), near.place)

    def _long_run(self, base: ModelProblem, rate: Expression) -> Plan:
        if self._model.automaton:  # its clocks remember, so no state is a fresh start
            return self._batch_means(base, rate)
        try:
            hub, _ = self._hub(base)
        except WalkFailed:
            hub = None
        if hub is None:
            return self._batch_means(base, rate)
        approach = replace(base, rules=self._rules(limit=_LONGEST_CYCLE), stop=self._is_state(hub, rate))
        cycles = self._single(replace(approach, origin=hub, form=Form.RATIO, rare_rate=rate, common_rate=1))

        def plan(target: Target, run: Run) -> Estimate:
            parts = len(run.parts)
            try:
                estimate = cycles(target, run)
                if not run.stopped and not np.array_equal(hub, self._origin):
                    _try_approaches(approach, run)
            except WalkFailed:
                run.monitor.note("a run never came back, so the model does not regenerate")
                del run.parts[parts:]
                # This fallback depends on the seed, so it is not shared.
                planner = ModelPlanner(self._function, self._task, run.monitor)
                fallback = planner._batch_means(base, rate)
                run.steps += planner._steps
                return fallback(target, run)
            return estimate

        return plan

    def _batch_means(self, base: ModelProblem, rate: Expression) -> Plan:
        """Each batch is a run of its own with its own warm-up, so batches are independent. Its halves must agree."""
        roaming = replace(base, rules=self._rules(Window()))
        try:
            length, settled = batch_length(
                roaming.compiled, self._function.layout, influences(self._model, [rate]), self._spend
            )
        except WalkFailed as failure:
            roaming.explain(failure)

        if self._model.automaton:
            # A clock that ages must have been through several lives, however calm the variables look before that.
            length = max(
                [length, *(t.mean / 2 for t in self._model.automaton.timers if t.distribution != "exponential")]
            )

        def batch(third: float) -> ModelProblem:
            rules = self._rules(Window(third, 3 * third), middle=2 * third)
            return replace(base, rules=rules, rare_rate=operation("/", rate, 2 * third))

        def plan(target: Target, run: Run) -> Estimate:
            third, parts = _WARM_UP_LENGTHS * length if settled else 2 * length, len(run.parts)
            estimate = None if settled else _glimpse(batch(third), run)
            for lengthening in range(_LENGTHENINGS if settled else 0):
                third *= 4 if lengthening else 1
                run.monitor.note(f"batch means: a warm-up of {third:.4g}, then a batch of {2 * third:.4g}")
                del run.parts[parts:]
                estimate = self._single(batch(third))(target, run)
                if not estimate.trusted or _halves_agree(estimate, target, run):
                    return estimate
            run.monitor.warn(
                f"the model shows no sign of a steady state by the time {3 * third:.3g}, so this is only the mean up to"
                " then; it may be unstable, or change its behaviour very slowly"
            )
            assert estimate
            return replace(estimate, trusted=False)

        return plan

    def _reward_until(self, base: ModelProblem, rate: Expression, goal: Expression) -> Plan:
        if self._at_start(goal):
            return known(0.0)
        whole = replace(base, stop=goal, rare_rate=rate)
        try:
            hub, finished = self._hub(whole) if self._task.regenerate else (None, True)
        except WalkFailed:
            return known(math.inf)
        if hub is None and not finished:
            raise PropertyError(
                "runs neither reach the goal soon nor keep returning to any state,"
                " so this cannot be estimated without a chain",
                goal.place,
            )
        limited = replace(base, rules=self._rules(limit=_LONGEST_CYCLE), stop=goal, common_rate=rate)

        def estimated(target: Target, run: Run) -> Estimate:
            if hub is None:
                return self._single(replace(whole, rules=limited.rules))(target, run)
            at_hub, from_hub = self._is_state(hub, goal), np.array_equal(hub, self._origin)
            cycles = replace(
                limited, origin=hub, form=Form.INVERSE, stop=at_hub, worth=operation("?", goal, 1, 0), even_gains=True
            )
            inner = self._single(cycles)(target if from_hub else target.share(0.9 * ROUNDING_ROOM), run)
            if from_hub or not inner.seen:
                return inner
            approach = replace(
                limited, importance=literal(0, goal.place), worth=operation("?", at_hub, inner.value, 0.0)
            )
            return resting_on(self._single(approach)(target.share(0.1 * ROUNDING_ROOM), run), [inner])

        def plan(target: Target, run: Run) -> Estimate:
            try:
                return estimated(target, run)
            except WalkFailed as failure:
                if failure.fault is Fault.OVERLONG:
                    message = f"a run took {_LONGEST_CYCLE:,} steps without ending, so the reward may be infinite"
                    raise PropertyError(message, goal.place) from None
                run.parts.clear()  # one run that is stuck for good proves the value
                return Estimate(math.inf)

        return plan


def _try_approaches(approach: ModelProblem, run: Run) -> None:
    """Raise WalkFailed if some run from the start, split as the cycles were, never gets to the regeneration state."""
    part, course = run.parts[-1], approach.compiled
    above = part.splitting.thresholds > course.start_importance
    sampler = Sampler(course, Splitting(part.splitting.thresholds[above], part.splitting.factors[above]))
    try:
        for number, trees in enumerate((_APPROACHES // 10, max(_APPROACHES, part.samples // 4))):
            most_steps = part.steps // 4 + _LONGEST_CYCLE * (trees if number == 0 else 1)
            run.spend(sampler.batch((run.seed, "approach", number), trees, most_steps, run.monitor.tick).steps)
    except WalkFailed as failure:
        approach.explain(failure)
    except (OutOfTime, KeyboardInterrupt):
        run.stopped = True  # the estimate stands, but unconverged


def _glimpse(problem: ModelProblem, run: Run) -> Estimate:
    """A few plain runs, where no number of them could be trusted."""
    try:
        batch = Sampler(problem.compiled, NO_SPLITTING).batch(
            (run.seed, "glimpse"), _GLIMPSES, math.inf, run.monitor.tick
        )
    except WalkFailed as failure:
        problem.explain(failure)
    run.parts.append(Part("nosplit", problem.compiled, NO_SPLITTING, None, problem.form, _GLIMPSES))
    run.spend(batch.steps)
    return estimate_of(batch.tally or Tally(), problem.form, problem.ceiling)


def _halves_agree(estimate: Estimate, target: Target, run: Run) -> bool:
    tally = run.parts[-1].tally
    early, late = tally.means / tally.means.sum()
    harmless = abs(early - late) * estimate.value < target.allowed_width(estimate.value) / 20
    return bool(harmless or abs(early - late) <= _SIGNIFICANT * math.sqrt(tally.spread(early, -late)))
