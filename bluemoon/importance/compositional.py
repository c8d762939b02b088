"""Importance composed from functions local to the modules (thesis 4.2 and 4.3), as one expression to compile."""

from collections.abc import Sequence
from typing import NamedTuple

from bluemoon.importance.distances import Distances, Gap
from bluemoon.importance.formulas import Junction, branches, difference, plain
from bluemoon.languages.prism.property_grammar import parse_expression
from bluemoon.languages.scope import Scope
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import joined, operation, over_variables, substituted
from bluemoon.model.expressions import Expression, Literal, Reading, Type, fold, literal, walk
from bluemoon.support.monitor import Monitor

# What to do to each local function: ("shift", n) adds n to it, and ("exp", base) raises the base to its power.
Postprocessing = tuple[str, float]


class _Ring(NamedTuple):
    """The operators that join local functions where the goal has an "or", and where it has an "and"."""

    for_or: str
    for_and: str


_RINGS = {"max,+": _Ring(for_or="max", for_and="+"), "+,*": _Ring(for_or="+", for_and="*")}


class Composer:
    """Composes importance functions for a model whose runs begin in the valuation `start`."""

    def __init__(self, model: CheckedModel, start: Sequence[int], monitor: Monitor) -> None:
        self._model = model
        self._distances = Distances(model, start, monitor, search=True)

    def importance(self, goal: Expression, compose: str | None, post: Postprocessing | None) -> Expression:
        """Return an importance function for the goal. By default that is how much of its distance has been covered.

        `compose` may say how to join the local functions: by a ring, an operator, or an expression over the modules.
        """
        formula = self._distances.normalised(over_variables(goal, self._model)).holds
        if compose is None:
            return self._progress(formula, post)
        if compose in ("*", "+,*") and not post:
            post = ("shift", 1.0)  # zeros would wipe a product out
        if compose in _RINGS:
            return self._by_ring(formula, _RINGS[compose], post)

        local = self._by_module(formula)
        if compose in ("+", "*", "max"):
            functions = [_processed(function, post) for function in local.values()]
            return joined(compose, functions, 0, goal.place)
        names: dict[str, Expression] = {
            name: value for name, value in self._model.names.items() if isinstance(value, Literal)
        }
        for module in self._distances.modules:
            if module:  # global variables have none
                names[module] = _processed(local.get(module, literal(0.0, goal.place)), post)
        return Scope(names).check(parse_expression(compose, "<compose>"), Type.DOUBLE, "compose")

    def _progress(self, formula: Expression, post: Postprocessing | None) -> Expression:
        return _processed(self._distances.gap(formula).progress, post)

    def _by_ring(self, formula: Expression, ring: _Ring, post: Postprocessing | None) -> Expression:
        """Join the progress towards each leaf as the formula joins the leaves."""

        def combine(node: Expression, parts: list[Expression]) -> Expression:
            if not isinstance(node, Junction):
                return self._progress(node, post)
            return operation(ring.for_and if node.conjunctive else ring.for_or, *parts)

        return fold(formula, combine, branches)

    def _by_module(self, formula: Expression) -> dict[str | None, Expression]:
        """Return each module's best progress towards a leaf that it has a part in, with all others at their start."""
        distances = self._distances
        leaves = [plain(node) for node in walk(formula, branches) if not isinstance(node, Junction)]
        distinct = {distances.shape(leaf): leaf for leaf in leaves}.values()
        local = {}
        for module, own in distances.modules.items():
            gaps = [self._gap_within(leaf, own) for leaf in distinct if distances.variables(leaf) & own]
            if gaps:
                local[module] = operation("max", *(gap.progress for gap in gaps))
        return local

    def _gap_within(self, leaf: Expression, own: frozenset[int]) -> Gap:
        """Return the gap of a leaf while only the variables in `own` move from their start."""
        distances = self._distances
        if distances.variables(leaf) <= own:
            return distances.gap(leaf)

        def held_at_start(node: Expression) -> Expression:
            if isinstance(node, Reading) and node.variable not in own:
                return literal(distances.start[node.variable], node.place)
            return node

        return distances.measured(difference(substituted(leaf, held_at_start)))


def _processed(function: Expression, post: Postprocessing | None) -> Expression:
    if not post:
        return function
    kind, number = post
    if kind == "shift":
        return operation("+", function, number)
    return operation("pow", number, function)
