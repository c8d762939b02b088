"""Getting ready to sample with particles. The package `learning` is loaded only here, and only when it is needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from bluemoon.batches.sampler import Sampler
from bluemoon.estimation.context import Context
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.setup import Learning, Setup
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import Simulator
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.tally import Tally

if TYPE_CHECKING:
    from bluemoon.learning.branches import Learner, Learnt

_WARY_SHARE = 0.5  # of the work of learning, for samples to meet heavy ones. A quick estimate thus stays quick


def tune_particles(problem: Problem, context: Context, most_work: float = math.inf) -> Setup:
    """Learns a value function, and sets up particles under it.

    Learning ends before it has done much more than `most_work`, in steps on a chain.
    """
    learner = _learner(problem, context, by_branches=True)
    return _setup(problem, learner, partial(learner.learn, most_work), context)


def learnt_splitting(problem: Problem, context: Context) -> Simulator:
    """A simulator for RESTART or fixed effort, whose importance is a learnt value function."""
    learnt = _learner(problem, context, by_branches=False).learn(math.inf)
    return problem.splitting_by(learnt.simulator.main)


def _learner(problem: Problem, context: Context, *, by_branches: bool) -> Learner:
    from bluemoon.learning.branches import Learner, Workers

    with context.monitor.stage("importance"):
        workers = Workers(context.spend, context.monitor, context.settings.jobs)
        return Learner(problem.dynamics(by_branches, context.monitor), context.key_for("learning"), workers)


def _setup(
    problem: Problem, learner: Learner, learn: Callable[[], Learnt], context: Context, earlier: Learnt | None = None
) -> Setup:
    """Calls `learn`, and makes a setup of what that gives. The last pilots serve as the rehearsal.

    If this goes on from an `earlier` function, the setup says whether the new one is any different.
    """

    def resume(keys: Sequence[object], variance: float, most_work: float) -> Setup:
        learn_more = partial(learner.learn_from, keys, variance, most_work)
        return _setup(problem, learner, learn_more, context, earlier=learnt)

    with context.monitor.stage("importance"):
        try:
            learnt = learn()
        finally:  # so that there is something to report if the time is up
            context.rough_value = 0.0 if problem.form.is_ratio else learner.rough_value
        setup = Setup(
            strategy="learnt",
            sampler=Sampler(learnt.simulator, NO_SPLITTING),
            simulator=problem.showing(learnt.simulator.main),
            rehearsal=Tally.of(learnt.gains, len(learnt.gains)),
            steps_per_sample=learnt.steps_per_sample,
            variance=learnt.variance,
            learning=Learning(
                work=learnt.work,
                detours=learnt.detours,
                blind_spot=_blind_spot(problem, learnt, context),
                resume=resume,
                is_new=not (earlier and learnt.simulator.steers_like(earlier.simulator)),
            ),
        )
    # A function underrates the states that its few pilots never met, and populations that get there are heavy.
    return setup.wary_of_rare_trees(most_work=_WARY_SHARE * learnt.work)


def _blind_spot(problem: Problem, learnt: Learnt, context: Context) -> BlindSpot:
    """What sampling would miss: a route that the function underrates, or else part of the common gain.

    Particles aim only at the rare gain, and leave the common one to plain runs.
    """
    if learnt.doubt:
        state = problem.layout.describe_briefly(learnt.doubt.state)
        cause = f"the learnt importance function underrates a route through {state}"
        return BlindSpot(rare=learnt.doubt.share, cause=cause)
    if problem.form.is_ratio and problem.is_quick_to_approximate(context.monitor):
        approximation = problem.approximation(context)
        assert approximation
        return approximation.blind_spot_of_plain_runs(context.monitor)
    return BlindSpot()
