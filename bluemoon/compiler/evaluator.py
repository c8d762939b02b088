"""An expression, compiled to run over an array of packed states."""

import ctypes
from collections.abc import Sequence

import numpy as np

from bluemoon.compiler.emitter import Emitter, Value
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.errors import ModelError
from bluemoon.model.checked import valuation_of
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Literal, Operation, Type, fold, literal
from bluemoon.model.operators import evaluate

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


class Evaluator:
    """`inputs` are the nodes whose values the caller supplies, such as nested `P` operators."""

    def __init__(self, expression: Expression, layout: Layout, inputs: Sequence[Expression] = ()) -> None:
        self._expression = expression
        self._layout = layout
        self._inputs = inputs
        if isinstance(expression, Literal):
            self._code = None
        else:
            self._code = MachineCode([self._function()], optimise=False)

    def __call__(self, states: np.ndarray, columns: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The value in each state, as a double. `columns` holds an array for each input."""
        if not self._code:
            return np.full(len(states), float(evaluate(self._expression)))
        values = np.empty(len(states))
        states = np.ascontiguousarray(states)
        table = np.ascontiguousarray(np.transpose(columns), np.float64)
        if len(states):
            run = _SIGNATURE(self._code.address)
            faulty = run(states.ctypes.data, len(states), table.ctypes.data, values.ctypes.data)
            if faulty >= 0:
                self._explain(states[faulty], [column[faulty] for column in columns])
        return values

    def _explain(self, state: np.ndarray, inputs: Sequence[float]) -> None:
        def rebuild(node: Expression, operands: list[Expression]) -> Expression:
            if isinstance(node, Operation):
                return Operation(node.place, node.type, tuple(operands), node.operator)
            return node

        converters = {Type.BOOL: bool, Type.INT: int}
        known: dict[Expression, Expression] = {
            node: literal(converters.get(node.type or Type.DOUBLE, float)(value), node.place)
            for node, value in zip(self._inputs, inputs, strict=True)
        }
        evaluate_in_state(fold(self._expression, rebuild, done=known), self._layout, state)
        raise ModelError(f"this has no value in the state {self._layout.describe(state)}", self._expression.place)

    def _function(self) -> str:
        body = Emitter(self._layout)
        for position, node in enumerate(self._inputs):
            number = body.pure(f"load double, ptr {body.word('%inputs', position)}")
            if node.type is Type.BOOL:
                body.values[node] = Value(body.pure(f"fcmp une double {number}, 0.0"), node.type, (0, 1))
            elif node.type is Type.INT:
                body.values[node] = Value(body.pure(f"fptosi double {number} to i64"), node.type, (INT_MIN, INT_MAX))
            else:
                body.values[node] = Value(number, node.type)
        value = body.expression(self._expression)
        result = body.as_double(value)
        lines = "\n".join(body.lines)
        return (
            "\n".join(body.tables)
            + f"""
            define i64 @entry(ptr %states, i64 %count, ptr %table, ptr %values) {{
            start:
              br label %loop
            loop:
              %index = phi i64 [0, %start], [%next, %defined]
              %state = getelementptr [{self._layout.words} x i64], ptr %states, i64 %index
              %inputs = getelementptr [{len(self._inputs)} x double], ptr %table, i64 %index
              {lines}
              br i1 {value.fault}, label %undefined, label %defined
            defined:
              %slot = getelementptr double, ptr %values, i64 %index
              store double {result}, ptr %slot
              %next = add i64 %index, 1
              %more = icmp slt i64 %next, %count
              br i1 %more, label %loop, label %done
            done:
              ret i64 -1
            undefined:
              ret i64 %index
            }}"""
        )


def evaluate_in_state(expression: Expression, layout: Layout, state: np.ndarray) -> bool | int | float:
    """The value by the interpreter, whose errors here also name the state."""
    valuation = valuation_of(layout.variables, layout.numbers(state))
    try:
        return evaluate(expression, valuation)
    except ModelError as error:
        error.message += f", in the state {layout.describe(state)}"
        raise
