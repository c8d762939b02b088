"""The scores of paths through a DTMC or a CTMC.

A path's *score* for a parameter is the slope of the logarithm of its probability, times its gain. The slopes of all
rates are listed at once, by the successor function of a model that has a command for each slope that is not 0. So the
cost grows with the constants in a rate, and not with those in the model.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double, expand
from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import span_over
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.entries import ARRIVED, ENTERED
from bluemoon.explanation.paths import Paths, Unexplainable
from bluemoon.model.checked import CheckedModel, Command, Synchronisation, Update
from bluemoon.model.dependence import Differentiator, Parameter
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, literal
from bluemoon.model.quantities import Window
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.limits import STEPS_PER_CALL
from bluemoon.support.monitor import Monitor

_ROUNDING = 1e-9  # of the slopes of a DTMC's probabilities, whose sum must be 0
_MOST_LOOKED_AT = 50_000  # states, for a leverage. Those that are left out are seldom visited
_TAKEN, _LEAVING, _STAYING = range(3)  # sums of rates: to the next state, to any other, and back to the same


class Scores(NamedTuple):
    """`table` has a row for each path and a column for each of the `parameters`.

    A parameter's `leverage` is the greatest score that one step could have had, if that is more than 1.
    """

    parameters: list[Parameter]
    table: np.ndarray
    leverage: np.ndarray | float = 1.0


@inlined
def _differ(one: np.ndarray, other: np.ndarray, words: int) -> bool:
    """Whether two rows begin with different states."""
    change = 0
    for word in range(words):
        change |= one[word] ^ other[word]
    return change != 0


@kernel
def _sum_rates(
    address: int, rows: np.ndarray, entries: np.ndarray, steps: np.ndarray, loops: bool, sums: np.ndarray
) -> bool:
    """Adds up the three `sums` of rates at each of the entries in `steps`.

    With `loops`, a self-loop is a move. Returns whether all went well.
    """
    words = rows.shape[1] - 2
    for number in range(len(steps)):
        state = entries[steps[number], :words]
        target = entries[steps[number] + 1]
        count = expand(address, False, state, rows)
        if count < 0:
            return False
        for row in range(count):
            rate = as_double(rows[row, words])
            is_move = loops or _differ(rows[row], state, words)
            sums[number, _LEAVING if is_move else _STAYING] += rate
            if is_move and not _differ(rows[row], target, words):
                sums[number, _TAKEN] += rate
    return True


@kernel
def _add_slopes(
    address: int,
    rows: np.ndarray,
    entries: np.ndarray,
    steps: np.ndarray,
    loops: bool,
    owners: np.ndarray,
    factors: np.ndarray,
    table: np.ndarray,
    totals: np.ndarray,
) -> bool:
    """Adds the slopes of the rates at each of the entries in `steps` to the row of its owner in the `table`.

    The slope of the move that was taken counts by the first of a step's `factors`, and that of any move by the second.
    `table` and `totals` have a column for each action. Returns whether all went well.
    """
    words = rows.shape[1] - 2
    for number in range(len(steps)):
        state = entries[steps[number], :words]
        target = entries[steps[number] + 1]
        count = expand(address, False, state, rows)
        if count < 0:
            return False
        for row in range(count):
            slope = as_double(rows[row, words])
            action = rows[row, words + 1]
            totals[action] += slope
            if loops or _differ(rows[row], state, words):
                taken = 0.0 if _differ(rows[row], target, words) else factors[number, 0]
                table[owners[number], action] += slope * (taken + factors[number, 1])
    return True


class _Slope(NamedTuple):
    """The part of a rate's slope that has one sign. Rates cannot be negative, so each sign has its own action."""

    parameter: Parameter
    sign: int


class RateSlopes:
    """The slopes of a model's rates. `unbalanced` gets the constants under which probabilities would not sum to 1."""

    def __init__(self, model: CheckedModel, layout: Layout, differentiator: Differentiator) -> None:
        self.unbalanced = set[str]()
        self._is_discrete = model.kind == "dtmc"
        self._differentiator = differentiator
        self._ranges = [(variable.low, variable.high) for variable in layout.variables]
        self._actions = dict[_Slope, int]()
        self._relative_slopes = defaultdict[Parameter, list[Expression]](list)  # those that may exceed 1

        ways = [sloped for way in model.synchronisations for sloped in self._ways_of_slopes(way)]
        self._function: SuccessorFunction | None = None
        if ways:
            self._function = SuccessorFunction(replace(model, kind="ctmc", synchronisations=tuple(ways)), layout)
        self.parameters = list(dict.fromkeys(slope.parameter for slope in self._actions))
        column_of = {parameter: column for column, parameter in enumerate(self.parameters)}
        self._columns = [column_of[slope.parameter] for slope in self._actions]
        self._signs = np.array([slope.sign for slope in self._actions])
        self._leverages = {
            parameter: Evaluator(operation("max", 1.0, *slopes), layout)
            for parameter, slopes in self._relative_slopes.items()
        }

    def scores(self, paths: Paths, steps: np.ndarray, loops: bool, factors: np.ndarray, monitor: Monitor) -> Scores:
        """The sums of the slopes at these `steps` of each path. `_add_slopes` explains `loops` and `factors`."""
        by_action = self._sums_by_action(paths, steps, loops, factors, monitor)
        # An action holds the size of one parameter's rising or falling slopes.
        by_parameter = np.zeros((len(self.parameters), len(paths)))
        np.add.at(by_parameter, self._columns, (by_action * self._signs).T)

        stride = len(steps) // _MOST_LOOKED_AT + 1
        some_states = paths.states[steps[::stride]]
        leverages = [self._leverage(parameter, some_states) for parameter in self.parameters]
        return Scores(self.parameters, by_parameter.T, np.array(leverages))

    def _sums_by_action(
        self, paths: Paths, steps: np.ndarray, loops: bool, factors: np.ndarray, monitor: Monitor
    ) -> np.ndarray:
        """The sums of the slopes' sizes, with a row for each path and a column for each action."""
        by_action = np.zeros((len(paths), len(self._signs)))
        function = self._function
        if not function:  # no rate depends on a parameter
            return by_action

        totals = np.zeros(len(self._signs))
        rows = function.ample_buffer()
        owners = paths.owners[steps]
        steps_per_call = STEPS_PER_CALL // function.most_rows + 1
        for part in pieces(len(steps), steps_per_call, monitor):
            went_well = _add_slopes(
                address=function.address,
                rows=rows,
                entries=paths.entries,
                steps=steps[part],
                loops=loops,
                owners=owners[part],
                factors=factors[part],
                table=by_action,
                totals=totals,
            )
            _require(went_well)
        if self._is_discrete:
            self._check_balance(totals)
        return by_action

    def _ways_of_slopes(self, way: Synchronisation) -> Iterator[Synchronisation]:
        """Synchronisations whose rates are the slopes of this one's. By the product rule, each changes one module."""
        for position, part in enumerate(way.parts):
            by_action = defaultdict(list)
            for command in part:
                for slope, sloped in self._commands_of_slopes(command):
                    action = self._actions.setdefault(slope, len(self._actions))
                    by_action[action].append(sloped)
            for action, commands in by_action.items():
                parts = (*way.parts[:position], tuple(commands), *way.parts[position + 1 :])
                yield Synchronisation(f"{action:09d}", parts)

    def _commands_of_slopes(self, command: Command) -> Iterator[tuple[_Slope, Command]]:
        """For each update and each slope of its rate, a command that makes that update at the size of the slope."""
        for update in command.updates:
            for parameter, slope in self._differentiator.derivatives(update.weight).items():
                if parameter in self._differentiator.magnified(update.weight):
                    relative = operation("/", operation("max", slope, operation("neg", slope)), update.weight)
                    is_live = operation("&", command.guard, operation("!=", slope, 0))
                    self._relative_slopes[parameter].append(operation("?", is_live, relative, 0.0))
                low, high = span_over(slope, self._ranges)
                if high > 0:
                    yield _Slope(parameter, 1), _at_rate(slope, command, update)
                if low < 0:
                    yield _Slope(parameter, -1), _at_rate(operation("neg", slope), command, update)

    def _leverage(self, parameter: Parameter, states: np.ndarray) -> float:
        """The greatest score that one step from these states could have, and at least 1."""
        if parameter not in self._leverages:
            return 1.0
        return float(self._leverages[parameter](states).max(initial=1.0))

    def _check_balance(self, totals: np.ndarray) -> None:
        """Notes the constants whose slopes do not cancel, given the `totals` of each action in a DTMC."""
        net = defaultdict[str, float](float)
        gross = defaultdict[str, float](float)
        for column, total in zip(self._columns, totals * self._signs, strict=True):
            for name, slope in self.parameters[column]:
                net[name] += slope * total
                gross[name] += abs(slope * total)
        self.unbalanced |= {name for name in net if abs(net[name]) > _ROUNDING * gross[name]}


def _at_rate(rate: Expression, command: Command, update: Update) -> Command:
    """A command that makes this update at another rate, wherever that is positive."""
    guard = operation("&", command.guard, operation(">", rate, 0))
    return Command(command.place, command.module, guard, (Update(rate, update.assignments),))


def path_scores(
    function: SuccessorFunction, slopes: RateSlopes, paths: Paths, window: Window | None, loops: bool, monitor: Monitor
) -> tuple[Scores, np.ndarray]:
    """The scores for the rates, and two more for the speed of time: before the `window`, and within it.

    Without a window, each sojourn counts with its mean length. With `loops`, a self-loop is a move.
    """
    steps = paths.steps
    sums = np.zeros((len(steps), 3))
    rows = function.ample_buffer()
    for part in pieces(len(steps), STEPS_PER_CALL // function.most_rows + 1, monitor):
        _require(_sum_rates(function.address, rows, paths.entries, steps[part], loops, sums[part]))
    taken, leaving, staying = sums.T
    has_moved = taken > 0
    exposure = _inverse(leaving)  # by which the rates of all moves count against the path
    speeds = np.zeros((len(paths), 2))
    if window:
        begin = paths.times[steps, ENTERED]
        end = paths.times[steps + 1, ARRIVED]
        # Once a window without end has opened, time matters no more, and importance sampling does not keep it.
        is_timed = (begin < window.start) | (window.end < math.inf)
        if function.model.kind == "dtmc":
            timed_exposure = (end - begin - has_moved) * _inverse(staying)
        else:
            timed_exposure = end - begin
        exposure = np.where(is_timed, timed_exposure, exposure * has_moved)

        def speed_scores(time: np.ndarray, ends_then: np.ndarray) -> np.ndarray:
            of_steps = is_timed * (has_moved * ends_then - leaving * time)
            return np.bincount(paths.owners[steps], of_steps, len(paths))

        time_before = np.clip(window.start, begin, end) - begin
        speeds[:, 0] = speed_scores(time_before, end <= window.start)
        speeds[:, 1] = speed_scores(end - begin - time_before, end > window.start)
    factors = np.column_stack([_inverse(taken), -exposure])
    return slopes.scores(paths, steps, loops, factors, monitor), speeds


def gain_slopes(formula: Expression, model: CheckedModel, layout: Layout, differentiator: Differentiator) -> RateSlopes:
    """The slopes of a formula that is gained, which are those of a self-loop at that rate."""
    loop = Command(formula.place, "", literal(True, formula.place), (Update(formula, ()),))
    looping = replace(model, kind="ctmc", synchronisations=(Synchronisation("", ((loop,),)),), automaton=None)
    return RateSlopes(looping, layout, differentiator)


def gain_scores(formula: Expression, slopes: RateSlopes, layout: Layout, paths: Paths, monitor: Monitor) -> Scores:
    """The scores for the `formula` that each path gains in its last state."""
    if not slopes.parameters:
        return Scores([], np.zeros((len(paths), 0)))
    ends = replace(paths, entries=paths.entries[np.repeat(paths.lasts, 2)], starts=2 * np.arange(len(paths) + 1))
    gains = Evaluator(formula, layout)(paths.states[paths.lasts])
    factors = np.column_stack([_inverse(gains), 0 * gains])
    return slopes.scores(ends, ends.firsts, loops=True, factors=factors, monitor=monitor)


def _inverse(rates: np.ndarray) -> np.ndarray:
    """One over each rate, or 0 for a rate of 0."""
    return np.asarray((rates > 0) / np.maximum(rates, 1e-305))


def pieces(steps: int, size: int, monitor: Monitor) -> Iterator[slice]:
    """Slices of this `size` through so many steps. The monitor gets a tick before each."""
    for first in range(0, steps, size):
        monitor.tick()
        yield slice(first, first + size)


def _require(went_well: bool) -> None:
    if not went_well:
        raise Unexplainable("the rates' derivatives are infinite or too many")
