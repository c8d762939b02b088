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
    """A variable with the rule for its next value.

    The rule gets two functions, which evaluate a formula `before` the change and `now`.
    """

    variable: Reading
    rule: Callable[[_Evaluation, _Evaluation], Expression]


class Cascades:
    """Works out how failures and repairs propagate through one tree.

    As it does, `simultaneous` collects the sets of links that one failure may set off.
    """

    def __init__(self, state: TreeState) -> None:
        self._state = state
        self._logic = state.logic
        structure = state.structure
        self.simultaneous: set[frozenset[Link]] = set()

        self._memories: list[_Memory] = []  # each after those below it
        self._memories_reading = defaultdict[int, list[int]](list)  # their numbers, for each variable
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
        self._links_reading = defaultdict[int, list[int]](list)  # their numbers, for each variable
        self._restricted: set[Link] = set()  # those that a restriction may hold back
        for number, link in enumerate(state.links):
            self._add_link(number, link)

    def is_allowed(self, changes: Values, values: Values | None = None) -> Expression:
        """The condition that no restriction forbids these `changes`, after the `values` so far."""
        logic = self._logic
        if not self._breaches:
            return logic.true
        after, changed = self._risen(values or {}, changes)
        is_breached = logic.any_of(logic.substituted(breach, after) for breach in self._breaches_reading(changed))
        return logic.negation(is_breached)

    def after_repair(self, changes: Values) -> Values:
        """The values after the `changes` of a repair.

        No dependency has repair below it, but a spare that one gate gives up may be taken by another.
        """
        after, _ = self._risen({}, changes, is_repair=True)
        return after

    def after_failure(self, changes: Values) -> list[Outcome]:
        """What may follow the `changes` of a failure: an outcome for each way in which the coins can fall."""
        outcomes: list[Outcome] = []
        untried: list[list[bool]] = [[]]
        while untried:
            throws = untried.pop()
            foreseen = len(throws)
            outcomes.append(self._cascade(changes, throws))
            # The cascade has added heads for each further coin that it met, which could also have fallen tails.
            for position in range(foreseen, len(throws)):
                untried.append([*throws[:position], False])
            if len(outcomes) > _MOST_OUTCOMES:
                message = f"the probabilistic dependencies give this failure over {_MOST_OUTCOMES:,} outcomes"
                raise LimitError(message, self._logic.place)
        return outcomes

    # Gates with a memory

    def _add_gate(self, gate: Gate) -> None:
        """Add the memory of a gate, with the rule of its kind."""
        state = self._state
        variable = state.memory[gate.name]
        rules = {Kind.SPARE: self._claimed, Kind.PAND: self._counted, Kind.POR: self._came_first}
        if gate.kind is Kind.SPARE:
            for rival in state.structure.rivals_of(gate):
                self._rivals[variable.variable].add(state.memory[rival.name].variable)
        memory = _Memory(variable, rule=partial(rules[gate.kind], gate))
        self._add_memory(memory, [state.failed[name] for name in gate.inputs])

    def _add_memory(self, memory: _Memory, inputs: Iterable[Expression]) -> None:
        for variable in variables_in(inputs):
            self._memories_reading[variable].append(len(self._memories))
        self._memories.append(memory)

    def _claimed(self, gate: Gate, before: _Evaluation, now: _Evaluation) -> Expression:
        """The rule of a spare gate: the position of the leftmost input that works and is free."""
        logic = self._logic
        position = logic.number(len(gate.inputs))
        for earlier, name in reversed(list(enumerate(gate.inputs))):
            is_lost = now(self._state.is_lost_to(gate, name))
            position = logic.choice(is_lost, position, logic.number(earlier))
        return position

    def _counted(self, gate: Gate, before: _Evaluation, now: _Evaluation) -> Expression:
        """The rule of a pand: how many inputs have failed in order."""
        logic = self._logic
        structure = self._state.structure
        inputs = [self._state.failed[name] for name in gate.inputs]
        old = before(self._state.memory[gate.name])
        count = old
        has_repair = not structure.repaired.isdisjoint(structure.below(gate.inputs))
        if has_repair:
            count = self._cut_back(count, [now(formula) for formula in inputs])
        for position, formula in enumerate(inputs):
            counted = old if gate.is_exclusive else count  # an exclusive gate takes no two failures at once
            is_next = logic.compared(counted, "=", position)
            advances = logic.all_of([self._has_just_failed(formula, before, now), is_next])
            count = logic.choice(advances, logic.number(position + 1), count)
        return count

    def _cut_back(self, count: Expression, inputs: list[Expression]) -> Expression:
        """The count, but no more than the position of the first input that works."""
        logic = self._logic
        result = count
        for position, has_failed in reversed(list(enumerate(inputs))):
            is_beyond = logic.compared(count, ">", position) if position else logic.true
            capped = logic.choice(is_beyond, logic.number(position), count)
            result = logic.choice(has_failed, result, capped)
        return result

    def _came_first(self, gate: Gate, before: _Evaluation, now: _Evaluation) -> Expression:
        """The rule of a por: whether its first input has failed before any other."""
        logic = self._logic
        first, *others = (self._state.failed[name] for name in gate.inputs)
        evaluated = now if gate.is_exclusive else before  # to an exclusive gate, a tie is too late
        is_late = logic.any_of(evaluated(other) for other in others)
        is_in_time = logic.all_of([self._has_just_failed(first, before, now), logic.negation(is_late)])
        return logic.any_of([before(self._state.memory[gate.name]), is_in_time])

    def _woken(self, flag: Reading, condition: Expression, before: _Evaluation, now: _Evaluation) -> Expression:
        """The rule of a module's flag: it stays set once the condition has held."""
        return self._logic.any_of([before(flag), now(condition)])

    def _has_just_failed(self, formula: Expression, before: _Evaluation, now: _Evaluation) -> Expression:
        old = before(formula)
        new = now(formula)
        if new is old:
            return self._logic.false
        return self._logic.all_of([new, self._logic.negation(old)])

    def _risen(self, values: Values, changes: Values, *, is_repair: bool = False) -> tuple[Values, list[int]]:
        """The values after some `changes` have risen through the gates, and the variables that this has changed."""
        after = {**values, **changes}
        changed = list(changes)
        before = partial(self._logic.substituted, values=values)
        now = partial(self._logic.substituted, values=after)  # which sees what is added to `after` below
        due = _readers_of(changes, self._memories_reading)
        visited: set[int] = set()
        for passes in itertools.count(1):
            contested: set[int] = set()
            for number in _in_order(due):
                reading, rule = self._memories[number]
                visited.add(number)
                value = rule(before, now)
                if value is now(reading):
                    continue
                variable = reading.variable
                after[variable] = value
                changed.append(variable)
                readers = self._memories_reading.get(variable, ())
                due.update(reader for reader in readers if reader > number)
                contested.update(self._rivals.get(variable, ()))
            # Only a repair frees a spare, which a rival may then claim although it has had its turn.
            may_free_spare = is_repair and bool(contested)
            if not may_free_spare or passes > len(visited):
                break
            due = {number for number, memory in enumerate(self._memories) if memory.variable.variable in contested}
        return after, changed

    # Restrictions

    def _breach_of(self, restriction: Gate) -> Expression:
        """The condition that a mutex has two failed inputs, or that those of a seq have failed out of order."""
        logic = self._logic
        inputs = [self._state.failed[name] for name in restriction.inputs]
        if restriction.kind is Kind.MUTEX:
            return logic.at_least(2, inputs)
        pairs = itertools.pairwise(inputs)
        return logic.any_of(logic.all_of([later, logic.negation(earlier)]) for earlier, later in pairs)

    def _breaches_reading(self, variables: Iterable[int]) -> list[Expression]:
        """The breaches that a change of these variables could bring about, each once."""
        breaches: list[Expression] = []
        for variable in variables:
            breaches += self._breaches.get(variable, ())
        return list(dict.fromkeys(breaches))

    # Dependencies

    def _add_link(self, number: int, link: Link) -> None:
        """Note when a link must get a turn: when its trigger fails, or when a restriction ceases to hold it back."""
        state = self._state
        dependency = link.dependency
        needs_coin = dependency.probability is not None and dependency.probability.value < 1
        if needs_coin and dependency not in self._coins:
            self._coins[dependency] = state.new_variable(f"{dependency.name}_coin", dependency.place, high=_TAILS)
        flag = state.forced[link.dependent]
        _, changed = self._risen({}, {flag.variable: self._logic.true})
        breaches = self._breaches_reading(changed)
        if breaches:
            self._restricted.add(link)
        for variable in variables_in([state.failed[link.trigger], *breaches]):
            self._links_reading[variable].append(number)

    def _cascade(self, changes: Values, throws: list[bool]) -> Outcome:
        """Follow a failure while the coins fall as in `throws`. Further ones fall heads, and are added to that list."""
        values, changed = self._risen({}, changes)
        thrown: dict[Gate, bool] = {}
        visited: set[Link] = set()
        due = _readers_of(changed, self._links_reading)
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
                for other in _readers_of(changed, self._links_reading):
                    if other > number:
                        due.add(other)
                    elif other < number:
                        next_due.add(other)
            due = next_due
        if len(visited) > 1:
            self.simultaneous.add(frozenset(visited))
        return Outcome(self._probability_of(thrown), values)

    def _probability_of(self, thrown: Mapping[Gate, bool]) -> Literal:
        """The probability that the coins of these dependencies fall so, where true is heads."""
        probability = literal(1.0, self._logic.place)
        for dependency, is_heads in thrown.items():
            assert dependency.probability
            chance = dependency.probability if is_heads else complement(dependency.probability)
            probability = product(probability, chance)
        return probability

    def _after_turn(self, link: Link, values: Values, is_heads: bool | None) -> tuple[Values, list[int]]:
        """Let a dependent fail if its trigger has. Return the new values, and the variables that this has changed.

        `is_heads` is None for a dependency without a coin. A coin counts only at its first throw.
        """
        state = self._state
        logic = self._logic
        fires = logic.substituted(state.failed[link.trigger], values)
        if is_heads is not None:
            coin = self._coins[link.dependency]
            old = logic.substituted(coin, values)
            is_thrown_now = logic.all_of([fires, logic.compared(old, "=", _UNTHROWN)])
            side = _HEADS if is_heads else _TAILS
            new = logic.choice(is_thrown_now, logic.number(side), old)
            values = {**values, coin.variable: new}
            may_be_left_over = link in self._restricted  # from an earlier throw
            if is_heads or may_be_left_over:
                fires = logic.compared(new, "=", _HEADS)
            else:
                fires = logic.false

        flag = state.forced[link.dependent]
        still_works = logic.negation(logic.substituted(state.is_worn_out(link.dependent), values))
        is_allowed = self.is_allowed({flag.variable: logic.true}, values)
        was_forced = logic.substituted(flag, values)
        fails_now = logic.all_of([fires, still_works, is_allowed])
        is_forced = logic.any_of([was_forced, fails_now])
        if is_forced is was_forced:
            return values, []
        return self._risen(values, {flag.variable: is_forced})


def _readers_of(variables: Iterable[int], readers_by_variable: Mapping[int, list[int]]) -> set[int]:
    """The numbers of the memories, or of the links, that read any of these variables."""
    readers: set[int] = set()
    for variable in variables:
        readers.update(readers_by_variable.get(variable, ()))
    return readers


def _in_order(due: set[int]) -> Iterable[int]:
    """Take the numbers out of a set from the least on. The caller may add greater ones meanwhile."""
    heap: list[int] = []
    while due or heap:
        for number in due:
            heapq.heappush(heap, number)
        due.clear()
        least = heapq.heappop(heap)
        while heap and heap[0] == least:  # it was added more than once
            heapq.heappop(heap)
        yield least
