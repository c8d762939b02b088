"""From a JANI file to a checked model."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace

from bluemoon.errors import ModelError, ParseError
from bluemoon.languages import syntax
from bluemoon.languages.jani.declarations import Declarations, constants_of, identifier
from bluemoon.languages.jani.edges import Network
from bluemoon.languages.jani.nodes import JsonSource, Node, by_name, parse_json
from bluemoon.languages.tokens import plain_text
from bluemoon.model.checked import BUILT_IN_LABELS, CheckedModel, RewardItem, RewardStructure
from bluemoon.model.expressions import Expression, Literal, Name, Reading, Type, literal
from bluemoon.model.operators import evaluate
from bluemoon.support.resources import collection_paused

_FEATURES = ("derived-operators", "functions", "state-exit-rewards")
_OF_PROPERTIES = ("cvar-properties", "quantile-properties", "tradeoff-properties")  # refused only where they are used
_KEYS = """jani-version name metadata type features actions constants variables restrict-initial properties automata
    system functions"""


@dataclass(frozen=True)
class JaniFile:
    root: Node


def is_jani(text: str, file: str) -> bool:
    return file.lower().endswith((".jani", ".jani.gz")) or bool(re.match(r"[\s\ufeff]*+\{", text))


def parse_jani(text: str, file: str) -> syntax.Document:
    """Its constants and properties are listed by name, for the command line to pick from."""
    root = parse_json(source := JsonSource.of(file, plain_text(text, file)))
    if root["jani-version"].value != 1:
        raise ParseError("only version 1 of JANI is supported", root["jani-version"].place)
    kind = root["type"].text
    if kind not in ("dtmc", "ctmc"):
        message = f"the type '{kind[:60]}' is not supported; only Markov chains (dtmc and ctmc) are"
        raise ParseError(message, root["type"].place)
    for feature in root.each("features"):
        if feature.text not in _FEATURES + _OF_PROPERTIES:
            message = f"the feature '{feature.text[:60]}' is not supported; those that are: {', '.join(_FEATURES)}"
            raise ParseError(message, feature.place)
    root.require_keys(_KEYS)
    properties = [
        syntax.Property(Name(node.place, None, (), name), literal(False, node.place), node.place.offset, name)
        for name, node in by_name(root.each("properties"), "property").items()
    ]
    return syntax.Document(source, (JaniFile(root), *constants_of(root).values(), *properties))


def check_jani(file: JaniFile, given: Mapping[str, object]) -> CheckedModel:
    with collection_paused():
        network = Network(declared := Declarations(file.root, given))
        names = {name: declared.in_state(value) for name, value in declared.names.items()}
        labels = {}
        rewards = []
        for position, (name, initial) in declared.transients.items():
            if initial.type is not Type.BOOL:
                value = Reading(initial.place, initial.type, (), position)
                name = _without_prefix("reward_", name, names)
                rewards.append(reward_structure(network, name, value, usual_accumulation(declared.kind)))
            elif name not in BUILT_IN_LABELS:
                labels[name] = labels[_without_prefix("label_", name, names)] = names[name]
        writers = defaultdict(set)
        for edge in (edge for way in network.ways for part in way.parts for edge in part):
            for write in edge.writes:
                writers[write.variable].add(edge.module)
        # Converters make all variables global, but importance is composed by module.
        variables = tuple(
            replace(variable, module=min(writers[n])) if not variable.module and len(writers[n]) == 1 else variable
            for n, variable in enumerate(declared.variables)
        )
        kept = {name: value for name, value in names.items() if isinstance(declared.names[name], Reading)}
        stored = {name: value for name, value in kept.items() if value is declared.names[name]}
        return CheckedModel(
            kind=declared.kind,
            variables=variables,
            names=dict(_locations(declared)) | names | dict(_formulas(declared, (names.keys() - kept) | stored.keys())),
            labels=labels,
            synchronisations=network.synchronisations(network.ways),
            initial=declared.initial,
            rewards=tuple(rewards),
            constants={name: evaluate(names[name]) for name in declared.given},
            warnings=tuple(network.warnings),
        )


def usual_accumulation(kind: str) -> list[str]:
    return ["steps", "time" if kind == "ctmc" else "exit"]


def reward_structure(network: Network, name: str | None, value: Expression, when: Container[str]) -> RewardStructure:
    """A dtmc spends no time, and leaves its state once in each step."""
    place = value.place
    is_timed = network.declared.kind == "ctmc"
    always = literal(True, place)
    in_state = network.declared.in_state(value)
    actions: list[str | None] = [None] * (("time" if is_timed else "exit") in when)
    if is_timed and "exit" in when:
        actions += sorted({way.action for way in network.ways})
    is_zero = isinstance(in_state, Literal) and not in_state.value
    items = [RewardItem(place, action, always, in_state) for action in actions if not is_zero]
    return RewardStructure(name, (*items, *(network.step_rewards(value) if "steps" in when else ())))


def _without_prefix(prefix: str, name: str, names: Mapping[str, Expression]) -> str:
    """Converters put a prefix before a label or a reward whose name a variable has too.

    It stays if the plain name is that of another label, for a label, or of another reward, for a reward.
    """
    plain = name.removeprefix(prefix)
    if not plain or plain in BUILT_IN_LABELS:
        return name
    if plain not in names or isinstance(names[plain], Reading | Literal):  # a stored variable or a constant is no rival
        return plain
    if (names[plain].type is Type.BOOL) == (names[name].type is Type.BOOL):
        return name
    return plain


def _locations(declared: Declarations) -> Iterator[tuple[str, Expression]]:
    for instance in declared.instances:
        for location in instance.automaton["locations"].items if len(instance.locations) > 1 else ():
            yield identifier(f"{instance.name}_at_{location['name'].text}"), instance.is_at(location["name"])


def _formulas(declared: Declarations, taken: Container[str]) -> Iterator[tuple[str, Expression]]:
    """The functions without parameters, unless they read an automaton's own variables."""
    for name, function in declared.context.functions.items():
        if not function.each("parameters") and name not in taken:
            place = function.place
            call = Node(place, {"op": Node(place, "call"), "function": function["name"], "args": Node(place, [])})
            try:
                yield identifier(name), declared.in_state(declared.translator.expression(call, declared.context))
            except ModelError:
                continue
