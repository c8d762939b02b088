"""Plans that simulate the model itself. Where runs end or return, they learn from plain runs and from sketches."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import has_negative_item
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import Place, PropertyError
from bluemoon.estimation.context import Context
from bluemoon.estimation.model_problem import ModelProblem, Scouting
from bluemoon.importance.compositional import Composer
from bluemoon.model.breaches import Moment
from bluemoon.model.checked import CheckedModel, RewardStructure
from bluemoon.model.derived import operation, over_variables, reward_rate, state_reward
from bluemoon.model.expressions import Expression, negation
from bluemoon.model.faults import Fault
from bluemoon.model.quantities import (
    LongRunReward,
    Next,
    OverLtl,
    Quantity,
    Reward,
    RewardAt,
    RewardUntil,
    RewardUpTo,
    Until,
    Window,
)
from bluemoon.model.questions import Question
from bluemoon.options import Target
from bluemoon.plans.base_problems import BaseProblems
from bluemoon.plans.batch_means import BatchMeans
from bluemoon.plans.doubts import with_doubt, with_frontier_check
from bluemoon.plans.fates import Returns, usual_regeneration_state
from bluemoon.plans.first_failure import first_failure_plan
from bluemoon.plans.model_legs import Aims, ModelLegs
from bluemoon.plans.modes import Modes, slow_state
from bluemoon.plans.planner import LIKELY, Plan, Planner, Sample, goal_of, in_two_stages, known, require_end
from bluemoon.plans.renewal import END, PAYOFF, REWARD, TIME, Columns, Renewal, Way, no_way_known
from bluemoon.plans.warm_up import warm_up_for
from bluemoon.plans.windows import relaxation_time_of, steps_until, window_plan
from bluemoon.scouting.features import features_of
from bluemoon.scouting.lumping import START, STUCK
from bluemoon.scouting.sketch import Sketch
from bluemoon.simulation.model_walker import NO_LIMIT, rules_for
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Estimate, Form

STEP_LIMIT = 100_000  # ends a run that can reach neither goal nor stop within some 5 ms; the interval allows for it
_LONGEST_CYCLE = 10_000_000  # about a second, at which the hundreds of cycles that an estimate needs are out of reach


class ModelPlanner(Planner[ModelProblem]):
    """Plans a question on the fly. `compiled` gives the machine code of the whole model."""

    def __init__(
        self,
        model: CheckedModel,
        compiled: Callable[[], SuccessorFunction],
        question: Question,
        sample: Sample,
        context: Context,
    ) -> None:
        starts = initial_states(model, Layout(model.variables), context.monitor, question.origin)
        super().__init__(model, question, len(starts), sample, context)
        self._bases = BaseProblems(
            model=model,
            compiled=compiled,
            origin=starts[0],
            ifun=context.ifun,
            settings=context.settings,
            is_reward=isinstance(question.quantity, Reward),
            monitor=context.monitor,
        )

    def _plan(self, quantity: Quantity, place: Place) -> Plan:
        assert not isinstance(quantity, OverLtl)
        goal = over_variables(goal_of(quantity, place), self._model)
        if isinstance(quantity, Reward):
            return self._reward(quantity, goal, place)
        if isinstance(quantity, Until):
            safe = over_variables(quantity.safe, self._model)
            base = replace(self._bases.aimed_at(goal, [safe], safe), form=Form.PROBABILITY, ceiling=1)
            return self._until(base, replace(quantity, safe=safe, goal=goal))
        if isinstance(quantity, Next):
            return self._next(goal)
        base = replace(self._bases.aimed_at(goal, []), ceiling=1)
        rate = operation("?", goal, 1.0, 0.0)
        if quantity.window:
            return self._window(base, rate, quantity.window)
        return self._long_run(base, rate)

    def _has_losses(self, rewards: RewardStructure) -> bool | None:
        return has_negative_item(rewards, self._model)

    # What all quantities share

    def _single(self, problem: ModelProblem) -> Plan:
        """The plan for one problem. A fault that a run meets is turned into an error that explains it."""
        automaton = problem.model.automaton
        may_depend_on_order = bool(automaton and automaton.clashes)
        watched = problem.recast(watch_order=True) if may_depend_on_order else problem
        sample = self._sample_watching_order if may_depend_on_order else self._sample

        def plan(target: Target, context: Context) -> Estimate:
            if watched.gains_nothing(context):
                return Estimate(0.0)
            try:
                return sample(watched, target, context)
            except WalkFailed as failure:
                problem.explain(failure)

        return plan

    def _sample_watching_order(self, problem: ModelProblem, target: Target, context: Context) -> Estimate:
        """Samples an automaton. If the order of its committed edges proves to matter, this warns and starts again."""
        try:
            return context.keep(context.attempt(partial(self._sample, problem, target, context)))
        except WalkFailed as failure:
            if failure.fault is not Fault.ORDER:
                raise
            moment = Moment(problem.model, problem.layout.numbers(failure.state))
            context.monitor.warn(str(moment.order_warning()))
            return self._sample(problem.recast(watch_order=False), target, context)

    def _spend(self, steps: int) -> None:
        self._steps += steps
        self._monitor.tick("plain runs")

    def _returns(self, roaming: ModelProblem) -> Returns:
        """Where plain runs keep returning to. It raises WalkFailed if one of them is absorbed."""
        try:
            return usual_regeneration_state(roaming.compiled, roaming.scouting is Scouting.BRIEF, self._spend)
        except WalkFailed as failure:
            if failure.fault is not Fault.ABSORBED:
                roaming.explain(failure)
            raise

    def _modes(self, problem: ModelProblem, returns: Returns | None = None) -> Modes:
        """Searches for the problem's modes. The state that plain runs keep returning to, if any, is the first."""
        known_states = [] if returns is None or returns.state is None else [returns.state]
        return Modes(problem, known_states, self._spend, self._monitor)

    def _renewal(self, modes: Modes, columns: Columns, forever: float | None) -> Plan:
        """The plan that combines the legs between the modes."""
        modes.stop_at_every_mode()
        aims = Aims(importance=self._with_importance, alone=self._with_features)
        legs = ModelLegs(modes, aims, self._single, self._spend, self._monitor)
        plan = Renewal(legs, columns, forever, modes.problem.ceiling)
        modes.doubt = modes.doubt or legs.doubt()
        return with_doubt(with_frontier_check(plan, modes, self._monitor), modes)

    def _with_importance(self, problem: ModelProblem, goal: Expression) -> ModelProblem:
        """The problem with an importance function for this goal, if the user insists on splitting."""
        settings = self._settings
        if settings.leaves_method_open or settings.method == "weighted" or settings.strategy == "nosplit":
            return problem
        function = problem.function
        model = function.encoding.rated if isinstance(function, Clockwork) else function.model
        composer = Composer(model, problem.layout.numbers(problem.origin), self._monitor)
        return replace(problem, importance=composer.importance(goal, None, None))

    def _with_features(self, problem: ModelProblem, goal: Expression) -> ModelProblem:
        """The same, and with features of its own, for a sketch that goes all the way to this goal."""
        start = problem.layout.numbers(problem.origin)
        features = features_of(problem.model, start, goal, [], self._monitor)
        return replace(self._with_importance(problem, goal), features=features)

    # Probabilities

    def _next(self, goal: Expression) -> Plan:
        """The plan for the chance that the first step leads into the goal. Any variable may take that step."""
        base = self._bases.aimed_at(goal, formulas=None)
        problem = replace(
            base,
            form=Form.PROBABILITY,
            ceiling=1,
            rules=base.rules._replace(may_be_cut=True, one_step=True),
            stop=True,
            terminal_reward=operation("?", goal, 1, 0),
        )
        return self._single(problem)

    def _until(self, base: ModelProblem, path: Until) -> Plan:
        window = path.window
        is_reached = window.start == 0 and base.holds_at_start(path.goal)
        if is_reached or not base.holds_at_start(path.safe) or not window.end:
            return known(is_reached != path.negated)

        problem = self._problem_of(base, path)
        settings = self._settings
        may_use_modes = problem.features and not settings.steplimit and settings.strategy != "nosplit"
        if may_use_modes and window.unbounded:
            return self._without_deadline(problem, path)
        if may_use_modes and window.end == math.inf and self._has_slow_state(problem):
            return self._for_path(self._by_way_of_modes(base, problem, path), path)
        if path.negated:
            return self._opposite(problem, path, partial(self._until, base))
        return self._single(problem)

    def _problem_of(self, base: ModelProblem, path: Until) -> ModelProblem:
        """The problem whose runs gain 1 if they reach the path's goal."""
        window = path.window
        # Plain sampling has a limit of its own, and a deadline ends every run.
        may_be_endless = window.end == math.inf and self._may_regenerate
        limit = self._settings.steplimit or (STEP_LIMIT if may_be_endless else NO_LIMIT)
        rules = rules_for(self._model, None if window.unbounded else window)
        return replace(
            base,
            rules=rules._replace(limit=limit, may_be_cut=True),
            goal=path.goal,
            stop=negation(path.safe),
            terminal_reward=operation("?", path.goal, 1, 0),
        )

    def _without_deadline(self, problem: ModelProblem, path: Until) -> Plan:
        """The plan for a path without time bounds: by legs if runs meet a mode, and otherwise by whole runs."""
        modes = self._modes(problem)
        from_origin = modes.runs[0]
        is_opposite_rare = False
        if modes.has_sketch(from_origin) and not modes.is_roaming:
            approximation = from_origin.approximated(self._monitor)
            if modes.settle_anywhere and not approximation.sees_gain:
                return lambda target, context: no_way_known(1, context)  # every run would be cut off
            is_opposite_rare = path.negated and approximation.value >= LIKELY

        if modes.is_resolved and (modes.found or is_opposite_rare):
            paid = (END, PAYOFF)
            unpaid = (END,)
            on_hit = unpaid if path.negated else paid
            on_miss = paid if path.negated else unpaid
            columns = {Way.HIT: on_hit, Way.MISS: on_miss, Way.STUCK: on_miss}
            return self._renewal(modes, columns, forever=float(path.negated))
        whole_runs = modes.problem if modes.found else from_origin  # the latter has been scouted already
        return with_doubt(self._for_path(self._single(whole_runs), path), modes)

    def _has_slow_state(self, problem: ModelProblem) -> bool:
        return problem.is_quick_to_approximate(self._monitor) and slow_state(problem, self._monitor) is not None

    def _by_way_of_modes(self, base: ModelProblem, problem: ModelProblem, path: Until) -> Plan:
        """The plan for a window without an end.

        Once it is open, a run stops at a regeneration state, and gains the chance of the goal from there.
        """
        problem = replace(problem, scouting=Scouting.THOROUGH)
        untimed = rules_for(self._model)._replace(may_be_cut=True)
        modes = self._modes(replace(problem, rules=untimed, terminal_reward=0, goal=None))
        at_any_time = Until(path.safe, path.goal, Window())
        onwards = [self._until(replace(base, origin=state), at_any_time) for state in modes.regeneration_states]
        is_at_state = [modes.is_in(mode) for mode in modes.found if not mode.core]
        assert problem.features
        features = problem.features.behind(is_at_state)._replace(fewer=None)

        def mixture(chances: list[float], context: Context) -> Plan:
            stop = problem.formulas.stop
            reward = problem.formulas.terminal_reward
            for is_there, chance in zip(is_at_state, chances, strict=True):
                reward = operation("?", is_there, chance, reward)
                if not chance:  # a reward of 0 would not end the run
                    stop = operation("|", is_there, stop)
            return self._single(
                replace(problem, terminal_reward=reward, stop=stop, features=features, even_gains=False)
            )

        return in_two_stages(onwards, mixture, ceiling=1)

    # Shares of the time, and the long run

    def _window(self, base: ModelProblem, rate: Expression, window: Window) -> Plan:
        """The plan for the mean of a `rate` over a window of time."""
        rules = rules_for(self._model, window)._replace(middle=window.end)
        direct = replace(base, rules=rules, rare_rate=operation("/", rate, window.end - window.start))
        if not base.features:
            return self._single(direct)
        endless = replace(base, rules=base.rules._replace(may_be_cut=True), rare_rate=rate, common_rate=1)
        sketch = endless.sketch(self._monitor)
        steps = steps_until(window.end, sketch.chain, START, self._monitor)
        modes = cache(partial(self._modes_in_the_long_run, base, rate))

        def relaxation_time() -> float:
            time = self._relaxation_time(base, rate, sketch)
            # The sketch knows nothing of remote modes, which may rule the long run and yet not the window.
            if time < window.end and (modes().are_remote or modes().doubt):
                return math.inf
            return time

        def long_run() -> Plan:
            return self._long_run(base, rate, modes())

        return window_plan(window, steps, relaxation_time, self._single(replace(direct, steps_per_run=steps)), long_run)

    def _relaxation_time(self, base: ModelProblem, rate: Expression, sketch: Sketch) -> float:
        """The sketch's relaxation time, or the longer time that an automaton's clocks take to forget their start."""
        sojourns = sketch.common + sketch.chain.mask_of(STUCK) * sketch.longest_sojourn
        time = relaxation_time_of(sketch.chain, START, sketch.terminal, sketch.rare, sojourns, self._monitor)
        if not isinstance(base.function, Clockwork):
            return time
        try:
            if self._returns(base).state is not None:
                return time
            timed = replace(base, rules=rules_for(self._model, Window()))
            warm_up = warm_up_for(base.function, timed.compiled, rate, self._spend)
        except WalkFailed:
            return math.inf
        return math.inf if warm_up.slipping else max(time, warm_up.time)

    def _modes_in_the_long_run(self, base: ModelProblem, rate: Expression) -> Modes:
        """The modes of runs that gain the `rate` and the time."""
        try:
            returns = self._returns(base)
        except WalkFailed:
            returns = Returns()
        rules = base.rules._replace(limit=_LONGEST_CYCLE, may_be_cut=True)
        return self._modes(replace(base, rules=rules, rare_rate=rate, common_rate=1), returns)

    def _long_run(self, base: ModelProblem, rate: Expression, modes: Modes | None = None) -> Plan:
        """The plan for a long-run mean: by regenerative cycles, by legs between several modes, or by batch means."""
        modes = modes or self._modes_in_the_long_run(base, rate)
        base = replace(base, scouting=modes.problem.scouting)
        has_one_mode = len(modes.found) <= 1 and not modes.can_get_stuck
        if not modes.is_resolved or (has_one_mode and not modes.regeneration_states):
            endless = modes.problem if modes.regeneration_states else modes.runs[0]
            return with_doubt(BatchMeans(base, endless, rate, self._single, self._spend), modes)
        if has_one_mode:
            return self._cycles(base, rate, modes)
        columns = {Way.RARE: (REWARD,), Way.COMMON: (TIME,), Way.STUCK: (END,), Way.STUCK_RARE: (PAYOFF,)}
        return self._renewal(modes, columns, forever=None)

    def _cycles(self, base: ModelProblem, rate: Expression, modes: Modes) -> Plan:
        """The plan by cycles from the one regeneration state. If a cycle never ends, it turns to batch means."""
        cycle = modes.runs[-1].recast(rules=modes.problem.rules._replace(may_be_cut=False), form=Form.RATIO)
        by_cycles = with_frontier_check(self._single(cycle), modes, self._monitor)

        def plan(target: Target, context: Context) -> Estimate:
            try:
                return context.keep(context.attempt(partial(by_cycles, target, context)))
            except WalkFailed:
                context.monitor.note("a run never came back, so the model does not regenerate")
                # This fallback depends on the seed, so it is not shared.
                return BatchMeans(base, modes.problem, rate, self._single, context.spend)(target, context)

        return with_doubt(plan, modes)

    # Rewards

    def _reward(self, reward: Reward, goal: Expression, place: Place) -> Plan:
        model = self._model
        rate = reward_rate(reward.rewards, model, place)
        base = replace(self._bases.aimed_at(goal, [rate]), even_gains=False)
        match reward:
            case LongRunReward():
                return self._long_run(base, rate)
            case RewardUntil():
                return self._reward_until(base, rate, goal)
            case RewardUpTo(_, time):
                require_end(time, place)
                rules = rules_for(model, Window(0, time))._replace(middle=time)
                return self._single(replace(base, rules=rules, rare_rate=rate))
            case RewardAt(rewards, time):
                rules = rules_for(model, Window(time, time))
                return self._single(replace(base, rules=rules, terminal_reward=state_reward(rewards, place)))
        raise AssertionError("a monitor takes the place of an LTL formula")

    def _reward_until(self, base: ModelProblem, rate: Expression, goal: Expression) -> Plan:
        """The plan for the mean reward up to the goal. That is infinite if any run gets stuck before."""
        if base.holds_at_start(goal):
            return known(0.0)
        whole = replace(base, stop=goal, rare_rate=rate, rules=base.rules._replace(limit=_LONGEST_CYCLE))
        if base.features and self._may_regenerate:
            estimated = self._up_to_goal(base, whole, rate, goal)
        else:
            estimated = self._single(whole)

        def plan(target: Target, context: Context) -> Estimate:
            try:
                return context.keep(context.attempt(partial(estimated, target, context)))
            except WalkFailed as failure:
                if failure.fault is not Fault.OVERLONG:
                    return Estimate(math.inf)
                message = f"a run took {_LONGEST_CYCLE:,} steps without ending, so the reward may be infinite"
                raise PropertyError(message, goal.place) from None

        return plan

    def _up_to_goal(self, base: ModelProblem, whole: ModelProblem, rate: Expression, goal: Expression) -> Plan:
        """The plan for a reward, which cuts the `whole` runs into cycles or legs if they are long."""
        try:
            returns = self._returns(replace(whole, rules=base.rules))
        except WalkFailed:
            return known(math.inf)
        rules = whole.rules._replace(may_be_cut=True)
        runs = replace(base, rules=rules, terminal_reward=operation("?", goal, 1, 0), common_rate=rate)
        modes = self._modes(runs, returns)
        if modes.can_get_stuck:  # one state with no way out proves the value
            return known(math.inf)
        if modes.is_resolved and returns.all_ended and not modes.found:
            return with_doubt(self._single(whole), modes)
        if modes.is_resolved and modes.found and not modes.is_roaming:
            return self._reward_by_modes(modes, whole)

        unending = "runs neither reach the goal soon nor keep returning to any state"
        if not base.can_learn:
            raise PropertyError(f"{unending}, so this cannot be estimated without a chain", goal.place)
        if not self._settings.allows_particles:
            raise PropertyError(f"{unending}, so this needs the strategy and the method 'auto'", goal.place)
        return with_doubt(first_failure_plan(whole, goal, self._single, self._spend), modes)

    def _reward_by_modes(self, modes: Modes, whole: ModelProblem) -> Plan:
        """The plan by legs or, with just one kind of cycle, by its reward over its chance of reaching the goal."""
        from_origin = modes.runs[0]
        if modes.is_one_cycle:
            may_reach_goal = not modes.is_sketched or from_origin.sketch(self._monitor).terminal_reward.any()
            if may_reach_goal:
                cycle = from_origin.recast(rules=whole.rules, form=Form.INVERSE, even_gains=True)
                return with_doubt(self._single(cycle), modes)
        return self._renewal(modes, {Way.HIT: (END,), Way.COMMON: (PAYOFF,)}, forever=math.inf)
