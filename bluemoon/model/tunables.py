"""Which constants have an elasticity: the doubles, and the ints that serve only as real numbers."""

from collections.abc import Sequence

from bluemoon.model.checked import CheckedModel
from bluemoon.model.dependence import constants_in, is_real, real_sources, together
from bluemoon.model.expressions import Expression, Literal, Measure, Operation, Tunable, Type, walk
from bluemoon.model.quantities import reward_structure_of

_NEARLY_CERTAIN = 0.9  # from which a probability is better thought of by its complement, as a coverage is


def tunable_constants(model: CheckedModel, query: Expression) -> list[str]:
    """The names of the model's in the order of its text, and then those that only the property has."""
    ints = real_ints(model, query)
    declared = [value for name, value in model.names.items() if isinstance(value, Tunable) and value.name == name]
    declared.sort(key=lambda value: value.place.offset)
    names = [str(value.name) for value in declared if value.type is Type.DOUBLE or value.name in ints]
    only_in_query = constants_in([query]) - set(names)
    return names + sorted(only_in_query)


def real_ints(model: CheckedModel, query: Expression) -> frozenset[str]:
    """The int constants that stand in rates, delays or rewards, and nowhere that would need them to be whole."""
    reals, others = _reals_and_others(model, query)
    if not (reals and model.free_ints):
        return frozenset()
    root = Expression(reals[0].place, Type.DOUBLE, tuple(reals))
    in_reals = set[str]()
    for node in walk(root, lambda node: reals if node is root else real_sources(node)):
        if isinstance(node, Tunable) and node.name in model.free_ints:
            in_reals.add(node.name)
        if node is not root and not is_real(node):
            others.append(node)
    return frozenset(in_reals - constants_in(others, ints=model.free_ints))


def complemented_constants(expressions: Sequence[Expression]) -> dict[str, float]:
    """The values of the constants just below 1 that stand in the expressions as `1-name` too."""
    found = {}
    for node in together(expressions):
        match node:
            case Operation(operator="-", operands=(Literal(value=1), Tunable(name=str(name), value=value))):
                if _NEARLY_CERTAIN <= value < 1:
                    found[name] = float(value)
    return found


def _reals_and_others(model: CheckedModel, query: Expression) -> tuple[list[Expression], list[Expression]]:
    """The expressions that may have any real value, and all the others on which the answer depends."""
    commands = dict.fromkeys(command for way in model.synchronisations for command in way.commands)
    reals = [weight for command in commands for weight in command.weights]
    others = [command.guard for command in commands]
    others += [assignment.value for command in commands for assignment in command.assignments]
    if model.initial:
        others.append(model.initial)
    for timer in model.automaton.timers if model.automaton else ():
        whole_numbers = 1 if timer.distribution == "erlang" else 0
        others += timer.written[:whole_numbers]
        reals += timer.written[whole_numbers:]
    for node in walk(query):
        if isinstance(node, Tunable):
            others.append(node)
        elif isinstance(node, Measure) and node.operator == "R":
            items = reward_structure_of(node, model).items
            others += [item.guard for item in items]
            reals += [item.value for item in items]
    return reals, others
