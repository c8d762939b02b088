"""Expressions over several groups, as a graph whose leaves are *atoms*: the largest parts that read just one group."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from bluemoon.errors import NotModular
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, Literal, Lookup, Operation, Reading, Type, fold, walk
from bluemoon.model.operators import COMPARISONS
from bluemoon.modular.groups import Group

FIXED = -1  # in place of a group's number, for an expression that reads none
MIXED = -2  # for one that reads several
_MOST_TERMS = 10**6  # a sum of shared formulas can be exponentially longer than its text


class Term(NamedTuple):
    """An expression that counts by a `factor`."""

    factor: float
    expression: Expression


class Owners:
    """Tells which group an expression reads."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._group_of: dict[int, int] = {}
        for number, group in enumerate(groups):
            for variable in group.variables:
                self._group_of[variable] = number
        self._known: dict[Expression, int] = {}

    def __getitem__(self, expression: Expression) -> int:
        if expression in self._known:
            return self._known[expression]
        return fold(expression, self._owner, done=self._known)

    def _owner(self, node: Expression, below: list[int]) -> int:
        """The group of a node, or FIXED or MIXED, from those of its operands."""
        if isinstance(node, Reading):
            return self._group_of.get(node.variable, FIXED)
        if not isinstance(node, Literal | Operation | Lookup):
            raise NotModular("a formula can use only the model's variables and labels", node.place)
        owners = set(below) - {FIXED}
        if len(owners) > 1:
            return MIXED
        return min(owners, default=FIXED)


class _Summand(NamedTuple):
    """An expression that counts by a `factor` where all `conditions` hold."""

    factor: float
    conditions: tuple[Expression, ...]
    expression: Expression


def summands(number: Expression, owners: Owners) -> Iterator[Term]:
    """Take a sum apart, since the mean of each term is much easier to find than that of the whole."""
    pending = [_Summand(1.0, (), number)]
    for _ in range(_MOST_TERMS):
        if not pending:
            return
        factor, conditions, node = pending.pop()
        pieces = []
        if isinstance(node, Operation) and owners[node] == MIXED:
            pieces = _pieces_of(factor, conditions, node)
        is_zero = isinstance(node, Literal) and node.value == 0
        if pieces:
            pending += reversed(pieces)
        elif not is_zero:
            for condition in reversed(conditions):
                node = operation("?", condition, node, 0.0)
            yield Term(factor, node)
    raise NotModular(f"the reward has over {_MOST_TERMS:,} terms", number.place)


def _pieces_of(factor: float, conditions: tuple[Expression, ...], node: Operation) -> list[_Summand]:
    """What a summand falls into at its topmost operator, or nothing if that is not linear."""
    first = node.operands[0]
    last = node.operands[-1]
    match node.operator:
        case "+":
            return [_Summand(factor, conditions, first), _Summand(factor, conditions, last)]
        case "-":
            return [_Summand(factor, conditions, first), _Summand(-factor, conditions, last)]
        case "*" if isinstance(first, Literal):
            return [_Summand(factor * first.value, conditions, last)]
        case "*" if isinstance(last, Literal) and last.value:
            return [_Summand(factor * last.value, conditions, first)]
        case "/" if isinstance(last, Literal) and last.value:
            return [_Summand(factor / last.value, conditions, first)]
        case "?":
            if_so = _Summand(factor, (*conditions, first), node.operands[1])
            if_not = _Summand(factor, (*conditions, operation("!", first)), last)
            return [if_so, if_not]
    return []


class _Visits(NamedTuple):
    """The dates at which a depth-first search meets each node `first` and `last`, and at which it has `left` it."""

    first: dict[Expression | int, int]
    last: dict[Expression | int, int]
    left: dict[Expression | int, int]


class Goal:
    """The graph of some `roots`. In it, a series of `&` or of `|` is one node, and so is a comparison of sums."""

    def __init__(self, roots: Sequence[Expression], owners: Owners) -> None:
        self.roots = roots
        self.owners = owners
        self.sums: dict[Expression, list[Term]] = {}  # for each comparison of sums, what adds up to left minus right
        self._inputs: dict[Expression, Sequence[Expression]] = {}
        self._uses = Counter(roots)
        self._top = Expression(roots[0].place, None, tuple(roots))
        for node in walk(self._top, self._operands):
            self._uses.update(self._operands(node))
        self.atoms = defaultdict[int, list[Expression]](list)  # of each group, with the groups in order of mention
        for node in walk(self._top, self.inputs):
            if node is not self._top and owners[node] >= 0:
                self.atoms[owners[node]].append(node)

    def _operands(self, node: Expression) -> Sequence[Expression]:
        """The operands of a node as it is written, unless it is a leaf."""
        if node is self._top or self.owners[node] == MIXED:
            return node.operands
        return ()

    def inputs(self, node: Expression) -> Sequence[Expression]:
        """What a node of the graph is made of. An atom has nothing."""
        if node not in self._inputs:
            self._inputs[node] = self._found_inputs(node)
        return self._inputs[node]

    def _found_inputs(self, node: Expression) -> Sequence[Expression]:
        """Work out the `inputs` of a node. The terms of a comparison are noted in `sums`."""
        if not isinstance(node, Operation) or self.owners[node] != MIXED:
            return self._operands(node)
        if node.operator in ("&", "|"):
            return self._series(node)
        if node.operator in COMPARISONS and node.operands[0].type is not Type.BOOL:
            self.sums[node] = self._terms(node)
            return [term.expression for term in self.sums[node]]
        return node.operands

    def _is_inner(self, node: Expression, *operators: str) -> bool:
        """Whether a node has one of these operators, and can be merged into its only parent."""
        has_operator = isinstance(node, Operation) and node.operator in operators
        return has_operator and self.owners[node] == MIXED and self._uses[node] == 1

    def _series(self, junction: Operation) -> list[Expression]:
        """The operands of a series of `&`, or of `|`, from left to right."""
        inputs = []
        pending = list(reversed(junction.operands))
        while pending:
            node = pending.pop()
            if self._is_inner(node, junction.operator):
                pending += reversed(node.operands)
            else:
                inputs.append(node)
        return inputs

    def _terms(self, comparison: Operation) -> list[Term]:
        """The terms of a comparison's left side minus its right.

        Doubles are taken apart only as far as they are still added in the same order, and so round alike.
        """
        left, right = comparison.operands
        terms: list[Term] = []
        pending = [Term(-1.0, right), Term(1.0, left)]
        if right.type is Type.DOUBLE and self.owners[left] == FIXED:
            pending.reverse()  # only the side that comes first is taken apart
        is_over_ints = left.type is Type.INT and right.type is Type.INT
        while pending:
            sign, node = pending.pop()
            is_sum = isinstance(node, Operation) and node.operator in ("+", "-") and self.owners[node] == MIXED
            is_exact = is_over_ints or not terms
            if is_sum and is_exact and len(terms) + len(pending) < _MOST_TERMS:
                assert isinstance(node, Operation)
                first, second = node.operands
                sign_of_second = sign if node.operator == "+" else -sign
                pending += [Term(sign_of_second, second), Term(sign, first)]
            else:
                terms.append(Term(sign, node))
        return terms

    def modules(self) -> set[Expression]:
        """The formulas whose groups are mentioned nowhere else, by the method of Dutuit and Rauzy (1996).

        A search notes when it first and last meets each node. Below a module, all such dates lie within its visit.
        """
        first, last, left = self._visits()
        earliest: dict[Expression | int, int] = {}
        latest: dict[Expression | int, int] = {}
        found = set()
        for node in left:  # which has each after those below it
            below = self._below(node)
            earliest[node] = min([first[node], *(earliest[child] for child in below)])
            latest_below = max((latest[child] for child in below), default=0)
            latest[node] = max(last[node], latest_below)
            is_alone = earliest[node] == first[node] and latest_below < left[node]
            if is_alone and isinstance(node, Expression) and node.type is Type.BOOL and self.owners[node] == MIXED:
                found.add(node)
        return found

    def _visits(self) -> _Visits:
        """Search the graph depth first, and note the dates."""
        first: dict[Expression | int, int] = {}
        last: dict[Expression | int, int] = {}
        left: dict[Expression | int, int] = {}
        stack: list[tuple[Expression | int, bool]] = [(self._top, False)]
        date = 0
        while stack:
            node, is_leaving = stack.pop()
            date += 1
            last[node] = date
            if is_leaving:
                left[node] = date
            elif node not in first:
                first[node] = date
                stack.append((node, True))
                stack += [(child, False) for child in reversed(self._below(node))]
        return _Visits(first, last, left)

    def _below(self, node: Expression | int) -> Sequence[Expression | int]:
        """The children of a node in the search for modules. That of an atom is its group's number."""
        if isinstance(node, int):
            return ()
        if node is not self._top and self.owners[node] >= 0:
            return (self.owners[node],)
        return [child for child in self.inputs(node) if self.owners[child] != FIXED]


class Trend(NamedTuple):
    """Whether a transition can make a value rise, and whether one can make it fall. True counts as more than false.

    The value lies between `least` and `most`.
    """

    can_rise: bool
    can_fall: bool
    least: float = 0.0
    most: float = 1.0

    def times(self, factor: float) -> "Trend":
        """The trend of the value times a constant."""
        low, high = sorted((factor * self.least, factor * self.most))
        if factor < 0:
            return Trend(self.can_fall, self.can_rise, low, high)
        return Trend(self.can_rise, self.can_fall, low, high)

    @property
    def negation(self) -> "Trend":
        """The trend of the opposite of a formula."""
        return Trend(self.can_fall, self.can_rise)


def can_be_left(goal: Goal, trend_of_leaf: Callable[[Expression], Trend]) -> bool:
    """Whether the form of the goal's one formula, and the trends of its atoms, fail to show that it stays true."""
    sums: Mapping[Expression, list[Term]] = goal.sums

    def trend_of(node: Expression, below: list[Trend]) -> Trend:
        if not below:
            return trend_of_leaf(node)
        operator = node.operator if isinstance(node, Operation) else ""
        if node in sums:
            signed = [trend.times(term.factor) for trend, term in zip(below, sums[node], strict=True)]
            return _of_comparison(operator, _of_sum(signed))
        return _of_operation(operator, below)

    (root,) = goal.roots
    return fold(root, trend_of, goal.inputs).can_fall


def _together(trends: Sequence[Trend], least: float = 0.0, most: float = 1.0) -> Trend:
    """The trend of a value that never falls as its inputs rise. By default it is a truth value."""
    can_rise = any(trend.can_rise for trend in trends)
    can_fall = any(trend.can_fall for trend in trends)
    return Trend(can_rise, can_fall, least, most)


def _of_sum(trends: Sequence[Trend]) -> Trend:
    least = sum(trend.least for trend in trends)
    most = sum(trend.most for trend in trends)
    return _together(trends, least, most)


def _of_comparison(relation: str, difference: Trend) -> Trend:
    """The trend of a comparison, from that of its left side minus its right."""
    as_truth = _together([difference])
    if relation in (">", ">="):
        return as_truth
    if relation in ("<", "<="):
        return as_truth.negation
    if difference.most <= 0:  # so that it is 0 only at its greatest
        equality = as_truth
    elif difference.least >= 0:
        equality = as_truth.negation
    else:
        equality = _together([as_truth, as_truth.negation])
    return equality if relation == "=" else equality.negation


def _of_operation(operator: str, trends: Sequence[Trend]) -> Trend:
    """The trend of an operation, from those of its operands. If nothing is known, it can rise and fall."""
    first = trends[0]
    last = trends[-1]
    is_fixed = [trend.least == trend.most for trend in trends]
    match operator:
        case "&" | "|":
            return _together(trends)
        case "!":
            return first.negation
        case "=>":
            return _together([first.negation, last])
        case "+":
            return _of_sum([first, last])
        case "-":
            return _of_sum([first, last.times(-1)])
        case "*" if is_fixed[0]:
            return last.times(first.most)
        case "*" if is_fixed[-1]:
            return first.times(last.most)
        case "min" | "max":
            pick = min if operator == "min" else max
            least = pick(trend.least for trend in trends)
            most = pick(trend.most for trend in trends)
            return _together(trends, least, most)
        case "?" if all(is_fixed[1:]):  # c ? a : b is c * (a - b) + b
            condition = _together([first])
            difference = trends[1].most - last.most
            return _of_sum([condition.times(difference), last])
    return Trend(can_rise=True, can_fall=True, least=-math.inf, most=math.inf)
