"""A JANI network's edges, as the commands of a checked model."""

import itertools
import math
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from bluemoon.errors import LimitError, ModelError, Place
from bluemoon.languages.folding import folded
from bluemoon.languages.jani.declarations import Declarations, Instance, is_transient
from bluemoon.languages.jani.expressions import with_values
from bluemoon.languages.jani.nodes import Node, by_name
from bluemoon.languages.prism.composition import MAX_SYNCHRONISATIONS
from bluemoon.languages.rewriting import Maker
from bluemoon.languages.words import identifier
from bluemoon.model.checked import Assignment, Command, Objection, Synchronisation, Update
from bluemoon.model.derived import joined, variables_of
from bluemoon.model.expressions import Expression, Literal, Tunable, Type, literal, negation

_SUM_TOLERANCE = 1e-9  # converters write a destination's share of a rate as a rounded decimal


class Write(NamedTuple):
    """An assignment in a step. It sees the results of those of a lower `order`, which JANI calls their index."""

    order: float
    variable: int
    value: Expression
    place: Place


class Destination(NamedTuple):
    """One outcome of an edge. Its weight is a probability in a DTMC, and a rate in a CTMC."""

    weight: Expression
    writes: tuple[Write, ...]


@dataclass(frozen=True, eq=False)
class Edge:
    """An edge of one instance, or several that fire together. Its guard includes that it is at the right location."""

    place: Place
    module: str
    guard: Expression
    destinations: tuple[Destination, ...]
    objections: tuple[Objection, ...] = ()

    @property
    def writes(self) -> list[Write]:
        """Those of all its destinations."""
        return [write for destination in self.destinations for write in destination.writes]


class Sync(NamedTuple):
    """A synchronisation of edges: one of each part fires. No part reads or writes what another has written."""

    action: str
    parts: list[list[Edge]]


# The edges of one instance by their action, which is None for those that fire alone.
_EdgesByAction = dict[str | None, list[Edge]]


class Network:
    """The edges of all instances, grouped into the `syncs` that the system's vectors make of them."""

    def __init__(self, declared: Declarations) -> None:
        self.declared = declared
        self._actions = by_name(declared.root.each("actions"), "action")
        self._initial_transients = {position: transient.initial for position, transient in declared.transients.items()}
        system = declared.root["system"]
        system.require_keys("elements syncs")
        edges = [
            self._edges_of(instance, element)
            for instance, element in zip(declared.instances, system["elements"].items, strict=True)
        ]
        self.syncs = [Sync("", [by_action[None]]) for by_action in edges if None in by_action]
        mentioned = set[tuple[int, str]]()
        for vector in system.each("syncs"):
            participants = self._participants(vector)
            mentioned.update(participants)
            self._add_sync(vector, parts=[edges[number].get(action, []) for number, action in participants])
        self.warnings = self._warnings_of_unused(edges, mentioned)

    def synchronisations(self, syncs: Iterable[Sync]) -> tuple[Synchronisation, ...]:
        """Turn the edges of these syncs into commands."""
        synchronisations = []
        for sync in syncs:
            parts = tuple(tuple(map(self._command, edges)) for edges in sync.parts)
            synchronisations.append(Synchronisation(sync.action, parts))
        return tuple(synchronisations)

    def values_after(self, destination: Destination) -> Mapping[int, Expression]:
        """Express the values that a step writes in terms of the state before it, by the variables' positions.

        Transient variables begin the step at their initial values, so all of them have an entry.
        """
        values = ChainMap(dict[int, Expression](), self._initial_transients)
        in_order = sorted(destination.writes, key=attrgetter("order"))
        for _, simultaneous in itertools.groupby(in_order, key=attrgetter("order")):
            values.update({write.variable: with_values(write.value, values) for write in simultaneous})
        return values

    def isolating(self, sync: Sync, value: Expression) -> Sync:
        """Return the same sync, with all the edges that bear on the `value` after a step in its first part."""
        read = variables_of(value)
        bearing = []
        others = []
        for part in sync.parts:
            if any(write.variable in read for write in _writes_of(part)):
                bearing.append(part)
            else:
                others.append(part)
        if not bearing:
            return sync
        return Sync(sync.action, [self._multiplied_out(bearing), *others])

    def _participants(self, vector: Node) -> list[tuple[int, str]]:
        """Read a synchronisation vector, and list the number and the action of each instance that takes part."""
        vector.require_keys("synchronise result")
        entries = vector["synchronise"].items
        participants = [
            (number, self._action(entry)) for number, entry in enumerate(entries) if entry.value is not None
        ]
        instance_count = len(self.declared.instances)
        if len(entries) != instance_count or not participants:
            message = f"this needs an entry for each of the {instance_count} elements, and not all may be null"
            raise ModelError(message, vector["synchronise"].place)
        return participants

    def _add_sync(self, vector: Node, parts: list[list[Edge]]) -> None:
        """Add the sync of a vector, unless some participant has no edge for it. `parts` has the edges of each."""
        result = vector.get("result")
        action = ""
        if result and result.value is not None:
            action = identifier(self._action(result))
        if not all(parts):
            return
        if _are_independent(parts):
            self.syncs.append(Sync(action, parts))
        else:
            self.syncs.append(Sync(action, [self._multiplied_out(parts)]))

    def _warnings_of_unused(self, edges: Sequence[_EdgesByAction], mentioned: set[tuple[int, str]]) -> list[str]:
        """Warn of the first action of an instance that no vector has `mentioned`, if there is one."""
        for number, by_action in enumerate(edges):
            unused = [action for action in by_action if action is not None and (number, action) not in mentioned]
            if unused:
                owner = self.declared.instances[number].name
                return [f"no vector in 'syncs' has the action '{min(unused)}' of '{owner}', so it never happens"]
        return []

    def _multiplied_out(self, parts: Sequence[list[Edge]]) -> list[Edge]:
        """Make one part of several, with an edge for each choice of one from every part."""
        if len(parts) == 1:
            return parts[0]
        destination_counts = [sum(len(edge.destinations) for edge in part) for part in parts]
        if math.prod(destination_counts) > MAX_SYNCHRONISATIONS:
            first_edge = parts[0][0]
            message = f"edges that share variables synchronise here in more than {MAX_SYNCHRONISATIONS:,} ways"
            raise LimitError(message, first_edge.place)
        return [self._together(edges) for edges in itertools.product(*parts)]

    def _together(self, edges: Sequence[Edge]) -> Edge:
        """Make the one edge that does what these do when they fire together."""
        place = edges[0].place
        make = Maker(place)
        destinations = []
        objections = [objection for edge in edges for objection in edge.objections]
        for chosen in itertools.product(*(edge.destinations for edge in edges)):
            weight = folded_over("*", [destination.weight for destination in chosen])
            writes = tuple(write for destination in chosen for write in destination.writes)
            destinations.append(Destination(weight, writes))
            clash = _first_clash(writes)
            if clash:
                reason = f"two synchronised edges set '{self._name_of(clash.variable)}' at the same index"
                objections.append(Objection(make(">", weight, 0), reason))
        return Edge(
            place=place,
            module=edges[0].module,
            guard=folded_over("&", [edge.guard for edge in edges]),
            destinations=tuple(destinations),
            objections=tuple(objections),
        )

    def _command(self, edge: Edge) -> Command:
        objections = (*edge.objections, *self.declared.objections)
        updates = []
        for destination in edge.destinations:
            assignments = self._assignments(destination)
            weight = destination.weight
            for objection in objections:  # the compiled code takes a weight of NaN for a fault
                weight = folded("?", [objection.condition, literal(math.nan, edge.place), weight], weight.place)
            updates.append(Update(weight, assignments))
        return Command(edge.place, edge.module, edge.guard, tuple(updates), objections)

    def _assignments(self, destination: Destination) -> tuple[Assignment, ...]:
        """Turn a destination's writes into simultaneous assignments, one for each stored variable that it sets."""
        values = self.values_after(destination)
        places = {write.variable: write.place for write in destination.writes if not is_transient(write.variable)}
        return tuple(Assignment(place, position, values[position]) for position, place in places.items())

    def _action(self, node: Node) -> str:
        """Return the action that a node names, which must have been declared."""
        return node.among(self._actions, "action")

    def _name_of(self, position: int) -> str:
        if is_transient(position):
            return self.declared.transients[position].name
        return self.declared.variables[position].name

    def _edges_of(self, instance: Instance, element: Node) -> _EdgesByAction:
        """Translate the edges of an instance, whose entry in the system is the `element`."""
        element.require_keys("automaton input-enable")
        edges: _EdgesByAction = defaultdict(list)
        guards = defaultdict(list)  # by action, and without the test that a rate is not 0
        for node in instance.automaton["edges"].items:
            node.require_keys("location action rate guard destinations assignments")
            action = self._action(node["action"]) if node.get("action") else None
            guard = self._guard(node, instance)
            guards[action].append(guard)
            edges[action].append(self._edge(node, instance, guard))
        # An input-enabled action never blocks: where no edge has it, the instance stays as it is.
        for node in element.each("input-enable"):
            action = self._action(node)
            has_no_edge = negation(joined("|", guards[action], False, node.place))
            staying = Destination(weight=literal(1.0, node.place), writes=())
            edges[action].append(Edge(node.place, instance.name, has_no_edge, (staying,)))
        return edges

    def _guard(self, edge: Node, instance: Instance) -> Expression:
        """Make the condition that the instance is at the edge's location, and that the edge's own guard holds."""
        own_guard = self.declared.wrapped(edge, "guard", instance.context, Type.BOOL, "a guard")
        is_there = instance.is_at(edge["location"])
        if own_guard:
            return folded_over("&", [is_there, own_guard])
        return is_there

    def _edge(self, node: Node, instance: Instance, guard: Expression) -> Edge:
        is_dtmc = self.declared.kind == "dtmc"
        if is_dtmc and node.get("rate"):
            raise ModelError("a 'rate' that weighs the edges of a dtmc is not supported", node["rate"].place)
        destinations = tuple(self._destination(item, node, instance) for item in node["destinations"].items)
        if not destinations:
            raise ModelError("an edge needs at least one destination", node["destinations"].place)
        edge = Edge(node.place, instance.name, guard, destinations)
        if is_dtmc:
            return edge
        rate = self.declared.wrapped(node, "rate", instance.context, Type.DOUBLE, "a rate")
        if not rate:
            raise ModelError("an edge of a ctmc needs a 'rate'", node.place)
        return _with_rate(edge, rate)

    def _destination(self, node: Node, edge: Node, instance: Instance) -> Destination:
        """Translate a destination of the `edge`, with its probability as its weight."""
        node.require_keys("location probability assignments")
        target = instance.number_of(node["location"])
        assignments = [*edge.each("assignments"), *node.each("assignments")]
        writes = [self._write(assignment, instance) for assignment in assignments]
        clash = _first_clash(writes)
        if clash:
            raise ModelError(f"'{self._name_of(clash.variable)}' is set twice at one index", clash.place)
        if instance.position is not None and target != instance.number_of(edge["location"]):
            move = Write(
                order=math.inf, variable=instance.position, value=literal(target, node.place), place=node.place
            )
            writes.append(move)
        probability = self.declared.wrapped(node, "probability", instance.context, Type.DOUBLE, "a probability")
        return Destination(probability or literal(1.0, node.place), tuple(writes))

    def _write(self, assignment: Node, instance: Instance) -> Write:
        assignment.require_keys("ref value index")
        order = 0
        index = assignment.get("index")
        if index:
            if isinstance(index.value, bool) or not isinstance(index.value, int):
                raise index.unlike("an integer")
            order = index.value
        variable, value = self.declared.assignment(assignment, instance.context)
        return Write(order, variable, value, assignment.place)


def _with_rate(edge: Edge, rate: Expression) -> Edge:
    """Share the rate of a CTMC's edge among its destinations, by their probabilities. A rate of 0 disables the edge."""
    make = Maker(edge.place)
    has_rate = make("!=", rate, 0)
    if isinstance(has_rate, Literal):
        guard = folded_over("&", [has_rate, edge.guard])  # only a constant that comes first is folded away
    else:
        guard = folded_over("&", [edge.guard, has_rate])

    # Once the probabilities are rates, nothing else could tell that their sum is wrong.
    total = folded_over("+", [destination.weight for destination in edge.destinations])
    excess = make("-", total, 1.0)
    is_unbalanced = make(">", make("*", excess, excess), _SUM_TOLERANCE**2)
    objections = []
    if not is_always(is_unbalanced, False):
        reason = "the probabilities of the destinations do not sum to 1"
        objections.append(Objection(is_unbalanced, reason, is_unbalanced=True))

    destinations = [Destination(folded_over("*", [rate, weight]), writes) for weight, writes in edge.destinations]
    return Edge(edge.place, edge.module, guard, tuple(destinations), tuple(objections))


def _writes_of(edges: Iterable[Edge]) -> Iterator[Write]:
    for edge in edges:
        yield from edge.writes


def plain_value(value: Expression) -> object:
    """Return the number or bool that an expression is, or else the expression.

    What a double constant gives stays an expression, for its sensitivity.
    """
    is_tunable = isinstance(value, Tunable) and value.type is Type.DOUBLE
    if isinstance(value, Literal) and not is_tunable:
        return value.value
    return value


def is_always(value: Expression, constant: float) -> bool:
    """Tell whether an expression is this very constant, whatever the state and the double constants are."""
    return plain_value(value) == constant


def folded_over(operator: str, operands: Sequence[Expression]) -> Expression:
    """Join one or more operands by `+`, `*` or `&`. After the first, a factor of 1 or a `true` is left out."""
    result = operands[0]
    for operand in operands[1:]:
        is_neutral = operator != "+" and is_always(operand, 1)
        if not is_neutral:
            result = folded(operator, [result, operand], result.place)
    return result


def _first_clash(writes: Sequence[Write]) -> Write | None:
    """Find the first write to a variable that an earlier one sets at the same index, if there is one."""
    seen = set()
    for write in writes:
        if (write.order, write.variable) in seen:
            return write
        seen.add((write.order, write.variable))
    return None


def _are_independent(parts: Sequence[list[Edge]]) -> bool:
    """Tell whether no part writes a variable that another writes too, or that another reads later in the step."""
    writer = dict[int, int]()  # the number of the part that writes each variable
    earliest = dict[int, float]()  # the lowest order at which it does
    for number, part in enumerate(parts):
        for write in _writes_of(part):
            if writer.setdefault(write.variable, number) != number:
                return False
            earliest[write.variable] = min(earliest.get(write.variable, math.inf), write.order)
    for number, part in enumerate(parts):
        for write in _writes_of(part):
            for variable in variables_of(write.value):
                is_written_by_another = variable in writer and writer[variable] != number
                if is_written_by_another and earliest[variable] < write.order:
                    return False
    return True
