"""Routes and sensitivities in words, for the terminal and for pages."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bluemoon.findings import Finding
from bluemoon.model.expressions import show
from bluemoon.support.formatting import at_most
from bluemoon.values import Route, Scalar, Sensitivity, complement_of

_MOST_CHANGES = 4  # of one step that are named, so that several steps fit on a line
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
    """A row for each event of a fault tree."""
    rows = []
    for event in result.events or ():
        row = EventRow(
            name=event.name,
            fussell_vesely=_if_known(event.fussell_vesely),
            birnbaum=_if_known(event.birnbaum),
            probability=_if_known(event.probability),
        )
        rows.append(row)
    return rows


def _if_known(number: float | None) -> str:
    return "" if number is None else f"{number:.3g}"


def single_points_of(result: Finding, most: int) -> str:
    """A sentence on the events of a fault tree that can fail it alone, which names the first `most`."""
    names = [event.name for event in result.events or () if event.single_point]
    if not names:
        return "no event is a single point of failure"
    if len(names) == 1:
        return f"{names[0]} is a single point of failure"
    if len(names) > most:
        named = names[: most - 1]
        names = [*named, f"{len(names) - len(named):,} more"]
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
    left_out = len(steps) - 2 * at_each_end
    return [*steps[:at_each_end], f"({left_out} more steps)", *steps[-at_each_end:]]


def by_size(result: Finding) -> list[Sensitivity]:
    """The result's sensitivities, with the largest effect first. Those that say little or nothing come last."""
    near_one = probabilities_near_one(result)

    def rank(entry: Sensitivity) -> tuple[bool, bool, float]:
        is_unknown = entry.elasticity is None
        is_secondary = is_inconclusive(entry) or entry.name in near_one
        size = abs(entry.elasticity or 0.0)
        return is_unknown, is_secondary, -size

    return sorted(result.sensitivity or (), key=rank)


def probabilities_near_one(result: Finding) -> set[str]:
    """The names of the constants whose complements have an entry too, which says more."""
    names = {entry.name for entry in result.sensitivity or ()}
    return {name for name in names if complement_of(name) in names}


def is_inconclusive(entry: Sensitivity) -> bool:
    """Whether the constant may have no effect, and may also have a notable one."""
    return _interval_holds_zero(entry) and _most_effect(entry) > _SLIGHT


def _interval_holds_zero(entry: Sensitivity) -> bool:
    return entry.interval is not None and entry.interval.holds(0)


def _most_effect(entry: Sensitivity) -> float:
    """The greatest size that the elasticity may have."""
    if entry.interval:
        return max(abs(entry.interval.low), abs(entry.interval.high))
    return abs(entry.elasticity or 0.0)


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
    shown = 0
    while shown < _MOST_EFFECTS and _is_clear(entries[shown]):
        shown += 1
    sentence = _sentence_on(entries[shown:], probabilities_near_one(result), are_all=shown == 0)
    return effects[:shown], sentence


def _sentence_on(others: Sequence[Sensitivity], near_one: set[str], *, are_all: bool) -> str:
    """How many sensitivities are not shown, and how large they may be. If they `are_all`, none is shown."""
    known = [entry for entry in others if entry.elasticity is not None]
    clauses = []
    if known:
        noun = "constants" if are_all else "more"
        largest = max((_most_effect(entry) for entry in known if entry.name not in near_one), default=0.0)
        size = f"none beyond ±{at_most(largest, 2)}%" if largest else "without effect"
        clauses.append(f"{len(known):,} {noun}, {size}")
    unknown = len(others) - len(known)
    if unknown:
        clauses.append(f"{unknown:,} not known")
    return ", and ".join(clauses)


def _is_clear(entry: Sensitivity) -> bool:
    """Whether it is sure to have an effect."""
    return bool(entry.elasticity) and not _interval_holds_zero(entry)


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
    width = interval.high - interval.low
    decimals = max(1 - math.floor(math.log10(width)), 0)  # two digits of the width
    form = f"+z.{decimals}f" if decimals <= _MOST_DECIMALS else "+.3g"
    change = f"{entry.elasticity:{form}}%"
    return Effect(name, change, interval=f"[{interval.low:{form}}, {interval.high:{form}}]")
