"""Several expressions, compiled to be evaluated in one state from inside a kernel.

A probe is a routine that writes their values as doubles right after the state's words, and returns 1 on a fault. The
*hints* are written next. One that is undefined is no fault, and has some value that the state decides.
"""

from collections.abc import Sequence

import numpy as np

from bluemoon.compiler.balancing import nodes_below
from bluemoon.compiler.calls import Pointer, as_double, beyond, call, routine
from bluemoon.compiler.circuit import Circuit
from bluemoon.compiler.emitter import Emitter
from bluemoon.compiler.following import WORDS, follow
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.outcomes import as_number
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.tasks import Tasks
from bluemoon.model.expressions import Expression, Reading
from bluemoon.support.jit import kernel

_LEAST_FOR_CIRCUIT = 300  # operations. Fewer take no longer than finding out what has changed
_CHANGES_PER_CALL = 2  # variables, as when one successor of a state is looked at after another
_CHECKED, _COUNT, _SLOTS = range(3)  # the head of the memory, where the slot of `valid` comes first


def probe_for(
    expressions: Sequence[Expression], valid: Expression, layout: Layout, hints: Sequence[Expression] = ()
) -> Routine:
    """The quicker kind. The first expression only steers a method, as the hints do."""
    nodes = nodes_below([valid, *expressions, *hints])
    if len(nodes) >= _LEAST_FOR_CIRCUIT:
        first, *others = map(as_number, expressions)
        tasks = Tasks(others, [first, *map(as_number, [*hints, valid])], [], layout)
        read = sorted({node.variable for node in nodes if isinstance(node, Reading)})
        operations = _CHANGES_PER_CALL * tasks.operations(read) + len(hints) + layout.words
        if operations < len(nodes):
            return _CircuitProbe(Circuit(tasks), len(expressions), operations)
    return StraightProbe(expressions, valid, layout, hints)


def write_probe(
    body: Emitter, expressions: Sequence[Expression], valid: Expression, hints: Sequence[Expression] = ()
) -> str:
    """Returns the flag of a fault."""
    validity, *values = (body.expression(expression) for expression in (valid, *expressions))
    for position, value in enumerate([*values, *map(body.expression, hints)], body.layout.words):
        body.lines.append(f"store double {body.as_double(value)}, ptr {body.word('%state', position)}")
    return body.either(body.negated(validity.text), validity.fault, *(value.fault for value in values))


class StraightProbe:
    """It works everything out anew, and needs no memory."""

    remembers = False

    def __init__(
        self, expressions: Sequence[Expression], valid: Expression, layout: Layout, hints: Sequence[Expression] = ()
    ) -> None:
        body = Emitter(layout)
        result = body.pure(f"zext i1 {write_probe(body, expressions, valid, hints)} to i64")
        lines = "\n".join(body.lines)
        header = "i64 @entry(ptr %state, i64 %unused, i64 %idle)"
        self._code = MachineCode([*body.tables, f"define {header} nounwind {{\n{lines}\nret i64 {result}\n}}"])
        self.operations = len(body.values)

    @property
    def address(self) -> int:
        return self._code.address

    def memory(self) -> np.ndarray:
        return np.zeros(1, np.int64)


@routine
def _read_off(state: Pointer, unused: int, memory: Pointer) -> int:
    circuit = beyond(memory, _SLOTS + 1 + memory[_COUNT])
    follow(circuit, state)
    values = beyond(state, circuit[WORDS])
    fault = as_double(circuit[memory[_SLOTS]]) != 1
    for number in range(memory[_COUNT]):
        values[number] = circuit[memory[_SLOTS + 1 + number]]
    for number in range(memory[_CHECKED]):
        fault |= np.isnan(as_double(values[number]))
    return int(fault)


class _CircuitProbe:
    remembers = True

    def __init__(self, circuit: Circuit, checked: int, operations: float) -> None:
        self._circuit = circuit
        self._checked = checked
        self.operations = operations

    @property
    def address(self) -> int:
        return _read_off()

    def memory(self) -> np.ndarray:
        *others, valid = self._circuit.slots
        count = self._checked - 1
        slots = [valid, others[count], *others[:count], *others[count + 1 :]]
        return np.concatenate([[self._checked, len(others)], slots, self._circuit.memory()])


@kernel
def _run(address: int, rows: np.ndarray, memory: np.ndarray) -> int:
    faults = 0
    for row in range(len(rows)):
        faults += call(address, rows[row], 0, memory)
    return faults


def run_probe(probe: Routine, rows: np.ndarray) -> bool:
    """Each row begins with a state, and has room for the values. Returns whether all went well."""
    return not _run(probe.address, rows, probe.memory())
