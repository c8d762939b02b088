"""The modules of a PRISM model, with each renamed one traced back to the module that was written out."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace

from bluemoon.errors import ModelError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.scope import Definition, in_dependency_order, require_unique
from bluemoon.languages.words import RESERVED
from bluemoon.model.expressions import Name
from bluemoon.model.operators import FUNCTIONS


@dataclass(frozen=True)
class Instance:
    """A module as written, and the renaming that makes this one of it. Globals belong to the one named None."""

    name: str | None
    variables: Sequence[syntax.Variable]
    commands: Sequence[syntax.Command]
    renaming: Mapping[str, Name]

    def renamed(self, name: Name) -> Name:
        """Return what a name in the written module is called in this one."""
        return self.renaming.get(name.name, name)


def module_instances(document: syntax.Document) -> list[Instance]:
    """Make an instance of each module, in the order written. A renamed module may come before its base."""
    modules = [item for item in document.items if isinstance(item, syntax.Module | syntax.RenamedModule)]
    require_unique([module.name for module in modules], "module name")
    by_name = {module.name.name: module for module in modules}
    formulas = {formula.name.name for formula in document.all(syntax.Formula)}
    definitions = []
    for module in modules:
        base = module.base if isinstance(module, syntax.RenamedModule) else None
        definitions.append(Definition(module.name, base))

    instances: dict[str, Instance] = {}
    for name in in_dependency_order(definitions, Name):
        module = by_name[name]
        if isinstance(module, syntax.Module):
            instances[name] = Instance(name, module.variables, module.commands, renaming={})
        elif module.base.name in instances:
            instances[name] = _renamed(module, instances[module.base.name], formulas)
        else:
            unknown = module.base
            raise ModelError(f"unknown module '{unknown.name}'{suggestion(unknown.name, by_name)}", unknown.place)
    return [instances[name] for name in by_name]


def _renamed(module: syntax.RenamedModule, base: Instance, formulas: Container[str]) -> Instance:
    """Make the instance of a renamed module from that of its base."""
    new_names = new_names_of(module, formulas)
    for variable in base.variables:
        name = base.renamed(variable.name).name
        if name not in new_names:
            raise ModelError(f"the module '{module.name.name}' must rename the variable '{name}'", module.name.place)
    # If the base is renamed itself, a written name passes through its renaming first.
    through_base = {written: new_names.get(in_base.name, in_base) for written, in_base in base.renaming.items()}
    return replace(base, name=module.name.name, renaming=new_names | through_base)


def new_names_of(module: syntax.RenamedModule, formulas: Container[str]) -> dict[str, Name]:
    """Check the pairs of a renaming, and return the new name for each old one."""
    new_names: dict[str, Name] = {}
    for old, new in module.pairs:
        if old.name in new_names:
            raise ModelError(f"'{old.name}' is renamed twice", old.place)
        if old.name in formulas:
            raise ModelError(f"the formula '{old.name}' cannot be renamed; rename the names inside it", old.place)
        are_functions = old.name in FUNCTIONS and new.name in FUNCTIONS  # as in min=max
        if new.name in RESERVED and not are_functions:
            raise ModelError(f"the reserved word '{new.name}' cannot be a new name", new.place)
        new_names[old.name] = new
    return new_names
