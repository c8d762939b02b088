"""A model's step, compiled in the way that suits its size.

A *step* is a routine `(trial, random bits, memory)`. It returns the bits of the exit rate of the trial's state,
self-loops aside: NaN at a fault, and -1 for want of room. If that rate is positive and finite, it also takes a
transition and probes the new state. A fault there makes the first value NaN.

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

from bluemoon.compiler.balancing import FAN, groups_of, nodes_below
from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, call, routine
from bluemoon.compiler.circuit import Circuit
from bluemoon.compiler.faults import LEAST_WEIGHT
from bluemoon.compiler.following import WORDS, draw, follow, work_out
from bluemoon.compiler.fused import FusedStep
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.outcomes import Outcome, Outcomes, as_number, outcomes_of
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.compiler.tasks import Ladder, Tasks
from bluemoon.model.expressions import Expression, Literal, Type
from bluemoon.support.jit import inlined
from bluemoon.support.randomness import uniform
from bluemoon.support.resources import collection_paused

_SURELY_FUSED = 700  # operations, below which a circuit is never quicker
_MOST_FUSED = 3000  # operations, above which compiling takes too long
_MOST_COMMANDS_PER_VARIABLE = 200  # beyond this, nearly every change touches every command
_FUSED_PER_OUTCOME = 4  # operations' worth, to add up and choose among the rates
_LISTING_PER_ROW = 8  # operations' worth for the same, on a row that is written and read back
_CIRCUIT_OVERHEAD = 400  # operations' worth, since its steps cannot overlap

# The memory of a step by circuit or by listing begins with these words.
_PROBE = 0  # the address of the probe
_PROBE_MEMORY = 1  # where the probe's memory begins
# That of a step by circuit goes on with these.
_TOTAL_RATE = 2  # the circuit's slot for the ladder over all rates
_CHOICES = 3  # its slot for the number of choices
_CHANGES = 4  # where the table of changes begins
_CIRCUIT = 5  # the circuit's memory begins here
# That of a step by listing goes on with these.
_SUCCESSORS = 2  # the address of the successor function
_WORDS = 3  # the number of words in a state
_CAPACITY = 4  # the number of rows that there is room for
_DISCRETE = 5  # whether the model is a DTMC
_WITH_LOOPS = 6  # whether self-loops count as transitions
_ROWS = 7  # the rows begin here


class Stepper:
    """Compiles the steps of one model, which differ in what they probe.

    `with_loops` counts self-loops as transitions.
    """

    def __init__(self, function: SuccessorFunction, with_loops: bool = False) -> None:
        self._function = function
        self._with_loops = with_loops
        self._written_out = _write_out(function, with_loops=with_loops)

    def step(self, probed: Sequence[Expression], valid: Expression, probe: Routine) -> Routine:
        """The quickest kind of step that probes these expressions. `probe` must be a probe of the same ones."""
        layout = self._function.layout
        listing = _ListingStep(
            successors=self._function.code,
            probe=probe,
            words=layout.words,
            capacity=self._function.most_rows,
            discrete=self._function.model.kind == "dtmc",
            with_loops=self._with_loops,
        )
        written_out = self._written_out
        if not written_out:
            return listing
        fused_operations = written_out.fused_operations + _operations_in([*probed, valid])
        can_fuse = fused_operations <= _MOST_FUSED
        if fused_operations > _SURELY_FUSED:
            rival_operations = fused_operations if can_fuse else listing.operations
            circuit_operations = written_out.circuit_operations + probe.operations
            if circuit_operations < rival_operations:
                return _CircuitStep(
                    circuit=written_out.circuit,
                    changes=written_out.changes,
                    probe=probe,
                    operations=circuit_operations,
                )
        if can_fuse:
            return FusedStep(written_out.outcomes, probed, valid, layout)
        return listing


@lru_cache(maxsize=2)
def stepper_of(function: SuccessorFunction, with_loops: bool) -> Stepper:
    """A cached stepper, so that the problems of a plan, and the questions about one model, share the work."""
    return Stepper(function, with_loops=with_loops)


@dataclass(frozen=True, eq=False)
class _WrittenOut:
    """All outcomes of a model, and what its steps need of them whatever they probe. Each is made on first use."""

    outcomes: Outcomes
    layout: Layout

    @cached_property
    def fused_operations(self) -> int:
        """The work of a fused step, without its probe."""
        listed, choices = self.outcomes
        rates = [outcome.rate for outcome in listed]
        return _operations_in([*rates, *varying_changes(listed), choices]) + _FUSED_PER_OUTCOME * len(listed)

    @cached_property
    def circuit_operations(self) -> float:
        """The mean work of a step by circuit, without its probe, if all outcomes are equally likely."""
        listed = self.outcomes.listed
        changed = [change.variable for outcome in listed for change in outcome.changes]
        changes_per_step = len(changed) / len(listed)
        return changes_per_step * self._tasks.operations(changed) + _CIRCUIT_OVERHEAD

    @cached_property
    def circuit(self) -> Circuit:
        """Its outputs are the ladder over all rates, the number of choices, and then the changes that vary."""
        return Circuit(self._tasks)

    @cached_property
    def changes(self) -> np.ndarray:
        _total_rate, _choices, *records_of_changes = self.circuit.records
        return change_table(self.outcomes.listed, records_of_changes, self.layout)

    @cached_property
    def _tasks(self) -> Tasks:
        listed, choices = self.outcomes
        with collection_paused():
            total_rate = ladder_over([outcome.rate for outcome in listed])
            return Tasks(kept=[total_rate, choices], rough=[], on_demand=varying_changes(listed), layout=self.layout)


def _write_out(function: SuccessorFunction, *, with_loops: bool) -> _WrittenOut | None:
    """The model's outcomes, or None if only a step by listing suits it."""
    model = function.model
    commands = sum(len(way.commands) for way in model.synchronisations)
    if commands > _MOST_COMMANDS_PER_VARIABLE * len(model.variables):
        return None
    with collection_paused():
        outcomes = outcomes_of(model, with_loops=with_loops)
    if not outcomes:
        return None
    return _WrittenOut(outcomes, function.layout)


def _operations_in(expressions: Sequence[Expression]) -> int:
    """The number of distinct nodes that are no leaves."""
    return sum(1 for node in nodes_below(expressions) if node.operands)


def ladder_over(rates: Sequence[Expression]) -> Expression:
    """The sum of the rates as a tree of ladders, from which `draw` can take one."""
    layer = rates
    while len(layer) > 1 or not isinstance(layer[0], Ladder):
        layer = [Ladder(group[0].place, Type.DOUBLE, tuple(group)) for group in groups_of(FAN, layer)]
    return layer[0]


def varying_changes(outcomes: Sequence[Outcome]) -> list[Expression]:
    """The amounts of those changes that depend on the state, as doubles and in order."""
    amounts = [change.amount for outcome in outcomes for change in outcome.changes]
    return [as_number(amount) for amount in amounts if not isinstance(amount, Literal)]


def change_table(outcomes: Sequence[Outcome], records: Sequence[int], layout: Layout) -> np.ndarray:
    """The outcomes' changes as the table that `apply_changes` reads. `records` are those of the `varying_changes`.

    The table first says where each outcome's changes begin, and where the last one's end. Each change then has four
    words: the word and the shift of its variable, its amount if that is fixed, and else the record of its task.
    """
    unused_records = iter(records)
    head_size = len(outcomes) + 1
    starts = [head_size]
    entries = list[int]()
    for outcome in outcomes:
        for variable, amount in outcome.changes:
            field = layout.fields[variable]
            if isinstance(amount, Literal):
                entries += [field.word, field.shift, int(amount.value), 0]
            else:
                entries += [field.word, field.shift, 0, next(unused_records)]
        starts.append(head_size + len(entries))
    return np.array(starts + entries, np.int64)


@inlined
def apply_changes(circuit: Pointer, table: Pointer, outcome: int, state: Pointer) -> None:
    """Add an outcome's changes to the state. Those that vary are as in the state that the circuit last followed."""
    entry = table[outcome]
    while entry < table[outcome + 1]:
        task = table[entry + 3]
        if task:
            amount = int(work_out(circuit, task))
        else:
            amount = table[entry + 2]
        word = table[entry]
        shift = table[entry + 1]
        state[word] += amount << shift
        entry += 4


@inlined
def _probe(trial: Pointer, words: int, memory: Pointer) -> None:
    """Write the probed values after the trial's state. At a fault, the first of them becomes NaN."""
    is_faulty = call(memory[_PROBE], trial, 0, beyond(memory, memory[_PROBE_MEMORY]))
    if is_faulty:
        trial[words] = as_word(np.nan)


@routine
def _step_by_circuit(trial: Pointer, bits: int, memory: Pointer) -> int:
    circuit = beyond(memory, _CIRCUIT)
    follow(circuit, trial)
    total = as_double(circuit[memory[_TOTAL_RATE]])
    if not 0 < total < np.inf:
        return int(as_word(total))
    outcome = draw(circuit, memory[_TOTAL_RATE], uniform(np.uint64(bits)))
    apply_changes(circuit, beyond(memory, memory[_CHANGES]), outcome, trial)
    _probe(trial, circuit[WORDS], memory)
    choices = as_double(circuit[memory[_CHOICES]])
    exit_rate = max(total / choices, LEAST_WEIGHT)
    return int(as_word(exit_rate))


@dataclass(frozen=True, eq=False)
class _CircuitStep:
    """A step that works out only the rates which read a variable that differs from the last call."""

    circuit: Circuit
    changes: np.ndarray
    probe: Routine
    operations: float
    remembers = True

    @property
    def address(self) -> int:
        return _step_by_circuit()

    def memory(self) -> np.ndarray:
        circuit_memory = self.circuit.memory()
        total_rate_slot, choices_slot, *_ = self.circuit.slots
        head = np.zeros(_CIRCUIT, np.int64)
        head[_PROBE] = self.probe.address
        head[_TOTAL_RATE] = total_rate_slot
        head[_CHOICES] = choices_slot
        head[_CHANGES] = len(head) + len(circuit_memory)
        head[_PROBE_MEMORY] = head[_CHANGES] + len(self.changes)
        return np.concatenate([head, circuit_memory, self.changes, self.probe.memory()])


@inlined
def _accumulate_weights(rows: Pointer, count: int, words: int, with_loops: int) -> tuple[float, float]:
    """Replace each row's weight by the running sum over the rows that count as moves.

    Returns the sum of all weights, and that of the moves.
    """
    total = 0.0
    moving = 0.0
    for number in range(count):
        row = beyond(rows, number * (words + 2))
        flipped_bits = with_loops
        for word in range(words):
            flipped_bits |= row[word]
        if_moving = -int(flipped_bits != 0)  # a mask of all bits or none, which spares a branch
        total += as_double(row[words])
        moving += as_double(row[words] & if_moving)
        row[words] = as_word(moving)
    return total, moving


@routine
def _step_by_listing(trial: Pointer, bits: int, memory: Pointer) -> int:
    words = memory[_WORDS]
    width = words + 2
    rows = beyond(memory, _ROWS)
    count = call(memory[_SUCCESSORS], trial, rows, memory[_CAPACITY])
    if count < 0:  # for want of room
        return int(as_word(-1.0))
    total, moving = _accumulate_weights(rows, count, words, memory[_WITH_LOOPS])
    if not total < np.inf or moving == 0:
        return int(as_word(0.0 * total))  # which is NaN unless the total is finite

    # Positive doubles compare as their bits do. Rounding must not carry the mark to the end, past the last row.
    mark = uniform(np.uint64(bits)) * moving
    mark_bits = min(as_word(mark), as_word(moving) - 1)
    chosen = 0
    for number in range(count - 1):
        chosen += int(rows[number * width + words] <= mark_bits)
    for word in range(words):
        trial[word] ^= rows[chosen * width + word]
    _probe(trial, words, memory)

    if memory[_DISCRETE]:
        choices = max(np.rint(total), 1.0)  # each choice adds 1 to the total
        return int(as_word(max(moving / choices, LEAST_WEIGHT)))
    return int(as_word(moving))


@dataclass(frozen=True, eq=False)
class _ListingStep:
    """A step that lets the successor function list all transitions, in up to `capacity` rows, and draws one."""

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
        rows = self.capacity / 2  # the capacity is about twice what the commands can write
        return _LISTING_PER_ROW * rows + self.probe.operations

    @property
    def remembers(self) -> bool:
        return self.probe.remembers

    def memory(self) -> np.ndarray:
        rows = np.zeros(self.capacity * (self.words + 2), np.int64)
        head = np.zeros(_ROWS, np.int64)
        head[_PROBE] = self.probe.address
        head[_PROBE_MEMORY] = len(head) + len(rows)
        head[_SUCCESSORS] = self.successors.address
        head[_WORDS] = self.words
        head[_CAPACITY] = self.capacity
        head[_DISCRETE] = self.discrete
        head[_WITH_LOOPS] = self.with_loops
        return np.concatenate([head, rows, self.probe.memory()])
