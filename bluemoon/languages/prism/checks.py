"""From a parsed PRISM model to a checked one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from bluemoon.errors import ModelError, Place, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.folding import widened
from bluemoon.languages.prism.composition import compose
from bluemoon.languages.prism.renaming import Instance, module_instances
from bluemoon.languages.prism.slips import misspelt_actions
from bluemoon.languages.scope import (
    OpenConstant,
    OpenScope,
    Scope,
    free_ints_of,
    require_in_range,
    require_unique,
    require_values,
    unset_constants,
    whole_range,
)
from bluemoon.model import checked
from bluemoon.model.expressions import Expression, Name, Reading, Type
from bluemoon.model.operators import evaluate
from bluemoon.support.resources import collection_paused


class Domain(NamedTuple):
    """A variable's two bounds, or none, and its initial value, as checked expressions."""

    bounds: tuple[Expression, ...]
    initial: Expression | None


class OpenModel(NamedTuple):
    """A model whose constants are still names. So its variables' ranges stand apart, as a domain for each."""

    model: checked.CheckedModel
    constants: Mapping[str, OpenConstant]
    domains: list[Domain]


def check_model(document: syntax.Document, given: Mapping[str, object]) -> checked.CheckedModel:
    """Check a parsed model. `given` holds values for constants; names that the model lacks are ignored."""
    with collection_paused():
        checker = _Checker(document, Scope({}))
        constants = document.all(syntax.Constant)
        require_values(unset_constants(constants, given))
        checker.define_names(given)
        variables = [checker.variable(declared) for declared in checker.declarations]
        given_names = [constant.name.name for constant in constants if constant.name.name in given]
        return checker.model(variables, given_names)


def open_model(document: syntax.Document, given: Mapping[str, object]) -> OpenModel:
    """Check a model that is to be written out. Its constants stay names, and need no values."""
    with collection_paused():
        scope = OpenScope({})
        checker = _Checker(document, scope)
        checker.define_names(given)
        domains = [checker.domain(declared) for declared in checker.declarations]
        variables = [_with_whole_range(declared) for declared in checker.declarations]
        return OpenModel(checker.model(variables, given_names=()), scope.constants, domains)


class _Declaration(NamedTuple):
    """A variable as it was written, and the instance of a module that it belongs to."""

    instance: Instance
    written: syntax.Variable

    @property
    def name(self) -> Name:
        return self.instance.renamed(self.written.name)


class _Checker:
    """The steps of checking one model. Making it checks the outline: the modules, the type and the names declared."""

    def __init__(self, document: syntax.Document, scope: Scope) -> None:
        self._document = document
        self._scope = scope
        self._modules = module_instances(document)
        of_globals = Instance(name=None, variables=document.all(syntax.Variable), commands=(), renaming={})
        self.declarations = [
            _Declaration(instance, variable)
            for instance in (of_globals, *self._modules)
            for variable in instance.variables
        ]
        leading_blanks = len(document.source) - len(document.source.lstrip())
        start = Place(document.source, leading_blanks)
        if not self._modules or not self.declarations:
            raise ModelError("a model needs at least one module and one variable", start)
        self._kind = _kind(document, start)
        self._require_unique_names()

        formulas = {formula.name.name: formula.value for formula in document.all(syntax.Formula)}
        self._renamed_scopes = {}
        for module in self._modules:
            if module.renaming:
                renaming = {old: new.name for old, new in module.renaming.items()}
                self._renamed_scopes[module.name] = Scope(scope.names, formulas, renaming)

    def define_names(self, given: Mapping[str, object]) -> None:
        """Enter the variables, constants and formulas into the names, which all the scopes share."""
        for position, declared in enumerate(self.declarations):
            name = declared.name
            self._scope.names[name.name] = Reading(name.place, declared.written.type, (), position)
        self._scope.define(self._document.all(syntax.Constant), self._document.all(syntax.Formula), given)

    def variable(self, declared: _Declaration) -> checked.Variable:
        """Check a variable, and work out its bounds and its initial value."""
        scope = self._scope_of(declared.instance)
        written = declared.written
        variable = _with_whole_range(declared)
        name = variable.name
        if written.bounds:
            low, high = (int(scope.constant(bound, Type.INT, f"a bound of '{name}'")) for bound in written.bounds)
            if low >= high:
                message = f"the range [{low}..{high}] of '{name}' must hold two values or more"
                raise ModelError(message, written.name.place)
            variable = replace(variable, low=low, high=high, initial=low)
        if written.initial:
            initial = int(scope.constant(written.initial, written.type, f"the initial value of '{name}'"))
            require_in_range(initial, variable.low, variable.high, name, written.initial.place)
            variable = replace(variable, initial=initial)
        return variable

    def domain(self, declared: _Declaration) -> Domain:
        """Check a variable's bounds and initial value, but leave them expressions."""
        scope = self._scope_of(declared.instance)
        written = declared.written
        bounds = tuple(scope.check(bound, Type.INT, "a bound") for bound in written.bounds or ())
        initial = None
        if written.initial:
            initial = scope.check(written.initial, written.type, "an initial value")
        return Domain(bounds, initial)

    def model(self, variables: Sequence[checked.Variable], given_names: Sequence[str]) -> checked.CheckedModel:
        """Check the commands, labels and rewards. `given_names` are the constants whose values the model reports."""
        scope = self._scope
        positions = {variable.name: position for position, variable in enumerate(variables)}
        modules = {}
        for instance in self._modules:
            module = _ModuleChecker(instance, self._scope_of(instance), variables, positions)
            modules[str(instance.name)] = module.commands_by_action()
        synchronisations = compose(modules, self._document.all(syntax.System))
        # A reward may name an action as a module has it, or as a system block renames it.
        actions = {"", *(synchronisation.action for synchronisation in synchronisations)}
        for by_action in modules.values():
            actions.update(by_action)

        labels = self._document.all(syntax.LabelDefinition)
        require_unique([label.name for label in labels], "label", taken=checked.BUILT_IN_LABELS)
        structures = self._document.all(syntax.Rewards)
        require_unique([structure.name for structure in structures if structure.name], "reward structure")
        return checked.CheckedModel(
            kind=self._kind,
            variables=tuple(variables),
            names=scope.names,
            labels={label.name.name: scope.check(label.value, Type.BOOL, "a label") for label in labels},
            synchronisations=synchronisations,
            initial=self._initial_states(),
            rewards=tuple(_rewards(structure, scope, actions) for structure in structures),
            constants={name: evaluate(scope.names[name]) for name in given_names},
            warnings=tuple(misspelt_actions(modules, self._names_in_renamings())),
            free_ints=free_ints_of([scope, *self._renamed_scopes.values()]),
        )

    def _scope_of(self, instance: Instance) -> Scope:
        return self._renamed_scopes.get(instance.name, self._scope)

    def _require_unique_names(self) -> None:
        """Refuse a name that two constants, formulas or variables have, at the later of the two places."""
        names = [constant.name for constant in self._document.all(syntax.Constant)]
        names += [formula.name for formula in self._document.all(syntax.Formula)]
        names += [declared.name for declared in self.declarations]
        require_unique(sorted(names, key=lambda name: name.place.offset), "name")

    def _names_in_renamings(self) -> set[str]:
        names = set()
        for module in self._modules:
            for old, new in module.renaming.items():
                names |= {old, new.name}
        return names

    def _initial_states(self) -> Expression | None:
        """Check the condition of `init ... endinit`, or return None if the model has none."""
        blocks = self._document.all(syntax.InitialStates)
        if not blocks:
            return None
        if len(blocks) > 1:
            raise ModelError("a model can have only one init ... endinit", blocks[1].place)
        for declared in self.declarations:
            initial = declared.written.initial
            if initial:
                raise ModelError("a variable cannot have an initial value beside init ... endinit", initial.place)
        return self._scope.check(blocks[0].condition, Type.BOOL, "the condition of init ... endinit")


class _ModuleChecker:
    """Checks the commands of one module. `positions` says where each name is among the model's `variables`."""

    def __init__(
        self, instance: Instance, scope: Scope, variables: Sequence[checked.Variable], positions: Mapping[str, int]
    ) -> None:
        self._instance = instance
        self._scope = scope
        self._variables = variables
        self._positions = positions

    def commands_by_action(self) -> dict[str, list[checked.Command]]:
        by_action: dict[str, list[checked.Command]] = {}
        for command in self._instance.commands:
            action = self._scope.renaming.get(command.action, command.action)
            by_action.setdefault(action, []).append(self._command(command))
        return by_action

    def _command(self, command: syntax.Command) -> checked.Command:
        guard = self._scope.check(command.guard, Type.BOOL, "a guard")
        updates = [self._update(update, command.action) for update in command.updates]
        return checked.Command(command.place, str(self._instance.name), guard, tuple(updates))

    def _update(self, update: syntax.Update, action: str) -> checked.Update:
        assignments: dict[int, checked.Assignment] = {}
        for target, value in update.assignments:
            position = self._position_to_write(target, action)
            variable = self._variables[position]
            if position in assignments:
                raise ModelError(f"'{variable.name}' is set twice in one update", target.place)
            new_value = self._scope.check(value, variable.type, f"the new value of '{variable.name}'")
            assignments[position] = checked.Assignment(target.place, position, new_value)
        weight = widened(self._scope.check(update.weight, Type.DOUBLE, "a probability or rate"))
        return checked.Update(weight, tuple(assignments.values()))

    def _position_to_write(self, target: Name, action: str) -> int:
        """Find the variable that an assignment sets, and refuse one that a command with this action may not set."""
        module = self._instance.name
        name = self._instance.renamed(target).name
        if name not in self._positions:
            raise ModelError(f"'{name}' is not a variable{suggestion(name, self._positions)}", target.place)
        position = self._positions[name]
        owner = self._variables[position].module
        if owner is None and action:
            raise ModelError(f"a command with an action cannot write the global '{name}'", target.place)
        if owner is not None and owner != module:
            raise ModelError(f"the module '{module}' cannot write '{name}', which belongs to '{owner}'", target.place)
        return position


def _kind(document: syntax.Document, start: Place) -> str:
    """Return `dtmc` or `ctmc`. If the model says neither, the error points to its `start`."""
    kinds = document.all(syntax.ModelKind)
    if not kinds:
        raise ModelError("a model without a type is an MDP, which is not supported; begin with 'dtmc' or 'ctmc'", start)
    if len(kinds) > 1:
        raise ModelError("the model's type is given twice", kinds[1].place)
    return kinds[0].keyword


def _with_whole_range(declared: _Declaration) -> checked.Variable:
    """Make the variable as it would be without bounds or an initial value."""
    kind = declared.written.type
    low, high = whole_range(kind)
    return checked.Variable(
        name=declared.name.name,
        type=kind,
        low=low,
        high=high,
        initial=0,
        module=declared.instance.name,
    )


def _rewards(structure: syntax.Rewards, scope: Scope, actions: set[str]) -> checked.RewardStructure:
    """Check a reward structure, whose transition rewards must name some of these `actions`."""
    items = []
    for item in structure.items:
        if item.action is not None and item.action not in actions:
            raise ModelError(f"no command has the action '{item.action}'{suggestion(item.action, actions)}", item.place)
        guard = scope.check(item.guard, Type.BOOL, "a guard")
        value = widened(scope.check(item.value, Type.DOUBLE, "a reward"))
        items.append(checked.RewardItem(item.place, item.action, guard, value))
    name = structure.name.name if structure.name else None
    return checked.RewardStructure(name, tuple(items))
