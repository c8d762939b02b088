"""Routes and sensitivities in words, for the terminal and for pages."""

import itertools
import math
from collections.abc import Mapping, Sequence

from bluemoon.findings import Finding
from bluemoon.model.expressions import show
from bluemoon.values import Route, Scalar, Sensitivity

_MOST_CHANGES = 4  # of one step, that are named
_SURE = 0.99  # a share that is measured on a thousand paths is not known more closely


def share_of(share: float) -> str:
    if share > _SURE:
        return f">{_SURE:.0%}"
    if share < 1 - _SURE:
        return "<1%"
    return f"{share:.0%}"


def rest_of(routes: Sequence[Route]) -> str | None:
    """The share of all routes that are not listed, unless it is slight."""
    rest = 1 - sum(route.share for route in routes)
    if routes and rest >= 1 - _SURE:
        return share_of(rest)
    return None


def change_of(before: Mapping[str, Scalar], after: Mapping[str, Scalar]) -> str:
    changes = [f"{name}={show(value)}" for name, value in after.items() if value != before[name]]
    more = len(changes) - _MOST_CHANGES + 1
    return " ".join(changes if more < 2 else [*changes[: _MOST_CHANGES - 1], f"and {more} more"])


def steps_of(path: Sequence[Mapping[str, Scalar]], most: int) -> list[str]:
    """What each step changes. The middle of a long path is left out."""
    steps = list(itertools.starmap(change_of, itertools.pairwise(path)))
    ends = (most - 1) // 2
    if len(steps) <= most:
        return steps
    return [*steps[:ends], f"({len(steps) - 2 * ends} more steps)", *steps[-ends:]]


def by_size(result: Finding) -> list[Sensitivity]:
    return sorted(result.sensitivity or (), key=lambda entry: 1 if entry.elasticity is None else -abs(entry.elasticity))


def effect_of(entry: Sensitivity) -> tuple[str, str]:
    """The elasticity and its interval, with the digits that the interval supports."""
    if entry.elasticity is None:
        return "not known", ""
    if not entry.interval or entry.interval.low == entry.interval.high:
        return f"{entry.elasticity:+#.4g}%" if entry.elasticity else "no effect", ""
    decimals = max(1 - math.floor(math.log10(entry.interval.high - entry.interval.low)), 0)
    low, value, high = (
        f"{number:+z.{decimals}f}" if decimals <= 5 else f"{number:+.3g}"
        for number in (entry.interval.low, entry.elasticity, entry.interval.high)
    )
    return f"{value}%", f"[{low}, {high}]"
