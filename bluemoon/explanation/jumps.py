"""Constants under which the value jumps rather than slopes, because they decide a condition or a whole number."""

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


def jumping_constants(expressions: Sequence[Expression], layout: Layout, states: np.ndarray) -> set[str]:
    """Those for which 1% more or less does so in one of these states."""
    deciding = defaultdict(list)
    for node in together(expressions):
        is_decision = isinstance(node, Operation) and node.type is not Type.DOUBLE
        if is_decision and any(operand.type is Type.DOUBLE for operand in node.operands):
            is_plain = not any(isinstance(part, Measure | Label) for part in walk(node))
            for name in constants_in([node]) if is_plain else ():
                deciding[name].append(node)
    return {name for name, nodes in deciding.items() if _turns(name, nodes, layout, states)}


def _turns(name: str, nodes: list[Expression], layout: Layout, states: np.ndarray) -> bool:
    nudges = Nudge(name, 0.99), Nudge(name, 1.01)
    try:
        tests = (operation("!=", node, nudge.expression(node)) for node in nodes for nudge in nudges)
        return bool(Evaluator(joined("|", tests, False, nodes[0].place), layout)(states).any())
    except Error:  # it has no value in some state, so there is no telling
        return True
