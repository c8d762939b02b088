"""A long-run mean where no state is a fresh start. Each batch is a run of its own, with its own warm-up."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.chains.excursion import Excursion
from bluemoon.chains.walks import busiest_state
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.estimation.context import Context
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.estimation.setup import Sampling, Setup
from bluemoon.importance.gain_table import GainTable
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Window
from bluemoon.numerical.solution import SCALE
from bluemoon.options import Target
from bluemoon.plans.planner import Plan
from bluemoon.plans.settling import Spend, batch_length, observed
from bluemoon.plans.warm_up import WarmUp, warm_up_for
from bluemoon.scouting.lumping import START, STUCK
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Estimate, estimate_of, quantile
from bluemoon.statistics.tally import Tally

_WARM_UP_LENGTHS = 12  # about 40 relaxation times, enough to climb to 1e-15
_LENGTHENINGS = 3  # of the warm-up; a model that still drifts after these is reported as not settling
_SIGNIFICANT = 3.3  # standard errors
_SURE = 0.9  # the confidence of a two-sided interval, which is 95% on the side that counts
_MOST_STEPS_PER_WARM_UP, _PATIENCE = 3e6, 1000  # some hundred samples then take minutes; or, given a timeout, days
_GLIMPSES = 32  # plain runs, for a rough value where no number of them could be trusted
_HARMLESS = 1 / 20  # of the interval's width
_HARMLESS_SHARE = 0.01  # of the answer, which is that at the usual precision


def batch_means(
    base: ModelProblem, endless: ModelProblem, rate: Expression, single: Callable[[ModelProblem], Plan], spend: Spend
) -> Plan:
    """The halves of the batches must agree, and no mode that matters may outlast the warm-up.

    The runs of `endless` gain the rate and the time, and never end.
    """
    model, warm_up = base.function.model, WarmUp()
    roaming = replace(base, rules=rules_for(model, Window()))
    try:
        length, settled, pace = batch_length(roaming.compiled, base.function.layout, observed(model, rate), spend)
        if isinstance(base.function, Clockwork):
            warm_up = warm_up_for(base.function, roaming.compiled, rate, spend)
    except WalkFailed as failure:
        roaming.explain(failure)
    batches: dict[float, ModelProblem] = {}

    def batch(third: float) -> ModelProblem:
        rules = rules_for(model, Window(third, 3 * third))._replace(middle=2 * third)
        share = operation("/", rate, 2 * third)
        problem = replace(base, rules=rules, rare_rate=share, steps_per_run=3 * third * pace, is_steady=True)
        return batches.setdefault(third, problem)

    def plan(target: Target, context: Context) -> Estimate:
        def distrusted(third: float, warning: str) -> Estimate:
            context.monitor.warn(warning)
            del context.samplings[parts:]
            return replace(_glimpse(batch(third), context), trusted=False)

        third, parts = max(_WARM_UP_LENGTHS * length, warm_up.time), len(context.samplings)
        third = math.ceil(third / warm_up.period) * warm_up.period if warm_up.period else third
        longest = _MOST_STEPS_PER_WARM_UP * (_PATIENCE if context.patient else 1) / (pace or 1e-300)
        if warm_up.time > longest:
            return distrusted(
                2 * length,
                f"{warm_up.cause} needs a warm-up of {warm_up.time:.2g}, which is about"
                f" {warm_up.time * pace:.0e} steps for each sample,"
                f" so this is only the mean up to the time {6 * length:.3g}",
            )
        if warm_up.slipping:
            return distrusted(
                third,
                f"the clock '{warm_up.slipping}' keeps in step with others until some rare event restarts it, and in"
                " the long run it has slipped; no run gets that far,"
                f" so this is only the mean up to the time {3 * third:.3g}",
            )
        if not settled and not warm_up.time > _WARM_UP_LENGTHS * length:
            return distrusted(2 * length, _unsettled(2 * length))
        while mode := _lasting_mode(endless, third, context):
            if 4 * third > longest:
                return distrusted(2 * length, f"{mode}, so this is only the mean up to the time {6 * length:.3g}")
            third *= 4
        for _ in range(_LENGTHENINGS):
            context.monitor.note(f"batch means: a warm-up of {third:.4g}, then a batch of {2 * third:.4g}")
            for narrowing in (1, 2):  # more samples may settle what the first leave open
                del context.samplings[parts:]
                estimate = single(batch(third))(target.share(1 / narrowing**2), context)
                if not estimate.trusted or len(context.samplings) == parts:
                    return estimate
                if (agreement := _halves_agree(estimate, target, context)) is not None:
                    break
            if agreement:
                return estimate
            third *= 4
        context.monitor.warn(_unsettled(third / 4))
        return replace(estimate, trusted=False)

    return plan


def _unsettled(third: float) -> str:
    return (
        f"the model shows no sign of a steady state by the time {3 * third:.3g}, so this is only the mean up to then;"
        " it may be unstable, or change its behaviour very slowly"
    )


def _lasting_mode(endless: ModelProblem, warm_up: float, context: Context) -> str:
    """A warning, if states from which the usual ones are further than the warm-up hold more than a harmless share.

    The start is always such a state.
    """
    if not endless.features:
        return ""
    sketch, monitor = endless.sketch(context.monitor), context.monitor
    context.charge_once(sketch, sketch.steps)
    chain = sketch.chain
    usual, _ = busiest_state(chain.jumps, START, monitor)
    if sketch.terminal[usual]:  # runs are soon stuck, which the warm-up has seen
        return ""
    stuck = chain.mask_of(STUCK) * sketch.longest_stay
    cycle = Excursion.of(chain, usual, sketch.terminal | chain.mask_of(usual), sketch.rare, sketch.common + stuck)
    gains = GainTable(cycle, cycle.gains[:, 0], True, monitor)
    times = GainTable(cycle, cycle.gains[:, 1], True, monitor)
    # Going by the return to one cell, even the usual states are a few mean cycles away.
    brief = np.median((times.entering[0] / SCALE * times.unit)[chain.jumps[[usual]].indices])
    slow = (times.entering[0] / SCALE * times.unit > warm_up + 4 * min(brief, warm_up)) & ~cycle.terminal
    slow[STUCK] = True
    for whole, column in zip((gains, times), cycle.gains.T, strict=True):
        if GainTable(cycle, column * slow, True, monitor).value > _HARMLESS_SHARE * whole.value:
            state = int(np.argmax(times.entering[0] * slow * ~cycle.terminal))
            where = (
                f"around {cycle.describe(state)}" if slow[state] and state != STUCK else "in a state with no way out"
            )
            return f"runs can stay {where} for much longer than any warm-up that can be afforded"
    arrival = Excursion.of(chain, START, sketch.terminal | chain.mask_of(usual), sketch.common)
    if usual != START and GainTable(arrival, arrival.gains[:, 0], True, monitor).value > warm_up + 4 * brief:
        return f"runs take longer to settle around {cycle.describe(usual)} than any warm-up that can be afforded"
    return ""


def _glimpse(problem: ModelProblem, context: Context) -> Estimate:
    """A few plain runs, where no number of them could be trusted."""
    sampler = Sampler(problem.compiled, NO_SPLITTING)
    try:
        tally = sampler.batch((context.seed, "glimpse"), _GLIMPSES, math.inf, context.spend).tally or Tally()
    except WalkFailed as failure:
        problem.explain(failure)
    context.samplings.append(Sampling(Setup("nosplit", sampler, problem.compiled), problem, tally))
    return estimate_of(tally, problem.form, problem.ceiling)


def _halves_agree(estimate: Estimate, target: Target, context: Context) -> bool | None:
    """True if the later half is shown to lie within the interval's width of the whole, and None if nothing is shown."""
    tally = context.samplings[-1].tally
    early, late = tally.means / tally.means.sum()
    gap, error = abs(early - late), math.sqrt(tally.spread(early, -late))
    width = target.allowed_width(estimate.value) / estimate.value
    if gap > max(_SIGNIFICANT * error, _HARMLESS * width):
        return False
    return True if gap + quantile(_SURE) * error <= width else None
