"""Routes and sensitivities in words, for the terminal and for pages."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bluemoon.findings import Finding
from bluemoon.model.expressions import show
from bluemoon.values import Route, Scalar, Sensitivity

_MOST_CHANGES = 4  # of one step, that are named
_SURE = 0.99  # a share that is measured on a thousand paths is not known more closely
_MOST_DECIMALS = 5  # of an elasticity. With more, it would be mostly zeros


class Effect(NamedTuple):
    """A sensitivity as text: 1% more of the constant `name` gives this `change`. The `interval` may be empty."""

    name: str
    change: str
    interval: str = ""


def share_of(share: float) -> str:
    """A route's share of the value as a percentage, which never claims to be all or nothing."""
    if share > _SURE:
        return f">{_SURE:.0%}"
    if share < 1 - _SURE:
        return f"<{1 - _SURE:.0%}"
    return f"{share:.0%}"


def rest_of(routes: Sequence[Route]) -> str | None:
    """The share of all routes that are not listed, unless it is slight."""
    rest = 1 - sum(route.share for route in routes)
    if routes and rest >= 1 - _SURE:
        return share_of(rest)
    return None


def change_of(before: Mapping[str, Scalar], after: Mapping[str, Scalar]) -> str:
    """The new values of the variables that one step changes, as in "q1=2 q2=1"."""
    changes = [f"{name}={show(value)}" for name, value in after.items() if value != before[name]]
    if len(changes) <= _MOST_CHANGES:
        return " ".join(changes)
    named = changes[: _MOST_CHANGES - 1]
    return f"{' '.join(named)} and {len(changes) - len(named)} more"


def steps_of(path: Sequence[Mapping[str, Scalar]], most: int) -> list[str]:
    """What each step of the path changes. If there are more than `most` steps, those in the middle are left out."""
    steps = [change_of(before, after) for before, after in itertools.pairwise(path)]
    if len(steps) <= most:
        return steps
    at_each_end = (most - 1) // 2
    return [*steps[:at_each_end], f"({len(steps) - 2 * at_each_end} more steps)", *steps[-at_each_end:]]


def by_size(result: Finding) -> list[Sensitivity]:
    """The result's sensitivities, with the largest effect first and those that are not known last."""

    def rank(entry: Sensitivity) -> float:
        if entry.elasticity is None:
            return math.inf
        return -abs(entry.elasticity)

    return sorted(result.sensitivity or (), key=rank)


def effects_of(result: Finding) -> list[Effect]:
    return [effect_of(entry) for entry in by_size(result)]


def effect_of(entry: Sensitivity) -> Effect:
    """Write an elasticity and its interval, with the digits that the interval supports."""
    name = entry.name
    interval = entry.interval
    if entry.elasticity is None:
        return Effect(name, "not known")
    if not interval or interval.low == interval.high:
        if entry.elasticity == 0:
            return Effect(name, "no effect")
        return Effect(name, f"{entry.elasticity:+#.4g}%")
    decimals = max(1 - math.floor(math.log10(interval.high - interval.low)), 0)  # two digits of the width
    form = f"+z.{decimals}f" if decimals <= _MOST_DECIMALS else "+.3g"
    return Effect(name, f"{entry.elasticity:{form}}%", f"[{interval.low:{form}}, {interval.high:{form}}]")
