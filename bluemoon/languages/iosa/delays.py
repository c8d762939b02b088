"""Clocks whose delays differ from one setting to another, as that before a first test may from the later ones.

Each clock of a checked automaton has one distribution. So such a clock becomes one clock for each distribution, and
its module gets a variable that says which of them was set last.
"""

from collections.abc import Iterator
from dataclasses import replace

from bluemoon.languages.iosa.effects import timer_of
from bluemoon.languages.iosa.grammar import Branch, Component, Declaration, Edge
from bluemoon.languages.scope import Scope
from bluemoon.model.expressions import Expression, Name, Operation, Type, literal


def with_plain_clocks(module: Component, scope: Scope, taken: set[str], warnings: list[str]) -> Component:
    """Rewrite a module so that each clock has one distribution. New names are added to those that are `taken`."""
    for clock in module.declarations:
        if not clock.is_clock:
            continue
        calls = list(_settings_of(clock, module))
        distinct: dict[object, int] = {}
        variant_of = {}
        for call in calls:
            timer = timer_of(clock.name, 0, call, scope)
            variant_of[call] = distinct.setdefault((timer.distribution, timer.parameters), len(distinct))
        if len(distinct) < 2:
            continue
        if not clock.initial:
            warnings.append(
                f"the clock '{clock.name.name}' has several distributions, so its first delay is taken from that on"
                f" line {calls[0].place.line}; to choose it, write '{clock.name.name} : clock init ...;'"
            )
        selector = _new_name(f"{clock.name.name}_delay", taken)
        module = _Variants(clock, variant_of, replace(clock.name, name=selector)).applied_to(module)
    return module


def _settings_of(clock: Declaration, module: Component) -> Iterator[Expression]:
    """The distributions that a clock is set to, as they are written. That of its first delay comes first."""
    yield from clock.initial
    for edge in module.edges:
        for branch in edge.branches:
            for target, value in branch.assignments:
                if isinstance(target, Name) and target.name == clock.name.name:
                    yield value


def _new_name(wanted: str, taken: set[str]) -> str:
    name = wanted
    number = 1
    while name in taken:
        number += 1
        name = f"{wanted}{number}"
    taken.add(name)
    return name


class _Variants:
    """The clocks that take the place of one. Each setting belongs to a variant, which the `selector` then holds."""

    def __init__(self, clock: Declaration, variant_of: dict[Expression, int], selector: Name) -> None:
        self._clock = clock
        self._variant_of = variant_of
        self._selector = selector
        later = range(2, max(variant_of.values()) + 2)
        self._names = [clock.name, *(replace(clock.name, name=f"{clock.name.name}#{number}") for number in later)]

    def applied_to(self, module: Component) -> Component:
        place = self._clock.name.place
        bounds = literal(0, place), literal(len(self._names) - 1, place)
        selector = Declaration(name=self._selector, size=None, type=Type.INT, bounds=bounds, initial=())
        further_clocks = [replace(self._clock, name=name, initial=()) for name in self._names[1:]]
        return replace(
            module,
            declarations=(*module.declarations, *further_clocks, selector),
            edges=tuple(variant for edge in module.edges for variant in self._edges_for(edge)),
        )

    def _edges_for(self, edge: Edge) -> Iterator[Edge]:
        """The edge itself or, if it waits for the clock, a copy for each variant."""
        edge = replace(edge, branches=tuple(map(self._branch, edge.branches)))
        if not edge.clock or edge.clock.name != self._clock.name.name:
            yield edge
            return
        for number, name in enumerate(self._names):
            is_selected = Operation(edge.place, None, (self._selector, literal(number, edge.place)), "=")
            yield replace(edge, guard=Operation(edge.place, None, (edge.guard, is_selected), "&"), clock=name)

    def _branch(self, branch: Branch) -> Branch:
        assignments: list[tuple[Expression, Expression]] = []
        for target, value in branch.assignments:
            if isinstance(target, Name) and target.name == self._clock.name.name:
                number = self._variant_of[value]
                assignments.append((self._names[number], value))
                assignments.append((self._selector, literal(number, target.place)))
            else:
                assignments.append((target, value))
        return replace(branch, assignments=tuple(assignments))
