"""Warnings about what a tree leaves open, and about the choice that is then made."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from bluemoon.languages.galileo.cascades import Cascades
from bluemoon.languages.galileo.elements import Gate, Kind
from bluemoon.languages.galileo.state import Link, TreeState
from bluemoon.languages.galileo.structure import Structure, listed

_MOST_PAIRS = 10_000  # of dependents, that are looked at below one gate. Among so many, some are sure to race


def doubts_about(state: TreeState, cascades: Cascades) -> Iterator[str]:
    structure = state.structure
    unstated = [
        event.name
        for event in structure.events.values()
        if event.life and not event.dormancy and state.active.get(event.name, state.logic.true) is not state.logic.true
    ]
    if unstated:
        yield f"dorm is missing for the spare {listed(unstated)}; it is taken as 0 under csp, and as 1 elsewhere"

    at_start = [event.name for event in structure.events.values() if event.can_fail and not event.life]
    if not (cascades.simultaneous or len(at_start) > 1):
        return
    for gates in _order_sensitive_sets(structure):
        sides = _sides(gates, structure)
        race = _race_at_start(gates[0], at_start, sides) or _race(cascades.simultaneous, sides, structure)
        if race:
            first, second = race
            yield (
                f"'{first}' and '{second}' can fail at one moment, and their order matters to '{gates[0].name}'; they"
                " are taken in the order of the file, and another order could change the value"
            )
            return


def _order_sensitive_sets(structure: Structure) -> Iterator[list[Gate]]:
    """Each gate or restriction that minds the order of failures, with any spare gates that it shares with."""
    for gate in structure.order_sensitive:
        if gate.kind is Kind.SPARE:
            yield [gate, *(rival for name in gate.inputs for rival in structure.rivals_for(name, gate))]
        else:
            yield [gate]


def _sides(gates: Sequence[Gate], structure: Structure) -> dict[str, set[object]]:
    """For each element below the gates, the sides that it is on. Two on one and the same side cannot race."""
    sides = defaultdict[str, set[object]](set)
    for gate in gates:
        for name in gate.inputs:
            for element in structure.below([name]):
                if gate.kind is Kind.SPARE:
                    sides[element].add(gate)
                else:  # a restriction may hold back the last failure that an input needs, whichever that is
                    sides[element].add(name if gate.kind.has_output else element)
    return dict(sides)


def _race_at_start(gate: Gate, names: Sequence[str], sides: dict[str, set[object]]) -> tuple[str, str] | None:
    if gate.kind is Kind.SEQ and all(name in gate.inputs for name in names if name in sides):
        return None  # each then waits for its turn
    pairs = itertools.combinations([name for name in names if name in sides], 2)
    return next((pair for pair in itertools.islice(pairs, _MOST_PAIRS) if _are_apart(*pair, sides)), None)


def _race(
    simultaneous: Iterable[frozenset[Link]], sides: dict[str, set[object]], structure: Structure
) -> tuple[str, str] | None:
    races = []
    for links in simultaneous:
        below = [link for link in links if link.dependent in sides]
        below.sort(key=lambda link: (link.dependency.place.offset, link.dependency.inputs.index(link.dependent)))
        for first, second in itertools.islice(itertools.combinations(below, 2), _MOST_PAIRS):
            if not _are_apart(first.dependent, second.dependent, sides):
                continue
            if not (_waits_for(first, second, structure) or _waits_for(second, first, structure)):
                races.append((first.dependent, second.dependent))
                break
    return min(races, default=None)


def _are_apart(first: str, second: str, sides: dict[str, set[object]]) -> bool:
    return first != second and len(sides[first] | sides[second]) > 1


def _waits_for(link: Link, other: Link, structure: Structure) -> bool:
    """Whether the other's dependent is what sets this link off, so that their order is fixed."""
    return link.trigger == other.dependent and link.trigger in structure.events
