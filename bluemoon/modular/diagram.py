"""The decision diagrams of a goal, which OxiDD builds, as one table of rows for `circuit.py`.

The states of a group fall into *classes*, within which all its atoms agree. Each class but the last has a variable,
which says that the state is in that class, given that it is in no earlier one. So all variables are independent. A
module has a diagram of its own, and stands in others as one variable, which keeps the work in proportion to the size.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from bluemoon.errors import NotModular
from bluemoon.model.expressions import Expression, Operation, Type, fold, walk
from bluemoon.model.operators import COMPARISONS, UndefinedError, apply
from bluemoon.modular.circuit import FALSE, FIRST_CLASS, TRUE
from bluemoon.modular.goals import FIXED, Goal
from bluemoon.support.diagrams import decisions_of
from bluemoon.support.monitor import Monitor

MOST_NODES = 2**21  # which take some seconds to make and to list
_ROOMS = (2**14, 2**18, MOST_NODES)  # in turn, since room takes time to set aside, and a poor order soon fills it
_ROOM_PER_VARIABLE = 16  # nodes, which the gates of a plain tree need at most
_MOST_CASES = 2**16  # values of one number, each of which has a diagram
_DOUBT = 1e-9  # of the size of a sum of doubles, within which its rounding may decide a comparison

_Cases = dict[float, BDDFunction]  # when a number has each of its values


class Diagram(NamedTuple):
    """`decisions` has the rows after the classes'. `outcomes` has, for each root, the row of each of its values."""

    decisions: np.ndarray
    outcomes: list[dict[float, int]]


class Leaves(NamedTuple):
    """`values` gives an atom's value in each class of its group, or a fixed expression's one value.

    The classes of all groups are numbered in one series, and `classes` has the numbers for each group.
    """

    values: Callable[[Expression], Sequence[float]]
    classes: Mapping[int, range]


def diagram_of(goal: Goal, leaves: Leaves, monitor: Monitor) -> Diagram:
    """Build the goal's diagrams, with the first order of the variables that fits into the least room."""
    modules = goal.modules()
    as_written = _in_order_of_mention(goal, modules)
    as_declared = sorted(as_written, key=_first_groups(goal).__getitem__)
    orders = [as_written]
    if as_declared != as_written:  # no one order of the variables suits all goals
        orders.append(as_declared)
    variables = len(modules) + sum(map(len, leaves.classes.values()))
    for room, order in itertools.product(_ROOMS, orders):
        try:
            return _Builder(goal, leaves, order, room + _ROOM_PER_VARIABLE * variables, monitor).diagram()
        except DDMemoryError:
            continue
    raise NotModular(f"the decision diagram of the goal has over {MOST_NODES:,} nodes", goal.roots[0].place)


def _in_order_of_mention(goal: Goal, modules: set[Expression]) -> list[Expression | int]:
    """The modules and the numbers of the groups, in the order in which the goal first mentions them."""
    mentioned: dict[Expression | int, None] = {}

    def unseen_inputs(node: Expression) -> Sequence[Expression]:
        return () if node in mentioned else goal.inputs(node)

    for root in goal.roots:
        nodes = list(walk(root, unseen_inputs))  # to its end, before `mentioned` changes
        for node in nodes:
            if node in modules:
                mentioned[node] = None
            elif goal.owners[node] >= 0:
                mentioned[goal.owners[node]] = None
    return list(mentioned)


def _first_groups(goal: Goal) -> dict[Expression | int, int]:
    """The least number of a group below each node, and each group's own."""

    def least(node: Expression, below: list[int]) -> int:
        return min((number for number in below if number != FIXED), default=goal.owners[node])

    found: dict[Expression, int] = {}
    for root in goal.roots:
        fold(root, least, goal.inputs, found)
    return dict([*found.items(), *((group, group) for group in goal.atoms)])


class _Builder:
    """Builds the diagrams with the groups and modules in one `order`, and with `room` for so many nodes."""

    def __init__(
        self, goal: Goal, leaves: Leaves, order: Sequence[Expression | int], room: int, monitor: Monitor
    ) -> None:
        self._goal = goal
        self._leaves = leaves
        self._monitor = monitor
        self._row_of_variable: list[int] = []
        self._first_variable: dict[Expression | int, int] = {}
        for item in order:
            self._first_variable[item] = len(self._row_of_variable)
            if isinstance(item, int):
                self._row_of_variable += [FIRST_CLASS + number for number in leaves.classes[item][:-1]]
            else:
                self._row_of_variable.append(FALSE)  # until the module has been built
        cache_size = room // 16
        threads = 1
        self._manager = BDDManager(room, cache_size, threads)
        self._manager.add_vars(len(self._row_of_variable))
        self._true = self._manager.true()
        self._false = self._manager.false()
        self._rows = {self._false: FALSE, self._true: TRUE}
        self._first_decision = FIRST_CLASS + sum(map(len, leaves.classes.values()))
        self._decisions: list[tuple[int, int, int]] = []

    def diagram(self) -> Diagram:
        """Build the diagram of each root. It raises DDMemoryError if the room runs out."""
        done: dict[Expression, BDDFunction | _Cases] = {}
        outcomes = []
        for root in self._goal.roots:
            cases = self._as_cases(fold(root, self._built, self._goal.inputs, done))
            outcomes.append({value: self._row_of(when) for value, when in cases.items()})
        return Diagram(np.array(self._decisions, np.int64).reshape(-1, 3), outcomes)

    def _row_of(self, function: BDDFunction) -> int:
        """The row of a function. Those of its decisions that the table lacks are added."""
        rows = self._rows
        for node, variable, if_so, if_not in decisions_of(function, rows):
            rows[node] = self._first_decision + len(self._decisions)
            self._decisions.append((self._row_of_variable[variable], rows[if_so], rows[if_not]))
            self._monitor.tick("joining the parts")
        return rows[function]

    def _as_cases(self, built: BDDFunction | _Cases) -> _Cases:
        """The cases of a number, or of a formula that counts as 1 or 0."""
        if isinstance(built, dict):
            return built
        return {1.0: built, 0.0: ~built}

    def _built(self, node: Expression, below: list[BDDFunction | _Cases]) -> BDDFunction | _Cases:
        """The diagram of a formula, or the cases of a number."""
        if not below:
            return self._of_leaf(node)
        self._monitor.tick("joining the parts")
        if not isinstance(node, Operation):
            raise NotModular("a table is looked up by several parts", node.place)
        built = self._of_operation(node, below)
        if node not in self._first_variable:
            return built
        assert isinstance(built, BDDFunction)
        variable = self._first_variable[node]  # a module, which its parents see as this one variable
        self._row_of_variable[variable] = self._row_of(built)
        return self._manager.var(variable)

    def _of_leaf(self, leaf: Expression) -> BDDFunction | _Cases:
        """The diagram or the cases of an atom, or of a fixed expression."""
        values = self._leaves.values(leaf)
        first = self._first_variable.get(self._goal.owners[leaf], 0)

        def when(value: float) -> BDDFunction:
            result = self._true if values[-1] == value else self._false
            for position in reversed(range(len(values) - 1)):
                if_so = self._true if values[position] == value else self._false
                result = self._manager.var(first + position).ite(if_so, result)
            return result

        if leaf.type is Type.BOOL:
            return when(1.0)
        return {value: when(value) for value in dict.fromkeys(values)}

    def _of_operation(self, node: Operation, below: list[BDDFunction | _Cases]) -> BDDFunction | _Cases:
        """The diagram or the cases of an operation, from those of its inputs."""
        if node in self._goal.sums:
            return self._of_comparison(node, [self._as_cases(term) for term in below])
        formulas = [built for built in below if isinstance(built, BDDFunction)]
        if len(formulas) == len(below):
            return _of_connective(node.operator, formulas)
        if node.operator == "?":
            (condition,) = formulas
            _, if_so, if_not = below
            return self._of_choice(condition, self._as_cases(if_so), self._as_cases(if_not))
        cases = list(map(self._as_cases, below))
        if len(cases) == 1:
            return self._merged([(_applied(node, [value]), when) for value, when in cases[0].items()])
        return functools.reduce(functools.partial(self._of_pair, node), cases)

    def _of_choice(self, condition: BDDFunction, if_so: _Cases, if_not: _Cases) -> _Cases:
        """The cases of `condition ? if_so : if_not`."""
        otherwise = ~condition
        cases = [(value, condition & when) for value, when in if_so.items()]
        cases += [(value, otherwise & when) for value, when in if_not.items()]
        return self._merged(cases)

    def _of_pair(self, node: Operation, left: _Cases, right: _Cases) -> _Cases:
        """The cases of a binary operation: one for each pair of values that can occur together."""
        _require_few(len(left) * len(right), node)
        cases = []
        for left_value, when_left in left.items():
            for right_value, when_right in right.items():
                when_both = when_left & when_right
                if when_both != self._false:  # or else the operation need not be defined
                    cases.append((_applied(node, (left_value, right_value)), when_both))
        return self._merged(cases)

    def _merged(self, cases: Sequence[tuple[float, BDDFunction]]) -> _Cases:
        """Join the cases that have the same value, and drop those that never occur."""
        merged = defaultdict[float, BDDFunction](lambda: self._false)
        for value, when in cases:
            if when != self._false:
                merged[value] |= when
        return dict(merged)

    def _of_comparison(self, node: Operation, terms: Sequence[_Cases]) -> BDDFunction:
        """Compare a sum with 0. A partial sum needs a diagram only while later terms can turn the outcome."""
        signed = []
        for term, cases in zip(self._goal.sums[node], terms, strict=True):
            signed.append({term.factor * value: when for value, when in cases.items()})
        verdict = _early_verdict(node, signed)

        totals = [{0.0}]  # the partial sums that can occur, by the number of terms in them
        for added, cases in enumerate(signed):
            undecided = [total for total in totals[-1] if verdict(total, added) is None]
            totals.append({total + value for total in undecided for value in cases})
            _require_few(len(totals[-1]), node)

        later: _Cases = {}  # for each partial sum with one more term, when the comparison holds in the end
        for added in reversed(range(len(totals))):
            self._monitor.tick("joining the parts")
            current = {}
            for total in totals[added]:
                decided = verdict(total, added)
                result = self._true if decided else self._false
                if decided is None:
                    for value, when in signed[added].items():
                        result |= when & later[total + value]
                current[total] = result
            later = current
        return later[0.0]


def _early_verdict(comparison: Operation, terms: Sequence[_Cases]) -> Callable[[float, int], bool | None]:
    """A function that compares the sum of the `terms` with 0, from the total of the first few and their number.

    It gives None while the other terms can still turn the outcome.
    """
    least_to_come = _sums_of_tails([min(cases) for cases in terms])
    most_to_come = _sums_of_tails([max(cases) for cases in terms])
    margin = 0.0
    if any(operand.type is not Type.INT for operand in comparison.operands):
        margin = _DOUBT * sum(max(map(abs, cases)) for cases in terms)
    compare = COMPARISONS[comparison.operator]

    def verdict(total: float, added: int) -> bool | None:
        if added == len(terms):
            return bool(compare(total, 0))
        low = total + least_to_come[added] - margin
        high = total + most_to_come[added] + margin
        nearest_to_zero = min(max(0, low), high)  # since an equality may hold only between the ends
        outcomes = {compare(low, 0), compare(high, 0), compare(nearest_to_zero, 0)}
        if len(outcomes) > 1:
            return None
        return bool(outcomes.pop())

    return verdict


def _sums_of_tails(numbers: Sequence[float]) -> list[float]:
    """The sum of the numbers from each position on, and a last 0."""
    sums = list(itertools.accumulate(reversed(numbers), initial=0.0))
    return sums[::-1]


def _of_connective(operator: str, formulas: Sequence[BDDFunction]) -> BDDFunction:
    """The diagram of an operator whose operands are all formulas."""
    first = formulas[0]
    last = formulas[-1]
    match operator:
        # From the last on, so that each step passes over one operand, and not over all that is joined so far.
        case "&":
            return functools.reduce(BDDFunction.__and__, reversed(formulas))
        case "|":
            return functools.reduce(BDDFunction.__or__, reversed(formulas))
        case "!":
            return ~first
        case "=>":
            return ~first | last
        case "?":
            return first.ite(formulas[1], last)
        case "!=":
            return first ^ last
    return ~(first ^ last)  # an equivalence


def _applied(node: Operation, values: Sequence[float]) -> float:
    """The result of an operation on these values. It raises NotModular unless that is a finite number."""
    is_over_ints = node.type is Type.INT and node.operands[0].type is Type.INT
    if is_over_ints:
        values = [int(value) for value in values]
    try:
        result = float(apply(node.operator, node.type, values))
    except UndefinedError as reason:
        raise NotModular(f"this is undefined in some states: {reason}", node.place) from None
    if not np.isfinite(result):
        raise NotModular("this is not a finite number in some states", node.place)
    return result


def _require_few(cases: int, node: Expression) -> None:
    if cases > _MOST_CASES:
        raise NotModular(f"this takes over {_MOST_CASES:,} different values", node.place)
