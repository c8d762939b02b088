"""A model's step, compiled in the way that suits its size.

A step is a routine `(trial, random bits, memory)`. It returns the bits of the
rate at which the trial's state is left, self-loops aside: NaN at a fault, and -1 for want of room. If that rate is
positive and finite, it also takes a transition and probes the new state. A fault there makes the first value NaN.

| kind | its cost goes with | for |
| --- | --- | --- |
| fused | all expressions | small models |
| circuit | what reads the variables that changed | models of many parts |
| listing | the enabled commands, and most guards | the rest: large products, or many commands over few variables |
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from bluemoon.compiler.balancing import FAN, nodes_below
from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, call, routine
from bluemoon.compiler.circuit import Circuit
from bluemoon.compiler.following import WORDS, draw, follow, work_out
from bluemoon.compiler.fused import FusedStep
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.outcomes import Outcome, as_number, outcomes_of
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.compiler.tasks import Ladder, Tasks
from bluemoon.model.expressions import Expression, Literal, Type
from bluemoon.support.jit import inlined
from bluemoon.support.randomness import uniform
from bluemoon.support.resources import collection_paused

_SURELY_FUSED, _MOST_FUSED = 700, 3000  # operations. Below, a circuit is never quicker; above, compiling takes too long
_MOST_COMMANDS_PER_VARIABLE = 200  # beyond this, nearly every change touches every command
_FUSED_PER_OUTCOME, _LISTING_PER_ROW = 4, 8  # operations' worth, to add up and choose among the rates
_CIRCUIT_OVERHEAD = 400  # operations' worth, since its steps cannot overlap
_LEAST_RATE = 5e-324  # dividing must not make a transition vanish
# The heads of the memories: the probe's address and where its memory begins, and then what each kind needs.
_PROBE, _PROBE_MEMORY = range(2)
_ROOT, _CHOICES, _CHANGES, _CIRCUIT = range(2, 6)
_SUCCESSORS, _WORDS, _CAPACITY, _DISCRETE, _WITH_LOOPS, _ROWS = range(2, 8)


class Stepper:
    """Compiles the steps of one model, which differ in what they probe.

    `with_loops` counts self-loops as transitions.
    """

    def __init__(self, function: SuccessorFunction, with_loops: bool = False) -> None:
        self._function = function
        self._with_loops = with_loops
        model = function.model
        commands = sum(len(way.commands) for way in model.synchronisations)
        is_dense = commands > _MOST_COMMANDS_PER_VARIABLE * len(model.variables)
        with collection_paused():
            self._outcomes = None if is_dense else outcomes_of(model, with_loops)

    def step(self, probed: Sequence[Expression], valid: Expression, probe: Routine) -> Routine:
        """`probe` is that of the same expressions."""
        function = self._function
        layout = self._function.layout
        discrete = self._function.model.kind == "dtmc"
        listing = _ListingStep(
            successors=function.code,
            probe=probe,
            words=layout.words,
            capacity=function.most_rows,
            discrete=discrete,
            with_loops=self._with_loops,
        )
        if not self._outcomes:
            return listing
        fused = self._straight_operations + sum(bool(node.operands) for node in nodes_below([*probed, valid]))
        if fused > _SURELY_FUSED:
            operations = self._circuit_operations + probe.operations
            if operations < (fused if fused <= _MOST_FUSED else listing.operations):
                changes = change_table(self._outcomes.listed, self._circuit.records[2:], layout)
                return _CircuitStep(self._circuit, changes, probe, operations)
        if fused <= _MOST_FUSED:
            return FusedStep(self._outcomes, probed, valid, layout)
        return listing

    @cached_property
    def _straight_operations(self) -> int:
        assert self._outcomes
        listed, choices = self._outcomes
        nodes = nodes_below([*(outcome.rate for outcome in listed), *varying_changes(listed), choices])
        return sum(bool(node.operands) for node in nodes) + _FUSED_PER_OUTCOME * len(listed)

    @cached_property
    def _tasks(self) -> Tasks:
        assert self._outcomes
        listed, choices = self._outcomes
        with collection_paused():
            kept = [ladder_over([outcome.rate for outcome in listed]), choices]
            return Tasks(kept, [], varying_changes(listed), self._function.layout)

    @cached_property
    def _circuit_operations(self) -> float:
        assert self._outcomes
        changed = [variable for outcome in self._outcomes.listed for variable, _ in outcome.changes]
        return len(changed) / len(self._outcomes.listed) * self._tasks.operations(changed) + _CIRCUIT_OVERHEAD

    @cached_property
    def _circuit(self) -> Circuit:
        return Circuit(self._tasks)


@lru_cache(maxsize=2)
def stepper_of(function: SuccessorFunction, with_loops: bool) -> Stepper:
    """The problems of a plan, and the questions about one model, share the work."""
    return Stepper(function, with_loops)


def ladder_over(rates: Sequence[Expression]) -> Expression:
    """Their sum, from which `draw` can take one."""
    while len(rates) > 1 or not isinstance(rates[0], Ladder):
        groups = (rates[start : start + FAN] for start in range(0, len(rates), FAN))
        rates = [Ladder(group[0].place, Type.DOUBLE, tuple(group)) for group in groups]
    return rates[0]


def varying_changes(outcomes: Sequence[Outcome]) -> list[Expression]:
    return [
        as_number(change) for outcome in outcomes for _, change in outcome.changes if not isinstance(change, Literal)
    ]


def change_table(outcomes: Sequence[Outcome], records: Sequence[int], layout: Layout) -> np.ndarray:
    """Where each outcome's changes begin, and then each change: its word, its shift, and its amount or its task."""
    tasks = iter(records)
    starts = [len(outcomes) + 1]
    changes = list[int]()
    for outcome in outcomes:
        for variable, change in outcome.changes:
            if isinstance(change, Literal):
                amount, task = (int(change.value), 0)
            else:
                amount, task = (0, next(tasks))
            changes += [layout.fields[variable].word, layout.fields[variable].shift, amount, task]
        starts.append(starts[0] + len(changes))
    return np.array(starts + changes, np.int64)


@inlined
def apply_changes(circuit: Pointer, table: Pointer, outcome: int, state: Pointer) -> None:
    entry = table[outcome]
    while entry < table[outcome + 1]:
        amount = int(work_out(circuit, table[entry + 3])) if table[entry + 3] else table[entry + 2]
        state[table[entry]] += amount << table[entry + 1]
        entry += 4


@inlined
def _probe(trial: Pointer, words: int, memory: Pointer) -> None:
    if call(memory[_PROBE], trial, 0, beyond(memory, memory[_PROBE_MEMORY])):
        trial[words] = as_word(np.nan)


@routine
def _step_by_circuit(trial: Pointer, bits: int, memory: Pointer) -> int:
    circuit = beyond(memory, _CIRCUIT)
    follow(circuit, trial)
    total = as_double(circuit[memory[_ROOT]])
    if not 0 < total < np.inf:
        return int(as_word(total))
    outcome = draw(circuit, memory[_ROOT], uniform(np.uint64(bits)))
    apply_changes(circuit, beyond(memory, memory[_CHANGES]), outcome, trial)
    _probe(trial, circuit[WORDS], memory)
    return int(as_word(max(total / as_double(circuit[memory[_CHOICES]]), _LEAST_RATE)))


@dataclass(frozen=True, eq=False)
class _CircuitStep:
    circuit: Circuit
    changes: np.ndarray
    probe: Routine
    operations: float
    remembers = True

    @property
    def address(self) -> int:
        return _step_by_circuit()

    def memory(self) -> np.ndarray:
        circuit = self.circuit.memory()
        root, choices, *_ = self.circuit.slots
        changes = _CIRCUIT + len(circuit)
        head = [self.probe.address, changes + len(self.changes), root, choices, changes]
        return np.concatenate([head, circuit, self.changes, self.probe.memory()])


@routine
def _step_by_listing(trial: Pointer, bits: int, memory: Pointer) -> int:
    words = memory[_WORDS]
    rows = beyond(memory, _ROWS)
    count = call(memory[_SUCCESSORS], trial, rows, memory[_CAPACITY])
    total = 0.0
    moving = 0.0
    for number in range(count):
        row = beyond(rows, number * (words + 2))
        change = memory[_WITH_LOOPS]
        for word in range(words):
            change |= row[word]
        total = total + as_double(row[words])
        moving = moving + as_double(row[words] & -int(change != 0))
        row[words] = as_word(moving)
    if count < 0 or not total < np.inf or not moving:
        return int(as_word(-1.0 if count < 0 else 0.0 * total))
    chosen = 0
    mark = min(as_word(uniform(np.uint64(bits)) * moving), as_word(moving) - 1)
    for number in range(count - 1):
        chosen += int(rows[number * (words + 2) + words] <= mark)  # positive doubles compare as their bits do
    for word in range(words):
        trial[word] ^= rows[chosen * (words + 2) + word]
    _probe(trial, words, memory)
    return int(as_word(max(moving / max(np.rint(total), 1.0), _LEAST_RATE) if memory[_DISCRETE] else moving))


@dataclass(frozen=True, eq=False)
class _ListingStep:
    successors: MachineCode
    probe: Routine
    words: int
    capacity: int
    discrete: bool
    with_loops: bool

    @property
    def address(self) -> int:
        return _step_by_listing()

    @property
    def operations(self) -> float:
        return _LISTING_PER_ROW * self.capacity / 2 + self.probe.operations

    @property
    def remembers(self) -> bool:
        return self.probe.remembers

    def memory(self) -> np.ndarray:
        rows = np.zeros(self.capacity * (self.words + 2), np.int64)
        head = [self.successors.address, self.words, self.capacity, self.discrete, self.with_loops]
        return np.concatenate([[self.probe.address, _ROWS + len(rows)], head, rows, self.probe.memory()])
