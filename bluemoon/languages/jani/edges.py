"""A JANI network's edges, as the commands and transition rewards of a checked model."""

import itertools
import math
from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from bluemoon.errors import LimitError, ModelError, Place
from bluemoon.languages.jani.declarations import Declarations, Instance, identifier
from bluemoon.languages.jani.expressions import with_values
from bluemoon.languages.jani.nodes import Node, by_name
from bluemoon.languages.scope import as_double, folded
from bluemoon.model.checked import Assignment, Command, Objection, RewardItem, Synchronisation, Update
from bluemoon.model.derived import joined, operation, variables_of
from bluemoon.model.expressions import Expression, Literal, Tunable, Type, literal, negation

_MOST_COMBINED = 100_000  # destinations of one synchronisation; as many commands take a minute to compile
_SUM_TOLERANCE = 1e-9  # converters write a destination's share of a rate as a rounded decimal


class Write(NamedTuple):
    order: float  # JANI's index
    variable: int
    value: Expression
    place: Place


class Destination(NamedTuple):
    weight: Expression
    writes: tuple[Write, ...]


@dataclass(frozen=True, eq=False)
class Edge:
    place: Place
    module: str
    guard: Expression
    destinations: tuple[Destination, ...]
    objections: tuple[Objection, ...] = ()

    @property
    def writes(self) -> Iterator[Write]:
        return (write for destination in self.destinations for write in destination.writes)


class Way(NamedTuple):
    """One edge of each part fires, as in a Synchronisation. No part reads or writes what another has written."""

    action: str
    parts: list[list[Edge]]


class Network:
    def __init__(self, declared: Declarations) -> None:
        self.declared = declared
        self.warnings = list[str]()
        self._actions = by_name(declared.root.each("actions"), "action")
        self._resting = {position: transient.initial for position, transient in declared.transients.items()}
        system = declared.root["system"]
        system.require_keys("elements syncs")
        edges = list(map(self._edges, declared.instances, system["elements"].items))
        self.ways = [Way("", [own[None]]) for own in edges if None in own]
        unused = {(number, action) for number, own in enumerate(edges) for action in own if action is not None}
        for vector in system.each("syncs"):
            vector.require_keys("synchronise result")
            listed = vector["synchronise"].items
            result = vector.get("result")
            taking = [(number, self._action(node)) for number, node in enumerate(listed) if node.value is not None]
            if len(listed) != len(edges) or not taking:
                message = f"this needs an entry for each of the {len(edges)} elements, and not all may be null"
                raise ModelError(message, vector["synchronise"].place)
            unused -= set(taking)
            if result and result.value is not None:
                action = identifier(self._action(result))
            else:
                action = ""
            if all(parts := [edges[number].get(name, []) for number, name in taking]):
                self.ways.append(Way(action, parts if _are_independent(parts) else [self.combined(parts)]))
        for number, action in sorted(unused)[:1]:
            owner = declared.instances[number].name
            self.warnings.append(f"no vector in 'syncs' has the action '{action}' of '{owner}', so it never happens")

    def synchronisations(self, ways: Iterable[Way]) -> tuple[Synchronisation, ...]:
        return tuple(
            Synchronisation(action, tuple(tuple(map(self._command, part)) for part in parts)) for action, parts in ways
        )

    def after(self, destination: Destination) -> Mapping[int, Expression]:
        """The values after a step, in terms of those before. Transient variables begin it at their initial values."""
        values = ChainMap(dict[int, Expression](), self._resting)
        for _, group in itertools.groupby(sorted(destination.writes, key=_order), _order):
            values.update({write.variable: with_values(write.value, values) for write in group})
        return values

    def isolating(self, way: Way, value: Expression) -> Way:
        """The same way, with all that bears on the `value` after a step in its first part."""
        read = variables_of(value)
        bearing = [part for part in way.parts if any(w.variable in read for edge in part for w in edge.writes)]
        others = [part for part in way.parts if not any(part is other for other in bearing)]
        if bearing:
            return Way(way.action, [self.combined(bearing), *others])
        return way

    def step_rewards(self, value: Expression) -> Iterator[RewardItem]:
        """For each action, the mean of the value after its steps. Every property of rewards is about means."""
        place = value.place
        by_action = defaultdict(list)
        for way in self.ways:
            by_action[way.action].append(self.isolating(way, value))
        for action, ways in by_action.items():
            ends = (end for way in ways for edge in way.parts[0] for end in edge.destinations)
            earned = {end: with_values(value, self.after(end)) for end in ends}
            different = set(map(_plain, earned.values()))
            if different != {0}:
                if len(different) == 1:
                    mean = next(iter(earned.values()))
                else:
                    mean = _mean(ways, earned, place)
                yield RewardItem(place, action, literal(True, place), mean)

    def combined(self, parts: Sequence[list[Edge]]) -> list[Edge]:
        """An edge for each choice of one from every part."""
        if len(parts) == 1:
            return parts[0]
        if math.prod(sum(len(edge.destinations) for edge in part) for part in parts) > _MOST_COMBINED:
            raise LimitError(
                f"edges that share variables synchronise here in more than {_MOST_COMBINED:,} ways", parts[0][0].place
            )
        return list(map(self._together, itertools.product(*parts)))

    def _together(self, edges: Sequence[Edge]) -> Edge:
        place = edges[0].place
        destinations = []
        objections = [o for edge in edges for o in edge.objections]
        for ends in itertools.product(*(edge.destinations for edge in edges)):
            weight = _folded_over("*", [end.weight for end in ends])
            destinations.append(Destination(weight, tuple(write for end in ends for write in end.writes)))
            clash = _repeated(destinations[-1].writes)
            if clash:
                reason = f"two synchronised edges set '{self._name(clash.variable)}' at the same index"
                objections.append(Objection(folded(">", [weight, literal(0, place)], place), reason))
        guard = _folded_over("&", [edge.guard for edge in edges])
        return Edge(place, edges[0].module, guard, tuple(destinations), tuple(objections))

    def _command(self, edge: Edge) -> Command:
        objections = (*edge.objections, *self.declared.objections)
        updates = []
        for destination in edge.destinations:
            values = self.after(destination)
            weight = destination.weight
            places = {write.variable: write.place for write in destination.writes if write.variable >= 0}
            for objection in objections:
                weight = folded("?", [objection.condition, literal(math.nan, edge.place), weight], weight.place)
            updates.append(Update(weight, tuple(Assignment(place, v, values[v]) for v, place in places.items())))
        return Command(edge.place, edge.module, edge.guard, tuple(updates), objections)

    def _action(self, node: Node) -> str:
        return node.among(self._actions, "action")

    def _name(self, position: int) -> str:
        return (self.declared.transients[position] if position < 0 else self.declared.variables[position]).name

    def _edges(self, instance: Instance, element: Node) -> dict[str | None, list[Edge]]:
        element.require_keys("automaton input-enable")
        edges = defaultdict[str | None, list[Edge]](list)
        guards = defaultdict(list)
        for node in instance.automaton["edges"].items:
            node.require_keys("location action rate guard destinations assignments")
            action = self._action(node["action"]) if node.get("action") else None
            written = self.declared.wrapped(node, "guard", instance.context, Type.BOOL, "a guard")
            guards[action].append(_folded_over("&", [instance.is_at(node["location"]), *filter(None, [written])]))
            edges[action].append(self._edge(node, instance, guards[action][-1]))
        for node in element.each("input-enable"):
            action = self._action(node)
            sojourn = Destination(literal(1.0, node.place), ())
            unready = negation(joined("|", guards[action], False, node.place))
            edges[action].append(Edge(node.place, instance.name, unready, (sojourn,)))
        return edges

    def _edge(self, node: Node, instance: Instance, guard: Expression) -> Edge:
        declared = self.declared
        place = node.place
        if declared.kind == "dtmc" and node.get("rate"):
            raise ModelError("a 'rate' that weighs the edges of a dtmc is not supported", node["rate"].place)
        ends = [self._destination(end, node, instance) for end in node["destinations"].items]
        if not ends:
            raise ModelError("an edge needs at least one destination", node["destinations"].place)
        if declared.kind == "dtmc":
            return Edge(place, instance.name, guard, tuple(ends))
        rate = declared.wrapped(node, "rate", instance.context, Type.DOUBLE, "a rate")
        if not rate:
            raise ModelError("an edge of a ctmc needs a 'rate'", place)
        flowing = folded("!=", [rate, literal(0, place)], place)
        guard = _folded_over("&", [flowing, guard] if isinstance(flowing, Literal) else [guard, flowing])
        excess = folded("-", [_folded_over("+", [end.weight for end in ends]), literal(1.0, place)], place)
        astray = folded(">", [folded("*", [excess, excess], place), literal(_SUM_TOLERANCE**2, place)], place)
        objections = [Objection(astray, "the probabilities of the destinations do not sum to 1", is_unbalanced=True)]
        rated = tuple(end._replace(weight=_folded_over("*", [rate, end.weight])) for end in ends)
        return Edge(place, instance.name, guard, rated, () if _is(astray, False) else tuple(objections))

    def _destination(self, node: Node, edge: Node, instance: Instance) -> Destination:
        node.require_keys("location probability assignments")
        writes = []
        target = instance.number_of(node["location"])
        for assignment in (*edge.each("assignments"), *node.each("assignments")):
            assignment.require_keys("ref value index")
            index = assignment.get("index")
            if index and type(index.value) is not int:
                raise index.unlike("an integer")
            order = index.value if index and isinstance(index.value, int) else 0
            writes.append(Write(order, *self.declared.assignment(assignment, instance.context), assignment.place))
        clash = _repeated(writes)
        if clash:
            raise ModelError(f"'{self._name(clash.variable)}' is set twice at one index", clash.place)
        if instance.position is not None and target != instance.number_of(edge["location"]):
            writes.append(Write(math.inf, instance.position, literal(target, node.place), node.place))
        chance = self.declared.wrapped(node, "probability", instance.context, Type.DOUBLE, "a probability")
        return Destination(chance or literal(1.0, node.place), tuple(writes))


def _order(write: Write) -> float:
    return write.order


def _is(value: Expression, constant: float) -> bool:
    return _plain(value) == constant


def _plain(value: Expression) -> object:
    """The number that an expression is. What a double constant gives stays an expression, for its sensitivity."""
    is_tunable = isinstance(value, Tunable) and value.type is Type.DOUBLE
    if isinstance(value, Literal) and not is_tunable:
        return value.value
    return value


def _folded_over(operator: str, operands: Sequence[Expression]) -> Expression:
    result = operands[0]
    for operand in operands[1:]:
        if operator != "+" and _is(operand, 1):
            result = result
        else:
            result = folded(operator, [result, operand], result.place)
    return result


def _repeated(writes: Sequence[Write]) -> Write | None:
    first = dict[tuple[float, int], int]()
    return next((w for n, w in enumerate(writes) if first.setdefault((w.order, w.variable), n) != n), None)


def _are_independent(parts: Sequence[list[Edge]]) -> bool:
    writer = dict[int, int]()
    earliest = dict[int, float]()
    writes = [(number, write) for number, part in enumerate(parts) for edge in part for write in edge.writes]
    for number, write in writes:
        if writer.setdefault(write.variable, number) != number:
            return False
        earliest[write.variable] = min(earliest.get(write.variable, math.inf), write.order)
    return not any(
        writer.get(variable, number) != number and earliest[variable] < write.order
        for number, write in writes
        for variable in variables_of(write.value)
    )


def _mean(ways: Sequence[Way], earned: Mapping[Destination, Expression], place: Place) -> Expression:
    def flow(part: list[Edge], weigh: Callable[[Destination], Expression | None]) -> Expression:
        weighed = ((edge.guard, list(filter(None, map(weigh, edge.destinations)))) for edge in part)
        terms = (operation("?", guard, _folded_over("+", weights), 0.0) for guard, weights in weighed if weights)
        return joined("+", terms, 0.0, place)

    def plain(end: Destination) -> Expression:
        return end.weight

    def rewarded(end: Destination) -> Expression | None:
        if _is(earned[end], 0):
            return None
        return operation("?", operation(">", end.weight, 0), operation("*", end.weight, as_double(earned[end])), 0.0)

    others = [[flow(part, plain) for part in way.parts[1:] if len(ways) > 1] for way in ways]
    gain, total = (
        _folded_over("+", [_folded_over("*", [flow(w.parts[0], weigh), *o]) for w, o in zip(ways, others, strict=True)])
        for weigh in (rewarded, plain)
    )
    return operation("?", operation(">", total, 0), operation("/", gain, total), 0.0)


def counting(network: Network, way: Way, value: Expression, count: Callable[[Destination], Write]) -> Way:
    """The way, with one more assignment to each step, which may depend on the `value` after it."""
    first, *others = network.isolating(way, value).parts
    edges = [
        replace(edge, destinations=tuple(end._replace(writes=(*end.writes, count(end))) for end in edge.destinations))
        for edge in first
    ]
    return Way(way.action, [edges, *others])
