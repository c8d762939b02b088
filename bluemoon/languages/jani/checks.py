"""From a JANI file to a checked model."""

import contextlib
import itertools
import re
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

from bluemoon.errors import ModelError, ParseError
from bluemoon.languages import syntax
from bluemoon.languages.jani.declarations import Declarations, constants_of
from bluemoon.languages.jani.edges import Network
from bluemoon.languages.jani.nodes import JsonSource, Node, by_name, parse_json, quoted
from bluemoon.languages.jani.rewards import reward_structure, usual_accumulation
from bluemoon.languages.tokens import plain_text
from bluemoon.languages.words import identifier
from bluemoon.model.checked import BUILT_IN_LABELS, CheckedModel, RewardStructure, Variable
from bluemoon.model.expressions import Expression, Literal, Name, Reading, Type, literal
from bluemoon.model.operators import evaluate
from bluemoon.support.resources import collection_paused

FEATURES = ("derived-operators", "functions", "state-exit-rewards")
# These are refused only where a property uses them.
_FEATURES_OF_PROPERTIES = ("cvar-properties", "quantile-properties", "tradeoff-properties")
_KEYS = """jani-version name metadata type features actions constants variables restrict-initial properties automata
    system functions"""


@dataclass(frozen=True)
class JaniFile:
    """The item of a document that holds a whole JANI file, as JSON that is not yet checked."""

    root: Node


def is_jani(text: str, file: str) -> bool:
    """Tell whether a model is in JANI, by the name of its file or by the brace that it begins with."""
    if file.lower().endswith((".jani", ".jani.gz")):
        return True
    return re.match(r"[\s\ufeff]*+\{", text) is not None


def parse_jani(text: str, file: str) -> syntax.Document:
    """Parse a JANI file. Its constants and properties are also listed by name, for the command line to pick from."""
    source = JsonSource.of(file, plain_text(text, file))
    root = parse_json(source)
    _require_supported(root)
    root.require_keys(_KEYS)
    properties = [
        syntax.Property(
            name=Name(node.place, None, (), name),
            value=literal(False, node.place),  # a placeholder; the expression itself is read later
            start=node.place.offset,
            text=name,
        )
        for name, node in by_name(root.each("properties"), "property").items()
    ]
    return syntax.Document(source, (JaniFile(root), *constants_of(root).values(), *properties))


def _require_supported(root: Node) -> None:
    """Refuse a file whose version, type of model or features are not supported."""
    version = root["jani-version"]
    if version.value != 1:
        raise ParseError("only version 1 of JANI is supported", version.place)
    kind = root["type"]
    if kind.text not in ("dtmc", "ctmc"):
        message = f"the type {quoted(kind.text)} is not supported; only Markov chains (dtmc and ctmc) are"
        raise ParseError(message, kind.place)
    for feature in root.each("features"):
        if feature.text not in FEATURES + _FEATURES_OF_PROPERTIES:
            message = f"the feature {quoted(feature.text)} is not supported; those that are: {', '.join(FEATURES)}"
            raise ParseError(message, feature.place)


def check_jani(file: JaniFile, given: Mapping[str, object]) -> CheckedModel:
    """Check a JANI model. `given` holds values for constants; names that the model lacks are ignored."""
    with collection_paused():
        declared = Declarations(file.root, given)
        network = Network(declared)
        names = {name: declared.in_state(value) for name, value in declared.names.items()}
        rewards = _rewards(network, names)
        # Where two have the same name, a declared one hides that of a location, and a formula hides a transient one.
        locations = _location_tests(declared)
        transient_names = {transient.name for transient in declared.transients.values()}
        formulas = _formulas(declared, taken=names.keys() - transient_names)
        return CheckedModel(
            kind=declared.kind,
            variables=_with_owners(network),
            names=locations | names | formulas,
            labels=_labels(declared, names),
            synchronisations=network.synchronisations(network.syncs),
            initial=declared.initial,
            rewards=rewards,
            constants={name: evaluate(names[name]) for name in declared.given},
            warnings=tuple(network.warnings),
        )


def _labels(declared: Declarations, names: Mapping[str, Expression]) -> dict[str, Expression]:
    """Make a label of each transient bool. If its name has a converter's prefix, it is also known without that."""
    labels = {}
    for name, initial in declared.transients.values():
        if initial.type is Type.BOOL and name not in BUILT_IN_LABELS:
            labels[name] = names[name]
            labels[_without_prefix("label_", name, names)] = names[name]
    return labels


def _rewards(network: Network, names: Mapping[str, Expression]) -> tuple[RewardStructure, ...]:
    """Make a reward structure of each transient number."""
    accumulation = usual_accumulation(network.declared.kind)
    structures = []
    for position, (name, initial) in network.declared.transients.items():
        if initial.type is not Type.BOOL:
            value = Reading(initial.place, initial.type, (), position)
            structures.append(reward_structure(network, _without_prefix("reward_", name, names), value, accumulation))
    return tuple(structures)


def _without_prefix(prefix: str, name: str, names: Mapping[str, Expression]) -> str:
    """Take off the prefix that converters put before a label or a reward whose name a variable has too.

    It stays if the plain name is that of another label, for a label, or of another reward, for a reward.
    """
    plain = name.removeprefix(prefix)
    if not plain or plain in BUILT_IN_LABELS:
        return name
    rival = names.get(plain)
    if rival is None or isinstance(rival, Reading | Literal):  # a stored variable or a constant is no rival
        return plain
    is_label = names[name].type is Type.BOOL
    is_rival_a_label = rival.type is Type.BOOL
    if is_label == is_rival_a_label:
        return name
    return plain


def _with_owners(network: Network) -> tuple[Variable, ...]:
    """Return the variables, with each global one that a single instance writes given to that instance.

    Converters make all variables global, but importance is composed by module.
    """
    writers = defaultdict(set)
    for sync in network.syncs:
        for edge in itertools.chain(*sync.parts):
            for write in edge.writes:
                writers[write.variable].add(edge.module)
    variables = []
    for position, variable in enumerate(network.declared.variables):
        if not variable.module and len(writers[position]) == 1:
            (owner,) = writers[position]
            variables.append(replace(variable, module=owner))
        else:
            variables.append(variable)
    return tuple(variables)


def _location_tests(declared: Declarations) -> dict[str, Expression]:
    """Make a name such as `pump_at_idle` for each location of an instance that has several."""
    tests = {}
    for instance in declared.instances:
        if len(instance.locations) > 1:
            for location in instance.automaton["locations"].items:
                name = location["name"]
                tests[identifier(f"{instance.name}_at_{name.text}")] = instance.is_at(name)
    return tests


def _formulas(declared: Declarations, taken: Container[str]) -> dict[str, Expression]:
    """Make a formula of each global function that has no parameters, and whose name is not `taken`."""
    formulas = {}
    for name, function in declared.context.functions.items():
        if function.each("parameters") or name in taken:
            continue
        place = function.place
        call = Node(place, {"op": Node(place, "call"), "function": function["name"], "args": Node(place, [])})
        with contextlib.suppress(ModelError):  # it reads an automaton's own variables, so means nothing here
            value = declared.translator.expression(call, declared.context)
            formulas[identifier(name)] = declared.in_state(value)
    return formulas
