"""From a parsed stochastic automaton to a checked model, in which each output edge leads one synchronisation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from bluemoon.errors import LimitError, ModelError, Place, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.iosa.copies import components_of
from bluemoon.languages.iosa.delays import with_plain_clocks
from bluemoon.languages.iosa.effects import Effects
from bluemoon.languages.iosa.grammar import WILDCARD, Component, Declaration, Edge
from bluemoon.languages.scope import (
    AutomatonScope,
    Definition,
    Scope,
    free_ints_of,
    in_dependency_order,
    require_in_range,
    require_unique,
    require_values,
    unset_constants,
    whole_range,
)
from bluemoon.model.automaton import Automaton, Timer
from bluemoon.model.breaches import clashing_pairs, settled
from bluemoon.model.checked import BUILT_IN_LABELS, HIDDEN, CheckedModel, Command, Synchronisation, Update, Variable
from bluemoon.model.derived import joined
from bluemoon.model.expressions import Expression, Name, Reading, Type, literal, negation, walk
from bluemoon.model.operators import evaluate

_LONGEST_ARRAY = 1000  # each use of an array is written out over all its elements


class _CheckedEdge(NamedTuple):
    """An edge as it was written, the command that it becomes, and the flag of its clock if it has one."""

    written: Edge
    command: Command
    flag: int | None

    @property
    def module(self) -> str:
        return self.command.module


def check_automaton(document: syntax.Document, given: Mapping[str, object]) -> CheckedModel:
    """Check a parsed automaton. `given` holds values for constants; names that it lacks are ignored."""
    constants = document.all(syntax.Constant)
    formulas = document.all(syntax.Formula)
    modules = components_of(document)
    defined_names = [constant.name for constant in constants] + [formula.name for formula in formulas]
    taken_names = _unique_names(defined_names, modules)
    require_values(unset_constants(constants, given))
    scope = AutomatonScope({})
    # Ranges and delays may use the formulas that read no variable, and the other formulas need the variables.
    constant_formulas, state_formulas = _by_whether_constant(formulas, modules)
    scope.define(constants, constant_formulas, given)
    warnings = list[str]()
    modules = [with_plain_clocks(module, scope, taken_names, warnings) for module in modules]
    variables = list[Variable]()
    for module in modules:
        for declaration in module.declarations:
            if not declaration.is_clock:
                variables += _declare(declaration, module.name.name, scope, first_position=len(variables))
    scope.define(constants=(), formulas=state_formulas, given={})

    edges = list[_CheckedEdge]()
    timers = dict[int, Timer]()
    for module in modules:
        flags = _add_flags(module, variables)
        edges += _checked_edges(module, scope, variables, flags, timers)
    if all(edge.flag is None for edge in edges):
        raise ModelError("an automaton needs at least one output edge with a clock", Place(document.source, 0))
    warnings += _check_actions(edges)

    outputs = [edge for edge in edges if edge.written.is_output]
    synchronisations = tuple(_synchronisation(number, output, edges) for number, output in enumerate(outputs))
    given_names = [constant.name.name for constant in constants if constant.name.name in given]
    automaton = _automaton(outputs, synchronisations, timers)
    model = CheckedModel(
        kind="iosa",
        variables=tuple(variables),
        names=scope.names,
        labels=_labels(document, scope),
        synchronisations=synchronisations,
        initial=None,
        rewards=(),
        constants={name: evaluate(scope.names[name]) for name in given_names},
        warnings=tuple(warnings),
        automaton=automaton,
        free_ints=free_ints_of([scope]),
    )
    return settled(model)


def _unique_names(defined: Sequence[Name], modules: Sequence[Component]) -> set[str]:
    """Refuse two constants, formulas or variables of one name, and return all names. A clock's is local."""
    declarations = [declaration for module in modules for declaration in module.declarations]
    require_unique([*defined, *(declaration.name for declaration in declarations if not declaration.is_clock)], "name")
    return {name.name for name in defined} | {declaration.name.name for declaration in declarations}


def _by_whether_constant(
    formulas: Sequence[syntax.Formula], modules: Sequence[Component]
) -> tuple[list[syntax.Formula], list[syntax.Formula]]:
    """Sort the formulas into those that read no variable, even through others, and the rest."""
    varying = {declaration.name.name for module in modules for declaration in module.declarations}
    by_name = {formula.name.name: formula for formula in formulas}
    for name in in_dependency_order([Definition(formula.name, formula.value) for formula in formulas], Name):
        if any(isinstance(node, Name) and node.name in varying for node in walk(by_name[name].value)):
            varying.add(name)
    constant = [formula for name, formula in by_name.items() if name not in varying]
    return constant, [formula for name, formula in by_name.items() if name in varying]


def _labels(document: syntax.Document, scope: Scope) -> dict[str, Expression]:
    labels = document.all(syntax.LabelDefinition)
    require_unique([label.name for label in labels], "label", taken=BUILT_IN_LABELS)
    return {label.name.name: scope.check(label.value, Type.BOOL, "a label") for label in labels}


def _declare(declaration: Declaration, module: str, scope: Scope, first_position: int) -> list[Variable]:
    """Enter a declaration into the scope, and return its variable, or one for each element of an array."""
    name = declaration.name.name
    place = declaration.name.place
    kind = declaration.type
    assert kind
    if declaration.bounds:
        low, high = (int(scope.constant(bound, Type.INT, f"a bound of '{name}'")) for bound in declaration.bounds)
    else:
        low, high = whole_range(kind)
    names = _variable_names(declaration, scope)
    size = len(names)

    initial_values = [
        int(scope.constant(value, kind, f"the initial value of '{name}'")) for value in declaration.initial
    ]
    if not initial_values:
        initial_values = [low]
    if len(initial_values) == 1:
        initial_values *= size
    if len(initial_values) != size:
        raise ModelError(f"'{name}' has {size} elements, but {len(initial_values)} initial values", place)
    for initial in initial_values:
        require_in_range(initial, low, high, name, place)

    readings = tuple(Reading(place, kind, (), first_position + index) for index in range(size))
    if declaration.size:
        scope.names[name] = Expression(place, Type.ARRAY, readings)
    else:
        scope.names[name] = readings[0]
    return [
        Variable(name=variable_name, type=kind, low=low, high=high, initial=initial, module=module)
        for variable_name, initial in zip(names, initial_values, strict=True)
    ]


def _variable_names(declaration: Declaration, scope: Scope) -> list[str]:
    """Return the name of a plain variable, or those of an array's elements, such as `a[0]`."""
    name = declaration.name.name
    if not declaration.size:
        return [name]
    size = int(scope.constant(declaration.size, Type.INT, f"the size of '{name}'"))
    if not 1 <= size <= _LONGEST_ARRAY:
        raise LimitError(f"an array must have from 1 to {_LONGEST_ARRAY} elements, not {size}", declaration.name.place)
    return [f"{name}[{index}]" for index in range(size)]


def _add_flags(module: Component, variables: list[Variable]) -> dict[str, int]:
    """Append a flag for each of the module's clocks to the `variables`, and return its position by the clock's name.

    A flag is a hidden bool, which an effect makes true to set the clock.
    """
    require_unique([declaration.name for declaration in module.declarations], "name")
    flags = {}
    for declaration in module.declarations:
        if declaration.is_clock:
            name = declaration.name.name
            flags[name] = len(variables)
            variables.append(Variable(name=f"{HIDDEN}{name}", type=Type.BOOL, low=0, high=1, initial=0, module=HIDDEN))
    return flags


def _checked_edges(
    module: Component, scope: Scope, variables: Sequence[Variable], flags: Mapping[str, int], timers: dict[int, Timer]
) -> list[_CheckedEdge]:
    """Check the edges and the clocks of a module, and add the clocks that its effects set to the `timers`."""
    effects = Effects(scope, module.name.name, variables, flags, timers)
    edges = []
    for edge in module.edges:
        command = Command(
            place=edge.place,
            module=module.name.name,
            guard=scope.check(edge.guard, Type.BOOL, "a guard"),
            updates=effects.updates(edge),
        )
        edges.append(_CheckedEdge(edge, command, _flag_of(edge, flags)))

    awaited_flags = {edge.flag for edge in edges}
    clocks = [declaration for declaration in module.declarations if declaration.is_clock]
    for clock in clocks:
        name = clock.name
        if clock.size or len(clock.initial) > 1:
            raise ModelError(f"the clock '{name.name}' cannot be an array", name.place)
        for first_delay in clock.initial:
            effects.record_distribution(name, first_delay)
        flag = flags[name.name]
        if flag in awaited_flags and flag not in timers:
            raise ModelError(f"the clock '{name.name}' is never set, so it has no distribution", name.place)
    return edges


def _flag_of(edge: Edge, flags: Mapping[str, int]) -> int | None:
    """Check that the edge's mode fits its clock and its action, and return the flag of that clock, if it has one."""
    clock = edge.clock
    needs_clock = edge.is_output and not edge.is_committed
    if needs_clock != bool(clock):
        raise ModelError("an output needs a clock, as in '@ timer'; inputs and committed actions take none", edge.place)
    if edge.action == WILDCARD and (edge.is_output or edge.is_committed):
        raise ModelError("the wildcard is written [_?], and can only be an input that is not committed", edge.place)
    if not clock:
        return None
    if clock.name not in flags:
        raise ModelError(f"this module has no clock '{clock.name}'{suggestion(clock.name, flags)}", clock.place)
    return flags[clock.name]


def _check_actions(edges: Sequence[_CheckedEdge]) -> list[str]:
    """Refuse edges of one action that do not go together, and return a warning for each action that is never output."""
    named = [edge for edge in edges if edge.written.action not in ("", WILDCARD)]
    outputs = [edge for edge in named if edge.written.is_output]
    inputs = [edge for edge in named if not edge.written.is_output]
    senders: dict[str, _CheckedEdge] = {}  # the first output of each action
    for edge in outputs:
        sender = senders.setdefault(edge.written.action, edge)
        _require_agreement(edge, sender)
    unsent = set()
    for edge in inputs:
        if edge.written.action in senders:
            _require_agreement(edge, senders[edge.written.action])
        else:
            unsent.add(edge.written.action)
    return [
        f"no module outputs '{action}', so its inputs are never taken{suggestion(action, senders)}"
        for action in sorted(unsent)
    ]


def _require_agreement(edge: _CheckedEdge, sender: _CheckedEdge) -> None:
    """Refuse an edge that conflicts with the `sender`, which is the first output of the same action."""
    action = edge.written.action
    place = edge.written.place
    there = f"line {sender.written.place.line} (module '{sender.module}')"
    if edge.written.is_committed != sender.written.is_committed:
        raise ModelError(f"'{action}' is committed either here or on {there}, but must be on both or neither", place)
    if edge.written.is_output and edge.module != sender.module:
        raise ModelError(f"'{action}' is an output of two modules: here, and on {there}", place)
    if not edge.written.is_output and edge.module == sender.module:
        raise ModelError(f"'{action}' is an input and an output of one module: here, and on {there}", place)


def _synchronisation(number: int, output: _CheckedEdge, edges: Sequence[_CheckedEdge]) -> Synchronisation:
    """Join an output with the inputs that follow it. The action is its `number`, padded so that it sorts as one."""
    place = output.written.place
    parts: list[tuple[Command, ...]] = [(output.command,)]
    for inputs in _inputs_following(output, edges):
        # An input never blocks: a module with no edge enabled stays as it is.
        is_any_enabled = joined("|", (command.guard for command in inputs), False, place)
        no_change = Update(literal(1, place), ())
        staying = replace(inputs[0], guard=negation(is_any_enabled), updates=(no_change,))
        parts.append((*inputs, staying))
    return Synchronisation(f"{number:09d}", tuple(parts))


def _inputs_following(output: _CheckedEdge, edges: Sequence[_CheckedEdge]) -> list[list[Command]]:
    """List the inputs of each other module that listens to an output: those of its action, or else its wildcards."""
    action = output.written.action
    listeners: dict[str, dict[str, list[Command]]] = {}  # by module and action
    for edge in edges:
        heard = edge.written.action
        is_heard = heard == action or (heard == WILDCARD and not output.written.is_committed)
        if is_heard and not edge.written.is_output and edge.module != output.module:
            by_action = listeners.setdefault(edge.module, {})
            by_action.setdefault(heard, []).append(edge.command)
    return [by_action.get(action) or by_action[WILDCARD] for by_action in listeners.values()]


def _automaton(
    outputs: Sequence[_CheckedEdge], synchronisations: tuple[Synchronisation, ...], timers: Mapping[int, Timer]
) -> Automaton:
    """Number the clocks, and say which of them each output waits for."""
    number_of_flag = {flag: number for number, flag in enumerate(timers)}
    clock_of = tuple(None if output.flag is None else number_of_flag[output.flag] for output in outputs)
    return Automaton(
        timers=tuple(timers.values()),
        clock_of=clock_of,
        clashes=clashing_pairs(synchronisations, clock_of),
        actions=tuple(output.written.action for output in outputs),
    )
