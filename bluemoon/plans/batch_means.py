"""A long-run mean where no state is a fresh start. Each batch is a run of its own, with its own warm-up."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.chains.first_passage import FirstPassage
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
from bluemoon.plans.settling import Spend, forgetting_of, observed
from bluemoon.plans.warm_up import WarmUp, warm_up_for
from bluemoon.scouting.lumping import START, STUCK
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.halves import Halves, compare_halves
from bluemoon.statistics.intervals import Estimate, estimate_of
from bluemoon.statistics.tally import Tally

_WARM_UP_LENGTHS = 12  # about 40 relaxation times, enough to climb to 1e-15
_LENGTHENINGS = 3  # of the warm-up; a model that still drifts after these is reported as not settling
_MOST_STEPS_PER_WARM_UP, _PATIENCE = 3e6, 1000  # some hundred samples then take minutes; or, given a timeout, days
_GLIMPSES = 32  # plain runs, for a rough value where no number of them could be trusted
_HARMLESS_SHARE = 0.01  # of the answer, which is that at the usual precision


class Settled(NamedTuple):
    estimate: Estimate
    warm_up: float


class _Unsettled(Exception):
    """No run that can be afforded gets to the long run. A `warm_up` of this length gives a glimpse of it."""

    def __init__(self, warning: str, warm_up: float) -> None:
        super().__init__(warning)
        self.warning = warning
        self.warm_up = warm_up


class BatchMeans:
    """A plan for the long-run mean of a `rate` or, if it `counts_entries`, for how often that formula comes true.

    The halves of the batches must agree, and no mode that matters may outlast the warm-up. Modes are looked for in the
    sketch of `endless`, whose runs gain the rate and the time.
    """

    def __init__(
        self,
        base: ModelProblem,
        endless: ModelProblem | None,
        rate: Expression,
        single: Callable[[ModelProblem], Plan],
        spend: Spend,
        counts_entries: bool = False,
    ) -> None:
        self._base = base
        self._endless = endless
        self._rate = rate
        self._single = single
        self._counts_entries = counts_entries
        self._batches: dict[float, ModelProblem] = {}
        self._clocks = WarmUp()
        roaming = replace(base, rules=rules_for(base.model, Window()))
        try:
            self._forgetting = forgetting_of(roaming.compiled, base.layout, observed(base.model, rate), spend)
            if isinstance(base.function, Clockwork):
                self._clocks = warm_up_for(base.function, roaming.compiled, rate, spend)
        except WalkFailed as failure:
            roaming.explain(failure)

    def __call__(self, target: Target, context: Context) -> Estimate:
        return self.settled(target, context).estimate

    def settled(self, target: Target, context: Context) -> Settled:
        earlier = len(context.samplings)
        try:
            return self._lengthened(self._first_warm_up(context), target, context)
        except _Unsettled as reason:
            context.monitor.warn(reason.warning)
            del context.samplings[earlier:]
            glimpse = _glimpse(self._batch(reason.warm_up), context)
            return Settled(replace(glimpse, trusted=False), reason.warm_up)

    def _batch(self, warm_up: float) -> ModelProblem:
        """A run gains for twice as long as it warms up."""
        if warm_up not in self._batches:
            base = self._base
            problem = replace(
                base,
                rules=rules_for(base.model, Window(warm_up, 3 * warm_up))._replace(middle=2 * warm_up),
                steps_per_run=3 * warm_up * self._forgetting.steps_per_time,
                is_steady=self._counts_entries or not self._forgetting.can_end,
            )
            if self._counts_entries:
                problem = replace(
                    problem, rare_rate=0, terminal_reward=operation("?", self._rate, 1 / (2 * warm_up), 0.0)
                )
            else:
                problem = replace(problem, rare_rate=operation("/", self._rate, 2 * warm_up))
            self._batches[warm_up] = problem
        return self._batches[warm_up]

    def _first_warm_up(self, context: Context) -> float:
        """The shortest that the plain runs, the clocks and the sketch allow."""
        clocks = self._clocks
        length, settle, steps_per_time, _ = self._forgetting
        warm_up = max(_WARM_UP_LENGTHS * length, clocks.time)
        if clocks.period:
            warm_up = math.ceil(warm_up / clocks.period) * clocks.period
        longest = _MOST_STEPS_PER_WARM_UP * (_PATIENCE if context.patient else 1) / (steps_per_time or 1e-300)
        only_early = f"so this is only the mean up to the time {6 * length:.3g}"
        if clocks.time > longest:
            need = f"{clocks.cause} needs a warm-up of {clocks.time:.2g}"
            cost = f"which is about {clocks.time * steps_per_time:.0e} steps for each sample"
            raise _Unsettled(f"{need}, {cost}, {only_early}", 2 * length)
        if clocks.slipping:
            raise _Unsettled(
                f"the clock '{clocks.slipping}' keeps in step with others until some rare event restarts it, and in"
                " the long run it has slipped; no run gets that far,"
                f" so this is only the mean up to the time {3 * warm_up:.3g}",
                warm_up,
            )
        if not settle and clocks.time <= _WARM_UP_LENGTHS * length:
            raise _Unsettled(_unsettled(2 * length), 2 * length)
        while self._endless and (mode := _lasting_mode(self._endless, warm_up, context)):
            warm_up *= 4
            if warm_up > longest:
                raise _Unsettled(f"{mode}, {only_early}", 2 * length)
        return warm_up

    def _lengthened(self, warm_up: float, target: Target, context: Context) -> Settled:
        """The estimate with the first warm-up after which the halves agree."""
        for lengthening in range(_LENGTHENINGS):
            tried = warm_up * 4**lengthening
            context.monitor.note(f"batch means: a warm-up of {tried:.4g}, then a batch of {2 * tried:.4g}")
            earlier = len(context.samplings)
            estimate, is_final = self._tried(tried, target, context)
            if is_final:
                return Settled(estimate, tried)
            if lengthening + 1 < _LENGTHENINGS:
                del context.samplings[earlier:]
        context.monitor.warn(_unsettled(tried))
        return Settled(replace(estimate, trusted=False), tried)

    def _tried(self, warm_up: float, target: Target, context: Context) -> tuple[Estimate, bool]:
        """An estimate, and whether a longer warm-up would be in vain."""
        earlier = len(context.samplings)
        try:
            estimate = self._single(self._batch(warm_up))(replace(target, compares_halves=True), context)
        except WalkFailed:
            if self._counts_entries:
                raise
            only_early = f"so this is only the mean up to the time {3 * warm_up:.3g}"
            raise _Unsettled(f"a few runs end in a state with no way out, {only_early}", warm_up) from None
        if not estimate.trusted or len(context.samplings) == earlier:
            return estimate, True
        width = target.allowed_width(estimate.value) / estimate.value
        return estimate, compare_halves(context.samplings[-1].tally, width) is Halves.AGREE


def _unsettled(third: float) -> str:
    return (
        f"the model shows no sign of a steady state by the time {3 * third:.3g}, so this is only the mean up to then;"
        " it may be unstable, or change its behaviour very slowly"
    )


def _lasting_mode(endless: ModelProblem, warm_up: float, context: Context) -> str:
    """A warning, if states from which the usual ones are further than the warm-up hold more than a harmless share.

    The start is always such a state.
    """
    if not endless.is_quick_to_approximate(context.monitor):
        return ""
    sketch = endless.sketch(context.monitor)
    monitor = context.monitor
    context.charge_once(sketch, sketch.steps)
    chain = sketch.chain
    usual, _ = busiest_state(chain.jumps, START, monitor)
    if sketch.terminal[usual]:  # runs are soon stuck, which the warm-up has seen
        return ""
    stuck = chain.mask_of(STUCK) * sketch.longest_sojourn
    cycle = FirstPassage.of(chain, usual, sketch.terminal | chain.mask_of(usual), sketch.rare, sketch.common + stuck)
    gains = GainTable(cycle, cycle.gains[:, 0], monitor)
    times = GainTable(cycle, cycle.gains[:, 1], monitor)
    # Going by the return to one cell, even the usual states are a few mean cycles away.
    brief = np.median((times.entering[0] / SCALE * times.unit)[chain.jumps[[usual]].indices])
    slow = (times.entering[0] / SCALE * times.unit > warm_up + 4 * min(brief, warm_up)) & ~cycle.terminal
    slow[STUCK] = True
    for whole, column in zip((gains, times), cycle.gains.T, strict=True):
        if GainTable(cycle, column * slow, monitor).value > _HARMLESS_SHARE * whole.value:
            state = int(np.argmax(times.entering[0] * slow * ~cycle.terminal))
            if slow[state] and state != STUCK:
                where = f"around {cycle.describe(state)}"
            else:
                where = "in a state with no way out"
            return f"runs can stay {where} for much longer than any warm-up that can be afforded"
    arrival = FirstPassage.of(chain, START, sketch.terminal | chain.mask_of(usual), sketch.common)
    if usual != START and GainTable(arrival, arrival.gains[:, 0], monitor).value > warm_up + 4 * brief:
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
