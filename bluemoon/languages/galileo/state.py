"""A tree's variables, and the formulas over them that say what has failed and what is active.

Most gates are formulas over their inputs. Only a gate with a *memory* has a variable: a `pand`, a `por`, and a spare
gate that shares its spares. A dependent below no such gate simply counts as failed while its trigger has. Any other
has a flag, which a *stepwise* dependency sets.
"""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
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
    """The variables of a tree, none of which has one of the `taken_names`, and the formulas over them.

    These go by the names of elements:

    - `wear`: the variable that counts the stages which an event has gone through.
    - `forced`: the flag by which a stepwise dependency makes its dependent fail.
    - `memory`: the variable of a gate with a memory.
    - `failed`: the condition that an element has failed.
    - `active`: the condition that an element is not dormant. One that is not listed never is.
    """

    def __init__(self, structure: Structure, logic: Logic, taken_names: Container[str]) -> None:
        self.structure = structure
        self.logic = logic
        self.variables: list[Variable] = []
        self.readings: dict[str, Reading] = {}
        self._taken_names = taken_names
        cold_gates = [gate for gate in structure.of_kind(Kind.SPARE) if gate.written == "csp"]
        self._below_cold_gates = structure.below_inputs_of(cold_gates)
        self.wear: dict[str, Reading] = {}
        for event in structure.events.values():
            if event.can_fail:
                self.wear[event.name] = self.new_variable(event.name, event.place, high=event.stages)

        self.links: list[Link] = []
        self._static_triggers = defaultdict[str, list[str]](list)
        self._sort_dependencies()
        self.forced: dict[str, Reading] = {}
        for dependency, dependent in self.links:
            if dependent not in self.forced:
                self.forced[dependent] = self.new_variable(f"{dependent}_triggered", dependency.place, high=1)
        self.memory: dict[str, Reading] = {}
        for gate in structure.order_sensitive:
            if gate.kind.has_output:
                self.memory[gate.name] = self._new_memory(gate)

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
        """That the variable is at least this number."""
        if number <= 0:
            return self.logic.true
        if number > self.variables[variable.variable].high:
            return self.logic.false
        if variable.type is Type.BOOL:
            return variable
        return self.logic.compared(variable, ">=", number)

    def is_worn_out(self, name: str) -> Expression:
        """That an element is an event that has failed by itself."""
        if name not in self.wear:
            return self.logic.false
        return self.has_reached(self.wear[name], self.structure.events[name].stages)

    def is_using(self, gate: Gate, position: int) -> Expression:
        """That a spare gate is using the input at this position."""
        logic = self.logic
        name = gate.inputs[position]
        is_event = name in self.structure.events
        may_go_to_rival = name in self.structure.repaired and bool(self.structure.rivals_for(name, gate))
        is_plain_primary = position == 0 and is_event and not may_go_to_rival
        if gate.name in self.memory and not is_plain_primary:
            return logic.compared(self.memory[gate.name], "=", position)
        are_earlier_failed = logic.all_of(self.failed[earlier] for earlier in gate.inputs[:position])
        if is_event:  # of which it does not matter whether it is active once it has failed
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
        """Make each dependent either that of a stepwise link, or one that counts as failed while its trigger has."""
        structure = self.structure
        with_modules = []
        for gate in structure.of_kind(Kind.SPARE):
            if any(name in structure.gates for name in gate.inputs):
                with_modules.append(gate)
        where_order_matters = structure.below_inputs_of([*structure.order_sensitive, *with_modules])
        for dependency in structure.of_kind(Kind.DEPENDENCY):
            chance = dependency.probability.value if dependency.probability else 1
            if chance == 0:
                continue
            trigger, *dependents = dependency.inputs
            for dependent in dependents:
                if chance < 1 or dependent in where_order_matters:
                    self.links.append(Link(dependency, dependent))
                else:
                    self._static_triggers[dependent].append(trigger)

    def _new_memory(self, gate: Gate) -> Reading:
        """Add the variable of a gate with a memory."""
        high = max(len(gate.inputs), 2)  # since a lone input would make a bool of a number
        if gate.kind is Kind.SPARE:  # the position of the input in use
            return self.new_variable(f"{gate.name}_uses", gate.place, high)
        if gate.kind is Kind.PAND:  # how many inputs have failed in order
            return self.new_variable(f"{gate.name}_in_order", gate.place, high)
        return self.new_variable(f"{gate.name}_in_order", gate.place, high=1)  # whether a por's first input came first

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
        """That an element has failed, by itself or through a dependency."""
        logic = self.logic
        if name in self.structure.gates:
            gate = self.structure.gates[name]
            logic.place = gate.place
            own = self._output_of(gate)
        else:
            logic.place = self.structure.events[name].place
            own = self.is_worn_out(name)
        triggers = [self.failed[trigger] for trigger in self._static_triggers.get(name, ())]
        return logic.any_of([own, self.forced.get(name, logic.false), *triggers])

    def _output_of(self, gate: Gate) -> Expression:
        """That a gate has failed through its inputs."""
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
        in_modules = structure.below_inputs_of(structure.of_kind(Kind.SPARE))
        always_active = reached_from([structure.top], self._inputs_active_with)
        active: dict[str, Expression] = {}
        for name in reversed(structure.upwards):
            if name not in in_modules or name in always_active:
                continue
            active[name] = self._is_activated(name, active, in_modules)
            if self._outlives_its_use(name):
                flag = self.new_variable(f"{name}_woken", structure.gates[name].place, high=1)
                self.woken[name] = (flag, active[name])
                active[name] = flag
        return active

    def _inputs_active_with(self, name: str) -> Sequence[str]:
        """The inputs that are active whenever this element is. A spare gate has none such."""
        gate = self.structure.gates.get(name)
        if gate is None or gate.kind is Kind.SPARE:
            return ()
        return gate.inputs

    def _is_activated(self, name: str, active: Mapping[str, Expression], in_modules: Container[str]) -> Expression:
        """That some parent makes an element active, given when the elements above it are `active`."""
        logic = self.logic
        ways = []
        for parent in self.structure.parents[name]:
            is_parent_active = active.get(parent.name, logic.true)
            if parent.kind is Kind.SPARE:
                is_in_use = self.is_using(parent, parent.inputs.index(name))
                ways.append(logic.all_of([is_parent_active, is_in_use]))
            elif parent.name in in_modules:
                ways.append(is_parent_active)
        return logic.any_of(ways)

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
        watched: set[str] = set()
        for watcher in watchers:
            watched.update(watcher.inputs)
        seen_from_outside = []
        for element in inside - {name}:
            has_parent_outside = any(parent.name not in inside for parent in structure.parents[element])
            if has_parent_outside or element in watched:
                seen_from_outside.append(element)
        events = [structure.events[element] for element in structure.below(seen_from_outside) if element in self.wear]
        return any(self.dormancy_of(event) != 1 for event in events)
