"""Formulas of linear temporal logic (LTL) in negation normal form, in which equal parts are one node.

A formula is *co-safe* if it has no release. Every path that satisfies such a formula then shows that after some steps.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bluemoon.errors import Place, PropertyError
from bluemoon.model.expressions import Expression, Literal, Operation, Temporal, Type, fold, literal, operands_of, walk

_DUALS = {"&": "|", "|": "&", "X": "X", "U": "R", "R": "U"}


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Atom(Expression):
    """That a state `formula` holds now or, unless `holds`, that it does not."""

    formula: Expression
    holds: bool


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Compound(Expression):
    """One of `&`, `|`, `X`, `U` and `R`. `written` is the operator that the user wrote at this place."""

    operator: str
    written: str


class _BothWays(NamedTuple):
    """The normal forms of a formula and of its negation."""

    holds: Expression
    fails: Expression

    @property
    def negation(self) -> "_BothWays":
        return _BothWays(holds=self.fails, fails=self.holds)


def normal_form(path: Expression) -> Expression:
    """Rewrite a checked path formula with atoms and compounds alone. It must have no time bounds."""
    return _Normaliser().both_ways(path).holds


def require_no_bounds(path: Expression) -> None:
    """Refuse a formula that has a time bound outside its state formulas."""
    for node in walk(path, _path_operands):
        if isinstance(node, Temporal) and node.bound:
            message = (
                f"a time bound on this {node.operator} is not supported, since only a P whose whole formula is one"
                " temporal operator can have one; put the bounded part into a P>0.5 [...] or the like of its own"
            )
            raise PropertyError(message, node.place)


def negated(formula: Expression) -> Expression:
    """The normal form of the opposite of a formula that is in normal form."""

    def dual(node: Expression, operands: list[Expression]) -> Expression:
        if isinstance(node, Atom):
            return Atom(node.place, node.type, (), node.formula, holds=not node.holds)
        assert isinstance(node, Compound)
        return Compound(node.place, node.type, tuple(operands), _DUALS[node.operator], node.written)

    return fold(formula, dual)


def with_replaced(formula: Expression, replacements: Mapping[Expression, Expression]) -> Expression:
    """The formula with others in place of some of its nodes."""

    def rebuilt(node: Expression, operands: list[Expression]) -> Expression:
        if isinstance(node, Compound):
            return Compound(node.place, node.type, tuple(operands), node.operator, node.written)
        return node

    return fold(formula, rebuilt, done=dict(replacements))


def nodes_with(operators: str, formula: Expression) -> Iterator[Compound]:
    """The nodes that have one of these operators, each before its own operands."""
    for node in walk(formula, operands_of):
        if isinstance(node, Compound) and node.operator in operators:
            yield node


def is_co_safe(formula: Expression) -> bool:
    return not any(nodes_with("R", formula))


def state_formulas_of(formula: Expression) -> list[Expression]:
    """The formulas of its atoms, each once."""
    return list(dict.fromkeys(node.formula for node in walk(formula, operands_of) if isinstance(node, Atom)))


def _path_operands(node: Expression) -> Sequence[Expression]:
    """The operands of a node, unless it is a state formula."""
    return node.operands if node.type is Type.PATH else ()


class _Normaliser:
    """Pushes negations down to the atoms. It makes each distinct formula only once."""

    def __init__(self) -> None:
        self._made: dict[object, Expression] = {}
        self._first_of_shape: dict[object, Expression] = {}
        self._first_alike: dict[Expression, Expression] = {}

    def both_ways(self, path: Expression) -> _BothWays:
        return fold(path, self._combine, _path_operands)

    def _combine(self, node: Expression, parts: list[_BothWays]) -> _BothWays:
        """The normal forms of a node, from those of its operands."""
        if not parts:
            return self._atom(node)
        assert isinstance(node, Operation | Temporal)
        first = parts[0]
        last = parts[-1]
        match node.operator:
            case "!":
                return first.negation
            case "=>":
                return self._joined("|", node, first.negation, last)
            case "<=>":
                both = self._joined("&", node, first, last)
                neither = self._joined("&", node, first.negation, last.negation)
                return self._joined("|", node, both, neither)
            case "F":
                return self._joined("U", node, self._constant(True, node.place), last)
            case "G":
                return self._joined("R", node, self._constant(False, node.place), last)
            case "W":
                either = self._joined("|", node, first, last)
                return self._joined("R", node, last, either)
        return self._joined(node.operator, node, *parts)

    def _joined(self, operator: str, written: Operation | Temporal, *parts: _BothWays) -> _BothWays:
        """The normal forms of an operator over some parts, which stands for the node that was `written`."""

        def made(operator: str, operands: tuple[Expression, ...]) -> Expression:
            node = Compound(written.place, Type.PATH, operands, operator, written.operator)
            return self._made.setdefault((operator, operands), node)

        return _BothWays(
            holds=made(operator, tuple(part.holds for part in parts)),
            fails=made(_DUALS[operator], tuple(part.fails for part in parts)),
        )

    def _constant(self, value: bool, place: Place) -> _BothWays:
        return self._atom(literal(value, place))

    def _atom(self, formula: Expression) -> _BothWays:
        """The two atoms of a state formula. Its outer negations only swap them."""
        is_negated = False
        while isinstance(formula, Operation) and formula.operator == "!":
            (formula,) = formula.operands
            is_negated = not is_negated
        formula = fold(formula, self._representative, done=self._first_alike)
        atoms = _BothWays(holds=self._shared_atom(formula, holds=True), fails=self._shared_atom(formula, holds=False))
        return atoms.negation if is_negated else atoms

    def _shared_atom(self, formula: Expression, *, holds: bool) -> Expression:
        atom = Atom(formula.place, Type.PATH, (), formula, holds)
        return self._made.setdefault((formula, holds), atom)

    def _representative(self, node: Expression, operands: list[Expression]) -> Expression:
        """The first expression that was written as this one is. A nested operator stands only for itself."""
        shape: object = node
        if isinstance(node, Operation):
            shape = (node.operator, *operands)
        elif not node.operands:
            value = repr(node.value) if isinstance(node, Literal) else None
            shape = value, getattr(node, "name", None), getattr(node, "variable", None)
        return self._first_of_shape.setdefault(shape, node)
