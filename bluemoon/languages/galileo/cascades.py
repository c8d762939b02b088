"""What follows at once from a failure or a repair, as new values of variables in terms of the old ones.

The change first rises through the gates with a memory. Then the stepwise dependencies get their turns, sweep after
sweep in the order of the file, and each failure that they cause rises in the same way.
"""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from bluemoon.errors import LimitError
from bluemoon.languages.galileo.elements import Gate, Kind, complement, product
from bluemoon.languages.galileo.state import Link, TreeState
from bluemoon.model.derived import variables_in
from bluemoon.model.expressions import Expression, Literal, Reading, literal

Values = Mapping[int, Expression]  # of the variables that have changed
_Evaluation = Callable[[Expression], Expression]

_MOST_OUTCOMES = 1024  # of one failure, which ten probabilistic dependencies with one trigger have
_UNTHROWN, _HEADS, _TAILS = range(3)  # the values of a probabilistic dependency's coin


class Outcome(NamedTuple):
    """One way in which the coins of a cascade can fall."""

    probability: Literal
    values: Values


class _Memory(NamedTuple):
    """A variable with the rule for its next value, which gets the means to evaluate a formula before and now."""

    variable: Reading
    rule: Callable[[_Evaluation, _Evaluation], Expression]


class Cascades:
    """`simultaneous` collects the sets of links that one failure may set off."""

    def __init__(self, state: TreeState) -> None:
        self._state = state
        self._logic = state.logic
        structure = state.structure
        self.simultaneous: set[frozenset[Link]] = set()

        self._memories: list[_Memory] = []
        self._memories_reading = defaultdict[int, list[int]](list)
        self._rivals = defaultdict[int, set[int]](set)  # for each memory of a spare gate, those that share with it
        for name in structure.upwards:
            if name in state.memory:
                self._add_gate(structure.gates[name])
        for flag, condition in state.woken.values():
            self._add_memory(_Memory(flag, partial(self._woken, flag, condition)), [condition])

        self._breaches = defaultdict[int, list[Expression]](list)  # of the restrictions that read each variable
        for restriction in structure.of_kind(Kind.SEQ, Kind.MUTEX):
            breach = self._breach_of(restriction)
            for variable in variables_in([breach]):
                self._breaches[variable].append(breach)

        self._coins: dict[Gate, Reading] = {}
        self._links_reading = defaultdict[int, list[int]](list)
        self._restricted: set[Link] = set()
        for number, link in enumerate(state.links):
            self._add_link(number, link)

    def is_allowed(self, changes: Values, values: Values | None = None) -> Expression:
        """That no restriction forbids these `changes`, after the `values` so far."""
        if not self._breaches:
            return self._logic.true
        after, changed = self._risen(values or {}, changes)
        breaches = dict.fromkeys(breach for variable in changed for breach in self._breaches.get(variable, ()))
        return self._logic.negation(self._logic.any_of(self._logic.substituted(breach, after) for breach in breaches))

    def after_repair(self, changes: Values) -> Values:
        """No dependency has repair below it, but a spare that one gate gives up may be taken by another."""
        after, _ = self._risen({}, changes, is_repair=True)
        return after

    def after_failure(self, changes: Values) -> list[Outcome]:
        outcomes: list[Outcome] = []
        untried: list[list[bool]] = [[]]
        while untried:
            throws = untried.pop()
            foreseen = len(throws)
            outcomes.append(self._cascade(changes, throws))
            untried += [[*throws[:position], False] for position in range(foreseen, len(throws))]
            if len(outcomes) > _MOST_OUTCOMES:
                message = f"the probabilistic dependencies give this failure over {_MOST_OUTCOMES:,} outcomes"
                raise LimitError(message, self._logic.place)
        return outcomes

    # Gates with a memory

    def _add_gate(self, gate: Gate) -> None:
        state = self._state
        variable = state.memory[gate.name]
        rule = {Kind.SPARE: self._claimed, Kind.PAND: self._counted, Kind.POR: self._came_first}[gate.kind]
        if gate.kind is Kind.SPARE:
            rivals = (rival for name in gate.inputs for rival in state.structure.rivals_for(name, gate))
            self._rivals[variable.variable].update(state.memory[rival.name].variable for rival in rivals)
        self._add_memory(_Memory(variable, partial(rule, gate)), [state.failed[name] for name in gate.inputs])

    def _add_memory(self, memory: _Memory, inputs: Iterable[Expression]) -> None:
        for variable in variables_in(inputs):
            self._memories_reading[variable].append(len(self._memories))
        self._memories.append(memory)

    def _claimed(self, gate: Gate, before: _Evaluation, now: _Evaluation) -> Expression:
        """The position of the leftmost input that works and is free."""
        logic = self._logic
        position = logic.number(len(gate.inputs))
        for earlier, name in reversed(list(enumerate(gate.inputs))):
            position = logic.choice(now(self._state.is_lost_to(gate, name)), position, logic.number(earlier))
        return position

    def _counted(self, gate: Gate, before: _Evaluation, now: _Evaluation) -> Expression:
        """How many inputs have failed in order."""
        logic = self._logic
        inputs = [self._state.failed[name] for name in gate.inputs]
        old = before(self._state.memory[gate.name])
        count = old
        if not self._state.structure.repaired.isdisjoint(self._state.structure.below(gate.inputs)):
            count = self._cut_back(count, [now(formula) for formula in inputs])
        for position, formula in enumerate(inputs):
            is_next = logic.compared(old if gate.is_exclusive else count, "=", position)
            advances = logic.all_of([self._has_just_failed(formula, before, now), is_next])
            count = logic.choice(advances, logic.number(position + 1), count)
        return count

    def _cut_back(self, count: Expression, inputs: list[Expression]) -> Expression:
        """The count, but no more than the position of the first input that works."""
        logic = self._logic
        result = count
        for position, has_failed in reversed(list(enumerate(inputs))):
            is_beyond = logic.compared(count, ">", position) if position else logic.true
            result = logic.choice(has_failed, result, logic.choice(is_beyond, logic.number(position), count))
        return result

    def _came_first(self, gate: Gate, before: _Evaluation, now: _Evaluation) -> Expression:
        logic = self._logic
        first, *others = (self._state.failed[name] for name in gate.inputs)
        is_late = logic.any_of(map(now if gate.is_exclusive else before, others))
        is_in_time = logic.all_of([self._has_just_failed(first, before, now), logic.negation(is_late)])
        return logic.any_of([before(self._state.memory[gate.name]), is_in_time])

    def _woken(self, flag: Reading, condition: Expression, before: _Evaluation, now: _Evaluation) -> Expression:
        return self._logic.any_of([before(flag), now(condition)])

    def _has_just_failed(self, formula: Expression, before: _Evaluation, now: _Evaluation) -> Expression:
        old = before(formula)
        new = now(formula)
        return self._logic.false if new is old else self._logic.all_of([new, self._logic.negation(old)])

    def _risen(self, values: Values, changes: Values, *, is_repair: bool = False) -> tuple[Values, list[int]]:
        """The values after some `changes` have risen through the gates, and the variables that this has changed."""
        after = {**values, **changes}
        changed = list(changes)
        before = partial(self._logic.substituted, values=values)
        now = partial(self._logic.substituted, values=after)
        due = {number for variable in changes for number in self._memories_reading.get(variable, ())}
        visited: set[int] = set()
        for passes in itertools.count(1):
            contested: set[int] = set()
            for number in _in_order(due):
                variable, rule = self._memories[number]
                visited.add(number)
                value = rule(before, now)
                if value is not now(variable):
                    after[variable.variable] = value
                    changed.append(variable.variable)
                    due.update(later for later in self._memories_reading.get(variable.variable, ()) if later > number)
                    contested.update(self._rivals.get(variable.variable, ()))
            if not is_repair or not contested or passes > len(visited):
                break
            due = {number for number, memory in enumerate(self._memories) if memory.variable.variable in contested}
        return after, changed

    def _breach_of(self, restriction: Gate) -> Expression:
        logic = self._logic
        inputs = [self._state.failed[name] for name in restriction.inputs]
        if restriction.kind is Kind.MUTEX:
            return logic.at_least(2, inputs)
        pairs = itertools.pairwise(inputs)
        return logic.any_of(logic.all_of([later, logic.negation(earlier)]) for earlier, later in pairs)

    # Dependencies

    def _add_link(self, number: int, link: Link) -> None:
        """Note when a link must get a turn: when its trigger fails, or when a restriction ceases to hold it back."""
        state = self._state
        dependency = link.dependency
        if dependency.probability and dependency.probability.value < 1 and dependency not in self._coins:
            self._coins[dependency] = state.new_variable(f"{dependency.name}_coin", dependency.place, _TAILS)
        _, changed = self._risen({}, {state.forced[link.dependent].variable: self._logic.true})
        breaches = [breach for variable in changed for breach in self._breaches.get(variable, ())]
        if breaches:
            self._restricted.add(link)
        for variable in variables_in([state.failed[link.trigger], *breaches]):
            self._links_reading[variable].append(number)

    def _cascade(self, changes: Values, throws: list[bool]) -> Outcome:
        """Follow a failure while the coins fall as in `throws`. Further ones fall heads, and are added to that list."""
        values, changed = self._risen({}, changes)
        thrown: dict[Gate, bool] = {}
        visited: set[Link] = set()
        due = {number for variable in changed for number in self._links_reading.get(variable, ())}
        sweeps = 0
        while due and sweeps <= len(visited):  # each sweep that does anything makes another dependent fail
            sweeps += 1
            next_due: set[int] = set()
            for number in _in_order(due):
                link = self._state.links[number]
                visited.add(link)
                if link.dependency in self._coins and link.dependency not in thrown:
                    if len(thrown) == len(throws):
                        throws.append(True)
                    thrown[link.dependency] = throws[len(thrown)]
                values, changed = self._after_turn(link, values, thrown.get(link.dependency))
                for other in (other for variable in changed for other in self._links_reading.get(variable, ())):
                    if other != number:
                        (due if other > number else next_due).add(other)
            due = next_due
        if len(visited) > 1:
            self.simultaneous.add(frozenset(visited))

        probability = literal(1.0, self._logic.place)
        for dependency, is_heads in thrown.items():
            assert dependency.probability
            probability = product(
                probability, dependency.probability if is_heads else complement(dependency.probability)
            )
        return Outcome(probability, values)

    def _after_turn(self, link: Link, values: Values, is_heads: bool | None) -> tuple[Values, list[int]]:
        """Let a dependent fail if its trigger has. The coin, if there is one, counts only at its first throw."""
        state = self._state
        logic = self._logic
        fires = logic.substituted(state.failed[link.trigger], values)
        if is_heads is not None:
            coin = self._coins[link.dependency]
            old = logic.substituted(coin, values)
            is_thrown_now = logic.all_of([fires, logic.compared(old, "=", _UNTHROWN)])
            new = logic.choice(is_thrown_now, logic.number(_HEADS if is_heads else _TAILS), old)
            values = {**values, coin.variable: new}
            may_be_left_over = link in self._restricted  # from an earlier throw
            fires = logic.compared(new, "=", _HEADS) if is_heads or may_be_left_over else logic.false

        flag = state.forced[link.dependent]
        still_works = logic.negation(logic.substituted(state.is_worn_out(link.dependent), values))
        is_allowed = self.is_allowed({flag.variable: logic.true}, values)
        was_forced = logic.substituted(flag, values)
        is_forced = logic.any_of([was_forced, logic.all_of([fires, still_works, is_allowed])])
        if is_forced is was_forced:
            return values, []
        return self._risen(values, {flag.variable: is_forced})


def _in_order(due: set[int]) -> Iterable[int]:
    """Take the numbers out of a set from the least on. The caller may add greater ones meanwhile."""
    heap: list[int] = []
    while due or heap:
        for number in due:
            heapq.heappush(heap, number)
        due.clear()
        least = heapq.heappop(heap)
        while heap and heap[0] == least:
            heapq.heappop(heap)
        yield least
