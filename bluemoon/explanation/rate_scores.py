"""The scores of paths through a DTMC or a CTMC.

A path's *score* for a parameter is the slope of the logarithm of its probability, times its gain. The slopes of all rates
are listed at once, by the successor function of a model that has a command for each slope that is not 0. So the cost
grows with the constants in a rate, and not with those in the model.
"""

import itertools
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
from bluemoon.explanation.paths import ARRIVED, ENTERED, Paths, Unexplainable
from bluemoon.model.checked import CheckedModel, Command, Synchronisation, Update
from bluemoon.model.dependence import Differentiator, Parameter
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, literal
from bluemoon.model.quantities import Window
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.monitor import Monitor

_ROWS_PER_CALL = 2**21  # a few milliseconds, so that timeouts and Ctrl-C are prompt
_ROUNDING = 1e-9  # of the slopes of a DTMC's probabilities, whose sum must be 0
_MOST_LOOKED_AT = 50_000  # states, for a leverage. Those that are left out are seldom visited
_TAKEN, _LEAVING, _STAYING = range(3)  # sums of rates


class Scores(NamedTuple):
    """`table` has a row for each path and a column for each of the `parameters`.

    A parameter's `leverage` is the greatest score that one step could have had, if that is more than 1.
    """

    parameters: list[Parameter]
    table: np.ndarray
    leverage: np.ndarray | float = 1.0


@inlined
def _differ(one: np.ndarray, other: np.ndarray, words: int) -> bool:
    change = 0
    for word in range(words):
        change |= one[word] ^ other[word]
    return change != 0


@kernel
def _sum_rates(
    address: int, rows: np.ndarray, entries: np.ndarray, steps: np.ndarray, loops: bool, sums: np.ndarray
) -> bool:
    """Add up the rates at each of the entries in `steps`.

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
            moves = loops or _differ(rows[row], state, words)
            sums[number, _LEAVING if moves else _STAYING] += rate
            sums[number, _TAKEN] += rate * (moves and not _differ(rows[row], target, words))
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
    """The slope of the move that was taken counts by the first of a step's `factors`, and that of any by the second.

    `table` and `totals` have a column for each action.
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


class RateSlopes:
    """The slopes of a model's rates. `unbalanced` gets the constants under which probabilities would not sum to 1."""

    def __init__(self, model: CheckedModel, layout: Layout, differentiator: Differentiator) -> None:
        self._is_discrete = model.kind == "dtmc"
        self._differentiator = differentiator
        self._box = [(v.low, v.high) for v in layout.variables]
        self.unbalanced = set[str]()
        self._levers = defaultdict[Parameter, list[Expression]](list)
        ways = list[Synchronisation]()
        actions = dict[tuple[Parameter, int], int]()
        for way in model.synchronisations:
            for position, part in enumerate(way.parts):
                by_action = defaultdict(list)
                for parameter, sign, command in itertools.chain.from_iterable(map(self._commands, part)):
                    by_action[actions.setdefault((parameter, sign), len(actions))].append(command)
                for action, commands in by_action.items():
                    parts = (*way.parts[:position], tuple(commands), *way.parts[position + 1 :])
                    ways.append(Synchronisation(f"{action:09d}", parts))
        self.parameters = list(dict.fromkeys(parameter for parameter, _ in actions))
        columns = {parameter: column for column, parameter in enumerate(self.parameters)}
        self._columns = [columns[parameter] for parameter, _ in actions]
        self._signs = np.array([sign for _, sign in actions])
        self._leverages = {
            parameter: Evaluator(operation("max", 1.0, *some), layout) for parameter, some in self._levers.items()
        }
        if ways:
            self._function = SuccessorFunction(replace(model, kind="ctmc", synchronisations=tuple(ways)), layout)
        else:
            self._function = None

    def _commands(self, command: Command) -> Iterator[tuple[Parameter, int, Command]]:
        """Rates cannot be negative, so a slope's sign goes into the action."""
        for update in command.updates:
            for parameter, slope in self._differentiator.derivatives(update.weight).items():
                if parameter in self._differentiator.magnified(update.weight):
                    relative = operation("/", operation("max", slope, operation("neg", slope)), update.weight)
                    is_live = operation("&", command.guard, operation("!=", slope, 0))
                    self._levers[parameter].append(operation("?", is_live, relative, 0.0))
                low, high = span_over(slope, self._box)
                for sign in [1] * (high > 0) + [-1] * (low < 0):
                    size = slope if sign > 0 else operation("neg", slope)
                    guard = operation("&", command.guard, operation(">", size, 0))
                    yield (
                        parameter,
                        sign,
                        Command(command.place, command.module, guard, (Update(size, update.assignments),)),
                    )

    def scores(self, paths: Paths, steps: np.ndarray, loops: bool, factors: np.ndarray, monitor: Monitor) -> Scores:
        table = np.zeros((len(paths), len(self._signs)))
        totals = np.zeros(len(self._signs))
        function = self._function
        if function:
            rows = function.ample_buffer()
            owners = paths.owners[steps]
            for part in pieces(len(steps), _ROWS_PER_CALL // function.most_rows + 1, monitor):
                arguments = paths.entries, steps[part], loops, owners[part], factors[part], table, totals
                _require(_add_slopes(function.address, rows, *arguments))
        if self._is_discrete:
            self._check_balance(totals)
        merged = np.zeros((len(self.parameters), len(paths)))
        np.add.at(merged, self._columns, (table * self._signs).T)
        states = paths.states[steps[:: len(steps) // _MOST_LOOKED_AT + 1]]
        leverage = [
            self._leverages[k](states).max(initial=1.0) if k in self._leverages else 1.0 for k in self.parameters
        ]
        return Scores(self.parameters, merged.T, np.array(leverage))

    def _check_balance(self, totals: np.ndarray) -> None:
        net = defaultdict[str, float](float)
        gross = defaultdict[str, float](float)
        for column, total in zip(self._columns, totals * self._signs, strict=True):
            for name, slope in self.parameters[column]:
                net[name] = net[name] + slope * total
                gross[name] = gross[name] + abs(slope * total)
        self.unbalanced |= {name for name in net if abs(net[name]) > _ROUNDING * gross[name]}


def path_scores(
    function: SuccessorFunction, slopes: RateSlopes, paths: Paths, window: Window | None, loops: bool, monitor: Monitor
) -> tuple[Scores, np.ndarray]:
    """Also the two scores for a change in the speed of time, before the window and within it.

    Without a window, each sojourn counts with its mean length.
    """
    steps = paths.steps
    sums = np.zeros((len(steps), 3))
    rows = function.ample_buffer()
    for part in pieces(len(steps), _ROWS_PER_CALL // function.most_rows + 1, monitor):
        _require(_sum_rates(function.address, rows, paths.entries, steps[part], loops, sums[part]))
    taken, leaving, staying = sums.T
    speeds = np.zeros((len(paths), 2))
    moved = taken > 0
    exposure = _inverse(leaving)
    if window:
        begin = paths.times[steps, ENTERED]
        end = paths.times[steps + 1, ARRIVED]
        # Once a window without end has opened, time matters no more, and weighted sampling does not keep it.
        is_timed = (begin < window.start) | (window.end < math.inf)
        if function.model.kind == "dtmc":
            timed = (end - begin - moved) * _inverse(staying)
        else:
            timed = end - begin
        exposure = np.where(is_timed, timed, exposure * moved)
        early = np.clip(window.start, begin, end) - begin
        phases = (early, end <= window.start), (end - begin - early, end > window.start)
        for phase, (time, is_in) in enumerate(phases):
            speeds[:, phase] = np.bincount(paths.owners[steps], is_timed * (moved * is_in - leaving * time), len(paths))
    return slopes.scores(paths, steps, loops, np.column_stack([_inverse(taken), -exposure]), monitor), speeds


def gain_slopes(formula: Expression, model: CheckedModel, layout: Layout, differentiator: Differentiator) -> RateSlopes:
    """A formula has the slopes of a self-loop at that rate."""
    loop = Command(formula.place, "", literal(True, formula.place), (Update(formula, ()),))
    looping = replace(model, kind="ctmc", synchronisations=(Synchronisation("", ((loop,),)),), automaton=None)
    return RateSlopes(looping, layout, differentiator)


def gain_scores(formula: Expression, slopes: RateSlopes, layout: Layout, paths: Paths, monitor: Monitor) -> Scores:
    if not slopes.parameters:
        return Scores([], np.zeros((len(paths), 0)))
    ends = replace(paths, entries=paths.entries[np.repeat(paths.lasts, 2)], starts=2 * np.arange(len(paths) + 1))
    gains = Evaluator(formula, layout)(paths.states[paths.lasts])
    return slopes.scores(ends, ends.starts[:-1], True, np.column_stack([_inverse(gains), 0 * gains]), monitor)


def _inverse(rates: np.ndarray) -> np.ndarray:
    return np.asarray((rates > 0) / np.maximum(rates, 1e-305))


def pieces(steps: int, size: int, monitor: Monitor) -> Iterator[slice]:
    for first in range(0, steps, size):
        monitor.tick()
        yield slice(first, first + size)


def _require(went_well: bool) -> None:
    if not went_well:
        raise Unexplainable("the rates' derivatives are infinite or too many")
