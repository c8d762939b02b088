"""Getting ready to sample: thresholds from a pilot, and a short rehearsal with them."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from bluemoon.batches.sampler import Batch, Sampler
from bluemoon.batches.threads import thread_batches
from bluemoon.errors import OptionError
from bluemoon.estimation.context import Context
from bluemoon.estimation.learning import learnt_splitting
from bluemoon.estimation.out_of_range import GoalTooRare
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.setup import Setup
from bluemoon.simulation.pilot import LONG_WORK, SHARES, Ascent
from bluemoon.simulation.restart import MOST_SLOTS, NO_SPLITTING, Splitting
from bluemoon.simulation.walker import Pause, Simulator
from bluemoon.statistics.intervals import USUAL_ERROR, Form, estimate_of
from bluemoon.statistics.tally import Tally

_AIM = 0.25  # the chance of climbing a level. The least work is near 0.2, and it hardly changes around there
_SUCCESSES = 192  # in each stage of a pilot, which measures that chance to 6%
_REHEARSAL_HITS, _REHEARSAL_EFFORTS = 100, 12  # a quarter of what the usual precision takes
_TELLING_HITS = 8  # fewer say next to nothing of a mean, let alone of a variance
_LEAST_REHEARSAL_STEPS = 1_000_000  # 10 ms on a chain
_REHEARSAL_STEPS_PER_PILOT_STEP = 10  # sound thresholds need fewer, since their hits cost about as much as the pilot's
_WEIGHTED_REHEARSAL_WORK = 10_000_000  # a tenth of a second
# The work of one batch, where no pilot says what to expect: three seconds, or a tenth of that if there is another way.
_LONGEST_REHEARSAL, _BRIEF_REHEARSAL = 2**28, 2**25
_LEAST_VALUE = 1e-307  # a double has all its digits down to here
_EXPLOSION = 100  # times the steps that the pilot foresaw, which no sound tree takes by chance
_ATTEMPTS = 3  # each pilot is three times as long as the last
_LEAST_SURVIVAL = 1e-3  # of fixed effort; below it, a thousand samples would be needed for one hit
_EVEN_ENOUGH = 2.6  # unevenness; even the exact importance function has about 2
_LARGE_GAIN = 1.5  # a rehearsal cannot tell costs apart that differ by less


class PilotTooLong(Exception):
    """The pilot has used up the work that it was allowed."""


def tune_weighted(problem: Problem, context: Context, is_brief: bool = False) -> Setup:
    """If it `is_brief`, trees that explode are given up soon."""
    with context.monitor.stage("importance"):
        weighted, simulator, strategy = problem.weighted(context)
    approximation = problem.approximation(context)
    if approximation and approximation.sees_gain and approximation.value < _LEAST_VALUE:
        raise GoalTooRare
    with context.monitor.stage("thresholds"):
        sampler = Sampler(weighted, NO_SPLITTING)
        key = (context.seed, len(context.samplings), "weighted")
        # A rough sketch makes a few trees heavy, so the rehearsal looks for them as long as that is cheap.
        budget = _WEIGHTED_REHEARSAL_WORK // sampler.step_cost
        hits = MOST_SLOTS if weighted.rough else _REHEARSAL_HITS
        longest = _BRIEF_REHEARSAL if is_brief else _LONGEST_REHEARSAL
        setup = Setup(strategy, sampler, simulator)
        setup = _rehearsed(
            problem=problem,
            setup=setup,
            budget=budget,
            wanted=hits,
            key=key,
            spend=context.spend,
            context=context,
            longest=longest,
        )
        better = problem.corrected(weighted, setup.rehearsal, context)
        if not better:
            return setup
        setup = Setup(strategy, Sampler(better, NO_SPLITTING), simulator)
        return _rehearsed(
            problem=problem,
            setup=setup,
            budget=budget,
            wanted=hits,
            key=(key, "corrected"),
            spend=context.spend,
            context=context,
        )


def tune_splitting(problem: Problem, context: Context, most_work: float = math.inf) -> Setup:
    """All pilots and rehearsals together may do `most_work`, in steps on a chain."""
    work = 0.0

    def spend(steps: int, cost: float) -> None:
        nonlocal work
        context.spend(steps)
        work = work + steps * cost
        if work > most_work:
            raise PilotTooLong

    if context.settings.strategy != "auto":
        return _tuned(problem, context.settings.strategy, context, _ATTEMPTS, spend, most_work)
    best = None
    best_cost = math.inf
    for strategy in problem.automatic:
        attempts = 1 if strategy in problem.automatic[:-1][:1] else _ATTEMPTS
        setup = _tuned(problem, strategy, context, attempts, spend, most_work)
        cost = setup.cost
        if cost < math.inf and not setup.sampler.effort and len(problem.automatic) > 1:
            cost *= _tail_penalty(problem, setup, context)
        context.monitor.note(f"{strategy}: about {cost:.2g} steps to 20%, unevenness {setup.rehearsal.unevenness:.1f}")
        if best is None or cost * _LARGE_GAIN < best_cost or (best_cost == cost == math.inf and strategy == "sweeps"):
            best = setup
            best_cost = cost
        # Even weights leave another function little to gain, unless this one has few values to split at.
        even = setup.rehearsal.unevenness < _EVEN_ENOUGH and cost < _LARGE_GAIN * setup.cost
        if even and (strategy != problem.automatic[0] or cost < 8 * context.steps + _LEAST_REHEARSAL_STEPS):
            break
    assert best
    return best


def _tail_penalty(problem: Problem, setup: Setup, context: Context) -> float:
    """How much dearer than its rehearsal the real sampling is likely to be.

    A hundred hits often miss a heavy tail, but the problem can measure it without noise. Under a good importance
    function no single move outweighs a whole tree that hits.
    """

    def share_above(hits: float) -> float:
        with context.monitor.stage("thresholds"):
            blind = problem.blind_spot(setup.sampler, setup.rehearsal, hits * setup.variance, context)
        return min(blind.rare, 1e6)

    tail = share_above(1)
    if tail:
        return 1 + (tail + share_above(1 / USUAL_ERROR)) / USUAL_ERROR
    return 1.0


def _tuned(
    problem: Problem,
    strategy: str,
    context: Context,
    attempts: int,
    spend_at: Callable[[int, float], None],
    most_work: float,
) -> Setup:
    settings = context.settings
    key = (context.seed, len(context.samplings), strategy)
    with context.monitor.stage("importance"):
        if strategy == "learnt" and problem.can_learn:
            simulator = learnt_splitting(problem, context)
        else:
            simulator = problem.simulator(strategy, context)
    cost = Sampler(simulator, NO_SPLITTING).step_cost

    def spend(steps: int) -> None:
        spend_at(steps, cost)

    with context.monitor.stage("thresholds"):
        if strategy == "nosplit" or not (len(simulator.candidates) or settings.method == "effort"):
            plain = Setup(strategy, Sampler(simulator, NO_SPLITTING), simulator)
            return _rehearsed(
                problem=problem,
                setup=plain,
                budget=_LEAST_REHEARSAL_STEPS // 10,
                wanted=_REHEARSAL_HITS,
                key=key,
                spend=spend,
                context=context,
            )
        if settings.factors:
            return _with_given_factors(problem, strategy, simulator, key, spend, context)
        listed = not isinstance(settings.thresholds, str)
        aim = max(_AIM, 1.2 / settings.split) if settings.split else _AIM
        for attempt in range(attempts):
            before = context.steps
            pilot = Ascent(
                simulator=simulator,
                method=settings.thresholds,
                aim=aim,
                successes=_SUCCESSES * 3**attempt,
                key=(key, attempt),
                pause=spend,
                jobs=settings.jobs,
            ).finish()
            if np.log10(pilot.chances).sum() < -308:
                raise GoalTooRare
            if problem.form is Form.PROBABILITY and not pilot.stuck:
                context.rough_value = float(pilot.chances.prod())
            splitting = pilot.splitting(settings.split, listed, damping=1 - 0.05 * attempt**2)
            sampler = Sampler(simulator, splitting, _effort(pilot.chances_between(splitting), context))
            # Where the pilot found no way up, a long rehearsal would find none either.
            pilot_steps = 0 if pilot.stuck else context.steps - before
            budget = _LEAST_REHEARSAL_STEPS + _REHEARSAL_STEPS_PER_PILOT_STEP * pilot_steps
            hits = _REHEARSAL_EFFORTS if sampler.effort else _REHEARSAL_HITS
            setup = Setup(strategy, sampler, simulator, pilot)
            setup = _rehearsed(
                problem=problem,
                setup=setup,
                budget=budget,
                wanted=hits,
                key=(key, attempt),
                spend=spend,
                context=context,
                longest=most_work,
            )
            context.monitor.note(
                f"{strategy}: thresholds {splitting.thresholds.tolist()}, factors {splitting.factors.tolist()}"
            )
            context.monitor.note(
                f"{strategy}: level-up probabilities {[float(f'{p:.3g}') for p in pilot.chances_between(splitting)]}"
            )
            if not setup.exploded or (listed and settings.split):
                break
            context.monitor.note(f"{strategy}: the trees grew far larger than the pilot foresaw")
    return setup


def _with_given_factors(
    problem: Problem, strategy: str, simulator: Simulator, key: object, spend: Pause, context: Context
) -> Setup:
    values = np.array(context.settings.thresholds)
    factors = np.array(context.settings.factors, np.int64)
    rising = values > simulator.start_importance
    splitting = Splitting(values[rising], factors[rising])
    setup = Setup(strategy, Sampler(simulator, splitting, _effort(1 / splitting.factors, context)), simulator)
    hits = _REHEARSAL_EFFORTS if setup.sampler.effort else _REHEARSAL_HITS
    return _rehearsed(
        problem=problem,
        setup=setup,
        budget=_LEAST_REHEARSAL_STEPS * len(factors) ** 0.5,
        wanted=hits,
        key=key,
        spend=spend,
        context=context,
    )


def _effort(chances: np.ndarray, context: Context) -> int | None:
    """By default, enough runs a level that one estimate's standard deviation is about half its mean."""
    if context.settings.method != "effort":
        return None
    asked = context.settings.effort
    fitting = int(min(max(8 * (1 / chances - 1).sum(), 100), 10**6))
    if asked and asked < fitting and np.prod(1 - (1 - chances) ** asked) < _LEAST_SURVIVAL:
        raise OptionError(f"effort={asked} is too small: nearly always, all runs of some level fail; try {fitting}")
    return asked or fitting


def _rehearsed(
    problem: Problem,
    setup: Setup,
    budget: float,
    wanted: int,
    key: object,
    spend: Pause,
    context: Context,
    longest: float = _LONGEST_REHEARSAL,
) -> Setup:
    sampler = setup.sampler
    pilot = setup.pilot
    tally = Tally()
    steps = 0
    size = 1 if sampler.effort else 16
    foreseen = (pilot.steps_per_run + 10) * (sampler.effort or 1) if pilot else 0
    exploded = False
    while steps < budget and tally.hits < wanted and not exploded:
        limit = max(min(_EXPLOSION * foreseen * size if pilot else math.inf, longest / sampler.step_cost), 2 * budget)
        is_long = size >= SHARES and size * steps / max(tally.samples, 1) * sampler.step_cost > LONG_WORK
        for batch in _batches(
            sampler, (key, "rehearsal", tally.samples), size, limit, spend, context if is_long else None
        ):
            steps = steps + batch.steps
            exploded = batch.tally is None
            tally = tally + (batch.tally or Tally())
            if exploded:
                break
        if tally.hits >= _TELLING_HITS:
            context.rough_value = estimate_of(tally, problem.form, problem.ceiling).value
        missing = tally.samples * (wanted + 5 - tally.hits) / (tally.hits + 1)
        size = int(max(min(missing, 3 * tally.samples, tally.samples * budget / max(steps, 1), MOST_SLOTS), 1))
    estimate = estimate_of(tally, problem.form, math.inf)
    splits = pilot and len(pilot.thresholds)
    is_telling = estimate.seen and not exploded and (tally.hits >= _TELLING_HITS or not splits)
    if is_telling:
        variance = (estimate.error / estimate.value) ** 2 * tally.samples
    else:
        variance = math.inf
    steps_per_sample = steps / (tally.samples or size)
    return replace(setup, rehearsal=tally, steps_per_sample=steps_per_sample, variance=variance, exploded=exploded)


def _batches(
    sampler: Sampler, key: object, size: int, limit: float, spend: Pause, threaded: Context | None
) -> Iterator[Batch]:
    if not threaded:
        yield sampler.batch(key, size, limit, spend)
        return
    arguments = sampler, key, size // SHARES, limit, lambda: spend(0), threaded.settings.jobs, SHARES
    with closing(thread_batches(*arguments)) as series:
        for batch in series:
            spend(batch.steps)
            yield batch
