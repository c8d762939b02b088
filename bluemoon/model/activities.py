"""A model as *activities*: commands that each fire once their guard has held for a delay of their own.

If all delays are exponential, such a model is a CTMC. Otherwise it becomes an automaton, in which a hidden flag says
whether each activity is *armed*. Committed edges keep that flag equal to the guard, and set the clock as they do.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from bluemoon.model.automaton import Automaton, Timer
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
from bluemoon.model.derived import operation, variables_of
from bluemoon.model.expressions import Expression, Literal, Reading, Type, literal, negation
from bluemoon.model.operators import evaluate


class Activity(NamedTuple):
    """A `command` whose weights are probabilities, and the `distribution` of its delay, which may be a constant 0."""

    name: str
    command: Command
    distribution: str
    parameters: tuple[Expression, ...]

    @property
    def is_exponential(self) -> bool:
        return self.distribution == "exponential"

    @property
    def is_instant(self) -> bool:
        return self.distribution == "dirac" and evaluate(self.parameters[0]) == 0

    def with_rates(self) -> Command:
        """The command of a CTMC that stands for an exponential activity."""
        (rate,) = self.parameters
        updates = [replace(update, weight=_times(rate, update.weight)) for update in self.command.updates]
        return replace(self.command, updates=tuple(updates))


def _times(rate: Expression, probability: Expression) -> Expression:
    """The rate of one outcome."""
    is_certain = type(probability) is Literal and probability.value == 1  # not a Tunable, whose value may change
    if is_certain:
        return rate
    return operation("*", rate, probability)


def with_activities(model: CheckedModel, activities: Sequence[Activity]) -> CheckedModel:
    """Give a model without commands these activities, as a CTMC if that can be done."""
    if all(activity.is_exponential for activity in activities):
        commands = tuple(activity.with_rates() for activity in activities)
        ways = (Synchronisation("", (commands,)),) if commands else ()
        return replace(model, kind="ctmc", synchronisations=ways)
    return _AutomatonMaker(model, activities).automaton()


def activities_of(model: CheckedModel) -> list[Activity]:
    """The activities that an automaton was made from, with its present constants."""
    automaton = model.automaton
    assert automaton
    activities = []
    # The committed edges come last and have no timers, so the zip ends before them.
    for way, timer, guard in zip(model.synchronisations, automaton.timers, automaton.guards, strict=False):
        edge = leader(way)
        updates = []
        for update in edge.updates:
            without_flags = [one for one in update.assignments if model.variables[one.variable].is_declared]
            updates.append(Update(update.weight, tuple(without_flags)))
        command = replace(edge, guard=guard, updates=tuple(updates))
        activity = Activity(name=timer.name, command=command, distribution=timer.distribution, parameters=timer.written)
        activities.append(activity)
    return activities


def with_instants_committed(model: CheckedModel) -> CheckedModel:
    """The automaton with instant activities as committed edges. Its start may be random, so only a chain takes it."""
    automaton = model.automaton
    assert automaton
    ways = list(model.synchronisations)
    timers = list(automaton.timers)
    clock_of = list(automaton.clock_of)
    for number, activity in enumerate(activities_of(model)):
        if activity.is_instant:
            ways[number] = replace(ways[number], parts=((activity.command,),))
            timers[number] = replace(timers[number], distribution="exponential", parameters=(1.0,))  # now unused
            clock_of[number] = None
    automaton = replace(automaton, timers=tuple(timers), clock_of=tuple(clock_of))
    return replace(model, synchronisations=tuple(ways), automaton=automaton)


class _AutomatonMaker:
    """Makes an automaton of activities. Activity k becomes output edge k, with clock k. The committed edges follow."""

    def __init__(self, model: CheckedModel, activities: Sequence[Activity]) -> None:
        self._model = model
        self._activities = activities
        self._variables = list(model.variables)
        self._start = valuation_of(model.variables, [variable.initial for variable in model.variables])
        self._writers = Counter[int]()  # how many activities write each variable
        for activity in activities:
            self._writers.update(activity.command.written)
        self._timers: list[Timer] = []
        self._committed: list[Command] = []

    def automaton(self) -> CheckedModel:
        timed = [self._edge_of(number, activity) for number, activity in enumerate(self._activities)]
        edges = [*timed, *self._committed]
        clock_of: list[int | None] = list(range(len(timed)))
        clock_of += [None] * len(self._committed)
        automaton = Automaton(
            timers=tuple(self._timers),
            clock_of=tuple(clock_of),
            clashes=frozenset(),
            actions=("",) * len(edges),
            guards=tuple(activity.command.guard for activity in self._activities),
        )
        ways = tuple(Synchronisation(f"{number:09d}", ((edge,),)) for number, edge in enumerate(edges))
        variables = tuple(self._variables)
        return replace(self._model, kind="iosa", variables=variables, synchronisations=ways, automaton=automaton)

    def _edge_of(self, number: int, activity: Activity) -> Command:
        """Make the edge of an activity, and add its clock and its committed edges."""
        command = replace(activity.command, module=f"activity {number}")
        place = command.place
        flag = self._new_flag(f"clock {number}", is_set=False)
        values = tuple(float(evaluate(parameter)) for parameter in activity.parameters)
        timer = Timer(
            name=activity.name,
            place=place,
            distribution=activity.distribution,
            parameters=values,
            flag=flag,
            written=activity.parameters,
        )
        self._timers.append(timer)
        set_clock = Assignment(place, flag, literal(True, place))
        if self._can_others_change_guard(command):
            return self._armed_edge(number, command, set_clock)
        return _also_assigning(command, set_clock)

    def _can_others_change_guard(self, command: Command) -> bool:
        """Whether another activity writes a variable that the command's guard reads."""
        written = command.written
        for variable in variables_of(command.guard):
            own_writes = int(variable in written)
            if self._writers[variable] > own_writes:
                return True
        return False

    def _armed_edge(self, number: int, command: Command, set_clock: Assignment) -> Command:
        """Make an edge that fires only while it is armed, and add the committed edges that arm and disarm it."""
        place = command.place
        holds_at_start = bool(evaluate(command.guard, self._start))
        armed = self._new_flag(f"armed {number}", is_set=holds_at_start)
        is_armed = Reading(place, Type.BOOL, (), armed)
        arm = Assignment(place, armed, literal(True, place))
        disarm = Assignment(place, armed, literal(False, place))
        certain = literal(1.0, place)
        is_due = operation("&", negation(is_armed), command.guard)
        is_stale = operation("&", is_armed, negation(command.guard))
        arming = Update(certain, (arm, set_clock))
        disarming = Update(certain, (disarm,))
        self._committed.append(replace(command, guard=is_due, updates=(arming,)))
        self._committed.append(replace(command, guard=is_stale, updates=(disarming,)))
        return _also_assigning(replace(command, guard=is_armed), disarm)

    def _new_flag(self, name: str, *, is_set: bool) -> int:
        """Add a hidden bool, and return its number."""
        self._variables.append(Variable(HIDDEN + name, Type.BOOL, low=0, high=1, initial=int(is_set), module=HIDDEN))
        return len(self._variables) - 1


def _also_assigning(command: Command, assignment: Assignment) -> Command:
    updates = [replace(update, assignments=(*update.assignments, assignment)) for update in command.updates]
    return replace(command, updates=tuple(updates))
