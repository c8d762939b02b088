"""An expression, compiled to run over an array of packed states."""

import ctypes
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from bluemoon.compiler.emitter import Emitter, Value
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.errors import ModelError
from bluemoon.model.checked import valuation_of
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Literal, Operation, Type, fold, literal
from bluemoon.model.operators import evaluate
from bluemoon.values import Scalar

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


class Evaluator:
    """An expression as a function of many states at once.

    `inputs` are the nodes whose values the caller supplies, such as nested `P` operators.
    """

    def __init__(self, expression: Expression, layout: Layout, inputs: Sequence[Expression] = ()) -> None:
        self._expression = expression
        self._layout = layout
        self._inputs = inputs
        if isinstance(expression, Literal):
            self._code = None
        else:
            self._code = MachineCode([self._function()], optimise=False)

    def __call__(self, states: np.ndarray, columns: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The value in each state, as a double. `columns` holds an array for each input.

        It raises a ModelError for the first state in which the expression is undefined.
        """
        if not self._code:
            return np.full(len(states), float(evaluate(self._expression)))
        values = np.empty(len(states))
        if not len(states):  # the compiled loop runs at least once
            return values
        states = np.ascontiguousarray(states)
        inputs_by_state = np.ascontiguousarray(np.transpose(columns), np.float64)
        run = _SIGNATURE(self._code.address)
        faulty = run(states.ctypes.data, len(states), inputs_by_state.ctypes.data, values.ctypes.data)
        if faulty >= 0:
            self._raise_fault(states[faulty], [column[faulty] for column in columns])
        return values

    def _raise_fault(self, state: np.ndarray, inputs: Sequence[float]) -> NoReturn:
        """Let the interpreter say why the expression is undefined in this state, with these values of the inputs."""

        def rebuilt(node: Expression, operands: list[Expression]) -> Expression:
            if isinstance(node, Operation):
                return Operation(node.place, node.type, tuple(operands), node.operator)
            return node

        literals: dict[Expression, Expression] = {}
        for node, number in zip(self._inputs, inputs, strict=True):
            literals[node] = literal(_as_type(number, node.type), node.place)
        without_inputs = fold(self._expression, rebuilt, done=literals)
        evaluate_in_state(without_inputs, self._layout, state)
        raise ModelError(f"this has no value in the state {self._layout.describe(state)}", self._expression.place)

    def _function(self) -> str:
        """The IR of a loop over the states. It returns the index of the first that has a fault, or else -1."""
        body = Emitter(self._layout)
        for position, node in enumerate(self._inputs):
            body.values[node] = _load_input(body, position, node.type)
        value = body.expression(self._expression)
        result = body.as_double(value)
        loop = f"""
            define i64 @entry(ptr %states, i64 %count, ptr %table, ptr %values) {{
            start:
              br label %loop
            loop:
              %index = phi i64 [0, %start], [%next, %defined]
              %state = getelementptr [{self._layout.words} x i64], ptr %states, i64 %index
              %inputs = getelementptr [{len(self._inputs)} x double], ptr %table, i64 %index
              {body.code}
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
        return "\n".join(body.tables) + loop


def _load_input(body: Emitter, position: int, kind: Type | None) -> Value:
    """An input of this type, which the caller supplies as a double."""
    number = body.load("double", "%inputs", position)
    if kind is Type.BOOL:
        return Value(body.pure(f"fcmp une double {number}, 0.0"), kind, (0, 1))
    if kind is Type.INT:
        return Value(body.pure(f"fptosi double {number} to i64"), kind, (INT_MIN, INT_MAX))
    return Value(number, kind)


def _as_type(number: float, kind: Type | None) -> Scalar:
    if kind is Type.BOOL:
        return bool(number)
    if kind is Type.INT:
        return int(number)
    return float(number)


def evaluate_in_state(expression: Expression, layout: Layout, state: np.ndarray) -> Scalar:
    """The value of an expression in a packed state, by the interpreter. Its errors here also name the state."""
    valuation = valuation_of(layout.variables, layout.numbers(state))
    try:
        return evaluate(expression, valuation)
    except ModelError as error:
        error.message += f", in the state {layout.describe(state)}"
        raise
