"""A circuit: expressions that are kept up to date as the state changes, after Gibson and Bruck (2000).

Its memory holds the last state, every task's value, and the tables that `following.py` goes by. Tasks of one *shape*
share one function, and differ in the parameters that it is given. So a thousand like parts compile as quickly as one,
and the processor learns a single pattern of calls.
"""

import itertools
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bluemoon.compiler.balancing import FAN, own_part
from bluemoon.compiler.emitter import MACHINE_TYPE, Emitter, Value
from bluemoon.compiler.following import (
    BITS,
    BUDGET,
    EVERYTHING,
    OWED,
    RING,
    RING_MASK,
    SEEN,
    SOURCE_WORDS,
    VALUE,
    WORDS,
    ZERO,
)
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.spans import Span, span_of
from bluemoon.compiler.tasks import Ladder, Tasks
from bluemoon.model.expressions import Expression, Literal, Reading, Type, fold
from bluemoon.support.resources import collection_paused


class Circuit:
    """`slots` holds the place of each output's value, and `records` that of its task, by which `work_out` runs it."""

    def __init__(self, tasks: Tasks) -> None:
        with collection_paused():
            builder = _Builder(tasks)
        self._code = MachineCode([*builder.tables, *builder.functions])
        self._image = np.array(builder.image, np.int64)
        self._shapes = len(builder.functions)
        self._callers = np.array(builder.callers, np.int64)
        self.slots = [builder.slots[output] for output in tasks.outputs]
        self.records = [builder.records[output] for output in tasks.outputs]

    def memory(self) -> np.ndarray:
        addresses = np.array([self._code.address_of(f"shape{number}") for number in range(self._shapes)], np.int64)
        memory = self._image.copy()
        memory[self._callers] = addresses[memory[self._callers]]
        return memory


class _Builder:
    """A task's record is its function, its slot and its parameters. A slot is a value, then its flag of a fault."""

    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        layout = tasks.layout
        self.image, self.callers = [0] * (SEEN + 2 * layout.words + 1), list[int]()  # `callers` hold functions
        self.functions = list[str]()
        self.tables = list[str]()
        self.records = dict[Expression, int]()
        self._values: dict[Expression, Value] = {}
        variables = [
            self._append([0, 0, 0, field.shift, field.mask, variable.low, variable.low, 0])
            for variable, field in zip(layout.variables, layout.fields, strict=True)
        ]
        sources = {
            node: variables[node.variable] if isinstance(node, Reading) else self._append([0] * SOURCE_WORDS)
            for node in tasks.schedules
        }
        self._variables = variables
        self.slots = {task: self._slot(task) for task in tasks.inputs}
        for group in self._groups():
            self._compile(group)
        for source, record in sources.items():
            self._schedule(record, tasks.schedules[source], sources)
        self.image[EVERYTHING] = self._append([0] * SOURCE_WORDS)
        self._schedule(self.image[EVERYTHING], [task for task in tasks.inputs if task not in tasks.idle], {})
        owners = [0] * (64 * layout.words)
        for record, field in zip(variables, layout.fields, strict=True):
            first = 64 * field.word + field.shift
            bits = field.mask.bit_length()
            owners[first : first + bits] = [record] * bits
        ring = 1 << (len(variables) + len(sources) + 1).bit_length()
        self.image[WORDS], self.image[BITS] = layout.words, self._append(owners)
        self.image[RING] = self._append([0] * ring)
        self.image[RING_MASK] = ring - 1
        self.image[OWED] = self.image[BUDGET] = (
            self.image[self.image[EVERYTHING] + 1] - self.image[self.image[EVERYTHING]]
        )

    def _append(self, words: Sequence[int]) -> int:
        self.image += words
        return len(self.image) - len(words)

    def _slot(self, task: Expression) -> int:
        """A ladder's running sums end in its value, and its operands' slots follow."""
        if isinstance(task, Ladder):
            return self._append([0] * 2 * FAN) + FAN - 1
        return self._append([0, 0])

    def _schedule(self, record: int, tasks: Sequence[Expression], sources: dict[Expression, int]) -> None:
        self.image[record] = len(self.image)
        self.image += [word for task in tasks for word in (self.records[task], sources.get(task, 0))]
        self.image[record + 1] = len(self.image)

    def _groups(self) -> Iterator[list[tuple[Expression, list[Expression]]]]:
        """The tasks of each shape with their leaves, after all the groups that they read."""
        heights = dict[Expression, int]()
        groups = defaultdict(list)
        for task, inputs in self._tasks.inputs.items():
            heights[task] = 1 + max((heights.get(source, 0) for source in inputs), default=0)
            shape, leaves = self._shape(task)
            groups[heights[task], shape].append((task, leaves))
        return (groups[key] for key in sorted(groups, key=lambda key: key[0]))

    def _shape(self, task: Expression) -> tuple[object, list[Expression]]:
        if isinstance(task, Ladder):
            return "ladder", [*task.operands]
        shape = list[object]()
        leaves = list[Expression]()

        def below(node: Expression) -> Sequence[Expression]:
            if node is task or node not in self._tasks.inputs:
                return node.operands
            return ()

        def combine(node: Expression, operands: list[int]) -> int:
            size = own_part(node.operands[1]) if own_part(node) == "within" else None  # which must be a constant
            shape.append(
                (node.type, own_part(node), size, *operands) if operands else (node.type, isinstance(node, Literal))
            )
            leaves.extend(() if operands else [node])
            return len(shape)

        fold(task, combine, below)
        return tuple(shape), leaves

    def _compile(self, group: list[tuple[Expression, list[Expression]]]) -> None:
        body = Emitter(self._tasks.layout)
        first, leaves = group[0]
        body.tables = self.tables
        columns = [[len(self.functions)] * len(group), [self.slots[task] for task, _ in group]]
        slot = body.word("%memory", body.pure(f"load i64, ptr {body.word('%task', 1)}"))
        if isinstance(first, Ladder):
            changed = self._climb(body, slot)
            for task, operands in group:
                padded = [self.slots[operand] for operand in operands] + [ZERO] * (FAN - len(operands))
                self.image[self.slots[task] + 1 : self.slots[task] + 1 + FAN] = padded
            value = Value("", Type.DOUBLE)
        else:
            for position, leaf in enumerate(leaves):
                self._bind(body, leaf, [others[position] for _, others in group], columns)
            value = body.expression(first)
            changed = _replace(body, slot, body.bits(value))
            if value.fault != "false":
                flag = body.pure(f"zext i1 {value.fault} to i64")
                changed = body.either(changed, _replace(body, body.word(slot, 1), flag))
        result = body.pure(f"zext i1 {changed} to i64")
        lines = "\n".join(body.lines)
        header = f"i64 @shape{len(self.functions)}(ptr %memory, ptr %task, i64 %unused)"
        self.functions.append(f"define {header} nounwind {{\n{lines}\nret i64 {result}\n}}")
        for (task, _), record in zip(group, zip(*columns, strict=True), strict=True):
            self._values[task], self.records[task] = value, self._append(record)
            self.callers.append(self.records[task])

    def _bind(self, body: Emitter, leaf: Expression, like: list[Expression], columns: list[list[int]]) -> None:
        """Let the leaf stand for its likes in all tasks of the group."""
        column = [_bits(x.value) if isinstance(x, Literal) else self._place(x) for x in like]
        if len(set(column)) == 1 and isinstance(leaf, Literal):
            return
        word = str(column[0])
        fault = "false"
        if len(set(column)) > 1:
            word = body.pure(f"load i64, ptr {body.word('%task', len(columns))}")
            columns.append(column)
        if not isinstance(leaf, Literal):
            slot = body.word("%memory", word)
            word = body.pure(f"load i64, ptr {slot}")
            if any(x in self._values and self._values[x].fault != "false" for x in like):
                fault = body.pure(f"icmp ne i64 {body.pure(f'load i64, ptr {body.word(slot, 1)}')}, 0")
        cast = {Type.BOOL: "trunc", Type.DOUBLE: "bitcast"}.get(leaf.type or Type.INT)
        if cast:
            text = body.pure(f"{cast} i64 {word} to {MACHINE_TYPE[leaf.type]}")
        else:
            text = word
        lows, highs = zip(*map(self._span, like), strict=True)
        body.values[leaf] = Value(text, leaf.type, (min(lows), max(highs)), fault)

    def _place(self, node: Expression) -> int:
        if isinstance(node, Reading):
            return self._variables[node.variable] + VALUE
        return self.slots[node]

    def _span(self, leaf: Expression) -> Span:
        if isinstance(leaf, Reading):
            return self._tasks.layout.variables[leaf.variable].low, self._tasks.layout.variables[leaf.variable].high
        if isinstance(leaf, Literal):
            return span_of(leaf, [])
        return self._values[leaf].span

    def _climb(self, body: Emitter, slot: str) -> str:
        places = [body.pure(f"load i64, ptr {body.word(slot, 1 + rung)}") for rung in range(FAN)]
        terms = [body.pure(f"load double, ptr {body.word('%memory', place)}") for place in places]
        sums = itertools.accumulate(terms, lambda a, b: body.pure(f"fadd double {a}, {b}"))
        stores = [
            _replace(body, body.word(slot, rung), body.bits(Value(total, Type.DOUBLE)))
            for rung, total in enumerate(sums, 1 - FAN)
        ]
        return stores[-1]


def _replace(body: Emitter, place: str, word: str) -> str:
    """Store the word, and tell whether it differs from what was there."""
    differs = body.effect(f"icmp ne i64 {body.effect(f'load i64, ptr {place}')}, {word}")
    body.lines.append(f"store i64 {word}, ptr {place}")
    return differs


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0] if isinstance(value, float) else value)
