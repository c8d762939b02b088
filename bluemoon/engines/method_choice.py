"""Which method samples a problem. docs/architecture.md has this as a table."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bluemoon.batches.sampler import Sampler
from bluemoon.errors import PropertyError
from bluemoon.estimation.context import Context
from bluemoon.estimation.learning import tune_particles
from bluemoon.estimation.out_of_range import GoalTooRare
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.rivals import rehearsed_as_check
from bluemoon.estimation.setup import Setup
from bluemoon.estimation.tuning import PilotTooLong, tune_splitting, tune_weighted
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.statistics.blind_spots import Cause, MissedRoute
from bluemoon.statistics.intervals import USUAL_ERROR
from bluemoon.support.monitor import Remark

# Work is counted in steps on a chain, of which a core makes 1e8 a second. A queue of 100 places takes RESTART 6e7.
_AFFORDABLE_WORK = 1e8
_SPARE_WORK = _AFFORDABLE_WORK / 2  # for RESTART's pilots, which take 3e7 on that queue, and to see all routes
_DEAR_WORK = 1e9  # ten seconds. If importance sampling needs more, a longer pilot of RESTART is worth a try
_WORK_OF_LEARNING = 1.5e8  # about what learning a value function and sampling with it take together
_HOPELESS_LEARNING = 1e10  # a minute on two threads. Below it, learning more from the samples is the better bet
_HEAVY_TAILS = 3  # times the work that a rehearsal foresees, which trees under a poor sketch often take
_SPARE_SAMPLES = 4  # times the usual samples, which RESTART may also take to see all routes
_PLAIN_SAMPLES = 10_000  # which see all that is not rare. Plain runs are no method for anything else
_FEW_RUNS = 1000  # as many as a pilot takes, or any method at all if runs are long
# A transition is too rare for RESTART if it multiplies the value by more than both of these allow.
_MOST_WORK_PER_CROSSING = 2000  # since an estimate gets over it some ten thousand times
_RARITY_PER_STEP = 20  # of a long run, since importance sampling takes each of those at about that many times the cost
_MANY_VARIABLES = "many variables matter together"


class _Choice(NamedTuple):
    """A setup, and the `cause` that speaks against RESTART where that was the first choice."""

    setup: Setup
    cause: Cause = ""
    has_rare_transition: bool = False


class _Restart(NamedTuple):
    """The setup of RESTART, if its pilots got done; and the `objection` to it, if there is one."""

    setup: Setup | None
    objection: Cause = ""

    def if_cheaper_than(self, work: float) -> Setup | None:
        """The setup, if nothing speaks against it and it needs less than this work."""
        if self.setup and not self.objection and self.setup.work < work:
            return self.setup
        return None


def method_to_sample(problem: Problem, context: Context) -> Setup:
    """Sets up the method that the user asked for.

    The method `auto` is RESTART wherever that does well, and otherwise importance sampling or particles.
    """
    settings = context.settings
    may_learn = settings.allows_particles and problem.can_learn
    if may_learn and settings.wants_particles:
        return _particles_as_asked(problem, context)
    if settings.method == "weighted":
        return _weighted_as_asked(problem, context)
    if not settings.leaves_method_open:
        return tune_splitting(problem, context)

    # Each barrier doubles the routes. Particles can drop one and still look even, while a sketch steers towards all.
    if not may_learn or problem.has_barriers:
        choice = _by_approximation(problem, context, may_learn=False)
    elif _quickly_sees_gain(problem, context):
        choice = _by_approximation_unless_dear(problem, context)
    else:
        choice = _learnt_unless_doubtful(problem, context)
    if choice.cause and not context.has_weighted:
        if choice.setup.is_learnt:
            instead = "particles with a learnt importance function are used"
        else:
            instead = "importance sampling is used"
        context.monitor.warn(Remark(f"{choice.cause}, so {instead} instead of RESTART"))
    return choice.setup


def _particles_as_asked(problem: Problem, context: Context) -> Setup:
    """Particles, with importance sampling as a check where rare failures act through a rate and a sketch is quick."""
    learnt = tune_particles(problem, context)
    if problem.is_hard_to_learn and _quickly_sees_gain(problem, context):
        weighted = tune_weighted(problem, context, is_brief=True)
        return replace(learnt, rival=rehearsed_as_check(weighted, learnt, problem, context))
    return learnt


def _weighted_as_asked(problem: Problem, context: Context) -> Setup:
    strategy = context.settings.strategy
    if not problem.approximation(context):
        raise PropertyError("importance sampling cannot estimate X on an automaton's clocks; use the method 'auto'")
    if strategy != "auto":
        context.monitor.warn(f"importance sampling finds its own importance, so it does not use '{strategy}'")
    return tune_weighted(problem, context)


def _quickly_sees_gain(problem: Problem, context: Context) -> bool:
    """Whether approximate values are quick to get, and show a way to the goal."""
    if not problem.is_quick_to_approximate(context.monitor):
        return False
    approximation = problem.approximation(context)
    return bool(approximation and approximation.sees_gain)


def _by_approximation_unless_dear(problem: Problem, context: Context) -> _Choice:
    """Goes by the approximate values, and tries learning only if that promises to be dear."""
    approximated = _by_approximation(problem, context, may_learn=True)
    affordable = _DEAR_WORK if _is_learning_risky(problem, approximated) else _WORK_OF_LEARNING
    values = problem.approximated(context.monitor)
    if approximated.setup.work < affordable or values.is_dear or values.is_solved:
        return approximated
    learnt = tune_particles(problem, context, most_work=approximated.setup.work)
    return _better_of(learnt, approximated, problem, context)


def _is_learning_risky(problem: Problem, other: _Choice) -> bool:
    """Whether rare failures combine in many ways, some of which a learnt function could underrate."""
    return problem.is_hard_to_learn or other.has_rare_transition


def _has_untried_combinations(learnt: Setup) -> bool:
    """Whether there are several detours. Each has been tried alone, which does not show what they do together."""
    assert learnt.learning
    return learnt.learning.detours > 1


def _learnt_unless_doubtful(problem: Problem, context: Context) -> _Choice:
    """Learns a value function, and waits for approximate values only if that promises to be dear or blind."""
    learnt = tune_particles(problem, context)
    if learnt.work < _HOPELESS_LEARNING and not _has_untried_combinations(learnt):
        return _Choice(learnt, _MANY_VARIABLES)
    if learnt.work < math.inf and not problem.approximation(context):
        return _Choice(learnt, _MANY_VARIABLES)
    return _better_of(learnt, _by_approximation(problem, context, may_learn=False), problem, context)


def _better_of(learnt: Setup, other: _Choice, problem: Problem, context: Context) -> _Choice:
    """Particles if they are cheaper and miss nothing, and otherwise the other method."""
    assert learnt.learning
    # A rehearsal with a few heavy trees makes its method look cheaper than it is.
    is_cheaper = learnt.work < _HEAVY_TAILS * other.setup.work
    is_blind = learnt.learning.blind_spot.matters(USUAL_ERROR)
    if not is_cheaper or is_blind:
        return other
    rival = other.setup
    if _is_learning_risky(problem, other) or _has_untried_combinations(learnt):
        rival = rehearsed_as_check(rival, learnt, problem, context)
    if rival.has_found_more_than(learnt.rehearsal, problem.form):
        return other._replace(setup=rival)
    return _Choice(replace(learnt, rival=rival), _MANY_VARIABLES)


def _by_approximation(problem: Problem, context: Context, *, may_learn: bool) -> _Choice:
    """Chooses between RESTART and importance sampling. If it `may_learn` instead, it waits for no long pilot."""
    settings = context.settings
    approximation = problem.approximation(context)
    if approximation and approximation.underflows:
        raise GoalTooRare
    if not (approximation and approximation.sees_gain):
        return _Choice(tune_splitting(problem, context))
    is_told_how_to_split = settings.strategy != "auto" or settings.shapes_splitting
    if approximation.is_dear and not is_told_how_to_split:  # and so would be the checks that RESTART needs
        return _Choice(tune_weighted(problem, context), "the ways to the goal are long")

    step_cost = Sampler(problem.simulator("nosplit", context), NO_SPLITTING).step_cost
    most_rarity = max(_MOST_WORK_PER_CROSSING / step_cost, _RARITY_PER_STEP * problem.steps_per_run)
    rare_transition = approximation.rare_transition(most_rarity, context.monitor)
    if rare_transition:
        return _Choice(tune_weighted(problem, context, is_brief=may_learn), rare_transition, has_rare_transition=True)
    if is_told_how_to_split:  # whoever says so wants to see how that does
        return _Choice(tune_splitting(problem, context))
    inevitable_work = 0.0 if may_learn else _FEW_RUNS * problem.steps_per_run * step_cost
    return _by_rehearsals(problem, inevitable_work, context, may_learn=may_learn)


def _by_rehearsals(problem: Problem, inevitable_work: float, context: Context, *, may_learn: bool) -> _Choice:
    """RESTART if it is affordable beside the `inevitable_work` of any method, and otherwise the cheaper of the two."""
    restart = _tried_restart(problem, _SPARE_WORK + inevitable_work, context)
    affordable = restart.if_cheaper_than(_AFFORDABLE_WORK + inevitable_work)
    if affordable:
        return _Choice(affordable)
    weighted = tune_weighted(problem, context, is_brief=may_learn)
    is_worth_longer_pilot = weighted.work > _DEAR_WORK and not (restart.setup or may_learn)
    if is_worth_longer_pilot:
        restart = _tried_restart(problem, min(weighted.work / 4, _DEAR_WORK) + inevitable_work, context)
    cheaper = restart.if_cheaper_than(weighted.work)
    if cheaper:
        return _Choice(cheaper)
    return _Choice(weighted, restart.objection or "too few trees of RESTART would reach the goal")


def _tried_restart(problem: Problem, most_work: float, context: Context) -> _Restart:
    """Tunes RESTART within the `most_work`, and looks for a route that it would miss."""
    try:
        setup = tune_splitting(problem, context, most_work)
    except PilotTooLong:
        return _Restart(None, "the pilot of RESTART found no quick way to the goal")
    # On a route that no pilot took, the factors may be far too large.
    setup = replace(setup, fallback=partial(tune_weighted, problem, context))
    if setup.cost == math.inf:
        return _Restart(setup)
    most_steps = max(_SPARE_SAMPLES * setup.cost, _SPARE_WORK / setup.sampler.step_cost)
    most_samples = most_steps / setup.steps_per_sample
    if not len(setup.splitting.thresholds):  # a small gain everywhere hides a rare large one from the pilot
        most_samples = min(most_samples, _PLAIN_SAMPLES)
    blind = problem.blind_spot(setup.sampler, setup.rehearsal, USUAL_ERROR * most_samples, context)
    if not blind.matters(USUAL_ERROR):
        return _Restart(setup)
    if isinstance(blind.cause, MissedRoute):
        return _Restart(setup, f"RESTART would seldom take {blind.cause.description}")
    return _Restart(setup, blind.cause)
