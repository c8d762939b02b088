"""An automaton as commands over variables alone, which also say which clocks run.

An exponential clock needs no more than that: its flag is true while it runs. Any other clock has a further variable for
the band of its age, which is 0 while it is stopped. Its flag is true only in the state in which it has just been set.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from bluemoon.clocks.lifetimes import lifetime_of
from bluemoon.clocks.liveness import liveness
from bluemoon.errors import Place
from bluemoon.model.breaches import leader
from bluemoon.model.checked import (
    HIDDEN,
    Assignment,
    CheckedModel,
    Command,
    Synchronisation,
    Update,
    Variable,
    valuation_of,
)
from bluemoon.model.derived import operation, reading, substituted, variables_of
from bluemoon.model.expressions import Expression, Lookup, Reading, Type, literal
from bluemoon.model.operators import evaluate
from bluemoon.support.monitor import Monitor

_LEAST_ALIKE = 3  # clocks of one distribution, of which only the oldest is told apart. Fewer are cheap to tell apart
_LONG_TAIL = 0.55  # the spread above which a rare event tends to come through one long delay


class Encoding:
    """An automaton whose commands start and stop its clocks.

    `model` is the result, and begins with the values `numbers`. `running[k]` is the number of its variable that is 0
    while clock k is stopped. `timers` and `lifetimes` go by the clocks too.
    """

    def __init__(self, original: CheckedModel, numbers: Sequence[int], monitor: Monitor) -> None:
        assert original.automaton
        self._original = original
        self._clock_of = original.automaton.clock_of
        self.timers = original.automaton.timers
        self.lifetimes = [lifetime_of(timer) for timer in self.timers]
        self._flags = {timer.flag for timer in self.timers}
        self._live, self._clocks_of_module = self._liveness(monitor)
        variables, self.running = self._variables(numbers)
        self.model = replace(original, variables=variables)  # the commands below read the new variables from it
        self._encoded: dict[tuple[Command, int | None], Command] = {}
        ways = [self._way(way, clock) for way, clock in zip(original.synchronisations, self._clock_of, strict=True)]
        self.model = replace(self.model, synchronisations=tuple(ways))

    @property
    def rated(self) -> CheckedModel:
        """A CTMC whose commands go at their clocks' mean rates. That is enough to tell which parts are alike."""
        ways = []
        for way, clock in zip(self._original.synchronisations, self._clock_of, strict=True):
            if clock is None:
                rate = 1.0
            else:
                rate = 1 / (self.lifetimes[clock].mean or 1)
            parts: list[tuple[Command, ...]] = [(self._at_rate(leader(way), rate),)]
            for inputs in way.parts[1:]:
                parts.append(tuple(self._at_rate(command, 1.0) for command in inputs))
            ways.append(replace(way, parts=tuple(parts)))
        return replace(self.model, kind="ctmc", synchronisations=tuple(ways), automaton=None)

    def ages(self) -> list[Expression]:
        """List the bands that tell a sketch's cells apart: those of clocks with long tails."""
        like_bands = defaultdict(list)
        for timer, lifetime, variable in zip(self.timers, self.lifetimes, self.running, strict=True):
            if not timer.is_memoryless and lifetime.spread > _LONG_TAIL:
                band = reading(self.model, variable, timer.place)
                like_bands[timer.distribution, timer.parameters].append(band)
        ages: list[Expression] = []
        for bands in like_bands.values():
            if len(bands) >= _LEAST_ALIKE:
                ages.append(operation("max", *bands))
            else:
                ages += bands
        return ages

    def _at_rate(self, command: Command, rate: float) -> Command:
        """The command with its weights multiplied by a rate, and without setting any clock."""
        updates = []
        for update in command.updates:
            weight = operation("*", update.weight, rate)
            updates.append(Update(weight, tuple(self._without_flags(update))))
        return replace(command, updates=tuple(updates))

    def _without_flags(self, update: Update) -> list[Assignment]:
        """The update's assignments, other than those that set clocks."""
        return [assignment for assignment in update.assignments if assignment.variable not in self._flags]

    def _liveness(self, monitor: Monitor) -> tuple[list[Expression], dict[str, list[int]]]:
        """Work out for each clock an expression that is 1 where it is live. Also list the clocks of each module."""
        commands_of_module = defaultdict[str, dict[Command, None]](dict)  # as sets that keep their order
        edges_on = defaultdict(list)
        for way, clock in zip(self._original.synchronisations, self._clock_of, strict=True):
            edges_on[clock].append(leader(way))
            for command in way.commands:
                commands_of_module[command.module][command] = None
        live: list[Expression] = []
        clocks_of_module = defaultdict(list)
        for clock, timer in enumerate(self.timers):
            edges = edges_on[clock]
            if edges:
                module = edges[0].module
                live.append(liveness(self._original, timer.flag, edges, list(commands_of_module[module]), monitor))
                clocks_of_module[module].append(clock)
            else:
                live.append(literal(0, timer.place))
        return live, clocks_of_module

    def _variables(self, numbers: Sequence[int]) -> tuple[tuple[Variable, ...], list[int]]:
        """Make the encoded model's variables, and `running`. At the start, those clocks run that are live."""
        old_variables = self._original.variables
        variables = [replace(variable, initial=number) for variable, number in zip(old_variables, numbers, strict=True)]
        start = valuation_of(old_variables, numbers)
        running = []
        for timer, lifetime, live in zip(self.timers, self.lifetimes, self._live, strict=True):
            runs_at_start = int(evaluate(live, start))
            variables[timer.flag] = replace(variables[timer.flag], initial=runs_at_start)
            if timer.is_memoryless:
                running.append(timer.flag)
                continue
            band = Variable(
                name=f"band of {timer.name}",
                type=Type.INT,
                low=0,
                high=len(lifetime.ends),
                initial=runs_at_start,
                module=HIDDEN,
            )
            running.append(len(variables))
            variables.append(band)
        return tuple(variables), running

    def _way(self, way: Synchronisation, clock: int | None) -> Synchronisation:
        """Encode an output edge that waits for this clock, or for none, with the inputs that follow it."""
        parts: list[tuple[Command, ...]] = [(self._command(leader(way), expired=clock),)]
        for inputs in way.parts[1:]:
            parts.append(tuple(self._command(command, expired=None) for command in inputs))
        return replace(way, parts=tuple(parts))

    def _command(self, command: Command, expired: int | None) -> Command:
        """Encode a command that fires when the clock `expired` does, or without one. Edges share the result."""
        if (command, expired) not in self._encoded:
            updates = tuple(self._update(update, command.module, expired) for update in command.updates)
            self._encoded[command, expired] = replace(command, updates=updates)
        return self._encoded[command, expired]

    def _update(self, update: Update, module: str, expired: int | None) -> Update:
        """Encode an update, so that it also starts and stops the clocks of its module."""
        values = {assignment.variable: assignment.value for assignment in update.assignments}
        assignments = self._without_flags(update)
        for clock in self._clocks_of_module[module]:
            assignments += self._assignments_to_clock(clock, values, update.weight.place, has_expired=clock == expired)
        return Update(update.weight, tuple(assignments))

    def _assignments_to_clock(
        self, clock: int, values: dict[int, Expression], place: Place, *, has_expired: bool
    ) -> list[Assignment]:
        """List what an update that gives variables these `values` must assign to a clock's band and flag."""
        timer = self.timers[clock]
        variable = self.running[clock]
        is_set = timer.flag in values
        may_change_liveness = bool(variables_of(self._live[clock]) & values.keys())
        if not (is_set or has_expired or may_change_liveness):
            return []

        old = reading(self.model, variable, place)
        started = literal(self.model.variables[variable].typed(1), place)
        stopped = literal(self.model.variables[variable].typed(0), place)
        new: Expression
        if is_set:
            new = started
        elif has_expired:
            new = stopped
        else:
            new = old
        live = _after(self._live[clock], values)
        if variables_of(live):
            new = operation("?", operation(">", live, 0), new, stopped)
        elif not evaluate(live):
            new = stopped

        assignments = []
        if new is not old:
            assignments.append(Assignment(place, variable, new))
        if is_set and not timer.is_memoryless:
            assignments.append(Assignment(place, timer.flag, literal(True, place)))
        return assignments


def _after(live: Expression, values: dict[int, Expression]) -> Expression:
    """Express a clock's liveness after some variables have been given these values, in terms of the state before."""
    if not isinstance(live, Lookup):
        return live

    def new_value(node: Expression) -> Expression:
        if isinstance(node, Reading):
            return values.get(node.variable, node)
        return node

    index = substituted(live.operands[0], new_value)
    # A value that is out of range is a fault, but must not read beyond the table.
    clamped = operation("min", operation("max", index, 0), len(live.table) - 1)
    return replace(live, operands=(clamped,))
