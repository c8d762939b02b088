"""Turning long chains of one operator into shallow trees, in which a changed term touches few nodes.

Nodes that are written alike also become one node.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import Span, magnitude, span_given
from bluemoon.model.expressions import INT_MAX, Expression, Literal, Lookup, Operation, Reading, Type, fold

T = TypeVar("T")
FAN = 8  # operands of a node. Fewer make a tree deep, and more make each node slow
_ASSOCIATIVE = ("+", "min", "max", "&", "|")


def groups_of(size: int, items: Sequence[T]) -> list[Sequence[T]]:
    """The items, cut into groups of this size. The last may be smaller."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def nodes_below(roots: Iterable[Expression]) -> list[Expression]:
    """All nodes of these expressions, each once and after its operands."""
    done: dict[Expression, None] = {}
    for root in roots:
        fold(root, lambda node, operands: None, done=done)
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
    """Rebuilds the `exact` and the `rough` expressions as shallow trees that share their like nodes.

    Adding doubles in another order rounds them differently. In an exact expression that must not flip a test, so a sum
    that feeds a bool or an int keeps its order there. `branches` collects the nodes at which a tree is to be cut into
    tasks: each joins up to FAN terms or lower branches.
    """

    def __init__(self, exact: Sequence[Expression], rough: Sequence[Expression], layout: Layout) -> None:
        self.branches: set[Expression] = set()
        self._bounds = [variable.bounds for variable in layout.variables]
        self._unique = dict[object, Expression]()
        self._spans: dict[Expression, Span] = {}
        self._balanced: dict[Expression, Expression] = {}
        tests = [node for node in nodes_below(exact) if node.type is not Type.DOUBLE]
        self._tested = set(nodes_below(tests))
        roots = [*exact, *rough]
        self._uses = Counter(operand for node in nodes_below(roots) for operand in node.operands)
        self._uses.update(roots)

    def balanced(self, expression: Expression) -> Expression:
        """The rebuilt form of one of the expressions."""
        return fold(expression, self._rebuilt, self._terms, self._balanced)

    def _terms(self, node: Expression) -> Sequence[Expression]:
        """The terms of the chain that ends in this node, if it is long and may be regrouped; or else the operands."""
        if not isinstance(node, Operation) or node.operator not in _ASSOCIATIVE:
            return node.operands
        is_sum = node.operator == "+"
        if is_sum and node.type is Type.DOUBLE and node in self._tested:
            return node.operands
        terms = self._flattened(node)
        if len(terms) <= FAN:
            return node.operands
        if is_sum and node.type is Type.INT and self._may_overflow(terms):
            return node.operands
        return terms

    def _flattened(self, node: Operation) -> list[Expression]:
        """The terms of a chain of one operator, from left to right. A link that is also used elsewhere stays whole."""
        terms = []
        pending = list(reversed(node.operands))
        while pending:
            term = pending.pop()
            is_link = own_part(term) == node.operator and term.type is node.type
            if is_link and self._uses[term] == 1:
                pending += reversed(term.operands)
            else:
                terms.append(term)
        return terms

    def _may_overflow(self, terms: Sequence[Expression]) -> bool:
        """Whether the sum of these ints might overflow on the way, in some order."""
        spans = [span_given(term, self._bounds.__getitem__, self._spans) for term in terms]
        is_safe = sum(map(magnitude, spans)) <= INT_MAX
        return not is_safe

    def _rebuilt(self, node: Expression, terms: list[Expression]) -> Expression:
        if len(terms) <= FAN or own_part(node) not in _ASSOCIATIVE:
            return self._shared(node, terms)
        while len(terms) > FAN:
            terms = [self._joined(node, group) for group in groups_of(FAN, terms)]
            self.branches.update(terms)
        return self._joined(node, terms)

    def _joined(self, node: Expression, terms: Sequence[Expression]) -> Expression:
        """A balanced binary tree of the node's operator over the terms."""
        if len(terms) == 1:
            return terms[0]
        middle = len(terms) // 2
        left = self._joined(node, terms[:middle])
        right = self._joined(node, terms[middle:])
        return self._shared(node, [left, right])

    def _shared(self, node: Expression, operands: list[Expression]) -> Expression:
        """The one node that is like this one, and has these operands."""
        key = (type(node), node.type, own_part(node), *operands)
        if key not in self._unique:
            if operands:
                self._unique[key] = replace(node, operands=tuple(operands))
            else:
                self._unique[key] = node
        return self._unique[key]
