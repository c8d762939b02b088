"""Warnings about what a tree leaves open, and about the choice that is then made."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from bluemoon.languages.galileo.cascades import Cascades
from bluemoon.languages.galileo.elements import Gate, Kind
from bluemoon.languages.galileo.state import Link, TreeState
from bluemoon.languages.galileo.structure import Structure, listed

_MOST_PAIRS = 10_000  # of dependents, that are looked at below one gate. Among so many, some are sure to race

_Sides = dict[str, set[object]]  # for each element
_Race = tuple[str, str]  # two elements that can fail at one moment, and whose order matters


def doubts_about(state: TreeState, cascades: Cascades) -> Iterator[str]:
    """The warnings about spares that have no dormancy factor, and about the first race that is found."""
    unstated = _spares_without_dormancy(state)
    if unstated:
        yield f"dorm is missing for the spare {listed(unstated)}; it is taken as 0 under csp, and as 1 elsewhere"

    structure = state.structure
    at_start = [event.name for event in structure.events.values() if event.can_fail and not event.life]
    has_simultaneous_failures = bool(cascades.simultaneous) or len(at_start) > 1
    if not has_simultaneous_failures:
        return
    for gate in structure.order_sensitive:
        sides = _sides(_with_rivals(gate, structure), structure)
        race = _race_at_start(gate, at_start, sides) or _race_in_cascades(cascades.simultaneous, sides, structure)
        if race:
            first, second = race
            yield (
                f"'{first}' and '{second}' can fail at one moment, and their order matters to '{gate.name}'; they"
                " are taken in the order of the file, and another order could change the value"
            )
            return


def _spares_without_dormancy(state: TreeState) -> list[str]:
    """The events that can be dormant, and do not say how fast they then age."""
    always = state.logic.true
    names = []
    for event in state.structure.events.values():
        can_be_dormant = state.active.get(event.name, always) is not always
        if can_be_dormant and event.life and not event.dormancy:
            names.append(event.name)
    return names


def _with_rivals(gate: Gate, structure: Structure) -> list[Gate]:
    """The gate and, if it is a spare gate, those that it shares spares with."""
    if gate.kind is Kind.SPARE:
        return [gate, *structure.rivals_of(gate)]
    return [gate]


def _sides(gates: Sequence[Gate], structure: Structure) -> _Sides:
    """For each element below the gates, the sides that it is on. Two on one and the same side cannot race."""
    sides = defaultdict[str, set[object]](set)
    for gate in gates:
        for name in gate.inputs:
            for element in structure.below([name]):
                if gate.kind is Kind.SPARE:
                    sides[element].add(gate)
                elif gate.kind.has_output:
                    sides[element].add(name)
                else:  # a restriction may hold back the last failure that an input needs, whichever that is
                    sides[element].add(element)
    return dict(sides)


def _race_at_start(gate: Gate, at_start: Sequence[str], sides: _Sides) -> _Race | None:
    """A race below the gate between two of the events that may have failed from the start."""
    below = [name for name in at_start if name in sides]
    if gate.kind is Kind.SEQ and all(name in gate.inputs for name in below):
        return None  # each then waits for its turn
    pairs = itertools.combinations(below, 2)
    for first, second in itertools.islice(pairs, _MOST_PAIRS):
        if _are_apart(first, second, sides):
            return first, second
    return None


def _race_in_cascades(simultaneous: Iterable[frozenset[Link]], sides: _Sides, structure: Structure) -> _Race | None:
    """A race between two dependents that one failure sets off."""
    races = []
    for links in simultaneous:
        below = [link for link in links if link.dependent in sides]
        below.sort(key=_position_in_file)
        pairs = itertools.combinations(below, 2)
        for first, second in itertools.islice(pairs, _MOST_PAIRS):
            if not _are_apart(first.dependent, second.dependent, sides):
                continue
            has_fixed_order = _waits_for(first, second, structure) or _waits_for(second, first, structure)
            if not has_fixed_order:
                races.append((first.dependent, second.dependent))
                break
    return min(races, default=None)  # the least, since the sets come in no fixed order


def _position_in_file(link: Link) -> tuple[int, int]:
    dependency = link.dependency
    return dependency.place.offset, dependency.inputs.index(link.dependent)


def _are_apart(first: str, second: str, sides: _Sides) -> bool:
    """Whether these are two elements that are not both on just one side."""
    return first != second and len(sides[first] | sides[second]) > 1


def _waits_for(link: Link, other: Link, structure: Structure) -> bool:
    """Whether the other's dependent is what sets this link off, so that their order is fixed."""
    return link.trigger == other.dependent and link.trigger in structure.events
