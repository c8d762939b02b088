"""Importance composed from functions local to the modules (thesis 4.2 and 4.3), as one expression to compile."""

from collections.abc import Sequence

from bluemoon.importance.distances import Distances
from bluemoon.importance.formulas import Junction, branches, difference, plain
from bluemoon.languages.prism.property_grammar import parse_expression
from bluemoon.languages.scope import Scope
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import joined, operation, over_variables, substituted
from bluemoon.model.expressions import Expression, Literal, Reading, Type, fold, literal, walk
from bluemoon.support.monitor import Monitor

_RINGS = {"max,+": ("max", "+"), "+,*": ("+", "*")}


class Composer:
    def __init__(self, model: CheckedModel, start: Sequence[int], monitor: Monitor) -> None:
        self._model = model
        self._distances = Distances(model, start, monitor, search=True)

    def importance(self, goal: Expression, compose: str | None, post: tuple[str, float] | None) -> Expression:
        distances = self._distances
        formula, _ = distances.normalised(over_variables(goal, self._model))
        if compose is None:
            return _processed(distances.gap(formula).progress, post)
        # Zeros would wipe a product out.
        post = post or (("shift", 1.0) if compose in ("*", "+,*") else None)
        if compose in _RINGS:

            def by_ring(node: Expression, parts: list[Expression]) -> Expression:
                if not isinstance(node, Junction):
                    return _processed(distances.gap(node).progress, post)
                return operation(_RINGS[compose][node.conjunctive], *parts)

            return fold(formula, by_ring, branches)
        local = self._by_module(formula)
        if compose in ("+", "*", "max"):
            return joined(compose, (_processed(function, post) for function in local.values()), 0, goal.place)
        modules = filter(None, distances.modules)
        names = {name: _processed(local.get(name, literal(0.0, goal.place)), post) for name in modules}
        constants = {name: value for name, value in self._model.names.items() if isinstance(value, Literal)}
        return Scope(constants | names).check(parse_expression(compose, "<compose>"), Type.DOUBLE, "compose")

    def _by_module(self, formula: Expression) -> dict[str | None, Expression]:
        """Each module's progress towards the nearest leaf that it has a part in, with all others at their start."""
        distances = self._distances
        local = {}
        written = (plain(node) for node in walk(formula, branches) if not isinstance(node, Junction))
        leaves = {distances.shape(leaf): leaf for leaf in written}
        for name, own in distances.modules.items():

            def fixed(node: Expression, own: frozenset[int] = own) -> Expression:
                if isinstance(node, Reading) and node.variable not in own:
                    return literal(distances.start[node.variable], node.place)
                return node

            gaps = [
                distances.gap(leaf)
                if distances.variables(leaf) <= own
                else distances.measured(difference(substituted(leaf, fixed)))
                for leaf in leaves.values()
                if distances.variables(leaf) & own
            ]
            if gaps:
                local[name] = operation("max", *(gap.progress for gap in gaps))
        return local


def _processed(function: Expression, post: tuple[str, float] | None) -> Expression:
    if not post:
        return function
    if post[0] == "shift":
        return operation("+", function, post[1])
    return operation("pow", post[1], function)
