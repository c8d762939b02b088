"""An automaton as commands over variables alone, which also say which clocks run.

An exponential clock needs no more than that: its flag is true while it runs. Any other clock has a further variable for
the band of its age, which is 0 while it is stopped. Its flag is true only in the state in which it has just been set.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from bluemoon.clocks.lifetimes import lifetime_of
from bluemoon.clocks.liveness import liveness
from bluemoon.model.breaches import leader
from bluemoon.model.checked import HIDDEN, Assignment, CheckedModel, Command, Update, Variable, valuation_of
from bluemoon.model.derived import operation, reading, substituted, variables_of
from bluemoon.model.expressions import Expression, Lookup, Reading, Type, literal
from bluemoon.model.operators import evaluate
from bluemoon.support.monitor import Monitor

_LEAST_ALIKE = 3  # clocks of one distribution, of which only the oldest is told apart. Fewer are cheap to tell apart
_LONG_TAIL = 0.55  # the spread above which a rare event tends to come through one long delay


class Encoding:
    """`model` begins in the valuation `numbers`. `running[k]` is its variable that is 0 while clock k is stopped."""

    def __init__(self, original: CheckedModel, numbers: Sequence[int], monitor: Monitor) -> None:
        assert original.automaton
        self._original = original
        self.timers = original.automaton.timers
        self._clock_of = original.automaton.clock_of
        self.lifetimes = [lifetime_of(timer) for timer in self.timers]
        self._live, self._owned = self._liveness(monitor)
        variables = [replace(variable, initial=n) for variable, n in zip(original.variables, numbers, strict=True)]
        start = valuation_of(original.variables, numbers)
        self.running = list[int]()
        for timer, lifetime, live in zip(self.timers, self.lifetimes, self._live, strict=True):
            runs = int(evaluate(live, start))
            variables[timer.flag] = replace(variables[timer.flag], initial=runs)
            self.running.append(timer.flag if timer.is_memoryless else len(variables))
            if not timer.is_memoryless:
                variables.append(
                    Variable(
                        name=f"band of {timer.name}",
                        type=Type.INT,
                        low=0,
                        high=len(lifetime.ends),
                        initial=runs,
                        module=HIDDEN,
                    )
                )
        self.model = replace(original, variables=tuple(variables))
        self._encoded: dict[tuple[Command, int | None], Command] = {}
        ways = (
            replace(
                way,
                parts=(
                    (self._command(leader(way), clock),),
                    *(tuple(self._command(c, None) for c in part) for part in way.parts[1:]),
                ),
            )
            for way, clock in zip(original.synchronisations, self._clock_of, strict=True)
        )
        self.model = replace(self.model, synchronisations=tuple(ways))

    @property
    def rated(self) -> CheckedModel:
        """The commands at their clocks' mean rates, with no clocks. That is enough to tell which parts are alike."""
        flags = {timer.flag for timer in self.timers}
        ways = []

        def plain(command: Command, rate: float) -> Command:
            kept = ([a for a in update.assignments if a.variable not in flags] for update in command.updates)
            updates = (
                Update(operation("*", u.weight, rate), tuple(a)) for u, a in zip(command.updates, kept, strict=True)
            )
            return replace(command, updates=tuple(updates))

        for way, clock in zip(self._original.synchronisations, self._clock_of, strict=True):
            rate = 1.0 if clock is None else 1 / (self.lifetimes[clock].mean or 1)
            inputs = (tuple(plain(command, 1.0) for command in part) for part in way.parts[1:])
            ways.append(replace(way, parts=((plain(leader(way), rate),), *inputs)))
        return replace(self.model, kind="ctmc", synchronisations=tuple(ways), automaton=None)

    def ages(self) -> list[Expression]:
        """The bands that tell a sketch's cells apart: those of clocks with long tails."""
        like = defaultdict(list)
        for timer, lifetime, variable in zip(self.timers, self.lifetimes, self.running, strict=True):
            if not timer.is_memoryless and lifetime.spread > _LONG_TAIL:
                like[timer.distribution, timer.parameters].append(reading(self.model, variable, timer.place))
        groups = ([operation("max", *bands)] if len(bands) >= _LEAST_ALIKE else bands for bands in like.values())
        return [band for group in groups for band in group]

    def _liveness(self, monitor: Monitor) -> tuple[list[Expression], dict[str, list[int]]]:
        """That of each clock, and the clocks of each module."""
        commands = defaultdict[str, dict[Command, None]](dict)
        edges = defaultdict(list)
        owned = defaultdict(list)
        for way, clock in zip(self._original.synchronisations, self._clock_of, strict=True):
            edges[clock].append(leader(way))
            for command in way.commands:
                commands[command.module][command] = None
        live: list[Expression] = [literal(0, timer.place) for timer in self.timers]
        for clock, timer in enumerate(self.timers):
            if edges[clock]:
                module = edges[clock][0].module
                live[clock] = liveness(self._original, timer.flag, edges[clock], list(commands[module]), monitor)
                owned[module].append(clock)
        return live, owned

    def _command(self, command: Command, expired: int | None) -> Command:
        if (command, expired) not in self._encoded:
            updates = tuple(self._update(update, command.module, expired) for update in command.updates)
            self._encoded[command, expired] = replace(command, updates=updates)
        return self._encoded[command, expired]

    def _update(self, update: Update, module: str, expired: int | None) -> Update:
        values = {assignment.variable: assignment.value for assignment in update.assignments}
        place = update.weight.place
        flags = {timer.flag for timer in self.timers}
        assignments = [assignment for assignment in update.assignments if assignment.variable not in flags]
        for clock in self._owned[module]:
            timer = self.timers[clock]
            variable = self.running[clock]
            is_set = timer.flag in values
            old = reading(self.model, variable, place)
            if not (is_set or clock == expired or variables_of(self._live[clock]) & values.keys()):
                continue
            on, off = (literal(self.model.variables[variable].typed(number), place) for number in (1, 0))
            if is_set:
                new = on
            elif clock == expired:
                new = off
            else:
                new = old
            live = _after(self._live[clock], values)
            if variables_of(live):
                new = operation("?", operation(">", live, 0), new, off)
            elif evaluate(live):
                new = new
            else:
                new = off
            assignments += [Assignment(place, variable, new)] * (new is not old)
            assignments += [Assignment(place, timer.flag, literal(True, place))] * (is_set and not timer.is_memoryless)
        return Update(update.weight, tuple(assignments))


def _after(live: Expression, values: dict[int, Expression]) -> Expression:
    """In the state after these assignments. One that is out of range is a fault, but must not read beyond the table."""
    if not isinstance(live, Lookup):
        return live
    index = substituted(live.operands[0], lambda n: values.get(n.variable, n) if isinstance(n, Reading) else n)
    return replace(live, operands=(operation("min", operation("max", index, 0), len(live.table) - 1),))
