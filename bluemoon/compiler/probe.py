"""Several expressions, compiled to be evaluated in one state from inside a kernel."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence

import numpy as np

from bluemoon.compiler.emitter import Emitter
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.language.expressions import Expression

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


def compile_probe(expressions: Sequence[Expression], valid: Expression, layout: Layout) -> MachineCode:
    """`entry(state, _, _)` writes the values as doubles right after the state's words. It returns 1 on a fault."""
    body = Emitter(layout)
    validity, *values = (body.expression(expression) for expression in (valid, *expressions))
    for position, value in enumerate(values, layout.words):
        body.lines.append(f"store double {body.as_double(value)}, ptr {body.word('%state', position)}")
    fault = body.either(body.negated(validity.text), validity.fault, *(value.fault for value in values))
    result, lines = body.pure(f"zext i1 {fault} to i64"), "\n".join(body.lines)
    return MachineCode(
        [
            *body.tables,
            f"define i64 @entry(ptr %state, i64 %unused, i64 %idle) nounwind {{\n{lines}\nret i64 {result}\n}}",
        ]
    )


def run_probe(probe: MachineCode, trial: np.ndarray) -> bool:
    """Whether it went well."""
    return not _SIGNATURE(probe.address)(trial.ctypes.data, 0, 0)
