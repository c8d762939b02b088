"""What tells a model's states apart for the scout: their progress towards the goal, and features.

Each variable is a feature, but like parts are only counted. Several variables can matter together only where one
expression reads them together, so each such condition or rate is a feature too. A *size* is the order of magnitude of
a rate or value that several parts make up together.
"""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from bluemoon.errors import Error, Place
from bluemoon.importance.approaches import Approaches, changes_of, operands_of_chain
from bluemoon.importance.formulas import Junction, Vote, compares_numbers
from bluemoon.model.checked import CheckedModel, Synchronisation
from bluemoon.model.derived import joined, operation, reading, variables_of
from bluemoon.model.expressions import Expression, Operation, Type, walk
from bluemoon.model.slicing import sliced
from bluemoon.scouting.likeness import updates_of
from bluemoon.scouting.parts import Parts
from bluemoon.support.limits import TINY
from bluemoon.support.monitor import Monitor
from bluemoon.values import Scalar

_MOST_SINGLE = 100  # features of one sort; beyond that all like ones are merged, as a sketch grows with their square
_MOST_OF_GOAL = 12  # the same for the goal's own conditions, which the progress sees anyway
_LEAST_ALIKE = 4  # parts. Fewer are cheap to tell apart
_MOST_SETTINGS = 4  # values of a variable, by which it multiplies the cells if it is told apart everywhere
_SIZE_STEP = 1.1  # by which a rate may vary in one cell. A queue's overflow goes with a high power of its rates
_SELDOM = 0.02  # of the time, for a part to be changed. Runs show by themselves what parts do that change more often
_MOST_MOVING = 2  # queues or populations, or parts changed at a usual time, that cells can follow unless they are joint
_MOST_PARTS = 14  # whose states a sketch can hold in all combinations
_MOST_JOINT = 8  # features, whose cells it can hold in all combinations
_MOST_HINTS = 12  # each of which is worked out for every move that a particle looks at
_MOST_INPUTS = 4  # of one command. One with more reads a sum, which is a feature of its own


class Features(NamedTuple):
    """The expressions by which the scout sorts states into cells.

    The `others` that are best told apart together come first: sizes, switches, and those that bear on most variables.
    """

    level: Expression  # the progress towards the goal, which is negative in it
    others: list[Expression]
    fewer: list[Expression] | None = None  # with like conditions merged, for use if the others make too many cells
    leading: int = 0  # so many of the first are of little use unless they are all told apart together
    sizes: int = 0  # so many of those are sizes, which come first
    is_uneven: bool = False  # whether some parts bear on a rate more than others, which learning is slow to see
    is_crowded: bool = False  # whether many variables matter together, so that only joint features are of use
    is_beyond_tables: bool = False  # whether, moreover, those are plainly too many
    hints: Sequence[Expression] = ()  # sizes for a learnt function to be told of
    has_barriers: bool = False  # whether several rates each jump by a rare combination of parts, and little else moves

    def behind(self, first: list[Expression]) -> "Features":
        """These features with others in front, which are told apart together with any sizes and leading ones."""
        return self._replace(
            others=first + self.others,
            fewer=self.fewer and first + self.fewer,
            leading=self.leading and len(first) + self.leading,
            sizes=self.sizes and len(first) + self.sizes,
        )


class _Feature(NamedTuple):
    value: Expression
    reach: int  # the number of variables that it bears on
    is_switch: bool = False  # it has few values, and steers other variables

    def rank(self) -> tuple[bool, int]:
        return not self.is_switch, -self.reach


def features_of(
    model: CheckedModel, start: Sequence[int], goal: Expression, formulas: Sequence[Expression], monitor: Monitor
) -> Features:
    """The features for runs from the `start` to the `goal`. `formulas` are whatever else the question reads."""
    read = [goal, *formulas]
    finder = _Finder(sliced(model, read), start, monitor)
    progress = finder.approaches.gap(goal).progress
    sizes = finder.sizes(read)
    size_values = [size.value for size in sizes]
    single = finder.variables(in_sizes=frozenset[int]().union(*map(variables_of, size_values)))
    apart, merged = finder.combinations(read)
    inner = finder.conditions_in(size_values) or finder.any_change_in(size_values)  # which show the first step
    first = _ranked(sizes) + _ranked(inner)
    others = first + _ranked(single + finder.without(inner, apart))
    fewer = first + _ranked(single + finder.without(inner, merged))

    parts = finder.parts
    switches = sum(feature.is_switch for feature in single)
    uneven = [size for size in size_values if parts.bear_unevenly_on(size)]
    counts = len(finder.approaches.writers) - len(parts.all)
    are_many_changed = sum(map(parts.share_changed, parts.all)) > _MOST_MOVING
    is_crowded = counts > _MOST_MOVING or are_many_changed
    jumps = finder.jumps()
    return Features(
        level=operation("?", goal, operation("-", -1.0, progress), progress),
        others=others,
        fewer=fewer if len(fewer) < len(others) else None,
        leading=len(first) + switches if sizes else 0,
        sizes=len(sizes),
        is_uneven=bool(uneven),
        is_crowded=is_crowded,
        is_beyond_tables=are_many_changed and len(parts.all) > _MOST_PARTS and len(others) > _MOST_JOINT,
        hints=_hints(size_values + jumps, uneven, goal),
        has_barriers=len(set(map(variables_of, jumps))) > 1 and not is_crowded,
    )


def _ranked(features: list[_Feature]) -> list[Expression]:
    return [feature.value for feature in sorted(features, key=_Feature.rank)]


def _hints(sizes: list[Expression], uneven: list[Expression], goal: Expression) -> Sequence[Expression]:
    """The natural logarithms of the sizes that a learnt function needs, one for each set of variables.

    The distance from the goal tells as much as a size that just counts some of the goal's parts.
    """
    by_variables = {}
    for size in sizes:
        if size in uneven or variables_of(size) - variables_of(goal):
            by_variables[variables_of(size)] = operation("*", size, math.log(_SIZE_STEP))
    if len(by_variables) > _MOST_HINTS:
        return ()
    return list(by_variables.values())


class _Finder:
    """Finds the three sorts of features in a model's commands: variables, combinations and sizes."""

    def __init__(self, model: CheckedModel, start: Sequence[int], monitor: Monitor) -> None:
        self.approaches = Approaches(model, start, math.inf, monitor)
        self.parts = Parts(model, start, self.approaches, monitor)
        self._all_parts = frozenset(self.parts.all)
        self._model = model
        self._start = start
        self._monitor = monitor
        self._distances = self.approaches.distances
        self._ways = self.approaches.ways
        self._writers = self.approaches.writers
        self._counted: set[frozenset[int]] = set()  # the groups of like parts that are either usual or not

    # Variables

    def variables(self, in_sizes: frozenset[int]) -> list[_Feature]:
        """The features of single variables, and of groups of like ones.

        Those that are `in_sizes` steer the others by way of these, and so are no switches.
        """
        groups = defaultdict(list)
        for variable in sorted(self._writers):
            groups[self.parts.kind_of(variable)].append(variable)
        reach = self.parts.reach
        usual_reach = min((reach[variable] for variable in self._writers), default=0)
        features = []
        for members in groups.values():
            first = members[0]
            declared = self._model.variables[first]
            has_few_values = declared.high - declared.low < _MOST_SETTINGS
            is_switch = len(members) < _LEAST_ALIKE and has_few_values and first in self._steering - in_sizes
            for value in self._values_of_group(members):
                features.append(_Feature(value, reach[first] - usual_reach, is_switch))
        return features

    def _values_of_group(self, members: list[int]) -> list[Expression]:
        """What to tell apart of like variables: how many have each unusual value, their sum, or each by itself."""
        first = members[0]
        declared = self._model.variables[first]
        place = self._writers[first][0].commands[0].place
        readings = [reading(self._model, variable, place) for variable in members]
        if first in self._all_parts and len(members) >= _LEAST_ALIKE:
            unusual = [number for number in range(declared.low, declared.high + 1) if number != self._start[first]]
            if len(unusual) == 1:
                self._counted.add(frozenset(members))
            return [_count_of(readings, declared.typed(number), place) for number in unusual]
        if len(self._writers) > _MOST_SINGLE:
            return [joined("+", (self._offset(variable, place) for variable in members), 0.0, place)]
        return list(readings)

    @cached_property
    def _steering(self) -> set[int]:
        """The variables on which a change of another one depends."""
        steering = set[int]()
        for way in self._ways:
            changed = {change.variable for change in changes_of(way)}
            steering.update(variable for variable in self.parts.read_by(way) if changed - {variable})
        return steering

    def _has_changed(self, variable: int, place: Place) -> Expression:
        """1 where a variable is not at its first value, and otherwise 0."""
        is_first = operation("=", reading(self._model, variable, place), self._distances.start[variable])
        return operation("?", is_first, 0.0, 1.0)

    def _offset(self, variable: int, place: Place) -> Expression:
        """How far a variable is from its first value."""
        value = reading(self._model, variable, place)
        if value.type is Type.BOOL:
            return self._has_changed(variable, place)
        first = float(self._distances.start[variable])
        return operation("max", operation("-", value, first), operation("-", first, value))

    # Combinations

    def combinations(self, formulas: list[Expression]) -> tuple[list[_Feature], list[_Feature]]:
        """The distances of the conditions over several variables, and how many inputs of each rate have changed.

        They come twice: apart as far as may be affordable, and with like ones merged. The first formula is the goal.
        """
        values = self._values(formulas)
        tests = self._tests(values)
        of_goal = self._far_conditions(formulas[:1])
        found = self._far_conditions(tests)
        others = [distance for shape, distance in found.items() if shape not in of_goal]
        counts = self._counts_of_changed_inputs(values)

        def with_at_most(most: int) -> list[_Feature]:
            merged = self._merged(list(of_goal.values()), "min", _MOST_OF_GOAL)
            merged = merged + self._merged(others, "min", most) + self._merged(counts, "max", most)
            return [_Feature(value, len(self._distances.variables(value))) for value in merged]

        return with_at_most(_MOST_SINGLE), with_at_most(_MOST_OF_GOAL)

    def _values(self, formulas: list[Expression]) -> list[Expression]:
        """The formulas, and all that the commands work out beside their guards."""
        updates = updates_of(self._ways)
        weights = [update.weight for update in updates]
        assigned = [assignment.value for update in updates for assignment in update.assignments]
        return [*formulas, *weights, *assigned]

    def _tests(self, values: list[Expression]) -> list[Expression]:
        """All conditions that bear on a run: those in the `values`, the guards, and guards with an unusual input."""
        tests = _choices_in(values)
        tests += [value for value in values if value.type is Type.BOOL]
        tests += [_guard_of(way) for way in self._ways]
        for way in self._ways:  # a command may do harm only if it fires while one of its inputs is unusual
            guard = _guard_of(way)
            inputs = self.parts.read_by(way) - self._distances.variables(guard)
            for variable in sorted(inputs)[:_MOST_INPUTS]:
                is_unusual = operation(">", self._has_changed(variable, guard.place), 0)
                tests.append(operation("&", guard, is_unusual))
        return tests

    def _far_conditions(self, tests: list[Expression]) -> dict[object, Expression]:
        """The distances of the parts of these tests that are far off, by their shapes, so that each comes once."""
        distances = self._distances
        found: dict[object, Expression] = {}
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
                pending += operands_of_chain(node)
                with contextlib.suppress(Error):
                    if self._is_far(node):
                        distance = distances.gap(node).distance
                        found[distances.shape(distance)] = distance
        return found

    def _is_far(self, condition: Expression) -> bool:
        """Whether it is false at the start, and no one variable's cells would lead to it."""
        distances = self._distances
        if isinstance(condition, Junction):
            if not condition.conjunctive:
                return False
            false_parts = sum(distances.gap(part).at_start > 0 for part in operands_of_chain(condition))
            needs_several = false_parts > 1
        else:
            is_count = isinstance(condition, Vote) or compares_numbers(condition)
            needs_several = is_count and len(distances.variables(condition)) > 1
        return needs_several and bool(distances.gap(condition).at_start)

    def _counts_of_changed_inputs(self, values: list[Expression]) -> list[Expression]:
        """For each number among the `values` that reads several variables, how many of those have changed."""
        places = {self._distances.variables(value): value.place for value in values if value.type is not Type.BOOL}
        counts = []
        for inputs, place in places.items():
            # Of two inputs, each one's cells lead to the other's.
            if len(inputs) > 2 and inputs not in self._counted:
                changes = (self._has_changed(variable, place) for variable in sorted(inputs))
                counts.append(joined("+", changes, 0.0, place))
        return counts

    def _merged(self, features: list[Expression], operator: str, most: int) -> list[Expression]:
        """The features or, if they are too many, the `min` or `max` of each group that reads like variables."""
        if len(features) <= most:
            return features
        groups = defaultdict(list)
        for feature in features:
            kinds = Counter(map(self.parts.kind_of, self._distances.variables(feature)))
            groups[frozenset(kinds.items())].append(feature)
        return [operation(operator, *group) for group in groups.values()]

    # Sizes

    def sizes(self, formulas: list[Expression]) -> list[_Feature]:
        """The sizes of the rates and values that several parts make up together, since those need not count alike."""
        factors = filter(self._has_seldom_parts, self._factors(self._values(formulas)))
        sizes = self._merged(list(map(_size_of, factors)), "max", _MOST_SINGLE)
        return [_Feature(size, len(self._distances.variables(size))) for size in sizes]

    def jumps(self) -> list[Expression]:
        """The sizes of the rates that jump once several parts have changed, which they seldom have together."""
        jumps = []
        for factor in self._factors([update.weight for update in updates_of(self._ways)]):
            shares = sorted(map(self.parts.share_changed, self._parts_in(factor)))
            is_seldom_together = len(shares) > 1 and shares[0] * shares[1] < _SELDOM
            if is_seldom_together and self._far_conditions(_choices_in([factor])):
                jumps.append(_size_of(factor))
        return jumps

    def conditions_in(self, sizes: list[Expression]) -> list[_Feature]:
        """The distances of the far conditions on which these sizes depend. A size shows only their last step."""
        if not sizes:
            return []
        found = self._far_conditions(_choices_in(sizes)).values()
        if len(found) > _MOST_JOINT:
            return []
        return [_Feature(distance, len(self._distances.variables(distance))) for distance in found]

    def any_change_in(self, sizes: list[Expression]) -> list[_Feature]:
        """Whether any part that these sizes read has changed, if they read any.

        One slight change may leave all sizes as they are. It still keeps a run from regenerating for as long as it
        lasts, so a cell that took it for none would split such a run anew in each of many cycles.
        """
        parts = sorted({part for size in sizes for part in self._parts_in(size)})
        if not parts:
            return []
        place = sizes[0].place
        changes = joined("+", (self._has_changed(part, place) for part in parts), 0.0, place)
        return [_Feature(operation("min", changes, 1.0), reach=len(parts))]

    def without(self, unwanted: list[_Feature], features: list[_Feature]) -> list[_Feature]:
        """Those of the `features` that are not the same as an `unwanted` one."""
        shapes = {self._distances.shape(feature.value) for feature in unwanted}
        return [feature for feature in features if self._distances.shape(feature.value) not in shapes]

    def _factors(self, values: list[Expression]) -> list[Expression]:
        """The factors of the numbers among these values. Like ones come once."""
        numbers = [value for value in values if value.type is not Type.BOOL]
        factors = {self._distances.shape(factor): factor for number in numbers for factor in _factors_of(number)}
        return list(factors.values())

    def _parts_in(self, factor: Expression) -> list[int]:
        return list(self._distances.variables(factor) & self._all_parts)

    def _has_seldom_parts(self, factor: Expression) -> bool:
        """Whether it reads several parts, of which some seldom change."""
        parts = self._parts_in(factor)
        return len(parts) > 2 and any(self.parts.share_changed(part) < _SELDOM for part in parts)


def _size_of(factor: Expression) -> Expression:
    magnitude = operation("max", factor, operation("-", 0.0, factor), TINY)
    magnitude = operation("min", magnitude, 1 / TINY)
    return operation("floor", operation("log", magnitude, _SIZE_STEP))


def _choices_in(values: list[Expression]) -> list[Expression]:
    """The conditions of all `?:` in some values."""
    whole = Operation(values[0].place, None, tuple(values), "all")
    return [node.operands[0] for node in walk(whole) if isinstance(node, Operation) and node.operator == "?"]


def _count_of(readings: Sequence[Expression], value: Scalar, place: Place) -> Expression:
    """How many of these variables have this value."""
    ones = (operation("?", operation("=", variable, value), 1, 0) for variable in readings)
    return joined("+", ones, 0, place)


def _factors_of(number: Expression) -> Iterator[Expression]:
    """The parts that products and quotients make it of."""
    pending = [number]
    while pending:
        node = pending.pop()
        if isinstance(node, Operation) and node.operator in ("*", "/"):
            pending += node.operands
        else:
            yield node


def _guard_of(way: Synchronisation) -> Expression:
    """The condition that each module which takes part has a command enabled."""
    place = way.commands[0].place
    of_modules = [joined("|", (command.guard for command in part), False, place) for part in way.parts]
    return joined("&", of_modules, True, place)
