"""What happens in a tree in the course of time, as activities: wear, failures, repairs and inspections."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bluemoon.errors import ModelError
from bluemoon.languages.galileo.cascades import Cascades, Outcome, Values
from bluemoon.languages.galileo.elements import Delay, Event, Gate, Kind, complement, product
from bluemoon.languages.galileo.state import MODULE, TreeState
from bluemoon.model.activities import Activity
from bluemoon.model.checked import Assignment, Command, Update
from bluemoon.model.expressions import Expression, Reading, literal

_UNKNOWN, _PRONE, _IMMUNE = range(3)  # whether an event with both a rate and a probability can fail at all


class _Step(NamedTuple):
    """A step in an event's life: when it can happen, and what may come of it."""

    guard: Expression
    outcomes: list[Outcome]


class Translator:
    """Makes the activities of a tree, and adds to its `state` the further variables that they need."""

    def __init__(self, state: TreeState, cascades: Cascades) -> None:
        self._state = state
        self._structure = state.structure
        self._logic = state.logic
        self._cascades = cascades
        self._in_repair: dict[str, Reading] = {}  # for the events whose repair an inspection starts
        self._restricted = self._structure.below_inputs_of(self._structure.of_kind(Kind.SEQ))

    def activities(self) -> Iterator[Activity]:
        for event in self._structure.events.values():
            self._logic.place = event.place
            if event.can_fail and event.life:
                yield from self._wear(event)
            elif event.can_fail:
                yield self._initial_failure(event)
            if event.repair and event.name in self._structure.repaired:
                yield self._repair(event)
        for inspection, events in self._structure.renewed_by.items():
            self._logic.place = inspection.place
            yield from self._inspection(inspection, events)

    def _activity(self, name: str, guard: Expression, delay: Delay, outcomes: Sequence[Outcome]) -> Activity:
        """An activity for one stage of the `delay`, with those of the `outcomes` that can happen."""
        place = self._logic.place
        updates = []
        for probability, values in outcomes:
            if probability.value > 0:
                assignments = [Assignment(place, variable, value) for variable, value in values.items()]
                updates.append(Update(probability, tuple(assignments)))
        command = Command(place, MODULE, guard, tuple(updates))
        return Activity(name=name, command=command, distribution=delay.distribution, parameters=delay.parameters)

    def _surely(self, values: Values) -> list[Outcome]:
        """These values as the only outcome."""
        return [Outcome(literal(1.0, self._logic.place), values)]

    # Failures

    def _failure(self, event: Event) -> _Step:
        """The condition under which an event may fail, and the outcomes if it does."""
        state = self._state
        logic = self._logic
        wear = state.wear[event.name]
        change = {wear.variable: state.value(wear, event.stages)}
        has_failed = logic.any_of([state.is_worn_out(event.name), state.forced.get(event.name, logic.false)])
        may_fail = logic.all_of([logic.negation(has_failed), self._cascades.is_allowed(change)])
        return _Step(may_fail, self._cascades.after_failure(change))

    def _initial_failure(self, event: Event) -> Activity:
        """The instant activity that decides, once, whether an event with a constant probability fails."""
        logic = self._logic
        assert event.probability
        may_fail, outcomes = self._failure(event)
        if event.probability.value < 1:
            is_spared = self._state.new_variable(f"{event.name}_spared", event.place, high=1)
            may_fail = logic.all_of([may_fail, logic.negation(is_spared)])
            outcomes = [Outcome(product(event.probability, chance), values) for chance, values in outcomes]
            outcomes.append(Outcome(complement(event.probability), {is_spared.variable: logic.true}))
        at_once = Delay("dirac", (literal(0.0, event.place),))
        return self._activity(event.name, may_fail, at_once, outcomes)

    def _wear(self, event: Event) -> Iterator[Activity]:
        """The stages of an event's life, while it is active and while it is dormant."""
        state = self._state
        logic = self._logic
        may_fail, outcomes = self._failure(event)
        wear = state.wear[event.name]
        is_in_last_stage = state.has_reached(wear, event.stages - 1)
        steps = [_Step(is_in_last_stage, outcomes)]
        if event.stages > 1:
            is_in_earlier_stage = logic.negation(is_in_last_stage)
            advance = self._surely({wear.variable: self._one_more(wear)})
            steps.append(_Step(is_in_earlier_stage, advance))
        if event.probability and event.probability.value < 1:
            steps = self._if_prone(event, steps)
        for is_in_mode, delay in self._modes(event):
            for step in steps:
                guard = logic.all_of([may_fail, step.guard, is_in_mode])
                if guard is not logic.false:
                    yield self._activity(event.name, guard, delay, step.outcomes)

    def _one_more(self, count: Reading) -> Expression:
        """The next value of a counter, which may be a bool."""
        if self._state.variables[count.variable].high == 1:
            return self._logic.true
        return self._logic.sum(count, self._logic.number(1))

    def _if_prone(self, event: Event, steps: Sequence[_Step]) -> list[_Step]:
        """The same steps, of which the first to come decides whether the event can fail at all."""
        logic = self._logic
        assert event.probability
        fate = self._state.new_variable(f"{event.name}_fate", event.place, high=_IMMUNE)
        immune = Outcome(complement(event.probability), {fate.variable: logic.number(_IMMUNE)})
        result = []
        for guard, outcomes in steps:
            prone = []
            for chance, values in outcomes:
                with_fate = {**values, fate.variable: logic.number(_PRONE)}
                prone.append(Outcome(product(event.probability, chance), with_fate))
            while_unknown = logic.all_of([guard, logic.compared(fate, "=", _UNKNOWN)])
            once_prone = logic.all_of([guard, logic.compared(fate, "=", _PRONE)])
            result.append(_Step(while_unknown, [*prone, immune]))
            result.append(_Step(once_prone, outcomes))
        return result

    def _modes(self, event: Event) -> list[tuple[Expression, Delay]]:
        """The conditions under which an event ages, each with the delay of a stage."""
        logic = self._logic
        life = event.life
        assert life
        is_active = self._state.active.get(event.name, logic.true)
        dormancy = self._state.dormancy_of(event)
        is_always_active = is_active is logic.true or dormancy == 1
        if life.distribution != "exponential":
            self._require_unbroken_life(event, is_always_active=is_always_active)
        if is_always_active:
            return [(logic.true, life)]
        if dormancy == 0:
            return [(is_active, life)]
        assert event.dormancy
        dormant_rate = product(life.parameters[0], event.dormancy)
        slowed = life._replace(parameters=(dormant_rate,))
        return [(is_active, life), (logic.negation(is_active), slowed)]

    def _require_unbroken_life(self, event: Event, *, is_always_active: bool) -> None:
        """Refuse a life with a memory that could be slowed down or suspended, since tools differ on what follows."""
        structure = self._structure
        assert event.life
        subject = f"the {event.life.distribution} life of '{event.name}'"
        is_cold_until_used = self._state.dormancy_of(event) == 0 and not structure.repaired  # and never put back
        if not (is_always_active or is_cold_until_used):
            choices = "1" if structure.repaired else "0 or 1"
            raise ModelError(f"as a spare, {subject} has an agreed meaning only if dorm is {choices}", event.place)
        if any(parent.name in self._restricted for parent in structure.parents[event.name]):
            raise ModelError(f"{subject} has no agreed meaning below a gate that is in a seq", event.place)

    # Repairs

    def _repair(self, event: Event) -> Activity:
        """The repair of an event at its rate. It starts with the failure, or with an inspection if there is one."""
        state = self._state
        assert event.repair
        wear = state.wear[event.name]
        changes = {wear.variable: state.value(wear, 0)}
        guard = state.is_worn_out(event.name)
        if event.name in self._structure.inspected:
            flag = state.new_variable(f"{event.name}_in_repair", event.place, high=1)
            self._in_repair[event.name] = flag
            changes[flag.variable] = self._logic.false
            guard = flag
        outcomes = self._surely(self._cascades.after_repair(changes))
        return self._activity(event.name, guard, Delay("exponential", (event.repair,)), outcomes)

    def _inspection(self, inspection: Gate, events: Sequence[Event]) -> Iterator[Activity]:
        """The stages of the wait for an inspection, of which the last renews the `events`."""
        state = self._state
        logic = self._logic
        period = inspection.period
        assert period
        changes = self._renewals(events)
        is_due = logic.true
        if period.stages > 1:
            last_stage = period.stages - 1
            stage = state.new_variable(f"{inspection.name}_stage", inspection.place, high=last_stage)
            is_due = state.has_reached(stage, last_stage)
            changes[stage.variable] = state.value(stage, 0)
            advance = self._surely({stage.variable: self._one_more(stage)})
            yield self._activity(inspection.name, logic.negation(is_due), period, advance)
        renewal = self._surely(self._cascades.after_repair(changes))
        yield self._activity(inspection.name, is_due, period, renewal)

    def _renewals(self, events: Sequence[Event]) -> dict[int, Expression]:
        """What an inspection changes in these events."""
        state = self._state
        logic = self._logic
        notices_any_wear = all(event.interval is not None and event.interval <= 1 for event in events)
        if notices_any_wear:
            acts = logic.true  # since if it notices nothing, all are as good as new
        else:
            intervals = {event.name: event.interval for event in events if event.interval is not None}
            acts = logic.any_of(state.has_reached(state.wear[name], stages) for name, stages in intervals.items())
        changes = {}
        for event in events:
            wear = state.wear[event.name]
            if event.name in self._in_repair:
                flag = self._in_repair[event.name]
                starts_repair = logic.all_of([acts, state.has_reached(wear, 1)])
                changes[flag.variable] = logic.any_of([flag, starts_repair])
            else:
                changes[wear.variable] = logic.choice(acts, state.value(wear, 0), wear)
        return changes
