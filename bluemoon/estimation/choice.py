"""The choice that the method `auto` makes: RESTART wherever that does well, and otherwise weighted sampling."""

from __future__ import annotations

import math

from bluemoon.errors import PropertyError
from bluemoon.estimation.problem import Problem, Run
from bluemoon.estimation.tuning import USUAL_ERROR, PilotTooLong, Tuned, tune, tune_weighted

BLIND_ERRORS = 0.3  # a blind spot may hide this many standard errors
# In steps on a chain, of which a core makes 1e8 a second. The hardest cases that RESTART does well on take 5e7.
_AFFORDABLE_WORK = 2e8
_MOST_PILOT_WORK = 1e8
_SPARE_SAMPLES = 4  # times the usual number, which RESTART may take to see all routes


def tuned_method(problem: Problem, run: Run) -> Tuned:
    settings = run.settings
    foresight = problem.foresight(run) if settings.method == "weighted" or settings.leaves_method_open else None
    if settings.method == "weighted":
        if not foresight:
            raise PropertyError("weighted sampling needs a Markov chain, and cannot simulate an automaton's clocks")
        return tune_weighted(problem, run)
    if not foresight or not foresight.sees_gain:
        return tune(problem, run)
    if cause := foresight.leap(run.monitor):
        return _changed(tune_weighted(problem, run), cause, run)
    if settings.strategy != "auto":  # whoever names an importance function wants to see how that does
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
    samples = _SPARE_SAMPLES * max(tuned.cost / tuned.steps_per_sample, tuned.rehearsal.runs)
    blind = problem.blind_spot(tuned.sampler, tuned.rehearsal, USUAL_ERROR * samples, run)
    return blind.cause if blind.rare + blind.common > BLIND_ERRORS * USUAL_ERROR else ""


def _changed(tuned: Tuned, cause: str, run: Run) -> Tuned:
    if not any(part.weighted for part in run.parts):
        cause = cause.replace("the simulation has seldom or never taken", "RESTART would seldom take")
        run.monitor.warn(f"{cause}, so weighted sampling is used instead of RESTART")
    return tuned
