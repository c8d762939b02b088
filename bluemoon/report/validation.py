"""Judging estimates against the exact value."""

from collections.abc import Sequence
from typing import NamedTuple

from bluemoon.findings import Finding
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.support.formatting import at_least, at_most, percent
from bluemoon.values import Interval

RISK = 1e-4  # of calling a sound estimator faulty
_DIGITS_OF_BOUNDS = 6  # that are shown. Bounds that agree to so many count as one value


class Coverage(NamedTuple):
    """Of so many `judged` intervals, so many `covered` the exact value. If that is too few, validation has `failed`."""

    covered: int
    judged: int
    failed: bool


def is_validated(result: Finding) -> bool:
    """Whether the exact value, or bounds on it, were found beside the estimate."""
    return result.exact is not None or result.details.exact_bounds is not None


def holds_exact(result: Finding, confidence: float | None = None) -> bool | None:
    """Whether the interval, at its own confidence or another, holds the exact value or meets its bounds.

    None if either is lacking.
    """
    interval = result.interval_at(confidence) if confidence else result.interval
    exact_bounds = result.details.exact_bounds
    if exact_bounds is None and result.exact is not None:
        exact_bounds = Interval(result.exact, result.exact)
    if interval is None or exact_bounds is None:
        return None
    # The exact value is itself rounded, which matters where an estimate has no error at all.
    low = interval.low * (1 - DEFAULT_TOLERANCE)
    high = interval.high * (1 + DEFAULT_TOLERANCE)
    return low <= exact_bounds.high and exact_bounds.low <= high


def is_inconclusive(result: Finding) -> bool:
    """Whether the interval meets the bounds on the exact value, but so would a wrong one.

    That is so if the bounds are wider than the interval, and no settled value lies in that.
    """
    bounds = result.details.exact_bounds
    interval = result.interval
    if not (bounds and interval and holds_exact(result)):
        return False
    if bounds.high - bounds.low <= interval.high - interval.low:
        return False
    if result.exact is None:
        return True
    widest = result.interval_at(1 - RISK) or interval
    return not widest.holds(result.exact)


def coverage_of(repetitions: Sequence[Finding]) -> Coverage:
    """Count the intervals that hold the exact value, and test whether they are as many as their confidence promises."""
    judged = [result for result in repetitions if _can_be_judged(result)]
    covered = sum(1 for result in judged if holds_exact(result))
    if len(judged) < 2:
        failed = any(not holds_exact(result, 1 - RISK) for result in judged)
    else:
        from scipy.special import bdtr

        chance_of_so_few = bdtr(covered, len(judged), judged[0].confidence or 1)  # the binomial distribution function
        failed = bool(chance_of_so_few < RISK)
    return Coverage(covered=covered, judged=len(judged), failed=failed)


def _can_be_judged(result: Finding) -> bool:
    """Whether the result counts towards coverage. An estimate that stopped early claims nothing, so it cannot fail."""
    return result.converged and holds_exact(result) is not None and not is_inconclusive(result)


def exact_of(result: Finding) -> str:
    """The exact value of a validated result as text, or its bounds if those are apart."""
    loose = _loose_bounds(result)
    if loose:
        return f"between {at_least(loose.low, _DIGITS_OF_BOUNDS)} and {at_most(loose.high, _DIGITS_OF_BOUNDS)}"
    return f"{result.exact:.10g}"


def _loose_bounds(result: Finding) -> Interval | None:
    """The bounds on the exact value, unless there are none or they are as good as one value."""
    bounds = result.details.exact_bounds
    if not bounds:
        return None
    are_apart = bounds.high > bounds.low * (1 + 10**-_DIGITS_OF_BOUNDS)
    if result.exact is None or are_apart:
        return bounds
    return None


def verdict_on(result: Finding) -> str:
    """The clause that follows the exact value, and says how the interval stands to it."""
    is_inside = holds_exact(result)
    if is_inside is None:
        return ""
    if is_inconclusive(result):
        return ": too far apart, validation is inconclusive"
    if is_inside and _loose_bounds(result):
        return ", which the interval meets"
    if is_inside:
        return ", inside the interval"
    if holds_exact(result, 1 - RISK):
        share_outside = 1 - (result.confidence or 1)
        return f", outside the interval, as {percent(share_outside)} of them are by chance"
    verdict = f", outside even the {percent(1 - RISK)} interval"
    if result.converged:
        verdict += ": validation failed"
    return verdict
