"""A circuit: expressions that are kept up to date as the state changes, after Gibson and Bruck (2000).

Its memory holds the last state, every task's value, and the tables that `following.py` goes by. Tasks of one *shape*
share one function, and differ in the parameters that it is given. So a thousand like parts compile as quickly as one,
and the processor learns a single pattern of calls.
"""

import itertools
import struct
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.balancing import FAN, own_part
from bluemoon.compiler.emitter import Emitter, Value
from bluemoon.compiler.following import (
    BEGIN,
    BUDGET,
    END,
    EVERYTHING,
    OWED,
    OWNERS,
    RING,
    RING_MASK,
    SEEN,
    SLOT,
    SOURCE_WORDS,
    VALUE,
    WORDS,
    ZERO,
)
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.spans import Span, hull, span_of
from bluemoon.compiler.tasks import Ladder, Tasks
from bluemoon.model.expressions import Expression, Literal, Reading, Type, fold
from bluemoon.support.resources import collection_paused


class Circuit:
    """Some tasks, compiled so that kernels can keep their values up to date with `follow`.

    For each output, `slots` holds the place of its value in the memory, and `records` that of its task, by which
    `work_out` runs it.
    """

    def __init__(self, tasks: Tasks) -> None:
        with collection_paused():
            builder = _Builder(tasks)
        self._code = MachineCode([*builder.tables, *builder.functions])
        self._image = np.array(builder.image, np.int64)
        self._shape_count = len(builder.functions)
        self._all_records = np.array(list(builder.records.values()), np.int64)
        self.slots = [builder.slots[output] for output in tasks.outputs]
        self.records = [builder.records[output] for output in tasks.outputs]

    def memory(self) -> np.ndarray:
        """A new memory for one thread, which has followed no state yet."""
        addresses = np.array([self._code.address_of(f"shape{shape}") for shape in range(self._shape_count)], np.int64)
        # Addresses differ between processes, so in the image each record begins with the number of its shape instead.
        shapes = self._image[self._all_records]
        memory = self._image.copy()
        memory[self._all_records] = addresses[shapes]
        return memory


class _Member(NamedTuple):
    """One task of a shape, with the literals, variables and earlier tasks that stand at the shape's leaves."""

    task: Expression
    leaves: Sequence[Expression]


class _Builder:
    """Writes a function for each shape, and lays out the `image` that each memory is a copy of.

    A task's *record* is its function, its slot and its parameters. A *slot* is a value, then its flag of a fault.
    """

    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        self._layout = tasks.layout
        self.functions = list[str]()
        self.tables = list[str]()
        self.records = dict[Expression, int]()
        self._values: dict[Expression, Value] = {}  # what is known of each compiled task's result
        # The head, the last state, and the list of changed words, which is written one word past its end.
        self.image = [0] * (SEEN + 2 * self._layout.words + 1)
        self.image[WORDS] = self._layout.words
        self._variables = [self._add_variable(position) for position in range(len(self._layout.variables))]
        self._sources = {source: self._add_source(source) for source in tasks.schedules}
        self.slots = {task: self._add_slot(task) for task in tasks.inputs}
        for group in self._groups():
            self._compile(group)
        for source, record in self._sources.items():
            self._add_schedule(record, tasks.schedules[source], self._sources)
        self._add_schedule_of_everything()
        self._add_owners()
        self._add_ring()

    # The image

    def _append(self, words: Sequence[int]) -> int:
        """Add the words to the image, and return where they begin."""
        start = len(self.image)
        self.image += words
        return start

    def _add_variable(self, position: int) -> int:
        """Add a variable's record. Its value is its lower bound, since the last state is at first all zeros."""
        low = self._layout.variables[position].low
        field = self._layout.fields[position]
        as_source = [0] * SOURCE_WORDS
        slot = [low, 0]
        return self._append([*as_source, field.shift, field.mask, low, *slot])

    def _add_source(self, source: Expression) -> int:
        if isinstance(source, Reading):
            return self._variables[source.variable]
        return self._append([0] * SOURCE_WORDS)

    def _add_slot(self, task: Expression) -> int:
        """Add room for a task's value. A ladder's running sums end in its value, and its operands' slots follow."""
        if isinstance(task, Ladder):
            first_sum = self._append([0] * (2 * FAN))
            return first_sum + FAN - 1
        return self._append([0, 0])

    def _add_schedule(self, source: int, tasks: Sequence[Expression], sources: dict[Expression, int]) -> None:
        """Add the schedule of the source with this record. Its tasks that are in `sources` pass their changes on."""
        self.image[source + BEGIN] = len(self.image)
        for task in tasks:
            self.image += [self.records[task], sources.get(task, 0)]
        self.image[source + END] = len(self.image)

    def _add_schedule_of_everything(self) -> None:
        """Add a source that runs all tasks in order, and let the first call to `follow` take it."""
        source = self._append([0] * SOURCE_WORDS)
        self._add_schedule(source, self._tasks.active, sources={})
        length = self.image[source + END] - self.image[source + BEGIN]
        self.image[EVERYTHING] = source
        self.image[BUDGET] = length
        self.image[OWED] = length

    def _add_owners(self) -> None:
        """Add the table of the variable that each bit of a state belongs to."""
        owners = [0] * (64 * self._layout.words)
        for record, field in zip(self._variables, self._layout.fields, strict=True):
            first = 64 * field.word + field.shift
            width = field.mask.bit_length()
            owners[first : first + width] = [record] * width
        self.image[OWNERS] = self._append(owners)

    def _add_ring(self) -> None:
        most_queued = len(self._variables) + len(self._sources) + 1
        size = 1 << most_queued.bit_length()
        self.image[RING] = self._append([0] * size)
        self.image[RING_MASK] = size - 1

    # Shapes

    def _groups(self) -> list[list[_Member]]:
        """The tasks, in groups of one shape. Each group comes after all those that it reads."""
        heights = dict[Expression, int]()
        groups_by_height = defaultdict[int, dict[object, list[_Member]]](dict)
        for task, inputs in self._tasks.inputs.items():
            height = 1 + max((heights.get(source, 0) for source in inputs), default=0)
            heights[task] = height
            shape, leaves = self._shape_and_leaves(task)
            groups_by_height[height].setdefault(shape, []).append(_Member(task, leaves))
        return [group for height in sorted(groups_by_height) for group in groups_by_height[height].values()]

    def _shape_and_leaves(self, task: Expression) -> tuple[object, Sequence[Expression]]:
        """A key that is equal for tasks which can share their code, and the leaves in which they may differ."""
        if isinstance(task, Ladder):
            return "ladder", task.operands
        shape = list[object]()
        leaves = list[Expression]()

        def operands_within_task(node: Expression) -> Sequence[Expression]:
            is_other_task = node is not task and node in self._tasks.inputs
            return () if is_other_task else node.operands

        def number_of(node: Expression, operand_numbers: list[int]) -> int:
            if not operand_numbers:
                shape.append((node.type, isinstance(node, Literal)))
                leaves.append(node)
            elif own_part(node) == "within":
                array_size = own_part(node.operands[1])  # which must be a constant in the code
                shape.append((node.type, "within", array_size, *operand_numbers))
            else:
                shape.append((node.type, own_part(node), *operand_numbers))
            return len(shape)

        fold(task, number_of, operands_within_task)
        return tuple(shape), leaves

    # Code

    def _compile(self, group: list[_Member]) -> None:
        """Add the function of one shape, and a record for each of its tasks."""
        shape = len(self.functions)
        records = [[shape, self.slots[member.task]] for member in group]
        body = Emitter(self._layout)
        body.tables = self.tables
        slot = body.word("%memory", body.load("i64", "%task", SLOT))
        if isinstance(group[0].task, Ladder):
            value = Value("", Type.DOUBLE)
            has_changed = _write_ladder(body, slot)
            for member in group:
                self._link_ladder(member.task)
        else:
            value = self._write_expression(body, group, records)
            has_changed = _write_result(body, slot, value)
        header = f"i64 @shape{shape}(ptr %memory, ptr %task, i64 %unused)"
        self.functions.append(body.function(header, body.to_word(has_changed, Type.BOOL)))
        for member, record in zip(group, records, strict=True):
            self._values[member.task] = value
            self.records[member.task] = self._append(record)

    def _link_ladder(self, ladder: Expression) -> None:
        """List the slots of a ladder's operands after its own."""
        slots = [self.slots[operand] for operand in ladder.operands]
        slots += [ZERO] * (FAN - len(slots))
        first = self.slots[ladder] + 1
        self.image[first : first + FAN] = slots

    def _write_expression(self, body: Emitter, group: list[_Member], records: list[list[int]]) -> Value:
        """Write the first task's expression so that it serves the whole group. The `records` gain its parameters."""
        first = group[0]
        for position, leaf in enumerate(first.leaves):
            likes = [member.leaves[position] for member in group]
            words = [self._word_for(like) for like in likes]
            if len(set(words)) > 1:
                word = _write_parameter(body, words, records)
            elif isinstance(leaf, Literal):
                continue  # the same number in all tasks is written like any literal
            else:
                word = str(words[0])
            body.values[leaf] = self._write_leaf(body, likes, word)
        return body.expression(first.task)

    def _word_for(self, leaf: Expression) -> int:
        """What a task must know of a leaf: the bits of a literal, or the slot of a variable or of another task."""
        if isinstance(leaf, Literal):
            return _bits_of(leaf.value)
        if isinstance(leaf, Reading):
            return self._variables[leaf.variable] + VALUE
        return self.slots[leaf]

    def _write_leaf(self, body: Emitter, likes: Sequence[Expression], word: str) -> Value:
        """The value that stands for one leaf in all tasks of a group, given the operand with its `_word_for`."""
        leaf = likes[0]
        span = hull([self._span(like) for like in likes])
        if isinstance(leaf, Literal):
            return Value(body.from_word(word, leaf.type), leaf.type, span)
        bits = body.load("i64", "%memory", word)
        fault = "false"
        if any(like in self._values and self._values[like].may_fail for like in likes):
            slot = body.word("%memory", word)
            fault_word = body.load("i64", slot, 1)
            fault = body.pure(f"icmp ne i64 {fault_word}, 0")
        return Value(body.from_word(bits, leaf.type), leaf.type, span, fault)

    def _span(self, leaf: Expression) -> Span:
        if isinstance(leaf, Reading):
            return self._layout.variables[leaf.variable].bounds
        if isinstance(leaf, Literal):
            return span_of(leaf, [])
        return self._values[leaf].span


def _write_parameter(body: Emitter, words: Sequence[int], records: list[list[int]]) -> str:
    """Add to each task's record its own word, and load that of the task which is being run."""
    offset = len(records[0])
    for record, word in zip(records, words, strict=True):
        record.append(word)
    return body.load("i64", "%task", offset)


def _write_ladder(body: Emitter, slot: str) -> str:
    """Store the running sums of a ladder's operands. Returns the flag that their total has changed."""
    operand_slots = [body.load("i64", slot, 1 + rung) for rung in range(FAN)]
    terms = [body.load("double", "%memory", operand_slot) for operand_slot in operand_slots]
    running_sums = itertools.accumulate(terms, body.add_doubles)
    changes = []
    for offset, running_sum in enumerate(running_sums, start=1 - FAN):
        pointer = body.word(slot, offset)
        changes.append(_overwrite(body, pointer, body.to_word(running_sum, Type.DOUBLE)))
    return changes[-1]


def _write_result(body: Emitter, slot: str, value: Value) -> str:
    """Store a value and its flag of a fault in the slot. Returns the flag that either has changed."""
    has_value_changed = _overwrite(body, slot, body.to_word(value.text, value.type))
    if not value.may_fail:
        return has_value_changed
    fault_word = body.to_word(value.fault, Type.BOOL)
    has_fault_changed = _overwrite(body, body.word(slot, 1), fault_word)
    return body.either(has_value_changed, has_fault_changed)


def _overwrite(body: Emitter, pointer: str, word: str) -> str:
    """Store the word. Returns the flag that it differs from what was there."""
    old_word = body.effect(f"load i64, ptr {pointer}")
    differs = body.effect(f"icmp ne i64 {old_word}, {word}")
    body.store("i64", word, pointer)
    return differs


def _bits_of(value: float) -> int:
    """A bool, an int or a double as the word that a memory holds for it."""
    if isinstance(value, float):
        (bits,) = struct.unpack("q", struct.pack("d", value))
        return int(bits)
    return int(value)
