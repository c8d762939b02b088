"""From a parsed stochastic automaton to a checked model, in which each output edge leads one synchronisation."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from bluemoon.errors import LimitError, ModelError, Place, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.iosa.effects import Effects
from bluemoon.languages.iosa.grammar import Component, Declaration, Edge
from bluemoon.languages.scope import AutomatonScope, Scope, require_unique, require_values
from bluemoon.model.automaton import Automaton, Timer
from bluemoon.model.breaches import clashing_pairs, settled
from bluemoon.model.checked import HIDDEN, CheckedModel, Command, Synchronisation, Update, Variable
from bluemoon.model.derived import joined
from bluemoon.model.expressions import Expression, Reading, Type, literal, negation
from bluemoon.model.operators import evaluate

_LONGEST_ARRAY = 1000


class _CheckedEdge(NamedTuple):
    edge: Edge
    command: Command
    flag: int | None


def check_automaton(document: syntax.Document, given: Mapping[str, object]) -> CheckedModel:
    constants = document.all(syntax.Constant)
    modules = document.all(Component)
    require_unique([module.name for module in modules], "module name")
    declared = [(module.name.name, declaration) for module in modules for declaration in module.declarations]
    require_unique([*(c.name for c in constants), *(d.name for _, d in declared if d.type)], "name")
    require_values([item.name for item in constants if not item.value and item.name.name not in given])
    scope = AutomatonScope({})
    scope.define(constants, (), given)
    variables = list[Variable]()
    for module_name, declaration in declared:
        variables += _variables(declaration, module_name, scope, len(variables)) if declaration.type else []

    edges = list[_CheckedEdge]()
    timers = dict[int, Timer]()
    for module in modules:
        clocks = [declaration for declaration in module.declarations if not declaration.type]
        require_unique([declaration.name for declaration in module.declarations], "name")
        flags = {clock.name.name: len(variables) + number for number, clock in enumerate(clocks)}
        variables += [
            Variable(
                name=f"{HIDDEN}{name}",
                type=Type.BOOL,
                low=0,
                high=1,
                initial=0,
                module=HIDDEN,
            )
            for name in flags
        ]
        effects = Effects(scope, module.name.name, variables, flags, timers)
        for edge in module.edges:
            command = Command(
                edge.place, module.name.name, scope.check(edge.guard, Type.BOOL, "a guard"), effects.updates(edge)
            )
            edges.append(_CheckedEdge(edge, command, _flag(edge, flags)))
        for clock in clocks:
            used = any(edge.flag == flags[clock.name.name] for edge in edges)
            if clock.size or clock.initial or (used and flags[clock.name.name] not in timers):
                if clock.size or clock.initial:
                    problem = "cannot be an array or have an initial value"
                else:
                    problem = "is never set, so it has no distribution"
                raise ModelError(f"the clock '{clock.name.name}' {problem}", clock.name.place)
    if not any(edge.flag is not None for edge in edges):
        raise ModelError("an automaton needs at least one output edge with a clock", Place(document.source, 0))

    outputs = [edge for edge in edges if "!" in edge.edge.mode]
    warnings = _check_actions(edges)
    ways = tuple(_synchronisation(number, output, edges) for number, output in enumerate(outputs))
    clock_of = tuple(None if output.flag is None else list(timers).index(output.flag) for output in outputs)
    automaton = Automaton(tuple(timers.values()), clock_of, clashing_pairs(ways, clock_of))
    values = {c.name.name: evaluate(scope.names[c.name.name]) for c in constants if c.name.name in given}
    return settled(
        CheckedModel(
            kind="iosa",
            variables=tuple(variables),
            names=scope.names,
            labels={},
            synchronisations=ways,
            initial=None,
            rewards=(),
            constants=values,
            warnings=tuple(warnings),
            automaton=automaton,
        )
    )


def _variables(declaration: Declaration, module: str, scope: Scope, first: int) -> list[Variable]:
    """One variable, or one for each element of an array. This also enters the name into the scope."""
    name = declaration.name.name
    place = declaration.name.place
    kind = declaration.type or Type.INT
    low, high = [int(scope.constant(bound, Type.INT, f"a bound of '{name}'")) for bound in declaration.bounds] or (0, 1)
    if declaration.size:
        size = int(scope.constant(declaration.size, Type.INT, f"the size of '{name}'"))
    else:
        size = 1
    if not 1 <= size <= _LONGEST_ARRAY:
        raise LimitError(f"an array must have from 1 to {_LONGEST_ARRAY} elements, not {size}", place)
    initial = [int(scope.constant(value, kind, f"the initial value of '{name}'")) for value in declaration.initial] or [
        low
    ]
    if len(initial) not in (1, size):
        raise ModelError(f"'{name}' has {size} elements, but {len(initial)} initial values", place)
    for value in (value for value in initial if not low <= value <= high):
        raise ModelError(f"the initial value {value} of '{name}' is outside its range [{low}..{high}]", place)
    readings = tuple(Reading(place, kind, (), first + position) for position in range(size))
    if declaration.size:
        scope.names[name] = Expression(place, Type.ARRAY, readings)
    else:
        scope.names[name] = readings[0]
    if declaration.size:
        names = [f"{name}[{position}]" for position in range(size)]
    else:
        names = [name]
    return [
        Variable(
            name=title,
            type=kind,
            low=low,
            high=high,
            initial=value,
            module=module,
        )
        for title, value in zip(names, itertools.cycle(initial))
    ]


def _flag(edge: Edge, flags: Mapping[str, int]) -> int | None:
    if (edge.mode == "!") != bool(edge.clock):
        raise ModelError("an output needs a clock, as in '@ timer'; inputs and committed actions take none", edge.place)
    if edge.action == "_" and edge.mode != "?":
        raise ModelError("the wildcard is written [_?], and can only be an input that is not committed", edge.place)
    if edge.clock and edge.clock.name not in flags:
        raise ModelError(
            f"this module has no clock '{edge.clock.name}'{suggestion(edge.clock.name, flags)}", edge.clock.place
        )
    if edge.clock:
        return flags[edge.clock.name]
    return None


def _check_actions(edges: Sequence[_CheckedEdge]) -> list[str]:
    """Returns warnings."""
    named = [edge for edge in edges if edge.edge.action not in ("", "_")]
    senders: dict[str, _CheckedEdge] = {}
    for checked in sorted(named, key=lambda checked: "?" in checked.edge.mode):
        edge = checked.edge
        module = checked.command.module
        if "!" in edge.mode:
            sender = senders.setdefault(edge.action, checked)
        else:
            sender = senders.get(edge.action)
        if not sender:
            continue
        other = f"line {sender.edge.place.line} (module '{sender.command.module}')"
        if len(edge.mode) != len(sender.edge.mode):
            raise ModelError(
                f"'{edge.action}' is committed either here or on {other}, but must be on both or neither", edge.place
            )
        if ("!" in edge.mode) != (module == sender.command.module):
            if "!" in edge.mode:
                clash = "an output of two modules"
            else:
                clash = "an input and an output of one module"
            raise ModelError(f"'{edge.action}' is {clash}: here, and on {other}", edge.place)
    unsent = sorted({edge.edge.action for edge in named} - senders.keys())
    return [
        f"no module outputs '{action}', so its inputs are never taken{suggestion(action, senders)}" for action in unsent
    ]


def _synchronisation(number: int, output: _CheckedEdge, edges: Sequence[_CheckedEdge]) -> Synchronisation:
    parts: list[tuple[Command, ...]] = [(output.command,)]
    place = output.edge.place
    listeners: dict[str, dict[str, list[Command]]] = {}
    for edge, command, _ in edges:
        heard = edge.action == output.edge.action or (edge.action == "_" and output.flag is not None)
        if heard and "?" in edge.mode and command.module != output.command.module:
            listeners.setdefault(command.module, {}).setdefault(edge.action, []).append(command)
    for module, by_action in listeners.items():
        commands = by_action.get(output.edge.action) or by_action["_"]
        # An input never blocks: a module with no edge enabled stays as it is.
        idle = negation(joined("|", (command.guard for command in commands), False, place))
        staying = replace(commands[0], module=module, guard=idle, updates=(Update(literal(1, place), ()),))
        parts.append((*commands, staying))
    return Synchronisation(f"{number:09d}", tuple(parts))
