"""Which commands fire together: the default parallel composition, and `system ... endsystem`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from bluemoon.errors import LimitError, ModelError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.scope import Definition, in_dependency_order, require_unique
from bluemoon.languages.tokens import in_pairs
from bluemoon.model.checked import Command, Synchronisation
from bluemoon.model.expressions import Expression, Label, Name, fold

MAX_SYNCHRONISATIONS = 100_000  # that one action is multiplied out to; as many commands take a minute to compile

# Each module's commands, by their action. The empty action stands for `[]`.
Modules = Mapping[str, Mapping[str, Sequence[Command]]]
# The parts of one synchronisation. One enabled command of each fires.
Parts = tuple[tuple[Command, ...], ...]
# For each action of the alphabet, the synchronisations by which it can fire.
Process = dict[str, list[Parts]]


def compose(modules: Modules, systems: Sequence[syntax.System]) -> tuple[Synchronisation, ...]:
    """List the synchronisations that the system blocks define or, if there are none, those of the default."""
    if not systems:
        return _all_in_parallel(modules)
    process = _SystemEvaluator(modules, systems).main_process()
    synchronisations = []
    for action, alternatives in process.items():
        synchronisations += [Synchronisation(action, parts) for parts in alternatives]
    return tuple(synchronisations)


def _all_in_parallel(modules: Modules) -> tuple[Synchronisation, ...]:
    """Let all the modules that have an action fire it together, and each fire its unlabelled commands alone."""
    parts_by_action = defaultdict(list)
    for by_action in modules.values():
        for action, commands in by_action.items():
            parts_by_action[action].append(tuple(commands))
    unlabelled = [Synchronisation("", (part,)) for part in parts_by_action.pop("", [])]
    labelled = [Synchronisation(action, tuple(parts)) for action, parts in parts_by_action.items()]
    return (*unlabelled, *labelled)


class _SystemEvaluator:
    """Works out the process of the main system block, which is the one without a name, or else the first."""

    def __init__(self, modules: Modules, systems: Sequence[syntax.System]) -> None:
        definitions = [Definition(system.name, system.body) for system in systems if system.name]
        require_unique([definition.name for definition in definitions], "system name")
        unnamed = [system for system in systems if not system.name]
        if len(unnamed) > 1:
            raise ModelError("only one system block may be without a name", unnamed[1].place)
        in_dependency_order(definitions, Label)  # only to refuse a cycle
        self._main = unnamed[0] if unnamed else systems[0]
        self._modules = modules
        self._bodies = {system.name.name: system.body for system in systems if system.name}
        self._used_modules = set[str]()
        self._used_systems = set[str]()

    def main_process(self) -> Process:
        """Evaluate the main system, in which each module must appear exactly once."""
        process = fold(self._main.body, self._combine, self._children)
        for module in self._modules:
            if module not in self._used_modules:
                raise ModelError(f"the system leaves out the module '{module}'", self._main.place)
        return process

    def _children(self, node: Expression) -> Sequence[Expression]:
        """Return a node's operands or, for the quoted name of another system, its body."""
        if not isinstance(node, Label):
            return node.operands
        if node.name not in self._bodies:
            raise ModelError(f'unknown system "{node.name}"{suggestion(node.name, self._bodies)}', node.place)
        return (self._bodies[node.name],)

    def _combine(self, node: Expression, operands: list[Process]) -> Process:
        """Return the process of a node, given those of its children."""
        if isinstance(node, syntax.Composition):
            if node.operator in ("/", "<-"):
                return _relabelled(node, *operands)
            return _in_parallel(node, *operands)
        if isinstance(node, Label):
            _use_once(node, self._used_systems)
            return operands[0]
        assert isinstance(node, Name)
        _use_once(node, self._used_modules)
        if node.name not in self._modules:
            raise ModelError(f"unknown module '{node.name}'{suggestion(node.name, self._modules)}", node.place)
        return {action: [(tuple(commands),)] for action, commands in self._modules[node.name].items()}


def _use_once(node: Name | Label, used: set[str]) -> None:
    """Add the node's name to those that are `used`, where it must not be yet."""
    if node.name in used:
        raise ModelError(f"'{node.name}' appears twice in the system", node.place)
    used.add(node.name)


def _relabelled(node: syntax.Composition, process: Process) -> Process:
    """Apply a hiding or a renaming of actions. A hidden action becomes the empty one."""
    listed = [action.name for action in node.actions]
    if node.operator == "/":
        renaming = dict.fromkeys(listed, "")
    else:
        renaming = dict(in_pairs(listed))
    result: Process = {}
    for action, alternatives in process.items():
        new_action = renaming.get(action, action)
        result.setdefault(new_action, []).extend(alternatives)
    return result


def _in_parallel(node: syntax.Composition, left: Process, right: Process) -> Process:
    """Compose two processes. They synchronise on the actions that both have for `||`, and otherwise on those listed."""
    if node.operator == "||":
        shared = (left.keys() & right.keys()) - {""}
    else:
        shared = {action.name for action in node.actions}
    result: Process = {}
    for action in left | right:
        on_the_left = left.get(action, [])
        on_the_right = right.get(action, [])
        if action not in shared:
            result[action] = on_the_left + on_the_right
            continue
        if len(on_the_left) * len(on_the_right) > MAX_SYNCHRONISATIONS:
            raise LimitError(f"'{action}' synchronises in more than {MAX_SYNCHRONISATIONS} ways", node.place)
        result[action] = [left_parts + right_parts for left_parts in on_the_left for right_parts in on_the_right]
    return result
