"""From a parsed PRISM model to a checked one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from bluemoon.errors import ModelError, Place, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.prism.composition import compose
from bluemoon.languages.prism.slips import misspelt_actions
from bluemoon.languages.scope import OpenScope, Scope, in_dependency_order, require_unique, require_values
from bluemoon.languages.tokens import RESERVED
from bluemoon.model import checked
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Name, Reading, Type
from bluemoon.model.operators import FUNCTIONS, evaluate
from bluemoon.support.resources import collection_paused


@dataclass(frozen=True)
class _Instance:
    """A module as written, and the renaming that makes this one of it. Globals belong to the one named None."""

    name: str | None
    variables: Sequence[syntax.Variable]
    commands: Sequence[syntax.Command]
    renaming: Mapping[str, Name]

    def renamed(self, name: Name) -> Name:
        return self.renaming.get(name.name, name)


class Domain(NamedTuple):
    bounds: tuple[Expression, ...]
    initial: Expression | None


class OpenModel(NamedTuple):
    """A model whose constants are still names. So its variables' ranges stand apart, as expressions."""

    model: checked.CheckedModel
    constants: Mapping[str, tuple[Type, Expression | None]]
    domains: list[Domain]


def open_model(document: syntax.Document, given: Mapping[str, object]) -> OpenModel:
    scope = OpenScope({})
    domains = list[Domain]()
    with collection_paused():
        return OpenModel(_check(document, given, scope, domains), scope.definitions, domains)


def check_model(document: syntax.Document, given: Mapping[str, object]) -> checked.CheckedModel:
    """`given` holds values for constants; names that the model lacks are ignored."""
    with collection_paused():
        return _check(document, given, Scope({}), None)


def _check(
    document: syntax.Document, given: Mapping[str, object], scope: Scope, domains: list[Domain] | None
) -> checked.CheckedModel:
    """With `domains`, which it then fills, constants need no values."""
    start = Place(document.source, len(document.source) - len(document.source.lstrip()))
    constants = document.all(syntax.Constant)
    formulas = document.all(syntax.Formula)
    bodies = {formula.name.name: formula.value for formula in formulas}
    instances = [_Instance(None, document.all(syntax.Variable), (), {}), *_instances(document, bodies)]
    declared = [(instance, variable) for instance in instances for variable in instance.variables]
    if len(instances) == 1 or not declared:
        raise ModelError("a model needs at least one module and one variable", start)
    kind = _kind(document, start)
    titles = [instance.renamed(variable.name) for instance, variable in declared]
    everything = [*(item.name for item in constants), *(item.name for item in formulas), *titles]
    require_unique(sorted(everything, key=lambda name: name.place.offset), "name")
    if domains is None:
        require_values([item.name for item in constants if not item.value and item.name.name not in given])

    scope.names |= {t.name: Reading(t.place, declared[i][1].type, (), i) for i, t in enumerate(titles)}
    scope.define(constants, formulas, given)
    scopes = {
        instance.name: Scope(scope.names, bodies, {old: new.name for old, new in instance.renaming.items()})
        if instance.renaming
        else scope
        for instance in instances
    }
    if domains is not None:
        domains += [_domain(variable, scopes[instance.name]) for instance, variable in declared]
    written = [(instance, v if domains is None else replace(v, bounds=None, initial=None)) for instance, v in declared]
    variables = tuple(_variable(variable, instance, scopes[instance.name]) for instance, variable in written)
    positions = {variable.name: position for position, variable in enumerate(variables)}
    modules: dict[str, dict[str, list[checked.Command]]] = {}
    for instance in instances[1:]:
        by_action = modules[str(instance.name)] = {}
        for command in instance.commands:
            action = scopes[instance.name].renaming.get(command.action, command.action)
            done = _command(command, instance, scopes[instance.name], variables, positions)
            by_action.setdefault(action, []).append(done)
    synchronisations = compose(modules, document.all(syntax.System))
    actions = {"", *(item.action for item in synchronisations), *(a for module in modules.values() for a in module)}

    labels = document.all(syntax.LabelDefinition)
    require_unique([label.name for label in labels], "label", checked.BUILT_IN_LABELS)
    structures = document.all(syntax.Rewards)
    require_unique([structure.name for structure in structures if structure.name], "reward structure")
    valued = [constant.name.name for constant in constants if constant.name.name in given and domains is None]
    renamed = {name for instance in instances for old, new in instance.renaming.items() for name in (old, new.name)}
    return checked.CheckedModel(
        kind=kind,
        variables=variables,
        names=scope.names,
        labels={label.name.name: scope.check(label.value, Type.BOOL, "a label") for label in labels},
        synchronisations=synchronisations,
        initial=_initial_states(document, [variable for _, variable in declared], scope),
        rewards=tuple(_rewards(structure, scope, actions) for structure in structures),
        constants={name: evaluate(scope.names[name]) for name in valued},
        warnings=tuple(misspelt_actions(modules, renamed)),
    )


def _kind(document: syntax.Document, start: Place) -> str:
    kinds = document.all(syntax.ModelKind)
    if not kinds:
        raise ModelError("a model without a type is an MDP, which is not supported; begin with 'dtmc' or 'ctmc'", start)
    if len(kinds) > 1:
        raise ModelError("the model's type is given twice", kinds[1].place)
    return kinds[0].keyword


def _instances(document: syntax.Document, formulas: Mapping[str, Expression]) -> list[_Instance]:
    modules = [item for item in document.items if isinstance(item, syntax.Module | syntax.RenamedModule)]
    require_unique([module.name for module in modules], "module name")
    by_name = {module.name.name: module for module in modules}
    bases = {name: (module.name, getattr(module, "base", None)) for name, module in by_name.items()}
    instances: dict[str, _Instance] = {}
    for name in in_dependency_order(bases, Name):
        module = by_name[name]
        if isinstance(module, syntax.Module):
            instances[name] = _Instance(name, module.variables, module.commands, {})
        elif module.base.name in instances:
            instances[name] = _rename(module, instances[module.base.name], formulas)
        else:
            base = module.base
            raise ModelError(f"unknown module '{base.name}'{suggestion(base.name, by_name)}", base.place)
    return [instances[name] for name in by_name]


def _rename(module: syntax.RenamedModule, base: _Instance, formulas: Mapping[str, Expression]) -> _Instance:
    pairs: dict[str, Name] = {}
    for old, new in module.pairs:
        if old.name in pairs:
            raise ModelError(f"'{old.name}' is renamed twice", old.place)
        if old.name in formulas:
            raise ModelError(f"the formula '{old.name}' cannot be renamed; rename the names inside it", old.place)
        if new.name in RESERVED and not (old.name in FUNCTIONS and new.name in FUNCTIONS):
            raise ModelError(f"the reserved word '{new.name}' cannot be a new name", new.place)
        pairs[old.name] = new
    for variable in base.variables:
        name = base.renamed(variable.name).name
        if name not in pairs:
            raise ModelError(f"the module '{module.name.name}' must rename the variable '{name}'", module.name.place)
    renaming = pairs | {old: pairs.get(new.name, new) for old, new in base.renaming.items()}
    return replace(base, name=module.name.name, renaming=renaming)


def _domain(variable: syntax.Variable, scope: Scope) -> Domain:
    bounds = tuple(scope.check(bound, Type.INT, "a bound") for bound in variable.bounds or ())
    return Domain(bounds, variable.initial and scope.check(variable.initial, variable.type, "an initial value"))


def _variable(variable: syntax.Variable, instance: _Instance, scope: Scope) -> checked.Variable:
    name = instance.renamed(variable.name).name
    low, high, initial = (0, 1, 0) if variable.type is Type.BOOL else (INT_MIN, INT_MAX, 0)
    if variable.bounds:
        low, high = (int(scope.constant(bound, Type.INT, f"a bound of '{name}'")) for bound in variable.bounds)
        if low >= high:
            raise ModelError(f"the range [{low}..{high}] of '{name}' must hold two values or more", variable.name.place)
        initial = low
    if variable.initial:
        initial = int(scope.constant(variable.initial, variable.type, f"the initial value of '{name}'"))
        if not low <= initial <= high:
            message = f"the initial value {initial} of '{name}' is outside its range [{low}..{high}]"
            raise ModelError(message, variable.initial.place)
    return checked.Variable(name, variable.type, low, high, initial, instance.name)


def _command(
    command: syntax.Command,
    instance: _Instance,
    scope: Scope,
    variables: Sequence[checked.Variable],
    positions: Mapping[str, int],
) -> checked.Command:
    guard = scope.check(command.guard, Type.BOOL, "a guard")
    updates = []
    for update in command.updates:
        assignments: dict[str, checked.Assignment] = {}
        for target, value in update.assignments:
            name = instance.renamed(target).name
            if name not in positions:
                raise ModelError(f"'{name}' is not a variable{suggestion(name, positions)}", target.place)
            variable = variables[positions[name]]
            if variable.module is None and command.action:
                raise ModelError(f"a command with an action cannot write the global '{name}'", target.place)
            if variable.module not in (None, instance.name):
                message = f"the module '{instance.name}' cannot write '{name}', which belongs to '{variable.module}'"
                raise ModelError(message, target.place)
            if name in assignments:
                raise ModelError(f"'{name}' is set twice in one update", target.place)
            new_value = scope.check(value, variable.type, f"the new value of '{name}'")
            assignments[name] = checked.Assignment(target.place, positions[name], new_value)
        weight = scope.check(update.weight, Type.DOUBLE, "a probability or rate")
        updates.append(checked.Update(weight, tuple(assignments.values())))
    return checked.Command(command.place, str(instance.name), guard, tuple(updates))


def _initial_states(document: syntax.Document, variables: Sequence[syntax.Variable], scope: Scope) -> Expression | None:
    blocks = document.all(syntax.InitialStates)
    if not blocks:
        return None
    if len(blocks) > 1:
        raise ModelError("a model can have only one init ... endinit", blocks[1].place)
    for variable in variables:
        if variable.initial:
            raise ModelError("a variable cannot have an initial value beside init ... endinit", variable.initial.place)
    return scope.check(blocks[0].condition, Type.BOOL, "the condition of init ... endinit")


def _rewards(structure: syntax.Rewards, scope: Scope, actions: set[str]) -> checked.RewardStructure:
    items = []
    for item in structure.items:
        if item.action is not None and item.action not in actions:
            raise ModelError(f"no command has the action '{item.action}'{suggestion(item.action, actions)}", item.place)
        guard = scope.check(item.guard, Type.BOOL, "a guard")
        value = scope.check(item.value, Type.DOUBLE, "a reward")
        items.append(checked.RewardItem(item.place, item.action, guard, value))
    return checked.RewardStructure(structure.name.name if structure.name else None, tuple(items))
