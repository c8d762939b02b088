"""Several expressions, compiled to be evaluated in one state from inside a kernel.

A *probe* is a routine that writes their values as doubles right after the state's words, and returns 1 on a fault. It
is a fault if one of them is undefined, or if the formula `valid` does not hold. The *hints* are written next. One that
is undefined is no fault, and has some value that the state decides.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bluemoon.compiler.balancing import nodes_below
from bluemoon.compiler.calls import Pointer, as_double, beyond, call, routine
from bluemoon.compiler.circuit import Circuit
from bluemoon.compiler.emitter import Emitter
from bluemoon.compiler.following import WORDS, follow
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.outcomes import as_number
from bluemoon.compiler.routine import Routine, StraightRoutine
from bluemoon.compiler.tasks import Tasks
from bluemoon.model.expressions import Expression, Reading, Type
from bluemoon.support.jit import kernel

_LEAST_FOR_CIRCUIT = 300  # operations. Fewer take no longer than finding out what has changed
_CHANGES_PER_CALL = 2  # variables, as when one successor of a state is looked at after another

# The head of the memory of a probe that has a circuit.
_CHECKED = 0  # how many of the values must be defined, which are all but the hints
_COUNT = 1  # how many values there are
_VALID = 2  # the slot of the formula `valid` in the circuit
_SLOTS = 3  # the slots of the values begin here, and the circuit's own memory follows them


def probe_for(
    expressions: Sequence[Expression], valid: Expression, layout: Layout, hints: Sequence[Expression] = ()
) -> Routine:
    """A probe of the quicker kind: straight code, or a circuit.

    The first expression only steers a method, as the hints do, so a circuit may round it differently.
    """
    nodes = nodes_below([valid, *expressions, *hints])
    if len(nodes) >= _LEAST_FOR_CIRCUIT:
        steering, *exact = map(as_number, expressions)
        rough = [steering, *map(as_number, hints), as_number(valid)]
        tasks = Tasks(kept=exact, rough=rough, on_demand=[], layout=layout)
        read = sorted({node.variable for node in nodes if isinstance(node, Reading)})
        operations = _CHANGES_PER_CALL * tasks.operations(read) + len(hints) + layout.words
        if operations < len(nodes):
            return _CircuitProbe(Circuit(tasks), checked=len(expressions), operations=operations)
    return StraightProbe(expressions, valid, layout, hints)


def write_probe(
    body: Emitter, expressions: Sequence[Expression], valid: Expression, hints: Sequence[Expression] = ()
) -> str:
    """Write straight code that stores the values after the state's words. Returns the flag of a fault."""
    validity = body.expression(valid)
    values = [body.expression(expression) for expression in expressions]
    hint_values = [body.expression(hint) for hint in hints]
    for offset, value in enumerate(values + hint_values, start=body.layout.words):
        body.store("double", body.as_double(value), body.word("%state", offset))
    faults = [value.fault for value in values]
    return body.either(body.negated(validity.text), validity.fault, *faults)


class StraightProbe(StraightRoutine):
    """A probe that works every value out anew in each call."""

    def __init__(
        self, expressions: Sequence[Expression], valid: Expression, layout: Layout, hints: Sequence[Expression] = ()
    ) -> None:
        body = Emitter(layout)
        fault = write_probe(body, expressions, valid, hints)
        function = body.function("i64 @entry(ptr %state, i64 %unused, i64 %idle)", body.to_word(fault, Type.BOOL))
        super().__init__(MachineCode([*body.tables, function]), operations=len(body.values))


@routine
def _probe_by_circuit(state: Pointer, unused: int, memory: Pointer) -> int:
    circuit = beyond(memory, _SLOTS + memory[_COUNT])
    follow(circuit, state)
    values = beyond(state, circuit[WORDS])
    is_faulty = as_double(circuit[memory[_VALID]]) != 1
    for number in range(memory[_COUNT]):
        values[number] = circuit[memory[_SLOTS + number]]
    for number in range(memory[_CHECKED]):
        is_faulty |= np.isnan(as_double(values[number]))
    return int(is_faulty)


@dataclass(frozen=True, eq=False)
class _CircuitProbe:
    """A probe that reads its values off a circuit.

    The circuit's outputs are the `checked` expressions, with the first moved to their end, the hints, and `valid`.
    """

    circuit: Circuit
    checked: int
    operations: float
    remembers = True

    @property
    def address(self) -> int:
        return _probe_by_circuit()

    def memory(self) -> np.ndarray:
        *exact, steering = self.circuit.slots[: self.checked]
        *hints, valid = self.circuit.slots[self.checked :]
        slots = [steering, *exact, *hints]
        head = [self.checked, len(slots), valid]
        return np.concatenate([head, slots, self.circuit.memory()])


@kernel
def _count_faults(address: int, rows: np.ndarray, memory: np.ndarray) -> int:
    faults = 0
    for row in range(len(rows)):
        faults += call(address, rows[row], 0, memory)
    return faults


def run_probe(probe: Routine, rows: np.ndarray) -> bool:
    """Probe each row, which begins with a state and has room for the values. Returns whether all went well."""
    return _count_faults(probe.address, rows, probe.memory()) == 0
