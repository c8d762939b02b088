"""Importance composed from functions local to the modules (thesis 4.2 and 4.3), as one expression to compile.

The goal formula is walked as it stands, never expanded. Its leaves are the largest parts that lie within one small
module, whose distance from being true comes from a local search, and comparisons, whose distance is arithmetic.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bluemoon.errors import PropertyError
from bluemoon.importance.local import MOST_VALUATIONS, Projection, valuations
from bluemoon.language.checked import CheckedModel, valuation_of
from bluemoon.language.derived import joined, operation, over_variables, substituted
from bluemoon.language.expressions import Expression, Literal, Operation, Reading, Type, fold, literal, walk
from bluemoon.language.operators import COMPARISONS, evaluate
from bluemoon.language.property_grammar import parse_expression
from bluemoon.language.scope import Scope
from bluemoon.monitor import Monitor

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "=": "!=", "!=": "="}
_RINGS = {"max,+": ("max", "+"), "+,*": ("+", "*")}


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class _Junction(Expression):
    """An "and" or an "or" in a formula whose negations have been pushed down to the leaves."""

    conjunctive: bool


class _Gap(NamedTuple):
    """The distance from a formula's being true, and its value at the start."""

    distance: Expression
    at_start: float

    @property
    def progress(self) -> Expression:
        return operation("max", operation("-", self.at_start, self.distance), 0)


class Composer:
    def __init__(self, model: CheckedModel, start: Sequence[int], monitor: Monitor) -> None:
        self._model, self._monitor = model, monitor
        self._start = valuation_of(model.variables, start)
        self._modules: dict[str | None, frozenset[int]] = {}
        for position, variable in enumerate(model.variables):
            self._modules[variable.module] = self._modules.get(variable.module, frozenset()) | {position}
        self._projections: dict[frozenset[int], Projection] = {}
        self._read: dict[Expression, frozenset[int]] = {}
        self._shapes: dict[Expression, int] = {}
        self._numbering: dict[object, int] = {}
        self._gaps: dict[int, _Gap] = {}

    def importance(self, goal: Expression, compose: str | None, post: tuple[str, float] | None) -> Expression:
        formula = self._normalised(over_variables(goal, self._model))
        if compose is None:
            return _processed(fold(formula, self._by_structure, _branches).progress, post)
        # Zeros would wipe a product out.
        post = post or (("shift", 1.0) if compose in ("*", "+,*") else None)
        if compose in _RINGS:

            def by_ring(node: Expression, parts: list[Expression]) -> Expression:
                if not isinstance(node, _Junction):
                    return _processed(self._gap(node).progress, post)
                return operation(_RINGS[compose][node.conjunctive], *parts)

            return fold(formula, by_ring, _branches)
        local = self._by_module(formula)
        if compose in ("+", "*", "max"):
            return joined(compose, (_processed(function, post) for function in local.values()), 0, goal.place)
        names = {name: _processed(local.get(name, literal(0.0, goal.place)), post) for name in self._modules if name}
        constants = {name: value for name, value in self._model.names.items() if isinstance(value, Literal)}
        return Scope(constants | names).check(parse_expression(compose, "<compose>"), Type.DOUBLE, "compose")

    def _by_structure(self, node: Expression, parts: list[_Gap]) -> _Gap:
        if not isinstance(node, _Junction):
            return self._gap(node)
        if node.conjunctive:
            return _Gap(operation("+", *(part.distance for part in parts)), sum(part.at_start for part in parts))
        # Branches are stretched to one length. Otherwise a short, unlikely one would hide all progress in a long one.
        length = max(part.at_start for part in parts)
        stretched = [
            part.distance if part.at_start in (0, length) else operation("*", part.distance, length / part.at_start)
            for part in parts
        ]
        return _Gap(operation("min", *stretched), length if all(part.at_start for part in parts) else 0.0)

    def _by_module(self, formula: Expression) -> dict[str | None, Expression]:
        """Each module's progress towards the nearest leaf that it has a part in, with all others at their start."""
        leaves = {self._shape(node): node for node in walk(formula, _branches) if not isinstance(node, _Junction)}
        local = {}
        for name, own in self._modules.items():

            def fixed(node: Expression, own: frozenset[int] = own) -> Expression:
                foreign = isinstance(node, Reading) and node.variable not in own
                return (
                    literal(self._start[node.variable], node.place) if foreign and isinstance(node, Reading) else node
                )

            gaps = [
                self._gap(leaf)
                if self._variables(leaf) <= own
                else self._measured(_difference(substituted(leaf, fixed)))
                for leaf in leaves.values()
                if self._variables(leaf) & own
            ]
            if gaps:
                local[name] = operation("max", *(gap.progress for gap in gaps))
        return local

    def _normalised(self, goal: Expression) -> Expression:
        def below(node: Expression) -> Sequence[Expression]:
            logical = isinstance(node, Operation) and node.type is Type.BOOL and node.operands[0].type is Type.BOOL
            return node.operands if logical and not self._region(node) else ()

        def both_ways(node: Expression, parts: list[tuple[Expression, Expression]]) -> tuple[Expression, Expression]:
            """The node and its negation."""

            def junction(conjunctive: bool, *operands: Expression) -> Expression:
                return _Junction(node.place, Type.BOOL, operands, conjunctive)

            if not parts or not isinstance(node, Operation):
                return node, _negated(node)
            (yes, no), (other, not_other) = parts[0], parts[-1]
            if node.operator == "!":
                return no, yes
            if node.operator in ("&", "|", "=>"):
                yes, no = (no, yes) if node.operator == "=>" else (yes, no)
                return junction(node.operator == "&", yes, other), junction(node.operator != "&", no, not_other)
            then, otherwise = (parts[1], parts[2]) if node.operator == "?" else (parts[1], parts[1][::-1])
            ways = [
                junction(False, junction(True, yes, then[side]), junction(True, no, otherwise[side])) for side in (0, 1)
            ]
            return (ways[1], ways[0]) if node.operator == "!=" else (ways[0], ways[1])

        return fold(goal, both_ways, below)[0]

    def _variables(self, expression: Expression) -> frozenset[int]:
        def combine(node: Expression, parts: list[frozenset[int]]) -> frozenset[int]:
            return frozenset([node.variable]) if isinstance(node, Reading) else frozenset[int]().union(*parts)

        return fold(expression, combine, done=self._read)

    def _region(self, formula: Expression) -> frozenset[int] | None:
        """The variables to search over: the formula's one module if that is small, or else its one variable."""
        read = self._variables(formula)
        if not read or not self._model.synchronisations:
            return None
        module = self._modules[self._model.variables[min(read)].module]
        fitting = [module] * (read <= module) + [read] * (len(read) == 1)
        return next((region for region in fitting if valuations(self._model, region) <= MOST_VALUATIONS), None)

    def _shape(self, expression: Expression) -> int:
        """The same number for expressions that are written the same."""

        def combine(node: Expression, parts: list[int]) -> int:
            own = [repr(getattr(node, field, None)) for field in ("operator", "variable", "value")]
            return self._numbering.setdefault((*own, *parts), len(self._numbering))

        return fold(expression, combine, done=self._shapes)

    def _gap(self, leaf: Expression) -> _Gap:
        if (shape := self._shape(leaf)) not in self._gaps:
            self._monitor.tick("local importance")
            searched = None
            if region := self._region(leaf):
                projection = self._projections.setdefault(region, Projection(self._model, region, self._monitor))
                searched = projection.distance(leaf)
            self._gaps[shape] = self._measured(searched or _difference(leaf))
        return self._gaps[shape]

    def _measured(self, distance: Expression) -> _Gap:
        distance = operation("*", distance, 1.0)
        at_start = float(evaluate(distance, self._start))
        if not at_start < float("inf"):
            raise PropertyError("this is not finite at the start, so it gives no importance", distance.place)
        return _Gap(distance, at_start)


def _branches(node: Expression) -> Sequence[Expression]:
    return node.operands if isinstance(node, _Junction) else ()


def _compares_numbers(node: Expression) -> bool:
    return isinstance(node, Operation) and node.operator in COMPARISONS and node.operands[0].type is not Type.BOOL


def _negated(leaf: Expression) -> Expression:
    if isinstance(leaf, Operation) and _compares_numbers(leaf):
        return operation(_OPPOSITE[leaf.operator], *leaf.operands)
    return operation("!", leaf)


def _difference(leaf: Expression) -> Expression:
    """How far the two sides of a comparison are from making it true; for anything else, 1 while it is false."""
    if not isinstance(leaf, Operation) or not _compares_numbers(leaf) or leaf.operator == "!=":
        return operation("?", leaf, 0, 1)
    left, right = leaf.operands
    excess = operation("-", operation("*", left, 1.0), right)
    if leaf.operator == "=":
        return operation("max", excess, operation("neg", excess))
    strict = leaf.operator in ("<", ">") and left.type is right.type is Type.INT
    return operation("max", operation("+" if "<" in leaf.operator else "-", float(strict), excess), 0)


def _processed(function: Expression, post: tuple[str, float] | None) -> Expression:
    if not post:
        return function
    return operation("+", function, post[1]) if post[0] == "shift" else operation("pow", post[1], function)
