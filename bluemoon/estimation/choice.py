"""The choice that the method `auto` makes: RESTART wherever that does well, and otherwise weighted sampling."""

from __future__ import annotations

import math

from bluemoon.errors import PropertyError
from bluemoon.estimation.batches import Sampler
from bluemoon.estimation.problem import Problem, Run
from bluemoon.estimation.tuning import USUAL_ERROR, PilotTooLong, Tuned, tune, tune_weighted
from bluemoon.simulation.restart import NO_SPLITTING

BLIND_ERRORS = 0.3  # a blind spot may hide this many standard errors
# In steps on a chain, of which a core makes 1e8 a second. A queue of 100 places takes RESTART 6e7, and its pilots 3e7.
_AFFORDABLE_WORK = 1e8
_MOST_PILOT_WORK = 5e7
_SPARE_SAMPLES, _SPARE_WORK = 4, 5e7  # RESTART may take so many times the usual samples, or this, to see all routes
# An estimate gets over a leap some ten thousand times. The queues of the papers have none above 40.
_MOST_WORK_PER_LEAP, _LEAST_LEAP = 2000, 100


def tuned_method(problem: Problem, run: Run) -> Tuned:
    settings = run.settings
    foresight = problem.foresight(run) if settings.method == "weighted" or settings.leaves_method_open else None
    if settings.method == "weighted":
        if not foresight:
            raise PropertyError("weighted sampling needs a Markov chain, and cannot simulate an automaton's clocks")
        if settings.strategy != "auto":
            run.monitor.warn(f"weighted sampling finds its own importance, so it does not use '{settings.strategy}'")
        return tune_weighted(problem, run)
    if not foresight or not foresight.sees_gain:
        return tune(problem, run)
    step_cost = Sampler(problem.course("nosplit", run), NO_SPLITTING).step_cost
    if cause := foresight.leap(max(_MOST_WORK_PER_LEAP / step_cost, _LEAST_LEAP), run.monitor):
        return _changed(tune_weighted(problem, run), cause, run)
    if settings.strategy != "auto" or settings.shapes_splitting:  # whoever says how to split wants to see how that does
        return tune(problem, run)
    try:
        restart = tune(problem, run, _MOST_PILOT_WORK)
    except PilotTooLong:
        return _changed(tune_weighted(problem, run), "the pilot of RESTART found no quick way to the goal", run)
    if cause := _missed_route(problem, restart, run):
        return _changed(tune_weighted(problem, run), cause, run)
    if restart.work < _AFFORDABLE_WORK or (weighted := tune_weighted(problem, run)).work > restart.work:
        return restart
    return _changed(weighted, "too few trees of RESTART would reach the goal", run)


def _missed_route(problem: Problem, tuned: Tuned, run: Run) -> str:
    if tuned.cost == math.inf:
        return ""
    samples = max(_SPARE_SAMPLES * tuned.cost, _SPARE_WORK / tuned.sampler.step_cost) / tuned.steps_per_sample
    blind = problem.blind_spot(tuned.sampler, tuned.rehearsal, USUAL_ERROR * samples, run)
    return blind.cause if blind.rare + blind.common > BLIND_ERRORS * USUAL_ERROR else ""


def _changed(tuned: Tuned, cause: str, run: Run) -> Tuned:
    if not any(part.weighted for part in run.parts):
        cause = cause.replace("the simulation has seldom or never taken", "RESTART would seldom take")
        run.monitor.warn(f"{cause}, so weighted sampling is used instead of RESTART")
    return tuned
