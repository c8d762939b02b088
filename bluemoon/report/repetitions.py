"""Repeated estimates as one set."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from bluemoon.findings import Finding
from bluemoon.report.validation import coverage_of, exact_of, is_inconclusive, is_validated, verdict_on
from bluemoon.support.formatting import count, span, within
from bluemoon.values import Interval

Facts = dict[str, str]  # short texts about results, by their titles and in the order in which they are shown


def number_of(result: Finding) -> float:
    """The number to plot for a result: its value or, behind a verdict, the estimate. It is NaN if there is none."""
    number = result.value
    if number is None or isinstance(number, bool):
        number = result.details.point
    if isinstance(number, int | float):
        return float(number)
    return math.nan


def are_of_several_ways(results: Sequence[Finding]) -> bool:
    """Whether the results were found with different options."""
    return len({result.details.label for result in results if not result.error}) > 1


def mean_of(results: Sequence[Finding]) -> float | None:
    """The mean of the estimates, or None if none of them has met the event.

    One that never met it counts as 0, or the mean would be too high.
    """
    estimates = [result.details.estimate for result in results if result.details.estimate]
    if not any(estimate.seen for estimate in estimates):
        return None
    return statistics.fmean(estimate.point for estimate in estimates)


def _mean_interval(results: Sequence[Finding]) -> Interval | None:
    """The interval between the mean ends of their intervals, provided that each has one."""
    intervals = [result.interval for result in results if result.interval]
    if len(intervals) < len(results):
        return None
    return Interval(
        low=statistics.fmean(interval.low for interval in intervals),
        high=statistics.fmean(interval.high for interval in intervals),
    )


def as_one(results: Sequence[Finding]) -> Finding:
    """One result that stands for the repetitions in a figure, with their mean value, interval and work."""
    first = results[0]
    if len(results) == 1:
        return first
    mean = mean_of(results)
    return replace(
        first,
        value=mean,
        interval=_mean_interval(results),
        converged=all(result.converged for result in results),
        steps=round(statistics.fmean(result.steps or 0 for result in results)),
        details=replace(first.details, point=mean),
    )


def headline_of_set(results: Sequence[Finding]) -> str:
    """What the repetitions say together: their mean, or the verdict of most of them."""
    if results[0].details.is_verdict:
        return _majority_verdict(results)
    mean = mean_of(results)
    if mean is None:
        return "not seen"
    return within(mean, _mean_interval(results) or Interval(0, mean))


def _majority_verdict(results: Sequence[Finding]) -> str:
    trues = sum(result.value is True for result in results)
    falses = sum(result.value is False for result in results)
    if trues == falses == 0:
        return "undecided"
    verdict = "true" if trues >= falses else "false"
    return f"{verdict} in {max(trues, falses):,} of {len(results):,}"


def facts_of_set(results: Sequence[Finding]) -> Facts:
    """What there is to say of the repetitions beside their headline."""
    facts = {"Repetitions": f"{len(results):,}, with the seeds {results[0].seed} to {results[-1].seed}"}
    mean = mean_of(results)
    if mean is not None:
        points = [result.details.point for result in results if result.details.point is not None]
        spread = Interval(min(points), max(points))
        facts["Mean"] = f"{within(mean, spread)}, of estimates in {span(spread)}"
    unconverged = sum(not result.converged for result in results)
    if unconverged:
        facts["Status"] = f"{unconverged:,} of {len(results):,} have not converged"
    facts |= _facts_of_validation(results)
    steps = sum(result.steps or 0 for result in results)
    seconds = sum(result.seconds["total"] for result in results)
    facts["Work"] = f"{count(steps)} steps in {seconds:.2f} s"
    return facts


def _facts_of_validation(results: Sequence[Finding]) -> Facts:
    validated = [result for result in results if is_validated(result)]
    if not validated:
        return {}
    first = validated[0]
    facts = {"Exact value": exact_of(first)}
    coverage = coverage_of(results)
    if coverage.judged:
        share = coverage.covered / coverage.judged
        facts["Coverage"] = f"{coverage.covered:,} of {coverage.judged:,} intervals ({share:.1%}) hold the exact value"
        if coverage.failed:
            facts["Coverage"] += ": too few, validation failed"
    elif is_inconclusive(first):
        facts["Exact value"] += verdict_on(first)
    return facts
