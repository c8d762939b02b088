"""Repeated estimates as one set."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from bluemoon.findings import Finding
from bluemoon.report.validation import coverage_of, exact_of, is_inconclusive, is_validated, verdict_on
from bluemoon.support.formatting import count, span, within
from bluemoon.values import Interval


def number_of(result: Finding) -> float:
    """The value or, behind a verdict, the estimate; or else NaN."""
    if isinstance(result.value, bool) or result.value is None:
        value = result.details.point
    else:
        value = result.value
    if isinstance(value, int | float):
        return float(value)
    return math.nan


def are_of_several_ways(results: Sequence[Finding]) -> bool:
    """Whether they were found with different options."""
    return len({result.details.label for result in results if not result.error}) > 1


def mean_of(results: Sequence[Finding]) -> float | None:
    """An estimate that never met the event counts as 0, or the mean would be too high."""
    estimates = [result.details.estimate for result in results]
    points = [estimate.point for estimate in estimates if estimate]
    if any(estimate and estimate.seen for estimate in estimates):
        return statistics.fmean(points)
    return None


def as_one(results: Sequence[Finding]) -> Finding:
    """A result for a figure, with their mean value and work, and the mean ends of their intervals."""
    if len(results) == 1:
        return results[0]
    intervals = [result.interval for result in results if result.interval]
    mean = mean_of(results)
    return replace(
        results[0],
        value=mean,
        interval=Interval(*map(statistics.fmean, zip(*intervals, strict=True)))
        if len(intervals) == len(results)
        else None,
        converged=all(result.converged for result in results),
        steps=round(statistics.fmean(result.steps or 0 for result in results)),
        details=replace(results[0].details, point=mean),
    )


def headline_of_set(results: Sequence[Finding]) -> str:
    if results[0].details.is_verdict:
        true, false = (sum(result.value is verdict for result in results) for verdict in (True, False))
        if true + false:
            return f"{str(true >= false).lower()} in {max(true, false):,} of {len(results):,}"
        return "undecided"
    if (mean := mean_of(results)) is None:
        return "not seen"
    return within(mean, as_one(results).interval or Interval(0, mean))


def facts_of_set(results: Sequence[Finding]) -> list[tuple[str, str]]:
    facts = [("Repetitions", f"{len(results):,}, with the seeds {results[0].seed} to {results[-1].seed}")]
    points = [point for result in results if (point := result.details.point) is not None]
    mean = mean_of(results)
    if mean is not None:
        facts.append(
            ("Mean", f"{within(mean, spread := Interval(min(points), max(points)))}, of estimates in {span(spread)}")
        )
    unsound = sum(not result.converged for result in results)
    if unsound:
        facts.append(("Status", f"{unsound:,} of {len(results):,} have not converged"))
    coverage = coverage_of(results)
    if coverage.judged:
        share = f"{coverage.covered:,} of {coverage.judged:,} intervals ({coverage.covered / coverage.judged:.1%})"
        facts.append(("Exact value", exact_of(next(filter(is_validated, results)))))
        facts.append(("Coverage", f"{share} hold the exact value{': too few, validation failed' * coverage.failed}"))
    elif validated := list(filter(is_validated, results)):
        facts.append(("Exact value", exact_of(validated[0]) + verdict_on(validated[0]) * is_inconclusive(validated[0])))
    steps = sum(result.steps or 0 for result in results)
    seconds = sum(result.seconds["total"] for result in results)
    return [*facts, ("Work", f"{count(steps)} steps in {seconds:.2f} s")]
