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
    """Those for which 1% more or less does so in one of these states."""
    return _turning(
        [node for node in together(expressions) if _is_decision(node) and not _needs_chain(node)], 0.01, layout, states
    )


def kinked_constants(expressions: Sequence[Expression], layout: Layout, states: np.ndarray) -> set[str]:
    """Those that just decide which operand of a `min` or `max` counts, in one of these states."""
    extremes = (
        node for node in together(expressions) if isinstance(node, Operation) and node.operator in ("min", "max")
    )
    choices = [
        operation("=", operand, node) for node in extremes if node.type is Type.DOUBLE for operand in node.operands
    ]
    return _turning([choice for choice in choices if not _needs_chain(choice)], _TIE, layout, states)


def decides_on_values(expression: Expression) -> bool:
    """Whether a probability or a reward within it is compared or rounded, so that any constant may make it jump."""
    inner = (node for node in walk(expression) if _is_decision(node) or isinstance(node, Measure))
    return any(node.type is not Type.DOUBLE and _needs_chain(node) for node in inner)


def _is_decision(node: Expression) -> bool:
    has_doubles = any(operand.type is Type.DOUBLE for operand in node.operands)
    return isinstance(node, Operation) and node.type is not Type.DOUBLE and has_doubles


def _needs_chain(node: Expression) -> bool:
    return any(isinstance(part, Measure | Label) for part in walk(node))


def _turning(decisions: Sequence[Expression], change: float, layout: Layout, states: np.ndarray) -> set[str]:
    by_constant = defaultdict(list)
    for node in decisions:
        for name in constants_in([node]):
            by_constant[name].append(node)

    def turns(name: str, nodes: list[Expression]) -> bool:
        nudges = Nudge(name, 1 - change), Nudge(name, 1 + change)
        try:
            tests = (operation("!=", node, nudge.expression(node)) for node in nodes for nudge in nudges)
            return bool(Evaluator(joined("|", tests, False, nodes[0].place), layout)(states).any())
        except Error:  # it has no value in some state, so there is no telling
            return True

    return {name for name, nodes in by_constant.items() if turns(name, nodes)}
