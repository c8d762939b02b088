"""What tells a model's states apart for the scout: a level of progress towards the goal, and features.

Each variable is a feature, but like parts are only counted. Several variables can matter together only where one
expression reads them together, so each such condition or rate is a feature too.
"""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from bluemoon.errors import Error
from bluemoon.importance.approaches import Approaches, changes_of, operands_of_chain
from bluemoon.importance.formulas import Junction, Vote, compares_numbers
from bluemoon.model.checked import CheckedModel, Synchronisation
from bluemoon.model.derived import joined, operation, reading
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, Type, walk
from bluemoon.model.slicing import sliced
from bluemoon.monitor import Monitor

_MOST_SINGLE = 100  # features of one sort; beyond that all like ones are merged, as a sketch grows with their square
_MOST_OF_GOAL = 12  # the same for the goal's own conditions, which the level sees anyway
_LEAST_ALIKE = 4  # parts. Fewer are cheap to tell apart
MOST_COUNTED = 10  # values of a part. A variable with more is a queue or a population, whose place matters
_MOST_MODES = 4  # values of a variable, by which it multiplies the cells if it is told apart everywhere
_MOST_INPUTS = 4  # of one command. One with more reads a sum, which is a feature of its own


class Features(NamedTuple):
    """The `others` that are best told apart together come first: modes, then those that bear on most variables.

    If they make too many cells, there may be `fewer`, in which like conditions are merged.
    """

    level: Expression
    others: list[Expression]
    fewer: list[Expression] | None = None


def features_of(
    model: CheckedModel, start: Sequence[int], goal: Expression, formulas: Sequence[Expression], monitor: Monitor
) -> Features:
    """`formulas` are whatever else the question reads. The level is negative in the goal."""
    finder = _Finder(sliced(model, [goal, *formulas]), start, monitor)
    progress = finder.approaches.gap(goal).progress
    level = operation("?", goal, operation("-", -1.0, progress), progress)
    single = finder.variables()
    others, fewer = (
        [feature.value for feature in sorted(single + combined, key=_Feature.rank)]
        for combined in finder.combinations([goal, *formulas])
    )
    return Features(level, others, fewer if len(fewer) < len(others) else None)


class _Feature(NamedTuple):
    value: Expression
    reach: int  # the number of variables that it bears on
    is_mode: bool = False  # it has few values, and steers other variables

    def rank(self) -> tuple[bool, int]:
        return not self.is_mode, -self.reach


class _Finder:
    def __init__(self, model: CheckedModel, start: Sequence[int], monitor: Monitor) -> None:
        self._model, self._start, self._monitor = model, start, monitor
        self.approaches = Approaches(model, start, math.inf, monitor)
        self._distances = self.approaches.distances
        self._ways = self.approaches.ways
        self._writers = self.approaches.writers
        self._kinds: dict[int, object] = {}
        self._sizes: dict[Expression, int] = {}

    def variables(self) -> list[_Feature]:
        like, features = defaultdict(list), []
        for variable in sorted(self._writers):
            like[self._kind(variable)].append(variable)
        usual_reach = min((self._reach[variable] for variable in self._writers), default=0)
        for members in like.values():
            declared, place = self._model.variables[members[0]], self._writers[members[0]][0].commands[0].place
            values = [reading(self._model, variable, place) for variable in members]
            if declared.high - declared.low < MOST_COUNTED and len(members) >= _LEAST_ALIKE:
                unusual = (n for n in range(declared.low, declared.high + 1) if n != self._start[members[0]])
                tests = ([operation("=", value, declared.typed(n)) for value in values] for n in unusual)
                values = [joined("+", (operation("?", test, 1, 0) for test in each), 0, place) for each in tests]
            elif len(self._writers) > _MOST_SINGLE:
                values = [joined("+", map(self._offset, values), 0.0, place)]
            is_mode = (
                len(members) < _LEAST_ALIKE
                and declared.high - declared.low < _MOST_MODES
                and members[0] in self._steering
            )
            features += [_Feature(value, self._reach[members[0]] - usual_reach, is_mode) for value in values]
        return features

    def combinations(self, formulas: list[Expression]) -> Iterator[list[_Feature]]:
        """The distances of the conditions over several variables, and how many inputs of each rate have changed.

        They come twice: apart as far as may be affordable, and with like ones merged.
        """
        updates = [update for way in self._ways for command in way.commands for update in command.updates]
        numbers = [*formulas, *(u.weight for u in updates), *(a.value for u in updates for a in u.assignments)]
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
        ]
        for most in (_MOST_SINGLE, _MOST_OF_GOAL):
            merged = self._merged(list(of_goal.values()), "min", _MOST_OF_GOAL) + self._merged(others, "min", most)
            merged += self._merged(counts, "max", most)
            yield [_Feature(value, len(self._distances.variables(value))) for value in merged]

    def _far_conditions(self, tests: list[Expression]) -> Iterator[Expression]:
        """The parts that are false at the start, and that no one variable's cells would lead to."""
        distances, seen = self._distances, set[Expression]()
        for test in tests:
            self._monitor.tick("features")
            if len(distances.variables(test)) < 2 or test in seen:
                continue
            pending = list(distances.normalised(test))
            while pending:
                if (node := pending.pop()) in seen:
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
            self._kinds[variable] = declared.low, declared.high, self._reach[variable], frozenset(sizes)
        return self._kinds[variable]

    def _size(self, weight: Expression) -> int:
        """The order of magnitude of a rate, going by its constants, since its variables may be anything."""
        if weight not in self._sizes:
            constants = (node.value for node in walk(weight) if isinstance(node, Literal) and node.value)
            self._sizes[weight] = round(sum(math.log(min(abs(value), 1e300), 4) for value in constants))
        return self._sizes[weight]


def _guard_of(way: Synchronisation) -> Expression:
    place = way.commands[0].place
    return joined(
        "&", (joined("|", (command.guard for command in part), False, place) for part in way.parts), True, place
    )
