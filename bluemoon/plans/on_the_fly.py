"""Plans that simulate the model itself. Where runs end or return, they learn from plain runs and from sketches."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import Place, PropertyError
from bluemoon.estimation.context import Context
from bluemoon.estimation.model_problem import ModelProblem, Scouting
from bluemoon.estimation.problem import Problem
from bluemoon.importance.compositional import Composer
from bluemoon.importance.surrogate import surrogate_importance
from bluemoon.model.breaches import Moment
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import operation, over_variables, reward_rate, state_reward
from bluemoon.model.expressions import Expression, literal, negation
from bluemoon.model.faults import Fault
from bluemoon.model.quantities import (
    LongRunReward,
    Next,
    Quantity,
    Reward,
    RewardAt,
    RewardUntil,
    RewardUpTo,
    Until,
    Window,
)
from bluemoon.model.questions import Question
from bluemoon.model.slicing import sliced, sliced_automaton
from bluemoon.options import Target
from bluemoon.plans.batch_means import BatchMeans
from bluemoon.plans.fates import usual_regeneration_state
from bluemoon.plans.first_failure import first_failure_plan
from bluemoon.plans.model_legs import Aims, ModelLegs
from bluemoon.plans.modes import Modes, slow_state
from bluemoon.plans.planner import LIKELY, Plan, Planner, Sample, flipped, goal_of, in_two_stages, known, require_end
from bluemoon.plans.renewal import END, PAYOFF, REWARD, TIME, Columns, Renewal, Way, no_way_known
from bluemoon.plans.warm_up import warm_up_for
from bluemoon.plans.windows import relaxation_time_of, steps_until, window_plan
from bluemoon.scouting.features import Features, features_of
from bluemoon.scouting.lumping import START, STUCK
from bluemoon.simulation.model_walker import NO_LIMIT, rules_for
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Estimate, Form

STEP_LIMIT = 100_000  # ends a run that can reach neither goal nor stop within some 5 ms; the interval allows for it
_LONGEST_CYCLE = 10_000_000  # about a second, at which the hundreds of cycles that an estimate needs are out of reach
_HARMLESS = 0.01  # of the answer, for runs that may never get to a regeneration state


class ModelPlanner(Planner):
    def __init__(
        self,
        model: CheckedModel,
        compiled: Callable[[], SuccessorFunction],
        question: Question,
        sample: Sample,
        context: Context,
    ) -> None:
        layout = Layout(model.variables)
        starts = initial_states(model, layout, context.monitor, question.origin)
        super().__init__(model, question, len(starts), sample, context)
        self._ifun = context.ifun
        self._compiled = compiled
        self._origin = starts[0]
        self._start = layout.numbers(starts[0])

    def _plan(self, quantity: Quantity, place: Place) -> Plan:
        model = self._model
        goal = over_variables(goal_of(quantity, place), model)
        if isinstance(quantity, Reward):
            return self._reward(quantity, goal, place)
        if isinstance(quantity, Until):
            path = replace(quantity, safe=over_variables(quantity.safe, model), goal=goal)
            return self._until(
                replace(self._base(goal, [path.safe], path.safe), form=Form.PROBABILITY, ceiling=1), path
            )
        if isinstance(quantity, Next):
            base = replace(self._base(goal, None), form=Form.PROBABILITY, ceiling=1)
            rules = base.rules._replace(may_be_cut=True, one_step=True)
            return self._single(replace(base, rules=rules, stop=True, terminal_reward=operation("?", goal, 1, 0)))
        base = replace(self._base(goal, []), ceiling=1)
        rate = operation("?", goal, 1.0, 0.0)
        if quantity.window:
            return self._window(base, rate, quantity.window)
        return self._long_run(base, rate)

    def _window(self, base: ModelProblem, rate: Expression, window: Window) -> Plan:
        rules = rules_for(self._model, window)._replace(middle=window.end)
        monitor = self._monitor
        direct = replace(base, rules=rules, rare_rate=operation("/", rate, window.end - window.start))
        if not base.features:
            return self._single(direct)
        endless = replace(base, rules=base.rules._replace(may_be_cut=True), rare_rate=rate, common_rate=1)
        sketch = endless.sketch(monitor)
        steps = steps_until(window.end, sketch.chain, START, monitor)

        modes = cache(lambda: self._modes_in_the_long_run(base, rate))

        def relaxation_time() -> float:
            sojourns = sketch.common + sketch.chain.mask_of(STUCK) * sketch.longest_sojourn
            time = relaxation_time_of(sketch.chain, START, sketch.terminal, sketch.rare, sojourns, monitor)
            try:
                if isinstance(base.function, Clockwork) and not self._first_regeneration_state(base)[0]:
                    timed = replace(base, rules=rules_for(self._model, Window()))
                    warm_up = warm_up_for(base.function, timed.compiled, rate, self._spend)
                    if warm_up.slipping:
                        return math.inf
                    return max(time, warm_up.time)
            except WalkFailed:
                return math.inf
            # The sketch knows nothing of remote modes, which may rule the long run and yet not the window.
            if time < window.end and (modes().are_remote or modes().doubt):
                return math.inf
            return time

        return window_plan(
            window,
            steps,
            relaxation_time,
            self._single(replace(direct, steps_per_run=steps)),
            lambda: self._long_run(base, rate, modes()),
        )

    def _reward(self, reward: Reward, goal: Expression, place: Place) -> Plan:
        model = self._model
        rate = reward_rate(reward.rewards, self._model, place)
        base = replace(self._base(goal, [rate]), even_gains=False)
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

    def _base(
        self, goal: Expression, formulas: list[Expression] | None, safe: Expression | None = None
    ) -> ModelProblem:
        """What a quantity's problems share. Given the `formulas` that they read, other variables are left out."""
        model = self._model
        strategy = self._settings.strategy
        start = self._start
        origin = self._origin
        may_be_replaced = model.automaton and strategy == "auto"
        if may_be_replaced:
            surrogate = surrogate_importance(model, goal, safe, self._monitor)
        else:
            surrogate = None
        importance = surrogate or self._ifun or literal(0, goal.place)
        if strategy in ("auto", "comp") and not surrogate:
            importance = self._composed(goal, start)
        may_slice = self._may_regenerate and formulas is not None
        read = [goal, *(formulas or []), *([] if surrogate else [importance])]
        features = None
        function: SuccessorFunction | Clockwork
        if model.automaton:
            function = Clockwork(sliced_automaton(model, read) if may_slice else model, start, self._monitor)
            origin = function.start
            if may_slice:
                level, others, fewer, leading, *_ = features_of(
                    function.encoding.rated, function.layout.numbers(origin), goal, formulas or [], self._monitor
                )
                ages = function.encoding.ages()
                features = Features(level, [*ages, *others], fewer and [*ages, *fewer], leading and leading + len(ages))
        else:
            less = sliced(model, read) if may_slice else model
            if less is model:
                function = self._compiled()
            else:
                function = SuccessorFunction(less, Layout(less.variables))
            if self._may_regenerate or isinstance(self._question.quantity, Reward):  # -sim checks rewards by a sketch
                features = features_of(function.model, start, goal, formulas or [], self._monitor)
        automatic = ("sweeps" if surrogate else "comp",)
        return ModelProblem(
            function=function,
            origin=origin,
            importance=importance,
            rules=rules_for(model),
            form=Form.SUM,
            automatic=automatic,
            features=features,
            goal=goal,
            scouting=Scouting.BRIEF if self._settings.allows_particles and not model.automaton else Scouting.THOROUGH,
        )

    def _single(self, problem: Problem) -> Plan:
        assert isinstance(problem, ModelProblem)
        automaton = problem.function.model.automaton
        if automaton and automaton.clashes:
            watched = problem.recast(watch_order=True)
        else:
            watched = problem

        def plan(target: Target, context: Context) -> Estimate:
            before = len(context.samplings)
            if watched.gains_nothing(context):
                return Estimate(0.0)
            try:
                try:
                    return self._sample(watched, target, context)
                except WalkFailed as failure:
                    if failure.fault is not Fault.ORDER:
                        raise
                    context.monitor.warn(
                        str(
                            Moment(
                                problem.function.model, problem.function.layout.numbers(failure.state)
                            ).order_warning()
                        )
                    )
                    del context.samplings[before:]
                    return self._sample(watched.recast(watch_order=False), target, context)
            except WalkFailed as failure:
                problem.explain(failure)

        return plan

    def _spend(self, steps: int) -> None:
        self._steps += steps
        self._monitor.tick("plain runs")

    def _until(self, base: ModelProblem, path: Until) -> Plan:
        safe = path.safe
        goal = path.goal
        window = path.window
        reached = window.start == 0 and base.holds_at_start(goal)
        if reached or not base.holds_at_start(safe) or not window.end:
            return known(reached != path.negated)
        # Plain sampling has a limit of its own, and a deadline ends every run.
        endless = window.end == math.inf and self._may_regenerate
        steplimit = self._settings.steplimit
        limit = steplimit or (STEP_LIMIT if endless else NO_LIMIT)
        rules = rules_for(self._model, None if window.unbounded else window)._replace(limit=limit, may_be_cut=True)
        problem = replace(base, rules=rules, goal=goal, stop=negation(safe), terminal_reward=operation("?", goal, 1, 0))
        may_use_regeneration_states = problem.features and not steplimit and self._settings.strategy != "nosplit"
        if may_use_regeneration_states and window.unbounded:
            modes = self._modes(problem, [])
            plan = self._between_modes(modes, path)
            if plan:
                return plan
            problem = modes.problem if modes.found else modes.runs[0]  # which has been scouted
            whole_runs = self._single(problem)
            return _doubted(flipped(whole_runs, self._wants_both_sides) if path.negated else whole_runs, modes)
        elif may_use_regeneration_states and window.end == math.inf and self._has_slow_state(problem):
            plan = self._by_way_of_regeneration_states(base, problem, path)
            if path.negated:
                return flipped(plan, self._wants_both_sides)
            return plan
        if path.negated:
            return self._opposite(problem, path, lambda part: self._until(base, part))
        return self._single(problem)

    def _modes(self, problem: ModelProblem, regeneration_states: list[np.ndarray]) -> Modes:
        return Modes(problem, regeneration_states, self._spend, self._monitor)

    def _between_modes(self, modes: Modes, path: Until) -> Plan | None:
        """The plan for a path without a deadline, unless whole runs will do."""
        is_rare_opposite = False
        if modes.has_sketch(modes.runs[0]) and not modes.is_roaming:
            approximation = modes.runs[0].approximated(self._monitor)
            if modes.settle_anywhere and not approximation.sees_gain:
                return lambda target, context: no_way_known(1, context)  # every run would be cut off
            is_rare_opposite = path.negated and approximation.value >= LIKELY
        if not (modes.is_resolved and (modes.found or is_rare_opposite)):
            return None
        won, lost = ((END,), (END, PAYOFF)) if path.negated else ((END, PAYOFF), (END,))
        return self._renewal(modes, {Way.HIT: won, Way.MISS: lost, Way.STUCK: lost}, float(path.negated))

    def _has_slow_state(self, problem: ModelProblem) -> bool:
        return problem.is_quick_to_approximate(self._monitor) and slow_state(problem, self._monitor) is not None

    def _by_way_of_regeneration_states(self, base: ModelProblem, problem: ModelProblem, path: Until) -> Plan:
        """Once the window is open, a run ends at a regeneration state, with the chance of the goal from there."""
        problem = replace(problem, scouting=Scouting.THOROUGH)
        roaming = replace(problem, rules=rules_for(self._model)._replace(may_be_cut=True), terminal_reward=0)
        modes = self._modes(replace(roaming, goal=None), [])
        onwards = [
            self._until(replace(base, origin=regeneration_state), Until(path.safe, path.goal, Window()))
            for regeneration_state in modes.regeneration_states
        ]
        assert problem.features
        tests = [modes.is_in(mode) for mode in modes.found if not mode.core]
        features = problem.features._replace(others=tests + problem.features.others, fewer=None)

        def mixture(values: list[float], context: Context) -> Plan:
            _, stop, terminal_reward, *_ = problem.expressions
            for test, value in zip(tests, values, strict=True):
                terminal_reward = operation("?", test, value, terminal_reward)
                stop = stop if value else operation("|", test, stop)
            return self._single(
                replace(problem, terminal_reward=terminal_reward, stop=stop, features=features, even_gains=False)
            )

        return in_two_stages(onwards, mixture, 1)

    def _renewal(self, modes: Modes, columns: Columns, forever: float | None) -> Plan:
        modes.stop_at_every_mode()
        legs = ModelLegs(modes, Aims(self._aimed, self._aimed_alone), self._single, self._spend, self._monitor)
        plan = Renewal(legs, columns, forever, modes.problem.ceiling)
        modes.doubt = modes.doubt or legs.doubt()
        return self._checked(plan, modes)

    def _aimed(self, problem: ModelProblem, goal: Expression) -> ModelProblem:
        """Splitting towards a mode needs an importance function of its own, if the user insists on splitting."""
        settings = self._settings
        function = problem.function
        if settings.leaves_method_open or settings.method == "weighted" or settings.strategy == "nosplit":
            return problem
        if isinstance(function, Clockwork):
            model = function.encoding.rated
        else:
            model = function.model
        composer = Composer(model, function.layout.numbers(problem.origin), self._monitor)
        return replace(problem, importance=composer.importance(goal, None, None))

    def _aimed_alone(self, problem: ModelProblem, goal: Expression) -> ModelProblem:
        """With features of its own, for a sketch that goes all the way to this goal."""
        start = problem.layout.numbers(problem.origin)
        features = features_of(problem.model, start, goal, [], self._monitor)
        return replace(self._aimed(problem, goal), features=features)

    def _checked(self, plan: Plan, modes: Modes) -> Plan:
        """The runs from the start may need no sample, and yet they must get to a mode."""
        sketches = [run.sketch(self._monitor) for run in modes.runs if modes.has_sketch(run)]
        if modes.has_sketch(modes.runs[0]):
            chance = sketches[0].frontier_chance(self._monitor)
        else:
            chance = 0.0

        def checked(target: Target, context: Context) -> Estimate:
            for sketch in sketches:
                context.charge_once(sketch, sketch.steps)
            estimate = plan(target, context)
            if estimate.ceiling < math.inf:
                most = estimate.ceiling
            else:
                most = estimate.value / _HARMLESS
            if not estimate.trusted or not chance * most > _HARMLESS * estimate.value:
                return estimate
            context.monitor.warn(f"{sketches[0].border}, so the estimate may be far off")
            return replace(estimate, trusted=False, missed=(estimate.missed[0], estimate.missed[1] + chance * most))

        return _doubted(checked, modes)

    def _first_regeneration_state(self, roaming: ModelProblem) -> tuple[list[np.ndarray], bool]:
        """The state that plain runs keep returning to, if any; and whether they all ended."""
        try:
            regeneration_state, finished = usual_regeneration_state(
                roaming.compiled, roaming.scouting is Scouting.BRIEF, self._spend
            )
        except WalkFailed as failure:
            if failure.fault is not Fault.ABSORBED:
                roaming.explain(failure)
            raise
        return [] if regeneration_state is None else [regeneration_state], finished

    def _modes_in_the_long_run(self, base: ModelProblem, rate: Expression) -> Modes:
        rules = base.rules._replace(limit=_LONGEST_CYCLE, may_be_cut=True)
        try:
            regeneration_states, _ = self._first_regeneration_state(base)
        except WalkFailed:
            regeneration_states = []
        return self._modes(replace(base, rules=rules, rare_rate=rate, common_rate=1), regeneration_states)

    def _long_run(self, base: ModelProblem, rate: Expression, modes: Modes | None = None) -> Plan:
        modes = modes or self._modes_in_the_long_run(base, rate)
        base = replace(base, scouting=modes.problem.scouting)
        endless = modes.problem
        has_one_mode = len(modes.found) <= 1 and not modes.can_get_stuck
        if not modes.is_resolved or (has_one_mode and not modes.regeneration_states):
            batches = BatchMeans(
                base, endless if modes.regeneration_states else modes.runs[0], rate, self._single, self._spend
            )
            return _doubted(batches, modes)
        if not has_one_mode:
            columns = {Way.RARE: (REWARD,), Way.COMMON: (TIME,), Way.STUCK: (END,), Way.STUCK_RARE: (PAYOFF,)}
            return self._renewal(modes, columns, None)
        cycle = modes.runs[-1].recast(rules=endless.rules._replace(may_be_cut=False), form=Form.RATIO)
        cycles = self._checked(self._single(cycle), modes)

        def plan(target: Target, context: Context) -> Estimate:
            before = len(context.samplings)
            try:
                return cycles(target, context)
            except WalkFailed:
                context.monitor.note("a run never came back, so the model does not regenerate")
                del context.samplings[before:]
                # This fallback depends on the seed, so it is not shared.
                return _doubted(BatchMeans(base, endless, rate, self._single, context.spend), modes)(target, context)

        return plan

    def _reward_until(self, base: ModelProblem, rate: Expression, goal: Expression) -> Plan:
        if base.holds_at_start(goal):
            return known(0.0)
        whole = replace(base, stop=goal, rare_rate=rate, rules=base.rules._replace(limit=_LONGEST_CYCLE))
        if base.features and self._may_regenerate:
            estimated = self._up_to_goal(base, whole, rate, goal)
        else:
            estimated = self._single(whole)

        def plan(target: Target, context: Context) -> Estimate:
            try:
                return estimated(target, context)
            except WalkFailed as failure:
                if failure.fault is Fault.OVERLONG:
                    message = f"a run took {_LONGEST_CYCLE:,} steps without ending, so the reward may be infinite"
                    raise PropertyError(message, goal.place) from None
                context.samplings.clear()
                return Estimate(math.inf)

        return plan

    def _up_to_goal(self, base: ModelProblem, whole: ModelProblem, rate: Expression, goal: Expression) -> Plan:
        """The plan for a reward, which cuts the `whole` runs short if they are long."""
        try:
            regeneration_states, finished = self._first_regeneration_state(replace(whole, rules=base.rules))
        except WalkFailed:
            return known(math.inf)
        rules = whole.rules._replace(may_be_cut=True)
        runs = replace(base, rules=rules, terminal_reward=operation("?", goal, 1, 0), common_rate=rate)
        modes = self._modes(runs, regeneration_states)
        first = modes.runs[0]
        if modes.can_get_stuck:  # one state with no way out proves the value
            return known(math.inf)
        if modes.is_resolved and finished and not modes.found:
            return _doubted(self._single(whole), modes)
        if modes.is_resolved and modes.found and not modes.is_roaming:
            if modes.is_one_cycle and (not modes.is_sketched or first.sketch(self._monitor).terminal_reward.any()):
                cycle = first.recast(rules=whole.rules, form=Form.INVERSE, even_gains=True)
                return _doubted(self._single(cycle), modes)
            return self._renewal(modes, {Way.HIT: (END,), Way.COMMON: (PAYOFF,)}, math.inf)
        unending = "runs neither reach the goal soon nor keep returning to any state"
        if not base.can_learn:
            raise PropertyError(f"{unending}, so this cannot be estimated without a chain", goal.place)
        if not self._settings.allows_particles:
            raise PropertyError(f"{unending}, so this needs the strategy and the method 'auto'", goal.place)
        return _doubted(first_failure_plan(whole, goal, self._single, self._spend), modes)


def _doubted(plan: Plan, modes: Modes) -> Plan:
    """A mode that is left out could change the answer by any amount."""

    def doubted(target: Target, context: Context) -> Estimate:
        estimate = plan(target, context)
        if not estimate.seen:
            return estimate
        context.monitor.warn(f"{modes.doubt}, so the estimate may be far off")
        return replace(estimate, trusted=False, missed=(estimate.value, math.inf))

    return doubted if modes.doubt else plan
