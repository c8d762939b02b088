"""Turning long chains of one operator into shallow trees, in which a changed term touches few nodes.

Nodes that are written alike also become one node.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import Span, span_of
from bluemoon.model.expressions import INT_MAX, Expression, Literal, Lookup, Operation, Reading, Type, fold

FAN = 8  # operands of a node. Fewer make a tree deep, and more make each node slow
_ASSOCIATIVE = ("+", "min", "max", "&", "|")


def nodes_below(roots: Iterable[Expression]) -> list[Expression]:
    """Each once, after its operands."""
    done: dict[Expression, None] = {}
    for root in roots:
        fold(root, lambda node, parts: None, done=done)
    return list(done)


def own_part(node: Expression) -> object:
    """What tells a node from others with the same operands."""
    if isinstance(node, Operation):
        return node.operator
    if isinstance(node, Reading):
        return node.variable
    if isinstance(node, Literal):
        return repr(node.value)
    if isinstance(node, Lookup):
        return node.table
    return None


class Balancer:
    """Adding doubles in another order rounds them differently, which must not flip a test in an `exact` expression."""

    def __init__(self, exact: Sequence[Expression], rough: Sequence[Expression], layout: Layout) -> None:
        self._layout = layout
        self._unique = dict[object, Expression]()
        self._spans: dict[Expression, Span] = {}
        self._done: dict[Expression, Expression] = {}
        self._tested = set(nodes_below(node for node in nodes_below(exact) if node.type is not Type.DOUBLE))
        self._uses = Counter(operand for node in nodes_below([*exact, *rough]) for operand in node.operands)
        self._uses.update([*exact, *rough])
        self.branches: set[Expression] = set()  # the inner nodes of the trees

    def balanced(self, expression: Expression) -> Expression:
        return fold(expression, self._rebuilt, self._terms, self._done)

    def _terms(self, node: Expression) -> Sequence[Expression]:
        if not isinstance(node, Operation) or node.operator not in _ASSOCIATIVE:
            return node.operands
        if node.operator == "+" and node.type is Type.DOUBLE and node in self._tested:
            return node.operands
        terms = []
        pending = list(node.operands[::-1])
        while pending:
            term = pending.pop()
            if own_part(term) == node.operator and term.type is node.type and self._uses[term] == 1:
                pending += term.operands[::-1]
            else:
                terms.append(term)
        may_overflow = node.operator == "+" and node.type is Type.INT and not self._magnitude(terms) <= INT_MAX
        if len(terms) <= FAN or may_overflow:
            return node.operands
        return terms

    def _rebuilt(self, node: Expression, terms: list[Expression]) -> Expression:
        if len(terms) <= FAN or own_part(node) not in _ASSOCIATIVE:
            return self._shared(node, terms)
        while len(terms) > 1:
            terms = [self._joined(node, terms[start : start + FAN]) for start in range(0, len(terms), FAN)]
            self.branches.update(terms if len(terms) > 1 else ())
        return terms[0]

    def _joined(self, node: Expression, terms: list[Expression]) -> Expression:
        if len(terms) == 1:
            return terms[0]
        return self._shared(
            node, [self._joined(node, half) for half in (terms[: len(terms) // 2], terms[len(terms) // 2 :])]
        )

    def _shared(self, node: Expression, operands: list[Expression]) -> Expression:
        key = type(node), node.type, own_part(node), *operands
        if key not in self._unique:
            self._unique[key] = replace(node, operands=tuple(operands)) if operands else node
        return self._unique[key]

    def _magnitude(self, terms: list[Expression]) -> float:
        def combine(node: Expression, spans: list[Span]) -> Span:
            if isinstance(node, Reading):
                variable = self._layout.variables[node.variable]
            else:
                variable = None
            if variable:
                return (variable.low, variable.high)
            return span_of(node, spans)

        return sum(max(map(abs, fold(term, combine, done=self._spans))) for term in terms)
