"""Several expressions, compiled to be evaluated in one state from inside a kernel."""

from collections.abc import Sequence

import numpy as np

from bluemoon.compiler.calls import call
from bluemoon.compiler.emitter import Emitter
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.jit import kernel
from bluemoon.model.expressions import Expression


def compile_probe(
    expressions: Sequence[Expression], valid: Expression, layout: Layout, hints: Sequence[Expression] = ()
) -> MachineCode:
    """`entry(state, _, _)` writes the values as doubles right after the state's words. It returns 1 on a fault.

    The `hints` are written next. One that is undefined is no fault, and has some value that the state decides.
    """
    body = Emitter(layout)
    validity, *values = (body.expression(expression) for expression in (valid, *expressions))
    for position, value in enumerate([*values, *map(body.expression, hints)], layout.words):
        body.lines.append(f"store double {body.as_double(value)}, ptr {body.word('%state', position)}")
    fault = body.either(body.negated(validity.text), validity.fault, *(value.fault for value in values))
    result, lines = body.pure(f"zext i1 {fault} to i64"), "\n".join(body.lines)
    return MachineCode(
        [
            *body.tables,
            f"define i64 @entry(ptr %state, i64 %unused, i64 %idle) nounwind {{\n{lines}\nret i64 {result}\n}}",
        ]
    )


@kernel
def _run(address: int, rows: np.ndarray) -> int:
    faults = 0
    for row in range(len(rows)):
        faults += call(address, rows[row], 0, 0)
    return faults


def run_probe(probe: MachineCode, rows: np.ndarray) -> bool:
    """Each row begins with a state, and has room for the values. Returns whether all went well."""
    return not _run(probe.address, rows)
