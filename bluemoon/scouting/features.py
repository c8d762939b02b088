"""What tells a model's states apart for the scout: a level of progress towards the goal, and features.

Each variable is a feature, but like parts are only counted. Several variables can matter together only where one
expression reads them together, so each such condition or rate is a feature too.
"""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from bluemoon.errors import Error
from bluemoon.importance.approaches import Approaches, changes_of, operands_of_chain
from bluemoon.importance.formulas import Junction, Vote, compares_numbers
from bluemoon.model.checked import CheckedModel, Synchronisation
from bluemoon.model.derived import joined, operation, reading, variables_of
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, Type, walk
from bluemoon.model.operators import evaluate
from bluemoon.model.slicing import sliced
from bluemoon.support.monitor import Monitor
from bluemoon.values import Scalar

_MOST_SINGLE = 100  # features of one sort; beyond that all like ones are merged, as a sketch grows with their square
_MOST_OF_GOAL = 12  # the same for the goal's own conditions, which the level sees anyway
_LEAST_ALIKE = 4  # parts. Fewer are cheap to tell apart
_MOST_COUNTED = 10  # values of a part. A variable with more is a queue or a population, whose place matters
_MOST_MODES = 4  # values of a variable, by which it multiplies the cells if it is told apart everywhere
_SIZE_STEP = 1.1  # by which a rate may vary in one cell. A queue's overflow goes with a high power of its rates
_LEAST_SIZE = 1e-300  # which stands in for 0, so that there is a logarithm
_SELDOM = 0.02  # of the time, for a part to be changed. Runs show by themselves what parts do that change more often
# Cells that are not joint can follow so many queues or populations, and so many parts that are changed at a usual time.
_MOST_COUNTS, _MOST_CHANGED = 2, 2.0
_MOST_PARTS, _MOST_JOINT = 14, 8  # whose states, and the cells of which features, a sketch can hold in all combinations
_MOST_HINTS = 12  # each of which is worked out for every move that a particle looks at
_MOST_INPUTS = 4  # of one command. One with more reads a sum, which is a feature of its own


class Features(NamedTuple):
    """The `others` that are best told apart together come first: sizes, modes, and those that bear on most variables.

    If they make too many cells, there may be `fewer`, in which like conditions are merged.
    """

    level: Expression
    others: list[Expression]
    fewer: list[Expression] | None = None
    leading: int = 0  # so many of the first are of little use unless they are all told apart together
    is_uneven: bool = False  # whether some parts bear on a rate more than others, which learning is slow to see
    is_crowded: bool = False  # whether many variables matter together, so that only joint features are of use
    is_beyond_tables: bool = False  # whether, moreover, those are plainly too many
    hints: Sequence[Expression] = ()  # sizes for a learnt function to be told of


def features_of(
    model: CheckedModel, start: Sequence[int], goal: Expression, formulas: Sequence[Expression], monitor: Monitor
) -> Features:
    """`formulas` are whatever else the question reads. The level is negative in the goal."""
    finder = _Finder(sliced(model, [goal, *formulas]), start, monitor)
    progress = finder.approaches.gap(goal).progress
    level = operation("?", goal, operation("-", -1.0, progress), progress)
    sizes = finder.sizes([goal, *formulas])
    single = finder.variables(in_sizes=frozenset[int]().union(*(variables_of(size.value) for size in sizes)))
    others, fewer = (
        [feature.value for feature in sorted(single + sizes + combined, key=_Feature.rank)]
        for combined in finder.combinations([goal, *formulas])
    )
    leading = len(sizes) + sum(feature.is_mode for feature in single) if sizes else 0
    uneven = [size.value for size in sizes if finder.is_uneven(size.value)]
    # The distance from the goal tells as much as a size that just counts some of the goal's parts.
    telling = [size.value for size in sizes if size.value in uneven or variables_of(size.value) - variables_of(goal)]
    hints = list({variables_of(size): operation("*", size, math.log(_SIZE_STEP)) for size in telling}.values())
    counts = len(finder.approaches.writers) - len(finder.parts)
    are_many_changed = sum(map(finder.share_changed, finder.parts)) > _MOST_CHANGED
    return Features(
        level=level,
        others=others,
        fewer=fewer if len(fewer) < len(others) else None,
        leading=leading,
        is_uneven=bool(uneven),
        is_crowded=counts > _MOST_COUNTS or are_many_changed,
        is_beyond_tables=are_many_changed and len(finder.parts) > _MOST_PARTS and len(others) > _MOST_JOINT,
        hints=hints if len(hints) <= _MOST_HINTS else (),
    )


class _Feature(NamedTuple):
    value: Expression
    reach: int  # the number of variables that it bears on
    is_mode: bool = False  # it has few values, and steers other variables
    is_size: bool = False

    def rank(self) -> tuple[bool, bool, int]:
        return not self.is_size, not self.is_mode, -self.reach


class _Finder:
    def __init__(self, model: CheckedModel, start: Sequence[int], monitor: Monitor) -> None:
        self._model = model
        self._start = start
        self._monitor = monitor
        self.approaches = Approaches(model, start, math.inf, monitor)
        self._distances = self.approaches.distances
        self._ways = self.approaches.ways
        self._writers = self.approaches.writers
        self._kinds: dict[int, object] = {}
        self._counted: set[frozenset[int]] = set()  # the groups of like parts that are either usual or not
        self._sizes: dict[Expression, int] = {}
        self._shares_changed: dict[int, float] = {}

    def variables(self, in_sizes: frozenset[int]) -> list[_Feature]:
        """Those that are `in_sizes` steer the others by way of these, and so are no modes."""
        like = defaultdict(list)
        features = []
        for variable in sorted(self._writers):
            like[self._kind(variable)].append(variable)
        usual_reach = min((self._reach[variable] for variable in self._writers), default=0)
        for members in like.values():
            declared = self._model.variables[members[0]]
            place = self._writers[members[0]][0].commands[0].place
            values = [reading(self._model, variable, place) for variable in members]
            if declared.high - declared.low < _MOST_COUNTED and len(members) >= _LEAST_ALIKE:
                unusual = (n for n in range(declared.low, declared.high + 1) if n != self._start[members[0]])
                tests = ([operation("=", value, declared.typed(n)) for value in values] for n in unusual)
                values = [joined("+", (operation("?", test, 1, 0) for test in each), 0, place) for each in tests]
                if len(values) == 1:
                    self._counted.add(frozenset(members))
            elif len(self._writers) > _MOST_SINGLE:
                values = [joined("+", map(self._offset, values), 0.0, place)]
            is_mode = (
                len(members) < _LEAST_ALIKE
                and declared.high - declared.low < _MOST_MODES
                and members[0] in self._steering - in_sizes
            )
            features += [_Feature(value, self._reach[members[0]] - usual_reach, is_mode) for value in values]
        return features

    def combinations(self, formulas: list[Expression]) -> Iterator[list[_Feature]]:
        """The distances of the conditions over several variables, and how many inputs of each rate have changed.

        They come twice: apart as far as may be affordable, and with like ones merged.
        """
        numbers = self._values(formulas)
        whole = Operation(formulas[0].place, None, tuple(numbers), "all")
        tests = [node.operands[0] for node in walk(whole) if isinstance(node, Operation) and node.operator == "?"]
        tests += [number for number in numbers if number.type is Type.BOOL] + [_guard_of(way) for way in self._ways]
        for way in self._ways:  # a command may do harm only if it fires while one of its inputs is unusual
            guard = _guard_of(way)
            inputs = self._read_by(way) - self._distances.variables(guard)
            for value in (reading(self._model, v, guard.place) for v in sorted(inputs)[:_MOST_INPUTS]):
                tests.append(operation("&", guard, operation(">", self._offset(value, 1), 0)))
        of_goal = {self._distances.shape(distance): distance for distance in self._far_conditions(formulas[:1])}
        found = {self._distances.shape(distance): distance for distance in self._far_conditions(tests)}
        others = [distance for shape, distance in found.items() if shape not in of_goal]
        rates = {self._distances.variables(number): number.place for number in numbers if number.type is not Type.BOOL}
        counts = [
            joined("+", (self._offset(reading(self._model, v, place), 1) for v in sorted(variables)), 0.0, place)
            for variables, place in rates.items()
            if len(variables) > 2  # of two, each one's cells lead to the other's
            and variables not in self._counted
        ]
        for most in (_MOST_SINGLE, _MOST_OF_GOAL):
            merged = self._merged(list(of_goal.values()), "min", _MOST_OF_GOAL) + self._merged(others, "min", most)
            merged += self._merged(counts, "max", most)
            yield [_Feature(value, len(self._distances.variables(value))) for value in merged]

    def _values(self, formulas: list[Expression]) -> list[Expression]:
        """The formulas, and all that the commands work out beside their guards."""
        updates = [update for way in self._ways for command in way.commands for update in command.updates]
        return [*formulas, *(u.weight for u in updates), *(a.value for u in updates for a in u.assignments)]

    def sizes(self, formulas: list[Expression]) -> list[_Feature]:
        """The sizes of the rates and values that several parts make up together, since those need not count alike."""
        numbers = (number for number in self._values(formulas) if number.type is not Type.BOOL)
        sizes = self._merged(list(self._sizes_of(numbers)), "max", _MOST_SINGLE)
        return [_Feature(size, len(self._distances.variables(size)), is_size=True) for size in sizes]

    def is_uneven(self, size: Expression) -> bool:
        """Whether it matters which one of the parts has changed."""
        values = set()
        for part in sorted(self._distances.variables(size)):
            self._monitor.tick("features")
            with contextlib.suppress(Error):
                values.add(evaluate(size, self._after_change_of(part)))
        return len(values) > 1

    def _after_change_of(self, variable: int) -> list[Scalar]:
        """The start, but for one step of this variable."""
        declared = self._model.variables[variable]
        number = self._start[variable]
        state = list(self._distances.start)
        state[variable] = declared.typed(number + 1 if number < declared.high else number - 1)
        return state

    def share_changed(self, part: int) -> float:
        """Roughly that of the time, by how fast it leaves its first value and returns. It is 0 if that is unclear."""
        if part not in self._shares_changed:
            self._monitor.tick("features")
            self._shares_changed[part] = 0.0
            first = self._distances.start[part]
            with contextlib.suppress(Error):
                away = sum(rate for value, rate in self._changes(part, self._distances.start) if value != first)
                back = sum(rate for value, rate in self._changes(part, self._after_change_of(part)) if value == first)
                self._shares_changed[part] = away / (away + back) if back else 0.0
        return self._shares_changed[part]

    @property
    def parts(self) -> list[int]:
        """The variables that are neither queues nor populations."""
        variables = self._model.variables
        return [number for number in self._writers if variables[number].high - variables[number].low < _MOST_COUNTED]

    def _changes(self, variable: int, state: Sequence[Scalar]) -> Iterator[tuple[Scalar, float]]:
        """The values that it can be given next, at rough rates, which take no account of synchronisation."""
        commands = dict.fromkeys(command for way in self._writers[variable] for command in way.commands)
        for command in commands:
            for update in command.updates:
                for change in update.assignments:
                    if change.variable == variable and evaluate(command.guard, state):
                        yield evaluate(change.value, state), evaluate(update.weight, state)

    def _sizes_of(self, numbers: Iterable[Expression]) -> Iterator[Expression]:
        all_parts = frozenset(self.parts)
        factors = {self._distances.shape(factor): factor for number in numbers for factor in _factors_of(number)}
        for factor in factors.values():
            parts = self._distances.variables(factor) & all_parts
            if len(parts) > 2 and any(self.share_changed(part) < _SELDOM for part in parts):
                size = operation("max", factor, operation("-", 0.0, factor), _LEAST_SIZE)
                yield operation("floor", operation("log", operation("min", size, 1 / _LEAST_SIZE), _SIZE_STEP))

    def _far_conditions(self, tests: list[Expression]) -> Iterator[Expression]:
        """The parts that are false at the start, and that no one variable's cells would lead to."""
        distances = self._distances
        seen = set[Expression]()
        for test in tests:
            self._monitor.tick("features")
            if len(distances.variables(test)) < 2 or test in seen:
                continue
            pending = list(distances.normalised(test))
            while pending:
                node = pending.pop()
                if node in seen:
                    continue
                seen.add(node)
                parts = operands_of_chain(node)
                pending += parts
                with contextlib.suppress(Error):
                    if isinstance(node, Junction):
                        joint = node.conjunctive and sum(distances.gap(part).at_start > 0 for part in parts) > 1
                    else:
                        joint = (isinstance(node, Vote) or compares_numbers(node)) and len(
                            distances.variables(node)
                        ) > 1
                    if joint and distances.gap(node).at_start:
                        yield distances.gap(node).distance

    def _offset(self, value: Expression, most: float = math.inf) -> Expression:
        """How far a variable is from its first value."""
        assert isinstance(value, Reading)
        first = self._distances.start[value.variable]
        if value.type is Type.BOOL or most == 1:
            return operation("?", operation("=", value, first), 0.0, 1.0)
        return operation("max", operation("-", value, float(first)), operation("-", float(first), value))

    def _merged(self, features: list[Expression], operator: str, most: int) -> list[Expression]:
        if len(features) <= most:
            return features
        like = defaultdict(list)
        for feature in features:
            like[frozenset(Counter(map(self._kind, self._distances.variables(feature))).items())].append(feature)
        return [operation(operator, *group) for group in like.values()]

    @cached_property
    def _reach(self) -> Counter[int]:
        """For each variable, how many changes of a variable depend on it."""
        reach = Counter[int]()
        for way in self._ways:
            reach.update(dict.fromkeys(self._read_by(way), len(changes_of(way))))
        return reach

    @cached_property
    def _steering(self) -> set[int]:
        """The variables on which a change of another one depends."""
        return {v for way in self._ways for v in self._read_by(way) if {a.variable for a in changes_of(way)} - {v}}

    def _read_by(self, way: Synchronisation) -> frozenset[int]:
        weights = (update.weight for command in way.commands for update in command.updates)
        read = [*(command.guard for command in way.commands), *weights, *(a.value for a in changes_of(way))]
        return frozenset[int]().union(*map(self._distances.variables, read))

    def _kind(self, variable: int) -> object:
        """The same for variables with one range and reach, whose rates lie within about a factor of 4."""
        if variable not in self._kinds:
            declared = self._model.variables[variable]
            updates = (u for way in self._writers[variable] for command in way.commands for u in command.updates)
            sizes = {self._size(u.weight) for u in updates if any(a.variable == variable for a in u.assignments)}
            self._kinds[variable] = declared.type, declared.low, declared.high, self._reach[variable], frozenset(sizes)
        return self._kinds[variable]

    def _size(self, weight: Expression) -> int:
        """The order of magnitude of a rate, going by its constants, since its variables may be anything."""
        if weight not in self._sizes:
            constants = (node.value for node in walk(weight) if isinstance(node, Literal) and node.value)
            self._sizes[weight] = round(sum(math.log(min(abs(value), 1e300), 4) for value in constants))
        return self._sizes[weight]


def _factors_of(number: Expression) -> Iterator[Expression]:
    pending = [number]
    while pending:
        node = pending.pop()
        if isinstance(node, Operation) and node.operator in ("*", "/"):
            pending += node.operands
        else:
            yield node


def _guard_of(way: Synchronisation) -> Expression:
    place = way.commands[0].place
    return joined(
        "&", (joined("|", (command.guard for command in part), False, place) for part in way.parts), True, place
    )
