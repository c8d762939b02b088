"""Which commands fire together: the default parallel composition, and `system ... endsystem`."""

from collections.abc import Mapping, Sequence

from bluemoon.errors import LimitError, ModelError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.scope import in_dependency_order, require_unique
from bluemoon.model.checked import Command, Synchronisation
from bluemoon.model.expressions import Expression, Label, Name, fold

MAX_SYNCHRONISATIONS = 100_000

Parts = tuple[tuple[Command, ...], ...]
# For each action of the alphabet, the ways in which it can fire. The empty action stands for `[]`.
Process = dict[str, list[Parts]]


def compose(
    modules: Mapping[str, Mapping[str, Sequence[Command]]], systems: Sequence[syntax.System]
) -> tuple[Synchronisation, ...]:
    """`modules` holds each module's commands by action."""
    if systems:
        process = _evaluate(modules, systems)
        return tuple(Synchronisation(action, parts) for action, ways in process.items() for parts in ways)
    parts: dict[str, list[tuple[Command, ...]]] = {}
    for by_action in modules.values():
        for action, commands in by_action.items():
            parts.setdefault(action, []).append(tuple(commands))
    alone = [Synchronisation("", (part,)) for part in parts.pop("", [])]
    return (*alone, *(Synchronisation(action, tuple(together)) for action, together in parts.items()))


def _evaluate(modules: Mapping[str, Mapping[str, Sequence[Command]]], systems: Sequence[syntax.System]) -> Process:
    require_unique([system.name for system in systems if system.name], "system name")
    named = {system.name.name: (system.name, system.body) for system in systems if system.name}
    unnamed = [system for system in systems if not system.name]
    if len(unnamed) > 1:
        raise ModelError("only one system block may be without a name", unnamed[1].place)
    in_dependency_order(named, Label)
    used: set[object] = set()

    def children(node: Expression) -> Sequence[Expression]:
        if not isinstance(node, Label):
            return node.operands
        if node.name not in named:
            raise ModelError(f'unknown system "{node.name}"{suggestion(node.name, named)}', node.place)
        return (named[node.name][1],)

    def combine(node: Expression, operands: list[Process]) -> Process:
        if isinstance(node, syntax.Composition):
            return _operate(node, operands)
        assert isinstance(node, Name | Label)
        if (type(node), node.name) in used:
            raise ModelError(f"'{node.name}' appears twice in the system", node.place)
        used.add((type(node), node.name))
        if operands:
            return operands[0]
        if node.name not in modules:
            raise ModelError(f"unknown module '{node.name}'{suggestion(node.name, modules)}", node.place)
        return {action: [(tuple(commands),)] for action, commands in modules[node.name].items()}

    main = (unnamed or systems)[0]
    process = fold(main.body, combine, children)
    for module in modules:
        if (Name, module) not in used:
            raise ModelError(f"the system leaves out the module '{module}'", main.place)
    return process


def _operate(node: syntax.Composition, operands: list[Process]) -> Process:
    listed = [action.name for action in node.actions]
    result: Process = {}
    if len(operands) == 1:
        if node.operator == "/":
            renaming = dict.fromkeys(listed, "")
        else:
            renaming = dict(zip(listed[::2], listed[1::2], strict=True))
        for action, ways in operands[0].items():
            result.setdefault(renaming.get(action, action), []).extend(ways)
        return result
    left, right = operands
    if node.operator == "||":
        shared = (left.keys() & right.keys()) - {""}
    else:
        shared = set(listed)
    for action in left | right:
        ours = left.get(action, [])
        theirs = right.get(action, [])
        if action in shared and len(ours) * len(theirs) > MAX_SYNCHRONISATIONS:
            raise LimitError(f"'{action}' synchronises in more than {MAX_SYNCHRONISATIONS} ways", node.place)
        if action in shared:
            result[action] = [one + other for one in ours for other in theirs]
        else:
            result[action] = ours + theirs
    return result
