"""Which engine and which method answer a question.

Each function is one of the tables in docs/architecture.md: the first row that applies decides.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from bluemoon.batches.sampler import Sampler
from bluemoon.chains.builder import ChainTooLarge
from bluemoon.chains.size_estimate import SizeEstimate, may_be_infinite
from bluemoon.engines.backend import Backend
from bluemoon.errors import PropertyError
from bluemoon.estimation.context import Context
from bluemoon.estimation.learning import tune_particles
from bluemoon.estimation.out_of_range import GoalTooRare
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.setup import Setup
from bluemoon.estimation.tuning import PilotTooLong, tune_splitting, tune_weighted
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Next, Probability, Reward
from bluemoon.model.questions import Question
from bluemoon.model.slicing import sliced_for
from bluemoon.options import CHAIN_STRATEGIES, Settings
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.statistics.intervals import USUAL_ERROR
from bluemoon.support.monitor import Monitor, Remark, SlowSolving

# In steps on a chain, of which a core makes 1e8 a second. A queue of 100 places takes RESTART 6e7, and its pilots 3e7.
_AFFORDABLE_WORK, _MOST_PILOT_WORK = 1e8, 5e7
_DEAR_WORK = 1e9  # ten seconds. If weighted sampling needs more, a longer pilot of RESTART is worth a try
_WORK_OF_LEARNING = 1.5e8  # about what learning a value function and sampling with it take together
_HOPELESS_LEARNING = 1e10  # a minute on two threads. Below it, learning more from the samples is the better bet
_HEAVY_TAILS = 3  # times the work that a rehearsal foresees, which trees under a poor sketch often take
_MANY_VARIABLES = "many variables matter together"
_RARE_TRANSITION_PER_STEP = (
    20  # of a long run, since weighted sampling would take each of those at about that many times the cost
)
_FEW_RUNS = 1000  # as many as a pilot takes, or any method at all if runs are long
_SPARE_SAMPLES, _SPARE_WORK = 4, 5e7  # RESTART may take so many times the usual samples, or this, to see all routes
# An estimate gets over a rare transition some ten thousand times. The queues of the papers have none above 40.
_MOST_WORK_PER_RARE_TRANSITION, _LEAST_RARE_TRANSITION = 2000, 100
TOO_LARGE = "the chain has over a million states or ten million transitions"
_MOST_STATES, _MOST_TRANSITIONS = 10**6, 10**7  # a larger chain takes longer to build than to simulate without
_MOST_FORESEEN = 3 * _MOST_STATES  # a chain that is nearly built can still look three times as large as it is
# With so many transitions for each state, a chain is slow to prepare for sampling, and its steps are no cheaper.
_DENSE, _MOST_DENSE_TRANSITIONS = 32, 2 * 10**6
_TELLING_TRANSITIONS = 10**5  # fewer may all belong to a few first states, which are unlike the rest
_SMALL = 2**15  # states, which are built and solved in less time than it takes to start
_VAST = 10**7  # states, which take so long that a brief exploration is worth a try
# A chain that has filled this share of the memory, and is set to need it so many times over, is given up.
_TELLING_SHARE, _HOPELESS_EXCESS = 1 / 8, 30


class ExactEngine(NamedTuple):
    """`why` says why the chain is not solved whole, where that was not the user's choice."""

    name: Literal["explicit", "guided", "guided if quick"]
    why: str | None = None


def _is_large(size_estimate: SizeEstimate) -> bool:
    return (
        size_estimate.states > (_SMALL if size_estimate.is_infinite else _MOST_STATES)
        or size_estimate.transitions > _MOST_TRANSITIONS
    )


def _is_slow_to_prepare(size_estimate: SizeEstimate) -> bool:
    is_dense = size_estimate.branching > _DENSE and size_estimate.transitions > _TELLING_TRANSITIONS
    if is_dense and size_estimate.states * size_estimate.branching > _MOST_DENSE_TRANSITIONS:
        return True
    return _is_large(size_estimate) or size_estimate.foreseen > _MOST_FORESEEN


def _passes(backend: Backend, test: Callable[[SizeEstimate], bool], monitor: Monitor) -> bool:
    """Counts decide, so every machine agrees, unless its memory is too small to get that far."""
    try:
        return bool(backend.first_size_estimate(test, monitor))
    except ChainTooLarge:
        return True


def backend_for(
    whole: Backend, question: Question, others: list[Expression], asked: str, counting: bool, monitor: Monitor
) -> Backend:
    """Leaves out what bears on neither the question nor the `others`.

    `counting` also builds a whole chain that fits.
    """
    if asked != "auto" or not whole.has_commands or (less := sliced_for(whole.model, question, others)) is whole.model:
        return whole
    if counting:
        _passes(whole, _is_large, monitor)
    if not _passes(whole, lambda size_estimate: size_estimate.states > _SMALL, monitor):
        return whole
    key = less.variables, [way.action for way in less.synchronisations]
    monitor.note(f"left out {sum(variable.is_frozen for variable in less.variables)} variables")
    return whole.remembered("sliced", key, lambda: Backend(less))


def engine_to_solve(backend: Backend, asked: str, has_tried_guided: bool, monitor: Monitor) -> ExactEngine:
    if asked != "auto" or backend.model.automaton:
        return ExactEngine("guided" if asked == "guided" else "explicit")
    doubt = may_be_infinite(backend.model)
    if doubt:
        if _passes(backend, _is_large, monitor):
            return ExactEngine("guided", TOO_LARGE + doubt)
        return ExactEngine("explicit")
    try:
        vast = backend.first_size_estimate(lambda o: _is_large(o) and o.foreseen > _VAST, monitor)
        if not vast:
            return ExactEngine("explicit")
        if not has_tried_guided:
            return ExactEngine("guided if quick", TOO_LARGE)
        if vast.foreseen > vast.capacity:
            monitor.warn(SlowSolving.because(_growing(vast)))
        hopeless = backend.first_size_estimate(
            lambda o: o.states > _TELLING_SHARE * o.capacity and o.foreseen > _HOPELESS_EXCESS * o.capacity, monitor
        )
    except ChainTooLarge as error:
        return ExactEngine("guided", error.message)
    if hopeless:
        return ExactEngine("guided", _growing(hopeless))
    return ExactEngine("explicit")


def warn_of_endless_build(backend: Backend, monitor: Monitor) -> None:
    vast = backend.first_size_estimate(lambda o: _is_large(o) and o.foreseen > o.capacity, monitor)
    if vast:
        monitor.warn(f"{_growing(vast)}; -nobuild checks a model without counting its states")


def _growing(size_estimate: SizeEstimate) -> str:
    return (
        f"the chain has {size_estimate.states:,} states so far and is growing as if to {size_estimate.foreseen:.0e},"
        f" while the memory holds about {size_estimate.capacity:.0e}"
    )


def engine_to_validate(backend: Backend, monitor: Monitor) -> ExactEngine:
    """A check on an estimate is not worth filling the memory with a chain."""
    is_large = not backend.built and _passes(backend, _is_large, monitor)
    if is_large:
        return ExactEngine("guided", TOO_LARGE)
    return ExactEngine("explicit")


def engine_to_estimate(
    backend: Backend, question: Question, settings: Settings, monitor: Monitor
) -> Literal["graph", "explicit", "onthefly"]:
    quantity = question.quantity
    requirement = question.requirement
    automaton = backend.model.automaton
    if settings.ci == "wilson" and (not isinstance(quantity, Probability) or question.divisor):
        message = "Wilson's interval is for P=? [...], whose runs hit or miss; this needs Student's"
        raise PropertyError(message, question.place)
    if settings.method == "effort" and not isinstance(quantity, Probability):
        raise PropertyError("fixed effort estimates P [...] only; use the method 'auto'", question.place)
    wants_chain = settings.engine == "explicit" or settings.strategy in CHAIN_STRATEGIES
    if requirement and requirement.threshold in ((0,) if isinstance(quantity, Reward) else (0, 1)):
        if settings.engine != "explicit" and not backend.built and _passes(backend, _is_large, monitor):
            raise PropertyError(f"samples cannot decide a threshold of 0 or 1, and {TOO_LARGE}", question.place)
        return "graph"
    if settings.strategy == "learnt" and automaton:
        if automaton.not_markovian or settings.engine == "onthefly":
            message = "the strategy 'learnt' needs a Markov chain, and cannot follow clocks; use the strategy 'auto'"
            raise PropertyError(message, question.place)
        return "explicit"
    if settings.engine == "onthefly":
        if not backend.has_commands:
            raise PropertyError("this model is given as a chain, so it has no commands to simulate on the fly")
        return "onthefly"
    if wants_chain or not backend.has_commands:
        return "explicit"
    if automaton and (automaton.not_markovian or settings.strategy == "comp" or isinstance(quantity, Next)):
        return "onthefly"
    if question.is_nested or not _passes(backend, _is_slow_to_prepare, monitor):
        return "explicit"
    size = "over a million states or millions of transitions"
    monitor.warn(Remark(f"the chain is expected to have {size}, so the model is simulated on the fly"))
    return "onthefly"


class _Choice(NamedTuple):
    """`cause` says what speaks against RESTART, where that was the first choice."""

    setup: Setup
    cause: str = ""
    has_rare_transition: bool = False


def method_to_sample(problem: Problem, context: Context) -> Setup:
    """The method `auto` is RESTART wherever that does well, and otherwise weighted sampling or particles."""
    settings = context.settings
    may_learn = settings.allows_particles and problem.can_learn
    if may_learn and settings.wants_particles:
        return tune_particles(problem, context)
    if settings.method == "weighted":
        return _weighted_as_asked(problem, context)
    if not settings.leaves_method_open:
        return tune_splitting(problem, context)
    if may_learn:
        choice = _cheapest(problem, context)
    else:
        choice = _by_approximation(problem, False, context)
    if choice.cause and not context.has_weighted:
        if choice.setup.is_learnt:
            method = "particles with a learnt importance function are"
        else:
            method = "weighted sampling is"
        context.monitor.warn(Remark(f"{choice.cause}, so {method} used instead of RESTART"))
    return choice.setup


def _weighted_as_asked(problem: Problem, context: Context) -> Setup:
    strategy = context.settings.strategy
    if not problem.approximation(context):
        raise PropertyError("weighted sampling cannot estimate X on an automaton's clocks; use the method 'auto'")
    if strategy != "auto":
        context.monitor.warn(f"weighted sampling finds its own importance, so it does not use '{strategy}'")
    return tune_weighted(problem, context)


def _cheapest(problem: Problem, context: Context) -> _Choice:
    """Of learning and of going by an approximation, the second is tried only if the first promises to be dear."""
    if problem.is_quick_to_approximate(context.monitor):
        approximation = problem.approximation(context)
    else:
        approximation = None
    if approximation and approximation.sees_gain:
        foreseen = _by_approximation(problem, True, context)
        # A learnt function can underrate some of the many ways in which rare failures combine.
        if problem.is_hard_to_learn or foreseen.has_rare_transition:
            affordable = _DEAR_WORK
        else:
            affordable = _WORK_OF_LEARNING
        if foreseen.setup.work < affordable or approximation.is_dear:
            return foreseen
        learnt = tune_particles(problem, context, foreseen.setup.work)
    else:
        learnt = tune_particles(problem, context)
        assert learnt.learning
        # Detours have been tried one at a time, and only an approximation shows what several of them do together.
        is_enough = learnt.work < _HOPELESS_LEARNING and learnt.learning.detours < 2
        if is_enough or not (learnt.work == math.inf or problem.approximation(context)):
            return _Choice(learnt, _MANY_VARIABLES)
        foreseen = _by_approximation(problem, False, context)
    # A rehearsal with a few heavy trees makes its method look cheaper than it is.
    is_cheaper = learnt.work < _HEAVY_TAILS * foreseen.setup.work
    assert learnt.learning
    is_blind = learnt.learning.blind_spot.matters(USUAL_ERROR)
    if is_cheaper and not is_blind and not learnt.falls_short_of(foreseen.setup, problem.form):
        return _Choice(learnt, _MANY_VARIABLES)
    return foreseen


def _by_approximation(problem: Problem, may_learn: bool, context: Context) -> _Choice:
    """RESTART or weighted sampling. If it `may_learn` instead, it does not wait for a long pilot."""
    settings = context.settings
    approximation = problem.approximation(context)
    if approximation and approximation.underflows:
        raise GoalTooRare
    if not approximation or not approximation.sees_gain:
        return _Choice(tune_splitting(problem, context))
    is_told_how_to_split = settings.strategy != "auto" or settings.shapes_splitting
    if approximation.is_dear and not is_told_how_to_split:  # and so would be the checks that RESTART needs
        return _Choice(tune_weighted(problem, context), "the ways to the goal are long")
    step_cost = Sampler(problem.simulator("nosplit", context), NO_SPLITTING).step_cost
    longest_rare_transition = max(
        _MOST_WORK_PER_RARE_TRANSITION / step_cost,
        _LEAST_RARE_TRANSITION,
        _RARE_TRANSITION_PER_STEP * problem.steps_per_run,
    )
    cause = approximation.rare_transition(longest_rare_transition, context.monitor)
    if cause:
        return _Choice(tune_weighted(problem, context, may_learn), cause, has_rare_transition=True)
    if is_told_how_to_split:  # whoever says so wants to see how that does
        return _Choice(tune_splitting(problem, context))
    inevitable = 0.0 if may_learn else _FEW_RUNS * problem.steps_per_run * step_cost
    restart, cause = _tried_restart(problem, _MOST_PILOT_WORK + inevitable, context)
    if restart and not cause and restart.work < _AFFORDABLE_WORK + inevitable:
        return _Choice(restart)
    weighted = tune_weighted(problem, context, may_learn)
    if not (restart or may_learn) and weighted.work > _DEAR_WORK:
        restart, cause = _tried_restart(problem, min(weighted.work / 4, _DEAR_WORK) + inevitable, context)
    if restart and not cause and restart.work < weighted.work:
        return _Choice(restart)
    return _Choice(weighted, cause or "too few trees of RESTART would reach the goal")


def _tried_restart(problem: Problem, most_work: float, context: Context) -> tuple[Setup | None, str]:
    """Its setup, if the pilots get done; and what speaks against it, if anything."""
    try:
        restart = tune_splitting(problem, context, most_work)
    except PilotTooLong:
        return None, "the pilot of RESTART found no quick way to the goal"
    return restart, _missed_route(problem, restart, context)


def _missed_route(problem: Problem, setup: Setup, context: Context) -> str:
    if setup.cost == math.inf:
        return ""
    samples = max(_SPARE_SAMPLES * setup.cost, _SPARE_WORK / setup.sampler.step_cost) / setup.steps_per_sample
    blind = problem.blind_spot(setup.sampler, setup.rehearsal, USUAL_ERROR * samples, context)
    if not blind.matters(USUAL_ERROR):
        return ""
    return blind.cause.replace("the simulation has seldom or never taken", "RESTART would seldom take")
