"""Judging estimates against the exact value."""

from collections.abc import Sequence
from typing import NamedTuple

from bluemoon.findings import Finding
from bluemoon.support.formatting import at_least, at_most, percent
from bluemoon.values import Interval

RISK = 1e-4  # of calling a sound estimator faulty
_ROUNDING, _CLOSE_BOUNDS = 1e-9, 1e-6


def is_validated(result: Finding) -> bool:
    return result.exact is not None or result.details.exact_bounds is not None


def holds_exact(result: Finding, confidence: float | None = None) -> bool | None:
    """Whether the interval, at its own confidence or another, holds the exact value or meets its bounds.

    None if either is lacking.
    """
    interval = result.interval_at(confidence) if confidence else result.interval
    if interval is None or not is_validated(result):
        return None
    least, most = result.details.exact_bounds or (result.exact or 0,) * 2
    return interval.low * (1 - _ROUNDING) <= most and least <= interval.high * (1 + _ROUNDING)


def is_inconclusive(result: Finding) -> bool:
    """The interval meets the bounds, but so would a wrong one: they are wider, and no settled value lies in it."""
    bounds = result.details.exact_bounds
    interval = result.interval
    if not (bounds and interval and holds_exact(result)) or bounds.high - bounds.low <= interval.high - interval.low:
        return False
    return result.exact is None or not (result.interval_at(1 - RISK) or interval).holds(result.exact)


class Coverage(NamedTuple):
    covered: int
    judged: int
    failed: bool


def coverage_of(repetitions: Sequence[Finding]) -> Coverage:
    """Estimates that stopped early claim nothing, so they cannot fail."""
    judged = [result for result in repetitions if result.converged and holds_exact(result) is not None]
    judged = [result for result in judged if not is_inconclusive(result)]
    covered = sum(bool(holds_exact(result)) for result in judged)
    if len(judged) < 2:
        return Coverage(covered, len(judged), any(not holds_exact(result, 1 - RISK) for result in judged))
    from scipy.special import bdtr

    return Coverage(covered, len(judged), bool(bdtr(covered, len(judged), judged[0].confidence or 1) < RISK))


def exact_of(result: Finding) -> str:
    loose = _loose_bounds(result)
    if loose:
        return f"between {at_least(loose.low, 6)} and {at_most(loose.high, 6)}"
    return f"{result.exact:.10g}"


def _loose_bounds(result: Finding) -> Interval | None:
    found = result.details.exact_bounds
    if found and (result.exact is None or found.high > found.low * (1 + _CLOSE_BOUNDS)):
        return found
    return None


def verdict_on(result: Finding) -> str:
    inside = holds_exact(result)
    if is_inconclusive(result):
        return ": too far apart, validation is inconclusive"
    if inside and _loose_bounds(result):
        return ", which the interval meets"
    if inside is not False:
        return ", inside the interval" if inside else ""
    if holds_exact(result, 1 - RISK):
        return f", outside the interval, as {percent(1 - (result.confidence or 1))} of them are by chance"
    return f", outside even the {percent(1 - RISK)} interval" + (": validation failed" if result.converged else "")
