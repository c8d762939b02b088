"""A tree's elements, checked against each other, and what follows from how they are connected."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

from bluemoon.errors import ModelError, Place, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.galileo.elements import Event, Gate, Kind, event_of, gate_of
from bluemoon.languages.galileo.grammar import EventLine, GateLine, TopLevel, Word
from bluemoon.languages.galileo.graphs import reached_from, strong_components
from bluemoon.languages.scope import Scope

_MOST_NAMED = 6  # elements in one message, which keeps it short


def listed(names: Sequence[str]) -> str:
    """Some names for a message."""
    shown = ", ".join(f"'{name}'" for name in names[:_MOST_NAMED])
    rest = len(names) - _MOST_NAMED
    if rest > 0:
        return f"{shown} and {rest:,} more"
    return shown


class Structure:
    """The elements of a tree, and how they are connected.

    `gates` holds only those with an output, while `of_kind` also finds dependencies, restrictions and inspections.
    `upwards` lists the gates and the events, each after its inputs. `repaired` names the events that are ever
    repaired, and `renewed_by` has those of each inspection.
    """

    def __init__(self, document: syntax.Document, scope: Scope) -> None:
        self.warnings: list[str] = []
        lines = [item for item in document.items if isinstance(item, GateLine | EventLine)]
        _refuse_redefinitions(lines)
        self.events = {line.name.text: event_of(line, scope) for line in document.all(EventLine)}
        self._with_inputs = {line.name.text: gate_of(line, scope) for line in document.all(GateLine)}
        self.gates = {name: gate for name, gate in self._with_inputs.items() if gate.kind.has_output}
        self.top = self._top_of(document)
        for line in document.all(GateLine):
            self._resolve_inputs(line)

        self.parents = defaultdict[str, list[Gate]](list)
        for gate in self.gates.values():
            for name in dict.fromkeys(gate.inputs):
                self.parents[name].append(gate)
        self.upwards = self._sorted_upwards()
        self._require_own_primaries()
        self.renewed_by = self._inspected_events()
        self.repaired = self._repaired_events()
        self._refuse_repair_without_meaning()

    def of_kind(self, *kinds: Kind) -> list[Gate]:
        return [gate for gate in self._with_inputs.values() if gate.kind in kinds]

    def inputs_of(self, name: str) -> Sequence[str]:
        return self.gates[name].inputs if name in self.gates else ()

    def below(self, names: Iterable[str]) -> set[str]:
        """These elements, and all that they have as inputs at any depth."""
        return reached_from(names, self.inputs_of)

    def below_inputs_of(self, gates: Iterable[Gate]) -> set[str]:
        """All that lies below these gates, at any depth."""
        inputs: list[str] = []
        for gate in gates:
            inputs += gate.inputs
        return self.below(inputs)

    def rivals_for(self, name: str, gate: Gate) -> list[Gate]:
        """The other spare gates that may use this input."""
        return [other for other in self.parents[name] if other.kind is Kind.SPARE and other is not gate]

    def rivals_of(self, gate: Gate) -> list[Gate]:
        """The other spare gates that may use any input of this spare gate. One may come more than once."""
        rivals = []
        for name in gate.inputs:
            rivals += self.rivals_for(name, gate)
        return rivals

    @cached_property
    def order_sensitive(self) -> list[Gate]:
        """The gates and restrictions to which it matters in what order their inputs fail."""
        sharing_spares = [gate for gate in self.of_kind(Kind.SPARE) if self._shares_spares(gate)]
        return self.of_kind(Kind.PAND, Kind.POR, Kind.SEQ, Kind.MUTEX) + sharing_spares

    def _shares_spares(self, gate: Gate) -> bool:
        return any(self.rivals_for(name, gate) for name in gate.inputs)

    def _top_of(self, document: syntax.Document) -> str:
        """The name in the one `toplevel` statement."""
        tops = document.all(TopLevel)
        if not tops:
            message = 'the tree has no top; name the failure of the system with toplevel "NAME";'
            raise ModelError(message, Place(document.source, 0))
        if len(tops) > 1:
            raise ModelError(f"the top is already named, on line {tops[0].name.place.line}", tops[1].name.place)
        name = tops[0].name
        if not self._has_output(name):
            raise ModelError(f"'{name.text}' cannot be the top, since it has no output that could fail", name.place)
        return name.text

    def _has_output(self, name: Word) -> bool:
        """Whether the name is that of a gate or an event. It raises an error if it is unknown."""
        if name.text in self.events or name.text in self.gates:
            return True
        if name.text in self._with_inputs:
            return False
        nearest = suggestion(name.text, [*self.events, *self._with_inputs])
        raise ModelError(f"unknown name '{name.text}'{nearest}", name.place)

    def _resolve_inputs(self, line: GateLine) -> None:
        """Check the inputs of a gate, and keep each once.

        Those that have no output are dropped, since files list them only to keep the tree connected.
        """
        gate = self._with_inputs[line.name.text]
        may_repeat_inputs = gate.written in ("and", "or") or gate.kind in (Kind.DEPENDENCY, Kind.INSPECTION)
        kept: dict[str, None] = {}
        for name in line.inputs:
            if not self._has_output(name):
                self._drop(name, gate)
                continue
            if name.text in kept and not may_repeat_inputs:
                raise ModelError(f"'{name.text}' is an input of '{gate.name}' twice", name.place)
            kept[name.text] = None
        gate.inputs = list(kept)
        if len(kept) < (gate.needed or 1):
            raise ModelError(f"'{gate.name}' has too few inputs that can fail", gate.place)

    def _drop(self, name: Word, gate: Gate) -> None:
        """Check that an input without an output can be dropped, and warn where other tools would keep it."""
        if not gate.kind.has_output:
            raise ModelError(f"'{name.text}' has no output, so it cannot be an input of '{gate.name}'", name.place)
        if self._with_inputs[name.text].kind is Kind.SEQ:
            self.warnings.append(
                f"the seq '{name.text}' only restricts the order of its inputs, so it is dropped as an input of"
                f" '{gate.name}'; some tools let it fail with its last input instead"
            )

    def _sorted_upwards(self) -> list[str]:
        """The gates and events in topological order. A cycle of gates is refused."""
        # Spare gates come first, so that two which want one spare at once get their turns in the order of the file.
        spare_gates = [gate.name for gate in self.of_kind(Kind.SPARE)]
        starts = [*spare_gates, self.top, *self.gates, *self.events]
        order = []
        for component in strong_components(starts, self.inputs_of):
            first = component[-1]  # to be entered, and so the last to finish
            is_cycle = len(component) > 1 or first in self.inputs_of(first)
            if is_cycle:
                message = f"there is a cycle of gates, in which each is below itself: {listed(component[::-1])}"
                raise ModelError(message, self.gates[first].place)
            order.append(first)
        return order

    def _require_own_primaries(self) -> None:
        """Refuse two spare gates with the same first input."""
        owners: dict[str, Gate] = {}
        for gate in self.of_kind(Kind.SPARE):
            primary = gate.inputs[0]
            owner = owners.setdefault(primary, gate)
            if owner is not gate:
                message = f"'{primary}' is the primary of both '{owner.name}' and '{gate.name}', and cannot be shared"
                raise ModelError(message, gate.place)

    def _inspected_events(self) -> dict[Gate, list[Event]]:
        """The events of each inspection that can notice anything."""
        renewed_by = {}
        for inspection in self.of_kind(Kind.INSPECTION):
            names = self.below(inspection.inputs)
            events = [event for name, event in self.events.items() if name in names and event.can_fail]
            can_notice = any(event.interval is not None and event.interval <= event.stages for event in events)
            if can_notice:
                renewed_by[inspection] = events
            else:
                reason = "none of its events has an interval that it can reach"
                self.warnings.append(f"the inspection '{inspection.name}' never repairs anything, since {reason}")
        return renewed_by

    @cached_property
    def inspected(self) -> set[str]:
        """The elements that wait for an inspection before they are repaired."""
        return self.below_inputs_of(self.of_kind(Kind.INSPECTION))

    def _repaired_events(self) -> set[str]:
        """The names of the events that an inspection renews, or that are repaired at a rate without waiting for one."""
        renewed: list[Event] = []
        for events in self.renewed_by.values():
            renewed += events
        for event in renewed:
            if event.life and event.life.distribution != "exponential":
                message = f"an inspection of the {event.life.distribution} life of '{event.name}' has no agreed meaning"
                raise ModelError(message, event.place)
        with_rate = [event for event in self.events.values() if event.repair and event.can_fail]
        repaired = renewed + [event for event in with_rate if event.name not in self.inspected]
        for event in repaired:
            if not event.life:
                message = f"'{event.name}' has a constant probability, whose repair has no agreed meaning"
                raise ModelError(message, event.place)
        return {event.name for event in repaired}

    def _refuse_repair_without_meaning(self) -> None:
        gates = self.of_kind(Kind.POR, Kind.DEPENDENCY, Kind.SEQ, Kind.MUTEX)
        if self.repaired.isdisjoint(self.below_inputs_of(gates)):  # one search, where the loop has one for each gate
            return
        for gate in gates:
            repaired = sorted(self.repaired & self.below(gate.inputs))
            if repaired:
                kind = gate.written
                message = f"repair below the {kind} '{gate.name}' has no agreed meaning, but {listed(repaired)} has it"
                raise ModelError(message, gate.place)


def _refuse_redefinitions(lines: Iterable[GateLine | EventLine]) -> None:
    first_uses: dict[str, Word] = {}
    for line in lines:
        name = line.name
        first = first_uses.setdefault(name.text, name)
        if first is not name:
            raise ModelError(f"'{name.text}' is already defined, on line {first.place.line}", name.place)
