"""Routes and sensitivities in words, for the terminal and for pages."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bluemoon.findings import Finding
from bluemoon.model.expressions import show
from bluemoon.support.formatting import at_most
from bluemoon.values import Route, Scalar, Sensitivity, complement_of

_MOST_CHANGES = 4  # of one step, that are named
_SURE = 0.99  # a share that is measured on a thousand paths is not known more closely
_MOST_DECIMALS = 5  # of an elasticity. With more, it would be mostly zeros
_MOST_EFFECTS = 10  # which fit on a screen beside the routes
_SLIGHT = 0.1  # an elasticity. An interval that keeps within it says enough, even if it holds 0


class Effect(NamedTuple):
    """A sensitivity as text: 1% more of the constant `name` gives this `change`. The `interval` may be empty."""

    name: str
    change: str
    interval: str = ""
    remark: str = ""


class EventRow(NamedTuple):
    """The importance of a fault tree's event, as text."""

    name: str
    fussell_vesely: str
    birnbaum: str
    probability: str


def event_rows(result: Finding) -> list[EventRow]:
    def shown(number: float | None) -> str:
        return "" if number is None else f"{number:.3g}"

    return [
        EventRow(event.name, shown(event.fussell_vesely), shown(event.birnbaum), shown(event.probability))
        for event in result.events or ()
    ]


def single_points_of(result: Finding, most: int) -> str:
    """A sentence on the events of a fault tree that can fail it alone, which names the first `most`."""
    names = [event.name for event in result.events or () if event.single_point]
    if len(names) < 2:
        return f"{names[0]} is a single point of failure" if names else "no event is a single point of failure"
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return f"{', '.join(names[:-1])} and {names[-1]} are single points of failure"


def share_of(share: float) -> str:
    """A route's share of the value as a percentage, which never claims to be all or nothing."""
    if share > _SURE:
        return f">{_SURE:.0%}"
    if share < 1 - _SURE:
        return f"<{1 - _SURE:.0%}"
    return f"{share:.0%}"


def summary_of(route: Route) -> str:
    if route.single_point:
        return f"{route.summary}: a single point of failure"
    return route.summary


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
    """The result's sensitivities, with the largest effect first. Those that say little or nothing come last."""
    near_one = probabilities_near_one(result)

    def rank(entry: Sensitivity) -> tuple[bool, bool, float]:
        is_secondary = is_inconclusive(entry) or entry.name in near_one
        return entry.elasticity is None, is_secondary, -abs(entry.elasticity or 0.0)

    return sorted(result.sensitivity or (), key=rank)


def probabilities_near_one(result: Finding) -> set[str]:
    """The names of the constants whose complements have an entry too, which says more."""
    names = {entry.name for entry in result.sensitivity or ()}
    return {name for name in names if complement_of(name) in names}


def is_inconclusive(entry: Sensitivity) -> bool:
    """Whether the constant may have no effect, and may also have a notable one."""
    return entry.interval is not None and entry.interval.holds(0) and _most_effect(entry) > _SLIGHT


def _most_effect(entry: Sensitivity) -> float:
    return max(map(abs, entry.interval or [entry.elasticity or 0.0]))


def effects_of(result: Finding) -> list[Effect]:
    """All effects in words, in the order of `by_size`."""
    near_one = probabilities_near_one(result)
    effects = []
    for entry in by_size(result):
        effect = effect_of(entry)
        if is_inconclusive(entry):
            effect = effect._replace(remark="inconclusive")
        elif entry.name in near_one:
            effect = effect._replace(remark=f"for tiny changes only; see {complement_of(entry.name)}")
        effects.append(effect)
    return effects


def main_effects(result: Finding) -> tuple[list[Effect], str]:
    """The effects that fit on a screen, and a sentence on the others if there are any."""
    effects = effects_of(result)
    if len(effects) <= _MOST_EFFECTS:
        return effects, ""
    entries = by_size(result)
    matters = [_is_clear(entry) for entry in entries[:_MOST_EFFECTS]]
    shown = matters.index(False) if False in matters else _MOST_EFFECTS
    known = [entry for entry in entries[shown:] if entry.elasticity is not None]
    near_one = probabilities_near_one(result)
    largest = max((_most_effect(entry) for entry in known if entry.name not in near_one), default=0.0)
    words = []
    if known:
        size = f"none beyond ±{at_most(largest, 2)}%" if largest else "without effect"
        words.append(f"{len(known):,} {'more' if shown else 'constants'}, {size}")
    unknown = len(entries) - shown - len(known)
    if unknown:
        words.append(f"{unknown:,} not known")
    return effects[:shown], ", and ".join(words)


def _is_clear(entry: Sensitivity) -> bool:
    """Whether it is sure to have an effect."""
    return bool(entry.elasticity) and not (entry.interval and entry.interval.holds(0))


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
