"""Reading binary decision diagrams, which the library OxiDD builds."""

from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

from oxidd.bdd import BDDFunction


class Decision(NamedTuple):
    """A `node` that tests a `variable`, and the nodes that follow if that is true and if it is not."""

    node: BDDFunction
    variable: int
    if_so: BDDFunction
    if_not: BDDFunction


def decisions_of(
    root: BDDFunction, known: Container[BDDFunction], is_leaf: Callable[[BDDFunction], bool] = lambda node: False
) -> Iterator[Decision]:
    """Yield the nodes that are not `known` and no leaves, each after those that it leads to.

    The caller adds each to the known ones. The two constants must be known or be leaves.
    """
    pending = [root]
    while pending:
        node = pending.pop()
        if node in known or is_leaf(node):
            continue
        children = node.cofactors()
        variable = node.node_var()
        assert children and variable is not None
        unlisted = [child for child in children if child not in known and not is_leaf(child)]
        if unlisted:
            pending += [node, *unlisted]
        else:
            yield Decision(node, variable, *children)
