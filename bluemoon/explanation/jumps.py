"""Constants under which the value jumps or has a kink, so that no one slope describes it."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.layout import Layout
from bluemoon.errors import Error
from bluemoon.model.dependence import Nudge, constants_in, together
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Label, Measure, Operation, Type, walk

JUMPING = "a change of 1% would turn a condition or a whole number, so the value jumps"
KINKED = "it ties in a min or max, so more of it has another effect than less"
_TIE = 1e-9  # relative: rounding cannot part two values by more


def jumping_constants(expressions: Sequence[Expression], layout: Layout, states: np.ndarray) -> set[str]:
    """The constants of which 1% more or less turns a condition or a whole number, in one of these states."""
    decisions = [node for node in together(expressions) if _is_decision(node) and not _needs_chain(node)]
    return _turning(decisions, 0.01, layout, states)


def kinked_constants(expressions: Sequence[Expression], layout: Layout, states: np.ndarray) -> set[str]:
    """The constants that just decide which operand of a `min` or `max` counts, in one of these states."""
    choices = []
    for node in together(expressions):
        is_extreme = isinstance(node, Operation) and node.operator in ("min", "max")
        if is_extreme and node.type is Type.DOUBLE and not _needs_chain(node):
            choices += [operation("=", operand, node) for operand in node.operands]
    return _turning(choices, _TIE, layout, states)


def decides_on_values(expression: Expression) -> bool:
    """Whether a probability or a reward within it is compared or rounded, so that any constant may make it jump."""
    inner = (node for node in walk(expression) if _is_decision(node) or isinstance(node, Measure))
    return any(node.type is not Type.DOUBLE and _needs_chain(node) for node in inner)


def _is_decision(node: Expression) -> bool:
    """Whether it turns doubles into a truth value or a whole number."""
    has_doubles = any(operand.type is Type.DOUBLE for operand in node.operands)
    return isinstance(node, Operation) and node.type is not Type.DOUBLE and has_doubles


def _needs_chain(node: Expression) -> bool:
    """Whether one state is not enough to work it out."""
    return any(isinstance(part, Measure | Label) for part in walk(node))


def _turning(decisions: Sequence[Expression], change: float, layout: Layout, states: np.ndarray) -> set[str]:
    """The constants for which this relative `change`, either way, turns one of the decisions in one of the states."""
    decisions_of = defaultdict(list)
    for decision in decisions:
        for name in constants_in([decision]):
            decisions_of[name].append(decision)

    def turns(name: str) -> bool:
        own = decisions_of[name]
        nudges = Nudge(name, 1 - change), Nudge(name, 1 + change)
        try:
            tests = [operation("!=", decision, nudge.expression(decision)) for decision in own for nudge in nudges]
            has_turned = joined("|", tests, False, own[0].place)
            return bool(Evaluator(has_turned, layout)(states).any())
        except Error:  # it has no value in some state, so there is no telling
            return True

    return set(filter(turns, decisions_of))
