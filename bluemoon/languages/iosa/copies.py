"""Writing out the modules of an automaton that are copies of others, as `module B = A [x=y] endmodule` is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from bluemoon.errors import ModelError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.iosa.grammar import Branch, Component, Declaration, Edge
from bluemoon.languages.prism.renaming import new_names_of
from bluemoon.languages.scope import Definition, in_dependency_order, require_unique
from bluemoon.model.expressions import Expression, Name, fold


def components_of(document: syntax.Document) -> list[Component]:
    """List all modules in the order written, with each copy spelled out. A copy may come before its base."""
    modules = [item for item in document.items if isinstance(item, Component | syntax.RenamedModule)]
    require_unique([module.name for module in modules], "module name")
    by_name = {module.name.name: module for module in modules}
    formulas = document.all(syntax.Formula)
    in_dependency_order([Definition(formula.name, formula.value) for formula in formulas], Name)  # refuses a cycle
    bodies = {formula.name.name: formula.value for formula in formulas}

    bases = [Definition(module.name, None if isinstance(module, Component) else module.base) for module in modules]
    components: dict[str, Component] = {}
    for name in in_dependency_order(bases, Name):
        module = by_name[name]
        if isinstance(module, Component):
            components[name] = module
        elif module.base.name in components:
            components[name] = _Renamer(module, bodies).copy_of(components[module.base.name])
        else:
            unknown = module.base
            raise ModelError(f"unknown module '{unknown.name}'{suggestion(unknown.name, by_name)}", unknown.place)
    return [components[name] for name in by_name]


class _Renamer:
    """Applies the pairs of one copy. As in PRISM, they reach into the `formulas` that the module uses."""

    def __init__(self, copy: syntax.RenamedModule, formulas: Mapping[str, Expression]) -> None:
        self._name = copy.name
        self._new_names = new_names_of(copy, formulas)
        self._formulas = formulas
        self._done: dict[Expression, Expression] = {}

    def copy_of(self, base: Component) -> Component:
        """Make the copy. Clocks belong to their module, so they may keep their names."""
        for declaration in base.declarations:
            name = declaration.name.name
            if not declaration.is_clock and name not in self._new_names:
                raise ModelError(f"the module '{self._name.name}' must rename the variable '{name}'", self._name.place)
        return Component(
            name=self._name,
            declarations=tuple(map(self._declaration, base.declarations)),
            edges=tuple(map(self._edge, base.edges)),
        )

    def _declaration(self, declaration: Declaration) -> Declaration:
        return replace(
            declaration,
            name=self._new_names.get(declaration.name.name, declaration.name),
            size=self._expression(declaration.size) if declaration.size else None,
            bounds=tuple(map(self._expression, declaration.bounds)),
            initial=tuple(map(self._expression, declaration.initial)),
        )

    def _edge(self, edge: Edge) -> Edge:
        new_action = self._new_names.get(edge.action)
        return replace(
            edge,
            action=new_action.name if new_action else edge.action,
            guard=self._expression(edge.guard),
            clock=self._renamed(edge.clock) if edge.clock else None,
            branches=tuple(map(self._branch, edge.branches)),
        )

    def _branch(self, branch: Branch) -> Branch:
        assignments = [(self._expression(target), self._expression(value)) for target, value in branch.assignments]
        return Branch(self._expression(branch.weight), tuple(assignments))

    def _renamed(self, name: Name) -> Name:
        new = self._new_names.get(name.name)
        return replace(name, name=new.name) if new else name

    def _expression(self, expression: Expression) -> Expression:
        def below(node: Expression) -> Sequence[Expression]:
            if isinstance(node, Name) and node.name in self._formulas:
                return (self._formulas[node.name],)
            return node.operands

        def rebuilt(node: Expression, operands: list[Expression]) -> Expression:
            if isinstance(node, Name):
                return operands[0] if operands else self._renamed(node)
            return replace(node, operands=tuple(operands))

        return fold(expression, rebuilt, below, self._done)
