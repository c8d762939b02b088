"""How `auto` does on random models with known answers, large or hostile, and as a line of queues gets longer.

The variable SURVEY_SEED repeats an earlier survey, and SURVEY_SIZE sets the number of models in each family.
"""

import math
import os
import secrets
import statistics
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import bluemoon
from benchmarks.common import header, rough, row
from benchmarks.families import FAMILIES, HOSTILE, generated
from benchmarks.families.cases import Known
from benchmarks.families.queues import line_of_queues

_QUICK, _PATIENCE = 10, 30  # seconds
_SLACK = 0.25  # five standard errors, beyond which an estimate is wrong rather than unlucky
_VERDICTS = "right", "slow", "unconverged", "wrong"
_SEEDS = range(1, 4)


class Outcome(NamedTuple):
    verdict: str
    seconds: float
    result: bluemoon.Result


def outcome_of(case: Known, seed: int) -> Outcome:
    """The time includes reading the model, but not compiling kernels, which happens once for each installation."""
    started = time.perf_counter()
    result = bluemoon.loads(case.model).estimate(case.query, engine=case.engine, seed=seed, timeout=_PATIENCE)
    seconds = time.perf_counter() - started - result.seconds["compile"]
    if not result.converged:
        return Outcome("unconverged", seconds, result)
    if float(result) != case.exact and not abs(float(result) - case.exact) <= _SLACK * case.exact < math.inf:
        return Outcome("wrong", seconds, result)
    return Outcome("right" if seconds <= _QUICK else "slow", seconds, result)


def tally(families: Iterable[str], size: int) -> Iterator[str]:
    first = int(os.environ.get("SURVEY_SEED") or secrets.randbelow(10**6))
    seeds = range(first, first + int(os.environ.get("SURVEY_SIZE", size)))
    yield header("family", *_VERDICTS, "median seconds", "by particles")
    everything = list[Outcome]()
    failures = []
    for family in families:
        outcomes = [outcome_of(generated(family, seed), seed) for seed in seeds]
        yield _summary(family, outcomes)
        everything += outcomes
        failures += [
            f"{family} {seed}: {one.verdict}"
            for seed, one in zip(seeds, outcomes, strict=True)
            if one.verdict != "right"
        ]
    yield _summary("all", everything)
    yield f"\nThe seeds were {seeds[0]} to {seeds[-1]}. Not right: {'; '.join(failures) or 'none'}."


def _summary(title: str, outcomes: list[Outcome]) -> str:
    counts = Counter(outcome.verdict for outcome in outcomes)
    seconds = statistics.median(outcome.seconds for outcome in outcomes)
    learnt = sum(outcome.result.importance == "learnt" for outcome in outcomes)
    return row(title, *(counts[verdict] for verdict in _VERDICTS), f"{seconds:.1f}", learnt)


def survey() -> Iterator[str]:
    return tally(FAMILIES, size=5)


def hostile_survey() -> Iterator[str]:
    return tally(HOSTILE, size=5)


def work_against_queues() -> Iterator[str]:
    """The last queue is no bottleneck, so it overflows only after all those before it have built up."""
    yield header("queues", "method", "steps", "seconds", "worst error")
    for count in (2, 3, 4, 6, 8, 12, 16):
        case = line_of_queues([0.5] * (count - 1) + [0.4], level=25)
        outcomes = [outcome_of(case, seed) for seed in _SEEDS]
        results = [outcome.result for outcome in outcomes]
        methods = " or ".join(sorted({str(result.method) for result in results}))
        steps = rough(statistics.geometric_mean(result.steps for result in results))
        seconds = statistics.median(outcome.seconds for outcome in outcomes)
        if all(result.converged for result in results):
            error = f"{max(abs(float(result) / case.exact - 1) for result in results):.0%}"
        else:
            error = "not converged"
        yield row(count, methods, steps, f"{seconds:.1f}", error)
