"""A tree's variables, and the formulas over them that say what has failed and what is active.

Most gates are formulas over their inputs. Only a gate with a *memory* has a variable: a `pand`, a `por`, and a spare
gate that shares its spares. A dependent below no such gate simply counts as failed while its trigger has. Any other
has a flag, which a *stepwise* dependency sets.
"""

from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

from bluemoon.errors import Place
from bluemoon.languages.galileo.elements import Event, Gate, Kind
from bluemoon.languages.galileo.graphs import reached_from, strong_components
from bluemoon.languages.galileo.logic import Logic
from bluemoon.languages.galileo.structure import Structure
from bluemoon.languages.words import identifier
from bluemoon.model.checked import Variable
from bluemoon.model.expressions import Expression, Reading, Type

MODULE = "tree"


class Link(NamedTuple):
    """A stepwise dependency, with one of its dependents."""

    dependency: Gate
    dependent: str

    @property
    def trigger(self) -> str:
        return self.dependency.inputs[0]


class TreeState:
    """The variables of a tree, none of which has one of the `taken_names`."""

    def __init__(self, structure: Structure, logic: Logic, taken_names: Container[str]) -> None:
        self.structure = structure
        self.logic = logic
        self.variables: list[Variable] = []
        self.readings: dict[str, Reading] = {}
        self._taken_names = taken_names
        events = [event for event in structure.events.values() if event.can_fail]
        self.wear = {event.name: self.new_variable(event.name, event.place, event.stages) for event in events}

        self.links: list[Link] = []
        self._static_triggers = defaultdict[str, list[str]](list)
        self._sort_dependencies()
        self.forced: dict[str, Reading] = {}
        for dependency, dependent in self.links:
            if dependent not in self.forced:
                self.forced[dependent] = self.new_variable(f"{dependent}_triggered", dependency.place, 1)
        self.memory = {gate.name: self._memory_of(gate) for gate in structure.order_sensitive if gate.kind.has_output}

        self.failed: dict[str, Expression] = {}
        for component in strong_components(structure.upwards, self._causes_of):
            self._find_least_solution(component)
        self.woken: dict[str, tuple[Reading, Expression]] = {}  # for some modules, a flag and what sets it
        self.active = self._activity()

    def new_variable(self, name: str, place: Place, high: int) -> Reading:
        """Add a variable that starts at 0, which is a bool if it can only be 0 or 1."""
        unique = identifier(name)
        while unique in self.readings or unique in self._taken_names:
            unique += f"_{len(self.variables)}"
        kind = Type.BOOL if high == 1 else Type.INT
        self.readings[unique] = Reading(place, kind, (), len(self.variables))
        self.variables.append(Variable(unique, kind, low=0, high=high, module=MODULE))
        return self.readings[unique]

    def value(self, variable: Reading, number: int) -> Expression:
        """A number in the type of the variable."""
        if variable.type is Type.BOOL:
            return self.logic.true if number else self.logic.false
        return self.logic.number(number)

    def has_reached(self, variable: Reading, number: int) -> Expression:
        if number <= 0:
            return self.logic.true
        if number > self.variables[variable.variable].high:
            return self.logic.false
        return variable if variable.type is Type.BOOL else self.logic.compared(variable, ">=", number)

    def is_worn_out(self, name: str) -> Expression:
        """That an element is an event that has failed by itself."""
        if name not in self.wear:
            return self.logic.false
        return self.has_reached(self.wear[name], self.structure.events[name].stages)

    def is_using(self, gate: Gate, position: int) -> Expression:
        """That a spare gate is using the input at this position."""
        logic = self.logic
        name = gate.inputs[position]
        is_never_taken = not (name in self.structure.repaired and self.structure.rivals_for(name, gate))
        is_plain_primary = position == 0 and name in self.structure.events and is_never_taken
        if gate.name in self.memory and not is_plain_primary:
            return logic.compared(self.memory[gate.name], "=", position)
        are_earlier_failed = logic.all_of(self.failed[earlier] for earlier in gate.inputs[:position])
        if name in self.structure.events:  # of which it does not matter whether it is active once it has failed
            return are_earlier_failed
        return logic.all_of([are_earlier_failed, logic.negation(self.failed[name])])

    def is_lost_to(self, gate: Gate, name: str) -> Expression:
        """That an input of a spare gate has failed, or that a rival is using it."""
        rivals = self.structure.rivals_for(name, gate)
        taken = [self.is_using(rival, rival.inputs.index(name)) for rival in rivals]
        return self.logic.any_of([self.failed[name], *taken])

    def dormancy_of(self, event: Event) -> float:
        """The factor on the event's rate while it is dormant. Unless it is given, only a cold spare gate makes it 0."""
        if event.dormancy:
            return float(event.dormancy.value)
        return 0.0 if event.name in self._below_cold_gates else 1.0

    def _sort_dependencies(self) -> None:
        structure = self.structure
        spare_gates = structure.of_kind(Kind.SPARE)
        self._below_cold_gates = structure.below_inputs_of(gate for gate in spare_gates if gate.written == "csp")
        with_modules = [gate for gate in spare_gates if not structure.gates.keys().isdisjoint(gate.inputs)]
        is_timed = structure.below_inputs_of([*structure.order_sensitive, *with_modules])
        for dependency in structure.of_kind(Kind.DEPENDENCY):
            trigger, *dependents = dependency.inputs
            chance = dependency.probability.value if dependency.probability else 1
            for dependent in dependents if chance > 0 else ():
                if chance < 1 or dependent in is_timed:
                    self.links.append(Link(dependency, dependent))
                else:
                    self._static_triggers[dependent].append(trigger)

    def _memory_of(self, gate: Gate) -> Reading:
        if gate.kind is Kind.SPARE:  # the position of the input in use. A lone input would make this a bool
            return self.new_variable(f"{gate.name}_uses", gate.place, max(len(gate.inputs), 2))
        if gate.kind is Kind.PAND:
            return self.new_variable(f"{gate.name}_in_order", gate.place, max(len(gate.inputs), 2))
        return self.new_variable(f"{gate.name}_in_order", gate.place, 1)

    # Failure

    def _causes_of(self, name: str) -> list[str]:
        return [*self.structure.inputs_of(name), *self._static_triggers.get(name, ())]

    def _find_least_solution(self, component: Sequence[str]) -> None:
        """Work out the failure of elements that may depend on each other in a cycle, in rounds that start from none."""
        # Only a value that is read before it is worked out can call for another round, and each changes once at most.
        unknown = set(component)
        read_too_early = set()
        for name in component:
            read_too_early |= unknown.intersection(self._causes_of(name))
            unknown.remove(name)
        self.failed |= dict.fromkeys(read_too_early, self.logic.false)
        for _ in range(len(read_too_early) + 1):
            for name in component:
                self.failed[name] = self._failure_of(name)

    def _failure_of(self, name: str) -> Expression:
        logic = self.logic
        gate = self.structure.gates.get(name)
        logic.place = gate.place if gate else self.structure.events[name].place
        own = self._output_of(gate) if gate else self.is_worn_out(name)
        triggers = [self.failed[trigger] for trigger in self._static_triggers.get(name, ())]
        return logic.any_of([own, self.forced.get(name, logic.false), *triggers])

    def _output_of(self, gate: Gate) -> Expression:
        # The inputs stand beside a memory that implies them, since they show an estimator how near the failure is.
        logic = self.logic
        inputs = [self.failed[name] for name in gate.inputs]
        if gate.kind is Kind.SPARE:
            return logic.all_of(self.is_lost_to(gate, name) for name in gate.inputs)
        if gate.kind is Kind.PAND:
            return logic.all_of([*inputs, self.has_reached(self.memory[gate.name], len(inputs))])
        if gate.kind is Kind.POR:
            return logic.all_of([inputs[0], self.memory[gate.name]])
        return logic.at_least(gate.needed or len(inputs), inputs)

    # Activation

    def _activity(self) -> dict[str, Expression]:
        """For each element in a module of a spare gate, that it is active. All others always are."""
        structure = self.structure
        logic = self.logic
        spare_gates = structure.of_kind(Kind.SPARE)

        def passes_activity(name: str) -> Sequence[str]:
            is_spare_gate = name in structure.gates and structure.gates[name].kind is Kind.SPARE
            return () if is_spare_gate else structure.inputs_of(name)

        in_modules = structure.below_inputs_of(spare_gates)
        below_top = reached_from([structure.top], passes_activity)
        active: dict[str, Expression] = {}
        for name in reversed(structure.upwards):
            if name not in in_modules or name in below_top:
                continue
            paths = []
            for parent in structure.parents[name]:
                if parent.kind is Kind.SPARE:
                    in_use = self.is_using(parent, parent.inputs.index(name))
                    paths.append(logic.all_of([active.get(parent.name, logic.true), in_use]))
                elif parent.name in in_modules:
                    paths.append(active.get(parent.name, logic.true))
            active[name] = logic.any_of(paths)
            if self._outlives_its_use(name):
                flag = self.new_variable(f"{name}_woken", structure.gates[name].place, 1)
                self.woken[name] = flag, active[name]
                active[name] = flag
        return active

    def _outlives_its_use(self, name: str) -> bool:
        """Whether this is a module of which it matters that its other events stay active after it has failed."""
        structure = self.structure
        is_module = name in structure.gates and any(parent.kind is Kind.SPARE for parent in structure.parents[name])
        if not is_module:
            return False
        inside = structure.below([name])
        if not structure.repaired.isdisjoint(inside):  # then it is dormant again once it is given up
            return False
        watchers = structure.of_kind(Kind.DEPENDENCY, Kind.SEQ, Kind.MUTEX)
        watched = {element for watcher in watchers for element in watcher.inputs}
        seen_from_outside = [
            element
            for element in inside - {name}
            if element in watched or any(parent.name not in inside for parent in structure.parents[element])
        ]
        events = [structure.events[element] for element in structure.below(seen_from_outside) if element in self.wear]
        return any(self.dormancy_of(event) != 1 for event in events)
